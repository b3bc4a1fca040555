"""Distance from the exact model, held-out accuracy, and the coverage of standard errors."""

from functools import partial

import numpy as np

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.metrics import crps, interval_coverage

from .common import (
    gpboost_model,
    modis,
    noisy_matern,
    papers_method,
    rmse,
    timed,
    uniform,
)
from .exactness import STUDIES
from .peers import version_of
from .report import publish, run_studies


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
                [
                    f"`{tolerance!r}`",
                    prediction,
                    *(f"{score:.3f}" for score in scores),
                    seconds,
                ]
            )
    publish(
        "cloud_gaps",
        [
            "`approximation_tol`",
            "Prediction",
            "RMSE (°C)",
            "CRPS (°C)",
            "95% coverage",
            "Time (s)",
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
    peers = [version_of("GPBoost")]
    X, queries = uniform(10_000, 8), uniform(5000, 8, seed=1)
    y, truth = friedman(X), friedman(queries)
    rows = []
    for tolerance in ("auto", None):
        seconds, gp = timed(partial(Vecchia(approximation_tol=tolerance).fit, X, y))
        name = "default" if tolerance else "`approximation_tol=None`"
        rows.append([f"Ours, {name}", rmse(gp.predict(queries), truth), seconds])
    for nu in (1.5, 2.5):
        peer = gpboost_model(X, nu, "matern_ard")
        seconds, _ = timed(partial(peer.fit, y, np.ones((len(y), 1))))
        mean = peer.predict(gp_coords_pred=queries, X_pred=np.ones((len(queries), 1)))[
            "mu"
        ]
        rows.append([f"GPBoost, `matern_ard`, nu = {nu}", rmse(mean, truth), seconds])
    publish("emulation", ["Model", "RMSE", "Fit (s)"], rows, peers)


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
        rows.append(
            [f'`"{criterion}"`', *(f"{share:.1%}" for share in np.mean(hits, axis=0))]
        )
    publish(
        "standard_errors",
        ["`criterion`", "Intercept", "Covariate", "Variance", "Length scale", "Noise"],
        rows,
    )


if __name__ == "__main__":
    run_studies([*STUDIES, cloud_gaps, emulation, coverage])
