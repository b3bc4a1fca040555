"""Fits find the best optimum, on kinds of data that hide it."""

import numpy as np
import pytest
from helpers import (
    Classifier,
    Generalized,
    Vecchia,
    field,
    fixed,
    noisy_matern,
    refined,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.special import expit
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.metrics import log_loss

from sklearn_vecchia._covariance.geometry import Metric
from sklearn_vecchia._fitting import stages, working
from sklearn_vecchia._fitting.optimiser.quadratic import best_step
from sklearn_vecchia._model.dataset import Dataset
from sklearn_vecchia._model.parameters import Parameters
from sklearn_vecchia._refinement.choose import Effort
from sklearn_vecchia._solvers.response.solver import solver_on_sample
from sklearn_vecchia._structure.sample import Sample
from sklearn_vecchia.kernels import AnisotropicMatern, Columns, Matern


@pytest.mark.parametrize(("n", "period"), [(20_000, 8), (5000, 13), (150_000, 10)])
def test_a_fine_cycle_is_not_taken_for_noise(n, period, rng):
    t = np.arange(float(n))[:, None]
    y = 3 * np.sin(t[:, 0] / 900) + np.sin(t[:, 0] * 2 * np.pi / period)
    gp = Vecchia(approximation_tol=None, n_neighbors=10)
    assert gp.fit(t, y + 0.3 * rng.normal(size=n)).kernel_.k2.noise_level < 0.15


def test_scoring_does_not_crawl_along_a_ridge():
    X = np.random.default_rng(2).uniform(-2, 2, (120, 8))
    ours, rival = (
        Vecchia(optimizer=name).fit(X, (X**2).sum(axis=1))
        for name in ("fisher_scoring", "fmin_l_bfgs_b")
    )
    assert ours.log_marginal_likelihood() > rival.log_marginal_likelihood() - 1


@pytest.mark.filterwarnings("ignore:The optimizer did not converge")
def test_a_ridge_of_the_rough_likelihood_leaves_iterations_for_the_exact_one():
    X = np.random.default_rng(2).uniform(-2, 2, (600, 12))
    y = (X**2).sum(axis=1)
    ours, exact = Vecchia().fit(X, y), Vecchia(n_neighbors=600).fit(X, y)
    assert ours.n_iter_ <= ours.max_iter
    gap = exact.log_marginal_likelihood() - ours.log_marginal_likelihood()
    assert gap / len(y) < 0.1


@pytest.mark.parametrize(
    ("estimator", "noise"),
    [
        (Vecchia(), 0.01),
        (Vecchia(), 1.0),
        (Vecchia(n_neighbors=[10, 30]), 0.01),
        (Vecchia(optimizer="fmin_l_bfgs_b"), 0.01),
        (Vecchia(n_inducing=20, approximation_tol=None), 0.1),
        (Vecchia(approximation_tol=None), 0.01),
        (Classifier(), 0.1),
        (Classifier(approximation_tol=0.9), 0.1),
    ],
)
def test_a_rough_climb_that_is_cut_short_is_finished(estimator, noise, monkeypatch):
    X, y, _ = field(1200, noisy_matern(0.1, nu=0.5, noise=noise))
    y = y > np.median(y) if isinstance(estimator, Classifier) else y
    expected = clone(estimator).fit(X, y).log_marginal_likelihood()
    monkeypatch.setattr(
        "sklearn_vecchia._estimators.fit.FULL_EFFORT", Effort(rough_iterations=1)
    )
    found = clone(estimator).fit(X, y).log_marginal_likelihood()
    assert found == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("seed", [2, 3])
def test_three_inputs_are_found_among_twenty(seed):
    X = np.random.default_rng(seed).uniform(-2, 2, (100, 20))
    y = np.sin(2 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2
    told = Vecchia().fit(X[:, :3], y).log_marginal_likelihood()
    assert Vecchia().fit(X, y).log_marginal_likelihood() > told - 1


def test_the_inputs_of_a_small_table_of_labels_are_found_without_overfitting():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(1120, 10))
    chances = expit(2 * X[:, 0] - 2 * X[:, 1] * X[:, 2])
    y = rng.random(len(X)) < chances
    gp = Classifier().fit(X[:120], y[:120])
    with pytest.warns(match="Laplace's approximation raises"):
        laplace = Classifier(inference="laplace").fit(X[:120], y[:120])
    assert set(np.argsort(gp.kernel_.k2.length_scale)[:3]) == {0, 1, 2}
    assert gp.approximation_.inference == "ep"
    assert gp.kernel_.k1.constant_value < 2 * laplace.kernel_.k1.constant_value
    loss = log_loss(y[120:], gp.predict_proba(X[120:]))
    assert loss < 1.25 * log_loss(y[120:], chances[120:])


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "gamma"])
def test_working_responses_start_as_well_as_laplaces_pilot(
    likelihood, rng, monkeypatch
):
    X = rng.normal(size=(80, 4))
    y = rng.poisson(np.exp(1.5 + np.sin(2 * X[:, 0])) * rng.gamma(8, 1 / 8, 80))
    gp = Generalized(likelihood=likelihood, inference="laplace")
    y = y + 0.5 * (likelihood == "gamma")
    value = gp.fit(X, y).log_marginal_likelihood_value_
    monkeypatch.setattr(working, "_MOST_ROWS", 0)
    assert value > gp.fit(X, y).log_marginal_likelihood_value_ - 0.5


