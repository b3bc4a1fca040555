"""The paper's grids, models and orderings."""

from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.kernels import Matern
from sklearn_vecchia.neighbors import OrderedNeighbors

SIDE = 80
ORDERINGS = ["coordinate", "middle_out", "random", "maxmin"]
MODELS = [(nu, range_) for range_ in (0.1, 0.2) for nu in (0.5, 1.0, 1.5)]


def grid(side: int = SIDE, n_dimensions: int = 2) -> np.ndarray:
    """Lay a regular grid over the unit cube, the last axis varying fastest."""
    axes = np.meshgrid(*[np.linspace(0, 1, side)] * n_dimensions, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, n_dimensions)


def matern(nu: float, range_: float, variance: float = 1.0, **options: Any) -> Kernel:
    """Convert the paper's parameters to ours."""
    return ConstantKernel(variance) * Matern(range_ * np.sqrt(2 * nu), nu=nu, **options)


class RandomTies(OrderedNeighbors):
    """Breaks the grid's ties at random, as the author's package GpGp does."""

    def fit(self, X: np.ndarray, y: None = None) -> Self:
        return super().fit(
            X + np.random.default_rng(0).normal(0, 1e-4 * X.std(), X.shape)
        )


def approximation(
    kernel: Kernel,
    ordering: Any,
    n_neighbors: int,
    grouping: Any,
    neighbors: Any = "nearest",
) -> Vecchia:
    """Describe an approximation of a model with no mean and no noise."""
    return Vecchia(
        kernel,
        ordering=ordering,
        n_neighbors=n_neighbors,
        grouping=grouping,
        neighbors=neighbors,
        mean="zero",
        alpha=0,
        optimizer=None,
        approximation_tol=None,
        random_state=0,
    )
