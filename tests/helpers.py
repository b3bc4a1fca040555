"""Data, shorthand, and slow but plain references that share no code with the package."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
from contextlib import ExitStack, contextmanager

import numpy as np
import sklearn
from scipy import stats
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, clone
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.utils import estimator_html_repr

from sklearn_vecchia import VecchiaGaussianProcessClassifier as Classifier  # noqa: F401
from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia import VecchiaGeneralizedRegressor as Generalized  # noqa: F401
from sklearn_vecchia.kernels import Categorical, Columns


def noisy_matern(length_scale=0.3, nu=1.5, noise=0.1, variance=2.0):
    return ConstantKernel(variance) * Matern(length_scale, nu=nu) + WhiteKernel(noise)


def refined(kernel=None, **parameters):
    """Make a regressor that keeps its kernel as given."""
    return Vecchia(
        noisy_matern() if kernel is None else kernel, optimizer=None, **parameters
    )


def fixed(kernel=None, **parameters):
    """Make one that also adds nothing to the paper's method."""
    return refined(kernel, **{"approximation_tol": None} | parameters)


def exact(kernel=None, **parameters):
    """Make one that also has enough neighbours to be exact."""
    return fixed(kernel, n_neighbors=1000, n_neighbors_predict=1000, **parameters)


def field(n, kernel=None, n_columns=2, seed=0, n_queries=15):
    """Draw X, y from the exact model, with a mean of 3, and some queries."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, n_columns))
    covariance = (noisy_matern() if kernel is None else kernel)(X) + 1e-10 * np.eye(n)
    y = 3 + np.linalg.cholesky(covariance) @ rng.normal(size=n)
    return X, y, rng.random((n_queries, n_columns))


_ROUGH = Matern(0.1, nu=0.5)
_EFFECT = ConstantKernel(0.5) * Columns(Categorical(), 2)
# The kernel, the parameters and the number of places that lead to each way of solving.
SOLVERS = {
    "response": (_ROUGH + WhiteKernel(0.02), {}, 1500),
    "pooled": (_ROUGH + WhiteKernel(0.3), {}, 1100),
    "inducing": (RBF(0.3) + WhiteKernel(0.3), {}, 1500),
    "latent": (Matern(0.3) + WhiteKernel(0.5), {"n_inducing": 0}, 1500),
    "grouped": (Columns(_ROUGH, [0, 1]) + _EFFECT + WhiteKernel(0.1), {}, 1500),
    "dense": (_ROUGH + WhiteKernel(0.1), {}, 400),
}


def case_for(solver):
    """Return a regressor that will choose this solver, and X, y drawn from its kernel."""
    (kernel, parameters, n), rng = SOLVERS[solver], np.random.default_rng(0)
    X = rng.random((n, 2))
    if solver == "pooled":
        X = X[rng.permutation(np.r_[:n, [0, 1, 2] * 40])]
    if solver == "grouped":
        X = np.c_[X, rng.integers(0, 400, n)]
    y = 3 + np.linalg.cholesky(kernel(X)) @ rng.normal(size=len(X))
    return refined(kernel, **parameters), X, y


def waves(n, seed=0, noise=0.1):
    """Make a large data set cheaply."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + np.abs(X[:, 0] - X[:, 1])
    return X, y + noise * rng.normal(size=n)


def grid(side, n_dimensions=2):
    axes = np.meshgrid(*[np.linspace(0, 1, side)] * n_dimensions, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, n_dimensions)


def brute_maxmin(X):
    order = [np.argmin(((X - X.mean(axis=0)) ** 2).sum(axis=1))]
    gaps = np.full(len(X), np.inf)
    for _ in range(len(X) - 1):
        gaps = np.minimum(gaps, sum((x - x[order[-1]]) ** 2 for x in X.T))
        gaps[order[-1]] = -1
        order.append(np.argmax(gaps))
    return np.array(order)


def brute_neighbors(X, count):
    indices = np.full((len(X), count), -1)
    for i in range(1, len(X)):
        squared = sum((x[:i] - x[i]) ** 2 for x in X.T)
        nearest = np.argsort(squared, kind="stable")[:count]
        indices[i, : len(nearest)] = nearest
    return indices


def conditioning_sets(neighbors, groups):
    """Apply the paper's definition of the grouped sets."""
    unions = {}
    for i, (row, group) in enumerate(zip(neighbors, groups, strict=True)):
        unions.setdefault(group, set()).update([i, *row[row >= 0]])
    return [sorted(j for j in unions[group] if j < i) for i, group in enumerate(groups)]


