"""Expectation propagation (Minka 2001), as a loop around the Gaussian machinery.

A *sweep* moves all pseudo-observations z, with their noise N = 1 / w, at once:

1. Condition on them. The marginal variances v are the derivatives of log det(Cov W) by w.
2. Take each row's own out of its marginal (m, v). That leaves its *cavity*, with the
   variance c = v / (1 - w v) and the mean m - c g, where g = w (z - m).
3. Match the moments of the cavity times the row's likelihood, whose integral is Z.

Cov includes the prior of the mean's coefficients. At the fixed point,

    log L = -(z' Cov^-1 z + log det Cov) / 2 + sum of log Z + (log(c + N) + g^2 (c + N)) / 2

and its gradient is that of the first part, with z and N held fixed. See "Expectation
propagation" in doc/mathematics.md.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from ..._algebra.narrow import stacked
from ..._algebra.precision import NotConvergedError
from ..._backends.threads import meanwhile
from ..._compiled.jit import Floats
from ..._model.parameters import Parameters
from ..._spatial.tiling import invert
from ..._structure.approximation import PROPAGATION
from ..interface import Evaluation, Mode
from ..parts.cores import Core, Whitened, is_well_conditioned
from ..parts.effects import Adjoint, System
from ..parts.prior import Prior
from ..posterior import MeanEstimate
from .acceleration import Anderson, Pseudo
from .base import InferenceSolver
from .conditioner import STEP_TOLERANCE, Conditioner
from .mode import Patience, find_mode
from .responses import Point
from .tilted import Tilted

# Classes with a latent std of 30 to 100 took up to 17 sweeps from Laplace's mode.
_MOST_SWEEPS = 100
_PATIENCE = 12  # sweeps, in which the change must halve
# Of the change in a sweep. The log-likelihood is off by at most about the rows times this.
_CHANGE_PER_ROW, _LARGEST_CHANGE = 1e-9, 2e-5
_EFFECTS_TOLERANCE = 0.1  # cuts their columns' error as fast as the sweeps converge
_MOST_LEVERAGE = 0.999  # beyond which a row is all that counts, and not its cavity
# Approximation can leave a few variances at zero or below. They are raised to this share
# of the median, which gives their rows Laplace's pseudo-observation.
_LEAST_SHARE = 1e-10
_LEAST_UNIT = (
    0.05  # of the median variance, so that those rows' changes do not swamp all
)
_SHAPE_STEP = 1e-3  # in a logarithm: the quadrature and the third derivative err alike


class Marginals(NamedTuple):
    """The posterior under some pseudo-observations."""

    system: System
    point: Point  # the means m
    variances: Floats  # v
    units: Floats  # the variances against which changes are measured
    gradient: Floats  # g
    residuals: Whitened  # z less the fitted mean, unpadded
    gram: Floats  # led by X' Cov^-1 X
    adjoint: Adjoint  # of log det Cov
    jitter: float

    def cavities(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each latent value, given the other rows."""
        leverages = np.minimum(self.variances / self.system.core.noise, _MOST_LEVERAGE)
        variances = self.variances / (1 - leverages)
        return self.point.latent - variances * self.gradient, variances

    def distance(self, means: Floats, variances: Floats) -> float:
        """Average twice the divergence from other marginals, to second order."""
        of_means = (means - self.point.latent) ** 2 / self.units
        return float(
            np.mean(of_means + ((variances - self.variances) / self.units) ** 2 / 2)
        )


class Sweep(NamedTuple):
    """What one sweep found."""

    marginals: Marginals
    tilted: Tilted
    nugget: float
    change: float  # the larger of the marginals' move and their mismatch
    proposal: tuple[Floats, Floats]  # the g and N of the next sweep, around these means


