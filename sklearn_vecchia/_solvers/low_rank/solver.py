"""The response core with empty conditioning sets (Snelson and Ghahramani 2006).

With the terms of `passes`, the data's columns C, and b = M^-1 F' D^-1 C,

    log det Cov = log det D + log det M        C' Cov^-1 C = C' D^-1 C - b' M b

So the rows enter only through the Gram matrix [F C]' D^-1 [F C]. At a nearby theta the same
functions span the field, and a change of basis gives the new matrix without a pass. See
"Inducing points alone" in doc/mathematics.md.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from sklearn.gaussian_process.kernels import Kernel

from ..._algebra.dense import Cholesky, product, widened
from ..._backends import Backend
from ..._compiled.algebra.blocks import FAILED, Observations
from ..._compiled.jit import Floats
from ..._covariance.cross import cross_covariance
from ..._covariance.inducing import Inducing
from ..._covariance.lowering import lower
from ..._covariance.process import Covariance
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ..._structure.approximation import Approximation
from ..._structure.sites import Sites, whole_noise
from ..interface import Evaluation
from ..posterior import Effects, Posterior
from ..profile import contrasts, profile_products
from .passes import Rows, gram_of, pull_back, sample_of

_STEP = 1e-5  # in theta: rounding and the third derivative then err about alike
_MOST_UNEXPLAINED = (
    4  # times the noise, per inducing point, before they are chosen again
)
_SAME_RATE = 1e-4  # rows whose log-noise changes so nearly alike lose 0.01 per million
_FARTHEST_FROM_PASS = 2.0  # in theta: one longest step of the optimiser


class _Sums(NamedTuple):
    """What a pass leaves of the rows, under one kernel."""

    covariance: Covariance
    inducing: Inducing
    gram: Floats
    log_determinant: float  # of D


class _Solved(NamedTuple):
    sums: _Sums
    evaluation: Evaluation
    precision: Cholesky  # M
    means: Floats  # b
    products: Floats  # C' Cov^-1 C

    @property
    def resolved(self) -> Floats:
        """I - M^-1: how much of the inducing values' variance the data remove."""
        identity = np.eye(self.precision.size)
        return identity - self.precision.solve_rows(identity)[:, : len(identity)]


class _Pass(NamedTuple):
    theta: Floats
    solved: _Solved
    unexplained: Floats  # by row, as a share of the noise


class _Changes(NamedTuple):
    """Derivatives by each entry of theta."""

    variances: Floats  # by row
    noise: Floats  # by row
    inducing: Floats  # the covariance of the inducing values, whitened on both sides


