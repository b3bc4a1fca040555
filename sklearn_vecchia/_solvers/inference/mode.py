"""Newton's method for the mode of the latent values, around either core.

It maximises log p(y | f) + log p(f), over f = offset + X beta + U b + field. With the
gradient g and the weights w of log p(y | f), a step (Rasmussen and Williams 2006, 3.4):

1. forms the Gaussian pseudo-observations z = f + g / w, with noise 1 / w;
2. conditions on them, which gives beta, b and the field;
3. moves f that way, as far as the log-density keeps close to its quadratic model.

Arrays are by place, unless they say otherwise.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.precision import NotConvergedError
from ..._compiled.jit import Floats
from .conditioner import STEP_TOLERANCE, Conditioner
from .responses import Point, Responses

# Far from the mode, a step gains about one unit of an exponential's argument.
_MOST_STEPS = 300
# With the noise inside the factor, the prior changes from step to step. Where that keeps
# the decrement from halving in this many full steps, it went on for hundreds.
_PATIENCE = 8
_MOST_HALVINGS = 40  # which leave 1e-12 of a step
_SUFFICIENT_GAIN = 0.1  # Armijo's share of the first-order gain
# The dense effects' columns only scale a step, so they are solved again only if a weight
# may have changed by more than a factor of e to this power.
_LARGE_STEP, _ROUGH_TOLERANCE = 0.5, 0.1


@dataclass
class Patience:
    """Counts the steps of an iteration since its error last halved."""

    limit: int
    least: float = np.inf
    n_fruitless: int = 0

    def runs_out_at(self, error: float, is_counted: bool = True) -> bool:
        self.n_fruitless += is_counted
        if error < self.least / 2:
            self.least, self.n_fruitless = error, 0
        return self.n_fruitless == self.limit


def find_mode(
    conditioner: Conditioner, shapes: Floats, point: Point, is_rough: bool = False
) -> Point:
    """Return the mode, or raise `NotConvergedError`.

    A rough search leaves out the last step, if the two before show that it will be small.
    """
    # The log-determinant is of first order in the mode's error, so this is tight.
    enough = min(1e-12 * len(point.latent) ** 2, 1e-2)
    responses, patience = conditioner.responses, Patience(_PATIENCE)
    previous, is_far = 0.0, True  # the decrement of the step before, if that was whole
    for _ in range(_MOST_STEPS):
        gradient, noise = responses.linearised(point.latent, shapes, is_for_step=True)
        step, decrement = _step(conditioner, point, gradient, noise, is_far)
        is_far = np.abs(step.latent).max() > _LARGE_STEP * responses.scale**0.5
        if not np.isfinite(decrement):
            break
        length = 1.0
        if decrement >= enough:
            model = gradient, noise, decrement
            length = _length(responses, shapes, point.latent, step.latent, *model)
        pairs = zip(point, step, strict=True)
        point = Point(*(now + length * change for now, change in pairs))
        if decrement < enough or not length:
            return point
        if is_rough and length == 1 and not is_far and decrement**2 < enough * previous:
            return point
        previous = decrement if length == 1 else 0.0
        if patience.runs_out_at(decrement, conditioner.core.is_direct and length == 1):
            break
    raise NotConvergedError


def _step(
    conditioner: Conditioner,
    point: Point,
    gradient: Floats,
    noise: Floats,
    is_far: bool,
) -> tuple[Point, float]:
    """Return Newton's step d, and its decrement d' H d for the Hessian H."""
    core = conditioner.core.of(conditioner.prior, noise, conditioner.preconditioner)
    conditioner.preconditioner = None
    system = conditioner.system(core, _ROUGH_TOLERANCE if is_far else 1.0)
    whitened = conditioner.whiten(system, point, [gradient], STEP_TOLERANCE)
    conditioner.preconditioner = core.preconditioner
    step = conditioner.step(core, point, whitened, whitened.inner(whitened))
    return step, conditioner.decrement(core, step)


def _length(
    responses: Responses,
    shapes: Floats,
    latent: Floats,
    step: Floats,
    gradient: Floats,
    noise: Floats,
    decrement: float,
) -> float:
    """Halve a step until it gains enough. Return 0 if only rounding error is left.

    The prior is quadratic, so a length t gains (t - t^2 / 2) times the decrement, plus
    what the log-density has beyond its own quadratic model.
    """
    before = responses.log_kernels(latent, shapes)
    slope, curvature = np.sum(gradient * step), np.sum(step**2 / noise)
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        after = responses.log_kernels(latent + length * step, shapes)
        beyond = np.sum(after - before) - length * slope + length**2 * curvature / 2
        gain = (length - length**2 / 2) * decrement + beyond
        if gain >= _SUFFICIENT_GAIN * length * decrement:
            return float(length)
    if decrement < 1e-6 * (1 + abs(before.sum())):
        return 0.0
    raise NotConvergedError
