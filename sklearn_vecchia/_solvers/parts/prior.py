"""An approximation on a dataset, and the model's prior on it under one kernel.

Arrays of the factor are by *node*. Arrays of the data are by *place*: the dataset's rows,
sorted by their nodes. The two are the same unless several rows share a site.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._algebra.sparse import SparseRows
from ..._backends import Backend
from ..._compiled.algebra.blocks import FAILED, Observations
from ..._compiled.jit import Floats, Integers
from ..._covariance.effects import Levels, Split, scaled
from ..._covariance.geometry import Feature, embed
from ..._covariance.inducing import Inducing
from ..._covariance.lowering import LoweredKernel, lower
from ..._covariance.process import Covariance
from ..._model.dataset import Dataset, taken
from ..._spatial.tiling import invert
from ..._structure.approximation import Approximation
from ..._structure.repeats import field_sites
from ..._structure.sites import Sites
from ..._structure.steps import DeferredStructure
from .pattern import Pattern


@dataclass(frozen=True, eq=False)
class Layout:
    """All of a solver that no value of theta changes."""

    approximation: Approximation
    dataset: Dataset
    site_dataset: Dataset  # the dataset itself, if it is Gaussian
    site_of_row: Integers | None  # None if each row is its own site
    levels: Levels
    _points: dict[tuple[Feature, ...], Floats] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, approximation: Approximation, dataset: Dataset, kernel: Kernel) -> Self:
        split = Split.of(kernel, dataset.n_columns, approximation.effect_terms)
        may_share = len(approximation.order) < len(dataset)
        sites, site_of_row = field_sites(dataset, split.rest, may_share)
        shared = site_of_row if len(sites) < len(dataset) else None
        levels = Levels.of(dataset.coordinates, split.components)
        return cls(approximation, dataset, sites, shared, levels)

    def with_inference(self, inference: str) -> Self:
        return self._with_like(replace(self.approximation, inference=inference))

    def without_neighbors(self) -> Self:
        """Hold ungrouped neighbours only as the pattern's links, until they are read."""
        pattern = self.pattern
        structure = DeferredStructure(pattern.order, pattern.structure, pattern.width)
        return self._with_like(replace(self.approximation, structure=structure))

    def _with_like(self, approximation: Approximation) -> Self:
        """Change what no array depends on, and share those that are costly."""
        twin = replace(self, approximation=approximation)
        vars(twin).update(pattern=self.pattern, rows=self.rows, _points=self._points)
        return twin

    @cached_property
    def pattern(self) -> Pattern:
        structure = self.approximation.structure
        return Pattern.of(
            structure.order, structure.neighbors, self.site_dataset.coordinates
        )

    @cached_property
    def rows(self) -> Integers:
        """The dataset's row at each place."""
        if self.site_of_row is None:
            return self.pattern.rows
        return np.argsort(invert(self.pattern.rows)[self.site_of_row], kind="stable")

    @cached_property
    def indicators(self) -> SparseRows:
        """Z by place, for unit variances."""
        return self.levels.indicators(self.dataset.coordinates[self.rows])[0]

    def observations(self, features: list[Feature]) -> Observations:
        """Gather the sites by node, without their values."""
        sites, rows, key = self.site_dataset, self.pattern.rows, tuple(features)
        if key not in self._points:
            self._points[key] = embed(sites.coordinates.take(rows, axis=0), features)
        shares = np.empty(0) if sites.weights is None else 1 / sites.weights[rows]
        noise, no_values = taken(sites.noise, rows), np.empty((0, 0))
        return Observations(self._points[key], noise, no_values, shares=shares)

    def split(self, kernel: Kernel) -> Split:
        return Split.of(kernel, self.dataset.n_columns, self.approximation.effect_terms)

    def sites(self, kernel: Kernel) -> Sites:
        """Arrange the sites by position, under what the random effects leave of a kernel."""
        covariance = Covariance.of(self.split(kernel).rest, self.dataset.n_columns)
        return Sites.of(self.site_dataset, covariance, self.approximation.order)

    def spread(self, by_node: Floats) -> Floats:
        """Give each place its node's values."""
        if self._members is None:
            return by_node
        return np.repeat(by_node, np.diff(self._members.starts), axis=0)

    def first(self, by_place: Floats) -> Floats:
        """Give each node the values of its first place."""
        return (
            by_place if self._members is None else by_place[self._members.starts[:-1]]
        )

    def summed(self, by_place: Floats) -> Floats:
        """Give each node the sum over its places."""
        if self._members is None:
            return by_place
        if by_place.ndim == 1:
            return np.add.reduceat(by_place, self._members.starts[:-1])
        return self._members.times(by_place)

    @cached_property
    def _members(self) -> SparseRows | None:
        """A row per node, with ones at its places. None if each has one."""
        if self.site_of_row is None:
            return None
        n_rows = len(self.dataset)
        starts = np.r_[0, np.cumsum(np.bincount(self.site_of_row)[self.pattern.rows])]
        return SparseRows(starts, np.arange(n_rows, dtype=np.int32), np.ones(n_rows))


