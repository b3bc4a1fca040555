"""The response core with empty conditioning sets (Snelson and Ghahramani 2006).

With the terms of `passes`, the data's columns C, and b = M^-1 F' D^-1 C,

    log det Cov = log det D + log det M        C' Cov^-1 C = C' D^-1 C - b' M b

So the rows enter only through the Gram matrix [F C]' D^-1 [F C]. If the same functions span
the field at a nearby theta, a change of basis gives the new matrix without a pass. See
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
from ..._backends import THREADS, Backend, collect
from ..._compiled.algebra.blocks import FAILED, Observations
from ..._compiled.jit import Floats, Integers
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
# Of the sum of variances over the noise, per inducing point. They are chosen at 1.
_MOST_UNEXPLAINED = 4
_SAME_RATE = 1e-4  # rows whose log-noise changes so nearly alike lose 0.01 per million
_TRIAL_STEP = 0.1  # in theta, over which a basis must hold to be of any use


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
    _needs_passes: bool | None = field(default=None, init=False)  # None until tried

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        if gradient:
            return _guarded(self._with_gradient, parameters)
        return _guarded(lambda at: self._pass(at).solved.evaluation, parameters)

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        """Make no pass after the first, if a change of basis can take its place."""
        if self._needs_passes is None:
            self._needs_passes = not self._may_change_basis(parameters)
        evaluate = self._with_gradient if self._needs_passes else self._in_latest_basis
        return _guarded(evaluate, parameters)

    def unexplained(self, parameters: Parameters) -> tuple[Floats, float]:
        """Return diag(K - F F') over the noise, and the effective rank tr(I - M^-1)."""
        latest = self._pass(parameters)
        return latest.unexplained, float(latest.solved.resolved.trace())

    def residuals(self, parameters: Parameters, rows: Integers) -> Floats:
        """Return some rows' targets less their predictions, in units of the noise."""
        solved, n_terms = self._pass(parameters).solved, self.dataset.design.shape[1]
        taken = Rows.of(self.dataset, solved.sums.covariance).take(rows)
        loadings, diagonal = taken.projected(solved.sums.inducing)
        errors = taken.values - product(loadings, solved.means)
        errors = solved.evaluation.mean.removed_from(errors)[:, n_terms:]
        return errors / np.sqrt(diagonal)[:, None]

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
        rank = len(inducing.points)
        # The zeros that pad the loadings are effects too, on which the data are silent.
        gram = np.pad(solved.sums.gram[:rank, :rank], (0, len(means) - rank))
        precision = Cholesky.of(gram + np.eye(len(means)))
        effects = Effects(means, inducing, dense_precision=precision)
        return posterior.with_effects(effects)

    def explains(self, kernel: Kernel) -> bool:
        """Tell whether the inducing points leave little of the field under this kernel."""
        covariance, inducing = self._inducing(kernel)
        shares = Rows.of(self._sample, covariance).unexplained(inducing)
        most = _MOST_UNEXPLAINED * len(inducing.points)
        return bool(len(self.dataset) * shares.mean() <= most)

    def suits(self, kernel: Kernel) -> bool:
        if self._latest and self._strays(self._latest.solved.sums.inducing, kernel):
            return False
        return self.explains(kernel)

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

    def _strays(self, before: Inducing, kernel: Kernel) -> bool:
        """Tell whether a kernel's loadings lie too far outside an earlier basis."""
        covariance, inducing = self._inducing(kernel)
        rows, rank = Rows.of(self._sample, covariance), len(inducing.points)
        earlier = before.loadings(rows.points)[:, :rank]
        errors = inducing.loadings(rows.points)[:, :rank]
        errors -= product(earlier, _change_of_basis(before, inducing).T)
        shares = np.square(errors).sum(axis=1) / rows.noise
        return not len(self.dataset) * shares.mean() <= _MOST_UNEXPLAINED * rank

    def _may_change_basis(self, parameters: Parameters) -> bool:
        """Tell whether each parameter scales all noise alike, and keeps the field's span.

        A known noise by row prevents the first, and a free period the second.
        """
        sample, (covariance, inducing) = self._sample, self._inducing(parameters.kernel)
        noise = whole_noise(sample, covariance)
        with np.errstate(all="ignore"):
            for step in _TRIAL_STEP * np.eye(len(parameters)):
                kernel = parameters.at(parameters.theta + step).kernel
                moved = whole_noise(sample, Covariance.of(kernel, sample.n_columns))
                is_alike = np.ptp(moved / noise) <= _SAME_RATE * _TRIAL_STEP
                if not is_alike or self._strays(inducing, kernel):
                    return False
        return True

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
        before = (self._latest or self._pass(parameters)).solved.sums
        rank, n_values = len(inducing.points), len(before.gram) - len(inducing.points)
        ratio = float(np.mean(noise / whole_noise(sample, before.covariance)))
        change = block_diag(
            _change_of_basis(before.inducing, inducing), np.eye(n_values)
        )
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

        @np.errstate(
            all="ignore"
        )  # as in `_guarded`, which other threads do not inherit
        def fill(slot: int) -> None:
            step = _STEP * np.eye(count)[slot]
            for change, after, before in zip(
                changes, parts(step), parts(-step), strict=True
            ):
                change[slot] = (after - before) / (2 * _STEP)
            half = inducing.root.whiten(widened(changes.inducing[slot]))[:, :rank]
            changes.inducing[slot] = inducing.root.whiten(widened(half.T))[:, :rank]

        collect(THREADS, fill, range(count))
        return changes


def _change_of_basis(before: Inducing, after: Inducing) -> Floats:
    """Compute U U0^-1."""
    return before.root.whiten(widened(after.root.as_matrix()))[:, : len(after.points)]


def _guarded(
    evaluate: Callable[[Parameters], Evaluation], parameters: Parameters
) -> Evaluation:
    """An optimiser may try kernels that overflow; they count as failures."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if (evaluation := evaluate(parameters)).is_finite:
            return evaluation
    return Evaluation.failure(len(parameters))
