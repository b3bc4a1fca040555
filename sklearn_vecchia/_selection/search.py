"""Try each change once, and keep those that the penalised likelihood rewards."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.effects import summands
from .._fitting.stages import Stage
from .._model.parameters import Parameters
from .moves import Move, Repertoire

FitRival: TypeAlias = Callable[[Kernel, bool, float], Stage | None]

# Another kernel means other neighbours, which alone can change the value by this per row.
_MARGIN = 1e-3
_HARMLESS = 0.01  # a few dozen stations cannot tell smaller changes from chance
# The gain, in prices of a parameter, that earns more starts. They cost a default fit or two.
_PROMISING = 0.5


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
    fit: FitRival,
    losses: Callable[[Parameters], Floats] | None,
) -> tuple[Kernel, list[Trial]]:
    """Go on from `best` with ``fit(kernel, is_blind, least)``, on `n_values` numbers.

    That does not refine an estimate whose log-likelihood is below `least`, and
    returns None if it has no log-likelihood that can be compared with that of `best`.
    """
    trials, lowest = [], None
    for move in repertoire.moves():
        kernel = reduce(operator.add, move.apply(summands(best.kernel)))
        if kernel == best.kernel:
            continue
        contest = _Contest(move, kernel, n_values, fit)
        if repertoire.is_series or move.has_optima:
            rival, best = contest.in_steps(best, repertoire.is_series)
        else:
            rival = contest.at_once(best)
        trial = contest.verdict(rival, best)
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


@dataclass(frozen=True)
class _Contest:
    """A change, the kernel that it starts from, and ways to fit it beside the best."""

    move: Move
    kernel: Kernel
    n_values: int
    fit: FitRival

    def at_once(self, best: Stage) -> Stage | None:
        """Fit the rival, and refine it if it clears the hurdle."""
        rival = self.fit(self.kernel, self.move.is_blind, self._least(best))
        if self.move.is_blind and _gain(rival, best) < -_MARGIN * self.n_values:
            # It contains the best so far, so the search for a start has lost its way.
            return self.fit(self.kernel, False, -np.inf)
        return rival

    def in_steps(self, best: Stage, is_series: bool) -> tuple[Stage | None, Stage]:
        """Fit under nearest neighbours first. Return the best too, as it may be refined.

        In a series, all kernels have the same neighbours. The true one then has the highest
        expected value under them, so a gain there needs no refinement to be believed.
        """
        rival = self.fit(self.kernel, False, np.inf)
        if rival is None:
            return None, best
        if self.move.has_optima and _gain(rival, best) > _PROMISING * self._unit:
            other = self.fit(self.kernel, True, np.inf)
            rival = other if other and _gain(other, rival) > 0 else rival
        is_settled = is_series and self.verdict(rival, best).is_kept
        if is_settled or rival.evaluation.value < self._least(best):
            return rival, best
        if not _is_refined(best):
            best = self.fit(best.kernel, False, -np.inf) or best
        return self.fit(rival.kernel, False, -np.inf), best

    def verdict(self, rival: Stage | None, best: Stage) -> Trial:
        kernel = self.kernel if rival is None else rival.kernel
        n_more = max(kernel.n_dims - best.kernel.n_dims, 1)
        gain = _gain(rival, best)
        if rival is not None and rival.kernel.n_dims <= best.kernel.n_dims:
            gain = 0.0  # as when a basis stays empty
        return Trial(self.move.name, gain, price(n_more, self.n_values))

    @property
    def _unit(self) -> float:
        return price(1, self.n_values)

    def _least(self, best: Stage) -> float:
        return _unrefined(best) + self.move.hurdle * self._unit


def price(n_parameters: int, n_values: int) -> float:
    """Charge as the Bayesian information criterion does, and add the margin."""
    return float(n_parameters * np.log(n_values) / 2 + _MARGIN * n_values)


def _is_refined(stage: Stage) -> bool:
    return stage.unrefined_value > -np.inf


def _unrefined(stage: Stage) -> float:
    """Return the log-likelihood under nearest neighbours alone."""
    return stage.unrefined_value if _is_refined(stage) else stage.evaluation.value


def _gain(rival: Stage | None, best: Stage) -> float:
    """Compare refined values, or unrefined ones if either has no other."""
    if rival is None:
        return -np.inf
    if _is_refined(rival) and _is_refined(best):
        return float(rival.evaluation.value - best.evaluation.value)
    return float(_unrefined(rival) - _unrefined(best))
