"""Curvature from gradients: by secants while maximising, and by differences at the end."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._compiled.jit import Floats
from ..._solvers.interface import Evaluation

_LEAST_RATIO = 0.2  # of the observed curvature to the expected; Powell's value
_MOST_RATIO = 100  # beyond which a step has met a cliff, and says nothing of its start
_LONGEST_SECANT = 1.0  # in theta, over which the curvature is taken to be constant
# A central difference's step, in standard errors and at most in theta.
_STEP_IN_ERRORS, _LONGEST_STEP = 0.02, 1e-3
_NO_INFORMATION = 1e-6  # a standard error of 1,000 in a logarithm


def bfgs_update(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """Return B + y y' / s'y - B s s'B / s'B s, where the gradient fell by y over a step s.

    Powell's damping mixes B s into y where needed to keep B positive definite.
    """
    expected_fall = curvature @ step
    expected, observed = step @ expected_fall, step @ fall
    if not (expected > 0 and observed < _MOST_RATIO * expected):
        return curvature
    if observed < _LEAST_RATIO * expected:
        share = (1 - _LEAST_RATIO) * expected / (expected - observed)
        fall = share * fall + (1 - share) * expected_fall
        observed = _LEAST_RATIO * expected
    added = fall[:, None] * (fall / observed)
    return curvature + added - expected_fall[:, None] * (expected_fall / expected)


@dataclass
class WithSecants:
    """Fills in the information where a solver has none, by a BFGS update per pass."""

    evaluate: Callable[[Floats, bool], Evaluation]
    information: Floats
    best: tuple[Floats, Evaluation] | None = None

    def __call__(self, theta: Floats, gradient: bool = True) -> Evaluation:
        trial = self.evaluate(theta, gradient)
        if not gradient or trial.information.any() or not np.isfinite(trial.value):
            return trial
        best_theta, best = self.best or (theta, trial)
        step, fall = theta - best_theta, best.gradient - trial.gradient
        if np.abs(step).max() <= _LONGEST_SECANT:
            self.information = bfgs_update(self.information, step, fall)
        if best is trial or trial.value > best.value:
            self.best = theta, trial
        else:  # the optimiser keeps the best evaluation, which must learn from this one
            best.information[:] = self.information
        trial.information[:] = self.information
        return trial


def observed_information(
    gradient: Callable[[Floats], Floats],
    theta: Floats,
    bounds: Floats,
    fallback: Floats,
) -> Floats:
    """Return minus the Hessian at an optimum, by central differences of the gradient.

    Parameters on a bound keep the `fallback`, and so do all if this is no maximum.
    """
    is_on_bound = np.isclose(theta[:, None], bounds).any(axis=1)
    free = np.flatnonzero(~is_on_bound & (fallback.diagonal() > _NO_INFORMATION))
    precisions = fallback.diagonal()[free]
    steps = np.minimum(_STEP_IN_ERRORS / np.sqrt(precisions), _LONGEST_STEP)
    rows = [
        (gradient(theta - step * axis) - gradient(theta + step * axis))[free]
        / (2 * step)
        for step, axis in zip(steps, np.eye(len(theta))[free], strict=True)
    ]
    observed = np.reshape(rows, (len(free), len(free)))
    observed = (observed + observed.T) / 2
    if not len(free) or not np.linalg.eigvalsh(observed).min() > 0:
        return fallback
    information = np.diag(fallback.diagonal())
    information[np.ix_(free, free)] = observed
    return information
