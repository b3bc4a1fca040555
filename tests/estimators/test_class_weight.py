"""`class_weight` multiplies the predicted odds, in every output, and nothing else."""

import pickle
from itertools import combinations
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import Classifier
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import Matern
from sklearn.utils.class_weight import compute_class_weight
from stored_models.make import load

from sklearn_vecchia._estimators.laplace.classes.class_weights import shifted
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.grids import predict_average, predict_grid

RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((90, 2)), RNG.random((40, 2))
SCORES = 4 * X[:, 0] + RNG.logistic(size=90)
NAMES = np.array(["ash", "elm", "oak"])
TWO, THREE = NAMES[(SCORES > 4) * 1], NAMES[np.digitize(SCORES, [2.5, 4.5])]


def fixed(class_weight=None, **parameters):
    kernel = C(4.0) * Matern(0.3)
    return Classifier(kernel, optimizer=None, class_weight=class_weight, **parameters)


def reweighted(chances, weights):
    """Apply Bayes' rule for a change of the prior."""
    if chances.ndim == 1:
        return reweighted(np.c_[1 - chances, chances], weights)[:, 1]
    return chances * weights / (chances @ weights)[:, None]


@pytest.fixture(scope="module", params=[TWO, THREE], ids=["two", "three"])
def fits(request):
    y = request.param
    weights = np.array([1.0, 6.0, 1.0])[: len(set(y))]
    return fixed().fit(X, y), fixed({"elm": 6}).fit(X, y), weights


def test_the_odds_are_multiplied_and_the_field_is_left_alone(fits):
    plain, gp, weights = fits
    expected = reweighted(plain.predict_proba(QUERIES), weights)
    assert_allclose(gp.predict_proba(QUERIES), expected, rtol=1e-9)
    assert_array_equal(gp.predict(QUERIES), NAMES[expected.argmax(axis=1)])
    assert (gp.predict(QUERIES) != plain.predict(QUERIES)).any()
    assert gp.summary() == plain.summary()
    ours, theirs = (getattr(fit, "estimators_", [fit])[0] for fit in (gp, plain))
    assert_array_equal(
        ours.latent_mean_and_variance(X), theirs.latent_mean_and_variance(X)
    )


def test_draws_grids_and_averages_agree_with_the_probabilities(fits):
    _, gp, _ = fits
    axis = np.linspace(0, 1, 6)
    cells = np.c_[axis, np.full(6, 0.5)]
    chances, draws = gp.predict_proba(cells), gp.sample_proba(cells, 4000)
    # Several fields are normalised after averaging in one, and before it in the other.
    slack = 0.015 if gp.n_classes_ == 2 else 0.04
    assert_allclose(draws.mean(axis=-1), chances, atol=slack)
    if gp.n_classes_ == 2:
        chances, draws = chances[:, 1], draws[:, 1]

    grid = predict_grid(gp, {"x0": axis, "x1": [0.5]}).squeeze().transpose("x0", ...)
    assert_allclose(grid["mean"], chances, atol=1e-8)
    assert_allclose(grid["std"], draws.std(axis=-1), atol=0.02)
    mean, std = predict_average(gp, cells, np.zeros(6))
    assert_allclose(mean[0], chances.mean(axis=0), atol=1e-8)
    assert_allclose(std[0], draws.mean(axis=0).std(axis=-1), rtol=0.06)


def test_leaving_one_out_is_weighted_too(fits):
    plain, gp, weights = fits
    expected = reweighted(leave_one_out(plain)[0], weights)
    assert_allclose(leave_one_out(gp)[0], expected, atol=1e-8)


@pytest.mark.parametrize("std", [0.01, 1.0, 4.0, 300.0])
def test_a_shifted_field_averages_to_the_odds_that_were_asked_for(std):
    log_odds = np.array([-12.0, -2.0, 0.0, 5.0])
    ((means, _),) = shifted([(np.zeros(4), np.full(4, std**2))], log_odds[:, None])
    latent = means[:, None] + std * (z := np.linspace(-10, 10, 20_001))
    chances = integrate.trapezoid(special.expit(latent) * stats.norm.pdf(z), z)
    assert_allclose(special.logit(chances), log_odds, atol=1e-4)


