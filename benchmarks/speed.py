"""Default calls beside GpGp, gstat and GPBoost, with the same data, kernel and threads."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia

from .common import Data, modis, noisy_matern, rmse, simulate, timed, uniform, waves
from .peers import COMMANDS, Turn, started, version_of
from .report import UnavailableError, publish, run_studies, sized_parser

DEFAULT, PAPERS = "Ours, default", "Ours, `approximation_tol=None`"
TOLERANCES = {DEFAULT: "auto", PAPERS: None}
PEERS_BY_TASK = {
    "likelihood": ["GpGp", "GPBoost"],
    "fit": ["GpGp", "GPBoost"],
    "predict": ["gstat", "GpGp", "GPBoost"],
}
# A peer whose turn takes longer than this gets no other.
SLOW_SECONDS = 20


@dataclass
class Work:
    """One task on one data set, and how to judge its results."""

    title: str
    task: str
    train: Data
    kernel: Kernel  # constant * Matérn + noise; a fit starts from it
    our_call: Callable[[Any], Callable[[], Any]]  # given `approximation_tol`
    measure: str
    errors: Callable[[list[np.ndarray]], Sequence[float]]  # given all sides' results
    mean: float = 0.0
    queries: np.ndarray = field(default_factory=lambda: np.zeros((1, 2)))

    def our_turn(self, tolerance: Any) -> Turn:
        """Prepare one of our sides, which no limit stops."""
        call = self.our_call(tolerance)
        return lambda limit: timed(call)

    def tables(self) -> dict[str, np.ndarray]:
        """Give the inputs of a peer."""
        model = np.r_[self.kernel.k1.k2.nu, np.exp(self.kernel.theta), self.mean]
        return {"train": np.c_[self.train], "queries": self.queries, "model": model}


class Timing(NamedTuple):
    """A side's best turn. With no result, it was stopped after that time."""

    seconds: float
    result: np.ndarray | None


