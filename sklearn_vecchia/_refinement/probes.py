"""Made-up queries, at which the error of predictions is measured."""

import numpy as np

from .._backends import Backend
from .._backends.settings import quietly
from .._compiled.jit import Floats
from .._covariance.expression import leaves, parse
from .._covariance.workspace import report_jitter
from .._prediction.ladder import Ladder
from .._prediction.pointwise import Moments, predict_pointwise
from .._prediction.queries import Queries
from .._solvers.posterior import Posterior
from .._structure.pools import EVEN_MIX, Mix
from .._structure.sites import Sites
from ..kernels import Categorical
from .survey import MIX_POOL_SIZE

_N_PROBES = 48


def probe_queries(sites: Sites) -> Floats:
    """Place queries in gaps of all sizes. The training rows alone would look too good.

    A site's nearest earlier one lies across a gap, which is wider the earlier the site.
    Every third query lies as far the other way, which may be outside the data.
    """
    positions = (
        np.geomspace(min(8, len(sites)), len(sites), _N_PROBES).astype(np.int32) - 1
    )
    latent = sites.covariance.latent
    if (
        latent.fallback is not None
    ):  # a user's kernel may know only the values in the data
        return sites.coordinates[positions]
    others = np.maximum(sites.earlier(positions, 1, None)[:, 0], 0)
    steps = (sites.coordinates[others] - sites.coordinates[positions]) / 2
    for leaf in leaves(parse(sites.covariance.kernel, steps.shape[1])):
        if leaf.is_a(Categorical):  # between two codes lies an unseen group
            steps[:, leaf.columns] = 0.0
    if all(len(item) == 1 for item in latent.features):  # a latitude has its limits
        steps[::3] *= -1
    return sites.coordinates[positions] + steps


def mix_for_queries(coordinates: Floats, posterior: Posterior) -> Mix:
    """Find the mix of pools that serves some queries best."""
    pools, covariance = posterior.pools, posterior.covariance
    if pools is None:
        return EVEN_MIX
    queries, scaled = posterior.embed(coordinates), covariance.metric(coordinates)

    def variances(mix: Mix) -> Floats:
        drawn = pools.draw(coordinates, scaled, MIX_POOL_SIZE, mix)
        return covariance.regress(posterior.sites, queries, drawn).variances

    return pools.best_mix(variances)


def field_moments(
    coordinates: Floats, posterior: Posterior, ladder: Ladder, backend: Backend
) -> Moments:
    """Predict the latent field, without the mean."""
    design = np.zeros((len(coordinates), len(posterior.weights)))
    queries = Queries(coordinates, posterior.covariance.metric(coordinates), design)
    with quietly():
        moments, jitter = predict_pointwise(queries, posterior, ladder, False, backend)
    report_jitter(jitter, posterior.covariance.kernel, warn=False)
    return moments
