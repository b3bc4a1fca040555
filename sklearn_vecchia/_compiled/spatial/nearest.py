"""Exact nearest neighbours among the rows below a limit. Ties go to the lower row."""

import math

import numpy as np
from numba import types

from ..jit import Floats, Integers, entry_point, subroutine
from ..vectors.emitter import LANES, VECTOR, Buffer, Value, emitted, repeat
from ..vectors.operations import load, padded, store, zeros
from .tree import Tree, select, squared_box_distance, squared_distances

STACK_SIZE = 64
_FEW_TO_DROP = 48  # ranking is quadratic, so any more are partitioned off first
_DISTANCE, _ROW, _KEPT_DISTANCE, _KEPT_ROW, _RANK, N_CANDIDATE_FIELDS = range(6)


@emitted(types.int64)
def _append_candidates(
    distances: Buffer,
    rows: Buffer,
    count: Value,
    new_distances: Value,
    new_rows: Value,
    accepted: Value,
) -> Value:
    """Append the lanes whose bit is set, without a branch; return the new count."""
    for lane in range(LANES):
        distances.store(count, new_distances[lane])
        rows.store(count, new_rows[lane])
        count = count + ((accepted >> lane) & 1)
    return count


@emitted(types.int64)
def _eligible(distances: Value, rows: Value, radius: Value, limit: Value) -> Value:
    return ((distances <= radius) & (rows < limit)).mask_bits()


@emitted(VECTOR)
def _ranks(distances: Buffer, rows: Buffer, start: Value, count: Value) -> Value:
    """Count the candidates that precede each of eight."""
    own_distances, own_rows = distances.vector(start), rows.vector(start)

    def compare(other: Value, total: list[Value]) -> list[Value]:
        distance, row = distances.scalar(other), rows.scalar(other)
        wins_tie = own_distances.equals(distance) & (own_rows > row)
        return [(total[0] + 1).where((own_distances > distance) | wins_tie, total[0])]

    return repeat(count, [zeros(start).reinterpret()], compare)[0].to_float()


@subroutine
def _keep_nearest(candidates: Floats, count: int, n_wanted: int) -> int:
    """Sort the candidates, and drop all but the first `n_wanted`."""
    distances, rows = candidates[_DISTANCE], candidates[_ROW]
    if count > n_wanted + _FEW_TO_DROP:
        select(distances[:count], rows[:count], n_wanted - 1)
        count = n_wanted
    for start in range(0, count, LANES):
        store(candidates[_RANK], start, _ranks(distances, rows, start, count))
    for index in range(count):
        rank = int(candidates[_RANK, index])
        candidates[_KEPT_DISTANCE, rank] = distances[index]
        candidates[_KEPT_ROW, rank] = rows[index]
    count = min(count, n_wanted)
    for start in range(0, padded(count), LANES):
        store(distances, start, load(candidates[_KEPT_DISTANCE], start))
        store(rows, start, load(candidates[_KEPT_ROW], start))
    return count


