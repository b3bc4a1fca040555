"""Maximise l(theta) within bounds, by Fisher scoring in a trust region.

Each iteration works in the coordinates of `Space`, with the gradient g:

1. Take the information for the curvature B, and apply a BFGS update for each recent step
   nearby. Where the model is wrong the two differ, and plain scoring crawls.
2. Stop if no step s promises a gain g's - s'Bs / 2 above the threshold, or if the last
   ten steps together have gained next to nothing, as along a flat ridge.
3. Evaluate the best step within each parameter's radius. Accept it if l rises.
4. By the ratio of the gain to the promise, widen or narrow the radii, and set the damping
   d. The next iteration takes 1 + d times the information.

Scoring for Vecchia's likelihood is from Guinness (2021), arXiv:1905.08374. "The suite"
is benchmarks/optima.py, whose problems go by their seeds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Floats
from ..._solvers.interface import Evaluation
from .curvature import bfgs_update
from .quadratic import ROUNDING_GAIN, best_step
from .space import Space
from .stopping import IMMATERIAL_GAIN, Outcome, Result

_LARGEST_RADIUS = 2.0  # the most that a logarithm may change in one step
_SHORTEST_STEP = 1e-7  # near the root of the machine's precision, so l cannot show it
_POOR_RATIO, _GOOD_RATIO, _TIMID_RATIO = 0.1, 0.5, 1.2  # of the gain to the promise
_MANY_MOVES = 4  # parameters that share a step, in standard errors
# Without secants, the suite's small problems take 45% more iterations after the pilot.
_FEWEST_SECANTS = 8  # that are remembered; with more parameters, one more than those
# Radii are simple fractions, so limits on lengths are not, lest rounding decide the ties.
_FARTHEST_SECANT, _ZIGZAG_SHARE, _SHORT_MOVE = 0.97, 0.53, 0.101
_PATIENCE = 10  # steps. Without this stop, seed 5024 takes 97 of them.
_ROUNDING_MARGIN = 100  # a gain within so many rounding errors cannot be pursued


class _Secant(NamedTuple):
    thetas: Floats  # (2, n_theta), at the ends of a step
    gradients: Floats


@dataclass
class Scoring:
    """An optimiser that remembers curvature, so that it can go on with another solver."""

    space: Space
    n_spare: int = 0  # further steps once the threshold is met
    secants: list[_Secant] = field(default_factory=list)

    def maximise(
        self,
        evaluate: Callable[[Floats], Evaluation],
        theta: Floats,
        threshold: float,
        max_iter: int,
        may_continue: Callable[[Floats, float], bool],
    ) -> Result:
        """Iterate from `theta`. `may_continue` is given a point and its promised gain."""
        current, n_spare, damping = evaluate(theta), self.n_spare, 0.0
        radii = np.full(len(theta), _LARGEST_RADIUS)
        last_moves = np.zeros(len(theta))
        brackets = radii.copy()  # within which each gradient was seen to change sign
        values: list[float] = []
        least_progress = min(500 * threshold, max(IMMATERIAL_GAIN, 3 * threshold))
        for iteration in range(1, max_iter + 1):
            space = self.space.given(current.information)
            widest = space.limits(theta, _LARGEST_RADIUS)
            model = current.gradient, self._curvature(current, theta, space, damping)
            step, promised = best_step(*model, *widest)
            if damping > 0 and promised < threshold:  # damping must not end the search
                model = current.gradient, self._curvature(current, theta, space, 0.0)
                step, promised = best_step(*model, *widest)
            values = [*values[-_PATIENCE:], current.value]
            progress = values[-1] - values[0] if len(values) > _PATIENCE else np.inf
            is_close = (
                promised < threshold or promised <= 0 or 0 < progress < least_progress
            )
            if is_close:
                n_spare -= 1
                if n_spare < 0 or promised < ROUNDING_GAIN or iteration == max_iter:
                    return Result(theta, current, iteration, Outcome.CONVERGED)
            elif iteration > 1 and not may_continue(theta, promised):
                return Result(theta, current, iteration - 1, Outcome.INTERRUPTED)
            if radii.min() < _LARGEST_RADIUS:
                step, promised = best_step(*model, *space.limits(theta, radii))

            proposal = space.move(theta, step)
            trial = evaluate(proposal)
            gain = trial.value - current.value
            lengths = space.lengths(proposal - theta)
            radii = _next_radii(radii, lengths, gain, promised)
            damping = _next_damping(damping, step, current.information, gain, promised)
            is_short = np.isfinite(gain) and lengths.max() < _FARTHEST_SECANT / 2
            if gain > -promised or is_short:  # a long fall shows no local curvature
                gradients = np.array([current.gradient, trial.gradient])
                self._remember(_Secant(np.array([theta, proposal]), gradients))
            if gain > 0:
                theta, current = proposal, trial
                moves = np.copysign(lengths, step)
                radii = _without_zigzags(radii, moves, last_moves)
                last_moves = moves
                brackets[:] = _LARGEST_RADIUS
                continue

            has_turned = (step * current.gradient > 0) & (step * trial.gradient < 0)
            brackets[has_turned] = np.minimum(brackets, lengths)[has_turned]
            if promised < threshold or lengths.max() < _SHORTEST_STEP:
                # Even a short step fails: by rounding error, or by a wrong gradient. A
                # long scale's rounding error promises much, but not within its bracket.
                _, bracketed_gain = best_step(*model, *space.limits(theta, brackets))
                is_converged = (
                    is_close
                    or is_near_optimum(current, theta, self.space, -gain)
                    or (np.isfinite(gain) and bracketed_gain < IMMATERIAL_GAIN)
                )
                outcome = Outcome.CONVERGED if is_converged else Outcome.STALLED
                return Result(theta, current, iteration, outcome)
        return Result(theta, current, max_iter, Outcome.OUT_OF_ITERATIONS)

    def _remember(self, secant: _Secant) -> None:
        count = max(_FEWEST_SECANTS, len(self.space.bounds) + 1)
        self.secants = [*self.secants, secant][-count:]

    def _curvature(
        self, current: Evaluation, theta: Floats, space: Space, damping: float
    ) -> Floats:
        curvature = (1 + damping) * current.information
        if not self.secants:
            return curvature
        thetas, gradients = np.array(self.secants).swapaxes(0, 1)  # by secant, and end
        changes = thetas - theta
        is_near = space.lengths(changes).max(axis=(1, 2)) <= _FARTHEST_SECANT
        ends = space.step_to(changes[is_near])
        at_ends = space.gradient_at(changes[is_near], gradients[is_near])
        steps, falls = ends[:, 1] - ends[:, 0], at_ends[:, 0] - at_ends[:, 1]
        for step, fall in zip(steps, falls, strict=True):
            curvature = bfgs_update(curvature, step, fall)
        return curvature


def _next_radii(radii: Floats, lengths: Floats, gain: float, promised: float) -> Floats:
    if gain > _GOOD_RATIO * promised:
        return np.minimum(np.maximum(1.5 * radii, 3 * lengths), _LARGEST_RADIUS)
    if gain > _POOR_RATIO * promised:
        return radii
    return np.minimum(radii, lengths.max() / (2 if gain > 0 else 4))


def _without_zigzags(radii: Floats, moves: Floats, last_moves: Floats) -> Floats:
    """Narrow where a move undid much of the last. Or else 2092 takes twice the steps."""
    lengths = np.abs(moves)
    is_long = lengths > np.maximum(_ZIGZAG_SHARE * np.abs(last_moves), _SHORT_MOVE)
    is_zigzag = is_long & (moves * last_moves < 0)
    return np.where(is_zigzag, np.minimum(radii, lengths / 2), radii)


def _next_damping(
    damping: float, step: Floats, information: Floats, gain: float, promised: float
) -> float:
    """Stiffen the model if it fails in many parameters at once, or else 2005 is lost."""
    if gain > _TIMID_RATIO * promised:
        return damping / 2
    squares = step**2 * information.diagonal()
    is_spread = squares.sum() > _MANY_MOVES * squares.max()
    if not (is_spread and -np.inf < gain < _POOR_RATIO * promised):
        return damping
    # So much more would have predicted the gain. B grows at most fourfold at a time.
    curvature = max(float(step @ information @ step), ROUNDING_GAIN)
    wanted = 2 * (promised - gain) / curvature
    return damping + min(wanted, 3 * (1 + damping))


def promised_gain(evaluation: Evaluation, theta: Floats, space: Space) -> float:
    """Estimate, from the gradient and the information, what the longest step would gain."""
    limits = space.given(evaluation.information).limits(theta, _LARGEST_RADIUS)
    return best_step(evaluation.gradient, evaluation.information, *limits)[1]


def is_near_optimum(
    evaluation: Evaluation, theta: Floats, space: Space, rounding: float
) -> bool:
    """Tell whether an optimiser that rounding error has stopped had little to gain."""
    negligible = max(IMMATERIAL_GAIN, _ROUNDING_MARGIN * rounding)
    return bool(
        np.isfinite(rounding) and promised_gain(evaluation, theta, space) < negligible
    )
