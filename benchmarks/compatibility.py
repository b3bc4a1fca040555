"""The working tree beside a release: its numbers and its speed.

The release imports this file too, so names that release 1 lacks are looked up on use.
"""

import argparse
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    WhiteKernel,
)

import sklearn_vecchia
from sklearn_vecchia import diagnostics, kernels

from .common import Data, noisy_matern, papers_method, predicted, timed, uniform, waves
from .release import RELEASES, best_times, running
from .report import print_table, run_studies

_ESTIMATES = (
    "log_marginal_likelihood_value_", "n_iter_", "intercept_", "coef_", "coef_cov_",
    "theta_cov_", "order_", "neighbors_", "groups_",
)  # fmt: skip
_TURNS = 3


class PythonKernel(RBF):
    """A subclass, which is therefore not compiled."""


@dataclass(frozen=True)
class Case:
    """A call that each side makes with its own package."""

    estimator: str | None  # a public name, or None for the paper's method
    data: Callable[[int], Data]  # given the number of rows
    n_compared: int  # rows, few enough to be quick and enough to reach the solver
    n_timed: int | None = None
    parameters: dict[str, Any] = field(default_factory=dict)

    def timed_sizes(self) -> list[int]:
        """List the numbers of rows to time: small calls show overheads."""
        return [] if self.n_timed is None else [self.n_compared, self.n_timed]

    def unfitted(self) -> Any:
        """Make the estimator."""
        if self.estimator is None:
            return papers_method(**self.parameters)
        return getattr(sklearn_vecchia, self.estimator)(**self.parameters)


def noisy(n: int, spacings: float, nu: float, noise: float) -> Data:
    """Observe a field whose length scale is so many spacings between points."""
    X = uniform(n)
    errors = np.random.default_rng(2).normal(0, noise, n)
    return X, waves(X, spacings / np.sqrt(n), nu) + errors


def smooth(n: int) -> Data:
    """Observe the README's function."""
    X = 10 * uniform(n)
    errors = np.random.default_rng(2).normal(0, 0.1, n)
    return X, np.sin(X[:, 0]) * np.cos(X[:, 1]) + errors


def in_groups(n: int) -> Data:
    """Add a column of 200 groups, and their intercepts, to a rough field."""
    X, y = noisy(n, 5, 0.5, 0.3)
    rng = np.random.default_rng(3)
    groups = rng.integers(0, 200, n)
    return np.c_[X, groups], y + rng.normal(size=200)[groups]


def labels(n: int, n_classes: int) -> Data:
    """Cut a field with logistic noise into classes of equal size."""
    X, latent = noisy(n, 10, 1.5, 0.0)
    scores = 2 * latent + np.random.default_rng(3).logistic(size=n)
    return X, np.argsort(np.argsort(scores)) * n_classes // n


def counts(n: int, dispersion: float = 0.0) -> Data:
    """Draw Poisson counts, whose means scatter if there is a dispersion."""
    X, latent = noisy(n, 10, 1.5, 0.0)
    rng, means = np.random.default_rng(3), 10 * expit(latent)
    if dispersion:
        means = rng.gamma(1 / dispersion, dispersion * means)
    return X, rng.poisson(means)


def in_a_cube(n: int, targets: int | slice = 0) -> Data:
    """Observe one of two smooth functions of three columns, or both."""
    X = uniform(n, 3)
    y = np.sin(6 * X[:, :2]) + X[:, 2:] + 0.2 * uniform(n, 2, seed=2)
    return X, y[:, targets]


def on_a_grid(n: int) -> Data:
    """Round those rows to 125 places."""
    X, y = in_a_cube(n)
    return np.round(4 * X) / 4, y


