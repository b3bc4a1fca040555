"""What prediction conditions on: distinct training sites, and the kernel."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.algebra.blocks import Observations
from .._compiled.algebra.substitution import add_weighted
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.tree import Tree
from .._covariance.process import Covariance
from .._input.basis import multiply
from .._input.dataset import Dataset
from .._spatial.search import as_points, build_tree, find_nearest
from .._structure.repeats import distinct_rows


class MeanEstimate(NamedTuple):
    """Generalised least squares, relative to the dataset's ordinary least squares."""

    weights: Floats  # (n_terms, n_targets)
    covariance: Floats  # (n_terms, n_terms)

    @classmethod
    def absent(cls) -> "MeanEstimate":
        return cls(np.empty((0, 0)), np.empty((0, 0)))


@dataclass(frozen=True)
class Posterior:
    """Training sites, whose values are the design and then the residuals."""

    covariance: Covariance
    sites: Observations
    tree: Tree | None  # None before any data
    weights: Floats  # (n_terms, n_targets) of the mean
    weights_root: Floats  # times its transpose, their covariance

    @classmethod
    def prior(cls, kernel: Kernel, n_columns: int, n_targets: int) -> Self:
        covariance = Covariance.of(kernel, n_columns)
        points = np.empty((0, len(covariance.latent.features)))
        sites = Observations(points, np.empty(0), np.empty((0, n_targets)))
        return cls(covariance, sites, None, np.empty((0, n_targets)), np.empty((0, 0)))

    @classmethod
    def given(cls, dataset: Dataset, kernel: Kernel, mean: MeanEstimate) -> Self:
        """Condition on a dataset's data."""
        covariance = Covariance.of(kernel, dataset.n_columns)
        coordinates = dataset.coordinates
        rows = Observations(
            covariance.points(coordinates),
            dataset.noise + covariance.noise(coordinates),
            np.hstack(
                [
                    dataset.design,
                    dataset.residuals - multiply(dataset.design, mean.weights),
                ]
            ),
        )
        firsts, site_of_row = distinct_rows(rows.points)
        if len(firsts) < len(coordinates):
            rows, coordinates = _pooled(rows, firsts, site_of_row), coordinates[firsts]
        eigenvalues, vectors = np.linalg.eigh(mean.covariance)
        return cls(
            covariance,
            rows._replace(values=as_points(rows.values)),
            build_tree(covariance.metric(coordinates)),
            dataset.least_squares + mean.weights,
            vectors * np.sqrt(np.maximum(eigenvalues, 0.0)),
        )

    def nearest_sites(self, scaled: Floats, count: int) -> tuple[Integers, Floats]:
        """Find up to `count` sites for each query, with their squared distances."""
        if self.tree is None:
            return np.empty((len(scaled), 0), np.int32), np.empty((len(scaled), 0))
        return find_nearest(self.tree, scaled, min(count, len(self.sites.points)))

    def interpolate(self, neighbors: Integers, weights: Floats) -> Floats:
        """Apply kriging weights to the sites' values, ignoring other neighbours."""
        totals = np.zeros((len(neighbors), self.sites.values.shape[1]))
        add_weighted(neighbors, weights, self.sites.values, totals)
        return totals

    def universal(self, design: Floats, interpolated: Floats) -> tuple[Floats, Floats]:
        """Return the mean, and the loadings of its error on the mean's coefficients."""
        n_terms = len(self.weights)
        mean = multiply(design, self.weights) + interpolated[:, n_terms:]
        return mean, multiply(design - interpolated[:, :n_terms], self.weights_root)


def _pooled(
    rows: Observations, firsts: Integers, site_of_row: Integers
) -> Observations:
    """Replace repeats by their precision-weighted mean, which loses nothing.

    Otherwise one site's repeats would fill a query's whole conditioning set.
    """
    least_noise = np.full(len(firsts), np.inf)
    np.minimum.at(least_noise, site_of_row, rows.noise)
    shares = np.ones(len(site_of_row))
    np.divide(least_noise[site_of_row], rows.noise, out=shares, where=rows.noise > 0)
    totals = np.bincount(site_of_row, shares)
    values = [
        np.bincount(site_of_row, shares * column) / totals for column in rows.values.T
    ]
    return Observations(
        rows.points[firsts], least_noise / totals, np.column_stack(values)
    )
