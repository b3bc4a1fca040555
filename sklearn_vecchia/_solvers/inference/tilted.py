"""The tilted distribution of a latent value: a normal one, times a row's likelihood.

Its mean and variance are also those of the normal times a Gaussian pseudo-observation

    z = E[f] + E[score] / w,    with noise 1 / w,    w = -Cov(f, score) / Var(f)

by Stein's identity. Unlike a difference of two precisions, this w keeps its digits when it
is small. See "Expectation propagation" in doc/mathematics.md.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._compiled.jit import Floats
from ..._compiled.quadrature import integrate_tilted
from ..._model.families.base import Family, Outcomes
from .responses import over_spans

_ROWS_PER_CALL = 2**12  # some milliseconds of work


class Tilted(NamedTuple):
    """A number of each kind per row."""

    log_mass: (
        Floats  # log of the integral of p(y | f) over the normal, less the constant
    )
    mean: Floats
    gradient: Floats  # E[score]
    weights: Floats

    @classmethod
    def of(
        cls,
        family: Family,
        rows: Outcomes,
        shapes: Floats,
        mean: Floats,
        variance: Floats,
    ) -> Self:
        """Integrate. The family must be log-concave."""
        whole = np.empty((len(cls._fields), len(mean)))

        def integrate(span: slice) -> None:
            some = Outcomes(rows.y[span], rows.weights[span])
            rise, fall, rate, shift = family.score(some, shapes)
            table = np.column_stack([rise, fall, mean[span] + shift, variance[span]])
            results = np.empty((len(table), 5))
            integrate_tilted(table, rate, results)
            peak, log_ratio, tilted_mean, gradient, weights = results.T
            log_mass = family.log_kernel(some, peak - shift, shapes) + log_ratio
            whole[:, span] = log_mass, tilted_mean - shift, gradient, weights

        over_spans(integrate, len(mean), _ROWS_PER_CALL)
        return cls(*whole)
