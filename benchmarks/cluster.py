"""The Dask backend beside local threads, on worker processes of this machine."""

import gc
import logging
import statistics
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.ordering import MaxMinOrdering

from .common import (
    Data,
    median_time,
    noisy_matern,
    peak_gigabytes,
    simulate,
    timed,
    uniform,
)
from .report import publish, run_studies

N_POINTS = 2_000_000


@contextmanager
def workers(count: int, data: Data) -> Iterator[Client]:
    """Start one-thread workers on the loopback address, with compiled code loaded."""
    options: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=options,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        fit(tuple(part[:40_000] for part in data), "dask").predict(data[0][:100_000])
        yield client


def fit(data: Any, backend: str) -> Vecchia:
    """Fit from default starts."""
    return Vecchia(noisy_matern(0.5), backend=backend, n_jobs=2).fit(*data)


def step(gp: Vecchia) -> None:
    """Make one pass with derivatives."""
    gp.log_marginal_likelihood(gp.kernel_.theta, eval_gradient=True)


def loopback_bytes(gp: Vecchia) -> float:
    """Count all traffic during a step, heartbeats included."""

    def sent() -> int:
        counters = psutil.net_io_counters(pernic=True)
        return (counters.get("lo") or counters["lo0"]).bytes_sent

    counts = []
    for _ in range(3):
        before, seconds = sent(), timed(partial(step, gp))[0]
        during = sent()
        time.sleep(seconds)  # as long again, idle, to measure the heartbeats
        counts.append(during - before - (sent() - during))
    return statistics.median(counts)


def speed() -> None:
    """Two one-thread workers against two threads; the better of two turns."""
    data = simulate(uniform(N_POINTS))

    def measure(backend: str) -> list[float]:
        fitting, gp = timed(partial(fit, data, backend))
        return [
            fitting,
            timed(partial(step, gp))[0],
            timed(partial(gp.predict, data[0], True))[0],
        ]

    fit(tuple(part[:100] for part in data), "threads").predict(data[0][:100])
    with workers(2, data):
        turns = [[measure("threads"), measure("dask")] for _ in range(2)]
    works = ["Whole fit", "One step", "Two million predictions"]
    rows = [
        [work, local, remote, remote / local]
        for work, local, remote in zip(works, *np.min(turns, axis=0), strict=True)
    ]
    publish(
        "cluster_speed", ["Work", "Two threads (s)", "Two workers (s)", "Ratio"], rows
    )


def traffic() -> None:
    """Bytes per step with two workers, less the idle cluster's."""
    data = simulate(uniform(N_POINTS))
    with workers(2, data):
        rows = [
            [n, loopback_bytes(fit([part[:n] for part in data], "dask")) / 1000]
            for n in (20_000, 200_000, N_POINTS)
        ]
    publish("cluster_traffic", ["Points", "Traffic in a step (kB)"], rows)


def memory() -> None:
    """Megabytes on the largest worker, and arrays on the driver, at two million points."""
    data, rows = simulate(uniform(N_POINTS)), []
    rough, noisy = noisy_matern(0.5, 0.05, 0.05), noisy_matern(0.5)
    for count, kernel in [(1, rough), (2, rough), (4, rough), (2, noisy)]:
        with workers(count, data) as client:
            idle = max(client.run(peak_gigabytes).values())
            tracemalloc.start()
            gp = Vecchia(kernel, backend="dask", optimizer=None).fit(*data)
            time.sleep(1)  # for the inputs of the set-up to be released
            on_driver = [size / 1e6 for size in tracemalloc.get_traced_memory()]
            tracemalloc.stop()
            held = client.run(lambda dask_worker: dask_worker.state.nbytes)
            rise = max(client.run(peak_gigabytes).values()) - idle
            on_worker = [max(held.values()) / 1e6, 1000 * rise]
            rows.append([gp.approximation_.method, count, *on_worker, *on_driver])
            del gp
            gc.collect()
    sizes = ["Worker holds", "Worker's peak", "Driver holds", "Driver's peak"]
    header = ["Method", "Workers", *(f"{size} (MB)" for size in sizes)]
    publish("cluster_memory", header, rows)


def serial() -> None:
    """The work that the driver does alone, at two million points."""
    X = uniform(N_POINTS)
    seconds, _ = median_time(partial(MaxMinOrdering().fit, X), 1)
    publish(
        "cluster_serial",
        ["The driver's own work", "Time (s)"],
        [["Max-min ordering", seconds]],
    )


if __name__ == "__main__":
    run_studies([speed, traffic, memory, serial])
