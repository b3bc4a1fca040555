"""Hurdles, as users meet them. `test_laplace.py` compares their fits with dense ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import Generalized, differences, simulated_hurdle
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GridSearchCV

from sklearn_vecchia._model.families import HURDLES
from sklearn_vecchia._model.predictive import Mixture
from sklearn_vecchia.diagnostics import excess_error, leave_one_out
from sklearn_vecchia.grids import predict_average, predict_grid
from sklearn_vecchia.metrics import get_scorer

KERNEL = C(1.0) * Matern(0.3)
FIXED = {"kernel": KERNEL, "optimizer": None, "approximation_tol": None}
QUERIES = np.array([[0.5, 0.5, 0.0], [0.55, 0.5, -1.0], [1.1, 1.1, 1.0]])
COUNTS = "hurdle_negative_binomial"


def simulated_with_power(power, n):
    """Draw sizes whose variance is 0.3 x mean^power."""
    X, y, latent = simulated_hurdle("hurdle_gamma", n)
    shape = np.exp((2 - power) * latent[1]) / 0.3
    sizes = np.random.default_rng(0).gamma(shape, np.exp(latent[1]) / shape)
    return X, sizes * (y > 0)


@pytest.fixture(scope="module", params=[*HURDLES, "power"])
def fitted(request):
    has_power = request.param == "power"
    name = "hurdle_gamma" if has_power else request.param
    X, y = (
        simulated_with_power(1.3, 800) if has_power else simulated_hurdle(name, 150)[:2]
    )
    gp = Generalized(likelihood=name, covariates=[2], **FIXED).fit(X, y)
    assert ("power" in gp.likelihood_params_) == has_power
    return gp, X, y


@pytest.mark.parametrize(("power", "unit"), [(1.3, 1.0), (1.3, 1e6), (2.6, 1.0)])
def test_the_power_of_the_sizes_variance_is_recovered(power, unit):
    X, y = simulated_with_power(power, 800)
    gp = Generalized(likelihood="hurdle_gamma", covariates=[2], n_neighbors=10, **FIXED)
    dispersion, estimate = gp.fit(X, y * unit).likelihood_params_.values()
    assert estimate == pytest.approx(power, abs=0.2)
    assert dispersion * unit ** (estimate - 2) == pytest.approx(0.3, rel=0.25)


def test_asking_for_sweeps_keeps_the_plain_gamma():
    gp = Generalized(likelihood="hurdle_gamma", covariates=[2], inference="ep", **FIXED)
    size = gp.fit(*simulated_with_power(1.3, 800)).estimators_[1]
    assert list(size.likelihood_params_) == ["dispersion"]
    assert size.approximation_.inference == "ep"


@pytest.mark.parametrize("name", HURDLES)
def test_both_fields_are_recovered(name):
    X, y, latent = simulated_hurdle(name, 1200)
    gp = Generalized(KERNEL, likelihood=name, covariates=[2], n_neighbors=10).fit(X, y)
    assert gp.likelihood_params_ == pytest.approx({"dispersion": 0.3}, rel=0.25)
    for part, effect, truth in zip(gp.estimators_, [-0.5, 0.5], latent, strict=True):
        assert abs(part.coef_[0] - effect) < 3 * part.coef_cov_[1, 1] ** 0.5
        errors = np.abs(part.kernel_.theta - KERNEL.theta)
        assert (errors < 3 * part.theta_cov_.diagonal() ** 0.5).all()
        mean, _ = part.latent_mean_and_variance(X[::4])
        assert np.mean((mean - truth[::4]) ** 2) < truth.var() / 3


def test_moments_quantiles_and_scores_are_those_of_the_draws(fitted):
    gp, levels, n_draws = fitted[0], np.array([0.05, 0.5, 0.9]), 100_000
    for include_noise in (False, True):
        draws = gp.sample_y(QUERIES, n_draws, include_noise=include_noise)
        mean, std = gp.predict(QUERIES, True, include_noise=include_noise)
        assert_allclose(draws.mean(axis=1), mean, rtol=0.02)
        assert_allclose(draws.std(axis=1), std, rtol=0.06)
    chances, sizes = (part.predict(QUERIES) for part in gp.estimators_)
    assert_allclose(mean, chances * sizes)
    assert_allclose((draws > 0).mean(axis=1), chances, atol=0.005)
    quantiles = gp.predict_quantiles(QUERIES, levels)[:, None]
    assert ((draws[..., None] <= quantiles).mean(axis=1) > levels - 0.005).all()
    assert ((draws[..., None] < quantiles).mean(axis=1) < levels + 0.005).all()

    y, draws = np.array([0.0, 1.0, 3.0]), np.sort(draws)
    half_gaps = np.mean(draws * np.linspace(-1, 1, n_draws), axis=1)
    crps = np.mean(np.abs(draws - y[:, None]).mean(axis=1) - half_gaps)
    assert get_scorer("neg_crps")(gp, QUERIES, y) == pytest.approx(-crps, rel=0.02)
    width = 1.0 if gp.likelihood == COUNTS else 0.4  # of a histogram's bin
    shares = np.mean(
        np.abs(draws - y[:, None]) < [[1e-300], [width / 2], [width / 2]], 1
    )
    assert get_scorer("log_predictive_density")(gp, QUERIES, y) == pytest.approx(
        np.log(shares / [1, width, width]).mean(), abs=0.02
    )


def test_a_correct_hurdle_covers_its_level(fitted):
    gp = fitted[0]
    queries, draws = np.repeat(QUERIES, 500, axis=0), gp.sample_y(QUERIES, 500).ravel()
    coverage = get_scorer("interval_coverage", level=0.6)(gp, queries, draws)
    assert coverage == pytest.approx(0.6, abs=0.04)


def test_leaving_one_out_is_close_to_fitting_without_it(fitted):
    gp, X, y = fitted
    left_out = np.array(leave_one_out(gp))
    for row in (np.argmin(y), np.argsort(y)[100]):
        refitted = clone(gp).fit(np.delete(X, row, 0), np.delete(y, row))
        expected = np.ravel(refitted.predict(X[[row]], True))
        assert_allclose(left_out[:, row], expected, rtol=0.03)


def test_grids_and_averages_describe_the_product_of_the_fields(fitted):
    gp = fitted[0]
    grid = predict_grid(gp, {"x0": [0.5, 0.55], "x1": [0.5], "x2": 0.0}, n_samples=2)
    assert grid["mean"].values.ravel()[0] == pytest.approx(gp.predict(QUERIES)[0])
    assert (grid["draws"] >= 0).all()
    means = gp.sample_y(QUERIES[:2], 20_000, include_noise=False).mean(axis=0)
    average = np.ravel(predict_average(gp, QUERIES[:2], [0, 0]))
    assert_allclose(average, [means.mean(), means.std()], rtol=0.04)
    assert excess_error(gp, QUERIES).max() < 0.05


def test_the_likelihood_is_the_sum_of_the_fields(fitted):
    gp = fitted[0]
    theta = gp.kernel_.theta
    assert gp.log_marginal_likelihood(theta) == pytest.approx(
        gp.log_marginal_likelihood()
    )
    theta = theta + np.array([0.3, 0, 0, -0.3])
    assert_allclose(
        gp.log_marginal_likelihood(theta, True)[1],
        differences(gp.log_marginal_likelihood, theta, 1e-3),
        atol=2e-3,
    )
    with pytest.raises(ValueError, match="theta"):
        gp.log_marginal_likelihood(theta[:2])


def test_a_stored_hurdle_is_the_same(fitted):
    gp = fitted[0]
    loaded = pickle.loads(pickle.dumps(gp)).set_params(likelihood="poisson")
    assert_array_equal(loaded.predict(QUERIES, True), gp.predict(QUERIES, True))
    assert_array_equal(loaded.sample_y(QUERIES), gp.sample_y(QUERIES))
    assert loaded.summary() == gp.summary()
    assert "size of a positive y" in gp.summary()


def test_what_belongs_to_one_field_is_asked_of_the_parts(fitted):
    gp, X, y = fitted
    with pytest.raises(ValueError, match="estimators_"):
        gp.latent_mean_and_variance(X)
    with pytest.raises(AttributeError, match="estimators_"):
        _ = gp.approximation_
    with pytest.raises(ValueError, match=r"hurdle.*row 1 holds -1"):
        get_scorer("neg_crps")(gp, X[:2], [0, -1])
    other = pickle.loads(pickle.dumps(gp)).set_params(likelihood="negative_binomial")
    assert not hasattr(other.fit(X, y), "estimators_")


def test_later_rows_may_be_all_zeros_or_have_none(fitted):
    gp, X, y = fitted
    zeros, positives = np.flatnonzero(y == 0)[:5], np.flatnonzero(y)[:5]
    first = np.setdiff1d(np.arange(len(y)), [zeros, positives])
    updated = clone(gp)
    for rows in (first, zeros, positives):
        updated.partial_fit(X[rows], y[rows])
    assert_allclose(updated.predict(QUERIES), gp.predict(QUERIES), rtol=0.01)
    order = np.r_[first, zeros, positives]
    assert_allclose(leave_one_out(updated)[0], leave_one_out(gp)[0][order], rtol=0.01)


@pytest.mark.parametrize("name", HURDLES)
def test_exposure_scales_the_size_and_none_gives_zero(name):
    X, y, _ = simulated_hurdle(name, 80)
    X[:, 2], X[np.argmin(y), 2] = 2.0, 0.0
    gp = Generalized(likelihood=name, exposure=2, **FIXED).fit(X, y)
    assert len(leave_one_out(gp)[0]) == 79
    queries = np.array([[0.5, 0.5, area] for area in (0, 1e3, 1e4)])
    chances, means = gp.estimators_[0].predict(queries), gp.predict(queries)
    assert chances[1] == chances[2]
    assert means[2] == pytest.approx(10 * means[1])
    idle = queries[:1]
    results = (
        *gp.predict(idle, True),
        gp.predict_quantiles(idle, 0.999),
        *gp.sample_y(idle),
    )
    assert not np.any(results)
    assert get_scorer("neg_crps")(gp, idle, [0]) == pytest.approx(0)


def test_a_weight_on_counts_is_a_number_of_repeats():
    X, y, _ = simulated_hurdle(COUNTS, 40)
    weights = np.arange(40) % 3
    gp = Generalized(likelihood=COUNTS, mean="zero", n_neighbors=40, **FIXED)
    weighted = clone(gp).fit(X, y, weights)
    gp.fit(np.repeat(X, weights, axis=0), np.repeat(y, weights))
    assert_allclose(
        weighted.predict(QUERIES, True), gp.predict(QUERIES, True), rtol=0.01
    )


def test_a_level_with_only_zeros_is_rarely_positive():
    X, y, _ = simulated_hurdle("hurdle_gamma", 150)
    frame = pd.DataFrame({"x": X[:, 0], "year": np.repeat(list("abc"), 50)})
    y[:50] = 0
    gp = Generalized(likelihood="hurdle_gamma", covariates=["year"], **FIXED)
    means = gp.set_params(inference="ep").fit(frame, y).predict(frame)
    assert means[:50].mean() < 0.03 * means[50:].mean()


def test_sweeps_serve_the_presence_of_counts():
    X, y, _ = simulated_hurdle(COUNTS, 80)
    gp = Generalized(likelihood=COUNTS, inference="ep", **FIXED).fit(X, y)
    inferences = [part.approximation_.inference for part in gp.estimators_]
    assert inferences == ["ep", "laplace"]


def test_each_field_has_its_own_search_for_a_kernel(rng):
    X = pd.DataFrame({"x": rng.random(60), "boat": np.tile(list("abcdef"), 10)})
    y = rng.gamma(20, 3.0 ** (np.arange(60) % 6)) * (np.arange(60) < 42)
    parts = Generalized("auto", likelihood="hurdle_gamma").fit(X, y).estimators_
    assert ["Categorical" in repr(part.kernel_) for part in parts] == [False, True]


def test_a_search_finds_that_the_zeros_have_their_own_field(rng):
    X = rng.random((160, 1))
    y = rng.gamma(10, np.exp(2 * X[:, 0])) * (rng.random(160) > X[:, 0])
    search = GridSearchCV(
        Generalized(**FIXED),
        {"likelihood": ["tweedie", "hurdle_gamma"]},
        scoring=get_scorer("log_predictive_density"),
        cv=2,
    )
    assert search.fit(X, y).best_params_ == {"likelihood": "hurdle_gamma"}


@settings(max_examples=20)
@given(st.floats(-12, 3), st.floats(0, 0.6), st.floats(-4, 1))
def test_truncated_counts_have_scipys_distribution(mean, std, log_dispersion):
    dispersion, counts = np.exp(log_dispersion), np.arange(1.0, 8.0)[:, None]
    nodes, weights = special.roots_hermitenorm(30)
    means, weights = np.exp(mean + std * nodes), weights / weights.sum()
    before = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means))
    chances = before.pmf(counts) / before.sf(0) @ weights
    first, second = (before.moment(order) / before.sf(0) @ weights for order in (1, 2))

    latent = np.full(7, mean), np.full(7, std**2)
    ours = Mixture(HURDLES[COUNTS].size, np.array([dispersion]), *latent)
    assert_allclose(np.exp(ours.log_density(counts[:, 0])), chances, atol=1e-5)
    assert_allclose(ours.cdf(counts[:, 0]), chances.cumsum(), atol=1e-5)
    center, variance = ours.moments()
    assert_allclose(center, first, rtol=1e-6)
    assert_allclose(center**2 + variance + ours.noise(), second, rtol=1e-6)
