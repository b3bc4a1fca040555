"""Negative binomial counts, given that they are not zero: the sizes of a hurdle.

Before truncation the mean is mu = exp(f), and the dispersion is phi. With the odds
p / q = phi mu, a zero has the probability q^(1 / phi), and P is one less that. Then

    E[y | f] = m = mu / P,        Var(y | f) = m (1 + (1 + phi) mu - m).
"""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats
from .base import Outcomes, mean_of_power, positive_curvature
from .links import bounded_exp, expit, softplus
from .negative_binomial import NegativeBinomial
from .poisson import draw_counts

_UNTRUNCATED = NegativeBinomial()
_LEAST_LATENT = -100.0  # below which every count is one, to rounding
_NODES, _WEIGHTS = special.roots_hermitenorm(32)


class TruncatedNegativeBinomial(NegativeBinomial):
    """A row counts as often as its weight. Not log-concave if the dispersion is over 1.

    The `means` of `cdf` and `draw` are those before truncation.
    """

    name, support = "truncated_negative_binomial", "a positive whole number"
    is_log_concave = False

    def allows(self, y: Floats) -> Flags:
        return (y > 0) & (y % 1 == 0)

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        # Far to the left the two terms cancel, but for (y - 1) f.
        raised = _raised(latent)
        kernel = _UNTRUNCATED.log_kernel(rows, raised, shapes)
        kernel = kernel - rows.weights * np.log(_chance_of_positive(raised, shapes))
        return kernel + rows.weights * (rows.y - 1) * (latent - raised)

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        singles = Outcomes(rows.y, np.ones(rows.y.shape))
        return rows.weights * _UNTRUNCATED.log_constant(singles, shapes)

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Compute q (y - m)."""
        q = expit(-latent - np.log(shapes[0]))
        return rows.weights * q * (rows.y - self.mean(latent, shapes))

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        """Minus the second derivative is q² Var(y | f) + p q (y - m)."""
        odds, mean = latent + np.log(shapes[0]), self.mean(latent, shapes)
        p, q = expit(odds), expit(-odds)
        information = q * mean * (q * (1 - mean) + p * (1 + 1 / shapes[0]))
        observed = information + p * q * (rows.y - mean)
        return rows.weights * positive_curvature(observed, information)

    def location(self, latent: Any, shapes: Any) -> Any:
        latent = _raised(latent)
        return latent - np.log(_chance_of_positive(latent, shapes))

    def mean(self, latent: Any, shapes: Any) -> Any:
        location = self.location(latent, shapes)
        return np.exp(location) if np.iscomplexobj(location) else bounded_exp(location)

    def moments(
        self, mean: Floats, variance: Floats, shapes: Floats
    ) -> tuple[Floats, Floats]:
        first = self._average(mean, variance, shapes, 1, [1, 1])
        second = self._average(mean, variance, shapes, 2, [1, 2, 1])
        return first, np.maximum(second - first**2, 0.0)

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        # E[y² | f] = m (1 + (1 + phi) mu)
        terms = [1, 2 + shapes[0], 1 + shapes[0]]
        squares = self._average(mean, variance, shapes, 1, terms)
        of_means = self._average(mean, variance, shapes, 2, [1, 2, 1])
        return np.maximum(squares - of_means, 0.0)

    def weighted_noise(
        self, mean: Floats, variance: Floats, shapes: Floats, weights: Floats | float
    ) -> Floats:
        return self.noise(mean, variance, shapes)

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        means = np.maximum(means, np.exp(_LEAST_LATENT))
        odds, counts, size = shapes[0] * means, np.floor(y) + 1, 1 / shapes[0]
        # The smaller of p and q has all its digits. One gives P(count > y), one the rest.
        is_low = odds < 1
        tails = special.betainc(
            np.where(is_low, counts, size),
            np.where(is_low, size, counts),
            np.minimum(odds, 1) / (1 + odds),
        )
        above = np.where(is_low, tails, 1 - tails)
        chances = 1 - above / _chance_of_positive(np.log(means), shapes)
        return np.where(y < 1, 0.0, np.clip(chances, 0, 1))

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        """Count the events of a Poisson process with a gamma rate, from time 0 to 1.

        The first comes after t with probability (1 + phi mu t)^(-1 / phi). Draw it by
        inversion, given that it comes in time, and then the rate and the later events.
        """
        means, dispersion = np.maximum(means, np.exp(_LEAST_LATENT)), shapes[0]
        chances = _chance_of_positive(np.log(means), shapes)
        uniform, odds = generator.random(means.shape), dispersion * means
        times = np.expm1(-dispersion * np.log1p(-uniform * chances)) / odds
        rates = generator.gamma(1 + 1 / dispersion, odds / (1 + odds * times))
        return 1 + draw_counts(rates * np.maximum(1 - times, 0), generator)

    def _average(
        self, mean: Floats, variance: Floats, shapes: Floats, power: int, terms: Any
    ) -> Floats:
        """Average k^power times the sum of terms[j] mu^j, where k = m / (1 + mu).

        k is bounded and smooth, so it suits Gauss-Hermite nodes. The powers only shift
        those: E[mu^j g(f)] = E[mu^j] E[g(f + j variance)].
        """
        total, std = np.zeros(len(mean)), np.sqrt(variance)
        for j, term in enumerate(terms):
            average = np.zeros(len(mean))
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                latent = _raised(mean + j * variance + std * node)
                k = special.expit(latent) / _chance_of_positive(latent, shapes)
                average += weight * k**power
            total += term * average * (mean_of_power(mean, variance, j) if j else 1)
        return total


def _raised(latent: Any) -> Any:
    return np.where(latent.real < _LEAST_LATENT, _LEAST_LATENT, latent)


def _chance_of_positive(latent: Any, shapes: Any) -> Any:
    return -np.expm1(-softplus(latent + np.log(shapes[0])) / shapes[0])
