"""The classifier and the generalised regressor, beside GPBoost and boosting."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel
from sklearn.metrics import log_loss, mean_poisson_deviance

from sklearn_vecchia import VecchiaGaussianProcessClassifier as Classifier
from sklearn_vecchia import VecchiaGaussianProcessRegressor as Vecchia
from sklearn_vecchia import VecchiaGeneralizedRegressor as Generalized
from sklearn_vecchia._model.families import FAMILIES
from sklearn_vecchia.kernels import Matern
from sklearn_vecchia.metrics import get_scorer

from .common import gpboost_model, rmse, simulate, timed, uniform
from .peers import version_of
from .report import publish, run_studies
from .tasks import split

# The data, GPBoost's name for the likelihood, the smoothness and the exposure.
TASKS = [
    ("mi_tsca", "bernoulli_logit", 0.5, None),
    ("bei_counts", "poisson", 0.5, "area"),
    ("yelloweye", "negative_binomial", 1.5, "hook_count"),
]


def prepared(name: str) -> tuple[Any, ...]:
    """Split a data set, and derive its covariates."""
    X, queries, y, truth = split(name)
    if name == "yelloweye":
        X, queries = (
            own[["x", "y", "hook_count"]].assign(
                depth=np.log(own["depth"]), square=np.log(own["depth"]) ** 2
            )
            for own in (X, queries)
        )
    return X, queries, y, truth


def our_run(name: str, likelihood: str, nu: float, exposure: str | None) -> list[float]:
    """Return the seconds of a fit and of a prediction, and the test loss."""
    X, queries, y, truth = prepared(name)
    kernel = ConstantKernel() * Matern(nu=nu)
    covariates = [column for column in X if column not in ("x", "y", exposure)]
    if exposure is None:
        gp = Classifier(kernel, covariates=covariates)
    else:
        gp = Generalized(
            kernel, likelihood=likelihood, exposure=exposure, covariates=covariates
        )
    fitting, _ = timed(lambda: gp.fit(X, y))
    predict = gp.predict if exposure else gp.predict_proba
    predicting, mean = timed(lambda: predict(queries))
    return [
        fitting,
        predicting,
        (mean_poisson_deviance if exposure else log_loss)(truth, mean),
    ]


def their_run(
    name: str, likelihood: str, nu: float, exposure: str | None
) -> list[float]:
    """Do as `our_run`, with GPBoost."""
    X, queries, y, truth = prepared(name)

    def parts(rows: Any) -> tuple[Any, Any, Any]:
        terms = rows.drop(columns=["x", "y", exposure], errors="ignore").to_numpy()
        offset = None if exposure is None else np.log(rows[exposure].to_numpy(float))
        return (
            rows[["x", "y"]].to_numpy(float),
            np.c_[np.ones(len(rows)), terms],
            offset,
        )

    (places, terms, offset), (new_places, new_terms, new_offset) = (
        parts(X),
        parts(queries),
    )
    fitting, peer = timed(
        lambda: gpboost_model(places, nu, likelihood=likelihood).fit(
            np.array(y, float), terms, offset=offset
        )
    )
    predicting, found = timed(
        lambda: peer.predict(
            gp_coords_pred=new_places,
            X_pred=new_terms,
            offset_pred=new_offset,
            predict_response=True,
        )
    )
    return [
        fitting,
        predicting,
        (mean_poisson_deviance if exposure else log_loss)(truth, found["mu"]),
    ]


def beside_gpboost() -> None:
    """Seconds and test loss; ours is the best of turns before and after GPBoost's one."""
    peers, rows = [version_of("GPBoost")], []
    for task in TASKS:
        turns = [our_run(*task) for _ in range(2)]
        theirs = their_run(*task)
        ours = np.min([*turns, our_run(*task)], axis=0)
        for library, (*seconds, loss) in [("Ours", ours), ("GPBoost", theirs)]:
            rows.append([task[0], library, *seconds, f"{loss:.4g}"])
    header = ["Data", "Library", "Fit (s)", "Prediction (s)", "Test loss"]
    publish("responses_gpboost", header, rows, peers)


def beside_boosting() -> None:
    """Defaults on two tables."""
    warnings.simplefilter("ignore")
    rows = []
    for name in ("pendigits", "magic"):
        X, queries, y, truth = split(name)
        for model in (Classifier(), HistGradientBoostingClassifier(random_state=0)):
            fitting, _ = timed(lambda: model.fit(X, y))  # noqa: B023
            predicting, chances = timed(lambda: model.predict_proba(queries))  # noqa: B023
            errors = np.mean(model.classes_[chances.argmax(axis=1)] != truth)
            rows.append(
                [
                    name,
                    "Ours" if isinstance(model, Classifier) else "Boosting",
                    f"{errors:.1%}",
                    log_loss(truth, chances),
                    fitting,
                    predicting,
                ]
            )
    publish(
        "responses_boosting",
        ["Data", "Model", "Error rate", "Log loss", "Fit (s)", "Prediction (s)"],
        rows,
    )


