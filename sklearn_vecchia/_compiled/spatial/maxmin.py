"""Exact max-min ordering: each node of a tree knows its most isolated point."""

import math

from numba import types

from ..jit import Floats, Integers, entry_point, subroutine
from ..vectors.emitter import LANES, Buffer, Value, emitted, repeat
from ..vectors.operations import across_lanes, broadcast, load, maximum, minimum, store
from .tree import Tree, squared_box_distance, squared_distances

# Columns of `leaders`: the squared gap of a node's most isolated point, and its row.
GAP, ROW = 0, 1


@emitted(types.UniTuple(types.float64, 2))
def _leader(
    widest: Value, gaps: Buffer, rows: Buffer, start: Value, stop: Value
) -> tuple[Value, Value]:
    """Find the largest of the gaps in `widest`, and the lowest row that has it."""
    gap = across_lanes(widest, Value.at_least)

    def scan(index: Value, lowest: list[Value]) -> list[Value]:
        slot = start + index * LANES
        tied = rows.vector(slot).where(gaps.vector(slot).equals(gap), math.inf)
        return [lowest[0].at_most(tied)]

    nobody = gap.constant(math.inf).broadcast()
    (lowest,) = repeat((stop - start) >> 3, [nobody], scan)
    return gap, across_lanes(lowest, Value.at_most)


@subroutine
def _admit(
    tree: Tree, point: Floats, gaps: Floats, leaders: Floats, queue: Integers
) -> int:
    """Shrink the gaps that a newly ordered point affects; return the work done."""
    n_leaves, n_dimensions = len(tree.leaf_starts) - 1, len(point)
    queue[0], n_visited, n_queued, work = 1, 0, 1, 0
    while n_visited < n_queued and queue[n_visited] < n_leaves:
        node = queue[n_visited]
        n_visited += 1
        for child in range(2 * node, 2 * node + 2):
            reach = squared_box_distance(tree.boxes, child, point, n_dimensions)
            queue[n_queued] = child
            n_queued += reach < leaders[child, GAP]

    for node in queue[n_visited:n_queued]:
        start = tree.leaf_starts[node - n_leaves]
        stop = tree.leaf_starts[node - n_leaves + 1]
        widest = broadcast(0.0)
        for slot in range(start, stop, LANES):
            found = squared_distances(tree.coordinates, slot, point, n_dimensions)
            found = minimum(found, load(gaps, slot))
            store(gaps, slot, found)
            widest = maximum(widest, found)
        leaders[node, GAP], leaders[node, ROW] = _leader(
            widest, gaps, tree.rows, start, stop
        )
        work += stop - start

    for index in range(n_visited - 1, -1, -1):
        node = queue[index]
        left, right = leaders[2 * node], leaders[2 * node + 1]
        wins_tie = (right[GAP] == left[GAP]) & (right[ROW] < left[ROW])
        winner = 2 * node + ((right[GAP] > left[GAP]) | wins_tie)
        leaders[node, GAP], leaders[node, ROW] = (
            leaders[winner, GAP],
            leaders[winner, ROW],
        )
    return (work + LANES * n_visited) * n_dimensions


@entry_point
def extend_order(
    tree: Tree,
    points: Floats,
    gaps: Floats,
    leaders: Floats,
    queue: Integers,
    order: Integers,
    budget: int,
    rival_gap: float,
    rival_row: int,
) -> int:
    """Order points until the work budget or `order` is used up; return how many.

    The root's leader comes next, unless a rival outside the tree would come before it.
    """
    count = 0
    while budget > 0 and count < len(order):
        gap, row = leaders[1, GAP], int(leaders[1, ROW])
        if gap < rival_gap or (gap == rival_gap and row >= rival_row):
            break
        order[count] = row
        budget -= _admit(tree, points[order[count]], gaps, leaders, queue)
        count += 1
    return count
