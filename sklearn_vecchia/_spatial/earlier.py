"""Search among the rows before a position: exactly or, in many dimensions, nearly so.

Where a tree cannot prune, exact searches for all rows take quadratic time. A rough search
scans only the leaves around a query, until they hold a fixed number of earlier rows. Its
result depends on the query alone, so work can be cut up in any way.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._backends import THREADS, spans
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.tree import Tree
from .._compiled.vectors.emitter import LANES
from .search import build_tree, find_nearest, home_leaves, spatial_order

_QUERIES_PER_CHUNK = 2**11
_CANDIDATES_PER_DIMENSION, _MOST_CANDIDATES = 512, 2**14
_FEWEST_ROUGH_ROWS = 2**14
_QUERIES_PER_GROUP = 64


def is_too_slow(tree: Tree) -> bool:
    """Tell whether exact searches for all of a tree's rows should give way to rough ones."""
    return len(tree.norms) > max(_FEWEST_ROUGH_ROWS, 2 * _n_candidates(tree))


def _n_candidates(tree: Tree) -> int:
    return min(_CANDIDATES_PER_DIMENSION * tree.boxes.shape[1], _MOST_CANDIDATES)


@dataclass(frozen=True)
class EarlierSearch:
    """A tree of points in order."""

    tree: Tree
    centers: Floats | None  # of its leaves, if the search is rough

    @classmethod
    def of(cls, tree: Tree, may_be_rough: bool) -> Self:
        if not (may_be_rough and is_too_slow(tree)):
            return cls(tree, None)
        totals = np.add.reduceat(
            tree.coordinates.sum(axis=2), tree.leaf_starts[:-1] // LANES
        )
        counts = np.add.reduceat(
            np.isfinite(tree.rows), tree.leaf_starts[:-1], dtype=int
        )
        return cls(tree, totals / counts[:, None])

    def find(
        self, queries: Floats, count: int, limits: Integers
    ) -> tuple[Integers, Floats]:
        """Do as `find_nearest`."""
        if self.centers is None:
            return find_nearest(self.tree, queries, count, limits)
        neighbors = np.empty((len(queries), count), np.int32)
        distances = np.empty((len(queries), count))
        n_leaves, n_slots = len(self.centers), len(self.tree.rows)
        # Queries of one octave of limits, under one node, share their leaves.
        octaves = np.frexp(limits)[1].astype(np.int64)
        per_leaf = 2.0 ** (octaves - 1) / n_leaves
        heights = np.ceil(
            np.log2(np.clip(_QUERIES_PER_GROUP / per_leaf, 1, n_leaves))
        ).astype(int)
        firsts = (home_leaves(self.tree, queries) - n_leaves) >> heights << heights
        by_group = np.argsort(keys := octaves * n_leaves + firsts, kind="stable")
        for rows in np.split(by_group, np.flatnonzero(np.diff(keys[by_group])) + 1):
            first, height = firsts[rows[0]], heights[rows[0]]
            offsets = self.centers - self.centers[first : first + 2**height].mean(
                axis=0
            )
            ranked = np.argsort(np.einsum("ij,ij->i", offsets, offsets), kind="stable")
            wanted = max(_n_candidates(self.tree), 8 * count)
            n_scanned = wanted / min(1.5 * per_leaf[rows[0]], n_slots / n_leaves)
            neighbors[rows], distances[rows] = find_nearest(
                self.tree,
                queries[rows],
                count,
                limits[rows],
                ranked[: int(n_scanned) + 1],
            )
        return neighbors, distances

    def chunks(self, size: int) -> list[Integers]:
        """Cut the tree's rows into chunks in which consecutive searches are alike."""
        tree, rows = self.tree, spatial_order(self.tree)
        if self.centers is not None:
            rows = rows[np.argsort(np.frexp(rows)[1].astype(np.int8), kind="stable")]
            return [rows[span] for span in spans(len(rows), size)]
        if len(tree.norms):  # a scan reads every earlier point, wherever it is
            rows = np.sort(rows)
            size = min(size, max(2**30 // tree.coordinates.size, LANES))
        rows = rows[like_with_like(rows)]
        return [rows[span] for span in spans(len(rows), size)]


def find_earlier(
    positions: Integers, search: EarlierSearch, points: Floats, count: int
) -> Integers:
    """Find the nearest earlier neighbours of some of a tree's own points."""
    return search.find(points[positions], count, positions)[0]


def like_with_like(positions: Integers) -> Integers:
    """Sort stably by half-octave: the radius of a search changes with its position."""
    return np.argsort(np.frexp(positions**2.0)[1].astype(np.int8), kind="stable")


def ordered_neighbors(
    points: Floats, count: int, may_be_rough: bool = False
) -> Integers:
    """Find every point's nearest neighbours among the points before it."""
    search = EarlierSearch.of(build_tree(points), may_be_rough)
    size = _QUERIES_PER_CHUNK
    if search.centers is None:
        size //= max(count // 64, points.shape[1] // 4, 1)
    chunks = search.chunks(max(size, 16))
    indices = np.empty((len(points), count), np.int32)

    def deliver(chunk: int, found: Integers) -> None:
        indices[chunks[chunk]] = found

    THREADS.run(find_earlier, chunks, [search, points, count], deliver, "Neighbours")
    return indices
