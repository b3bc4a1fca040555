"""Predictions and draws in the user's units and shapes, within the stated limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend, spans
from .._backends.cluster import Cluster
from .._backends.settings import thread_count
from .._compiled.jit import Floats
from .._covariance.process import Covariance
from .._covariance.workspace import report_jitter
from .._input.basis import multiply
from .._input.limits import (
    MAX_COVARIANCE_ROWS,
    LimitError,
    require_memory,
    usable_neighbor_count,
)
from .._prediction.averages import Regions, variances_of_averages
from .._prediction.conditioning import NeighborSchedule, excess_of
from .._prediction.held_out import Readings, hold_out
from .._prediction.joint import JointDistribution, joint_distribution_bytes
from .._prediction.moments import joint_covariance, joint_variances
from .._prediction.pointwise import QUERIES_PER_BATCH, predict_pointwise
from .._prediction.queries import Queries
from .._prediction.sampling import draws_per_batch, sample
from .._solvers.posterior import Posterior
from .data.roles import ColumnRoles
from .messages import warn_of_excess
from .model import Model

_BYTES_PER_DISTRIBUTION = 2**28
# An average varies less than its cells, so what each cell leaves out weighs more in it.
_STRICTNESS_OF_AVERAGES = 5
_INSTEAD_OF_COVARIANCE = (
    "Use return_std=True for standard deviations, or sample_y for joint questions."
)


class Roles(Protocol):
    """What the kernel and the mean make of queries."""

    def coordinates(self, X: Floats, /) -> Floats: ...

    def design(self, X: Floats, /) -> Floats: ...


@dataclass(frozen=True)
class Predictor:
    """A fitted model or a prior, with the options of one call."""

    posterior: Posterior
    roles: Roles
    target_mean: Floats
    target_scale: Floats
    schedule: NeighborSchedule
    include_noise: bool
    backend: Backend
    has_warned: bool = False  # of singular blocks, during the fit
    known_excess: float = 0.0  # as the fit measured it
    is_gaussian: bool = True

    @classmethod
    def of_model(
        cls, model: Model, n_neighbors: int, include_noise: bool, backend: Backend
    ) -> Self:
        data = model.data
        return cls(
            model.posterior(backend),
            data.roles,
            data.target_mean,
            data.target_scale,
            model.schedule(n_neighbors),
            include_noise,
            backend,
            has_warned=model.evaluation.jitter > 0,
            known_excess=model.excess or 0.0,
            is_gaussian=model.is_gaussian,
        )

    @classmethod
    def of_prior(
        cls,
        kernel: Kernel,
        roles: ColumnRoles,
        n_columns: int,
        n_targets: int,
        n_neighbors: int,
        *options: Any,
    ) -> Self:
        posterior = Posterior.prior(kernel, n_columns, n_targets)
        return cls(
            posterior,
            roles,
            np.zeros(n_targets),
            np.ones(n_targets),
            NeighborSchedule(n_neighbors),
            *options,
        )

    def pointwise(self, X: Floats, return_std: bool) -> Any:
        """Return the mean, and if asked the standard deviation, of each row alone."""
        mean, variances = np.empty((len(X), len(self.target_scale))), np.empty(len(X))
        # A cluster is sent the model once per batch, so it gets larger ones.
        size = QUERIES_PER_BATCH * (16 if self.backend.is_remote else 1)
        jitters, total_field, total_limit = [], 0.0, 0.0
        for batch in spans(len(X), size):
            moments, jitter = predict_pointwise(
                self._queries(X[batch]),
                self.posterior,
                self._schedule(0),
                self.include_noise,
                self.backend,
            )
            mean[batch], variances[batch] = moments.mean, moments.variances
            total_field += moments.field.sum()
            total_limit += moments.limits.sum()
            jitters.append(jitter)
        report_jitter(
            max(jitters), self.posterior.covariance.kernel, warn=not self.has_warned
        )
        self._report(excess_of(total_field, total_limit))
        return (
            (self._mean(mean), self._std(variances)) if return_std else self._mean(mean)
        )

    def lazy_pointwise(
        self, X: Any, read: Callable[[Any], Floats], return_std: bool
    ) -> Any:
        """Read each block of a Dask array and do as `pointwise`, when it is computed."""
        assert isinstance(self.backend, Cluster)
        n_targets, local = len(self.target_scale), replace(self, backend=THREADS)
        both = self.backend.map_rows(_mean_beside_std, X, [read, local], 2 * n_targets)
        mean, std = (
            (both[:, 0], both[:, 1])
            if n_targets == 1
            else (both[:, :n_targets], both[:, n_targets:])
        )
        return (mean, std) if return_std else mean

    def joint(self, X: Floats, return_std: bool) -> Any:
        """Return the joint distribution's mean, and if asked its standard deviation."""
        if self.posterior.is_prior:  # the prior's moments need no approximation
            return self.pointwise(X, return_std)
        distribution = self._distribution(X)
        mean = self._mean(distribution.mean)
        return (
            (mean, self._std(joint_variances(distribution, self.backend)))
            if return_std
            else mean
        )

    def require_room_for_covariance(self, n_rows: int) -> None:
        if n_rows > MAX_COVARIANCE_ROWS:
            raise LimitError(
                f"return_cov=True is limited to {MAX_COVARIANCE_ROWS:,} rows, but X has "
                f"{n_rows:,}. {_INSTEAD_OF_COVARIANCE}"
            )
        require_memory(
            8 * n_rows**2 * (1 + len(self.target_scale)),
            f"return_cov=True for {n_rows:,} rows",
            _INSTEAD_OF_COVARIANCE,
        )

    def mean_and_covariance(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the joint distribution's mean and dense covariance."""
        self.require_room_for_covariance(len(X))
        if self.posterior.is_prior:
            rows, kernel = self.roles.coordinates(X), self.posterior.covariance.kernel
            mean = np.zeros((len(X), len(self.target_scale)))
            covariance = kernel(rows, None if self.include_noise else rows)
        else:
            distribution = self._distribution(X)
            mean, covariance = distribution.mean, joint_covariance(distribution)
        return self._mean(mean), _by_target(covariance, self.target_scale**2)

    def sample(self, X: Floats, n_samples: int, seed: int) -> Floats:
        """Return draws, with the targets' axis only if there are several."""
        n_targets = len(self.target_scale)
        scratch = 3 * thread_count() * min(draws_per_batch(len(X)), n_samples + 8)
        require_memory(
            8 * len(X) * (n_targets * n_samples + scratch)
            + joint_distribution_bytes(
                len(X), self.posterior, self._schedule(len(X) - 1)
            )
            / 2,
            f"An ensemble of n_samples={n_samples:,} draws at {len(X):,} rows",
            "Call sample_y several times with fewer draws and different random_state.",
        )
        return self.sampler(X)(n_samples, seed)

    def queries_per_distribution(self) -> int:
        """Count the queries whose joint distribution takes a modest amount of memory."""
        return _BYTES_PER_DISTRIBUTION // joint_distribution_bytes(
            1, self.posterior, self.schedule
        )

    def std_of_averages(self, X: Floats, regions: Regions) -> Floats:
        """Return the standard deviation of each region's average."""
        distribution = self._distribution(X, _STRICTNESS_OF_AVERAGES)
        return self._std(variances_of_averages(distribution, regions))

    def sampler(self, X: Floats) -> Callable[[int, int], Floats]:
        """Build the joint distribution once, for calls with a number of draws and a seed."""
        distribution = self._distribution(X)

        def draw(n_samples: int, seed: int) -> Floats:
            return self._in_units(sample(distribution, n_samples, seed, self.backend))

        return draw

    def held_out(
        self, rows: Readings, covariance: Covariance, noise: Floats
    ) -> tuple[Floats, Floats]:
        """Return each training row's mean and standard deviation, given the others.

        `noise` is what to add to the latent variances.
        """
        (errors, variances), excess = hold_out(
            rows, covariance, self.posterior, self._schedule(0), self.backend
        )
        self._report(excess)
        design, residuals = np.hsplit(rows.values, [len(self.posterior.weights)])
        mean = multiply(design, self.posterior.weights) + (residuals - errors)
        return self._mean(mean), self._std(variances + noise)

    def _queries(self, X: Floats) -> Queries:
        return Queries.of(
            self.roles.coordinates(X), self.posterior, self.roles.design(X)
        )

    def _schedule(self, n_earlier_queries: int) -> NeighborSchedule:
        n_candidates = self.posterior.n_sites + n_earlier_queries
        count = usable_neighbor_count(
            self.schedule.n_nearest, n_candidates, "n_neighbors_predict"
        )
        return replace(self.schedule, n_nearest=count)

    def _distribution(self, X: Floats, strictness: float = 1) -> JointDistribution:
        schedule = self._schedule(len(X) - 1)
        if schedule.tolerance is not None:
            schedule = replace(schedule, tolerance=schedule.tolerance / strictness)
        distribution = JointDistribution.of(
            self._queries(X), self.posterior, schedule, self.include_noise, self.backend
        )
        self._report(distribution.excess)
        return distribution

    def _report(self, excess: float) -> None:
        """Warn, unless the fit has already told of an error of about this size."""
        tolerance = self.schedule.tolerance
        if tolerance is not None and not tolerance < self.known_excess > excess / 2:
            warn_of_excess(
                excess,
                tolerance,
                "these queries",
                self.posterior,
                self.schedule,
                self.is_gaussian,
            )

    def _in_units(self, draws: Floats) -> Floats:
        if (self.target_scale != 1).any() or self.target_mean.any():
            draws *= self.target_scale[:, None]
            draws += self.target_mean[:, None]
        return draws[:, 0] if len(self.target_scale) == 1 else draws

    def _mean(self, normalized: Floats) -> Floats:
        mean = normalized
        mean *= self.target_scale
        mean += self.target_mean
        return mean[:, 0] if mean.shape[1] == 1 else mean

    def _std(self, variances: Floats) -> Floats:
        return _by_target(np.sqrt(variances, out=variances), self.target_scale)


def _mean_beside_std(
    rows: Any, read: Callable[[Any], Floats], predictor: Predictor
) -> Floats:
    if not len(rows):
        return np.empty((0, 2 * len(predictor.target_scale)))
    return np.column_stack(predictor.pointwise(read(rows), return_std=True))


def _by_target(shared: Floats, factors: Floats) -> Floats:
    """Scale for each target, along a new last axis; for a single one, in place."""
    if len(factors) > 1:
        return shared[..., None] * factors
    shared *= factors[0]
    return shared
