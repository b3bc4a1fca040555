"""Estimate theta, by maximising the likelihood on a structure that follows the estimate.

1. Search a pilot likelihood, which is cheap, for the best start.
2. Build a solver in the start's metric, and maximise. Once the length scales no longer
   suit its structure, build another and go on. That is one stage.
3. Run a stage for each further neighbour count, from the last estimate.
4. The caller may then polish: go on maximising with a more exact solver.

Each maximisation stops at `stopping_threshold`, so callers pass the user's `tol` as it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends.settings import progress, quietly
from .._backends.threads import meanwhile
from .._compiled.jit import Floats
from .._covariance.geometry import has_one_scale
from .._covariance.lowering import lower
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._solvers.interface import FEW_COLUMNS, Evaluation, Pilot, Solver
from .optimiser.alternatives import call_optimizer, lbfgs
from .optimiser.curvature import WithSecants
from .optimiser.objective import Objective, Penalty, StoppedError
from .optimiser.scoring import Scoring
from .optimiser.space import Space
from .optimiser.stopping import IMMATERIAL_GAIN, Outcome, Result, stopping_threshold
from .starts.from_data import random_starts, start_from_data, start_within_bounds
from .starts.search import (
    DENSE_ROWS,
    UNSAMPLED_ROWS,
    Optimum,
    Search,
    with_field_restored,
)
from .watching import Watcher

# A stale structure serves while a step promises this much per row. On the optimum suite's
# small problems, refreshing at once takes 5% more passes, and only at the end 14% more.
_WORTH_A_STALE_STEP = 1e-3
_MOST_REFRESHES, _PILOT_REFRESHES = 8, 4  # lest two structures take turns for ever
_PILOT_ITERATIONS = 35  # a third of the default `max_iter`
_SPARE_STEPS = 6  # make small data converge as tightly as in scikit-learn
# Among many columns, a latent field's likelihood errs at least as much as on so many rows.
# With 150 rows and 20 inputs, choosing the neighbours again moved it by 0.1 to 2 units.
_LATENT_ERROR_ROWS = 2000
_DISTINCT_OPTIMA = 10  # thresholds apart, since each stops about one below its top

# Chooses a structure for the data, given a kernel, a number of neighbours and any
# evaluation nearby, from which an iterative solver may start.
SolverFactory: TypeAlias = Callable[[Dataset, Kernel, int, Evaluation | None], Solver]


@dataclass(frozen=True)
class Stage:
    """The fit with one neighbour count."""

    n_neighbors: int
    parameters: Parameters
    evaluation: Evaluation
    n_iter: int
    outcome: Outcome
    unrefined_value: float = -np.inf  # of the estimate before a refinement, if any

    @property
    def kernel(self) -> Kernel:
        return self.parameters.kernel


@dataclass(frozen=True)
class Fitter:
    """Maximises the likelihood of a dataset over the free parameters of a kernel."""

    dataset: Dataset
    parameters: Parameters
    build: SolverFactory
    pilot_for: Callable[[Dataset, Kernel], Pilot]
    optimizer: str | Callable[..., Any] | None
    max_iter: int
    tol: float  # the user's
    starts: Callable[[Floats], list[Floats]] | None = None  # in place of the pilot's
    watcher: Watcher = field(default_factory=Watcher)
    # If the caller will polish the last stage, the iterations that `fit` may spend on it.
    rough_iterations: int | None = None
    thinning: float | None = None  # the pilot's, if `build` makes its solvers
    # Whether `build` only runs steps in a kernel's metric, and chooses nothing by the rest.
    builds_by_metric: bool = True

    def fit(
        self,
        counts: Sequence[int],
        n_restarts: int,
        random_state: np.random.RandomState,
    ) -> tuple[list[Stage], Solver]:
        """Run a stage per neighbour count, each from the estimate of the one before."""
        kernel = self.parameters.kernel
        lower(kernel, self.dataset.n_columns)  # names any invalid value
        if self.optimizer is None or not len(self.parameters):
            stages = []
            for count in counts:
                solver = self.build(self.dataset, kernel, count, None)
                evaluation = solver.evaluate(self.parameters)
                stages.append(
                    Stage(count, self.parameters, evaluation, 0, Outcome.CONVERGED)
                )
            return stages, solver

        given = start_within_bounds(self.parameters)
        restarts = random_starts(
            self.parameters, self.dataset, n_restarts, random_state
        )
        fitters = [replace(self, rough_iterations=None) for _ in counts[:-1]] + [self]
        stage, solver = fitters[0]._first_stage(counts[0], given)
        for theta in restarts:
            rival = fitters[0].stage(counts[0], [theta])
            if rival[0].evaluation.value > stage.evaluation.value:
                stage, solver = rival
        stages = [stage]
        for fitter, count in zip(fitters[1:], counts[1:], strict=True):
            del solver  # two at once would double the peak memory
            starts = [stage.parameters.theta]
            stage, solver = fitter.stage(count, starts, near=stage.evaluation)
            stages.append(stage)
        return stages, solver

    def pilot_estimates(self, given: Floats) -> list[Floats]:
        """Return starts for the full data: by default, the pilot's best optimum."""
        if self.starts is not None:
            return self.starts(given)
        sample, n_rows = self._sample(), len(self.dataset)
        long = self.long_start
        with quietly():
            pilot = self.pilot_for(self.dataset, self._kernel_at(long))
            fitter = self._on_pilot(pilot)

            def maximise(theta: Floats) -> Optimum:
                stage, solver = fitter.stage(0, [theta])
                return Optimum(stage.evaluation.value, stage.parameters.theta, solver)

            resolution = _DISTINCT_OPTIMA * fitter._threshold(is_exact=False)
            search = Search(
                self.parameters, sample, n_rows, long, pilot.build, maximise, resolution
            )
            best = search.best_theta(given)
            if pilot.sharper is not None:
                stage, _ = self._on_pilot(pilot.sharper).stage(0, [best])
                best = stage.parameters.theta
        return [best, *(search.with_more_noise(best) if pilot.thinning > 1 else [])]

    def stage(
        self,
        count: int,
        starts: list[Floats],
        solver: Solver | None = None,
        near: Evaluation | None = None,
    ) -> tuple[Stage, Solver]:
        """Maximise from the best of `starts`, on a structure that follows the metric."""
        most_refreshes = _MOST_REFRESHES if self.thinning is None else _PILOT_REFRESHES
        max_iter = min(self.max_iter, self.rough_iterations or self.max_iter)
        n_iter = n_refreshes = 0
        scoring = Scoring(self._space)
        while True:
            kernel = self._kernel_at(starts[0])
            solver = solver or self.build(self.dataset, kernel, count, near)
            is_final = self._is_rigid or n_refreshes == most_refreshes
            result = self._maximise(
                solver, scoring, starts, max_iter - n_iter, is_final
            )
            estimate, near = self.parameters.at(result.theta), result.evaluation
            n_iter += result.n_iter
            if is_final or n_iter >= max_iter or solver.suits(estimate.kernel):
                return Stage(count, estimate, near, n_iter, result.outcome), solver
            starts = [result.theta]
            n_refreshes += 1
            solver = None  # two at once would double the peak memory

    def left_unfinished(self, stage: Stage) -> bool:
        """Tell whether a stage was cut short to save iterations for a polish."""
        is_cut = stage.outcome in (Outcome.OUT_OF_ITERATIONS, Outcome.INTERRUPTED)
        return is_cut and stage.n_iter < self.max_iter

    def polish(self, solver: Solver, stage: Stage) -> Stage:
        """Go on from a stage's estimate, with a more exact solver."""
        theta = stage.parameters.theta
        result = self._maximise(
            solver,
            Scoring(self._space),
            [theta, *with_field_restored(stage.parameters, self.long_start)],
            self.max_iter - stage.n_iter,
            is_final=True,
            information=stage.evaluation.information,
        )
        estimate = self.parameters.at(result.theta)
        n_iter = stage.n_iter + result.n_iter
        return Stage(
            stage.n_neighbors, estimate, result.evaluation, n_iter, result.outcome
        )

    @cached_property
    def long_start(self) -> Floats:
        """The start from the data, with long scales."""
        with quietly():
            return start_from_data(self.parameters, self._sample())

    @cached_property
    def _is_rigid(self) -> bool:
        """Whether no estimate can change the structure."""
        return self.builds_by_metric and has_one_scale(self.parameters.root)

    @cached_property
    def _space(self) -> Space:
        return Space.of(self.parameters)

    @cached_property
    def _penalty(self) -> Penalty:
        return Penalty.of(self.parameters, self.dataset.coordinates[:1])

    def _on_pilot(self, pilot: Pilot) -> "Fitter":
        return replace(
            self,
            build=lambda _, kernel, *__: pilot.build(kernel),
            optimizer="fisher_scoring",
            max_iter=min(self.max_iter, _PILOT_ITERATIONS),
            watcher=Watcher(),
            rough_iterations=None,
            thinning=pilot.thinning,
        )

    def _sample(self) -> Dataset:
        """Draw the rows that starts are taken from."""
        n_rows = len(self.dataset)
        if n_rows <= UNSAMPLED_ROWS:
            return self.dataset
        rows = np.random.default_rng(0).choice(n_rows, UNSAMPLED_ROWS, False)
        return self.dataset.subset(rows)

    def _kernel_at(self, theta: Floats) -> Kernel:
        return self.parameters.at(theta).kernel

    def _threshold(self, is_exact: bool) -> float:
        n_rows, n_theta = len(self.dataset), len(self.parameters)
        if self.dataset.family is not None and self.dataset.n_columns > FEW_COLUMNS:
            n_rows = max(n_rows, _LATENT_ERROR_ROWS)
        is_rough = self.rough_iterations is not None
        return stopping_threshold(
            self.tol, n_rows, n_theta, is_exact, self.thinning, is_rough
        )

    def _n_spare(self, threshold: float) -> int:
        is_precise = threshold == self.tol < IMMATERIAL_GAIN
        return _SPARE_STEPS if is_precise and len(self.dataset) <= DENSE_ROWS else 0

    def _first_stage(self, count: int, given: Floats) -> tuple[Stage, Solver]:
        if callable(self.optimizer):
            return self.stage(count, [given])
        if not self._is_rigid or len(self.dataset) <= DENSE_ROWS:
            return self.stage(count, self.pilot_estimates(given))
        # No estimate can change this structure, so it need not wait for one.
        estimates, solver = meanwhile(
            lambda: self.pilot_estimates(given),
            lambda: self.build(self.dataset, self._kernel_at(given), count, None),
        )
        return self.stage(count, estimates, solver)

    def _maximise(
        self,
        solver: Solver,
        scoring: Scoring,
        starts: list[Floats],
        max_iter: int,
        is_final: bool,
        information: Floats | None = None,
    ) -> Result:
        """Run the optimiser on one structure, and unless `is_final`, only while it suits.

        `information` is a first guess, for a solver that has none.
        """

        def may_continue(theta: Floats, promised: float) -> bool:
            is_far = promised > _WORTH_A_STALE_STEP * len(self.dataset)
            return is_final or is_far or solver.suits(self._kernel_at(theta))

        def optimised(evaluate: Callable[..., Evaluation]) -> Result:
            theta, space = starts[0], self._space
            if callable(self.optimizer):
                return call_optimizer(self.optimizer, evaluate, theta, space.bounds)
            if len(starts) > 1:
                theta = max(starts, key=lambda start: evaluate(start, False).value)
            threshold = self._threshold(solver.is_exact)
            if not is_scoring:
                return lbfgs(evaluate, theta, space, threshold, max_iter)
            scoring.n_spare = self._n_spare(threshold)
            return scoring.maximise(evaluate, theta, threshold, max_iter, may_continue)

        is_scoring = self.optimizer == "fisher_scoring"
        most_passes = len(starts) + 1 + max_iter if is_scoring else None
        with (
            progress("Optimising", None, "pass") as bar,
            self.watcher.task("climb", most_passes),  # callbacks know it by this name
        ):
            objective = Objective(
                solver, self.parameters, is_scoring, bar, self.watcher, starts[0]
            )
            evaluate = self._penalty.on(objective)
            if information is not None:
                evaluate = WithSecants(evaluate, information)
            try:
                return self._penalty.removed(optimised(evaluate))
            except StoppedError:
                return objective.best_so_far()
