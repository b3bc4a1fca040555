"""The Vecchia log-likelihood, with the mean profiled out, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import Backend, collect
from ..._compiled.algebra.blocks import FAILED
from ..._compiled.algebra.likelihood import NUGGET, Sums, add_blocks
from ..._compiled.jit import Floats
from ..._compiled.vectors.emitter import LANES
from ..._covariance.lowering import LoweredKernel, lower
from ..._covariance.workspace import supplied_matrices, workspace
from ..._input.dataset import Dataset
from ..._structure.shards import Shard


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
    """The arrays of `Sums`, flattened, as an unevaluated sum of two floats each.

    Twice the precision makes the rounded total the same however shards are bundled.
    """

    high: Floats
    low: Floats
    jitter: float

    def plus(self, other: "Totals") -> "Totals":
        with np.errstate(all="ignore"):
            high = self.high + other.high
            added = high - self.high
            error = (self.high - (high - added)) + (other.high - added)
            return Totals(
                high, self.low + other.low + error, max(self.jitter, other.jitter)
            )


def _sum_shard(shard: Shard, lowered: LoweredKernel, n_terms: int) -> Totals:
    n_values, n_directions = shard.data.values.shape[1], lowered.jacobian.shape[1]
    sums = Sums(
        log_determinant=np.zeros(1 + n_directions),
        products=np.zeros((1 + n_directions, n_terms + 1, n_values, LANES)),
        information=np.zeros((n_directions, n_directions, LANES)),
        whitened=np.empty((1 + n_directions, n_values, LANES)),
    )
    work = workspace(lowered, shard.largest, n_values)
    supplied = supplied_matrices(lowered, shard.points_by_block())
    jitter = add_blocks(lowered.program, supplied, shard.data, shard.blocks, work, sums)
    with np.errstate(all="ignore"):
        arrays = [
            sums.log_determinant,
            sums.products.sum(axis=-1),
            sums.information.sum(axis=-1),
        ]
    flat = np.concatenate(arrays, axis=None)
    return Totals(flat, np.zeros(len(flat)), jitter)


def _sum_bundle(bundle: list[Shard], lowered: LoweredKernel, n_terms: int) -> Totals:
    return reduce(
        Totals.plus, (_sum_shard(shard, lowered, n_terms) for shard in bundle)
    )


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of one dataset on one structure, as a function of the kernel."""

    dataset: Dataset
    backend: Backend
    bundles: Sequence[Any]  # lists of shards, wherever the backend keeps them

    def __call__(self, kernel: Kernel, gradient: bool = False) -> Evaluation:
        lowered = lower(kernel, self.dataset.n_columns, gradient=gradient)
        shared = [lowered, self.dataset.design.shape[1]]
        totals = reduce(
            Totals.plus, collect(self.backend, _sum_bundle, self.bundles, shared)
        )
        # An optimiser may try kernels that overflow; they count as failures.
        with np.errstate(all="ignore"):
            evaluation = self._profile(totals, lowered)
        if evaluation is None:
            n_theta = len(lowered.jacobian)
            return Evaluation(
                -np.inf, np.zeros(n_theta), np.zeros((n_theta, n_theta)), FAILED
            )
        return evaluation

    def _profile(self, totals: Totals, lowered: LoweredKernel) -> Evaluation | None:
        """Maximise over the mean. Row 0 of each quantity is its value, the rest changes."""
        flat, jacobian = totals.high + totals.low, lowered.jacobian
        if totals.jitter == FAILED or not np.isfinite(flat).all():
            return None
        n_points, n_terms = self.dataset.design.shape
        n_targets, n_directions = self.dataset.residuals.shape[1], jacobian.shape[1]
        log_determinant, products, information = np.split(
            flat, [1 + n_directions, len(flat) - n_directions**2]
        )
        products = products.reshape(1 + n_directions, n_terms + 1, -1)
        information = information.reshape(n_directions, n_directions)
        if self.dataset.scatter is not None:
            self._add_scatter(
                lowered.program.nugget, log_determinant, products, information
            )
        gram, cross = products[:, :n_terms, :n_terms], products[:, :n_terms, n_terms:]
        squares = products[:, n_terms, n_terms:].sum(axis=1)

        weights_cov, log_det_gram = _invert_gram(gram[0])
        weights = weights_cov @ cross[0]
        quadratic = squares + ((gram @ weights - 2 * cross) * weights).sum(axis=(1, 2))
        log_determinant[0] += n_points * np.log(2 * np.pi)
        if self.dataset.is_restricted:
            log_determinant[0] += (
                log_det_gram + self.dataset.log_volume - n_terms * np.log(2 * np.pi)
            )
            log_determinant[1:] += (gram[1:] * weights_cov).sum(axis=(1, 2))
        value, *changes = -0.5 * (n_targets * log_determinant + quadratic)
        if not np.isfinite([value, *changes]).all():
            return None

        information += np.tril(information, -1).T
        return Evaluation(
            value=float(value),
            gradient=jacobian @ changes,
            information=n_targets * jacobian @ information @ jacobian.T,
            jitter=totals.jitter,
            weights=weights,
            weights_cov=weights_cov,
        )

    def _add_scatter(
        self,
        nugget: float,
        log_determinant: Floats,
        products: Floats,
        information: Floats,
    ) -> None:
        """Add the deviations of repeats from their means, which are pure noise."""
        assert self.dataset.scatter is not None
        counts, n_dimensions, deviations = self.dataset.scatter
        noise = nugget + self.dataset.noise[0]
        log_determinant[0] += (
            n_dimensions * np.log(2 * np.pi * noise) + np.log(counts).sum()
        )
        products[0] += deviations / noise
        if len(information):
            log_determinant[1 + NUGGET] += n_dimensions * nugget / noise
            products[1 + NUGGET] -= deviations / noise * (nugget / noise)
            information[NUGGET, NUGGET] += n_dimensions * (nugget / noise) ** 2 / 2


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
    square = np.ix_(known, known)
    covariance[square], _ = _invert_gram(information[square])
    return covariance
