"""Which classes each latent field tells apart, and how pairs of classes vote."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...._compiled.jit import Floats, Integers
from ...data.outcomes import OutcomeData


class Contest(NamedTuple):
    """A field is the log-odds of `subject` against `rival`. Both index `classes_`."""

    rival: int | None  # None stands for all other classes
    subject: int

    def outcomes(
        self, classes: Any, labels: Any, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Give each row a target of 0 or 1, and a weight of 0 if it takes no part."""
        is_subject = labels == classes[self.subject]
        if self.rival is not None:
            weights = weights * (is_subject | (labels == classes[self.rival]))
        return is_subject * 1.0, weights

    def title(self, classes: Any) -> str:
        rival = "the rest" if self.rival is None else classes[self.rival]
        return f"{classes[self.subject]} against {rival}"


def contests_of(n_classes: int, is_pairwise: bool) -> list[Contest]:
    """List one contest per field, in the order of `estimators_`."""
    if is_pairwise or n_classes == 2:
        return [Contest(*pair) for pair in combinations(range(n_classes), 2)]
    return [Contest(None, subject) for subject in range(n_classes)]


def class_totals(contests: Sequence[Contest], fitted: Sequence[OutcomeData]) -> Floats:
    """Sum the sample weights of each class, from the rows that each field holds."""
    totals = np.zeros(contests[-1].subject + 1)
    for (rival, subject), data in zip(contests, fitted, strict=True):
        of_rival, totals[subject] = np.bincount(data.y.astype(int), data.weights, 2)
        if rival is not None:
            totals[rival] = of_rival
    return totals


def winners(n_classes: int, log_odds: Floats) -> Integers:
    """Elect a class for each query, from log-odds of shape (n_queries, n_pairs)."""
    votes = np.zeros((len(log_odds), n_classes))
    pairs = combinations(range(n_classes), 2)
    for (rival, subject), odds in zip(pairs, log_odds.T, strict=True):
        # The summed probabilities are too small to do more than break a tie in votes.
        votes[:, rival] += (odds <= 0) + expit(-odds) / n_classes
        votes[:, subject] += (odds > 0) + expit(odds) / n_classes
    return votes.argmax(axis=1)
