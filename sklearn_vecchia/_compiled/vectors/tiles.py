"""Linear algebra on 8 x 8 tiles that are held in registers, a vector per row."""

from functools import cache

from llvmlite import binding
from numba import types

from ..jit import cpu_features
from .emitter import LANES, VECTOR, Buffer, Value, emitted, repeat
from .operations import zeros

TILE_SIZE = LANES * LANES
_TILE = types.UniTuple(VECTOR, LANES)
Tile = list[Value]


@cache
def _rows_in_registers() -> int:
    """Count the rows of a tile that can accumulate without spilling."""
    enabled = cpu_features().split(",")
    if "+avx512f" in enabled:
        return 8
    is_x86 = binding.get_process_triple().startswith("x86")
    return 2 if is_x86 and "+avx" not in enabled else 4


@emitted(_TILE)
def load_tile(array: Buffer, offset: Value) -> Tile:
    return [array.vector(offset + row * LANES) for row in range(LANES)]


@emitted(types.void)
def store_tile(array: Buffer, offset: Value, tile: Tile) -> None:
    for row, vector in enumerate(tile):
        array.store(offset + row * LANES, vector)


@emitted(_TILE)
def zero_tile(any_offset: Value) -> Tile:
    return [zeros(any_offset)] * LANES


@emitted(_TILE)
def negated(tile: Tile) -> Tile:
    return [-vector for vector in tile]


@emitted(_TILE)
def add_scaled(tile: Tile, weight: Value, array: Buffer, offset: Value) -> Tile:
    """Add `weight` times the tile stored at `offset`."""
    return [
        array.vector(offset + row * LANES).multiply_add(weight, vector)
        for row, vector in enumerate(tile)
    ]


@emitted(_TILE)
def subtract_product(
    tile: Tile,
    left: Buffer,
    left_start: Value,
    row_stride: Value,
    depth_stride: Value,
    right: Buffer,
    right_start: Value,
    depth: Value,
) -> Tile:
    """Subtract an (8, depth) strided matrix times a (depth, 8) panel."""
    group_size = _rows_in_registers()
    result = []
    for first in range(0, LANES, group_size):

        def subtract(step: Value, rows: Tile, first: int = first) -> Tile:
            vector = -right.vector(right_start + step * LANES)
            column = left_start + step * depth_stride
            return [
                vector.multiply_add(left.scalar(column + row * row_stride), total)
                for row, total in enumerate(rows, first)
            ]

        result += repeat(depth, tile[first : first + group_size], subtract)
    return result


@emitted(_TILE)
def factor_tile(
    tile: Tile, inverse_diagonal: Buffer, first_row: Value, n_pivots: Value
) -> Tile:
    """Compute the upper Cholesky factor. Rows from `n_pivots` on become zero."""
    rows = list(tile)
    for row in range(LANES):
        pivot = rows[row][row]
        is_pivot = first_row + row < n_pivots
        # Eliminating with 1 / pivot keeps the square root off the critical path.
        reciprocal = (1.0 / pivot).where(is_pivot, 0.0)
        multipliers = rows[row] * -reciprocal
        for below in range(row + 1, LANES):
            multiplier = multipliers.shuffle(multipliers, [below] * LANES)
            rows[below] = rows[row].multiply_add(multiplier, rows[below])
        inverse_root = reciprocal.apply("sqrt")
        inverse_diagonal.store(first_row + row, inverse_root)
        rows[row] = rows[row] * inverse_root
    return rows


@emitted(_TILE)
def solve_tile_forward(
    tile: Tile, factor: Buffer, start: Value, inverse_diagonal: Buffer, first_row: Value
) -> Tile:
    """Solve U' x = tile, where U is the diagonal tile at `start`."""
    rows = list(tile)
    for row in range(LANES):
        rows[row] = rows[row] * inverse_diagonal.scalar(first_row + row)
        for below in range(row + 1, LANES):
            entry = factor.scalar(start + (row * LANES + below))
            rows[below] = (-rows[row]).multiply_add(entry, rows[below])
    return rows


@emitted(_TILE)
def solve_tile_backward(
    tile: Tile, factor: Buffer, start: Value, inverse_diagonal: Buffer, first_row: Value
) -> Tile:
    """Solve U x = tile, where U is the diagonal tile at `start`."""
    rows = list(tile)
    for row in reversed(range(LANES)):
        rows[row] = rows[row] * inverse_diagonal.scalar(first_row + row)
        for above in range(row):
            entry = factor.scalar(start + (above * LANES + row))
            rows[above] = (-rows[row]).multiply_add(entry, rows[above])
    return rows
