"""Integrate a log-concave likelihood p(y | f) against a normal density of f.

Every such family has a score of one of two forms, with its own `rise` and `fall` per row:

    logistic:     d log p / df = rise * expit(-f) - fall * expit(f)
    exponential:  d log p / df = rise * exp((rate - 1) f) - fall * exp(rate f)

A row's integrand is covered outwards from its peak by Gauss-Legendre panels. A panel is one
vector of nodes. It spans about three of the integrand's local standard deviations, or less
near a *wall*, where the likelihood's curvature comes to one. So a logistic that is all but
a step is resolved too.
"""

import math

import numpy as np
from numba import types

from .jit import Floats, entry_point, subroutine
from .vectors.emitter import LANES, VECTOR, Value, emitted
from .vectors.operations import (
    broadcast,
    exp_of_negative,
    load,
    logarithm,
    polynomial,
    sum_of_lanes,
)

LOGISTIC = -1.0  # in place of a rate
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(LANES)
_LEAST_LOG_DENSITY = -21.0  # relative to the peak: 6.5 standard deviations of a normal
_STDS_PER_PANEL = 3.4  # so that two reach that far, with an error of about 1e-8
# Of a panel at a wall. They keep the nearest singularity three half-widths away.
_LOGISTIC_WIDTH, _EXPONENTIAL_WIDTH = 2.5, 1.25
_SHARE_OF_DISTANCE = 0.6  # that a panel may close on a wall
_MOST_PANELS, _MOST_STEPS = 200, 200  # only values that are not finite need more
_LARGEST_EXPONENT = 600.0
_TINY = 1e-300
_SMALL_EXPONENT = 0.01  # below which six terms of a series give all digits


def _exp(values: Value) -> Value:
    return exp_of_negative(values.at_most(_LARGEST_EXPONENT))


@emitted(VECTOR)
def _integral_of_exp(rate: Value, change: Value) -> Value:
    """Integrate exp(rate t) from 0 to `change`."""
    exponent = change * rate
    series = polynomial([1 / math.factorial(k + 1) for k in range(6)], exponent)
    is_small = exponent.apply("fabs") < _SMALL_EXPONENT
    return (change * series).where(is_small, (_exp(exponent) - 1.0) * (1.0 / rate))


@emitted(types.UniTuple(VECTOR, 2))
def _logistic(rise: Value, fall: Value, at: Value) -> list[Value]:
    """Return log p and the score."""
    small = exp_of_negative(-at.apply("fabs"))
    shared = logarithm(small + 1.0) * (rise + fall)
    lesser = small / (small + 1.0) * (rise + fall)
    return [
        (-at * fall).where(at > 0.0, at * rise) - shared,
        (lesser - fall).where(at > 0.0, rise - lesser),
    ]


@emitted(types.UniTuple(VECTOR, 2))
def _weighted(log_density: Value, weights: Value, score: Value) -> list[Value]:
    """Return each node's mass, and that times a score which may have overflowed."""
    mass = _exp(log_density) * weights
    return [mass, (mass * score).where(mass > 0.0, 0.0)]


@emitted(types.float64)
def _outermost(values: Value) -> Value:
    return values[LANES - 1]


@subroutine
def _terms(
    rise: float, fall: float, rate: float, at: float
) -> tuple[float, float, float]:
    """Return the score's rising term, its falling term, and the curvature."""
    if rate == LOGISTIC:
        small = math.exp(-abs(at))
        lesser, greater = small / (1 + small), 1 / (1 + small)
        curvature = (rise + fall) * lesser * greater
        if at > 0:
            return rise * lesser, fall * greater, curvature
        return rise * greater, fall * lesser, curvature
    rising = rise * math.exp(min((rate - 1) * at, _LARGEST_EXPONENT))
    falling = fall * math.exp(min(rate * at, _LARGEST_EXPONENT))
    return rising, falling, (1 - rate) * rising + rate * falling


