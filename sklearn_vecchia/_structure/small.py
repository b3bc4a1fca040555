"""A pilot's order and neighbours on a few hundred rows, from the distances of all pairs.

That is about as fast as a tree, and spares a first small fit half of its compiling.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._compiled.jit import Floats, Integers
from .._covariance.geometry import Metric
from .._model.dataset import Dataset
from .sample import Sample


@dataclass(frozen=True)
class WholeSample(Sample):
    """Every row as a response, in the maximum minimum distance order of one metric."""

    @classmethod
    def of(cls, dataset: Dataset, metric: Metric, size: int) -> Self:
        squares = _squared_distances(dataset, metric.by_level)
        order, gaps = [int(squares.sum(axis=1).argmin())], np.full(size, np.inf)
        for _ in range(size - 1):
            np.minimum(gaps, squares[order[-1]], out=gaps)
            gaps[order[-1]] = -1.0
            order.append(int(gaps.argmax()))
        return cls(dataset.subset(np.array(order)), [0, size], np.array([size]), size)

    def neighbors(self, metric: Metric, count: int) -> Integers:
        """Find each row's nearest earlier ones, the nearest first, and pad with -1."""
        squares = _squared_distances(self.dataset, metric)
        positions = np.arange(self.size)
        squares[positions[:, None] <= positions] = np.inf
        # A stable sort breaks ties by position, and so alike on every machine.
        nearest = np.argsort(squares, axis=1, kind="stable")[:, :count]
        return np.where(nearest < positions[:, None], nearest, -1)


def _squared_distances(dataset: Dataset, metric: Metric) -> Floats:
    points = metric(dataset.coordinates)
    return cdist(points, points, "sqeuclidean")
