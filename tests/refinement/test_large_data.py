"""Large data starts on the cheapest approximation that meets the tolerance."""

import pickle

import numpy as np
import pytest
from helpers import (
    Classifier,
    PythonRBF,
    Vecchia,
    differences,
    field,
    ordinary_kriging,
    profile,
    refined,
    universal_kriging,
    waves,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    WhiteKernel,
)

from benchmarks import designs
from sklearn_vecchia._backends import THREADS
from sklearn_vecchia._estimators import fit
from sklearn_vecchia._estimators.gaussian import update
from sklearn_vecchia._model.dataset import Dataset
from sklearn_vecchia._model.parameters import Parameters
from sklearn_vecchia._refinement import cheapest, low_rank
from sklearn_vecchia._solvers.factory import solver_for
from sklearn_vecchia._solvers.inference import base
from sklearn_vecchia._solvers.response.solver import ResponseSolver
from sklearn_vecchia._structure.approximation import Approximation
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.kernels import Categorical, Columns, Matern

SMOOTH = 2.0 * RBF(0.4) + WhiteKernel(0.1)


@pytest.fixture(autouse=True)
def _small_data_counts_as_large(monkeypatch):
    monkeypatch.setattr(fit, "LARGE_ROWS", 600)
    monkeypatch.setattr(cheapest, "_FEWEST_LATENT_ROWS", 600)
    monkeypatch.setattr(low_rank, "_SUBSET_ROWS", 500)
    monkeypatch.setattr(update, "_FEWEST_ROWS", 600)


def solver_and_start(kernel, n_inducing, rng, noise=0.0, weights=None):
    X, design = rng.random((300, 2)), np.c_[np.ones(300), rng.choice([-1.0, 1.0], 300)]
    targets = np.sin(3 * X) + 0.3 * rng.normal(size=X.shape)
    dataset = Dataset.build(X, design, 0.0, targets, noise, True, weights=weights)
    approximation = Approximation.low_rank(len(X), np.arange(n_inducing))
    solver = solver_for(approximation, dataset, kernel, THREADS)
    return solver, Parameters.of(kernel, dataset)


@pytest.mark.parametrize("signal", [Matern([0.3, 0.4], nu=2.2), PythonRBF(0.2)])
def test_the_likelihood_is_that_of_dense_algebra(signal, rng):
    kernel, noise = 2.0 * signal + WhiteKernel(0.1), rng.random(300) / 5
    solver, start = solver_and_start(kernel, 13, rng, noise)
    X, design = solver.dataset.coordinates, solver.dataset.design

    def dense(theta):
        moved = kernel.clone_with_theta(theta)
        cross = moved(X, X[:13])
        covariance = cross @ np.linalg.solve(cross[:13], cross.T)
        np.fill_diagonal(covariance, moved.diag(X) + noise)
        targets = solver.dataset.residuals.T
        return sum(profile(covariance, design, y, True)[0] for y in targets)

    evaluation = solver.evaluate(start, gradient=True)
    assert_allclose(evaluation.value, dense(start.theta), rtol=1e-8)
    assert_allclose(evaluation.gradient, differences(dense, start.theta), atol=1e-4)


@pytest.mark.parametrize("has_known_noise", [False, True])
def test_a_change_of_basis_stands_in_for_a_pass(has_known_noise, rng, monkeypatch):
    noise, weights = has_known_noise * rng.random(300), rng.uniform(0.5, 2, 300)
    solver, start = solver_and_start(SMOOTH, 120, rng, noise, weights)
    solver.evaluate_roughly(start, None)
    moved = start.at(start.theta + np.array([0.5, 0.1, -0.3]))
    rough = solver.evaluate_roughly(moved, None)
    assert np.array_equal(solver._latest.theta, moved.theta) == has_known_noise
    passed = solver.evaluate(moved, gradient=True)
    assert_allclose(rough.value, passed.value, atol=0.01)
    assert_allclose(rough.gradient, passed.gradient, atol=0.05)


