"""Responses that are not Gaussian, and the Gaussian rows that stand in for them.

A *pseudo-observation* of a latent value f is z = f + g / w, with the noise 1 / w.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._backends import THREADS, collect, spans
from ..._compiled.jit import Floats, Integers
from ..._input.basis import multiply
from ..._model.dataset import Dataset, compact, taken
from ..._model.families.base import Family, Outcomes
from ..interface import Mode
from ..profile import invert_gram

# All three are relative to the latent scale. A floor on the weights keeps the noise finite.
_LEAST_WEIGHT = 1e-8
_RIDGE = 1e-6  # all the prior that models stored in format 2 have
# A level with 100 counts, all zero, has a mean under 0.01 with any value from 2.5 to 10.
# With 30 it has a mean of 18,000.
_COEFFICIENT_STD = 7.0
_ROWS_PER_CALL = 2**14  # whose temporaries stay in cache


def over_spans(task: Callable[[slice], Any], n_rows: int, size: int) -> list[Any]:
    """Collect a task's results on threads, which treat overflows as this one does."""
    errors = np.geterr()

    def run(span: slice) -> Any:
        with np.errstate(**errors):
            return task(span)

    return collect(THREADS, run, spans(n_rows, size))


def by_row(
    function: Callable[..., Any], rows: Outcomes, latent: Floats, shapes: Floats
) -> Floats:
    """Call a function of a family's kind on threads. Its last axis is the rows."""
    if len(latent) <= _ROWS_PER_CALL:
        return function(rows, latent, shapes)

    def of_span(span: slice) -> Floats:
        return function(
            Outcomes(rows.y[span], rows.weights[span]), latent[span], shapes
        )

    return np.concatenate(over_spans(of_span, len(latent), _ROWS_PER_CALL), axis=-1)


class Point(NamedTuple):
    """The latent values, and the parts of them that the field does not hold."""

    latent: Floats
    coefficients: Floats
    effects: Floats


@dataclass(frozen=True, eq=False)
class Responses:
    """Some rows' outcomes and design, and the prior of the mean's coefficients."""

    family: Family
    rows: Outcomes
    offsets: Floats
    design: Floats
    scale: float  # a variance that is typical of the field
    prior_precision: Floats  # P

    @classmethod
    def of(cls, dataset: Dataset, order: Integers | None = None) -> Self:
        """Arrange all rows in some order. P is the sum of u x x' / s^2 over the design."""
        assert dataset.family is not None
        assert dataset.outcomes is not None
        y, weights, offsets = (
            _arranged(column, order) for column in dataset.outcomes.T
        )
        design, scale = (
            dataset.design,
            dataset.family.latent_variance(dataset.residuals),
        )
        precision = _RIDGE * np.eye(design.shape[1])
        if dataset.prior_weights is not None:
            weighted = design * dataset.prior_weights[:, None] / _COEFFICIENT_STD**2
            precision += np.einsum("ij,ik->jk", weighted, design)
        rows = Outcomes(y, weights)
        return cls(
            dataset.family,
            rows,
            offsets,
            _arranged(design, order),
            scale,
            precision / scale,
        )

    @property
    def n_terms(self) -> int:
        return self.design.shape[1]

    def mean(self, coefficients: Floats) -> Floats:
        return self.offsets + multiply(self.design, coefficients[:, None])[:, 0]

    def penalty(self, coefficients: Floats) -> float:
        """Compute beta' P beta."""
        return float(
            np.einsum("i,ij,j", coefficients, self.prior_precision, coefficients)
        )

    def coefficient_covariance(self, gram: Floats) -> Floats:
        """Invert X' Cov^-1 X + P. The first of them leads `gram`."""
        size = self.n_terms
        return invert_gram(gram[:size, :size] + self.prior_precision)[0]

    def noise_of(self, weights: Floats) -> Floats:
        """Turn weights, which may vanish, into finite variances."""
        return 1 / np.maximum(weights, _LEAST_WEIGHT / self.scale)

    def linearised(
        self, latent: Floats, shapes: Floats, is_for_step: bool = False
    ) -> tuple[Floats, Floats]:
        """Return Laplace's g and 1 / w, from the log-density's first two derivatives."""
        family = self.family
        curvature = family.step_curvature if is_for_step else family.curvature

        def both(*arguments: Any) -> Floats:
            noise = self.noise_of(curvature(*arguments))
            return np.array([family.gradient(*arguments), noise])

        gradient, noise = by_row(both, self.rows, latent, shapes)
        return gradient, noise

    def log_kernels(self, latent: Floats, shapes: Floats) -> Floats:
        return by_row(self.family.log_kernel, self.rows, latent, shapes)


def _arranged(array: Floats, order: Integers | None) -> Floats:
    """Most rows have equal weights, offsets and designs, which then take no memory."""
    return compact(array) if order is None else taken(compact(array), order)


def pseudo_observations(
    dataset: Dataset, mode: Mode, shapes: Floats
) -> tuple[Floats, Floats]:
    """Return each row's g and 1 / w, by whichever inference found the mode."""
    if mode.matched is not None:
        return mode.matched[0], mode.matched[1]
    return Responses.of(dataset).linearised(mode.latent, shapes)
