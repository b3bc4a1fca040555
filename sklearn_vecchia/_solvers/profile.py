"""From a solver's sums to the log-likelihood, with the mean profiled out.

With the Gram matrix A = X' Cov^-1 X, each target has beta = A^-1 X' Cov^-1 y, and

    -2 log L = n log(2 pi) + log det Cov + r' Cov^-1 r,        r = y - X beta

REML adds log det A - p log(2 pi). See "The mean, and REML" in doc/mathematics.md.
"""

import math
from dataclasses import replace

import numpy as np

from .._algebra.narrow import combinations
from .._compiled.algebra.blocks import FAILED
from .._compiled.algebra.likelihood import NUGGET
from .._compiled.jit import Floats
from .._compiled.vectors.emitter import QUAD_LANES
from .._covariance.lowering import LoweredKernel
from .._model.dataset import Dataset
from .interface import Evaluation
from .posterior import MeanEstimate

_TINY = np.finfo(float).tiny


def profile(
    dataset: Dataset,
    lowered: LoweredKernel,
    log_determinant: Floats,
    products: Floats,
    information: Floats,
    jitter: float,
) -> Evaluation:
    """Maximise over the mean. The arrays are those of `Sums`, and are overwritten."""
    # An optimiser may try kernels that overflow; they count as failures.
    with np.errstate(all="ignore"):
        return _profile(
            dataset, lowered, log_determinant, products, information, jitter
        )


def profile_whitened(
    dataset: Dataset,
    lowered: LoweredKernel,
    log_determinant: float,
    whitened: list[Floats],
    jitter: float,
) -> Evaluation:
    """Do as `profile`, given columns whose inner products are those under the precision.

    The gradient is that of the scatter of repeats alone.
    """
    n_terms = dataset.design.shape[1]
    products = np.zeros((n_terms + 1, n_terms + dataset.n_targets))
    for part in (part[:, : products.shape[1]] for part in whitened):
        products[:n_terms] += np.einsum("ij,ik->jk", part[:, :n_terms], part)
        products[n_terms] += np.einsum("ij,ij->j", part, part)
    evaluation = profile_products(dataset, lowered, log_determinant, products, jitter)
    return replace(evaluation, information=np.zeros_like(evaluation.information))


def profile_products(
    dataset: Dataset,
    lowered: LoweredKernel,
    log_determinant: float,
    products: Floats,
    jitter: float,
) -> Evaluation:
    """Do as `profile_whitened`, given X' Cov^-1 C above the diagonal of C' Cov^-1 C."""
    n_directions = lowered.jacobian.shape[1]
    return profile(
        dataset,
        lowered,
        np.r_[log_determinant, np.zeros(n_directions)],
        np.pad(products[None], [(0, n_directions), (0, 0), (0, 0)]),
        np.zeros((n_directions, n_directions)),
        jitter,
    )


def profile_further(
    dataset: Dataset,
    before: Evaluation,
    n_new: int,
    log_determinant: float,
    whitened: list[Floats],
    jitter: float,
) -> Evaluation:
    """Add what new rows give to the sums. Their residuals are from the mean `before`."""
    weights, (n_terms, n_targets) = before.mean.weights, before.mean.weights.shape
    columns = np.vstack(whitened)
    design, residuals = columns[:, :n_terms], columns[:, n_terms : n_terms + n_targets]
    gram, log_det_covariance = invert_gram(before.mean.covariance)
    covariance, log_det_gram = invert_gram(
        gram + np.einsum("ij,ik->jk", design, design)
    )
    cross = np.einsum("ij,ik->jk", design, residuals)
    change = covariance @ cross
    log_determinant += n_new * np.log(2 * np.pi)
    if dataset.is_restricted:
        log_determinant += log_det_gram + log_det_covariance
    quadratic = np.square(residuals).sum() - np.sum(cross * change)
    return replace(
        before,
        value=float(before.value - (n_targets * log_determinant + quadratic) / 2),
        jitter=max(before.jitter, jitter),
        mean=MeanEstimate(weights + change, covariance),
    )


