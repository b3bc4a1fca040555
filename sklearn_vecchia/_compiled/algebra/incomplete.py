"""The incomplete Cholesky factor V of L'L + D on L's own pattern, its adjoint and its use.

Rows are stored with the diagonal last, and eliminated from the last to the first
(Schäfer, Katzfuss and Owhadi 2021). A row's *remainder* is what the rows after it have
added to L'L and not yet taken away as V'V.

Routines that run backwards add to their rows' parents. What is meant for the start of an
array goes to `outbox` instead, as far as that reaches, so that threads never collide.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from numba import types

from ..jit import Flags, Floats, Integers, entry_point
from ..vectors.emitter import QUAD, QUAD_LANES, Buffer, Indices, Value, emitted, repeat
from ..vectors.quads import load_quad, quad_of, store_quad

# The entries of a node in `spread`: those of L and V in the current row, and the products
# of the remainder's derivative with each. The factorisation needs only the first two.
_PRIOR, _FACTOR, _WITH_PRIOR, _WITH_FACTOR = range(QUAD_LANES)


class Matrices(NamedTuple):
    """L, V and D, by node."""

    starts: Integers
    columns: Integers
    prior: Floats
    factor: Floats
    weights: Floats


def _over_links(
    start: Value,
    stop: Value,
    state: list[Value],
    body: Callable[[Value, list[Value]], list[Value]],
) -> list[Value]:
    """Do as `repeat` from `start` to `stop`, four links at a time."""

    def four(index: Value, state: list[Value]) -> list[Value]:
        for offset in range(4):
            state = body(start + index * 4 + offset, state)
        return state

    state, n_left = repeat((stop - start) >> 2, state, four), (stop - start) & 3
    return repeat(
        n_left, state, lambda index, state: body(stop - n_left + index, state)
    )


@emitted(types.void)
def _add_to_remainder(
    columns: Indices,
    start: Value,
    stop: Value,
    spread: Buffer,
    added: Value,
    taken: Value,
    remainders: Buffer,
) -> None:
    """Add `added` times the spread row of L to some links, less `taken` times that of V."""

    def add(link: Value, _: list[Value]) -> list[Value]:
        node = columns[link] * 2
        change = spread.scalar(node + _PRIOR) * added
        change = spread.scalar(node + _FACTOR).multiply_add(-taken, change)
        remainders.store(link, remainders.scalar(link) + change)
        return []

    _over_links(start, stop, [], add)


@entry_point
def factor_incompletely(
    matrices: Matrices,
    is_guarded: Flags,
    spread: Floats,
    outbox: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Turn remainders in V's place, at first zero, into V. `spread` is (n, 2) zeros."""
    starts, columns, prior, factor, weights = matrices
    for row in range(last_row - 1, first_row - 1, -1):
        start, diagonal = starts[row], starts[row + 1] - 1
        # An exact remainder is a precision, so only dropped entries make it negative.
        is_guarded[row] = factor[diagonal] < 0.0
        if is_guarded[row]:
            for link in range(start, diagonal + 1):
                factor[link] = 0.0
        own = prior[diagonal]
        factor[diagonal] = math.sqrt(own * own + weights[row] + factor[diagonal])
        inverse = 1.0 / factor[diagonal]
        for link in range(start, diagonal):
            factor[link] = (factor[link] + own * prior[link]) * inverse
            spread[columns[link], _PRIOR] = prior[link]
            spread[columns[link], _FACTOR] = factor[link]
        for link in range(start, diagonal):
            first, last = starts[columns[link]], starts[columns[link] + 1]
            target = outbox if first < len(outbox) else factor
            _add_to_remainder(
                columns, first, last, spread, prior[link], factor[link], target
            )
        for link in range(start, diagonal):
            spread[columns[link], _PRIOR] = spread[columns[link], _FACTOR] = 0.0


@emitted(types.void)
def _multiply_by_row(
    columns: Indices,
    start: Value,
    stop: Value,
    by_remainder: Buffer,
    parent: Value,
    spread: Buffer,
) -> None:
    """Add to `spread` the products with one row of a symmetric matrix, and its mirror."""

    def raised(quad: Value) -> Value:
        """Move the entries of L and V to the lanes of their products."""
        return quad.shuffle(zero, [QUAD_LANES, QUAD_LANES, _PRIOR, _FACTOR])

    def add(link: Value, totals: list[Value]) -> list[Value]:
        node = columns[link] * QUAD_LANES
        derivative = by_remainder.scalar(link)
        quad = spread.vector(node, QUAD_LANES)
        spread.store(node, of_parent.multiply_add(derivative, quad))
        return [quad.multiply_add(derivative, totals[0])]

    place = parent * QUAD_LANES
    zero = spread.scalar(place).constant(0.0).broadcast(QUAD_LANES)
    of_parent = raised(spread.vector(place, QUAD_LANES))
    (total,) = _over_links(start, stop, [zero], add)
    spread.store(place, spread.vector(place, QUAD_LANES) + raised(total))


@emitted(types.void)
def _spread_pair(spread: Buffer, node: Value, prior: Value, factor: Value) -> None:
    """Write a node's whole quad at once, since reading one that came in pieces stalls."""
    zero = prior.constant(0.0).broadcast(QUAD_LANES)
    pair = prior.broadcast(QUAD_LANES).shuffle(
        factor.broadcast(QUAD_LANES), [0, 4, 0, 0]
    )
    spread.store(node * QUAD_LANES, pair.shuffle(zero, [0, 1, 4, 4]))


