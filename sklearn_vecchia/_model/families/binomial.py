"""Shares of successes, and classes."""

from typing import Any

import numpy as np
from scipy import special

from ..._compiled.jit import Flags, Floats
from ..._compiled.quadrature import LOGISTIC
from .base import Family, Outcomes, Score
from .links import LOGIT, expit, softplus


class Binomial(Family):
    """A row's weight is its number of trials. A query is one trial."""

    name, link, support, is_discrete = (
        "binomial",
        LOGIT,
        "a share from 0 to 1 (pass the trials as sample_weight)",
        True,
    )

    def allows(self, y: Floats) -> Flags:
        return (y >= 0) & (y <= 1)

    def guess(self, rows: Outcomes, offsets: Floats) -> Floats:
        return special.logit((rows.y + np.average(rows.y, weights=rows.weights)) / 2)

    def log_kernel(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return -rows.weights * (softplus(latent) - rows.y * latent)

    def log_constant(self, rows: Outcomes, shapes: Any) -> Any:
        trials, successes = rows.weights, rows.weights * rows.y
        return (
            special.gammaln(trials + 1)
            - special.gammaln(successes + 1)
            - special.gammaln(trials - successes + 1)
        )

    def gradient(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        return rows.weights * (rows.y - special.expit(latent))

    def curvature(self, rows: Outcomes, latent: Any, shapes: Any) -> Any:
        logistic = expit if np.iscomplexobj(latent) else special.expit
        return rows.weights * logistic(latent) * logistic(-latent)

    def score(self, rows: Outcomes, shapes: Floats) -> Score:
        return Score(rows.weights * rows.y, rows.weights * (1 - rows.y), LOGISTIC)

    def noise(self, mean: Floats, variance: Floats, shapes: Floats) -> Floats:
        share, spread = LOGIT.moments(mean, variance)
        return np.maximum(share * (1 - share) - spread, 0.0)

    def cdf(self, y: Floats, means: Floats, shapes: Floats) -> Floats:
        return np.where(y >= 1, 1.0, 1 - means)

    def draw(
        self, means: Floats, shapes: Floats, generator: np.random.Generator
    ) -> Floats:
        return (generator.random(means.shape) < means).astype(float)
