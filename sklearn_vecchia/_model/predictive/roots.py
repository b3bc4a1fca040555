"""A root of a rising function for each row, by the method of Chandrupatla (1997).

A function takes *places*, which are in units of about its own scale, and their rows.
"""

from collections.abc import Callable

import numpy as np

from ..._compiled.jit import Flags, Floats, Integers

_TOLERANCE = 1e-9  # in scales of the response, below the quadrature's error
_FARTHEST = 128.0  # a place, 5e18 scales away: beyond Cauchy's quantile at 1e-16
_MOST_STEPS = 100  # bisection alone would need 38


def rising_roots(
    function: Callable[[Floats, Integers], Floats],
    guesses: Floats,
    are_adjacent: Callable[[Floats, Floats, Integers], Flags],
) -> Floats:
    """Bracket each root, and narrow that until it is tiny or its ends are adjacent."""
    return _roots(function, *_brackets(function, guesses), are_adjacent)


def _brackets(
    function: Callable[[Floats, Integers], Floats], guesses: Floats
) -> tuple[Floats, Floats]:
    """Walk towards a rising function's roots in doubling steps, until they are passed.

    Return the last two places, the later first, and the values there.
    """
    rows, step = np.arange(len(guesses)), 0.5
    places = np.tile(guesses, (2, 1))
    values = np.tile(function(guesses, rows), (2, 1))
    while len(rows) and step < _FARTHEST:
        places[1, rows], values[1, rows] = places[0, rows], values[0, rows]
        places[0, rows] += np.where(values[0, rows] < 0, step, -step)
        values[0, rows] = function(places[0, rows], rows)
        rows = rows[(values[0, rows] < 0) == (values[1, rows] < 0)]
        step *= 2
    places[1, rows] = places[0, rows]  # these roots lie beyond the range of floats
    return places, values


def _roots(
    function: Callable[[Floats, Integers], Floats],
    places: Floats,
    values: Floats,
    are_adjacent: Callable[[Floats, Floats, Integers], Flags],
) -> Floats:
    """Narrow the brackets, and return their upper ends.

    `a` is the latest place, `b` the bracket's other end and `c` the end that `a` replaced.
    """
    (a, b), (at_a, at_b) = places, values
    roots, rows = np.empty(len(a)), np.arange(len(a))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = at_a / (at_a - at_b)
    for _ in range(_MOST_STEPS):
        roots[rows] = np.maximum(a, b)
        is_open = (np.abs(a - b) > 2 * _TOLERANCE) & ~are_adjacent(a, b, rows)
        if not is_open.any():
            break
        rows = rows[is_open]
        a, b, at_a, at_b, shares = np.array([a, b, at_a, at_b, shares])[:, is_open]
        margins = _TOLERANCE / np.abs(b - a)
        trial = a + np.clip(shares, margins, 1 - margins) * (b - a)
        at_trial = function(trial, rows)
        replaces_a = (at_trial < 0) == (at_a < 0)
        c, at_c = np.where(replaces_a, [a, at_a], [b, at_b])
        b, at_b = np.where(replaces_a, [b, at_b], [a, at_a])
        a, at_a = trial, at_trial
        shares = _next_shares((c - a) / (b - a), at_a, at_b, at_c)
    return roots


def _next_shares(
    share_of_c: Floats, at_a: Floats, at_b: Floats, at_c: Floats
) -> Floats:
    """Say how far from a to b to go: by an inverse parabola if it is monotone, or half."""
    with np.errstate(divide="ignore", invalid="ignore"):
        run, rise = 1 / (1 - share_of_c), (at_a - at_b) / (at_c - at_b)
        weight_of_b = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        weight_of_c = at_a / (at_c - at_a) * at_b / (at_c - at_b)
        is_monotone = (rise**2 < run) & ((1 - rise) ** 2 < 1 - run)
        return np.where(is_monotone, weight_of_b + share_of_c * weight_of_c, 0.5)