def default_cases() -> dict[str, Case]:
    """List default calls, named after the solver that release 2 chooses for them."""
    regressor = partial(Case, "VecchiaGaussianProcessRegressor")
    classifier = partial(Case, "VecchiaGaussianProcessClassifier")
    generalized = partial(Case, "VecchiaGeneralizedRegressor")
    rough = partial(noisy, spacings=10, nu=0.5, noise=0.05)
    wide_and_noisy = partial(noisy, spacings=10, nu=1.5, noise=0.5)
    spatial = ConstantKernel() * kernels.Columns(kernels.Matern(nu=0.5), [0, 1])
    intercepts = ConstantKernel() * kernels.Columns(kernels.Categorical(), 2)
    return {
        "exact": regressor(rough, 400, 500),
        "nearest neighbours": regressor(rough, 6000, 100_000),
        "inducing": regressor(smooth, 6000, 100_000),
        "latent": regressor(wide_and_noisy, 20_000, 100_000),
        "random intercepts": regressor(
            in_groups, 2000, 30_000, {"kernel": spatial + intercepts + WhiteKernel()}
        ),
        "Laplace, two classes": classifier(partial(labels, n_classes=2), 1500, 30_000),
        "Laplace, three classes": classifier(partial(labels, n_classes=3), 600, 10_000),
        "Laplace, Poisson": generalized(counts, 1500, 30_000),
        "Laplace, negative binomial": generalized(
            partial(counts, dispersion=0.3),
            1000,
            parameters={"likelihood": "negative_binomial"},
        ),
    }


def papers_cases() -> dict[str, Case]:
    """List calls of the paper's method, which every release has."""

    def paper(data: Any = in_a_cube, n: int = 9000, **parameters: Any) -> Case:
        return Case(None, data, n, parameters=parameters)

    noise = WhiteKernel(0.1)
    rotated = kernels.Columns(kernels.AnisotropicMatern(), [0, 1])
    periodic = kernels.Columns(ExpSineSquared(), 2)
    return {
        "paper": Case(None, in_a_cube, 9000, 100_000),
        "paper, two targets, REML, covariate": paper(
            partial(in_a_cube, targets=slice(None)),
            criterion="reml",
            covariates=[2],
            normalize_y=True,
            mean="linear",
        ),
        "paper, stages, L-BFGS-B, ungrouped": paper(
            kernel=noisy_matern(1.5),
            n_neighbors=[8, 20],
            optimizer="fmin_l_bfgs_b",
            grouping=False,
        ),
        "paper, sphere and time, random order": paper(
            kernel=kernels.SpaceTimeMatern(0.01, metric="chordal") + noise,
            ordering="random",
            random_state=0,
        ),
        "paper, rotated, periodic and linear": paper(
            kernel=rotated * periodic + DotProduct() + noise, optimizer=None
        ),
        "paper, pooled repeats on a grid": paper(on_a_grid),
        "paper, a kernel in Python, noise per row": paper(
            n=600, kernel=PythonKernel(), alpha=uniform(600, 1)[:, 0] + 0.01
        ),
    }


def chosen_cases(release: int, only: str) -> dict[str, Case]:
    """Keep the cases that the release can run, and whose names contain `only`."""
    cases = (default_cases() if release > 1 else {}) | papers_cases()
    chosen = {
        name: case for name, case in cases.items() if only.lower() in name.lower()
    }
    if not chosen:
        raise SystemExit(f"--only {only!r} matches none of: {'; '.join(cases)}.")
    return chosen


def queries_among(X: np.ndarray, n: int) -> np.ndarray:
    """Shuffle each column, which keeps queries in range and group labels valid."""
    rng = np.random.default_rng(4)
    return np.column_stack([rng.choice(column, n) for column in X.T])


def drawn(gp: Any, queries: np.ndarray, n_samples: int) -> Any:
    """Draw jointly."""
    draw = gp.sample_proba if is_classifier(gp) else gp.sample_y
    return draw(queries, n_samples)


