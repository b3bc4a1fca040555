"""Made-up queries, at which the error of predictions is measured."""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import Backend
from .._backends.settings import quietly
from .._compiled.jit import Floats
from .._covariance.effects import Split
from .._covariance.expression import COREGIONS, leaves, parse
from .._covariance.process import Covariance
from .._covariance.workspace import report_jitter
from .._model.parameters import Parameters
from .._prediction.conditioning import NeighborSchedule
from .._prediction.pointwise import Moments, predict_pointwise
from .._prediction.queries import Queries
from .._solvers.interface import Evaluation, Solver
from .._solvers.posterior import Posterior
from .._structure.candidates import EVEN_QUOTA, CandidateQuota
from .._structure.sites import Sites
from ..kernels import Categorical
from .divergence import QUOTA_POOL_SIZE

_N_PROBES = 48  # some milliseconds, beside which the doublings' extrapolation errs more


def probe_queries(sites: Sites, kernel: Kernel) -> Floats:
    """Place queries in gaps of all sizes. The training rows alone would look too good.

    A site's nearest earlier one lies across a gap, which is wider the earlier the site.
    Every third query lies as far the other way, which may be outside the data.
    """
    ends = np.geomspace(min(8, len(sites)), len(sites), _N_PROBES)
    positions, latent = ends.astype(np.int32) - 1, sites.covariance.latent
    if latent.fallback is not None:  # a user's kernel may know only the data's values
        return sites.coordinates[positions]
    others = np.maximum(sites.earlier(positions, 1, None)[:, 0], 0)
    steps = (sites.coordinates[others] - sites.coordinates[positions]) / 2
    for leaf in leaves(parse(kernel, steps.shape[1])):
        if leaf.is_a(Categorical, *COREGIONS):  # between two codes lies an unseen group
            steps[:, leaf.columns] = 0.0
    if all(len(item) == 1 for item in latent.features):  # a latitude has its limits
        steps[::3] *= -1
    return sites.coordinates[positions] + steps


def sites_of(solver: Solver, parameters: Parameters, evaluation: Evaluation) -> Sites:
    """Arrange a solver's sites in its order, under the kernel without its random effects."""
    dataset = solver.as_gaussian(parameters, evaluation)
    approximation = solver.approximation
    rest = Split.of(
        parameters.kernel, dataset.n_columns, approximation.effect_terms
    ).rest
    return Sites.of(
        dataset, Covariance.of(rest, dataset.n_columns), approximation.order
    )


def quota_for_queries(coordinates: Floats, posterior: Posterior) -> CandidateQuota:
    """Find the quota of candidates that serves some queries best."""
    pools, covariance = posterior.search, posterior.covariance
    if pools is None:
        return EVEN_QUOTA
    queries, scaled = posterior.embed(coordinates), covariance.metric(coordinates)

    def variances(quota: CandidateQuota) -> Floats:
        drawn = pools.draw(coordinates, scaled, QUOTA_POOL_SIZE, quota)
        return covariance.regress(posterior.sites, queries, drawn).variances

    return pools.best_quota(variances)


def field_moments(
    coordinates: Floats,
    posterior: Posterior,
    schedule: NeighborSchedule,
    backend: Backend,
) -> Moments:
    """Predict the latent field, without the mean."""
    queries = Queries.of(coordinates, posterior)
    with quietly():
        moments, jitter = predict_pointwise(
            queries, posterior, schedule, False, backend
        )
    report_jitter(jitter, posterior.covariance.kernel, warn=False)
    return moments
