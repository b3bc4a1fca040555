"""Add rows to a fitted model, for about the cost of those rows."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.precision import NotConvergedError
from ..._backends import THREADS, collect, spans
from ..._compiled.jit import Floats, Integers
from ..._covariance.cross import cross_covariance
from ..._fitting.optimiser import Outcome
from ..._fitting.stages import Stage
from ..._model.dataset import Dataset
from ..._solvers.gaussian import separate_noise
from ..._solvers.interface import Evaluation
from ..._solvers.low_rank.passes import Rows
from ..._solvers.posterior import Posterior
from ..._solvers.update import (
    Growth,
    grown_locally,
    grown_with_field,
    grown_with_inducing,
    grown_without_neighbors,
)
from ..._spatial.maxmin import maxmin_order
from ..._structure.approximation import LATENT, Approximation
from ..._structure.candidates import EVEN_QUOTA, CandidateQuota, CandidateSearch
from ..._structure.sites import Sites
from ..._structure.steps import DEFAULT_STEPS, Structure
from ..data.training import TrainingData
from ..fit import fit_with_kernel
from ..model import Model
from ..parameters import has_default_steps
from ..targets.data import StackedData
from ..targets.fit import restacked

_FEWEST_ROWS = 5000  # below which a whole fit costs little
# Rows at the end of the order serve less well, and the refinement never measured them.
_LARGEST_SHARE = 1 / 16
_ROWS_PER_CHUNK = _N_PROBES = 256


class _Grown(NamedTuple):
    first_structure: Structure
    approximation: Approximation
    evaluation: Evaluation
    posterior: Posterior


def update_gaussian(estimator: Any, data: TrainingData) -> tuple[Model, list[Stage]]:
    """Extend an estimator's model to `data` where that is sound, or else fit anew."""
    old = estimator._model
    is_stacked = isinstance(data, StackedData) or np.isnan(data.y).any()
    may_grow = has_default_steps(estimator) and not is_stacked
    model = _extended(old, data) if may_grow else None
    if model is None:
        data = restacked(data.rebased(), old.user_kernel)
        model, stages = fit_with_kernel(estimator, data, data.kernel)
        return replace(model, trials=old.trials), stages
    count = estimator.history_[-1]["n_neighbors"]
    return model, [Stage(count, old.parameters, model.evaluation, 0, Outcome.CONVERGED)]


def _can_grow(approximation: Approximation) -> bool:
    """Tell whether queries share at most one thing: inducing values, or a latent field."""
    shares_two = approximation.core == LATENT and len(approximation.inducing_sites)
    return not (approximation.is_dense or approximation.effect_terms or shares_two)


def _extended(model: Model, data: TrainingData) -> Model | None:
    n_old, n_rows = len(model.data.X), len(data.X)
    n_added = model.n_added + n_rows - n_old
    if n_old < _FEWEST_ROWS or n_added > _LARGEST_SHARE * n_rows:
        return None
    if (
        model.is_pooled
        or data.least_squares is None
        or not _can_grow(model.approximation)
    ):
        return None

    grow = _without_neighbors if model.approximation.is_low_rank else _with_neighbors
    if (grown := grow(model, data.dataset, n_added)) is None:
        return None
    return replace(
        model,
        data=data,
        approximation=grown.approximation,
        first_structure=grown.first_structure,
        evaluation=grown.evaluation,
        information=None,
        converged=True,
        is_estimated=False,
        latest_solver=None,
        known_posterior=grown.posterior,
        n_added=n_added,
    )


def _without_neighbors(model: Model, dataset: Dataset, n_added: int) -> _Grown | None:
    """Keep the inducing points, if they explain the new rows as well as the old."""
    posterior, sites = model.posterior(THREADS), model.approximation.inducing_sites
    assert posterior.effects is not None
    assert posterior.effects.inducing is not None
    new = Rows.of(dataset, model.covariance).take(slice(len(model.data.X), None))
    shares = new.unexplained(posterior.effects.inducing)
    per_point = n_added * shares.mean() / len(sites)
    # The fit allowed itself half of the tolerance per point, and new rows get half as much.
    if not max(shares.max(), 4 * per_point) <= (model.tolerance or 0.0):
        return None
    points = partial(model.covariance.metric, dataset.coordinates)
    return _Grown(
        DEFAULT_STEPS.deferred(points, model.n_neighbors),
        Approximation.low_rank(len(dataset), sites),
        *grown_without_neighbors(dataset, new, model.evaluation, posterior),
    )


