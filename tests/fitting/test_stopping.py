"""One rule says when to stop, from the user's `tol`."""

import numpy as np
import pytest
from helpers import Generalized, Vecchia, field, noisy_matern, waves
from sklearn.gaussian_process.kernels import ConstantKernel as C

from sklearn_vecchia._fitting.optimiser.scoring import Scoring
from sklearn_vecchia._fitting.optimiser.stopping import stopping_threshold
from sklearn_vecchia._fitting.stages import Fitter
from sklearn_vecchia.kernels import NonstationaryMatern

TOL = 1e-4


@pytest.fixture
def thresholds(monkeypatch):
    """Skip the pilot, and list each maximisation's number of parameters and threshold."""
    seen, maximise = [], Scoring.maximise

    def spy(self, evaluate, theta, threshold, *rest):
        seen.append((len(theta), threshold))
        return maximise(self, evaluate, theta, threshold, *rest)

    monkeypatch.setattr(Scoring, "maximise", spy)
    monkeypatch.setattr(Fitter, "pilot_estimates", lambda self, given: [given])
    return seen


def test_the_threshold_grows_with_the_problem_from_tol_to_the_sampling_error():
    table = np.array(
        [
            [stopping_threshold(TOL, n, p, False) for p in (1, 3, 10, 100)]
            for n in (10, 1000, 3000, 10**5, 10**9)
        ]
    )
    assert (np.diff(table, axis=0) >= 0).all()
    assert (np.diff(table, axis=1) >= 0).all()
    assert (table[:2] == TOL).all()
    assert table[-1].tolist() == [0.25, 0.25, 1.0, 50.0]


@pytest.mark.parametrize("tol", [0.0, 1e-8, TOL, 3.0])
def test_the_user_can_tighten_or_loosen_it(tol):
    assert stopping_threshold(tol, 10**6, 10, is_exact=True) == tol
    assert tol <= stopping_threshold(tol, 10**6, 10, is_exact=False) <= 10_000 * tol


def test_a_pilot_stops_sooner_the_thinner_its_sample():
    whole, thinned = (stopping_threshold(0.0, 10**5, 5, False, t) for t in (1.0, 40.0))
    assert 0 < whole < 0.25 < thinned


def test_an_exact_likelihood_keeps_tol(thresholds):
    Vecchia(n_neighbors=1100).fit(*field(1100)[:2])
    assert thresholds[0][1] > thresholds[-1][1] == TOL


def test_sizing_a_basis_under_laplace_loosens_tol_once(thresholds, rng):
    X, y = waves(4000)
    Generalized(C() * NonstationaryMatern(), n_neighbors=5, approximation_tol=None).fit(
        X, rng.poisson(np.exp(y))
    )
    assert len({n_theta for n_theta, _ in thresholds}) > 1
    for n_theta, threshold in thresholds:
        assert threshold == stopping_threshold(TOL, len(X), n_theta, False)


def test_a_weak_field_that_nearest_neighbours_miss_is_found_in_the_polish():
    X, y = waves(30_000)
    X, y = X[:5000], y[:5000] + 9 * y[-5000:]
    gp = Vecchia(noisy_matern(nu=2.5), n_neighbors=15, n_inducing=40).fit(X, y)
    flat = gp.kernel_.theta + np.array([0, 10, 0])
    assert gp.log_marginal_likelihood() > gp.log_marginal_likelihood(flat) + 10
