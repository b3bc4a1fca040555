"""The paper's method: order, find neighbours, group, and factor block by block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import Backend
from ..._compiled.jit import Integers
from ..._covariance.geometry import Feature, Metric, Yardstick
from ..._covariance.lowering import lower
from ..._input.dataset import Dataset
from ..._input.limits import require_memory
from ..._structure.remote import (
    TileSearch,
    can_run_remotely,
    searched_bundles,
    shipped_bundles,
)
from ..._structure.shards import build_shards
from ..._structure.sites import Sites
from ..._structure.steps import Steps, Structure
from ..interface import Evaluation
from ..posterior import MeanEstimate, Posterior, local_posterior
from .likelihood import evaluate_bundles

_N_SEGMENTS = 512


@dataclass(eq=False)
class ResponseSolver:
    """Conditions each noisy response on earlier ones."""

    dataset: Dataset
    backend: Backend
    order: Integers
    structure: Callable[[], Structure]  # on a cluster, computed here only if called
    yardstick: Yardstick | None = None  # None if the structure was given
    bundles: Sequence[Any] | None = None  # lists of shards, laid out on first use

    @classmethod
    def on_structure(
        cls, dataset: Dataset, structure: Structure, backend: Backend
    ) -> Self:
        return cls(dataset, backend, structure.order, lambda: structure)

    @classmethod
    def build(
        cls,
        dataset: Dataset,
        kernel: Kernel,
        n_neighbors: int,
        steps: Steps,
        backend: Backend,
        is_steadied: bool = False,
    ) -> Self:
        """Order, search and group in the kernel's metric."""
        metric = Metric.of(kernel, dataset.n_columns)
        metric = metric.steadied() if is_steadied else metric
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

        solver = cls(dataset, backend, order, structure)
        features = lower(kernel, dataset.n_columns).features
        if is_remote:
            search = TileSearch.of(
                steps, metric(dataset.coordinates[order]), n_neighbors
            )
            solver.bundles = searched_bundles(dataset, features, order, search, backend)
            neighbors = search.neighbors(sampled)
        else:
            solver.bundles = solver._lay_out(features)
            neighbors = structure().neighbors[sampled]

        # Each sampled point is joined to one of its neighbours, of every rank in turn.
        turns = np.arange(len(sampled))
        ends = neighbors[turns, turns % neighbors.shape[1]]
        ends = np.where(ends < 0, sampled, ends)
        solver.yardstick = Yardstick(
            metric,
            dataset.coordinates[order[sampled]],
            dataset.coordinates[order[ends]],
        )
        return solver

    def evaluate(self, kernel: Kernel, gradient: bool = False) -> Evaluation:
        lowered = lower(kernel, self.dataset.n_columns, gradient=gradient)
        if self.bundles is None:
            self.bundles = self._lay_out(lowered.features)
        return evaluate_bundles(self.dataset, lowered, self.bundles, self.backend)

    def posterior(self, sites: Sites, mean: MeanEstimate) -> Posterior:
        return local_posterior(self.dataset, self.order, sites, mean)

    def suits(self, kernel: Kernel) -> bool:
        return self.yardstick is None or self.yardstick.suits(kernel)

    def on(self, backend: Backend) -> Self:
        return replace(self, backend=backend, bundles=None)

    def _lay_out(self, features: list[Feature]) -> Sequence[Any]:
        if self.backend.is_remote:
            return shipped_bundles(
                self.dataset, features, self.structure(), self.backend
            )
        shards, _ = build_shards(self.dataset, features, self.structure())
        return [[shard] for shard in shards]


def _require_room(n_points: int, steps: Steps, n_neighbors: int) -> None:
    count = getattr(steps.search(n_neighbors, n_points), "n_neighbors", None)
    if isinstance(count, Integral):
        require_memory(
            n_points * min(int(count), n_points) * (7 if steps.grouping else 10),
            f"Conditioning {n_points:,} points on n_neighbors={count}",
            "Lower n_neighbors.",
        )
