"""Choose between Laplace's approximation and expectation propagation.

A first fit is always Laplace's, which is cheaper. One sweep from its mode then shows how far
off it is. If that takes too much of the tolerance, the fit goes on under sweeps.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._fitting.stages import Fitter, Stage
from .._model.parameters import Parameters
from .._solvers.factory import propagating
from .._solvers.interface import Evaluation, Solver
from .._structure.approximation import LAPLACE
from .choose import FEW_SITES, Chooser, Refinement

_LAPLACES_SHARE = (
    0.5  # of the tolerance, which leaves the rest to Vecchia's approximation
)
# Beyond this excess error, Laplace's estimate may be no use even as a start. With rare
# events it has a huge variance at a tiny scale, where no likelihood has a gradient.
_USELESS = 1.0
# With fewer, sweeps take the variance up a flat ridge, to a field that separates the rows.
# On six tables of 60 to 150 labels, that raised the test log loss by 4% to 16%.
_ROWS_PER_PARAMETER = 15
_CURES = {
    "chosen": "Set inference='auto', or raise approximation_tol.",
    "forced": (
        "It is used because expectation propagation did not converge. Lower the kernel's "
        "constant and its upper bound, or raise n_neighbors."
    ),
}


def laplace_excess(
    solver: Solver, parameters: Parameters, evaluation: Evaluation
) -> float:
    """Estimate by what share Laplace's approximation raises the error of the field."""
    return _swept(solver, parameters, evaluation)[0]


def _swept(
    solver: Solver, parameters: Parameters, evaluation: Evaluation
) -> tuple[float, Evaluation]:
    """Return `laplace_excess`, and the evaluation with the mode that its sweeps reached."""
    if not evaluation.is_finite:
        return np.inf, evaluation
    successor = propagating(solver, evaluation)
    excess = successor.excess_of_start(parameters)
    return excess, successor.start or evaluation


def refit_with(
    inference: str, chooser: Chooser, fitter: Fitter, stage: Stage
) -> tuple[Stage, Refinement]:
    """Do as `Chooser.refit`, for Laplace's fit of a log-concave family."""
    tolerance = chooser.tolerance or 0.0
    if inference != LAPLACE:
        excess, swept = _swept(chooser.first, stage.parameters, stage.evaluation)
        if inference == "auto" and excess <= _LAPLACES_SHARE * tolerance:
            del swept  # whose pseudo-observations would be held through the polish
            return replace(chooser, inference_excess=excess).refit(fitter, stage)
        with suppress(np.linalg.LinAlgError):
            if excess > _USELESS:
                return _propagated(chooser, fitter, stage, excess)
            start = replace(stage, evaluation=swept)
            if inference == "auto" and _may_overfit(chooser, stage):
                return _propagated_at(chooser, start)
            return _propagated(chooser, fitter, start, excess)

    stage, refinement = chooser.refit(fitter, stage)
    excess = laplace_excess(refinement.solver, stage.parameters, stage.evaluation)
    if refinement.excess is not None:
        refinement = refinement._replace(excess=refinement.excess + excess)
    is_to_blame = (refinement.excess or 0.0) > tolerance and excess > tolerance / 2
    if inference != LAPLACE or is_to_blame:
        size = (
            f"an estimated {excess:.0%}" if np.isfinite(excess) else "an unknown share"
        )
        cure = _CURES["chosen" if inference == LAPLACE else "forced"]
        complaint = (
            f"Laplace's approximation raises the latent field's RMSE by {size}. {cure}"
        )
        refinement = refinement._replace(complaint=complaint)
    return stage, refinement


def _may_overfit(chooser: Chooser, stage: Stage) -> bool:
    return len(chooser.first.dataset) < _ROWS_PER_PARAMETER * len(stage.parameters)


def _propagated_at(chooser: Chooser, stage: Stage) -> tuple[Stage, Refinement]:
    """Keep Laplace's estimate, and sweep only for the posterior."""
    first = propagating(chooser.first, stage.evaluation)
    chooser = replace(chooser, first=first)
    refinement = chooser.settle(stage.parameters, stage.evaluation, None)
    return replace(stage, evaluation=refinement.evaluation), refinement


def _propagated(
    chooser: Chooser, fitter: Fitter, stage: Stage, excess: float
) -> tuple[Stage, Refinement]:
    """Refit under sweeps, or raise `LinAlgError` if they fail."""
    first = propagating(chooser.first, stage.evaluation)
    if stage.n_iter and (excess > _USELESS or len(first.dataset) <= FEW_SITES):
        # Start from the better of Laplace's estimate and the data's. Copies of the solver
        # keep one trial from starting at the other's mode.
        starts = [stage.parameters, stage.parameters.at(fitter.long_start)]
        trials = [(replace(first).evaluate(start), start) for start in starts]
        evaluation, start = max(trials, key=lambda trial: trial[0].value)
        if evaluation.is_finite:
            first.start = replace(evaluation, information=stage.evaluation.information)
            stage = replace(stage, parameters=start, evaluation=first.start)
    return replace(chooser, first=first).refit(fitter, stage, is_stale=True)
