"""The two ways to approximate R, the covariance that the effects leave.

Each gives log det R, solves with R, and the adjoints of both. N is a diagonal noise that
is not yet inside the prior's factor. See "The two cores" in doc/mathematics.md.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from ..._algebra.dense import product
from ..._algebra.narrow import combinations, inner
from ..._algebra.precision import NotConvergedError, Precision
from ..._algebra.sparse import SparseRows
from ..._compiled.jit import Floats
from .prior import Prior

# Of conjugate gradients. Sums of squares are of second order in it, and so reach rounding.
SOLVE_TOLERANCE = 1e-6
_STEPS_WORTH_A_FACTOR = 10  # of conjugate gradients, which cost about as much

# Makes padded columns by place. They need then not be held through a solve.
Columns: TypeAlias = Callable[[], Floats]


class Whitened(NamedTuple):
    """Columns C, as three blocks of rows whose inner products add up to C' Cov^-1 C."""

    at_nodes: Floats  # S: what the factor multiplies. It is no part of the sum.
    innovations: Floats  # the factor times S
    errors: Floats  # N^(-1/2) (C - S) by place. The response core has no rows here.
    effects: Floats  # b, where U b has been taken out of C

    @property
    def blocks(self) -> list[Floats]:
        return [block for block in self[1:] if len(block)]

    def inner(self, other: "Whitened") -> Floats:
        """Compute C' Cov^-1 D."""
        pairs = zip(self.blocks, other.blocks, strict=True)
        return np.sum([inner(*pair, other is self) for pair in pairs], axis=0)

    def minus(self, other: "Whitened", coefficients: Floats) -> "Whitened":
        """Whiten C - D @ coefficients."""
        pairs = zip(self, other, strict=True)
        return Whitened(*(left - product(right, coefficients) for left, right in pairs))

    def combined(self, coefficients: Floats, may_spoil: bool = False) -> "Whitened":
        """Whiten the first few columns times a matrix."""
        return Whitened(
            *(combinations(block, coefficients, may_spoil) for block in self)
        )

    def as_left(self, coefficients: Floats) -> "Whitened":
        """Do as `combined`, without S, which the left of an inner product does not need."""
        return self._replace(at_nodes=self.at_nodes[:0]).combined(coefficients)

    def column(self, coefficients: Floats) -> "Whitened":
        """Do as `combined` with a vector, spoiling these. The result has no padding."""
        padded = self.combined(coefficients[:, None], may_spoil=True)
        return Whitened(*(block[:, :1].copy() for block in padded))


class Core(Protocol):
    """R under one prior and one noise."""

    # Whether N is inside the factor. A solve is then a product, and keeps columns sparse.
    is_direct: ClassVar[bool]
    prior: Prior
    noise: Floats  # N, by place

    @classmethod
    def of(cls, prior: Prior, noise: Floats, earlier: Precision | None = None) -> Self:
        """Add N, by place. `earlier` is the `preconditioner` of a similar core."""

    @property
    def preconditioner(self) -> Precision | None: ...

    @property
    def precision(self) -> Precision | None:
        """The latent field's, given the data. None if there is no such field."""

    def whiten(
        self, columns: Columns, start: Floats | None, tolerance: float
    ) -> Whitened:
        """Whiten. An iteration overwrites `start`, and cuts its error by `tolerance`."""

    def solved(self, whitened: Whitened) -> Floats:
        """Compute R^-1 C, by place."""

    def field(self, whitened: Whitened) -> Floats:
        """Compute C - N R^-1 C, by place: the field's mean, if C were the data."""

    def roughness(self, field: Floats) -> float:
        """Bound f' (R - N)^-1 f from below, for one field by node."""

    def log_determinant(self) -> float:
        """Compute log det R."""

    def log_determinant_derivatives(
        self, dtype: type | None
    ) -> tuple[SparseRows, Floats]:
        """Differentiate half of it by the factor's entries, and by each weight 1 / N.

        Where N is inside the factor, the second has no entries. Elsewhere the first is
        kept in `dtype`, or with None, has no entries.
        """

    def by_weights(self, by_factor: SparseRows, by_weights: Floats) -> Floats:
        """Turn two such derivatives into the whole derivative by each weight."""


