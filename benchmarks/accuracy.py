"""Held-out accuracy, the coverage of standard errors, and where the method is weak."""

from functools import partial, reduce

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    ExpSineSquared,
    Kernel,
    Sum,
    WhiteKernel,
)

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.kernels import Columns
from sklearn_vecchia.metrics import crps, interval_coverage

from .common import (
    gpboost_model,
    gpboost_predict,
    modis,
    noisy_matern,
    print_table,
    rmse,
    run_studies,
    timed,
    uniform,
)


def cloud_gaps() -> None:
    """The MODIS test set, with an exponential kernel fitted from default starts."""
    train, (queries, truth) = modis()
    rows, grouped = [], Vecchia(noisy_matern(0.5)).fit(*train)
    fits = {
        "30": grouped,
        "30, ungrouped": Vecchia(noisy_matern(0.5), grouping=False).fit(*train),
        "150": Vecchia(noisy_matern(0.5), n_neighbors=150).fit(*train),
    }
    for name, gp in fits.items():
        settings = [
            ("pointwise", 60),
            ("pointwise", 120),
            ("joint", 60),
            ("joint", 120),
        ]
        for prediction, count in settings[: None if gp is grouped else 1]:
            mean, std = gp.set_params(
                prediction=prediction, n_neighbors_predict=count
            ).predict(queries, True)
            scores = (
                rmse(mean, truth),
                crps(truth, mean, std),
                interval_coverage(truth, mean, std),
            )
            rows.append(
                [
                    name,
                    f"{gp.intercept_:.2f}",
                    f"{prediction}, {count}",
                    *(f"{score:.3f}" for score in scores),
                ]
            )
    print_table(
        [
            "neighbours in fit",
            "intercept",
            "prediction",
            "RMSE",
            "CRPS",
            "95% coverage",
        ],
        rows,
    )


def friedman(X: np.ndarray) -> np.ndarray:
    """Evaluate Friedman's function, which ignores all but five inputs."""
    return (
        10 * np.sin(np.pi * X[:, 0] * X[:, 1])
        + 20 * (X[:, 2] - 0.5) ** 2
        + 10 * X[:, 3]
        + 5 * X[:, 4]
    )


def emulation() -> None:
    """10,000 noise-free runs of Friedman's function, with 3 of its 8 inputs irrelevant."""
    X, queries = uniform(10_000, 8), uniform(5000, 8, seed=1)
    y, truth = friedman(X), friedman(queries)
    seconds, gp = timed(lambda: Vecchia().fit(X, y))
    rows = [["ours, default", rmse(gp.predict(queries), truth), seconds]]
    for nu in (1.5, 2.5):
        peer = gpboost_model(X, nu, "matern_ard")
        seconds, _ = timed(partial(peer.fit, y, np.ones((len(y), 1))))
        mean = gpboost_predict(peer, queries, X_pred=np.ones((len(queries), 1)))["mu"]
        rows.append([f"GPBoost, matern_ard, nu = {nu}", rmse(mean, truth), seconds])
    print_table(["model", "RMSE", "fit (s)"], rows)


def coverage() -> None:
    """Nominal 95% intervals on 1,000 exact simulations of 2,000 points."""
    rng, kernel, coefficients = (
        np.random.default_rng(0),
        noisy_matern(1.5, 0.05, 0.2),
        np.array([3.0, -1.0]),
    )
    X = np.column_stack([uniform(2000), rng.normal(size=2000)])
    fields = np.linalg.cholesky(kernel(X[:, :2])) @ rng.normal(size=(2000, 1000))
    rows = []
    for criterion in ("ml", "reml"):
        hits = []
        for field in fields.T:
            gp = Vecchia(noisy_matern(1.5), covariates=[2], criterion=criterion)
            gp.fit(X, field + coefficients[0] + coefficients[1] * X[:, 2])
            errors = (
                np.r_[gp.intercept_, gp.coef_, gp.kernel_.theta]
                - np.r_[coefficients, kernel.theta]
            )
            hits.append(
                errors**2
                <= 1.96**2 * np.r_[gp.coef_cov_.diagonal(), gp.theta_cov_.diagonal()]
            )
        rows.append([criterion, *(f"{share:.1%}" for share in np.mean(hits, axis=0))])
    print_table(
        ["criterion", "intercept", "covariate", "variance", "length scale", "noise"],
        rows,
    )


def against_exact(
    signal: Kernel, noise: float, X: np.ndarray, queries: np.ndarray
) -> list[float]:
    """Compare errors in the latent field, with the true kernel, over 50 simulations."""
    rng, both = np.random.default_rng(0), np.vstack([X, queries])
    factor = np.linalg.cholesky(signal(both) + 1e-8 * np.eye(len(both)))
    latent = factor @ rng.normal(size=(len(both), 50))
    y, truth = (
        latent[: len(X)] + rng.normal(0, noise**0.5, (len(X), 50)),
        latent[len(X) :],
    )
    kernel = signal + WhiteKernel(noise)
    gp = Vecchia(kernel, mean="zero", optimizer=None).fit(X, y)
    errors = [
        rmse(gp.set_params(n_neighbors_predict=count).predict(queries), truth)
        for count in (60, 240, 960)
    ]
    return [
        *errors,
        rmse(
            GaussianProcessRegressor(kernel, optimizer=None).fit(X, y).predict(queries),
            truth,
        ),
    ]


def weaknesses() -> None:
    """RMSE by n_neighbors_predict, on 4,000 points of a field of variance 1."""
    plane, cube = [(uniform(4000, d), uniform(300, d, seed=1)) for d in (2, 15)]
    past, future = 40 * uniform(4000, 1), 42 + 3 * uniform(300, 1, seed=1)
    stations = np.column_stack([uniform(40).repeat(100, axis=0), uniform(4000, 1)])
    additive = 0.25 * reduce(Sum, [Columns(RBF(0.2), column) for column in range(4)])
    cases = {
        "for scale: rough, little noise": (noisy_matern(0.5, 0.2).k1, 0.01, *plane),
        "smooth, noise variance 4": (ConstantKernel() * RBF(0.3), 4.0, *plane),
        "periodic, 2 to 5 periods ahead": (
            ExpSineSquared(0.7, 1.0) * RBF(100.0),
            0.1,
            past,
            future,
        ),
        "40 stations, 100 times each": (
            noisy_matern(2.5, [0.5, 0.5, 20.0]).k1,
            0.1,
            stations,
            uniform(300, 3, seed=1),
        ),
        "additive in 4 inputs": (
            additive,
            0.01,
            uniform(4000, 4),
            uniform(300, 4, seed=1),
        ),
        "15 relevant inputs": (noisy_matern(2.5, 2.0).k1, 1e-4, *cube),
    }
    rows = [[name, *against_exact(*case)] for name, case in cases.items()]
    print_table(["case", "60", "240", "960", "exact"], rows)


if __name__ == "__main__":
    run_studies([cloud_gaps, emulation, coverage, weaknesses])