def contrasts(dataset: Dataset, mean: MeanEstimate, values: Floats) -> Floats:
    """Combine columns into those whose squares under the precision the criterion changes by.

    They are the residuals and, for REML, the design scaled by the coefficients' errors.
    """
    n_terms, n_targets = mean.weights.shape
    of_design = -mean.weights
    if dataset.is_restricted:
        of_design = np.hstack([of_design, np.sqrt(n_targets) * mean.root()])
    if n_targets <= QUAD_LANES:
        of_targets = np.eye(n_targets, of_design.shape[1])
        return combinations(values, np.vstack([of_design, of_targets]))
    # A product with the identity would cost the square of the number of targets.
    columns = combinations(values, of_design)
    columns[:, :n_targets] += values[:, n_terms : n_terms + n_targets]
    return columns


def _profile(
    dataset: Dataset,
    lowered: LoweredKernel,
    log_determinant: Floats,
    products: Floats,
    information: Floats,
    jitter: float,
) -> Evaluation:
    jacobian, sums = lowered.jacobian, (log_determinant, products, information)
    if jitter == FAILED or not all(np.isfinite(array).all() for array in sums):
        return Evaluation.failure(len(jacobian))
    (n_points, n_terms), n_targets = dataset.design.shape, dataset.residuals.shape[1]
    if dataset.scatter is not None:
        _add_scatter(dataset, lowered.program.nugget, *sums)
    gram, cross = products[:, :n_terms, :n_terms], products[:, :n_terms, n_terms:]
    squares = products[:, n_terms, n_terms:].sum(axis=1)

    weights_cov, log_det_gram = invert_gram(gram[0])
    weights = weights_cov @ cross[0]
    quadratic = squares + ((gram @ weights - 2 * cross) * weights).sum(axis=(1, 2))
    log_determinant[0] += n_points * np.log(2 * np.pi)
    if dataset.is_restricted:
        log_determinant[0] += (
            log_det_gram + dataset.log_volume - n_terms * np.log(2 * np.pi)
        )
        log_determinant[1:] += (gram[1:] * weights_cov).sum(axis=(1, 2))
    totals = -0.5 * (
        n_targets * log_determinant + quadratic
    )  # the value, and its changes
    if not np.isfinite(totals).all():
        return Evaluation.failure(len(jacobian))

    ranks = np.arange(len(information))
    information = np.where(ranks[:, None] >= ranks, information, information.T)
    return Evaluation(
        value=float(totals[0]),
        gradient=jacobian @ totals[1:],
        information=n_targets * jacobian @ information @ jacobian.T,
        jitter=jitter,
        mean=MeanEstimate(weights, weights_cov),
    )


def _add_scatter(
    dataset: Dataset,
    nugget: float,
    log_determinant: Floats,
    products: Floats,
    information: Floats,
) -> None:
    """Add the deviations of repeats from their means, which are pure noise."""
    assert dataset.scatter is not None
    assert dataset.weights is not None
    log_weights, n_dimensions, deviations = dataset.scatter
    noise = nugget + dataset.noise[0]
    log_determinant[0] += (
        n_dimensions * np.log(2 * np.pi * noise)
        + np.log(dataset.weights).sum()
        - log_weights
    )
    products[0] += deviations / noise
    if len(information):
        log_determinant[1 + NUGGET] += n_dimensions * nugget / noise
        products[1 + NUGGET] -= deviations / noise * (nugget / noise)
        information[NUGGET, NUGGET] += n_dimensions * (nugget / noise) ** 2 / 2


def invert_gram(gram: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log-determinant, flooring what rounding has erased."""
    if len(gram) == 1 and gram.item() > _TINY:  # a constant mean, at every pass
        return 1 / gram, math.log(gram.item())
    scales = np.sqrt(np.maximum(gram.diagonal(), _TINY))
    eigenvalues, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    eigenvalues = np.maximum(eigenvalues, np.finfo(float).eps)
    root = vectors / np.sqrt(eigenvalues) / scales[:, None]
    return root @ root.T, float(np.log(eigenvalues).sum() + 2 * np.log(scales).sum())


def inverse_information(information: Floats) -> Floats:
    """Invert the Fisher information. A parameter with none gets an infinite variance."""
    known = np.flatnonzero(information.diagonal() > 1e-200)
    covariance = np.diag(np.full(len(information), np.inf))
    square = np.ix_(known, known)
    covariance[square], _ = invert_gram(information[square])
    return covariance
