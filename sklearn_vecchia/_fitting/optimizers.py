"""The alternatives to Fisher scoring: L-BFGS-B, and a user's callable."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._compiled.jit import Floats
from .._solvers.interface import Evaluation
from .scoring import Outcome, Result, is_near_optimum
from .space import Space


def lbfgs(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    start: Evaluation,
    space: Space,
    max_iter: int,
    tol: float,
) -> Result:
    """Run SciPy's L-BFGS-B, and keep the best point that it tried."""
    best, latest, bounds = (theta, start), start.value, space.bounds
    # In units of standard errors, the first step has the right size.
    scales = np.sqrt(np.maximum(start.information.diagonal(), 1.0))

    def objective(scaled: Floats) -> tuple[float, Floats]:
        nonlocal best, latest
        proposal = np.clip(theta + scaled / scales, *bounds.T)
        trial = evaluate(proposal) if scaled.any() else start
        latest = trial.value
        if trial.value > best[1].value:
            best = (proposal, trial)
        return -trial.value, -trial.gradient / scales

    found = minimize(
        objective,
        np.zeros_like(theta),
        method="L-BFGS-B",
        jac=True,
        bounds=(bounds - theta[:, None]) * scales[:, None],
        options={"maxiter": max_iter, "ftol": 1e-3 * tol / max(abs(start.value), 1.0)},
    )
    outcome = Outcome.OUT_OF_ITERATIONS if found.status == 1 else Outcome.CONVERGED
    # A failed line search ends with a step so short that it changes only the rounding.
    if found.status == 2 and not is_near_optimum(
        best[1], best[0], space.given(best[1].information), best[1].value - latest
    ):
        outcome = Outcome.STALLED
    return Result(*best, max(found.nit, 1), outcome)


def call_optimizer(
    optimizer: Callable[..., Any],
    evaluate: Callable[[Floats, bool], Evaluation],
    theta: Floats,
    bounds: Floats,
) -> Result:
    """Run an optimiser that has the signature which scikit-learn asks for."""

    def objective(theta: Floats, eval_gradient: bool = True) -> Any:
        trial = evaluate(np.asarray(theta, dtype=float), eval_gradient)
        return (-trial.value, -trial.gradient) if eval_gradient else -trial.value

    found = np.asarray(
        optimizer(objective, theta.copy(), bounds=bounds)[0], dtype=float
    )
    if found.shape != theta.shape or not np.isfinite(found).all():
        raise ValueError(
            f"optimizer must return (theta, value), with {len(theta)} finite numbers in "
            f"theta; got theta={found!r}."
        )
    return Result(found, evaluate(found, False), 1, Outcome.CONVERGED)
