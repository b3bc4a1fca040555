"""Check a model against its data, and its approximation against the exact model.

`leave_one_out` does the first. The rest look at no targets, and take the mean as known.
`excess_error` measures a fitted estimator's predictions. The others describe the paper's
approximation, before any refinement, with the fitted kernel if there is one and otherwise
`kernel`.
"""

import copy
import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_random_state

from ._backends.settings import running_with
from ._compiled.jit import Floats
from ._covariance.geometry import Metric
from ._estimators import parameters
from ._estimators.base import BaseVecchia
from ._estimators.data.reading import read_by_use
from ._estimators.data.roles import ColumnRoles
from ._estimators.data.training import TrainingData, bound_kernel
from ._estimators.gaussian.regressor import VecchiaGaussianProcessRegressor
from ._estimators.targets.data import StackedData
from ._estimators.wrappers import Unwrapped, refusing_transformed_targets
from ._fitting.starts import prior_kernel
from ._input.arrays import read_levels, read_per_row
from ._input.limits import LimitError, require_memory
from ._model.dataset import Dataset
from ._sklearn import Interval, check_parameters, validate_params
from ._solvers.response import divergence
from ._structure.repeats import pooled_if_crowded, pooled_like
from ._structure.shards import build_shards
from ._structure.steps import Steps, Structure
from .grouping import GreedyGrouping
from .neighbors import OrderedNeighbors

__all__ = [
    "excess_error",
    "group_statistics",
    "kl_divergence",
    "leave_one_out",
    "relative_efficiency",
]

_MOST_DENSE_ROWS = 10_000
_NOT_FOR_STACKED = (
    "This studies the paper's method on rows of X, but correlated or missing targets are "
    "approximated value by value. Use excess_error, or study one target alone."
)
_ESTIMATOR = {"estimator": [VecchiaGaussianProcessRegressor]}


def leave_one_out(estimator: Any, *, quantiles: ArrayLike | None = None) -> Any:
    """Predict each training row from all the others, without refitting.

    The kernel, any power and any likelihood's parameters are kept; the mean's coefficients
    lose the row too. Other rows at the same place stay in. It costs about as much as
    predicting as many new rows, and is held to the same `approximation_tol`.

    Parameters
    ----------
    estimator : any of the three estimators
        A fitted estimator, or a pipeline or search that ends in one. For responses that
        are not Gaussian, a row's pseudo-observation is taken out.
    quantiles : float or array-like of shape (n_quantiles,), default=None
        For the regressor only: return these quantiles, in place of the mean and std.

    Returns
    -------
    mean : ndarray of shape (n_samples,), or with a column per target or class
        In the order and the units of `y`, without rows that `fit` dropped. A classifier
        gives the probability of the second of two classes, or of each of more. A missing
        target is NaN, and a correlated one is given the other targets of its row.
    std : ndarray of the same shape
        That of the row's own response, so with its weight, its exposure and its known
        noise. A classifier gives that of the probability.
    y_quantiles : ndarray, shaped as by `predict_quantiles`
        Alone, if `quantiles` is given.

    Notes
    -----
    The functions in `metrics` take these as the moments of a normal distribution, which
    suits the regressor without `transform_y`. With it, ask for `quantiles`. Give a
    classifier's `mean` to scikit-learn's reliability diagram or log loss. Judge counts and
    amounts on held-out rows, with `metrics.get_scorer`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_vecchia import VecchiaGaussianProcessRegressor
    >>> from sklearn_vecchia.diagnostics import leave_one_out
    >>> from sklearn_vecchia.metrics import interval_coverage
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (400, 1))
    >>> y = np.sin(X[:, 0]) + rng.normal(0, 0.1, len(X))
    >>> gp = VecchiaGaussianProcessRegressor().fit(X, y)
    >>> print(f"{interval_coverage(y, *leave_one_out(gp), level=0.8):.1f}")
    0.8
    """
    last = Unwrapped.ours(estimator).last
    if quantiles is None:
        return last._left_out()
    if not isinstance(last, VecchiaGaussianProcessRegressor):
        raise TypeError(
            "quantiles is for a VecchiaGaussianProcessRegressor, got "
            f"{type(last).__name__}. Judge other responses on held-out rows."
        )
    return last._left_out_quantiles(read_levels(quantiles))


