"""Condition on one set of pseudo-observations after another, under one prior.

The latent values are f = offset + X beta + U b + field. Each solve starts from what the
one before found. Arrays are by place, unless they say otherwise.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.narrow import blank, combinations, stacked
from ..._algebra.precision import Precision
from ..._compiled.jit import Floats
from ..._input.basis import multiply
from ..parts.cores import Core, Whitened
from ..parts.effects import System
from ..parts.prior import Prior
from .responses import Point, Responses

# Of conjugate gradients. A step need only be roughly right, since the next corrects it.
STEP_TOLERANCE = 1e-3
_FIRST_TOLERANCE = 0.01  # of the dense effects' columns, which enter at second order


@dataclass(eq=False)
class Conditioner:
    """A prior, and the warm starts of its solves."""

    responses: Responses
    prior: Prior
    core: type[Core]
    preconditioner: Precision | None = None
    _smoothed_design: Floats | None = None  # by node
    _smoothed_effects: Floats | None = None

    def system(self, core: Core, tolerance: float) -> System:
        """Eliminate the effects, with the error of their last solve cut by `tolerance`."""
        start, self._smoothed_effects = self._smoothed_effects, None
        system = System.of(
            core,
            start,
            tolerance if start is not None else min(tolerance, _FIRST_TOLERANCE),
        )
        self._smoothed_effects = system.dense and system.dense.at_nodes
        return system

    def whiten(
        self, system: System, point: Point, gradients: list[Floats], tolerance: float
    ) -> Whitened:
        """Whiten the design, then z - X beta, then any more columns.

        z is f + N g. `gradients` holds g, and then what N turns into those columns.
        """
        responses, layout = self.responses, self.prior.layout
        n_terms, noise = responses.n_terms, system.core.noise

        def columns() -> Floats:
            whole = stacked(responses.design, *(each * noise for each in gradients))
            whole[:, n_terms] += self._field_at(point)
            return whole

        start = blank(len(layout.site_dataset), n_terms + len(gradients))
        start[:, n_terms] = layout.first(self._field_at(point))
        if self._smoothed_design is not None:
            start[:, :n_terms], self._smoothed_design = self._smoothed_design, None
        taken = blank(len(point.effects), n_terms + len(gradients))
        taken[:, n_terms] = point.effects
        smoothed, whitened = system.whiten(columns, taken, start, tolerance)
        self._smoothed_design = smoothed[:, :n_terms].copy()
        return whitened

    def step(self, core: Core, point: Point, whitened: Whitened, gram: Floats) -> Point:
        """Return the step to the posterior mean, given the columns' inner products too."""
        responses, n_terms = self.responses, self.responses.n_terms
        pull = multiply(responses.prior_precision, point.coefficients[:, None])[:, 0]
        of_mean = responses.coefficient_covariance(gram) @ (
            gram[:n_terms, n_terms] - pull
        )
        combination = np.r_[-of_mean, 1.0][:, None]
        of_effects, of_field = (
            combinations(columns, combination)[:, 0] - now
            for columns, now in [
                (whitened.effects, point.effects),
                (core.field(whitened), self._field_at(point)),
            ]
        )
        change = of_field + self._beside_field(of_mean, of_effects)
        return Point(change, of_mean, of_effects)

    def decrement(self, core: Core, step: Point) -> float:
        """Compute d' H d, for a step d and the posterior precision H."""
        of_field = step.latent - self._beside_field(step.coefficients, step.effects)
        return float(
            np.sum(step.latent**2 / core.noise)
            + core.roughness(self.prior.layout.first(of_field))
            + np.sum(step.effects**2)
            + self.responses.penalty(step.coefficients)
        )

    def _field_at(self, point: Point) -> Floats:
        others = self._beside_field(point.coefficients, point.effects)
        return point.latent - self.responses.offsets - others

    def _beside_field(self, coefficients: Floats, effects: Floats) -> Floats:
        """Compute X beta + U b."""
        total = multiply(self.responses.design, coefficients[:, None])[:, 0]
        return total + self.prior.effects_times(effects) if len(effects) else total