def dense_factor(covariance, sets):
    """Build the approximate inverse Cholesky factor, one regression per row."""
    factor = np.zeros_like(covariance)
    for i, given in enumerate(sets):
        weights = np.linalg.solve(
            covariance[np.ix_(given, given)], covariance[given, i]
        )
        factor[i, i], factor[i, given] = 1, -weights
        factor[i] /= np.sqrt(covariance[i, i] - weights @ covariance[given, i])
    return factor


def implied_covariance(gp, kernel=None):
    """Return the covariance of the training rows under a fitted approximation."""
    kernel, X = kernel or gp.kernel_, gp.X_train_[gp.order_]
    sets = conditioning_sets(gp.neighbors_, gp.groups_)
    factor = dense_factor(kernel(X) + gp.alpha * np.eye(len(X)), sets)
    ranks = np.argsort(gp.order_)
    return np.linalg.inv(factor.T @ factor)[np.ix_(ranks, ranks)]


def profile(covariance, design, y, restricted=False):
    """Return the profile log-likelihood, the coefficients and their covariance."""
    return _profile(cho_factor(covariance), design, y, restricted)


def _profile(factor, design, y, restricted=False):
    solved = cho_solve(factor, design)
    coef_cov = np.linalg.inv(design.T @ solved)
    coef = coef_cov @ solved.T @ y
    residual = y - design @ coef
    log_determinant = np.log(2 * np.pi * factor[0].diagonal() ** 2).sum()
    total = log_determinant + residual @ cho_solve(factor, residual)
    if restricted:
        total -= np.linalg.slogdet(2 * np.pi * coef_cov)[1]
    return -total / 2, coef, coef_cov


def universal_kriging(kernel, X, y, queries, design, query_design, noise=1e-10):
    factor, cross = cho_factor(kernel(X) + noise * np.eye(len(X))), kernel(X, queries)
    _, coef, coef_cov = _profile(factor, design, y)
    weights = cho_solve(factor, cross).T
    leftover = query_design - weights @ design
    conditional = kernel(queries) - weights @ cross
    return weights @ y + leftover @ coef, conditional + leftover @ coef_cov @ leftover.T


def ordinary_kriging(kernel, X, y, queries, noise=1e-10):
    ones = np.ones((len(X), 1)), np.ones((len(queries), 1))
    return universal_kriging(kernel, X, y, queries, *ones, noise)


def nearest_rows(X, queries, count):
    return np.argsort(cdist(queries, X), axis=1)[:, :count]


def differences(function, theta, step=1e-5):
    """Differentiate centrally, along a new last axis."""
    steps = step * np.eye(len(theta))
    return np.stack(
        [(function(theta + h) - function(theta - h)) / (2 * step) for h in steps],
        axis=-1,
    )


class PythonRBF(RBF):
    """A subclass, which is therefore not compiled."""


class Supplied(BaseEstimator):
    """A user's step, which sets one attribute to a given value."""

    def __init__(self, attribute, value):
        self.attribute = attribute
        self.value = value

    def fit(self, X, y=None):
        setattr(self, self.attribute, self.value)
        return self


LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "silence_logs": 50,
}
_WORKERS_IMPORTS = ["distributed", "dask.array", "pytest", "tests.warm_start"]


@contextmanager
def running_cluster(n_workers, is_fresh=False):
    """Fork the workers from a process that has done their imports, which take seconds.

    If it `is_fresh`, they are new processes, as a user's are.
    """
    import dask
    from distributed import Client, LocalCluster
    from distributed.utils import get_mp_context

    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    method = "forkserver" if can_fork and not is_fresh else "spawn"
    with ExitStack() as stack:
        stack.enter_context(
            dask.config.set({"distributed.worker.multiprocessing-method": method})
        )
        if method == "forkserver":
            get_mp_context().set_forkserver_preload(_WORKERS_IMPORTS)
        cluster = LocalCluster(n_workers=n_workers, threads_per_worker=1, **LOOPBACK)
        yield stack.enter_context(Client(stack.enter_context(cluster)))


def assert_diagram_shows_the_fit(gp):
    """Its status says "fitted" even of a prior, so look for a fitted attribute."""
    html, unfitted = estimator_html_repr(gp), estimator_html_repr(clone(gp))
    assert type(gp).__name__ in html
    if tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9):
        assert "y_train_" in html
        assert "y_train_" not in unfitted


