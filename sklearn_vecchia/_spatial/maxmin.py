"""The exact maximum-minimum-distance ordering."""

from collections.abc import Iterator

import numpy as np

from .._backends import THREADS, collect, spans
from .._backends.settings import progress
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.maxmin import ROW, extend_order
from .._compiled.spatial.scan import scan_to_shrink_gaps
from .._compiled.spatial.tree import Tree
from .._compiled.vectors.operations import aligned_zeros
from .earlier import is_too_slow
from .search import as_points, build_tree, probes_for, spatial_order, with_norms

# Coordinates visited between returns to Python, where Ctrl-C is noticed.
_WORK_PER_CALL = 2**25
_SCAN_PER_BATCH = 2**31
_LARGEST_CELL = 1024


def distances_from_center(points: Floats) -> Floats:
    """Measure each point's squared distance from the mean of all."""
    offsets = points - points.mean(axis=0)
    return np.einsum("ij,ij->i", offsets, offsets)


def maxmin_order(points: Floats, may_be_rough: bool = False) -> Integers:
    """Start nearest the mean, then always take the point furthest from those taken."""
    points = as_points(points)
    tree, first = build_tree(points), int(np.argmin(distances_from_center(points)))
    if may_be_rough and is_too_slow(tree):
        return _cell_by_cell(tree, points)
    if len(tree.norms):
        batches = _by_scanning(tree, points, first)
    else:
        batches = _by_tree(tree, points, np.full(len(points), np.inf), first)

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


def _by_tree(
    tree: Tree,
    points: Floats,
    gaps: Floats,
    first: int,
    rival: tuple[float, int] = (0.0, 0),
) -> Iterator[Integers]:
    """Order rows from `first` on, until a rival (squared gap, row) would be next."""
    slot_gaps = aligned_zeros(len(tree.rows))
    slot_gaps[: len(points)] = gaps[spatial_order(tree)]
    leaders = np.full((len(tree.boxes), 2), np.inf)
    leaders[1, ROW] = first
    queue = np.empty(len(tree.boxes) + 1, np.int64)
    rest = np.empty(len(points), np.int32)
    while count := extend_order(
        tree, points, slot_gaps, leaders, queue, rest, _WORK_PER_CALL, *rival
    ):
        yield rest[:count]
        rest = rest[count:]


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
        own = points[left]
        places = _by_tree(
            build_tree(own), own, gaps[left], start, (rival_gap, rival_place)
        )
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
