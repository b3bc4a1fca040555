"""Eliminate the effects from Cov = U U' + R, around either core.

With M = I + U' R^-1 U, and b = M^-1 U' R^-1 c for a column c,

    log det Cov = log det R + log det M
    c' Cov^-1 c = (c - U b)' R^-1 (c - U b) + b'b

So b is a least-squares fit among whitened columns, in which the prior is more rows. Levels
that the core keeps sparse are eliminated first, and the dense columns from what is left.
See "Effects" in doc/mathematics.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._algebra.dense import Cholesky, product, widened
from ..._algebra.narrow import blank, stacked
from ..._algebra.sparse import SparseRows
from ..._backends import THREADS, collect, spans
from ..._compiled.algebra.levels import add_half_gram, add_sampled_sandwich
from ..._compiled.jit import Floats
from .cores import SOLVE_TOLERANCE, Columns, Core, Whitened
from .factorised import JointPrecision, levels_gram, levels_variances
from .prior import Prior

_N_PARTIAL_SUMS = 2  # of the levels' Gram matrix; each holds a copy of it
_ROWS_PER_CALL = 2**13  # some milliseconds of work


def eliminate(
    columns: Whitened, effects: Whitened, precision: Cholesky
) -> tuple[Whitened, Floats]:
    """Fit effects, whose Gram matrix is `precision`. Return the rest, and their means."""
    means = precision.solve_rows(columns.inner(effects)).T
    return columns.minus(effects, means), means


@dataclass(frozen=True, eq=False)
class System:
    """A core and the effects, factored. Together they stand for Cov."""

    core: Core
    sparse_precision: Cholesky | None = None  # M of the sparse levels alone
    dense: Whitened | None = None  # the other columns of U, less their fit by those
    dense_precision: Cholesky | None = None  # the Gram matrix of that

    @classmethod
    def of(
        cls, core: Core, start: Floats | None = None, tolerance: float = SOLVE_TOLERANCE
    ) -> Self:
        """Factor. `start` is the `dense.at_nodes` of a similar system."""
        prior, system = core.prior, cls(core)
        if prior.n_levels and (
            core.is_direct or prior.layout.approximation.is_factorised
        ):
            gram = _sparse_gram(prior) if core.is_direct else levels_gram(core)
            system = cls(core, Cholesky.of(gram + np.eye(prior.n_levels)))
        if system.n_sparse == prior.n_effects:
            return system
        columns = prior.layout.spread(prior.data.induced) if prior.inducing else None
        if prior.n_levels > system.n_sparse:
            levels = prior.indicators.dense(prior.n_levels)
            columns = widened(
                levels if columns is None else np.hstack([levels, columns])
            )
        assert columns is not None
        # A column is its own effect with the opposite sign, which puts I into M.
        priors = widened(-np.eye(prior.n_effects, columns.shape[1], -system.n_sparse))
        _, dense = system._beside_levels(lambda: columns, priors, start, tolerance)
        size = prior.n_effects - system.n_sparse
        precision = Cholesky.of(dense.inner(dense)[:size, :size])
        return replace(system, dense=dense, dense_precision=precision)

    @property
    def n_sparse(self) -> int:
        return 0 if self.sparse_precision is None else self.sparse_precision.size

    def log_determinant(self) -> float:
        """Compute log det Cov."""
        factors = filter(None, [self.sparse_precision, self.dense_precision])
        of_effects = sum(float(np.log(factor.pivots()).sum()) for factor in factors)
        return self.core.log_determinant() + of_effects

    def whiten(
        self,
        columns: Columns,
        taken: Floats | None = None,
        start: Floats | None = None,
        tolerance: float = SOLVE_TOLERANCE,
    ) -> tuple[Floats, Whitened]:
        """Whiten columns, from which the effects `taken` are gone already.

        Without those, they must be as many as the design and the targets. The first
        result is the core's own S, before any more effects are fitted, unless they are
        factorised. It can be the `start` of a later call.
        """
        if taken is None:
            dataset = self.core.prior.layout.dataset
            width = dataset.design.shape[1] + dataset.n_targets
            taken = blank(self.core.prior.n_effects, width)
        smoothed, whitened = self._beside_levels(columns, taken, start, tolerance)
        if self.dense is not None and self.dense_precision is not None:
            whitened, _ = eliminate(whitened, self.dense, self.dense_precision)
        return smoothed, whitened

    def _beside_levels(
        self, columns: Columns, taken: Floats, start: Floats | None, tolerance: float
    ) -> tuple[Floats, Whitened]:
        if self.sparse_precision is not None and not self.core.is_direct:
            joint, size = (
                JointPrecision(self.core, self.sparse_precision),
                self.n_sparse,
            )
            whitened, means = joint.whiten(columns(), taken[:size], start, tolerance)
            taken = np.vstack([taken[:size] + means, taken[size:]])
            return whitened.at_nodes, whitened._replace(effects=taken)
        whitened = self.core.whiten(columns, start, tolerance)
        smoothed = whitened.at_nodes
        if self.sparse_precision is not None:
            indicators, size = self.core.prior.indicators, self.n_sparse
            totals = indicators.transposed_times(
                self.core.solved(whitened), plus=-taken[:size]
            )
            means = stacked(self.sparse_precision.solve_rows(totals.T).T[:size])
            whitened = self.core.whiten(
                lambda: columns() - indicators.times(means), None, tolerance
            )
            taken = np.vstack([taken[:size] + means, taken[size:]])
        return smoothed, whitened._replace(effects=taken)

    @cached_property
    def levels_covariance(self) -> Floats:
        """The levels' block of M^-1. For sparse ones, it is given the dense effects."""
        precision = self.sparse_precision or self.dense_precision
        size = self.core.prior.n_levels
        assert precision is not None
        return precision.solve_rows(np.eye(size, precision.size))[:, :size]


