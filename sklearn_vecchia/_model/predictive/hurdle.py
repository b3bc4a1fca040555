"""The distribution of a new response under a hurdle, whose two fields are independent.

With the chance pi of a positive response, averaged over its field, and the size's cdf G,

    F(y) = 1 - pi + pi G(y),    for y >= 0.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._compiled.jit import Flags, Floats, Integers
from ..families.hurdle import Hurdle
from .base import Distribution, crps_by_cells
from .mixture import Mixture
from .trial import Trial


@dataclass(frozen=True)
class HurdleMixture(Distribution):
    """Arrays are by row."""

    hurdle: Hurdle
    size: Mixture
    chance: Floats  # pi
    chance_of_zero: Floats  # 1 - pi, with all its digits
    chance_variance: Floats  # over the presence field

    @classmethod
    def of(cls, hurdle: Hurdle, presence: Trial, size: Mixture) -> Self:
        chance, variance = presence.moments()
        return cls(hurdle, size, chance, presence.chance_of_failure, variance)

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, rows: Flags | Integers | slice) -> Self:
        return replace(
            self,
            size=self.size[rows],
            chance=self.chance[rows],
            chance_of_zero=self.chance_of_zero[rows],
            chance_variance=self.chance_variance[rows],
        )

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of E[y | both fields], which is a product."""
        mean, variance = self.size.moments()
        of_chance = self.chance_variance * (mean**2 + variance)
        return self.chance * mean, of_chance + self.chance**2 * variance

    def noise(self, weights: Floats | float = 1.0) -> Floats:
        """Average Var(y | both fields) = pi Var(size) + pi (1 - pi) E[size]²."""
        mean, variance = self.size.moments()
        of_trial = np.maximum(
            self.chance * self.chance_of_zero - self.chance_variance, 0
        )
        return self.chance * self.size.noise(weights) + of_trial * (mean**2 + variance)

    def check(self, y: Floats) -> None:
        self.hurdle.check(y)

    def cdf(self, y: Floats) -> Floats:
        chances, rows = self.chance_of_zero.copy(), y > 0
        chances[rows] += self.chance[rows] * self.size[rows].cdf(y[rows])
        return np.minimum(chances, 1.0)

    def cdf_below(self, y: Floats) -> Floats:
        below = np.maximum(y - 1, 0) if self.hurdle.size.is_discrete else y
        return np.where(y > 0, self.cdf(below), 0.0)

    def log_density(self, y: Floats) -> Floats:
        rows = y > 0
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(rows, self.chance, self.chance_of_zero))
        logs[rows] += self.size[rows].log_density(y[rows])
        return logs

    def quantile(self, level: float) -> Floats:
        quantiles, rows = np.zeros(len(self)), self.chance_of_zero < level
        levels = (level - self.chance_of_zero[rows]) / self.chance[rows]
        quantiles[rows] = self.size[rows].quantile(np.minimum(levels, 1 - 2.0**-53))
        return quantiles

    def crps(self, y: Floats) -> Floats:
        return crps_by_cells(self, self.size.cell_edges(), y)
