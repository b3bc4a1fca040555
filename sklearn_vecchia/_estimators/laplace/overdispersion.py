"""A likelihood-ratio test for scatter that neighbouring rows do not share.

Residuals cannot show overdispersion, since a fitted field absorbs it by a very short
length scale. So the Gaussian pseudo-observations z, with noise N, are modelled afresh in
small patches of nearby rows, which are taken to be independent:

    Cov(z) = N + t I + sum_j a_j K_j,        t >= 0, a_j >= 0.

The K_j are the fitted kernel, a constant, and exponential kernels of two ranges, which let
a rough field pass. The test is of t = 0. Arrays are by (component,) patch and row.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._compiled.jit import Floats, Integers
from ..._covariance.process import Covariance
from ..._prediction.held_out import Readings

# Chance exceeds this once in 30,000 fits. In 46 simulations with no overdispersion, rough
# fields among them, the largest was 5.
_LEAST_LOG_RATIO = 8.0
# Less than this widens a row's own noise by a tenth, which is not worth another fit.
_LEAST_INFLATION = 1.2
# A field that leaves this variance between neighbours cannot be told from overdispersion.
# Those simulations reached 0.8, with a std of 2 and a range of two spacings. A survey of
# yelloweye rockfish has 1.4, and shows no white noise beside so rough a field.
_MOST_UNEXPLAINED = 1.0
# This takes about 20 ms, at most 7% of a default fit to as many rows.
_PATCH_SIZE, _MOST_PATCHES = 24, 64
# In distances to the nearest row. Without the shorter, simulated exponential fields were
# taken for white noise, with log-likelihood ratios up to 30.
_RANGES = (3.0, 30.0)
# A z with much noise mostly repeats the fitted field. Rows beyond the first limit cut the
# ratios of small counts and shares from 12 to 4. Without those up to the second, the
# variance between neighbours came out a quarter too low on the survey above.
_MOST_NOISE_FOR_RATIO, _MOST_NOISE_FOR_VARIANCE = 2.0, 5.0
# Where more rows are left out, their own counts select the rest. True Poisson counts on a
# rough field then had ratios up to 48.
_LEAST_INFORMATIVE_SHARE = 0.85
# Beyond counts of a million, rounding would hide the noise beside the field.
_LEAST_NOISE = 1e-6
# A fitted kernel is itself white noise, unless this share of the rows has a neighbour
# with this correlation. Simulated fields whose range is the rows' spacing just pass.
_LEAST_TIED_SHARE, _LEAST_CORRELATION = 0.25, 0.5
_MOST_STEPS, _LEAST_GAIN = 25, 0.1  # a gain far below any ratio that matters


class Scatter(NamedTuple):
    """What the patches say of the variation from row to row."""

    log_ratio: float  # of the likelihoods with and without t
    inflation: float  # 1 + t / N, averaged over the rows
    unexplained: float  # a lower bound on Var(f_i | the f of nearby rows)


def is_overdispersed(rows: Readings, covariance: Covariance) -> bool:
    """Tell whether the rows have white noise, or a field so rough that it acts as such."""
    # A patch holds few rows of any one group, so it takes the groups' effects for noise.
    if covariance.has_random_groups:
        return False
    scatter = _scatter(rows, covariance, _MOST_NOISE_FOR_RATIO)
    if scatter is None:
        return False
    is_white = (
        scatter.log_ratio > _LEAST_LOG_RATIO and scatter.inflation > _LEAST_INFLATION
    )
    if (
        is_white
        and np.mean(rows.noise < _MOST_NOISE_FOR_RATIO) > _LEAST_INFORMATIVE_SHARE
    ):
        return True
    if scatter.unexplained < _MOST_UNEXPLAINED / 2:
        return False
    scatter = _scatter(rows, covariance, _MOST_NOISE_FOR_VARIANCE)
    return scatter is not None and scatter.unexplained > _MOST_UNEXPLAINED


def _scatter(
    rows: Readings, covariance: Covariance, most_noise: float
) -> Scatter | None:
    """Estimate t, and compare with the best model that lacks it. Too few rows give None."""
    informative = np.flatnonzero(rows.noise < most_noise)
    if len(informative) < 2 * _PATCH_SIZE:
        return None
    points = covariance.metric(rows.coordinates)
    patches = np.array(_patches(points, informative, _MOST_PATCHES))
    fitted = np.array([covariance.kernel(rows.coordinates[patch]) for patch in patches])

    # Everything is scaled so that N is the identity.
    precisions = 1 / np.maximum(rows.noise[patches], _LEAST_NOISE)
    roots = np.sqrt(precisions)
    values = rows.values[patches, -1] * roots
    components = _components(points[patches], fitted)
    components *= roots[:, :, None] * roots[:, None, :]

    count = len(components)
    start = np.full(count, np.mean(values**2) / precisions.mean() / count)
    with_white, variances = _maximise(components, values, start)
    start = variances[1:] + variances[0] / count
    without, others = _maximise(components[1:], values, start)
    if without > with_white:  # the first search ended on a lesser peak
        with_white, variances = without, np.r_[0.0, others]
    return Scatter(
        log_ratio=with_white - without,
        inflation=1 + variances[0] * precisions.mean(),
        unexplained=_unexplained(components, variances, precisions),
    )


def _unexplained(components: Floats, variances: Floats, precisions: Floats) -> float:
    """Take the median of Var(f_i | the patch's other f), less three standard errors."""
    # Scaling the field up leaves just enough noise to invert a patch with repeated rows.
    sharpness = 1e3
    inverse = np.linalg.inv(_total(components, sharpness * variances))
    median = np.median(1 / (inverse.diagonal(0, 1, 2) * sharpness * precisions))
    information = np.sum((median + 1 / precisions) ** -2.0) / 2
    return float(median - 3 / np.sqrt(information))


def _patches(points: Floats, rows: Integers, most: int) -> list[Integers]:
    """Halve the rows along their widest axis, down to at most `most` whole patches."""
    if len(rows) == _PATCH_SIZE:
        return [rows]
    widest = max((column[rows] for column in points.T), key=np.ptp)
    cut = _PATCH_SIZE * max(len(rows) // _PATCH_SIZE // 2, 1)
    low, high = np.split(rows[np.argsort(widest, kind="stable")], [cut])
    if most == 1 or len(high) < _PATCH_SIZE:
        return _patches(points, low, 1)
    return _patches(points, low, most // 2) + _patches(points, high, most // 2)


def _components(points: Floats, fitted: Floats) -> Floats:
    """Stack I and the K_j."""
    identity = np.broadcast_to(np.eye(points.shape[1]), fitted.shape)
    components = [identity, np.ones_like(fitted)]
    distances = np.linalg.norm(points[:, :, None] - points[:, None, :], axis=-1)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=-1)
    if np.isfinite(spacing := np.median(nearest)):
        components += [np.exp(-distances / (length * spacing)) for length in _RANGES]
    variances, shared = fitted.diagonal(0, 1, 2), (fitted * (1 - identity)).max(axis=-1)
    if np.mean(shared > _LEAST_CORRELATION * variances) > _LEAST_TIED_SHARE:
        components.append(fitted / variances.mean())
    return np.array(components)


def _total(components: Floats, variances: Floats) -> Floats:
    """Compute S = I + sum_j v_j C_j."""
    return np.eye(components.shape[-1]) + np.einsum(
        "j,jpab->pab", variances, components
    )


def _maximise(
    components: Floats, values: Floats, start: Floats
) -> tuple[float, Floats]:
    """Maximise the likelihood of z ~ N(0, S) over the variances v >= 0.

    With u = inv(S) z, the gradient is (u' C_j u - tr(inv(S) C_j)) / 2. Each step is
    Newton's, with the average information (C_i u)' inv(S) (C_j u) / 2, within the bounds.
    """
    best, variances, trial = -np.inf, start, start
    for _ in range(_MOST_STEPS):
        matrix = _total(components, trial)
        inverse = np.linalg.inv(matrix)
        solved = np.einsum("pab,pb->pa", inverse, values)
        value = -(np.linalg.slogdet(matrix)[1].sum() + np.sum(solved * values)) / 2
        if not value > best:
            trial = (trial + variances) / 2
            continue
        best, variances = value, trial
        images = np.einsum("jpab,pb->jpa", components, solved)
        gradient = np.einsum("jpa,pa->j", images, solved) / 2
        gradient -= np.einsum("jpab,pab->j", components, inverse) / 2
        weighted = np.einsum("pab,jpb->jpa", inverse, images)
        information = np.einsum("ipa,jpa->ij", images, weighted) / 2
        trial = _bounded_step(variances, gradient, information)
        if gradient @ (trial - variances) < _LEAST_GAIN:
            break
    return best, variances


def _bounded_step(variances: Floats, gradient: Floats, information: Floats) -> Floats:
    """Maximise the quadratic model of the likelihood over non-negative variances."""
    scales = np.sqrt(information.diagonal()) + 1e-150
    # The ridge separates components that are alike.
    lower = np.linalg.cholesky(
        information / np.outer(scales, scales) + 1e-8 * np.eye(len(scales))
    )
    target = lower.T @ (variances * scales) + np.linalg.solve(lower, gradient / scales)
    # No variance falls more than tenfold at once, which would overshoot.
    floor = variances * scales / 10
    return (floor + nnls(lower.T, target - lower.T @ floor)[0]) / scales
