"""Warn of queries with fill values, or with effects that training could not identify."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._compiled.jit import Floats
from ..._input.basis import multiply
from ..._input.caller import warn_caller
from ..._input.suspicions import column_ranges, warn_of_fill_values
from .roles import ColumnRoles

_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Coverage:
    """The ranges of the training columns, and the span of the mean's terms."""

    roles: ColumnRoles
    bounds: Floats
    titles: list[str]
    term_names: list[str]
    # From the design to the centred terms, if training could not identify all of those.
    expansion: Floats | None

    @classmethod
    def of(
        cls, X: Floats, roles: ColumnRoles, titles: list[str], term_names: list[str]
    ) -> Self:
        basis, expansion = roles.basis, None
        if basis.rotation.shape[1] < len(basis.center):
            centered = roles.terms(X) - basis.center
            expansion = np.einsum(
                "ij,ik->jk", multiply(centered, basis.rotation), centered
            ) / len(X)
        return cls(
            roles,
            column_ranges(X),
            titles,
            term_names,
            expansion,
        )

    def check(self, X: Floats) -> bool:
        """Warn of fill values and of terms that leave the span. Tell whether it did."""
        has_fill_values = warn_of_fill_values(X, self.titles, self.bounds)
        if self.expansion is None:
            return has_fill_values
        basis = self.roles.basis
        centered = self.roles.terms(X) - basis.center
        design = multiply(centered, basis.rotation)
        leftover = np.abs(centered - multiply(design, self.expansion))
        size = multiply(1 + np.abs(design), np.abs(self.expansion))
        is_new = leftover > _TOLERANCE * size + 1e-12 * np.abs(basis.center)
        if is_new.any():
            names = [self.term_names[k] for k in np.flatnonzero(is_new.any(axis=0))]
            warn_caller(
                f"In {is_new.any(axis=1).sum():,} row(s), the covariates or linear terms "
                f"{names} vary in a way that they never did in fit, where they were "
                "constant or collinear. That effect is taken to be 0, with no "
                "uncertainty. Fit on rows where it varies, or drop these queries."
            )
        return has_fill_values or bool(is_new.any())
