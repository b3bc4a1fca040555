"""Correlated targets: what cokriging gains, how close it is to exact, and what it costs."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.gaussian_process.kernels import WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.kernels import Coregion, Matern

from .common import peak_gigabytes, rmse, table, timed, uniform, waves
from .release import running
from .report import publish, run_studies

Cokriging = partial(Vecchia, targets="correlated")
# The fields have the correlations 0.8, -0.6 and -0.3, and the noise 0.4, 0 and -0.3.
FIELDS = Coregion(variance=np.ones(3), loadings=[1.1, -0.74, 0.39])
NOISE = Coregion(variance=np.ones(3), loadings=[0.42, 0.0, -0.33])
N_VALUES = 10**6


def jura() -> None:
    """Cadmium at 100 places where only nickel and zinc were measured."""
    soil = table("jura")
    X, is_hidden = soil[["x", "y"]], (soil["holdout"] == 1).to_numpy()
    Y = soil[["ni", "zn"]].assign(cd=soil["cd"].mask(is_hidden))
    truth, rows = soil["cd"][is_hidden], []
    for name, gp, columns in [
        ("Cadmium alone", Vecchia(), ["cd"]),
        ("All three", Cokriging(), ["ni", "zn", "cd"]),
    ]:
        mean = gp.fit(X, Y[columns]).predict_missing()[is_hidden, -1]
        median = np.exp(gp.fit(X, np.log(Y[columns])).predict_missing()[is_hidden, -1])
        rows.append([name, np.abs(mean - truth).mean(), np.abs(median - truth).mean()])
    header = [
        "Fitted to",
        "MAE of the mean (mg/kg)",
        "MAE of the median from logarithms",
    ]
    publish("targets_jura", header, rows)


def colorado() -> None:
    """Twenty years of monthly minima, at the fifth of the stations that lost them."""
    months = table("colorado_monthly").query("date >= '1978'")
    X = months[["lon", "lat", "elevation"]].assign(date=months["date"].astype("M8[ns]"))
    is_hidden = ((months["station"] % 5 == 0) & months["tmin"].notna()).to_numpy()
    Y = months[["precip", "tmax"]].assign(tmin=months["tmin"].mask(is_hidden))
    truth = months["tmin"][is_hidden]

    def apart() -> list[Vecchia]:
        return [Vecchia().fit(X[y.notna()], y.dropna()) for _, y in Y.items()]

    turns = [(timed(apart), timed(lambda: Cokriging().fit(X, Y))) for _ in range(2)]
    (_, (*_, alone)), (_, together) = turns[0]
    seconds = np.min([[side[0] for side in turn] for turn in turns], axis=0)
    errors = [
        rmse(alone.predict(X[is_hidden]), truth),
        rmse(together.predict_missing()[is_hidden, -1], truth),
    ]
    rows = list(zip(["Three fits", "One correlated fit"], errors, seconds, strict=True))
    publish("targets_colorado", ["", "RMSE of the minima (°C)", "Fitting (s)"], rows)


def scarce() -> None:
    """Each target's latent RMSE and std over the exact model's, on 6,000 values."""
    rng, rows = np.random.default_rng(0), []
    X, queries = uniform(2857), uniform(500, seed=1)
    is_present = np.ones((len(X), 3), bool)
    is_present[286:, 2] = False
    places, targets = np.nonzero(is_present)
    pairs, between = np.ix_(targets, targets), FIELDS.covariance
    for nu, scale, noise in [(0.5, 0.1, 0.1), (1.5, 0.1, 0.5), (2.5, 0.3, 0.3)]:
        field = Matern(scale, nu=nu)
        matrix = between[pairs] * field(X)[np.ix_(places, places)]
        matrix += noise**2 * NOISE.covariance[pairs] * (places[:, None] == places)
        root, Y = cho_factor(matrix, lower=True), np.full(is_present.shape, np.nan)
        Y[is_present] = np.tril(root[0]) @ rng.normal(size=len(places))
        kernel = FIELDS * field + NOISE * WhiteKernel(noise**2)
        gp = Cokriging(kernel, optimizer=None, mean="zero").fit(X, Y)
        means, stds = gp.predict(queries, return_std=True, include_noise=False)
        errors, widths = [], []
        for target in range(3):
            cross = between[targets, target, None] * field(X, queries)[places]
            weights = cho_solve(root, cross)
            variances = 1 - (weights * cross).sum(axis=0)
            # The exact mean's own error is independent of our difference from it.
            gaps = means[:, target] - Y[is_present] @ weights
            errors.append(f"{np.sqrt(1 + np.sum(gaps**2) / variances.sum()):.3f}")
            widths.append(np.abs(stds[:, target] / np.sqrt(variances) - 1).max())
        rows.append(
            [nu, noise, gp.approximation_.method, *errors, f"{max(widths):.1%}"]
        )
    header = [
        "nu",
        "Noise std",
        "Method",
        "First",
        "Second",
        "Scarce",
        "Worst std is off by",
    ]
    publish("targets_scarce", header, rows)


def _simulated(
    kind: str, n_targets: int, n_values: int
) -> tuple[np.ndarray, np.ndarray]:
    """Mix fields like those of the default workloads."""
    X = uniform(n_values // n_targets)
    if kind == "smooth":
        X, noise = 10 * X, 0.1
        fields = [np.sin(X[:, 0] + k) * np.cos(X[:, 1] * (1 - k / 5)) for k in range(3)]
    else:
        scale, nu, noise = (0.1, 0.5, 0.05) if kind == "rough" else (0.01, 1.5, 0.5)
        fields = [waves(X, scale, nu, seed) for seed in range(n_targets)]
    used = slice(n_targets)
    normals = np.random.default_rng(1).normal(size=(n_targets, len(X)))
    Y = np.linalg.cholesky(FIELDS.covariance)[used, used] @ fields[used]
    return X, (Y + noise * np.linalg.cholesky(NOISE.covariance)[used, used] @ normals).T


def _fitted(X: np.ndarray, Y: np.ndarray) -> tuple[Any, ...]:
    gp = Cokriging() if Y.shape[1] > 1 else Vecchia()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, _ = timed(partial(gp.fit, X, Y))
    return seconds, peak_gigabytes(), gp.approximation_.method, len(caught)


def million() -> None:
    """A million values in three targets, beside as many in one."""
    rows = []
    for kind in ("rough", "wide_and_noisy", "smooth"):
        sides = []
        for n_targets in (1, 3):
            with running(None) as run:
                run(_fitted, *_simulated(kind, n_targets, 18_000))  # which compiles
                sides.append(run(_fitted, *_simulated(kind, n_targets, N_VALUES)))
        (alone, *_), (seconds, *others) = sides
        rows.append([kind, alone, seconds, seconds / alone, *others])
        print(rows[-1], flush=True)
    header = [
        "Fields", "One target (s)", "Three targets (s)", "Ratio", "Peak memory (GB)",
        "Method", "Warnings",
    ]  # fmt: skip
    publish("targets_million", header, rows)


if __name__ == "__main__":
    run_studies([jura, colorado, scarce, million])
