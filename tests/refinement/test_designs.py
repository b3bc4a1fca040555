"""The default answer is the exact one, on designs where nearest neighbours fail."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import Vecchia, refined
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import designs
from benchmarks.designs import Truth
from sklearn_vecchia.diagnostics import excess_error

N = 2000


@cache
def solved(design, copies=1, **parameters):
    truth = Truth.of(design, N, (2 if copies > 1 else 4) * copies).side_by_side(copies)
    return truth, refined(truth.kernel, mean="zero", **parameters).fit(truth.X, truth.Y)


def scores(truth, gp):
    truth = replace(truth, queries=truth.queries[:900], mean=truth.mean[:900])
    moments = gp.predict(truth.queries, return_std=True, include_noise=False)
    return truth.scores(*moments, gp.log_marginal_likelihood_value_)


def assert_draws_are_exact(truth, gp, slack):
    """Allow Monte Carlo error, and some slack in units of the exact standard deviations."""
    n_draws, queries = 1500, truth.queries[: designs.N_QUERIES]
    draws = gp.sample_y(queries, n_draws, include_noise=False)
    std = np.sqrt(truth.covariance.diagonal())
    errors = (draws.mean(axis=2) - truth.mean[: len(queries)]) / std[:, None]
    assert np.sqrt(np.mean(errors**2)) < 2 / np.sqrt(n_draws) + slack
    pooled = np.hstack(
        [target - target.mean(axis=1)[:, None] for target in draws.swapaxes(0, 1)]
    )
    errors = (np.cov(pooled) - truth.covariance) / np.outer(std, std)
    assert np.abs(errors).max() < 6 * np.sqrt(2 / pooled.shape[1]) + slack
    assert np.sqrt(np.mean(errors**2)) < 2 / np.sqrt(pooled.shape[1]) + slack / 4


@pytest.mark.parametrize("design", designs.DESIGNS + designs.MIXED)
class TestEveryDesign:
    def test_predictions_and_the_likelihood(self, design):
        error, std, loss = scores(*solved(design))
        assert error < 1.05
        assert std == pytest.approx(error, rel=0.05)
        assert abs(loss) < 2

    def test_draws(self, design):
        assert_draws_are_exact(*solved(design), slack=0.05)

    def test_a_row_does_not_depend_on_the_others(self, design):
        truth, gp = solved(design)
        together = np.array(gp.predict(truth.queries, return_std=True))
        for rows in ([7], [299, 0, 150]):
            assert_array_equal(gp.predict(truth.queries[rows], True), together[:, rows])

    def test_no_std_exceeds_the_priors(self, design):
        truth, gp = solved(design)
        queries = truth.queries * np.linspace(1, 4, len(truth.queries))[:, None]
        prior = truth.kernel.diag(queries)[:, None] * (1 + 1e-12)
        joint = gp.predict(queries, return_cov=True)[1].diagonal().T
        assert (joint <= prior).all()
        stds = [
            gp.set_params(prediction=mode).predict(queries, True)[1]
            for mode in ("joint", "pointwise")
        ]
        assert (np.square(stds) <= prior).all()
        assert_allclose(stds[0] ** 2, joint, rtol=1e-6)

    def test_the_excess_of_the_papers_method_is_told(self, design):
        truth, gp = solved(design, approximation_tol=None)
        std = gp.predict(truth.queries, True, include_noise=False)[1][:, 0]
        true = std / np.sqrt(truth.covariance.diagonal()) - 1
        assert_allclose(excess_error(gp, truth.queries), true, rtol=0.2, atol=0.05)


@pytest.mark.parametrize(
    "design", [designs.survey_lines, designs.noisy_smooth, designs.near_repeats]
)
def test_a_wide_domain_gets_the_latent_solver(design):
    truth, gp = solved(design, copies=30)
    assert gp.approximation_.solver == "latent"
    error, std, loss = scores(truth, gp)
    assert error < 1.05
    assert std == pytest.approx(error, rel=0.1)
    assert abs(loss) < 2
    assert_draws_are_exact(truth, gp, slack=0.25)
    together = np.array(gp.predict(truth.queries[:50], return_std=True))
    assert_array_equal(gp.predict(truth.queries[[33]], True), together[:, [33]])


def test_nothing_is_added_where_nearest_neighbors_suffice():
    (truth, gp), (_, plain) = (
        solved(designs.rough),
        solved(designs.rough, approximation_tol=None),
    )
    assert gp.approximation_ == {
        "method": "response",
        "n_inducing": 0,
        "solver": "response",
        "excess_error": pytest.approx(0, abs=0.01),
    }
    assert gp.log_marginal_likelihood() == pytest.approx(
        plain.log_marginal_likelihood(), rel=1e-12
    )
    assert_allclose(gp.predict(truth.queries), plain.predict(truth.queries), atol=0.02)


@pytest.mark.parametrize("design", [designs.noisy_smooth, designs.periodic_forecast])
def test_estimates_and_their_errors_are_the_exact_models(design):
    truth = Truth.of(design, 1200, n_draws=1)
    gp = Vecchia(truth.kernel, mean="zero").fit(truth.X, truth.Y)
    assert gp.approximation_.n_inducing
    exact = Vecchia(gp.kernel_, mean="zero", n_neighbors=1200).fit(truth.X, truth.Y)
    assert (
        exact.log_marginal_likelihood(gp.kernel_.theta)
        > exact.log_marginal_likelihood() - 0.01
    )
    assert_allclose(
        np.sqrt(gp.theta_cov_.diagonal()),
        np.sqrt(exact.theta_cov_.diagonal()),
        rtol=0.4,
    )