@dataclass(eq=False)
class Adjoint:
    """Derivatives of (count log det Cov + sum of l' Cov^-1 r) / 2, by the model's parts.

    The cost of carrying them on to theta does not grow with the number of parameters.
    """

    system: System
    by_factor: SparseRows
    by_weights: Floats  # by place, if the noise is outside the factor
    by_log_variances: Floats  # of each effect
    by_loadings: Floats | None = None  # F, by node

    @classmethod
    def of_log_determinant(
        cls, system: System, count: int, dtype: type | None = float
    ) -> Self:
        """Use d log det M = tr(M^-1 dM), which is a quadratic form in the columns of U.

        A latent core keeps the derivatives by its factor in `dtype`. With None, the
        result serves for `by_each_weight` alone.
        """
        core, prior = system.core, system.core.prior
        by_factor, by_weights = core.log_determinant_derivatives(dtype)
        if count != 1:
            by_factor.entries[:] *= count
        halves = np.full(prior.n_effects, count / 2)
        adjoint = cls(system, by_factor, count * by_weights, halves)
        if system.n_sparse:
            covariance = count * system.levels_covariance
            if core.is_direct:
                _add_sparse_sandwich(prior, covariance, by_factor)
            else:
                adjoint.by_weights += levels_variances(prior.indicators, covariance) / 2
            adjoint.by_log_variances[: system.n_sparse] -= covariance.diagonal() / 2
        if system.dense is not None and system.dense_precision is not None:
            blocks = [
                system.dense_precision.solve_rows(block) for block in system.dense[1:]
            ]
            for block in blocks:
                block *= count
            left = Whitened(system.dense.at_nodes, *blocks)
            adjoint._add(left, system.dense)
            if prior.inducing is not None:
                first = prior.n_levels - system.n_sparse
                solved = prior.layout.summed(core.solved(left))
                last = first + prior.data.induced.shape[1]
                adjoint.by_loadings = np.ascontiguousarray(solved[:, first:last])
        return adjoint

    @classmethod
    def of_products(cls, system: System, left: Whitened, right: Whitened) -> Self:
        """Start without the log-determinant, and with the noise inside the factor."""
        prior = system.core.prior
        factor = prior.factor[0]._replace(
            entries=np.zeros(len(prior.factor[0].entries))
        )
        adjoint = cls(system, factor, np.empty(0), np.zeros(prior.n_effects))
        adjoint.add_products(left, right)
        return adjoint

    def by_each_weight(self) -> Floats:
        """Return the derivatives by 1 / N, wherever the noise is."""
        return self.system.core.by_weights(self.by_factor, self.by_weights)

    def add_products(self, left: Whitened, right: Whitened) -> None:
        """Add the pairs of columns l and r. The sum of l r' must be symmetric."""
        self._add(left, right)
        if self.by_loadings is not None:
            core = self.system.core
            solved = core.prior.layout.summed(core.solved(left))
            self.by_loadings -= product(solved, right.effects[core.prior.n_levels :].T)

    def _add(self, left: Whitened, right: Whitened) -> None:
        if len(self.by_factor.entries):
            self.by_factor.add_outer(left.innovations, right.at_nodes)
        self.by_log_variances -= np.einsum("ij,ij->i", left.effects, right.effects) / 2
        if len(self.by_weights):
            squares = np.einsum("ij,ij->i", left.errors, right.errors)
            self.by_weights += squares * self.system.core.noise / 2

    def pull_back(self) -> tuple[Floats, float]:
        """Return the derivatives by theta and by a noise inside the factor, only once."""
        prior = self.system.core.prior
        by_rest, by_noise = prior.pull_back_factor(self.by_factor)
        if self.by_loadings is not None:
            by_rest += prior.pull_back_loadings(self.by_loadings, self.by_factor)
        by_component = np.bincount(
            prior.layout.levels.owners,
            self.by_log_variances[: prior.n_levels],
            len(prior.split.components),
        )
        by_theta = prior.split.jacobian @ by_component
        by_theta[prior.split.is_rest] = by_rest
        return by_theta, by_noise


