"""Operations on vectors of eight doubles. They also support ``+ - * /``."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numba import types

from ..jit import Floats
from .emitter import LANES, VECTOR, Buffer, Value, emitted, repeat

# More halvings give zero: products of tinier numbers underflow, which is slow.
_MOST_HALVINGS = 144.0
_MANTISSA_BITS = 52


def whole_vectors(count: int) -> int:
    """Do as `padded`, in Python."""
    return -(-count // LANES) * LANES


def aligned_zeros(*shape: int) -> Floats:
    """Allocate an array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    # NumPy's own ways to the address take longer than all the rest.
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))
    start = -address // memory.itemsize % LANES
    return memory[start : start + size].reshape(shape)


@emitted(types.int64)
def padded(count: Value) -> Value:
    """Round up to a whole number of vectors."""
    return (count + (LANES - 1)) & -LANES


@emitted(VECTOR)
def load(array: Buffer, offset: Value) -> Value:
    return array.vector(offset)


@emitted(VECTOR)
def load_repeated(array: Buffer, offset: Value) -> Value:
    """Load one number into every lane."""
    return array.scalar(offset).broadcast()


@emitted(types.void)
def store(array: Buffer, offset: Value, vector: Value) -> None:
    array.store(offset, vector.broadcast())


@emitted(VECTOR)
def broadcast(number: Value) -> Value:
    return number.broadcast()


@emitted(VECTOR)
def multiply_add(left: Value, right: Value, addend: Value) -> Value:
    return left.multiply_add(right, addend)


@emitted(VECTOR)
def minimum(vector: Value, bound: Value) -> Value:
    return vector.at_most(bound)


@emitted(VECTOR)
def maximum(vector: Value, bound: Value) -> Value:
    return vector.at_least(bound)


@emitted(VECTOR)
def power(base: Value, exponent: Value) -> Value:
    return base.apply("pow", exponent)


@emitted(VECTOR)
def ratio_or_zero(numerator: Value, denominator: Value) -> Value:
    return (numerator / denominator).where(denominator.apply("fabs") > 0.0, 0.0)


@emitted(VECTOR)
def zeroed_up_to(vector: Value, bound: Value) -> Value:
    """Clear the lanes whose magnitude is at most the bound."""
    return vector.where(vector.apply("fabs") > bound, 0.0)


def across_lanes(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce a vector to a number, pairwise."""
    for stride in (4, 2, 1):
        partner = vector.shuffle(vector, [lane ^ stride for lane in range(LANES)])
        vector = combine(vector, partner)
    return vector[0]


@emitted(types.float64)
def sum_of_lanes(vector: Value) -> Value:
    return across_lanes(vector, Value.__add__)


@emitted(VECTOR)
def inner_by_lane(left: Buffer, right: Buffer, n_vectors: Value) -> Value:
    """Sum the products of two arrays' first vectors, a multiple of four of them."""

    def add_four(index: Value, totals: list[Value]) -> list[Value]:
        offsets = [(index * 4 + k) * LANES for k in range(4)]
        return [
            left.vector(offset).multiply_add(right.vector(offset), total)
            for offset, total in zip(offsets, totals, strict=True)
        ]

    totals = repeat(n_vectors >> 2, [zeros(n_vectors)] * 4, add_four)
    return (totals[0] + totals[1]) + (totals[2] + totals[3])


def zeros(beside: Value) -> Value:
    """Return a zero vector in the function that `beside` belongs to."""
    return beside.constant(0).broadcast().reinterpret()


def polynomial(coefficients: Sequence[Value | float], x: Value) -> Value:
    """Evaluate a polynomial, constant term first.

    Horner's rule runs on the even and the odd terms side by side, because one long
    chain would leave the multipliers waiting.
    """
    square = x * x

    def horner(terms: Sequence[Value | float]) -> Value:
        result = x.constant(terms[-1])
        for term in reversed(terms[:-1]):
            result = square.multiply_add(result, term)
        return result

    return x.multiply_add(horner(coefficients[1::2]), horner(coefficients[::2]))


@cache
def _exp2_coefficients() -> list[float]:
    # Dropping the top Chebyshev terms of a long Taylor series is nearly minimax.
    taylor = np.polynomial.Polynomial(
        [math.log(2) ** k / math.factorial(k) for k in range(1, 19)]
    )
    series = taylor.convert(kind=np.polynomial.Chebyshev, domain=[-0.5, 0.5])
    tail = series.truncate(10).convert(kind=np.polynomial.Polynomial)
    return [1.0, *map(float, tail.coef)]


def halved(times: Value) -> Value:
    """Compute 2^-times for times >= 0, to within a few rounding errors."""
    # Adding this rounds to an integer, and leaves it in the low bits.
    shifter = 1.5 * 2.0**_MANTISSA_BITS
    shifted = shifter - times
    mantissa = polynomial(_exp2_coefficients(), (shifter - shifted) - times)
    result = mantissa.reinterpret() + (shifted.reinterpret() << _MANTISSA_BITS)
    return result.reinterpret().where(times < _MOST_HALVINGS, 0.0)


def exp_of_negative(x: Value) -> Value:
    """Compute exp(x) for x <= 0, to within a few rounding errors of 1."""
    return halved(x * (-1 / math.log(2)))


def logarithm(x: Value) -> Value:
    """Compute log(x) for a positive, normal x."""
    one, lowest = 1023 << _MANTISSA_BITS, int(np.float64(0.5**0.5).view(np.int64))
    octaves = ((x.reinterpret() + (one - lowest)) >> _MANTISSA_BITS) - 1023
    near_one = (x.reinterpret() - (octaves << _MANTISSA_BITS)).reinterpret()
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = polynomial([2 / (2 * k + 1) for k in range(11)], ratio * ratio)
    return octaves.to_float().multiply_add(math.log(2), ratio * series)


def transpose(rows: list[Value]) -> list[Value]:
    """Transpose eight vectors by swapping ever larger off-diagonal squares."""
    rows = list(rows)
    for stride in (1, 2, 4):
        low = [k + LANES - stride if k & stride else k for k in range(LANES)]
        high = [k + LANES if k & stride else k + stride for k in range(LANES)]
        for row in range(LANES):
            if not row & stride:
                upper, lower = rows[row], rows[row + stride]
                rows[row] = upper.shuffle(lower, low)
                rows[row + stride] = upper.shuffle(lower, high)
    return rows
