"""Training data whose targets the solvers see as one, since some are missing or related."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import block_diag
from sklearn.gaussian_process.kernels import Kernel

from ..._compiled.jit import Flags, Floats, Integers
from ..._covariance.lowering import added_noise
from ..._input.basis import MeanBasis, multiply
from ..._model.dataset import Dataset
from ..._solvers.posterior import MeanEstimate
from ..data.training import TrainingData
from .kernels import from_independent, of_independent
from .stacking import Stacking, Values


@dataclass(frozen=True, eq=False)
class StackedData(TrainingData):
    """Independent targets. `y` has NaN where one is missing. `kernel` is the solvers'."""

    known_basis: MeanBasis | None = None  # that of a stored model's estimates
    _is_weighted: ClassVar[bool] = False

    @classmethod
    def of(cls, data: TrainingData, kernel: Kernel) -> Self:
        """Stack some rows, under a kernel in the users' form."""
        stacked = cls(**plain_fields(data))
        return replace(stacked, kernel=of_independent(kernel, stacked.n_seen))

    def user_kernel(self, kernel: Kernel) -> Kernel:
        return from_independent(kernel, self.n_seen)

    def noise_between(self, kernel: Kernel) -> Floats | None:
        """Return the covariance of a new row's noise, unless the solvers' kernel has it."""
        return None

    def of_one(self, kernel: Kernel, target: int) -> Kernel:
        """Return the kernel of one target alone."""
        return self.user_kernel(kernel)

    @property
    def is_present(self) -> Flags:
        return ~np.isnan(self.columns)

    @cached_property
    def spreads(self) -> Floats:
        """The units in which the solvers see each target."""
        return np.ones(len(self.target_scale))

    def values(self) -> Values:
        """List what the solvers see."""
        return Values.of(self.is_present, self.spreads)

    def missing_values(self, kernel: Kernel) -> tuple[Values, Floats, Floats]:
        """Write each missing y / spread as a value of the fields, a shift, and noise.

        Return the values, the shifts, and what the rows add to the solvers' noise.
        """
        values = Values.of(~self.is_present, self.spreads)
        level, _ = added_noise(kernel, self.n_seen + 1)
        noise = (self.noise + level / self._row_weights - level)[values.rows]
        return values, np.zeros(len(noise)), noise

    @cached_property
    def stacking(self) -> Stacking:
        blank = Stacking(
            self.roles, self.spreads, self._is_weighted, MeanBasis.empty(0)
        )
        if self.known_basis is not None:
            return replace(blank, basis=self.known_basis)
        known = block_diag(*self.target_bases)
        terms = multiply(blank.terms(self.values().table(self.X)), known)
        rotation = known @ MeanBasis.spanning(terms, has_intercept=False).rotation
        return replace(blank, basis=MeanBasis(False, np.zeros(len(known)), rotation))

    @cached_property
    def target_bases(self) -> list[Floats]:
        """For each target, the weights on the mean's basis that its own rows determine."""
        terms, basis = self.roles.terms(self.X), self.roles.basis
        return [basis.determined_by(terms[rows]) for rows in self.is_present.T]

    @property
    def dataset_rows(self) -> Integers:
        return np.arange(len(self.dataset))

    @property
    def source_rows(self) -> Integers:
        return np.nonzero(self.is_present)[0]

    @cached_property
    def dataset(self) -> Dataset:
        values = self.values()
        weights = None if self.weights is None else self.weights[values.rows]
        return self._dataset(values, self._known_noise(values), weights)

    def query_coordinates(self, X: Floats) -> list[Floats]:
        return list(map(self.stacking.coordinates, self.stacking.tables(X)))

    def mean_by_target(self, mean: MeanEstimate) -> tuple[Floats, Floats]:
        rotation, n_targets = self.stacking.basis.rotation, len(self.target_scale)
        weights = rotation @ (self.dataset.least_squares + mean.weights)
        blocks = rotation.reshape(
            n_targets, len(rotation) // n_targets, len(mean.weights)
        )
        covariances = np.einsum("tik,kl,tjl->ijt", blocks, mean.covariance, blocks)
        return weights.reshape(n_targets, -1).T, covariances

    @property
    def _row_weights(self) -> Floats:
        return np.ones(len(self.X)) if self.weights is None else self.weights

    def _known_noise(self, values: Values) -> Floats:
        known = np.broadcast_to(self.noise, len(self.X))[values.rows]
        return known / self.spreads[values.targets] ** 2

    def _dataset(
        self, values: Values, noise: Floats, weights: Floats | None
    ) -> Dataset:
        table, stacking = values.table(self.X), self.stacking
        log_volume = stacking.n_targets * self.roles.basis.log_volume()
        return Dataset.build(
            stacking.coordinates(table),
            stacking.design(table),
            log_volume + stacking.basis.log_volume(),
            values.of_targets(self.columns)[:, None],
            noise,
            self.is_restricted,
            self.least_squares,
            weights,
        )


def plain_fields(data: TrainingData) -> dict[str, Any]:
    """Keep what was read, and nothing that was derived under some kernel."""
    names = [field.name for field in fields(TrainingData)]
    return {name: getattr(data, name) for name in names} | {"least_squares": None}


def some_rows(data: TrainingData, rows: Integers) -> TrainingData:
    """Keep some rows, as they were read."""
    return replace(
        TrainingData(**plain_fields(data)),
        X=data.X[rows],
        y=data.y[rows],
        noise=data.noise[rows] if len(data.noise) > 1 else data.noise,
        weights=None if data.weights is None else data.weights[rows],
    )


def target_alone(data: TrainingData, target: int) -> TrainingData:
    """Keep one target, and the rows that have it."""
    kept = some_rows(data, np.flatnonzero(~np.isnan(data.columns[:, target])))
    return replace(
        kept.rebased(),
        y=kept.columns[:, target],
        target_mean=data.target_mean[[target]],
        target_scale=data.target_scale[[target]],
        transforms=None,
    )
