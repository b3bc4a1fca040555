"""Fill a block's covariance matrix, and its derivatives, from a kernel given as data.

A kernel is a list of steps on numbered *planes*, each a triangle. Leaves write a
plane and the planes of their derivatives; operators combine two planes and apply the
chain rule. The result ends in plane 0. A new kernel therefore compiles nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..jit import Floats, Integers, Shared, call_shared, passed_whole, subroutine
from ..vectors.emitter import LANES, VECTOR, Buffer, Value, emitted, repeat
from ..vectors.operations import (
    broadcast,
    load,
    load_repeated,
    multiply_add,
    padded,
    power,
    ratio_or_zero,
    store,
    zeros,
)
from ..vectors.triangles import entry, triangle_size
from .families import (
    MATERN_5_2,
    correlate,
    correlate_with_derivatives,
    decay,
    half_lives,
)

STATIONARY, DOT_PRODUCT, CONSTANT, WHITE, SUPPLIED, ADD, MULTIPLY, POWER = range(8)
# These are compiled apart, in `warped.py`, since few kernels need them.
GNEITING, NONSTATIONARY, VARYING_NOISE, COREGION = range(8, 12)
# The counts that mark a form as the sum, or the difference, of one axis at two points.
SUM, DIFFERENCE = -1, -2
PRODUCTS = -3  # and as a_i b_j + b_i a_j, for two axes at the points i and j
UNUSED = -1

STEP = np.dtype(
    [
        ("operation", np.int64),
        ("target", np.int64),  # the plane written; operators also read the next one
        ("amplitude", np.float64),
        ("shape", np.float64),  # a family's shape, a dot product's offset, an exponent
        ("family", np.int64),
        ("table_start", np.int64),
        ("first_number", np.int64),
        ("first_axis", np.int64),
        ("n_axes", np.int64),
        ("amplitude_plane", np.int64),
        ("shape_plane", np.int64),
        ("first_form", np.int64),  # if unused, the leaf's slope has a plane instead
        # A leaf's derivatives by `forms`, or those of an operator's two operands.
        ("first_plane", np.int64),
        ("middle_plane", np.int64),
        ("last_plane", np.int64),
    ]
)
# One term of the linear map from a point's features to the axes that leaves read.
PROJECTION = np.dtype(
    [
        ("axis", np.int64),
        ("feature", np.int64),
        ("weight", np.float64),
        ("centered", np.int64),
    ]
)


@passed_whole
class Program(NamedTuple):
    """A kernel, as compiled code reads it."""

    steps: Any
    projections: Any
    # Rows (a, b, count, source): the sum over k < count of products of differences on axes
    # a+k and b+k, times one of a leaf's own planes.
    forms: Integers
    # Of an adjoint, rows (plane, a, b, count): a plane times a form, or alone if count is 0.
    directions: Integers
    tables: Floats
    numbers: Floats  # further parameters of leaves
    nugget: float
    n_axes: int
    first_derivative_plane: int
    n_planes: int


@subroutine
def _project(program: Program, points: Floats, size: int, axes: Floats) -> None:
    """Map a block's points to scaled axes, one row of `axes` each."""
    for axis in range(program.n_axes):
        for member in range(0, padded(size), LANES):
            store(axes[axis], member, 0.0)
    for term in program.projections:
        # Measuring from a point of the block keeps the digits of large coordinates.
        features, coordinates = points[term.feature], axes[term.axis]
        origin = features[size - 1] if term.centered else 0.0
        for member in range(size, padded(size)):
            features[member] = origin
        for member in range(0, size, LANES):
            offsets = (load(features, member) - origin) * term.weight
            store(coordinates, member, load(coordinates, member) + offsets)


