"""How our own time and memory change with the work: ratios to ourselves, in one run."""

import statistics
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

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
    peak_gigabytes,
    simulate,
    timed,
    uniform,
)
from .release import running
from .report import publish, run_studies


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
    publish(
        "gradient",
        ["Parameters", "Length scales", "Value (s)", "With derivatives (s)", "Ratio"],
        rows,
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
        "The five-parameter Jason-3 fit, 18,973 points": lambda: Vecchia(kernel).fit(
            *winds
        ),
        "1,000 conditional draws of the MODIS test points": lambda: gp.sample_y(
            queries, 1000
        ),
        "Their joint mean and standard deviation": lambda: gp.predict(
            queries, return_std=True
        ),
    }
    publish(
        "real_data",
        ["Work", "Time (s)"],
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
        "The MODIS fit": lambda count: Vecchia(noisy_matern(0.5), n_jobs=count).fit(
            *train
        ),
        "The machine's own limit: two bare loops": bare_loops,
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
    publish("threads", ["Work", "One thread (s)", "Two threads (s)", "Ratio"], rows)


def fit_and_predict(X: np.ndarray, y: np.ndarray, repeats: int) -> list[float]:
    """Measure a fit and n predictions, in a process that has done nothing else."""
    warnings.simplefilter("ignore")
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


def tabulate_layouts(name: str, layouts: list[tuple[str, np.ndarray]]) -> None:
    """Fit and predict a simulated field on each set of points."""
    rows = []
    for layout, X in layouts:
        repeats = 3 if len(X) < 10**7 else 1
        with running(None) as run:
            rows.append([layout, len(X), *run(fit_and_predict, *simulate(X), repeats)])
    times = ["Fit (s)", "n predictions (s)", "One row (ms)"]
    publish(name, ["Points", "n", *times, "Peak memory (GB)"], rows)


def size() -> None:
    """Fit and predict, by size and by layout."""
    rng, n = np.random.default_rng(0), 100_000
    centres = rng.random((200, 2))[rng.integers(0, 200, n)]
    clusters = centres + rng.normal(0, 0.005, (n, 2))
    along = np.linspace(0, 1, n)
    tracks = np.column_stack([along * 40.37 % 1, 0.5 + 0.5 * np.sin(500 * along)])
    layouts = [("Clustered", clusters), ("On tracks", tracks), ("Uniform", uniform(n))]
    tabulate_layouts("layouts", [*layouts, ("Uniform", uniform(10 * n))])


def ten_million() -> None:
    """Ten million training points, and ten million queries of a smaller model."""
    tabulate_layouts("ten_million", [("Uniform", uniform(10**7))])
    with running(None) as run:
        row = [10**7, *run(many_queries, 10**7)]
    header = ["Queries", "Time (s)", "Output (GB)", "Rise in peak memory (GB)"]
    publish("many_queries", header, [row])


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
    publish(
        "dimensions",
        ["Dimensions", "Ordering (s)", "Neighbours (s)", "Grouping (s)"],
        rows,
    )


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
    publish(
        "flops",
        ["Counting", "GFlop", "GFlop/s over the whole pass", "Share of the peak"],
        rows,
    )


if __name__ == "__main__":
    run_studies([gradient, real_data, threads, size, dimensions, flops, ten_million])
