"""What the scorers and `predict_quantiles` ask of a predictive distribution."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..._backends import THREADS, collect, spans
from ..._compiled.jit import Flags, Floats, Integers

ENTRIES_PER_CHUNK = 512  # a density's nodes then take 2 MB


class Distribution(ABC):
    """A distribution for each *entry* of `y`, which is a row's value of one target.

    Arrays are by entry, in the order of ``y.ravel()``. An estimator's `_predictive`
    returns one, unless its predictions are normal.
    """

    @property
    def n_targets(self) -> int:
        return 1

    @abstractmethod
    def __len__(self) -> int:
        """Count the entries."""

    @abstractmethod
    def __getitem__(self, entries: Flags | Integers | slice) -> Self:
        """Keep some entries."""

    @abstractmethod
    def check(self, y: Floats) -> None:
        """Refuse responses that are outside the support."""

    @abstractmethod
    def cdf(self, y: Floats) -> Floats:
        """Compute F(y), the probability of at most `y`, which is within the support."""

    def cdf_below(self, y: Floats) -> Floats:
        """Compute the probability of less than `y`."""
        return self.cdf(y)

    @abstractmethod
    def log_density(self, y: Floats) -> Floats:
        """Compute the log-density of `y`, or its log-probability if it has one."""

    @abstractmethod
    def quantile(self, level: float) -> Floats:
        """Find the least response that has at least this probability at or below it."""

    @abstractmethod
    def crps(self, y: Floats) -> Floats:
        """Compute the continuous ranked probability score, ∫ (F(x) - [x >= y])² dx."""

    def quantiles(self, levels: Floats) -> Floats:
        """Do as `quantile` on threads, with a column for each level."""
        values = np.empty((len(self), len(levels)))

        def fill(span: slice) -> None:
            for index, level in enumerate(levels):
                values[span, index] = self[span].quantile(level)

        collect(THREADS, fill, spans(len(self), ENTRIES_PER_CHUNK))
        return values

    def coverage(self, y: Floats, level: float | Floats) -> Floats:
        """Compute how much of each response lies in its central interval.

        A value with a probability of its own is spread evenly from F(y-) to F(y), so that
        under a correct model the mean is the level. This is the non-randomised probability
        integral transform of Czado, Gneiting and Held (2009). A column of levels gives a
        result by level and entry.
        """
        parts = [part * self._covered(x, level) for x, part in self._singles(y)]
        return np.sum(parts, axis=0)

    def interval_scores(self, y: Floats, level: float) -> Floats:
        """Add the central interval's width to 2 / (1 - level) times the distance from it."""
        low, high = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        misses = sum(
            part * np.abs(x - np.clip(x, low, high)) for x, part in self._singles(y)
        )
        return high - low + 2 / (1 - level) * misses

    def _singles(self, y: Floats) -> list[tuple[Floats, Floats]]:
        """List the single responses that make up `y`, with their parts of each entry."""
        return [(y, np.ones(len(y)))]

    def _covered(self, y: Floats, level: float | Floats) -> Floats:
        low, high = self.cdf_below(y), self.cdf(y)
        starts, ends = (1 - level) / 2, (1 + level) / 2
        overlaps = np.clip(high, starts, ends) - np.clip(low, starts, ends)
        is_inside = (starts <= high) & (high <= ends)
        return np.divide(overlaps, high - low, out=1.0 * is_inside, where=high > low)


def crps_by_cells(distribution: Distribution, edges: Floats, y: Floats) -> Floats:
    """Integrate the CRPS over cells in which F is smooth. `edges` is by entry and edge."""
    nodes, weights = gauss_legendre(edges, y[:, None])
    areas = np.zeros(len(y))
    for x, weight in zip(nodes.T, weights.T, strict=True):
        entries = weight > 0
        gaps = distribution[entries].cdf(x[entries]) - (x >= y)[entries]
        areas[entries] += weight[entries] * gaps**2
    return areas


def gauss_legendre(*edges: Floats) -> tuple[Floats, Floats]:
    """Merge each row's sets of edges, and return two nodes per cell with their weights."""
    n_rows = len(edges[-1])
    merged = np.hstack([np.broadcast_to(e, (n_rows, e.shape[-1])) for e in edges])
    merged.sort(axis=1)
    halves, middles = np.diff(merged) / 2, (merged[:, 1:] + merged[:, :-1]) / 2
    nodes = np.hstack([middles - halves / np.sqrt(3), middles + halves / np.sqrt(3)])
    return nodes, np.tile(halves, 2)
