"""The linear model of coregionalisation in dense algebra, with values listed row by row."""

from dataclasses import dataclass

import numpy as np
from helpers import profile
from sklearn.gaussian_process.kernels import WhiteKernel

from sklearn_vecchia.kernels import Coregion


def between(stds, correlations, **options):
    """Make the `Coregion` of a matrix, whose correlations are listed below the diagonal."""
    matrix = np.eye(len(stds))
    matrix[np.tril_indices(len(stds), -1)] = correlations
    root = np.linalg.cholesky(matrix + np.tril(matrix, -1).T)
    loadings = np.arcsinh(
        (root / root.diagonal()[:, None])[np.tril_indices(len(stds), -1)]
    )
    return Coregion(variance=np.square(stds), loadings=loadings, **options)


def with_noise(matrix):
    return matrix * WhiteKernel(1.0, "fixed")


def terms_of(kernel):
    return (
        [*terms_of(kernel.k1), kernel.k2]
        if type(kernel).__name__ == "Sum"
        else [kernel]
    )


@dataclass
class Dense:
    """A kernel of `Coregion * field` terms, and a linear mean for each target."""

    kernel: object
    X: np.ndarray
    Y: np.ndarray
    design: object = lambda X: np.ones((len(X), 1))
    weights: object = 1.0
    known: object = 0.0
    restricted: bool = False

    def latent(self, left, right):
        return sum(
            np.kron(term.k2(left, right), term.k1.covariance)
            for term in terms_of(self.kernel)
        )

    @property
    def noise(self):
        last = terms_of(self.kernel)[-1]
        return last.k1.covariance * isinstance(last.k2, WhiteKernel)

    def covariance(self):
        ones, identity = np.ones(len(self.X)), np.eye(self.Y.shape[1])
        noise = np.kron(np.diag(ones / self.weights), self.noise)
        known = np.kron(np.diag(ones * self.known), identity)
        return self.latent(self.X, self.X) + noise + known

    def terms(self, X):
        return np.kron(self.design(X), np.eye(self.Y.shape[1]))

    @property
    def seen(self):
        return np.flatnonzero(~np.isnan(self.Y.ravel()))

    def profile(self):
        seen = self.seen
        square = self.covariance()[np.ix_(seen, seen)]
        return profile(
            square, self.terms(self.X)[seen], self.Y.ravel()[seen], self.restricted
        )

    def _kriged(self, seen, cross, prior, design):
        square, terms = self.covariance()[np.ix_(seen, seen)], self.terms(self.X)[seen]
        y = self.Y.ravel()[seen]
        _, coef, coef_cov = profile(square, terms, y)
        weights = np.linalg.solve(square, cross[seen]).T
        leftover = design - weights @ terms
        covariance = prior - weights @ cross[seen] + leftover @ coef_cov @ leftover.T
        return weights @ y + leftover @ coef, covariance

    def predict(self, queries, include_noise=True):
        prior = self.latent(queries, queries)
        prior = prior + include_noise * np.kron(np.eye(len(queries)), self.noise)
        return self._kriged(
            self.seen, self.latent(self.X, queries), prior, self.terms(queries)
        )

    def given_others(self, wanted):
        """Predict some entries of `Y.ravel()` from all others that are there."""
        whole = self.covariance()
        mean, covariance = self._kriged(
            np.setdiff1d(self.seen, wanted),
            whole[:, wanted],
            whole[np.ix_(wanted, wanted)],
            self.terms(self.X)[wanted],
        )
        return mean, np.sqrt(covariance.diagonal())


def simulated(kernel, n_rows, n_targets=3, present=0.75, seed=0):
    """Draw X and Y, with unlike means, and each target present on a share of the rows."""
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, 2))
    Y = np.tile(10.0 * np.arange(n_targets), (n_rows, 1))
    for term in terms_of(kernel):
        over_rows = np.linalg.cholesky(term.k2(X) + 1e-9 * np.eye(n_rows))
        Y += (
            over_rows
            @ rng.normal(size=Y.shape)
            @ np.linalg.cholesky(term.k1.covariance).T
        )
    return X, np.where(rng.random(Y.shape) < present, Y, np.nan)
