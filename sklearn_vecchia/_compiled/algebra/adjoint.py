"""Carry derivatives by a factor's rows back to the kernel's directions.

Write K = LL' for a block, b = L^-T e for the factor's row at some member, and g for a
function's derivative by b. With weights w that are 1 before that member and 1/2 at it,
the function changes by a' dK b, where a = -L^-T (w L^-1 g). So one matrix of weights on
pairs serves every direction, and none needs a solve of its own.
"""

from numba import types

from ..covariance.program import PRODUCTS, SUM, Program
from ..jit import Floats, Integers, entry_point, subroutine
from ..vectors.emitter import LANES, VECTOR, Buffer, Value, emitted, repeat
from ..vectors.operations import (
    load,
    padded,
    store,
    transpose,
    zeros,
)
from ..vectors.tiles import Tile, load_tile, store_tile, subtract_product
from ..vectors.triangles import entry, triangle_size
from .blocks import (
    FAILED,
    Blocks,
    Observations,
    Workspace,
    factor_block,
    gather,
    list_responses,
    solve_for_rows,
)
from .cholesky import solve_backward, solve_forward
from .likelihood import N_DIAGONAL_DIRECTIONS, NUGGET, Sums, add_values

_A, _B, _A_BY_TILE, _B_BY_TILE = range(4)  # panels of the workspace


@emitted(VECTOR)
def _sum_of_form(
    weights: Buffer, left: Buffer, right: Buffer, column: Value, total: Value
) -> Value:
    """Add one panel's weights, times the products of the differences on two axes."""
    start = triangle_size(column)
    left_across, right_across = left.vector(column), right.vector(column)

    def add_rows(index: Value, totals: list[Value]) -> list[Value]:
        rows = [index * 4 + k for k in range(4)]
        return [
            (left_across - left.scalar(row)).multiply_add(
                (right_across - right.scalar(row))
                * weights.vector(start + row * LANES),
                own,
            )
            for row, own in zip(rows, totals, strict=True)
        ]

    totals = repeat((column + LANES) >> 2, [total, *[zeros(column)] * 3], add_rows)
    return (totals[0] + totals[1]) + (totals[2] + totals[3])


@emitted(VECTOR)
def _sum_of_ends(
    weights: Buffer, axis: Buffer, column: Value, sign: Value, total: Value
) -> Value:
    """Add one panel's weights, times an axis at the column plus or minus that at the row.

    With a sign of 0, add the weights alone.
    """
    start, across = triangle_size(column), axis.vector(column)

    def add_row(row: Value, totals: list[Value]) -> list[Value]:
        factor = (across + axis.scalar(row) * sign).where(sign * sign > 0.0, 1.0)
        return [weights.vector(start + row * LANES).multiply_add(factor, totals[0])]

    return repeat(column + LANES, [total], add_row)[0]


@emitted(VECTOR)
def _sum_of_products(
    weights: Buffer, left: Buffer, right: Buffer, column: Value, total: Value
) -> Value:
    """Add one panel's weights, times one axis at the column and the other at the row."""
    start = triangle_size(column)

    def add_rows(index: Value, totals: list[Value]) -> list[Value]:
        rows = [index * 2 + k for k in range(2) for _ in range(2)]
        return [
            weights.vector(start + row * LANES).multiply_add(axis.scalar(row), partial)
            for row, axis, partial in zip(rows, [left, right] * 2, totals, strict=True)
        ]

    sums = repeat((column + LANES) >> 1, [zeros(column)] * 4, add_rows)
    total = (sums[0] + sums[2]).multiply_add(right.vector(column), total)
    return (sums[1] + sums[3]).multiply_add(left.vector(column), total)


@emitted(types.UniTuple(VECTOR, LANES))
def _transposed_negative(tile: Tile) -> Tile:
    return [-row for row in transpose(tile)]


@subroutine
def add_changes(
    program: Program, size: int, planes: Floats, axes: Floats, changes: Floats
) -> None:
    """Add each direction's entries, by lane, weighted by plane 1. That spoils the planes."""
    weights, length, weighted_plane = planes[1], triangle_size(size), -1
    for index in range(len(program.directions)):
        plane, left, right, count = program.directions[index]
        values, total = planes[plane], load(changes, index * LANES)
        if plane != weighted_plane:
            for offset in range(0, length, LANES):
                store(values, offset, load(values, offset) * load(weights, offset))
            weighted_plane = plane
        if count == PRODUCTS:
            for column in range(0, size, LANES):
                total = _sum_of_products(values, axes[left], axes[right], column, total)
        elif count <= 0:
            sign = 0.0 if count == 0 else 1.0 if count == SUM else -1.0
            for column in range(0, size, LANES):
                total = _sum_of_ends(values, axes[left], column, sign, total)
        for axis in range(count):
            for column in range(0, size, LANES):
                total = _sum_of_form(
                    values,
                    axes[left + axis],
                    axes[right + axis],
                    column,
                    total,
                )
        store(changes, index * LANES, total)


@subroutine
def _clear_weights(size: int, work: Workspace) -> None:
    for offset in range(0, triangle_size(size), LANES):
        store(work.planes[1], offset, 0.0)


