"""Keep of a solved system just what prediction needs, and turn that into a posterior."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._algebra.precision import Precision, Probed
from ..._compiled.jit import Floats
from ..._structure.sites import Sites
from ..posterior import (
    Effects,
    Field,
    MeanEstimate,
    Posterior,
    RandomEffects,
    SparseLevels,
)
from .cores import Whitened
from .effects import System
from .factorised import JointPrecision
from .prior import Layout


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The model given each of some columns: the design, then the targets."""

    layout: Layout
    smoothed: Floats  # by node
    effects: Effects | None  # whose arrays are by node, not yet by site
    precision: Precision | Probed | None  # of any latent field
    error: float = 0.0  # of standard deviations, from factorising the levels

    @classmethod
    def of(cls, system: System, smoothed: Floats, whitened: Whitened) -> Self:
        """Take the results of `System.whiten`."""
        prior, precision = system.core.prior, system.core.precision
        layout, effects, error = prior.layout, None, 0.0
        if prior.n_effects:
            effects = Effects(
                whitened.effects, prior.inducing, dense_precision=system.dense_precision
            )
            if prior.n_levels:
                keys = _shared_keys(layout)
                random = RandomEffects(layout.levels, prior.split.scales, keys)
                effects = replace(effects, random=random)
            if system.sparse_precision is not None:
                fits = (
                    whitened.effects[:, :0]
                    if system.dense is None
                    else system.dense.effects
                )
                indicators, of_levels = prior.indicators, system.sparse_precision
                if precision is not None:  # whose values are free of the levels already
                    indicators = indicators._replace(entries=0 * indicators.entries)
                    of_levels, error = JointPrecision(
                        system.core, of_levels
                    ).calibrated()
                sparse = SparseLevels(indicators, of_levels, fits[: system.n_sparse])
                effects = replace(effects, sparse=sparse)
            if precision is not None and system.dense is not None:
                effects = replace(effects, dense_columns=system.dense.at_nodes)
        return cls(layout, smoothed, effects, precision, error)

    def probed(self) -> Self:
        """Make the solves that `posterior` needs, and let go of the prior's factor."""
        if not isinstance(self.precision, Precision):
            return self
        return replace(self, precision=self.precision.probed(self.layout.pattern.nodes))

    def posterior(
        self, sites: Sites, mean: MeanEstimate, shift: MeanEstimate
    ) -> Posterior:
        """Arrange all by position, with `shift` taken out of the targets' columns.

        The sites must have the noise that is inside the factor. Call `probed` first.
        """
        assert not isinstance(self.precision, Precision)
        nodes, effects = self.layout.pattern.nodes, self.effects
        values = shift.removed_from(self.smoothed)[nodes]
        if self.precision is None and not (effects and effects.random):
            sites, values = sites.pooled(values)
        posterior = Posterior.given(sites, values, self.layout.dataset, mean)
        if self.precision is not None:
            distribution, error = self.precision.calibrated_distribution()
            posterior = replace(
                posterior, field=Field(distribution, nodes, error + self.error)
            )
        if effects is None:
            return posterior

        effects = replace(effects, means=shift.removed_from(effects.means))
        if (random := effects.random) is not None:
            random = random._replace(site_keys=random.site_keys[nodes])
        if (sparse := effects.sparse) is not None:
            sparse = sparse._replace(indicators=sparse.indicators.take(nodes))
        if (columns := effects.dense_columns) is not None:
            columns = np.ascontiguousarray(columns[nodes, : len(effects.means)])
        return posterior.with_effects(
            replace(effects, random=random, sparse=sparse, dense_columns=columns)
        )


def _shared_keys(layout: Layout) -> Floats:
    """Give each node its rows' values in `levels.columns`, or NaN if they differ."""
    keys = layout.dataset.coordinates[:, layout.levels.columns][layout.rows]
    shared = layout.first(keys).copy()
    differs = (keys != layout.spread(shared)).any(axis=1)
    shared[layout.summed(differs * 1.0) > 0] = np.nan
    return shared
