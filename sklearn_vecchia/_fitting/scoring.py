"""Fisher scoring inside bounds and a trust region."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from .._compiled.jit import Flags, Floats
from .._solvers.interface import Evaluation

_LARGEST_RADIUS = 2.0  # the most that a logarithm may change in one step
_NOISE_REACH = 4.0  # how much further a noise level may go
_RIDGE = 1e-9
_MOST_SECANTS = 4
# A gain of less than this moves no estimate by more than a third of a standard error.
_IMMATERIAL_GAIN = 0.05


class Outcome(Enum):
    """Why an optimiser stopped."""

    CONVERGED = auto()
    INTERRUPTED = auto()
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()


@dataclass(frozen=True)
class Result:
    """The best point found."""

    theta: Floats
    evaluation: Evaluation
    n_iter: int
    outcome: Outcome


@dataclass(frozen=True)
class Space:
    """The set of thetas, and how to move in it.

    The covariance is linear in a noise level, so its steps are relative changes rather
    than changes of the logarithm. A level can then vanish, or come back, in one step.
    """

    bounds: Floats
    is_noise: Flags

    def step_to(self, changes: Floats) -> Floats:
        return np.where(self.is_noise, np.expm1(np.minimum(changes, 100.0)), changes)

    def limits(self, theta: Floats, radius: float) -> tuple[Floats, Floats]:
        reach = radius * np.where(self.is_noise, _NOISE_REACH, 1.0)
        lower, upper = self.bounds.T - theta
        lower, upper = np.maximum(lower, -reach), np.minimum(upper, reach)
        return self.step_to(lower), self.step_to(upper)

    def move(self, theta: Floats, step: Floats) -> Floats:
        changes = step.copy()
        changes[self.is_noise] = np.log1p(step[self.is_noise])
        return np.clip(theta + changes, *self.bounds.T)

    def length(self, changes: Floats) -> float:
        return float(np.abs(changes / np.where(self.is_noise, _NOISE_REACH, 1.0)).max())


def fisher_scoring(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    current: Evaluation,
    space: Space,
    max_iter: int,
    tol: float,
    may_continue: Callable[[Floats], bool],
) -> Result:
    """Climb from `theta`, already evaluated, until a step would gain less than `tol`."""
    radius = _LARGEST_RADIUS
    secants: list[tuple[Floats, Floats]] = []
    for iteration in range(1, max_iter + 1):
        curvature = _corrected_information(current, theta, secants, space)
        step, promised = _best_step(
            current.gradient, curvature, *space.limits(theta, _LARGEST_RADIUS)
        )
        if promised < tol or promised == 0:
            return Result(theta, current, iteration, Outcome.CONVERGED)
        if radius < _LARGEST_RADIUS:
            step, promised = _best_step(
                current.gradient, curvature, *space.limits(theta, radius)
            )

        proposal = space.move(theta, step)
        trial = evaluate(proposal)
        gain, length = trial.value - current.value, space.length(proposal - theta)
        if gain > 0:
            secants = [*secants[1 - _MOST_SECANTS :], (theta, current.gradient)]
            theta, current = proposal, trial
            if not may_continue(theta):
                return Result(theta, current, iteration, Outcome.INTERRUPTED)
        elif promised < tol or length < 1e-7:
            # Rounding error in the likelihood now outweighs what a short step gains.
            is_close = is_near_optimum(current, theta, space, rounding=-gain)
            return Result(
                theta,
                current,
                iteration,
                Outcome.CONVERGED if is_close else Outcome.STALLED,
            )

        if gain < 0.1 * promised:
            radius = length / (2 if gain > 0 else 4)
        elif gain > 0.5 * promised:
            radius = min(max(radius, 3 * length), _LARGEST_RADIUS)
    return Result(theta, current, max_iter, Outcome.OUT_OF_ITERATIONS)


def is_near_optimum(
    evaluation: Evaluation, theta: Floats, space: Space, rounding: float
) -> bool:
    """Tell whether a search that rounding error has stopped had anything left to gain."""
    limits = space.limits(theta, _LARGEST_RADIUS)
    _, remaining = _best_step(evaluation.gradient, evaluation.information, *limits)
    return bool(
        np.isfinite(rounding) and remaining < max(_IMMATERIAL_GAIN, 100 * rounding)
    )


def _corrected_information(
    current: Evaluation,
    theta: Floats,
    earlier: list[tuple[Floats, Floats]],
    space: Space,
) -> Floats:
    """Bend the information towards the curvature seen along recent short steps.

    Where the model is wrong, as it is on real data, the two differ, and plain scoring
    converges only linearly.
    """
    curvature = current.information
    points = []
    for other, gradient in [*earlier, (theta, current.gradient)]:
        if np.abs(other - theta).max() < 0.5:
            stretch = np.exp(np.where(space.is_noise, other - theta, 0.0))
            points.append((space.step_to(other - theta), gradient / stretch))
    for (start, start_gradient), (end, end_gradient) in pairwise(points):
        step, seen = end - start, start_gradient - end_gradient
        expected = curvature @ step
        if 0 < 0.1 * (step @ expected) < step @ seen < 10 * (step @ expected):
            curvature = (
                curvature
                + np.outer(seen, seen / (step @ seen))
                - np.outer(expected, expected / (step @ expected))
            )
    return curvature


def _best_step(
    gradient: Floats, curvature: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """Maximise the quadratic model over a box; return the step and its gain."""
    step = np.zeros_like(gradient)
    diagonal = np.maximum(curvature.diagonal(), 0.0)
    # A parameter that cannot matter anywhere in the box stays where it is.
    width = upper - lower
    free = np.flatnonzero((np.abs(gradient) + diagonal * width) * width > 1e-12)
    if len(free):
        scales = np.sqrt(
            np.maximum(diagonal[free], 1e-9 * np.abs(gradient[free]) / width[free])
        )
        eigenvalues, vectors = np.linalg.eigh(
            curvature[np.ix_(free, free)] / scales / scales[:, None]
        )
        roots = np.sqrt(np.maximum(eigenvalues, _RIDGE))
        target = vectors.T @ (gradient[free] / scales) / roots
        solution = vectors @ (target / roots)
        box = (lower[free] * scales, upper[free] * scales)
        if ((solution < box[0]) | (solution > box[1])).any():
            options = {"method": "bvls", "tol": 1e-14, "max_iter": 10 * len(free) + 20}
            solution = lsq_linear(roots[:, None] * vectors.T, target, box, **options).x
        step[free] = np.clip(solution / scales, lower[free], upper[free])
    return step, float(step @ (gradient - 0.5 * curvature @ step))
