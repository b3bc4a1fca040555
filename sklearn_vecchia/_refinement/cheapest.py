"""Start a fit of large data on the cheapest approximation that is close enough.

A pilot's estimate tells roughly what each one loses, before any pass over all rows. The
`Chooser` measures that again at the final estimate.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats
from .._covariance.effects import Split
from .._covariance.expression import parse, signal_terms
from .._covariance.geometry import View
from .._covariance.process import Covariance
from .._fitting.stages import Fitter
from .._fitting.starts.search import with_inputs_restored
from .._fitting.working import guessed_latent
from .._input.memory import available_memory
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._solvers.factory import FirstSolvers, nugget_of
from .._solvers.inference.responses import Responses
from .._solvers.interface import FEW_COLUMNS, Evaluation, Solver
from .._structure.approximation import LATENT, RESPONSE
from .._structure.repeats import noisy_sites
from .candidates import SMALL_COUNTS
from .choose import target_loss
from .low_rank import estimated_on_subset, low_rank_solver
from .nearest import NearestNeighbors, refined_order

# Of the target, for all but the paper's method. From a pilot's estimate to the final one,
# the loss of simulated fields changed by factors of 0.6 to 2.3.
_MARGIN = 0.5
# With 7 on the latent core, rows that come in bursts had a std 13% too large between them.
_FEWER = {RESPONSE: SMALL_COUNTS, LATENT: SMALL_COUNTS[1:]}
_FEWEST_LATENT_ROWS = 2**15  # below which inducing points cost little, and are closer


@dataclass(frozen=True)
class CheapestSolvers:
    """Does as `FirstSolvers`, with the fewest neighbours or none, on either core."""

    first: FirstSolvers
    tolerance: float
    may_induce: bool

    def applied_to(self, fitter: Fitter) -> Fitter:
        """Build a fitter's solvers, and mend the starts that its pilot gives them."""

        def starts(given: Floats) -> list[Floats]:
            thetas = fitter.pilot_estimates(given)
            if self.may_induce:
                thetas = estimated_on_subset(fitter, thetas)
            if fitter.dataset.n_columns > FEW_COLUMNS:
                return thetas
            # In heavy noise a sample can miss an input, which then has no gradient.
            estimate = fitter.parameters.at(thetas[0])
            return [*with_inputs_restored(estimate, fitter.long_start), *thetas]

        return replace(fitter, build=self, starts=starts, builds_by_metric=False)

    def __call__(
        self,
        dataset: Dataset,
        kernel: Kernel,
        count: int,
        near: Evaluation | None = None,
    ) -> Solver:
        first = self.first
        if self.may_induce and (
            solver := low_rank_solver(dataset, kernel, self.tolerance, first.backend)
        ):
            return solver
        rest = Split.of(kernel, dataset.n_columns, first.effect_terms).rest
        nearest = _nearest_neighbors(dataset, rest, count)
        first = replace(first, order=nearest.order)
        choice = self._fewest(nearest, _cores(dataset, kernel), count)
        del nearest  # whose tree would add to the peak memory
        if choice is None:
            return first(dataset, kernel, count, near)
        size, share = choice
        return replace(first, kept_share=share)(dataset, kernel, size, near)

    def _fewest(
        self, nearest: NearestNeighbors, cores: list[str], count: int
    ) -> tuple[int, float] | None:
        """Find the first count of neighbours that will do, and its `kept_share`."""
        for core in cores:
            sizes = [*(size for size in _FEWER[core] if size < count), count]
            share = 1.0 if core == RESPONSE else nearest.kept_share
            for size in sizes:
                outline = nearest.outline(core, n_neighbors=size)
                if share is None or outline.bytes > available_memory():
                    break
                loss, *_ = nearest.assess_nearest(core, size, core == RESPONSE)
                margin = 1.0 if (core, size) == (RESPONSE, count) else _MARGIN
                if loss <= margin * target_loss(self.tolerance, core):
                    return size, share
        return None


def _nearest_neighbors(
    dataset: Dataset, kernel: Kernel, count: int
) -> NearestNeighbors:
    rows = dataset
    if dataset.family is not None:  # whose mode is not known yet
        shapes = Parameters.of(kernel, dataset).shapes
        _, noise = Responses.of(dataset).linearised(guessed_latent(dataset), shapes)
        rows = noisy_sites(dataset, kernel, noise)
    covariance = Covariance.of(kernel, dataset.n_columns)
    order = refined_order(rows, covariance).astype(np.intp)
    count, nugget = min(count, len(rows)), nugget_of(dataset)
    return NearestNeighbors(rows, covariance, order, 0, count, nugget)


def _cores(dataset: Dataset, kernel: Kernel) -> list[str]:
    """List those to try. The `Chooser` decides on the latent one if a term may reach far.

    Beside a linear trend, it met the target and still extrapolated 56% worse.
    """
    if dataset.family is not None:
        return [LATENT]
    n_terms = len(signal_terms(parse(kernel, dataset.n_columns)))
    reaches_far = n_terms > 1 or bool(View.of_terms(kernel, dataset.n_columns))
    if reaches_far or len(dataset) <= _FEWEST_LATENT_ROWS:
        return [RESPONSE]
    return [RESPONSE, LATENT]