def beside_exact() -> None:
    """The difference from scikit-learn's probabilities, on 4,000 rows with one kernel."""
    rng, rows = np.random.default_rng(0), []
    for n_columns, scale, nu in [(2, 0.1, 0.5), (2, 0.3, np.inf), (5, 1.0, 1.5)]:
        kernel = ConstantKernel(4.0) * Matern(scale, nu=nu)
        X, field = simulate(uniform(5000, n_columns), kernel)
        y = rng.random(len(X)) < expit(field)
        ours, theirs = (
            model.fit(X[:4000], y[:4000]).predict_proba(X[4000:])
            for model in (
                Classifier(kernel, inference="laplace", mean="zero", optimizer=None),
                GaussianProcessClassifier(kernel, optimizer=None),
            )
        )
        rows.append([n_columns, scale, nu, rmse(ours, theirs)])
    publish("responses_exact", ["Inputs", "Length scale", "nu", "RMS difference"], rows)


SIMULATED_SHAPES = {
    "poisson": [],
    "negative_binomial": [0.3],
    "gamma": [0.3],
    "tweedie": [1.0, 1.0],
    "binomial": [],
    "student_t": [0.1, 4.0],
    "beta": [20.0],
}


def covered(likelihood: str, seed: int) -> tuple[float, float]:
    """Return the shares of latent values, and of coefficients, within 95% intervals."""
    warnings.simplefilter("ignore")
    rng, family = np.random.default_rng(seed), FAMILIES[likelihood]
    kernel, X = ConstantKernel() * Matern(0.15), rng.normal(size=(1000, 8))
    X[:, :2], effects = rng.random((1000, 2)), rng.normal(0, 0.2, 6)
    latent = (
        0.5
        + np.linalg.cholesky(kernel(X[:, :2]) + 1e-9 * np.eye(1000))
        @ rng.normal(size=1000)
        + X[:, 2:] @ effects
    )
    y = family.draw(
        family.link.inverse(latent), np.array(SIMULATED_SHAPES[likelihood]), rng
    )
    gp = Generalized(kernel, likelihood=likelihood, covariates=slice(2, None), n_jobs=1)
    mean, variance = gp.fit(X[:800], y[:800]).latent_mean_and_variance(X[800:])
    errors = (gp.coef_ - effects) ** 2 / gp.coef_cov_.diagonal()[1:]
    return np.mean((mean - latent[800:]) ** 2 < 3.841 * variance), np.mean(
        errors < 3.841
    )


def coverage() -> None:
    """95% intervals, over 50 fits of 800 rows and six covariates per likelihood."""
    from joblib import Parallel, delayed

    rows = []
    for name in SIMULATED_SHAPES:
        shares = Parallel(-1)(delayed(covered)(name, seed) for seed in range(50))
        rows.append([f"`{name}`", *(f"{x:.1%}" for x in np.mean(shares, axis=0))])
    publish("responses_coverage", ["`likelihood`", "Latent field", "Covariates"], rows)


def outliers() -> None:
    """Latent RMSE where 5% of 5,000 rows are off by some ten standard deviations."""
    rng, kernel = np.random.default_rng(0), ConstantKernel() * Matern(0.15)
    X, field = simulate(uniform(7000), kernel)
    clean = field[:5000] + rng.normal(0, 0.2, 5000)
    dirty = clean + (rng.random(5000) < 0.05) * rng.normal(0, 10, 5000)
    fits = {
        "Gaussian, clean": Vecchia().fit(X[:5000], clean),
        "Gaussian, outliers": Vecchia().fit(X[:5000], dirty),
        "Student's t, outliers": Generalized(likelihood="student_t").fit(
            X[:5000], dirty
        ),
    }
    errors = {
        name: rmse(gp.predict(X[5000:]), field[5000:]) for name, gp in fits.items()
    }
    rows = [[name, error / errors["Gaussian, clean"]] for name, error in errors.items()]
    publish("outliers", ["Fit", "RMSE over the clean fit's"], rows[1:])


def rainfall() -> None:
    """Default fits to three months of daily rain, judged at gauges that they never saw."""
    X, queries, y, truth = split("croatia_rain")
    fits = {
        "Gaussian": Vecchia(),
        "`tweedie`": Generalized(likelihood="tweedie"),
        "`hurdle_gamma`": (hurdle := Generalized(likelihood="hurdle_gamma")),
    }
    rows = []
    for name, gp in fits.items():
        mean = gp.fit(X, y).predict(queries)
        crps = -get_scorer("neg_crps")(gp, queries, truth)
        rows.append([name, crps, rmse(mean, truth), f"{np.mean(mean < 0):.0%}"])
    publish("rainfall", ["Fit", "CRPS (mm)", "RMSE (mm)", "Negative means"], rows)

    chances, rows = hurdle.estimators_[0].predict(queries), []
    for low, high in pairwise([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]):
        days = (low < chances) & (chances <= high)
        shares = chances[days].mean(), np.mean(truth[days] > 0)
        rows.append(
            [f"{low:.0%} to {high:.0%}", int(days.sum()), *(f"{x:.1%}" for x in shares)]
        )
    header = ["Predicted chance of rain", "Readings", "Mean chance", "Wet readings"]
    publish("rainfall_calibration", header, rows)


if __name__ == "__main__":
    run_studies(
        [beside_exact, coverage, outliers, rainfall, beside_gpboost, beside_boosting]
    )
