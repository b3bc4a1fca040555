"""What both kinds of inference share: all that follows from their pseudo-observations."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._algebra.narrow import blank, stacked
from ..._algebra.precision import NotConvergedError
from ..._compiled.jit import Floats
from ..._covariance.process import Covariance
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ..._spatial.tiling import invert
from ..._structure.sites import Sites
from ..interface import Evaluation
from ..parts.conditioned import Conditioned
from ..parts.cores import Core
from ..parts.effects import System, block_information
from ..parts.prior import Prior
from ..parts.solver import CombinedSolver
from ..posterior import MeanEstimate, Posterior
from .responses import Point, Responses, pseudo_observations

# Relative to the latent scale. It changes a standard deviation by 0.05% of that scale.
_LARGEST_NUGGET = 1e-3
_MANY_LINKS = 2**22  # in a factor, whose derivatives then take 34 MB
_EFFECTS_TOLERANCE = 1e-4  # of their columns in a posterior, far inside any tolerance


class Pass(NamedTuple):
    """A result, and the factors under its pseudo-observations."""

    theta: Floats
    evaluation: Evaluation
    core: Core | None  # unless another solver has taken it over


@dataclass(eq=False)
class InferenceSolver(CombinedSolver, ABC):
    """Any family of responses, under any approximation. Arrays are by place."""

    complaint: ClassVar[str]  # for an iteration that fails
    start: Evaluation | None = None  # at whose mode an iteration begins
    # A posterior usually follows the last pass, and a polish usually starts at it.
    _latest: Pass | None = field(default=None, init=False)
    _constant: tuple[Floats | None, float] = field(default=(None, 0.0), init=False)

    def evaluate(self, parameters: Parameters, gradient: bool = False) -> Evaluation:
        return self._evaluated(parameters, gradient, is_rough=False)

    def evaluate_roughly(
        self, parameters: Parameters, near: Evaluation | None
    ) -> Evaluation:
        if (latest := self._latest_at(parameters)) and latest.evaluation.gradient.size:
            self.start = latest.evaluation
            return self.start
        del latest
        self.start = near or self.start
        return self._evaluated(parameters, True, is_rough=True)

    def as_gaussian(self, parameters: Parameters, evaluation: Evaluation) -> Dataset:
        _, noise = self._pseudo_observations(evaluation, parameters.shapes)
        nugget = 0.0 if evaluation.mode is None else evaluation.mode.nugget
        return replace(self.layout.site_dataset, noise=self._by_site(noise) + nugget)

    def posterior(
        self, parameters: Parameters, evaluation: Evaluation, sites: Sites | None = None
    ) -> Posterior:
        """Condition on the evaluation's pseudo-observations."""
        conditioned, covariance, inside = self._conditioned(parameters, evaluation)
        conditioned = conditioned.probed()
        mean = MeanEstimate(evaluation.mean.weights, covariance)
        sites = sites or self.layout.sites(parameters.kernel)
        rest = self.layout.split(parameters.kernel).rest
        white = Covariance.of(rest, self.dataset.n_columns).noise(sites.coordinates)
        sites = sites.with_noise(inside[self.layout.pattern.nodes] + white)
        no_shift = mean._replace(weights=np.zeros_like(mean.weights))
        return conditioned.posterior(sites, mean, no_shift)

    def _conditioned(
        self, parameters: Parameters, evaluation: Evaluation
    ) -> tuple[Conditioned, Floats, Floats]:
        """Also return the coefficients' covariance, and the factor's own noise by node."""
        assert evaluation.mode is not None
        layout, responses = self.layout, self._responses
        gradient, noise = self._pseudo_observations(evaluation, parameters.shapes)
        if (core := self._taken_core(parameters, evaluation)) is None:
            prior = Prior.at(layout, parameters.kernel, self.backend)
            core = self.core.of(prior.with_more_noise(evaluation.mode.nugget), noise)
        prior, system = core.prior, System.of(core, tolerance=_EFFECTS_TOLERANCE)
        point = self._point(evaluation, prior)

        centred = point.latent - responses.mean(point.coefficients)
        start = blank(len(layout.site_dataset), responses.n_terms + 1)
        start[:, responses.n_terms] = layout.first(
            centred - prior.effects_times(point.effects)
        )
        columns = partial(stacked, responses.design, centred + gradient * noise)
        del point, centred, gradient  # since a solve is when most is held
        smoothed, whitened = system.whiten(columns, start=start)
        covariance = responses.coefficient_covariance(whitened.inner(whitened))
        return Conditioned.of(system, smoothed, whitened), covariance, prior.data.noise

    @abstractmethod
    def _pass(
        self, parameters: Parameters, with_gradient: bool, is_rough: bool
    ) -> tuple[Evaluation, Core]:
        """Iterate from `start`, releasing `_latest`, or raise `NotConvergedError`."""

    def _evaluated(
        self, parameters: Parameters, gradient: bool, is_rough: bool
    ) -> Evaluation:
        # An optimiser may try kernels that overflow; they count as failures.
        with np.errstate(all="ignore"):
            try:
                evaluation, core = self._pass(parameters, gradient, is_rough)
            except np.linalg.LinAlgError:
                return Evaluation.failure(len(parameters))
            except NotConvergedError:
                return Evaluation.failure(len(parameters), self.complaint)
        if not evaluation.is_finite:
            return Evaluation.failure(len(parameters), self.complaint)
        self.start, self._latest = evaluation, Pass(parameters.theta, evaluation, core)
        return evaluation

    def _derivatives_dtype(self, is_rough: bool) -> type:
        """Choose how to keep the derivatives by the factor, which wait through a solve.

        Rounding them errs far less than a rough pass's solves do.
        """
        approximation = self.approximation
        is_large = len(self.layout.pattern.links[1]) > _MANY_LINKS
        may_round = is_rough and is_large and not len(approximation.inducing_sites)
        return np.float32 if may_round else float

    def _latest_at(self, parameters: Parameters) -> Pass | None:
        latest = self._latest
        return (
            latest
            if latest and np.array_equal(latest.theta, parameters.theta)
            else None
        )

    def _taken_core(
        self, parameters: Parameters, evaluation: Evaluation | None
    ) -> Core | None:
        """Release the last pass, and return its core if that is the evaluation's."""
        latest, self._latest = self._latest_at(parameters), None
        if latest and evaluation and latest.evaluation.mode is evaluation.mode:
            return latest.core
        return None

    @cached_property
    def _responses(self) -> Responses:
        return Responses.of(self.dataset, self.layout.rows)

    def _log_constant(self, shapes: Floats) -> float:
        """Sum the terms of log p(y | f) that do not depend on f."""
        family, rows = self._responses.family, self._responses.rows
        if self._constant[0] is None or not np.array_equal(self._constant[0], shapes):
            total = family.log_constant(rows, shapes).sum() + self.dataset.log_constant
            self._constant = shapes.copy(), float(total)
        return self._constant[1]

    def _nuggets(self) -> Iterator[tuple[float, bool]]:
        """Yield the nuggets to try until the core is well conditioned, and flag the last.

        Every pass starts from the approximation's own, whatever others needed.
        """
        nugget = self.approximation.nugget
        while 0 < nugget < _LARGEST_NUGGET * self._responses.scale / 2:
            yield nugget, False
            nugget *= 10
        yield nugget, True

    def _point(self, evaluation: Evaluation | None, prior: Prior) -> Point:
        """Read a mode, which may be from another approximation, or start from zero."""
        responses, effects = self._responses, np.zeros(prior.n_effects)
        if evaluation is None or (mode := evaluation.mode) is None:
            return Point(responses.offsets, np.zeros(responses.n_terms), effects)
        effects = mode.effects if len(mode.effects) == len(effects) else effects
        return Point(
            mode.latent[self.layout.rows], evaluation.mean.weights[:, 0], effects
        )

    def _pseudo_observations(
        self, evaluation: Evaluation | None, shapes: Floats
    ) -> tuple[Floats, Floats]:
        """Return g and 1 / w, around the evaluation's `_point`."""
        if evaluation is None or evaluation.mode is None:
            return self._responses.linearised(self._responses.offsets, shapes)
        gradient, noise = pseudo_observations(self.dataset, evaluation.mode, shapes)
        return gradient[self.layout.rows], noise[self.layout.rows]

    def _by_site(self, noise: Floats) -> Floats:
        """Return the variance, by site, of the mean of its pseudo-observations."""
        return 1 / self.layout.summed(1 / noise)[invert(self.layout.pattern.rows)]

    def _information(self, system: System, nugget: float, scores: Floats) -> Floats:
        """Take the paper's under the pseudo-observations' noise, and the scores' squares."""
        split = system.core.prior.split
        if self.guide is None:
            return np.zeros((len(split.is_rest) + len(scores),) * 2)
        site_noise = self._by_site(system.core.noise) + nugget
        of_rest = self.guide.information_under(split.rest, site_noise)
        of_shapes = np.einsum("ji,ki->jk", scores, scores)
        return block_diag(block_information(system, of_rest, 1), of_shapes)
