"""Correlated and missing targets on small data, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import Vecchia, differences, fixed, refined
from hypothesis import given, settings
from hypothesis import strategies as st
from lmc import Dense, between, simulated, with_noise
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.grids import predict_average
from sklearn_vecchia.kernels import Columns, Coregion, Matern

ROUGH = between([1.0, 30.0, 0.2], [0.7, -0.6, -0.3]) * Matern(0.3, nu=0.5)
SMOOTH = between([0.5, 10.0, 0.3], [-0.2, 0.5, 0.1]) * RBF(0.6)
NOISE = with_noise(between([0.3, 12.0, 0.1], [0.6, 0.4, -0.2]))
KERNEL = ROUGH + SMOOTH + NOISE
QUERIES = np.random.default_rng(1).random((6, 2))
WEIGHTS, KNOWN = np.linspace(0.5, 3, 30), np.linspace(0, 0.05, 30)


def linear(X):
    return np.c_[np.ones(len(X)), X]


def pair(case):
    """Fit both ways. `case` has the kernel, our two sets of options, and the dense ones."""
    kernel, parameters, arguments, options = case
    X, Y = simulated(KERNEL, 30)
    Y[7] = np.nan
    gp = refined(kernel, targets="correlated", alpha=0.0, **parameters)
    return gp.fit(X, Y, **arguments), Dense(kernel, X, Y, **options)


CASES = {
    "plain": (KERNEL, {}, {}, {}),
    "no noise": (ROUGH + SMOOTH, {}, {"noise_variance": KNOWN}, {"known": KNOWN}),
    "linear, REML": (
        KERNEL,
        {"mean": "linear", "criterion": "reml"},
        {},
        {"design": linear, "restricted": True},
    ),
    "weights": (
        KERNEL,
        {},
        {"sample_weight": WEIGHTS, "noise_variance": KNOWN},
        {"weights": WEIGHTS, "known": KNOWN},
    ),
}


@pytest.fixture(scope="module", params=CASES)
def fits(request):
    return pair(CASES[request.param])


def test_the_likelihood_its_gradient_and_the_mean(fits):
    gp, dense = fits
    value, coef, coef_cov = dense.profile()
    assert_allclose(gp.log_marginal_likelihood_value_, value)
    assert_allclose(np.c_[gp.intercept_, gp.coef_].T.ravel(), coef, rtol=1e-6)
    for target in range(3):
        assert_allclose(
            gp.coef_cov_[..., target], coef_cov[target::3, target::3], rtol=1e-6
        )

    def at(theta):
        return replace(dense, kernel=gp.kernel_.clone_with_theta(theta)).profile()[0]

    theta = gp.kernel_.theta + 0.1
    value, gradient = gp.log_marginal_likelihood(theta, eval_gradient=True)
    assert_allclose(value, at(theta))
    assert_allclose(gradient, differences(at, theta), atol=1e-5)


@pytest.mark.parametrize("include_noise", [True, False])
def test_means_stds_and_covariances(fits, include_noise):
    gp, dense = fits
    mean, covariance = dense.predict(QUERIES, include_noise)
    for prediction in ("joint", "pointwise"):
        gp.set_params(prediction=prediction)
        ours = gp.predict(QUERIES, return_std=True, include_noise=include_noise)
        assert_allclose(ours[0].ravel(), mean, rtol=1e-6)
        assert_allclose(ours[1].ravel() ** 2, covariance.diagonal(), rtol=1e-6)
    _, by_target = gp.predict(QUERIES, return_cov=True, include_noise=include_noise)
    for target in range(3):
        assert_allclose(
            by_target[..., target], covariance[target::3, target::3], atol=1e-6
        )


def test_draws_are_joint_over_rows_and_targets(fits):
    gp, dense = fits
    mean, covariance = dense.predict(QUERIES)
    errors = gp.sample_y(QUERIES, 20_000).reshape(18, -1) - mean[:, None]
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), errors)
    assert_allclose(whitened @ whitened.T / 20_000, np.eye(18), atol=0.04)


def test_missing_values_use_their_own_row(fits):
    gp, dense = fits
    is_missing = np.isnan(dense.Y)
    mean, std = gp.predict_missing(return_std=True)
    expected = dense.given_others(np.flatnonzero(is_missing))
    assert_allclose([mean[is_missing], std[is_missing]], expected, rtol=1e-6)
    assert_array_equal(mean[~is_missing], dense.Y[~is_missing])
    assert not std[~is_missing].any()


def test_leaving_out_each_value(fits):
    gp, dense = fits
    mean, std = leave_one_out(gp)
    assert_array_equal(np.isnan(mean), np.isnan(dense.Y))
    for entry in dense.seen[::5]:
        expected = np.ravel(dense.given_others([entry]))
        assert_allclose([mean.flat[entry], std.flat[entry]], expected, rtol=1e-6)


def test_averages(fits):
    gp, dense = fits
    mean, covariance = dense.predict(QUERIES, include_noise=False)
    shares = np.kron(np.kron(np.eye(2), np.full(3, 1 / 3)), np.eye(3))
    ours = predict_average(gp, QUERIES, [0, 0, 0, 1, 1, 1])
    assert_allclose(ours[0].ravel(), shares @ mean, rtol=1e-6)
    assert_allclose(
        ours[1].ravel() ** 2, np.diag(shares @ covariance @ shares.T), rtol=1e-6
    )


def test_the_overall_correlation(fits):
    gp, dense = fits
    total = dense.latent(QUERIES[:1], QUERIES[:1]) + dense.noise
    assert_allclose(
        gp.target_correlation_ * np.sqrt(np.outer(*[total.diagonal()] * 2)), total
    )


@pytest.mark.parametrize("n_inducing", [0, 12])
def test_an_approximations_gradient_is_that_of_its_value(n_inducing):
    X, Y = simulated(KERNEL, 60)
    gp = fixed(
        ROUGH + NOISE, targets="correlated", n_neighbors=6, n_inducing=n_inducing
    )
    theta = gp.fit(X, Y).kernel_.theta
    value, gradient = gp.log_marginal_likelihood(theta, eval_gradient=True)
    assert_allclose(value, gp.log_marginal_likelihood_value_)
    assert_allclose(gradient, differences(gp.log_marginal_likelihood, theta), atol=1e-4)


def test_the_estimate_is_the_dense_maximum_with_its_information():
    X, Y = simulated(ROUGH + NOISE, 70, seed=3)
    kernel = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
    gp = Vecchia(kernel, targets="correlated").fit(X, Y)

    def dense(theta):
        return Dense(gp.kernel_.clone_with_theta(theta), X, Y)

    def covariance(theta):
        return dense(theta).covariance()[np.ix_(seen, seen)]

    theta, seen = gp.kernel_.theta, dense(gp.kernel_.theta).seen
    assert_allclose(gp.log_marginal_likelihood_value_, dense(theta).profile()[0])
    changes = np.linalg.inv(covariance(theta)) @ differences(covariance, theta).T
    information = np.einsum("aij,bji->ab", changes, changes) / 2
    assert_allclose(np.linalg.inv(gp.theta_cov_), information, rtol=1e-3, atol=1e-4)
    gradient = differences(lambda at: dense(at).profile()[0], theta)
    assert np.abs(gradient).max() < 0.01


@settings(max_examples=15)
@given(
    n_targets=st.integers(1, 3),
    seed=st.integers(0, 99),
    normalize_y=st.booleans(),
    mean=st.sampled_from(["zero", "constant", "linear"]),
)
def test_independent_targets_are_as_if_fitted_apart(n_targets, seed, **parameters):
    rng = np.random.default_rng(seed)
    X, Y, weights = (
        rng.random((25, 2)),
        rng.normal(size=(25, n_targets)),
        1 + rng.random(25),
    )
    Y[rng.random(Y.shape) < 0.3], Y[0, 0] = np.nan, np.nan
    kernel = 2.0 * Matern(0.3) + Columns(RBF(0.5), 1) + WhiteKernel(0.2)
    gp = refined(kernel, **parameters).fit(X, Y, sample_weight=weights)
    assert gp.kernel_ == kernel
    ours = np.reshape(gp.predict(QUERIES, return_std=True), (2, 6, -1))
    filled, held_out = gp.predict_missing(), np.reshape(leave_one_out(gp), (2, 25, -1))
    total = 0.0
    for target, rows in enumerate(~np.isnan(Y.T)):
        alone = refined(kernel, **parameters)
        alone.fit(X[rows], Y[rows, target], sample_weight=weights[rows])
        total += alone.log_marginal_likelihood_value_
        assert_allclose(ours[..., target], alone.predict(QUERIES, True), atol=1e-7)
        assert_allclose(held_out[:, rows, target], leave_one_out(alone), atol=1e-7)
        assert_allclose(filled[~rows, target], alone.predict(X)[~rows], atol=1e-7)
    assert_allclose(gp.log_marginal_likelihood(kernel.theta), total)


def test_units_and_order_of_the_targets_do_not_matter():
    X, Y = simulated(ROUGH + NOISE, 80)
    units = np.array([1e-6, 1.0, 1e7])
    gp, other = (
        Vecchia(targets="correlated").fit(X, y)
        for y in (Y, (Y * units + 3 * units)[:, ::-1])
    )
    mean, std = gp.predict(QUERIES, return_std=True)
    other_mean, other_std = (a[:, ::-1] / units for a in other.predict(QUERIES, True))
    assert_allclose((other_mean - 3 - mean) / std, 0, atol=0.02)
    assert_allclose(other_std, std, rtol=0.02)
    assert_allclose(
        other.target_correlation_[::-1, ::-1], gp.target_correlation_, atol=0.01
    )


def test_a_kept_kernel_without_matrices_leaves_the_targets_independent():
    X, Y = simulated(KERNEL, 30)
    kernel = 2.0 * Matern(0.3) + WhiteKernel(0.2)
    one, other = (
        refined(kernel, targets=targets).fit(X, Y / [1, 30, 1]).predict(QUERIES, True)
        for targets in ("independent", "correlated")
    )
    assert_allclose(one, other, rtol=1e-7)


def test_a_rank_can_be_asked_for():
    X, Y = simulated(ROUGH + NOISE, 40)
    gp = Vecchia(
        Coregion(rank=1) * Matern(0.3, nu=0.5) + WhiteKernel(), targets="correlated"
    )
    assert gp.fit(X, Y).kernel_.k1.k1.rank == 1
    assert_allclose(
        gp.log_marginal_likelihood_value_, Dense(gp.kernel_, X, Y).profile()[0]
    )


def test_a_sum_can_share_one_matrix():
    X, Y = simulated(KERNEL, 30)
    kernel = ROUGH.k1 * (Matern(0.3) + RBF(0.6)) + NOISE
    gp = refined(kernel, targets="correlated").fit(X, Y)
    assert_allclose(gp.log_marginal_likelihood_value_, Dense(kernel, X, Y).profile()[0])
