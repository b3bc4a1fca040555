"""Predict each query from its nearest training sites, apart from all other queries."""

import numpy as np

from .._backends import Backend, spans
from .._compiled.jit import Floats
from .._covariance.workspace import report_jitter
from .._estimators.roles import ColumnRoles
from .._solvers.posterior import Posterior
from .._spatial.search import visiting_order

# Queries are sorted in space this many at a time, which bounds the memory used.
_QUERIES_PER_BATCH = 2**19


def predict_chunk(
    X: Floats,
    posterior: Posterior,
    roles: ColumnRoles,
    n_neighbors: int,
    include_noise: bool,
) -> tuple[Floats, Floats, float]:
    """Return means, variances and the largest jitter needed."""
    coordinates, design = roles.coordinates(X), roles.design(X)
    covariance = posterior.covariance
    neighbors, _ = posterior.nearest_sites(covariance.metric(coordinates), n_neighbors)
    weights, variances, jitter = covariance.regress(
        posterior.sites, covariance.points(coordinates), neighbors
    )
    mean, loadings = posterior.universal(
        design, posterior.interpolate(neighbors, weights)
    )
    variances += np.einsum("ij,ij->i", loadings, loadings)
    if include_noise:
        variances += covariance.noise(coordinates)
    return mean, variances, jitter


def predict_pointwise(
    X: Floats,
    posterior: Posterior,
    roles: ColumnRoles,
    n_neighbors: int,
    include_noise: bool,
    backend: Backend,
) -> tuple[Floats, Floats]:
    """Return means of shape (n, n_targets) and variances of shape (n,)."""
    covariance = posterior.covariance
    mean, variances = np.empty((len(X), posterior.weights.shape[1])), np.empty(len(X))
    size, jitters = covariance.queries_per_chunk(n_neighbors, backend), []

    def predict_batch(batch: slice) -> None:
        rows = np.arange(batch.start, batch.stop)
        if len(rows) > 16 and posterior.tree is not None:
            rows = rows[
                visiting_order(
                    posterior.tree, covariance.metric(roles.coordinates(X[batch]))
                )
            ]
        chunks = [rows[span] for span in spans(len(rows), size)]

        def deliver(index: int, result: tuple[Floats, Floats, float]) -> None:
            mean[chunks[index]], variances[chunks[index]], jitter = result
            jitters.append(jitter)

        shared = [posterior, roles, n_neighbors, include_noise]
        backend.run(
            predict_chunk, [X[chunk] for chunk in chunks], shared, deliver, "Predicting"
        )

    # A cluster is sent the model once per batch, so it gets larger ones.
    for batch in spans(len(X), _QUERIES_PER_BATCH * (16 if backend.is_remote else 1)):
        predict_batch(batch)
    report_jitter(max(jitters), covariance.kernel, warn=not posterior.has_warned)
    return mean, variances