@dataclass(frozen=True, eq=False)
class Prior:
    """The effects' columns U = [Z | F], and the covariance K - F F' that they leave.

    F holds the loadings K_xz K_zz^(-1/2) on inducing values (full-scale Vecchia: Gyger,
    Furrer and Sigrist 2025). Every effect has a standard normal prior.
    """

    layout: Layout
    backend: Backend
    split: Split
    lowered: LoweredKernel  # of the rest
    data: Observations  # by node, with F and with the noise that is inside the factor
    inducing: Inducing | None

    @classmethod
    def at(cls, layout: Layout, kernel: Kernel, backend: Backend) -> Self:
        """Raise `LinAlgError` if the inducing values have no valid covariance."""
        split, sites = layout.split(kernel), layout.site_dataset
        lowered = lower(split.rest, sites.n_columns)
        data = layout.observations(lowered.features)
        prior = cls(layout, backend, split, lowered, data, None)
        if not len(chosen := layout.approximation.inducing_sites):
            return prior
        points = embed(sites.coordinates[chosen], lowered.features)
        inducing = Inducing.at(prior._induced_part(gradient=False), points)
        if inducing.jitter == FAILED:
            raise np.linalg.LinAlgError
        data = data._replace(induced=inducing.loadings(data.points))
        return replace(prior, data=data, inducing=inducing)

    def with_more_noise(self, noise: Floats | float) -> Self:
        """Change the noise that is inside the factor."""
        return replace(self, data=self.data._replace(noise=self.data.noise + noise))

    @property
    def n_levels(self) -> int:
        return len(self.layout.levels)

    @property
    def n_effects(self) -> int:
        """Count the columns of U, with those that pad F to whole vectors."""
        return self.n_levels + self.data.induced.shape[1]

    @cached_property
    def indicators(self) -> SparseRows:
        """Z, by place."""
        return scaled(self.layout.indicators, self.split.scales)

    @cached_property
    def factor(self) -> tuple[SparseRows, float]:
        """Vecchia's inverse Cholesky factor of K - F F' and its noise, and its jitter."""
        factor, jitter = self.layout.pattern.factor(
            self.lowered, self.data, self.backend
        )
        if jitter == FAILED:
            raise np.linalg.LinAlgError
        return factor, jitter

    def effects_times(self, effects: Floats) -> Floats:
        """Compute U b by place, for one vector b."""
        of_levels, of_inducing = np.split(effects, [self.n_levels])
        total = np.zeros(len(self.layout.dataset))
        if self.n_levels:
            total += self.indicators.times_vector(of_levels)
        if self.inducing is not None:
            total += self.layout.spread(
                np.einsum("ij,j->i", self.data.induced, of_inducing)
            )
        return total

    def pull_back_factor(self, by_factor: SparseRows) -> tuple[Floats, float]:
        """Do as `Pattern.pull_back`, which overwrites `by_factor`."""
        n_columns = self.layout.dataset.n_columns
        adjoint = lower(self.split.rest, n_columns, gradient=True, adjoint=True)
        return self.layout.pattern.pull_back(
            adjoint, self.data, by_factor, self.backend
        )

    def pull_back_loadings(
        self, by_loadings: Floats, pulled_back: SparseRows
    ) -> Floats:
        """Turn derivatives by F, which are overwritten, into those by the rest's theta.

        Each block had F F' subtracted, so with A = `pulled_back` and the factor G, the
        blocks add -(G'A + A'G) F to them first.
        """
        assert self.inducing is not None
        factor, loadings = self.factor[0], self.data.induced
        negated = pulled_back._replace(entries=-pulled_back.entries)
        factor.transposed_times(negated.times(loadings), plus=by_loadings)
        negated.transposed_times(factor.times(loadings), plus=by_loadings)
        adjoint = self._induced_part(gradient=True)
        return self.inducing.gradient(adjoint, self.data.points, loadings, by_loadings)

    def _induced_part(self, gradient: bool) -> LoweredKernel:
        return lower(
            self.split.rest,
            self.layout.dataset.n_columns,
            gradient=gradient,
            adjoint=gradient,
            latent=True,
            terms=self.layout.approximation.inducing_terms,
        )