@refusing_transformed_targets
@validate_params({"estimator": [BaseVecchia]}, prefer_skip_nested_validation=False)
def excess_error(estimator: BaseVecchia, X: ArrayLike) -> Floats:
    """Estimate by what share each prediction's error exceeds the exact model's.

    The error is the root mean square error of the latent field in pointwise prediction,
    with the fitted kernel taken as true. A far closer approximation, with four times the
    cost caps of `fit`, stands in for the exact model, so this may take longer than `fit`.

    Parameters
    ----------
    estimator : any of the three estimators
        A fitted estimator, with any `approximation_tol`.
    X : array-like of shape (n_queries, n_features)
        Query rows.

    Returns
    -------
    excess : ndarray of shape (n_queries,)
        0 is as good as the exact model, and 1 is twice its error. With more than two
        classes, it is the largest among the fields; pass one of `estimators_` for each.
        With correlated or missing targets, it is the largest among those.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF, WhiteKernel
    >>> from sklearn_vecchia import VecchiaGaussianProcessRegressor
    >>> from sklearn_vecchia.diagnostics import excess_error
    >>> X, y = np.random.default_rng(0).random((2, 2000, 1))
    >>> gp = VecchiaGaussianProcessRegressor(RBF(0.3) + WhiteKernel(), optimizer=None)
    >>> print(excess_error(gp.fit(X, y), [[0.5]]).round(2))
    [0.]
    >>> gp = gp.set_params(approximation_tol=None)
    >>> print(excess_error(gp.fit(X, y), [[0.5]]).round())
    [2.]
    """
    fields = estimator._fields()
    queries = fields[0]._queries(X)
    return np.max([_excess_of_field(field, queries) for field in fields], axis=0)


def _excess_of_field(field: BaseVecchia, queries: Floats) -> Floats:
    model = field._fitted_model()
    coordinates = np.vstack(model.data.query_coordinates(queries))
    with field._running() as backend:
        approximate, exact = model.errors(
            coordinates, field.n_neighbors_predict, backend, effort=4
        )
    excess = np.sqrt((approximate + 1e-300) / (exact + 1e-300)) - 1
    return excess.reshape(-1, len(queries)).max(axis=0)


@refusing_transformed_targets
@validate_params(
    _ESTIMATOR
    | {"reference_neighbors": [Interval(Integral, 1, None, closed="left"), None]},
    prefer_skip_nested_validation=False,
)
def kl_divergence(
    estimator: VecchiaGaussianProcessRegressor,
    X: ArrayLike,
    *,
    reference_neighbors: int | None = None,
) -> float:
    """Compute the Kullback-Leibler divergence from the exact model to the approximation.

    It is the log-likelihood that the approximation loses, on average, on data from the
    exact model. It grows with the number of rows.

    Parameters
    ----------
    estimator : VecchiaGaussianProcessRegressor
        Fitted or not.
    X : array-like of shape (n_samples, n_features)
        The rows. If they are the training rows, the fitted structure is used.
    reference_neighbors : int or None, default=None
        Compare with a grouped approximation that has this many neighbours, in linear
        time. The result is then a **lower bound**: it omits the reference's own
        divergence. None is exact for up to 10,000 rows; beyond that it takes four
        times the estimator's neighbours, and warns.

    Returns
    -------
    divergence : float
        In nats.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_vecchia import VecchiaGaussianProcessRegressor
    >>> from sklearn_vecchia.diagnostics import kl_divergence
    >>> from sklearn_vecchia.kernels import Matern
    >>> X = np.random.default_rng(0).random((1000, 2))
    >>> gp = VecchiaGaussianProcessRegressor(Matern(0.2, nu=0.5))
    >>> kl_divergence(gp, X) < 0.1 < kl_divergence(gp.set_params(n_neighbors=5), X)
    True
    """
    with running_with(estimator.n_jobs, verbose=0):
        study = _Study.of(estimator, X)
        _warn_of_a_stand_in_kernel(estimator)
        dataset, kernel, structure = study.dataset, study.kernel, study.structure
        if reference_neighbors is None and len(dataset) > _MOST_DENSE_ROWS:
            reference_neighbors = 4 * structure.neighbors.shape[1]
            warnings.warn(
                f"With more than {_MOST_DENSE_ROWS:,} rows, the result is a lower bound: "
                f"the difference from a reference with {reference_neighbors} neighbors. "
                "Pass reference_neighbors to choose it.",
                stacklevel=4,
            )
        if reference_neighbors is None:
            require_memory(
                10 * len(dataset) ** 2,
                "The exact divergence",
                "Pass reference_neighbors.",
            )
            baseline = divergence.exact_log_determinant(dataset, kernel)
        else:
            steps = Steps(None, OrderedNeighbors(), GreedyGrouping())
            reference = steps.complete(
                structure.order, study.points[structure.order], reference_neighbors
            )
            baseline = divergence.approximate_log_determinant(
                dataset, kernel, reference
            )
        # The quadratic terms cancel (Guinness 2018, theorem 1).
        return max(
            (
                divergence.approximate_log_determinant(dataset, kernel, structure)
                - baseline
            )
            / 2,
            0.0,
        )