def test_the_information_is_nearly_the_exact_one(rng):
    solver, start = solver_and_start(SMOOTH, 60, rng)
    covariance, changes = SMOOTH(solver.dataset.coordinates, eval_gradient=True)
    changes = np.linalg.solve(covariance, changes.transpose(2, 0, 1))
    expected = np.einsum("aij,bji->ab", changes, changes)  # half, for two targets
    information = solver.evaluate(start, gradient=True).information
    assert_allclose(information[:2, :2], expected[:2, :2], rtol=0.01)
    assert_allclose(information[2, 2], expected[2, 2], rtol=0.1)


def test_a_smooth_field_gets_the_exact_answer_without_neighbours():
    X, y, queries = field(1200, SMOOTH)
    queries = np.r_[queries, [[1.2, 1.1], [5.0, 5.0]]]
    gp = Vecchia(1.0 * RBF(0.2) + WhiteKernel()).fit(X, y)
    assert "no neighbors" in gp.approximation_.method
    assert gp.approximation_.excess_error < 0.05
    ones = np.ones((len(X), 1))

    def exact(theta):
        return profile(gp.kernel_.clone_with_theta(theta)(X), ones, y)[0]

    assert_allclose(
        gp.log_marginal_likelihood_value_, exact(gp.kernel_.theta), atol=0.3
    )
    gradient = differences(exact, gp.kernel_.theta)
    assert gradient @ gp.theta_cov_ @ gradient < 0.1

    mean, covariance = ordinary_kriging(gp.kernel_, X, y, queries)
    covariance -= gp.kernel_.k2.noise_level * np.eye(len(queries))
    std = np.sqrt(covariance.diagonal())
    ours, our_covariance = gp.predict(queries, return_cov=True, include_noise=False)
    assert np.abs((ours - mean) / std).max() < 0.3
    assert np.abs((our_covariance - covariance) / std / std[:, None]).max() < 0.1
    our_std = gp.predict(queries, return_std=True, include_noise=False)[1]
    assert_allclose(our_std, std, rtol=0.05)

    assert gp.neighbors_.shape == (1200, 30)
    assert_array_equal(
        pickle.loads(pickle.dumps(gp)).predict(queries), gp.predict(queries)
    )
    assert_array_equal(
        clone(gp).set_params(n_jobs=1).fit(X, y).kernel_.theta, gp.kernel_.theta
    )


def test_leaving_one_out_needs_no_neighbours():
    X, y, _ = field(800, SMOOTH)
    X[:20] = X[20:40]
    gp = refined(SMOOTH, mean="zero").fit(X, y)
    assert "no neighbors" in gp.approximation_.method
    precision = np.linalg.inv(SMOOTH(X))
    mean, std = leave_one_out(gp)
    assert_allclose(mean, y - precision @ y / precision.diagonal(), atol=0.03)
    assert_allclose(std, precision.diagonal() ** -0.5, rtol=0.01)


def test_a_remote_row_that_no_sample_holds_is_not_lost():
    rng = np.random.default_rng(0)
    X = np.r_[rng.random((30_000, 2)), [[9.0, 9.0]]]
    y = np.r_[rng.normal(0, 0.3, 30_000), 2.0]
    gp = refined(SMOOTH, mean="zero").fit(X, y)
    assert "no neighbors" in gp.approximation_.method
    alone = GaussianProcessRegressor(SMOOTH, optimizer=None).fit(X[-1:], y[-1:])
    assert_allclose(gp.predict([[9.1, 9.0]]), alone.predict([[9.1, 9.0]]), rtol=1e-3)


@pytest.mark.parametrize(("shift", "is_extended"), [(0.0, True), (0.8, False)])
def test_new_rows_update_the_inducing_values_if_those_explain_them(shift, is_extended):
    X, y, queries = field(1230, SMOOTH)
    X[1200:] += shift
    queries = np.r_[queries, X[-3:] + 0.02]
    gp = refined(SMOOTH, mean="linear").fit(X[:1200], y[:1200])
    gp.partial_fit(X[1200:], y[1200:])
    assert (gp._model.n_added == 30) == is_extended
    means = [np.c_[np.ones(len(rows)), rows] for rows in (X, queries)]
    mean, covariance = universal_kriging(SMOOTH, X, y, queries, *means)
    ours, std = gp.predict(queries, return_std=True)
    assert_allclose(ours, mean, atol=0.02)
    assert_allclose(std**2, covariance.diagonal(), rtol=0.01)
    assert_allclose(pickle.loads(pickle.dumps(gp)).predict(queries), ours, atol=1e-6)
    assert sorted(gp.order_) == list(range(1230))


