"""What `transform_y` makes of the targets: their checks, and each one's power.

A power p maximises the profile log-likelihood of its own target's rows,

    l(p) = max_theta log N(h_p(y); mean, Cov(theta)) + sum_i log h_p'(y_i)

1. Start at the best power for independent rows.
2. Take a sample of large data, with dense patches, and fit the kernel to it.
3. Try other powers. Each goes on from the nearest estimate of the kernel, with the same
   neighbours, so that the profile is smooth.

See "Transformed targets" in doc/mathematics.md.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import THREADS
from ..._backends.settings import quietly
from ..._compiled.jit import Floats
from ..._covariance.geometry import Metric
from ..._fitting.optimiser.parabolas import maximise_profile
from ..._fitting.stages import Fitter, Stage
from ..._fitting.starts import default_kernel
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ..._model.transforms import LOG, Transform, Transforms
from ..._refinement.choose import ALWAYS_DENSE_ROWS
from ..._solvers.factory import FirstSolvers, dense_solver, solver_for
from ..._structure import repeats
from ..._structure.approximation import Approximation
from ..._structure.sample import scattered_and_dense
from ..._structure.steps import DEFAULT_STEPS
from .roles import ColumnRoles

# A power from n rows loses about 1 / (2 n) of log-likelihood on each of the others.
_THINNING, _FEWEST_ROWS, _MOST_ROWS, _PATCH_SIZE = 32, 4000, 32_000, 100
_N_NEIGHBORS, _MAX_ITER, _TOL = 30, 50, 1e-4
_FEWEST_VALUES = 3  # any power maps two values as a line does
_FIRST_STEP = 1.5  # standard errors
_INSTEAD_OF_LOG = (
    'Use transform_y="power", which takes any sign, or add a constant to y. For amounts '
    "that are often exactly zero, use VecchiaGeneralizedRegressor with "
    'likelihood="tweedie" or "hurdle_gamma".'
)


class Setting(NamedTuple):
    """All that the likelihood of a power depends on, but the targets."""

    X: Floats
    roles: ColumnRoles
    kernel: Kernel | None
    alpha: Floats  # in the kernel's units: one, or one per row
    known: Floats | None  # likewise, but in the units of y squared
    weights: Floats | None


def chosen_transforms(estimator: Any, columns: Floats, setting: Setting) -> Transforms:
    """Choose one for each column of `y`, and estimate any powers."""
    if estimator.transform_y == "log":
        return Transforms.of([Transform(LOG)] * columns.shape[1])
    _refuse_shared_noise(setting.known, columns.shape[1])
    with quietly():
        return Transforms.of([estimated(estimator, y, setting) for y in columns.T])


def transformed(
    transforms: Transforms, columns: Floats, known: Floats | None, titles: list[str]
) -> tuple[Transforms, Floats, Floats | None]:
    """Take in rows. Return their z, and Var z = h'(y)² Var y for known variances."""
    for transform, y, title in zip(
        transforms.by_target, columns.T, titles, strict=True
    ):
        _refuse_signs(transform, y, title)
    _refuse_shared_noise(known, len(titles))
    if known is not None:
        slopes = np.exp(transforms.by_target[0].log_slope(columns[:, 0]))
        known = known * np.nan_to_num(slopes) ** 2
    return transforms.having_seen(columns), transforms.forward(columns), known


def jacobian_share(n_rows: Any, n_terms: int, is_restricted: bool) -> Any:
    """Weigh a log-Jacobian. REML is a density of n - p contrasts, so takes that share."""
    return 1 - np.minimum(n_terms / np.maximum(n_rows, 1), 1) * is_restricted


def _refuse_signs(transform: Transform, y: Floats, title: str) -> None:
    if not (is_wrong := transform.refuses(y)).any():
        return
    fault = (
        f"{title} is zero or negative in {is_wrong.sum():,} row(s), the first of which "
        f"holds {y[is_wrong][0]:g}"
    )
    if transform.kind == LOG:
        raise ValueError(
            f'transform_y="log" needs positive values, but {fault}. {_INSTEAD_OF_LOG}'
        )
    raise ValueError(
        f"{fault}. partial_fit keeps the Box-Cox transform, which was chosen for positive "
        "values. Call fit with all rows, which will choose Yeo-Johnson's."
    )


def _refuse_shared_noise(known: Floats | None, n_targets: int) -> None:
    if known is not None and n_targets > 1:
        raise ValueError(
            "noise_variance cannot be combined with transform_y for several targets, since "
            "it would differ between them once they are transformed. Fit them separately, "
            "or pass the variances of the transformed values as alpha."
        )


def estimated(estimator: Any, y: Floats, setting: Setting) -> Transform:
    """Estimate one target's power, from the rows in which it is present."""
    present = y[~np.isnan(y)]
    if not len(present):
        return Transform.linear_for(np.zeros(1))
    linear = Transform.linear_for(present)
    if len(np.unique(present)) < _FEWEST_VALUES:
        return linear
    rows = _Rows.of(estimator, y, setting)
    if len(rows.y) < rows.template.design.shape[1] + _FEWEST_VALUES:
        return linear

    bounds = linear.power_bounds(present)
    power = minimize_scalar(
        lambda power: -rows.independent_likelihood(replace(linear, power=power)),
        bounds=bounds,
        options={"xatol": 1e-3},
    ).x
    start = replace(linear, power=float(power))
    profile = _Profile(estimator, rows, start, setting.kernel)
    step = _FIRST_STEP * rows.rough_error(start)
    power, error = maximise_profile(profile, start.power, step, bounds)
    return replace(linear, power=power, power_error=error)


