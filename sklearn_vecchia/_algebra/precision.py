"""The posterior precision of a latent Vecchia field under diagonal weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._compiled.algebra.incomplete import (
    differentiate_log_determinant,
    factor_incompletely,
)
from .._compiled.jit import Flags, Floats, Integers
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros
from .sparse import Recursion, SparseRows

_ROWS_PER_CALL = 2**16
_MOST_STEPS = 200
_CALIBRATION_TOLERANCE = 0.02  # a variance is of second order in it
_PANEL_WIDTH = 32  # columns: each thread holds five copies of its panel


class NotConvergedError(ArithmeticError):
    """Conjugate gradients did not solve the system."""


@dataclass(frozen=True)
class Precision:
    """W = L'L + D, with V'V close to it. D holds noise precisions, or any other weights."""

    prior: SparseRows  # L
    weights: Floats  # D
    factor: SparseRows  # V
    is_guarded: Flags  # the rows whose remainder was dropped, to keep a pivot positive
    distribution: Recursion  # whose precision is V'V

    @classmethod
    def of(cls, prior: SparseRows, weights: Floats) -> Self:
        factor = prior._replace(entries=np.zeros(len(prior.entries)))
        is_guarded, spread = np.empty(len(weights), bool), np.zeros((len(weights), 2))
        for span in reversed(spans(len(weights), _ROWS_PER_CALL)):
            factor_incompletely(
                *prior,
                weights,
                factor.entries,
                is_guarded,
                spread,
                span.start,
                span.stop,
            )
        return cls(prior, weights, factor, is_guarded, Recursion.of_factor(factor))

    @classmethod
    def preconditioned_by(
        cls, distribution: Recursion, prior: SparseRows, weights: Floats
    ) -> Self:
        """Borrow the `distribution` of a similar precision. The result can only solve."""
        return cls(prior, weights, prior, np.empty(0, bool), distribution)

    def for_solving(self) -> Self:
        """Free the factor, which only the determinant needs."""
        return replace(self, factor=self.prior)

    def log_determinant(self) -> float:
        """Return log det V'V - log det L'L."""
        last = self.prior.last
        return 2 * float(
            np.log(self.factor.entries[last] / self.prior.entries[last]).sum()
        )

    def log_determinant_derivatives(self) -> tuple[SparseRows, Floats]:
        """Differentiate `log_determinant` by the entries of L, and by the weights."""
        by_remainder, by_prior = (np.empty(len(self.prior.entries)) for _ in range(2))
        by_weights, spread = (
            np.empty(len(self.weights)),
            np.zeros((len(self.weights), 4)),
        )
        for span in spans(len(self.weights), _ROWS_PER_CALL):
            differentiate_log_determinant(
                *self.prior,
                self.factor.entries,
                self.is_guarded,
                by_remainder,
                by_prior,
                by_weights,
                spread,
                span.start,
                span.stop,
            )
        by_prior[self.prior.last] -= 2 / self.prior.entries[self.prior.last]
        return self.prior._replace(entries=by_prior), by_weights

    def solve(
        self, right: Floats, tolerance: float = 1e-6, most_steps: int = _MOST_STEPS
    ) -> Floats:
        """Solve W x = right, for each column, by conjugate gradients."""
        if right.shape[1] <= _PANEL_WIDTH:
            return self._solve_panel(right, tolerance, most_steps)
        solution = self.distribution.blank(right.shape[1])

        def solve_some(span: slice) -> None:
            solution[:, span] = self._solve_panel(right[:, span], tolerance, most_steps)

        collect(THREADS, solve_some, spans(right.shape[1], _PANEL_WIDTH))
        return solution

    def _solve_panel(self, right: Floats, tolerance: float, most_steps: int) -> Floats:
        def times(direction: Floats) -> Floats:
            weighted = direction * self.weights[:, None]
            return self.prior.transposed_times(
                self.prior.times(direction), plus=weighted
            )

        precondition = self.distribution.covariance_times
        return conjugate_gradients(times, precondition, right, tolerance, most_steps)

    def calibrated_distribution(self, nodes: Integers) -> tuple[Recursion, float]:
        """Scale `distribution` to have about the exact variances, at a few nodes.

        What the factor drops is mostly information on a smooth field. `nodes` lists all by
        position. Also return the share by which a standard deviation is still typically off.
        """
        positions = (
            np.geomspace(min(LANES, len(nodes)), len(nodes), LANES).astype(int) - 1
        )
        nodes, lanes, units = (
            nodes[positions],
            np.arange(LANES),
            self.distribution.blank(LANES),
        )
        units[nodes, lanes] = 1.0
        exact = self.solve(units, _CALIBRATION_TOLERANCE)[nodes, lanes]
        ratios = np.sqrt(
            exact / self.distribution.variances(nodes[:, None], np.ones((LANES, 1)))
        )
        scale = np.sqrt(np.median(ratios**2))
        error = np.expm1(np.median(np.abs(np.log(ratios / scale))))
        return replace(
            self.distribution, innovations=self.distribution.innovations * scale
        ), float(error)


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
    most_steps: int = _MOST_STEPS,
) -> Floats:
    """Solve ``times(x) = right`` for each column. `precondition` may work in place."""
    solution, residual = aligned_zeros(*right.shape), right.copy()
    direction = precondition(residual.copy())
    size = _by_column(residual, direction)
    enough = size * tolerance**2
    for _ in range(most_steps):
        if not np.isfinite(size).all():
            break
        if not (is_open := size > enough).any():
            return solution
        image = times(direction)
        step = _ratio(size, _by_column(direction, image), is_open)
        solution += step * direction
        image *= step
        residual -= image
        image[:] = residual
        improved = precondition(image)
        previous, size = size, _by_column(residual, improved)
        direction *= _ratio(size, previous, is_open)
        direction += improved
    raise NotConvergedError


def _by_column(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def _ratio(numerators: Floats, denominators: Floats, where: Flags) -> Floats:
    return np.divide(numerators, denominators, out=np.zeros(len(where)), where=where)
