"""A balanced k-d tree whose leaves are scanned eight points at a time.

Node 1 is the root and node k has children 2k and 2k + 1. Points sit in *slots*, leaf
after leaf, by increasing row within a leaf.
"""

import math
from typing import NamedTuple

from numba import types

from ..jit import Floats, Integers, entry_point, passed_whole, subroutine
from ..vectors.emitter import LANES, VECTOR, Buffer, Value, emitted, repeat
from ..vectors.operations import zeros


@passed_whole
class Tree(NamedTuple):
    """Rows are floats so that vector code can compare them; padding has row inf."""

    coordinates: Floats  # (n_slots / 8, n_dimensions, 8)
    rows: Floats  # (n_slots,)
    leaf_starts: Integers  # (n_leaves + 1,) slots, multiples of eight
    boxes: Floats  # (2 n_leaves, n_dimensions, 2) lower and upper corners
    first_rows: Floats  # (2 n_leaves,) the lowest row under each node
    # (n_slots,) squared distances from the middle of the root's box. They are filled in
    # only if the boxes prune too little, and searches should scan instead.
    norms: Floats


@emitted(VECTOR)
def squared_distances(
    coordinates: Buffer, slot: Value, point: Buffer, n_dimensions: Value
) -> Value:
    """Measure from a point to eight slots.

    Products are rounded before they are added, here and in `squared_box_distance`, so
    that a box is never further than its contents and ties are the same on any CPU.
    """

    def add_dimension(dimension: Value, total: list[Value]) -> list[Value]:
        across = coordinates.vector(slot * n_dimensions + dimension * LANES)
        gap = across - point.scalar(dimension)
        return [total[0] + gap * gap]

    return repeat(n_dimensions, [zeros(slot)], add_dimension)[0]


@emitted(types.float64)
def squared_box_distance(
    boxes: Buffer, node: Value, point: Buffer, n_dimensions: Value
) -> Value:
    def add_dimension(dimension: Value, total: list[Value]) -> list[Value]:
        corner = (node * n_dimensions + dimension) * 2
        coordinate = point.scalar(dimension)
        nearest = coordinate.at_least(boxes.scalar(corner))
        gap = nearest.at_most(boxes.scalar(corner + 1)) - coordinate
        return [total[0] + gap * gap]

    return repeat(n_dimensions, [zeros(node)[0]], add_dimension)[0]


@subroutine
def select(keys: Floats, rows: Integers, rank: int) -> None:
    """Partition both arrays around the `rank`-th smallest (key, row) pair."""
    low, high, scramble = 0, len(keys) - 1, rank
    while low < high:
        scramble = (scramble * 48271 + 11) % 2147483647
        chosen = low + scramble % (high - low + 1)
        pivot_key, pivot_row = keys[chosen], rows[chosen]
        keys[chosen], rows[chosen] = keys[high], rows[high]
        split = low
        for index in range(low, high):
            # Swapping every time costs less than the branch that would avoid it.
            key, row = keys[index], rows[index]
            keys[index], rows[index] = keys[split], rows[split]
            keys[split], rows[split] = key, row
            split += (key < pivot_key) | ((key == pivot_key) & (row < pivot_row))
        keys[high], rows[high] = keys[split], rows[split]
        keys[split], rows[split] = pivot_key, pivot_row
        if split <= rank:
            low = split + 1
        if split >= rank:
            high = split - 1


@subroutine
def _enclose(points: Floats, rows: Integers, box: Floats) -> int:
    """Fit a box around the rows, and return its longest side."""
    widest = 0
    for dimension in range(len(box)):
        lower, upper = math.inf, -math.inf
        for row in rows:
            lower = min(lower, points[row, dimension])
            upper = max(upper, points[row, dimension])
        box[dimension, 0], box[dimension, 1] = lower, upper
        if upper - lower > box[widest, 1] - box[widest, 0]:
            widest = dimension
    return widest


@subroutine
def _fill_leaf(tree: Tree, points: Floats, rows: Integers, start: int) -> None:
    for row in rows:
        slot = start
        for other in rows:
            slot += other < row
        tree.rows[slot] = row
        for dimension in range(points.shape[1]):
            coordinate = points[row, dimension]
            tree.coordinates[slot // LANES, dimension, slot % LANES] = coordinate


@entry_point
def grow(
    tree: Tree, points: Floats, rows: Integers, keys: Floats, root: int, n_levels: int
) -> None:
    """Build `n_levels` from `root` down. `rows` and `keys` are shared scratch."""
    n_leaves = len(tree.leaf_starts) - 1
    for level in range(n_levels):
        for node in range(root << level, (root + 1) << level):
            first_leaf, span = node, 1
            while first_leaf < n_leaves:
                first_leaf, span = 2 * first_leaf, 2 * span
            first_leaf -= n_leaves
            start = tree.leaf_starts[first_leaf]
            stop = tree.leaf_starts[first_leaf + span]
            own_rows, own_keys = rows[start:stop], keys[start:stop]

            widest = _enclose(points, own_rows, tree.boxes[node])
            first_row = own_rows[0]
            for index in range(len(own_rows)):
                own_keys[index] = points[own_rows[index], widest]
                first_row = min(first_row, own_rows[index])
            tree.first_rows[node] = first_row
            if span == 1:
                _fill_leaf(tree, points, own_rows, start)
            else:
                middle = tree.leaf_starts[first_leaf + span // 2]
                select(own_keys, own_rows, middle - start)


@entry_point
def locate(tree: Tree, queries: Floats, leaves: Integers) -> None:
    """Find a leaf near each query, so that queries can be visited in spatial order."""
    n_leaves, n_dimensions = len(tree.leaf_starts) - 1, queries.shape[1]
    for query in range(len(queries)):
        node = 1
        while node < n_leaves:
            left = squared_box_distance(
                tree.boxes, 2 * node, queries[query], n_dimensions
            )
            right = squared_box_distance(
                tree.boxes, 2 * node + 1, queries[query], n_dimensions
            )
            node = 2 * node + (right < left)
        leaves[query] = node
