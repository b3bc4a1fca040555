"""Try each change once, and keep those that the penalised likelihood rewards."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.effects import summands
from .._fitting.stages import Stage
from .._model.parameters import Parameters
from .moves import Repertoire

# Another kernel means other neighbours, which alone can change the value by this per row.
_MARGIN = 1e-3
_HARMLESS = 0.01  # a few dozen stations cannot tell smaller changes from chance


class Trial(NamedTuple):
    """What a change gained in log-likelihood, and what it had to."""

    name: str
    gain: float
    price: float
    harm: float = 0.0  # the share by which it raised any loss at unseen stations

    @property
    def is_kept(self) -> bool:
        return self.gain > self.price and self.harm <= _HARMLESS


def select_kernel(
    repertoire: Repertoire,
    best: Stage,
    n_values: int,
    fit: Callable[[Kernel, bool, float], Stage | None],
    losses: Callable[[Parameters], Floats] | None,
) -> tuple[Kernel, list[Trial]]:
    """Go on from `best` with ``fit(kernel, is_blind, least)``, on `n_values` numbers.

    That does not refine an estimate whose log-likelihood is below `least`, and
    returns None if it has no log-likelihood that can be compared with that of `best`.
    """
    trials, lowest, margin = [], None, _MARGIN * n_values
    for move in repertoire.moves():
        kernel = reduce(operator.add, move.apply(summands(best.kernel)))
        if kernel == best.kernel:
            continue
        least = _unrefined(best) + move.hurdle * price(1, n_values)
        rival = fit(kernel, move.is_blind, least)
        if move.is_blind and _gain(rival, best) < -margin:
            # It contains the best so far, so the search for a start has lost its way.
            rival = fit(kernel, False, -np.inf)
        n_more = (kernel if rival is None else rival.kernel).n_dims - best.kernel.n_dims
        trial = Trial(move.name, _gain(rival, best), price(max(n_more, 1), n_values))
        if rival is not None and trial.is_kept:
            if losses is not None:
                lowest = losses(best.parameters) if lowest is None else lowest
                of_rival = losses(rival.parameters)
                trial = trial._replace(
                    harm=float(np.max(of_rival / (lowest + 1e-300))) - 1
                )
                lowest = np.fmin(lowest, of_rival) if trial.is_kept else lowest
            best = rival if trial.is_kept else best
        trials.append(trial)
    return best.kernel, trials


def price(n_parameters: int, n_values: int) -> float:
    """Charge as the Bayesian information criterion does, and add the margin."""
    return float(n_parameters * np.log(n_values) / 2 + _MARGIN * n_values)


def _unrefined(stage: Stage) -> float:
    """Return the log-likelihood under nearest neighbours alone."""
    is_refined = stage.unrefined_value > -np.inf
    return stage.unrefined_value if is_refined else stage.evaluation.value


def _gain(rival: Stage | None, best: Stage) -> float:
    """Compare refined values, or unrefined ones if the rival has no other."""
    if rival is None:
        return -np.inf
    if rival.kernel.n_dims <= best.kernel.n_dims:  # as when a basis stays empty
        return 0.0
    if rival.unrefined_value == -np.inf:
        return float(rival.evaluation.value - _unrefined(best))
    return float(rival.evaluation.value - best.evaluation.value)
