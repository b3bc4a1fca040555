"""Counts whose variance is mean + dispersion x mean²."""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Floats
from ..._compiled.quadrature import LOGISTIC
from .base import Family, Outcomes, Score, Shape, mean_of_power
from .links import expit, softplus
from .poisson import draw_counts


class NegativeBinomial(Family):
    """A row is the mean of as many counts as its weight."""

    name, is_discrete = "negative_binomial", True

    def shapes(self, latent_variance: float) -> list[Shape]:
        return [Shape(0.5, 1e-6, 1e3)]

    def parameters(self, shapes: Floats) -> dict[str, float]:
        return {"dispersion": float(shapes[0])}

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        odds = latent + np.log(shapes[0])
        return -rows.weights * (rows.y * softplus(-odds) + softplus(odds) / shapes[0])

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        counts, size = rows.weights * rows.y, rows.weights / shapes[0]
        return (
            special.loggamma(counts + size)
            - special.loggamma(size)
            - special.gammaln(counts + 1)
        )

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        odds = latent + np.log(shapes[0])
        return rows.weights * (rows.y * expit(-odds) - expit(odds) / shapes[0])

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        odds = latent + np.log(shapes[0])
        return rows.weights * (rows.y + 1 / shapes[0]) * expit(odds) * expit(-odds)

    def score(self, rows: Outcomes, shapes: Floats) -> Score:
        counts, size = rows.weights * rows.y, rows.weights / shapes[0]
        return Score(counts, size, LOGISTIC, np.log(shapes[0]))

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        return mean_of_power(mean, variance, 1) + shapes[0] * mean_of_power(
            mean, variance, 2
        )

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        return special.betainc(
            1 / shapes[0], np.floor(y) + 1, 1 / (1 + shapes[0] * means)
        )

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        return draw_counts(generator.gamma(1 / shapes[0], shapes[0] * means), generator)
