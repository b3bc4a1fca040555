"""The linear mean, on a well-conditioned basis."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._compiled.jit import Floats

# Standardised terms that are dependent to within this are treated as collinear.
_RANK_TOLERANCE = 1e-9


def multiply(left: Floats, right: Floats) -> Floats:
    """Multiply by a small matrix. BLAS would wake threads that compete with ours."""
    return np.einsum("ij,jk->ik", left, right)


@dataclass(frozen=True)
class MeanBasis:
    """Maps terms to a design whose training columns are orthogonal, of mean square 1."""

    has_intercept: bool
    center: Floats  # (n_terms,)
    rotation: Floats  # (n_terms, rank)

    @classmethod
    def empty(cls, n_terms: int) -> Self:
        """Span none of the terms."""
        return cls(False, np.zeros(n_terms), np.zeros((n_terms, 0)))

    @classmethod
    def spanning(cls, terms: Floats, has_intercept: bool) -> Self:
        """Find the basis. Collinear terms get the coefficients of minimum norm."""
        n_rows, n_terms = terms.shape
        if not n_terms:
            return cls(has_intercept, np.zeros(0), np.zeros((0, 0)))
        center = terms[0] + (terms - terms[0]).mean(axis=0)
        center = center if has_intercept else np.zeros(n_terms)
        centered = terms - center
        spread = np.sqrt(np.mean(centered**2, axis=0))
        is_flat = spread <= 4 * np.finfo(float).eps * np.abs(center)
        spread[is_flat], centered[:, is_flat] = 1.0, 0.0

        triangle = np.linalg.qr(centered / spread, mode="r") / np.sqrt(n_rows)
        _, singular_values, directions = np.linalg.svd(triangle)
        rank = np.count_nonzero(singular_values > _RANK_TOLERANCE)
        directions = directions.T / spread[:, None]
        rotation = directions[:, :rank] / singular_values[:rank]
        null_space = np.linalg.qr(directions[:, rank:])[0]
        rotation -= null_space @ (null_space.T @ rotation)
        rotation[is_flat] = 0.0
        return cls(has_intercept, center, rotation)

    def design(self, terms: Floats) -> Floats:
        """Evaluate the basis."""
        intercept = np.ones((len(terms), int(self.has_intercept)))
        if not self.rotation.shape[1]:
            return intercept
        return np.hstack([intercept, multiply(terms - self.center, self.rotation)])

    def to_coefficients(self) -> Floats:
        """Return the matrix from weights on the basis to (intercept, coefficients)."""
        if not self.has_intercept:
            return self.rotation
        first_column = np.eye(1 + len(self.center), 1)
        return np.hstack(
            [first_column, np.vstack([-self.center @ self.rotation, self.rotation])]
        )

    def determined_by(self, terms: Floats) -> Floats:
        """Return columns of weights that span what a fit to these rows alone would."""
        fewer = self.spanning(terms, self.has_intercept)
        if fewer.rotation.shape[1] >= self.rotation.shape[1]:
            return np.eye(self.has_intercept + self.rotation.shape[1])
        units = np.linalg.norm(self.rotation, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.lstsq(
            self.rotation / units, fewer.rotation / units, rcond=None
        )[0]
        if not self.has_intercept:
            return slopes
        shifts = (self.center - fewer.center) @ fewer.rotation
        return np.hstack([np.eye(1 + len(slopes), 1), np.vstack([shifts, slopes])])

    def log_volume(self) -> float:
        """Return log|T'AT| - log|D'AD| for terms T, design D and any matrix A."""
        return -2.0 * float(
            np.log(np.abs(np.linalg.qr(self.rotation).R.diagonal())).sum()
        )