@emitted(types.UniTuple(VECTOR, 4))
def _squared_distances(
    axes: Buffer, n_axes: Value, stride: Value, row: Value, column: Value
) -> list[Value]:
    """Measure from four members to eight."""

    def add_axis(axis: Value, totals: list[Value]) -> list[Value]:
        across = axes.vector(axis * stride + column)
        gaps = [across - axes.scalar(axis * stride + row + k) for k in range(4)]
        pairs = zip(gaps, totals, strict=True)
        return [gap.multiply_add(gap, total) for gap, total in pairs]

    return repeat(n_axes, [zeros(row)] * 4, add_axis)


@subroutine
def fill_squared_distances(axes: Floats, size: int, plane: Floats) -> None:
    n_axes, stride = axes.shape
    offset = 0
    for column in range(0, size, LANES):
        for row in range(0, column + LANES, 4):
            a, b, c, d = _squared_distances(axes, n_axes, stride, row, column)
            store(plane, offset, a)
            store(plane, offset + LANES, b)
            store(plane, offset + 2 * LANES, c)
            store(plane, offset + 3 * LANES, d)
            offset += 4 * LANES


@subroutine
def _fill_closed_matern(
    axes: Floats, size: int, family: int, amplitude: float, plane: Floats
) -> None:
    """Square roots are slow, so each turn takes some while it finishes the last turn's."""
    n_axes, stride = axes.shape
    offset = 0
    for column in range(0, size, LANES):
        for row in range(0, column + LANES, 4):
            a, b, c, d = _squared_distances(axes, n_axes, stride, row, column)
            store(plane, offset, half_lives(a, family))
            store(plane, offset + LANES, half_lives(b, family))
            store(plane, offset + 2 * LANES, half_lives(c, family))
            store(plane, offset + 3 * LANES, half_lives(d, family))
            if offset:
                decay(plane, offset - 4 * LANES, family, amplitude)
            offset += 4 * LANES
    decay(plane, offset - 4 * LANES, family, amplitude)


@subroutine
def _fill_cross_differences(
    left: Floats, right: Floats, size: int, plane: Floats
) -> None:
    offset = 0
    for column in range(0, size, LANES):
        for row in range(column + LANES):
            left_gap = load(left, column) - load_repeated(left, row)
            right_gap = load(right, column) - load_repeated(right, row)
            store(plane, offset, left_gap * right_gap)
            offset += LANES


@subroutine
def _fill_dot_products(
    axes: Floats, size: int, constant: float, amplitude: float, plane: Floats
) -> None:
    offset = 0
    for column in range(0, size, LANES):
        for row in range(column + LANES):
            total = broadcast(constant)
            for axis in range(len(axes)):
                total = multiply_add(load(axes[axis], column), axes[axis, row], total)
            store(plane, offset, total * amplitude)
            offset += LANES


@subroutine
def fill_constant(value: float, size: int, plane: Floats) -> None:
    for offset in range(0, triangle_size(size), LANES):
        store(plane, offset, value)


@subroutine
def _fill_supplied(dense: Floats, size: int, plane: Floats) -> None:
    fill_constant(0.0, size, plane)
    for column in range(size):
        for row in range(min(size, padded(column + 1))):
            plane[entry(row, column)] = dense[column * size + row]


@subroutine
def _multiply_planes(planes: Floats, factor: Floats, size: int) -> None:
    for index in range(len(planes)):
        plane = planes[index]
        for offset in range(0, triangle_size(size), LANES):
            store(plane, offset, load(plane, offset) * load(factor, offset))


