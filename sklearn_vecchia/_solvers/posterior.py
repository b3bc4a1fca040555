"""What prediction conditions on: distinct training sites, and the kernel."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._backends import Backend, spans
from .._compiled.algebra.blocks import Observations, kriging_weights
from .._compiled.algebra.substitution import add_weighted
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.tree import Tree
from .._covariance.geometry import Metric, embed
from .._covariance.lowering import LoweredKernel, lower, uniform_noise
from .._covariance.workspace import supplied_matrices, workspace
from .._input.basis import multiply
from .._input.dataset import Dataset
from .._spatial.search import as_points, build_tree, find_nearest
from .._structure.repeats import distinct_rows


@dataclass(frozen=True)
class Covariance:
    """A fixed kernel, split into a latent process and independent noise."""

    kernel: Kernel
    latent: LoweredKernel
    metric: Metric
    uniform_noise: float | None  # None if the noise may vary from place to place

    @classmethod
    def of(cls, kernel: Kernel, n_columns: int) -> Self:
        return cls(
            kernel,
            lower(kernel, n_columns, latent=True),
            Metric.of(kernel, n_columns).steadied(),
            uniform_noise(kernel, n_columns),
        )

    def points(self, coordinates: Floats) -> Floats:
        """Compute the features that the block routine reads."""
        return embed(coordinates, self.latent.features)

    def noise(self, coordinates: Floats) -> Floats:
        """Compute the variance that the kernel gives to a row with itself alone."""
        if self.uniform_noise is not None:
            return np.full(len(coordinates), self.uniform_noise)
        chunks = (coordinates[span] for span in spans(len(coordinates), 32))
        noise = [
            self.kernel(rows).diagonal() - self.kernel(rows, rows).diagonal()
            for rows in chunks
        ]
        return np.maximum(np.concatenate(noise), 0.0)

    def regress(
        self, data: Observations, queries: Floats, neighbors: Integers
    ) -> tuple[Floats, Floats, float]:
        """Return kriging weights, latent variances, and the largest jitter needed."""
        blocks = (
            np.vstack([data.points[rows[rows >= 0]], query])
            for rows, query in zip(neighbors, queries, strict=True)
        )
        weights, variances, jitters = (
            np.zeros(neighbors.shape),
            *np.empty((2, len(queries))),
        )
        kriging_weights(
            self.latent.program,
            supplied_matrices(self.latent, blocks),
            data._replace(values=np.empty((0, 0))),
            queries,
            neighbors,
            workspace(self.latent, neighbors.shape[1] + 1),
            weights,
            variances,
            jitters,
        )
        is_finite = np.isfinite(variances).all() and np.isfinite(weights).all()
        return weights, variances, float(jitters.max()) if is_finite else np.inf

    def queries_per_chunk(self, n_neighbors: int, backend: Backend) -> int:
        """Choose a batch that outweighs the cost of scheduling it, in little memory."""
        entries = 2**25 if backend.is_remote else 2**21
        if self.latent.fallback is not None:
            entries = 2**20
        return max(entries // max(n_neighbors + 1, 32) ** 2, 1)


@dataclass(frozen=True)
class Posterior:
    """Training sites, whose values are the design and then the residuals."""

    covariance: Covariance
    sites: Observations
    tree: Tree | None  # None before any data
    weights: Floats  # (n_terms, n_targets) of the mean
    weights_root: Floats  # times its transpose, their covariance
    has_warned: bool = False  # of singular blocks, during the fit

    @classmethod
    def prior(cls, kernel: Kernel, n_columns: int, n_targets: int) -> Self:
        covariance = Covariance.of(kernel, n_columns)
        points = np.empty((0, len(covariance.latent.features)))
        sites = Observations(points, np.empty(0), np.empty((0, n_targets)))
        return cls(covariance, sites, None, np.empty((0, n_targets)), np.empty((0, 0)))

    @classmethod
    def given(
        cls,
        dataset: Dataset,
        kernel: Kernel,
        weights: Floats,
        weights_cov: Floats,
        has_warned: bool,
    ) -> Self:
        """Condition on a dataset's data. `weights` are relative to its least squares."""
        covariance = Covariance.of(kernel, dataset.n_columns)
        coordinates = dataset.coordinates
        rows = Observations(
            covariance.points(coordinates),
            dataset.noise + covariance.noise(coordinates),
            np.hstack(
                [dataset.design, dataset.residuals - multiply(dataset.design, weights)]
            ),
        )
        firsts, site_of_row = distinct_rows(rows.points)
        if len(firsts) < len(coordinates):
            rows, coordinates = _pooled(rows, firsts, site_of_row), coordinates[firsts]
        eigenvalues, vectors = np.linalg.eigh(weights_cov)
        return cls(
            covariance,
            rows._replace(values=as_points(rows.values)),
            build_tree(covariance.metric(coordinates)),
            dataset.least_squares + weights,
            vectors * np.sqrt(np.maximum(eigenvalues, 0.0)),
            has_warned,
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
