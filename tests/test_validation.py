"""The scorers and the calibration display, for classes, counts and amounts."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Classifier, Generalized, simulated
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import brier_score_loss, log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_vecchia._model.families import FAMILIES
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.metrics import get_scorer, interval_coverage
from sklearn_vecchia.plot import CalibrationDisplay

FIXED = {"kernel": Matern(0.3), "optimizer": None, "approximation_tol": None}


@pytest.fixture(scope="module")
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_correct_model_lies_on_the_diagonal(name, ax):
    X, y, *_ = simulated(name, 60, shift=-1.5)  # so that most counts are zero
    gp = Generalized(likelihood=name, covariates=[2], **FIXED).fit(X, y)
    queries, draws = np.repeat(X[:4], 300, axis=0), gp.sample_y(X[:4], 300).ravel()
    display = CalibrationDisplay.from_estimator(gp, queries, draws, ax=ax)
    assert_allclose(display.coverage, display.levels, atol=0.04)
    scorer = get_scorer("interval_coverage", level=0.5)
    assert scorer(gp, queries, draws) == pytest.approx(display.coverage[10])


def test_poisson_lies_below_the_diagonal_on_overdispersed_counts(ax, rng):
    X, y = rng.random((300, 1)), rng.negative_binomial(1, 0.1, 300)
    with pytest.warns(UserWarning, match="overdispersed"):
        gp = Generalized(**FIXED).fit(X[:150], y[:150])
    display = CalibrationDisplay.from_estimator(gp, X[150:], y[150:], ax=ax)
    assert display.coverage[10] < 0.3


def test_counts_are_scored_by_their_probabilities_through_any_wrapper(rng):
    X = np.c_[rng.random(60), rng.uniform(0.5, 2, 60)]
    X[-1, 1] = 0
    y, weights = rng.poisson(2 * X[:, 1]), rng.random(20)
    flip = FunctionTransformer(np.fliplr)
    pipeline = make_pipeline(flip, Generalized(exposure=0, **FIXED))
    search = GridSearchCV(pipeline, {}, cv=2, scoring=get_scorer("neg_crps"))
    gp = search.fit(X[:40], y[:40]).best_estimator_[-1]
    X, y, counts = X[40:], y[40:], np.arange(60)[:, None]

    mean, variance = gp.latent_mean_and_variance(np.fliplr(X))
    z = np.linspace(-7, 7, 57)
    rates = X[:, 1:] * np.exp(mean[:, None] + variance[:, None] ** 0.5 * z)
    chances = stats.poisson.pmf(counts[..., None], rates) @ stats.norm.pdf(z) / 4
    cdf, chance = chances.cumsum(axis=0), chances[y, np.arange(20)]
    low, high = (cdf < 0.1).sum(axis=0), (cdf < 0.9).sum(axis=0)
    misses = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    transforms = cdf[y, np.arange(20)] - chance * np.linspace(0, 1, 5001)[:, None]
    expected = {
        "neg_crps": -np.sum((cdf - (counts >= y)) ** 2, axis=0),
        "log_predictive_density": np.log(chance),
        "neg_interval_score": low - high - 10 * misses,
        "interval_coverage": np.mean(np.abs(transforms - 0.5) < 0.4, axis=0),
    }
    for name, scores in expected.items():
        score = get_scorer(name, level=0.8)(search, X, y, sample_weight=weights)
        assert score == pytest.approx(np.average(scores, weights=weights), rel=1e-3)


def test_a_share_is_scored_as_its_trials():
    X, y, trials, _ = simulated("binomial", 40, weighted=True)
    gp = Generalized(likelihood="binomial", **FIXED).fit(X, y, trials)
    labels, chances = np.repeat([1, 0], 40), np.tile(gp.predict(X), 2)
    counts = np.r_[y * trials, (1 - y) * trials]
    for name, loss in {
        "neg_crps": brier_score_loss,
        "log_predictive_density": log_loss,
    }.items():
        assert get_scorer(name)(gp, X, y, trials) == pytest.approx(
            -loss(labels, chances, sample_weight=counts)
        )


def test_responses_that_the_likelihood_cannot_give_are_named():
    X, y, *_ = simulated("poisson", 30)
    gp, scorer = Generalized(**FIXED).fit(X, y), get_scorer("neg_crps")
    with pytest.raises(ValueError, match="non-negative, but row 1 holds -1"):
        scorer(gp, X[:2], [0, -1])
    with pytest.raises(ValueError, match="inconsistent numbers"):
        scorer(gp, X, y[1:])
    with pytest.warns(UserWarning, match="fractions.*exposure"):
        scorer(gp, X, y + 0.5)


@pytest.mark.parametrize(
    "classes", [[0, 1], [False, True], [1, 2], ["a", "b"], [0, 1, 2], ["a", "b", "c"]]
)
def test_classes_are_sent_to_the_reliability_diagram(classes, rng):
    X, y = rng.random((30, 1)), rng.choice(classes, 30)
    gp, cure = (
        make_pipeline(Classifier(**FIXED)).fit(X, y),
        "sklearn.calibration.*log_loss",
    )
    with pytest.raises(TypeError, match=cure):
        get_scorer("neg_crps")(gp, X, y)
    with pytest.raises(TypeError, match=cure):
        CalibrationDisplay.from_estimator(gp, X, y)
    with pytest.raises(ValueError, match=cure):
        CalibrationDisplay.from_predictions(y, *leave_one_out(gp))


def test_small_numbers_are_not_taken_for_labels(rng):
    shares, rare_counts = rng.uniform(0.4, 0.6, 50), np.arange(50) // 45
    assert interval_coverage(shares, np.full(50, 0.5), np.full(50, 0.1)) == 1
    assert interval_coverage(rare_counts, np.full(50, 0.1), np.full(50, 0.32)) == 0.9
