"""What a solver hands to prediction.

A query is regressed on a few sites, with weights w. Whatever else the data say reaches it
through what all queries share: the effects b, and any latent field at the sites. A column
c of the data is predicted as

    w' c[sites] + (u - w' U[sites]) E[b | c]

where u is the query's row of U. Under a latent field, the sites hold the field's mean given
each column, in place of the column. See "Prediction" in doc/mathematics.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._algebra.dense import Cholesky, product, widened
from .._algebra.sparse import NEGLIGIBLE_WEIGHT, Recursion, SparseRows
from .._compiled.algebra.blocks import Observations
from .._compiled.algebra.sparse import add_weighted
from .._compiled.jit import Flags, Floats, Integers
from .._covariance.effects import Levels, scaled
from .._covariance.inducing import Inducing
from .._covariance.process import Covariance, as_queries
from .._input.basis import multiply
from .._model.dataset import Dataset
from .._spatial.search import as_points
from .._structure.candidates import CandidateSearch
from .._structure.repeats import distinct_rows
from .._structure.sites import Sites, whole_noise


class MeanEstimate(NamedTuple):
    """Generalised least squares, relative to the dataset's ordinary least squares."""

    weights: Floats  # (n_terms, n_targets)
    covariance: Floats  # (n_terms, n_terms)

    @classmethod
    def absent(cls) -> "MeanEstimate":
        return cls(np.empty((0, 0)), np.empty((0, 0)))

    def root(self) -> Floats:
        """Return the matrix that, times its transpose, is the covariance."""
        eigenvalues, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.maximum(eigenvalues, 0.0))

    def distance(self, other: "MeanEstimate") -> float:
        """Measure how far another estimate is, in this one's standard errors."""
        errors = np.sqrt(self.covariance.diagonal())[:, None]
        return float(np.abs((other.weights - self.weights) / errors).max(initial=0))

    def removed_from(self, values: Floats) -> Floats:
        """Take the mean out of columns that follow a design's. Padding is dropped."""
        n_terms, n_targets = self.weights.shape
        design, targets = values[:, :n_terms], values[:, n_terms : n_terms + n_targets]
        if not n_terms:
            return targets
        return np.hstack([design, targets - multiply(design, self.weights)])


class Field(NamedTuple):
    """The errors of the sites' values, where those are estimates of a latent field."""

    distribution: Recursion
    nodes: Integers  # of each site
    error: float = 0.0  # of its standard deviations, as `Precision` measured it


