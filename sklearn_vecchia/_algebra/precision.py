"""The posterior precision of a latent Vecchia field under diagonal weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._backends.copies import release_free_memory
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


class Probed(NamedTuple):
    """An incomplete factor, and the exact variances at a vector's worth of nodes."""

    factor: SparseRows
    nodes: Integers
    variances: Floats

    def calibrated_distribution(self) -> tuple[Recursion, float]:
        """Scale the factor's distribution to have about those variances.

        What the factor drops is mostly information on a smooth field. Also return the
        share by which a standard deviation is still typically off.
        """
        release_free_memory(self.factor.entries.nbytes)
        distribution = Recursion.of_factor(self.factor)
        approximate = distribution.variances(self.nodes[:, None], np.ones((LANES, 1)))
        ratios = np.sqrt(self.variances / approximate)
        scale = np.sqrt(np.median(ratios**2))
        error = np.expm1(np.median(np.abs(np.log(ratios / scale))))
        innovations = distribution.innovations * scale
        return replace(distribution, innovations=innovations), float(error)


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

    def log_determinant_derivatives(
        self, dtype: type | None = float
    ) -> tuple[SparseRows, Floats]:
        """Differentiate half of `log_determinant` by the entries of L, and by D.

        The first are kept in `dtype`, or with None, not at all.
        """
        starts, n_links = self.prior.starts, len(self.prior.entries)
        release_free_memory(8 * n_links)
        by_prior = np.empty(n_links if dtype else 0, dtype)
        by_remainder, by_weights = np.empty(n_links), np.empty(len(self.weights))
        spreads = self._quads(self.parts.n_lanes)

        def differentiate(lane: int, first: int, last: int) -> None:
            links = slice(starts[first], starts[last])
            of_run = np.empty(links.stop - links.start)
            results = by_remainder, of_run, by_weights
            incomplete.differentiate_log_determinant(
                self._matrices, self.is_guarded, *results, spreads[lane], first, last
            )
            if dtype:
                by_prior[links] = of_run

        self.parts.forwards(differentiate)
        return self.prior._replace(entries=by_prior), by_weights

    def solve(
        self,
        right: Floats,
        tolerance: float = 1e-6,
        most_steps: int = MOST_STEPS,
        start: Floats | None = None,
    ) -> Floats:
        """Solve W x = right for padded columns, cutting the error of `start` by a factor.

        This spoils `right`, and writes the solution into `start`.
        """
        solution = aligned_zeros(*right.shape) if start is None else start

        def solve_quad(span: slice) -> None:
            quads = [np.ascontiguousarray(both[:, span]) for both in (right, solution)]
            self._iterate(quads[0], quads[1], tolerance, most_steps)
            solution[:, span] = quads[1]

        if right.shape[1] == QUAD_LANES:  # which leaves the threads to the parts
            solve_quad(slice(None))
        else:
            collect(THREADS, solve_quad, spans(right.shape[1], QUAD_LANES))
        return solution

    def _iterate(
        self, right: Floats, solution: Floats, tolerance: float, most_steps: int
    ) -> None:
        """Run conjugate gradients. A first step goes from zero to the given solution."""
        release_free_memory(4 * right.nbytes)
        scratch = self._quads(4)
        state = incomplete.Iterate._make(
            [solution, *scratch, np.negative(right, out=right)]
        )
        if solution.any():
            state.direction[:], solution[:] = solution, 0.0
            self.prior.times(state.direction, plus=state.innovations)
        size, momentum = self._advance(state, np.ones(QUAD_LANES)), np.zeros(QUAD_LANES)
        enough = size * tolerance**2
        for _ in range(most_steps):
            if not np.isfinite(size).all():
                break
            if not (is_open := size > enough).any():
                return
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

    def _quads(self, count: int) -> Floats:
        """Allocate in one piece, since allocators keep small ones after they are freed."""
        return aligned_zeros(count, len(self.weights), QUAD_LANES)

    def probed(self, nodes: Integers) -> "Probed":
        """Solve for the exact variances at a few nodes. `nodes` lists all by position."""
        positions = (
            np.geomspace(min(LANES, len(nodes)), len(nodes), LANES).astype(int) - 1
        )
        nodes = nodes[positions]
        parts = [self._variances(nodes[span]) for span in spans(LANES, QUAD_LANES)]
        return Probed(self.factor, nodes, np.concatenate(parts))

    def _variances(self, nodes: Integers) -> Floats:
        """Solve for four entries of the diagonal of W^-1."""
        units, lanes = self._quads(1)[0], np.arange(QUAD_LANES)
        units[nodes, lanes] = 1.0
        return self.solve(units, _CALIBRATION_TOLERANCE)[nodes, lanes]


def ratio_where(numerators: Floats, denominators: Floats, where: Flags) -> Floats:
    """Divide, and leave zeros elsewhere."""
    return np.divide(numerators, denominators, out=np.zeros(len(where)), where=where)
