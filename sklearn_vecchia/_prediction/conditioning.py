"""Give each query ever larger conditioning sets, until more would gain too little.

With the kernel taken as true, the variance that a set leaves is the mean squared error of
predicting from it. So how that falls as the set doubles shows what is left to gain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._compiled.algebra.blocks import Observations
from .._compiled.jit import Flags, Floats, Integers
from .._compiled.vectors.operations import whole_vectors
from .._covariance.process import Covariance, some_of
from .._structure.candidates import EVEN_QUOTA, CandidateQuota

WORK_PER_QUERY = 2**25  # multiply-adds, in the largest set: some milliseconds
# Nearest points can screen off the rest only if they surround the query, and then the
# closest is far closer than the furthest. This is a ratio of squared distances.
_SURROUNDED = 0.1
_IN_A_GAP = 0.15  # which chance alone gives to one query in 15,000, among 60 neighbours
_MARGIN = 0.5  # of the tolerance, since the error is only estimated
_SMALLEST_MIXED = 48  # whose last two doublings still show what is left to gain
_USELESS = 0.2  # of the tolerance: a gain in variance that is worth no neighbours
_SMALLEST_POOL = 128  # which leaves a few places for each coarser level


@dataclass(frozen=True)
class NeighborSchedule:
    """The sizes of the sets that a query may get. With no tolerance, only the first."""

    n_nearest: int
    tolerance: float | None = None
    is_screened: bool = False  # whether the nearest points sufficed at the sites
    quota: CandidateQuota = EVEN_QUOTA
    most_work: int = WORK_PER_QUERY
    starts_nearest: bool = False  # for every query; otherwise see `_first_sets`

    def sizes(self, rank: int) -> Iterator[int]:
        """Double the set while it is affordable, beside this many inducing values."""

        def is_affordable(size: int) -> bool:
            return size**2 * (size / 6 + rank / 2) <= self.most_work

        size = whole_vectors(max(2 * self.n_nearest + 1, _SMALLEST_POOL))
        if not is_affordable(size):
            yield self.n_nearest
        while is_affordable(size):
            yield size - 1  # with the query, whole vectors
            size *= 2

    def largest(self, rank: int) -> int:
        return max(self.sizes(rank))


class Neighborhoods(Protocol):
    """Some queries, and the points that they may be regressed on. `rows` are of queries."""

    covariance: Covariance
    points: Observations
    queries: Observations
    n_candidates: Integers  # of each query
    floors: Floats | float  # variances beside which a small enough error does not count

    def nearest(self) -> tuple[Integers, Floats]:
        """Find each query's nearest points, and the squared distances."""

    def draw(
        self, rows: Integers, size: int, nearest: Integers | None = None
    ) -> Integers:
        """Find sets of near and far points. `nearest`, if given, saves a search."""

    def shared_variances(
        self, rows: Integers, neighbors: Integers, weights: Floats
    ) -> Floats:
        """Compute what the values that all queries share add to regressions' variances."""


class Regressions(NamedTuple):
    """Each query's regression on its last set."""

    neighbors: Integers
    weights: Floats
    variances: Floats  # left by the neighbours
    shared: Floats  # added by the errors of what the neighbours stand for
    limits: Floats  # an estimate of `variances` given all candidates
    jitter: float


