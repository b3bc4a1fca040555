"""The joint distribution of the queries, given the training data.

Queries follow the training sites in max-min order. Each latent value is a weighted sum
of sites and earlier queries, plus an independent innovation, so the errors are a sparse
recursion. Under a latent field, the sites' own errors head it. Noise is added last.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._algebra.sparse import Recursion, SparseRows, places_after_parents
from .._backends import Backend
from .._compiled.algebra.blocks import Observations
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.nearest import merge_nearest
from .._covariance.geometry import View
from .._covariance.process import some_of
from .._covariance.workspace import report_jitter
from .._input.limits import require_memory
from .._solvers.posterior import Field, Posterior
from .._spatial.earlier import EarlierSearch
from .._spatial.maxmin import maxmin_order
from .._spatial.search import spatial_order
from .._spatial.tiling import invert
from .._structure.candidates import EVEN_QUOTA, CandidateSearch, interleaved
from .._structure.repeats import distinct_rows
from .conditioning import NeighborSchedule, excess_of, regress
from .pointwise import chunk_size, predict_pointwise
from .queries import Queries

_N_PROBES = 128  # the first queries, which cover the others evenly
# From this position on, an error counts beside this share of a small pointwise variance.
_FLOOR_POSITION, _FLOOR_SHARE = 20_000, 0.1


@dataclass(frozen=True)
class JointDistribution:
    """Queries are ``mean + errors[nodes] + loadings @ normals + noise``."""

    mean: Floats  # (n, n_targets)
    recursion: Recursion
    nodes: Integers  # (n,) equal queries share one
    positions: Integers  # in max-min order, of the last nodes, which are the queries'
    loadings: Floats  # on the mean's terms, then on any effects
    n_terms: int
    noise: Floats  # (n,) variances
    nuggets: Floats  # (n,) that the nodes have beyond their latent variance
    ceilings: Floats | None  # the prior variances, if the field's are held to them
    excess: float  # estimated, over the exact model's error

    @classmethod
    def of(
        cls,
        queries: Queries,
        posterior: Posterior,
        schedule: NeighborSchedule,
        include_noise: bool,
        backend: Backend,
    ) -> Self:
        covariance, coordinates = posterior.covariance, queries.coordinates
        firsts, distinct = distinct_rows(covariance.points(coordinates))
        require_memory(
            joint_distribution_bytes(len(firsts), posterior, schedule),
            f"The joint distribution of {len(firsts):,} queries",
            "Lower n_neighbors_predict, pass fewer rows, or predict pointwise.",
        )
        order = maxmin_order(covariance.metric.by_level(coordinates[firsts]))
        # Later queries magnify the error of one in a gap, so it gets no smaller set.
        schedule = replace(schedule, starts_nearest=True)
        chain = _Chain.of(queries.take(firsts[order]), posterior, schedule, backend)
        links, variances, from_sites = chain.regress(backend)
        nuggets = chain.data.noise[posterior.n_sites :]
        variances += nuggets  # later queries were regressed on values that have them

        # Max-min order hops about, so nodes are renumbered to keep their parents in cache.
        places = places_after_parents(
            links.starts, links.columns, spatial_order(chain.search.tree)
        )
        positions = invert(places)
        links = links.take(positions)
        recursion = _recursion(
            links, np.sqrt(variances[positions]), places, posterior.field
        )
        places += len(recursion) - len(places)

        values = recursion.blank(from_sites.shape[1])
        values[places, : from_sites.shape[1]] = from_sites
        nodes = places[invert(order)][distinct]
        parts = recursion.solve(values)[nodes, : from_sites.shape[1]]
        induced = chain.data.induced[posterior.n_sites :]
        induced = induced[invert(order)[distinct]] if induced.size else induced
        totals, errors, shared = posterior.add_effects(coordinates, induced, parts)
        if (effects := posterior.effects) is not None:
            shared = np.hstack(
                [
                    effects.sparse_loadings(errors),
                    effects.dense_loadings(errors),
                    shared,
                ]
            )
        is_capped = schedule.tolerance is not None
        mean, loadings = posterior.universal(queries.design, totals)
        return cls(
            mean,
            recursion,
            nodes,
            positions,
            np.hstack([loadings, shared]),
            loadings.shape[1],
            covariance.noise(coordinates) if include_noise else np.zeros(len(nodes)),
            nuggets[invert(order)[distinct]],
            posterior.prior_variances(coordinates) if is_capped else None,
            chain.excess,
        )


def joint_distribution_bytes(
    n_queries: int, posterior: Posterior, schedule: NeighborSchedule
) -> int:
    """Estimate the peak memory of building a distribution. About half of it stays in use."""
    rank = posterior.sites.induced.shape[1]
    is_plain = schedule.tolerance is None or schedule.is_screened
    n_links = (
        schedule.n_nearest
        if is_plain
        else max(schedule.largest(rank) // 3, schedule.n_nearest)
    )
    rank += 2 * posterior.n_levels
    return n_queries * (25 * n_links + 32 * rank + 300)


class _Regressions(NamedTuple):
    links: SparseRows  # on earlier queries, and under a latent field on sites, from -n_sites
    variances: Floats
    parts: Floats  # as `Posterior.interpolate` gives them


@dataclass(frozen=True)
class _Chain:
    """Distinct queries in max-min order, each to be regressed on what comes before."""

    queries: Queries
    search: CandidateSearch
    data: Observations  # the sites, then the queries
    posterior: Posterior
    schedule: NeighborSchedule
    floors: Floats  # variances beside which the regressions' errors are judged
    excess: float

    @classmethod
    def of(
        cls,
        queries: Queries,
        posterior: Posterior,
        schedule: NeighborSchedule,
        backend: Backend,
    ) -> Self:
        covariance = posterior.covariance
        sites = posterior.sites
        coordinates = queries.coordinates
        # Close latent values of a smooth process are collinear in floating point. A
        # little noise on them keeps the weights small.
        nugget = covariance.resolution(coordinates)
        embedded, views, excess = posterior.embed(coordinates), [], 0.0
        floors = 100 * nugget
        data = Observations(
            np.vstack([sites.points, embedded.points]),
            np.r_[sites.noise, nugget],
            np.empty((0, 0)),
            induced=np.vstack([sites.induced, embedded.induced]),
        )
        if schedule.tolerance is not None:
            probes = queries.take(np.arange(min(len(nugget), _N_PROBES)))
            moments, _ = predict_pointwise(probes, posterior, schedule, False, backend)
            # A late innovation is tiny, and its error counts only beside the whole
            # variance. Early errors are magnified by the queries that follow.
            lateness = np.minimum(np.arange(len(nugget)) / _FLOOR_POSITION, 1) ** 2
            floors += _FLOOR_SHARE * np.quantile(moments.field, 0.1) * lateness
            excess = excess_of(moments.field.sum(), moments.limits.sum())
            views = View.of_kernel(covariance.kernel, coordinates.shape[1])
        search = CandidateSearch.of(coordinates, queries.scaled, views)
        return cls(queries, search, data, posterior, schedule, floors, excess)

    def regress(self, backend: Backend) -> _Regressions:
        """Regress every query, and arrange the results by position."""
        size = chunk_size(self.search.n_points, self.posterior, self.schedule, backend)
        chunks = EarlierSearch.of(self.search.tree, may_be_rough=False).chunks(size)
        results: list[Any] = [None] * len(chunks)
        backend.run(_regress_chunk, chunks, [self], results.__setitem__, "Conditioning")
        links, variances, parts, jitters = zip(*results, strict=True)
        # Latent values have no noise, so jitter among them is no fault of the user's.
        report_jitter(max(jitters), self.posterior.covariance.kernel, warn=False)
        ranks = invert(np.concatenate(chunks))
        return _Regressions(
            SparseRows.stacked(links).take(ranks),
            np.concatenate(variances)[ranks],
            np.vstack(parts)[ranks],
        )


class _InChain:
    """The `Neighborhoods` of some of a chain's positions: sites, and earlier queries."""

    def __init__(self, chain: _Chain, positions: Integers) -> None:
        self._chain, self._positions = chain, positions
        self.covariance, self.points = chain.posterior.covariance, chain.data
        self.n_candidates = chain.posterior.n_sites + positions
        self.queries = some_of(chain.data, self.n_candidates)
        self.floors: Floats | float = chain.floors[positions]

    def nearest(self) -> tuple[Integers, Floats]:
        chain, positions = self._chain, self._positions
        scaled, count = chain.queries.scaled[positions], chain.schedule.n_nearest
        earlier, distances = chain.search.nearest(scaled, count, positions)
        earlier[earlier >= 0] += chain.posterior.n_sites
        shape = len(positions), count
        merged = np.empty(shape, np.int32), np.empty(shape)
        merge_nearest(
            *chain.posterior.nearest_sites(scaled, count), earlier, distances, *merged
        )
        return merged

    def draw(
        self, rows: Integers, size: int, nearest: Integers | None = None
    ) -> Integers:
        """Take two sites for each earlier query, so that neither crowds out the other."""
        chain, positions = self._chain, self._positions[rows]
        coordinates, scaled, _ = chain.queries.take(positions)
        earlier = chain.search.draw(coordinates, scaled, size, EVEN_QUOTA, positions)
        if chain.posterior.search is None:
            return earlier
        earlier[earlier >= 0] += chain.posterior.n_sites
        sites = chain.posterior.search.draw(
            coordinates, scaled, size, chain.schedule.quota
        )
        return interleaved([(sites, 2), (earlier, 1)], size)

    def shared_variances(
        self, rows: Integers, neighbors: Integers, weights: Floats
    ) -> Floats:
        return np.zeros(len(rows))  # the floors stand in for them


def _regress_chunk(
    positions: Integers, chain: _Chain
) -> tuple[SparseRows, Floats, Floats, float]:
    posterior, n_sites = chain.posterior, chain.posterior.n_sites
    neighbors, weights, variances, *_, jitter = regress(
        _InChain(chain, positions), chain.schedule
    )
    lowest = n_sites if posterior.field is None else 0
    links = SparseRows.from_padded(np.where(neighbors < lowest, -1, neighbors), weights)
    links = links._replace(columns=links.columns - np.int32(n_sites))
    return links, variances, posterior.interpolate(neighbors, weights), jitter


def _recursion(
    links: SparseRows, innovations: Floats, places: Integers, field: Field | None
) -> Recursion:
    """Renumber the queries' links, and put in front the part of a field that they reach."""
    if field is None:
        return Recursion(links._replace(columns=places[links.columns]), innovations)
    is_site = links.columns < 0
    sites = field.nodes[links.columns[is_site]]  # counted from the end
    distribution, numbers = field.distribution.restricted(
        field.distribution.ancestors(sites)
    )
    links.columns[~is_site] = len(distribution) + places[links.columns[~is_site]]
    links.columns[is_site] = numbers[sites]
    return distribution.followed_by(links, innovations)