def likelihood(shrink: int) -> Work:
    """Evaluate the likelihood of a rough field, with the neighbours already found."""
    kernel = noisy_matern(0.5, 0.1, 0.1)
    X, y = simulate(uniform(100_000 // shrink), kernel)
    fixed = partial(Vecchia, kernel, mean="zero", optimizer=None)

    def our_call(tolerance: Any) -> Callable[[], float]:
        gp = fixed(approximation_tol=tolerance).fit(X, y)
        return partial(gp.log_marginal_likelihood, kernel.theta)

    def errors(values: list[np.ndarray]) -> Sequence[float]:
        reference = fixed(n_neighbors=150, approximation_tol=None).fit(X, y)
        return np.abs(np.array(values) - reference.log_marginal_likelihood())

    title = f"One likelihood, {len(X):,} points"
    return Work(
        title, "likelihood", (X, y), kernel, our_call, "Log-likelihood error", errors
    )


def _fit(title: str, train: Data, nu: float) -> Work:
    """Fit from default starts, and judge all estimates by one sharper likelihood."""
    kernel = noisy_matern(nu)

    def our_call(tolerance: Any) -> Callable[[], np.ndarray]:
        gp = Vecchia(kernel, approximation_tol=tolerance)
        return lambda: np.exp(gp.fit(*train).kernel_.theta)

    def errors(estimates: list[np.ndarray]) -> Sequence[float]:
        thetas = np.log(estimates)
        judge = Vecchia(kernel.clone_with_theta(thetas[0]), optimizer=None)
        judge.set_params(n_neighbors=60).fit(*train)
        values = np.array([judge.log_marginal_likelihood(theta) for theta in thetas])
        return values.max() - values

    return Work(title, "fit", train, kernel, our_call, "Log-likelihood lost", errors)


@cache
def _modis(shrink: int) -> list[Data]:
    """Take a random share of the training and test sets, in their own order."""
    rng, sets = np.random.default_rng(0), []
    for X, y in modis():
        is_kept = rng.permutation(len(X)) < len(X) // shrink
        sets.append((X[is_kept], y[is_kept]))
    return sets


def modis_fit(shrink: int) -> Work:
    """Fit an exponential kernel to the MODIS temperatures."""
    X, y = _modis(shrink)[0]
    return _fit(f"A fit, {len(X):,} satellite temperatures", (X, y), 0.5)


def modis_prediction(shrink: int) -> Work:
    """Predict the MODIS test set. Every side gets our estimate of the kernel."""
    train, (queries, truth) = _modis(shrink)
    estimate = Vecchia(noisy_matern(0.5)).fit(*train)
    kernel = estimate.kernel_

    def our_call(tolerance: Any) -> Callable[[], np.ndarray]:
        gp = Vecchia(kernel, optimizer=None, approximation_tol=tolerance).fit(*train)
        return lambda: gp.predict(queries, return_std=True)[0]

    return Work(
        f"Predictions, {len(queries):,} points under clouds",
        "predict",
        train,
        kernel,
        our_call,
        "Test RMSE (°C)",
        lambda means: [rmse(mean, truth) for mean in means],
        estimate.intercept_,
        queries,
    )


def smooth_fit(shrink: int) -> Work:
    """Fit a Matérn field with nu = 1.5, length scale 0.1 and noise variance 0.1."""
    X = uniform(100_000 // shrink)
    y = waves(X, 0.1, 1.5) + np.random.default_rng(2).normal(0, 0.1**0.5, len(X))
    return _fit(f"A fit, {len(X):,} smooth and noisy points", (X, y), 1.5)


WORKS = {
    work.__name__: work
    for work in (likelihood, modis_fit, modis_prediction, smooth_fit)
}


def race(sides: dict[str, Turn], repeats: int, patience: float) -> dict[str, Timing]:
    """Let the sides take turns, and keep the best of each.

    A peer is stopped once it has had `patience` seconds and another peer has been faster.
    """
    best: dict[str, Timing] = {}
    active = dict(sides)
    for _ in range(repeats):
        for name, turn in list(active.items()):
            times = [best[side].seconds for side in best if side not in TOLERANCES]
            limit = max(patience, min(times)) if times else None
            try:
                timing = Timing(*turn(limit))
            except TimeoutError:
                timing = Timing(limit, None)
            except ChildProcessError as error:
                print(f"{name} failed. {error}")
                del active[name]
                continue
            is_stopped = timing.result is None
            print(f"  {name}: {'over ' * is_stopped}{timing.seconds:.3g} s", flush=True)
            if name not in best or timing.seconds < best[name].seconds:
                best[name] = timing
            if name not in TOLERANCES and (is_stopped or timing.seconds > SLOW_SECONDS):
                del active[name]
    return best


def tabulate(work: Work, timings: dict[str, Timing]) -> tuple[list[Any], list[Any]]:
    """Give a row for every side, and one that puts our default beside the fastest peer."""
    results = {name: t.result for name, t in timings.items() if t.result is not None}
    values = work.errors(list(results.values()))
    digits = 3 if work.task == "predict" else 2
    errors = {name: f"{x:,.{digits}f}" for name, x in zip(results, values, strict=True)}
    ours, rows = timings[DEFAULT].seconds, []
    for name, (seconds, _) in timings.items():
        times = [seconds, seconds / ours]
        if name not in results:
            times = [f"over {np.floor(figure):.0f}" for figure in times]
        rows.append([work.title, name, *times, work.measure, errors.get(name, "")])
    peers = [name for name in results if name not in TOLERANCES]
    if not peers:
        return rows, []
    peer = min(peers, key=lambda name: timings[name].seconds)
    theirs = timings[peer].seconds
    accuracy = [work.measure, errors[DEFAULT], errors[peer]]
    return rows, [[work.title, ours, peer, theirs, theirs / ours, *accuracy]]


def installed_peers() -> dict[str, str]:
    """Find each peer's version, and say why any is skipped."""
    versions = {}
    for peer in COMMANDS:
        try:
            versions[peer] = version_of(peer)
        except UnavailableError as error:
            print(f"Skipped: {error}")
    return versions


def compare(
    work: Work, peers: Sequence[str], repeats: int, patience: float
) -> dict[str, Timing]:
    """Start our sides and those of the peers that can do the task, and race them."""
    print(work.title, flush=True)
    sides = {name: work.our_turn(tolerance) for name, tolerance in TOLERANCES.items()}
    if repeats == 1:  # no later turn would make up for compiling
        sides[DEFAULT](None)
    with ExitStack() as stack:
        for peer in PEERS_BY_TASK[work.task]:
            if peer not in peers:
                continue
            try:
                sides[peer] = stack.enter_context(
                    started(peer, work.task, **work.tables())
                )
            except ChildProcessError as error:
                print(f"{peer} failed to start. {error}")
        return race(sides, repeats, patience)


def beside_peers(
    rows: Sequence[str],
    peers: Sequence[str],
    repeats: int,
    patience: float,
    shrink: int,
) -> None:
    """Seconds and accuracy of each side. The tables are written after every row."""
    versions = installed_peers()
    peers = [peer for peer in peers if peer in versions]
    update = partial(publish, peers=list(versions.values()), is_partial=True)
    for row in rows:
        try:
            work = WORKS[row](shrink)
        except UnavailableError as error:
            print(f"Skipped {row}: {error}")
            continue
        sides, headline = tabulate(work, compare(work, peers, repeats, patience))
        update(
            "speed",
            ["Work", "Library", "Time (s)", "Over our default's", "Measure", "Value"],
            sides,
        )
        times = ["Ours (s)", "Fastest peer", "Its time (s)", "Ratio"]
        update("headline", ["Work", *times, "Measure", "Ours", "The peer's"], headline)


if __name__ == "__main__":
    parser = sized_parser(list(WORKS), repeats=3)
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=COMMANDS,
        default=list(COMMANDS),
        help="to compare",
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=30,
        help="seconds after which a peer is stopped, if another has been faster",
    )
    run_studies([beside_peers], parser)
