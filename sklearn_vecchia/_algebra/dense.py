"""Products and Cholesky factors. BLAS would round differently by thread count and by row."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._compiled.algebra.dense import factor_triangle, solve_rows, subtract_products
from .._compiled.jit import Floats
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros, whole_vectors
from .._compiled.vectors.triangles import triangle_size

_WORK_PER_CHUNK = 2**24  # multiply-adds
_DEPTH = 256  # of the panels that stay in cache together
_MOST_PARTIAL_SUMS = 8
_FEW_COLUMNS = 3  # whose inner products cost less than packing the other side


def widened(matrix: Floats) -> Floats:
    """Copy a matrix, with zeros that make its rows whole vectors."""
    wide = aligned_zeros(len(matrix), whole_vectors(matrix.shape[1]))
    wide[:, : matrix.shape[1]] = matrix
    return wide


def row_chunks(n_rows: int, work_per_row: int) -> list[slice]:
    """Cut rows into runs that outweigh the cost of scheduling them."""
    return spans(
        n_rows, whole_vectors(max(_WORK_PER_CHUNK // max(work_per_row, 1), 32))
    )


def _panels(matrix: Floats) -> Floats:
    if matrix.shape[1] % LANES:
        matrix = widened(matrix)
    panels = aligned_zeros(matrix.shape[1] // LANES, len(matrix), LANES)
    panels[:] = matrix.reshape(len(matrix), len(panels), LANES).swapaxes(0, 1)
    return panels


def _negated_product(
    pairs: Iterable[tuple[Floats, Floats]],
    shape: tuple[int, int],
    is_upper: bool = False,
) -> Floats:
    height, width = map(whole_vectors, shape)
    tiles = aligned_zeros(height // LANES, width // LANES, LANES, LANES)
    for left, right in pairs:
        subtract_products(left, right, tiles, is_upper)
    return tiles.swapaxes(1, 2).reshape(height, width)[: shape[0], : shape[1]]


def product(left: Floats, right: Floats) -> Floats:
    """Compute ``left @ right``, for a tall `left`."""
    if len(right) < LANES:
        return np.einsum("ij,jk->ik", left, right)
    if right.shape[1] <= _FEW_COLUMNS:
        columns = np.ascontiguousarray(right.T)
        return np.einsum("ij,kj->ik", np.ascontiguousarray(left), columns)
    depths = spans(len(right), _DEPTH)
    rights = [_panels(-right[depth]) for depth in depths]
    result = np.empty((len(left), right.shape[1]))

    def fill(rows: slice) -> None:
        lefts = (_panels(left[rows, depth].T) for depth in depths)
        result[rows] = _negated_product(
            zip(lefts, rights, strict=True), result[rows].shape
        )

    collect(THREADS, fill, row_chunks(len(left), right.size))
    return result


def inner(left: Floats, right: Floats, is_symmetric: bool = False) -> Floats:
    """Compute ``left.T @ right``, for tall matrices; half of it if it is symmetric."""
    shape = (left.shape[1], right.shape[1])
    chunks = row_chunks(len(left), shape[0] * shape[1])
    size = max(chunks[0].stop, -(-len(left) // _MOST_PARTIAL_SUMS))

    def pairs(rows: slice) -> Iterable[tuple[Floats, Floats]]:
        for depth in spans(rows.stop - rows.start, _DEPTH):
            panels = _panels(left[rows][depth])
            yield panels, panels if right is left else _panels(right[rows][depth])

    parts = collect(
        THREADS,
        lambda rows: _negated_product(pairs(rows), shape, is_symmetric),
        spans(len(left), size),
    )
    total = -np.sum(parts, axis=0)
    return np.triu(total) + np.triu(total, 1).T if is_symmetric else total


@dataclass(frozen=True)
class Cholesky:
    """The upper factor U of a matrix U'U. Solves overwrite rows of whole vectors."""

    upper: Floats
    inverse_diagonal: Floats  # zero in the padding, so that solves leave zeros there
    size: int

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """Factor the leading square. If it is not positive definite, NaNs follow."""
        size = len(matrix)
        upper = aligned_zeros(triangle_size(size))
        for span in spans(size, LANES):
            panel = upper[triangle_size(span.start) : triangle_size(span.stop)]
            panel.reshape(-1, LANES)[: span.stop, : span.stop - span.start] = matrix[
                : span.stop, span
            ]
        inverse_diagonal = np.zeros(whole_vectors(size))
        factor_triangle(upper, inverse_diagonal, size)
        return cls(upper, inverse_diagonal, size)

    def as_matrix(self) -> Floats:
        """Unpack U."""
        matrix = np.zeros((self.size, self.size))
        for span in spans(self.size, LANES):
            panel = self.upper[triangle_size(span.start) : triangle_size(span.stop)]
            matrix[: span.stop, span] = panel.reshape(-1, LANES)[
                : span.stop, : span.stop - span.start
            ]
        return np.triu(matrix, 1) + np.diag(np.sqrt(self.pivots()))

    def pivots(self) -> Floats:
        """Return the variance of each row given those before it."""
        with np.errstate(all="ignore"):
            return self.inverse_diagonal[: self.size] ** -2.0

    def whiten(self, rows: Floats) -> Floats:
        """Overwrite with ``rows @ inv(U)``."""
        return self._solve(rows, is_forward=True)

    def back_solve(self, rows: Floats) -> Floats:
        """Overwrite with ``rows @ inv(U).T``. After `whiten`, that completes a solve."""
        return self._solve(rows, is_forward=False)

    def solve_rows(self, rows: Floats) -> Floats:
        """Compute ``rows @ inv(U'U)``, in a copy whose rows are whole vectors."""
        return self.back_solve(self.whiten(widened(rows)))

    def _solve(self, rows: Floats, is_forward: bool) -> Floats:
        def solve(span: slice) -> None:
            panel = aligned_zeros(rows.shape[1] * LANES)
            solve_rows(self.upper, self.inverse_diagonal, rows[span], panel, is_forward)

        collect(THREADS, solve, row_chunks(len(rows), self.size**2))
        return rows
