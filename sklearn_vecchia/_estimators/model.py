"""A fitted estimator's private state. Trees and shards are built on first use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._compiled.jit import Floats, Integers
from .._fitting.scoring import Outcome
from .._fitting.stages import Stage
from .._solvers.interface import Solver
from .._solvers.posterior import MeanEstimate, Posterior
from .._solvers.response.solver import ResponseSolver
from .._structure import repeats
from .._structure.steps import Structure
from .training import TrainingData


@dataclass(eq=False)
class Model:
    """Everything that the estimator's methods need after `fit`."""

    data: TrainingData
    order: Integers
    get_structure: Callable[[], Structure]
    kernel: Kernel
    mean: MeanEstimate
    information: Floats | None  # None until a pass has computed it
    jitter: float
    converged: bool
    is_pooled: bool  # whether the likelihood works on the means of repeats
    is_from_cluster: bool
    latest_solver: Solver | None = None

    @classmethod
    def fitted(
        cls, data: TrainingData, stages: list[Stage], solver: ResponseSolver
    ) -> Self:
        """Collect the results of a fit."""
        result, kernel = stages[-1].evaluation, stages[-1].kernel
        order, get_structure = solver.order, solver.structure
        is_pooled = solver.dataset.scatter is not None
        if is_pooled:
            firsts, sites = repeats.sites_of(data.dataset, kernel)
            order = repeats.order_of_rows(order, firsts, sites)

            def get_structure() -> Structure:
                count = stages[-1].n_neighbors
                return repeats.structure_of_rows(
                    solver.structure(), order, sites, count
                )

        return cls(
            data,
            order,
            get_structure,
            kernel,
            result.mean,
            result.information if result.information.any() else None,
            result.jitter,
            converged=stages[-1].outcome is Outcome.CONVERGED,
            is_pooled=is_pooled,
            is_from_cluster=solver.backend.is_remote,
            latest_solver=solver,
        )

    @cached_property
    def structure(self) -> Structure:
        return self.get_structure()

    def solver(self, backend: Backend | None = None) -> Solver:
        """Return the solver on the fitted structure; by default, wherever it last ran."""
        solver = self.latest_solver
        if solver is None:
            dataset, structure = self.data.dataset, self.structure
            if self.is_pooled:
                dataset, structure = repeats.pooled_like(
                    dataset, self.kernel, structure
                )
            solver = ResponseSolver.on_structure(dataset, structure, THREADS)
        if backend is not None and solver.backend != backend:
            solver = solver.on(backend)
        self.latest_solver = solver
        return solver

    @cached_property
    def posterior(self) -> Posterior:
        return self.solver().posterior(self.kernel, self.mean)

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """Return intercepts, coefficients and their covariance, in the units of y.

        The last axis of each runs over targets.
        """
        data = self.data
        matrix = data.roles.basis.to_coefficients()
        values = (
            matrix
            @ (data.dataset.least_squares + self.mean.weights)
            * data.target_scale
        )
        unscaled = matrix @ self.mean.covariance @ matrix.T
        covariance = unscaled[..., None] * data.target_scale**2
        if data.roles.basis.has_intercept:
            return data.target_mean + values[0], values[1:], covariance
        return data.target_mean.copy(), values, covariance