@refusing_transformed_targets
@validate_params(_ESTIMATOR, prefer_skip_nested_validation=False)
def relative_efficiency(
    estimator: VecchiaGaussianProcessRegressor, X: ArrayLike
) -> Floats:
    """Compute how much of the data's information on each parameter the estimates use.

    It is the asymptotic variance of the exact maximum-likelihood estimate over that of
    the approximate one, by the sandwich formula of Guinness (2018, section 5). It takes
    dense matrices: one in memory for each parameter, and cubic time.

    Parameters
    ----------
    estimator : VecchiaGaussianProcessRegressor
        Fitted or not.
    X : array-like of shape (n_samples, n_features)
        At most 10,000 rows.

    Returns
    -------
    efficiency : ndarray of shape (n_dims,)
        From 0 to 1, for each entry of the kernel's `theta`.
    """
    with running_with(estimator.n_jobs, verbose=0):
        study = _Study.of(estimator, X)
        _warn_of_a_stand_in_kernel(estimator)
        n_rows, n_dims = len(study.dataset), study.kernel.n_dims
        advice = "Pass the rows of a smaller region, at their full density."
        if n_rows > _MOST_DENSE_ROWS:
            raise LimitError(
                f"relative_efficiency takes at most {_MOST_DENSE_ROWS:,} rows, got "
                f"{n_rows:,}. {advice}"
            )
        require_memory(
            8 * n_rows**2 * (3 * n_dims + 5),
            f"relative_efficiency on {n_rows:,} rows",
            advice,
        )
        if not n_dims:
            return np.empty(0)
        return divergence.efficiencies(study.dataset, study.kernel, study.structure)


@refusing_transformed_targets
@validate_params(_ESTIMATOR, prefer_skip_nested_validation=False)
def group_statistics(
    estimator: VecchiaGaussianProcessRegressor, X: ArrayLike | None = None
) -> dict[str, float]:
    """Describe the blocks, as Table 1 of Guinness (2018) does.

    Parameters
    ----------
    estimator : VecchiaGaussianProcessRegressor
        Fitted or not.
    X : array-like of shape (n_samples, n_features), default=None
        The rows. None is the training rows.

    Returns
    -------
    statistics : dict
        ``n_blocks``; ``mean_block_size`` and ``max_block_size``, which count a block's
        points and their neighbours; ``mean_neighbors`` and ``max_neighbors``, which
        count the points that each point conditions on after grouping.
    """
    with running_with(estimator.n_jobs, verbose=0):
        study = _Study.of(estimator, X)
        shards, _ = build_shards(study.dataset, [], study.structure)
    sizes = np.concatenate([np.diff(shard.blocks.starts) for shard in shards])
    neighbors = np.concatenate([shard.responses()[1] for shard in shards])
    return {
        "n_blocks": len(sizes),
        "mean_block_size": float(sizes.mean()),
        "max_block_size": int(sizes.max()),
        "mean_neighbors": float(neighbors.mean()),
        "max_neighbors": int(neighbors.max()),
    }


@dataclass(frozen=True)
class _Study:
    """An estimator's approximation on some rows, with targets of zero and no mean."""

    dataset: Dataset
    kernel: Kernel
    points: Floats  # in the kernel's metric
    structure: Structure

    @classmethod
    def of(
        cls, estimator: VecchiaGaussianProcessRegressor, X: ArrayLike | None
    ) -> Self:
        check_parameters(estimator)
        structure = weights = None
        if X is None or estimator.__sklearn_is_fitted__():
            model = estimator._fitted_model()
            if isinstance(model.data, StackedData):
                raise ValueError(_NOT_FOR_STACKED)
            rows = model.data.X if X is None else estimator._table(X).values
            kernel, noise = model.kernel, model.data.noise
            roles = model.data.roles.without_mean()
            if np.array_equal(rows, model.data.X):
                structure, weights = model.structure, model.data.weights
            elif len(noise) > 1 or model.data.weights is not None:
                raise ValueError(
                    "The estimator has a noise variance or weight per training row, so X "
                    "must be its training rows."
                )
        elif estimator.targets == "correlated":
            raise ValueError(_NOT_FOR_STACKED)
        else:
            rows, names, _ = table = read_by_use(estimator, X)
            noise = read_per_row(estimator.alpha, len(rows), "alpha")
            roles = ColumnRoles.of(estimator, names, rows.shape[1])
            kernel = prior_kernel(bound_kernel(estimator.kernel, table, roles))

        zeros = np.zeros((len(rows), 1))
        dataset = TrainingData(
            rows, zeros, roles, noise, False, np.zeros(1), np.ones(1), weights
        ).dataset
        count = parameters.neighbor_counts(estimator.n_neighbors)[-1]
        steps = parameters.steps_of(
            estimator, check_random_state(copy.copy(estimator.random_state))
        )
        if structure is None:
            dataset = pooled_if_crowded(dataset, kernel, steps, count)
        elif model.is_pooled:
            dataset, structure = pooled_like(dataset, kernel, structure)
        metric = Metric.of(kernel, dataset.n_columns)
        points = metric(dataset.coordinates)
        if structure is None:
            order = steps.order(metric.by_level(dataset.coordinates))
            structure = steps.complete(order, points[order], count)
        return cls(dataset, kernel, points, structure)


def _warn_of_a_stand_in_kernel(estimator: VecchiaGaussianProcessRegressor) -> None:
    if estimator.kernel is None and not estimator.__sklearn_is_fitted__():
        warnings.warn(
            "With kernel=None and no fit, this measures scikit-learn's default prior, not "
            "the kernel that fit would estimate. Fit first, or pass a kernel.",
            stacklevel=5,
        )