def test_pairs_vote_with_weighted_odds():
    weights = np.array([1.0, 2.0, 5.0])
    gp = fixed({"elm": 2, "oak": 5}, multi_class="one_vs_one").fit(X, THREE)
    votes = np.zeros((len(QUERIES), 3))
    for pair, part in zip(combinations(range(3), 2), gp.estimators_, strict=True):
        scores = part.predict_proba(QUERIES) * weights[list(pair)]
        votes[:, pair] += scores == scores.max(axis=1, keepdims=True)
    is_clear = votes.max(axis=1) == 2
    assert set(votes[is_clear].argmax(axis=1)) >= {0, 2}
    assert_array_equal(
        gp.predict(QUERIES)[is_clear], NAMES[votes[is_clear].argmax(axis=1)]
    )


@pytest.mark.parametrize(
    ("y", "multi_class"),
    [(TWO, "one_vs_rest"), (THREE, "one_vs_rest"), (THREE, "one_vs_one")],
)
def test_balanced_counts_every_row_so_far_by_its_weight(y, multi_class):
    counts = 1 + np.arange(90) % 3
    gp = fixed("balanced", multi_class=multi_class)
    for rows in (slice(60), slice(60, None)):
        gp.partial_fit(X[rows], y[rows], sample_weight=counts[rows])
    weights = compute_class_weight("balanced", classes=gp.classes_, y=y.repeat(counts))
    listed = fixed(dict(zip(NAMES, weights, strict=False)), multi_class=multi_class)
    listed.fit(X, y, sample_weight=counts)
    assert_array_equal(gp.predict(QUERIES), listed.predict(QUERIES))
    if multi_class == "one_vs_rest":
        assert_allclose(gp.predict_proba(X), listed.predict_proba(X), atol=1e-5)


def test_weights_survive_storage(fits, tmp_path):
    _, gp, _ = fits
    joblib.dump(gp, tmp_path / "gp")
    copies = [pickle.loads(pickle.dumps(gp)), joblib.load(tmp_path / "gp", "r")]
    skops = pytest.importorskip("skops.io")
    copies.append(skops.loads(skops.dumps(gp), trusted=[Classifier]))
    for loaded in copies:
        assert loaded.class_weight == {"elm": 6}
        assert_allclose(loaded.predict_proba(QUERIES), gp.predict_proba(QUERIES))


def test_truth_values_as_keys_survive_skops():
    skops = pytest.importorskip("skops.io")
    data = skops.dumps(Classifier(class_weight={False: 2, True: 3}))
    assert skops.loads(data, trusted=[Classifier]).class_weight == {False: 2, True: 3}


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
def test_a_model_of_an_earlier_release_has_no_weights():
    gp = load(Path(__file__).parents[1] / "stored_models/format_2/classifier.pickle")
    assert clone(gp).class_weight is None


@pytest.mark.parametrize(
    ("class_weight", "message"),
    [
        ("balance", "'class_weight' parameter"),
        ([1, 2], "'class_weight' parameter"),
        ({"elm": 0}, "positive, finite number, but 'elm' has 0"),
        ({"elm": np.nan}, "'elm' has nan"),
        ({"elm": "2"}, "'elm' has '2'"),
        ({1: 2}, r"names \[1\], but the classes of y are \['ash', 'elm'\]"),
    ],
)
def test_bad_weights_are_named_and_nothing_is_fitted(class_weight, message):
    gp = fixed(class_weight)
    with pytest.raises(ValueError, match=message):
        gp.fit(X, TWO)
    assert vars(gp).keys() == vars(clone(gp)).keys()


def test_a_fold_may_lack_a_weighted_class_and_a_refit_forgets_the_weights():
    gp = fixed({"ash": 1, "elm": 6, "oak": 2}).fit(X, TWO)
    gp.set_params(class_weight=None).fit(X, TWO)
    assert_array_equal(gp.predict_proba(X), fixed().fit(X, TWO).predict_proba(X))


def test_the_fitted_fields_decide_whether_there_are_probabilities():
    gp = fixed(multi_class="one_vs_one").fit(X, THREE)
    gp.set_params(multi_class="one_vs_rest")
    assert not hasattr(gp, "predict_proba")
    assert not hasattr(gp, "sample_proba")
    expected = gp.fit(X, THREE).predict_proba(X)
    gp.set_params(multi_class="one_vs_one")
    assert_array_equal(gp.predict_proba(X), expected)


@pytest.mark.parametrize("multi_class", ["one_vs_rest", "one_vs_one"])
def test_a_class_with_one_row_works(multi_class):
    rows, y = X[:30], np.where(X[:30, 0] > 0.5, "elm", "ash")
    y[7] = "oak"
    gp = Classifier(multi_class=multi_class).fit(rows, y)
    assert gp.score(rows, y) > 0.9
    if multi_class == "one_vs_rest":
        assert 0.01 < gp.predict_proba(QUERIES)[:, 2].mean() < 0.12  # 1 in 30
