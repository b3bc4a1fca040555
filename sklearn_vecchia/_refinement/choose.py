"""Take a first fit to within a tolerance of the exact model.

1. Estimate the log-likelihood that the first approximation loses per site.
2. If that is above the target, take the cheapest candidate that meets it.
3. Go on maximising under that, and choose again if the estimate has moved far.
4. Measure the error of predictions. If it is too large, lower the target and choose again.

See "The estimate of the error" in doc/mathematics.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Floats
from .._covariance.effects import Split
from .._covariance.process import Covariance
from .._fitting.stages import Fitter, Stage
from .._input.limits import require_memory
from .._model.parameters import Parameters
from .._prediction.conditioning import NeighborSchedule, typical_excess
from .._solvers.factory import ESTIMATION_WORK, nugget_of, solver_for
from .._solvers.gaussian import separate_noise
from .._solvers.interface import Evaluation, Solver
from .._solvers.posterior import Posterior
from .._structure.approximation import LATENT, RESPONSE, Approximation
from .._structure.sites import Sites
from .candidates import Budget, Candidate, Candidates
from .leftovers import least_variances, scattered_terms
from .nearest import refined_order
from .probes import field_moments, probe_queries, quota_for_queries, sites_of

ALWAYS_DENSE_ROWS = 512  # whose dense fit is as fast as the paper's
FINAL_WORK = 8 * ESTIMATION_WORK  # since the final solver makes one pass, not eight
# On large data, a candidate that misses the target must halve the error to be estimated
# on. On four tables, ones that did less doubled the time, and moved no test loss by 1%.
_WORTH_ESTIMATING_ON = 0.25
_TIGHTENING, _MOST_TIGHTENINGS = 16, 2  # each quarters the error that the target allows
_MOST_POLISHES = 3
# A latent prior's excess error, over the root of its loss. Beside dense algebra, the median
# was 0.55 on twelve fields in 2 to 15 dimensions, and ten lay between 0.2 and 1.0.
_EXCESS_PER_ROOT_LOSS = 0.5
# Of the tolerance, for a latent prior. On two tables of labels in 10 and 16 dimensions,
# that factor was 0.2 to 0.8, so this share keeps them within it.
_PRIORS_SHARE = 0.6
_SMALL_MOVE = 0.25  # in theta: a length scale that moves less has the same neighbours
FEW_SITES = 5000  # on which another round of passes costs little
LARGE_ROWS = 2**13  # beyond which a pass takes longer than a look at the alternatives
_MOST_NEIGHBORS_TO_PROBE = 2048  # more would take longer than most fits


class Refinement(NamedTuple):
    """The solver that a model keeps, and what was measured on it."""

    solver: Solver
    evaluation: Evaluation
    posterior: Posterior
    schedule: NeighborSchedule
    excess: float | None  # None if no tolerance asked for it
    complaint: str | None = None  # about the inference, for the user


class Effort(NamedTuple):
    """How thorough a fit is. One that only compares kernels cuts each of these."""

    # A rough likelihood can have a long ridge that the exact one lacks. This leaves a
    # quarter of the default `max_iter` for a polish.
    rough_iterations: int = 75
    # Those from a trial's estimate on the same rows, from which more would only lead away.
    warm_iterations: int = 1
    fits_every_basis: bool = True  # or only those that a score test lets through
    rank_share: float = 1.0  # of the work, that inducing points may take
    chooses_again: bool = True  # once the estimate has moved, or is final
    probes_predictions: bool = True


FULL_EFFORT = Effort()


class _Choice(NamedTuple):
    solver: Solver
    loss: float = 0.0
    is_within_target: bool = True
    nearest_excess: float = 0.0  # of predictions from nearest neighbours, at some sites
    sites: Sites | None = None  # in the solver's order
    parameters: Parameters | None = None  # that those were arranged for


@dataclass(frozen=True)
class Chooser:
    """What the user asked for, and the first fit's solver."""

    first: Solver
    effect_terms: tuple[int, ...]  # all that could be taken exactly
    n_levels: int
    has_default_steps: bool
    tolerance: float | None
    n_inducing: int | None  # None leaves it to the measurements
    n_neighbors: int
    n_neighbors_predict: int
    final_work: int = FINAL_WORK
    inference_excess: float = 0.0  # that counts against the tolerance already
    effort: Effort = FULL_EFFORT
    shared: Approximation | None = None  # a latent one, that another field chose

    def refit(
        self, fitter: Fitter, stage: Stage, is_stale: bool = False
    ) -> tuple[Stage, Refinement]:
        """Maximise further if the estimate came from too rough a likelihood, then settle.

        The stage `is_stale` if its evaluation is not the first solver's.
        """
        evaluated_by = None if is_stale else self.first
        if stage.n_iter in (0, fitter.max_iter):
            refinement = self.settle(stage.parameters, stage.evaluation, evaluated_by)
            return replace(stage, evaluation=refinement.evaluation), refinement

        budget = Budget(ESTIMATION_WORK, len(stage.parameters))
        budget = budget._replace(rank_share=self.effort.rank_share)
        if is_large := len(self.first.dataset) > LARGE_ROWS:
            budget = budget._replace(worthwhile=_WORTH_ESTIMATING_ON)
        choice = self._choose(stage.parameters, stage.evaluation, self._target, budget)
        if choice.solver is not evaluated_by or fitter.left_unfinished(stage):
            choice = choice._replace(sites=None)  # which will not suit the new estimate
            stage, polisher, choice = self._polished(fitter, stage, choice, budget)
            evaluated_by = polisher or evaluated_by
        parameters, evaluation = stage.parameters, stage.evaluation
        if self.effort.chooses_again and not choice.is_within_target:
            is_direct = choice.solver.approximation.core == RESPONSE
            if is_large and is_direct and not self.n_inducing:
                # Queries grow their own sets, which may leave a dearer solver no gain.
                refinement = self.settle(parameters, evaluation, evaluated_by, choice)
                if (refinement.excess or 0.0) <= self._tolerance_left / 2:
                    return replace(stage, evaluation=refinement.evaluation), refinement
            # More may be spent on the final solver, but building a like one is a waste.
            budget, may_stay = Budget(self.final_work), choice.solver is self.first
            choice = self._choose(
                parameters, evaluation, self._target, budget, may_stay, choice
            )
        refinement = self.settle(parameters, evaluation, evaluated_by, choice)
        return replace(stage, evaluation=refinement.evaluation), refinement

    def _polished(
        self, fitter: Fitter, stage: Stage, choice: _Choice, budget: Budget
    ) -> tuple[Stage, Solver | None, _Choice]:
        """Maximise and choose in turns. Also return any solver of a new evaluation."""
        solver, dataset = None, self.first.dataset
        are_passes_cheap = dataset.family is None and len(dataset) <= FEW_SITES
        for _ in range(_MOST_POLISHES):
            polished = fitter.polish(choice.solver, stage)
            if not polished.evaluation.is_finite:  # rounding error defeated the choice
                break
            moved = np.abs(polished.parameters.theta - stage.parameters.theta).max()
            stage, solver = polished, choice.solver
            if solver.is_exact or moved < _SMALL_MOVE or not self.effort.chooses_again:
                break
            # The choice suited another kernel. If a new one agrees, the estimate stands.
            is_kept = solver is self.first and len(dataset) > LARGE_ROWS
            is_kept = is_kept and solver.suits(stage.kernel)
            rival = self._choose(
                stage.parameters, stage.evaluation, self._target, budget, is_kept
            )
            if rival.solver is solver:
                return stage, solver, rival
            if not (again := rival.solver.evaluate(stage.parameters)).is_finite:
                break
            gap = abs(again.value - stage.evaluation.value) / dataset.residuals.size
            does_agree = gap < self._target and not are_passes_cheap
            if does_agree or stage.n_iter >= fitter.max_iter:
                return replace(stage, evaluation=again), rival.solver, rival
            choice = rival._replace(sites=None)
            del rival
        return stage, solver, choice

    def settle(
        self,
        parameters: Parameters,
        evaluation: Evaluation,
        evaluated_by: Solver | None,
        choice: _Choice | None = None,
    ) -> Refinement:
        """Choose the solver for parameters that are final, and check its predictions."""
        target, budget, best = self._target, Budget(self.final_work), None
        choice = choice or self._shared_choice(parameters, evaluation)
        for _ in range(1 + _MOST_TIGHTENINGS):
            choice = choice or self._choose(
                parameters, evaluation, target, budget, not best
            )
            if choice.solver is not evaluated_by:
                evaluated_by = choice.solver
                evaluation = choice.solver.evaluate(parameters)
            if not evaluation.is_finite:  # rounding error has defeated the choice
                evaluated_by, evaluation = self.first, self.first.evaluate(parameters)
                evaluation.check(parameters.kernel)
                loss = self._candidates(parameters, evaluation, True).assess_first()[0]
                choice = _Choice(self.first, loss, False, choice.nearest_excess)
            measured = self._measured(parameters, choice, evaluation)
            if measured.excess is None or self.tolerance is None:
                return measured
            measured = measured._replace(excess=measured.excess + self.inference_excess)
            best = min(
                best or measured, measured, key=lambda result: result.excess or 0.0
            )
            if (best.excess or 0.0) <= self.tolerance or not choice.is_within_target:
                break
            # A faint field can be far off while the likelihood is not.
            target, choice = target / _TIGHTENING, None
        assert best is not None
        return best

    @property
    def _target(self) -> float:
        if self.first.approximation.core == LATENT:
            return target_loss(self._tolerance_left, LATENT)
        return target_loss(self.tolerance or 0.0, RESPONSE)

    @property
    def _tolerance_left(self) -> float:
        return (self.tolerance or 0.0) - self.inference_excess

    def _candidates(
        self,
        parameters: Parameters,
        evaluation: Evaluation,
        keeps_order: bool,
        effect_terms: tuple[int, ...] | None = None,
    ) -> Candidates:
        solver, first = self.first, self.first.approximation
        if effect_terms is not None:
            first = replace(first, effect_terms=effect_terms)
        dataset = solver.as_gaussian(parameters, evaluation)
        rest = Split.of(parameters.kernel, dataset.n_columns, first.effect_terms).rest
        covariance, order = Covariance.of(rest, dataset.n_columns), first.order
        does_order_suit = keeps_order or solver.suits(parameters.kernel)
        if not (self.has_default_steps and does_order_suit):
            order = refined_order(dataset, covariance)
        first_size = (
            first.structure.width if self.has_default_steps else self.n_neighbors
        )
        return Candidates(
            dataset,
            covariance,
            order,
            self.n_levels if first.effect_terms and not first.is_factorised else 0,
            min(self.n_neighbors, len(dataset)),
            nugget_of(solver.dataset),
            first,
            min(first_size, len(dataset)),
            self.tolerance or 0.0,
            solver.backend,
        )

    def _choose(
        self,
        parameters: Parameters,
        evaluation: Evaluation,
        target: float,
        budget: Budget,
        may_stay: bool = True,
        incumbent: _Choice | None = None,
    ) -> _Choice:
        """Take the cheapest candidate within the target, or else one that is worth its cost.

        The first solver `may_stay` if its structure is known to suit the parameters.
        """
        first = self.first
        if not self.n_inducing and (first.is_exact or self.tolerance is None):
            return _Choice(first)
        candidates = self._candidates(parameters, evaluation, may_stay)
        n_sites = len(candidates.order)
        sees_all = self.has_default_steps and self.n_neighbors + 1 >= n_sites
        is_small = n_sites <= ALWAYS_DENSE_ROWS or sees_all
        if candidates.is_gaussian and is_small and not self.n_inducing:
            return _Choice(
                self._solver(Approximation.dense(n_sites), parameters, evaluation)
            )

        loss, *variances = candidates.assess_first()
        # What a user's own steps lose is not measured.
        may_stay &= self.has_default_steps and evaluation.complaint is None
        held = incumbent or _Choice(
            first, loss if may_stay and not self.n_inducing else np.inf
        )
        rivals: Iterable[Candidate] = []
        if self.n_inducing:
            rivals = self._with_inducing(candidates, min(self.n_inducing, n_sites))
        elif loss > target or not may_stay:
            if self.effect_terms != candidates.first.effect_terms:
                terms = self.effect_terms
                candidates = self._candidates(parameters, evaluation, may_stay, terms)
            useless = max(target, budget.worthwhile * held.loss)
            rivals = candidates.by_cost(budget, self.n_inducing is None, useless)
        core = held.solver.approximation.core
        rival = _cheapest(rivals, target, self._tolerance_left, budget, core, held.loss)
        if rival is None and incumbent is not None:
            return incumbent
        solver = first
        if rival is not None:
            loss, solver = rival[0], self._solver(rival[1], parameters, evaluation)
        shares_sites = solver.approximation.order is candidates.order and (
            solver.approximation.effect_terms == candidates.first.effect_terms
        )
        return _Choice(
            solver,
            loss,
            loss <= target and not self.n_inducing,
            typical_excess(*variances),
            candidates.sites if shares_sites else None,
            parameters,
        )

    def _shared_choice(
        self, parameters: Parameters, evaluation: Evaluation
    ) -> _Choice | None:
        """Take any `shared` one, unless it misses the tolerance and another is better."""
        if self.shared is None or self.first.is_exact:
            return None
        solver, candidates = self.first, self._candidates(parameters, evaluation, True)
        loss, *variances = candidates.assess_first()
        if self.shared.structure is not solver.approximation.structure:
            solver = self._solver(self.shared, parameters, evaluation)
            loss = candidates.assess_built(self.shared)
        serves = _excess_of_prior(LATENT, loss) <= self._tolerance_left
        choice = _Choice(solver, loss, serves, typical_excess(*variances))
        if serves:
            return choice
        budget = Budget(self.final_work)
        return self._choose(parameters, evaluation, self._target, budget, False, choice)

    def _with_inducing(self, candidates: Candidates, count: int) -> list[Candidate]:
        outline = candidates.outline(RESPONSE, n_inducing=count)
        require_memory(
            outline.bytes,
            f"Using n_inducing={count:,} for {outline.n_sites:,} rows",
            "Lower n_inducing.",
        )
        induced = candidates.with_inducing(RESPONSE, count)
        return [] if induced is None else [induced[1]]

    def _solver(
        self,
        approximation: Approximation,
        parameters: Parameters,
        evaluation: Evaluation,
    ) -> Solver:
        first = self.first
        # Under other responses, a pass costs many times what the guide adds.
        guide = None if first.dataset.family is None else first.guide
        return solver_for(
            replace(approximation, inference=first.approximation.inference),
            first.dataset,
            parameters.kernel,
            first.backend,
            guide,
            evaluation,
        )

    def _measured(
        self, parameters: Parameters, choice: _Choice, evaluation: Evaluation
    ) -> Refinement:
        solver, sites, tolerance = choice.solver, choice.sites, self.tolerance
        # Too large a count is for `predict` to refuse, since it may change until then.
        count = min(self.n_neighbors_predict, _MOST_NEIGHBORS_TO_PROBE)
        schedule = NeighborSchedule(count, tolerance)
        if (
            solver is self.first and solver.approximation.is_dense
        ):  # no search is needed
            posterior = solver.posterior(parameters, evaluation)
            schedule = replace(schedule, is_screened=True)
            return Refinement(solver, evaluation, posterior, schedule, 0.0)
        if sites is None or choice.parameters is not parameters:
            sites = sites_of(solver, parameters, evaluation)
        posterior = solver.posterior(parameters, evaluation, sites)
        if tolerance is None or not self.effort.probes_predictions:
            return Refinement(solver, evaluation, posterior, schedule, None)
        leftovers = [] if solver.is_exact else scattered_terms(sites)
        if choice.nearest_excess <= tolerance / 2 and not (
            posterior.field or leftovers
        ):
            schedule = replace(schedule, is_screened=True)
            return Refinement(
                solver, evaluation, posterior, schedule, choice.nearest_excess
            )

        probes = probe_queries(sites, parameters.kernel)
        schedule = replace(schedule, quota=quota_for_queries(probes, posterior))
        moments = field_moments(probes, posterior, schedule, solver.backend)
        excess = typical_excess(moments.field, moments.limits)
        if leftovers:
            limits = np.minimum(
                moments.limits, least_variances(sites, leftovers, probes)
            )
            excess = typical_excess(moments.field, limits)
        if posterior.field is not None:
            nearest = field_moments(
                probes, posterior, NeighborSchedule(count), solver.backend
            )
            is_screened = typical_excess(nearest.field, moments.limits) <= tolerance / 2
            schedule = replace(schedule, is_screened=is_screened)
            # The probes take a field's prior and its factor as true.
            excess = max(
                excess,
                posterior.field.error,
                _excess_of_prior(LATENT, choice.loss),
                _excess_of_kept_noise(solver, sites, posterior, moments.field),
            )
        return Refinement(solver, evaluation, posterior, schedule, excess)


