"""How our own time and memory change with the work: ratios to ourselves, in one run."""

import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel
from threadpoolctl import threadpool_limits

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia._compiled.vectors.operations import aligned_zeros
from sklearn_vecchia._compiled.vectors.tiles import (
    load_tile,
    store_tile,
    subtract_product,
)
from sklearn_vecchia.datasets import fetch_jason3
from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.kernels import SpaceTimeMatern
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import MaxMinOrdering

from .common import (
    fetched,
    median_time,
    modis,
    noisy_matern,
    papers_method,
    print_table,
    run_studies,
    simulate,
    timed,
    uniform,
)


def gradient() -> None:
    """A pass with gradient and information, in log-likelihoods, at 100,000 points."""
    rows = []
    for n_dimensions, length_scale in [
        (2, 0.1),
        (9, [1.0] * 9),
        (9, np.geomspace(0.1, 100, 9)),
    ]:
        kernel, X = noisy_matern(1.5, length_scale, 0.1), uniform(100_000, n_dimensions)
        evaluate = (
            papers_method(kernel, optimizer=None)
            .fit(X, X[:, 0])
            .log_marginal_likelihood
        )
        value, both = (
            median_time(partial(evaluate, kernel.theta, wanted), 9)[0]
            for wanted in (False, True)
        )
        rows.append(
            [
                kernel.n_dims,
                "equal" if np.ptp(length_scale) == 0 else "unequal",
                value,
                both,
                both / value,
            ]
        )
    print_table(
        ["parameters", "scales", "value (s)", "with derivatives (s)", "ratio"], rows
    )


def real_data() -> None:
    """The Jason-3 fit, and the joint law on the MODIS test set."""
    kernel = (
        ConstantKernel() * SpaceTimeMatern(metric="chordal", nu_bounds=(0.2, 5))
        + WhiteKernel()
    )
    winds, (train, (queries, _)) = fetched(fetch_jason3), modis()
    gp = Vecchia(noisy_matern(0.5), prediction="joint").fit(*train)
    calls = {
        "Jason-3 fit": lambda: Vecchia(kernel).fit(*winds),
        "1,000 draws, MODIS": lambda: gp.sample_y(queries, 1000),
        "joint mean and std, MODIS": lambda: gp.predict(queries, return_std=True),
    }
    print_table(
        ["work", "seconds"],
        [[name, median_time(call)[0]] for name, call in calls.items()],
    )


def threads() -> None:
    """Whole fits on one thread and on two, taking turns."""
    train = modis()[0]

    def bare_loops(n_threads: int) -> None:
        with ThreadPoolExecutor(n_threads) as pool:
            list(
                pool.map(
                    lambda _: multiply_tiles(aligned_zeros(2048), 200_000), range(2)
                )
            )

    works = {
        "MODIS fit": lambda count: Vecchia(noisy_matern(0.5), n_jobs=count).fit(*train),
        "the machine's own limit: two bare loops": bare_loops,
    }
    times = [
        [
            [timed(partial(work, count))[0] for count in (1, 2)]
            for work in works.values()
        ]
        for _ in range(9)
    ]
    rows = [
        [name, one, two, one / two]
        for name, (one, two) in zip(works, np.median(times, axis=0), strict=True)
    ]
    print_table(["work", "one thread (s)", "two (s)", "ratio"], rows)


def peak_gigabytes() -> float:
    """Read this process's peak resident memory."""
    if sys.platform == "linux":  # where `ru_maxrss` would include the parent's
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def fit_and_predict(path: str, repeats: int) -> list[float]:
    """Measure a fit and n predictions, in a process that has done nothing else."""
    warnings.simplefilter("ignore")
    with np.load(path) as data:
        X, y = data["X"], data["y"]
    Vecchia(noisy_matern(0.5)).fit(X[:2000], y[:2000]).predict(X[:100])

    def once() -> list[float]:
        fitting, gp = timed(lambda: Vecchia(noisy_matern(0.5)).fit(X, y))
        predicting = timed(lambda: gp.predict(X + 1e-4, return_std=True))[0]
        one_row = statistics.median(
            timed(partial(gp.predict, [row], True))[0] for row in uniform(200, seed=1)
        )
        return [fitting, predicting, 1000 * one_row]

    return [*np.median([once() for _ in range(repeats)], axis=0), peak_gigabytes()]


def many_queries(n_queries: int) -> list[float]:
    """Measure the memory that predictions need beyond their input and output."""
    X = uniform(100_000)
    gp = Vecchia(noisy_matern(0.5, 0.05, 0.05), optimizer=None).fit(X, X[:, 0])
    gp.predict(X[:100])
    queries = uniform(n_queries, seed=1)
    before = peak_gigabytes()
    seconds, output = timed(lambda: gp.predict(queries, return_std=True))
    return [
        seconds,
        sum(part.nbytes for part in output) / 1e9,
        peak_gigabytes() - before,
    ]


