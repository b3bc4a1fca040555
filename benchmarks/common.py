"""Timing, models and data for all studies."""

import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.datasets import fetch_modis_temperature
from sklearn_vecchia.kernels import Matern

from .report import N_THREADS, UnavailableError

Data = tuple[np.ndarray, np.ndarray]


def fetched(fetch: Callable[..., Any], **options: Any) -> Any:
    """Call a loader, so that a failure skips only the study that needs it."""
    try:
        return fetch(return_X_y=True, **options)
    except OSError as error:
        raise UnavailableError(error) from error


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def median_time(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """Time repeated calls after a warm-up. A call of over 20 s is its own warm-up."""
    seconds, result = timed(call)
    if seconds > 20:
        return seconds, result
    return statistics.median(timed(call)[0] for _ in range(repeats)), result


def peak_gigabytes() -> float:
    """Read this process's peak resident memory."""
    if sys.platform == "linux":  # where `ru_maxrss` would include the parent's
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def predicted(gp: Any, queries: np.ndarray) -> Any:
    """Predict with the uncertainty."""
    if is_classifier(gp):
        return gp.predict_proba(queries)
    return gp.predict(queries, return_std=True)


def rmse(predicted: np.ndarray, observed: np.ndarray) -> float:
    """Compute the root mean square error."""
    return float(np.sqrt(np.mean((predicted - observed) ** 2)))


def papers_method(kernel: Kernel | None = None, **parameters: Any) -> Vecchia:
    """Make a regressor that adds nothing to the paper's method, in any release."""
    gp = Vecchia(kernel, **parameters)
    gp.approximation_tol = None
    return gp


def noisy_matern(nu: float, length_scale: Any = 1.0, noise: float = 1.0) -> Kernel:
    """Build the usual three-parameter kernel; the defaults are those of its parts."""
    return ConstantKernel() * Matern(length_scale, nu=nu) + WhiteKernel(noise)


def simulate(X: np.ndarray, kernel: Kernel | None = None) -> Data:
    """Draw a field at some points; by default, a rough and slightly noisy one."""
    kernel = kernel or noisy_matern(0.5, 0.05, 0.05)
    return X, Vecchia(kernel, n_neighbors_predict=20).sample_y(X)[:, 0]


def waves(X: np.ndarray, length_scale: float, nu: float, seed: int = 1) -> np.ndarray:
    """Sum waves from a Matérn spectrum, so that the data depends on no release."""
    rng, n_waves = np.random.default_rng(seed), 1000
    stretches = np.sqrt(rng.chisquare(2 * nu, n_waves) / (2 * nu))
    frequencies = rng.normal(size=(X.shape[1], n_waves)) / length_scale / stretches
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    parts = np.array_split(X, 1 + len(X) // 10_000)
    # Single precision makes the cosines several times as fast.
    angles = ((part @ frequencies + phases).astype(np.float32) for part in parts)
    sums = [np.cos(angle).sum(axis=1, dtype=float) for angle in angles]
    return np.concatenate(sums) * np.sqrt(2 / n_waves)


def uniform(n: int, n_dimensions: int = 2, seed: int = 0) -> np.ndarray:
    """Scatter points over the unit cube."""
    return np.random.default_rng(seed).random((n, n_dimensions))


def modis() -> tuple[Data, Data]:
    """Load the MODIS training and test sets."""
    train = fetched(fetch_modis_temperature, subset="train")
    return train, fetched(fetch_modis_temperature, subset="test")


def table(name: str) -> Any:
    """Read `name`.csv.gz from the folder that SKLEARN_VECCHIA_DATA names."""
    import pandas as pd

    path = Path(os.environ.get("SKLEARN_VECCHIA_DATA", ""), f"{name}.csv.gz")
    if not path.is_file():
        raise UnavailableError(f"SKLEARN_VECCHIA_DATA holds no {path.name}.")
    return pd.read_csv(path)


def gpboost_model(
    X: np.ndarray, nu: float, family: str = "matern", **options: Any
) -> Any:
    """Set up GPBoost with our neighbour and thread counts, and otherwise its defaults."""
    import gpboost

    return gpboost.GPModel(
        gp_coords=X,
        cov_function=family,
        cov_fct_shape=nu,
        gp_approx="vecchia",
        num_neighbors=30,
        num_parallel_threads=N_THREADS,
        **options,
    )
