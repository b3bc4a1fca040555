"""The Vecchia log-likelihood, with the mean profiled out, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import Backend, collect
from .._compiled.blocks import FAILED
from .._compiled.emitter import LANES
from .._compiled.jit import Floats
from .._compiled.likelihood import Sums, add_blocks
from .blocks import require_workspace, supplied_matrices, workspace
from .lowering import LoweredKernel, lower
from .problem import Problem
from .shards import Shard


@dataclass(frozen=True)
class Evaluation:
    """The result of one pass over the data. A failed one has a value of -inf."""

    value: float
    gradient: Floats
    information: Floats
    jitter: float
    # The generalised least-squares weights on the design, and their covariance.
    weights: Floats = field(default_factory=lambda: np.empty((0, 0)))
    weights_cov: Floats = field(default_factory=lambda: np.empty((0, 0)))


class Totals(NamedTuple):
    """`Sums` with the lanes added up."""

    log_determinant: Floats
    products: Floats
    information: Floats
    jitter: float


def add_totals(parts: Sequence[Totals]) -> Totals:
    """Add in a fixed order, so that the result does not depend on the schedule."""
    log_determinants, products, information, jitters = zip(*parts, strict=True)
    return Totals(sum(log_determinants), sum(products), sum(information), max(jitters))


def sum_shard(shard: Shard, lowered: LoweredKernel, n_terms: int) -> Totals:
    """Run the blocks of one shard."""
    n_values, n_directions = shard.data.values.shape[1], lowered.jacobian.shape[1]
    sums = Sums(
        log_determinant=np.zeros(1 + n_directions),
        products=np.zeros((1 + n_directions, n_terms + 1, n_values, LANES)),
        information=np.zeros((n_directions, n_directions, LANES)),
        whitened=np.empty((1 + n_directions, n_values, LANES)),
    )
    supplied = supplied_matrices(lowered, shard.points_by_block())
    work = workspace(lowered, shard.largest, n_values)
    jitter = add_blocks(lowered.program, supplied, shard.data, shard.blocks, work, sums)
    with np.errstate(all="ignore"):
        return Totals(
            sums.log_determinant,
            sums.products.sum(axis=-1),
            sums.information.sum(axis=-1),
            jitter,
        )


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of one problem on one structure, as a function of the kernel."""

    problem: Problem
    backend: Backend
    shards: Sequence[Any]
    largest_block: int

    def __call__(self, kernel: Kernel, gradient: bool = False) -> Evaluation:
        lowered = lower(kernel, self.problem.n_columns, gradient=gradient)
        n_terms, n_targets = (
            self.problem.design.shape[1],
            self.problem.residuals.shape[1],
        )
        require_workspace(lowered, self.largest_block, n_terms + n_targets)
        parts = collect(self.backend, sum_shard, self.shards, [lowered, n_terms])
        # An optimiser may try kernels that overflow; they count as failures.
        with np.errstate(all="ignore"):
            evaluation = self._profile(add_totals(parts), lowered.jacobian)
        if evaluation is None:
            n_theta = len(lowered.jacobian)
            return Evaluation(
                -np.inf, np.zeros(n_theta), np.zeros((n_theta, n_theta)), FAILED
            )
        return evaluation

    def _profile(self, totals: Totals, jacobian: Floats) -> Evaluation | None:
        """Maximise over the mean. Row 0 of each quantity is its value, the rest changes."""
        if not all(np.isfinite(part).all() for part in totals):
            return None
        n_points, n_terms = self.problem.design.shape
        n_targets = self.problem.residuals.shape[1]
        gram = totals.products[:, :n_terms, :n_terms]
        cross = totals.products[:, :n_terms, n_terms:]
        squares = totals.products[:, n_terms, n_terms:].sum(axis=1)

        weights_cov, log_det_gram = _invert_gram(gram[0])
        weights = weights_cov @ cross[0]
        quadratic = squares + ((gram @ weights - 2 * cross) * weights).sum(axis=(1, 2))
        log_determinant = totals.log_determinant.copy()
        log_determinant[0] += n_points * np.log(2 * np.pi)
        if self.problem.is_restricted:
            log_determinant[0] += (
                log_det_gram + self.problem.log_volume - n_terms * np.log(2 * np.pi)
            )
            log_determinant[1:] += (gram[1:] * weights_cov).sum(axis=(1, 2))
        value, *changes = -0.5 * (n_targets * log_determinant + quadratic)
        if not np.isfinite([value, *changes]).all():
            return None

        information = totals.information + np.tril(totals.information, -1).T
        return Evaluation(
            value=float(value),
            gradient=jacobian @ changes,
            information=n_targets * jacobian @ information @ jacobian.T,
            jitter=totals.jitter,
            weights=weights,
            weights_cov=weights_cov,
        )


def _invert_gram(gram: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log-determinant, flooring what rounding has erased."""
    scales = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    eigenvalues, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    eigenvalues = np.maximum(eigenvalues, np.finfo(float).eps)
    root = vectors / np.sqrt(eigenvalues) / scales[:, None]
    return root @ root.T, float(np.log(eigenvalues).sum() + 2 * np.log(scales).sum())


def inverse_information(information: Floats) -> Floats:
    """Invert the Fisher information. A parameter with none gets an infinite variance."""
    known = np.flatnonzero(information.diagonal() > 1e-200)
    covariance = np.diag(np.full(len(information), np.inf))
    covariance[np.ix_(known, known)] = _invert_gram(information[np.ix_(known, known)])[
        0
    ]
    return covariance
