"""How far the default answer is from the exact model's, and what closing the gap costs."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ExpSineSquared,
    Kernel,
    Matern,
    WhiteKernel,
)

from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia.diagnostics import excess_error

from . import designs
from .common import noisy_matern, papers_method, rmse, simulate, table, timed, uniform
from .designs import N_DRAWS, Truth
from .report import publish
from .tasks import split

N_DENSE = 16_000


def solve(truth: Truth, **parameters: Any) -> tuple[list[float], float, str]:
    """Return the scores with the true kernel, the seconds, and what the estimator used."""
    gp = Vecchia(truth.kernel, mean="zero", optimizer=None, **parameters)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, moments = timed(
            lambda: gp.fit(truth.X, truth.Y).predict(
                truth.queries, True, include_noise=False
            )
        )
    return (
        truth.scores(*moments, gp.log_marginal_likelihood_value_),
        seconds,
        gp.approximation_.method + ", warns" * bool(caught),
    )


def tabulate(name: str, truths: Any, turns: int = 1) -> None:
    """Publish each design's scores and best time, beside those of the paper's method."""
    rows = []
    for design, truth in truths:
        if not rows:
            solve(truth)  # loads the compiled code
        runs = [
            [solve(truth), solve(truth, approximation_tol=None)] for _ in range(turns)
        ]
        (scores, seconds, method), (papers, papers_seconds, _) = (
            min(side, key=lambda run: run[1]) for side in zip(*runs, strict=True)
        )
        cells = [f"{score:.2f}" for score in [*scores, papers[0], papers[2]]]
        rows.append([design, *cells, method, seconds, papers_seconds])
        if len(truth.X) == N_DENSE:
            rows[-1].append(truth.seconds)
    header = [
        "Design",
        "Error",
        "Std",
        "Loss",
        "Paper's error",
        "Paper's loss",
        "Method",
    ]
    header += ["Time (s)", "Paper's time (s)", "Exact time (s)"]
    publish(name, header[: len(rows[0])], rows)


def title(design: Any) -> str:
    """Name a design in words."""
    return design.__name__.replace("_", " ").capitalize()


def truths_of(chosen: list[Any], n: int, copies: int = 1) -> Any:
    """Simulate one design at a time."""
    for design in chosen:
        yield (
            title(design),
            Truth.of(design, n, copies * N_DRAWS).side_by_side(copies),
        )


def small_designs() -> None:
    """4,000 rows: RMSE and std over the exact ones; log-likelihood lost per 1,000."""
    tabulate("small_designs", truths_of(designs.DESIGNS, 4000))


def dense_designs() -> None:
    """The same with 16,000 rows, timed beside the exact regressor."""
    tabulate("dense_designs", truths_of(designs.DESIGNS, N_DENSE))


def wide_designs() -> None:
    """25 independent copies of the local designs, which make 100,000 rows."""
    tabulate("wide_designs", truths_of(designs.LOCAL, 4000, copies=25), turns=2)


def unseen_designs() -> None:
    """Designs that played no part in developing the method, with 8,000 rows."""
    tabulate("unseen_designs", truths_of(designs.UNSEEN, 8000))


def mixed_designs() -> None:
    """Random effects beside a field that needs more than neighbours, with 8,000 rows."""
    tabulate("mixed_designs", truths_of(designs.MIXED, 8000))


def exact_shortfall(kernel: Kernel, X: np.ndarray, y: np.ndarray) -> float:
    """Return the exact log-likelihood between an estimate and the nearest optimum."""

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        covariance, gradient = kernel.clone_with_theta(theta)(X, eval_gradient=True)
        factor = cholesky(covariance + 1e-10 * np.eye(len(X)), lower=True)
        precision = cho_solve((factor, True), np.eye(len(X)))
        weights = precision @ y
        value = y @ weights / 2 + np.log(factor.diagonal()).sum()
        values.append(value)
        return value, np.tensordot(precision - np.outer(weights, weights), gradient) / 2

    values: list[float] = []
    # In units of rough standard errors, the first step is not far too long.
    gp = Vecchia(kernel, mean="zero", optimizer=None, approximation_tol=None).fit(X, y)
    scales = np.minimum(np.sqrt(gp.theta_cov_.diagonal()), 1.0)
    minimize(
        lambda z: (lambda v, g: (v, g * scales))(*objective(kernel.theta + z * scales)),
        np.zeros(kernel.n_dims),
        jac=True,
        method="L-BFGS-B",
        bounds=(kernel.bounds - kernel.theta[:, None]) / scales[:, None],
        options={"gtol": 0.02, "ftol": 1e-7},
    )
    return values[0] - min(values)


def estimates() -> None:
    """Exact log-likelihood lost by estimating the kernel, on 4,000 rows."""
    rows = []
    for design in designs.DESIGNS:
        truth = Truth.of(design, 4000, n_draws=1)
        gp = Vecchia(truth.kernel, mean="zero")
        seconds, _ = timed(partial(gp.fit, truth.X, truth.Y))
        lost = exact_shortfall(gp.kernel_, truth.X, truth.Y[:, 0])
        rows.append([title(design), f"{lost:.3f}", gp.n_iter_, seconds])
    publish(
        "estimates",
        ["Design", "Exact log-likelihood lost", "Iterations", "Fit (s)"],
        rows,
    )


def honesty() -> None:
    """`excess_error` over the true excess, at the queries where that is above 10%."""
    cases = [(design, 4000, None) for design in designs.DESIGNS]
    cases += [(design, 16_000, "auto") for design in designs.DESIGNS[-2:]]
    rows = []
    for design, n, tolerance in cases:
        # So many draws measure each query's distance from the exact mean well.
        truth = Truth.of(design, n, n_draws=400)
        gp = Vecchia(
            truth.kernel, mean="zero", optimizer=None, approximation_tol=tolerance
        )
        with warnings.catch_warnings(action="ignore"):
            gaps = gp.fit(truth.X, truth.Y).predict(truth.queries) - truth.mean
        true = np.sqrt(1 + np.mean(gaps**2, axis=1) / truth.covariance.diagonal()) - 1
        if (is_large := true > 0.1).any():
            ratios = excess_error(gp, truth.queries[is_large]) / true[is_large]
            spread = map(float, np.quantile(ratios, [0, 0.5, 1]))
            rows.append([title(design), n, f"`{tolerance!r}`", len(ratios), *spread])
    publish(
        "honesty",
        ["Design", "Rows", "`approximation_tol`", "Queries", "Least", "Median", "Most"],
        rows,
    )


def forecasts() -> None:
    """RMSE of a year of daily births and five years of weekly CO2, with fitted kernels."""

    def cycle(period: float) -> Kernel:
        return ExpSineSquared(1.0, period, periodicity_bounds="fixed")

    births = (
        0.5 * RBF(2000) + 0.3 * cycle(7) * RBF(5000) + 0.2 * cycle(365.25) * RBF(5000)
    )
    births += 0.05 * Matern(5, nu=0.5) + WhiteKernel(0.05)
    co2 = 2500 * RBF(50) + 4 * cycle(1) * RBF(100) + 0.25 * Matern(1, nu=1.5)
    co2 += 0.01 * RBF(0.1) + WhiteKernel(0.01)
    rows = []
    for name, kernel, cut, unit in [
        ("births", births, "1988", 1),
        ("co2_weekly", co2, "1997", 365.25),
    ]:
        data = table(name)
        dates = data["date"].to_numpy().astype("M8[D]")
        X, is_past = dates.astype(float)[:, None] / unit, dates < np.datetime64(cut)
        y = data.iloc[:, -1].to_numpy(float)
        scale = y[is_past].std() if name == "births" else 1.0
        y = (y - y[is_past].mean()) / scale
        for tolerance in ("auto", None):
            gp = Vecchia(kernel, mean="zero", approximation_tol=tolerance)
            seconds, _ = timed(partial(gp.fit, X[is_past], y[is_past]))
            exact = GaussianProcessRegressor(gp.kernel_, optimizer=None).fit(
                X[is_past], y[is_past]
            )
            errors = [
                scale * rmse(model.predict(X[~is_past]), y[~is_past])
                for model in (gp, exact)
            ]
            lost = (
                exact.log_marginal_likelihood_value_ - gp.log_marginal_likelihood_value_
            )
            rows.append([name, f"`{tolerance!r}`", *errors, float(lost), seconds])
    publish(
        "forecasts",
        [
            "Data",
            "`approximation_tol`",
            "Test RMSE",
            "The exact regressor's",
            "Log-likelihood lost",
            "Fit (s)",
        ],
        rows,
    )


def robot_arm() -> None:
    """kin40k, with 8 inputs, 32,000 training rows and the default kernel."""
    X, queries, y, truth = split("kin40k")
    models = {
        "Default": Vecchia(),
        "The paper's method": papers_method(),
        "The same, 480 neighbours a query": papers_method(n_neighbors_predict=480),
    }
    rows = []
    for name, gp in models.items():
        with warnings.catch_warnings(action="ignore"):
            fitting, _ = timed(partial(gp.fit, X, y))
            predicting, mean = timed(partial(gp.predict, queries))
        rows.append([name, rmse(mean, truth) / y.std(), fitting, predicting])
    publish("robot_arm", ["Model", "RMSE", "Fit (s)", "Prediction (s)"], rows)


def _fit_and_predict(gp: Vecchia, X: Any, y: Any, queries: Any) -> list[float]:
    return [timed(lambda: gp.fit(X, y))[0], timed(lambda: gp.predict(queries, True))[0]]


def easy_data() -> None:
    """The default's time over the paper's method's, where the latter is enough."""
    rough = Truth.of(designs.rough, 4000)
    scattered = (*simulate(uniform(100_000)), uniform(100_000, seed=1))
    fixed = {"kernel": rough.kernel, "mean": "zero", "optimizer": None}
    cases = {
        "4,000 rows, kernel given": (rough.X, rough.Y, rough.queries, fixed),
        "4,000 rows, estimated": (
            rough.X,
            rough.Y[:, 0],
            rough.queries,
            {"kernel": rough.kernel},
        ),
        "100,000 rows, kernel given": (
            *scattered,
            fixed | {"kernel": noisy_matern(0.5, 0.05, 0.05)},
        ),
        "100,000 rows, estimated": (*scattered, {"kernel": noisy_matern(0.5)}),
    }
    rows = []
    for name, (*data, parameters) in cases.items():
        sides = Vecchia(**parameters), papers_method(**parameters)
        turns = range(40 if len(data[0]) < 10_000 else 6)
        times = [[_fit_and_predict(gp, *data) for gp in sides] for _ in turns]
        default, papers = np.min(times, axis=0)
        rows.append([name, *(default / papers)])
    publish("easy_data", ["Rough field", "Fit", "Mean and std"], rows)


STUDIES = [
    small_designs,
    dense_designs,
    wide_designs,
    unseen_designs,
    mixed_designs,
    estimates,
    honesty,
    forecasts,
    robot_arm,
    easy_data,
]
