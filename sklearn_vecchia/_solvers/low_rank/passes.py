"""Sums over blocks of rows, which never hold all the loadings F at once.

Cov = F F' + D        D = diag(K - F F') + noise        M = I + F' D^-1 F
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ..._algebra.dense import Cholesky, inner, product
from ..._backends import Backend, collect, spans
from ..._compiled.jit import Floats, Integers
from ..._covariance.inducing import Inducing
from ..._covariance.lowering import LoweredKernel
from ..._covariance.process import Covariance
from ..._model.dataset import Dataset
from ..._structure.sites import whole_noise

_ROWS_PER_BLOCK = 2048  # whose loadings stay in cache
_MOST_CHUNKS = 32  # since each returns a matrix
_N_SAMPLED = 2048  # rows, which tell the mean unexplained variance to about a fifth


class Rows(NamedTuple):
    """Rows of the data under one kernel."""

    points: Floats
    variances: Floats  # of the latent field
    noise: Floats
    values: Floats  # C

    @classmethod
    def of(cls, dataset: Dataset, covariance: Covariance) -> Self:
        return cls(
            covariance.points(dataset.coordinates),
            covariance.variances(dataset.coordinates),
            whole_noise(dataset, covariance),
            dataset.values(),
        )

    def cut(self, size: int) -> list["Rows"]:
        return [self.take(span) for span in spans(len(self.points), size)]

    def take(self, rows: slice | Integers) -> "Rows":
        return Rows(*(array[rows] for array in self))

    def projected(self, inducing: Inducing) -> tuple[Floats, Floats]:
        """Return F and the diagonal of D."""
        loadings = inducing.loadings(self.points)
        unexplained = self.variances - np.einsum("ij,ij->i", loadings, loadings)
        return loadings, np.maximum(unexplained, 0.0) + self.noise

    def unexplained(self, inducing: Inducing) -> Floats:
        """Return diag(K - F F'), as a share of the noise."""
        diagonals = [
            block.projected(inducing)[1] for block in self.cut(_ROWS_PER_BLOCK)
        ]
        return np.concatenate(diagonals) / self.noise - 1

    def over_chunks(
        self, backend: Backend, function: Callable[..., Any], *shared: Any
    ) -> tuple[Floats, Floats]:
        """Add up each chunk's first result, and join the second, which is by row."""
        n_blocks = -(-len(self.points) // (_ROWS_PER_BLOCK * _MOST_CHUNKS))
        results = collect(
            backend, function, self.cut(n_blocks * _ROWS_PER_BLOCK), shared
        )
        sums, by_row = zip(*results, strict=True)
        return sum(sums[1:], sums[0]), np.concatenate(by_row)


def sample_of(dataset: Dataset) -> Dataset:
    """Draw the rows that stand for all, where no pass is made."""
    # The sample only guides a choice, so a fixed seed makes every fit reproducible.
    return dataset.subset(
        np.random.default_rng(1).integers(len(dataset), size=_N_SAMPLED)
    )


def gram_of(rows: Rows, inducing: Inducing) -> tuple[Floats, Floats]:
    """Return [F C]' D^-1 [F C], and the diagonal of D."""
    rank = len(inducing.points)
    gram, diagonals = np.zeros((rank + rows.values.shape[1],) * 2), []
    with np.errstate(all="ignore"):
        for block in rows.cut(_ROWS_PER_BLOCK):
            loadings, diagonal = block.projected(inducing)
            columns = np.hstack([loadings[:, :rank], block.values])
            columns /= np.sqrt(diagonal)[:, None]
            gram += inner(columns, columns, is_symmetric=True)
            diagonals.append(diagonal)
    return gram, np.concatenate(diagonals)


def pull_back(
    rows: Rows,
    inducing: Inducing,
    adjoint: LoweredKernel,
    precision: Cholesky,
    means: Floats,
    n_targets: int,
) -> tuple[Floats, Floats]:
    """Differentiate -2 log L by theta through F alone, and by the diagonal of Cov.

    The values are the residuals r, and `means` is b = M^-1 F' D^-1 r. With t targets and
    a = Cov^-1 r, the derivative by Cov is G = t Cov^-1 - a a'. So that by F is
    2 (G - diag G) F, in which G F = t D^-1 F M^-1 - a b'.
    """
    by_theta, by_diagonals = np.zeros(len(adjoint.jacobian)), []
    with np.errstate(all="ignore"):
        for block in rows.cut(_ROWS_PER_BLOCK):
            loadings, diagonal = block.projected(inducing)
            solved = (block.values - product(loadings, means)) / diagonal[:, None]
            by_loadings = precision.solve_rows(loadings)
            leverages = np.einsum("ij,ij->i", by_loadings, loadings) / diagonal
            by_diagonal = n_targets * (1 - leverages) / diagonal
            by_diagonal -= np.einsum("ij,ij->i", solved, solved)
            by_loadings *= n_targets / diagonal[:, None]
            by_loadings -= product(solved, means.T)
            by_loadings -= by_diagonal[:, None] * loadings
            by_theta += inducing.gradient(adjoint, block.points, loadings, by_loadings)
            by_diagonals.append(by_diagonal)
    return 2 * by_theta, np.concatenate(by_diagonals)