@dataclass(eq=False)
class PropagationSolver(InferenceSolver):
    """Any log-concave family of responses, under any approximation."""

    complaint = (
        "expectation propagation did not converge. Lower the kernel's constant, or set "
        "inference='laplace'."
    )

    # If given, the change in a sweep at which to stop. A rough estimate can bear much.
    enough: float | None = None

    @classmethod
    def succeeding(cls, solver: InferenceSolver, start: Evaluation | None) -> Self:
        """Share another solver's layout, and take over the factors of its last pass."""
        layout = solver.layout.with_inference(PROPAGATION)
        successor = cls(layout, solver.core, solver.backend, solver.guide, start)
        successor._responses = solver._responses
        if latest := solver._latest:  # whose gradient is of another likelihood
            evaluation = replace(latest.evaluation, gradient=np.empty(0))
            successor._latest = latest._replace(evaluation=evaluation)
            solver._latest = latest._replace(core=None)
        return successor

    def excess_of_start(self, parameters: Parameters) -> float:
        """Estimate the error of the pseudo-observations in `start`, from one sweep.

        If the sweep takes the marginals from (m0, v0) to (m1, v1), it is the larger of
        sqrt(1 + mean (m1 - m0)^2 / mean v1) - 1 and |sqrt(mean v0 / mean v1) - 1|.
        The mode of `start` moves on, so that a pass need not repeat the work.
        """
        with (
            np.errstate(all="ignore"),
            suppress(NotConvergedError, np.linalg.LinAlgError),
        ):
            sweeps = self._sweeps(parameters, None)
            point, variances = next(sweeps).marginals[1:3]
            last = next(sweeps)
            del sweeps  # which holds all that a third would need
            moves = last.marginals.point.latent - point.latent
            variance = last.marginals.variances.mean()
            ratios = [1 + np.mean(moves**2) / variance, variances.mean() / variance]
            if self.start is not None:
                mean = self.start.mean._replace(
                    weights=last.marginals.point.coefficients[:, None]
                )
                mode = self._mode(last, *last.proposal)
                self.start = replace(self.start, mean=mean, mode=mode)
            return float(np.nan_to_num(np.abs(np.sqrt(ratios) - 1).max(), nan=np.inf))
        return np.inf

    def _pass(
        self, parameters: Parameters, with_gradient: bool, is_rough: bool
    ) -> tuple[Evaluation, Core]:
        responses, shapes = self._responses, parameters.shapes
        dtype = self._derivatives_dtype(is_rough) if with_gradient else None
        sweep = self._converged(parameters, dtype)
        marginals, tilted, nugget = sweep[:3]
        system, point, noise = *marginals[:2], marginals.system.core.noise

        covariance = responses.coefficient_covariance(marginals.gram)
        log_determinant = system.log_determinant()
        log_determinant -= np.linalg.slogdet(covariance @ responses.prior_precision)[1]
        residuals = Whitened(*map(stacked, marginals.residuals))
        squares = residuals.inner(residuals)[0, 0]
        squares += responses.penalty(point.coefficients)
        totals = marginals.cavities()[1] + noise
        of_rows = (
            tilted.log_mass + (np.log(totals) + marginals.gradient**2 * totals) / 2
        )
        value = of_rows.sum() + self._log_constant(shapes)
        value -= (squares + log_determinant) / 2

        by_theta, information = np.empty(0), np.empty((0, 0))
        if with_gradient:
            scores = self._scores(marginals, shapes)
            marginals.adjoint.add_products(residuals, residuals)
            by_theta = np.r_[-marginals.adjoint.pull_back()[0], scores.sum(axis=1)]
            information = self._information(system, nugget, scores)
        evaluation = Evaluation(
            float(value),
            by_theta,
            information,
            marginals.jitter,
            MeanEstimate(point.coefficients[:, None], covariance),
            is_rough=True,
            mode=self._mode(sweep, marginals.gradient, noise),
        )
        return evaluation, system.core

    def _mode(self, sweep: Sweep, gradient: Floats, noise: Floats) -> Mode:
        places, point = invert(self.layout.rows), sweep.marginals.point
        matched = np.array([gradient[places], noise[places]])
        return Mode(point.latent[places], point.effects, sweep.nugget, matched)

    def _converged(self, parameters: Parameters, dtype: type | None) -> Sweep:
        enough = self.enough or min(
            _CHANGE_PER_ROW * len(self.dataset), _LARGEST_CHANGE
        )
        patience = Patience(_PATIENCE)
        for sweep in islice(self._sweeps(parameters, dtype), _MOST_SWEEPS):
            if sweep.change < enough:
                return sweep
            if patience.runs_out_at(sweep.change):
                break
            del sweep  # two at once would double the peak memory
        raise NotConvergedError

    def _sweeps(self, parameters: Parameters, dtype: type | None) -> Iterator[Sweep]:
        """Go on from `start`. The nugget rises whenever the core needs it to.

        `dtype` is as in `Adjoint.of_log_determinant`.
        """
        responses, shapes, nuggets = self._responses, parameters.shapes, self._nuggets()
        core = self._taken_core(parameters, self.start)
        prior = Prior.at(self.layout, parameters.kernel, self.backend)
        nugget, is_last = next(nuggets)
        conditioner = Conditioner(responses, prior.with_more_noise(nugget), self.core)
        if core and np.array_equal(core.prior.data.noise, conditioner.prior.data.noise):
            conditioner.prior = core.prior  # which is factored already
        else:
            core = None
        point = self._point(self.start, prior)
        gradient, noise = self._pseudo_observations(self.start, shapes)
        if self.start is None or self.start.mode is None:
            # Far from the mode, sweeps overshoot: unlike Newton's steps they have no search.
            with suppress(NotConvergedError):
                point = find_mode(conditioner, shapes, point, is_rough=True)
                gradient, noise = responses.linearised(point.latent, shapes)
            conditioner.preconditioner = None
        anderson, variances = Anderson(), None
        while True:
            try:
                core = core or self.core.of(conditioner.prior, noise)
                if not (is_well_conditioned(core) or is_last):
                    raise NotConvergedError
                marginals = self._marginals(conditioner, core, point, gradient, dtype)
            except NotConvergedError:
                if is_last:
                    raise
                nugget, is_last = next(nuggets)
                conditioner.prior = prior.with_more_noise(nugget)
                continue
            finally:
                core = None
            tilted = Tilted.of(
                responses.family, responses.rows, shapes, *marginals.cavities()
            )
            # Each row can match its marginal while together they are still far off.
            change = np.inf
            if variances is not None:
                change = marginals.distance(point.latent, variances)
            point, variances = marginals.point, marginals.variances
            matched_noise = responses.noise_of(tilted.weights)
            (weights, values), mismatch = anderson.next(
                Pseudo(1 / noise, point.latent + marginals.gradient * noise),
                Pseudo(
                    1 / matched_noise, tilted.mean + tilted.gradient * matched_noise
                ),
                point.latent,
                marginals.units,
            )
            if not np.isfinite(mismatch):
                raise NotConvergedError
            noise = responses.noise_of(weights)
            gradient = (values - point.latent) / noise
            change = max(change, mismatch)
            yield Sweep(marginals, tilted, nugget, change, (gradient, noise))
            del marginals, tilted, matched_noise, weights, values

    def _marginals(
        self,
        conditioner: Conditioner,
        core: Core,
        point: Point,
        gradient: Floats,
        dtype: type | None,
    ) -> Marginals:
        """Condition on z = f + g N, for the latent values f of `point`."""
        responses, noise = self._responses, core.noise
        system = conditioner.system(core, _EFFECTS_TOLERANCE)
        jitter = core.prior.factor[1]

        @np.errstate(all="ignore")
        def differentiate() -> Adjoint:
            return Adjoint.of_log_determinant(system, 1, dtype)

        def whiten() -> Whitened:
            return conditioner.whiten(system, point, [gradient], STEP_TOLERANCE)

        if self.layout.pattern.parts.n_lanes == 1:  # which leaves each of them serial
            adjoint, whitened = meanwhile(differentiate, whiten)
        else:
            adjoint, whitened = differentiate(), whiten()
        gram = whitened.inner(whitened)
        step = conditioner.step(core, point, whitened, gram)
        if responses.n_terms:
            root = MeanEstimate(gram[:0], responses.coefficient_covariance(gram)).root()
            of_mean = whitened.combined(root)
            adjoint.add_products(of_mean, of_mean)
            del of_mean
        variances = 2 * adjoint.by_each_weight() + noise
        median = np.median(np.abs(variances))
        variances = np.maximum(variances, _LEAST_SHARE * median)
        return Marginals(
            system,
            Point(*map(np.add, point, step)),
            variances,
            np.maximum(variances, _LEAST_UNIT * median),
            gradient - step.latent / noise,
            whitened.column(np.r_[-step.coefficients, 1.0]),
            gram,
            adjoint,
            jitter,
        )

    def _scores(self, marginals: Marginals, shapes: Floats) -> Floats:
        """Differentiate each row's log Z by the log-shapes, with its cavity held fixed."""
        family, rows = self._responses.family, self._responses.rows
        cavities = marginals.cavities()

        def log_masses(change: Floats) -> Floats:
            moved = shapes * np.exp(change)
            tilted = Tilted.of(family, rows, moved, *cavities)
            return tilted.log_mass + family.log_constant(rows, moved)

        steps = _SHAPE_STEP * np.eye(len(shapes))
        differences = [log_masses(step) - log_masses(-step) for step in steps]
        return np.reshape(differences, (-1, len(rows.y))) / (2 * _SHAPE_STEP)