@subroutine
def _peak(rise: float, fall: float, rate: float, mean: float, variance: float) -> float:
    """Solve variance * score = f - mean, by Newton's method within a bracket."""
    low, high, at, last_step = -math.inf, math.inf, mean, math.inf
    for _ in range(_MOST_STEPS):
        rising, falling, curvature = _terms(rise, fall, rate, at)
        slope = rising - falling - (at - mean) / variance
        step = slope / (curvature + 1 / variance)
        if not step * slope > 1e-6:  # a thousandth of a standard deviation
            break
        low, high = (at, high) if slope > 0 else (low, at)
        is_crawling = abs(step) > abs(last_step) / 2  # as it does down an exponential
        if not math.isfinite(high - low):
            step = 2 * last_step if is_crawling and step * last_step > 0 else step
        elif is_crawling or not low < at + step < high:
            step = (low + high) / 2 - at
        at, last_step = at + step, step
    return at


@subroutine
def _panel_width(
    rise: float, fall: float, rate: float, at: float, variance: float
) -> float:
    rising, falling, curvature = _terms(rise, fall, rate, at)
    widest = _STDS_PER_PANEL / math.sqrt(curvature + 1 / variance)
    if rate == LOGISTIC:
        distance = abs(at) - math.log(max(rise + fall, 1.0))
        return min(widest, max(_LOGISTIC_WIDTH, _SHARE_OF_DISTANCE * distance))
    for term, pace in ((rising, 1 - rate), (falling, rate)):
        if pace > 0:
            distance = _SHARE_OF_DISTANCE * math.log(pace / max(term, _TINY))
            widest = min(widest, max(_EXPONENTIAL_WIDTH, distance) / pace)
    return widest


@entry_point
def integrate_tilted(rows: Floats, rate: float, results: Floats) -> None:
    """Read (rise, fall, mean, variance) from each row, and write five results.

    They are the peak, log of the integral over p(y | peak), and under the normalised
    integrand: the mean of f, the mean of the score, and minus its regression slope on f.
    """
    nodes, weights = 1.0 + load(_NODES, 0), load(_WEIGHTS, 0)
    for row in range(len(rows)):
        rise, fall = rows[row, 0], rows[row, 1]
        mean, variance = rows[row, 2], rows[row, 3]
        peak = _peak(rise, fall, rate, mean, variance)
        rising, falling, _ = _terms(rise, fall, rate, peak)
        at_peak = broadcast(0.0)
        if rate == LOGISTIC:
            at_peak = _logistic(rise, fall, broadcast(peak))[0]
        # Sums of 1, t, t^2, s and t s, for the changes t of f and s of the score.
        masses = firsts = seconds = scores = crossings = broadcast(0.0)
        for side in (-1.0, 1.0):
            start = 0.0
            for _ in range(_MOST_PANELS):
                half = _panel_width(rise, fall, rate, peak + start, variance) / 2
                change = start + side * half * nodes
                if rate == LOGISTIC:
                    log_density, score = _logistic(rise, fall, peak + change)
                    log_density -= at_peak
                    score -= rising - falling
                else:
                    gain = rising * _integral_of_exp(rate - 1, change)
                    loss = falling * _integral_of_exp(rate, change)
                    log_density = gain - loss
                    score = (rate - 1) * gain - rate * loss
                log_density -= change * (peak - mean + 0.5 * change) * (1 / variance)
                mass, score = _weighted(log_density, half * weights, score)
                masses += mass
                firsts += mass * change
                seconds += mass * change * change
                scores += score
                crossings += score * change
                if not _outermost(log_density) > _LEAST_LOG_DENSITY:
                    break
                start += 2 * side * half
        total = sum_of_lanes(masses)
        shift, of_score = sum_of_lanes(firsts) / total, sum_of_lanes(scores) / total
        covariance = sum_of_lanes(crossings) / total - shift * of_score
        results[row, 0] = peak
        results[row, 1] = math.log(total / math.sqrt(2 * math.pi * variance))
        results[row, 1] -= (peak - mean) ** 2 / (2 * variance)
        results[row, 2] = peak + shift
        results[row, 3] = rising - falling + of_score
        results[row, 4] = -covariance / (sum_of_lanes(seconds) / total - shift**2)
