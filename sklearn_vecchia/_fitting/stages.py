"""Estimate a kernel: pick a start, then climb in stages, refreshing the structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel

from .._backends import THREADS, collect
from .._backends.settings import progress, quietly
from .._backends.threads import meanwhile
from .._compiled.jit import Floats
from .._covariance.expression import leaves, parse, with_theta
from .._covariance.geometry import has_one_scale
from .._covariance.lowering import lower
from .._input.dataset import Dataset
from .._solvers.interface import Evaluation, Solver
from .curvature import WithSecants
from .optimizers import call_optimizer, lbfgs
from .scoring import Outcome, Result, Space, fisher_scoring
from .starts import pilot_sample, random_starts, start_from_data, start_within_bounds

_MOST_REFRESHES = 8
_FEW_ROWS, _MOST_SLACK = 3000, 1000
_PILOT_NEIGHBORS, _PILOT_TOL = 15, 0.05

# Chooses a structure for the data, given a kernel and a number of neighbours.
SolverFactory: TypeAlias = Callable[[Dataset, Kernel, int], Solver]


@dataclass(frozen=True)
class Stage:
    """The fit with one neighbour count."""

    n_neighbors: int
    kernel: Kernel
    evaluation: Evaluation
    n_iter: int
    outcome: Outcome


@dataclass(frozen=True)
class Fitter:
    """Maximises the likelihood of a dataset over the free parameters of a kernel."""

    dataset: Dataset
    kernel: Kernel
    build: SolverFactory
    build_pilot: SolverFactory  # for a small sample
    optimizer: str | Callable[..., Any] | None
    max_iter: int
    tol: float

    def fit(
        self,
        counts: Sequence[int],
        n_restarts: int,
        random_state: np.random.RandomState,
    ) -> tuple[list[Stage], Solver]:
        """Run a stage per neighbour count, each from the estimate of the one before."""
        lower(self.kernel, self.dataset.n_columns)  # names any invalid value
        if self.optimizer is None or not self.kernel.n_dims:
            stages = []
            for count in counts:
                solver = self.build(self.dataset, self.kernel, count)
                evaluation = solver.evaluate(self.kernel)
                stages.append(
                    Stage(count, self.kernel, evaluation, 0, Outcome.CONVERGED)
                )
            return stages, solver

        given = start_within_bounds(self.kernel)
        restarts = random_starts(self.kernel, self.dataset, n_restarts, random_state)
        stage, solver = self._first_stage(counts[0], given)
        for theta in restarts:
            rival = self._stage(counts[0], [theta])
            if rival[0].evaluation.value > stage.evaluation.value:
                stage, solver = rival
        stages = [stage]
        for count in counts[1:]:
            del solver  # two at once would double the peak memory
            stage, solver = self._stage(count, [stage.kernel.theta])
            stages.append(stage)
        return stages, solver

    def polish(self, solver: Solver, stage: Stage) -> Stage:
        """Climb on from a stage's estimate, with a more exact solver."""
        # Its passes grow costly with the rows, and the last ones move no estimate by much.
        slack = np.clip((len(self.dataset) / _FEW_ROWS) ** 2, 1, _MOST_SLACK)
        fitter = replace(self, tol=self.tol * slack)
        result = fitter._climb(
            solver,
            [stage.kernel.theta],
            self.max_iter - stage.n_iter,
            True,
            stage.evaluation.information,
        )
        n_iter = stage.n_iter + result.n_iter
        return Stage(
            stage.n_neighbors,
            self._at(result.theta),
            result.evaluation,
            n_iter,
            result.outcome,
        )

    @cached_property
    def _is_rigid(self) -> bool:
        return has_one_scale(parse(self.kernel, self.dataset.n_columns))

    def _first_stage(self, count: int, given: Floats) -> tuple[Stage, Solver]:
        if callable(self.optimizer):
            return self._stage(count, [given])
        if not self._is_rigid:
            return self._stage(count, [self._pilot_estimate(given), given])
        # No estimate can change this structure, so it need not wait for one.
        estimate, solver = meanwhile(
            lambda: self._pilot_estimate(given),
            lambda: self.build(self.dataset, self._at(given), count),
        )
        return self._stage(count, [estimate, given], solver)

    def _at(self, theta: Floats) -> Kernel:
        return with_theta(self.kernel, theta)

    def _pilot_estimate(self, given: Floats) -> Floats:
        """Fit a small sample from the user's start and the data's; keep the best."""
        with quietly():
            pilot = replace(
                self,
                dataset=pilot_sample(self.dataset, self.kernel),
                build=self.build_pilot,
                optimizer="fisher_scoring",
                tol=max(self.tol, _PILOT_TOL),
            )
            starts = [given]
            for n_rows in (None, len(self.dataset)):
                start = start_from_data(self.kernel, pilot.dataset, n_rows)
                if all(np.abs(start - other).max() > 0.5 for other in starts):
                    starts.append(start)
            # Small passes are mostly Python, so whole fits share the threads better.
            stages = collect(
                THREADS,
                lambda theta: pilot._stage(_PILOT_NEIGHBORS, [theta])[0],
                starts,
            )
        return max(stages, key=lambda stage: stage.evaluation.value).kernel.theta

    def _stage(
        self,
        count: int,
        starts: list[Floats],
        solver: Solver | None = None,
    ) -> tuple[Stage, Solver]:
        """Climb from the best of `starts`, on a structure that follows the metric."""
        n_iter = n_refreshes = 0
        while True:
            solver = solver or self.build(self.dataset, self._at(starts[0]), count)
            is_final = self._is_rigid or n_refreshes == _MOST_REFRESHES
            result = self._climb(solver, starts, self.max_iter - n_iter, is_final)
            kernel, n_iter = self._at(result.theta), n_iter + result.n_iter
            if is_final or n_iter >= self.max_iter or solver.suits(kernel):
                stage = Stage(count, kernel, result.evaluation, n_iter, result.outcome)
                return stage, solver
            starts, n_refreshes = [result.theta], n_refreshes + 1
            solver = None  # two at once would double the peak memory

    def _climb(
        self,
        solver: Solver,
        starts: list[Floats],
        max_iter: int,
        is_final: bool,
        information: Floats | None = None,
    ) -> Result:
        theta = starts[0]
        with progress("Optimising", None, "pass") as bar:

            def one_pass(theta: Floats, gradient: bool = True) -> Evaluation:
                evaluation = solver.evaluate(self._at(theta), gradient)
                bar.set_postfix_str(f"log-likelihood {evaluation.value:.3f}")
                bar.update()
                return evaluation

            evaluate = (
                one_pass if information is None else WithSecants(one_pass, information)
            )
            if callable(self.optimizer):
                return call_optimizer(
                    self.optimizer, evaluate, theta, self.kernel.bounds
                )
            current = evaluate(theta)
            for rival in starts[1:]:
                if evaluate(rival, gradient=False).value > current.value:
                    theta, current = rival, evaluate(rival)
            space = Space(self.kernel.bounds, self._noise_slots())
            if self.optimizer == "fmin_l_bfgs_b":
                return lbfgs(evaluate, theta, current, space, max_iter, self.tol)
            return fisher_scoring(
                evaluate,
                theta,
                current,
                space,
                max_iter,
                self.tol,
                lambda theta: is_final or solver.suits(self._at(theta)),
            )

    def _noise_slots(self) -> Any:
        is_noise = np.zeros(self.kernel.n_dims, bool)
        for leaf in leaves(parse(self.kernel, self.dataset.n_columns)):
            if isinstance(leaf.kernel, WhiteKernel):
                is_noise[leaf.slots.get("noise_level", [])] = True
        return is_noise
