"""The arguments of `fit`, checked and put in the model's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._compiled.jit import Floats, Integers
from ..._covariance import binding
from ..._covariance.lowering import added_noise
from ..._input import suspicions
from ..._input.arrays import read_per_row, read_targets
from ..._input.caller import warn_caller
from ..._input.suspicions import are_constant
from ..._input.tables.column import NUMBERS, Kind, title_of
from ..._input.tables.containers import column_names
from ..._input.tables.table import Table
from ..._model.dataset import Dataset
from ..._model.transforms import Transforms
from ..._solvers.posterior import MeanEstimate
from ...kernels._geometry import require_latitudes
from . import powers
from .coverage import Coverage
from .reading import read_training_table
from .roles import ColumnRoles

DEFAULT_ALPHA = 1e-10


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The user's targets are ``y * target_scale + target_mean``, after any `transforms`."""

    X: Floats
    y: Floats
    roles: ColumnRoles
    noise: Floats  # one known variance, or one per row
    is_restricted: bool
    target_mean: Floats  # (n_targets,)
    target_scale: Floats
    weights: Floats | None = None  # that divide the kernel's white noise
    names: list[str] | None = None
    kinds: list[Kind] | None = None  # None if the release that fitted did not note them
    least_squares: Floats | None = None  # the baseline of a stored model's estimates
    kernel: Kernel | None = None  # the user's, bound to these columns
    target_names: list[str] | None = None  # if the outputs carry them
    transforms: Transforms | None = None

    @classmethod
    def read(
        cls, estimator: Any, X: Any, y: Any, noise_variance: Any, sample_weight: Any
    ) -> Self:
        """Validate the arguments, recording X's columns on the estimator."""
        (rows, names, kinds), targets, alpha, known, weights = _weighed(
            read_training_table(estimator, X),
            y,
            estimator.alpha,
            noise_variance,
            sample_weight,
        )
        if estimator.copy_X_train:
            rows, targets = rows.copy(), targets.copy()
        columns = targets.reshape(len(rows), -1)
        n_targets = columns.shape[1]
        if estimator.n_targets not in (None, n_targets):
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter "
                f"`n_targets`. Got {n_targets} != {estimator.n_targets}."
            )

        if (is_empty := np.isnan(columns).all(axis=0)).any():
            raise ValueError(
                f"{_target_titles(y, n_targets)[is_empty.argmax()]} has no values, so "
                "nothing can be learned of it. Add rows that have it, or drop it."
            )

        kernel, roles = bound(estimator, Table(rows, names, kinds))
        titles, transforms = _target_titles(y, n_targets), None
        _warn_of_fill_values(y, columns)
        if estimator.transform_y is not None:
            fixed = _known_noise(estimator, alpha, None, np.ones(1))
            setting = powers.Setting(rows, roles, kernel, fixed, known, weights)
            transforms, columns, known = powers.transformed(
                powers.chosen_transforms(estimator, columns, setting),
                columns,
                known,
                titles,
            )
            targets = columns.reshape(targets.shape)

        mean, scale = np.zeros(n_targets), np.ones(n_targets)
        if estimator.normalize_y:
            mean, scale = np.nanmean(columns, axis=0), np.nanstd(columns, axis=0)
            scale[np.nanmin(columns, axis=0) == np.nanmax(columns, axis=0)] = 1.0
            targets = ((columns - mean) / scale).reshape(targets.shape)

        noise = _known_noise(estimator, alpha, known, scale)
        n_seen = len(roles.seen(len(kinds)))
        _warn_of_misreadings(estimator, kernel, y, columns, n_seen, weights)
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
            kernel=kernel,
            target_names=column_names(y) if estimator.targets == "correlated" else None,
            transforms=transforms,
        )

    @property
    def n_seen(self) -> int:
        """How many columns of `X` the user's kernel sees."""
        return len(self.roles.seen(self.X.shape[1]))

    @property
    def target_labels(self) -> list[str]:
        return self.target_names or list(map(str, range(len(self.target_scale))))

    def check_targets(self, y: Any) -> None:
        """Refuse a frame whose columns are not the named targets, in their order."""
        if self.target_names and column_names(y) not in (None, self.target_names):
            raise ValueError(
                f"y has the targets {column_names(y)}, but fit had {self.target_names}."
            )

    @property
    def columns(self) -> Floats:
        """`y`, with a column per target."""
        return self.y.reshape(len(self.y), -1)

    @property
    def log_jacobian(self) -> float:
        """What the log-likelihood of `y` has beyond that of `dataset`."""
        return self.log_jacobian_of_transforms

    def user_kernel(self, kernel: Kernel) -> Kernel:
        """Put a kernel of `dataset` in the form that users give and see."""
        return kernel

    def query_coordinates(self, X: Floats) -> list[Floats]:
        """Return some rows as `dataset` would have them, once for each way that it could."""
        return [self.roles.coordinates(X)]

    def mean_by_target(self, mean: MeanEstimate) -> tuple[Floats, Floats]:
        """Return the weights of the mean's basis and their covariance, with targets last."""
        return self.dataset.least_squares + mean.weights, mean.covariance[..., None]

    def coef_names(self) -> list[str]:
        """Name the mean's terms after the intercept."""
        return self.roles.term_names(
            self.names or [f"x{k}" for k in range(self.X.shape[1])]
        )

    @property
    def table(self) -> Table:
        return Table(self.X, self.names, self.kinds or [NUMBERS] * self.X.shape[1])

    def with_more(
        self,
        estimator: Any,
        table: Table,
        y: Any,
        noise_variance: Any,
        sample_weight: Any,
    ) -> Self:
        """Validate the arguments of `partial_fit`, and append them in the model's units."""
        is_shared = np.size(estimator.alpha) == 1
        if not is_shared and noise_variance is None:
            raise ValueError(
                "alpha has a variance for each row of fit, and none for new rows. Pass "
                "theirs to partial_fit as noise_variance."
            )
        table, targets, alpha, known, weights = _weighed(
            table,
            y,
            estimator.alpha if is_shared else 0.0,
            noise_variance,
            sample_weight,
            self.kinds,
        )
        columns, n_targets = targets.reshape(len(targets), -1), len(self.target_scale)
        if columns.shape[1] != n_targets:
            raise ValueError(
                f"y has {columns.shape[1]} target(s), but fit had {n_targets}."
            )
        self.check_targets(y)
        old = self.columns
        seen = np.array([np.nanmin(old, axis=0), np.nanmax(old, axis=0)])
        titles, transforms = _target_titles(y, n_targets), self.transforms
        seen = seen * self.target_scale + self.target_mean
        _warn_of_fill_values(
            y, columns, seen if transforms is None else transforms.ranges
        )
        if transforms is not None:
            transforms, columns, known = powers.transformed(
                transforms, columns, known, titles
            )
        scaled = (columns - self.target_mean) / self.target_scale
        noise = _known_noise(estimator, alpha, known, self.target_scale)
        noise = np.r_[
            np.broadcast_to(self.noise, len(old)), np.broadcast_to(noise, len(targets))
        ]
        whole = self.followed_by(table, scaled.reshape(-1, *self.y.shape[1:]), weights)
        noise = noise if np.ptp(noise) else noise[:1].copy()
        return replace(whole, noise=noise, transforms=transforms)

    def followed_by(self, table: Table, y: Floats, weights: Floats | None) -> Self:
        """Append aligned rows. The mean keeps its basis, if that still spans its terms."""
        suspicions.warn_of_fill_values(
            table.values, self.coverage.titles, self.coverage.bounds
        )
        if weights is not None or self.weights is not None:
            weights = np.concatenate(
                [
                    np.ones(len(own_y)) if own is None else own
                    for own, own_y in [(self.weights, self.y), (weights, y)]
                ]
            )
        kinds = self.kinds and table.kinds
        whole = replace(
            self,
            X=np.vstack([self.X, table.values]),
            y=np.concatenate([self.y, y]),
            weights=weights,
            kinds=kinds,
            roles=replace(self.roles, kinds=kinds),
            least_squares=self.dataset.least_squares,
        )
        is_spanned = (
            self.coverage.expansion is None and whole.coef_names() == self.coef_names()
        )
        return whole if is_spanned else whole.rebased()

    def rebased(self) -> Self:
        """Choose the basis of the mean as a fit to all these rows would."""
        return replace(self, roles=self.roles.spanning(self.X), least_squares=None)

    def restarted(self, estimator: Any) -> Self:
        """Prepare these rows for a new estimate of the estimator's kernel."""
        kernel = bound_kernel(estimator.kernel, self.table, self.roles)
        return replace(self.rebased(), kernel=kernel)

    def first_varies_in(self, whole: Self, estimator: Any) -> bool:
        """Tell whether added rows vary `y` or a column for the first time.

        Only a column counts for which the estimator would estimate a parameter. The kernel
        of these rows knows nothing of it, so keeping the kernel would be wrong.
        """
        if estimator.optimizer is None:
            return False
        # Correlated targets each have their own variances.
        is_apart = getattr(estimator, "targets", None) == "correlated"
        pairs = (
            zip(self.columns.T, whole.columns.T, strict=True)
            if is_apart
            else [(self.y, whole.y)]
        )
        if any(are_constant(old) and not are_constant(new) for old, new in pairs):
            return True
        seen = self.roles.seen(self.X.shape[1])
        low, high = self.coverage.bounds[:, seen]
        constant = set(np.flatnonzero(low == high).tolist())
        varying = {at for at in constant if not are_constant(whole.X[:, seen[at]])}
        if not varying or not isinstance(estimator.kernel, Kernel):
            return bool(varying)
        kernel = bound_kernel(estimator.kernel, self.table, self.roles)
        return bool(varying & binding.unidentified_columns(kernel, len(seen), constant))

    @cached_property
    def log_jacobian_of_transforms(self) -> float:
        """The part that is from `transforms`, and from any normalising after them."""
        if self.transforms is None:
            return 0.0
        counts = np.sum(~np.isnan(self.y), axis=0)
        totals = self.transforms.log_jacobians - counts * np.log(self.target_scale)
        n_terms = self.roles.design(self.X[:1]).shape[1]
        shares = powers.jacobian_share(counts, n_terms, self.is_restricted)
        return float(np.sum(shares * totals))

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.X, self.roles, self.table.titles, self.coef_names())

    @property
    def dataset_rows(self) -> Integers:
        """The row of `dataset` that stands for each of these."""
        return np.arange(len(self.X))

    @property
    def source_rows(self) -> Integers:
        """The row of `X` behind each of `order_`'s."""
        return np.arange(len(self.X))

    @cached_property
    def dataset(self) -> Dataset:
        return Dataset.build(
            self.roles.coordinates(self.X),
            self.roles.design(self.X),
            self.roles.basis.log_volume(),
            self.columns,
            self.noise,
            self.is_restricted,
            self.least_squares,
            self.weights,
        )