def regress(neighborhoods: Neighborhoods, schedule: NeighborSchedule) -> Regressions:
    """Grow each query's set until its variance is within the tolerance of the limit.

    That is, until v + s <= (1 + tolerance / 2)^2 (limit + s + floor), for the variance v
    that the set leaves and the shared variance s.
    """
    covariance, points = neighborhoods.covariance, neighborhoods.points
    queries, n_candidates = neighborhoods.queries, neighborhoods.n_candidates
    neighbors, is_trusted = _first_sets(neighborhoods, schedule)
    first = covariance.regress(points, queries, neighbors)
    weights, variances, jitter = first.weights, first.variances.copy(), first.jitter
    shared = neighborhoods.shared_variances(
        np.arange(len(neighbors)), neighbors, weights
    )
    if schedule.tolerance is None or not neighbors.size or not np.isfinite(jitter):
        return Regressions(neighbors, weights, variances, shared, variances, jitter)

    limits = np.where(is_trusted, first.limit(n_candidates), 0.0)
    allowed = (1 + _MARGIN * schedule.tolerance) ** 2
    for size in schedule.sizes(points.induced.shape[1]):
        totals = variances + shared
        rows = np.flatnonzero(
            totals > allowed * (limits + shared + neighborhoods.floors)
        )
        if not len(rows):
            break
        sets = neighborhoods.draw(rows, size)
        richer = covariance.regress(points, some_of(queries, rows), sets)
        richer_shared = neighborhoods.shared_variances(rows, sets, richer.weights)
        jitter = max(jitter, richer.jitter)
        limits[rows] = richer.limit(n_candidates[rows])
        # A set that is no larger than the nearest one may well be worse.
        is_better = richer.variances + richer_shared < totals[rows]
        is_better |= size > schedule.n_nearest
        rows = rows[is_better]
        neighbors = _with_rows(neighbors, rows, sets[is_better], -1)
        weights = _with_rows(weights, rows, richer.weights[is_better], 0)
        variances[rows] = richer.variances[is_better]
        shared[rows] = richer_shared[is_better]
    return Regressions(neighbors, weights, variances, shared, limits, jitter)


def _first_sets(
    neighborhoods: Neighborhoods, schedule: NeighborSchedule
) -> tuple[Integers, Flags]:
    """Choose the cheapest set that may do. Flag those from which a limit can be told.

    That is the nearest points, with two exceptions. In a gap they all lie to one side,
    so far points take some of the places. And they are left out if they are of no use.
    """
    neighbors, distances = neighborhoods.nearest()
    size = neighbors.shape[1]
    is_trusted = neighborhoods.n_candidates <= size
    if schedule.tolerance is None or not neighbors.size:
        return neighbors, is_trusted
    is_surrounded = distances[:, 0] <= _SURROUNDED * distances[:, -1]
    # The nearest points may hold none of a scarce target's own.
    are_alike = not neighborhoods.covariance.metric.mixed
    is_trusted |= (schedule.is_screened and are_alike) & is_surrounded
    if schedule.starts_nearest:
        return neighbors, is_trusted

    in_gaps = np.flatnonzero(
        ~is_trusted & (distances[:, 0] > _IN_A_GAP * distances[:, -1])
    )
    if schedule.is_screened and size >= _SMALLEST_MIXED and len(in_gaps):
        neighbors[in_gaps] = neighborhoods.draw(in_gaps, size, neighbors[in_gaps])
        is_trusted[in_gaps] = True
    if neighborhoods.points.induced.size:
        gains = _most_gains(neighborhoods, neighbors)
        neighbors[gains < _USELESS * schedule.tolerance] = -1
    return neighbors, is_trusted


def _most_gains(neighborhoods: Neighborhoods, neighbors: Integers) -> Floats:
    """Bound the share that each set can explain of what the inducing values leave.

    If they leave a variance v, then m rows of noise s gain at most m v / s of it.
    """
    points = neighborhoods.points
    alone = neighborhoods.covariance.regress(
        points, neighborhoods.queries, neighbors[:, :0]
    )
    noise = np.where(neighbors < 0, np.inf, points.noise[neighbors]).min(axis=1)
    return neighbors.shape[1] * alone.variances / np.maximum(noise, 1e-100)


def _with_rows(array: Any, rows: Integers, new: Any, padding: int) -> Any:
    wide = np.full(
        (len(array), max(array.shape[1], new.shape[1])), padding, array.dtype
    )
    wide[:, : array.shape[1]] = array
    wide[rows] = padding
    wide[rows, : new.shape[1]] = new
    return wide


def excess_of(variance: float, limit: float) -> float:
    """Return the share by which a root mean square error exceeds the least possible.

    Both are sums over the same queries.
    """
    return math.sqrt((variance + 1e-300) / (limit + 1e-300)) - 1


def typical_excess(variances: Floats, limits: Floats) -> float:
    """Do as `excess_of`, with each query counting alike, however large its variance."""
    return excess_of(len(limits), np.sum((limits + 1e-300) / (variances + 1e-300)))
