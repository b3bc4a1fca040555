"""Correlation as a function f of the squared scaled distance s.

Each family returns f, its slope -2 df/ds, and its derivative in the logarithm of its
shape parameter. Whatever the caller does not use, LLVM drops.
"""

import math

from numba import types

from ..jit import Floats, entry_point, subroutine
from ..vectors.emitter import LANES, VECTOR, Buffer, Value, emitted
from ..vectors.operations import (
    exp_of_negative,
    load,
    minimum,
    polynomial,
    store,
    transpose,
)

(
    EXPONENTIAL,
    MATERN_3_2,
    MATERN_5_2,
    GAUSSIAN,
    TABULATED,
    RATIONAL_QUADRATIC,
    PERIODIC,
) = range(7)

# A table has one polynomial, of eight coefficients, per eighth of an octave of s.
LOWEST_OCTAVE, HIGHEST_OCTAVE = -128, 32
PIECES_PER_OCTAVE = 8
TABLE_SIZE = (HIGHEST_OCTAVE - LOWEST_OCTAVE) * PIECES_PER_OCTAVE * LANES
_PIECE_SHIFT = 49  # leaves the exponent and three bits of the mantissa
_EXPONENT_BIAS = 1023
_EXPONENT_MASK = 0x7FF << 52

_FAR = 1e200  # stands in for distances that overflow
_NEAR = 1e-200  # keeps slopes finite at zero distance, where they multiply zero

_TRIPLE = types.UniTuple(VECTOR, 3)
Triple = tuple[Value, Value, Value]


@emitted(VECTOR)
def _root(values: Buffer, offset: Value, size: Value, family: Value) -> Value:
    """Compute sqrt(2 nu s), which the closed-form Matérns take in place of s."""
    squared = values.vector(offset.at_most(size - LANES)).at_most(_FAR)
    twice_nu = (family * 2 + 1).broadcast().to_float()
    return (squared * twice_nu).apply("sqrt")


@emitted(_TRIPLE)
def _exponential(distance: Value) -> Triple:
    value = exp_of_negative(-distance)
    return value, value / distance.at_least(_NEAR**0.5), value


@emitted(_TRIPLE)
def _matern_3_2(distance: Value) -> Triple:
    decay = exp_of_negative(-distance)
    return distance.multiply_add(decay, decay), decay * 3.0, decay


@emitted(_TRIPLE)
def _matern_5_2(distance: Value) -> Triple:
    decay = exp_of_negative(-distance)
    value = (
        (distance * distance).multiply_add(1 / 3, distance).multiply_add(decay, decay)
    )
    return value, distance.multiply_add(decay, decay) * (5 / 3), decay


@emitted(_TRIPLE)
def _gaussian(squared: Value) -> Triple:
    value = exp_of_negative(squared * -0.5)
    return value, value, value


@emitted(_TRIPLE)
def _rational_quadratic(squared: Value, alpha: Value) -> Triple:
    excess = squared * (0.5 / alpha)
    base = excess + 1.0
    logarithm = base.apply("log")
    value = exp_of_negative(logarithm * -alpha)
    return value, value / base, value * alpha * (excess / base - logarithm)


@emitted(_TRIPLE)
def _periodic(squared: Value, length_scale: Value) -> Triple:
    """ExpSineSquared, with distance measured in periods."""
    angle = squared.at_least(_NEAR).apply("sqrt") * math.pi
    sine = angle.apply("sin")
    weight = 2.0 / (length_scale * length_scale)
    exponent = sine * sine * weight
    value = exp_of_negative(-exponent)
    slope = value * sine * angle.apply("cos") / angle * (weight * (2 * math.pi**2))
    return value, slope, value * exponent * 2.0


