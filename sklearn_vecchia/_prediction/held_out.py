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
from .conditioning import NeighborSchedule, excess_of
from .pointwise import QUERIES_PER_BATCH, predict_pointwise
from .queries import Queries

# Beyond this, the division would magnify the approximation's errors too much, so a site is
# predicted from its neighbours alone. A latent field's variances are the least exact.
_MOST_LEVERAGE, _MOST_LEVERAGE_ON_A_FIELD = 0.95, 0.6
# A small group's rows have a high leverage, and neighbours are a poor stand-in for exact
# levels. On 500 groups of 1,300 rows, the limits above left 44 rows half a std off.
_MOST_WITH_LEVELS, _MOST_WITH_LEVELS_ON_A_FIELD = 0.997, 0.95
_LEAST_REST = 1e-3  # of 1 - h for the mean: a larger h is that of a sole witness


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
        """Take a row out of shared values, whose part of `variances` is not yet counted.

        With the leverage h, an error e becomes e / (1 - h), and a variance v becomes
        (v + h noise) / (1 - h).
        """
        rest = 1 - leverages
        return type(self)(
            self.errors / rest[:, None], (self.variances + leverages * noise) / rest
        )


def hold_out(
    rows: Readings,
    covariance: Covariance,
    posterior: Posterior,
    schedule: NeighborSchedule,
    backend: Backend,
) -> tuple[HeldOut, float]:
    """Predict the residuals, and estimate the excess over the exact model's error."""
    noise = np.maximum(rows.noise, covariance.resolution(rows.coordinates))
    firsts, site_of_row = distinct_rows(covariance.points(rows.coordinates))
    sites = Readings(
        rows.coordinates[firsts], *precision_weighted(rows.values, noise, site_of_row)
    )
    if posterior.is_dense:
        held_out, excess = _densely(sites, covariance), 0.0
    else:
        held_out, excess = _by_neighbors(
            sites, covariance, posterior, schedule, backend
        )

    # The site's other rows go back in.
    others = np.maximum(1 / sites.noise[site_of_row] - 1 / noise, 0.0)
    shrinkage = 1 / (1 + held_out.variances[site_of_row] * others)
    variances = held_out.variances[site_of_row] * shrinkage
    errors = (rows.values - sites.values[site_of_row]) * (1 + variances / noise)[
        :, None
    ]
    errors += held_out.errors[site_of_row] * shrinkage[:, None]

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
    """With the precision P, an error is (P y)_i / P_ii, and its variance 1 / P_ii."""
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
    schedule: NeighborSchedule,
    backend: Backend,
) -> tuple[HeldOut, float]:
    held_out, is_doubtful, totals = _predicted(sites, posterior, schedule, backend)
    if is_doubtful.any():
        doubtful = Readings(*(array[is_doubtful] for array in sites))
        local = _sharing_nothing(sites, covariance)
        schedule = replace(schedule, is_screened=False)
        again, _, more = _predicted(doubtful, local, schedule, backend)
        held_out.errors[is_doubtful], held_out.variances[is_doubtful] = again
        totals += more
    return held_out, excess_of(*totals)


def _predicted(
    sites: Readings, posterior: Posterior, schedule: NeighborSchedule, backend: Backend
) -> tuple[HeldOut, Flags, Floats]:
    """Also flag too high a leverage, and sum the other sites' variances and their limits."""
    n_sites, n_values = sites.values.shape
    # With no mean, the design's columns are predicted like any others.
    posterior = replace(
        posterior, weights=np.empty((0, n_values)), weights_root=np.empty((0, 0))
    )
    held_out = HeldOut(sites.values.copy(), np.empty(n_sites))
    leverages, totals = np.empty(n_sites), np.zeros(2)
    n_twins = posterior.most_twins()
    most = _most_leverage(posterior)
    for batch in spans(n_sites, QUERIES_PER_BATCH):
        coordinates = sites.coordinates[batch]
        queries = Queries.of(coordinates, posterior)
        moments, jitter = predict_pointwise(
            queries, posterior, schedule, False, backend, n_twins
        )
        report_jitter(jitter, posterior.covariance.kernel, warn=False)
        held_out.errors[batch] -= moments.mean
        held_out.variances[batch] = moments.local
        leverages[batch] = np.maximum(moments.field - moments.local, 0.0) / (
            moments.local + sites.noise[batch]
        )
        is_sound = leverages[batch] <= most
        totals += moments.field[is_sound].sum(), moments.limits[is_sound].sum()
    is_doubtful = leverages > most
    leverages[is_doubtful] = 0.0
    return held_out.unlevered(leverages, sites.noise), is_doubtful, totals


def _most_leverage(posterior: Posterior) -> float:
    if posterior.field is None:
        return _MOST_WITH_LEVELS if posterior.n_levels else _MOST_LEVERAGE
    if posterior.n_levels:
        return _MOST_WITH_LEVELS_ON_A_FIELD
    return _MOST_LEVERAGE_ON_A_FIELD


def _sharing_nothing(sites: Readings, covariance: Covariance) -> Posterior:
    points = covariance.metric.by_level(sites.coordinates)
    order = maxmin_order(points, may_be_rough=True)
    ordered = Sites.at(sites.coordinates[order], sites.noise[order], covariance, True)
    data = ordered.data._replace(values=sites.values[order])
    return Posterior(
        covariance, data, ordered.search, np.empty((0, 0)), np.empty((0, 0))
    )
