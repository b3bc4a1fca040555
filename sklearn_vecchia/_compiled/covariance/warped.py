"""Leaves that rescale a Matérn from pair to pair, varying noise, and coregionalisation.

Each writes its value, and up to five *sources* after it: planes that, times a form, are its
derivatives. An adjoint keeps the sources; otherwise every derivative is written out.
"""

import math
from typing import Any

from numba import types

from ..jit import Floats, Shared, subroutine
from ..vectors.emitter import LANES, VECTOR, Value, emitted
from ..vectors.operations import (
    broadcast,
    exp_of_negative,
    load,
    load_repeated,
    logarithm,
    padded,
    store,
)
from ..vectors.triangles import entry, triangle_size
from .families import correlate_with_derivatives
from .program import (
    COREGION,
    DIFFERENCE,
    GNEITING,
    NONSTATIONARY,
    PRODUCTS,
    SUM,
    UNUSED,
    Program,
    fill_constant,
    fill_squared_distances,
)

N_SOURCES = 5
SLOPE, BY_NU = 0, 4
BY_ENTRY = 0
BY_TIME, BY_ALPHA, BY_INTERACTION = 1, 2, 3
BY_LEVEL, BY_BOTH_SCALES, BY_SCALE_GAP = 1, 2, 3


@emitted(VECTOR)
def _log(x: Value) -> Value:
    return logarithm(x.at_least(1e-300).at_most(1e200))


@emitted(VECTOR)
def _exp(x: Value) -> Value:
    return exp_of_negative(x.at_most(600.0))


@emitted(types.float64)
def _clipped(share: Value) -> Value:
    return share.at_least(0.0).at_most(1.0)


@subroutine
def _correlate(
    program: Program, step: Any, size: int, values: Floats, sources: Floats
) -> None:
    correlate_with_derivatives(
        step.family, step.amplitude, step.shape, program.tables, step.table_start,
        values, sources[SLOPE], sources[BY_NU], triangle_size(size),
    )  # fmt: skip


@subroutine
def _fill_gneiting(
    program: Program,
    step: Any,
    size: int,
    axes: Floats,
    values: Floats,
    sources: Floats,
) -> None:
    """The axes are those of space, less the drift, and then time."""
    alpha, beta = (
        program.numbers[step.first_number],
        program.numbers[step.first_number + 1],
    )
    n_space = step.n_axes - 1
    excess = n_space / 2 - 1
    delays, squares, logs = sources[BY_TIME], sources[BY_ALPHA], sources[BY_INTERACTION]
    fill_squared_distances(axes[:n_space], size, values)
    fill_squared_distances(axes[n_space : n_space + 1], size, delays)
    for offset in range(0, triangle_size(size), LANES):
        log_growth = _log(load(delays, offset)) * alpha
        log_psi = _log(_exp(log_growth) + 1.0)
        squared = load(values, offset) * _exp(log_psi * -beta)
        store(values, offset, squared)
        store(squares, offset, squared)
        store(delays, offset, log_growth)
        store(logs, offset, log_psi)
    _correlate(program, step, size, values, sources)
    for offset in range(0, triangle_size(size), LANES):
        log_psi, log_growth = load(logs, offset), load(delays, offset)
        height = _exp(log_psi * -(1.0 + beta * excess))
        value, slope = (
            load(values, offset) * height,
            load(sources[SLOPE], offset) * height,
        )
        widening = slope * load(squares, offset) * 0.5
        by_growth = (widening * beta - value * (1.0 + beta * excess)) * _exp(
            log_growth - log_psi
        )
        store(values, offset, value)
        store(sources[SLOPE], offset, slope * _exp(log_psi * -beta))
        store(sources[BY_TIME], offset, by_growth * (-2.0 * alpha))
        store(sources[BY_ALPHA], offset, by_growth * log_growth)
        store(
            sources[BY_INTERACTION],
            offset,
            (widening - value * excess) * log_psi * beta,
        )
        store(sources[BY_NU], offset, load(sources[BY_NU], offset) * height)


@subroutine
def _fill_basis(
    numbers: Floats, n_fields: int, n_sides: int, size: int, axes: Floats
) -> None:
    """Turn positions in the first axes into the fields, and then the basis, after them.

    The numbers are the basis's size, the box, the half waves and the coefficients.
    """
    n_basis, box = int(numbers[0]), numbers[1:]
    waves, weights = box[2 * n_sides :], box[(2 + n_basis) * n_sides :]
    fields, functions = axes[n_sides:], axes[n_sides + n_fields :]
    for index in range(n_basis):
        for member in range(0, size, LANES):
            store(functions[index], member, 1.0)
    for side in range(n_sides):
        places = axes[side]
        for member in range(padded(size)):
            places[member] = math.cos(
                math.pi * _clipped((places[member] - box[side]) / box[n_sides + side])
            )
        for index in range(n_basis):
            for member in range(0, size, LANES):
                # Chebyshev's recurrence gives the cosines of multiples of an angle.
                first = load(places, member)
                before, cosine = first, broadcast(1.0)
                for _ in range(int(waves[index * n_sides + side])):
                    before, cosine = cosine, first * cosine * 2.0 - before
                store(functions[index], member, load(functions[index], member) * cosine)
    for field in range(n_fields):
        for member in range(0, size, LANES):
            total = broadcast(0.0)
            for index in range(n_basis):
                total += (
                    load(functions[index], member) * weights[field * n_basis + index]
                )
            store(fields[field], member, total)


