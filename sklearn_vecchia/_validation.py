"""What the scorers and the calibration display share: predictions of held-out rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import column_or_1d

from ._backends import THREADS, collect, spans
from ._compiled.jit import Floats
from ._estimators.laplace.generalized import VecchiaGeneralizedRegressor
from ._estimators.wrappers import Unwrapped
from ._input.arrays import read_targets
from ._input.caller import warn_caller
from ._model.families.links import LOG
from ._model.families.predictive import Predictive

_ROWS_PER_CHUNK = 512  # as in predict_quantiles; a density's nodes then take 2 MB
_FEWEST_LABELS = 10  # fewer measurements may well take two values by chance
_FOR_CLASSES = (
    "For classes, draw a reliability diagram with sklearn.calibration.CalibrationDisplay, "
    "and score the probabilities with scikit-learn's 'neg_log_loss' or 'neg_brier_score'."
)


class HeldOut(NamedTuple):
    """Responses, with the generalised regressor's distribution of each."""

    regressor: VecchiaGeneralizedRegressor
    predictive: Predictive
    y: Floats

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any) -> Self | None:
        """Predict `X`. Return None for other regressors, whose predictions are normal."""
        steps = Unwrapped.of(estimator)
        regressor = steps.last
        if isinstance(regressor, ClassifierMixin):
            raise TypeError(
                f"{type(regressor).__name__} is a classifier, but this judges predictions "
                f"of numbers. {_FOR_CLASSES}"
            )
        if not isinstance(regressor, VecchiaGeneralizedRegressor):
            return None
        mean, variance = regressor._moments_with_exposure(steps.transform(X))
        family, shapes = regressor._outcomes.family, regressor._model.parameters.shapes
        responses = column_or_1d(read_targets(y, len(mean)))
        if (is_wrong := ~family.allows(responses)).any():
            raise ValueError(
                f"With likelihood={family.name!r}, y must be {family.support}, but row "
                f"{is_wrong.argmax()} holds {responses[is_wrong][0]:g}."
            )
        if family.is_discrete and family.link is LOG and (responses % 1).any():
            warn_caller(
                "y holds fractions, but each row is judged as a single count. To judge "
                "rates, fit the counts, and name the column of their effort as exposure.",
                UserWarning,
            )
        # An exposure of zero has a latent mean of -inf.
        mean = np.where(mean == -np.inf, np.log(1e-300), mean)
        return cls(regressor, Predictive(family, shapes, mean, variance), responses)

    def scores(self, score: Callable[[Predictive, Floats], Floats]) -> Floats:
        """Score the rows on the regressor's threads. Rows are the result's last axis."""

        def score_span(span: slice) -> Floats:
            return score(self.predictive[span], self.y[span])

        with self.regressor._running():
            parts = collect(THREADS, score_span, spans(len(self.y), _ROWS_PER_CHUNK))
        return np.concatenate(parts, axis=-1)


def mean_and_std(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Predict, also from a fitted search, whose `predict` takes no options."""
    return getattr(estimator, "best_estimator_", estimator).predict(X, return_std=True)


def refuse_labels(y_true: Any, y_mean: Any, y_std: Any) -> None:
    """Raise if these are labels with their probabilities, as from `leave_one_out`."""
    try:
        labels = np.asarray(y_true)
        chances, std = np.asarray(y_mean, float), np.asarray(y_std, float)
    except (TypeError, ValueError):
        return  # whoever reads them next says what is wrong
    if labels.size < _FEWEST_LABELS or chances.shape != std.shape or not std.any():
        return
    # No probability with a mean of p has a variance above p (1 - p).
    is_probability = (chances >= 0) & (chances <= 1) & (std <= 0.5)
    if not is_probability.all() or (std**2 > chances * (1 - chances) + 1e-3).any():
        return
    if chances.size > labels.size:
        are_labels = np.allclose(chances.sum(axis=-1), 1)
    else:
        are_labels = len(set(labels.ravel().tolist())) == 2
    if are_labels:
        raise ValueError(
            "y_true holds class labels and y_mean their probabilities, around which a "
            f"normal distribution means nothing. {_FOR_CLASSES}"
        )
