"""A fitted estimator's private state. Solvers and trees are built on first use."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._compiled.jit import Floats, Integers
from .._covariance.binding import closed_levels, columns_read, without_targets
from .._covariance.effects import Split
from .._covariance.process import Covariance
from .._fitting.optimiser import observed_information
from .._input.limits import usable_neighbor_count
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._prediction.conditioning import NeighborSchedule
from .._prediction.held_out import Readings
from .._refinement.cheapest import CheapestSolvers
from .._refinement.inference import laplace_excess
from .._refinement.probes import field_moments
from .._refinement.reference import Reference
from .._selection.search import Trial
from .._solvers.factory import FirstSolvers, solver_for
from .._solvers.inference.responses import pseudo_observations
from .._solvers.information import (
    expected_information,
    simulated_information,
    without_shapes,
)
from .._solvers.interface import Evaluation, Solver
from .._solvers.low_rank.solver import LowRankSolver
from .._solvers.posterior import MeanEstimate, Posterior, local_posterior
from .._solvers.profile import inverse_information
from .._structure import repeats
from .._structure.approximation import LAPLACE, Approximation
from .._structure.candidates import EVEN_QUOTA, CandidateQuota
from .._structure.sites import Sites, whole_noise
from .._structure.steps import DeferredStructure, Structure
from .data.queries import QueryReader
from .data.reach import Reach
from .data.training import TrainingData


class ShapeVariances(NamedTuple):
    """Of the estimates of a family's log-shapes."""

    variances: Floats
    is_kernel_held: bool  # whether they take the kernel as known


