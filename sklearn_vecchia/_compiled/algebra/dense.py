"""Products and triangular solves whose rows do not depend on each other, to the bit."""

from ..jit import Floats, entry_point
from ..vectors.emitter import LANES
from ..vectors.tiles import TILE_SIZE, load_tile, store_tile, subtract_product
from .cholesky import factor, solve_backward, solve_forward


@entry_point
def subtract_products(
    left: Floats, right: Floats, tiles: Floats, is_upper: bool
) -> None:
    """Subtract ``left[i].T @ right[j]`` from tile (i, j); if `is_upper`, only for j >= i.

    Both hold panels, of shape (n_panels, depth, 8).
    """
    depth = left.shape[1]
    for row in range(len(left)):
        for column in range(row if is_upper else 0, len(right)):
            place = (row * len(right) + column) * TILE_SIZE
            tile = subtract_product(
                load_tile(tiles, place), left[row], 0, 1, LANES, right[column], 0, depth
            )
            store_tile(tiles, place, tile)


@entry_point
def factor_triangle(matrix: Floats, inverse_diagonal: Floats, size: int) -> None:
    factor(matrix, inverse_diagonal, size, size)


@entry_point
def solve_rows(
    upper: Floats,
    inverse_diagonal: Floats,
    rows: Floats,
    panel: Floats,
    is_forward: bool,
) -> None:
    """Overwrite each row r with U'^-1 r if `is_forward`, and otherwise with U^-1 r."""
    height = rows.shape[1]
    for top in range(0, len(rows), LANES):
        n_lanes = min(LANES, len(rows) - top)
        for lane in range(LANES):
            row = rows[top + min(lane, n_lanes - 1)]
            for index in range(height):
                panel[index * LANES + lane] = row[index]
        if is_forward:
            solve_forward(upper, inverse_diagonal, panel, height)
        else:
            solve_backward(upper, inverse_diagonal, panel, height)
        for lane in range(n_lanes):
            row = rows[top + lane]
            for index in range(height):
                row[index] = panel[index * LANES + lane]