@dataclass(frozen=True)
class _Rows:
    """One target's rows, or a sample of them."""

    template: Dataset  # its noise is `alpha`, without the weights
    y: Floats
    known: Floats

    @classmethod
    def of(cls, estimator: Any, y: Floats, setting: Setting) -> Self:
        X, roles, _, alpha, known, weights = setting
        # As its residuals, these follow the dataset's rows into a sample.
        columns = np.column_stack(
            np.broadcast_arrays(y, 0.0 if known is None else known)
        )
        dataset = Dataset(
            roles.coordinates(X),
            roles.design(X),
            np.zeros((0, 2)),
            columns,
            np.broadcast_to(alpha, len(y)),
            estimator.criterion == "reml",
            0.0,
            weights,
        )
        if np.isnan(y).any():
            dataset = dataset.subset(np.flatnonzero(~np.isnan(y)))
        size = int(np.clip(len(dataset) // _THINNING, _FEWEST_ROWS, _MOST_ROWS))
        if len(dataset) > size:
            some = dataset.subset(np.arange(0, len(dataset), len(dataset) // size))
            metric = Metric.of(default_kernel(some), dataset.n_columns).steadied()
            dataset = scattered_and_dense(dataset, metric, size, _PATCH_SIZE)
        return cls(dataset, *dataset.residuals.T)

    def dataset(self, z: Floats, noise: Floats) -> Dataset:
        template = self.template
        return Dataset.build(
            template.coordinates,
            template.design,
            template.log_volume,
            z[:, None],
            noise,
            template.is_restricted,
            weights=template.weights,
        )

    def independent_likelihood(self, transform: Transform) -> float:
        """Compute the log-likelihood per row if z is independent, less a constant."""
        with np.errstate(all="ignore"):
            spread = np.std(transform.forward(self.y))
            value = transform.log_slope(self.y).mean() - np.log(spread)
        return float(value) if np.isfinite(value) else -1e100

    def rough_error(self, transform: Transform) -> float:
        """Guess the power's standard error: 1 / sqrt(3/2 n Var log r), if lognormal."""
        spread = np.std(replace(transform, power=0.0).log_slope(self.y))
        return float(1 / max(spread * np.sqrt(1.5 * len(self.y)), 1e-10))


class _Profile:
    """The log-likelihood of a power, at the best kernel for it."""

    def __init__(
        self, estimator: Any, rows: _Rows, start: Transform, kernel: Kernel | None
    ) -> None:
        self._rows, self._start, self._kernel = rows, start, kernel
        self._normalizes = estimator.normalize_y
        self._optimizer = None if estimator.optimizer is None else "fisher_scoring"
        if estimator.targets == "correlated":
            # Its variances are in matrices between the targets, so it says little of one.
            self._kernel, self._optimizer = None, "fisher_scoring"
        self._stages: dict[float, Stage] = {}
        self._approximation: Approximation | None = None
        self._is_pooled = False

    def __call__(self, power: float) -> float:
        dataset, log_jacobian = self._transformed(replace(self._start, power=power))
        if self._approximation is None:
            stage = self._first_fit(dataset)
        else:
            nearest = min(self._stages, key=lambda other: abs(other - power))
            stage = self._refit(dataset, self._stages[nearest], self._approximation)
        self._stages[power] = stage
        return stage.evaluation.value + log_jacobian

    def _transformed(self, transform: Transform) -> tuple[Dataset, float]:
        """Return the rows as the kernel sees them, and the log-Jacobian of that."""
        rows, template = self._rows, self._rows.template
        z, log_slopes = transform.forward(rows.y), transform.log_slope(rows.y)
        alpha, scale = template.noise, 1.0
        if self._normalizes:
            z, scale = z - z.mean(), z.std() or 1.0
        elif self._kernel is None:
            # The default kernel suits any scale. At a fixed one, its estimate moves less.
            scale = z.std() or 1.0
            alpha = alpha / scale**2
        log_slopes -= np.log(scale)
        noise = (
            alpha + rows.known * np.exp(2 * log_slopes) if rows.known.any() else alpha
        )
        share = jacobian_share(len(z), template.design.shape[1], template.is_restricted)
        return rows.dataset(z / scale, noise), float(share * log_slopes.sum())

    def _first_fit(self, dataset: Dataset) -> Stage:
        kernel = default_kernel(dataset) if self._kernel is None else self._kernel
        sites = repeats.pooled_if_crowded(
            dataset, kernel, DEFAULT_STEPS, _N_NEIGHBORS, warn=False
        )
        fitter = self._fitter(sites, Parameters.of(kernel, sites))
        (stage,), solver = fitter.fit([_N_NEIGHBORS], 0, np.random.RandomState(0))
        self._approximation, self._is_pooled = (
            solver.approximation,
            sites is not dataset,
        )
        return stage

    def _refit(
        self, dataset: Dataset, near: Stage, approximation: Approximation
    ) -> Stage:
        sites = repeats.pooled(dataset, near.kernel) if self._is_pooled else dataset
        solver = solver_for(approximation, sites, near.kernel, THREADS)
        if self._optimizer is None or not len(near.parameters):
            return replace(near, evaluation=solver.evaluate(near.parameters))
        return self._fitter(sites, near.parameters).polish(
            solver, replace(near, n_iter=0)
        )

    def _fitter(self, sites: Dataset, start: Parameters) -> Fitter:
        first = FirstSolvers(is_steadied=True)
        build = dense_solver if len(sites) <= ALWAYS_DENSE_ROWS else first
        return Fitter(
            sites, start, build, first.pilot_for, self._optimizer, _MAX_ITER, _TOL
        )