class RandomEffects(NamedTuple):
    """What turns coordinates into rows of Z."""

    levels: Levels
    scales: Floats  # each component's prior standard deviation
    # (n_sites, n_columns) at `levels.columns`. NaN if a site's rows differ in them.
    site_keys: Floats

    def rows(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Return the queries' dense rows of Z, at the known levels and at unseen ones."""
        indicators, new_owners = self.levels.indicators(coordinates)
        size = len(self.levels)
        rows = scaled(indicators, self.scales).dense(size + len(new_owners))
        return rows[:, :size], rows[:, size:]


class SparseLevels(NamedTuple):
    """Levels that were eliminated before the dense effects."""

    indicators: SparseRows  # Z, by site
    precision: Cholesky
    coupling: Floats  # (n_levels, n_dense) their fit to each dense column

    def interpolate(self, neighbors: Integers, weights: Floats) -> Floats:
        """Compute w' Z[sites]. Neighbours that are no sites count as zero."""
        n_sites, n_levels = self.indicators.n_rows, self.precision.size
        is_site = (neighbors >= 0) & (neighbors < n_sites)
        codes, entries = (
            array.reshape(n_sites, -1)[neighbors[is_site]]
            for array in self.indicators[1:]
        )
        places = codes + n_levels * np.nonzero(is_site)[0][:, None]
        entries *= weights[is_site, None]
        totals = np.bincount(places.ravel(), entries.ravel(), len(neighbors) * n_levels)
        return totals.astype(float).reshape(-1, n_levels)


@dataclass(frozen=True)
class Effects:
    """The distribution of the effects b: the random effects, then the inducing values."""

    means: Floats  # (n_effects, n_values) given each column of the sites' values
    inducing: Inducing | None = None
    random: RandomEffects | None = None
    sparse: SparseLevels | None = None
    # Of the other effects. None if there are none, or if they were observed.
    dense_precision: Cholesky | None = None
    # Their columns by site, if those are not simply the sites' loadings.
    dense_columns: Floats | None = None

    @property
    def n_levels(self) -> int:
        return 0 if self.random is None else len(self.random.levels)

    @property
    def n_sparse(self) -> int:
        return 0 if self.sparse is None else self.n_levels

    def errors(
        self, coordinates: Floats, loadings: Floats, interpolated: Floats
    ) -> tuple[Floats, Floats]:
        """Return u - w' U[sites], and the queries' loadings on unseen levels."""
        if self.random is None:
            return loadings - interpolated, loadings[:, :0]
        known, unseen = self.random.rows(coordinates)
        rows = known if self.inducing is None else np.hstack([known, loadings])
        return rows - interpolated, unseen

    def sparse_loadings(self, errors: Floats) -> Floats:
        """Whiten `errors` for the sparse levels' uncertainty, given the dense effects."""
        if self.sparse is None:
            return errors[:, :0]
        return self.sparse.precision.whiten(widened(errors[:, : self.n_sparse]))

    def dense_loadings(self, errors: Floats) -> Floats:
        """Whiten `errors` for the dense effects' uncertainty."""
        if self.dense_precision is None:
            return errors[:, :0]
        of_levels, others = np.hsplit(errors, [self.n_sparse])
        if self.sparse is not None:
            others = others - product(of_levels, self.sparse.coupling)
        return self.dense_precision.whiten(widened(others))


@dataclass(frozen=True)
class Posterior:
    """Sites, whose values are the design and then the residuals, and what is shared."""

    covariance: Covariance  # without the random effects that are in `effects`
    sites: Observations
    search: CandidateSearch | None  # None if there are no sites
    weights: Floats  # (n_terms, n_targets) of the mean
    weights_root: Floats  # times its transpose, their covariance
    effects: Effects | None = None
    field: Field | None = None

    @classmethod
    def prior(cls, kernel: Kernel, n_columns: int, n_targets: int) -> Self:
        covariance = Covariance.of(kernel, n_columns)
        points = np.empty((0, len(covariance.latent.features)))
        sites = Observations(points, np.empty(0), np.empty((0, n_targets)))
        return cls(covariance, sites, None, np.empty((0, n_targets)), np.empty((0, 0)))

    @classmethod
    def given(
        cls, sites: Sites, values: Floats, dataset: Dataset, mean: MeanEstimate
    ) -> Self:
        return cls(
            sites.covariance,
            sites.data._replace(values=as_points(values)),
            sites.search,
            dataset.least_squares + mean.weights,
            mean.root(),
        )

    def with_effects(self, effects: Effects) -> Self:
        sites = self.sites
        if effects.inducing is not None:
            sites = sites._replace(induced=effects.inducing.loadings(sites.points))
        return replace(self, sites=sites, effects=effects)

    @property
    def is_prior(self) -> bool:
        return self.search is None and self.effects is None

    @property
    def is_dense(self) -> bool:
        """Whether the inducing values are the responses themselves."""
        if self.search is not None or self.effects is None:
            return False
        return self.effects.dense_precision is None

    @property
    def n_sites(self) -> int:
        return len(self.sites.points)

    @property
    def n_levels(self) -> int:
        return 0 if self.effects is None else self.effects.n_levels

    def embed(self, coordinates: Floats) -> Observations:
        """Put queries in the form that `Covariance.regress` reads."""
        points = self.covariance.points(coordinates)
        if self.effects is None or self.effects.inducing is None:
            return as_queries(points)
        return as_queries(points, self.effects.inducing.loadings(points))

    def prior_variances(self, coordinates: Floats) -> Floats:
        """Compute the latent variance without any data, that of random effects included."""
        variances = self.covariance.variances(coordinates)
        if self.effects is None or (random := self.effects.random) is None:
            return variances
        entries = scaled(
            random.levels.indicators(coordinates)[0], random.scales
        ).entries
        return variances + np.square(entries).reshape(len(coordinates), -1).sum(axis=1)

    def nearest_sites(self, scaled: Floats, count: int) -> tuple[Integers, Floats]:
        """Find up to `count` sites for each query, with their squared distances."""
        if self.search is None:
            return np.empty((len(scaled), 0), np.int32), np.empty((len(scaled), 0))
        return self.search.nearest(scaled, count)

    def are_twins(self, coordinates: Floats, neighbors: Integers) -> Flags:
        """Flag the neighbours that have the same latent value as their query."""
        points = self.covariance.points(coordinates)
        are_equal = self.sites.points[:, :1][neighbors] == points[:, None, :1]
        flags = are_equal.all(axis=2) & (neighbors >= 0)
        rows, ranks = np.nonzero(flags)
        if self.effects and self.effects.random:
            points = np.hstack(
                [points, coordinates[:, self.effects.random.levels.columns]]
            )
        keys = self._keys(neighbors[rows, ranks])
        flags[rows, ranks] = (keys == points[rows]).all(axis=1)
        return flags

    def most_twins(self) -> int:
        """Count the sites of the latent value that has most."""
        if not self.n_sites:
            return 0
        return int(np.bincount(distinct_rows(self._keys(slice(None)))[1]).max())

    def _keys(self, sites: Integers | slice) -> Floats:
        if self.effects is None or self.effects.random is None:
            return self.sites.points[sites]
        return np.hstack(
            [self.sites.points[sites], self.effects.random.site_keys[sites]]
        )

    def interpolate(self, neighbors: Integers, weights: Floats) -> Floats:
        """Compute w' c[sites] for the sites' values, and then for the columns of U.

        Neighbours that are no sites count as zero.
        """

        def weighted(columns: Floats) -> Floats:
            totals = np.zeros((len(neighbors), columns.shape[1]))
            add_weighted(neighbors, weights, columns, totals)
            return totals

        parts, effects = [weighted(self.sites.values)], self.effects
        if effects is None:
            return parts[0]
        if effects.sparse is not None:
            parts.append(effects.sparse.interpolate(neighbors, weights))
        columns = effects.dense_columns
        parts.append(weighted(self.sites.induced if columns is None else columns))
        return np.hstack(parts)

    def add_effects(
        self, coordinates: Floats, loadings: Floats, interpolated: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Complete the prediction of each column. Also return both `Effects.errors`."""
        totals, of_effects = np.hsplit(interpolated, [self.sites.values.shape[1]])
        if self.effects is None:
            return totals, of_effects, of_effects
        errors, unseen = self.effects.errors(coordinates, loadings, of_effects)
        return totals + product(errors, self.effects.means), errors, unseen

    def shared_variances(
        self,
        coordinates: Floats,
        loadings: Floats,
        neighbors: Integers,
        weights: Floats,
    ) -> Floats:
        """Compute the variance that a field and dense effects add to regressions on sites.

        Sparse levels are left out, since they cost the square of their number.
        """
        variances = np.zeros(len(neighbors))
        if self.field is not None:
            nodes = np.where(neighbors < 0, neighbors, self.field.nodes[neighbors])
            variances += self.field.distribution.variances(
                nodes, weights, NEGLIGIBLE_WEIGHT
            )
        if self.effects is not None and self.effects.dense_precision is not None:
            of_effects = self.interpolate(neighbors, weights)[
                :, self.sites.values.shape[1] :
            ]
            errors, _ = self.effects.errors(coordinates, loadings, of_effects)
            whitened = self.effects.dense_loadings(errors)
            variances += np.einsum("ij,ij->i", whitened, whitened)
        return variances

    def universal(self, design: Floats, interpolated: Floats) -> tuple[Floats, Floats]:
        """Return the mean, and the loadings of its error on the mean's coefficients."""
        n_terms = len(self.weights)
        mean = multiply(design, self.weights) + interpolated[:, n_terms:]
        return mean, multiply(design - interpolated[:, :n_terms], self.weights_root)


def local_posterior(
    dataset: Dataset, order: Integers | None, sites: Sites, mean: MeanEstimate
) -> Posterior:
    """Condition on the responses themselves, with nothing shared."""
    values = mean.removed_from(dataset.values())
    pooled = sites.pooled(values if order is None else values.take(order, axis=0))
    return Posterior.given(*pooled, dataset, mean)


def dense_posterior(dataset: Dataset, kernel: Kernel, mean: MeanEstimate) -> Posterior:
    """Condition exactly. The responses are the inducing values, so no site is left."""
    covariance = Covariance.of(kernel, dataset.n_columns)
    points = covariance.points(dataset.coordinates)
    inducing = Inducing.at(covariance.latent, points, whole_noise(dataset, covariance))
    values = mean.removed_from(dataset.values())
    means = inducing.checked(kernel).root.whiten(widened(values.T)).T
    none = Observations(points[:0], np.empty(0), as_points(values[:0]))
    weights = dataset.least_squares + mean.weights
    posterior = Posterior(covariance, none, None, weights, mean.root())
    return posterior.with_effects(Effects(means, inducing))
