"""Let the fields of several classes share one kernel and one structure.

1. Maximise the sum of the fields' log-likelihoods, each on a sample of its rows.
2. Take a score test for each field. It keeps the shared kernel, unless its own promises to
   gain more than the Bayesian information criterion charges.
3. Of the fields with one kernel, a *leader* chooses the structure. The others measure their
   own errors under it, and choose again only if they miss the tolerance.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import THREADS, collect
from ..._compiled.jit import Integers
from ..._covariance.effects import Split
from ..._covariance.geometry import Metric
from ..._fitting.optimiser import Outcome
from ..._fitting.optimiser.scoring import promised_gain
from ..._fitting.optimiser.space import Space
from ..._fitting.sizing import is_unsized
from ..._fitting.stages import Fitter
from ..._fitting.starts import default_kernel
from ..._fitting.watching import Watcher
from ..._input.caller import warnings_about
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
from ..._structure.repeats import field_sites
from ..._structure.sample import scattered_and_dense
from ..._structure.shared import SharedStructure
from ..data.outcomes import OutcomeData
from ..data.training import TrainingData
from ..fit import Settings
from ..messages import warn_of_stop
from ..model import Model

# Of each field. All samples together have as many rows as the data, if that is more.
_FEWEST_ROWS, _FEWEST_PILOT_ROWS = 2000, 600
_PATCH_SIZE = 100  # several times the neighbours
# Takes the default `tol` to a quarter per parameter: half of what its sampling error costs.
_LOOSENING = 2500
_ROUGH_CHANGE = 5e-4  # in a sweep, which leaves each log-likelihood about 0.2 off


class SharedKernel(NamedTuple):
    """A kernel for several fields, and how its estimation went."""

    kernel: Kernel
    n_iter: int = 0
    outcome: Outcome = Outcome.CONVERGED


def shared_kernels(
    estimator: Any, fields: list[OutcomeData], watcher: Watcher
) -> list[SharedKernel | None]:
    """Give each field the shared kernel, or None if it must estimate its own."""
    settings, given = Settings.of(estimator), fields[0].kernel
    apart: list[SharedKernel | None] = [None for _ in fields]
    if not _may_share(settings) or isinstance(estimator.kernel, str):
        return apart
    if given is not None and settings.optimizer is None:
        return [SharedKernel(given) for _ in fields]
    datasets = [data.dataset for data in fields]
    count, n_rows = settings.counts[-1], len(datasets[0])
    kernel = given or default_kernel(datasets[0], is_latent=True)
    # Only scoring maximises the sum, and only a field's own fit sizes a basis.
    if settings.optimizer != "fisher_scoring" or is_unsized(
        kernel, datasets[0].n_columns
    ):
        return apart
    if not kernel.n_dims:
        return [SharedKernel(kernel) for _ in fields]
    if (first := _nearest_solvers(datasets[0], kernel, count)) is None:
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
    shared = SharedKernel(stage.kernel, stage.n_iter, stage.outcome)
    if watcher.wants_to_stop:
        return [shared for _ in fields]
    theta, price = stage.parameters.theta, len(start) * np.log(n_rows) / 2
    kernels = [
        shared if promised_gain(evaluation, theta, Space.of(start)) <= price else None
        for evaluation in SummedSolver(solvers.latest).each(stage.parameters, True)
    ]
    if any(kernels):
        with warnings_about("the kernel that the classes share"):
            warn_of_stop(stage.outcome, count, settings.max_iter)
    return kernels


def structure_leaders(
    estimator: Any,
    fields: list[OutcomeData],
    kernels: list[Kernel | None],
) -> dict[int, int]:
    """Map each field that takes another's structure to that leader. Both are indices.

    The commonest class leads. Its labels say the most, and so hide the least of any error.
    """
    settings = Settings.of(estimator)
    if not _may_share(settings):
        return {}
    sharing = [
        index
        for index, (data, kernel) in enumerate(zip(fields, kernels, strict=True))
        if kernel is not None
        and _nearest_solvers(data.dataset, kernel, settings.counts[-1])
    ]
    shares = [np.average(data.y, weights=data.weights) for data in fields]
    sharing.sort(key=lambda index: -shares[index])
    leaders = {
        index: next(other for other in sharing if kernels[other] == kernels[index])
        for index in sharing
    }
    return {index: leader for index, leader in leaders.items() if index != leader}


def structure_for(data: OutcomeData, leader: Model) -> SharedStructure:
    """Number the leader's sites as another field does.

    Each field sorts its rows by its own labels, but both hold the same rows of the user's.
    """
    terms = leader.approximation.effect_terms
    rest = Split.of(leader.kernel, data.dataset.n_columns, terms).rest

    def site_of_row(rows: TrainingData) -> Integers:
        return field_sites(rows.dataset, rest, may_share=True)[1][rows.dataset_rows]

    new_sites = np.empty(len(leader.approximation.order), np.intp)
    new_sites[site_of_row(leader.data)] = site_of_row(data)
    shared = SharedStructure(leader.first_structure, leader.approximation)
    return shared.renumbered(new_sites)


def _may_share(settings: Settings) -> bool:
    """Whoever asks for scikit-learn's method or for stages gets separate fits."""
    is_refined = settings.tolerance is not None and settings.inference != LAPLACE
    return is_refined and len(settings.counts) == 1


def _nearest_solvers(
    dataset: Dataset, kernel: Kernel, count: int
) -> FirstSolvers | None:
    """Return the first solvers, if they are a latent field's nearest neighbours.

    Terms that tie far rows need more than those, and many levels need all rows.
    """
    terms, n_levels = affordable_effects(dataset, kernel, count)
    first = FirstSolvers(effect_terms=terms, n_levels=n_levels)
    return first if first.with_core_for(dataset, kernel) == first else None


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
            return replace(propagating(first, start), enough=_ROUGH_CHANGE)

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
