"""Add rows at the end of the order, without another pass over the old ones.

Earlier rows' conditional densities do not change. So what the old rows say of the mean, of
inducing values or of a latent field is just the prior for the new ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.dense import Cholesky, product, widened
from .._algebra.precision import Precision
from .._algebra.sparse import Recursion, SparseRows
from .._backends.copies import joined
from .._compiled.jit import Floats, Integers
from .._covariance.inducing import Inducing
from .._covariance.process import some_of
from .._covariance.workspace import report_jitter
from .._model.dataset import Dataset
from .._structure.sites import Sites
from .interface import Evaluation
from .low_rank.passes import Rows
from .parts.cores import Whitened
from .parts.effects import eliminate
from .posterior import Effects, Field, MeanEstimate, Posterior, local_posterior
from .profile import profile_further

_SOLVE_TOLERANCE = 1e-3  # of a change, which is itself small
_NEGLIGIBLE_WEIGHT = 1e-2  # of an old value in the new ones


class Growth(NamedTuple):
    """All rows, of which the last few positions are new."""

    dataset: Dataset
    order: Integers
    sites: Sites  # in that order
    neighbors: Integers  # of the new positions

    @property
    def n_old(self) -> int:
        return len(self.order) - len(self.neighbors)

    def values(self, positions: Integers, mean: MeanEstimate) -> Floats:
        rows = self.order[positions]
        both = np.hstack([self.dataset.design[rows], self.dataset.residuals[rows]])
        return widened(mean.removed_from(both))

    def regressed(self, inducing: Inducing | None = None) -> "_Regressions":
        """Regress each new site, with its noise, on its neighbours."""
        sites, added = self.sites, np.arange(self.n_old, len(self.order))
        used = np.union1d(self.neighbors[self.neighbors >= 0], added)
        sets = np.where(self.neighbors < 0, -1, np.searchsorted(used, self.neighbors))
        data = sites.data._replace(
            points=sites.data.points[used], noise=sites.data.noise[used]
        )
        if inducing is not None:
            data = data._replace(induced=inducing.loadings(data.points))
        last, sets = np.arange(len(used) - len(added), len(used)), sets.astype(np.int32)
        new = sites.covariance.regress(data, some_of(data, last), sets)
        report_jitter(new.jitter, sites.covariance.kernel, warn=False)
        floors = sites.covariance.resolution(sites.coordinates[added]) / 10
        spreads = np.sqrt(np.maximum(new.variances + data.noise[last], floors))
        links = SparseRows.from_padded(sets, new.weights)
        return _Regressions(used, links, spreads, data.induced, new.jitter)


class _Regressions(NamedTuple):
    used: Integers  # the positions that `links` numbers, with the new ones last
    links: SparseRows
    spreads: Floats  # the innovations' standard deviations
    loadings: Floats
    jitter: float

    def whitened(self, columns: Floats) -> Floats:
        errors = self.links.times(
            widened(-columns), plus=widened(columns[-len(self.spreads) :])
        )
        errors /= self.spreads[:, None]
        return errors

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.spreads).sum())


def grown_locally(growth: Growth, before: Evaluation) -> tuple[Evaluation, Posterior]:
    """Update a model whose queries share nothing but the mean."""
    new = growth.regressed()
    errors = new.whitened(growth.values(new.used, before.mean))
    after = profile_further(
        growth.dataset,
        before,
        len(errors),
        new.log_determinant(),
        [errors],
        new.jitter,
    )
    return after, local_posterior(
        growth.dataset, growth.order, growth.sites, after.mean
    )


def grown_with_inducing(
    growth: Growth, before: Evaluation, posterior: Posterior
) -> tuple[Evaluation, Posterior]:
    """Update the inducing values too."""
    effects = posterior.effects
    assert effects is not None
    assert effects.inducing is not None
    new = growth.regressed(effects.inducing)
    after, effects = _with_more_rows(
        growth.dataset,
        before,
        effects,
        new.whitened(new.loadings),
        new.whitened(growth.values(new.used, before.mean)),
        new.log_determinant(),
        new.jitter,
    )
    local = local_posterior(growth.dataset, growth.order, growth.sites, after.mean)
    # New sites come last, so the old ones keep their loadings.
    loadings = posterior.sites.induced
    if local.n_sites > posterior.n_sites:
        assert effects.inducing is not None
        points = local.sites.points[posterior.n_sites :]
        loadings = joined([loadings, effects.inducing.loadings(points)])
    sites = local.sites._replace(induced=loadings)
    return after, replace(local, sites=sites, effects=effects)


def grown_without_neighbors(
    dataset: Dataset, new: Rows, before: Evaluation, posterior: Posterior
) -> tuple[Evaluation, Posterior]:
    """Update inducing values that are all there is, given the last rows of the dataset."""
    effects = posterior.effects
    assert effects is not None
    assert effects.inducing is not None
    loadings, diagonal = new.projected(effects.inducing)
    spreads = np.sqrt(diagonal)[:, None]
    after, effects = _with_more_rows(
        dataset,
        before,
        effects,
        loadings / spreads,
        widened(before.mean.removed_from(new.values) / spreads),
        float(np.log(diagonal).sum()),
        0.0,
    )
    weights = dataset.least_squares + after.mean.weights
    return after, replace(
        posterior, weights=weights, weights_root=after.mean.root(), effects=effects
    )


def _with_more_rows(
    dataset: Dataset,
    before: Evaluation,
    effects: Effects,
    loadings: Floats,
    values: Floats,
    log_determinant: float,
    jitter: float,
) -> tuple[Evaluation, Effects]:
    """Condition inducing values on new whitened rows: M gains (G F)' (G F)."""
    assert effects.dense_precision is not None
    means = widened(effects.means)
    errors = values - product(loadings, means)
    # The old precision's root takes the place of the prior's rows.
    root = effects.dense_precision.as_matrix()
    columns = Whitened(loadings[:0], loadings, loadings[:0], root)
    precision = Cholesky.of(columns.inner(columns))
    left, change = eliminate(
        Whitened(errors[:0], errors, errors[:0], np.zeros_like(means)),
        columns,
        precision,
    )
    gain = np.log(precision.pivots() / effects.dense_precision.pivots()).sum()
    after = profile_further(
        dataset, before, len(errors), log_determinant + gain, left.blocks, jitter
    )
    means = _shift(before, after).removed_from(means + change)
    return after, replace(effects, means=means, dense_precision=precision)


