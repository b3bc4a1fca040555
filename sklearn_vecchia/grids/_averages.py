"""Block kriging."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._compiled.jit import Floats
from .._estimators.wrappers import Unwrapped
from .._input.arrays import read_per_row
from .._input.labels import read_groups
from .._prediction.averages import Regions


def predict_average(
    estimator: Any, X: ArrayLike, groups: ArrayLike, weights: ArrayLike | None = None
) -> tuple[Floats, Floats]:
    """Predict the average of the field over each group of rows (block kriging).

    The standard deviations allow for the covariance between all rows of a group, which is
    never formed. They leave out the noise of new observations, so they do not depend on
    how finely a region is cut. Memory grows with the largest group, not with `X`.

    Parameters
    ----------
    estimator : any of the three estimators
        A fitted estimator, or a pipeline or search that ends in one. A classifier
        averages probabilities, and the generalised regressor the response's mean. Where
        the link is not linear, or the regressor has a `transform_y`, the standard deviation
        comes from seeded draws, and is good to 1% or 2%.
    X : array-like of shape (n_queries, n_features)
        The cells. Repeat one that lies in several regions.
    groups : array-like of shape (n_queries,)
        The label of each row's region.
    weights : array-like of shape (n_queries,), default=None
        Such as areas or populations. They are scaled to sum to one in each group.

    Returns
    -------
    mean : ndarray of shape (n_groups,), or with a column per target or class
        In the order of ``numpy.unique(groups)``. Of two classes, it is the second's.
    std : ndarray of the same shape
        The standard deviation of each average.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_vecchia import VecchiaGaussianProcessRegressor
    >>> from sklearn_vecchia.grids import predict_average
    >>> rng = np.random.default_rng(0)
    >>> X, cells = rng.random((400, 1)), np.linspace(0, 1, 1000)[:, None]
    >>> gp = VecchiaGaussianProcessRegressor().fit(X, rng.normal(4 * X[:, 0], 0.1))
    >>> mean, std = predict_average(gp, cells, np.where(cells[:, 0] < 0.5, "a", "b"))
    >>> print(mean.round(1), std.round(2))
    [1. 3.] [0.01 0.01]
    """
    steps = Unwrapped.ours(estimator)
    fields = steps.last._fields()
    queries = fields[0]._queries(steps.transform(X))
    labels, codes = read_groups(groups, len(queries))
    shares = read_per_row(
        1.0 if weights is None else weights, len(queries), "weights", "X"
    )
    shares = np.broadcast_to(shares, len(queries))
    if not (totals := np.bincount(codes, shares)).all():
        raise ValueError(
            f"The weights of group {labels.tolist()[totals.argmin()]!r} are all zero, so "
            "it has no average. Drop its rows."
        )
    with fields[0]._predicting(include_noise=False) as predictor:
        size = max(predictor.queries_per_distribution() // len(fields), 1)
    places, parts = [], []
    for positions, batch in Regions.of(codes, shares).batches(size):
        places.append(positions)
        parts.append(steps.last._averages(queries[batch.weights.columns], batch))
    mean, std = np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(places))]
    return mean, std
