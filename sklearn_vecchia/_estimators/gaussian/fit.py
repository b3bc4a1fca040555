"""The sequence of a fit under Gaussian noise."""

from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.utils import check_random_state

from ..._covariance.geometry import Metric
from ..._covariance.workspace import report_jitter
from ..._fitting.intercepts import starts_beside_intercepts
from ..._fitting.sizing import with_bases_sized
from ..._fitting.stages import Fitter, SolverFactory, Stage
from ..._fitting.starts import default_kernel
from ..._refinement.refiner import ALWAYS_DENSE_ROWS, Refiner
from ..._solvers.dense import DenseSolver
from ..._solvers.grouped import GroupedSolver, has_intercepts
from ..._solvers.pilots import pilot_for
from ..._solvers.response.solver import ResponseSolver
from ..._structure.repeats import pooled_if_crowded
from .. import parameters
from ..model import Model
from ..training import TrainingData


def fit_gaussian(estimator: Any, data: TrainingData) -> tuple[Model, list[Stage]]:
    """Estimate the kernel, and refine the approximation if a tolerance asks for that."""
    counts, tolerance = (
        parameters.neighbor_counts(estimator.n_neighbors),
        parameters.tolerance_of(estimator),
    )
    backend = parameters.backend_named(estimator.backend)
    random_state = check_random_state(estimator.random_state)
    kernel = default_kernel(data.dataset) if data.kernel is None else data.kernel
    steps, has_default_steps = (
        parameters.steps_of(estimator, random_state),
        parameters.has_default_steps(estimator),
    )
    n_inducing = (
        None if isinstance(estimator.n_inducing, str) else int(estimator.n_inducing)
    )
    dataset = pooled_if_crowded(
        data.dataset, kernel, steps, counts[-1], warn=tolerance is None
    )

    # Refined predictions depend on the order, so a scale's last digits must not.
    is_steadied = has_default_steps and tolerance is not None
    build: SolverFactory = partial(
        ResponseSolver.build, steps=steps, backend=backend, is_steadied=is_steadied
    )
    is_grouped = False
    if is_steadied and not n_inducing:  # two refinements are known without measuring
        if len(dataset) <= ALWAYS_DENSE_ROWS:
            build = DenseSolver.build if len(counts) == 1 else build
        elif is_grouped := has_intercepts(dataset, kernel, counts[-1]):
            build = partial(GroupedSolver.around, build)
    fitter = Fitter(
        dataset,
        kernel,
        build,
        pilot_for,
        estimator.optimizer,
        estimator.max_iter,
        estimator.tol,
    )
    if is_grouped:
        starts = partial(starts_beside_intercepts, fitter)
        fitter = replace(fitter.for_costly_passes(), starts=starts)
    stages, fitted = fitter.fit(counts, estimator.n_restarts_optimizer, random_state)
    fitter, stages[-1] = with_bases_sized(fitter, fitted, stages[-1])

    # The estimator's attributes describe the paper's structure.
    plain = fitted.plain if isinstance(fitted, GroupedSolver) else fitted
    if isinstance(plain, DenseSolver):
        metric = Metric.of(stages[-1].kernel, dataset.n_columns).steadied()
        plain = ResponseSolver.ordered(dataset, metric, counts[-1], steps, backend)
    assert isinstance(plain, ResponseSolver)
    if tolerance is None and not n_inducing:
        return Model.fitted(data, stages, plain), stages
    report_jitter(stages[-1].evaluation.jitter, stages[-1].kernel, warn=False)
    refiner = Refiner(
        plain,
        has_default_steps,
        tolerance,
        n_inducing,
        counts[-1],
        estimator.n_neighbors_predict,
    )
    stages[-1], refinement = refiner.refit(fitter, stages[-1], fitted)
    return Model.fitted(data, stages, plain).refined(refinement), stages
