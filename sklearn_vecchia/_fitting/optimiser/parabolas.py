"""Maximise a profile log-likelihood over one number, such as a transform's power.

Each value costs a fit of the kernel, and the profile is nearly a parabola. So this goes to
the top of the parabola through the best point and its neighbours, until that is as good as
a point that it has tried.
"""

from collections.abc import Callable

import numpy as np

_MOST_TRIES = 16  # after the first three points; one is usual
_MOST_STEPS_APART = 3  # the outer points of a parabola that is trusted
_NEAR = (
    0.5  # standard errors. Between closer points, the fits' own errors hide the curve.
)


def maximise_profile(
    profile: Callable[[float], float],
    start: float,
    step: float,
    bounds: tuple[float, float],
) -> tuple[float, float | None]:
    """Return the best number, and its standard error unless it is on a bound.

    Where the profile fails, the result is the best number tried, without an error.
    """
    low, high = bounds
    step = min(step, (high - low) / 2)
    start = min(max(start, low + step), high - step)
    values = {x: profile(x) for x in (start, start - step, start + step)}
    for _ in range(_MOST_TRIES):
        best, tried = max(values, key=values.__getitem__), sorted(values)
        middle = min(max(tried.index(best), 1), len(tried) - 2)
        points = tried[middle - 1 : middle + 2]
        if not np.isfinite([values[x] for x in points]).all():
            break
        top, error = _top_of_parabola(points, [values[x] for x in points])
        reach = points[-1] - points[0]
        top = min(max(top, best - reach, low), best + reach, high)
        if abs(top - best) <= _NEAR * min(error, step):
            if not low < top < high:
                return top, None
            if reach <= _MOST_STEPS_APART * step:
                return top, error
            # A parabola through far points can be wrong about its own top.
            top = (best + max(points, key=lambda x: abs(x - best))) / 2
        values[top] = profile(top)
    return max(values, key=values.__getitem__), None


def _top_of_parabola(points: list[float], values: list[float]) -> tuple[float, float]:
    """Return where it peaks, and 1 / sqrt(-curvature). Without a peak, both are infinite."""
    slopes = np.diff(values) / np.diff(points)
    curvature = 2 * (slopes[1] - slopes[0]) / (points[2] - points[0])
    if curvature >= 0:
        return float(np.copysign(np.inf, values[2] - values[0])), np.inf
    top = (points[0] + points[1]) / 2 - slopes[0] / curvature
    return float(top), float((-curvature) ** -0.5)
