"""The standard errors of `likelihood_params_` are those of a dense computation."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from stored_models.make import load

from sklearn_vecchia import VecchiaGeneralizedRegressor

KERNEL = ConstantKernel(1.0) * RBF(0.08, "fixed")
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


def errors_and_notes(gp):
    rows = [line.split() for line in gp.summary().splitlines()]
    rows = [row[2:] for row in rows if row and row[0].startswith("likelihood.")]
    return [
        (None, " ".join(row)) if row[0] == "at" else (float(row[0]), " ".join(row[1:]))
        for row in rows
    ]


def log_density(y, latent, dispersion, power):
    """Sum Tweedie's Poisson mixture of gamma amounts, term by term."""
    rate = np.exp((2 - power) * latent) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * np.exp((power - 1) * latent)
    counts = np.arange(1, 30)[:, None]
    at_zero = 1 / (dispersion * (2 - power)), dispersion * (power - 1)
    amounts = np.where(y > 0, y, 1.0)
    terms = stats.poisson.logpmf(counts, at_zero[0]) + stats.gamma.logpdf(
        amounts, counts * (2 - power) / (power - 1), scale=at_zero[1]
    )
    # The latent value only tilts that density.
    tilt = at_zero[0] - rate + amounts / at_zero[1] - amounts / scale
    return np.where(y > 0, special.logsumexp(terms, axis=0) + tilt, -rate)


def dense_laplace(prior, y, dispersion, power):
    latent = np.zeros(len(y))
    for _ in range(6):
        falling = y * np.exp((1 - power) * latent) / dispersion
        rising = np.exp((2 - power) * latent) / dispersion
        weights = (power - 1) * falling + (2 - power) * rising
        system = np.eye(len(y)) + weights[:, None] * prior
        solved = np.linalg.solve(system, weights * latent + falling - rising)
        latent = prior @ solved
    fit = log_density(y, latent, dispersion, power).sum()
    return fit - (solved @ latent + np.linalg.slogdet(system)[1]) / 2


def dense_propagation(prior, y, dispersion, power):
    values, noise = np.zeros(len(y)), np.ones(len(y))
    for _ in range(6):
        inverse = np.linalg.inv(prior + np.diag(noise))
        totals = 1 / inverse.diagonal()
        means, variances = values - totals * (inverse @ values), totals - noise
        latent = means + np.sqrt(variances) * NODES[:, None]
        masses = NODE_WEIGHTS[:, None] * np.exp(
            log_density(y, latent, dispersion, power)
        )
        value = stats.multivariate_normal.logpdf(values, cov=prior + np.diag(noise))
        value += np.log(masses.sum(axis=0)).sum()
        value -= stats.norm.logpdf(values, means, np.sqrt(totals)).sum()
        tilted_means = np.average(latent, 0, masses)
        tilted_variances = np.average((latent - tilted_means) ** 2, 0, masses)
        noise = 1 / (1 / tilted_variances - 1 / variances)
        values = noise * (tilted_means / tilted_variances - means / variances)
    return value


def hessian(function, point):
    steps = 1e-3 * np.diag(point)
    matrix = np.zeros_like(steps)
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [
            a * b * function(point + a * steps[i] + b * steps[j])
            for a in (1, -1)
            for b in (1, -1)
        ]
        matrix[i, j] = matrix[j, i] = sum(corners) / (4 * steps[i, i] * steps[j, j])
    return matrix


@pytest.mark.parametrize(
    ("inference", "dense"), [("laplace", dense_laplace), ("ep", dense_propagation)]
)
def test_errors_invert_the_dense_hessian_in_the_users_parameters(inference, dense):
    rng = np.random.default_rng(0)
    X = rng.random((60, 2))
    means = np.exp(
        0.7 * rng.multivariate_normal(np.zeros(60), KERNEL(X), method="cholesky")
    )
    y = rng.gamma(2 * rng.poisson(2 * means ** (2 / 3)), means ** (1 / 3) / 4)
    gp = VecchiaGeneralizedRegressor(
        KERNEL, likelihood="tweedie", inference=inference, mean="zero"
    ).fit(X, y)
    estimate = np.r_[np.exp(gp.kernel_.theta), list(gp.likelihood_params_.values())]
    information = -hessian(lambda at: dense(at[0] * KERNEL(X), y, *at[1:]), estimate)
    joint = np.sqrt(np.linalg.inv(information).diagonal()[1:])
    held = np.sqrt(np.linalg.inv(information[1:, 1:]).diagonal())
    assert joint[0] > 1.05 * held[0]

    errors, notes = zip(*errors_and_notes(gp), strict=True)
    assert_allclose(errors, joint, rtol=0.015)
    assert notes == ("", "")
    assert errors_and_notes(pickle.loads(pickle.dumps(gp))) == errors_and_notes(gp)

    gp.set_params(kernel=gp.kernel_, optimizer=None).fit(X, y)
    errors, notes = zip(*errors_and_notes(gp), strict=True)
    assert_allclose(errors, held, rtol=0.015)
    assert notes == ("given the kernel",) * 2


def test_a_power_on_its_bound_has_a_note_and_no_error(rng):
    X, y = rng.random((60, 1)), rng.poisson(2.0, 60)
    gp = VecchiaGeneralizedRegressor(KERNEL, likelihood="tweedie", optimizer=None)
    (error, _), power = errors_and_notes(gp.fit(X, y))
    assert error > 0
    assert power == (None, "at lower bound")


@pytest.mark.parametrize("name", ["format_2/generalized", "format_3/swept_amounts"])
def test_stored_models_have_errors(name):
    gp = load(Path(__file__).parents[1] / "stored_models" / f"{name}.pickle")
    errors, _ = zip(*errors_and_notes(gp), strict=True)
    assert len(errors) == len(gp.likelihood_params_)
    assert all(0 < error < np.inf for error in errors)
