"""Make solvers: from any approximation, for a fit's first stage, and for its pilot."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import THREADS, Backend
from .._compiled.jit import Integers
from .._covariance.effects import Levels, Split, effect_terms
from .._covariance.geometry import Metric, View
from .._input.limits import require_memory
from .._input.memory import available_memory
from .._model.dataset import Dataset
from .._spatial.tiling import invert
from .._structure.approximation import (
    LAPLACE,
    LATENT,
    PROPAGATION,
    RESPONSE,
    Approximation,
    Outline,
)
from .._structure.repeats import field_sites
from .._structure.sample import Sample, scattered_and_dense
from .._structure.small import WholeSample
from .._structure.steps import DEFAULT_STEPS, Steps, Structure
from .gaussian import GaussianSolver
from .inference.laplace import LaplaceSolver
from .inference.propagation import PropagationSolver
from .interface import FEW_COLUMNS, Evaluation, Pilot, Solver
from .low_rank.solver import LowRankSolver
from .parts.cores import Core, LatentCore, ResponseCore
from .parts.factorised import may_factorise
from .parts.prior import Layout
from .response.solver import ResponseSolver, can_sample, solver_on_sample

_CORES: dict[str, type[Core]] = {RESPONSE: ResponseCore, LATENT: LatentCore}
_INFERENCES = {LAPLACE: LaplaceSolver, PROPAGATION: PropagationSolver}
MOST_LEVELS = 5000  # whose matrix takes 200 MB, and seconds to invert
# On the latent core a level is a dense column. These are the caps on inducing points too.
LINEAR_RANK, ESTIMATION_WORK = 128, 2**32
_N_SOLVES = 8  # in a pass of Laplace's, with its gradient
# Relative to the latent scale. With all neighbours, nothing is dropped from a factor.
_NUGGET, _EXACT_NUGGET = 1e-6, 1e-8

# Of the order. On five fields of labels and counts, the true curvature was then 0.25 to 1.3
# times the guide's information, where without weights it was 0.07 to 8 times.
_WEIGHED_SHARE, _FEWEST_TO_WEIGH = 0.25, 1000

# Up to these, a dense pass and a pass over all rows take a few milliseconds.
_MOST_DENSE_PILOT_ROWS, _MOST_WHOLE_PILOT_ROWS = 256, 3000
_MOST_TREELESS_ROWS = 512  # whose fit is dense, so that nothing else needs a tree
# A pilot takes one row in so many, within bounds. Other responses say less per row.
_GAUSSIAN_SAMPLE, _OTHER_SAMPLE = (12, 800, 2400), (25, 4000, 30_000)
# The search can end thousands of units short of all rows' optimum. On 300,000 rows, that
# chose the wrong core and took 14 passes. A second sample brings it near for a third of one.
_SHARPER_THINNING, _LARGEST_SAMPLE = 16, 50_000
_PATCH_SIZE = 100  # several times a pilot's neighbours


def solver_for(
    approximation: Approximation,
    dataset: Dataset,
    kernel: Kernel,
    backend: Backend,
    guide: Any = None,
    start: Evaluation | None = None,
) -> Solver:
    """Make the solver of an approximation. Nothing else tells solvers apart.

    The kernel's values do not matter. `guide` is the paper's solver on the same sites,
    for an information, and an iteration begins at the mode of `start`.
    """
    if dataset.family is None and approximation.is_plain:
        return ResponseSolver(dataset, backend, approximation)
    if approximation.is_low_rank:
        return LowRankSolver(dataset, backend, approximation)
    layout, core = Layout.of(approximation, dataset, kernel), _CORES[approximation.core]
    if (
        guide
        and guide.is_thin
        and guide.approximation.structure is approximation.structure
    ):
        # Its sample is laid out, so nothing needs its neighbours or its weights again.
        layout = layout.without_neighbors()
        plain = Approximation(layout.approximation.structure)
        guide = replace(guide, dataset=layout.site_dataset, approximation=plain)
    if dataset.family is None:
        return GaussianSolver(layout, core, backend, guide)
    return _INFERENCES[approximation.inference](layout, core, backend, guide, start)


def propagating(solver: Any, start: Evaluation | None) -> PropagationSolver:
    """Put expectation propagation in place of a solver's Laplace approximation."""
    return PropagationSolver.succeeding(solver, start)


