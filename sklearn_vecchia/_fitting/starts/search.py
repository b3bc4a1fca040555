"""Look for the highest of a pilot likelihood's local maxima, from several starts.

1. Maximise from the user's values, and from long scales that follow the data.
2. Maximise from short scales, since from long ones fine structure passes for noise.
3. Offer the noise that remains to one input, at a short scale.
4. With few rows per input, try small sets of inputs, and redraw the weak ones' scales.

A step says what is lost without it: problems of benchmarks/optima.py, by their seeds.
All changes of theta are in logarithms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._backends import THREADS, collect
from ..._compiled.jit import Floats, Integers
from ..._covariance.expression import leaves, signal_terms
from ..._model.dataset import Dataset
from ..._model.parameters import Parameters
from ..._solvers.interface import Solver
from ..optimiser.space import Space
from .from_data import start_from_data

# The sizes at which `pilot_for` leaves the exact likelihood, and begins to sample.
DENSE_ROWS, UNSAMPLED_ROWS = 256, 3000
_SAME_START = 0.5  # a quarter of the longest step
_ONE_TERM = 3  # parameters: a variance, a scale and a noise
_MANY_SCALES = 3
# Of the long start's noise. Below it, skipping step 2 saves the pilot 40% of its passes.
_FAINT_NOISE = np.log(1e-2)
# Likewise. Without this start, the UCI table pol loses 430 units of log-likelihood.
_RESTORED_NOISE = np.log(3e-2)
_SHORTER, _QUIETER = np.log(4), np.log(30)  # the changes of step 3
_HOPELESS = 0.02  # loss per row, beyond which skipping step 3 saves 35% of them
# Step 4 triples the time of a fit. With three inputs it gained a unit in one problem of 120,
# and with four in one of 20.
_FEWEST_TO_REDRAW = 4
_ROWS_PER_INPUT = (2, 15)  # that leave many optima, and call for step 4
# The budgets of step 4: rows times inputs over its starts, and squared rows over its sets.
_REDRAWING_WORK, _SCREENING_WORK = 40_000, 2 * 10**7
_MOST_ROUNDS, _PATIENCE, _SCREENING_ROUNDS = 8, 3, 2
_MOST_KEPT = 5  # inputs that a redraw leaves alone
_SET_SIZE = 0.7  # times the root of the number of inputs
_DROPPED = 3.0  # leaves an input 1/400 of its part in the squared distance
_FLAT = 3.0  # beyond the long start, so that the field is all but constant
_LOST = (
    7.0  # likewise. With a large variance, daily temperatures had a real scale at 3.1.
)


class Optimum(NamedTuple):
    """A local maximum, and the structure that it was found on."""

    value: float
    theta: Floats
    solver: Solver


@dataclass(frozen=True)
class Search:
    """A kernel, some rows to take starts from, and a way to maximise the pilot."""

    parameters: Parameters
    sample: Dataset
    n_rows: int  # of the full data
    long: Floats  # the start from the data
    build: Callable[[Kernel], Solver]
    maximise: Callable[[Floats], Optimum]
    resolution: float  # the least difference in value that tells two optima apart

    def best_theta(self, given: Floats) -> Floats:
        """Run the four steps, given the user's values."""
        long, short = self._long_starts(given), self._short_starts()
        if self.n_rows <= UNSAMPLED_ROWS or self._n_terms > 1:
            best = self._best_from(long + short)
        else:
            best = self._best_from(long)
            if self._has_noise(best) or not self._space.is_noise.any():
                best = self._best_from(short, best)
        best = self._best_from(self._starts_in_noise(best), best)
        return self._among_inputs(best).theta

    def with_more_noise(self, theta: Floats) -> list[Floats]:
        """Restore a noise that has vanished, as a sample can miss the rows that show it."""
        floors = np.where(self._space.is_noise, self.long + _RESTORED_NOISE, -np.inf)
        raised = np.clip(np.maximum(theta, floors), *self._space.bounds.T)
        return [raised] if (raised > theta + 1).any() else []

    def _best_from(self, starts: list[Floats], *incumbent: Optimum) -> Optimum:
        # Small passes are mostly Python, so whole maximisations share the threads better.
        if len(starts) > 1 and self.n_rows > DENSE_ROWS:
            optima = collect(THREADS, self.maximise, starts)
        else:
            optima = list(map(self.maximise, starts))
        return max([*incumbent, *optima], key=lambda optimum: optimum.value)

    def _value(self, theta: Floats, solver: Solver | None = None) -> float:
        parameters = self.parameters.at(theta)
        solver = solver or self.build(parameters.kernel)
        return solver.evaluate(parameters).value

    @cached_property
    def _space(self) -> Space:
        return Space.of(self.parameters)

    @cached_property
    def _scales(self) -> Integers:
        """The slots of length scales that belong to one input among several."""
        by_leaf = [
            leaf.slots.get("length_scale", ())
            for leaf in leaves(self.parameters.root)
            if leaf.geometry()
        ]
        return np.array([s for slots in by_leaf if len(slots) > 1 for s in slots], int)

    @cached_property
    def _n_terms(self) -> int:
        terms = signal_terms(self.parameters.root)
        return sum(
            any("length_scale" in leaf.slots for leaf in leaves(term)) for term in terms
        )

    def _has_noise(self, optimum: Optimum) -> bool:
        """Tell whether enough is put down to noise for structure to hide in it."""
        changes = optimum.theta - self.long
        return bool((changes[self._space.is_noise] > _FAINT_NOISE).any())

    def _differs(self, start: Floats) -> bool:
        """Compare with the long start. One scale among many does not make a difference."""
        gaps = np.abs(start - self.long)
        if len(self._scales):
            gaps[self._scales] = gaps[self._scales].mean()
        return bool(gaps.max() > _SAME_START)

    def _long_starts(self, given: Floats) -> list[Floats]:
        if not self._differs(given):
            return [given]
        starts = [given, self.long]
        if len(given) > _ONE_TERM:
            return starts
        # Short and long are the only basins here, so the better of the two will do.
        solver = self.build(self.parameters.at(self.long).kernel)
        return [max(starts, key=lambda theta: self._value(theta, solver))]

    def _short_starts(self) -> list[Floats]:
        """Give the finest scale to the shortest term, and then to the longest.

        Without the second, 2001, 2056 and 2066 are lost.
        """
        starts = [
            start_from_data(self.parameters, self.sample, self.n_rows, swap)
            for swap in [False, True][: self._n_terms]
        ]
        distinct = {theta.tobytes(): theta for theta in starts if self._differs(theta)}
        return list(distinct.values())

    def _starts_in_noise(self, best: Optimum) -> list[Floats]:
        """Shorten the scale that would best explain the noise. 2042 gains 26 units."""
        if not len(self._scales) or not self._has_noise(best):
            return []
        trials = []
        for slot in self._scales:
            theta = best.theta - _QUIETER * self._space.is_noise
            theta[slot] = min(theta[slot] - _SHORTER, self.long[slot] - 1)
            trials.append(self._space.clip(theta))
        values = [self._value(theta, best.solver) for theta in trials]
        cheap_rows = UNSAMPLED_ROWS if len(self._scales) >= _MANY_SCALES else DENSE_ROWS
        is_hopeful = max(values) > best.value - _HOPELESS * self.n_rows
        if is_hopeful or self.n_rows <= cheap_rows:
            return [trials[np.argmax(values)]]
        return []

    def _among_inputs(self, best: Optimum) -> Optimum:
        """Try two starts a round, until some rounds in a row gain nothing."""
        n_scales = len(self._scales)
        fewest, most = _ROWS_PER_INPUT
        if n_scales < _FEWEST_TO_REDRAW or not fewest <= self.n_rows / n_scales <= most:
            return best
        generator = np.random.default_rng(0)  # fixed, so that fits are reproducible
        n_rounds = min(_MOST_ROUNDS, _REDRAWING_WORK // (2 * self.n_rows * n_scales))
        n_fruitless = 0
        for turn in range(n_rounds):
            starts = [self._redrawn(best, generator) for _ in range(2)]
            if turn < _SCREENING_ROUNDS:
                starts[0] = self._screened(best, turn, generator)
            to_beat = best.value + self.resolution
            best = self._best_from(starts, best)
            n_fruitless = n_fruitless + 1 if best.value < to_beat else 0
            if n_fruitless == _PATIENCE:
                break
        return best

    def _strongest_first(self, optimum: Optimum) -> Integers:
        return self._scales[np.argsort((optimum.theta - self.long)[self._scales])]

    def _redrawn(self, best: Optimum, generator: np.random.Generator) -> Floats:
        """Keep the strongest inputs, and draw the others' scales. Or else 2035 is lost."""
        n_kept = generator.integers(0, min(len(self._scales), _MOST_KEPT + 1))
        kept, weak = np.split(self._strongest_first(best), [n_kept])
        theta = (best.theta + self.long) / 2
        theta[kept] = best.theta[kept]
        theta[weak] = self.long[weak] + generator.normal(1.0, 1.0, len(weak))
        return self._space.clip(theta)

    def _screened(
        self, best: Optimum, n_kept: int, generator: np.random.Generator
    ) -> Floats:
        """Pick the best of many small sets of inputs, each beside the strongest so far.

        Inputs that act only together, as in sin(x1) x2, show in no start from all of them.
        """
        n_scales = len(self._scales)
        kept, weak = np.split(self._strongest_first(best), [n_kept])
        size = max(round(_SET_SIZE * np.sqrt(n_scales)), 2)
        shortening = np.log(n_scales / (size + n_kept)) / 2  # keeps typical distances
        n_sets = min(n_scales**2, _SCREENING_WORK // self.n_rows**2) // 2 + 1
        trials = []
        for _ in range(n_sets):
            chosen = np.r_[kept, generator.choice(weak, size, replace=False)]
            theta = self.long.copy()
            theta[self._scales] += _DROPPED
            theta[chosen] -= _DROPPED + shortening
            trials.append(self._space.clip(theta))
        return max(trials, key=self._value)


def with_field_restored(estimate: Parameters, long: Floats) -> list[Floats]:
    """Offer the long start's scales, if all of the estimate's have left the field flat.

    Nearest neighbours can miss a weak field in heavy noise. A more exact likelihood sees
    it, but has no gradient where the field is flat.
    """
    scales, theta = _scale_slots(estimate), estimate.theta.copy()
    if not scales or (theta - long)[scales].min() < _FLAT:
        return []
    theta[scales] = long[scales]
    return [theta]


def with_inputs_restored(estimate: Parameters, long: Floats) -> list[Floats]:
    """Do as `with_field_restored`, for any inputs that the estimate has dropped."""
    theta = estimate.theta.copy()
    lost = [
        slot for slot in _scale_slots(estimate) if theta[slot] - long[slot] >= _LOST
    ]
    theta[lost] = long[lost]
    return [theta] if lost else []


def _scale_slots(parameters: Parameters) -> list[int]:
    by_leaf = [leaf.slots.get("length_scale", ()) for leaf in leaves(parameters.root)]
    return [slot for slots in by_leaf for slot in slots]
