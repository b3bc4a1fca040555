"""The roles of the columns of X: coordinates for the kernel, terms for the mean."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._compiled.jit import Floats
from ..._covariance.binding import (
    confined,
    named_columns,
    with_positions,
    without_targets,
)
from ..._covariance.expression import parse
from ..._covariance.geometry import Feature, embed, mean_features
from ..._input.basis import MeanBasis
from ..._input.limits import require_memory
from ..._input.tables.column import Kind
from ..._input.tables.table import Table
from ..parameters import covariate_columns, exposure_column


@dataclass(frozen=True)
class ColumnRoles:
    """The mean's terms are the linear features of the coordinates, then the covariates."""

    covariates: list[int]
    linear_features: list[Feature]
    basis: MeanBasis
    exposure: int | None = None  # a column that neither sees
    kinds: list[Kind] | None = None  # a covariate that is text has a term per level
    # Covariates that the kernel names too. It sees them after all its other columns.
    shared: tuple[int, ...] = ()

    @classmethod
    def of(cls, estimator: Any, names: list[str] | None, n_features: int) -> Self:
        """Share out the columns as an estimator's parameters say, as yet with no mean."""
        covariates = covariate_columns(estimator.covariates, n_features, names)
        exposure = exposure_column(estimator, n_features, names)
        named = named_columns(estimator.kernel)
        shared = tuple(k for k in covariates if names and names[k] in named)
        if len(covariates) - len(shared) + (exposure is not None) == n_features:
            raise ValueError(
                f"covariates takes all of X's {n_features} feature(s), leaving the "
                "kernel no coordinates."
            )
        return cls(
            covariates, [], MeanBasis.empty(len(covariates)), exposure, None, shared
        )

    def without_mean(self) -> Self:
        """Keep the kernel's columns, and drop the mean's terms."""
        basis = MeanBasis.empty(len(self.covariates))
        return replace(self, linear_features=[], basis=basis, kinds=None)

    def with_mean(self, table: Table, mean: str, kernel: Kernel | None) -> Self:
        """Give the mean its terms, for training rows and the kernel bound to them."""
        basis = replace(self.basis, has_intercept=mean != "zero")
        roles = replace(self, kinds=table.kinds, basis=basis)
        seen = self.seen(len(table.kinds))
        if mean == "linear":
            features: list[Feature] = [(column,) for column in range(len(seen))]
            if kernel is not None:
                features = mean_features(parse(kernel, len(seen)), len(seen))
            features = [
                item
                for item in features
                if not roles.levels(seen[item[0]]) and seen[item[0]] not in self.shared
            ]
            roles = replace(roles, linear_features=features)
        return roles.spanning(table.values)

    def positioned(
        self, kernel: Kernel, names: list[str] | None, n_features: int
    ) -> Kernel:
        """Copy a user's kernel, with positions among `seen` in place of names."""
        seen, kernel = self.seen(n_features), without_targets(kernel)
        if self.shared:
            kernel = confined(kernel, len(seen) - len(self.shared))
        return with_positions(kernel, names and [names[k] for k in seen], len(seen))

    def spanning(self, X: Floats) -> Self:
        """Fit the basis of the mean to some rows."""
        n_levels = sum(len(self.levels(column)) for column in self.covariates)
        require_memory(
            48 * len(X) * n_levels,
            f"A fixed effect for each of {n_levels:,} levels",
            "Make them random effects, with the Categorical kernel.",
        )
        return replace(
            self, basis=MeanBasis.spanning(self.terms(X), self.basis.has_intercept)
        )

    @property
    def hidden(self) -> list[int]:
        """The columns that the kernel does not see, unless they are `shared`."""
        return self.covariates + ([] if self.exposure is None else [self.exposure])

    def seen(self, n_features: int) -> list[int]:
        """List the columns that the kernel sees."""
        others = [column for column in range(n_features) if column not in self.hidden]
        return [*others, *self.shared]

    def coordinates(self, X: Floats) -> Floats:
        """Return the columns that the kernel sees."""
        return X.take(self.seen(X.shape[1]), axis=1) if self.hidden else X

    def design(self, X: Floats) -> Floats:
        """Evaluate the basis of the mean."""
        has_terms = self.linear_features or self.covariates
        return self.basis.design(self.terms(X) if has_terms else X[:, :0])

    def term_names(self, columns: list[str]) -> list[str]:
        """Name the terms, given the names of X's columns."""
        coordinates = [name for k, name in enumerate(columns) if k not in self.hidden]
        linear = [
            f"sphere {'xyz'[feature[2]]}"
            if len(feature) > 1
            else coordinates[feature[0]]
            for feature in self.linear_features
        ]
        for column in self.covariates:
            levels = self.levels(column)[self.basis.has_intercept :]
            names = [f"{columns[column]}[{level}]" for level in levels]
            linear += names if self.levels(column) else [columns[column]]
        return linear

    def levels(self, column: int) -> tuple[str, ...]:
        """List a text column's levels. Beside an intercept, the first has no term."""
        kind = self.kinds[column] if self.kinds else ()
        return kind if isinstance(kind, tuple) else ()

    def terms(self, X: Floats) -> Floats:
        """Evaluate the mean's terms, in the user's units."""
        terms = [embed(self.coordinates(X), self.linear_features)]
        for column in self.covariates:
            values, n_levels = X[:, [column]], len(self.levels(column))
            terms.append(
                values == np.arange(self.basis.has_intercept, n_levels)
                if n_levels
                else values
            )
        return np.hstack(terms)
