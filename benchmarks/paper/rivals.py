"""Three other approximations on the square grid: blocks, tapering and the SPDE.

Each reports its KL divergence from an exact model, and the time to build and factor it.
A rival's best variance has a closed form: with trace t of its unit-variance precision
times the exact covariance, it is t / n. Its best range is searched for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import fft, linalg, optimize, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import Kernel

from ..common import median_time
from .settings import SIDE, grid


@dataclass(frozen=True)
class Exact:
    """A model's covariance on the grid, split by the grid's two mirror symmetries.

    Tapering and the SPDE share those symmetries, so their divergence is a sum over four
    matrices of a quarter the size: sixteen times less work, with no approximation.
    """

    kernel: Kernel
    parts: list[np.ndarray]
    log_determinant: float

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        parts = stationary_parts(lambda offsets: kernel(offsets, [[0.0, 0.0]])[:, 0])
        return cls(kernel, parts, sum(map(log_determinant, parts)))

    def divergence(self, parts: list[np.ndarray]) -> float:
        """Compute the KL divergence to the best multiple of a covariance."""
        n, trace, total = SIDE**2, 0.0, 0.0
        for own, exact in zip(parts, self.parts, strict=True):
            factor = linalg.cholesky(own, lower=True)
            total += 2 * np.log(factor.diagonal()).sum()
            inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
            trace += 2 * np.sum(inverse * exact) - inverse.diagonal() @ exact.diagonal()
        return (n * np.log(trace / n) + total - self.log_determinant) / 2

    def best_over_ranges(
        self, parts_at: Callable[[float], list[np.ndarray]]
    ) -> tuple[float, float]:
        """Return the least divergence, and the range that gives it."""
        found = optimize.minimize_scalar(
            lambda log_range: self.divergence(parts_at(np.exp(log_range))),
            bounds=np.log([0.02, 20.0]),
            options={"xatol": 0.01},
        )
        return found.fun, np.exp(found.x)


def log_determinant(covariance: np.ndarray) -> float:
    """Factor a dense matrix."""
    return 2 * np.log(linalg.cholesky(covariance).diagonal()).sum()


def stationary_parts(
    covariance_at: Callable[[np.ndarray], np.ndarray],
) -> list[np.ndarray]:
    """Split a stationary covariance into its even and odd parts along each axis."""
    by_lag, half = covariance_at(grid()).reshape(SIDE, SIDE), np.arange(SIDE // 2)
    direct, mirrored = np.abs(half[:, None] - half), SIDE - 1 - half[:, None] - half
    parts = []
    for first in (1, -1):
        rows = by_lag[direct] + first * by_lag[mirrored]
        for second in (1, -1):
            part = rows[:, :, direct] + second * rows[:, :, mirrored]
            parts.append(part.transpose(0, 2, 1, 3).reshape(len(half) ** 2, -1))
    return parts


def factor_sparse(matrix: sparse.sparray) -> None:
    """Factor a positive definite matrix, with a fill-reducing order and no pivoting."""
    splu(
        sparse.csc_array(matrix),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def independent_blocks(exact: Exact, n_per_side: int) -> tuple[float, float]:
    """Ignore all correlation between square blocks. Return the divergence and seconds."""
    X = grid()
    labels = np.minimum(X * n_per_side, n_per_side - 1).astype(int) @ [n_per_side, 1]
    seconds, total = median_time(
        lambda: sum(
            log_determinant(exact.kernel(X[labels == k])) for k in np.unique(labels)
        ),
        3,
    )
    return (total - exact.log_determinant) / 2, seconds


def tapering(exact: Exact, taper_range: float) -> tuple[float, float]:
    """Multiply an exponential covariance by a Wendland taper."""

    def tapered(distances: np.ndarray, range_: float) -> np.ndarray:
        u = np.minimum(distances / taper_range, 1)
        return np.exp(-distances / range_) * (1 - u) ** 4 * (1 + 4 * u)

    divergence, best = exact.best_over_ranges(
        lambda range_: stationary_parts(
            lambda offsets: tapered(np.hypot(*offsets.T), range_)
        )
    )
    tree = KDTree(grid())
    pairs = tree.sparse_distance_matrix(tree, taper_range, output_type="ndarray")
    seconds, _ = median_time(
        lambda: factor_sparse(
            sparse.coo_array((tapered(pairs["v"], best), (pairs["i"], pairs["j"])))
        ),
        3,
    )
    return divergence, seconds


def spde(exact: Exact, margin: int) -> tuple[float, float]:
    """Discretise the SPDE for nu = 1 on the grid, extended by `margin` nodes each way.

    On a regular triangulation with a lumped mass matrix, the precision is the square of
    kappa^2 minus the five-point Laplacian (Lindgren, Rue and Lindstrom 2011). With a
    reflecting boundary, cosines diagonalise it, and give its inverse without a solve.
    """
    size, spacing = SIDE + 2 * margin, 1 / (SIDE - 1)
    basis = fft.dct(np.eye(size), axis=0, norm="ortho").T
    cosines = np.sqrt(2) * basis[margin : margin + SIDE // 2]
    products = cosines[:, None] * cosines
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(size) / size)

    def parts_at(range_: float) -> list[np.ndarray]:
        spectrum = (
            (spacing / range_) ** 2 + eigenvalues[:, None] + eigenvalues
        ) ** -2.0
        parts = []
        for first, second in np.ndindex(2, 2):  # even and odd cosines, along each axis
            across, up = products[..., first::2], products[..., second::2]
            part = np.tensordot(across @ spectrum[first::2, second::2], up, (2, 2))
            parts.append(part.transpose(0, 2, 1, 3).reshape((SIDE // 2) ** 2, -1))
        return parts

    def build_and_factor(range_: float) -> None:
        steps = sparse.eye(size - 1, size, k=1) - sparse.eye(size - 1, size)
        laplacian = sparse.kronsum(steps.T @ steps, steps.T @ steps)
        operator = laplacian + (spacing / range_) ** 2 * sparse.eye(size**2)
        factor_sparse(operator @ operator)

    divergence, best = exact.best_over_ranges(parts_at)
    return divergence, median_time(partial(build_and_factor, best), 3)[0]
