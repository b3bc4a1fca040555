"""Classes and counts beside dense expectation propagation, and with thousands of levels."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import RBF, DotProduct, Kernel, WhiteKernel

from sklearn_vecchia import VecchiaGeneralizedRegressor as Generalized
from sklearn_vecchia._model.families import FAMILIES
from sklearn_vecchia._model.families.base import Outcomes
from sklearn_vecchia.kernels import Categorical, Columns, Matern
from tests.helpers import dense_propagation

from .common import simulate, timed, uniform
from .report import publish, run_studies

N_ROWS, N_QUERIES, N_COPIES = 2000, 400, 50


def designs() -> Iterator[tuple[str, np.ndarray, Kernel, str, float]]:
    """Yield a name, all rows, the kernel, the likelihood and the exposure."""
    rng, n = np.random.default_rng(0), N_ROWS + N_QUERIES
    field = Columns(Matern(0.15), [0, 1])
    towns = rng.random((30, 2))[rng.integers(30, size=n)] + rng.normal(0, 0.01, (n, 2))
    yield "Clean labels in towns", towns, 100 * field, "binomial", 1
    yield "Labels of four inputs", rng.random((n, 4)), 25 * RBF(0.5), "binomial", 1
    rows = np.c_[rng.random((n, 2)), rng.integers(25, size=n), rng.normal(size=n)]
    slopes = Columns(Categorical(), 2) * Columns(DotProduct(1.0), 3)
    yield "Labels with random slopes", rows, 4 * field + slopes, "binomial", 1
    yield "Rare counts", rng.random((n, 2)), 4 * field, "poisson", 0.02
    yield (
        "Counts with a nugget",
        rng.random((n, 2)),
        field + WhiteKernel(),
        "poisson",
        0.2,
    )


def against_dense(
    rows: np.ndarray, kernel: Kernel, name: str, exposure: float
) -> Iterator[list[Any]]:
    """Compare each inference, and then the default on far-apart copies of the rows."""
    rng, family, (X, queries) = (
        np.random.default_rng(1),
        FAMILIES[name],
        np.split(rows, [N_ROWS]),
    )
    root = np.linalg.cholesky(kernel(X) + 1e-8 * np.eye(N_ROWS))
    means = exposure * family.link.inverse(root @ rng.normal(size=N_ROWS))
    y = family.draw(means, np.empty(0), rng) / exposure
    outcomes = Outcomes(y[:, None], np.full((N_ROWS, 1), exposure))
    _, values, noise = dense_propagation(
        kernel(X), lambda latent: family.log_kernel(outcomes, latent, ()), 321, 3e-3
    )
    weights = np.linalg.solve(kernel(X) + np.diag(noise), kernel(X, queries)).T
    exact = np.mean(kernel.diag(queries) - np.sum(weights * kernel(queries, X), axis=1))
    shift = np.zeros(X.shape[1])
    shift[0] = 10
    for inference, n_copies in [("laplace", 1), ("auto", 1), ("auto", N_COPIES)]:
        if n_copies > 1 and "Categorical" in repr(kernel):  # whose copies share levels
            continue
        gp = Generalized(
            kernel, likelihood=name, inference=inference, mean="zero", optimizer=None
        )
        copies = np.vstack([X + index * shift for index in range(n_copies)])
        gp.fit(copies, np.tile(y, n_copies), exposure)
        mean, variance = gp.latent_mean_and_variance(queries)
        error = np.sqrt(1 + np.mean((mean - weights @ values) ** 2) / exact)
        used = f"`{inference}`"
        yield [
            len(copies),
            used,
            gp.approximation_.inference,
            f"{error:.3f}",
            f"{np.sqrt(variance.mean() / exact):.3f}",
        ]


def accuracy() -> None:
    """The latent RMSE and standard deviation, over those of the dense method."""
    warnings.filterwarnings("ignore", "Laplace's approximation raises")
    warnings.filterwarnings(
        "ignore", "y looks overdispersed"
    )  # copies repeat any chance
    table = [
        [name, *row] for name, *design in designs() for row in against_dense(*design)
    ]
    publish(
        "inference",
        ["Design", "Rows", "`inference`", "Method used", "Error", "Std"],
        table,
    )


def crossed(n: int = 200_000) -> None:
    """Counts with a field, and crossed effects of 20 and 2,000 levels."""
    rng, field = np.random.default_rng(0), 1.0 * Columns(Matern(0.1), [0, 1])
    places, latent = simulate(uniform(n), Matern(0.03))
    effects = [0.5 * rng.normal(size=20), 0.6 * rng.normal(size=2000)]
    codes = [rng.integers(len(effect), size=n) for effect in effects]
    whole = latent + sum(map(np.take, effects, codes))
    mixed = field + 1.0 * Columns(Categorical(), 2) + 1.0 * Columns(Categorical(), 3)
    alone, _ = timed(
        lambda: Generalized(field).fit(places, rng.poisson(np.exp(latent)))
    )
    X, y = np.column_stack([places, *codes]), rng.poisson(np.exp(whole))
    seconds, gp = timed(lambda: Generalized(mixed).fit(X, y))
    ratios = np.exp(gp.kernel_.theta[-2:]) / [effect.var() for effect in effects]
    header = ["Field alone (s)", "With effects (s)"]
    header += [
        f"Variance of {levels} levels, over the truth" for levels in ("20", "2,000")
    ]
    publish("crossed_counts", header, [[alone, seconds, *ratios]])


if __name__ == "__main__":
    run_studies([accuracy, crossed])
