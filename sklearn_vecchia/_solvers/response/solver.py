"""Build the likelihood that a kernel's metric and a choice of steps define."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import Backend
from ..._compiled.jit import Floats, Integers
from ..._covariance.geometry import Metric
from ..._covariance.lowering import lower
from ..._input.dataset import Dataset
from ..._input.limits import require_memory
from ..._structure.remote import (
    TileSearch,
    can_run_remotely,
    searched_likelihood,
    shipped_likelihood,
)
from ..._structure.shards import build_shards
from ..._structure.steps import Steps, Structure
from .likelihood import Likelihood

_N_SEGMENTS = 512
# Roughly a change of a quarter in the ratio of two length scales.
_TOLERATED_DISTORTION = 0.08


@dataclass(frozen=True)
class Approximation:
    """A structure, its likelihood, and the metric that it was chosen in."""

    order: Integers
    structure: Callable[[], Structure]  # on a cluster, computed here only if called
    likelihood: Likelihood
    metric: Metric
    segments: tuple[Floats, Floats]  # some points, and a neighbour of each

    @classmethod
    def build(
        cls,
        dataset: Dataset,
        kernel: Kernel,
        steps: Steps,
        n_neighbors: int,
        backend: Backend,
    ) -> Self:
        """Order, search and group in the kernel's metric."""
        metric = Metric.of(kernel, dataset.n_columns)
        is_remote = backend.is_remote and can_run_remotely(steps)
        if not is_remote:
            _require_room(len(dataset), steps, n_neighbors)
        order = steps.order(metric(dataset.coordinates))
        n_sampled = min(len(order), _N_SEGMENTS)
        sampled = np.linspace(0, len(order) - 1, n_sampled).astype(np.int32)

        @cache
        def structure() -> Structure:
            return steps.complete(
                order, metric(dataset.coordinates[order]), n_neighbors
            )

        if is_remote:
            search = TileSearch.of(
                steps, metric(dataset.coordinates[order]), n_neighbors
            )
            features = lower(kernel, dataset.n_columns).features
            likelihood = searched_likelihood(dataset, features, order, search, backend)
            neighbors = search.neighbors(sampled)
        else:
            likelihood = likelihood_on(dataset, kernel, structure(), backend)
            neighbors = structure().neighbors[sampled]

        # Each sampled point is joined to one of its neighbours, of every rank in turn.
        turns = np.arange(len(sampled))
        ends = neighbors[turns, turns % neighbors.shape[1]]
        ends = np.where(ends < 0, sampled, ends)
        segments = dataset.coordinates[order[sampled]], dataset.coordinates[order[ends]]
        return cls(order, structure, likelihood, metric, segments)

    def suits(self, kernel: Kernel) -> bool:
        """Tell whether the kernel's metric would pick much the same neighbours."""
        n_columns = self.likelihood.dataset.n_columns
        metric = Metric.of(kernel, n_columns)
        return self.metric.distortion(metric, *self.segments) <= _TOLERATED_DISTORTION


def _require_room(n_points: int, steps: Steps, n_neighbors: int) -> None:
    count = getattr(steps.search(n_neighbors, n_points), "n_neighbors", None)
    if isinstance(count, Integral):
        require_memory(
            n_points * min(int(count), n_points) * (7 if steps.grouping else 10),
            f"Conditioning {n_points:,} points on n_neighbors={count}",
            "Lower n_neighbors.",
        )


def likelihood_on(
    dataset: Dataset, kernel: Kernel, structure: Structure, backend: Backend
) -> Likelihood:
    """Lay out the likelihood of a known structure."""
    features = lower(kernel, dataset.n_columns).features
    if backend.is_remote:
        return shipped_likelihood(dataset, features, structure, backend)
    shards, _ = build_shards(dataset, features, structure)
    return Likelihood(dataset, backend, [[shard] for shard in shards])
