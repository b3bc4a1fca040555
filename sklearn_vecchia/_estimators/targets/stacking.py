"""Turn rows of `X` into rows of values, each a weighted sum of one row's targets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._compiled.jit import Flags, Floats, Integers
from ..._input.basis import MeanBasis
from ..data.roles import ColumnRoles


class Values(NamedTuple):
    """A row of each array per value."""

    rows: Integers  # of X
    targets: Integers  # that each says most about
    weights: Floats  # (n_values, n_targets)

    @classmethod
    def of(cls, is_wanted: Flags, spreads: Floats) -> Self:
        """Take some entries of y, each over its target's spread, row by row."""
        rows, targets = np.nonzero(is_wanted)
        return cls(rows, targets, np.diag(1 / spreads)[targets])

    def table(self, X: Floats) -> Floats:
        """Write out what `Stacking` reads."""
        return np.column_stack([X[self.rows], self.targets, self.weights])

    def of_targets(self, y: Floats) -> Floats:
        """Compute the values. A missing target has no weight."""
        return np.einsum("it,it->i", self.weights, np.nan_to_num(y)[self.rows])


@dataclass(frozen=True)
class Stacking:
    """Does as `ColumnRoles`, for a table of values. Each target has its own mean."""

    roles: ColumnRoles
    spreads: Floats  # the units in which the solvers see each target
    is_weighted: bool  # whether the kernel reads the weights
    basis: MeanBasis  # of `terms`

    @property
    def n_targets(self) -> int:
        return len(self.spreads)

    def table(self, X: Floats) -> Floats:
        """Ask for all targets of each row in turn."""
        is_wanted = np.ones((len(X), self.n_targets), bool)
        return Values.of(is_wanted, self.spreads).table(X)

    def tables(self, X: Floats) -> Iterator[Floats]:
        """Ask for each target in turn, at all rows."""
        for is_target in np.eye(self.n_targets, dtype=bool):
            is_wanted = np.broadcast_to(is_target, (len(X), self.n_targets))
            yield Values.of(is_wanted, self.spreads).table(X)

    def coordinates(self, table: Floats) -> Floats:
        X, target, weights = self._parts(table)
        columns = [self.roles.coordinates(X), target]
        return np.hstack([*columns, weights] if self.is_weighted else columns)

    def design(self, table: Floats) -> Floats:
        return self.basis.design(self.terms(table))

    def terms(self, table: Floats) -> Floats:
        """Repeat the basis of a row's mean for each target, times that target's weight."""
        X, _, weights = self._parts(table)
        return (weights[:, :, None] * self.roles.design(X)[:, None]).reshape(len(X), -1)

    def _parts(self, table: Floats) -> list[Floats]:
        return np.hsplit(table, [-1 - self.n_targets, -self.n_targets])
