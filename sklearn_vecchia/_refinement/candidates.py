"""List the approximations that could serve some sites, and estimate what each one loses."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from .._algebra.precision import NotConvergedError, Precision
from .._backends import Backend
from .._compiled.jit import Floats, Integers
from .._covariance.inducing import Inducing, Terms, pivot_rows, promising_terms
from .._covariance.lowering import LoweredKernel, lower
from .._input.memory import available_memory
from .._solvers.factory import ESTIMATION_WORK, LINEAR_RANK
from .._solvers.parts.pattern import Pattern
from .._spatial.merging import greedy_groups
from .._spatial.tiling import invert
from .._structure.approximation import LATENT, RESPONSE, Approximation, Outline
from .._structure.candidates import CandidateQuota
from .._structure.steps import Structure
from .divergence import DivergenceEstimate, loss_of, quota_for
from .nearest import NearestNeighbors

# Passes of fewer operations take under a second, so accuracy decides among them.
_NEGLIGIBLE_OPERATIONS = 2**33
_CHEAP_DENSE_SITES = (
    1024  # whose dense pass is no slower than measuring the alternatives
)
_SMALLEST_RANK = 32  # one batch of pivots
_MOST_ENTRIES = 2**27  # of the loadings or of a factor: a gigabyte
_MOST_NEIGHBORS = 127  # where those that were asked for are too few
SMALL_COUNTS = (7, 15)  # with its own row, a block is then whole vectors
_NEGLIGIBLE_LOSS = 2e-5  # a sixtieth of the default target
FREE_SHARE = 1 / 32  # of the budget: inducing points that cost less go unnoticed
_SLACK = 1.1  # fewer neighbours are kept if they raise the loss by no more than this


class Candidate(NamedTuple):
    """An approximation that is not yet built, and the log-likelihood it loses per site."""

    core: str
    loss: float
    build: Callable[[], Approximation | None]  # None if it then proves unsound


class Budget(NamedTuple):
    """What one pass may cost."""

    work: int  # sites times the square of the dense effects
    n_derivatives: int = 0
    # If the target is out of reach, a dearer candidate must cut the loss to this share.
    worthwhile: float = 0.7
    rank_share: float = 1.0  # of the work, that dense effects may take

    def allows_dense(self, n_sites: int) -> bool:
        return n_sites**3 * (2 + self.n_derivatives) <= 6 * self.work

    def most_effects(self, n_sites: int) -> int:
        """Count the dense effects that the work and the memory allow."""
        by_work = max(int(np.sqrt(self.rank_share * self.work / n_sites)), LINEAR_RANK)
        return min(by_work, _MOST_ENTRIES // n_sites)

    def allows(self, outline: Outline) -> bool:
        n_sites = outline.n_sites
        if outline.is_dense:
            return n_sites <= _CHEAP_DENSE_SITES or self.allows_dense(n_sites)
        return (
            outline.n_dense_effects <= self.most_effects(n_sites)
            and n_sites * outline.n_neighbors <= _MOST_ENTRIES
            and outline.bytes <= available_memory()
        )


@dataclass(frozen=True)
class Candidates(NearestNeighbors):
    """All ways to approximate the sites, as rivals of a first one."""

    first: Approximation  # which has the random effects
    first_size: int  # its count of neighbours
    tolerance: float
    backend: Backend
    _pivots: dict[Terms, tuple[Integers, Iterator[Integers]]] = field(
        default_factory=dict, init=False
    )
    _induced: dict[tuple[str, int], tuple[int, Candidate] | None] = field(
        default_factory=dict, init=False
    )
    _quotas: dict[str, CandidateQuota] = field(default_factory=dict, init=False)

    def by_cost(
        self, budget: Budget, may_induce: bool, useless: float = np.inf
    ) -> Iterator[Candidate]:
        """Assess all that the budget allows, the cheapest first.

        A loss above `useless` may be understated.
        """

        def rank(outline: Outline) -> tuple[float, ...]:
            # Of the passes that cost next to nothing, direct ones are the most accurate.
            if outline.is_dense:
                is_cheap = outline.n_sites <= _CHEAP_DENSE_SITES
                return (0 if is_cheap else np.inf, 0, 0)
            is_roundabout = outline.core == LATENT or outline.is_selected
            cost = max(outline.operations, _NEGLIGIBLE_OPERATIONS)
            return (cost, is_roundabout, outline.operations)

        outlines = filter(budget.allows, self._outlines(budget, may_induce))
        for outline in sorted(outlines, key=rank):
            if outline.is_dense:
                yield Candidate(
                    RESPONSE, 0.0, lambda: Approximation.dense(len(self.sites))
                )
            elif outline.core == LATENT and self.kept_share is None:
                continue
            elif not outline.n_inducing:
                yield self._assessed(outline)[1]
            elif induced := self.with_inducing(
                outline.core, outline.n_inducing, useless
            ):
                size, candidate = induced
                if size == outline.n_neighbors:
                    yield candidate

    def with_inducing(
        self, core: str, rank: int, useless: float = np.inf
    ) -> tuple[int, Candidate] | None:
        """Find the best use of some inducing points, and the neighbours that it needs.

        Return None if the kernel has no rank at all.
        """
        pivots = {terms: self._pivot_rows(terms, rank) for terms in self._terms}
        key = core, max(map(len, pivots.values()))
        if key not in self._induced:
            outline = self.outline(core, n_inducing=rank)
            results = [
                self._assessed(outline, rows, terms, useless)
                for terms, rows in pivots.items()
                if len(rows)
            ]
            self._induced[key] = min(
                results, key=lambda pair: pair[1].loss, default=None
            )
        return self._induced[key]

    def assess_first(self) -> tuple[float, Floats, Floats]:
        """Do as `assess_nearest`, for the neighbours of `first`."""
        is_grouped = self.is_gaussian and self.first.is_plain
        return self.assess_nearest(self.first.core, self.first_size, is_grouped)

    def assess_built(self, built: Approximation) -> float:
        """Assess, under these sites' noise, a candidate that was built under another."""
        size = built.structure.neighbors.shape[1]
        outline = self.outline(
            built.core, n_neighbors=size, is_selected=built.is_selected
        )
        rows = built.inducing_sites if len(built.inducing_sites) else None
        return self._assessed(outline, rows, built.inducing_terms)[1].loss

    def _outlines(self, budget: Budget, may_induce: bool) -> Iterator[Outline]:
        n_sites = len(self.sites)
        if self.is_gaussian:
            yield self.outline(RESPONSE, is_dense=True)
        # Beyond a share of the sites, inducing points cost more than the dense model.
        is_small = self.is_gaussian and budget.allows_dense(n_sites)
        most = min(n_sites // (5 if is_small else 2), budget.most_effects(n_sites))
        most = 2 ** most.bit_length() // 2 if may_induce else 0
        dearest = self.outline(RESPONSE, n_inducing=most).operations
        # Gaussian rows have cheaper ways. With the final budget, two tables took 1.4 and 2.8
        # times as long, though they met the tolerance without it.
        neighbor_work = ESTIMATION_WORK if self.is_gaussian else budget.work
        for core in dict.fromkeys(
            [RESPONSE if self.is_gaussian else self.first.core, LATENT]
        ):
            is_papers = core == RESPONSE and self.is_gaussian and not self.n_levels
            if not is_papers or self.first_size < self.n_neighbors:
                sizes = [size for size in self._sizes if size >= self.first_size]
                yield from (self.outline(core, n_neighbors=size) for size in sizes)
            # Selected sets leave out links between a Coregion's levels that the incomplete
            # factor needs. A target's std was then up to 10% too large.
            may_select = core == RESPONSE or not self.covariance.metric.mixed
            if may_select:
                yield self.outline(core, is_selected=True)
            for rank in self._ranks(core, budget, most):
                for size in self._sizes:
                    outline = self.outline(core, n_neighbors=size, n_inducing=rank)
                    if outline.operations <= dearest or rank <= _SMALLEST_RANK:
                        yield outline
            size = 2 * self.n_neighbors + 1
            while core == LATENT and size <= _MOST_NEIGHBORS:
                if 2 * n_sites * size**3 <= neighbor_work:
                    yield self.outline(core, n_neighbors=size, is_selected=may_select)
                size = 2 * size + 1

    @property
    def _sizes(self) -> list[int]:
        """Where the inducing values leave little, fewer neighbours do as well."""
        smaller = [size for size in SMALL_COUNTS if size < self.n_neighbors]
        return [*smaller, self.n_neighbors]

    def _ranks(self, core: str, budget: Budget, most: int) -> list[int]:
        """Double the inducing points, starting at as many as cost next to nothing."""
        doubled = (min(_SMALLEST_RANK, most) * 2**power for power in count())
        ranks = list(takewhile(lambda rank: 0 < rank <= most, doubled))
        if core == LATENT or not self.is_gaussian:
            return ranks
        free_work = FREE_SHARE * budget.work
        n_free = sum(len(self.sites) * rank**2 <= free_work for rank in ranks)
        return ranks[max(n_free - 1, 0) :]

    @cached_property
    def _divergence(self) -> DivergenceEstimate:
        return DivergenceEstimate.thorough(self.sites, self.n_neighbors)

    @cached_property
    def _points(self) -> Floats:
        """The sites by row, so that a tie in the order changes no sample of them."""
        return self.sites.covariance.points(self.dataset.coordinates)

    @cached_property
    def _terms(self) -> list[Terms]:
        kernel = self.sites.covariance.kernel
        return promising_terms(kernel, self.dataset.n_columns, self._points)

    def _lowered(self, terms: Terms) -> LoweredKernel:
        kernel = self.sites.covariance.kernel
        return lower(kernel, self.dataset.n_columns, latent=True, terms=terms)

    def _pivot_rows(self, terms: Terms, rank: int) -> Integers:
        """Take a pivoted Cholesky factorisation on to this rank, if the kernel has it."""
        if terms not in self._pivots:
            search = pivot_rows(self._lowered(terms), self._points)
            self._pivots[terms] = np.empty(0, np.intp), search
        rows, search = self._pivots[terms]
        while len(rows) < rank and (longer := next(search, None)) is not None:
            rows = longer
        self._pivots[terms] = rows, search
        return rows[:rank]

    def _assessed(
        self,
        outline: Outline,
        rows: Integers | None = None,
        terms: Terms = None,
        useless: float = np.inf,
    ) -> tuple[int, Candidate]:
        """Count the neighbours that an outline needs, and estimate its loss."""
        core, size = outline.core, outline.n_neighbors
        sites = self._sites_on(core)
        estimate = self._divergence
        inducing = None
        quota = None
        if outline.is_selected:
            quota = self._quotas[core] = self._quotas.get(core) or quota_for(sites)
        if rows is not None:
            inducing = Inducing.at(self._lowered(terms), self._points[rows])
        chosen = sites.earlier(estimate.positions, size, quota)
        noise, hiding = sites.data.noise, self._hiding(estimate, core)
        variances = estimate.variances(chosen, noise, inducing)
        limits, ceilings = self._limits_on(core, estimate)
        if inducing is not None:
            # Rich sets beside inducing points are the dearest part of an assessment.
            if (least := loss_of(variances, ceilings, hiding)) > useless:
                return size, Candidate(core, least, lambda: None)
            limits, _ = estimate.limits(noise, inducing)
        limits = np.minimum(limits, variances)
        loss = loss_of(variances, limits, hiding)

        def suffices(size: int) -> bool:
            fewer = estimate.variances(chosen[:, :size], noise, inducing)
            return loss_of(fewer, limits, hiding) <= _SLACK * loss + _NEGLIGIBLE_LOSS

        if inducing is not None:
            size = next(filter(suffices, self._sizes[:-1]), size)

        def build() -> Approximation | None:
            neighbors = sites.all_earlier(size, quota, self.backend)
            approximation = Approximation(
                Structure.ungrouped(self.order, neighbors),
                core,
                self.order[:0] if rows is None else rows,
                terms,
                self.first.effect_terms,
                is_selected=outline.is_selected,
                is_factorised=self.first.is_factorised,
            )
            if core == LATENT:
                if (
                    outline.is_selected
                    and self._factor_error(neighbors) > self.tolerance
                ):
                    return None
                share = self.kept_share or 0.0
                return replace(approximation, kept_share=share, nugget=self.nugget)
            if self.is_gaussian and approximation.is_plain:
                groups = greedy_groups(neighbors, 4 * (size + 1), False)
                return replace(
                    approximation, structure=Structure(self.order, neighbors, groups)
                )
            return approximation

        return size, Candidate(core, loss, build)

    def _factor_error(self, neighbors: Integers) -> float:
        """Try the incomplete factor, which far-flung neighbours can leave too rough."""
        sites = self._sites_on(LATENT)
        pattern = Pattern.of(
            self.order, neighbors, sites.coordinates[invert(self.order)]
        )
        positions = invert(pattern.nodes)
        inside, whole = sites.data.noise[positions], self.sites.data.noise[positions]
        data = sites.data._replace(points=sites.data.points[positions], noise=inside)
        factor, _ = pattern.factor(sites.covariance.latent, data, self.backend)
        with np.errstate(all="ignore"), suppress(NotConvergedError):
            precision = Precision.of(factor, 1 / (whole - inside), pattern.parts)
            return precision.probed(pattern.nodes).calibrated_distribution()[1]
        return np.inf
