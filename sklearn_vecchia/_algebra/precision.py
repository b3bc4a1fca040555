"""The posterior precision of a latent Vecchia field under diagonal weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._compiled.algebra import incomplete
from .._compiled.jit import Flags, Floats, Integers
from .._compiled.vectors.emitter import LANES, QUAD_LANES
from .._compiled.vectors.operations import aligned_zeros
from .parts import Parts
from .sparse import Recursion, SparseRows

MOST_STEPS = 200
_CALIBRATION_TOLERANCE = 0.02  # a variance is of second order in it


class NotConvergedError(ArithmeticError):
    """Conjugate gradients did not solve the system."""


@dataclass(frozen=True)
class Precision:
    """W = L'L + D, with V'V close to it. D holds noise precisions, or any other weights.

    The V of a similar precision serves as well for solving, but for nothing else.
    """

    prior: SparseRows  # L
    weights: Floats  # D
    factor: SparseRows  # V
    is_guarded: Flags  # the rows whose remainder was dropped, to keep a pivot positive
    parts: Parts

    @classmethod
    def of(cls, prior: SparseRows, weights: Floats, parts: Parts | None = None) -> Self:
        parts = parts or Parts((len(weights),))
        factor = prior._replace(entries=np.zeros(len(prior.entries)))
        precision = cls(prior, weights, factor, np.empty(len(weights), bool), parts)
        spreads = [np.zeros((len(weights), 2)) for _ in range(parts.n_lanes)]
        parts.backwards(
            lambda lane, *rest: incomplete.factor_incompletely(
                precision._matrices, precision.is_guarded, spreads[lane], *rest
            ),
            factor.entries[: prior.starts[parts.n_shared]],
        )
        return precision

    @cached_property
    def distribution(self) -> Recursion:
        """The one whose precision is V'V."""
        return Recursion.of_factor(self.factor)

    def log_determinant(self) -> float:
        """Return log det V'V - log det L'L."""
        last = self.prior.last
        return 2 * float(
            np.log(self.factor.entries[last] / self.prior.entries[last]).sum()
        )

    def log_determinant_derivatives(self) -> tuple[SparseRows, Floats]:
        """Differentiate half of `log_determinant` by the entries of L, and by D."""
        by_remainder, by_prior = (np.empty(len(self.prior.entries)) for _ in range(2))
        by_weights = np.empty(len(self.weights))
        spreads = [self._quads() for _ in range(self.parts.n_lanes)]
        arguments = self._matrices, self.is_guarded, by_remainder, by_prior, by_weights
        self.parts.forwards(
            lambda lane, *run: incomplete.differentiate_log_determinant(
                *arguments, spreads[lane], *run
            )
        )
        return self.prior._replace(entries=by_prior), by_weights

    def solve(
        self,
        right: Floats,
        tolerance: float = 1e-6,
        most_steps: int = MOST_STEPS,
        start: Floats | None = None,
    ) -> Floats:
        """Solve W x = right for padded columns, cutting the error of `start` by a factor."""

        def solved(span: slice) -> Floats:
            guess = None if start is None else start[:, span]
            return self._solve_quad(right[:, span], guess, tolerance, most_steps)

        if right.shape[1] == QUAD_LANES:
            return solved(slice(None))
        solution = aligned_zeros(*right.shape)

        def fill(span: slice) -> None:
            solution[:, span] = solved(span)

        collect(THREADS, fill, spans(right.shape[1], QUAD_LANES))
        return solution

    def _solve_quad(
        self, right: Floats, start: Floats | None, tolerance: float, most_steps: int
    ) -> Floats:
        """Run conjugate gradients. The first step goes from zero to `start`."""
        state = incomplete.Iterate(*(self._quads() for _ in incomplete.Iterate._fields))
        np.negative(right, out=state.pending)
        if start is not None:
            state.direction[:] = start
            self.prior.times(state.direction, plus=state.innovations)
        size, momentum = self._advance(state, np.ones(QUAD_LANES)), np.zeros(QUAD_LANES)
        enough = size * tolerance**2
        for _ in range(most_steps):
            if not np.isfinite(size).all():
                break
            if not (is_open := size > enough).any():
                return state.solution
            lengths = ratio_where(size, self._turn(state, momentum), is_open)
            previous, size = size, self._advance(state, lengths)
            momentum = ratio_where(size, previous, is_open)
        raise NotConvergedError

    def _turn(self, state: incomplete.Iterate, momentum: Floats) -> Floats:
        curvatures = np.zeros((self.parts.n_lanes, QUAD_LANES))
        self.parts.forwards(
            lambda lane, *run: incomplete.turn(
                self._matrices, state, momentum, curvatures[lane], *run
            )
        )
        return curvatures.sum(axis=0)

    def _advance(self, state: incomplete.Iterate, lengths: Floats) -> Floats:
        sizes = np.zeros((self.parts.n_lanes, QUAD_LANES))
        self.parts.backwards(
            lambda lane, *rest: incomplete.advance(
                self._matrices, state, lengths, sizes[lane], *rest
            ),
            state.pending[: self.parts.n_shared],
        )
        return sizes.sum(axis=0)

    @property
    def _matrices(self) -> incomplete.Matrices:
        return incomplete.Matrices(*self.prior, self.factor.entries, self.weights)

    def _quads(self) -> Floats:
        return aligned_zeros(len(self.weights), QUAD_LANES)

    def calibrated_distribution(self, nodes: Integers) -> tuple[Recursion, float]:
        """Scale `distribution` to have about the exact variances, at a few nodes.

        What the factor drops is mostly information on a smooth field. `nodes` lists all by
        position. Also return the share by which a standard deviation is still typically off.
        """
        positions = (
            np.geomspace(min(LANES, len(nodes)), len(nodes), LANES).astype(int) - 1
        )
        nodes, lanes = nodes[positions], np.arange(LANES)
        units = aligned_zeros(len(self.weights), LANES)
        units[nodes, lanes] = 1.0
        exact = self.solve(units, _CALIBRATION_TOLERANCE)[nodes, lanes]
        del units
        ratios = np.sqrt(
            exact / self.distribution.variances(nodes[:, None], np.ones((LANES, 1)))
        )
        scale = np.sqrt(np.median(ratios**2))
        error = np.expm1(np.median(np.abs(np.log(ratios / scale))))
        return replace(
            self.distribution, innovations=self.distribution.innovations * scale
        ), float(error)


def ratio_where(numerators: Floats, denominators: Floats, where: Flags) -> Floats:
    """Divide, and leave zeros elsewhere."""
    return np.divide(numerators, denominators, out=np.zeros(len(where)), where=where)
