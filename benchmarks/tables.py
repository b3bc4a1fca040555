"""Speed on tables, in many dimensions, on small data and on the first call."""

import os
import tempfile
import warnings
from functools import cache, partial

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import MaxMinOrdering

from .common import (
    gpboost_model,
    noisy_matern,
    papers_method,
    print_table,
    rmse,
    run_studies,
    simulate,
    timed,
    uniform,
)
from .release import RELEASE_1, best_times, running
from .tasks import split

MODELS = {
    "paper": papers_method,
    "default": Vecchia,
    "boosting": partial(HistGradientBoostingRegressor, max_iter=500, random_state=0),
}


def fit_table(name: str, kind: str) -> tuple[float, float]:
    """Return the seconds of a fit, and the test RMSE in standard deviations."""
    warnings.simplefilter("ignore")
    X, queries, y, truth = split(name)
    seconds, model = timed(lambda: MODELS[kind]().fit(X, y))
    return seconds, rmse(model.predict(queries), truth) / y.std()


def tables() -> None:
    """Seconds and test RMSE over the std of y; the best of three turns each."""
    rows = []
    with running(None) as ours, running(RELEASE_1) as release:
        sides = [(release, "paper"), *((ours, kind) for kind in MODELS)]
        for name in ("kin40k", "protein", "california", "pol"):
            turns = [
                [run(fit_table, name, kind) for run, kind in sides] for _ in range(3)
            ]
            best = np.min(turns, axis=0)
            cells = [f"{seconds:.2f}, {error:.4f}" for seconds, error in best]
            rows.append([name, *cells, *(best[0, 0] / best[1:3, 0])])
    header = [
        "release 1",
        "tol=None",
        "default",
        "boosting",
        "None's gain",
        "default's",
    ]
    print_table(["data", *header], rows)


def response(X: np.ndarray) -> np.ndarray:
    """Evaluate a smooth function to which every input matters."""
    return np.sin(3 * X).sum(axis=1) + np.cos(2 * X[:, ::2] * X[:, 1::2]).sum(axis=1)


def many_inputs() -> None:
    """Set-up with 20 relevant inputs."""

    def set_up(n: int) -> float:
        X, gp = uniform(n, 20), papers_method(noisy_matern(1.5), optimizer=None)
        whole = timed(lambda: gp.fit(X, response(X)))[0]
        return whole - timed(lambda: gp.log_marginal_likelihood(gp.kernel_.theta))[0]

    small, large = np.min([[set_up(10**5), set_up(10**6)] for _ in range(2)], axis=0)
    print_table(
        ["100,000 (s)", "1,000,000 (s)", "ratio"], [[small, large, large / small]]
    )


def rough_search() -> None:
    """What the default steps cost in accuracy, on 100,000 rows of 20 inputs."""
    X, queries, rows = uniform(10**5, 20), uniform(5000, 20, seed=1), []
    y = response(X) + np.random.default_rng(0).normal(0, 0.1, len(X))
    exact = {"ordering": MaxMinOrdering(), "neighbors": OrderedNeighbors()}
    for name, steps in [("default", {}), ("exact", exact)]:
        seconds, gp = timed(partial(papers_method(**steps).fit, X, y))
        rows.append(
            [name, seconds, f"{rmse(gp.predict(queries), response(queries)):.4f}"]
        )
    print_table(["steps", "fit (s)", "test RMSE"], rows)


def small_data() -> None:
    """A fit and 100 predictions on 100 rows, beside scikit-learn's exact regressor."""
    kernel, rows = ConstantKernel() * Matern(nu=1.5) + WhiteKernel(), []
    queries = uniform(100, seed=9)
    models = [Vecchia(kernel), papers_method(kernel), GaussianProcessRegressor(kernel)]

    def seconds(model: Vecchia, X: np.ndarray, y: np.ndarray) -> float:
        return timed(lambda: model.fit(X, y).predict(queries, return_std=True))[0]

    for seed in range(3):
        data = simulate(uniform(100, seed=seed), noisy_matern(1.5, 0.2, 0.1))
        best = np.min(
            [[seconds(model, *data) for model in models] for _ in range(20)], axis=0
        )
        rows.append([seed, *(1000 * best), *(best[2] / best[:2])])
    header = ["default (ms)", "tol=None (ms)", "exact (ms)", "default's gain", "None's"]
    print_table(["seed", *header], rows)


@cache
def _fitted(nu: float) -> Vecchia:
    X = uniform(100_000)
    y = np.sin(9 * X[:, 0]) + np.random.default_rng(1).normal(0, 0.3, len(X))
    return papers_method(noisy_matern(nu, 0.1, 0.1), mean="zero", optimizer=None).fit(
        X, y
    )


def one_likelihood(nu: float) -> tuple[float, float]:
    """Return the seconds, and the value."""
    gp = _fitted(nu)
    return min(
        timed(partial(gp.log_marginal_likelihood, gp.kernel_.theta)) for _ in range(3)
    )


def likelihood() -> None:
    """One log-likelihood at 100,000 points, beside release 1 and GPBoost."""
    rows = []
    with running(None) as ours, running(RELEASE_1) as release:
        for nu in (0.5, 1.5):
            (new, value), (old, before) = best_times(
                [ours, release], one_likelihood, nu, turns=20
            )
            peer, y = gpboost_model(uniform(100_000), nu), _fitted(nu).y_train_
            call = partial(peer.neg_log_likelihood, np.array([0.1, 1.0, 0.1]), y)
            theirs = min(timed(call)[0] for _ in range(3))
            rows.append([nu, new, old / new, theirs / new, abs(value - before)])
    print_table(
        ["nu", "ours (s)", "over release 1", "over GPBoost", "change in value"], rows
    )


def first_fit(X: np.ndarray, y: np.ndarray) -> float:
    """Time a default fit and a prediction."""
    return timed(lambda: Vecchia().fit(X, y).predict(X[:100] + 0.01, return_std=True))[
        0
    ]


def first_call() -> None:
    """A default fit and prediction with nothing compiled yet; the better of two turns."""
    X, rough = simulate(uniform(5000))
    smooth = np.sin(6 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, len(X))

    def cold(commit: str | None, y: np.ndarray) -> float:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["NUMBA_CACHE_DIR"] = folder
            try:
                with running(commit) as run:
                    return run(first_fit, X, y)
            finally:
                del os.environ["NUMBA_CACHE_DIR"]

    rows = []
    for name, y in [("rough", rough), ("smooth and noisy, so refined", smooth)]:
        new, old = np.min(
            [[cold(None, y), cold(RELEASE_1, y)] for _ in range(2)], axis=0
        )
        rows.append([name, new, old, new / old])
    print_table(["data", "ours (s)", "release 1 (s)", "share"], rows)


if __name__ == "__main__":
    run_studies([tables, many_inputs, rough_search, small_data, likelihood, first_call])
