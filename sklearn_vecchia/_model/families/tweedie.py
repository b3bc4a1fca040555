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
        total = np.exp(-rates)
        for count, stride in _series(rates, np.sqrt(rates)):
            chance = np.exp(count * np.log(rates) - rates - special.gammaln(count + 1))
            total = total + stride * chance * special.gammainc(
                count * shapes[1], y / scales
            )
        return total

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


def _series(peak: Floats, spread: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Cover a bump with a fixed number of counts. A wide one is smooth enough to skip in."""
    first = np.maximum(np.floor(peak - _REACH * spread - 2), 1)
    stride = np.ceil((peak + _REACH * (spread + 1) - first) / _N_TERMS)
    for index in range(_N_TERMS + 1):
        yield first + index * stride, stride
