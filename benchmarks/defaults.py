"""What users wait for: a default fit, and then predictions with their uncertainty."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import gmean
from sklearn.base import is_classifier
from sklearn.metrics import log_loss

from sklearn_vecchia import VecchiaGaussianProcessClassifier as Classifier
from sklearn_vecchia import VecchiaGaussianProcessRegressor as Regressor
from sklearn_vecchia import VecchiaGeneralizedRegressor as Generalized

from .common import peak_gigabytes, predicted, rmse, timed, uniform, waves
from .release import Runner, running, source_of
from .report import (
    N_THREADS,
    UnavailableError,
    print_table,
    publish,
    run_studies,
    sized_parser,
)
from .tasks import Split, split

_field = partial(waves, seed=0)


def _noisy(X: np.ndarray, truth: np.ndarray, noise: float, n: int) -> Split:
    """Add noise to the first n rows, so that the test loss is the field's own error."""
    errors = np.random.default_rng(1).normal(0, noise, n)
    return X[:n], X[n:], truth[:n] + errors, truth[n:]


def smooth(n: int) -> Split:
    """Observe the README's function."""
    X = 10 * uniform(n + n // 10)
    return _noisy(X, np.sin(X[:, 0]) * np.cos(X[:, 1]), 0.1, n)


def wide_and_noisy(n: int) -> Split:
    """Observe a field whose length scale is ten spacings between points."""
    X = uniform(n + n // 10)
    return _noisy(X, _field(X, 10 / np.sqrt(n), 1.5), 0.5, n)


def rough(n: int) -> Split:
    """Observe an exponential field with little noise."""
    X = uniform(n + n // 10)
    return _noisy(X, _field(X, 0.1, 0.5), 0.05, n)


def _labelled(X: np.ndarray, log_odds: np.ndarray, n: int) -> Split:
    y = np.random.default_rng(1).random(len(X)) < expit(log_odds)
    return X[:n], X[n:], y[:n], y[n:]


def labels(n: int) -> Split:
    """Draw two classes from a field whose length scale is fifteen spacings."""
    X = uniform(n + n // 10)
    return _labelled(X, 2 * _field(X, 15 / np.sqrt(n), 1.5), n)


def small_table(n: int) -> Split:
    """Draw two classes from three of twenty inputs."""
    X = np.random.default_rng(0).normal(size=(n + 2000, 20))
    return _labelled(X, 2 * X[:, 0] - X[:, 1] * X[:, 2], n)


def real(name: str, n: int) -> Split:
    """Take n training rows of real data at random, in their own order."""
    X, queries, y, truth = split(name)
    if name == "noaa_tmax":
        X, queries = X.drop(columns="station"), queries.drop(columns="station")
    is_kept = np.random.default_rng(0).permutation(len(X)) < n
    return X[is_kept], queries, y[is_kept], truth


class Workload(NamedTuple):
    """An estimator, and its data for a number of training rows."""

    estimator: Callable[[], Any]
    data: Callable[[int], Split]
    n_rows: int


_counts = partial(Generalized, covariates=["elevation", "gradient"], exposure="area")
WORKLOADS = {
    "smooth": Workload(Regressor, smooth, 300_000),
    "wide_and_noisy": Workload(Regressor, wide_and_noisy, 300_000),
    "rough": Workload(Regressor, rough, 300_000),
    "labels": Workload(Classifier, labels, 100_000),
    "stations": Workload(Regressor, partial(real, "noaa_tmax"), 156_806),
    "king_county": Workload(Regressor, partial(real, "king_county"), 17_291),
    "california": Workload(Regressor, partial(real, "california"), 16_512),
    "protein": Workload(Regressor, partial(real, "protein"), 36_584),
    "pol": Workload(Regressor, partial(real, "pol"), 12_000),
    "magic": Workload(Classifier, partial(real, "magic"), 15_216),
    "trees": Workload(_counts, partial(real, "bei_counts"), 16_241),
    "small_table": Workload(Classifier, small_table, 150),
}
SCALED = ["smooth", "wide_and_noisy", "labels"]
# Rows that reach the exact solver and those of large data, so that all are compiled.
WARM_UP_SIZES = (300, 8000)


class Measurement(NamedTuple):
    """One fit and one prediction."""

    fit_seconds: float
    predict_seconds: float
    loss: float
    method: str
    busy_share: float  # of all cores, during the fit
    peak_gigabytes: float  # of the process, by the end of the fit
    warnings: str

    @property
    def seconds(self) -> float:
        return self.fit_seconds + self.predict_seconds


def measure(name: str, data: Split) -> Measurement:
    """Fit and predict. The loss is the test RMSE, or the log loss of classes."""
    X, queries, y, truth = data
    gp = WORKLOADS[name].estimator()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        fitting, _ = timed(partial(gp.fit, X, y))
        busy_share = (time.process_time() - start) / (fitting * N_THREADS)
        peak = peak_gigabytes()
        predicting, prediction = timed(partial(predicted, gp, queries))
    is_binary = is_classifier(gp)
    loss = log_loss(truth, prediction) if is_binary else rmse(prediction[0], truth)
    kinds = ", ".join(sorted({warning.category.__name__ for warning in caught}))
    method = gp.approximation_.get("method") or gp.approximation_.solver  # release 2
    return Measurement(fitting, predicting, loss, method, busy_share, peak, kinds)


def _warm_up(run: Runner, names: Sequence[str]) -> None:
    for name, n in product(names, WARM_UP_SIZES):
        run(measure, name, WORKLOADS[name].data(n))


def _best(turns: Sequence[Measurement]) -> Measurement:
    return min(turns, key=lambda turn: turn.seconds)


def workloads(rows: Sequence[str], repeats: int, shrink: int, beside: Any) -> None:
    """Seconds, test loss and the method chosen, on twelve data sets."""
    table, comparisons = [], {}
    sources = [None, beside] if beside else [None]
    with ExitStack() as stack:
        sides = [stack.enter_context(running(source)) for source in sources]
        for run in sides:
            _warm_up(run, SCALED)
        for name in rows:
            try:
                data = WORKLOADS[name].data(max(WORKLOADS[name].n_rows // shrink, 150))
            except UnavailableError as error:
                print(f"Skipped {name}: {error}")
                continue
            turns = [
                [run(measure, name, data) for run in sides] for _ in range(repeats)
            ]
            ours, *others = map(_best, zip(*turns, strict=True))
            print(f"{name}: {ours.seconds:.3g} s", flush=True)
            times = [ours.fit_seconds, ours.predict_seconds]
            verdict = [f"{ours.loss:,.5g}", ours.method, ours.warnings or "none"]
            table.append([f"`{name}`", *data[0].shape, *times, *verdict])
            if others:
                comparisons[name] = ours, others[0]
    header = ["Workload", "Rows", "Inputs", "Fit (s)", "Prediction (s)", "Test loss"]
    publish("workloads", [*header, "Method", "Warnings"], table, is_partial=True)
    if comparisons:
        _print_gains(comparisons)


def _print_gains(comparisons: dict[str, tuple[Measurement, Measurement]]) -> None:
    rows = []
    for name, (new, old) in comparisons.items():
        times = [new.seconds, old.seconds, old.seconds / new.seconds]
        rows.append([name, *times, f"{new.loss / old.loss - 1:+.1%}", old.method])
    header = ["Workload", "Ours (s)", "The release (s)", "Gain", "Change in loss"]
    print_table([*header, "The release's method"], rows)
    print(f"Geometric mean of the gains: {gmean([row[3] for row in rows]):.2f}")


def _alone(source: Any, name: str, data: Split) -> Measurement:
    """Measure in a new process, whose peak memory is therefore that of this fit."""
    with running(source) as run:
        _warm_up(run, [name])  # loads the compiled code
        return run(measure, name, data)


def scaling(rows: Sequence[str], repeats: int, shrink: int, beside: Any) -> None:
    """Time, memory and use of the cores, at 100,000 rows and at a million."""
    names = [name for name in SCALED if name in rows]
    sources = [None, beside] if beside else [None]
    for source in sources:  # compiling here keeps its memory out of the measurements
        with running(source) as run:
            _warm_up(run, names)
    tables: dict[Any, list[Any]] = {source: [] for source in sources}
    for name in names:
        for n in (10**5 // shrink, 10**6 // shrink):
            X, queries, y, truth = WORKLOADS[name].data(n)
            data = X, queries[:1000], y, truth[:1000]
            turns = [[_alone(s, name, data) for s in sources] for _ in range(repeats)]
            for source, side in zip(sources, zip(*turns, strict=True), strict=True):
                best = _best(side)
                costs = [
                    best.fit_seconds,
                    best.peak_gigabytes,
                    f"{best.busy_share:.0%}",
                ]
                verdict = [best.method, best.warnings or "none"]
                tables[source].append([f"`{name}`", n, *costs, *verdict])
            print(f"{name}, {n:,} rows: {tables[None][-1][2]:.3g} s", flush=True)
    header = ["Workload", "Rows", "Fit (s)", "Peak memory (GB)", "Cores busy"]
    header += ["Method", "Warnings"]
    publish("default_scaling", header, tables[None], is_partial=True)
    if beside:
        print("The release:\n")
        print_table(header, tables[beside])


if __name__ == "__main__":
    parser = sized_parser(list(WORKLOADS), repeats=1)
    parser.add_argument(
        "--beside",
        type=source_of,
        help="a release's number, or a folder that holds one; it is only printed",
    )
    run_studies([workloads, scaling], parser)
