"""Estimate one kernel for the fields of several classes, and see which want their own.

1. Maximise the sum of the fields' log-likelihoods, each on a sample of its rows.
2. Take a score test for each field. It keeps the shared kernel, unless its own promises to
   gain more than the Bayesian information criterion charges.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import THREADS, collect
from ..._covariance.geometry import Metric
from ..._fitting.optimiser.scoring import promised_gain
from ..._fitting.optimiser.space import Space
from ..._fitting.stages import Fitter, Stage
from ..._fitting.starts import default_kernel
from ..._fitting.watching import Watcher
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ..._solvers.factory import (
    FirstSolvers,
    affordable_effects,
    propagating,
)
from ..._solvers.interface import Pilot, Solver
from ..._solvers.summed import SummedSolver
from ..._structure.approximation import LAPLACE
from ..._structure.sample import scattered_and_dense
from ..data.outcomes import OutcomeData
from ..fit import Settings

# Of each field. All samples together have as many rows as the data, if that is more.
_FEWEST_ROWS, _FEWEST_PILOT_ROWS = 2000, 600
_PATCH_SIZE = 100  # several times the neighbours
# Takes the default `tol` to a quarter per parameter: half of what its sampling error costs.
_LOOSENING = 2500
_ROUGH_CHANGE = 5e-4  # in a sweep, which leaves each log-likelihood about 0.2 off


def shared_stages(
    estimator: Any, fields: list[OutcomeData], is_pairwise: bool, watcher: Watcher
) -> list[Stage | None]:
    """Give each field the shared estimate, or None if it must make its own."""
    settings = Settings.of(estimator)
    apart: list[Stage | None] = [None for _ in fields]
    if not _may_share(settings, is_pairwise) or isinstance(estimator.kernel, str):
        return apart
    datasets = [data.dataset for data in fields]
    count, n_rows = settings.counts[-1], len(datasets[0])
    kernel = fields[0].kernel or default_kernel(datasets[0], is_latent=True)
    terms, n_levels = affordable_effects(datasets[0], kernel, count)
    first = FirstSolvers(effect_terms=terms, n_levels=n_levels)
    # Terms that tie far rows need more than nearest neighbours, and many levels all rows.
    if not kernel.n_dims or first.with_core_for(datasets[0], kernel) != first:
        return apart

    samples = _samples(datasets, kernel, max(_FEWEST_ROWS, n_rows // len(fields)))
    solvers = _Solvers(samples, first)
    start = Parameters.of(kernel, samples[0])
    fitter = Fitter(
        samples[0],
        start,
        solvers.build,
        solvers.pilot_for,
        settings.optimizer,
        settings.max_iter,
        _LOOSENING * settings.tol * len(start),
        watcher=watcher,
    )
    (stage,), _ = fitter.fit([count], settings.n_restarts, settings.random_state)
    if not stage.evaluation.is_finite:
        return apart
    if watcher.wants_to_stop:
        return [stage for _ in fields]
    theta, price = stage.parameters.theta, len(start) * np.log(n_rows) / 2
    return [
        stage if promised_gain(evaluation, theta, Space.of(start)) <= price else None
        for evaluation in SummedSolver(solvers.latest).each(stage.parameters, True)
    ]


def _may_share(settings: Settings, is_pairwise: bool) -> bool:
    """Whoever asks for scikit-learn's method, an optimiser or stages gets a kernel each.

    So do pairs of classes, whose rows differ.
    """
    is_refined = settings.tolerance is not None and settings.inference != LAPLACE
    is_usual = settings.optimizer == "fisher_scoring" and len(settings.counts) == 1
    return is_refined and is_usual and not is_pairwise


@dataclass
class _Solvers:
    """What a `Fitter` needs, for sums over samples. Their pilots are Laplace's."""

    samples: list[Dataset]
    first: FirstSolvers
    latest: list[Any] = field(default_factory=list)

    def build(self, _: Dataset, kernel: Kernel, count: int, __: Any) -> Any:
        """Make solvers that start where the `latest` ended, and replace those."""

        def solver(index: int) -> Solver:
            start = self.latest[index].start if self.latest else None
            first = self.first(self.samples[index], kernel, count)
            return replace(propagating(first, kernel, start), enough=_ROUGH_CHANGE)

        self.latest = collect(THREADS, solver, range(len(self.samples)))
        return SummedSolver(self.latest)

    def pilot_for(self, whole: Dataset, kernel: Kernel) -> Pilot:
        size = max(_FEWEST_PILOT_ROWS, len(whole) // len(self.samples))
        samples = _samples(self.samples, kernel, size)
        pilots = [self.first.pilot_for(sample, kernel) for sample in samples]

        def summed(kernel: Kernel) -> Any:
            return SummedSolver([pilot.build(kernel) for pilot in pilots])

        return Pilot(summed, len(whole) / len(samples[0]))


def _samples(datasets: list[Dataset], kernel: Kernel, size: int) -> list[Dataset]:
    """Take about `size` rows of each, unless that would leave out only a few."""
    if len(datasets[0]) <= 1.5 * size:
        return datasets
    metric = Metric.of(kernel, datasets[0].n_columns).steadied()
    return [scattered_and_dense(rows, metric, size, _PATCH_SIZE) for rows in datasets]