@dataclass(eq=False)
class ResponseCore:
    """R = (G'G)^-1, where G is Vecchia's factor of the field and the noise together."""

    is_direct: ClassVar[bool] = True
    preconditioner: ClassVar[None] = None
    precision: ClassVar[None] = None
    prior: Prior
    noise: Floats

    @classmethod
    def of(cls, prior: Prior, noise: Floats, earlier: Precision | None = None) -> Self:
        return cls(prior.with_more_noise(noise), noise)

    @property
    def _factor(self) -> SparseRows:
        return self.prior.factor[0]

    def whiten(
        self, columns: Columns, start: Floats | None, tolerance: float
    ) -> Whitened:
        whole = columns()
        return Whitened(whole, self._factor.times(whole), whole[:0], whole[:0])

    def solved(self, whitened: Whitened) -> Floats:
        return self._factor.transposed_times(whitened.innovations)

    def field(self, whitened: Whitened) -> Floats:
        return whitened.at_nodes - self.noise[:, None] * self.solved(whitened)

    def roughness(self, field: Floats) -> float:
        return 0.0

    def log_determinant(self) -> float:
        return -2 * float(np.log(self._factor.entries[self._factor.last]).sum())

    def log_determinant_derivatives(
        self, dtype: type | None
    ) -> tuple[SparseRows, Floats]:
        factor, entries = self._factor, np.zeros(len(self._factor.entries))
        entries[factor.last] = -1 / factor.entries[factor.last]
        return factor._replace(entries=entries), np.empty(0)

    def by_weights(self, by_factor: SparseRows, by_weights: Floats) -> Floats:
        # A block adds a' dK b, and a noise is one diagonal entry of K.
        pulled_back = by_factor._replace(entries=by_factor.entries.copy())
        self.prior.pull_back_factor(pulled_back)
        products = pulled_back.entries * self._factor.entries
        return -(self.noise**2) * np.bincount(by_factor.columns, products)


@dataclass(eq=False)
class LatentCore:
    """R = (L'L)^-1 + N, where L is Vecchia's factor of the field alone.

    A noise-free neighbour screens off far points where a noisy one does not. The price is
    a solve with L'L + W, for W = N^-1. Its incomplete Cholesky factor preconditions that,
    and gives the log-determinant (Schäfer, Katzfuss and Owhadi 2021).
    """

    is_direct: ClassVar[bool] = False
    prior: Prior
    noise: Floats
    preconditioner: Precision | None  # an earlier one, until `precision` is needed

    @classmethod
    def of(cls, prior: Prior, noise: Floats, earlier: Precision | None = None) -> Self:
        return cls(prior, noise, earlier)

    @cached_property
    def weights(self) -> Floats:
        return 1 / self.noise

    @cached_property
    def precision(self) -> Precision:
        self.preconditioner = None  # two at once would double the peak memory
        factor, parts = self.prior.factor[0], self.prior.layout.pattern.parts
        self.preconditioner = Precision.of(factor, self._node_weights, parts)
        return self.preconditioner

    def whiten(
        self, columns: Columns, start: Floats | None, tolerance: float
    ) -> Whitened:
        """Use c' R^-1 c = min over s of |W^(1/2) (c - s)|^2 + |L s|^2."""
        layout, factor = self.prior.layout, self.prior.factor[0]
        if start is not None and tolerance >= 1:
            smoothed = start
        else:
            smoothed = self._solve(columns, start, tolerance)
        errors = columns() - layout.spread(smoothed)
        errors *= np.sqrt(self.weights)[:, None]
        return Whitened(smoothed, factor.times(smoothed), errors, errors[:0])

    def solved(self, whitened: Whitened) -> Floats:
        return whitened.errors * np.sqrt(self.weights)[:, None]

    def field(self, whitened: Whitened) -> Floats:
        return self.prior.layout.spread(whitened.at_nodes)

    def roughness(self, field: Floats) -> float:
        return float(np.square(self.prior.factor[0].times_vector(field)).sum())

    def log_determinant(self) -> float:
        return self.precision.log_determinant() - float(np.log(self.weights).sum())

    def log_determinant_derivatives(
        self, dtype: type | None
    ) -> tuple[SparseRows, Floats]:
        by_factor, by_node_weights = self.precision.log_determinant_derivatives(dtype)
        return by_factor, self.prior.layout.spread(by_node_weights) - self.noise / 2

    def by_weights(self, by_factor: SparseRows, by_weights: Floats) -> Floats:
        return by_weights

    @cached_property
    def _node_weights(self) -> Floats:
        return self.prior.layout.summed(self.weights)

    def _solve(
        self, columns: Columns, start: Floats | None, tolerance: float
    ) -> Floats:
        def right() -> Floats:
            return self.prior.layout.summed(columns() * self.weights[:, None])

        if "precision" not in vars(self) and self.preconditioner is not None:
            borrowed = replace(
                self.preconditioner,
                prior=self.prior.factor[0],
                weights=self._node_weights,
            )
            with suppress(NotConvergedError):
                return borrowed.solve(right(), tolerance, _STEPS_WORTH_A_FACTOR, start)
            del borrowed
        return self.precision.solve(right(), tolerance, start=start)


def is_well_conditioned(core: Core) -> bool:
    """Tell whether any incomplete factor got by without dropping a remainder."""
    return core.precision is None or not core.precision.is_guarded.any()
