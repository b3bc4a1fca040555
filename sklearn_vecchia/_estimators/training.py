"""The arguments of `fit`, checked and put in the model's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._compiled.jit import Floats
from .._input.arrays import column_names, read_features, read_targets, read_variances
from .._input.dataset import Dataset
from .parameters import covariate_columns
from .roles import ColumnRoles

DEFAULT_ALPHA = 1e-10


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The user's targets are ``y * target_scale + target_mean``."""

    X: Floats
    y: Floats
    roles: ColumnRoles
    noise: Floats  # one known variance, or one per row
    is_restricted: bool
    target_mean: Floats  # (n_targets,)
    target_scale: Floats
    least_squares: Floats | None = None  # the baseline of a stored model's estimates

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any, noise_variance: Any) -> Self:
        """Validate the arguments, recording X's columns on the estimator."""
        rows = read_features(estimator, X, reset=True)
        targets = read_targets(y, len(rows))
        if estimator.copy_X_train:
            rows, targets = rows.copy(), targets.copy()
        columns = targets.reshape(len(rows), -1)
        n_targets = columns.shape[1]
        if estimator.n_targets not in (None, n_targets):
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter "
                f"`n_targets`. Got {n_targets} != {estimator.n_targets}."
            )

        mean, scale = np.zeros(n_targets), np.ones(n_targets)
        if estimator.normalize_y:
            mean, scale = columns.mean(axis=0), columns.std(axis=0)
            scale[np.ptp(columns, axis=0) == 0] = 1.0
            targets = ((columns - mean) / scale).reshape(targets.shape)

        noise = read_variances(estimator.alpha, len(rows), "alpha").copy()
        if estimator.kernel is None and len(noise) == 1 and noise[0] == DEFAULT_ALPHA:
            noise[0] = 0.0  # a fixed variance would make the units of y matter
        if noise_variance is not None:
            if np.ptp(scale) > 1e-12 * scale[0]:
                raise ValueError(
                    "noise_variance cannot be combined with normalize_y=True for targets "
                    "of different scales, which would need different covariances. Fit "
                    "them separately, or set normalize_y=False."
                )
            noise = (
                noise
                + read_variances(noise_variance, len(rows), "noise_variance")
                / scale[0] ** 2
            )

        covariates = covariate_columns(
            estimator.covariates, rows.shape[1], column_names(X)
        )
        roles = ColumnRoles.of(rows, covariates, estimator.mean, estimator.kernel)
        return cls(
            rows, targets, roles, noise, estimator.criterion == "reml", mean, scale
        )

    @cached_property
    def dataset(self) -> Dataset:
        targets = self.y.reshape(len(self.y), -1)
        return Dataset.build(
            self.roles.coordinates(self.X),
            self.roles.design(self.X),
            self.roles.basis.log_volume(),
            targets,
            self.noise,
            self.is_restricted,
            self.least_squares,
        )