@entry_point
def differentiate_log_determinant(
    matrices: Matrices,
    is_guarded: Flags,
    by_remainder: Floats,
    by_prior: Floats,
    by_weights: Floats,
    spread: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Run the factorisation backwards, for (log det V'V - log det L'L) / 2.

    `spread` is (n, 4) zeros. `by_prior` has the links of these rows only.
    """
    starts, columns, prior, factor, _ = matrices
    first_link = starts[first_row]
    for row in range(first_row, last_row):
        start, diagonal = starts[row], starts[row + 1] - 1
        for link in range(start, diagonal):
            _spread_pair(spread, columns[link], prior[link], factor[link])
        for link in range(start, diagonal):
            parent = columns[link]
            first, last = starts[parent], starts[parent + 1]
            _multiply_by_row(columns, first, last, by_remainder, parent, spread)

        own, inverse = prior[diagonal], 1.0 / factor[diagonal]
        by_pivot, by_own = inverse, -1.0 / own
        for link in range(start, diagonal):
            column = columns[link]
            derivative = -spread[column, _WITH_FACTOR] * inverse
            by_remainder[link] = derivative
            by_prior[link - first_link] = spread[column, _WITH_PRIOR] + derivative * own
            by_own += derivative * prior[link]
            by_pivot -= derivative * factor[link]
            store_quad(spread, column * QUAD_LANES, 0.0)
        by_remainder[diagonal] = by_weights[row] = by_pivot * inverse / 2.0
        by_prior[diagonal - first_link] = by_own + 2.0 * own * by_weights[row]
        if is_guarded[row]:
            for link in range(start, diagonal + 1):
                by_remainder[link] = 0.0


class Iterate(NamedTuple):
    """The state of conjugate gradients on V^-T W V^-1, for W = L'L + D. Each is (n, 4).

    In this form a step reads each link twice, and not four times (as in Eisenstat 1981).
    """

    solution: Floats  # x
    residual: Floats  # y = V^-T (right - W x)
    direction: Floats  # p
    scaled: Floats  # V p
    innovations: Floats  # L p
    pending: Floats  # what later rows have added to V^-T W p; zero between steps


@emitted(types.UniTuple(QUAD, 2))
def _gather(
    columns: Indices,
    start: Value,
    stop: Value,
    prior: Buffer,
    factor: Buffer,
    source: Buffer,
) -> list[Value]:
    """Sum the parents' quads, weighted by L and by V."""

    def add(index: Value, totals: list[Value]) -> list[Value]:
        # The nearest parent comes last, since its own sum may still be under way.
        link = start + stop - 1 - index
        quad = source.vector(columns[link] * QUAD_LANES, QUAD_LANES)
        return [
            quad.multiply_add(entries.scalar(link), total)
            for entries, total in zip((prior, factor), totals, strict=True)
        ]

    zero = prior.scalar(stop).constant(0.0).broadcast(QUAD_LANES)
    return _over_links(start, stop, [zero, zero], add)


@emitted(types.void)
def _scatter(
    columns: Indices,
    start: Value,
    stop: Value,
    prior: Buffer,
    factor: Buffer,
    added: Value,
    taken: Value,
    target: Buffer,
    outbox: Buffer,
) -> None:
    """Give each parent `added` times its entry of L, less `taken` times that of V."""

    def add(link: Value, _: list[Value]) -> list[Value]:
        place = columns[link] * QUAD_LANES
        array = outbox.where(place < outbox.size, target)
        quad = added.multiply_add(prior.scalar(link), array.vector(place, QUAD_LANES))
        array.store(place, (-taken).multiply_add(factor.scalar(link), quad))
        return []

    _over_links(start, stop, [], add)


@entry_point
def turn(
    matrices: Matrices,
    state: Iterate,
    momentum: Floats,
    curvature: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Set p = V^-1 y + momentum p, and add p' W p to `curvature`."""
    starts, columns, prior, factor, weights = matrices
    kept, total = load_quad(momentum, 0), load_quad(curvature, 0)
    for row in range(first_row, last_row):
        place, diagonal = row * QUAD_LANES, starts[row + 1] - 1
        scaled = load_quad(state.residual, place) + kept * load_quad(
            state.scaled, place
        )
        of_prior, of_factor = _gather(
            columns, starts[row], diagonal, prior, factor, state.direction
        )
        direction = (scaled - of_factor) * (1.0 / factor[diagonal])
        innovation = of_prior + direction * prior[diagonal]
        store_quad(state.scaled, place, scaled)
        store_quad(state.direction, place, direction)
        store_quad(state.innovations, place, innovation)
        total += innovation * innovation + direction * direction * weights[row]
    store_quad(curvature, 0, total)


@entry_point
def advance(
    matrices: Matrices,
    state: Iterate,
    lengths: Floats,
    size: Floats,
    outbox: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Add `lengths` times p to x, update y to match, and add y'y to `size`."""
    starts, columns, prior, factor, weights = matrices
    length, total = load_quad(lengths, 0), load_quad(size, 0)
    for row in range(last_row - 1, first_row - 1, -1):
        place, diagonal = row * QUAD_LANES, starts[row + 1] - 1
        direction = load_quad(state.direction, place)
        innovation = load_quad(state.innovations, place)
        image = innovation * prior[diagonal] + direction * weights[row]
        image = (image + load_quad(state.pending, place)) * (1.0 / factor[diagonal])
        store_quad(state.pending, place, quad_of(0.0))
        _scatter(
            columns,
            starts[row],
            diagonal,
            prior,
            factor,
            innovation,
            image,
            state.pending,
            outbox,
        )
        residual = load_quad(state.residual, place) - length * image
        solution = load_quad(state.solution, place) + length * direction
        store_quad(state.residual, place, residual)
        store_quad(state.solution, place, solution)
        total += residual * residual
    store_quad(size, 0, total)
