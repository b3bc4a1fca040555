"""`class_weight`: a change of the classes' prior odds, made after the fit.

With weights w, the predictive probabilities p become q_k = w_k p_k / sum_j w_j p_j, whose
largest is the choice with the least weighted error. Weighting the likelihood instead would
pass each rare row off as many, and the field would bend to fit it.

Draws and standard deviations need a field whose average is q. Adding log w to the field
falls short of that where the field is uncertain, so each query's shift is solved for.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, logit, logsumexp, ndtri

from ...._compiled.jit import Floats
from ...._model.families.links import LOGIT
from .contests import Contest
from .probabilities import LEAST_CHANCE, Moments

# A probability of 1e-13. The link's quadrature loses the tail a little further out.
_LARGEST_LOG_ODDS = 30.0
# In log-odds. Variances from 0 to 1e5 took at most 4 of the steps.
_TOLERANCE, _MOST_STEPS = 1e-6, 20


def read_class_weight(class_weight: Any, classes: Any, totals: Floats) -> Floats | None:
    """Return log w by class, or None if all are equal. `totals` are the classes' sizes."""
    if class_weight is None:
        return None
    if isinstance(class_weight, str):
        weights = 1 / totals
    else:
        weights = _listed_weights(class_weight, classes)
    return np.log(weights) if np.ptp(weights) > 0 else None


def _listed_weights(class_weight: Mapping[Any, Any], classes: Any) -> Floats:
    for label, weight in class_weight.items():
        if not (isinstance(weight, Real) and 0 < float(weight) < np.inf):
            raise ValueError(
                "class_weight must give each class a positive, finite number, but "
                f"{label!r} has {weight!r}. To leave a class out, drop its rows."
            )
    # As in scikit-learn, a dict that covers every class may name more: a fold can lack one.
    unknown = class_weight.keys() - set(classes)
    if unknown and set(classes) - class_weight.keys():
        raise ValueError(
            f"class_weight names {sorted(unknown, key=str)}, but the classes of y are "
            f"{classes.tolist()}. Use those labels as its keys."
        )
    return np.array([class_weight.get(label, 1.0) for label in classes], float)


def weighted_log_odds(
    moments: Moments, contests: Sequence[Contest], log_weights: Floats
) -> Floats:
    """Return the log-odds of q in each contest, of shape (n_queries, n_fields)."""
    if contests[0].rival is not None:
        rivals, subjects = np.array(contests).T
        plain = np.column_stack([_predictive_log_odds(*field) for field in moments])
        return plain + (log_weights[subjects] - log_weights[rivals])
    chances = np.column_stack([LOGIT.moments(*field)[0] for field in moments])
    scores = np.log(np.maximum(chances, LEAST_CHANCE)) + log_weights
    rests = [logsumexp(np.delete(scores, k, 1), axis=1) for k in range(len(contests))]
    return scores - np.column_stack(rests)


def shifted(moments: Moments, log_odds: Floats) -> Moments:
    """Move each field's means until its averaged probabilities have these log-odds."""
    return [
        (_mean_with_log_odds(target, variance), variance)
        for target, (_, variance) in zip(log_odds.T, moments, strict=True)
    ]


def moved(draws: list[Floats], before: Moments, after: Moments) -> list[Floats]:
    """Shift each field's draws, of shape (n_queries, n_draws), as its means were."""
    if after is before:
        return draws
    return [
        values + (new - old)[:, None]
        for values, (old, _), (new, _) in zip(draws, before, after, strict=True)
    ]


def _predictive_log_odds(mean: Floats, variance: Floats) -> Floats:
    """Compute logit E[expit(f)] from the rarer outcome, which keeps its digits."""
    rare, _ = LOGIT.moments(-np.abs(mean), variance)
    return -np.sign(mean) * logit(np.maximum(rare, LEAST_CHANCE))


def _mean_with_log_odds(log_odds: Floats, variance: Floats) -> Floats:
    """Solve logit E[expit(f)] = log_odds for the mean of a normal f, by Newton's method.

    The left side is odd in the mean, and concave where that is negative. With p the average
    and s the variance of expit(f), its derivative is 1 - s / (p (1 - p)).
    """
    target = -np.minimum(np.abs(log_odds), _LARGEST_LOG_ODDS)
    # This start is right in both limits: no variance, and a logistic that is a step.
    mean = -np.hypot(target, ndtri(expit(target)) * np.sqrt(variance))
    rows = np.arange(len(mean))
    for _ in range(_MOST_STEPS):
        chance, spread = LOGIT.moments(mean[rows], variance[rows])
        gaps = target[rows] - logit(chance)
        mean[rows] += gaps / (1 - spread / (chance * (1 - chance)))
        rows = rows[np.abs(gaps) > _TOLERANCE]
        if not len(rows):
            break
    return -np.sign(log_odds) * mean
