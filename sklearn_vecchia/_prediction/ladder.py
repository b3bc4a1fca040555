"""Give each query ever larger conditioning sets, until more would gain too little.

With the kernel taken as true, the variance that a set leaves is the mean squared error of
predicting from it. So how that falls as the set doubles shows what is left to gain.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._compiled.algebra.blocks import Observations
from .._compiled.jit import Floats, Integers
from .._compiled.vectors.operations import whole_vectors
from .._covariance.process import Covariance, some_of
from .._structure.pools import EVEN_MIX, Mix

WORK_PER_QUERY = 2**25  # multiply-adds, in the largest set
# Nearest points can screen off the rest only if they surround the query, and then the
# closest is far closer than the furthest. This is a ratio of squared distances.
_SURROUNDED = 0.1
_MARGIN = 0.5  # of the tolerance, since the error is only estimated


class Conditioned(NamedTuple):
    """Each query's regression on its last set."""

    neighbors: Integers
    weights: Floats
    variances: Floats  # left by the neighbours
    shared: Floats  # added by the errors of what the neighbours stand for
    limits: Floats  # an estimate of `variances` given all candidates
    jitter: float


@dataclass(frozen=True)
class Ladder:
    """The sets that a query may get. With no tolerance, there is only the first."""

    n_nearest: int
    tolerance: float | None = None
    is_screened: bool = (
        False  # whether the nearest points sufficed at the training rows
    )
    mix: Mix = EVEN_MIX
    most_work: int = WORK_PER_QUERY

    def climb(
        self,
        covariance: Covariance,
        data: Observations,
        queries: Observations,
        n_candidates: Integers,
        nearest: tuple[Integers, Floats],
        draw: Callable[[Integers, int], Integers],
        shared_variances: Callable[[Integers, Integers, Floats], Floats],
        floors: Floats | float,
    ) -> Conditioned:
        """Start from the `nearest`, and go on to pools that ``draw(rows, size)`` gives.

        ``shared_variances(rows, neighbors, weights)`` is the rest of those rows' variance.
        Beside `floors`, a small enough error does not count.
        """
        neighbors, distances = nearest
        first = covariance.regress(data, queries, neighbors)
        weights, variances, jitter = first.weights, first.variances.copy(), first.jitter
        shared = shared_variances(np.arange(len(neighbors)), neighbors, weights)
        if self.tolerance is None or not neighbors.size or not np.isfinite(jitter):
            return Conditioned(neighbors, weights, variances, shared, variances, jitter)

        is_trusted = self.is_screened & (
            distances[:, 0] <= _SURROUNDED * distances[:, -1]
        )
        is_trusted |= n_candidates <= neighbors.shape[1]
        limits = np.where(is_trusted, first.limit(n_candidates), 0.0)
        most = (1 + _MARGIN * self.tolerance) ** 2
        for size in self._sizes(data.induced.shape[1]):
            rows = np.flatnonzero(
                variances + shared > most * (limits + shared + floors)
            )
            if not len(rows):
                break
            pools = draw(rows, size)
            richer = covariance.regress(data, some_of(queries, rows), pools)
            jitter = max(jitter, richer.jitter)
            own_shared = shared_variances(rows, pools, richer.weights)
            # A pool that is no larger than the nearest set may well be worse.
            is_better = richer.variances + own_shared < (variances + shared)[rows]
            is_better |= size > self.n_nearest
            limits[rows] = richer.limit(n_candidates[rows])
            rows = rows[is_better]
            neighbors = _with_rows(neighbors, rows, pools[is_better], -1)
            weights = _with_rows(weights, rows, richer.weights[is_better], 0)
            variances[rows], shared[rows] = (
                richer.variances[is_better],
                own_shared[is_better],
            )
        return Conditioned(neighbors, weights, variances, shared, limits, jitter)

    def largest(self, rank: int) -> int:
        """Count the neighbours in the last set, beside this many inducing values."""
        return max(self._sizes(rank))

    def _sizes(self, rank: int) -> Iterator[int]:
        def is_affordable(size: int) -> bool:
            return size**2 * (size / 6 + rank / 2) <= self.most_work

        size = whole_vectors(max(2 * self.n_nearest + 1, 128))
        if not is_affordable(size):
            yield self.n_nearest
        while is_affordable(size):
            yield size - 1  # with the query, whole vectors
            size *= 2


def _with_rows(array: Any, rows: Integers, new: Any, padding: int) -> Any:
    wide = np.full(
        (len(array), max(array.shape[1], new.shape[1])), padding, array.dtype
    )
    wide[:, : array.shape[1]] = array
    wide[rows] = padding
    wide[rows, : new.shape[1]] = new
    return wide


def excess_of(variances: Floats, limits: Floats) -> float:
    """Return the share by which a root mean square error exceeds the least possible."""
    return float(np.sqrt((variances.sum() + 1e-300) / (limits.sum() + 1e-300)) - 1)


def typical_excess(variances: Floats, limits: Floats) -> float:
    """Do as `excess_of`, with each query counting alike, however large its variance."""
    return excess_of(np.ones(len(limits)), (limits + 1e-300) / (variances + 1e-300))
