"""The exact maximum-minimum-distance ordering."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backends import THREADS, collect, spans
from .._backends.settings import progress
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.maxmin import GAP, ROW, extend_order
from .._compiled.spatial.scan import scan_to_shrink_gaps
from .._compiled.spatial.tree import Tree
from .._compiled.vectors.operations import aligned_zeros
from .earlier import is_too_slow
from .search import as_points, build_tree, probes_for, spatial_order, with_norms

# Coordinates visited between returns to Python, where Ctrl-C is noticed.
_WORK_PER_CALL = 2**25
_SCAN_PER_BATCH = 2**31
_LARGEST_CELL = 1024
# Of a tree that prunes: the fewest rows in a cell, which then fits a core's cache, and
# the rows for each that is ordered before the cells part.
_ROWS_PER_CELL, _THINNING = 2**15, 64
_GAP_STEP = 0.9  # between the squared gaps that a cell notes


def distances_from_center(points: Floats) -> Floats:
    """Measure each point's squared distance from the mean of all."""
    offsets = points - points.mean(axis=0)
    return np.einsum("ij,ij->i", offsets, offsets)


def maxmin_order(
    points: Floats, may_be_rough: bool = False, may_be_split: bool = False
) -> Integers:
    """Start nearest the mean, then always take the point furthest from those taken.

    An order that `may_be_split` is exact until its points are dense, and then within cells.
    """
    points = as_points(points)
    tree, first = build_tree(points), int(np.argmin(distances_from_center(points)))
    if may_be_rough and is_too_slow(tree):
        return _cell_by_cell(tree, points)
    if len(tree.norms):
        batches = _by_scanning(tree, points, first)
    elif may_be_split and len(points) >= 2 * _ROWS_PER_CELL:
        batches = _by_subtrees(tree, points, first)
    else:
        gaps = np.full(len(points), np.inf)
        batches = _Frontier.at(tree, points, gaps, first).take(len(points))

    order, is_left = [], np.ones(len(points), bool)
    with progress("Ordering", len(points), "point") as bar:
        for batch in batches:
            order.append(batch)
            is_left[batch] = False
            bar.update(len(batch))
        bar.update(is_left.sum())
    # What is left repeats ordered points, and ties at a gap of zero.
    return np.concatenate([*order, np.flatnonzero(is_left)], dtype=np.int32)