@pytest.mark.parametrize(
    ("kernel", "core"),
    [
        (Matern(0.1, nu=0.5) + WhiteKernel(0.001), "response"),
        (Matern(0.2, nu=1.5) + WhiteKernel(0.1), "latent"),
    ],
)
def test_fewer_neighbours_serve_where_they_meet_the_tolerance(kernel, core):
    X, y, queries = field(2000, kernel, n_queries=100)
    gp = refined(kernel).fit(X, y)
    assert gp.approximation_.method == core
    assert gp._model.approximation.structure.width < 30
    assert gp.neighbors_.shape == (2000, 30)
    mean, covariance = ordinary_kriging(kernel, X, y, queries)
    variances = covariance.diagonal() - kernel.k2.noise_level
    assert np.mean((gp.predict(queries) - mean) ** 2) < (1.05**2 - 1) * variances.mean()
    exact = profile(kernel(X), np.ones((2000, 1)), y)[0]
    assert abs(gp.log_marginal_likelihood_value_ - exact) < 0.003 * len(X)
    for parameters in ({"n_neighbors": 31}, {"approximation_tol": None}):
        other = refined(kernel, **parameters).fit(X, y)
        assert (
            other._model.is_papers
            or other._model.approximation.structure.width
            != gp._model.approximation.structure.width
        )


@pytest.mark.parametrize("has_groups", [False, True])
def test_labels_take_fewer_neighbours_too(has_groups, rng):
    kernel = 2.0 * Matern(0.1, nu=1.5)
    X, latent, queries = field(1500, kernel, n_queries=100)
    if has_groups:
        X, queries = (np.c_[rows, np.arange(len(rows)) % 9] for rows in (X, queries))
        latent = latent + np.sin(X[:, 2])
        kernel = Columns(kernel, [0, 1]) + 0.5 * Columns(Categorical(), 2)
    y = rng.random(len(X)) < expit(latent - 3)
    few, many = (
        Classifier(kernel, optimizer=None, n_neighbors=count).fit(X, y)
        for count in (30, 60)
    )
    assert few._model.approximation.structure.width < 30
    assert pickle.loads(pickle.dumps(few)).neighbors_.shape == (1500, 30)
    (ours, _), (mean, variances) = (
        gp.latent_mean_and_variance(queries) for gp in (few, many)
    )
    assert np.mean((ours - mean) ** 2) < (1.05**2 - 1) * variances.mean()


@pytest.mark.parametrize("inference", ["laplace", "ep"])
def test_rounded_derivatives_give_the_same_rough_gradient(inference, rng, monkeypatch):
    kernel = 2.0 * Matern(0.3, nu=2.5)
    X, latent, _ = field(700, kernel)
    y = rng.random(len(X)) < expit(latent - 3)
    model = Classifier(kernel, optimizer=None, inference=inference).fit(X, y)._model
    whole = model.solver().evaluate_roughly(model.parameters, None).gradient
    monkeypatch.setattr(base, "_MANY_LINKS", 0)
    rounded = model.solver().evaluate_roughly(model.parameters, None).gradient
    assert 0 < np.abs(rounded - whole).max() < 1e-3


def test_fine_structure_that_a_subset_takes_for_noise_is_kept(rng):
    X = rng.random((6000, 1))
    y = (
        np.sin(5 * X[:, 0])
        + 0.3 * np.sin(2500 * X[:, 0])
        + 0.02 * rng.normal(size=6000)
    )
    gp = Vecchia(1.0 * Matern(0.01, nu=2.5) + WhiteKernel(0.01)).fit(X, y)
    assert gp.kernel_.k2.noise_level < 2 * 0.02**2


