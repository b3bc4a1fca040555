"""A fixed kernel, ready to regress one point on others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import Backend, spans
from .._compiled.algebra.blocks import Observations, kriging_weights
from .._compiled.jit import Floats, Integers
from .geometry import Metric, embed
from .lowering import LoweredKernel, lower, uniform_noise
from .workspace import supplied_matrices, workspace


@dataclass(frozen=True)
class Covariance:
    """A fixed kernel, split into a latent process and independent noise."""

    kernel: Kernel
    latent: LoweredKernel
    metric: Metric
    uniform_noise: float | None  # None if the noise may vary from place to place

    @classmethod
    def of(cls, kernel: Kernel, n_columns: int) -> Self:
        return cls(
            kernel,
            lower(kernel, n_columns, latent=True),
            Metric.of(kernel, n_columns).steadied(),
            uniform_noise(kernel, n_columns),
        )

    def points(self, coordinates: Floats) -> Floats:
        """Compute the features that the block routine reads."""
        return embed(coordinates, self.latent.features)

    def noise(self, coordinates: Floats) -> Floats:
        """Compute the variance that the kernel gives to a row with itself alone."""
        if self.uniform_noise is not None:
            return np.full(len(coordinates), self.uniform_noise)
        chunks = (coordinates[span] for span in spans(len(coordinates), 32))
        noise = [
            self.kernel(rows).diagonal() - self.kernel(rows, rows).diagonal()
            for rows in chunks
        ]
        return np.maximum(np.concatenate(noise), 0.0)

    def regress(
        self, data: Observations, queries: Floats, neighbors: Integers
    ) -> tuple[Floats, Floats, float]:
        """Return kriging weights, latent variances, and the largest jitter needed."""
        blocks = (
            np.vstack([data.points[rows[rows >= 0]], query])
            for rows, query in zip(neighbors, queries, strict=True)
        )
        weights, variances, jitters = (
            np.zeros(neighbors.shape),
            *np.empty((2, len(queries))),
        )
        kriging_weights(
            self.latent.program,
            supplied_matrices(self.latent, blocks),
            data._replace(values=np.empty((0, 0))),
            queries,
            neighbors,
            workspace(self.latent, neighbors.shape[1] + 1),
            weights,
            variances,
            jitters,
        )
        is_finite = np.isfinite(variances).all() and np.isfinite(weights).all()
        return weights, variances, float(jitters.max()) if is_finite else np.inf

    def queries_per_chunk(self, n_neighbors: int, backend: Backend) -> int:
        """Choose a batch that outweighs the cost of scheduling it, in little memory."""
        entries = 2**25 if backend.is_remote else 2**21
        if self.latent.fallback is not None:
            entries = 2**20
        return max(entries // max(n_neighbors + 1, 32) ** 2, 1)
