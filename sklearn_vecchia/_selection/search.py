"""Try each change once, and keep those that the penalised likelihood rewards."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._covariance.effects import summands
from .._fitting.stages import Stage
from .moves import Repertoire

# Another kernel means other neighbours, which alone can change the value by this per row.
_MARGIN = 1e-3
_HARMLESS = 0.01  # a few dozen stations cannot tell smaller changes from chance


class Trial(NamedTuple):
    """What a change gained in log-likelihood, and what it had to."""

    name: str
    gain: float
    price: float
    harm: float = 0.0  # the share by which it raised the loss at unseen stations

    @property
    def is_kept(self) -> bool:
        return self.gain > self.price and self.harm <= _HARMLESS


def select_kernel(
    repertoire: Repertoire,
    best: Stage,
    n_values: int,
    fit: Callable[[Kernel, bool, float], Stage | None],
    loss: Callable[[Kernel], float] | None,
) -> tuple[Kernel, list[Trial]]:
    """Go on from `best` with ``fit(kernel, is_blind, least)``, on `n_values` numbers.

    That gives up on an estimate whose unrefined log-likelihood is below `least`, and
    returns None if it has no log-likelihood that can be compared with that of `best`.
    """
    trials, least_loss, margin = [], None, _MARGIN * n_values
    for move in repertoire.moves():
        kernel = reduce(operator.add, move.apply(summands(best.kernel)))
        if kernel == best.kernel:
            continue
        least = best.unrefined_value - margin if move.is_blind else -np.inf
        rival = fit(kernel, move.is_blind, least)
        if move.is_blind and _gain(rival, best) < -margin:
            # It contains the best so far, so the search for a start has lost its way.
            rival = fit(kernel, False, -np.inf)
        n_more = max(
            (kernel if rival is None else rival.kernel).n_dims - best.kernel.n_dims, 1
        )
        price = n_more * np.log(n_values) / 2 + margin
        trial = Trial(move.name, _gain(rival, best), float(price))
        if rival is not None and trial.is_kept:
            if loss is not None:
                least_loss = least_loss or loss(best.kernel)
                rival_loss = loss(rival.kernel)
                trial = trial._replace(harm=rival_loss / (least_loss + 1e-300) - 1)
                least_loss = min(least_loss, rival_loss)
            best = rival if trial.is_kept else best
        trials.append(trial)
    return best.kernel, trials


def _gain(rival: Stage | None, best: Stage) -> float:
    if rival is None:
        return -np.inf
    return float(rival.evaluation.value - best.evaluation.value)
