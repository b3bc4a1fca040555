"""The sequence of a fit, for every estimator.

1. Pool any crowded repeats, and find the random effects that can be taken exactly.
2. Maximise the likelihood under nearest neighbours, a stage for each count of them. Large
   data takes the cheapest approximation that a pilot shows to be close enough.
3. Choose the size of any basis in the kernel.
4. Refine the approximation to the tolerance, and maximise further under it.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_random_state

from .._backends import THREADS, Backend
from .._covariance.effects import Split, effect_terms
from .._covariance.expression import fixed
from .._covariance.geometry import Metric
from .._fitting.intercepts import starts_beside_effects
from .._fitting.optimiser import Outcome
from .._fitting.sizing import is_unsized, with_bases_sized
from .._fitting.stages import Fitter, Stage
from .._fitting.starts import default_kernel
from .._fitting.watching import Watcher
from .._fitting.working import is_small_table, starts_from_working_responses
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._prediction.conditioning import NeighborSchedule
from .._refinement.candidates import FREE_SHARE
from .._refinement.cheapest import CheapestSolvers
from .._refinement.choose import (
    ALWAYS_DENSE_ROWS,
    FULL_EFFORT,
    LARGE_ROWS,
    Chooser,
    Effort,
    Refinement,
)
from .._refinement.inference import refit_with
from .._refinement.low_rank import leaves_structure, refined_low_rank
from .._selection.search import price
from .._solvers.factory import (
    FirstSolvers,
    affordable_effects,
    dense_solver,
)
from .._solvers.interface import Solver
from .._structure.approximation import LAPLACE, LATENT, PROPAGATION, RESPONSE
from .._structure.repeats import pooled_if_crowded
from .._structure.shared import SharedStructure
from .._structure.steps import DEFAULT_STEPS, Steps, Structure
from . import parameters
from .auto import choose_kernel
from .data.training import TrainingData
from .model import Model

# A trial of kernel="auto" need only be good to a share of one parameter's price.
_TRIAL_SHARE, _TRIAL_ITERATIONS, _TRIAL_TOLERANCE = 0.25, 25, 0.05
_TRIAL_EFFORT = Effort(
    rough_iterations=_TRIAL_ITERATIONS // 2,
    warm_iterations=_TRIAL_ITERATIONS // 2,
    fits_every_basis=False,
    rank_share=FREE_SHARE,  # or else a small sample would afford 1,024 inducing points
    chooses_again=False,
    probes_predictions=False,
)
# On more rows, or on the response core, other responses go from their pilot almost straight
# to the polish. That made searches for a cycle in counts three times as fast.
_CHEAP_ROWS, _HASTY_ITERATIONS = 4000, 1
_DEFAULT_NEIGHBORS = 30  # whoever asks for more is not given fewer
_ALWAYS_EXACT_ROWS = 64  # of other responses: twice the default neighbours


# The terms that are taken exactly, and their count of levels.
_Effects: TypeAlias = tuple[tuple[int, ...], int]


class _Fit(NamedTuple):
    stages: list[Stage]
    first: Solver  # of the last stage, before any refinement
    is_chosen_early: bool  # whether `first` is our choice, and not what the steps make
    refinement: Refinement | None = None


@dataclass(frozen=True)
class Settings:
    """An estimator's parameters, resolved."""

    counts: list[int]
    steps: Steps
    has_default_steps: bool
    tolerance: float | None
    n_inducing: int | None
    n_neighbors_predict: int
    backend: Backend
    optimizer: Any
    max_iter: int
    tol: float
    n_restarts: int
    random_state: np.random.RandomState
    inference: str
    effort: Effort
    watcher: Watcher = field(default_factory=Watcher)
    shared: SharedStructure | None = None  # only for a kernel that is kept
    may_be_low_rank: bool = True

    @classmethod
    def of(cls, estimator: Any) -> Self:
        random_state, n_inducing = check_random_state(estimator.random_state), None
        if not isinstance(estimator.n_inducing, str):
            n_inducing = int(estimator.n_inducing)
        return cls(
            parameters.neighbor_counts(estimator.n_neighbors),
            parameters.steps_of(estimator, random_state),
            parameters.has_default_steps(estimator),
            parameters.tolerance_of(estimator),
            n_inducing,
            estimator.n_neighbors_predict,
            parameters.backend_named(estimator.backend),
            estimator.optimizer,
            estimator.max_iter,
            estimator.tol,
            estimator.n_restarts_optimizer,
            random_state,
            getattr(estimator, "inference", LAPLACE),
            FULL_EFFORT,
        )

    def fit(
        self,
        dataset: Dataset,
        kernel: Kernel,
        is_blind: bool = True,
        least: float = -np.inf,
    ) -> _Fit:
        """Estimate from the kernel's own values, and from others if those are guesses.

        An estimate whose log-likelihood is below `least` is not worth refining.
        """
        dataset, counts = self._rows_and_counts(dataset, kernel)
        effects: _Effects = (), 0
        if self.tolerance is not None:
            effects = affordable_effects(dataset, kernel, counts[-1])
        fitter = self._fitter(dataset, kernel, *effects, is_blind)
        stages, first = fitter.fit(counts, self.n_restarts, self.random_state)
        may_screen = not self.effort.fits_every_basis
        fitter, stages[-1] = with_bases_sized(fitter, first, stages[-1], may_screen)
        fit = _Fit(stages, first, is_chosen_early=not fitter.builds_by_metric)
        if stages[-1].evaluation.value < least:
            return fit
        may_be_rescued = dataset.family is not None and bool(fitter.rough_iterations)
        if not may_be_rescued:
            stages[-1].evaluation.check(stages[-1].kernel if self.optimizer else kernel)
        if not self._will_refine and self.inference != PROPAGATION:
            return fit
        if not first.approximation.is_low_rank:
            return self._refined(fit, fitter, effects)
        if finished := self._low_rank_fit(fit, kernel, is_blind):
            return finished
        first = FirstSolvers(is_steadied=True)(dataset, stages[-1].kernel, counts[-1])
        return self._refined(_Fit(stages, first, False), fitter, effects, is_stale=True)

    def model(
        self, data: TrainingData, kernel: Kernel, is_blind: bool = True
    ) -> tuple[Model, list[Stage]]:
        """Do as `fit`, and collect the results."""
        fit = self.fit(data.dataset, kernel, is_blind)
        stages, first, _, refinement = fit
        if self.optimizer is None:  # the fit may have had a copy with nothing free
            stages = [
                replace(stage, parameters=stage.parameters.with_kernel(kernel))
                for stage in stages
            ]
        last = stages[-1]
        solver = first if refinement is None else refinement.solver
        information = last.evaluation.information
        model = Model(
            data,
            last.parameters,
            solver.approximation,
            self._structure_of_steps(fit, last),
            last.n_neighbors,
            last.evaluation,
            information if information.any() and not last.evaluation.is_rough else None,
            converged=last.outcome is Outcome.CONVERGED,
            is_pooled=first.dataset.scatter is not None,
            is_from_cluster=self.backend.is_remote,
            is_estimated=bool(self.optimizer) and last.n_iter > 0,
            # A cluster's shards are worth keeping. Other solvers are soon made again.
            latest_solver=solver if solver.approximation.is_plain else None,
        )
        if refinement is not None:
            model.known_posterior, schedule = refinement.posterior, refinement.schedule
            model.excess, model.complaint = refinement.excess, refinement.complaint
            model.tolerance = schedule.tolerance
            model.is_screened = schedule.is_screened
            model.quota = schedule.quota
        return model, stages

    def keeping_the_kernel(self) -> Self:
        return replace(self, optimizer=None, counts=self.counts[-1:])

    def for_trials(self, dataset: Dataset) -> Self:
        """Loosen the fit and take the default steps, for a comparison of kernels.

        Trials are refined, since nearest neighbours alone see no cycle or additive term.
        """
        return replace(
            self,
            counts=self.counts[-1:],
            steps=DEFAULT_STEPS,
            has_default_steps=True,
            tolerance=_TRIAL_TOLERANCE,
            n_inducing=None,
            backend=THREADS,
            optimizer="fisher_scoring",
            max_iter=_TRIAL_ITERATIONS,
            tol=_TRIAL_SHARE * price(1, dataset.residuals.size),
            n_restarts=0,
            effort=_TRIAL_EFFORT,
        )

    def _rows_and_counts(
        self, dataset: Dataset, kernel: Kernel
    ) -> tuple[Dataset, list[int]]:
        """Pool crowded Gaussian repeats, or let a few rows of other responses see all."""
        counts, has_tolerance = self.counts, self.tolerance is not None
        if dataset.family is None:
            warn = not has_tolerance
            dataset = pooled_if_crowded(dataset, kernel, self.steps, counts[-1], warn)
        elif has_tolerance and len(dataset) <= _ALWAYS_EXACT_ROWS:
            counts = [*counts[:-1], max(counts[-1], len(dataset))]
        return dataset, counts

    def _without_search(self, fitter: Fitter) -> Fitter:
        """Start from the kernel's own values alone, which a trial has found."""
        fitter = replace(fitter, starts=lambda given: [given])
        if fitter.rough_iterations and len(fitter.dataset) <= LARGE_ROWS:
            most = self.effort.warm_iterations
            return replace(fitter, rough_iterations=min(fitter.rough_iterations, most))
        return fitter

    def _refined(
        self, fit: _Fit, fitter: Fitter, effects: _Effects, is_stale: bool = False
    ) -> _Fit:
        """Take a fit to the tolerance. It `is_stale` if another solver evaluated it."""
        first, last, family = fit.first, fit.stages[-1], fitter.dataset.family
        chooser = Chooser(
            first.on(self.backend) if first.backend != self.backend else first,
            *effects,
            self.has_default_steps,
            self.tolerance,
            self.n_inducing,
            last.n_neighbors,
            self.n_neighbors_predict,
            effort=self.effort,
            shared=self.shared.refined if self.shared else None,
        )
        if family is None or not family.is_log_concave:
            stage, refinement = chooser.refit(fitter, last, is_stale)
        else:
            stage, refinement = refit_with(self.inference, chooser, fitter, last)
        stage = replace(stage, unrefined_value=last.evaluation.value)
        return fit._replace(stages=[*fit.stages[:-1], stage], refinement=refinement)

    def _low_rank_fit(self, fit: _Fit, kernel: Kernel, is_blind: bool) -> _Fit | None:
        """Finish a fit on inducing points alone, if enough of them can be had.

        If they leave a pattern in the residuals, neighbours get a turn too.
        """
        stage, first = fit.stages[-1], fit.first
        schedule = NeighborSchedule(self.n_neighbors_predict, self.tolerance)
        if (refined := refined_low_rank(first, stage.parameters, schedule)) is None:
            return None
        solver, refinement = refined
        stages = [replace(stage, evaluation=refinement.evaluation)]
        fit = fit._replace(stages=stages, refinement=refinement)
        if not (
            is_blind and stage.n_iter and leaves_structure(solver, stage.parameters)
        ):
            return fit
        rival = replace(self, may_be_low_rank=False).fit(first.dataset, kernel)
        return max(fit, rival, key=lambda each: each.stages[-1].evaluation.value)

    def _structure_of_steps(self, fit: _Fit, stage: Stage) -> Structure:
        """Return what describes a fit to users, even if it had no need of the steps."""
        first, count = fit.first, stage.n_neighbors
        approximation = first.approximation
        is_unordered = approximation.is_dense or approximation.is_low_rank
        is_papers = approximation.is_plain and approximation.structure.width == count
        is_steps_own = is_papers or not fit.is_chosen_early
        if is_steps_own and not is_unordered:
            return approximation.structure
        coordinates = first.as_gaussian(stage.parameters, stage.evaluation).coordinates
        n_columns = first.dataset.n_columns
        rest = Split.of(stage.kernel, n_columns, approximation.effect_terms).rest
        metric = Metric.of(rest, n_columns).steadied()
        order = None if is_unordered else approximation.order
        return self.steps.deferred(partial(metric, coordinates), count, order)

    def _may_choose_early(self, dataset: Dataset, kernel: Kernel) -> bool:
        """Tell whether the choice of an approximation is ours, and worth making early."""
        is_ours = self.has_default_steps and not (self.n_inducing or self.shared)
        is_ours &= len(self.counts) == 1 and self.counts[0] <= _DEFAULT_NEIGHBORS
        is_large = len(dataset) > LARGE_ROWS
        return (
            is_ours
            and is_large
            and self.tolerance is not None
            and not is_unsized(kernel, dataset.n_columns)
        )

    @property
    def _will_refine(self) -> bool:
        return self.tolerance is not None or bool(self.n_inducing)

    def _fitter(
        self,
        dataset: Dataset,
        kernel: Kernel,
        terms: tuple[int, ...],
        n_levels: int,
        is_blind: bool,
    ) -> Fitter:
        start, optimizer = Parameters.of(kernel, dataset), self.optimizer
        if optimizer is None and len(start.shapes):  # which are estimated in any case
            start, optimizer = start.with_kernel(fixed(kernel)), "fisher_scoring"
        is_gaussian = dataset.family is None
        components = effect_terms(kernel, dataset.n_columns)
        groups = {term for term, (first, *_) in components.items() if first.groups}
        # Nearest neighbours see a linear term well enough to start with, but not groups.
        if is_gaussian and groups.isdisjoint(terms):
            terms, n_levels = (), 0
        # Refined predictions depend on the order, so a scale's last digits must not.
        is_steadied = self.has_default_steps and self.tolerance is not None
        build = FirstSolvers(self.steps, self.backend, is_steadied, terms, n_levels)
        if self.shared:
            build = replace(build, structure=self.shared.first)
        is_rough = self._will_refine and (
            is_gaussian or len(dataset) > _ALWAYS_EXACT_ROWS
        )
        if is_rough and not is_gaussian:
            build = build.with_core_for(dataset, kernel)
        is_dear = not is_gaussian and (
            len(dataset) > _CHEAP_ROWS or build.core == RESPONSE
        )
        is_hasty = is_dear and not self.n_restarts
        rough_iterations = (
            _HASTY_ITERATIONS if is_hasty else self.effort.rough_iterations
        )
        fitter = Fitter(
            dataset,
            start,
            build,
            build.pilot_for,
            optimizer,
            self.max_iter,
            self.tol,
            watcher=self.watcher,
            rough_iterations=rough_iterations if is_rough else None,
        )
        is_small = len(dataset) <= ALWAYS_DENSE_ROWS and len(self.counts) == 1
        if is_gaussian and is_small and is_steadied and not self.n_inducing:
            fitter = replace(fitter, build=dense_solver, rough_iterations=None)
        elif terms and is_gaussian:
            starts = partial(starts_beside_effects, fitter, terms)
            fitter = replace(fitter, starts=starts)
        elif not (is_gaussian or terms) and is_small_table(dataset, start):
            starts = partial(starts_from_working_responses, fitter)
            fitter = replace(fitter, starts=starts)
        if not is_blind:
            fitter = self._without_search(fitter)
        may_choose = self._may_choose_early(dataset, kernel) and build.core == LATENT
        if not may_choose or (terms and is_gaussian):
            return fitter
        may_induce = is_gaussian and self.n_inducing is None and not groups
        may_induce &= self.may_be_low_rank
        return CheapestSolvers(build, self.tolerance or 0.0, may_induce).applied_to(
            fitter
        )