def block_information(system: System, of_rest: Floats, n_targets: int) -> Floats:
    """Join the rest's information to the random effects', and leave out what they share.

    That of two log variances is the sum of (I - M^-1)^2 / 2 over their levels.
    """
    prior = system.core.prior
    split, information = prior.split, np.zeros((len(prior.split.is_rest),) * 2)
    if prior.n_levels:
        squares = np.square(np.eye(prior.n_levels) - system.levels_covariance)
        firsts = np.flatnonzero(np.diff(prior.layout.levels.owners, prepend=-1))
        by_pair = np.add.reduceat(np.add.reduceat(squares, firsts), firsts, axis=1)
        information += n_targets / 2 * split.jacobian @ by_pair @ split.jacobian.T
    information[np.ix_(split.is_rest, split.is_rest)] = of_rest
    return information


def _sparse_gram(prior: Prior) -> Floats:
    """Compute (G Z)' (G Z)."""
    n_rows = len(prior.layout.dataset)

    def half_gram(span: slice) -> Floats:
        half = np.zeros((prior.n_levels, prior.n_levels))
        _over_rows(add_half_gram, prior, span, half)
        return half

    halves = collect(THREADS, half_gram, spans(n_rows, -(-n_rows // _N_PARTIAL_SUMS)))
    half = sum(halves[1:], halves[0])
    return half + half.T


def _add_sparse_sandwich(prior: Prior, middle: Floats, target: SparseRows) -> None:
    """Add G Z middle Z', at the entries of G."""
    middle = np.ascontiguousarray(middle)
    collect(
        THREADS,
        lambda span: _over_rows(
            add_sampled_sandwich, prior, span, middle, target.entries
        ),
        spans(target.n_rows, _ROWS_PER_CALL),
    )


def _over_rows(
    routine: Callable[..., None], prior: Prior, span: slice, *more: Floats
) -> None:
    factor, width = prior.factor[0], len(prior.split.components)
    size = (prior.layout.pattern.width + 1) * width
    routine(
        factor.starts[span.start : span.stop + 1],
        factor.columns,
        factor.entries,
        prior.indicators.columns.reshape(-1, width),
        prior.indicators.entries.reshape(-1, width),
        np.zeros(prior.n_levels, np.int32),
        np.empty(size, np.int32),
        np.empty((2, size)),
        *more,
    )
