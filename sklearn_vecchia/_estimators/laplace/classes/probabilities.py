"""From latent fields to probabilities: of the second of two classes, or of each of more."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, log_expit, ndtri, softmax

from ...._compiled.jit import Floats
from ...._model.families.links import LOGIT

Moments = Sequence[tuple[Floats, Floats]]  # each field's means and variances, by query
LEAST_CHANCE = (
    1e-300  # near the smallest float, so that ratios and logarithms are finite
)
_N_DRAWS = 200


def of_values(latent: Sequence[Floats]) -> Floats:
    """Convert each field's values. Several classes make a new second axis."""
    if len(latent) == 1:
        return expit(latent[0])
    return softmax(log_expit(np.stack(latent, axis=1)), axis=1)


def expected(moments: Moments) -> Floats:
    """Average over each field's normal distribution."""
    chances = np.column_stack([LOGIT.moments(*field)[0] for field in moments])
    if len(moments) == 1:
        return chances[:, 0]
    chances = np.maximum(chances, LEAST_CHANCE)
    return chances / chances.sum(axis=1, keepdims=True)


def mean_and_std(moments: Moments) -> tuple[Floats, Floats]:
    """Do as `expected`, with standard deviations."""
    if len(moments) == 1:
        mean, variance = LOGIT.moments(*moments[0])
        return mean, np.sqrt(variance)
    # Normalising couples the fields, so they are sampled, by a Latin hypercube.
    strata = np.tile(ndtri((np.arange(_N_DRAWS) + 0.5) / _N_DRAWS), (len(moments), 1))
    normals = np.random.default_rng(0).permuted(strata, axis=1).T
    mean, (centers, variances) = expected(moments), np.swapaxes(moments, 0, 1)
    spreads, squares = np.sqrt(variances), np.zeros_like(mean)
    for draw in normals:
        squares += (of_values(centers + draw[:, None] * spreads) - mean) ** 2
    return mean, np.sqrt(squares / _N_DRAWS)
