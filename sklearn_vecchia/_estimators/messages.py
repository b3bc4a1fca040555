"""What an estimator tells its user about a result that may be poor."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._fitting.optimiser import Outcome
from .._fitting.stages import Stage
from .._input.caller import warn_caller
from .._prediction.conditioning import NeighborSchedule
from .._solvers.factory import MOST_LEVELS
from .._solvers.posterior import Posterior
from ..exceptions import ApproximationWarning
from .model import Model

_ROWS_PER_PARAMETER = 5


def warn_of_stops(stages: list[Stage], max_iter: int) -> None:
    """Name each stage that did not converge."""
    for stage in stages:
        warn_of_stop(stage.outcome, stage.n_neighbors, max_iter)


def warn_of_stop(outcome: Outcome, n_neighbors: int, max_iter: int) -> None:
    """Say why a maximisation ended, unless it converged or was asked to stop."""
    if outcome in (Outcome.CONVERGED, Outcome.STOPPED):
        return
    cause = (
        "no step raised the likelihood further, probably because of rounding "
        "error. Allow more noise, or center X if the kernel has a DotProduct"
        if outcome is Outcome.STALLED
        else f"it reached max_iter={max_iter}. Increase max_iter"
    )
    warn_caller(
        f"The optimizer did not converge with {n_neighbors} neighbors: {cause}.",
        ConvergenceWarning,
    )


def warn_of_early_kernel(model: Model) -> None:
    """Say if the kernel that `partial_fit` will keep for good rests on next to nothing."""
    n_rows, n_dims = len(model.data.X), model.user_kernel.n_dims
    if model.is_estimated and n_rows < _ROWS_PER_PARAMETER * n_dims:
        warn_caller(
            f"partial_fit keeps the kernel, whose {n_dims} parameter(s) were estimated "
            f"from only {n_rows} row(s). Make the first batch larger, call fit with all "
            "rows, or pass a known kernel with optimizer=None."
        )


def warn_of_excess(
    excess: float,
    tolerance: float,
    where: str,
    posterior: Posterior,
    schedule: NeighborSchedule,
    has_n_inducing: bool,
) -> None:
    """Say how far off predictions are, if that is beyond the tolerance."""
    if excess <= tolerance:
        return
    rank, covariance = posterior.sites.induced.shape[1], posterior.covariance
    refit = f"fit with n_inducing={max(2 * rank, 512)}"
    if posterior.field is not None or not has_n_inducing:
        refit = "fit with a larger n_neighbors"
    cure = f"set n_neighbors_predict={2 * (schedule.largest(rank) + 1)} or {refit}"
    if covariance.has_random_groups:
        cure = (
            f"merge or drop groups until the random effects have at most {MOST_LEVELS:,} "
            "levels, which are then exact"
        )
    warn_caller(
        f"At {where}, the latent field's RMSE is an estimated {excess:.0%} above the exact "
        f"Gaussian process's. A cost cap stopped the refinement short of "
        f"approximation_tol={tolerance:g}. To get closer, {cure}. To accept it, set "
        f"approximation_tol={np.ceil(150 * excess) / 100:g}.",
        ApproximationWarning,
    )
