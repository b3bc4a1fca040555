"""Sample weights are precisions."""

import pickle
import warnings

import numpy as np
import pytest
import sklearn
from helpers import (
    PythonRBF,
    Vecchia,
    differences,
    exact,
    field,
    fixed,
    noisy_matern,
    ordinary_kriging,
    profile,
    refined,
    waves,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.model_selection import GridSearchCV, KFold

from sklearn_vecchia.diagnostics import kl_divergence, relative_efficiency


@pytest.mark.parametrize(
    "signal", [RBF(0.4), PythonRBF(0.4)], ids=["compiled", "python"]
)
@pytest.mark.parametrize(
    ("n", "parameters", "slack"),
    [
        (
            80,
            {"n_neighbors": 80, "n_neighbors_predict": 100, "approximation_tol": None},
            1e-5,
        ),
        (80, {}, 1e-5),
        (300, {"n_inducing": 100}, 1e-3),
        (1100, {"n_inducing": 0}, 1.0),
    ],
    ids=["paper's", "dense", "inducing", "latent"],
)
def test_a_weight_divides_the_white_noise_alone(n, parameters, slack, signal, rng):
    kernel, weights = 2.0 * signal + WhiteKernel(0.1), np.exp(rng.normal(size=n))
    X, y, queries = field(n, kernel)
    known = rng.random(n) / 20
    gp = refined(kernel, **parameters).fit(X, y, known, weights)

    def dense(theta):
        own = kernel.clone_with_theta(theta)
        noise = own.k2.noise_level / weights + known
        return profile(own.k1(X) + np.diag(noise), np.ones((n, 1)), y)[0]

    value, gradient = gp.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    assert value == pytest.approx(dense(kernel.theta), abs=slack)
    assert_allclose(
        gradient, differences(gp.log_marginal_likelihood, kernel.theta, 1e-4), atol=1e-3
    )
    mean, law = ordinary_kriging(kernel.k1, X, y, queries, 0.1 / weights + known)
    for model in (gp, pickle.loads(pickle.dumps(gp))):
        assert_allclose(
            model.predict(queries, True),
            [mean, np.sqrt(law.diagonal() + 0.1)],
            atol=slack / 100,
        )


def test_weighted_repeats_are_pooled_exactly(rng):
    X, weights = (
        rng.random((6, 2))[rng.integers(6, size=300)],
        np.exp(rng.normal(size=300)),
    )
    y, kernel = rng.normal(size=300), noisy_matern()
    gp = fixed(alpha=0).fit(X, y, sample_weight=weights)
    expected = profile(kernel.k1(X) + np.diag(0.1 / weights), np.ones((300, 1)), y)[0]
    assert gp.log_marginal_likelihood() == pytest.approx(expected, abs=1e-8)
    assert kl_divergence(gp, X) < 1e-9


def test_diagnostics_see_the_weights(rng):
    (X, y, _), weights = field(100), np.exp(2 * rng.normal(size=100))
    weighted = fixed(n_neighbors=4).fit(X, y, sample_weight=weights)
    known = fixed(noisy_matern().k1, n_neighbors=4).fit(X, y, 0.1 / weights)
    assert kl_divergence(weighted, X) == pytest.approx(kl_divergence(known, X))
    assert_allclose(
        relative_efficiency(exact().fit(X, y, sample_weight=weights), X), 1, rtol=1e-5
    )


def test_zero_drops_a_row_and_the_scale_of_weights_goes_into_the_noise(rng):
    (X, y), weights = waves(400), rng.integers(0, 4, 400)
    kept = Vecchia().fit(
        X[weights > 0], y[weights > 0], sample_weight=weights[weights > 0]
    )
    spoiled = np.where(weights > 0, y, 50.0)
    assert_array_equal(
        Vecchia().fit(X, spoiled, sample_weight=weights).predict(X), kept.predict(X)
    )
    scaled = Vecchia().fit(X, spoiled, sample_weight=1e9 * weights)
    assert_allclose(scaled.predict(X), kept.predict(X), atol=1e-3)
    assert scaled.kernel_.k2.noise_level == pytest.approx(
        1e9 * kept.kernel_.k2.noise_level, rel=0.01
    )


@pytest.mark.parametrize("routing", [False, True])
def test_searches_split_the_weights(routing, rng):
    (X, y, _), weights = field(90), np.exp(rng.normal(size=90))

    def first_error(gp, X, y):
        return gp.predict(X)[0] - y[0]

    expected = [
        first_error(fixed().fit(X[a], y[a], sample_weight=weights[a]), X[b], y[b])
        for a, b in KFold(3).split(X)
    ]
    with (
        sklearn.config_context(enable_metadata_routing=routing),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings(
            "ignore", "The scoring .* does not support sample_weight"
        )
        gp = fixed().set_fit_request(sample_weight=True) if routing else fixed()
        search = GridSearchCV(gp, {"n_neighbors": [30]}, scoring=first_error, cv=3)
        assert search.fit(X, y, sample_weight=weights).best_score_ == pytest.approx(
            np.mean(expected)
        )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.zeros(9), "zero on every row"),
        (-np.ones(9), "negative weight"),
        (np.ones(8), "same number"),
        (np.full(9, np.nan), "NaN"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        fixed().fit(*waves(9), sample_weight=weights)


def test_weights_that_cannot_act_are_not_ignored_silently():
    with pytest.warns(UserWarning, match="Add a WhiteKernel"):
        fixed(RBF(0.1)).fit(*waves(9), sample_weight=np.arange(9))
