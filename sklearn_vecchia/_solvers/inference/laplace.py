"""Laplace's approximation to the marginal likelihood, and its gradient.

At the mode f, with pseudo-observations z = f + g / w and Cov = K + W^-1,

    log L = log p(y | f) - (z' Cov^-1 z - g' W^-1 g) / 2 - log det(Cov W) / 2

The mode moves with theta, and the weights with it. With t = d log det(Cov W) / df,

    -2 d log L = d log det Cov + (z - t / w)' d(Cov^-1) z

where z and w are held fixed. If f is a step d short of the mode, log L is off by t'd / 2,
which a rough pass takes out.

If the family is not log-concave, w may exceed minus the second derivative, by e. The mode
then has the Hessian H - E, where H is that of the weights, so t gives way to the solution
of u = t + E H^-1 u. See "Laplace" in doc/mathematics.md.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._algebra.precision import NotConvergedError, Precision
from ..._compiled.jit import Floats
from ..._model.families.base import Outcomes
from ..._model.parameters import Parameters
from ..._spatial.tiling import invert
from ..interface import Evaluation, Mode
from ..parts.cores import SOLVE_TOLERANCE, Core, Whitened, is_well_conditioned
from ..parts.effects import Adjoint, System
from ..parts.prior import Prior
from ..posterior import MeanEstimate
from .base import InferenceSolver
from .conditioner import STEP_TOLERANCE, Conditioner
from .mode import find_mode
from .responses import Point, by_row

_COMPLEX_STEP = 1e-20  # its square is lost beside any value
# Of the gradient on the response core. Each round cuts its error tenfold or more.
_MOST_ROUNDS, _SMALL_CORRECTION = 6, 1e-4
_SMALL_FEEDBACK = 1e-3  # of u, whose term is itself a small part of the gradient


@dataclass(eq=False)
class LaplaceSolver(InferenceSolver):
    """Any family of responses, under any approximation."""

    complaint = (
        "Newton's method did not find the most probable latent values. The usual cause is "
        "a variance that is far too large, or a response or an exposure of extreme size. "
        "Lower the kernel's constant, or rescale the data."
    )

    def _taken_preconditioner(self) -> Precision | None:
        """Release all else of the last pass, its prior's factor included."""
        latest, self._latest = self._latest, None
        earlier = latest.core.preconditioner if latest and latest.core else None
        return replace(earlier, prior=earlier.factor) if earlier else None

    def _converged(
        self, parameters: Parameters, is_rough: bool
    ) -> tuple[Conditioner, Point, Floats, Core, float]:
        """Find the mode, with the least nugget under which the core is well conditioned.

        The third result is the log-density's gradient there.
        """
        earlier = self._taken_preconditioner()
        responses, shapes = self._responses, parameters.shapes
        prior = Prior.at(self.layout, parameters.kernel, self.backend)
        point = self._point(self.start, prior)
        for nugget, is_last in self._nuggets():
            conditioner = Conditioner(
                responses, prior.with_more_noise(nugget), self.core, earlier
            )
            earlier = None
            with suppress(NotConvergedError):
                point = find_mode(conditioner, shapes, point, is_rough)
                conditioner.preconditioner = None  # two at once would double the memory
                gradient, noise = responses.linearised(point.latent, shapes)
                core = self.core.of(conditioner.prior, noise)
                if is_well_conditioned(core) or is_last:
                    return conditioner, point, gradient, core, nugget
        raise NotConvergedError

    def _pass(
        self, parameters: Parameters, with_gradient: bool, is_rough: bool
    ) -> tuple[Evaluation, Core]:
        responses, shapes = self._responses, parameters.shapes
        conditioner, point, gradient, core, nugget = self._converged(
            parameters, is_rough
        )
        system = conditioner.system(core, STEP_TOLERANCE)
        n_terms, noise = responses.n_terms, core.noise
        by_theta, information = np.empty(0), np.empty((0, 0))
        if with_gradient:
            gram, shortfall, by_theta, scores = self._differentiated(
                conditioner, system, point, gradient, shapes, is_rough
            )
            information = self._information(system, nugget, scores)
        else:
            whitened = conditioner.whiten(system, point, [gradient], STEP_TOLERANCE)
            gram, shortfall = whitened.inner(whitened), 0.0

        penalty = gram[n_terms, n_terms] - np.sum(gradient**2 * noise)
        penalty += responses.penalty(point.coefficients)
        log_determinant = system.log_determinant() - np.log(noise).sum()
        log_determinant += shortfall if is_rough else 0.0
        log_density = responses.log_kernels(point.latent, shapes).sum()
        log_density += self._log_constant(shapes)
        evaluation = Evaluation(
            float(log_density - (penalty + log_determinant) / 2),
            by_theta,
            information,
            core.prior.factor[1],
            MeanEstimate(
                point.coefficients[:, None], responses.coefficient_covariance(gram)
            ),
            is_rough=True,
            mode=Mode(point.latent[invert(self.layout.rows)], point.effects, nugget),
        )
        return evaluation, core

    def _differentiated(
        self,
        conditioner: Conditioner,
        system: System,
        point: Point,
        gradient: Floats,
        shapes: Floats,
        is_rough: bool,
    ) -> tuple[Floats, float, Floats, Floats]:
        """Return the columns' Gram matrix, t'd, the gradient, and the scores by shape."""
        responses, core, noise = self._responses, system.core, system.core.noise
        n_terms = responses.n_terms
        tolerance = STEP_TOLERANCE if is_rough else SOLVE_TOLERANCE
        adjoint = Adjoint.of_log_determinant(
            system, 1, self._derivatives_dtype(is_rough)
        )
        # d log det(Cov W) / dw is the posterior variance of each latent value.
        by_weights = variances = 2 * adjoint.by_each_weight() + noise
        adjoint.by_weights = np.empty(0)  # which the gradient does not need
        surplus = self._surplus(point, shapes, noise)
        feedback: Floats | float = 0.0  # E H^-1 u
        # -2 dl = d log det Cov + (r - N t)' d(Cov^-1) r, with t = by_weights * dw/df. If the
        # second term adds to the derivative by w, then t is a fixed point.
        for _ in range(_MOST_ROUNDS):
            u = by_weights * self._third_derivatives(point, shapes) + feedback
            whitened = conditioner.whiten(system, point, [gradient, u], tolerance)
            # As combinations of those columns: z, and t / w less its fit by the mean.
            gram = whitened.inner(whitened)
            of_mean = (
                responses.coefficient_covariance(gram) @ gram[:n_terms, n_terms + 1]
            )
            z, shift = np.r_[0 * of_mean, 1, 0], np.r_[-of_mean, 0, 1]
            step = conditioner.step(core, point, whitened, gram).latent
            shortfall = float(np.sum(u * step))
            del step
            right = whitened.combined(np.c_[z, z - shift], may_spoil=True)
            del whitened
            left = right.as_left(np.array([[0, 0.5], [0.5, 0]]))
            is_settled = True
            if surplus is not None and u.any():
                earlier, feedback = feedback, surplus * _moves(core, right, u)
                squares = np.square([feedback - earlier, u]) * np.abs(variances)
                is_settled = squares[0].sum() < _SMALL_FEEDBACK**2 * squares[1].sum()
            if core.is_direct:
                # Noise inside a factor moves all of Cov, and not just its diagonal.
                actual = 2 * Adjoint.of_products(system, left, right).by_each_weight()
                assumed = noise**2 * core.solved(right)[:, :2].prod(axis=1)
                change = variances + actual - assumed - by_weights
                by_weights = by_weights + change
                limit = _SMALL_CORRECTION**2 * np.sum(variances**2 / noise**2)
                is_settled &= bool(np.sum(change**2 / noise**2) < limit)
            if is_settled:
                break

        adjoint.add_products(left, right)
        del left
        by_kernel = -adjoint.pull_back()[0]
        if not len(shapes):
            return gram, shortfall, by_kernel, np.empty((0, len(noise)))
        moves = _moves(core, right, u)
        scores, by_shapes = self._by_shapes(point.latent, shapes, by_weights, moves)
        return gram, shortfall, np.r_[by_kernel, by_shapes], scores

    def _third_derivatives(self, point: Point, shapes: Floats) -> Floats:
        """Compute dw/df."""
        family = self._responses.family

        def of_rows(rows: Outcomes, latent: Floats, shapes: Floats) -> Floats:
            return _derivative(
                lambda step: family.curvature(rows, latent + step, shapes)
            )

        return by_row(of_rows, self._responses.rows, point.latent, shapes)

    def _surplus(self, point: Point, shapes: Floats, noise: Floats) -> Floats | None:
        """Compute e, unless the family is log-concave."""
        family, rows = self._responses.family, self._responses.rows
        if family.is_log_concave:
            return None
        return 1 / noise + _derivative(
            lambda step: family.gradient(rows, point.latent + step, shapes)
        )

    def _by_shapes(
        self, latent: Floats, shapes: Floats, by_weights: Floats, moves: Floats
    ) -> tuple[Floats, Floats]:
        """Differentiate each row's log-density, and all of log L, by the log-shapes.

        `moves` is H^-1 t, for the Hessian H: how the log-determinant feels a change in g.
        """
        family, rows = self._responses.family, self._responses.rows

        def terms(shapes: Any) -> Any:
            density = family.log_kernel(rows, latent, shapes)
            density += family.log_constant(rows, shapes)
            of_weights = by_weights * family.curvature(rows, latent, shapes)
            of_mode = moves * family.gradient(rows, latent, shapes)
            return np.array([density, density - (of_weights + of_mode) / 2])

        derivatives = np.array(
            [
                _derivative(lambda step, axis=axis: terms(shapes * (1 + step * axis)))
                for axis in np.eye(len(shapes))
            ]
        )
        return derivatives[:, 0], derivatives[:, 1].sum(axis=1)


def _moves(core: Core, columns: Whitened, u: Floats) -> Floats:
    """Compute H^-1 u, given the whitened columns z and z - N u."""
    solved = core.solved(columns)
    return core.noise * (u - solved[:, 0] + solved[:, 1])


def _derivative(function: Callable[..., Any]) -> Floats:
    """Differentiate an analytic function at zero, with no cancellation."""
    return np.imag(function(1j * _COMPLEX_STEP)) / _COMPLEX_STEP
