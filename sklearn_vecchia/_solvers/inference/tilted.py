"""The tilted distribution of a latent value: a normal one, times a row's likelihood.

Its mean and variance are also those of the normal times a Gaussian pseudo-observation

    z = E[f] + E[score] / w,    with noise 1 / w,    w = -Cov(f, score) / Var(f)

by Stein's identity. Unlike a difference of two precisions, this w keeps its digits when it
is small. See "Expectation propagation" in doc/mathematics.md.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._backends import THREADS, collect, spans
from ..._compiled.jit import Floats
from ..._compiled.quadrature import integrate_tilted
from ..._model.families.base import Family, Outcomes
from .responses import by_row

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
        score = family.score(rows, shapes)
        table = np.column_stack([score.rise, score.fall, mean + score.shift, variance])
        results = np.empty((len(table), 5))
        collect(
            THREADS,
            lambda span: integrate_tilted(table[span], score.rate, results[span]),
            spans(len(table), _ROWS_PER_CALL),
        )
        peak, log_ratio, tilted_mean, gradient, weights = results.T
        log_mass = (
            by_row(family.log_kernel, rows, peak - score.shift, shapes) + log_ratio
        )
        return cls(log_mass, tilted_mean - score.shift, gradient, weights)