@dataclass(eq=False)
class LowRankSolver:
    """Gaussian rows that depend on each other only through a few inducing values."""

    dataset: Dataset
    backend: Backend
    approximation: Approximation
    guide: ClassVar[None] = None
    is_exact: ClassVar[bool] = False
    _latest: _Pass | None = field(default=None, init=False)

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        if gradient:
            return _guarded(self._with_gradient, parameters)
        return _guarded(lambda at: self._pass(at).solved.evaluation, parameters)

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        """Make no pass after the first, if theta changes all rows' noise by one factor."""
        return _guarded(self._in_latest_basis, parameters)

    def unexplained(self, parameters: Parameters) -> tuple[Floats, float]:
        """Return diag(K - F F') over the noise, and the effective rank tr(I - M^-1)."""
        latest = self._pass(parameters)
        return latest.unexplained, float(latest.solved.resolved.trace())

    def as_gaussian(self, parameters: Parameters, evaluation: Evaluation) -> Dataset:
        return self.dataset

    def posterior(
        self, parameters: Parameters, evaluation: Evaluation, sites: Sites | None = None
    ) -> Posterior:
        """Condition the inducing values, which leaves queries no use for sites."""
        self.evaluate(parameters).check(parameters.kernel)
        solved, mean = self._pass(parameters).solved, evaluation.mean
        means, inducing = mean.removed_from(solved.means), solved.sums.inducing
        no_sites = Observations(inducing.points[:0], np.empty(0), means[:0])
        weights = self.dataset.least_squares + mean.weights
        posterior = Posterior(
            solved.sums.covariance, no_sites, None, weights, mean.root()
        )
        effects = Effects(means, inducing, dense_precision=solved.precision)
        return posterior.with_effects(effects)

    def suits(self, kernel: Kernel) -> bool:
        """Tell whether the points still explain the field, and the last pass is near."""
        moves = np.abs(kernel.theta - self._latest.theta) if self._latest else 0.0
        if np.any(moves > _FARTHEST_FROM_PASS):
            return False
        covariance, inducing = self._inducing(kernel)
        shares = Rows.of(self._sample, covariance).unexplained(inducing)
        most = _MOST_UNEXPLAINED * len(inducing.points)
        return bool(len(self.dataset) * shares.mean() <= most)

    def on(self, backend: Backend) -> Self:
        return replace(self, backend=backend)

    @cached_property
    def _sample(self) -> Dataset:
        return sample_of(self.dataset)

    @cached_property
    def _coordinates(self) -> Floats:
        return self.dataset.coordinates[self.approximation.inducing_sites]

    def _inducing(self, kernel: Kernel) -> tuple[Covariance, Inducing]:
        covariance = Covariance.of(kernel, self.dataset.n_columns)
        points = covariance.points(self._coordinates)
        return covariance, Inducing.at(covariance.latent, points)

    def _pass(self, parameters: Parameters) -> _Pass:
        if not (self._latest and np.array_equal(self._latest.theta, parameters.theta)):
            covariance, inducing = self._inducing(parameters.kernel)
            rows = Rows.of(self.dataset, covariance)
            gram, diagonal = rows.over_chunks(self.backend, gram_of, inducing)
            sums = _Sums(covariance, inducing, gram, float(np.log(diagonal).sum()))
            unexplained = diagonal / rows.noise - 1
            self._latest = _Pass(parameters.theta, self._solved(sums), unexplained)
        return self._latest

    def _solved(self, sums: _Sums) -> _Solved:
        """Eliminate the inducing values, and profile the mean out."""
        dataset, gram, rank = self.dataset, sums.gram, len(sums.inducing.points)
        precision = Cholesky.of(gram[:rank, :rank] + np.eye(rank))
        whitened = precision.whiten(widened(gram[rank:, :rank]))
        products = gram[rank:, rank:] - np.einsum("ik,jk->ij", whitened, whitened)
        evaluation = profile_products(
            dataset,
            lower(
                sums.covariance.kernel, dataset.n_columns, gradient=True, adjoint=True
            ),
            sums.log_determinant + float(np.log(precision.pivots()).sum()),
            np.vstack([products[: dataset.design.shape[1]], products.diagonal()]),
            FAILED if sums.inducing.jitter == FAILED else 0.0,
        )
        if not evaluation.is_finite:
            raise np.linalg.LinAlgError
        means = precision.back_solve(whitened).T
        return _Solved(
            sums, replace(evaluation, is_rough=True), precision, means, products
        )

    def _with_gradient(self, parameters: Parameters) -> Evaluation:
        dataset, solved = self.dataset, self._pass(parameters).solved
        rows, mean = Rows.of(dataset, solved.sums.covariance), solved.evaluation.mean
        adjoint = lower(
            parameters.kernel,
            dataset.n_columns,
            gradient=True,
            latent=True,
            adjoint=True,
        )
        residuals = rows._replace(values=contrasts(dataset, mean, rows.values))
        by_theta, by_diagonal = residuals.over_chunks(
            self.backend,
            pull_back,
            solved.sums.inducing,
            adjoint,
            solved.precision,
            contrasts(dataset, mean, solved.means),
            dataset.n_targets,
        )
        changes = self._changes(parameters, dataset, solved.sums.inducing)
        by_theta += np.einsum("ai,i->a", changes.variances + changes.noise, by_diagonal)
        return self._completed(
            solved, by_theta, changes.inducing, changes.noise / rows.noise
        )

    def _in_latest_basis(self, parameters: Parameters) -> Evaluation:
        """Evaluate with the inducing values interpolated as in the latest pass.

        With K = U'U at the inducing points, that makes F = F0 (U U0^-1)', and D = s D0.
        """
        dataset, sample = self.dataset, self._sample
        covariance, inducing = self._inducing(parameters.kernel)
        noise = whole_noise(sample, covariance)
        changes = self._changes(parameters, sample, inducing)
        rates = changes.noise / noise
        if np.ptp(rates, axis=1).max() > _SAME_RATE:
            return self._with_gradient(parameters)

        before = (self._latest or self._pass(parameters)).solved.sums
        rank, n_values = len(inducing.points), len(before.gram) - len(inducing.points)
        ratio = float(np.mean(noise / whole_noise(sample, before.covariance)))
        change = before.inducing.root.whiten(widened(inducing.root.as_matrix()))
        change = block_diag(change[:, :rank], np.eye(n_values))
        gram = product(product(change, before.gram), change.T) / ratio
        log_determinant = before.log_determinant + len(dataset) * np.log(ratio)
        solved = self._solved(_Sums(covariance, inducing, gram, log_determinant))

        mixing = contrasts(dataset, solved.evaluation.mean, np.eye(n_values))
        means, resolved = product(solved.means[:rank], mixing), solved.resolved
        by_inducing = dataset.n_targets * resolved - product(means, means.T)
        squared_errors = np.einsum("ia,ij,ja", mixing, solved.products, mixing)
        squared_errors -= np.square(means).sum()
        by_ratio = (
            dataset.n_targets * (len(dataset) - resolved.trace()) - squared_errors
        )
        by_theta = np.einsum("aij,ij->a", changes.inducing, by_inducing)
        by_theta += by_ratio * rates.mean(axis=1)
        return self._completed(solved, by_theta, changes.inducing, rates)

    def _completed(
        self, solved: _Solved, by_theta: Floats, of_inducing: Floats, rates: Floats
    ) -> Evaluation:
        """Add the gradient of -2 log L, and an information.

        That is tr(A dK A dK) / 2 for the inducing values, with A = I - M^-1, plus the
        noise's, whose logarithms change at `rates`. It is exact where F F' is all of K.
        """
        dataset, evaluation, resolved = self.dataset, solved.evaluation, solved.resolved
        seen = np.array([product(resolved, change) for change in of_inducing])
        seen = seen.reshape(of_inducing.shape)
        information = np.einsum("aij,bji->ab", seen, seen)
        information += (
            np.einsum("ai,bi->ab", rates, rates) * len(dataset) / rates.shape[1]
        )
        return replace(
            evaluation,
            gradient=evaluation.gradient - by_theta / 2,
            information=evaluation.information + dataset.n_targets * information / 2,
        )

    def _changes(
        self, parameters: Parameters, rows: Dataset, inducing: Inducing
    ) -> _Changes:
        """Take central differences, which serve any kernel, and cost no pass."""
        rank, count = len(inducing.points), len(parameters)

        def parts(step: Floats) -> list[Floats]:
            kernel = parameters.at(parameters.theta + step).kernel
            covariance = Covariance.of(kernel, rows.n_columns)
            points = covariance.points(self._coordinates)
            return [
                covariance.variances(rows.coordinates),
                whole_noise(rows, covariance),
                cross_covariance(covariance.latent, points, points)[:, :rank],
            ]

        by_row = count, len(rows)
        changes = _Changes(
            np.empty(by_row), np.empty(by_row), np.empty((count, rank, rank))
        )
        for slot, step in enumerate(_STEP * np.eye(count)):
            for change, after, before in zip(
                changes, parts(step), parts(-step), strict=True
            ):
                change[slot] = (after - before) / (2 * _STEP)
            half = inducing.root.whiten(widened(changes.inducing[slot]))[:, :rank]
            changes.inducing[slot] = inducing.root.whiten(widened(half.T))[:, :rank]
        return changes


def _guarded(
    evaluate: Callable[[Parameters], Evaluation], parameters: Parameters
) -> Evaluation:
    """An optimiser may try kernels that overflow; they count as failures."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if (evaluation := evaluate(parameters)).is_finite:
            return evaluation
    return Evaluation.failure(len(parameters))