def target_loss(tolerance: float, core: str) -> float:
    """Return the loss per site to aim at, for a fit that starts on this core.

    A standard deviation that is a share t off loses about t². The latent core has
    dearer passes, and inverts `_excess_of_prior` instead.
    """
    if core == LATENT:
        return (_PRIORS_SHARE * tolerance / _EXCESS_PER_ROOT_LOSS) ** 2
    return tolerance**2 / 2


def _excess_of_prior(core: str, loss: float) -> float:
    """Estimate by what share a latent prior raises the error of predictions."""
    return _EXCESS_PER_ROOT_LOSS * max(loss, 0.0) ** 0.5 if core == LATENT else np.inf


def _excess_of_kept_noise(
    solver: Solver, sites: Sites, posterior: Posterior, variances: Floats
) -> float:
    """Estimate by what share the noise s inside a latent field raises a std.

    A site averages it over m neighbours only, so beside a variance v that is s / (m v).
    """
    if solver.dataset.family is not None:
        return 0.0
    separable = separate_noise(solver.dataset, sites.covariance.kernel, 0.0)
    outside = sites.data.noise - posterior.sites.noise
    kept = np.median(separable[solver.approximation.order] - outside)
    return float(
        kept / (solver.approximation.structure.width * np.median(variances) + 1e-300)
    )


def _cheapest(
    candidates: Iterable[Candidate],
    target: float,
    tolerance: float,
    budget: Budget,
    core: str,
    loss: float,
) -> tuple[float, Approximation] | None:
    """Build the first candidate within the target, or else the last that is worth its cost.

    Return its loss too, or None to stay with what has the given `core` and `loss`.
    """
    worthwhile = []
    for candidate in candidates:
        if candidate.loss <= target:
            if approximation := candidate.build():
                return candidate.loss, approximation
        elif (
            _excess_of_prior(core, loss) > tolerance
            and candidate.loss <= budget.worthwhile * loss
        ):
            worthwhile.append(candidate)
            core, loss, _ = candidate
    for candidate in reversed(worthwhile):
        if approximation := candidate.build():
            return candidate.loss, approximation
    return None
