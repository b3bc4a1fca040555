"""Predict each query from the training data, apart from all other queries."""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.dense import product
from .._backends import Backend, spans
from .._compiled.algebra.blocks import FAILED
from .._compiled.jit import Flags, Floats, Integers
from .._covariance.process import some_of
from .._solvers.posterior import Posterior
from .._spatial.search import visiting_order
from .conditioning import NeighborSchedule, regress
from .queries import Queries

# Queries are sorted in space this many at a time, which bounds the memory used.
QUERIES_PER_BATCH = 2**19
_FEWEST_PER_CHUNK = 64  # which outweigh the cost of a task
_FEW_QUERIES = 16  # that are not worth sorting and sharing out
_LOADINGS_PER_CHUNK = 2**21  # on levels: 16 MB


class Moments(NamedTuple):
    """A row of each array per query."""

    mean: Floats  # (n, n_targets)
    variances: Floats  # the whole, with the mean's uncertainty and any noise
    field: Floats  # that of the latent field, if the mean were known
    limits: Floats  # an estimate of the exact model's `field`
    local: Floats  # the part of `field` that is not the shared values' doing


class _AmongSites:
    """The `Neighborhoods` of queries that see the sites alone, less `n_twins` equal ones."""

    def __init__(
        self,
        queries: Queries,
        posterior: Posterior,
        schedule: NeighborSchedule,
        n_twins: int,
    ) -> None:
        self._rows, self._posterior = queries, posterior
        self._schedule, self._n_twins = schedule, n_twins
        self.covariance, self.points = posterior.covariance, posterior.sites
        self.queries = posterior.embed(queries.coordinates)
        self.n_candidates = np.full(
            len(queries.scaled), posterior.n_sites - min(n_twins, 1)
        )
        self.floors: Floats | float = 0.0
        if schedule.tolerance is not None:
            self.floors = self.covariance.resolution(queries.coordinates)

    def nearest(self) -> tuple[Integers, Floats]:
        count, posterior = self._schedule.n_nearest, self._posterior
        sets, distances = posterior.nearest_sites(
            self._rows.scaled, count + self._n_twins
        )
        if not self._n_twins:
            return sets, distances
        is_kept = ~posterior.are_twins(self._rows.coordinates, sets)
        return _compacted(sets, is_kept, count, -1), _compacted(
            distances, is_kept, count, np.inf
        )

    def draw(
        self, rows: Integers, size: int, nearest: Integers | None = None
    ) -> Integers:
        posterior, (coordinates, scaled, _) = self._posterior, self._rows.take(rows)
        assert posterior.search is not None
        sets = posterior.search.draw(
            coordinates,
            scaled,
            size + self._n_twins,
            self._schedule.quota,
            nearest=nearest,
        )
        if not self._n_twins:
            return sets
        return _compacted(sets, ~posterior.are_twins(coordinates, sets), size, -1)

    def shared_variances(
        self, rows: Integers, neighbors: Integers, weights: Floats
    ) -> Floats:
        coordinates = self._rows.coordinates[rows]
        loadings = some_of(self.queries, rows).induced
        return self._posterior.shared_variances(
            coordinates, loadings, neighbors, weights
        )


def _predict_chunk(
    queries: Queries,
    posterior: Posterior,
    schedule: NeighborSchedule,
    include_noise: bool,
    n_twins: int,
) -> tuple[Moments, float]:
    """Compute the formulas of "Prediction" in doc/mathematics.md."""
    if posterior.is_dense:
        return _predict_exactly(queries, posterior, include_noise)
    covariance = posterior.covariance
    among = _AmongSites(queries, posterior, schedule, n_twins)
    neighbors, weights, local, shared, limits, jitter = regress(among, schedule)
    interpolated, errors, unseen = posterior.add_effects(
        queries.coordinates,
        among.queries.induced,
        posterior.interpolate(neighbors, weights),
    )
    if posterior.effects is not None and posterior.n_levels:
        # Summed apart, so that other queries' unseen groups cannot change the rounding.
        for part in (posterior.effects.sparse_loadings(errors), unseen):
            shared = shared + np.einsum("ij,ij->i", part, part)
    mean, loadings = posterior.universal(queries.design, interpolated)
    field = local + shared
    # Shared values are known only approximately, which must not exceed the prior.
    if posterior.effects or posterior.field:
        field = np.minimum(field, posterior.prior_variances(queries.coordinates))
    variances = field + np.einsum("ij,ij->i", loadings, loadings)
    if include_noise:
        variances += covariance.noise(queries.coordinates)
    limits = np.minimum(limits + shared + among.floors, field)
    return Moments(mean, variances, field, limits, local), jitter