def _with_neighbors(model: Model, dataset: Dataset, n_added: int) -> _Grown | None:
    n_old, covariance = len(model.data.X), model.covariance
    more = n_old + maxmin_order(covariance.metric(dataset.coordinates[n_old:]), True)
    order = np.r_[model.order, more]
    sites = Sites.of(dataset, covariance, order, _known_search(model))
    growth = Growth(
        dataset, order, sites, _earlier(sites, n_old, model.structure, None)
    )
    if _are_crowded(growth) or _outrun_inducing(model, growth, n_added):
        return None
    first = structure = model.structure.followed_by(more, growth.neighbors)
    try:
        if model.is_papers:
            evaluation, posterior = grown_locally(growth, model.evaluation)
        else:
            structure, evaluation, posterior = _refined(model, growth)
    except NotConvergedError:
        return None
    approximation = replace(model.approximation, structure=structure)
    return _Grown(first, approximation, evaluation, posterior)


def _refined(model: Model, growth: Growth) -> tuple[Structure, Evaluation, Posterior]:
    """Give the new rows the kind of neighbours that the refinement gave the old."""
    approximation, before = model.approximation, model.evaluation
    dataset, order, sites, _ = growth
    n_old, more = growth.n_old, order[growth.n_old :]
    if not np.array_equal(approximation.order, model.order):
        order = np.r_[approximation.order, more]
        sites = Sites.of(dataset, sites.covariance, order, _known_search(model))
    posterior = model.posterior(THREADS)
    separate = separate_noise(dataset, model.kernel, approximation.kept_share)[more]
    if posterior.field is not None:
        sites = sites.with_noise(
            np.r_[posterior.sites.noise, sites.data.noise[n_old:] - separate]
        )
    quota = EVEN_QUOTA if posterior.effects is None else None
    growth = Growth(
        dataset, order, sites, _earlier(sites, n_old, approximation.structure, quota)
    )
    structure = approximation.structure.followed_by(more, growth.neighbors)
    if posterior.field is not None:
        return structure, *grown_with_field(growth, before, posterior, separate)
    if posterior.effects is not None:
        return structure, *grown_with_inducing(growth, before, posterior)
    return structure, *grown_locally(growth, before)


def _known_search(model: Model) -> tuple[Floats, CandidateSearch] | None:
    posterior = model.known_posterior
    if posterior is None or posterior.search is None:
        return None
    return posterior.sites.points, posterior.search


def _earlier(
    sites: Sites, n_old: int, like: Structure, quota: CandidateQuota | None
) -> Integers:
    """Give each new position as many neighbours as the old ones have."""
    positions = np.arange(n_old, len(sites), dtype=np.int32)
    chunks = [positions[span] for span in spans(len(positions), _ROWS_PER_CHUNK)]
    return np.vstack(collect(THREADS, sites.earlier, chunks, [like.width, quota]))


def _are_crowded(growth: Growth) -> bool:
    """Tell whether some new row sees only its own repeats, which a fit would pool."""
    points = growth.sites.data.points
    return bool(
        (points[growth.neighbors[:, -1]] == points[growth.n_old :]).all(axis=1).any()
    )


def _outrun_inducing(model: Model, growth: Growth, n_added: int) -> bool:
    """Tell whether new rows lie beyond what the inducing points explain.

    That matters once the surplus of unexplained variance, in all, exceeds a row's noise.
    """
    effects = None if model.is_papers else model.posterior(THREADS).effects
    if effects is None or effects.inducing is None:
        return False
    inducing, data, n_rows = effects.inducing, growth.sites.data, len(growth.order)

    def unexplained(first: int, last: int) -> Floats:
        positions = np.linspace(first, last - 1, min(last - first, _N_PROBES))
        points = data.points[positions.astype(int)]
        variances = cross_covariance(inducing.latent, points, points).diagonal()
        return variances - np.square(inducing.loadings(points)).sum(axis=1)

    n_fitted = n_rows - n_added
    # The order starts at the edges, which are explained worst.
    usual = 2 * max(
        unexplained(0, n_first).max()
        for n_first in (min(_N_PROBES, n_fitted), n_fitted)
    )
    surplus = np.maximum(unexplained(n_fitted, n_rows) - usual, 0).mean()
    return bool(n_added * surplus > data.noise[growth.n_old :].mean())
