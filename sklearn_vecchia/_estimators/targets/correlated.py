"""Correlated targets, whitened row by row so that solvers see noise that is white.

If a row's noise has the covariance L L' among the targets that it has, its values are
z = L^-1 y. Each is a weighted sum of the fields, plus independent noise of variance 1. So
the latent core, inducing points and the pooling of repeats all apply.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._compiled.jit import Flags, Floats, Integers
from ..._model.dataset import Dataset
from ..data.training import DEFAULT_ALPHA, TrainingData
from .data import StackedData, plain_fields
from .kernels import Coregionalisation
from .stacking import Values

_RESOLUTION = 1e-14  # of a spread, beside the size of the values


@dataclass(frozen=True, eq=False)
class CorrelatedData(StackedData):
    """The noise of `parts` whitens the rows. The solvers' kernel may scale all of it."""

    parts: Coregionalisation = field(kw_only=True)
    last: int = -1  # the target that is whitened last, and so given all the others
    _is_weighted: ClassVar[bool] = True

    @classmethod
    def of(cls, data: TrainingData, kernel: Kernel) -> Self:
        parts = Coregionalisation.of(kernel, data.n_seen)
        # Known variances are whitened with the rest, and must not be scaled with it.
        has_known = not np.isin(data.noise, [0.0, DEFAULT_ALPHA]).all()
        stacked = cls(**plain_fields(data), parts=parts)
        if parts.noise is not None and not has_known:
            stacked = replace(stacked, noise=np.zeros(1))  # or units would matter
        return replace(stacked, kernel=parts.of_whitened(is_level_free=not has_known))

    def user_kernel(self, kernel: Kernel) -> Kernel:
        return self.parts.updated(kernel).for_users()

    def noise_between(self, kernel: Kernel) -> Floats:
        return self.parts.updated(kernel).noise_covariance

    def of_one(self, kernel: Kernel, target: int) -> Kernel:
        return self.parts.updated(kernel).of_one(target)

    @cached_property
    def spreads(self) -> Floats:
        return spreads_of(self)

    @cached_property
    def log_jacobian(self) -> float:
        values = self.values()
        on_targets = np.take_along_axis(values.weights, values.targets[:, None], axis=1)
        return float(np.log(on_targets).sum()) + self.log_jacobian_of_transforms

    def values(self) -> Values:
        values = super().values()
        if self.parts.noise is None:
            return values
        order = np.roll(np.arange(len(self.spreads)), -1 - self.last)
        noise = self._noise_of_rows(self.parts.noise_covariance, slice(None))
        among_present = _beside_identity(noise, self.is_present)
        roots = np.linalg.cholesky(among_present[:, order[:, None], order])
        inverses = np.empty_like(roots)
        inverses[:, order[:, None], order] = np.tril(np.linalg.inv(roots))
        return values._replace(weights=inverses[self.is_present] / self.spreads)

    def missing_values(self, kernel: Kernel) -> tuple[Values, Floats, Floats]:
        """Use y_m = (f_m - b' f_p) + b' y_p + e, where b = S_pp^-1 S_pm.

        The row's present targets are p, and e has the variance S_mm - b' S_pm.
        """
        values = Values.of(~self.is_present, self.spreads)
        noise = self._noise_of_rows(self.noise_between(kernel), values.rows)
        with_target = noise[np.arange(len(noise)), values.targets]
        variances = with_target[np.arange(len(noise)), values.targets]
        if self.parts.noise is None:
            return values, np.zeros(len(noise)), variances
        is_present = self.is_present[values.rows]
        slopes = np.linalg.solve(
            _beside_identity(noise, is_present), (with_target * is_present)[..., None]
        )[..., 0]
        others = values._replace(weights=slopes / self.spreads)
        return (
            values._replace(weights=values.weights - others.weights),
            others.of_targets(self.columns),
            variances - np.einsum("it,it->i", slopes, with_target),
        )

    @cached_property
    def dataset(self) -> Dataset:
        values = self.values()
        is_whitened = self.parts.noise is not None
        noise = np.zeros(1) if is_whitened else self._known_noise(values)
        return self._dataset(values, noise, None)

    def plain_dataset(self) -> Dataset:
        """Leave the values as they were read, for `Coregionalisation.of_plain`."""
        unwhitened = replace(
            self,
            parts=replace(self.parts, noise=None),
            known_basis=None,
            least_squares=None,
        )
        dataset, values = unwhitened.dataset, unwhitened.values()
        of_noise = values.weights / np.sqrt(self._row_weights)[values.rows, None]
        coordinates = np.column_stack([dataset.coordinates, of_noise, values.rows])
        return replace(dataset, coordinates=coordinates)

    def _noise_of_rows(self, covariance: Floats, rows: Integers | slice) -> Floats:
        """Return a matrix per row, with its weight and its known variance, in spreads."""
        known = np.broadcast_to(self.noise, len(self.X))[rows, None, None]
        noise = covariance / self._row_weights[rows, None, None]
        noise += known * np.eye(len(covariance))
        noise /= np.outer(self.spreads, self.spreads)
        return noise


def spreads_of(data: TrainingData) -> Floats:
    """Measure each target about its mean, or about zero if that is the model's."""
    deviations = data.columns
    if data.roles.basis.has_intercept:
        deviations = deviations - np.nanmean(deviations, axis=0)
    spreads = np.sqrt(np.nanmean(np.square(deviations), axis=0))
    sizes = np.nanmax(np.abs(data.columns), axis=0)
    is_constant = spreads <= _RESOLUTION * sizes
    return np.where(is_constant, np.where(sizes > 0, sizes, 1.0), spreads)


def _beside_identity(matrices: Floats, is_kept: Flags) -> Floats:
    """Put the identity's entries in the other rows and columns."""
    are_kept = is_kept[:, :, None] & is_kept[:, None]
    return np.where(are_kept, matrices, np.eye(is_kept.shape[1]))
