"""Scores for Gaussian predictions, which judge the uncertainty as well as the mean."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf, ndtri

from ._compiled.jit import Floats
from ._input.arrays import read_errors
from ._sklearn import Interval, StrOptions, validate_params

__all__ = [
    "crps",
    "get_scorer",
    "interval_coverage",
    "interval_score",
    "negative_log_predictive_density",
]

_LEVEL = {"level": [Interval(Real, 0, 1, closed="neither")]}


def crps(y_true: ArrayLike, y_mean: ArrayLike, y_std: ArrayLike) -> float:
    """Compute the mean continuous ranked probability score. Lower is better.

    It is in the units of `y`, and is the absolute error where `y_std` is zero.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_targets)
        Observed values.
    y_mean, y_std : array-like of the same shape
        The predictive means and standard deviations.

    Returns
    -------
    score : float
        The mean over all entries.

    Examples
    --------
    >>> from sklearn_vecchia.metrics import crps
    >>> round(crps([0.0, 1.0], [0.0, 0.0], [1.0, 1.0]), 3)
    0.418
    """
    errors, std = read_errors(y_true, y_mean, y_std)
    z = _standardized(errors, std)
    spread = (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    return float(np.mean(errors * erf(z / np.sqrt(2)) + std * spread))


def negative_log_predictive_density(
    y_true: ArrayLike, y_mean: ArrayLike, y_std: ArrayLike
) -> float:
    """Compute the mean negative log density of the observations. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_targets)
        Observed values.
    y_mean, y_std : array-like of the same shape
        The predictive means, and standard deviations that are all positive.

    Returns
    -------
    score : float
        The mean over all entries, in nats.
    """
    errors, std = read_errors(y_true, y_mean, y_std)
    if not std.all():
        raise ValueError(
            "y_std holds a zero, which has no density. Predict with noise, or use crps."
        )
    return float(
        np.mean(_standardized(errors, std) ** 2 / 2 + np.log(std * np.sqrt(2 * np.pi)))
    )


@validate_params(_LEVEL, prefer_skip_nested_validation=True)
def interval_coverage(
    y_true: ArrayLike, y_mean: ArrayLike, y_std: ArrayLike, *, level: float = 0.95
) -> float:
    """Compute the share of observations inside their central predictive intervals.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_targets)
        Observed values.
    y_mean, y_std : array-like of the same shape
        The predictive means and standard deviations.
    level : float, default=0.95
        The intervals' probability, which the result should be close to.

    Returns
    -------
    coverage : float
        From 0 to 1.
    """
    errors, std = read_errors(y_true, y_mean, y_std)
    return float(np.mean(np.abs(errors) <= ndtri((1 + level) / 2) * std))


@validate_params(_LEVEL, prefer_skip_nested_validation=True)
def interval_score(
    y_true: ArrayLike, y_mean: ArrayLike, y_std: ArrayLike, *, level: float = 0.95
) -> float:
    """Compute the mean interval score. Lower is better.

    It is an interval's width, plus ``2 / (1 - level)`` times the distance by which the
    observation falls outside it.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_targets)
        Observed values.
    y_mean, y_std : array-like of the same shape
        The predictive means and standard deviations.
    level : float, default=0.95
        The probability of the central intervals.

    Returns
    -------
    score : float
        The mean over all entries, in the units of `y`.
    """
    errors, std = read_errors(y_true, y_mean, y_std)
    half_widths = ndtri((1 + level) / 2) * std
    misses = np.maximum(np.abs(errors) - half_widths, 0.0)
    return float(np.mean(2 * half_widths + 2 / (1 - level) * misses))


_SCORES: dict[str, Callable[[Any, Any, Any, float], float]] = {
    "neg_crps": lambda y, mean, std, _: -crps(y, mean, std),
    "log_predictive_density": lambda y, mean, std, _: (
        -negative_log_predictive_density(y, mean, std)
    ),
    "interval_coverage": lambda y, mean, std, level: interval_coverage(
        y, mean, std, level=level
    ),
    "neg_interval_score": lambda y, mean, std, level: (
        -interval_score(y, mean, std, level=level)
    ),
}


@validate_params(
    _LEVEL | {"name": [StrOptions(set(_SCORES))]}, prefer_skip_nested_validation=True
)
def get_scorer(
    name: str, *, level: float = 0.95
) -> Callable[[Any, ArrayLike, ArrayLike], float]:
    """Return a scorer for the `scoring` argument of searches and cross-validation.

    It works on any estimator, or pipeline, whose `predict` takes ``return_std=True``.

    Parameters
    ----------
    name : {"neg_crps", "log_predictive_density", "neg_interval_score", \
"interval_coverage"}
        Higher is better, as scikit-learn expects. Coverage is there to be reported:
        maximising it would only widen the intervals.
    level : float, default=0.95
        The probability of the intervals, for the last two.

    Returns
    -------
    scorer : callable
        ``scorer(estimator, X, y)`` gives a float.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_vecchia import VecchiaGaussianProcessRegressor
    >>> from sklearn_vecchia.metrics import get_scorer
    >>> search = GridSearchCV(
    ...     VecchiaGaussianProcessRegressor(),
    ...     {"n_neighbors": [10, 30]},
    ...     scoring=get_scorer("neg_crps"),
    ... )
    """
    return _Scorer(name, level)


@dataclass(frozen=True, repr=False)
class _Scorer:
    """Fitted searches store one, so its name and fields are part of the stored format."""

    name: str
    level: float

    def __call__(self, estimator: Any, X: ArrayLike, y: ArrayLike) -> float:
        mean, std = _mean_and_std(estimator, X)
        return _SCORES[self.name](y, mean, std, self.level)

    def __repr__(self) -> str:
        return f"get_scorer({self.name!r}, level={self.level})"


def _mean_and_std(estimator: Any, X: Any) -> tuple[Any, Any]:
    # A fitted search's own `predict` takes no options.
    return getattr(estimator, "best_estimator_", estimator).predict(X, return_std=True)


def _standardized(errors: Floats, std: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(errors / np.maximum(std, np.finfo(float).tiny), -1e150, 1e150)
