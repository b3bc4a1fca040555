"""Time us beside GPBoost and scikit-learn: same data, threads and neighbours."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import MaxMinOrdering

from .common import (
    Data,
    gpboost_model,
    gpboost_predict,
    median_time,
    modis,
    noisy_matern,
    papers_method,
    print_table,
    rmse,
    run_studies,
    save,
    simulate,
    terrain,
    timed,
    uniform,
)

RESULTS: list[tuple[str, float, float, str]] = []


def record(work: str, ours: float, theirs: float, accuracy: str) -> None:
    """Keep a comparison for the table and the plot."""
    RESULTS.append((work, ours, theirs, accuracy))
    print(f"{work}: {ours:.3g} s against {theirs:.3g} s; {accuracy}", flush=True)


def likelihood() -> None:
    """One log-likelihood at 100,000 uniform points."""
    for nu in (0.5, 1.5, 0.8):
        kernel = noisy_matern(nu, 0.1, 0.1)
        X, y = simulate(uniform(100_000), kernel)
        gp, peer = (
            papers_method(kernel, mean="zero", optimizer=None).fit(X, y),
            gpboost_model(X, nu),
        )
        ours = partial(gp.log_marginal_likelihood, kernel.theta)
        theirs = partial(peer.neg_log_likelihood, np.array([0.1, 1.0, 0.1]), y)
        value, negative = ours(), theirs()
        # Taking turns keeps a change in the machine's speed from favouring either.
        times = np.median(
            [[median_time(ours)[0], timed(theirs)[0]] for _ in range(5)], axis=0
        )
        reference = gp.set_params(n_neighbors=150).fit(X, y).log_marginal_likelihood()
        errors = f"{value - reference:+.1f} and {-negative - reference:+.1f} off"
        record(f"log-likelihood, nu = {nu}", *times, errors)


def setup() -> None:
    """Ordering, neighbours and grouping, against GPBoost's random order and neighbours."""
    X = uniform(100_000)

    def steps() -> None:
        ordered = X[MaxMinOrdering().fit(X).order_]
        GreedyGrouping().fit(OrderedNeighbors(30).fit(ordered).indices_)

    record(
        "set-up",
        median_time(steps)[0],
        median_time(lambda: gpboost_model(X, 0.5), 3)[0],
        "exact neighbours",
    )


def compare_fits(name: str, data: Data, nu: float) -> None:
    """Fit from default starts, and judge both estimates by one sharper likelihood."""
    X, y = data
    ours, gp = median_time(lambda: papers_method(noisy_matern(nu)).fit(X, y))
    theirs, peer = median_time(
        lambda: gpboost_model(X, nu).fit(y, np.ones((len(y), 1))), 3
    )
    noise, variance, length_scale = np.ravel(peer.get_cov_pars(format_pandas=False))[:3]
    judge = papers_method(gp.kernel_, n_neighbors=100, optimizer=None).fit(X, y)
    lead = judge.log_marginal_likelihood() - judge.log_marginal_likelihood(
        np.log([variance, length_scale, noise])
    )
    scales = f"scales {gp.kernel_.k1.k2.length_scale:.3g} and {length_scale:.3g}"
    record(f"fit, {name}", ours, theirs, f"{scales}; our lead {lead:+.2f}")


def terrain_fit() -> None:
    """A whole fit on 20,000 terrain points."""
    compare_fits("terrain", terrain(20_000), 1.5)


def modis_fit() -> None:
    """A whole fit on 105,569 MODIS temperatures."""
    compare_fits("MODIS", modis()[0], 0.5)


def prediction() -> None:
    """Pointwise mean and standard deviation of the MODIS test set, at one estimate."""
    (X, y), (queries, truth) = modis()
    gp, peer = papers_method(noisy_matern(0.5)).fit(X, y), gpboost_model(X, 0.5)
    ours, (mean, _) = median_time(lambda: gp.predict(queries, return_std=True))
    options = {"y": y - gp.intercept_, "cov_pars": np.exp(gp.kernel_.theta)[[2, 0, 1]]}
    theirs, found = median_time(lambda: gpboost_predict(peer, queries, **options), 3)
    peers = found["mu"] + gp.intercept_
    errors = f"RMSE {rmse(mean, truth):.3f} and {rmse(peers, truth):.3f}"
    record("prediction, MODIS", ours, theirs, errors)


def exact_regressor() -> None:
    """Whole fits beside scikit-learn's exact regressor."""
    kernel, rows = ConstantKernel() * Matern(nu=1.5) + WhiteKernel(), []
    for n in (100, 500, 2000, 4000):
        X, y = simulate(uniform(n), noisy_matern(1.5, 0.2, 0.1))
        ours, gp = median_time(partial(papers_method(kernel, mean="zero").fit, X, y))
        measure = median_time if n <= 500 else timed
        theirs, exact = measure(partial(GaussianProcessRegressor(kernel).fit, X, y))
        judge = exact.log_marginal_likelihood
        loss = judge() - judge(gp.kernel_.theta)
        rows.append([n, ours, theirs, theirs / ours, f"{loss:.4f}"])
    print_table(
        ["n", "ours (s)", "exact (s)", "ratio", "exact log-likelihood lost"], rows
    )


def report() -> None:
    """Tabulate and plot the comparisons with GPBoost."""
    rows = [
        [work, ours, theirs, theirs / ours, accuracy]
        for work, ours, theirs, accuracy in RESULTS
    ]
    print()
    print_table(
        ["work", "ours (s)", "GPBoost (s)", "ratio", "accuracy, ours first"], rows
    )
    works, ours, theirs, _ = zip(*RESULTS[::-1], strict=True)
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    ax.hlines(works, ours, theirs, color="0.8", zorder=0)
    ax.plot(ours, works, "o", label="sklearn-vecchia")
    ax.plot(theirs, works, "s", label="GPBoost")
    for work, fast, slow in zip(works, ours, theirs, strict=True):
        ax.annotate(
            f"{slow / fast:.0f}x",
            (np.sqrt(fast * slow), work),
            (0, 3),
            textcoords="offset points",
            ha="center",
        )
    ax.set(xscale="log", xlabel="Time (s)", ymargin=0.1)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save(figure, "speed")


if __name__ == "__main__":
    run_studies(
        [likelihood, setup, terrain_fit, modis_fit, prediction, exact_regressor]
    )
    if RESULTS:
        report()
