"""Compare all pairs, for dimensions in which a tree cannot prune.

Dot products, a tile at a time, give distances up to rounding error. Only the few pairs
that may then matter are measured exactly, so results equal those of the tree.
"""

import math

from numba import types

from ..jit import Floats, Integers, entry_point, subroutine
from ..vectors.emitter import LANES, Buffer, Value, emitted
from ..vectors.tiles import Tile, subtract_product, zero_tile
from .tree import Tree


@emitted(types.int64)
def _within(
    tile: Tile, offsets: Buffer, slot: Value, bounds: Buffer, start: Value
) -> Value:
    bits = slot.constant(0)
    for row, products in enumerate(tile):
        is_close = products + offsets.scalar(slot + row) <= bounds.vector(start)
        bits = bits | (is_close.mask_bits() << row * LANES)
    return bits


@emitted(types.int64)
def _lowest_bit(bits: Value) -> Value:
    return ((bits & (0 - bits)) - 1).count_bits()


@subroutine
def _close_pairs(
    tree: Tree, slot: int, offsets: Floats, probes: Floats, bounds: Floats, first: int
) -> int:
    """Set bit 8 i + j if ``offsets[slot + i] - point . probe <= bounds[first + j]``."""
    depth = probes.shape[1]
    tile = subtract_product(
        zero_tile(slot),
        tree.coordinates,
        slot * depth,
        1,
        LANES,
        probes,
        first * depth,
        depth,
    )
    return _within(tile, offsets, slot, bounds, first)


@subroutine
def _squared_distance(tree: Tree, slot: int, point: Floats) -> float:
    total = 0.0
    for dimension in range(len(point)):
        gap = tree.coordinates[slot >> 3, dimension, slot & 7] - point[dimension]
        total += gap * gap
    return total


@subroutine
def _insert(distances: Floats, rows: Integers, distance: float, row: int) -> None:
    """Put a candidate in a sorted list, if it belongs there."""
    place = len(rows)
    while place > 0 and (
        distance < distances[place - 1]
        or (distance == distances[place - 1] and not 0 <= rows[place - 1] < row)
    ):
        if place < len(rows):
            distances[place], rows[place] = distances[place - 1], rows[place - 1]
        place -= 1
    if place < len(rows):
        distances[place], rows[place] = distance, row


@entry_point
def scan_for_nearest(
    tree: Tree,
    leaves: Integers,
    queries: Floats,
    probes: Floats,
    slack: Floats,
    limits: Floats,
    bounds: Floats,
    neighbors: Integers,
    distances: Floats,
) -> None:
    """Fill lists of -1 and inf from some leaves. `bounds` is each radius plus its slack."""
    for leaf in leaves:
        for first in range(0, len(queries), LANES):
            last_limit = 0.0
            for limit in limits[first : first + LANES]:
                last_limit = max(last_limit, limit)
            for start in range(
                tree.leaf_starts[leaf], tree.leaf_starts[leaf + 1], LANES
            ):
                if tree.rows[start] >= last_limit:
                    break
                pairs = _close_pairs(tree, start, tree.norms, probes, bounds, first)
                while pairs:
                    bit = _lowest_bit(pairs)
                    pairs &= pairs - 1
                    slot, query = start + (bit >> 3), first + (bit & 7)
                    if query < len(queries) and tree.rows[slot] < limits[query]:
                        distance = _squared_distance(tree, slot, queries[query])
                        _insert(
                            distances[query],
                            neighbors[query],
                            distance,
                            int(tree.rows[slot]),
                        )
                        bounds[query] = distances[query, -1] + slack[query]


@entry_point
def scan_to_shrink_gaps(
    tree: Tree,
    first_slot: int,
    last_slot: int,
    ordered: Floats,
    probes: Floats,
    slack: Floats,
    gaps: Floats,
    offsets: Floats,
) -> None:
    """Lower each slot's squared gap to its distance from the nearest of `ordered`."""
    for start in range(first_slot, last_slot, LANES):
        for slot in range(start, start + LANES):
            offsets[slot] = (
                tree.norms[slot] - gaps[slot] if gaps[slot] > 0 else math.inf
            )
        for first in range(0, len(ordered), LANES):
            pairs = _close_pairs(tree, start, offsets, probes, slack, first)
            while pairs:
                bit = _lowest_bit(pairs)
                pairs &= pairs - 1
                slot, other = start + (bit >> 3), first + (bit & 7)
                if other < len(ordered):
                    gaps[slot] = min(
                        gaps[slot], _squared_distance(tree, slot, ordered[other])
                    )
                    offsets[slot] = tree.norms[slot] - gaps[slot]
