"""The paper's method in the working tree, beside release 1: its numbers and its speed."""

import warnings
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    WhiteKernel,
)

from sklearn_vecchia.kernels import AnisotropicMatern, Columns, SpaceTimeMatern

from .common import (
    noisy_matern,
    papers_method,
    print_table,
    run_studies,
    simulate,
    timed,
    uniform,
)
from .release import RELEASE_1, best_times, running


class PythonKernel(RBF):
    """A subclass, which is therefore not compiled."""


def all_results(X: np.ndarray, y: np.ndarray, parameters: dict[str, Any]) -> np.ndarray:
    """Fit, predict in every way, and draw."""
    warnings.simplefilter("ignore")
    gp, queries = papers_method(**parameters).fit(X, y), uniform(4500, X.shape[1], 1)
    parts = [gp.kernel_.theta, gp.intercept_, gp.coef_, gp.coef_cov_, gp.theta_cov_]
    parts += [gp.order_, gp.neighbors_, gp.groups_, gp.inverse_cholesky().data]
    parts += gp.log_marginal_likelihood(gp.kernel_.theta + 0.1, eval_gradient=True)
    parts += [*gp.predict(queries[:200], return_cov=True), gp.sample_y(queries, 9)]
    for prediction in ("pointwise", "joint"):
        parts += gp.set_params(prediction=prediction).predict(queries, return_std=True)
    return np.concatenate(parts, axis=None)


def numbers() -> None:
    """The largest difference in any estimate, prediction or draw."""
    X, noise = uniform(12_000, 3), WhiteKernel(0.1)
    y = np.sin(6 * X[:, :2]) + X[:, 2:] + 0.2 * uniform(12_000, 2, seed=2)
    settings = {
        "defaults": (X, y[:, 0], {}),
        "two targets, REML, covariate": (
            X,
            y,
            {
                "criterion": "reml",
                "covariates": [2],
                "normalize_y": True,
                "mean": "linear",
            },
        ),
        "stages, L-BFGS-B, ungrouped": (
            X,
            y[:, 0],
            {
                "kernel": noisy_matern(1.5),
                "n_neighbors": [8, 20],
                "optimizer": "fmin_l_bfgs_b",
                "grouping": False,
            },
        ),
        "sphere and time, random order": (
            X,
            y[:, 0],
            {
                "kernel": SpaceTimeMatern(0.01, metric="chordal") + noise,
                "ordering": "random",
                "random_state": 0,
            },
        ),
        "rotated, periodic and linear": (
            X,
            y[:, 0],
            {
                "kernel": Columns(AnisotropicMatern(), [0, 1])
                * Columns(ExpSineSquared(), 2)
                + DotProduct()
                + noise,
                "optimizer": None,
            },
        ),
        "pooled repeats on a grid": (np.round(4 * X) / 4, y[:, 0], {}),
        "a kernel in Python, noise per row": (
            X[:600],
            y[:600, 0],
            {"kernel": PythonKernel(), "alpha": X[:600, 0] + 0.01},
        ),
    }
    with running(None) as ours, running(RELEASE_1) as release:
        rows = []
        for name, case in settings.items():
            new, old = ours(all_results, *case), release(all_results, *case)
            differs = new != old  # not a subtraction, as a variance may be infinite
            gaps = np.abs(new[differs] - old[differs])
            rows.append([name, len(new), float(gaps.max(initial=0))])
    print_table(["setting", "numbers compared", "largest difference"], rows)


def time_steps(X: np.ndarray, y: np.ndarray) -> list[float]:
    """Time a fit, a prediction and draws."""
    gp, queries = papers_method(kernel=noisy_matern(0.5)), uniform(len(X) // 2, seed=1)
    calls = [
        lambda: gp.fit(X, y),
        lambda: gp.predict(queries, return_std=True),
        lambda: gp.sample_y(queries, 50),
    ]
    return [timed(call)[0] for call in calls]


def speed() -> None:
    """Our time over release 1's; the best of many turns each."""
    with running(None) as ours, running(RELEASE_1) as release:
        rows = []
        for n, turns in [(4000, 60), (100_000, 9)]:
            new, old = best_times(
                [ours, release], time_steps, *simulate(uniform(n)), turns=turns
            )
            rows.append([n, *(new / old)])
    print_table(["n", "fit", "mean and std", "50 draws"], rows)


if __name__ == "__main__":
    run_studies([numbers, speed])
