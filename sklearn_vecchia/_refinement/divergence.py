"""Estimate, from a few rows, the log-likelihood that a way of conditioning loses.

    loss = mean of log((v + s) / (v_exact + s)) / 2

over probe sites, where v is a site's variance given its set, and s the noise that hides
it. A much richer set stands in for all earlier sites (Guinness 2018, theorem 1).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._compiled.jit import Floats, Integers
from .._covariance.inducing import Inducing
from .._covariance.process import Regression, as_queries
from .._structure.candidates import EVEN_QUOTA, CandidateQuota
from .._structure.sites import Sites

# A probe costs about as much as a hundred sites of a pass, so this adds a tenth of one.
_FEWEST_PROBES, _MOST_PROBES, _ROWS_PER_PROBE = 16, 64, 1024
_RICHNESS = 3  # times the neighbours, so that a set's half still holds more than they
_QUICK_POOL, _THOROUGH_POOL = 128, 256  # at least; with the probe, whole vectors
QUOTA_POOL_SIZE = 95  # the pool from which 30 neighbours are selected


@dataclass(frozen=True)
class DivergenceEstimate:
    """Probes spread evenly over the max-min order, each with its rich set."""

    sites: Sites
    positions: Integers
    pools: Integers

    @classmethod
    def quick(cls, sites: Sites, n_neighbors: int) -> Self:
        """Look just closely enough to tell whether nearest neighbours suffice."""
        positions = _spread(len(sites), _FEWEST_PROBES)
        size = max(_QUICK_POOL, _RICHNESS * n_neighbors) - 1
        return cls(sites, positions, sites.earlier_pool(positions, size, EVEN_QUOTA))

    @classmethod
    def thorough(cls, sites: Sites, n_neighbors: int) -> Self:
        """Look closely enough to rank the alternatives."""
        positions = _spread(len(sites), 2 * _FEWEST_PROBES)
        size = max(_THOROUGH_POOL, _RICHNESS * n_neighbors) - 1
        return cls(
            sites, positions, sites.earlier_pool(positions, size, quota_for(sites))
        )

    def variances(
        self, neighbors: Integers, noise: Floats, inducing: Inducing | None = None
    ) -> Floats:
        """Return the probes' latent variances given some neighbours."""
        return self._regressed(neighbors, noise, inducing).variances

    def limits(
        self, noise: Floats, inducing: Inducing | None = None
    ) -> tuple[Floats, Floats]:
        """Estimate those given all earlier sites, and bound them from above."""
        rich = self._regressed(self.pools, noise, inducing)
        coordinates = self.sites.coordinates[self.positions]
        floors = self.sites.covariance.resolution(coordinates)
        return rich.limit(self.positions) + floors, rich.variances + floors

    def _regressed(
        self, sets: Integers, noise: Floats, inducing: Inducing | None
    ) -> Regression:
        data = self.sites.data._replace(noise=noise)
        queries = as_queries(data.points[self.positions])
        if inducing is not None:  # only the rows in use get loadings
            used, places = np.unique(sets, return_inverse=True)
            sets = np.where(sets < 0, sets, places.reshape(sets.shape).astype(np.int32))
            data = data._replace(
                points=data.points[used],
                noise=data.noise[used],
                induced=inducing.loadings(data.points[used]),
            )
            queries = queries._replace(induced=inducing.loadings(queries.points))
        return self.sites.covariance.regress(data, queries, np.ascontiguousarray(sets))


def loss_of(variances: Floats, limits: Floats, noise: Floats) -> float:
    """Average the probes' losses, where the noise hides part of any error."""
    ratios = (variances + noise + 1e-300) / (limits + noise + 1e-300)
    return float(np.nan_to_num(np.log(np.maximum(ratios, 1)).mean() / 2, nan=np.inf))


def quota_for(sites: Sites) -> CandidateQuota:
    """Find the quota of candidates that serves the sites best."""
    positions = _spread(len(sites), _FEWEST_PROBES)
    queries = as_queries(sites.data.points[positions])

    def variances(quota: CandidateQuota) -> Floats:
        pools = sites.earlier_pool(positions, QUOTA_POOL_SIZE, quota)
        return sites.covariance.regress(sites.data, queries, pools).variances

    return sites.search.best_quota(variances)


def _spread(n_sites: int, fewest: int) -> Integers:
    count = np.clip(n_sites // _ROWS_PER_PROBE, fewest, _MOST_PROBES)
    return ((np.arange(count) + 0.5) / count * n_sites).astype(np.int32)
