"""Cholesky factorisation, K = U'U, of a triangle, and solves with its factor."""

from ..jit import Floats, subroutine
from ..vectors.emitter import LANES
from ..vectors.tiles import (
    factor_tile,
    load_tile,
    negated,
    solve_tile_backward,
    solve_tile_forward,
    store_tile,
    subtract_product,
    zero_tile,
)
from ..vectors.triangles import entry, triangle_size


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
