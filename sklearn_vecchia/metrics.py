"""Scores that judge the uncertainty of predictions as well as their mean.

The functions take a mean and a standard deviation as those of a normal distribution. For
counts, amounts and transformed targets use `get_scorer`, which asks the estimator for the
real distribution.
All pass over the NaN entries of a two-dimensional `y_true`, which are missing values.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest

from ._compiled.jit import Flags, Floats
from ._input.arrays import read_errors, read_per_row
from ._model import normal_scores
from ._model.predictive import Distribution
from ._sklearn import AcceptsSampleWeight, Interval, StrOptions, validate_params
from ._validation import HeldOut, mean_and_std, refuse_labels, with_stand_ins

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
    return float(np.mean(normal_scores.crps(*_errors_and_std(y_true, y_mean, y_std))))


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
    return float(
        -np.mean(normal_scores.log_densities(*_errors_and_std(y_true, y_mean, y_std)))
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
    errors, std = _errors_and_std(y_true, y_mean, y_std)
    return float(np.mean(normal_scores.are_covered(errors, std, level)))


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
    errors, std = _errors_and_std(y_true, y_mean, y_std)
    return float(np.mean(normal_scores.interval_scores(errors, std, level)))


def _errors_and_std(y_true: Any, y_mean: Any, y_std: Any) -> tuple[Floats, Floats]:
    refuse_labels(y_true, y_mean, y_std)
    return read_errors(y_true, y_mean, y_std)


# Each gives a score per entry, and higher is better.
_SCORES: dict[str, Callable[[Floats, Floats, float], Floats | Flags]] = {
    "neg_crps": lambda errors, std, _: -normal_scores.crps(errors, std),
    "log_predictive_density": lambda errors, std, _: normal_scores.log_densities(
        errors, std
    ),
    "interval_coverage": normal_scores.are_covered,
    "neg_interval_score": lambda *arguments: -normal_scores.interval_scores(*arguments),
}
# The same, under an estimator's own distribution.
_RESPONSE_SCORES: dict[str, Callable[[Distribution, Floats, float], Floats]] = {
    "neg_crps": lambda predictive, y, _: -predictive.crps(y),
    "log_predictive_density": lambda predictive, y, _: predictive.log_density(y),
    "interval_coverage": lambda predictive, y, level: predictive.coverage(y, level),
    "neg_interval_score": lambda predictive, y, level: (
        -predictive.interval_scores(y, level)
    ),
}


@validate_params(
    _LEVEL | {"name": [StrOptions(set(_SCORES))]}, prefer_skip_nested_validation=True
)
def get_scorer(name: str, *, level: float = 0.95) -> "_Scorer":
    """Return a scorer for the `scoring` argument of searches and cross-validation.

    It works on any regressor, or pipeline, whose `predict` takes ``return_std=True``.
    A :class:`~sklearn_vecchia.VecchiaGeneralizedRegressor`, or our regressor with
    `transform_y`, is judged by its predictive distribution, and any other by a normal one.
    For a classifier, use scikit-learn's "neg_log_loss" or "neg_brier_score".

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
        ``scorer(estimator, X, y, sample_weight=None)`` gives a float. Weights make it a
        weighted mean over the rows, and do not change the predictions.

    Notes
    -----
    A count, or an amount of exactly zero, has a probability, which stands for its density.
    It counts as covered by the part of that probability that lies inside the interval, so
    a correct model's coverage is `level`. A binomial share gets its trials' mean score.

    A search passes its `sample_weight` on to this scorer as it does to scikit-learn's
    own. With metadata routing, ask for that with
    ``scorer.set_score_request(sample_weight=True)``; by default the rows weigh the same.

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


@dataclass(unsafe_hash=True, repr=False)
class _Scorer(AcceptsSampleWeight):
    """Fitted searches store one, so its name and fields are part of the stored format."""

    name: str
    level: float
    # Older stored scorers lack this. With scikit-learn's default of None, programs that
    # route weights to `fit` alone would raise.
    weight_request: bool | str | None = field(default=False, hash=False)

    def __call__(
        self,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        scores, is_present = self._scores(estimator, X, y)
        weights = is_present.astype(float)
        if sample_weight is not None:
            weights *= read_per_row(sample_weight, len(scores), "sample_weight")[
                :, None
            ]
        if not weights.any():
            raise ValueError(
                "sample_weight is zero on every row, so there is nothing to score."
            )
        return float(np.average(scores[is_present], weights=weights[is_present]))

    def _scores(
        self, estimator: Any, X: ArrayLike, y: ArrayLike
    ) -> tuple[Floats, Flags]:
        """Score each row's targets, and flag those that are not missing."""
        if (held_out := HeldOut.of(estimator, X, y)) is not None:
            score = _RESPONSE_SCORES[self.name]
            scores = held_out.scores(
                lambda predictive, responses: score(predictive, responses, self.level)
            )
            return scores, held_out.is_present
        mean, std = mean_and_std(estimator, X)
        targets, is_present = with_stand_ins(y, len(mean))
        flat = _SCORES[self.name](*read_errors(targets, mean, std), self.level)
        return flat.astype(float).reshape(is_present.shape), is_present

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing should pass weights to this scorer.

        Parameters
        ----------
        sample_weight : bool, str or None
            True asks for them, a string asks for them under that name, False does
            without them, and None makes it an error to pass them.

        Returns
        -------
        self : object
            The scorer.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "This method is only available when metadata routing is enabled. You can "
                "enable it using sklearn.set_config(enable_metadata_routing=True)."
            )
        self._request_for(sample_weight)  # which refuses an invalid one
        self.weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn what to pass to this scorer.

        Returns
        -------
        request : MetadataRequest
            What `set_score_request` asked for.
        """
        return self._request_for(self.weight_request)

    def _request_for(self, sample_weight: bool | str | None) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=sample_weight)
        return request

    def __repr__(self) -> str:
        return f"get_scorer({self.name!r}, level={self.level})"