def fit_model(
    estimator: Any, data: TrainingData, watcher: Watcher
) -> tuple[Model, list[Stage]]:
    """Choose and estimate the kernel, and refine the approximation as far as was asked."""
    settings = replace(Settings.of(estimator), watcher=watcher)
    if not isinstance(estimator.kernel, str):
        kernel = data.kernel
        if kernel is None:
            kernel = default_kernel(data.dataset, data.dataset.family is not None)
        return settings.model(data, kernel)
    if estimator.optimizer is None:
        raise ValueError(
            "kernel='auto' has no values to keep, so optimizer cannot be None."
        )

    def fit_trial(inference: str, dataset: Dataset, *arguments: Any) -> Stage:
        with watcher.task("trial"):
            loose = settings.for_trials(dataset)
            trial = replace(loose, inference=inference, watcher=watcher.unheard())
            return trial.fit(dataset, *arguments).stages[-1]

    kernel, trials = choose_kernel(data, settings.inference, fit_trial)
    if data.dataset.family is not None:  # the kernel decides whether equal rows merge
        data = replace(data, kernel=kernel)
    model, stages = settings.model(data, kernel, is_blind=False)
    return replace(model, trials=trials), stages


def fit_with_kernel(
    estimator: Any,
    data: TrainingData,
    kernel: Kernel,
    shared: SharedStructure | None = None,
) -> tuple[Model, list[Stage]]:
    """Do as `fit_model`, but keep this kernel, and any structure that serves."""
    settings = replace(Settings.of(estimator), shared=shared)
    return settings.keeping_the_kernel().model(data, kernel)
