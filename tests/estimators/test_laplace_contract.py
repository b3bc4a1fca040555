"""The two Laplace estimators among scikit-learn's tools, and on hard data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import Classifier, Generalized, running_cluster, simulated
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_vecchia._model.families.links import LOGIT
from sklearn_vecchia.exceptions import ApproximationWarning
from sklearn_vecchia.plot import PredictionMapDisplay

KERNEL = C(2.0) * Matern(0.3)
X = np.random.default_rng(0).random((300, 2))
COUNTS = np.random.default_rng(1).poisson(3 * np.exp(np.sin(5 * X[:, 0])))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        Classifier(C() * Matern(), n_neighbors=10),
        Generalized(),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("gp", "y"), [(Classifier(KERNEL), COUNTS > 3), (Generalized(KERNEL), COUNTS)]
)
def test_a_pipeline_can_be_searched(gp, y):
    pipeline = make_pipeline(StandardScaler(), gp.set_params(optimizer=None))
    name = f"{pipeline.steps[-1][0]}__kernel__k2__length_scale"
    assert GridSearchCV(pipeline, {name: [1e-3, 1.0]}, cv=2).fit(X, y).best_params_ == {
        name: 1.0
    }


def test_the_classifier_can_be_calibrated():
    calibrated = CalibratedClassifierCV(Classifier(KERNEL, optimizer=None), cv=2)
    assert calibrated.fit(X, COUNTS > 3).score(X, COUNTS > 3) > 0.75


@given(st.floats(-30, 30), st.floats(1e-3, 100))
def test_probabilities_integrate_over_the_field(mean, std):
    def moment(power):
        return integrate.quad(
            lambda z: special.expit(mean + std * z) ** power * np.exp(-z * z / 2),
            -9,
            9,
            points=[np.clip(-mean / std, -8, 8)],
            epsabs=1e-12,
        )[0] / np.sqrt(2 * np.pi)

    share, variance = LOGIT.moments(np.array([mean]), np.array([std**2]))
    assert_allclose(
        [share[0], variance[0]], [moment(1), moment(2) - moment(1) ** 2], atol=1e-7
    )


@pytest.mark.parametrize("covariates", [None, [0]])
def test_separable_classes_are_separated(covariates):
    gp = Classifier(covariates=covariates).fit(X, y := X[:, 0] > 0.5)
    assert gp.score(X, y) > 0.98
    assert np.isfinite(gp.predict_proba(X + 5)).all()


def test_one_positive_in_a_thousand_stays_rare(rng):
    rows = rng.random((1000, 2))
    chances = Classifier().fit(rows, np.arange(1000) == 7).predict_proba(X)[:, 1]
    assert 2e-4 < np.median(chances) < 1e-2


@pytest.mark.parametrize(
    "setting", [{"inference": "laplace"}, {"approximation_tol": None}]
)
def test_a_failure_of_laplaces_approximation_is_named(setting, rng):
    gp = Classifier(C(300.0, "fixed") * Matern(0.002, (1e-3, 3e-3)), **setting)
    with pytest.warns(ApproximationWarning, match="Laplace's.*inference="):
        gp.fit(rng.random((1000, 2)), np.arange(1000) < 3)


def test_equal_rows_are_merged_without_a_trace():
    rows = np.round(X, 1)
    # The centre of a mean's prior would depend on which rows are distinct.
    merged, apart = (
        Generalized(KERNEL, mean="zero", optimizer=None, n_neighbors=300).fit(
            locations, COUNTS
        )
        for locations in (rows, rows + 1e-9 * X[::-1])
    )
    assert merged.log_marginal_likelihood() == pytest.approx(
        apart.log_marginal_likelihood(), abs=1e-4
    )


def test_conflicting_labels_at_one_place_give_their_share():
    rows = np.repeat([[0.0], [5.0]], 100, axis=0)
    y = np.r_[np.arange(100) < 30, np.arange(100) < 80]
    gp = Classifier().fit(rows, y)
    assert_allclose(gp.predict_proba([[0], [5]])[:, 1], [0.3, 0.8], atol=0.02)
    assert_array_equal(np.sort(gp.order_), np.arange(200))
    assert set(rows[gp.order_[:2], 0]) == {0, 5}


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_counts_of_a_million_are_fitted(likelihood, rng):
    mean = 1e6 * np.exp(np.sin(5 * X[:, 0]) * X[:, 1])
    gp = Generalized(likelihood=likelihood).fit(X[:250], rng.poisson(mean[:250]))
    assert_allclose(gp.predict(X[250:]), mean[250:], rtol=0.05)


def test_student_ignores_wild_rows_in_any_units():
    rows, y, _, latent = simulated("student_t", 400)
    y[::20] = 1e4
    fits = [
        Generalized(likelihood="student_t", covariates=[2]).fit(rows, y * unit)
        for unit in (1, 1e6)
    ]
    assert np.sqrt(np.mean((fits[0].predict(rows) - latent) ** 2)) < 0.25
    assert_allclose(fits[1].predict(rows) / 1e6, fits[0].predict(rows), atol=0.03)


def test_text_labels_and_frames_are_read():
    frame = pd.DataFrame(X, columns=["east", "depth"])
    y = pd.Series(np.where(COUNTS > 3, "oak", "ash"), dtype="category")
    gp = Classifier(covariates=["depth"]).fit(frame, y)
    assert list(gp.classes_) == ["ash", "oak"]
    assert gp.score(frame, y) > 0.75
    assert "mean.depth" in gp.summary()


BETAS_ADVICE = "strictly between 0 and 1, but row 5.*'binomial'.*'hurdle_gamma'"


def with_row(values, value):
    return np.r_[values[:5], [value], values[6:]]


@pytest.mark.parametrize(
    ("gp", "rows", "y", "message"),
    [
        (Classifier(), X, np.full(300, "a"), "1 class: 'a'"),
        (
            Classifier(),
            X,
            with_row(np.array(["a", "b"] * 150, object), None),
            "missing label, first at row 5",
        ),
        (Classifier(), X, X[:, 0], "continuous"),
        (Generalized(), X, 0 * COUNTS, "zero on every row"),
        (Generalized(), X, with_row(COUNTS, -1), "non-negative, but row 5 holds -1"),
        (
            Generalized(likelihood="gamma"),
            X,
            with_row(COUNTS + 1, 0),
            "'tweedie'.*row 5",
        ),
        (Generalized(likelihood="binomial"), X, COUNTS, "trials as sample_weight"),
        *(
            (Generalized(likelihood="beta"), X, with_row(X[:, 0], y), BETAS_ADVICE)
            for y in (0, 1, 35)
        ),
        (Generalized(likelihood="beta", exposure=0), X, X[:, 1], "log link"),
        (Generalized(likelihood="beta", inference="ep"), X, X[:, 1], "log-concave"),
        (Generalized(likelihood="hurdle_gamma"), X, 0 * COUNTS, "no sizes to fit"),
        (Generalized(likelihood="hurdle_gamma"), X, COUNTS + 1, "no zeros.*'gamma'"),
        (
            Generalized(likelihood="hurdle_gamma"),
            X,
            with_row(COUNTS, -1),
            "'hurdle_gamma'.*non-negative, but row 5",
        ),
        (
            Generalized(likelihood="hurdle_negative_binomial"),
            X,
            with_row(COUNTS, 0.5),
            "a count.*exposure.*row 5 holds 0.5",
        ),
        (
            Generalized(likelihood="hurdle_gamma", exposure=1),
            with_row(X, [1, 0]),
            with_row(COUNTS, 7),
            "row 5 has an exposure of zero.*y of 7",
        ),
        (Generalized(likelihood="binomial", exposure=0), X, COUNTS > 3, "log link"),
        (
            Generalized(exposure=1),
            with_row(X, [1, 0]),
            COUNTS + 1,
            "row 5 has an exposure of zero",
        ),
        (Generalized(exposure=1), with_row(X, [1, -2]), COUNTS, "not its logarithm"),
        (Generalized(exposure=1, covariates=[1]), X, COUNTS, "among the covariates"),
        (Generalized(exposure="area"), X, COUNTS, "exposure names 'area'"),
    ],
)
def test_bad_data_is_named_and_nothing_is_fitted(gp, rows, y, message):
    with pytest.raises(ValueError, match=message):
        gp.fit(rows, y)
    assert vars(gp).keys() == vars(clone(gp)).keys()


@pytest.mark.filterwarnings("ignore:y looks overdispersed")  # the exposure is made up
def test_a_row_without_exposure_or_count_is_dropped():
    gp = Generalized(KERNEL, exposure=1, optimizer=None)
    assert len(gp.fit(with_row(X, [1, 0]), with_row(COUNTS, 0)).X_train_) == 299


def results(gp):
    if isinstance(gp, Classifier):
        return np.hstack(
            [gp.predict_proba(X[:20] + 0.01), gp.sample_proba(X[:20])[..., 0]]
        )
    return np.column_stack([*gp.predict(X[:20] + 0.01, True), gp.sample_y(X[:20])])


FITS = [
    (Classifier(), np.digitize(COUNTS, [2, 5])),
    (Generalized(likelihood="tweedie", mean="linear", prediction="joint"), COUNTS),
]


@pytest.mark.parametrize(("gp", "y"), FITS)
def test_results_survive_storage_and_any_thread_count(gp, y):
    rows = np.round(X, 1)
    gp = clone(gp).fit(rows, y)
    gp.log_marginal_likelihood(gp.kernel_.theta + 1)
    loaded = pickle.loads(pickle.dumps(gp))
    assert_array_equal(results(loaded), results(gp))
    assert_array_equal(
        results(clone(gp).set_params(n_jobs=1).fit(rows, y)), results(gp)
    )
    assert loaded.summary() == gp.summary()


def test_a_cluster_gives_the_results_of_threads():
    gp = Generalized(KERNEL, likelihood="negative_binomial", tol=0.1)
    with running_cluster(1):
        remote = results(clone(gp).set_params(backend="dask").fit(X, COUNTS))
    assert_allclose(remote, results(gp.fit(X, COUNTS)), rtol=1e-9)


def test_maps_show_probabilities_and_means():
    import matplotlib.pyplot as plt

    gp = Classifier(KERNEL, optimizer=None).fit(X, COUNTS > 3)
    shown = PredictionMapDisplay.from_estimator(make_pipeline(gp), X, grid_resolution=2)
    corner = [X.min(axis=0)]
    assert shown.mean[0, 0] == pytest.approx(gp.predict_proba(corner)[0, 1])
    assert shown.std[0, 0] == pytest.approx(
        gp.sample_proba(corner, 20_000)[0, 1].std(), rel=0.05
    )
    gp = Generalized(KERNEL, optimizer=None).fit(X, COUNTS)
    shown = PredictionMapDisplay.from_estimator(gp, X, grid_resolution=2)
    assert shown.mean[0, 0] == pytest.approx(gp.predict(corner)[0])
    plt.close("all")


def test_counts_that_never_exceed_one_are_refused():
    X = np.random.default_rng(0).random((20, 2))
    with pytest.raises(ValueError, match="Every positive count is 1"):
        Generalized(likelihood="hurdle_negative_binomial").fit(X, np.arange(20) % 2)


def test_the_two_kernels_of_a_fit_cannot_be_given_as_one():
    X, y = np.random.default_rng(0).random((20, 2)), np.arange(20) % 3
    gp = Generalized(likelihood="hurdle_gamma").fit(X, y)
    with pytest.raises(ValueError, match="Pass one of its kernels"):
        gp.set_params(kernel=gp.kernel_).fit(X, y)
