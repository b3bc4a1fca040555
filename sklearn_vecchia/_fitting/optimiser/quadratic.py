"""Maximise g's - s'Bs / 2 over a box lower <= s <= upper that holds the origin.

This is the primal active-set method for a convex quadratic programme:

1. Solve for the maximum over the coordinates that are not held at a bound.
2. Go towards it. If a coordinate meets its bound first, hold it there and return to 1.
3. Release the held coordinate whose gradient points inwards most, or end if none does.
"""

import numpy as np

from ..._compiled.jit import Floats, Integers

ROUNDING_GAIN = 1e-12  # less than a log-likelihood can show in double precision
_RIDGE = 1e-9  # the least eigenvalue at a unit diagonal, so that solves keep 7 digits
_ROUNDING_GRADIENT = 1e-10  # relative to the largest
_ROUNDS_PER_COORDINATE = 12  # far more than it takes, unless rounding makes it cycle


def best_step(
    gradient: Floats, curvature: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """Return the step s and its gain. The curvature B may be singular."""
    step = np.zeros(len(gradient))
    diagonal = np.maximum(curvature.diagonal(), 0.0)
    # A parameter that cannot matter anywhere in the box stays where it is.
    width = upper - lower
    (free,) = ((np.abs(gradient) + diagonal * width) * width > ROUNDING_GAIN).nonzero()
    if len(free):
        floors = _RIDGE * np.abs(gradient[free]) / width[free]
        scales = np.sqrt(np.maximum(diagonal[free], floors))
        scaled = _block(curvature, free) / scales / scales[:, None]
        eigenvalues, vectors = np.linalg.eigh(scaled)
        if eigenvalues[0] < _RIDGE:
            scaled = vectors * np.maximum(eigenvalues, _RIDGE) @ vectors.T
        box = lower[free] * scales, upper[free] * scales
        step[free] = _by_active_set(gradient[free] / scales, scaled, *box) / scales
    return step, float(step @ (gradient - curvature @ step / 2))


def _block(matrix: Floats, indices: Integers) -> Floats:
    return matrix.take(indices, 0).take(indices, 1)


def _by_active_set(
    gradient: Floats, curvature: Floats, lower: Floats, upper: Floats
) -> Floats:
    point, residual = np.zeros(len(gradient)), gradient
    is_held = np.where(gradient > 0, upper, lower) == 0
    for _ in range(_ROUNDS_PER_COORDINATE * len(point)):
        (free,) = (~is_held).nonzero()
        direction = np.zeros(len(point))
        direction[free] = np.linalg.solve(_block(curvature, free), residual[free])
        walls = np.where(direction > 0, upper, lower)
        (beyond,) = (np.abs(direction) > np.abs(walls - point)).nonzero()
        if len(beyond):
            shares = (walls - point)[beyond] / direction[beyond]
            share = shares.min()
            hits = beyond[shares == share]
            point += share * direction
            point[hits], is_held[hits] = walls[hits], True
            residual = gradient - curvature @ point
            continue
        point += direction
        if len(free) == len(point):
            break
        residual = gradient - curvature @ point
        inwards = np.where(point >= upper, -residual, residual) * is_held
        if inwards.max() <= _ROUNDING_GRADIENT * np.abs(gradient).max():
            break
        is_held[inwards.argmax()] = False
    return point.clip(lower, upper)
