"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Floats
from .base import Family, Outcomes, Score, mean_of_power

_LARGEST_RATE = 1e15  # NumPy refuses much more


class Poisson(Family):
    """`y` is a rate over an exposure of its weight, and so need not be whole."""

    name, is_discrete = "poisson", True

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        # Measured from the saturated model, so that large counts do not cancel.
        gaps = latent - np.log(np.where(rows.y > 0, rows.y, 1.0))
        return -rows.weights * np.where(
            rows.y > 0, rows.y * (np.expm1(gaps) - gaps), np.exp(gaps)
        )

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        counts = rows.weights * rows.y
        return special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return rows.weights * (rows.y - np.exp(latent))

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return rows.weights * np.exp(latent)

    def score(self, rows: Outcomes, shapes: Floats) -> Score:
        return Score(rows.weights * rows.y, rows.weights, 1.0)

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        return mean_of_power(mean, variance, 1)

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        return special.gammaincc(np.floor(y) + 1, means)

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        return draw_counts(means, generator)


def draw_counts(rates: Floats, generator: np.random.Generator) -> Floats:
    """Draw Poisson counts. Beside a huge rate, their noise is nothing."""
    counts = generator.poisson(np.minimum(rates, _LARGEST_RATE))
    return np.where(rates > _LARGEST_RATE, rates, counts)
