"""Operations on *quads*: half vectors, for the few columns of a design and its targets."""

from numba import types

from .emitter import QUAD, QUAD_LANES, Buffer, Value, emitted


@emitted(QUAD)
def load_quad(array: Buffer, offset: Value) -> Value:
    return array.vector(offset, QUAD_LANES)


@emitted(types.void)
def store_quad(array: Buffer, offset: Value, quad: Value) -> None:
    array.store(offset, quad.broadcast(QUAD_LANES))


@emitted(QUAD)
def quad_of(number: Value) -> Value:
    return number.broadcast(QUAD_LANES)


@emitted(types.float64)
def sum_of_quad(quad: Value) -> Value:
    return (quad[0] + quad[1]) + (quad[2] + quad[3])