@subroutine
def _fill_nonstationary(
    program: Program,
    step: Any,
    size: int,
    axes: Floats,
    values: Floats,
    sources: Floats,
) -> None:
    """The axes are the scaled ones, the positions, two fields and the basis."""
    n_axes = step.n_axes
    _fill_basis(program.numbers[step.first_number :], 2, n_axes, size, axes[n_axes:])
    levels, scales = axes[2 * n_axes], axes[2 * n_axes + 1]
    heights, squares, shares = (
        sources[BY_LEVEL],
        sources[BY_BOTH_SCALES],
        sources[BY_SCALE_GAP],
    )
    areas = axes[n_axes]
    for member in range(0, size, LANES):
        store(areas, member, _exp(load(scales, member) * 2.0))
    fill_squared_distances(axes[:n_axes], size, values)
    for column in range(0, size, LANES):
        for row in range(column + LANES):
            offset = entry(row, column)
            blend = (load(areas, column) + areas[row]) * 0.5
            stretch = load(scales, column) + scales[row] - _log(blend)
            store(
                heights,
                offset,
                _exp(
                    (load(levels, column) + levels[row] + stretch * (1.0 * n_axes))
                    * 0.5
                ),
            )
            squared = load(values, offset) / blend
            store(values, offset, squared)
            store(squares, offset, squared)
            store(shares, offset, 1.0 / blend)
    _correlate(program, step, size, values, sources)
    for column in range(0, size, LANES):
        for row in range(column + LANES):
            offset = entry(row, column)
            height, inverse = load(heights, offset), load(shares, offset)
            value, slope = (
                load(values, offset) * height,
                load(sources[SLOPE], offset) * height,
            )
            widening = slope * load(squares, offset)
            lead = (load(areas, column) - areas[row]) * inverse * 0.25
            store(values, offset, value)
            store(sources[SLOPE], offset, slope * inverse)
            store(sources[BY_LEVEL], offset, value * 0.5)
            store(sources[BY_BOTH_SCALES], offset, widening * 0.5)
            store(
                sources[BY_SCALE_GAP],
                offset,
                (widening - value * (1.0 * n_axes)) * lead,
            )
            store(sources[BY_NU], offset, load(sources[BY_NU], offset) * height)


@subroutine
def _fill_noise(
    program: Program,
    step: Any,
    size: int,
    axes: Floats,
    values: Floats,
    sources: Floats,
) -> None:
    """The axes are the positions, one field and the basis."""
    _fill_basis(program.numbers[step.first_number :], 1, step.n_axes, size, axes)
    fill_constant(0.0, size, values)
    fill_constant(0.0, size, sources[BY_LEVEL])
    for member in range(size):
        level = step.amplitude * math.exp(axes[step.n_axes, member])
        values[entry(member, member)] = level
        sources[BY_LEVEL, entry(member, member)] = level / 2


@subroutine
def _fill_coregion(
    program: Program,
    step: Any,
    size: int,
    axes: Floats,
    values: Floats,
    sources: Floats,
) -> None:
    """Compute w_i' B w_j. The axes are the level, the weights w, and the products B w.

    The numbers are B and then the levels, which are NaN if the weights are given.
    """
    n_levels, matrix = step.n_axes, program.numbers[step.first_number :]
    levels, weights, products = matrix[n_levels**2 :], axes[1:], axes[1 + n_levels :]
    for index in range(n_levels):
        for member in range(size):
            weights[index, member] += axes[0, member] == levels[index]
    for index in range(n_levels):
        for member in range(0, size, LANES):
            total = broadcast(0.0)
            for other in range(n_levels):
                total += load(weights[other], member) * matrix[index * n_levels + other]
            store(products[index], member, total * step.amplitude)
    for column in range(0, size, LANES):
        for row in range(column + LANES):
            total = broadcast(0.0)
            for index in range(n_levels):
                total += load(products[index], column) * weights[index, row]
            store(values, entry(row, column), total)
    fill_constant(step.amplitude, size, sources[BY_ENTRY])


@emitted(VECTOR)
def _gap(across: Value, own: Value, count: Value) -> Value:
    return (across + own).where(count.equals(SUM), across - own)


@subroutine
def _fill_derivative(
    form: Any, axes: Floats, size: int, source: Floats, plane: Floats
) -> None:
    left, right, count = form[0], form[1], form[2]
    for column in range(0, size, LANES):
        for row in range(column + LANES):
            factor = broadcast(1.0 if count == 0 else 0.0)
            if count == SUM or count == DIFFERENCE:  # noqa: SIM109
                factor = _gap(
                    load(axes[left], column), load_repeated(axes[left], row), count
                )
            if count == PRODUCTS:
                factor = load(axes[left], column) * axes[right, row]
                factor += load(axes[right], column) * axes[left, row]
            for axis in range(count):
                first, second = axes[left + axis], axes[right + axis]
                factor += (load(first, column) - first[row]) * (
                    load(second, column) - second[row]
                )
            store(plane, entry(row, column), load(source, entry(row, column)) * factor)


@Shared
def fill_warped(
    program: Program, index: int, size: int, axes: Floats, planes: Floats
) -> None:
    """Run one step of a program."""
    step = program.steps[index]
    is_kept = step.first_form == UNUSED and step.first_plane < step.last_plane
    values, axes = planes[step.target], axes[step.first_axis :]
    sources = planes[step.first_plane if is_kept else step.target + 1 :]
    if step.operation == GNEITING:
        _fill_gneiting(program, step, size, axes, values, sources)
    elif step.operation == NONSTATIONARY:
        _fill_nonstationary(program, step, size, axes, values, sources)
    elif step.operation == COREGION:
        _fill_coregion(program, step, size, axes, values, sources)
    else:
        _fill_noise(program, step, size, axes, values, sources)
    if not is_kept:
        for plane in range(step.first_plane, step.last_plane):
            form = program.forms[step.first_form + plane - step.first_plane]
            _fill_derivative(form, axes, size, sources[form[3]], planes[plane])
