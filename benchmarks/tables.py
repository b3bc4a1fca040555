"""Speed on tables, in many dimensions, on small data and on the first call."""

import os
import tempfile
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import MaxMinOrdering

from .common import (
    Data,
    median_time,
    noisy_matern,
    papers_method,
    rmse,
    simulate,
    timed,
    uniform,
)
from .defaults import smooth
from .release import running
from .report import publish, run_studies
from .tasks import split

MODELS = {
    "Default": Vecchia,
    "`approximation_tol=None`": papers_method,
    "Boosting": partial(HistGradientBoostingRegressor, max_iter=500, random_state=0),
}


def tables() -> None:
    """Seconds and test RMSE over the std of y; the best of three turns each."""
    warnings.simplefilter("ignore")
    rows = []
    for name in ("kin40k", "protein", "california", "pol"):
        X, queries, y, truth = split(name)
        models = [make() for make in MODELS.values()]
        turns = [[timed(partial(m.fit, X, y))[0] for m in models] for _ in range(3)]
        for kind, model, seconds in zip(
            MODELS, models, np.min(turns, axis=0), strict=True
        ):
            error = rmse(model.predict(queries), truth) / y.std()
            rows.append([name, *X.shape, kind, seconds, f"{error:.3f}"])
    publish("tables", ["Data", "Rows", "Inputs", "Model", "Fit (s)", "Test RMSE"], rows)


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
    publish("many_inputs", ["Rows", "Set-up (s)"], [[10**5, small], [10**6, large]])


def rough_search() -> None:
    """What the default steps cost in accuracy, on 100,000 rows of 20 inputs."""
    X, queries, rows = uniform(10**5, 20), uniform(5000, 20, seed=1), []
    y = response(X) + np.random.default_rng(0).normal(0, 0.1, len(X))
    exact = {"ordering": MaxMinOrdering(), "neighbors": OrderedNeighbors()}
    for name, steps in [("Default", {}), ("Exact", exact)]:
        seconds, gp = timed(partial(papers_method(**steps).fit, X, y))
        rows.append(
            [name, seconds, f"{rmse(gp.predict(queries), response(queries)):.4f}"]
        )
    publish("rough_search", ["Steps", "Fit (s)", "Test RMSE"], rows)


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
        rows.append([seed, *(1000 * best)])
    publish(
        "small_data",
        ["Seed", "Default (ms)", "`approximation_tol=None` (ms)", "Exact (ms)"],
        rows,
    )


def exact_regressor() -> None:
    """Whole default fits beside scikit-learn's exact regressor."""
    kernel, rows = ConstantKernel() * Matern(nu=1.5) + WhiteKernel(), []
    for n in (500, 2000, 4000):
        X, y = simulate(uniform(n), noisy_matern(1.5, 0.2, 0.1))
        ours, gp = median_time(partial(Vecchia(kernel, mean="zero").fit, X, y))
        measure = median_time if n <= 500 else timed
        theirs, exact = measure(partial(GaussianProcessRegressor(kernel).fit, X, y))
        judge = exact.log_marginal_likelihood
        loss = judge() - judge(gp.kernel_.theta)
        rows.append([n, ours, theirs, theirs / ours, f"{loss:.4f}"])
    header = ["Rows", "Ours (s)", "Exact (s)", "Ratio", "Exact log-likelihood lost"]
    publish("exact_regressor", header, rows)


def first_fit(X: np.ndarray, y: np.ndarray) -> float:
    """Time a default fit and a prediction."""
    seconds, _ = timed(lambda: Vecchia().fit(X, y).predict(X[:100] + 0.01, True))
    return seconds


def first_call() -> None:
    """The first fit and prediction of a process, with an empty cache and then a full one."""

    def in_new_process(data: Data) -> float:
        with running(None) as run:
            return run(first_fit, *data)

    cases = {
        "200 rough rows": simulate(uniform(200)),
        "5,000 rough rows": simulate(uniform(5000)),
        "The README's example": smooth(20_000)[::2],
    }
    rows = []
    for name, data in cases.items():
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
        ):
            rows.append([name, in_new_process(data), in_new_process(data)])
    publish("first_call", ["Data", "First ever (s)", "In a later process (s)"], rows)


if __name__ == "__main__":
    run_studies(
        [tables, many_inputs, rough_search, small_data, exact_regressor, first_call]
    )
