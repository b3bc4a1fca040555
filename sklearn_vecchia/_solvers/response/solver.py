"""The paper's method: the response core with no effects, in one fused pass.

    log L = sum over rows of log p(y_i | the earlier members of its block)

The rows are ordered, given their nearest earlier neighbours, and grouped (Guinness 2018).
Each block adds its terms to a few sums, so the factor is never held, and blocks can be
anywhere on a cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import THREADS, Backend
from ..._compiled.jit import Floats, Integers
from ..._covariance.geometry import Feature, Metric, Yardstick
from ..._covariance.lowering import LoweredKernel, lower
from ..._covariance.process import Covariance
from ..._input.limits import require_memory
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ..._structure.approximation import Approximation
from ..._structure.remote import (
    TileSearch,
    can_run_remotely,
    searched_bundles,
    shipped_bundles,
)
from ..._structure.sample import Sample
from ..._structure.shards import build_shards, dense_shard, sampled_shards
from ..._structure.sites import Sites
from ..._structure.steps import DEFAULT_STEPS, DeferredStructure, Steps, Structure
from ..interface import Evaluation
from ..posterior import Posterior, dense_posterior, local_posterior
from .likelihood import Passes

_N_SEGMENTS = 512  # of a yardstick: their spread is then known to 3%
_FEW_DIRECTIONS, _FEW_ROWS = 6, 128  # for which forwards is as fast as backwards
_FEW_ROWS_TO_SAMPLE = 2000  # of which a sample would hold a fifth anyway
_SMALL_SHIFT = 0.5  # of the mean, in standard errors


@dataclass(eq=False)
class ResponseSolver:
    """Conditions each noisy response on earlier ones."""

    dataset: Dataset
    backend: Backend
    approximation: Approximation  # on a cluster, its neighbours are deferred
    yardstick: Yardstick | None = None  # None if the structure was given
    bundles: Sequence[Any] | None = None  # lists of shards, laid out on first use
    is_thin: bool = False  # whether it holds only a sample, for a rough `information`
    guide: ClassVar[None] = None

    @classmethod
    def on_structure(
        cls, dataset: Dataset, structure: Structure, backend: Backend
    ) -> Self:
        return cls(dataset, backend, Approximation(structure))

    @classmethod
    def build(
        cls,
        dataset: Dataset,
        kernel: Kernel,
        n_neighbors: int,
        steps: Steps = DEFAULT_STEPS,
        backend: Backend = THREADS,
        is_steadied: bool = False,
        order: Integers | None = None,
        is_thin: bool = False,
    ) -> Self:
        """Order, unless that is done, then search and group in the kernel's metric."""
        metric = Metric.of(kernel, dataset.n_columns)
        metric = metric.steadied() if is_steadied else metric
        is_remote = backend.is_remote and can_run_remotely(steps)
        if not is_remote:
            _require_room(len(dataset), steps, n_neighbors)
        if order is None:
            order = steps.order(metric.by_level(dataset.coordinates))
        structure = steps.deferred(
            lambda: metric(dataset.coordinates), n_neighbors, order
        )
        solver = cls(dataset, backend, Approximation(structure), is_thin=is_thin)
        n_sampled = min(len(dataset), _N_SEGMENTS)
        sampled = np.linspace(0, len(order) - 1, n_sampled).astype(np.int32)
        features = lower(kernel, dataset.n_columns).features
        if is_remote:
            search = TileSearch.of(
                steps, metric(dataset.coordinates[order]), n_neighbors
            )
            solver.bundles = searched_bundles(dataset, features, order, search, backend)
            neighbors = search.neighbors(sampled)
        else:
            solver.bundles = solver._lay_out(features)
            neighbors = structure.neighbors[sampled]

        solver.yardstick = _yardstick(metric, dataset, order, sampled, neighbors)
        return solver

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        lowered = lower(parameters.kernel, self.dataset.n_columns, gradient=gradient)
        return self._passes(lowered).forwards(lowered)

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        """With many parameters, go backwards, and take the information from a sample."""
        kernel, n_columns = parameters.kernel, self.dataset.n_columns
        lowered = lower(kernel, n_columns, gradient=True)
        passes = self._passes(lowered)
        is_small = (
            lowered.jacobian.shape[1] <= _FEW_DIRECTIONS
            or len(self.dataset) <= _FEW_ROWS
        )
        if is_small or lowered.fallback is not None:
            return passes.forwards(lowered)
        adjoint = lower(kernel, n_columns, gradient=True, adjoint=True)
        latest = near or self.evaluate(parameters)
        for _ in range(2):
            if not np.isfinite(latest.value):
                return Evaluation.failure(len(lowered.jacobian))
            before, latest = latest, passes.backwards(adjoint, latest.mean)
            # The gradient is that at the earlier mean, which serves unless steps are short.
            slack = _SMALL_SHIFT + abs(latest.value - before.value) ** 0.5
            if np.isfinite(slack) and latest.mean.distance(before.mean) < slack:
                break
        information = latest.information + passes.sampled_information(lowered)
        return replace(latest, information=information, is_rough=True)

    def information(self, kernel: Kernel, is_rough: bool) -> Floats:
        """Compute the Fisher information. A rough one may come from a sample."""
        lowered = lower(kernel, self.dataset.n_columns, gradient=True)
        passes = self._passes(lowered)
        is_large = len(self.dataset) > _FEW_ROWS_TO_SAMPLE
        if self.is_thin or (is_rough and is_large and can_sample(self.dataset, kernel)):
            return passes.sampled_information(lowered)
        return passes.forwards(lowered).information

    def information_under(self, kernel: Kernel, noise: Floats) -> Floats:
        """Estimate, in this process, the information under other known variances."""
        passes = self._passes(lower(kernel, self.dataset.n_columns))
        shards = [shard for bundle in passes.bundles for shard in bundle]
        # The shards are this solver's own, and share one copy of the data.
        shards[0].data.noise[:] = noise[self.approximation.order[shards[0].positions]]
        return self.information(kernel, is_rough=True)

    def as_gaussian(self, parameters: Parameters, evaluation: Evaluation) -> Dataset:
        return self.dataset

    def posterior(
        self, parameters: Parameters, evaluation: Evaluation, sites: Sites | None = None
    ) -> Posterior:
        dataset, order = self.dataset, self.approximation.order
        if self.approximation.is_dense:
            return dense_posterior(dataset, parameters.kernel, evaluation.mean)
        if sites is None:
            covariance = Covariance.of(parameters.kernel, dataset.n_columns)
            sites = Sites.of(dataset, covariance, order)
        return local_posterior(dataset, order, sites, evaluation.mean)

    @property
    def is_exact(self) -> bool:
        return self.approximation.is_exact

    def suits(self, kernel: Kernel) -> bool:
        return self.yardstick is None or self.yardstick.suits(kernel)

    def on(self, backend: Backend) -> Self:
        return replace(self, backend=backend, bundles=None)

    def _passes(self, lowered: LoweredKernel) -> Passes:
        if self.bundles is None:
            self.bundles = self._lay_out(lowered.features)
        return Passes(self.dataset, self.bundles, self.backend)

    def _lay_out(self, features: list[Feature]) -> Sequence[Any]:
        structure = self.approximation.structure
        if self.backend.is_remote:
            return shipped_bundles(self.dataset, features, structure, self.backend)
        if self.approximation.is_dense:
            return [[dense_shard(self.dataset, features)]]
        if self.is_thin:
            shards = sampled_shards(self.dataset, features, structure)
        else:
            shards, _ = build_shards(self.dataset, features, structure)
        return [[shard] for shard in shards]