def _weighed(
    table: Table,
    y: Any,
    given_alpha: Any,
    noise_variance: Any,
    sample_weight: Any,
    known_kinds: list[Kind] | None = None,
) -> tuple[Table, Floats, Floats, Floats | None, Floats | None]:
    """Return rows, targets, alpha, known variances and weights, without rows of weight 0."""
    n_rows = len(table.values)
    targets = read_targets(y, n_rows, may_be_missing=True)
    alpha, known, weights = (
        None if values is None else read_per_row(values, n_rows, name)
        for name, values in [
            ("alpha", given_alpha),
            ("noise_variance", noise_variance),
            ("sample_weight", sample_weight),
        ]
    )
    assert alpha is not None
    if weights is not None:
        weights = np.broadcast_to(weights, n_rows)
        if not (is_kept := weights > 0).any():
            raise ValueError(
                "sample_weight is zero on every row, so there is nothing to fit."
            )
        table = table.with_levels_of(is_kept, known_kinds).rows(is_kept)
        targets, weights = targets[is_kept], weights[is_kept]
        alpha = alpha[is_kept] if len(alpha) > 1 else alpha
        known = known[is_kept] if known is not None and len(known) > 1 else known
        weights = None if (weights == 1).all() else weights
    return table, targets, alpha, known, weights


