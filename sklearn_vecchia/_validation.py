"""What the scorers and the calibration display share: predictions of held-out rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import ClassifierMixin

from ._backends import THREADS, collect, spans
from ._compiled.jit import Flags, Floats
from ._estimators.base import BaseVecchia
from ._estimators.wrappers import Unwrapped, refuse_transformed_target
from ._input.arrays import read_targets
from ._model.predictive import ENTRIES_PER_CHUNK, Distribution

_FEWEST_LABELS = 10  # fewer measurements may well take two values by chance
_FOR_CLASSES = (
    "For classes, draw a reliability diagram with sklearn.calibration.CalibrationDisplay, "
    "and score the probabilities with scikit-learn's 'neg_log_loss' or 'neg_brier_score'."
)


class HeldOut(NamedTuple):
    """Responses, with an estimator's distribution of each. Both are by entry of `y`."""

    estimator: BaseVecchia
    predictive: Distribution
    y: Floats
    is_present: Flags  # (n_rows, n_targets)

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any) -> Self | None:
        """Predict `X`. Return None for a regressor whose predictions are normal."""
        steps = Unwrapped.of(estimator)
        regressor = steps.last
        if isinstance(regressor, ClassifierMixin):
            raise TypeError(
                f"{type(regressor).__name__} is a classifier, but this judges predictions "
                f"of numbers. {_FOR_CLASSES}"
            )
        if not isinstance(regressor, BaseVecchia) or regressor._predicts_normals:
            return None
        predictive = regressor._predictive(steps.transform(X))
        responses, is_present = with_stand_ins(
            y, len(predictive) // predictive.n_targets
        )
        if responses.size != len(predictive):
            raise ValueError(
                f"y has {responses[0].size} target(s), but the estimator predicts "
                f"{predictive.n_targets}."
            )
        predictive.check(responses.ravel())
        return cls(regressor, predictive, responses.ravel(), is_present)

    def scores(self, score: Callable[[Distribution, Floats], Floats]) -> Floats:
        """Score every entry. Rows and targets are the result's last axes."""

        def score_span(span: slice) -> Floats:
            return score(self.predictive[span], self.y[span])

        with self.estimator._fields()[0]._running():
            parts = collect(THREADS, score_span, spans(len(self.y), ENTRIES_PER_CHUNK))
        scores = np.concatenate(parts, axis=-1)
        return scores.reshape(*scores.shape[:-1], *self.is_present.shape)


def with_stand_ins(y: Any, n_rows: int) -> tuple[Floats, Flags]:
    """Read targets, with a 1 for each that is missing. Flag the others, in a table."""
    targets = read_targets(y, n_rows, may_be_missing=True)
    is_present = ~np.isnan(targets)
    if not is_present.any():
        raise ValueError("y has no values, so there is nothing to score.")
    return np.where(is_present, targets, 1.0), is_present.reshape(n_rows, -1)


def mean_and_std(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Predict, also from a fitted search, whose `predict` takes no options."""
    refuse_transformed_target(estimator)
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