@subroutine
def _add_weights(n_lanes: int, height: int, work: Workspace, changes: Floats) -> None:
    """Add a b' to plane 1, folded into a triangle, for the first lanes of two panels."""
    a, b, weights = work.panels[_A], work.panels[_B], work.planes[1]
    across_a, across_b = work.panels[_A_BY_TILE], work.panels[_B_BY_TILE]
    by_noise = load(changes, NUGGET * LANES)
    for member in range(height):
        offset = member * LANES
        by_noise += load(a, offset) * load(b, offset) * work.shares[member]
    store(changes, NUGGET * LANES, by_noise)
    for column in range(0, height, LANES):
        store_tile(across_a, 0, _transposed_negative(load_tile(a, column * LANES)))
        store_tile(across_b, 0, _transposed_negative(load_tile(b, column * LANES)))
        for row in range(0, column + LANES, LANES):
            tile = load_tile(weights, entry(row, column))
            tile = subtract_product(
                tile, a, row * LANES, LANES, 1, across_b, 0, n_lanes
            )
            depth = n_lanes if row < column else 0
            tile = subtract_product(tile, b, row * LANES, LANES, 1, across_a, 0, depth)
            store_tile(weights, entry(row, column), tile)


@entry_point
def pull_back_rows(
    program: Program,
    supplied: Floats,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    derivatives: Floats,
    changes: Floats,
) -> float:
    """Overwrite each last row's g by its a, and add a' dK b to `changes`, by lane.

    The change at `NUGGET` is per unit of noise variance.
    """
    a, b, upper = work.panels[_A], work.panels[_B], work.planes[0]
    n_matrices = 1 + program.n_planes - program.first_derivative_plane
    for block in range(len(blocks.starts) - 1):
        start, stop = blocks.starts[block], blocks.starts[block + 1]
        members, size = blocks.members[start:stop], stop - start
        gather(data, members, program.nugget, work)
        if factor_block(program, supplied, data.values, members, size, work) == FAILED:
            return FAILED
        supplied = supplied[n_matrices * size * size :]

        # Lane 1 solves for b beside a, and is then moved to its own panel.
        height, last = padded(size), (size - 1) * LANES
        for offset in range(0, height * LANES, LANES):
            store(a, offset, 0.0)
            store(b, offset, 0.0)
        for member in range(size):
            a[member * LANES] = -derivatives[start + member]
        solve_forward(upper, work.inverse_diagonal, a, height)
        a[last] *= 0.5
        a[last + 1] = 1.0
        solve_backward(upper, work.inverse_diagonal, a, height)
        for member in range(size):
            derivatives[start + member] = a[member * LANES]
            b[member * LANES] = a[member * LANES + 1]

        _clear_weights(size, work)
        _add_weights(1, height, work, changes)
        add_changes(
            program, size, work.planes, work.axes, changes[N_DIAGONAL_DIRECTIONS:]
        )
    return 0.0


@subroutine
def _solve_for_partners(
    responses: Integers,
    size: int,
    height: int,
    n_targets: int,
    mixing: Floats,
    work: Workspace,
) -> None:
    """Compute each response's a, for minus twice its log-density."""
    a, factors, matrix = work.panels[_A], work.panels[_A_BY_TILE], work.planes[0]
    for offset in range(0, height * LANES, LANES):
        store(a, offset, 0.0)
    for value in range(len(mixing)):
        store(factors, 0, 0.0)
        for lane in range(len(responses)):
            for other in range(len(mixing)):
                own = matrix[entry(responses[lane], size + other)]
                factors[lane] -= 2.0 * mixing[value, other] * own
        across, top = load(factors, 0), entry(0, size + value)
        for member in range(responses[-1] + 1):
            offset = member * LANES
            store(a, offset, load(a, offset) + across * matrix[top + offset])
    for lane in range(len(responses)):
        own = responses[lane] * LANES + lane
        a[own] = 0.5 * a[own] + n_targets
        for place in range(own + LANES, (responses[-1] + 1) * LANES, LANES):
            a[place] = 0.0
    solve_backward(matrix, work.inverse_diagonal, a, height)


@entry_point
def pull_back_blocks(
    program: Program,
    supplied: Floats,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    n_targets: int,
    mixing: Floats,
    sums: Sums,
    changes: Floats,
) -> float:
    """Do as `add_blocks` without directions, and differentiate -2 times the likelihood.

    The mean is held fixed: a row z of whitened values adds ``z @ mixing @ z``.
    """
    n_matrices = 1 + program.n_planes - program.first_derivative_plane
    largest_jitter = 0.0
    for block in range(len(blocks.starts) - 1):
        start, stop = blocks.starts[block], blocks.starts[block + 1]
        members, size = blocks.members[start:stop], stop - start
        gather(data, members, program.nugget, work)
        jitter = factor_block(program, supplied, data.values, members, size, work)
        if jitter == FAILED:
            return FAILED
        largest_jitter = max(largest_jitter, jitter)
        supplied = supplied[n_matrices * size * size :]

        _clear_weights(size, work)
        n_responses = list_responses(blocks.is_response[start:stop], work)
        for first in range(0, n_responses, LANES):
            batch = work.responses[first : min(first + LANES, n_responses)]
            add_values(batch, size, work, sums)
            height = solve_for_rows(batch, work, work.panels[_B])
            _solve_for_partners(batch, size, height, n_targets, mixing, work)
            _add_weights(len(batch), height, work, changes)
        add_changes(
            program, size, work.planes, work.axes, changes[N_DIAGONAL_DIRECTIONS:]
        )
    return largest_jitter
