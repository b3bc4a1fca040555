"""Warnings name a cause and its cure, and the cure silences them. Any other is an error."""

import numpy as np
import pytest
from helpers import Classifier, Generalized
from scipy.special import expit
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.utils.class_weight import compute_sample_weight

from sklearn_vecchia.grids import predict_average, predict_grid

X = np.random.default_rng(0).random((300, 2))
KERNEL = C(0.6) * Matern(0.3)


def field(rng, kernel=KERNEL):
    return np.linalg.cholesky(kernel(X) + 1e-9 * np.eye(300)) @ rng.normal(size=300)


def test_overdispersed_counts_are_named(rng):
    y = rng.poisson(np.exp(3 + field(rng)) * rng.gamma(2, 0.5, 300))
    with pytest.warns(UserWarning, match="overdispersed.*negative_binomial") as heard:
        Generalized().fit(X, y)
    assert heard[0].filename == __file__
    Generalized(KERNEL, likelihood="negative_binomial", optimizer=None).fit(X, y)
    Generalized(KERNEL + WhiteKernel(0.5), optimizer=None).fit(X, y)


def test_a_field_as_rough_as_noise_is_named(rng):
    y = rng.poisson(np.exp(3 + field(rng, C(6.0) * Matern(0.06, nu=0.5))))
    with pytest.warns(UserWarning, match="overdispersed"):
        Generalized(C(6.0) * Matern(0.06, nu=0.5), optimizer=None).fit(X, y)


def test_overdispersed_shares_are_named(rng):
    chances = expit(field(rng))
    y = rng.binomial(40, rng.beta(6 * chances, 6 * (1 - chances))) / 40
    with pytest.warns(UserWarning, match="overdispersed.*WhiteKernel"):
        Generalized(likelihood="binomial").fit(X, y, sample_weight=40)


@pytest.mark.parametrize(("nu", "level"), [(0.5, 0), (0.5, 6), (2.5, 3)])
def test_true_counts_are_not_suspected(nu, level, rng):
    y = rng.poisson(np.exp(level + field(rng, Matern(0.15, nu=nu))))
    Generalized().fit(X, y).predict(X + 0.01)


def test_true_shares_and_weighted_trials_are_not_suspected(rng):
    chances = expit(field(rng))
    gp = Generalized(KERNEL, likelihood="binomial", optimizer=None)
    gp.fit(X, rng.binomial(50, chances) / 50, sample_weight=50)
    gp.fit(X, rng.binomial(1, chances))
    gp.fit(np.r_[X, X], np.repeat([1, 0], 300), 50 * np.r_[chances, 1 - chances])


def test_fractions_without_trials_are_named():
    gp = Generalized(KERNEL, likelihood="binomial", optimizer=None)
    for fit in (gp.fit, gp.partial_fit):
        with pytest.warns(UserWarning, match="trials as sample_weight"):
            fit(X[:40], X[:40, 0])


def test_weights_that_follow_the_class_are_named():
    rows, y, gp = X[:60], X[:60, 0] > 0.8, Classifier(KERNEL, optimizer=None)
    weights = compute_sample_weight("balanced", y)
    for fit in (gp.fit, gp.partial_fit):
        with pytest.warns(UserWarning, match="only on the class.*class_weight"):
            fit(rows, y, sample_weight=weights * (np.arange(60) > 0))
    gp.fit(rows, y, sample_weight=weights * (1 + rows[:, 1]))
    gp.fit(rows, y, sample_weight=3.0)


def test_a_mean_from_the_far_tail_is_named(rng):
    rows = np.c_[np.linspace(0, 1, 60), np.full(60, 1000.0)]
    y = rng.poisson(60 * np.exp(-((rows[:, 0] - 0.3) ** 2) / 0.02))
    gp = Generalized(C(40.0) * Matern(0.5), exposure=1, optimizer=None).fit(rows, y)
    far = [[3.0, 1000.0]]
    for predict in (
        lambda: gp.predict(far),
        lambda: predict_grid(gp, {"x0": [2.0, 3.0], "x1": [1000.0]}),
        lambda: predict_average(gp, far, [0]),
    ):
        with pytest.warns(UserWarning, match="far tail.*predict_quantiles"):
            predict()
    assert gp.predict_quantiles(far, 0.5) < y.max()
    assert gp.predict(rows).max() < 2 * y.max()
    assert gp.predict([[3.0, 0.0]]) == 0