def _predict_exactly(
    queries: Queries, posterior: Posterior, include_noise: bool
) -> tuple[Moments, float]:
    """Do as `_predict_chunk` if the rows are the inducing points, which leaves no sites.

    With their covariance U'U and a query's loadings u = k' U^-1, a column c of the data
    is predicted as u U'^-1 c, with the variance k(x, x) - u u'.
    """
    assert posterior.effects is not None
    covariance, coordinates = posterior.covariance, queries.coordinates
    induced = posterior.embed(coordinates).induced
    explained = np.einsum("ij,ij->i", induced, induced)
    field = np.maximum(covariance.variances(coordinates) - explained, 0.0)
    interpolated = product(induced, posterior.effects.means)
    mean, loadings = posterior.universal(queries.design, interpolated)
    variances = field + np.einsum("ij,ij->i", loadings, loadings)
    if include_noise:
        variances += covariance.noise(coordinates)
    jitter = 0.0 if np.isfinite(field).all() else FAILED
    return Moments(mean, variances, field, limits=field, local=field), jitter


def _compacted(array: Any, is_kept: Flags, most: int, padding: float) -> Any:
    """Move the first few kept entries of each row to its front."""
    is_kept = is_kept & (is_kept.cumsum(axis=1, dtype=np.int32) <= most)
    compact = np.full((len(array), min(most, array.shape[1])), padding, array.dtype)
    compact[np.arange(compact.shape[1]) < is_kept.sum(axis=1)[:, None]] = array[is_kept]
    return compact


def chunk_size(
    n_queries: int, posterior: Posterior, schedule: NeighborSchedule, backend: Backend
) -> int:
    """Choose a unit of work. One whose sets may grow is smaller, to be shared evenly."""
    size = posterior.covariance.queries_per_chunk(schedule.n_nearest, backend)
    if posterior.n_levels:
        size = min(
            size, max(_LOADINGS_PER_CHUNK // posterior.n_levels, _FEWEST_PER_CHUNK)
        )
    if schedule.tolerance is None or schedule.is_screened:
        return size
    return min(size, max(n_queries // 16, _FEWEST_PER_CHUNK))


def predict_pointwise(
    queries: Queries,
    posterior: Posterior,
    schedule: NeighborSchedule,
    include_noise: bool,
    backend: Backend,
    n_twins: int = 0,
) -> tuple[Moments, float]:
    """Return the moments, and the largest jitter needed.

    If the queries are sites, `n_twins` is the most that equal one. Those are passed over.
    """
    n_queries, jitters = len(queries.scaled), []
    shared = posterior, schedule, include_noise, n_twins
    size = chunk_size(n_queries, posterior, schedule, backend)
    if n_queries <= min(size, _FEW_QUERIES) and not backend.is_remote:
        return _predict_chunk(queries, *shared)

    rows = np.arange(n_queries)
    if posterior.search is not None:
        rows = visiting_order(posterior.search.tree, queries.scaled)
    chunks = [rows[span] for span in spans(n_queries, size)]
    moments = Moments(
        np.empty((n_queries, posterior.weights.shape[1])), *np.empty((4, n_queries))
    )

    def deliver(index: int, result: tuple[Moments, float]) -> None:
        for whole, part in zip(moments, result[0], strict=True):
            whole[chunks[index]] = part
        jitters.append(result[1])

    items = [queries.take(chunk) for chunk in chunks]
    backend.run(_predict_chunk, items, shared, deliver, "Predicting")
    return moments, max(jitters)
