"""Random effects and space-time kernels, beside the exact model and simpler kernels."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.kernels import (
    Categorical,
    Columns,
    Gneiting,
    Matern,
    SpaceTimeMatern,
)
from sklearn_vecchia.metrics import crps, interval_coverage

from .common import modis, noisy_matern, papers_method, rmse, simulate, timed, uniform
from .report import publish, run_studies
from .tasks import split

REAL_DATA = (
    "co2_forecast",
    "births_forecast",
    "usprecip",
    "modis",
    "noaa_tmax",
    "bcef",
    "king_county",
)


def crossed(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Kernel]:
    """Simulate a field plus effects of 20 and 2,000 levels; return X, y, latent, kernel."""
    rng, spatial = np.random.default_rng(0), ConstantKernel() * Matern(0.1, nu=0.5)
    places, field = simulate(uniform(n), spatial)
    groups = [rng.integers(0, count, n) for count in (20, 2000)]
    latent = field + sum(rng.normal(0, 0.5**0.5, 2000)[codes] for codes in groups)
    kernel = Columns(spatial, [0, 1]) + WhiteKernel(0.09)
    for column in (2, 3):
        kernel += ConstantKernel(0.5) * Columns(Categorical(), column)
    return (
        np.column_stack([places, *groups]),
        latent + rng.normal(0, 0.3, n),
        latent,
        kernel,
    )


def random_effects() -> None:
    """Latent RMSE over the exact model's, on 10,000 rows with the true kernel."""
    warnings.simplefilter("ignore")
    X, y, latent, kernel = crossed(11_000)
    (X, queries), y, truth = np.split(X, [10_000]), y[:10_000], latent[10_000:]
    covariance = np.vstack(
        [kernel(rows, X) for rows in np.split(X, 20)]
    ) + 0.09 * np.eye(len(X))
    exact = rmse(kernel(queries, X) @ cho_solve(cho_factor(covariance), y), truth)
    rows = []
    for tolerance in (None, "auto"):
        gp = Vecchia(kernel, mean="zero", optimizer=None, approximation_tol=tolerance)
        seconds, mean = timed(lambda gp=gp: gp.fit(X, y).predict(queries))
        rows.append(
            [
                f"`{tolerance!r}`",
                rmse(mean, truth) / exact,
                gp.approximation_.excess_error,
                seconds,
            ]
        )
    publish(
        "random_effects",
        [
            "`approximation_tol`",
            "RMSE over the exact model's",
            "Estimated excess",
            "Time (s)",
        ],
        rows,
    )


def many_rows() -> None:
    """The better of two fits on 500,000 rows, with the effects and of the field alone."""
    warnings.simplefilter("ignore")
    X, y, _, kernel = crossed(500_000)
    spatial = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
    _, alone = simulate(
        X[:, :2], ConstantKernel() * Matern(0.1, nu=0.5) + WhiteKernel(0.09)
    )
    start = kernel.clone_with_theta(np.zeros(kernel.n_dims))
    Vecchia(start).fit(X[:5000], y[:5000])
    gp = Vecchia(start)
    fits = partial(Vecchia(spatial).fit, X[:, :2], alone), partial(gp.fit, X, y)
    field, both = np.min([[timed(fit)[0] for fit in fits] for _ in range(2)], axis=0)
    publish(
        "random_effects_cost",
        ["Field alone (s)", "With effects (s)", "Ratio"],
        [[field, both, both / field]],
    )