def test_a_faint_fine_field_is_not_taken_for_noise():
    def truth(X):
        return np.sin(X[:, 0] / 15) + 0.05 * np.sin(4 * np.pi * X[:, 0])

    rng = np.random.default_rng(0)
    X = 100 * rng.random((12_000, 1))
    gp = Vecchia().fit(X, truth(X) + 0.1 * rng.normal(size=len(X)))
    # The smooth part alone is off by 0.035.
    assert np.sqrt(np.mean((gp.predict(X[:500]) - truth(X[:500])) ** 2)) < 0.028


def test_a_free_period_is_not_left_to_a_change_of_basis(rng):
    kernel = 1.0 * ExpSineSquared(3.0, 0.21) + WhiteKernel(0.1)
    X = rng.random((300, 1))
    dataset = Dataset.build(X, X[:, :0], 0.0, np.sin(30 * X), 0.0, False)
    solver = solver_for(
        Approximation.low_rank(300, np.arange(12)), dataset, kernel, THREADS
    )
    start = Parameters.of(kernel, dataset)
    rough = solver.evaluate_roughly(start, None)
    assert_allclose(rough.gradient, solver.evaluate(start, True).gradient, rtol=1e-9)


def test_the_likelihood_holds_far_from_the_fitted_scale():
    X, y, _ = field(1200, SMOOTH)
    gp, theta = refined(SMOOTH).fit(X, y), SMOOTH.theta - np.array([0, 2.0, 0])
    assert "no neighbors" in gp.approximation_.method
    exact = profile(SMOOTH.clone_with_theta(theta)(X), np.ones((len(X), 1)), y)[0]
    assert_allclose(gp.log_marginal_likelihood(theta), exact, atol=0.005 * len(X))


def test_a_kernel_of_a_few_functions_can_take_new_rows(rng):
    kernel, X = DotProduct() + WhiteKernel(0.1), rng.random((1020, 2))
    y = X @ [1, 2] + 0.3 * rng.normal(size=len(X))
    gp = (
        refined(kernel, mean="zero")
        .fit(X[:1000], y[:1000])
        .partial_fit(X[1000:], y[1000:])
    )
    assert gp.approximation_.n_inducing == 3
    exact = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    assert_allclose(gp.predict(X[:5], True), exact.predict(X[:5], True), rtol=1e-6)


def test_heavy_noise_does_not_leak_into_a_latent_fields_variance():
    kernel = Matern(0.5, nu=7.0) + WhiteKernel(9.0)
    X, y, queries = field(2000, kernel)
    gp = refined(kernel, mean="zero", n_inducing=0).fit(X, y - 3)
    exact = GaussianProcessRegressor(kernel.k1, alpha=9.0, optimizer=None).fit(X, y - 3)
    std = gp.predict(queries, return_std=True, include_noise=False)[1]
    assert_allclose(std.mean(), exact.predict(queries, True)[1].mean(), rtol=0.05)


def test_a_trend_is_not_left_to_the_latent_core():
    truth = designs.Truth.of(designs.trend_and_wiggle, 2000, 4)
    gp = refined(truth.kernel, mean="zero").fit(truth.X, truth.Y)
    moments = gp.predict(truth.queries, return_std=True, include_noise=False)
    assert truth.scores(*moments, gp.log_marginal_likelihood_value_)[0] < 1.05


def test_a_thin_guide_has_about_the_information_of_all_rows():
    kernel = 2.0 * Matern(0.1, nu=1.5) + WhiteKernel(0.1)
    X, y = waves(8000)
    dataset = Dataset.build(X, np.ones((len(X), 1)), 0.0, y[:, None], 0.0, False)
    thin, whole = (
        ResponseSolver.build(dataset, kernel, 15, is_thin=is_thin).information(
            kernel, False
        )
        for is_thin in (True, False)
    )
    assert_allclose(thin.diagonal(), whole.diagonal(), rtol=0.25)


def test_an_input_that_a_subset_misses_comes_back(monkeypatch):
    monkeypatch.setattr(low_rank, "_SUBSET_ROWS", 4096)
    rng = np.random.default_rng(8)
    X = rng.random((12_000, 2))
    truth = np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1])
    gp = Vecchia().fit(X, truth + 3 * rng.normal(size=len(X)))
    # Without the first input, the error is 0.36.
    assert np.sqrt(np.mean((gp.predict(X[:500]) - truth[:500]) ** 2)) < 0.15
