"""Build the likelihood that a kernel's metric and a choice of steps define."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._compiled.jit import Floats, Integers
from .._limits import require_memory
from .expression import parse
from .geometry import Metric
from .likelihood import Likelihood
from .lowering import lower
from .problem import Problem
from .shards import build_shards
from .structure import Steps, Structure

_N_SEGMENTS = 512
# Roughly a change of a quarter in the ratio of two length scales.
_TOLERATED_DISTORTION = 0.08


@dataclass(frozen=True)
class Approximation:
    """A structure, its likelihood, and the metric that it was chosen in."""

    order: Integers
    structure: Callable[[], Structure]  # a call, since a cluster may hold it
    likelihood: Likelihood
    metric: Metric
    segments: tuple[
        Floats, Floats
    ]  # coordinates of some points and of their neighbours

    @classmethod
    def build(
        cls,
        problem: Problem,
        kernel: Kernel,
        steps: Steps,
        n_neighbors: int,
        backend: Backend,
    ) -> Self:
        """Order, search and group in the kernel's metric."""
        count = min(n_neighbors, len(problem))
        require_memory(
            len(problem) * (7 if steps.grouping else 10) * count,
            f"Conditioning {len(problem):,} points on n_neighbors={n_neighbors}",
            "Lower n_neighbors.",
        )
        metric = Metric.of(parse(kernel, problem.n_columns), problem.n_columns)
        structure = steps.run(metric(problem.coordinates), n_neighbors)
        positions = sample_positions(len(problem))
        segments = segment_ends(
            problem, structure.order, positions, structure.neighbors[positions]
        )
        likelihood = likelihood_on(problem, kernel, structure, backend)
        return cls(structure.order, lambda: structure, likelihood, metric, segments)

    def suits(self, kernel: Kernel) -> bool:
        """Tell whether the kernel's metric would pick much the same neighbours."""
        n_columns = self.likelihood.problem.n_columns
        metric = Metric.of(parse(kernel, n_columns), n_columns)
        return self.metric.distortion(metric, *self.segments) <= _TOLERATED_DISTORTION


def sample_positions(n_points: int) -> Integers:
    """Spread a few positions over the order."""
    return np.linspace(0, n_points - 1, min(n_points, _N_SEGMENTS)).astype(np.int32)


def segment_ends(
    problem: Problem, order: Integers, positions: Integers, neighbors: Integers
) -> tuple[Floats, Floats]:
    """Join each position to one of its neighbours, of every rank in turn."""
    rows = np.arange(len(positions))
    ends = neighbors[rows, rows % neighbors.shape[1]]
    ends = np.where(ends < 0, positions, ends)
    return problem.coordinates[order[positions]], problem.coordinates[order[ends]]


def likelihood_on(
    problem: Problem, kernel: Kernel, structure: Structure, backend: Backend = THREADS
) -> Likelihood:
    """Lay out the likelihood of a known structure."""
    shards, _ = build_shards(
        problem, lower(kernel, problem.n_columns).features, structure
    )
    return Likelihood(problem, backend, shards, max(shard.largest for shard in shards))