def _known_noise(
    estimator: Any, alpha: Floats, known: Floats | None, scale: Floats
) -> Floats:
    noise = alpha.copy()
    if not isinstance(estimator.kernel, Kernel) and noise.tolist() == [DEFAULT_ALPHA]:
        noise[0] = 0.0  # a fixed variance would make the units of y matter
    if known is None:
        return noise
    if np.ptp(scale) > 1e-12 * scale[0]:
        raise ValueError(
            "noise_variance cannot be combined with normalize_y=True for targets "
            "of different scales, which would need different covariances. Fit "
            "them separately, or set normalize_y=False."
        )
    return noise + known / scale[0] ** 2


def _target_titles(y: Any, n_targets: int) -> list[str]:
    if n_targets == 1:
        return ["y"]
    return [title_of(name, "y") for name in column_names(y) or range(n_targets)]


def _warn_of_fill_values(y: Any, targets: Floats, bounds: Floats | None = None) -> None:
    for target, title in enumerate(_target_titles(y, targets.shape[1])):
        present = targets[~np.isnan(targets[:, target]), target, None]
        of_target = None if bounds is None else bounds[:, [target]]
        suspicions.warn_of_fill_values(present, [title], of_target)


def bound(estimator: Any, table: Table) -> tuple[Kernel | None, ColumnRoles]:
    """Share the columns out between the kernel and the mean."""
    suspicions.warn_of_fill_values(table.values, table.titles)
    roles = ColumnRoles.of(estimator, table.names, len(table.kinds))
    kernel = bound_kernel(estimator.kernel, table, roles)
    return kernel, roles.with_mean(table, estimator.mean, kernel)


