"""The joint law of the queries, given the training data.

Queries follow the training sites in max-min order. Each latent value is a weighted sum
of nearby sites and earlier queries, plus an independent innovation, so the errors are
``(I - A)^-1 innovations`` for a sparse triangular A. Noise is added last.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._backends import Backend, spans
from .._compiled.algebra import substitution
from .._compiled.algebra.blocks import Observations
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.nearest import merge_nearest
from .._compiled.spatial.tree import Tree
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros
from .._covariance.workspace import report_jitter
from .._input.limits import require_memory
from .._solvers.posterior import Posterior
from .._spatial.maxmin import maxmin_order
from .._spatial.search import build_tree, find_nearest, search_chunks, spatial_order
from .._spatial.tiling import invert
from .._structure.repeats import distinct_rows
from .queries import Queries

# Close latent values of a smooth process are collinear in floating point. This share of
# the variance, as noise on them, keeps the weights small.
_LATENT_NUGGET = 1e-12
_ROWS_PER_CALL = 2**16


@dataclass(frozen=True)
class Recursion:
    """The matrix A, by rows, and the innovations' standard deviations."""

    starts: Integers
    parents: Integers
    weights: Floats
    innovations: Floats
    positions: Integers  # of each node in the max-min order

    def __len__(self) -> int:
        return len(self.innovations)

    def blank(self, width: int) -> Floats:
        """Allocate zeros with a row per node, padded as `solve` needs."""
        return aligned_zeros(len(self), -(-width // LANES) * LANES)

    def solve(self, values: Floats) -> Floats:
        """Overwrite `values` with ``(I - A)^-1 values``."""
        for span in spans(len(self), _ROWS_PER_CALL):
            substitution.substitute(
                self.starts, self.parents, self.weights, values, span.start, span.stop
            )
        return values


@dataclass(frozen=True)
class JointLaw:
    """Queries are ``mean + errors[nodes] + loadings @ normals + noise``."""

    mean: Floats  # (n, n_targets)
    recursion: Recursion
    nodes: Integers  # (n,) equal queries share one
    loadings: Floats  # (n, n_terms)
    noise: Floats  # (n,) variances

    @classmethod
    def of(
        cls,
        queries: Queries,
        posterior: Posterior,
        n_neighbors: int,
        include_noise: bool,
        backend: Backend,
    ) -> Self:
        coordinates, design = queries.coordinates, queries.design
        firsts, distinct = distinct_rows(posterior.covariance.points(coordinates))
        recursion, places, interpolated = _condition(
            queries.take(firsts), posterior, n_neighbors, backend
        )
        values = recursion.blank(interpolated.shape[1])
        values[places, : interpolated.shape[1]] = interpolated
        nodes = places[distinct]
        interpolated = recursion.solve(values)[nodes, : interpolated.shape[1]]
        mean, loadings = posterior.universal(design, interpolated)
        noise = (
            posterior.covariance.noise(coordinates)
            if include_noise
            else np.zeros(len(nodes))
        )
        return cls(mean, recursion, nodes, loadings, noise)


def joint_law_bytes(n_queries: int, n_neighbors: int) -> int:
    """Estimate the peak memory of building a law. About half of it stays in use."""
    return n_queries * (25 * n_neighbors + 300)


def _regress_chunk(
    positions: Integers,
    posterior: Posterior,
    data: Observations,
    tree: Tree,
    scaled: Floats,
    n_neighbors: int,
) -> tuple[Integers, Floats, Floats, float]:
    """Condition some queries on the nearest among sites and earlier queries."""
    n_sites, own = len(posterior.sites.points), scaled[positions]
    earlier, distances = find_nearest(
        tree, own, min(n_neighbors, len(scaled)), positions
    )
    earlier[earlier >= 0] += n_sites
    neighbors = np.empty((len(positions), n_neighbors), np.int32)
    merge_nearest(
        *posterior.nearest_sites(own, n_neighbors), earlier, distances, neighbors
    )
    queries = data.points[n_sites + positions]
    return neighbors, *posterior.covariance.regress(data, queries, neighbors)


def _condition(
    queries: Queries, posterior: Posterior, n_neighbors: int, backend: Backend
) -> tuple[Recursion, Integers, Floats]:
    """Return the recursion, each query's node in it, and what the sites add to each."""
    covariance, sites = posterior.covariance, posterior.sites
    n_queries, n_sites = len(queries.scaled), len(sites.points)
    require_memory(
        joint_law_bytes(n_queries, n_neighbors),
        f"The joint law of {n_queries:,} queries",
        "Lower n_neighbors_predict, pass fewer rows, or predict pointwise.",
    )
    order = maxmin_order(queries.scaled)
    coordinates, scaled = queries.coordinates[order], queries.scaled[order]
    nugget = _LATENT_NUGGET * covariance.kernel.diag(coordinates) + 1e-300
    data = Observations(
        np.vstack([sites.points, covariance.points(coordinates)]),
        np.r_[sites.noise, nugget],
        np.empty((0, 0)),
    )

    tree, size = build_tree(scaled), covariance.queries_per_chunk(n_neighbors, backend)
    chunks = search_chunks(tree, size)
    neighbors = np.empty((n_queries, n_neighbors), np.int32)
    weights, variances, jitters = np.empty(neighbors.shape), np.empty(n_queries), []

    def deliver(index: int, result: tuple[Integers, Floats, Floats, float]) -> None:
        chunk = chunks[index]
        neighbors[chunk], weights[chunk], variances[chunk], jitter = result
        jitters.append(jitter)

    shared = [posterior, data, tree, scaled, n_neighbors]
    backend.run(_regress_chunk, chunks, shared, deliver, "Conditioning")
    # Latent values have no noise, so jitter among them is no fault of the user's.
    report_jitter(max(jitters), covariance.kernel, warn=False)

    # Max-min order hops about, so nodes are renumbered to keep their parents in cache.
    places = np.full(n_queries, -1, np.int32)
    stack = np.empty((n_queries, 2), np.int32)
    substitution.schedule(neighbors, n_sites, spatial_order(tree), stack, places)
    positions = invert(places)
    is_link = neighbors >= n_sites
    starts = np.r_[0, np.cumsum(is_link.sum(axis=1)[positions])]
    parents, link_weights = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for span in spans(n_queries, 2**12):
        rows, links = positions[span], slice(starts[span.start], starts[span.stop])
        parents[links] = places[neighbors[rows][is_link[rows]] - n_sites]
        link_weights[links] = weights[rows][is_link[rows]]
    recursion = Recursion(
        starts, parents, link_weights, np.sqrt(variances[positions]), positions
    )
    rank = invert(order)
    return recursion, places[rank], posterior.interpolate(neighbors, weights)[rank]
