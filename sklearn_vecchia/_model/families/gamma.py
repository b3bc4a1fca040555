"""Positive amounts whose variance is dispersion x mean², or x another power of the mean.

With the mean m = exp(f), the dispersion phi and the power p, y is gamma with the shape
k = m^(2 - p) / phi, so that Var(y | f) = phi m^p. With r = log(y / m),

    log p(y | f) = k (1 + r - exp(r)) + S(k) - log y,    S(k) = k log k - k - log Gamma(k).

The formulas use Gamma(k) = Gamma(k + 1) / k, so that they stay finite where k vanishes.
`Gamma` is the case p = 2.
"""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats
from .base import (
    Family,
    Outcomes,
    Score,
    Shape,
    mean_of_power,
    positive_curvature,
    trigamma,
)

_MOST_DISPERSION = 1e3  # beyond which most amounts underflow to zero
# With a power, the dispersion has the units of y^(2 - p), and so Tweedie's limits.
_DISPERSION, _POWER = Shape(0.5, 1e-12, 1e12), Shape(2.0, 1.0, 3.0)
_LARGEST_LOG = 300.0  # whose exponential can be squared


class Gamma(Family):
    """A row's weight divides its dispersion."""

    name, support = (
        "gamma",
        "positive (for amounts with zeros, use 'hurdle_gamma' or 'tweedie')",
    )

    def allows(self, y: Floats) -> Flags:
        return y > 0

    def shapes(self, latent_variance: float) -> list[Shape]:
        return [Shape(0.5, 1e-6, _MOST_DISPERSION)]

    def starts(self, usual: Floats, y: Floats) -> Floats:
        """From too low a dispersion, the field takes over the scatter and never lets go."""
        # Without a field, the estimate would be once to twice this.
        skew = np.log(y.mean()) - np.log(y).mean()
        return np.clip(skew / 2, usual, _MOST_DISPERSION)

    def parameters(self, shapes: Floats) -> dict[str, float]:
        return {"dispersion": float(shapes[0])}

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        gaps = np.log(rows.y) - latent
        return rows.weights / shapes[0] * (gaps - np.expm1(gaps))

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        size = rows.weights / shapes[0]
        return size * (np.log(size) - 1) - special.loggamma(size) - np.log(rows.y)

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return rows.weights / shapes[0] * (rows.y * np.exp(-latent) - 1)

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return rows.weights / shapes[0] * rows.y * np.exp(-latent)

    def score(self, rows: Outcomes, shapes: Floats) -> Score:
        size = rows.weights / shapes[0]
        return Score(size * rows.y, size, 0.0)

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        return shapes[0] * mean_of_power(mean, variance, 2)

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        return special.gammainc(1 / shapes[0], y / (shapes[0] * means))

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        return generator.gamma(1 / shapes[0], shapes[0] * means)


class PowerGamma(Gamma):
    """A row's weight divides its dispersion. Not log-concave for every power."""

    name, is_log_concave = "power_gamma", False

    def shapes(self, latent_variance: float) -> list[Shape]:
        return [_DISPERSION, _POWER]

    def starts(self, usual: Floats, y: Floats) -> Floats:
        return np.r_[super().starts(usual[:1], y), usual[1]]

    def parameters(self, shapes: Floats) -> dict[str, float]:
        return {"dispersion": float(shapes[0]), "power": float(shapes[1])}

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        log_k, k, r, scaled = _terms(rows, latent, shapes)
        return k * (r + log_k) - scaled - special.loggamma(k + 1) + log_k

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        return -np.log(rows.y)

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Compute k (y / m - 1) + (2 - p) d log p / d log k."""
        log_k, k, r, scaled = _terms(rows, latent, shapes)
        of_shape = 1 + k * (1 + r + log_k - special.psi(k + 1))
        return (shapes[1] - 1) * scaled - k + (2 - shapes[1]) * of_shape

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """With a = 2 - p, Fisher's information is I = k + a² (k² trigamma(k) - k).

        Minus the second derivative is I + (1 - a) k (y / m - 1) - a times the gradient.
        """
        (_, k, _, scaled), a = _terms(rows, latent, shapes), 2 - shapes[1]
        information = k + a**2 * (1 + k**2 * trigamma(k + 1) - k)
        gradient = self.gradient(rows, latent, shapes)
        observed = information + (1 - a) * (scaled - k) - a * gradient
        return positive_curvature(observed, information)

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        return shapes[0] * mean_of_power(mean, variance, shapes[1])

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        k = _shape(means, shapes)
        return special.gammainc(k, k * (y / means))

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        k = _shape(means, shapes)
        return generator.gamma(k) / k * means


def evidence_of_power(
    rows: Outcomes, mean: Floats, variance: Floats, dispersion: float
) -> float:
    """Test whether a gamma fit's scatter depends on its mean, as it does unless p = 2.

    `mean` and `variance` are the rows' leave-one-out latent moments. With the shape k, log y
    then has the mean `mean` + digamma(k) - log k, and the variance `variance` + trigamma(k).
    This is a Breusch-Pagan test of the squared standardised residuals against `mean`,
    with a sandwich variance. It is about standard normal if the gamma is right.
    """
    k = rows.weights / dispersion
    residuals = np.log(rows.y) - mean - special.psi(k) + np.log(k)
    squares = residuals**2 / (variance + special.polygamma(1, k))
    scores = (squares - squares.mean()) * (mean - mean.mean())
    return float(scores.sum() / np.sqrt(np.sum(scores**2) + 1e-300))


def _terms(rows: Outcomes, latent: Any, shapes: Any) -> tuple[Any, Any, Any, Any]:
    """Return log k, k, r and k y / m."""
    log_k = _capped(np.log(rows.weights / shapes[0]) + (2 - shapes[1]) * latent)
    r = _capped(np.log(rows.y) - latent)
    return log_k, np.exp(log_k), r, np.exp(log_k + r)


def _capped(logarithm: Any) -> Any:
    return np.where(logarithm.real < _LARGEST_LOG, logarithm, _LARGEST_LOG)


def _shape(means: Floats, shapes: Floats) -> Floats:
    """Compute k, also for the mean of zero that a row without exposure has."""
    return np.clip(means, 1e-100, 1e100) ** (2 - shapes[1]) / shapes[0]
