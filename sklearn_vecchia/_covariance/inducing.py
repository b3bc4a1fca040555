"""The low-rank part of a covariance: what its values at a few points explain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._algebra.dense import Cholesky, inner, product, widened
from .._compiled.algebra.blocks import FAILED, LARGEST_JITTER
from .._compiled.jit import Floats, Integers
from .cross import cross_covariance, cross_gradient
from .expression import parse, signal_terms
from .lowering import LoweredKernel, lower
from .workspace import report_jitter

Terms: TypeAlias = tuple[int, ...] | None  # of `signal_terms`; None is all

_FIRST_JITTER = 1e-12
# As a share of the variance. It must exceed the jitter, which is left at the inducing points
# themselves. At ten times that, an emulator without noise had twice the excess error.
_SMALLEST_PIVOT = 3 * _FIRST_JITTER
_N_CANDIDATES = 512
_FIRST_BATCH, _LARGEST_BATCH = 32, 128
_LEFT_OF_A_LOCAL_TERM = 1e-4


@dataclass(frozen=True)
class Inducing:
    """Whitened values at some points z. Loadings on them multiply to K_xz K_zz^-1 K_zx."""

    latent: LoweredKernel
    points: Floats
    root: Cholesky
    jitter: float

    @classmethod
    def at(
        cls, latent: LoweredKernel, points: Floats, noise: Floats | float = 0.0
    ) -> Self:
        """Factor the points' covariance. `jitter` is `FAILED` if that is impossible."""
        matrix, jitter = cross_covariance(latent, points, points), 0.0
        diagonal, places = matrix.diagonal() + noise, np.diag_indices(len(points))
        if not np.any(noise):
            jitter = _FIRST_JITTER
        while True:
            matrix[places] = diagonal * (1 + jitter) + 1e-300
            root = Cholesky.of(matrix)
            if (root.pivots() > diagonal * _FIRST_JITTER / 100).all():
                return cls(latent, points, root, jitter)
            if jitter > LARGEST_JITTER / 2:
                return cls(latent, points, root, FAILED)
            jitter = max(10 * jitter, _FIRST_JITTER)

    def checked(self, kernel: Kernel) -> Self:
        """Raise if the factorisation failed."""
        report_jitter(self.jitter, kernel, warn=False)
        return self

    def loadings(self, points: Floats) -> Floats:
        """Return a row of whole vectors per point."""
        return self.root.whiten(cross_covariance(self.latent, points, self.points))

    def gradient(
        self,
        adjoint: LoweredKernel,
        points: Floats,
        loadings: Floats,
        derivatives: Floats,
    ) -> Floats:
        """Carry derivatives by the loadings, which are overwritten, back to theta.

        The function must depend on the loadings' inner products alone.
        """
        by_cross = self.root.back_solve(derivatives)
        by_square = self.root.back_solve(widened(inner(by_cross, loadings) / -2))
        by_square[np.diag_indices(len(self.points))] *= 1 + self.jitter
        return cross_gradient(adjoint, points, self.points, by_cross) + cross_gradient(
            adjoint, self.points, self.points, by_square
        )


def pivot_rows(
    latent: LoweredKernel, points: Floats, n_taken: int = 0
) -> Iterator[Integers]:
    """Yield ever longer lists of inducing rows, until the kernel's rank is used up.

    This is a pivoted Cholesky factorisation. Each batch looks at a new sample of the
    rows, so the cost does not grow with their number. The first `n_taken` are pivots.
    """
    # The sample only picks pivots, so a fixed seed makes every fit reproducible.
    generator, rows = np.random.default_rng(0), np.arange(n_taken)
    while len(rows) < len(points):
        n_free = len(points) - n_taken
        sample = generator.choice(n_free, min(n_free, _N_CANDIDATES), replace=False)
        sample += n_taken
        residual = cross_covariance(latent, points[sample], points[sample])[
            :, : len(sample)
        ]
        floor = _SMALLEST_PIVOT * residual.diagonal().max()
        if len(rows):
            loadings = Inducing.at(latent, points[rows]).loadings(points[sample])
            residual -= product(loadings, loadings.T)
        count = int(np.clip(len(rows), _FIRST_BATCH, _LARGEST_BATCH))
        pivots, _ = _greedy_pivots(residual, count, floor)
        if not pivots:
            return
        yield (rows := np.r_[rows, sample[pivots]])


def _greedy_pivots(
    matrix: Floats, count: int, floor: float
) -> tuple[list[int], Floats]:
    """Take the largest variance left, repeatedly. Also return the variances at the end."""
    variances, factor, pivots = (
        matrix.diagonal().copy(),
        np.empty((count, len(matrix))),
        [],
    )
    for rank in range(count):
        if not variances[pivot := int(variances.argmax())] > floor:
            break
        column = matrix[pivot] - np.einsum(
            "i,ij->j", factor[:rank, pivot], factor[:rank]
        )
        factor[rank] = column / np.sqrt(variances[pivot])
        variances -= factor[rank] ** 2
        pivots.append(pivot)
    return pivots, variances


def promising_terms(kernel: Kernel, n_columns: int, points: Floats) -> list[Terms]:
    """List the sets of terms worth inducing: all, then fewer and fewer local ones.

    A local term adds noise to the inducing values, and neighbours capture it anyway.
    """
    n_terms = len(signal_terms(parse(kernel, n_columns)))
    if n_terms < 2 or lower(kernel, n_columns).fallback is not None:
        return [None]
    size = min(len(points), _N_CANDIDATES)
    sample = points[np.random.default_rng(0).choice(len(points), size, replace=False)]
    shares = []
    for term in range(n_terms):
        latent = lower(kernel, n_columns, latent=True, terms=[term])
        matrix = cross_covariance(latent, sample, sample)[:, :size]
        floor = _SMALLEST_PIVOT * matrix.diagonal().max()
        left = _greedy_pivots(matrix, min(_LARGEST_BATCH, size // 4), floor)[1]
        shares.append(left.sum() / (matrix.trace() or 1.0))
    ranked = np.argsort(shares, kind="stable").tolist()
    subsets = [
        tuple(sorted(ranked[:count]))
        for count in range(n_terms - 1, 0, -1)
        if shares[ranked[count]] > _LEFT_OF_A_LOCAL_TERM
    ]
    return [None, *subsets[:2]]
