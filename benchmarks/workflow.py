"""What follows a fit: leaving rows out, adding rows, maps and regional averages."""

import multiprocessing
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from ctypes import CDLL
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.grids import predict_average, predict_grid

from .common import noisy_matern, timed, uniform
from .designs import DESIGNS, UNSEEN
from .report import publish, run_studies

N_ROWS, N_NEW, N_TURNS = 1_000_000, 1000, 2
KERNELS = {
    "Rough": noisy_matern(0.5, 0.05, 0.05),
    "Smooth and noisy": noisy_matern(1.5, 0.1, 0.1),
    "Very smooth": RBF(0.4) + WhiteKernel(0.1),
}


def _data(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """With a fixed kernel, the targets change no cost."""
    X = uniform(n, seed=seed)
    return X, np.sin(9 * X[:, 0]) + np.random.default_rng(seed).normal(0, 0.3, n)


def times() -> None:
    """Best seconds of two turns, on a million rows with a fixed kernel."""
    rows, (X, y), queries = [], _data(N_ROWS), uniform(N_ROWS, seed=1)
    for name, kernel in KERNELS.items():
        gp, turns = Vecchia(kernel, optimizer=None), []
        for turn in range(N_TURNS):
            calls = [
                partial(gp.fit, X, y),
                partial(gp.predict, queries, return_std=True),
                partial(leave_one_out, gp),
                partial(gp.partial_fit, *_data(N_NEW, 2 + turn)),
            ]
            turns.append([timed(call)[0] for call in calls])
        fit, predict, left_out, update = np.min(turns, axis=0)
        rows.append([name, gp.approximation_.method, fit, update, predict, left_out])
    header = [
        "Fit (s)",
        "1,000 more rows (s)",
        "A million predictions (s)",
        "Leave one out (s)",
    ]
    publish("workflow_times", ["Field", "Method", *header], rows)


def _rise(call: Callable[[], Any]) -> tuple[float, float]:
    """Time a call, and see by how many gigabytes it raises the memory in use, on Linux."""

    def gigabytes(key: str) -> float:
        return (
            int(
                re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]
            )
            * 1024e-9
        )

    CDLL(None).malloc_trim(0)  # or memory that is free would hide what the call takes
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, (seconds, _) = gigabytes("VmRSS"), timed(call)
    return seconds, gigabytes("VmHWM") - before


def _maps(name: str) -> list[Any]:
    gp = Vecchia(KERNELS[name], optimizer=None).fit(*_data(N_ROWS // 10))
    axis = np.linspace(0, 1, 2000)
    cells = np.dstack(np.meshgrid(axis[::2], axis[::2])).reshape(-1, 2)
    groups = (cells * 10).astype(int) @ [10, 1]
    predict_grid(gp, {"x0": axis[:9], "x1": axis[:9]})
    predict_average(gp, cells[:9], groups[:9])
    return [
        name,
        gp.approximation_.method,
        *_rise(partial(predict_grid, gp, {"x0": axis, "x1": axis})),
        *_rise(partial(predict_average, gp, cells, groups)),
    ]


def memory() -> None:
    """A 2,000 x 2,000 grid, and 100 regions that share a million cells; 100,000 rows."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = list(pool.map(_maps, KERNELS))
    publish(
        "workflow_memory",
        ["Field", "Method", "Grid (s)", "Grid (GB)", "Averages (s)", "Averages (GB)"],
        rows,
    )


def _ratios(
    found: Any, mean: np.ndarray, variance: np.ndarray, noise: Any = 0.0
) -> list[Any]:
    """Give the latent RMSE over the exact one, and the least and most ratio of stds."""
    ratios = found[1][:, 0] / np.sqrt(variance + noise)
    error = np.sqrt(1 + np.mean((found[0] - mean) ** 2) / variance.mean())
    return [error, ratios.min(), ratios.max()]


def exactness() -> None:
    """Beside dense algebra, on 6,000 rows; the last 300 come by partial_fit."""
    warnings.simplefilter("ignore")
    by_design = []
    for design in DESIGNS + UNSEEN:
        rng = np.random.default_rng(0)
        X, queries, kernel = design(rng, 6000)
        X = rng.permutation(X)
        factor = cho_factor(kernel(X), lower=True)
        Y = np.tril(factor[0]) @ rng.normal(size=(len(X), 16))
        precision, cross = cho_solve(factor, np.eye(len(X))), kernel(queries, X)
        mean, covariance = (
            cross @ precision @ Y,
            kernel(queries, queries) - cross @ precision @ cross.T,
        )
        noise, totals = (
            kernel.diag(X[:1]) - kernel(X[:1], X[:1])[0],
            1 / precision.diagonal(),
        )
        groups = np.argsort(np.argsort(queries[:, 0])) // 50
        shares = (groups == np.arange(6)[:, None]) / 50

        gp = Vecchia(kernel, optimizer=None, mean="zero")
        grown = clone(gp).fit(X[:-300], Y[:-300]).partial_fit(X[-300:], Y[-300:])
        gp.fit(X, Y)
        left_out = Y - precision @ Y * totals[:, None], totals - noise, noise
        averages = shares @ mean, (shares @ covariance @ shares.T).diagonal()
        updated, whole = (
            own.predict(queries, True, include_noise=False) for own in (grown, gp)
        )
        by_design.append(
            [
                _ratios(leave_one_out(gp), *left_out),
                _ratios(predict_average(gp, queries, groups), *averages),
                _ratios(updated, mean, covariance.diagonal()),
                _ratios(whole, mean, covariance.diagonal()),
            ]
        )
    calls = [
        "`leave_one_out`",
        "`predict_average`, of 50 cells",
        "`predict`, after `partial_fit` of the last 300 rows",
        "`predict`, after one fit",
    ]
    errors, least, most = np.transpose(by_design)  # each by call and design
    worst = np.c_[errors.max(axis=1), least.min(axis=1), most.max(axis=1)]
    rows = [
        [call, *(f"{x:.3f}" for x in row)]
        for call, row in zip(calls, worst, strict=True)
    ]
    publish(
        "workflow_accuracy", ["Call", "Largest error", "Least std", "Most std"], rows
    )


if __name__ == "__main__":
    run_studies([exactness, times, memory])
