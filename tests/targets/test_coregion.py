"""The kernel of data in long form."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Classifier,
    Vecchia,
    differences,
    exact,
    fixed,
    implied_covariance,
    profile,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from sklearn_vecchia._covariance.lowering import lower
from sklearn_vecchia.kernels import Columns, Coregion, Matern

FULL = Coregion(variance=[1.0, 4.0, 0.5], loadings=[0.8, -1.2, 0.3])
LOW = Coregion(1, variance=[2.0, 1.0, 3.0], loadings=[0.4, -0.9, 1.1])
FIELD = Columns(Matern([0.3, 0.5]), [0, 1])
KERNELS = {
    "one term": Columns(FULL, 2) * FIELD,
    "low rank, last": FIELD * Columns(LOW, 2),
    "two terms": Columns(FULL, 2) * FIELD + Columns(LOW, 2) * Columns(RBF(0.1), [0, 1]),
    "noise by level": Columns(FULL, 2) * FIELD + Columns(LOW, 2) * WhiteKernel(0.1),
}


def long_form(n, rng):
    return np.c_[rng.random((n, 2)), np.arange(n) % 3]


@given(
    n_levels=st.integers(1, 5),
    rank=st.sampled_from([None, 0, 1, 2, 9]),
    seed=st.integers(0, 99),
)
def test_any_theta_gives_a_covariance_and_its_derivatives(n_levels, rank, seed):
    kernel = Coregion(rank, variance=np.ones(n_levels))
    theta = np.random.default_rng(seed).normal(size=kernel.n_dims)
    kernel, X = kernel.clone_with_theta(theta), np.arange(n_levels)[:, None]
    matrix, gradient = kernel(X, eval_gradient=True)
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert_allclose(matrix.diagonal(), np.ravel(kernel.variance))
    assert_allclose(kernel.diag(X), matrix.diagonal())
    expected = differences(lambda theta: kernel.clone_with_theta(theta)(X), theta)
    assert_allclose(gradient, expected, atol=1e-7)


@pytest.mark.parametrize("name", KERNELS)
def test_the_compiled_kernel_equals_the_exact_regressor(name, rng):
    kernel = KERNELS[name] + WhiteKernel(0.1)
    X, y, queries = long_form(50, rng), rng.normal(size=50), long_form(9, rng)
    assert lower(kernel, 3).fallback is None
    ours = exact(kernel, mean="zero").fit(X, y)
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    for call in [
        lambda gp: gp.log_marginal_likelihood(kernel.theta, eval_gradient=True),
        lambda gp: gp.predict(queries, return_std=True),
        lambda gp: gp.predict(queries, return_cov=True),
    ]:
        for actual, expected in zip(call(ours), call(theirs), strict=True):
            assert_allclose(actual, expected, atol=1e-7)


@pytest.mark.parametrize("n_inducing", [0, 16])
def test_gradients_of_approximations_match_differences(n_inducing, rng):
    X, y = long_form(200, rng), rng.normal(size=200)
    kernel = KERNELS["two terms"] + WhiteKernel(0.1)
    gp = fixed(kernel, n_neighbors=8, n_inducing=n_inducing).fit(X, y)
    _, gradient = gp.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    expected = differences(gp.log_marginal_likelihood, kernel.theta)
    assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
    if not n_inducing:
        value, *_ = profile(implied_covariance(gp), np.ones((200, 1)), y)
        assert_allclose(gp.log_marginal_likelihood_value_, value)


def fidelities(rng, n=300):
    X = pd.DataFrame({"x": rng.random(n), "code": rng.choice(["rough", "fine"], n)})
    shared, own = np.sin(30 * X.x), np.cos(23 * X.x)
    y = np.where(X.code == "fine", 5 - 3 * shared + own, shared)
    return X, y + rng.normal(0, 0.05, n)


BY_NAME = Columns(Coregion(), "code") * Columns(Matern(0.1), "x") + WhiteKernel(0.1)


@pytest.mark.parametrize(
    "codes", [{"fine": "fine", "rough": "rough"}, {"fine": -3, "rough": 10}]
)
def test_fit_finds_the_levels_and_their_covariance(codes, rng):
    X, y = fidelities(rng)
    gp = Vecchia(BY_NAME, covariates=["code"]).fit(X.assign(code=X.code.map(codes)), y)
    (fine, between), (_, rough) = gp.kernel_.k1.k1.kernel.covariance
    assert 4 < fine / rough < 25  # the truth is 10
    assert -0.99 < between / np.sqrt(fine * rough) < -0.85  # and -0.95
    assert f"Coregion.correlation[{codes['fine']}, {codes['rough']}]" in gp.summary()


def test_a_classifier_takes_it_too(rng):
    X, y = fidelities(rng)
    labels = y > np.where(X.code == "fine", 5, 0)
    kernel = Columns(Coregion(), "code") * Columns(Matern(0.1), "x")
    assert (
        Classifier(kernel).fit(X[:200], labels[:200]).score(X[200:], labels[200:])
        > 0.85
    )


def test_a_new_level_is_refused_and_nothing_is_lost(rng):
    X, y = fidelities(rng, 60)
    gp = Vecchia(BY_NAME, optimizer=None).fit(X, y)
    before, other = gp.predict(X), X.assign(code="finest")
    for call in (lambda: gp.predict(other), lambda: gp.partial_fit(other, y)):
        with pytest.raises(ValueError, match="'finest', which fit did not see"):
            call()
    assert_array_equal(gp.predict(X), before)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Columns(Coregion(), 0), "at most 32 levels, but .* has 60"),
        (Columns(Coregion(), [1, 2]), "reads one column"),
        (Columns(Coregion(variance=[1, 2]), 2), "2 variances, but .* has 3 level"),
        (Columns(Coregion(levels=[0, 1]), 2), "knows nothing of 2"),
        (Columns(Coregion(levels=[2, 1, 0]), 2), "increasing"),
        (Columns(Coregion(loadings=[0.5]), 2), "loadings must be 3 finite"),
        (Columns(Coregion(rank=-1), 2), "rank must be"),
        (Columns(Coregion(variance=-1.0), 2), "variance"),
    ],
)
def test_mistakes_are_named(kernel, message, rng):
    with pytest.raises(ValueError, match=message):
        Vecchia(kernel * FIELD + WhiteKernel()).fit(long_form(60, rng), np.arange(60.0))
