"""Expectation propagation and the coefficients' prior, as users meet them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import Classifier, Generalized, dense_propagation, differences, simulated
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import PoissonRegressor

from sklearn_vecchia._solvers import factory
from sklearn_vecchia._solvers.inference import propagation
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.exceptions import ApproximationWarning
from sklearn_vecchia.kernels import Categorical, Columns

FIXED = {"mean": "zero", "optimizer": None}
CLEAN = C(100.0) * Matern(0.3)


def clean_labels(count=200):
    X = np.random.default_rng(0).random((count, 2))
    return X, np.hypot(*(X - 0.5).T) < 0.35


def log_density_of_labels(y):
    return lambda latent: special.log_expit((2.0 * y - 1)[:, None] * latent)


def posterior_draws(kernel, X, queries, log_density, n_chains=2000, n_steps=400):
    """Run chains of elliptical slice sampling (Murray, Adams and MacKay 2010)."""
    rng, rows = np.random.default_rng(1), np.vstack([X, queries])
    root = np.linalg.cholesky(kernel(rows) + 1e-9 * np.eye(len(rows)))
    now, kept = np.zeros((len(rows), n_chains)), []
    for _ in range(n_steps):
        other = root @ rng.normal(size=now.shape)
        level = log_density(now[: len(X)]).sum(axis=0) - rng.exponential(size=n_chains)
        high = rng.uniform(0, 2 * np.pi, n_chains)
        low, chains, angle = high - 2 * np.pi, np.arange(n_chains), high
        while len(chains):
            trial = now[:, chains] * np.cos(angle) + other[:, chains] * np.sin(angle)
            is_done = log_density(trial[: len(X)]).sum(axis=0) > level[chains]
            now[:, chains[is_done]] = trial[:, is_done]
            low = np.where(angle < 0, angle, low)[~is_done]
            high = np.where(angle < 0, high, angle)[~is_done]
            chains, angle = chains[~is_done], rng.uniform(low, high)
        kept.append(now[len(X) :].copy())
    return np.hstack(kept[n_steps // 2 :: 5])


def test_probabilities_agree_with_a_monte_carlo_run():
    X, y = clean_labels(20)
    queries = np.random.default_rng(2).random((10, 2))
    draws = posterior_draws(CLEAN, X, queries, log_density_of_labels(y), 800)
    errors = {}
    for inference in ("ep", "laplace"):
        gp = Classifier(CLEAN, inference=inference, approximation_tol=None, **FIXED)
        chances = gp.fit(X, y).predict_proba(queries)[:, 1]
        errors[inference] = np.abs(chances - special.expit(draws).mean(axis=1)).max()
    assert errors["ep"] < 0.02
    assert errors["laplace"] > 0.1


def test_intervals_for_sparse_counts_agree_with_a_monte_carlo_run(rng):
    X, queries = np.split(rng.random((30, 1)), [24])
    y, kernel = rng.poisson(np.exp(2 * np.sin(6 * X[:, 0]) - 1)), C(3.0) * Matern(0.15)
    draws = posterior_draws(
        kernel, X, queries, lambda latent: y[:, None] * latent - np.exp(latent), 800
    )
    gp = Generalized(kernel, inference="ep", **FIXED).fit(X, y)
    mean, variance = gp.latent_mean_and_variance(queries)
    assert_allclose(mean, draws.mean(axis=1), atol=0.05 * draws.std(axis=1).max())
    is_inside = np.abs(draws.T - mean) < 1.96 * np.sqrt(variance)
    assert_allclose(is_inside.mean(axis=0), 0.95, atol=0.01)


def test_clean_labels_get_sweeps_and_the_dense_answer():
    (X, y), queries = clean_labels(), np.random.default_rng(2).random((50, 2))
    gp = Classifier(CLEAN, **FIXED).fit(X, y)
    assert gp.approximation_.inference == "ep"
    assert "expectation propagation" in gp.summary()
    value, values, noise = dense_propagation(CLEAN(X), log_density_of_labels(y), 401)
    inverse, cross = np.linalg.inv(CLEAN(X) + np.diag(noise)), CLEAN(queries, X)
    mean, variance = gp.latent_mean_and_variance(queries)
    assert gp.log_marginal_likelihood() == pytest.approx(value, abs=0.2)
    assert np.max(np.abs(mean - cross @ inverse @ values) / np.sqrt(variance)) < 0.1
    assert_allclose(variance, 100 - np.sum(cross @ inverse * cross, axis=1), rtol=0.05)

    # A row's cavity is its prediction from the other rows.
    totals = 1 / inverse.diagonal()
    cavities = values - totals * (inverse @ values), np.sqrt(totals - noise)
    normals = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    expected = special.expit(cavities[0] + normals * cavities[1]).mean(axis=0)
    assert_allclose(leave_one_out(gp)[0], expected, atol=0.03)

    again = pickle.loads(pickle.dumps(gp))
    assert_allclose(again.latent_mean_and_variance(queries), [mean, variance], 1e-9)
    assert again.approximation_ == gp.approximation_


def test_laplace_is_kept_where_it_is_within_the_tolerance(rng):
    X = rng.random((300, 2))
    gp = Generalized(C() * Matern(0.3)).fit(X, rng.poisson(50 * np.exp(X[:, 0])))
    assert gp.approximation_.inference == "laplace"
    assert gp.approximation_.excess_error < 0.01


def test_the_error_of_laplaces_approximation_is_measured_and_named():
    X, y = clean_labels()
    with pytest.warns(ApproximationWarning, match="Laplace's.*inference='auto'"):
        gp = Classifier(CLEAN, inference="laplace", **FIXED).fit(X, y)
    right, variance = Classifier(CLEAN, **FIXED).fit(X, y).latent_mean_and_variance(X)
    errors = gp.latent_mean_and_variance(X)[0] - right
    excess = np.sqrt(1 + np.mean(errors**2) / variance.mean()) - 1
    unchecked = Classifier(CLEAN, approximation_tol=None, **FIXED).fit(X, y)
    assert unchecked.approximation_.inference == "laplace"
    for fitted in (gp, unchecked):
        assert 0.5 < fitted.approximation_.excess_error / excess < 2


def test_sweeps_that_do_not_converge_give_way_and_say_so(monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_SWEEPS", 1)
    X, y = clean_labels(100)
    with pytest.warns(ApproximationWarning, match="propagation did not converge"):
        gp = Classifier().fit(X, y)
    assert gp.approximation_.inference == "laplace"
    assert gp.score(X, y) > 0.95


def test_students_t_refuses_sweeps():
    X, y, *_ = simulated("student_t", 50)
    with pytest.raises(ValueError, match="log-concave"):
        Generalized(likelihood="student_t", inference="ep").fit(X, y)


@pytest.mark.parametrize("name", ["negative_binomial", "gamma", "tweedie"])
@pytest.mark.parametrize("tolerance", [None, "auto"])
def test_the_kernel_and_the_shapes_maximise_the_likelihood_of_sweeps(name, tolerance):
    X, y, weights, _ = simulated(name, 120, weighted=True)
    gp = Generalized(C() * Matern(0.3), likelihood=name, covariates=[2], inference="ep")
    model = gp.set_params(approximation_tol=tolerance).fit(X, y, weights)._model
    assert gp.approximation_.inference == "ep"
    solver, parameters = model.solver(), model.parameters
    gradient = differences(
        lambda theta: solver.evaluate(parameters.at(theta)).value,
        parameters.theta,
        0.02,
    )
    assert_allclose(gradient, 0, atol=0.1)


@pytest.mark.parametrize("n_empty", [12, 100])
@pytest.mark.parametrize("level", ["a", "c"])  # the first has no term of its own
def test_a_level_with_no_events_has_a_small_mean(n_empty, level, rng):
    X = pd.DataFrame({"x": rng.random(800)})
    X["year"] = rng.choice(sorted(set("abcd") - {level}), 800)
    X.loc[: n_empty - 1, "year"] = level
    y = rng.poisson(3 * (X.year != level))
    for gp, response in (Generalized(), y), (Classifier(), y > 0):
        gp.set_params(covariates=["year"]).fit(X, response)
        predict = getattr(gp, "predict_proba", gp.predict)
        assert np.ravel(predict(X[:1]))[-1] < 2 / n_empty


def test_well_determined_coefficients_do_not_move_in_any_units(rng):
    years = rng.uniform(1990, 2020, 2000)
    terms = np.c_[years, years**2, 1e-6 * rng.lognormal(size=2000) ** 0.5, years > 2019]
    standard = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    y = rng.poisson(np.exp(2 - ((years - 2005) / 12) ** 2 + standard[:, 2] / 3))
    gp = Generalized(C(1e-8) * Matern(), covariates=[0, 1, 2, 3], optimizer=None)
    gp.fit(np.c_[terms, rng.random(2000)], y)
    plain = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(
        standard, y
    )
    errors = np.sqrt(gp.coef_cov_.diagonal()[1:])
    assert np.abs((gp.coef_ - plain.coef_ / terms.std(axis=0)) / errors).max() < 0.02


def test_many_scattered_levels_are_factorised_within_the_tolerance(rng, monkeypatch):
    monkeypatch.setattr(factory, "ESTIMATION_WORK", 0)
    monkeypatch.setattr(factory, "LINEAR_RANK", 10)
    kernel = Columns(Matern(0.1), [0, 1]) + 0.6 * Columns(Categorical(), 2)
    rows = np.c_[rng.random((700, 2)), rng.integers(40, size=700)]
    rows[-10:, 2] = 40  # an unseen level
    latent = np.linalg.cholesky(kernel(rows) + 1e-9 * np.eye(700)) @ rng.normal(
        size=700
    )
    (X, queries), y = np.split(rows, [600]), rng.poisson(np.exp(latent[:600]))
    gp = Generalized(kernel, inference="ep", **FIXED).fit(X, y)
    assert "factorised" in gp.approximation_.method
    _, values, noise = dense_propagation(
        kernel(X), lambda f: stats.poisson.logpmf(y[:, None], np.exp(f)), tol=1e-2
    )
    weights = np.linalg.solve(kernel(X) + np.diag(noise), kernel(X, queries)).T
    exact = kernel.diag(queries) - np.sum(weights * kernel(queries, X), axis=1)
    mean, variance = pickle.loads(pickle.dumps(gp)).latent_mean_and_variance(queries)
    assert np.mean((mean - weights @ values) ** 2 / exact) < 0.01
    assert np.sqrt(np.mean(variance / exact)) == pytest.approx(1, abs=0.03)

    X[:, 2] = np.floor(6 * X[:, 0]) + 6 * np.floor(6 * X[:, 1])  # regions
    assert not factory.may_factorise(gp.fit(X, y)._model.dataset, gp.kernel_, (1,))


@pytest.mark.parametrize("shape", [0.1, 0.2])
def test_very_skewed_amounts_keep_their_scatter(shape, rng):
    X = rng.random((300, 2))
    y = rng.gamma(shape, np.exp(np.sin(5 * X[:, 0]) + np.cos(4 * X[:, 1])) / shape)
    gp = Generalized(likelihood="gamma").fit(X, y)
    assert gp.likelihood_params_["dispersion"] == pytest.approx(1 / shape, rel=0.2)
    assert gp.predict(X).mean() == pytest.approx(y.mean(), rel=0.5)