@subroutine
def _fill_stationary(
    program: Program, step: Any, axes: Floats, size: int, planes: Floats
) -> None:
    values, length = planes[step.target], triangle_size(size)
    axes = axes[step.first_axis : step.first_axis + step.n_axes]
    is_alone = step.first_plane == step.last_plane and step.shape_plane == UNUSED
    if is_alone and step.family <= MATERN_5_2:
        _fill_closed_matern(axes, size, step.family, step.amplitude, values)
        return
    fill_squared_distances(axes, size, values)
    if is_alone:
        correlate(
            step.family,
            step.amplitude,
            step.shape,
            program.tables,
            step.table_start,
            values,
            length,
        )
        return

    slopes = planes[step.first_plane if step.first_form == UNUSED else step.target + 1]
    correlate_with_derivatives(
        step.family,
        step.amplitude,
        step.shape,
        program.tables,
        step.table_start,
        values,
        slopes,
        slopes[:0] if step.shape_plane == UNUSED else planes[step.shape_plane],
        length,
    )
    if step.first_form == UNUSED:
        return
    for plane in range(step.first_plane, step.last_plane):
        form = program.forms[step.first_form + plane - step.first_plane]
        left, right, count = form[0], form[1], form[2]
        if left == right:
            fill_squared_distances(axes[left : left + count], size, planes[plane])
        else:
            _fill_cross_differences(axes[left], axes[right], size, planes[plane])
        _multiply_planes(planes[plane : plane + 1], slopes, size)


@subroutine
def _apply_operator(step: Any, size: int, planes: Floats) -> None:
    left, right = planes[step.target], planes[step.target + 1]
    length = triangle_size(size)
    if step.operation == ADD:
        for offset in range(0, length, LANES):
            store(left, offset, load(left, offset) + load(right, offset))
    elif step.operation == MULTIPLY:
        _multiply_planes(planes[step.first_plane : step.middle_plane], right, size)
        _multiply_planes(planes[step.middle_plane : step.last_plane], left, size)
        _multiply_planes(planes[step.target : step.target + 1], right, size)
    else:
        for offset in range(0, length, LANES):
            base = load(left, offset)
            value = power(base, step.shape)
            store(left, offset, value)
            # Where the base has decayed to zero, so have its derivatives.
            store(right, offset, ratio_or_zero(value, base) * step.shape)
        _multiply_planes(planes[step.first_plane : step.last_plane], right, size)


@Shared
def run_other_step(
    program: Program,
    index: int,
    size: int,
    supplied: Floats,
    axes: Floats,
    planes: Floats,
) -> None:
    """Run a step that is neither stationary nor warped. The usual kernel has none."""
    step = program.steps[index]
    values = planes[step.target]
    if step.operation == DOT_PRODUCT:
        own_axes = axes[step.first_axis : step.first_axis + step.n_axes]
        _fill_dot_products(own_axes, size, step.shape, step.amplitude, values)
        if step.shape_plane != UNUSED:
            derivative = 2.0 * step.shape * step.amplitude
            fill_constant(derivative, size, planes[step.shape_plane])
    elif step.operation == CONSTANT:
        fill_constant(step.amplitude, size, values)
    elif step.operation == WHITE:
        fill_constant(0.0, size, values)
        for member in range(size):
            values[entry(member, member)] = step.amplitude
    elif step.operation == SUPPLIED:
        _fill_supplied(supplied, size, values)
        for plane in range(step.first_plane, step.last_plane):
            start = (1 + plane - step.first_plane) * size * size
            _fill_supplied(supplied[start:], size, planes[plane])
    else:
        _apply_operator(step, size, planes)


@Shared
def fill_covariance(
    program: Program,
    points: Floats,
    size: int,
    supplied: Floats,
    axes: Floats,
    planes: Floats,
    extras: tuple[int, int],
) -> None:
    """Run a program. `supplied` holds dense matrices that Python computed.

    `extras` are the addresses of `run_other_step` and `fill_warped`, which are compiled
    only if a program needs them.
    """
    other, warper = extras
    _project(program, points, size, axes)
    for index in range(len(program.steps)):
        step = program.steps[index]
        if step.operation == STATIONARY:
            _fill_stationary(program, step, axes, size, planes)
        elif step.operation < GNEITING:
            call_shared(other, (program, index, size, supplied, axes, planes))
        else:
            call_shared(warper, (program, index, size, axes, planes))
        if step.amplitude_plane != UNUSED:
            values = planes[step.target]
            for offset in range(0, triangle_size(size), LANES):
                store(planes[step.amplitude_plane], offset, load(values, offset))