def affordable_effects(
    dataset: Dataset, kernel: Kernel, n_neighbors: int, most_levels: int | None = None
) -> tuple[tuple[int, ...], int]:
    """Choose the random effects to take exactly, the smallest first. Count their levels."""
    sizes = {
        term: len(Levels.of(dataset.coordinates, components))
        for term, components in effect_terms(kernel, dataset.n_columns).items()
    }
    terms, n_levels = [], 0
    for term in sorted(sizes, key=sizes.__getitem__):
        total = n_levels + sizes[term]
        outline = Outline(RESPONSE, len(dataset), n_neighbors, n_levels=total)
        if (
            total <= (most_levels or MOST_LEVELS)
            and outline.bytes <= available_memory()
        ):
            terms.append(term)
            n_levels = total
    return tuple(sorted(terms)), n_levels


def nugget_of(dataset: Dataset, is_exact: bool = False) -> float:
    """Return the noise that a latent field gets, if its rows have none to leave in it."""
    if dataset.family is None:
        return 0.0
    share = _EXACT_NUGGET if is_exact else _NUGGET
    return share * dataset.family.latent_variance(dataset.residuals)


@dataclass(frozen=True)
class FirstSolvers:
    """The solvers of a fit before any refinement: the steps' neighbours, and no more."""

    steps: Steps = DEFAULT_STEPS
    backend: Backend = THREADS
    is_steadied: bool = False  # as in `Metric.steadied`
    effect_terms: tuple[int, ...] = ()
    n_levels: int = 0
    core: str = LATENT  # for responses that are not Gaussian
    is_factorised: bool = False
    structure: Structure | None = None  # of a latent field, in place of the steps'
    order: Integers | None = None  # of the sites, if the ordering step has run
    kept_share: float = 1.0  # of Gaussian noise. With less, the field is a latent one.

    def with_core_for(self, dataset: Dataset, kernel: Kernel) -> Self:
        """Choose the core on which to start, for a response that is not Gaussian.

        The latent one is far closer, unless the levels make it too costly, or the kernel
        ties together far rows. Noise-free nearest neighbours are then unstable.
        """
        if self._ties_far_rows(dataset, kernel):
            return replace(self, core=RESPONSE)
        most_levels = max(
            LINEAR_RANK, np.sqrt(ESTIMATION_WORK / _N_SOLVES / len(dataset))
        )
        if self.n_levels <= most_levels:
            return self
        if may_factorise(dataset, kernel, self.effect_terms):
            return replace(self, is_factorised=True)
        return replace(self, core=RESPONSE)

    def _ties_far_rows(self, dataset: Dataset, kernel: Kernel) -> bool:
        rest = Split.of(kernel, dataset.n_columns, self.effect_terms).rest
        return bool(View.of_terms(rest, dataset.n_columns))

    def __call__(
        self,
        dataset: Dataset,
        kernel: Kernel,
        count: int,
        near: Evaluation | None = None,
    ) -> Solver:
        """Order, search and group the sites, under the kernel without its effects."""
        rest = Split.of(kernel, dataset.n_columns, self.effect_terms).rest
        if dataset.family is None:
            core = RESPONSE if self.kept_share == 1 else LATENT
            if core == LATENT:
                paper = self._guide(dataset, rest, count, LATENT)
            else:
                paper = ResponseSolver.build(
                    dataset,
                    rest,
                    count,
                    self.steps,
                    self.backend,
                    self.is_steadied,
                    self.order,
                )
            if core == RESPONSE and not self.effect_terms:
                return paper
            approximation = replace(
                paper.approximation,
                core=core,
                effect_terms=self.effect_terms,
                kept_share=self.kept_share,
            )
            return solver_for(approximation, dataset, kernel, self.backend, paper)

        core = self.core
        sites, _ = field_sites(dataset, rest, core == LATENT)
        n_levels = 0 if self.is_factorised else self.n_levels  # that are solved for
        outline = Outline(core, len(sites), min(count, len(sites)), n_levels=n_levels)
        require_memory(
            outline.bytes,
            f"A latent field on {len(sites):,} sites with n_neighbors={count}",
            "Lower n_neighbors.",
        )
        paper = self._guide(sites, rest, count, core)
        nugget = nugget_of(dataset, is_exact=count + 1 >= len(sites))
        approximation = Approximation(
            paper.approximation.structure,
            core,
            effect_terms=self.effect_terms,
            kept_share=0.0,
            nugget=nugget if core == LATENT else 0.0,
            is_factorised=self.is_factorised,
        )
        return solver_for(approximation, dataset, kernel, self.backend, paper, near)

    def _guide(
        self, sites: Dataset, kernel: Kernel, count: int, core: str
    ) -> ResponseSolver:
        """Build the paper's solver, for its structure and its information.

        The latent core sees an early site through the later ones around it too, so the
        guide weighs it more. Among many columns, few sites are that near.
        """
        order = self.order if self.structure is None else self.structure.order
        if order is None:
            metric = Metric.of(kernel, sites.n_columns).steadied()
            order = self.steps.order(metric.by_level(sites.coordinates))
        is_crowded = len(sites) > _FEWEST_TO_WEIGH and sites.n_columns <= FEW_COLUMNS
        if core == LATENT and is_crowded:
            weights = np.maximum(_WEIGHED_SHARE * len(sites) / (invert(order) + 1), 1.0)
            given = 1.0 if sites.weights is None else sites.weights
            sites = replace(sites, weights=given * weights)
        if self.structure is not None:
            return ResponseSolver.on_structure(sites, self.structure, THREADS)
        # An order is given only for large data, whose guide needs no groups.
        is_thin = self.order is not None and can_sample(sites, kernel)
        steps = replace(self.steps, grouping=None) if is_thin else self.steps
        return ResponseSolver.build(
            sites, kernel, count, steps, THREADS, True, order, is_thin
        )

    def pilot_for(self, dataset: Dataset, kernel: Kernel) -> Pilot:
        """Find the cheapest solvers whose optima are near the true ones, to try starts on.

        The kernel must have balanced scales.
        """
        n_rows, has_few_columns = len(dataset), dataset.n_columns <= FEW_COLUMNS
        metric = Metric.of(kernel, dataset.n_columns).steadied()
        # With its own row and a mean, each block below is whole vectors.
        if dataset.family is not None:
            step, least, most = _OTHER_SAMPLE
            if n_rows > (size := int(np.clip(n_rows // step, least, most))):
                dataset = scattered_and_dense(dataset, metric, size, _PATCH_SIZE)
            local = replace(self, steps=DEFAULT_STEPS, backend=THREADS)
            count = 7 if has_few_columns else 15
            if self.n_levels > LINEAR_RANK and not self._ties_far_rows(dataset, kernel):
                # A sample has few rows of each level, so numerous levels can pass for noise.
                terms, n_levels = affordable_effects(
                    dataset, kernel, count, LINEAR_RANK
                )
                local = FirstSolvers(effect_terms=terms, n_levels=n_levels)
            return Pilot(lambda kernel: local(dataset, kernel, count), 1.0)

        count = 14 if has_few_columns else 29
        if n_rows <= _MOST_DENSE_PILOT_ROWS:
            dense = dense_solver(dataset)
            return Pilot(lambda _: dense, 1.0)
        if n_rows <= _MOST_TREELESS_ROWS:
            whole = WholeSample.of(dataset, metric, n_rows)
            return Pilot(partial(solver_on_sample, whole, n_neighbors=count), 1.0)
        if n_rows <= _MOST_WHOLE_PILOT_ROWS:
            return Pilot(
                lambda kernel: ResponseSolver.build(dataset, kernel, count), 1.0
            )
        step, least, most = _GAUSSIAN_SAMPLE
        size = int(np.clip(n_rows // step, least, most))
        sample = Sample.of(dataset, metric, size)

        def pilot(size: int, sharper: Pilot | None = None) -> Pilot:
            build = partial(
                solver_on_sample, replace(sample, size=size), n_neighbors=count
            )
            return Pilot(build, sample.weight / size, sharper)

        larger = min(n_rows // _SHARPER_THINNING, _LARGEST_SAMPLE)
        return pilot(size, pilot(larger) if larger >= 2 * size else None)


def dense_solver(dataset: Dataset, *_: object) -> Solver:
    """Solve Gaussian rows exactly. No kernel or count of neighbours changes that."""
    return ResponseSolver(dataset, THREADS, Approximation.dense(len(dataset)))
