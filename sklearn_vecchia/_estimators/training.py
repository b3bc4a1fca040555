"""The arguments of `fit`, checked and put in the model's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.expression import leaves, parse
from .._covariance.lowering import added_noise
from .._input import suspicions
from .._input.arrays import Table, read_per_row, read_table, read_targets
from .._input.caller import warn_caller
from .._input.dataset import Dataset
from .coverage import Coverage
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
    weights: Floats | None = None  # that divide the kernel's white noise
    names: list[str] | None = None
    kinds: list[str] | None = None  # None if the release that fitted did not note them
    least_squares: Floats | None = None  # the baseline of a stored model's estimates

    @classmethod
    def read(
        cls, estimator: Any, X: Any, y: Any, noise_variance: Any, sample_weight: Any
    ) -> Self:
        """Validate the arguments, recording X's columns on the estimator."""
        rows, names, kinds = read_table(estimator, X, reset=True)
        targets = read_targets(y, len(rows))
        alpha, known, weights = (
            None if values is None else read_per_row(values, len(rows), name)
            for name, values in [
                ("alpha", estimator.alpha),
                ("noise_variance", noise_variance),
                ("sample_weight", sample_weight),
            ]
        )
        assert alpha is not None
        if weights is not None:
            weights = np.broadcast_to(weights, len(rows))
            if not (is_kept := weights > 0).any():
                raise ValueError(
                    "sample_weight is zero on every row, which leaves no data."
                )
            rows, targets, weights = rows[is_kept], targets[is_kept], weights[is_kept]
            alpha = alpha[is_kept] if len(alpha) > 1 else alpha
            known = known[is_kept] if known is not None and len(known) > 1 else known
            weights = None if (weights == 1).all() else weights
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

        noise = alpha.copy()
        if estimator.kernel is None and len(noise) == 1 and noise[0] == DEFAULT_ALPHA:
            noise[0] = 0.0  # a fixed variance would make the units of y matter
        if known is not None:
            if np.ptp(scale) > 1e-12 * scale[0]:
                raise ValueError(
                    "noise_variance cannot be combined with normalize_y=True for targets "
                    "of different scales, which would need different covariances. Fit "
                    "them separately, or set normalize_y=False."
                )
            noise = noise + known / scale[0] ** 2

        covariates = covariate_columns(estimator.covariates, rows.shape[1], names)
        _warn_of_misreadings(
            estimator, Table(rows, names, kinds), columns, covariates, weights
        )
        roles = ColumnRoles.of(rows, covariates, estimator.mean, estimator.kernel)
        is_restricted = estimator.criterion == "reml"
        return cls(
            rows,
            targets,
            roles,
            noise,
            is_restricted,
            mean,
            scale,
            weights,
            names,
            kinds,
        )

    def coef_names(self) -> list[str]:
        """Name the mean's terms after the intercept."""
        return self.roles.term_names(
            self.names or [f"x{k}" for k in range(self.X.shape[1])]
        )

    def check_kinds(self, kinds: list[str]) -> None:
        """Warn if queries' columns are of other kinds than the training rows'."""
        if self.kinds is not None and kinds != self.kinds:
            suspicions.warn_of_changed_kinds(
                self.kinds, kinds, _labels(self.names, len(kinds))
            )

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(
            self.X, self.roles, _labels(self.names, self.X.shape[1]), self.coef_names()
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
            self.weights,
        )


def _labels(names: list[str] | None, n_columns: int) -> list[str]:
    return [f"Column {name!r} of X" for name in names or range(n_columns)]


def warn_of_misread_columns(
    table: Table, kernel: Kernel | None, hidden: list[int]
) -> None:
    """Look for fill values, and for a latitude that comes first."""
    n_features = len(table.kinds)
    suspicions.warn_of_fill_values(table.values, _labels(table.names, n_features))
    if kernel is not None and table.names is not None:
        names = [name for k, name in enumerate(table.names) if k not in hidden]
        for leaf in leaves(parse(kernel, len(names))) if names else []:
            if (geometry := leaf.geometry()) is not None and geometry.on_sphere:
                suspicions.warn_of_latitude_first(*(names[k] for k in leaf.columns[:2]))


def _warn_of_misreadings(
    estimator: Any,
    table: Table,
    targets: Floats,
    covariates: list[int],
    weights: Floats | None,
) -> None:
    kernel, n_targets = estimator.kernel, targets.shape[1]
    warn_of_misread_columns(table, kernel, covariates)
    labels = [f"Column {target} of y" for target in range(n_targets)]
    suspicions.warn_of_fill_values(targets, labels if n_targets > 1 else ["y"])
    if not estimator.normalize_y:
        # Draws from one given kernel can differ a good deal, if its range is long.
        suspicions.warn_of_unlike_scales(targets, 10 if estimator.optimizer else 1000)
    if kernel is None or (n_columns := len(table.kinds) - len(covariates)) == 0:
        return
    if weights is not None and not added_noise(kernel, n_columns)[0]:
        warn_caller(
            "sample_weight divides a row's white noise, but the kernel has none, so only "
            "weights of zero have an effect. Add a WhiteKernel to the kernel."
        )
