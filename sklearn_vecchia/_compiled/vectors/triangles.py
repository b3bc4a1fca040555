"""How a symmetric matrix is stored.

A *panel* is eight columns, stored row after row. A *triangle* is the upper half of a
symmetric matrix as consecutive panels, each ending with its whole diagonal tile. The
layout does not depend on the matrix's size, and every inner loop reads it in order.
"""

from typing import TypeVar

from numba import types

from .emitter import LANES, Value, emitted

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
