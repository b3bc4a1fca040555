"""Measurements with outliers."""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats
from .base import Family, Outcomes, Shape
from .links import IDENTITY

_FENCE = 2.0  # in interdecile ranges


class StudentT(Family):
    """The shapes are the squared scale, which a weight divides, and the degrees of freedom.

    Far from the field, a row's curvature is negative, so Laplace's approximation takes
    its expectation instead.
    """

    name, link, support = "student_t", IDENTITY, "finite"
    is_log_concave = False

    def allows(self, y: Floats) -> Flags:
        return np.isfinite(y)

    def shapes(self, latent_variance: float) -> list[Shape]:
        scale = Shape(*(latent_variance * np.array([0.1, 1e-8, 1e4])))
        return [scale, Shape(4.0, 1.0, 200.0)]

    def parameters(self, shapes: Floats) -> dict[str, float]:
        return {"dispersion": float(shapes[0]), "degrees_of_freedom": float(shapes[1])}

    def guess(self, rows: Outcomes, offsets: Floats) -> Floats:
        low, high = np.quantile(rows.y, [0.1, 0.9])
        reach = _FENCE * (high - low) or np.inf
        return np.clip(rows.y, low - reach, high + reach)

    def latent_variance(self, residuals: Floats) -> float:
        return float(np.mean(residuals**2)) or 1.0

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        squares = rows.weights * (rows.y - latent) ** 2 / shapes[0]
        return -(shapes[1] + 1) / 2 * np.log(1 + squares / shapes[1])

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        half = shapes[1] / 2
        spread = np.log(2 * np.pi * half * shapes[0] / rows.weights)
        return special.loggamma(half + 0.5) - special.loggamma(half) - spread / 2

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        errors = rows.y - latent
        return (
            (shapes[1] + 1)
            * errors
            / (shapes[0] * shapes[1] / rows.weights + errors**2)
        )

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return rows.weights / shapes[0] * (shapes[1] + 1) / (shapes[1] + 3)

    def step_curvature(self, rows: Outcomes, latent: Floats, shapes: Floats) -> Floats:
        core, squares = shapes[0] * shapes[1] / rows.weights, (rows.y - latent) ** 2
        bend = np.maximum((core - squares) / (core + squares), 0.05)
        return (shapes[1] + 1) / (core + squares) * bend

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        scale, freedom = shapes
        return np.full(
            len(mean), scale * freedom / (freedom - 2) if freedom > 2 else np.inf
        )

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        return special.stdtr(shapes[1], (y - means) / np.sqrt(shapes[0]))

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        return means + np.sqrt(shapes[0]) * generator.standard_t(shapes[1], means.shape)
