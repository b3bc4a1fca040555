"""Predict each training row from all the others, without refitting.

A site is predicted as a query is, but is kept out of its own set. It still reaches the
prediction through what all queries share, and through the mean. Its *leverage* is the share
of the variance that comes that way, and dividing by one less the leverage undoes it.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from .._algebra.dense import product, widened
from .._backends import Backend, spans
from .._compiled.jit import Flags, Floats, Integers
from .._covariance.inducing import Inducing
from .._covariance.process import Covariance
from .._covariance.workspace import report_jitter
from .._input.basis import multiply
from .._input.caller import warn_caller
from .._solvers.posterior import Posterior
from .._spatial.maxmin import maxmin_order
from .._structure.repeats import distinct_rows, precision_weighted
from .._structure.sites import Sites
from .ladder import Ladder, excess_of
from .pointwise import QUERIES_PER_BATCH, predict_pointwise
from .queries import Queries

# Beyond this, the division would magnify the approximation's errors too much, so a site is
# predicted from its neighbours alone. A latent field's variances are the least exact.
_MOST_LEVERAGE, _MOST_LEVERAGE_ON_A_FIELD = 0.95, 0.6
_LEAST_REST = 1e-3  # of one less the leverage on the mean


class Readings(NamedTuple):
    """Gaussian data, by row or by site."""

    coordinates: Floats
    values: Floats  # the design, then the residuals from the estimated mean
    noise: Floats  # all of it


class HeldOut(NamedTuple):
    """Each row's values less their prediction, and the latent variance of that."""

    errors: Floats
    variances: Floats

    def unlevered(self, leverages: Floats, noise: Floats) -> Self:
        """Take a row out of shared values, whose part of `variances` is not yet counted."""
        rest = 1 - leverages
        return type(self)(
            self.errors / rest[:, None], (self.variances + leverages * noise) / rest
        )


def hold_out(
    rows: Readings,
    covariance: Covariance,
    posterior: Posterior,
    ladder: Ladder,
    backend: Backend,
) -> tuple[HeldOut, float]:
    """Predict the residuals, and estimate the excess over the exact model's error."""
    noise = np.maximum(rows.noise, covariance.resolution(rows.coordinates))
    firsts, site_of_row = distinct_rows(covariance.points(rows.coordinates))
    sites = Readings(
        rows.coordinates[firsts], *precision_weighted(rows.values, noise, site_of_row)
    )
    if posterior.pools is None:
        found, excess = _densely(sites, covariance), 0.0
    else:
        found, excess = _by_neighbors(sites, covariance, posterior, ladder, backend)

    # The site's other rows go back in.
    others = np.maximum(1 / sites.noise[site_of_row] - 1 / noise, 0.0)
    shrinkage = 1 / (1 + found.variances[site_of_row] * others)
    variances = found.variances[site_of_row] * shrinkage
    errors = (rows.values - sites.values[site_of_row]) * (1 + variances / noise)[
        :, None
    ]
    errors += found.errors[site_of_row] * shrinkage[:, None]

    of_design, errors = np.hsplit(errors, [len(posterior.weights)])
    loadings = multiply(of_design, posterior.weights_root)
    leverages = np.einsum("ij,ij->i", loadings, loadings) / (variances + noise)
    leverages = np.minimum(leverages, 1 - _LEAST_REST)
    alone, terms = _sole_witnesses(rows.values[:, : len(posterior.weights)])
    if len(alone):
        warn_caller(
            f"{len(alone):,} row(s), such as row {alone[0]}, alone determine a term of the "
            "mean, as the only row of a level does. Without its row that effect is taken "
            "to be 0, with no uncertainty. Merge rare levels, or use the Categorical kernel."
        )
        leverages[alone] = 0.0
        errors[alone] += multiply(terms, posterior.weights)
    return HeldOut(errors, variances).unlevered(leverages, noise), excess


def _sole_witnesses(design: Floats) -> tuple[Integers, Floats]:
    """Find rows that alone fix a term of the mean, and what gives its value from weights."""
    inverse = np.linalg.inv(np.einsum("ij,ik->jk", design, design))
    directions = multiply(design, inverse)
    alone = np.flatnonzero(np.einsum("ij,ij->i", directions, design) > 1 - 1e-9)
    directions = directions[alone] * (np.ptp(design, axis=0) > 0)  # not the intercept
    return alone, directions / (np.square(directions).sum(axis=1)[:, None] + 1e-300)


def _densely(sites: Readings, covariance: Covariance) -> HeldOut:
    points = covariance.points(sites.coordinates)
    root = (
        Inducing.at(covariance.latent, points, sites.noise)
        .checked(covariance.kernel)
        .root
    )
    precision = root.back_solve(root.whiten(widened(np.eye(len(points)))))[
        :, : len(points)
    ]
    totals = 1 / precision.diagonal()
    return HeldOut(
        product(precision, sites.values) * totals[:, None],
        np.maximum(totals - sites.noise, 0.0),
    )


def _by_neighbors(
    sites: Readings,
    covariance: Covariance,
    posterior: Posterior,
    ladder: Ladder,
    backend: Backend,
) -> tuple[HeldOut, float]:
    found, is_doubtful, totals = _predicted(sites, posterior, ladder, backend)
    if is_doubtful.any():
        doubtful = Readings(*(array[is_doubtful] for array in sites))
        local, ladder = (
            _sharing_nothing(sites, covariance),
            replace(ladder, is_screened=False),
        )
        again, _, more = _predicted(doubtful, local, ladder, backend)
        found.errors[is_doubtful], found.variances[is_doubtful] = again
        totals += more
    return found, excess_of(*totals)


def _predicted(
    sites: Readings, posterior: Posterior, ladder: Ladder, backend: Backend
) -> tuple[HeldOut, Flags, Floats]:
    """Also flag too high a leverage, and sum the other sites' variances and their limits."""
    n_sites, n_values = sites.values.shape
    # With no mean, the design's columns are predicted like any others.
    posterior = replace(
        posterior, weights=np.empty((0, n_values)), weights_root=np.empty((0, 0))
    )
    found = HeldOut(sites.values.copy(), np.empty(n_sites))
    leverages, totals = np.empty(n_sites), np.zeros(2)
    n_twins = posterior.most_twins()
    most = _MOST_LEVERAGE if posterior.field is None else _MOST_LEVERAGE_ON_A_FIELD
    for batch in spans(n_sites, QUERIES_PER_BATCH):
        coordinates = sites.coordinates[batch]
        queries = Queries(
            coordinates, posterior.covariance.metric(coordinates), coordinates[:, :0]
        )
        moments, jitter = predict_pointwise(
            queries, posterior, ladder, False, backend, n_twins
        )
        report_jitter(jitter, posterior.covariance.kernel, warn=False)
        found.errors[batch] -= moments.mean
        found.variances[batch] = moments.local
        leverages[batch] = np.maximum(moments.field - moments.local, 0.0) / (
            moments.local + sites.noise[batch]
        )
        is_sound = leverages[batch] <= most
        totals += moments.field[is_sound].sum(), moments.limits[is_sound].sum()
    is_doubtful = leverages > most
    leverages[is_doubtful] = 0.0
    return found.unlevered(leverages, sites.noise), is_doubtful, totals


def _sharing_nothing(sites: Readings, covariance: Covariance) -> Posterior:
    order = maxmin_order(covariance.metric(sites.coordinates), may_be_rough=True)
    own = Sites.at(sites.coordinates[order], sites.noise[order], covariance, True)
    data = own.data._replace(values=sites.values[order])
    return Posterior(covariance, data, own.pools, np.empty((0, 0)), np.empty((0, 0)))
