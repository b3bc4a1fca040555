"""Amounts with exact zeros: a Poisson number of gamma amounts.

The variance is dispersion x mean^power, with a power between 1 and 2.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Floats
from .base import Family, Outcomes, Score, Shape, mean_of_power
from .poisson import draw_counts

_N_TERMS, _REACH = 32, 7.0  # of a series; in standard deviations
# The cdf leaves out terms below exp(-28), or 7e-13: far less than a field's quadrature.
_CUTOFF = 28.0
# Here the series' rounding meets the error of a shifted gamma, 0.02 / rate.
_MOST_AMOUNTS = 1e6


class Tweedie(Family):
    """The second shape is the gamma's own, (2 - power) / (power - 1)."""

    name = "tweedie"

    def shapes(self, latent_variance: float) -> list[Shape]:
        return [Shape(1.0, 1e-12, 1e12), Shape(1.0, 0.01, 20.0)]

    def parameters(self, shapes: Floats) -> dict[str, float]:
        return {"dispersion": float(shapes[0]), "power": float(_power(shapes))}

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        (falling, rising), power = _parts(rows, latent, shapes), _power(shapes)
        return falling / (1 - power) - rising / (2 - power)

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        """Sum the series of Dunn and Smyth (2005), over the number of amounts."""
        power, size, is_positive = _power(shapes), shapes[1], rows.y > 0
        y, dispersion = rows.y[is_positive], shapes[0] / rows.weights[is_positive]
        rate = size * np.log(y / (power - 1) / dispersion) - np.log(
            (2 - power) * dispersion
        )

        def log_term(count: Floats) -> Any:
            return (
                count * rate
                - special.gammaln(count + 1)
                - special.loggamma(count * size)
            )

        peak = np.real(y ** (2 - power) / (dispersion * (2 - power)))
        largest, total = log_term(np.maximum(np.rint(peak), 1)).real, 0.0
        for count, stride in _series(peak, np.sqrt(peak / (1 + size.real))):
            total += stride * np.exp(log_term(count) - largest)
        constants = np.zeros(len(rows.y), rate.dtype)
        constants[is_positive] = largest + np.log(total / y)
        return constants

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        falling, rising = _parts(rows, latent, shapes)
        return falling - rising

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        (falling, rising), power = _parts(rows, latent, shapes), _power(shapes)
        return (power - 1) * falling + (2 - power) * rising

    def score(self, rows: Outcomes, shapes: Floats) -> Score:
        precision = rows.weights / shapes[0]
        return Score(precision * rows.y, precision, 2 - _power(shapes))

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        return shapes[0] * mean_of_power(mean, variance, _power(shapes))

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        rates, scales = _compound(means, shapes)
        rates, totals = np.broadcast_arrays(rates, y / scales)
        chances = _compound_cdf(totals.ravel(), rates.ravel(), shapes[1])
        return chances.reshape(rates.shape)

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        rates, scales = _compound(means, shapes)
        return generator.gamma(shapes[1] * draw_counts(rates, generator), scales)


def _power(shapes: Any) -> Any:
    return 1 + 1 / (1 + shapes[1])


def _parts(rows: Outcomes, latent: Any, shapes: Any) -> tuple[Any, Any]:
    power, precision = _power(shapes), rows.weights / shapes[0]
    return precision * rows.y * np.exp((1 - power) * latent), precision * np.exp(
        (2 - power) * latent
    )


def _compound(means: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    """Return the mean number of amounts, and the scale of each."""
    power, means = _power(shapes), np.maximum(means, 1e-300)
    rates = means ** (2 - power) / (shapes[0] * (2 - power))
    return rates, means / (rates * shapes[1])


def _compound_cdf(totals: Floats, rates: Floats, size: float) -> Floats:
    """Compute P(S <= total), where S sums Poisson(rate) amounts, each Gamma(size, 1)."""
    # Chernoff's bound on the nearer tail is exp(-deviance / 2).
    totals = np.minimum(totals, 1e300)
    peaks = rates ** (1 / (1 + size)) * (totals / size) ** (size / (1 + size))
    is_open = totals + rates - (1 + size) * peaks < _CUTOFF
    chances = (totals > size * rates).astype(float)
    is_many = rates > _MOST_AMOUNTS
    is_summed = is_open & ~is_many
    chances[is_summed] = _summed_cdf(totals[is_summed], rates[is_summed], size)
    chances[is_many] = _shifted_gamma_cdf(totals[is_many], rates[is_many], size)
    return chances


def _summed_cdf(totals: Floats, rates: Floats, size: float) -> Floats:
    """Sum Poisson(k; rate) P(k size, total) over k, with P the incomplete gamma ratio.

    The terms vary over a width w = sqrt(rate / (1 + size)), which near power 1 is far
    less than the Poisson's own. Taking every h-th errs by exp(-2 (pi w / h)²), or by
    exp(-2 rate) if that is more.
    """
    widths = np.sqrt(np.maximum(rates - _CUTOFF / 2, 0) / (1 + size))
    strides = np.maximum(np.floor(np.pi * np.sqrt(2 / _CUTOFF) * widths), 1)
    # Fewer amounts than these are too unlikely, or are sure to fit within the total.
    likely = rates - np.sqrt(2 * _CUTOFF * rates)
    fitting = (totals - np.sqrt(2 * _CUTOFF * totals)) / size
    counts = np.where(strides == 1, np.maximum(likely, fitting), likely)
    counts = np.maximum(np.floor(counts), 1)
    sums, log_rates = special.gammaincc(counts, rates), np.log(rates)

    rows = np.arange(len(rates))
    while len(rows):
        count, rate = counts[rows], rates[rows]
        chance = np.exp(count * log_rates[rows] - rate - special.gammaln(count + 1))
        fits = special.gammainc(count * size, totals[rows])
        sums[rows] += strides[rows] * chance * fits
        counts[rows] += strides[rows]
        bound_on_next = np.where(count > rate, chance * fits, fits)
        rows = rows[bound_on_next > np.exp(-_CUTOFF)]
    return np.minimum(sums, 1.0)


def _shifted_gamma_cdf(totals: Floats, rates: Floats, size: float) -> Floats:
    """Use the shifted gamma distribution that has the sum's first three cumulants."""
    scale = (size + 2) / 2
    shape = rates * size * (size + 1) / scale**2
    shifted = shape + (totals - rates * size) / scale
    return special.gammainc(shape, np.maximum(shifted, 0))


def _series(peak: Floats, spread: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Cover a bump with a fixed number of counts. A wide one is smooth enough to skip in."""
    first = np.maximum(np.floor(peak - _REACH * spread - 2), 1)
    stride = np.ceil((peak + _REACH * (spread + 1) - first) / _N_TERMS)
    for index in range(_N_TERMS + 1):
        yield first + index * stride, stride
