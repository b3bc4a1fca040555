"""Score each row's response against its predictive distribution."""

import numpy as np

from ..._compiled.jit import Floats
from .links import IDENTITY, LOGIT
from .predictive import Predictive, gauss_legendre
from .quantiles import quantile

# The edges of the CRPS's cells, in scales of the response. Against 300 cells, a row's score
# was within 0.6% for latent stds up to 0.5, and within 2% at 3.
_LOG_EDGES = 4 * np.sinh(np.linspace(-1.3, 1.35, 45))
_LINEAR_EDGES = np.sinh(np.linspace(-12, 12, 49))  # far enough for Cauchy's tails


def crps(predictive: Predictive, y: Floats) -> Floats:
    """Compute the continuous ranked probability score, ∫ (F(x) - [x >= y])² dx."""
    family = predictive.family
    if family.link is LOGIT:
        failure = predictive.cdf(np.zeros(len(y)))
        return y * failure**2 + (1 - y) * (1 - failure) ** 2
    location, scale = predictive.location_and_scale()
    if family.link is IDENTITY:
        edges = location[:, None] + scale[:, None] * _LINEAR_EDGES
    else:
        edges = family.link.inverse(location[:, None] + scale[:, None] * _LOG_EDGES)
        edges[:, 0] = 0
    if family.is_discrete:  # so that a cell holds whole steps of F
        edges = np.ceil(edges)
    nodes, weights = gauss_legendre(edges, y[:, None])
    areas = np.zeros(len(y))
    for x, weight in zip(nodes.T, weights.T, strict=True):
        rows = weight > 0
        gaps = predictive[rows].cdf(x[rows]) - (x >= y)[rows]
        areas[rows] += weight[rows] * gaps**2
    return areas


def coverage(predictive: Predictive, y: Floats, level: float | Floats) -> Floats:
    """Compute how much of each response lies in its central interval.

    A value with a probability of its own is spread evenly from F(y-) to F(y), so that
    under a correct model the mean is the level. This is the non-randomised probability
    integral transform of Czado, Gneiting and Held (2009). A column of levels gives a
    result by level and row.
    """
    outcomes = _outcomes(predictive, y)
    return np.sum(
        [part * _covered(predictive, x, level) for x, part in outcomes], axis=0
    )


def interval_scores(predictive: Predictive, y: Floats, level: float) -> Floats:
    """Add the central interval's width to 2 / (1 - level) times the distance from it."""
    latent = predictive.mean, predictive.variance
    low, high = (
        quantile(predictive.family, predictive.shapes, *latent, probability)
        for probability in ((1 - level) / 2, (1 + level) / 2)
    )
    misses = sum(
        part * np.abs(x - np.clip(x, low, high)) for x, part in _outcomes(predictive, y)
    )
    return high - low + 2 / (1 - level) * misses


def _outcomes(predictive: Predictive, y: Floats) -> list[tuple[Floats, Floats]]:
    """List single responses, with their parts of a row. A share stands for its trials."""
    ones = np.ones(len(y))
    if predictive.family.link is LOGIT:
        return [(0 * ones, 1 - y), (ones, y)]
    return [(y, ones)]


def _covered(predictive: Predictive, y: Floats, level: float | Floats) -> Floats:
    low, high = predictive.cdf_below(y), predictive.cdf(y)
    starts, ends = (1 - level) / 2, (1 + level) / 2
    overlaps = np.clip(high, starts, ends) - np.clip(low, starts, ends)
    is_inside = (starts <= high) & (high <= ends)
    return np.divide(overlaps, high - low, out=1.0 * is_inside, where=high > low)
