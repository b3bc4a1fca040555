"""Quantiles of a response whose latent value is normal.

The root of ndtri(F(y)) - ndtri(level), which is nearly linear on the scale of the link, is
bracketed and then found by the method of Chandrupatla (1997). Arrays are by row.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._compiled.jit import Flags, Floats, Integers
from .base import Family
from .links import IDENTITY, LOGIT
from .predictive import LARGEST_LOG, Predictive

_TOLERANCE = 1e-9  # in scales of the response, below the quadrature's error
_FARTHEST = 128.0  # a place, 5e18 scales away: beyond Cauchy's quantile at 1e-16
_MOST_STEPS = 100  # bisection alone would need 38


def quantile(
    family: Family, shapes: Floats, mean: Floats, variance: Floats, level: float
) -> Floats:
    """Find the least response that has at least this probability at or below it."""
    predictive = Predictive(family, shapes, mean, variance)
    if family.link is IDENTITY:
        return _inverse_cdf(predictive, level)
    quantiles = np.zeros(len(mean))
    is_positive = predictive.cdf(quantiles) < level
    if family.link is LOGIT:
        return is_positive.astype(float)
    quantiles[is_positive] = _inverse_cdf(predictive[is_positive], level)
    return np.where(quantiles < 1e-300, 0.0, quantiles)


def _inverse_cdf(predictive: Predictive, level: float) -> Floats:
    family, (location, scale) = predictive.family, predictive.location_and_scale()

    def response(places: Floats, rows: Integers) -> Floats:
        # Linear within three scales, and then fast enough for any tail.
        latent = location[rows] + scale[rows] * 3 * np.sinh(places / 3)
        if family.link is IDENTITY:
            return latent
        y = family.link.inverse(np.maximum(latent, -LARGEST_LOG))
        return np.floor(y) if family.is_discrete else y

    def excess(places: Floats, rows: Integers) -> Floats:
        chances = predictive[rows].cdf(response(places, rows))
        return ndtri(np.clip(chances, 1e-308, 1 - 1e-16)) - ndtri(level)

    def are_adjacent(first: Floats, second: Floats, rows: Integers) -> Flags:
        if not family.is_discrete:
            return np.zeros(len(rows), bool)
        return np.abs(response(first, rows) - response(second, rows)) <= 1

    guesses = np.full(len(location), 3 * np.arcsinh(ndtri(level) / 3))
    places = _roots(excess, *_brackets(excess, guesses), are_adjacent)
    return response(places, np.arange(len(places)))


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