def _cell_by_cell(tree: Tree, points: Floats) -> Integers:
    """Order small cells of the tree exactly, and let them take turns."""
    rows, n_leaves = spatial_order(tree), len(tree.leaf_starts) - 1
    n_cells = min(2 ** (len(rows) // _LARGEST_CELL).bit_length(), n_leaves)
    cells = np.split(rows, tree.leaf_starts[:: n_leaves // n_cells][1:-1])
    orders = collect(THREADS, lambda cell: cell[maxmin_order(points[cell])], cells)
    turns = np.concatenate([np.arange(len(cell)) / len(cell) for cell in cells])
    return np.concatenate(orders)[np.argsort(turns, kind="stable")]


class _Frontier(NamedTuple):
    """An order under way: every point's squared gap, and each node's most isolated one."""

    tree: Tree
    points: Floats
    slot_gaps: Floats
    leaders: Floats

    @classmethod
    def at(cls, tree: Tree, points: Floats, gaps: Floats, first: int) -> "_Frontier":
        slot_gaps = aligned_zeros(len(tree.rows))
        slot_gaps[: len(points)] = gaps[spatial_order(tree)]
        leaders = np.full((len(tree.boxes), 2), np.inf)
        leaders[1, ROW] = first
        return cls(tree, points, slot_gaps, leaders)

    def within(self, node: int) -> "_Frontier":
        """Hide all other points. Frontiers of disjoint nodes can then advance at once."""
        leaders = self.leaders.copy()
        while node > 1:
            leaders[node ^ 1, GAP] = 0.0
            leaders[node // 2] = leaders[node]
            node //= 2
        return self._replace(leaders=leaders)

    def take(
        self, most: int, rival: tuple[float, int] = (0.0, 0)
    ) -> Iterator[Integers]:
        """Order rows, until a rival (squared gap, row) would be next."""
        queue, rest = (
            np.empty(len(self.leaders) + 1, np.int64),
            np.empty(most, np.int32),
        )
        while count := extend_order(*self, queue, rest, _WORK_PER_CALL, *rival):
            yield rest[:count]
            rest = rest[count:]


def _by_subtrees(tree: Tree, points: Floats, first: int) -> Iterator[Integers]:
    """Order a thin cover exactly. Cells go on from it apart, and merge by their gaps."""
    frontier = _Frontier.at(tree, points, np.full(len(points), np.inf), first)
    yield from frontier.take(len(points) // _THINNING)

    def order_cell(node: int) -> tuple[Integers, Floats]:
        cell, batches, gaps = (
            frontier.within(node),
            [np.empty(0, np.int32)],
            [np.empty(0)],
        )
        while (gap := cell.leaders[1, GAP]) > 0:
            least = min(_GAP_STEP * gap, np.nextafter(gap, 0))
            batches.append(np.concatenate([*cell.take(_ROWS_PER_CELL, (least, 0))]))
            ends = gap, max(cell.leaders[1, GAP], least)
            gaps.append(np.linspace(*ends, len(batches[-1]), endpoint=False))
        return np.concatenate(batches), np.concatenate(gaps)

    n_cells = 2 ** (len(points) // _ROWS_PER_CELL).bit_length() // 2
    cells = collect(THREADS, order_cell, range(n_cells, 2 * n_cells))
    rows, gaps = map(np.concatenate, zip(*cells, strict=True))
    yield rows[np.argsort(-gaps, kind="stable")]


def _by_scanning(tree: Tree, points: Floats, first: int) -> Iterator[Integers]:
    """Order the most isolated points among themselves, then update the rest at once."""
    gaps, batch = np.full(len(points), np.inf), np.array([first])
    rows = spatial_order(tree)
    while True:
        yield batch
        _shrink_gaps(tree, rows, points[batch], gaps)
        left = np.flatnonzero(gaps)
        if not len(left):
            return
        if len(left) < 0.8 * len(rows):
            tree = with_norms(build_tree(points[left]))
            rows = left[spatial_order(tree)]

        rival_gap, rival_row = 0.0, 0
        count = int(np.clip(_SCAN_PER_BATCH // tree.coordinates.size, 64, 1024))
        if len(left) > count:
            left = left[gaps[left] >= np.partition(gaps[left], -count)[-count]]
            left = left[np.argsort(-gaps[left], kind="stable")[:count]]
            left, rival_gap, rival_row = left[:-1], gaps[left[-1]], left[-1]
        # Ordering the latest point again changes no gap, and starts the tree off.
        left = np.sort(np.r_[left, batch[-1]])
        start, rival_place = map(int, np.searchsorted(left, [batch[-1], rival_row]))
        remaining = points[left]
        frontier = _Frontier.at(build_tree(remaining), remaining, gaps[left], start)
        places = frontier.take(len(remaining), (rival_gap, rival_place))
        batch = left[np.concatenate(list(places))[1:]]


def _shrink_gaps(tree: Tree, rows: Integers, ordered: Floats, gaps: Floats) -> None:
    slot_gaps, offsets = np.zeros((2, len(tree.rows)))
    slot_gaps[: len(rows)] = gaps[rows]
    arguments = (ordered, *probes_for(tree, ordered), slot_gaps, offsets)
    collect(
        THREADS,
        lambda span: scan_to_shrink_gaps(tree, span.start, span.stop, *arguments),
        spans(len(tree.rows), 2**12),
    )
    gaps[rows] = slot_gaps[: len(rows)]