def in_new_process(function: partial) -> list[float]:
    """Run a measurement whose peak memory must be its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def tabulate_layouts(layouts: dict[str, np.ndarray]) -> None:
    """Fit and predict a simulated field on each set of points."""
    rows = []
    for name, X in layouts.items():
        with tempfile.NamedTemporaryFile(suffix=".npz") as file:
            np.savez(file.name, X=X, y=simulate(X)[1])
            repeats = 3 if len(X) < 10**7 else 1
            rows.append(
                [
                    name,
                    len(X),
                    *in_new_process(partial(fit_and_predict, file.name, repeats)),
                ]
            )
    print_table(
        ["points", "n", "fit (s)", "n predictions (s)", "one row (ms)", "peak (GB)"],
        rows,
    )


def size() -> None:
    """Fit and predict, by size and by layout."""
    rng, n = np.random.default_rng(0), 100_000
    centres = rng.random((200, 2))[rng.integers(0, 200, n)]
    clusters = centres + rng.normal(0, 0.005, (n, 2))
    along = np.linspace(0, 1, n)
    tracks = np.column_stack([along * 40.37 % 1, 0.5 + 0.5 * np.sin(500 * along)])
    tabulate_layouts(
        {
            "uniform": uniform(n),
            "clustered": clusters,
            "tracks": tracks,
            "uniform ": uniform(10 * n),
        }
    )


def ten_million() -> None:
    """Ten million training points, and ten million queries of a smaller model."""
    tabulate_layouts({"uniform": uniform(10**7)})
    print_table(
        ["10^7 queries (s)", "output (GB)", "rise in peak (GB)"],
        [in_new_process(partial(many_queries, 10**7))],
    )


def dimensions() -> None:
    """The steps on 100,000 uniform points."""
    rows = []
    for n_dimensions in (2, 3, 8, 20):
        X = uniform(100_000, n_dimensions)
        ordering, step = median_time(partial(MaxMinOrdering().fit, X), 1)
        search, step = median_time(partial(OrderedNeighbors().fit, X[step.order_]), 1)
        rows.append(
            [
                n_dimensions,
                ordering,
                search,
                median_time(partial(GreedyGrouping().fit, step.indices_), 1)[0],
            ]
        )
    print_table(["dimensions", "ordering (s)", "neighbours (s)", "grouping (s)"], rows)


def startup() -> None:
    """The first fit and prediction of a process, with an empty cache and then a full one."""
    code = """if True:
        import time, numpy as np
        from sklearn_vecchia import VecchiaGaussianProcessRegressor
        X = np.random.default_rng(0).random((200, 2))
        start = time.perf_counter()
        gp = VecchiaGaussianProcessRegressor().fit(X, np.sin(9 * X[:, 0]))
        middle = time.perf_counter()
        gp.predict(X)
        print(middle - start, time.perf_counter() - middle)
    """
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        rows = [
            [
                state,
                *map(
                    float,
                    subprocess.check_output(
                        [sys.executable, "-c", code], env=environment
                    ).split(),
                ),
            ]
            for state in ("empty", "full")
        ]
    print_table(["cache", "first fit (s)", "first prediction (s)"], rows)


@numba.njit(nogil=True)
def multiply_tiles(panel: np.ndarray, repeats: int) -> None:
    """Do nothing but multiply-adds, on data in the first-level cache."""
    tile = load_tile(panel, 0)
    for _ in range(repeats):
        tile = subtract_product(tile, panel, 0, 1, 8, panel, 0, 256)
    store_tile(panel, 0, tile)


def flops() -> None:
    """The likelihood's share of one core's peak rate."""
    seconds, _ = median_time(partial(multiply_tiles, aligned_zeros(256 * 8), 200_000))
    peak, square = 200_000 * 256 * 128 / seconds, uniform(3000, 3000)
    with threadpool_limits(1):
        blas = 2 * 3000**3 / median_time(lambda: square @ square, 3)[0]
    print(f"Peak: {peak / 1e9:.1f} GFlop/s in a bare loop, {blas / 1e9:.1f} in BLAS.\n")

    X, kernel = uniform(100_000), noisy_matern(0.5, 0.1, 0.1)
    gp = papers_method(kernel, mean="zero", optimizer=None, n_jobs=1).fit(X, X[:, 0])
    sizes = np.zeros(gp.groups_.max() + 1)
    np.maximum.at(sizes, gp.groups_, np.diff(gp.inverse_cholesky().indptr))
    # An entry takes 35 operations: 6 for the distance, 29 for its root and exponential.
    cholesky, fill = (
        (sizes**3 / 3 + sizes**2).sum(),
        35 * (sizes * (sizes + 1) / 2).sum(),
    )
    seconds, _ = median_time(partial(gp.log_marginal_likelihood, kernel.theta), 21)
    rows = [
        [
            name,
            count / 1e9,
            count / seconds / 1e9,
            f"{count / seconds / max(peak, blas):.0%}",
        ]
        for name, count in [
            ("Cholesky", cholesky),
            ("Cholesky and fill", cholesky + fill),
        ]
    ]
    print_table(
        ["counting", "GFlop", "GFlop/s over the whole pass", "share of peak"], rows
    )


if __name__ == "__main__":
    run_studies(
        [gradient, real_data, threads, size, dimensions, startup, flops, ten_million]
    )
