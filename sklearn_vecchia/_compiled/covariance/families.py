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
    halved,
    load,
    logarithm,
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
    EQUALITY,
) = range(8)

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
def half_lives(squared: Value, family: Value) -> Value:
    """Compute sqrt(2 nu s) / log 2, which the closed-form Matérns take in place of s."""
    twice_nu = (family * 2 + 1).broadcast().to_float()
    return (squared.at_most(_FAR) * (twice_nu / math.log(2) ** 2)).apply("sqrt")


def _closed_form(halvings: Value, family: Value, amplitude: Value) -> Value:
    """Evaluate the polynomial that multiplies the exponential."""
    linear = (amplitude * math.log(2)).where(family > EXPONENTIAL, 0.0)
    quadratic = (amplitude * (math.log(2) ** 2 / 3)).where(family > MATERN_3_2, 0.0)
    return halvings.multiply_add(quadratic, linear).multiply_add(halvings, amplitude)


@emitted(types.void)
def decay(values: Buffer, offset: Value, family: Value, amplitude: Value) -> None:
    """Turn four vectors of `half_lives` into covariances, in place."""
    for index in range(4):
        halvings = values.vector(place := offset + index * LANES)
        values.store(
            place, halved(halvings) * _closed_form(halvings, family, amplitude)
        )


@emitted(_TRIPLE)
def _closed_matern(halvings: Value, family: Value) -> Triple:
    decayed, distance = halved(halvings), halvings * math.log(2)
    smooth = distance.multiply_add(5 / 3, 5 / 3).where(family > MATERN_3_2, 3.0)
    slope = smooth.where(family > EXPONENTIAL, 1.0 / distance.at_least(_NEAR**0.5))
    value = decayed * _closed_form(halvings, family, decayed.constant(1.0))
    return value, decayed * slope, decayed


@emitted(_TRIPLE)
def _gaussian(squared: Value) -> Triple:
    value = exp_of_negative(squared * -0.5)
    return value, value, value


@emitted(_TRIPLE)
def _rational_quadratic(squared: Value, alpha: Value) -> Triple:
    excess = squared * (0.5 / alpha)
    base = excess + 1.0
    log_base = logarithm(base)
    value = exp_of_negative(log_base * -alpha)
    return value, value / base, value * alpha * (excess / base - log_base)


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


@emitted(VECTOR)
def _equality(squared: Value) -> Value:
    """Categorical, which has no parameter and so needs no derivative."""
    return squared.constant(1.0).where(squared.equals(0.0), 0.0)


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
    """Turn squared distances into covariances, in place. Closed forms use `decay`."""
    for offset in range(0, size, LANES):
        squared = minimum(load(values, offset), _FAR)
        if family == GAUSSIAN:
            value = _gaussian(squared)[0]
        elif family == TABULATED:
            value = _tabulated(squared, tables, table_start)[0]
        elif family == RATIONAL_QUADRATIC:
            value = _rational_quadratic(squared, shape)[0]
        elif family == EQUALITY:
            value = _equality(squared)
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
        if family <= MATERN_5_2:
            value, slope, by_shape = _closed_matern(half_lives(squared, family), family)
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