@subroutine
def _search(
    tree: Tree,
    point: Floats,
    limit: float,
    radius: float,
    n_wanted: int,
    candidates: Floats,
    stack: Floats,
) -> int:
    """Leave the nearest rows within a squared radius at the front of `candidates`."""
    n_leaves, n_dimensions = len(tree.leaf_starts) - 1, len(point)
    distances, rows = candidates[_DISTANCE], candidates[_ROW]
    count, last_row = np.int64(0), math.inf  # a literal would compile callees twice
    capacity = n_wanted if radius == math.inf else 2 * n_wanted
    stack[0, 0], stack[0, 1], depth = 1, 0.0, 1
    while depth > 0:
        depth -= 1
        node, gap = int(stack[depth, 0]), stack[depth, 1]
        first_row = tree.first_rows[node]
        # The test on rows keeps repeated points from making the search quadratic.
        if (
            gap > radius
            or first_row >= limit
            or (gap == radius and first_row > last_row)
        ):
            continue
        if node < n_leaves:
            left = squared_box_distance(tree.boxes, 2 * node, point, n_dimensions)
            right = squared_box_distance(tree.boxes, 2 * node + 1, point, n_dimensions)
            right_first = int(right < left)
            stack[depth, 0], stack[depth, 1] = (
                2 * node + 1 - right_first,
                max(left, right),
            )
            stack[depth + 1, 0] = 2 * node + right_first
            stack[depth + 1, 1] = min(left, right)
            depth += 2
            continue
        leaf = node - n_leaves
        for slot in range(tree.leaf_starts[leaf], tree.leaf_starts[leaf + 1], LANES):
            if tree.rows[slot] >= limit:
                break
            found = squared_distances(tree.coordinates, slot, point, n_dimensions)
            found_rows = load(tree.rows, slot)
            accepted = _eligible(found, found_rows, radius, limit)
            if accepted == 0:
                continue
            count = _append_candidates(
                distances, rows, count, found, found_rows, accepted
            )
            if count >= capacity:
                count = _keep_nearest(candidates, count, n_wanted)
                radius, last_row = distances[count - 1], rows[count - 1]
                capacity = 2 * n_wanted
    return _keep_nearest(candidates, count, n_wanted)


@entry_point
def find_nearest(
    tree: Tree,
    queries: Floats,
    limits: Floats,
    neighbors: Integers,
    distances: Floats,
    candidates: Floats,
    stack: Floats,
) -> None:
    """Fill in each query's neighbours and squared distances; -1 and inf pad them."""
    n_wanted = neighbors.shape[1]
    # Consecutive queries are alike, so the last radius, with a margin, usually holds
    # enough points and few more. A guess that proves too small is doubled, then dropped.
    margin = (1.0 + 2.5 / math.sqrt(n_wanted)) ** (2.0 / queries.shape[1])
    guess = math.inf
    for query in range(len(queries)):
        count = 0
        if query and guess < math.inf:
            # In a gap, the triangle inequality bounds the radius more tightly.
            step = 0.0
            for dimension in range(queries.shape[1]):
                step += (queries[query, dimension] - queries[query - 1, dimension]) ** 2
            bound = math.sqrt(distances[query - 1, n_wanted - 1]) + math.sqrt(step)
            guess = min(guess, bound * bound)
        for radius in (guess, guess * margin * margin, math.inf):
            count = _search(
                tree, queries[query], limits[query], radius, n_wanted, candidates, stack
            )
            if count == n_wanted or radius == math.inf:
                break
        for rank in range(n_wanted):
            is_found = rank < count
            neighbors[query, rank] = int(candidates[_ROW, rank]) if is_found else -1
            distances[query, rank] = (
                candidates[_DISTANCE, rank] if is_found else math.inf
            )
        guess = distances[query, n_wanted - 1] * margin


@entry_point
def merge_nearest(
    neighbors: Integers,
    distances: Floats,
    more_neighbors: Integers,
    more_distances: Floats,
    merged: Integers,
    merged_distances: Floats,
) -> None:
    """Keep the nearest of two sorted lists per query; ties go to the first list."""
    for query in range(len(merged)):
        first = second = 0
        for rank in range(merged.shape[1]):
            has_first = first < neighbors.shape[1] and neighbors[query, first] >= 0
            has_second = (
                second < more_neighbors.shape[1] and more_neighbors[query, second] >= 0
            )
            if has_first and not (
                has_second and more_distances[query, second] < distances[query, first]
            ):
                merged[query, rank] = neighbors[query, first]
                merged_distances[query, rank] = distances[query, first]
                first += 1
            elif has_second:
                merged[query, rank] = more_neighbors[query, second]
                merged_distances[query, rank] = more_distances[query, second]
                second += 1
            else:
                merged[query, rank], merged_distances[query, rank] = -1, math.inf