def bound_kernel(
    kernel: Kernel | None, table: Table, roles: ColumnRoles
) -> Kernel | None:
    """Copy a user's kernel for the columns that it sees, and check that they suit it."""
    if not isinstance(kernel, Kernel):  # the defaults suit any columns
        return None
    seen = roles.seen(len(table.kinds))
    names = table.names and [table.names[k] for k in seen]
    kernel = roles.positioned(kernel, table.names, len(table.kinds))
    for longitude, latitude in binding.spherical_columns(kernel, len(seen)):
        if names:
            suspicions.warn_of_latitude_first(names[longitude], names[latitude])
        column = seen[latitude]
        require_latitudes(table.values[:, column], table.titles[column])
    coordinates, titles = (
        roles.coordinates(table.values),
        [table.titles[k] for k in seen],
    )
    is_text = [isinstance(table.kinds[k], tuple) for k in seen]
    kernel = binding.with_levels(kernel, coordinates, titles, is_text)
    return binding.with_domains(kernel, coordinates)


def _warn_of_misreadings(
    estimator: Any,
    kernel: Kernel | None,
    y: Any,
    targets: Floats,
    n_columns: int,
    weights: Floats | None,
) -> None:
    is_correlated = estimator.targets == "correlated"
    if is_correlated and (estimator.optimizer is not None or kernel is None):
        for title, values in zip(
            _target_titles(y, targets.shape[1]), targets.T, strict=True
        ):
            suspicions.warn_of_constant_targets(values[~np.isnan(values)], title)
    elif estimator.optimizer is not None or kernel is None:
        suspicions.warn_of_constant_targets(targets)
    if not (estimator.normalize_y or is_correlated):
        # Draws from one given kernel can differ a good deal, if its range is long.
        suspicions.warn_of_unlike_scales(
            targets, column_names(y), 10 if estimator.optimizer else 1000
        )
    if (
        kernel is not None
        and weights is not None
        and not added_noise(kernel, n_columns)[0]
    ):
        warn_caller(
            "sample_weight divides a row's white noise, but the kernel has none, so only "
            "weights of zero have an effect. Add a WhiteKernel to the kernel."
        )