def all_results(case: Case, release: int) -> dict[str, np.ndarray]:
    """Fit, and use the fit in every way that the release offers."""
    warnings.simplefilter("ignore")
    X, y = case.data(case.n_compared)
    gp = case.unfitted().fit(X, y)
    # The joint standard deviation is estimated beyond 4,096 queries.
    queries = queries_among(X, 4500 if case.estimator is None else 500)
    fields = getattr(gp, "estimators_", [gp])
    results = {name: [getattr(part, name) for part in fields] for name in _ESTIMATES}
    results["kernel_.theta"] = gp.kernel_.theta
    results["likelihood"], results["gradient"] = fields[0].log_marginal_likelihood(
        fields[0].kernel_.theta + 0.1, eval_gradient=True
    )
    if hasattr(gp, "inverse_cholesky"):
        results["inverse_cholesky"] = gp.inverse_cholesky().data
        results["covariance"] = gp.predict(queries[:200], return_cov=True)[1]
    results["draws"] = drawn(gp, queries, 9)
    for prediction in ("joint", "pointwise"):
        results[prediction] = predicted(gp.set_params(prediction=prediction), queries)
    results["after pickling"] = predicted(pickle.loads(pickle.dumps(gp)), queries)
    if release > 1 and case.estimator is not None:
        results["excess_error"] = [part.approximation_.excess_error for part in fields]
        results["leave_one_out"] = diagnostics.leave_one_out(gp)
        gp.partial_fit(queries[:20], y[:20])
        results["after partial_fit"] = predicted(gp, queries)
    return {name: np.asarray(value, float) for name, value in results.items()}


def relative_difference(new: np.ndarray, old: np.ndarray) -> float:
    """Divide the largest difference by the largest finite magnitude in the release."""
    if new.shape != old.shape:
        return np.inf
    differs = (new != old) & ~(np.isnan(new) & np.isnan(old))
    if not differs.any():
        return 0.0
    gap = np.abs(new[differs] - old[differs]).max()
    scale = np.abs(old[np.isfinite(old)]).max(initial=0.0)
    return float(gap / scale) if np.isfinite(gap) and scale else np.inf


def numbers(release: int, only: str) -> None:
    """Every estimate, prediction and draw, beside the release's."""
    summary, details = [], []
    with (
        running(None) as ours,
        running(RELEASES[release]) as theirs,
        ThreadPoolExecutor() as pool,
    ):
        for name, case in chosen_cases(release, only).items():
            jobs = [
                pool.submit(run, all_results, case, release) for run in (ours, theirs)
            ]
            new, old = (job.result() for job in jobs)
            gaps = {key: relative_difference(new[key], old[key]) for key in old}
            n_numbers = sum(value.size for value in old.values())
            summary.append([name, n_numbers, max(gaps.values()) or "identical"])
            details += [[name, key, gap] for key, gap in gaps.items() if gap]
    print_table(["case", "numbers compared", "largest relative difference"], summary)
    if details:
        print_table(["case", "result that differs", "relative difference"], details)
    n_identical = sum(verdict == "identical" for *_, verdict in summary)
    print(f"{n_identical} of {len(summary)} cases are identical to release {release}.")


def time_steps(case: Case, X: np.ndarray, y: np.ndarray) -> list[float]:
    """Time a fit, a prediction and draws."""
    warnings.simplefilter("ignore")
    gp, queries = case.unfitted(), queries_among(X, len(X) // 4)
    calls = [
        lambda: gp.fit(X, y),
        lambda: predicted(gp, queries),
        lambda: drawn(gp, queries, 50),
    ]
    return [timed(call)[0] for call in calls]


def speed(release: int, only: str) -> None:
    """Our time over the release's; the best of three turns each."""
    rows = []
    with running(None) as ours, running(RELEASES[release]) as theirs:
        for name, case in chosen_cases(release, only).items():
            for n in case.timed_sizes():
                new, old = best_times(
                    [ours, theirs], time_steps, case, *case.data(n), turns=_TURNS
                )
                rows.append([name, n, old[0], *(new / old)])
    ratios = ["fit", "prediction", "50 draws"]
    print_table(["case", "rows", "the release's fit (s)", *ratios], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--release", type=int, choices=RELEASES, default=max(RELEASES))
    parser.add_argument("--only", default="", help="a part of the cases' names")
    run_studies([numbers, speed], parser)
