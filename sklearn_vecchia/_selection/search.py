"""Try each change once, and keep those that the penalised likelihood rewards."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._covariance.effects import summands
from .._fitting.stages import Stage
from .moves import Family

# Another kernel means other neighbours, which alone can change the value by this per row.
_MARGIN = 1e-3


class Trial(NamedTuple):
    """What a change gained in log-likelihood, and what it had to."""

    name: str
    gain: float
    price: float


def select_kernel(
    family: Family, best: Stage, n_values: int, fit: Callable[[Kernel, bool], Stage]
) -> tuple[Kernel, list[Trial]]:
    """Go on from `best` with ``fit(kernel, is_blind)``, which sees `n_values` numbers."""
    trials = []
    for move in family.moves():
        kernel = reduce(operator.add, move.apply(summands(best.kernel)))
        if kernel == best.kernel:
            continue
        rival = fit(kernel, move.is_blind)
        n_more = max(rival.kernel.n_dims - best.kernel.n_dims, 1)
        price = n_more * np.log(n_values) / 2 + _MARGIN * n_values
        gain = rival.evaluation.value - best.evaluation.value
        trials.append(Trial(move.name, float(gain), float(price)))
        best = rival if gain > price else best
    return best.kernel, trials