def python_command(code):
    prelude = f"import sys; sys.path.append({os.path.dirname(__file__)!r})\n"
    return [sys.executable, "-c", prelude + textwrap.dedent(code)]


def run_python(code, cwd=None, **environment):
    """Run code in a new process, and return what it printed."""
    done = subprocess.run(
        python_command(code),
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def simulated(likelihood, n, weighted=False, shift=0.0, seed=0):
    """Draw X, with two coordinates and a covariate, then y, weights and latent values."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.random((n, 2)), rng.normal(size=n)]
    root = np.linalg.cholesky(Matern(0.3)(X[:, :2]) + 1e-9 * np.eye(n))
    latent = root @ rng.normal(size=n) + 0.5 * X[:, 2] + 0.5 + shift
    mean, weights = (
        np.exp(latent),
        rng.integers(1, 4, n) if weighted else np.ones(n, int),
    )
    shares, precisions = mean / (1 + mean), 30 * weights
    totals = {
        "poisson": lambda: rng.poisson(weights * mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(weights / 0.3, 0.3 * mean)),
        "gamma": lambda: rng.gamma(weights / 0.3, 0.3 * mean),
        "tweedie": lambda: rng.gamma(
            rng.poisson(2 * weights * mean**0.5), mean**0.5 / 2
        ),
        "binomial": lambda: rng.binomial(weights, mean / (1 + mean)),
        "beta": lambda: (
            weights * rng.beta(precisions * shares, precisions * (1 - shares))
        ),
        "student_t": lambda: (
            weights * latent + (0.1 * weights) ** 0.5 * rng.standard_t(4, n)
        ),
    }[likelihood]()
    return X, totals / weights, weights, latent


def simulated_hurdle(likelihood, n, seed=0):
    """Draw X as `simulated` does, then y, and the latent presence and size.

    The covariate's effects are -0.5 and 0.5, and the dispersion is 0.3.
    """
    rng = np.random.default_rng(seed)
    X = np.c_[rng.random((n, 2)), rng.normal(size=n)]
    root = np.linalg.cholesky(Matern(0.3)(X[:, :2]) + 1e-9 * np.eye(n))
    latent = (root @ rng.normal(size=(n, 2))).T + np.outer([-0.5, 0.5], X[:, 2]) + 0.7
    if likelihood == "hurdle_gamma":
        sizes = rng.gamma(1 / 0.3, 0.3 * np.exp(latent[1]))
    else:
        counts = stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * np.exp(latent[1])))
        sizes = counts.ppf(rng.uniform(counts.cdf(0), 1))
    return X, sizes * (rng.logistic(size=n) < latent[0]), latent


def dense_propagation(covariance, log_density, n_nodes=161, tol=1e-6):
    """Return EP's log-likelihood, and the values and noise of equivalent Gaussian rows.

    `log_density` maps a row of latent values per response to their log-densities.
    """
    grid, step = np.linspace(-8, 8, n_nodes, retstep=True)
    precision, shift = np.ones(len(covariance)), np.zeros(len(covariance))
    for _ in range(200):
        noise, values = 1 / precision, shift / precision
        inverse = np.linalg.inv(covariance + np.diag(noise))
        totals = 1 / inverse.diagonal()
        mean, variance = values - totals * (inverse @ values), totals - noise
        latent = mean[:, None] + np.sqrt(variance)[:, None] * grid
        masses = np.exp(log_density(latent) - grid**2 / 2) * step / np.sqrt(2 * np.pi)
        center = np.average(latent, axis=1, weights=masses)
        spread = np.average((latent - center[:, None]) ** 2, axis=1, weights=masses)
        wanted = np.maximum(1 / spread - 1 / variance, 1e-7)
        change = center * (wanted + 1 / variance) - mean / variance - shift
        if np.max(np.abs(change) * np.sqrt(spread)) < tol:
            break
        precision, shift = precision + 0.7 * (wanted - precision), shift + 0.7 * change
    of_rows = (
        np.log(masses.sum(axis=1))
        + (np.log(totals) + (values - mean) ** 2 / totals) / 2
    )
    of_all = np.linalg.slogdet(inverse)[1] - values @ inverse @ values
    return of_rows.sum() + of_all / 2, values, noise