def test_a_short_scale_on_one_input_is_found_in_the_noise(rng):
    X = rng.random((400, 5))
    y = 2 * np.sin(2 * X[:, 1:]).sum(axis=1) + 0.5 * np.sin(25 * X[:, 0])
    assert Vecchia().fit(X, y).kernel_.k2.noise_level < 0.01


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_terms_may_swap_their_roles():
    truth = C(0.3) * RBF(0.004) + C() * Matern(0.2, nu=0.5) + WhiteKernel(1e-3)
    X, y, _ = field(600, truth, n_columns=1)
    gp = Vecchia(C() * RBF(1.0) + C() * Matern(0.1, nu=0.5) + WhiteKernel()).fit(X, y)
    assert (
        gp.log_marginal_likelihood()
        > refined(truth).fit(X, y).log_marginal_likelihood()
    )


@pytest.mark.parametrize("tolerance", ["auto", None])
def test_small_data_converges_as_tightly_as_the_exact_regressor(tolerance):
    x = np.array([[1.0], [3], [5], [6], [7], [8]])
    kernel = C(1.0, (1e-2, 1e2)) * RBF(1.0, (1e-3, 1e3))
    gp = Vecchia(kernel, mean="zero", approximation_tol=tolerance)
    theta = gp.fit(x, x[:, 0] * np.sin(x[:, 0])).kernel_.theta
    assert np.abs(gp.log_marginal_likelihood(theta, True)[1]).max() < 1e-4


@given(st.integers(1, 12), st.integers(0, 10**6))
def test_the_step_is_the_best_in_its_box(size, seed):
    rng = np.random.default_rng(seed)
    root, target = rng.normal(size=(size + 2, size)), 3 * rng.normal(size=size + 2)
    lower, upper = -rng.random(size) * rng.integers(0, 2, size), rng.random(size)
    step, _ = best_step(root.T @ target, root.T @ root, lower, upper)
    assert_allclose(step, lsq_linear(root, target, (lower, upper), "bvls").x, atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "parameters"),
    [
        (noisy_matern(np.linspace(0.4, 3, 6)), {"criterion": "reml", "mean": "linear"}),
        (
            C()
            * Columns(AnisotropicMatern([1, 2]), [0, 1])
            * Columns(RBF([1, 2]), [2, 3])
            + C() * Matern(nu_bounds=(1, 2)) ** 2
            + WhiteKernel(0.1),
            {"grouping": False},
        ),
    ],
)
@pytest.mark.parametrize("n_sites", [9000, 250])
def test_a_rough_pass_agrees_with_a_full_one(kernel, parameters, n_sites):
    rng = np.random.default_rng(0)
    X, y = rng.random((n_sites, 6))[np.arange(9000) % n_sites], rng.random((9000, 2))
    solver = (
        fixed(kernel, alpha=0, **parameters)
        .fit(X, y, sample_weight=y[:, 1] + 1)
        ._model.solver()
    )
    full, rough = (
        solver.evaluate(Parameters(kernel, X.shape[1]), True),
        solver.evaluate_roughly(Parameters(kernel, X.shape[1]), None),
    )
    assert rough.is_rough
    assert rough.value == pytest.approx(full.value)
    assert_allclose(rough.gradient, full.gradient, rtol=1e-8)
    assert_allclose(rough.information.diagonal(), full.information.diagonal(), rtol=0.5)


def test_standard_errors_do_not_come_from_a_sample():
    X, y, _ = field(700, n_columns=5)
    gp = Vecchia(noisy_matern(np.ones(5)), approximation_tol=None).fit(X, y)
    information = (
        gp._model.solver()
        .evaluate(Parameters(gp.kernel_, X.shape[1]), True)
        .information
    )
    assert_allclose(gp.theta_cov_, np.linalg.inv(information), rtol=1e-6)


@pytest.mark.parametrize("n", [20_000, 100_000])
def test_a_sample_estimates_the_information_of_all_rows(n, rng):
    X, kernel = rng.random((n, 2)), noisy_matern(0.02, noise=0.01)
    gp = fixed(
        kernel, n_neighbors=14, ordering="random", grouping=False, random_state=0
    )
    solver = gp.fit(X, rng.normal(size=n))._model.solver()
    sample = Sample.of(solver.dataset, Metric.of(kernel, 2), 2000)
    on_sample = solver_on_sample(sample, kernel, 14).evaluate(
        Parameters(kernel, X.shape[1]), True
    )
    assert_allclose(
        on_sample.information,
        solver.evaluate(Parameters(kernel, X.shape[1]), True).information,
        rtol=0.1,
    )


@pytest.mark.parametrize(
    ("n_rows", "weight"), [(100_000, 100_000), (1_200_000, 10**6 + 2**15)]
)
def test_a_samples_weights_stop_growing_at_a_million_rows(rng, n_rows, weight):
    X, ones = rng.random((n_rows, 2)), np.ones((n_rows, 1))
    dataset = Dataset.build(X, ones, 0.0, ones, np.zeros(n_rows), False)
    assert Sample.of(dataset, Metric.of(Matern(0.1), 2), 2400).weight == weight


def test_a_noise_that_a_sample_does_not_show_is_offered_again(monkeypatch):
    starts, stage = [], stages.Fitter.stage

    def spy(fitter, count, thetas, *rest, **options):
        starts[:] = thetas
        return stage(fitter, count, thetas, *rest, **options)

    monkeypatch.setattr(stages.Fitter, "stage", spy)
    X = np.random.default_rng(0).random((4000, 2))
    Vecchia(n_neighbors=8, approximation_tol=None).fit(X, np.abs(X - 0.5).sum(axis=1))
    quiet, noisy = starts
    assert_allclose(quiet[:-1], noisy[:-1])
    assert noisy[-1] > quiet[-1] + 1
