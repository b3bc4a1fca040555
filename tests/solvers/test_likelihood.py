"""The likelihood, its derivatives and the factor, against dense linear algebra."""

import numpy as np
import pytest
from helpers import (
    Supplied,
    conditioning_sets,
    dense_factor,
    differences,
    exact,
    field,
    fixed,
    implied_covariance,
    noisy_matern,
    profile,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor

ORDERINGS = [
    "maxmin",
    "approximate_maxmin",
    "random",
    "coordinate",
    "middle_out",
    "none",
]


def design_of(X, mean):
    n_terms = {"zero": 0, "constant": 1, "linear": None}[mean]
    return np.column_stack([np.ones(len(X)), X])[:, :n_terms]


@pytest.mark.parametrize("grouping", [True, False])
@pytest.mark.parametrize("ordering", ORDERINGS)
def test_enough_neighbors_give_the_exact_regressor(ordering, grouping):
    X, y, queries = field(90)
    kernel = noisy_matern([0.3, 0.5])
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    ours = fixed(
        kernel,
        n_neighbors=89,
        n_neighbors_predict=104,
        mean="zero",
        ordering=ordering,
        grouping=grouping,
    ).fit(X, y)
    for call in [
        lambda gp: gp.log_marginal_likelihood(kernel.theta + 0.3, eval_gradient=True),
        lambda gp: gp.predict(queries, return_std=True),
        lambda gp: gp.predict(queries, return_cov=True),
    ]:
        for actual, expected in zip(call(ours), call(theirs), strict=True):
            assert_allclose(actual, expected, rtol=0, atol=1e-9)


@given(
    n=st.integers(5, 120),
    n_neighbors=st.integers(1, 20),
    ordering=st.sampled_from(ORDERINGS),
    grouping=st.booleans(),
    mean=st.sampled_from(["zero", "constant", "linear"]),
    criterion=st.sampled_from(["ml", "reml"]),
)
def test_few_neighbors_give_the_papers_definition(n, **parameters):
    X, y, _ = field(n, seed=n)
    gp = fixed(random_state=0, **parameters).fit(X, y)

    def dense(theta):
        covariance = implied_covariance(gp, gp.kernel_.clone_with_theta(theta))
        return profile(covariance, design_of(X, gp.mean), y, gp.criterion == "reml")

    value, coef, coef_cov = dense(gp.kernel_.theta)
    assert_allclose(gp.log_marginal_likelihood_value_, value, atol=1e-9)
    assert_allclose(np.r_[gp.intercept_, gp.coef_][: len(coef)], coef, atol=1e-9)
    assert_allclose(gp.coef_cov_, coef_cov, atol=1e-9)
    gradient = gp.log_marginal_likelihood(gp.kernel_.theta, eval_gradient=True)[1]
    assert_allclose(
        gradient,
        differences(lambda theta: dense(theta)[0], gp.kernel_.theta),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "grouping", [True, False, Supplied("labels_", np.arange(150) % 7 * 1000 - 5)]
)
def test_the_sparse_factor_is_the_papers(grouping):
    X, y, _ = field(150)
    gp = fixed(n_neighbors=7, grouping=grouping).fit(X, y)
    covariance = gp.kernel_(X[gp.order_]) + 1e-10 * np.eye(150)
    expected = dense_factor(covariance, conditioning_sets(gp.neighbors_, gp.groups_))
    factor = gp.inverse_cholesky()
    assert factor.format == "csr"
    assert factor.nnz == np.count_nonzero(expected)
    assert_allclose(factor.toarray(), expected, atol=1e-10)


def test_the_likelihood_across_tiles_is_that_of_its_factor(rng):
    X, y = rng.random((20_000, 2)), rng.normal(size=20_000)
    gp = fixed(n_neighbors=10, mean="zero").fit(X, y)
    factor, sets = gp.inverse_cholesky(), conditioning_sets(gp.neighbors_, gp.groups_)
    whitened = factor @ y[gp.order_]
    expected = (
        np.log(factor.diagonal() / np.sqrt(2 * np.pi)).sum() - whitened @ whitened / 2
    )
    assert_allclose(gp.log_marginal_likelihood(), expected, rtol=1e-12)
    for i in rng.integers(0, len(X), 30):
        members = [*sets[i], i]
        row = np.linalg.inv(np.linalg.cholesky(gp.kernel_(X[gp.order_[members]])))[-1]
        assert_allclose(factor[[i]].toarray()[0, members], row, atol=1e-7)


@pytest.mark.parametrize("is_uniform", [True, False])
@pytest.mark.parametrize("n_neighbors", [6, 70])
def test_theta_cov_inverts_the_fisher_information(n_neighbors, is_uniform, rng):
    X, y, _ = field(70)
    alpha = np.full(70, 0.05) if is_uniform else rng.random(70)
    gp = fixed(noisy_matern([0.3, 0.5]), n_neighbors=n_neighbors, alpha=alpha).fit(X, y)
    covariance, gradient = gp.kernel_(X[gp.order_], eval_gradient=True)
    covariance += np.diag(alpha[gp.order_])

    def information(members):
        block = np.ix_(members, members)
        changes = np.linalg.inv(covariance[block]) @ gradient[block].transpose(2, 0, 1)
        return np.einsum("jab,kba->jk", changes, changes) / 2

    sets = conditioning_sets(gp.neighbors_, gp.groups_)
    expected = sum(
        information([*given, i]) - information(given) for i, given in enumerate(sets)
    )
    assert_allclose(gp.theta_cov_, np.linalg.inv(expected), rtol=1e-7)


def test_known_noise_is_the_same_as_an_array_alpha(rng):
    X, y, queries = field(60)
    noise = rng.random(60)
    theirs = GaussianProcessRegressor(
        noisy_matern(), alpha=noise / y.var(), normalize_y=True, optimizer=None
    ).fit(X, y)
    for ours in [
        exact(mean="zero", normalize_y=True, alpha=noise / y.var()).fit(X, y),
        exact(mean="zero", normalize_y=True, alpha=0).fit(X, y, noise_variance=noise),
    ]:
        theta = ours.kernel_.theta
        assert_allclose(
            np.hstack(ours.log_marginal_likelihood(theta, True)),
            np.hstack(theirs.log_marginal_likelihood(theta, True)),
        )
        assert_allclose(
            ours.predict(queries, return_std=True),
            theirs.predict(queries, return_std=True),
        )


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_several_targets_add_up(criterion, rng):
    X, Y = rng.random((80, 2)), rng.normal(size=(80, 11)) + np.arange(11)
    together = fixed(n_neighbors=9, mean="linear", criterion=criterion).fit(X, Y)
    apart = [
        fixed(n_neighbors=9, mean="linear", criterion=criterion).fit(X, y) for y in Y.T
    ]
    theta = together.kernel_.theta
    expected = sum(np.hstack(gp.log_marginal_likelihood(theta, True)) for gp in apart)
    assert_allclose(np.hstack(together.log_marginal_likelihood(theta, True)), expected)
    assert_allclose(together.intercept_, [gp.intercept_ for gp in apart])
    assert_allclose(together.coef_, [gp.coef_ for gp in apart])
    assert_allclose(together.coef_cov_, np.dstack([gp.coef_cov_ for gp in apart]))
    assert_allclose(together.theta_cov_, apart[0].theta_cov_ / 11)


def test_a_huge_mean_costs_no_digits():
    X, y, _ = field(200)
    plain, shifted = (
        fixed().fit(X, y + shift).log_marginal_likelihood() for shift in (0, 1e8)
    )
    assert_allclose(shifted, plain, atol=1e-5)


def test_the_method_treats_its_arguments_as_scikit_learn_does():
    gp = fixed().fit(*field(30)[:2])
    theta = gp.kernel_.theta
    gp.log_marginal_likelihood(theta + 1)
    assert_allclose(gp.kernel_.theta, theta)
    gp.log_marginal_likelihood(theta + 1, clone_kernel=False)
    assert_allclose(gp.kernel_.theta, theta + 1)
    with pytest.raises(ValueError, match="theta!=None"):
        gp.log_marginal_likelihood(eval_gradient=True)
    with pytest.raises(ValueError, match=r"theta must have shape \(3,\)"):
        gp.log_marginal_likelihood([0.0])