def grown_with_field(
    growth: Growth, before: Evaluation, posterior: Posterior, separate: Floats
) -> tuple[Evaluation, Posterior]:
    """Update a latent field, given the new rows' noise that their sites leave out.

    Only what the new sites depend on is factored again. The rest follow them as before.
    """
    assert posterior.field is not None
    distribution, nodes, _ = posterior.field
    new = growth.regressed()
    n_old = growth.n_old
    n_new, old = len(separate), new.used[: -len(separate)]
    on_old = new.links.columns < len(old)
    sums = new.links._replace(
        columns=nodes[old][np.where(on_old, new.links.columns, 0)],
        entries=new.links.entries * on_old,
    )
    part, ancestors = distribution.behind(sums, _NEGLIGIBLE_WEIGHT)
    new_nodes = np.arange(n_new, dtype=np.int32)
    numbers = np.searchsorted(ancestors, nodes[old]).astype(np.int32)
    columns = np.r_[numbers, len(part) + new_nodes][new.links.columns]
    prior = part.followed_by(new.links._replace(columns=columns), new.spreads).factor()

    # The new values' prior means follow from the old ones' posterior means.
    known = widened(np.pad(posterior.sites.values[old], [(0, n_new), (0, 0)]))
    expected = (
        Recursion.independent(len(old))
        .followed_by(new.links, new.spreads)
        .solve(known)[-n_new:]
    )
    errors = growth.values(new.used[-n_new:], before.mean) - expected

    precision = Precision.of(prior, np.r_[np.zeros(len(part)), 1 / separate])
    right = precision.distribution.blank(errors.shape[1])
    right[-n_new:] = errors / separate[:, None]
    change = precision.solve(right, _SOLVE_TOLERANCE)
    innovations = prior.times(change)
    after = profile_further(
        growth.dataset,
        before,
        n_new,
        precision.log_determinant() + np.log(separate).sum(),
        [(errors - change[-n_new:]) / np.sqrt(separate)[:, None], innovations],
        new.jitter,
    )

    pushes = distribution.blank(change.shape[1])
    pushes[ancestors] = innovations[:-n_new] * part.innovations[:, None]
    width = posterior.sites.values.shape[1]
    values = np.vstack(
        [
            posterior.sites.values + distribution.solve(pushes)[nodes, :width],
            (expected + change[-n_new:])[:, :width],
        ]
    )
    places = np.r_[ancestors, n_old + new_nodes].astype(np.int32)
    field = Field(
        distribution.overwritten(places, precision.distribution),
        np.r_[nodes, n_old + new_nodes],
    )
    values = _shift(before, after).removed_from(values)
    return after, replace(
        Posterior.given(growth.sites, values, growth.dataset, after.mean), field=field
    )


def _shift(before: Evaluation, after: Evaluation) -> MeanEstimate:
    return after.mean._replace(weights=after.mean.weights - before.mean.weights)