def can_sample(dataset: Dataset, kernel: Kernel) -> bool:
    """Tell whether some blocks can stand for all, in an estimate of the information."""
    return lower(kernel, dataset.n_columns).fallback is None and dataset.scatter is None


def solver_on_sample(
    sample: Sample, kernel: Kernel, n_neighbors: int
) -> ResponseSolver:
    """Make a solver that estimates the likelihood of all rows, and can do nothing else."""
    dataset, order = sample.dataset, np.arange(len(sample.dataset))
    metric = Metric.of(kernel, dataset.n_columns).steadied()
    neighbors = sample.neighbors(metric, n_neighbors)
    shards = sample.shards(neighbors, lower(kernel, dataset.n_columns).features)
    some = slice(None, None, 1 + len(neighbors) // _N_SEGMENTS)
    yardstick = _yardstick(
        metric, dataset, order, sample.responses[some], neighbors[some]
    )
    bundles = [[shard] for shard in shards]
    approximation = Approximation(DeferredStructure(order, NotImplemented))
    return ResponseSolver(dataset, THREADS, approximation, yardstick, bundles)


def _yardstick(
    metric: Metric,
    dataset: Dataset,
    order: Integers,
    positions: Integers,
    neighbors: Integers,
) -> Yardstick:
    """Join each of some positions to one of its neighbours, of every rank in turn."""
    turns = np.arange(len(positions))
    ends = neighbors[turns, turns % neighbors.shape[1]]
    ends = np.where(ends < 0, positions, ends)
    return Yardstick(
        metric, dataset.coordinates[order[positions]], dataset.coordinates[order[ends]]
    )


def _require_room(n_points: int, steps: Steps, n_neighbors: int) -> None:
    count = getattr(steps.search(n_neighbors, n_points), "n_neighbors", None)
    if isinstance(count, Integral):
        require_memory(
            n_points * min(int(count), n_points) * (7 if steps.grouping else 10),
            f"Conditioning {n_points:,} points on n_neighbors={count}",
            "Lower n_neighbors.",
        )
