"""Correlated targets under the approximations, against the exact model and the truth."""

import numpy as np
import pandas as pd
import pytest
from helpers import Vecchia, refined
from lmc import between, simulated, terms_of, with_noise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import cho_factor, cho_solve

from sklearn_vecchia._estimators.targets import sample
from sklearn_vecchia.kernels import Matern

BETWEEN = between([1.0, 10.0, 0.1], [0.8, -0.6, -0.3])
SHARES = [1.0, 1.0, 0.1]


def kernel_of(nu, noise):
    of_noise = between(noise * np.array([1.0, 10.0, 0.1]), [0.4, 0.0, -0.3])
    return BETWEEN * Matern(0.1, nu=nu) + with_noise(of_noise)


def exact_moments(kernel, X, Y, queries):
    """Krige each target's field, with the means known."""
    (signal, noise), (rows, targets) = terms_of(kernel), np.nonzero(~np.isnan(Y))
    pairs, means = np.ix_(targets, targets), 10.0 * np.arange(3)
    matrix = signal.k1.covariance[pairs] * signal.k2(X)[np.ix_(rows, rows)]
    root = cho_factor(matrix + noise.k1.covariance[pairs] * (rows[:, None] == rows))
    near = signal.k2(X, queries)[rows]
    for target, mean in enumerate(means):
        cross = signal.k1.covariance[targets, target, None] * near
        weights = cho_solve(root, cross)
        variances = signal.k1.covariance[target, target] - (weights * cross).sum(axis=0)
        yield mean + (Y - means)[rows, targets] @ weights, variances


@pytest.mark.parametrize(("nu", "noise"), [(0.5, 0.1), (2.5, 0.5)])
def test_a_scarce_target_is_predicted_nearly_as_by_the_exact_model(nu, noise, rng):
    kernel, queries = kernel_of(nu, noise), rng.random((100, 2))
    X, Y = simulated(kernel, 1200, present=SHARES)
    gp = refined(kernel, targets="correlated").fit(X, Y)
    assert gp.approximation_.method != "exact"
    means, stds = gp.predict(queries, return_std=True, include_noise=False)
    for target, (mean, variances) in enumerate(exact_moments(kernel, X, Y, queries)):
        # The exact mean's error is independent of the difference from it.
        errors = variances + np.square(means[:, target] - mean)
        assert np.sqrt(errors.sum() / variances.sum()) < 1.05
        assert_allclose(stds[:, target], np.sqrt(variances), rtol=0.08)


@pytest.mark.parametrize("is_sampled", [False, True])
def test_the_parameters_are_recovered(is_sampled, monkeypatch):
    if is_sampled:
        for name, size in [
            ("FEW_VALUES", 1000),
            ("SMALL_SAMPLE", 800),
            ("LARGE_SAMPLE", 2500),
        ]:
            monkeypatch.setattr(sample, f"_{name}", size)
    truth = kernel_of(1.5, 0.4)
    X, Y = simulated(truth, 1200, present=[1.0, 0.8, 0.5], seed=1)
    gp = Vecchia(
        Matern() + 1.0 * with_noise(between([1] * 3, [0] * 3)), targets="correlated"
    )
    errors = gp.fit(X, Y).kernel_.theta - truth.theta
    std = np.sqrt(gp.theta_cov_.diagonal())
    assert std.max() < 0.4
    assert np.abs(errors / std).max() < 3.5


def test_results_do_not_depend_on_the_threads():
    X, Y = simulated(kernel_of(1.5, 0.4), 700, present=SHARES)
    one, two = (
        refined(kernel_of(1.5, 0.4), targets="correlated", n_jobs=n_jobs).fit(X, Y)
        for n_jobs in (1, 2)
    )
    assert_array_equal(one.predict_missing(True), two.predict_missing(True))


def test_cadmium_in_the_jura(data_folder):
    soil = pd.read_csv(data_folder / "jura.csv.gz")
    is_hidden = soil["holdout"] == 1
    Y = soil[["ni", "zn"]].assign(cd=soil["cd"].mask(is_hidden))
    gp = Vecchia(targets="correlated").fit(soil[["x", "y"]], Y)
    assert (gp.predict_missing()[:, -1] - soil["cd"])[is_hidden].abs().mean() <= 0.48
