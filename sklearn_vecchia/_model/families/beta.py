"""Fractions with no trials behind them: beta regression.

With the mean m = expit(f) and the precision phi, y is Beta(a, b) for a = m phi and
b = (1 - m) phi. Its variance is m (1 - m) / (1 + phi). The formulas use
Gamma(a) = Gamma(a + 1) / a, so that they stay finite where a or b vanishes.
"""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats
from .base import Family, Outcomes, Shape, positive_curvature, trigamma
from .links import LOGIT, expit, softplus

_PRECISION = Shape(
    10.0, 1e-2, 1e7
)  # stds from 0.497 to 0.0002, around a mean of a half
_INSIDE = 1e-300, 1 - 2.0**-53  # the fractions that floats can tell from 0 and 1


class Beta(Family):
    """A row's weight multiplies its precision. Not log-concave in a row's far tail."""

    name, link, is_log_concave = "beta", LOGIT, False
    support = "strictly between 0 and 1"
    advice = (
        "For shares of counted trials, use 'binomial'. For many exact zeros, use "
        "'hurdle_gamma' or 'tweedie'. Move a 0 or a 1 that is only rounded inwards, by "
        "half the rounding step, and divide percentages by 100."
    )

    def allows(self, y: Floats) -> Flags:
        return (y > 0) & (y < 1)

    def shapes(self, latent_variance: float) -> list[Shape]:
        return [_PRECISION]

    def starts(self, usual: Floats, y: Floats) -> Floats:
        """Give the noise about half of the variance, and leave the rest to the field."""
        precision = 2 * y.mean() * (1 - y.mean()) / max(y.var(), 1e-300)
        return np.clip([precision], _PRECISION.lowest, _PRECISION.highest)

    def parameters(self, shapes: Floats) -> dict[str, float]:
        return {"precision": float(shapes[0])}

    def guess(self, rows: Outcomes, offsets: Floats) -> Floats:
        middles = (rows.y + np.average(rows.y, weights=rows.weights)) / 2
        return special.logit(np.clip(middles, *_INSIDE))

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        precision = rows.weights * shapes[0]
        a, b = precision * expit(latent), precision * expit(-latent)
        powers = a * np.log(rows.y) + b * np.log1p(-rows.y)
        gammas = special.loggamma(a + 1) + special.loggamma(b + 1)
        return powers - gammas - softplus(latent) - softplus(-latent)

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        precision = rows.weights * shapes[0]
        of_y = np.log(rows.y) + np.log1p(-rows.y)
        return special.loggamma(precision) + 2 * np.log(precision) - of_y

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Compute phi m (1 - m) (logit y - digamma(a) + digamma(b))."""
        precision, mean, rest = rows.weights * shapes[0], expit(latent), expit(-latent)
        expected = special.psi(precision * mean + 1) - special.psi(precision * rest + 1)
        return (
            precision * mean * rest * (special.logit(rows.y) - expected) + rest - mean
        )

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Minus the second derivative is I - (1 - 2 m) times the gradient.

        Fisher's information is I = (phi m (1 - m))² (trigamma(a) + trigamma(b)).
        """
        precision, mean, rest = rows.weights * shapes[0], expit(latent), expit(-latent)
        trigammas = trigamma(precision * mean + 1) + trigamma(precision * rest + 1)
        information = (precision * mean * rest) ** 2 * trigammas + mean**2 + rest**2
        observed = information - (rest - mean) * self.gradient(rows, latent, shapes)
        return positive_curvature(observed, information)

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        return self.weighted_noise(mean, variance, shapes, 1.0)

    def weighted_noise(
        self, mean: Floats, variance: Floats, shapes: Floats, weights: Floats | float
    ) -> Floats:
        share, spread = LOGIT.moments(mean, variance)
        return np.maximum(share * (1 - share) - spread, 0.0) / (1 + weights * shapes[0])

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        return special.betainc(*_a_and_b(means, shapes), y)

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        return np.clip(generator.beta(*_a_and_b(means, shapes)), *_INSIDE)


def _a_and_b(means: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    means = np.clip(means, *_INSIDE)
    return shapes[0] * means, shapes[0] * (1 - means)