def wind() -> None:
    """Held-out log-likelihood per row of Irish wind, after a seasonal and a site mean."""
    warnings.simplefilter("ignore")
    X, queries, y, truth = split("irish_wind")

    def prepared(rows, speeds):
        days = rows["date"].to_numpy().astype("M8[D]").astype(float)
        angles = 2 * np.pi * days / 365.25
        means = y.groupby(X["station"]).mean()[rows["station"]].to_numpy()
        return np.c_[
            rows[["lon", "lat"]], days, np.cos(angles), np.sin(angles)
        ], speeds - means

    train, test = prepared(X, y), prepared(queries, truth)
    space = {"length_scale": 500.0, "nu": 0.5, "metric": "chordal", "radius": 6371.0}
    kernels = {
        "Separable": Columns(Matern(**space), [0, 1]) * Columns(Matern(nu=0.5), 2),
        "`SpaceTimeMatern`": SpaceTimeMatern(**space),
        "`Gneiting`": Gneiting(**space),
        "`Gneiting` with drift": Gneiting(**space, drift=np.zeros(3)),
    }
    rows = []
    for name, kernel in kernels.items():
        gp = papers_method(ConstantKernel() * kernel + WhiteKernel(), covariates=[3, 4])
        seconds, _ = timed(lambda gp=gp: gp.fit(*train))
        judge = papers_method(
            gp.kernel_, covariates=[3, 4], optimizer=None, n_neighbors=100
        )
        rows.append(
            [
                name,
                f"{judge.fit(*test).log_marginal_likelihood() / len(truth):.4f}",
                seconds,
            ]
        )
    publish("wind", ["Kernel", "Held-out log-likelihood per row", "Fit (s)"], rows)


def scores(
    kernel: str | None, X: Any, queries: Any, y: Any, truth: Any, **options: Any
) -> list[Any]:
    """Return the test RMSE, CRPS and coverage, the seconds of the fit, and what was kept."""
    seconds, gp = timed(lambda: Vecchia(kernel, **options).fit(X, y))
    found = truth, *gp.predict(queries, return_std=True)
    return [
        f"{rmse(found[1], truth):.4g}",
        f"{crps(*found):.4g}",
        f"{interval_coverage(*found):.0%}",
        seconds,
        "; ".join(trial.name for trial in gp._model.trials if trial.is_kept),
    ]


def automatic() -> None:
    """RMSE, CRPS and 95% coverage of kernel="auto", beside None."""
    warnings.simplefilter("ignore")
    rows = []
    for name in REAL_DATA:
        if name == "modis":
            (X, y), (queries, truth) = modis()
        else:
            X, queries, y, truth = split(name)
        options = {"covariates": ["tree_cover"]} if name == "bcef" else {}
        plain = rich = X, queries
        if label := {"king_county": "zipcode", "noaa_tmax": "station"}.get(name):
            plain = rich = X.drop(columns=label), queries.drop(columns=label)
            if name == "king_county":
                rich = (
                    X.astype({label: "category"}),
                    queries.astype({label: "category"}),
                )
        rows.append([name, "`None`", *scores(None, *plain, y, truth, **options)])
        rows.append([name, '`"auto"`', *scores("auto", *rich, y, truth, **options)])
        print(*rows[-1], sep=" | ", flush=True)
    header = [
        "Data",
        "`kernel`",
        "RMSE",
        "CRPS",
        "95% coverage",
        "Fit (s)",
        "What it kept",
    ]
    publish("automatic", header, rows)


def plain_data() -> None:
    """What "auto" makes of ten draws of 3,000 rows from one Matérn."""
    rows = []
    Vecchia("auto").fit(
        *simulate(uniform(3000), noisy_matern(1.5, 0.1, 0.1))
    )  # compiles
    for seed in range(10):
        X, y = simulate(
            uniform(4000, seed=seed), noisy_matern([0.5, 1.5][seed % 2], 0.1, 0.1)
        )
        fits = [
            timed(partial(Vecchia(kernel).fit, X[:3000], y[:3000]))
            for kernel in (None, "auto")
        ]
        default, chosen = (rmse(gp.predict(X[3000:]), y[3000:]) for _, gp in fits)
        is_plain = not any(trial.is_kept for trial in fits[1][1]._model.trials)
        rows.append([is_plain, chosen / default, fits[1][0] / fits[0][0]])
    is_plain, errors, costs = np.transpose(rows)
    publish(
        "automatic_plain",
        [
            "Draws left plain, of ten",
            "Worst RMSE ratio",
            "Median cost (default fits)",
            "Most",
        ],
        [[int(is_plain.sum()), errors.max(), np.median(costs), costs.max()]],
    )


if __name__ == "__main__":
    run_studies([random_effects, many_rows, wind, plain_data, automatic])
