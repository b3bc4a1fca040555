"""Cholesky factorisation, K = U'U, of one block, and solves with its factor.

A *panel* is eight columns, stored row after row. A *triangle* is the upper half of a
symmetric matrix as consecutive panels, each ending with its whole diagonal tile. The
layout does not depend on the matrix's size, and every inner loop reads it in order.
"""

from typing import TypeVar

from numba import types

from .emitter import LANES, Value, emitted
from .jit import Floats, subroutine
from .tiles import (
    factor_tile,
    load_tile,
    negated,
    solve_tile_backward,
    solve_tile_forward,
    store_tile,
    subtract_product,
    zero_tile,
)

_Index = TypeVar("_Index", int, Value)


@emitted(types.int64)
def triangle_size(n_columns: _Index) -> _Index:
    """Count the numbers in a triangle. Python may call this too."""
    whole = (n_columns + (LANES - 1)) & -LANES
    return whole * (whole + LANES) >> 1


@emitted(types.int64)
def entry(row: Value, column: Value) -> Value:
    """Locate an entry of a triangle."""
    return triangle_size(column & -LANES) + row * LANES + (column & (LANES - 1))


@subroutine
def factor(
    matrix: Floats, inverse_diagonal: Floats, n_pivots: int, n_columns: int
) -> None:
    """Overwrite a triangle with U, and any further columns b with U'^-1 b."""
    for row in range(0, n_pivots, LANES):
        pivots = triangle_size(row)
        diagonal = pivots + row * LANES
        for column in range(row, n_columns, LANES):
            panel = triangle_size(column)
            tile = load_tile(matrix, panel + row * LANES)
            tile = subtract_product(tile, matrix, pivots, 1, LANES, matrix, panel, row)
            if column == row:
                tile = factor_tile(tile, inverse_diagonal, row, n_pivots)
            else:
                tile = solve_tile_forward(tile, matrix, diagonal, inverse_diagonal, row)
            store_tile(matrix, panel + row * LANES, tile)


@subroutine
def solve_forward(
    upper: Floats, inverse_diagonal: Floats, panel: Floats, height: int
) -> None:
    """Overwrite a panel with U'^-1 panel."""
    for row in range(0, height, LANES):
        tile = load_tile(panel, row * LANES)
        tile = subtract_product(tile, upper, entry(0, row), 1, LANES, panel, 0, row)
        tile = solve_tile_forward(tile, upper, entry(row, row), inverse_diagonal, row)
        store_tile(panel, row * LANES, tile)


@subroutine
def solve_backward(
    upper: Floats, inverse_diagonal: Floats, panel: Floats, height: int
) -> None:
    """Overwrite a panel with U^-1 panel. `height` is a multiple of eight."""
    for row in range(height - LANES, -1, -LANES):
        tile = load_tile(panel, row * LANES)
        for column in range(row + LANES, height, LANES):
            tile = subtract_product(
                tile, upper, entry(row, column), LANES, 1, panel, column * LANES, LANES
            )
        tile = solve_tile_backward(tile, upper, entry(row, row), inverse_diagonal, row)
        store_tile(panel, row * LANES, tile)


@subroutine
def multiply_symmetric(
    matrix: Floats, panel: Floats, product: Floats, height: int
) -> None:
    """Multiply the leading square of a symmetric triangle by a panel."""
    for row in range(0, height, LANES):
        tile = subtract_product(
            zero_tile(row), matrix, entry(0, row), 1, LANES, panel, 0, row + LANES
        )
        for column in range(row + LANES, height, LANES):
            tile = subtract_product(
                tile, matrix, entry(row, column), LANES, 1, panel, column * LANES, LANES
            )
        store_tile(product, row * LANES, negated(tile))
