"""Candidates to condition on: the nearest points, and informative ones further away."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from .._compiled.jit import Floats, Integers
from .._compiled.spatial.graph import keep_distinct
from .._compiled.spatial.tree import Tree
from .._covariance.geometry import View
from .._spatial.earlier import EarlierSearch
from .._spatial.search import build_tree, find_nearest, first_points, with_more_points

# Levels are prefixes of the max-min order, which cover the domain ever more thinly.
_FIRST_THINNING, _THINNING, _SMALLEST_LEVEL = 16, 4, 8
_SPARE_SHARE = 0.4  # of the far places, for which near points are found at first
_LEVELS_PER_VIEW = 2  # what a view counts for when the places are shared out


_FAR_SHARES = (0.125, 0.5, 0.75, 0.9)
_WORTH_A_CHANGE = 0.005  # in the logarithm of a variance


class CandidateQuota(NamedTuple):
    """How a pool's places are shared out."""

    far_share: float  # for levels and views; the rest is for the nearest points
    n_levels: int  # at most, from the finest on


EVEN_QUOTA = CandidateQuota(0.5, 15)


@dataclass(frozen=True)
class CandidateSearch:
    """Searches among some points. `draw` needs them in max-min order."""

    tree: Tree
    views: list[tuple[View, Tree]]
    n_points: int
    earlier: EarlierSearch | None = None  # if searches with limits may be rough

    @classmethod
    def of(cls, coordinates: Floats, scaled: Floats, views: list[View]) -> Self:
        trees = [(view, build_tree(view(coordinates))) for view in views]
        return cls(build_tree(scaled), trees, len(scaled))

    def extended(self, coordinates: Floats, scaled: Floats) -> Self:
        """Do as `of`, for points that start with this object's own."""

        def grown(tree: Tree, points: Floats) -> Tree:
            return with_more_points(tree, points[self.n_points :]) or build_tree(points)

        trees = [(view, grown(tree, view(coordinates))) for view, tree in self.views]
        return type(self)(grown(self.tree, scaled), trees, len(scaled))

    def nearest(
        self, scaled: Floats, count: int, limits: Integers | None = None
    ) -> tuple[Integers, Floats]:
        """Find up to `count` points below `limits`, with their squared distances."""
        count = min(count, self.n_points)
        if self.earlier is None or limits is None:
            return find_nearest(self.tree, scaled, count, limits)
        return self.earlier.find(scaled, count, limits)

    def draw(
        self,
        coordinates: Floats,
        scaled: Floats,
        size: int,
        quota: CandidateQuota,
        limits: Integers | None = None,
        nearest: Integers | None = None,
    ) -> Integers:
        """Mix the nearest points with the nearest of each level and of each view.

        The first half of a pool is mixed like the whole, and -1 pads it. `nearest` saves
        a search, if the caller has made it.
        """
        size = min(size, self.n_points)
        thinnings, n_far = (
            self._thinnings()[: quota.n_levels],
            int(size * quota.far_share),
        )
        n_each = -(
            -n_far // max(len(thinnings) + _LEVELS_PER_VIEW * len(self.views), 1)
        )

        sets = []
        counts = np.full(len(scaled), self.n_points) if limits is None else limits
        for level, thinning in enumerate(thinnings if n_each else []):
            below = counts // thinning
            if self.earlier is None:
                far, _ = find_nearest(self._levels[level], scaled, n_each, below)
            else:
                far, _ = self.earlier.find(scaled, n_each, below)
            sets.append((far, n_each))
        for view, tree in self.views if n_each else []:
            count = _LEVELS_PER_VIEW * n_each
            sets.append(
                (find_nearest(tree, view(coordinates), count, limits)[0], count)
            )
        n_near = size - n_far
        if nearest is not None:
            return interleaved([(nearest, n_near), *sets], size)

        # Further near points only replace far ones that are repeats, and most are not.
        count = n_near + int(_SPARE_SHARE * n_far)
        nearest, _ = self.nearest(scaled, count, limits)
        pools = interleaved([(nearest, n_near), *sets], size)
        short = np.flatnonzero((pools[:, -1] < 0) & (nearest[:, -1] >= 0))
        if len(short):
            own_limits = None if limits is None else limits[short]
            nearest, _ = self.nearest(scaled[short], size, own_limits)
            others = [(far[short], share) for far, share in sets]
            pools[short] = interleaved([(nearest, n_near), *others], size)
        return pools

    def best_quota(
        self, variances: Callable[[CandidateQuota], Floats]
    ) -> CandidateQuota:
        """Search for the quota that leaves some probes the least variance."""

        @cache
        def score(quota: CandidateQuota) -> float:
            return float(np.log(variances(quota) + 1e-300).mean())

        def better(quota: CandidateQuota, other: CandidateQuota) -> CandidateQuota:
            return other if score(other) < score(quota) - _WORTH_A_CHANGE else quota

        best = EVEN_QUOTA._replace(n_levels=len(self._thinnings()))
        for n_levels in range(best.n_levels - 1, 0, -1):
            best = better(best, best._replace(n_levels=n_levels))
        # Views serve queries far from the data, where there are no probes.
        for share in _FAR_SHARES[1 if self.views else 0 :]:
            best = better(best, best._replace(far_share=share))
        return best

    @cached_property
    def _levels(self) -> list[Tree]:
        """A tree for each level, whose points lie too far apart in the tree of all."""
        points = first_points(self.tree, self.n_points // _FIRST_THINNING)
        sizes = self.n_points // self._thinnings()
        return [build_tree(points[:size]) for size in sizes]

    def _thinnings(self) -> Integers:
        thinnings = _FIRST_THINNING * _THINNING ** np.arange(EVEN_QUOTA.n_levels)
        return thinnings[thinnings * _SMALLEST_LEVEL <= self.n_points]


def interleaved(lists: list[tuple[Integers, int]], size: int) -> Integers:
    """Interleave lists of neighbours in proportion to their quotas, without repeats."""
    turns = np.concatenate(
        [np.arange(sets.shape[1]) / n_each for sets, n_each in lists]
    )
    candidates = np.hstack([sets for sets, _ in lists])
    candidates = candidates.take(np.argsort(turns, kind="stable"), axis=1)
    kept = np.full((len(candidates), size), -1, np.int32)
    keep_distinct(candidates, np.empty(2 ** (2 * size).bit_length(), np.int32), kept)
    return kept
