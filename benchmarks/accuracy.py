"""Distance from the exact model, held-out accuracy, and the coverage of standard errors."""

from functools import partial

import numpy as np

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.metrics import crps, interval_coverage

from .common import (
    gpboost_model,
    gpboost_predict,
    modis,
    noisy_matern,
    papers_method,
    print_table,
    rmse,
    run_studies,
    timed,
    uniform,
)
from .exactness import STUDIES


def cloud_gaps() -> None:
    """The MODIS test set, with an exponential kernel fitted from default starts."""
    train, (queries, truth) = modis()
    rows = []
    for tolerance in ("auto", None):
        gp = Vecchia(noisy_matern(0.5), approximation_tol=tolerance).fit(*train)
        for prediction in ("pointwise", "joint"):
            gp.set_params(prediction=prediction)
            seconds, (mean, std) = timed(partial(gp.predict, queries, return_std=True))
            scores = (
                rmse(mean, truth),
                crps(truth, mean, std),
                interval_coverage(truth, mean, std),
            )
            rows.append(
                [tolerance, prediction, *(f"{score:.3f}" for score in scores), seconds]
            )
    print_table(
        ["approximation_tol", "prediction", "RMSE", "CRPS", "95% coverage", "seconds"],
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
    rows = []
    for tolerance in ("auto", None):
        seconds, gp = timed(partial(Vecchia(approximation_tol=tolerance).fit, X, y))
        rows.append([f"ours, {tolerance}", rmse(gp.predict(queries), truth), seconds])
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
            gp = papers_method(noisy_matern(1.5), covariates=[2], criterion=criterion)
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


if __name__ == "__main__":
    run_studies([*STUDIES, cloud_gaps, emulation, coverage])
