"""Positive amounts whose variance is dispersion x mean²."""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats
from .base import Family, Outcomes, Score, Shape, mean_of_power

_MOST_DISPERSION = 1e3  # beyond which most amounts underflow to zero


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