@emitted(_TRIPLE)
def _tabulated(squared: Value, tables: Buffer, start: Value) -> Triple:
    """Read the table at `start`, and the shape derivative from the one after it."""
    highest = math.nextafter(2.0**HIGHEST_OCTAVE, 0)
    bits = squared.at_least(2.0**LOWEST_OCTAVE).at_most(highest).reinterpret()
    first_piece = (LOWEST_OCTAVE + _EXPONENT_BIAS) * PIECES_PER_OCTAVE
    offsets = ((bits >> _PIECE_SHIFT) - first_piece) * LANES + start

    # The remaining mantissa bits, under the exponent of 1, lie in [1, 1 + 1/8).
    remainder = (bits & ((1 << _PIECE_SHIFT) - 1)) | (_EXPONENT_BIAS << 52)
    stretch = 2.0 * PIECES_PER_OCTAVE
    within = remainder.reinterpret().multiply_add(stretch, -stretch - 1)
    inverse_octave = (
        (2 * _EXPONENT_BIAS << 52) - (bits & _EXPONENT_MASK)
    ).reinterpret()

    def coefficients(shift: int) -> list[Value]:
        # Eight loads and a transposition beat eight hardware gathers.
        return transpose([tables.vector(offsets[k] + shift) for k in range(LANES)])

    of_value = coefficients(0)
    of_slope = [of_value[k] * (-2.0 * stretch * k) for k in range(1, LANES)]
    return (
        polynomial(of_value, within),
        polynomial(of_slope, within) * inverse_octave,
        polynomial(coefficients(TABLE_SIZE), within),
    )


@subroutine
def correlate(
    family: int,
    amplitude: float,
    shape: float,
    tables: Floats,
    table_start: int,
    values: Floats,
    size: int,
) -> None:
    """Turn squared distances into covariances, in place."""
    if family <= MATERN_5_2:
        # Square roots are slow, so each is started two turns before it is needed.
        root, following = (
            _root(values, 0, size, family),
            _root(values, LANES, size, family),
        )
        for offset in range(0, size, LANES):
            later = _root(values, offset + 2 * LANES, size, family)
            if family == EXPONENTIAL:
                value = _exponential(root)[0]
            elif family == MATERN_3_2:
                value = _matern_3_2(root)[0]
            else:
                value = _matern_5_2(root)[0]
            store(values, offset, value * amplitude)
            root, following = following, later
        return

    for offset in range(0, size, LANES):
        squared = minimum(load(values, offset), _FAR)
        if family == GAUSSIAN:
            value = _gaussian(squared)[0]
        elif family == TABULATED:
            value = _tabulated(squared, tables, table_start)[0]
        elif family == RATIONAL_QUADRATIC:
            value = _rational_quadratic(squared, shape)[0]
        else:
            value = _periodic(squared, shape)[0]
        store(values, offset, value * amplitude)


@subroutine
def correlate_with_derivatives(
    family: int,
    amplitude: float,
    shape: float,
    tables: Floats,
    table_start: int,
    values: Floats,
    slopes: Floats,
    shape_derivatives: Floats,
    size: int,
) -> None:
    """Do as `correlate`. Shape derivatives are skipped if their array is empty."""
    for offset in range(0, size, LANES):
        squared = minimum(load(values, offset), _FAR)
        if family == EXPONENTIAL:
            value, slope, by_shape = _exponential(_root(values, offset, size, family))
        elif family == MATERN_3_2:
            value, slope, by_shape = _matern_3_2(_root(values, offset, size, family))
        elif family == MATERN_5_2:
            value, slope, by_shape = _matern_5_2(_root(values, offset, size, family))
        elif family == GAUSSIAN:
            value, slope, by_shape = _gaussian(squared)
        elif family == TABULATED:
            value, slope, by_shape = _tabulated(squared, tables, table_start)
        elif family == RATIONAL_QUADRATIC:
            value, slope, by_shape = _rational_quadratic(squared, shape)
        else:
            value, slope, by_shape = _periodic(squared, shape)
        store(values, offset, value * amplitude)
        store(slopes, offset, slope * amplitude)
        if len(shape_derivatives):
            store(shape_derivatives, offset, by_shape * amplitude)


@entry_point
def correlate_array(family: int, tables: Floats, terms: Floats) -> None:
    """Replace squared distances in row 0 by values, and fill any further two rows."""
    size = terms.shape[1]
    if len(terms) == 1:
        correlate(family, 1.0, 0.0, tables, 0, terms[0], size)
    else:
        correlate_with_derivatives(
            family, 1.0, 0.0, tables, 0, terms[0], terms[1], terms[2], size
        )
