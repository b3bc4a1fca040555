"""Predictive distributions of counts and amounts, against brute force and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from sklearn_vecchia._model.families import FIELD_FAMILIES
from sklearn_vecchia._model.families.base import Outcomes
from sklearn_vecchia._model.predictive import Mixture

TWEEDIE = FIELD_FAMILIES["tweedie"]
SIZES = [0.01, 1.0, 20.0]  # of an amount: powers of 1.99, 1.5 and 1.05
CASES = [
    ("poisson", []),
    ("negative_binomial", [3.0]),
    ("gamma", [0.05]),
    ("gamma", [4.0]),
    ("power_gamma", [0.5, 1.3]),
    ("power_gamma", [0.1, 2.6]),
    *(("tweedie", [1.0, size]) for size in SIZES),
    ("student_t", [0.1, 2.5]),
    ("beta", [8.0]),
    ("beta", [300.0]),
    ("truncated_negative_binomial", [0.1]),
    ("truncated_negative_binomial", [8.0]),
]


def predictive_of(name, shapes, mean, std, n_rows):
    latent = np.full(n_rows, float(mean)), np.full(n_rows, std**2)
    return Mixture(FIELD_FAMILIES[name], np.array(shapes), *latent)


def tweedie_of_mean_one(rate, size):
    """Return the shapes, some amounts, and every number of them that matters."""
    dispersion = (1 + size) / size / rate
    y = np.maximum(1 + dispersion**0.5 * np.linspace(-4, 6, 11), 0.01)
    reach = 15 * rate**0.5 + 100
    counts = np.arange(max(1, int(rate - reach)), int(rate + reach))[:, None]
    return np.array([dispersion, size]), y, counts


@pytest.mark.parametrize("size", SIZES)
def test_tweedies_cdf_and_density_are_the_whole_series(size):
    for rate in np.geomspace(0.01, 3000, 25):
        shapes, y, counts = tweedie_of_mean_one(rate, size)
        amounts = counts * size, 0, 1 / (rate * size)
        chances = stats.poisson.pmf(counts, rate) * stats.gamma.cdf(y, *amounts)
        assert_allclose(
            TWEEDIE.cdf(y, np.ones(len(y)), shapes),
            np.exp(-rate) + chances.sum(axis=0),
            atol=1e-9,
        )
        terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(y, *amounts)
        rows = Outcomes(y, np.ones(len(y)))
        assert_allclose(
            TWEEDIE.log_kernel(rows, 0.0, shapes) + TWEEDIE.log_constant(rows, shapes),
            special.logsumexp(terms, axis=0),
            atol=2e-5,
        )


@pytest.mark.parametrize("size", SIZES)
def test_tweedies_cdf_holds_for_millions_of_amounts(size):
    shapes, y, counts = tweedie_of_mean_one(rate := 2e6, size)
    y = y[2:7:2]
    fits = special.gammainc(counts * size, y * rate * size)
    expected = stats.poisson.pmf(counts[:, 0], rate) @ fits
    assert_allclose(TWEEDIE.cdf(y, np.ones(3), shapes), expected, atol=1e-7)


@pytest.mark.parametrize(("name", "shapes"), CASES)
def test_quantiles_cdfs_and_densities_are_those_of_a_fine_grid(name, shapes):
    family, levels = FIELD_FAMILIES[name], np.array([0.01, 0.3, 0.6, 0.99])
    z = np.linspace(-7, 7, 701)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    for std in (0.0, 0.09, 0.24, 0.49, 0.99, 1.5):  # about the limits of the rules
        predictive = predictive_of(name, shapes, 1.0, std, len(levels))
        y = predictive.quantile(levels)
        rows, latent = Outcomes(y[:, None], np.ones((len(y), 1))), 1.0 + std * z
        means = family.link.inverse(latent)
        chances = family.cdf(rows.y, means, predictive.shapes) @ weights
        assert_allclose(predictive.cdf(y), chances, atol=1e-5)
        assert (chances > levels - 1e-5).all()
        assert (predictive.cdf_below(y) < levels + 1e-5).all()
        kernels = family.log_kernel(rows, latent, predictive.shapes)
        constants = family.log_constant(Outcomes(y, np.ones(len(y))), predictive.shapes)
        expected = special.logsumexp(kernels, b=weights, axis=1) + constants
        assert_allclose(predictive.log_density(y), expected, atol=1e-4)


@pytest.mark.parametrize(("count", "std"), [(500, 0.1), (0, 0.3), (10**6, 3.0)])
def test_a_surprising_count_has_its_small_probability(count, std):
    latent = np.linspace(-2, 16, 100_001)
    terms = stats.poisson.logpmf(count, np.exp(latent)) + stats.norm.logpdf(
        latent, 4, std
    )
    expected = special.logsumexp(terms) + np.log(latent[1] - latent[0])
    predictive = predictive_of("poisson", [], 4.0, std, 1)
    assert_allclose(predictive.log_density(np.array([count])), expected, atol=1e-3)


@pytest.mark.parametrize(("mean", "std"), [(-1.0, 0.2), (3.0, 1.2)])
@pytest.mark.parametrize(("name", "shapes"), CASES)
def test_the_crps_is_that_of_draws(name, shapes, mean, std, rng):
    predictive, n_draws = predictive_of(name, shapes, mean, std, 3), 100_000
    means = predictive.family.link.inverse(rng.normal(mean, std, n_draws))
    draws = np.sort(predictive.family.draw(means, predictive.shapes, rng))
    y = draws[[n_draws // 10, n_draws // 2, -1]]
    # E|X - y| - E|X - X'| / 2, with the second from the draws' ranks.
    half_gap = np.mean(draws * np.linspace(-1, 1, n_draws))
    expected = np.abs(draws - y[:, None]).mean(axis=1) - half_gap
    assert_allclose(predictive.crps(y), expected, rtol=0.03)


@pytest.mark.parametrize(("name", "shapes"), CASES)
def test_extreme_fields_give_ordered_quantiles_and_no_warning(name, shapes):
    mean, variance = np.array([[-690, -40, 0, 0, 40, 400], [1, 0, 0, 1e4, 1e-6, 1.0]])
    predictive = Mixture(FIELD_FAMILIES[name], np.array(shapes), mean, variance)
    low, middle, high = predictive.quantiles(np.array([1e-9, 0.5, 1 - 1e-9])).T
    assert ((low <= middle) & (middle <= high) & np.isfinite(high)).all()
    y = np.full(6, 0.5 if name == "beta" else 1.0)
    assert (predictive.crps(y) >= 0).all()
    assert not np.isnan(predictive.log_density(y)).any()


@given(
    st.sampled_from(["beta", "truncated_negative_binomial"]),
    st.floats(-200, 200),
    st.floats(-2, 3),
    st.floats(-15, 15),
)
def test_weights_are_positive_and_no_less_than_the_curvature(name, latent, size, place):
    y = special.expit(place) if name == "beta" else np.ceil(np.exp(place))
    assert_derivatives_are_right(FIELD_FAMILIES[name], np.array([10**size]), y, latent)


@given(st.floats(-8, 8), st.floats(-2, 3), st.floats(1, 3), st.floats(-8, 8))
def test_a_gamma_with_a_power_has_its_derivatives(latent, size, power, place):
    family, shapes = FIELD_FAMILIES["power_gamma"], np.array([10**size, power])
    assert_derivatives_are_right(family, shapes, np.exp(place), latent)


def assert_derivatives_are_right(family, shapes, y, latent):
    rows, at = Outcomes(np.array([y]), np.array([2.0])), np.array([latent])
    gradient = family.log_kernel(rows, at + 1e-20j, shapes).imag * 1e20
    observed = -family.gradient(rows, at + 1e-20j, shapes).imag * 1e20
    assert_allclose(family.gradient(rows, at, shapes), gradient, rtol=1e-6, atol=1e-8)
    weight = family.curvature(rows, at, shapes)
    assert weight >= max(observed - 1e-6 * abs(observed) - 1e-9, 0)
