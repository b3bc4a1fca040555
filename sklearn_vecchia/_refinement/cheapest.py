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
from .._input.memory import available_memory
from .._model.dataset import Dataset
from .._model.parameters import Parameters
from .._solvers.factory import FirstSolvers, nugget_of
from .._solvers.inference.responses import Responses
from .._solvers.interface import FEW_COLUMNS, Evaluation, Solver
from .._spatial.maxmin import maxmin_order
from .._structure.approximation import LATENT, RESPONSE, Approximation
from .._structure.repeats import field_sites
from .._structure.sites import Sites
from .._structure.steps import Structure
from .candidates import SMALL_COUNTS, Candidates
from .choose import target_loss
from .low_rank import estimated_on_subset, low_rank_solver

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
        is_gaussian, first = dataset.family is None, self.first
        if self.may_induce and (
            solver := low_rank_solver(dataset, kernel, self.tolerance, first.backend)
        ):
            return solver
        rest = Split.of(kernel, dataset.n_columns, first.effect_terms).rest
        candidates = self._candidates(dataset, rest, count)
        first = replace(first, order=candidates.order)
        cores = [RESPONSE] * is_gaussian + [LATENT] * _may_be_latent(dataset, kernel)
        for core in cores:
            sizes = [*(size for size in _FEWER[core] if size < count), count]
            share = 1.0 if core == RESPONSE else candidates.kept_share
            for size in sizes:
                outline = candidates.outline(core, n_neighbors=size)
                if share is None or outline.bytes > available_memory():
                    break
                loss, *_ = candidates.assess_nearest(core, size, core == RESPONSE)
                margin = 1.0 if (core, size) == (RESPONSE, count) else _MARGIN
                if loss <= margin * target_loss(self.tolerance, core):
                    return replace(first, kept_share=share)(dataset, kernel, size, near)
        return first(dataset, kernel, count, near)

    def _candidates(self, dataset: Dataset, kernel: Kernel, count: int) -> Candidates:
        rows = dataset if dataset.family is None else _as_gaussian(dataset, kernel)
        covariance = Covariance.of(kernel, dataset.n_columns)
        order = maxmin_order(covariance.metric(rows.coordinates), may_be_rough=True)
        order = order.astype(np.intp)
        no_neighbors = np.empty((len(order), 0), np.int32)
        return Candidates(
            rows,
            Sites.of(rows, covariance, order),
            order,
            Approximation(Structure.ungrouped(order, no_neighbors)),
            first_size=0,
            n_levels=0,
            n_neighbors=min(count, len(rows)),
            nugget=nugget_of(dataset),
            tolerance=self.tolerance,
            backend=self.first.backend,
        )


def _may_be_latent(dataset: Dataset, kernel: Kernel) -> bool:
    """Leave Gaussian rows to the `Chooser` if a term of the kernel may reach far.

    Beside a linear trend, the latent core met the target and still extrapolated 56% worse.
    """
    if dataset.family is not None:
        return True
    n_terms = len(signal_terms(parse(kernel, dataset.n_columns)))
    reaches_far = n_terms > 1 or bool(View.of_terms(kernel, dataset.n_columns))
    return len(dataset) > _FEWEST_LATENT_ROWS and not reaches_far


def _as_gaussian(dataset: Dataset, kernel: Kernel) -> Dataset:
    """Give each site the noise of its pseudo-observations, at a rough guess of the mode."""
    responses = Responses.of(dataset)
    shapes = Parameters.of(kernel, dataset).shapes
    _, noise = responses.linearised(responses.offsets + dataset.residuals[:, 0], shapes)
    sites, site_of_row = field_sites(dataset, kernel, may_share=True)
    return replace(sites, noise=1 / np.bincount(site_of_row, 1 / noise))