@dataclass(eq=False)
class Model:
    """Everything that the methods of any estimator need after `fit`."""

    data: TrainingData
    parameters: Parameters
    approximation: Approximation
    # What the user's steps made of the sites. A refinement may have replaced it.
    first_structure: Structure
    n_neighbors: int
    evaluation: Evaluation  # at the parameters
    information: Floats | None  # on the kernel's theta; None until it is computed
    converged: bool
    is_pooled: bool  # whether the likelihood works on the means of Gaussian repeats
    is_from_cluster: bool
    is_estimated: bool
    tolerance: float | None = None
    is_screened: bool = False
    starts_nearest: bool = False  # for release 2's models, which keep their answers
    quota: CandidateQuota = EVEN_QUOTA
    excess: float | None = None  # None until measured
    complaint: str | None = None  # about the inference, for `fit` to warn of
    latest_solver: Solver | None = None
    known_posterior: Posterior | None = None
    trials: Sequence[Trial] = ()  # of kernel="auto"
    n_added: int = 0  # rows that partial_fit has put at the end of the order
    # These are not stored, and `replace` drops them.
    known_joint_information: tuple[Floats, bool] | None = field(
        default=None, init=False
    )
    known_shape_variances: ShapeVariances | None = field(default=None, init=False)

    @property
    def kernel(self) -> Kernel:
        return self.parameters.kernel

    @cached_property
    def user_kernel(self) -> Kernel:
        return self.data.user_kernel(self.kernel)

    @property
    def mean(self) -> MeanEstimate:
        return self.evaluation.mean

    @property
    def is_gaussian(self) -> bool:
        return self.data.dataset.family is None

    @property
    def is_papers(self) -> bool:
        """Whether the approximation is the paper's method, and nothing else."""
        is_first = self.approximation.structure is self.first_structure
        return self.is_gaussian and self.approximation.is_plain and is_first

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance.of(self.kernel, self.data.dataset.n_columns)

    @cached_property
    def reader(self) -> QueryReader:
        data = self.data
        seen, kernel = (
            data.roles.seen(data.X.shape[1]),
            without_targets(self.user_kernel),
        )
        groups = {seen[at] for at in columns_read(kernel, len(seen)).compared}
        reach = Reach.of(data.coverage, kernel, data.names, data.table.kinds)
        closed = {
            seen[at]: levels for at, levels in closed_levels(kernel, len(seen)).items()
        }
        return QueryReader(data.names, data.kinds, groups, data.coverage, reach, closed)

    @cached_property
    def dataset(self) -> Dataset:
        """The rows that solvers work on."""
        dataset = self.data.dataset
        return repeats.pooled(dataset, self.kernel) if self.is_pooled else dataset

    @cached_property
    def structure(self) -> Structure:
        """`first_structure` for the user's rows: the repeats of a site follow all sites."""
        dataset, of_sites = self.data.dataset, self.first_structure
        if self.is_gaussian and not self.is_pooled:
            return of_sites
        if self.is_pooled:
            _, sites = repeats.sites_of(dataset, self.kernel)
        else:
            terms = self.approximation.effect_terms
            rest = Split.of(self.kernel, dataset.n_columns, terms).rest
            sites = repeats.field_sites(
                dataset, rest, len(of_sites.order) < len(dataset)
            )[1]
        sites = sites[self.data.dataset_rows]
        order = repeats.order_of_rows(of_sites.order, sites)
        return DeferredStructure(
            order,
            lambda: repeats.structure_of_rows(of_sites, order, sites, self.n_neighbors),
        )

    @property
    def order(self) -> Integers:
        return self.structure.order

    def solver(self, backend: Backend | None = None) -> Solver:
        """Return the solver of the approximation; by default, wherever it last ran."""
        solver = self.latest_solver
        if solver is None:
            solver = solver_for(
                self.approximation,
                self.dataset,
                self.kernel,
                THREADS,
                start=self.evaluation,
            )
        if backend is not None and solver.backend != backend:
            solver = solver.on(backend)
        self.latest_solver = solver
        # An iteration starts where the last one ended, so each caller gets its own.
        return solver if self.is_gaussian else solver.on(solver.backend)

    def solver_at(self, kernel: Kernel, backend: Backend) -> Solver:
        """Do as `solver`, unless inducing points alone would miss this kernel's field."""
        solver = self.solver(backend)
        if not self.approximation.is_low_rank:
            return solver
        if LowRankSolver(self.dataset, backend, self.approximation).explains(kernel):
            return solver
        first = FirstSolvers(backend=backend, is_steadied=True)
        cheapest = CheapestSolvers(first, self.tolerance or 0.0, may_induce=True)
        return cheapest(self.dataset, kernel, self.n_neighbors)

    def posterior(self, backend: Backend) -> Posterior:
        """Condition on the data, once."""
        if self.known_posterior is None:
            if self.is_papers and self.tolerance is None:  # which needs no order
                dataset = self.data.dataset
                sites = Sites.of(dataset, self.covariance, None)
                self.known_posterior = local_posterior(dataset, None, sites, self.mean)
            else:
                solver = self.solver(backend)
                self.known_posterior = solver.posterior(
                    self.parameters, self.evaluation
                )
        return self.known_posterior

    def readings(self) -> Readings:
        """Describe each training row as Gaussian data, which has the same posterior."""
        dataset, mode = self.data.dataset, self.evaluation.mode
        if mode is None:
            values = self.mean.removed_from(dataset.values())
            return Readings(
                dataset.coordinates, values, whole_noise(dataset, self.covariance)
            )
        rows = self.data.dataset_rows
        coordinates = dataset.coordinates[rows]
        assert dataset.outcomes is not None
        _, merged_weights, offsets = dataset.outcomes.T
        gradient, noise = pseudo_observations(dataset, mode, self.parameters.shapes)
        residuals = mode.latent - offsets + gradient * noise
        values = self.mean.removed_from(
            np.column_stack([dataset.design, residuals])[rows]
        )
        # Rows that were merged share out their pseudo-observation's weight.
        noise = (noise * merged_weights)[rows] / self.data.weights
        noise += self.covariance.noise(coordinates) + mode.nugget
        return Readings(coordinates, values, noise)

    def response_parameters(self) -> dict[str, float]:
        """Name the estimates that are not the kernel's."""
        family = self.data.dataset.family
        return {} if family is None else family.parameters(self.parameters.shapes)

    def schedule(self, n_nearest: int) -> NeighborSchedule:
        return NeighborSchedule(
            n_nearest,
            self.tolerance,
            self.is_screened,
            self.quota,
            starts_nearest=self.starts_nearest,
        )

    def fisher_information(self, backend: Backend) -> Floats:
        """Return the information on the kernel's theta, computing it if no pass has.

        Only the paper's pass has the expected information of its own likelihood. Elsewhere
        an estimate gets the observed one, from differences of the gradient.
        """
        if self.information is not None:
            return self.information
        solver, parameters = self.solver(backend), self.parameters
        if self.is_gaussian and self.approximation.is_plain:
            self.information = solver.evaluate(parameters, True).information
            return self.information
        information = self._joint_information(solver)[0].copy()
        if self.approximation.effect_terms and not self.is_estimated:
            size = len(parameters) - len(parameters.shapes)
            information[:size, :size] = self._simulated_information(backend)
        self.information = without_shapes(information, len(parameters.shapes))
        return self.information

    def shape_variances(self, backend: Backend) -> ShapeVariances:
        """Return the log-shapes' part of the inverse of the observed information.

        The kernel is held if it was not estimated, or if its estimate is no maximum.
        """
        if self.known_shape_variances is not None:
            return self.known_shape_variances
        solver, parameters = self.solver(backend), self.parameters
        of_shapes = slice(len(parameters) - len(parameters.shapes), None)
        information, is_observed = self._joint_information(solver)
        if is_observed:
            covariance = inverse_information(information)[of_shapes, of_shapes]
        else:
            block = information[of_shapes, of_shapes]
            block = self._observed_information(solver, of_shapes, block)
            covariance = inverse_information(block)
        self.known_shape_variances = ShapeVariances(
            covariance.diagonal(), not is_observed
        )
        return self.known_shape_variances

    def errors(
        self, coordinates: Floats | None, n_nearest: int, backend: Backend, effort: int
    ) -> tuple[Floats, Floats]:
        """Return the latent variances at some rows, or at probes, and the exact model's."""
        reference = Reference.of(self._gaussian_dataset(), self.kernel, backend, effort)
        coordinates = reference.probes() if coordinates is None else coordinates
        posterior = self.posterior(backend)
        count = usable_neighbor_count(
            n_nearest, posterior.n_sites, "n_neighbors_predict"
        )
        ours = field_moments(
            coordinates, posterior, self.schedule(count), backend
        ).field
        exact = reference.variances(coordinates) + self.covariance.resolution(
            coordinates
        )
        return ours, np.minimum(exact, ours)

    def inference_excess(self, backend: Backend) -> float:
        """Estimate what Laplace's approximation adds to the error, if that can be done."""
        family = self.data.dataset.family
        is_laplace = self.approximation.inference == LAPLACE
        if family is None or not (is_laplace and family.is_log_concave):
            return 0.0
        return laplace_excess(self.solver(backend), self.parameters, self.evaluation)

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """Return intercepts, coefficients and their covariance, in the units of y.

        The last axis of each runs over targets.
        """
        data = self.data
        matrix = data.roles.basis.to_coefficients()
        weights, covariances = data.mean_by_target(self.mean)
        values = matrix @ weights * data.target_scale
        unscaled = matrix @ np.moveaxis(covariances, -1, 0) @ matrix.T
        covariance = np.moveaxis(unscaled, 0, -1) * data.target_scale**2
        if data.roles.basis.has_intercept:
            return data.target_mean + values[0], values[1:], covariance
        return data.target_mean.copy(), values, covariance

    def _joint_information(self, solver: Solver) -> tuple[Floats, bool]:
        """Return that on the kernel and the shapes together, and whether it is observed."""
        if self.known_joint_information is None:
            information = expected = expected_information(
                solver, self.parameters, self.evaluation, self.first_structure
            )
            if self.is_estimated:
                information = self._observed_information(solver, slice(None), expected)
            self.known_joint_information = information, information is not expected
        return self.known_joint_information

    def _observed_information(
        self, solver: Solver, slots: slice, fallback: Floats
    ) -> Floats:
        """Do as `observed_information` for a part of theta, with the rest held."""
        parameters = self.parameters

        def gradient(values: Floats) -> Floats:
            theta = parameters.theta
            theta[slots] = values
            return solver.evaluate(parameters.at(theta), True).gradient[slots]

        return observed_information(
            gradient, parameters.theta[slots], parameters.bounds[slots], fallback
        )

    def _gaussian_dataset(self) -> Dataset:
        """Find Gaussian data under which the field has the same uncertainty."""
        dataset, mode = self.data.dataset, self.evaluation.mode
        if mode is None:
            return dataset
        _, noise = pseudo_observations(dataset, mode, self.parameters.shapes)
        sites = repeats.noisy_sites(dataset, self.kernel, noise)
        return replace(sites, noise=sites.noise + mode.nugget)

    def _simulated_information(self, backend: Backend) -> Floats:
        dataset = self.dataset if self.is_gaussian else self._gaussian_dataset()
        return simulated_information(
            dataset, self.kernel, self.approximation.effect_terms, backend
        )
