"""Predict each query from its nearest training sites, apart from all other queries."""

import numpy as np

from .._backends import Backend, spans
from .._compiled.jit import Floats
from .._solvers.posterior import Posterior
from .._spatial.search import visiting_order
from .queries import Queries


def _predict_chunk(
    queries: Queries, posterior: Posterior, n_neighbors: int, include_noise: bool
) -> tuple[Floats, Floats, float]:
    covariance = posterior.covariance
    neighbors, _ = posterior.nearest_sites(queries.scaled, n_neighbors)
    weights, variances, jitter = covariance.regress(
        posterior.sites, covariance.points(queries.coordinates), neighbors
    )
    mean, loadings = posterior.universal(
        queries.design, posterior.interpolate(neighbors, weights)
    )
    variances += np.einsum("ij,ij->i", loadings, loadings)
    if include_noise:
        variances += covariance.noise(queries.coordinates)
    return mean, variances, jitter


def predict_pointwise(
    queries: Queries,
    posterior: Posterior,
    n_neighbors: int,
    include_noise: bool,
    backend: Backend,
    mean: Floats,
    variances: Floats,
) -> float:
    """Fill in means (n, n_targets) and variances (n,); return the largest jitter."""
    rows, jitters = np.arange(len(mean)), []
    if len(rows) > 16 and posterior.tree is not None:
        rows = visiting_order(posterior.tree, queries.scaled)
    size = posterior.covariance.queries_per_chunk(n_neighbors, backend)
    chunks = [rows[span] for span in spans(len(rows), size)]

    def deliver(index: int, result: tuple[Floats, Floats, float]) -> None:
        mean[chunks[index]], variances[chunks[index]], jitter = result
        jitters.append(jitter)

    shared = [posterior, n_neighbors, include_noise]
    items = [queries.take(chunk) for chunk in chunks]
    backend.run(_predict_chunk, items, shared, deliver, "Predicting")
    return max(jitters)
