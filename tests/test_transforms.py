"""Transforms of a target, and the distributions that they make of normal ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_vecchia._fitting.optimiser.parabolas import maximise_profile
from sklearn_vecchia._model.predictive import transformed
from sklearn_vecchia._model.transforms import BOX_COX, LOG, YEO_JOHNSON, Transform

TRANSFORMS = [
    Transform(LOG),
    *(Transform(BOX_COX, power, 3.0) for power in (-0.5, 0.0, 0.4, 1.5)),
    *(Transform(YEO_JOHNSON, power) for power in (-0.5, 0.3, 2.4)),
]
each_transform = pytest.mark.parametrize(
    "transform", TRANSFORMS, ids=lambda each: f"{each.kind} {each.power}"
)


def normal_grid(count):
    x = np.linspace(-12, 12, count)
    return x, stats.norm.pdf(x) / stats.norm.pdf(x).sum()


@pytest.mark.parametrize("power", [-0.3, 0.0, 0.5, 1.0, 2.0, 2.3])
def test_the_powers_are_scipys_up_to_the_knot(power):
    y = np.linspace(-20, 20, 42)
    assert_allclose(
        Transform(YEO_JOHNSON, power).forward(y), stats.yeojohnson(y, power)
    )
    assert_allclose(
        Transform(BOX_COX, power, 2.0).forward(abs(y)), stats.boxcox(abs(y) / 2, power)
    )


@given(st.sampled_from([BOX_COX, YEO_JOHNSON]), st.floats(-2, 4), st.floats(-3, 3))
def test_any_transform_has_its_inverse_and_its_slope(kind, power, x):
    transform = Transform(kind, power)
    y = np.array([np.exp(x) if kind == BOX_COX else 10 * x])
    assert_allclose(transform.inverse(transform.forward(y)), y, rtol=1e-8, atol=1e-12)
    rise = transform.forward(y + 1e-6) - transform.forward(y - 1e-6)
    assert_allclose(np.exp(transform.log_slope(y)), rise / 2e-6, rtol=1e-4)


@given(
    st.sampled_from([LOG, BOX_COX, YEO_JOHNSON]),
    st.floats(-2, 4),
    st.floats(-1e6, 1e6),
    st.floats(0, 1e6),
    st.floats(0, 10),
)
def test_any_moments_are_finite(kind, power, mean, variance, hidden):
    transform = Transform(kind, 0.0 if kind == LOG else power)
    mean, variance, hidden = np.tile([[mean], [variance], [hidden]], 2)
    means, stds = transformed.moments(transform, mean, variance, hidden)
    covariance = variance * np.array([[1, -0.5], [-0.5, 1]])
    transformed.map_covariance(transform, mean, covariance, hidden)
    assert np.isfinite([means, stds, *covariance]).all()
    assert kind == YEO_JOHNSON or (means >= 0).all()


@each_transform
@pytest.mark.parametrize("hidden", [0.0, 0.2])
def test_moments_covariances_and_draws_agree_with_sums_on_a_grid(transform, hidden):
    (x, weights), (few, few_weights) = normal_grid(801), normal_grid(201)
    mean, std, correlation = np.array([-0.2, 0.6]), np.array([0.8, 0.5]), 0.7
    u = np.linspace(-15, 15, 3001)
    table = transform.inverse(u[:, None] + hidden**0.5 * few) @ few_weights
    first = np.interp(mean[0] + std[0] * x, u, table)[:, None]
    mixed = correlation * x[:, None] + (1 - correlation**2) ** 0.5 * x
    pair = np.reshape(
        np.broadcast_arrays(first, np.interp(mean[1] + std[1] * mixed, u, table)),
        (2, -1),
    )
    masses = np.outer(weights, weights).ravel()
    expected = np.cov(pair, aweights=masses, bias=True)

    means, stds = transformed.moments(transform, mean, std**2, np.full(2, hidden))
    assert_allclose(means, pair @ masses, rtol=3e-4)
    assert_allclose(stds**2, expected.diagonal(), rtol=1e-3)
    covariance = np.outer(std, std) * [[1, correlation], [correlation, 1]]
    again = transformed.map_covariance(transform, mean, covariance, np.full(2, hidden))
    assert_allclose(again, means, rtol=1e-5)
    assert_allclose(covariance, expected, rtol=1e-3)
    draws = u[None, 1480:1600].copy()
    transformed.map_draws(transform, draws, np.full(1, hidden))
    assert_allclose(draws[0], table[1480:1600], rtol=1e-3, atol=1e-4)
    # Noise that differs by row takes another way.
    draws = np.tile(u[1480:1600], (2, 1))
    transformed.map_draws(transform, draws, np.array([hidden, 0.0]))
    expected = table[1480:1600], transform.inverse(u[1480:1600])
    assert_allclose(draws, expected, rtol=1e-2, atol=1e-3)


@each_transform
def test_the_scores_are_those_of_the_distribution(transform):
    y = np.array([-1.0, 0.0, 0.3, 2.0, 40.0])
    one = np.ones(len(y))
    predictive = transformed.TransformedNormal.of((transform,), 0.2 * one, 0.5 * one)
    # CRPS = E|Y - y| - E|Y - Y'| / 2
    x, weights = normal_grid(40_001)
    values, below = transform.inverse(0.2 + 0.5 * x), weights.cumsum() - weights / 2
    expected = abs(values - y[:, None]) @ weights - values * (2 * below - 1) @ weights
    assert_allclose(predictive.crps(y), expected, rtol=1e-5)
    assert_allclose(predictive.cdf(predictive.quantile(0.3)), 0.3)
    inner, y = predictive[:2], transform.inverse(np.array([-0.3, 1.0]))
    rise = inner.cdf(y + 1e-6) - inner.cdf(y - 1e-6)
    assert_allclose(np.exp(inner.log_density(y)), rise / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("start", [-2.0, 0.2, 0.31, 3.0])
def test_the_search_finds_the_top_of_a_lopsided_profile(start):
    def profile(x):
        return 100 * (x - np.exp(x - 0.3))

    top, error = maximise_profile(profile, start, 0.15, (-2.0, 4.0))
    assert profile(top) > profile(0.3) - 0.01  # a seventh of a standard error away
    assert error == pytest.approx(0.1, rel=0.1)
    assert maximise_profile(profile, start, 0.15, (1.0, 4.0)) == (1.0, None)
    assert maximise_profile(lambda _: -np.inf, 0.5, 0.1, (0.0, 1.0)) == (0.5, None)
