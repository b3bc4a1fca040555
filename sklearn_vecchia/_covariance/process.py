"""A fixed kernel, ready to regress one point on others."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel

from .._backends import THREADS, Backend, spans
from .._compiled.algebra.blocks import Observations, kriging_weights
from .._compiled.algebra.selection import N_SCRATCH_ROWS, select_neighbors
from .._compiled.jit import Floats, Integers
from .._compiled.vectors.operations import aligned_zeros, whole_vectors
from ..kernels import VaryingNoise
from .effects import effect_terms
from .expression import Leaf, Sum, is_noise, leaves, parse, parts
from .geometry import Metric, embed
from .lowering import LoweredKernel, added_noise, lower, uniform_noise
from .workspace import supplied_matrices, workspace

_RESOLUTION = 1e-12
_NO_VALUES = np.empty((0, 0))
# How much of one doubling's gain the next one repeats, at least and at most.
_PERSISTENCE = (0.3, 0.9)


def as_queries(points: Floats, induced: Floats = _NO_VALUES) -> Observations:
    """Describe latent values, which have no noise."""
    return Observations(points, np.empty(0), _NO_VALUES, induced=induced)


def some_of(data: Observations, rows: Integers) -> Observations:
    """Take some rows' latent values, as queries."""
    induced = data.induced[rows] if len(data.induced) else data.induced
    return as_queries(data.points[rows], induced)


class Regression(NamedTuple):
    """Kriging weights, and the variance that they leave."""

    weights: Floats
    progress: (
        Floats  # (n, 3) the variance given a quarter, half and all of the neighbours
    )
    jitter: float

    @property
    def variances(self) -> Floats:
        return self.progress[:, 2]

    def limit(self, n_candidates: int | Integers) -> Floats:
        """Estimate the variances given all candidates, from the last two doublings.

        Each further doubling is taken to gain a fixed share of the one before, in logs.
        """
        quarter, half, whole = np.log(np.maximum(self.progress, 1e-300)).T
        gain = half - whole
        share = np.clip(gain / np.maximum(quarter - half, 1e-12), *_PERSISTENCE)
        n_doublings = np.log2(
            np.maximum(n_candidates / max(self.weights.shape[1], 1), 1)
        )
        return self.variances * np.exp(
            -gain * share * (1 - share**n_doublings) / (1 - share)
        )


@dataclass(frozen=True)
class Covariance:
    """A fixed kernel, split into a latent process and independent noise."""

    kernel: Kernel
    latent: LoweredKernel
    metric: Metric
    uniform_noise: float | None  # None if the noise may vary from place to place
    n_columns: int

    @classmethod
    def of(cls, kernel: Kernel, n_columns: int) -> Self:
        return cls(
            kernel,
            lower(kernel, n_columns, latent=True),
            Metric.of(kernel, n_columns).steadied(),
            uniform_noise(kernel, n_columns),
            n_columns,
        )

    @property
    def has_random_groups(self) -> bool:
        terms = effect_terms(self.kernel, self.n_columns).values()
        return any(components[0].groups for components in terms)

    def points(self, coordinates: Floats) -> Floats:
        """Compute the features that the block routine reads."""
        return embed(coordinates, self.latent.features)

    def noise(self, coordinates: Floats) -> Floats:
        """Compute the variance that the kernel gives to a row with itself alone."""
        if self.uniform_noise is not None:
            return np.full(len(coordinates), self.uniform_noise)
        terms = parts(parse(self.kernel, coordinates.shape[1]), Sum)
        varying = [
            term for term in terms if isinstance(term, Leaf) and term.is_a(VaryingNoise)
        ]
        others = [
            leaf
            for term in terms
            if not is_noise(term) and term not in varying
            for leaf in leaves(term)
        ]
        if self.latent.fallback is None and not any(
            leaf.is_a(WhiteKernel, VaryingNoise) for leaf in others
        ):
            level, _ = added_noise(self.kernel, coordinates.shape[1])
            return np.full(len(coordinates), level) + sum(
                term.kernel.diag(coordinates[:, term.columns]) for term in varying
            )
        chunks = (coordinates[span] for span in spans(len(coordinates), 32))
        noise = [
            self.kernel(rows).diagonal() - self.kernel(rows, rows).diagonal()
            for rows in chunks
        ]
        return np.maximum(np.concatenate(noise), 0.0)

    def variances(self, coordinates: Floats) -> Floats:
        """Compute the prior variance of the latent process."""
        if self.latent.is_stationary:
            return np.full(len(coordinates), self._stationary_variance)
        return self._variances(coordinates)

    def _variances(self, coordinates: Floats) -> Floats:
        return np.maximum(self.kernel.diag(coordinates) - self.noise(coordinates), 0.0)

    @cached_property
    def _stationary_variance(self) -> float:
        return float(self._variances(np.zeros((1, self.n_columns)))[0])

    def resolution(self, coordinates: Floats) -> Floats:
        """Return the differences between conditional variances that rounding hides."""
        return _RESOLUTION * self.kernel.diag(coordinates) + 1e-300

    def regress(
        self, data: Observations, queries: Observations, neighbors: Integers
    ) -> Regression:
        """Regress latent values on their neighbours in `data`, which -1 pads."""
        weights, jitters = np.zeros(neighbors.shape), np.zeros(len(neighbors))
        variances = np.empty((len(neighbors), 3))
        work = workspace(
            self.latent, neighbors.shape[1] + 1, rank=data.induced.shape[1]
        )
        for span, supplied in self._supplied(data, queries.points, neighbors):
            kriging_weights(
                self.latent.program,
                supplied,
                data._replace(values=_NO_VALUES),
                queries._replace(
                    points=queries.points[span], induced=queries.induced[span]
                ),
                neighbors[span],
                work,
                weights[span],
                variances[span],
                jitters[span],
            )
        is_finite = np.isfinite(variances).all() and np.isfinite(weights).all()
        jitter = float(jitters.max()) if is_finite else np.inf
        return Regression(weights, np.maximum(variances, 0.0), jitter)

    def select(
        self, data: Observations, points: Floats, pools: Integers, count: int
    ) -> Integers:
        """Take from each pool, in turn, the member that lowers the variance most."""
        chosen = np.full((len(pools), count), -1, np.int32)
        work = workspace(self.latent, pools.shape[1] + 1)
        table = aligned_zeros(N_SCRATCH_ROWS + count, whole_vectors(pools.shape[1]))
        for span, supplied in self._supplied(data, points, pools):
            select_neighbors(
                self.latent.program,
                supplied,
                data,
                points[span],
                pools[span],
                work,
                table,
                chosen[span],
            )
        return chosen

    def _supplied(
        self, data: Observations, points: Floats, neighbors: Integers
    ) -> Iterator[tuple[slice, Floats]]:
        """Cut queries into runs, with their matrices if Python must compute those."""
        size = self.queries_per_chunk(neighbors.shape[1], THREADS)
        for span in spans(len(neighbors), size * (1 if self.latent.fallback else 8)):
            blocks = (
                (np.vstack([data.points[rows[rows >= 0]], point]), None)
                for rows, point in zip(neighbors[span], points[span], strict=True)
            )
            yield span, supplied_matrices(self.latent, blocks)

    def queries_per_chunk(self, n_neighbors: int, backend: Backend) -> int:
        """Choose a batch that outweighs the cost of scheduling it, in little memory."""
        entries = 2**25 if backend.is_remote else 2**21
        if self.latent.fallback is not None:
            entries = 2**20
        return max(entries // max(n_neighbors + 1, 32) ** 2, 1)
