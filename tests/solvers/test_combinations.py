"""Every core with every kind of effect and response, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    PythonRBF,
    dense_factor,
    dense_propagation,
    differences,
    noisy_matern,
    profile,
)
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    WhiteKernel,
)

from sklearn_vecchia._backends import THREADS
from sklearn_vecchia._covariance.effects import Split, effect_terms
from sklearn_vecchia._model.dataset import Dataset
from sklearn_vecchia._model.families import FAMILIES
from sklearn_vecchia._model.parameters import Parameters
from sklearn_vecchia._prediction.conditioning import NeighborSchedule
from sklearn_vecchia._prediction.joint import JointDistribution
from sklearn_vecchia._prediction.moments import joint_covariance
from sklearn_vecchia._prediction.pointwise import predict_pointwise
from sklearn_vecchia._prediction.queries import Queries
from sklearn_vecchia._solvers.factory import propagating, solver_for
from sklearn_vecchia._solvers.inference import responses
from sklearn_vecchia._solvers.parts import pattern
from sklearn_vecchia._structure.approximation import Approximation
from sklearn_vecchia._structure.repeats import field_sites, pooled
from sklearn_vecchia._structure.steps import Structure
from sklearn_vecchia.kernels import Categorical, Columns, Matern
from sklearn_vecchia.neighbors import OrderedNeighbors

N, INDUCING = 90, np.arange(0, 55, 5)
FIELD = 1.5 * Columns(Matern([0.3, 0.5]), [0, 1])
INTERCEPTS = 0.6 * Columns(Categorical(), 2) + Columns(0.3 * Categorical(), [2, 3])
SLOPES = 0.4 * Columns(Categorical(), 3) * Columns(DotProduct(0.7), 4)
LINEAR = 0.5 * Columns(DotProduct(0, "fixed"), [0, 4])
EFFECTS = {  # the kernel, and whether there are inducing points
    "none": (FIELD, False),
    "inducing": (FIELD, True),
    "intercepts": (INTERCEPTS + FIELD, False),
    "slopes": (FIELD + SLOPES + LINEAR, False),
    "all": (SLOPES + FIELD + INTERCEPTS + LINEAR, True),
}
LOG_DENSITIES = {
    "poisson": lambda y, latent: stats.poisson.logpmf(y, np.exp(latent)),
    "binomial": lambda y, latent: stats.bernoulli.logpmf(y, 1 / (1 + np.exp(-latent))),
    "gamma": lambda y, latent, dispersion: stats.gamma.logpdf(
        y, 1 / dispersion, scale=np.exp(latent) * dispersion
    ),
}


def rows_of(count, seed):
    """Two coordinates, which a third of the rows repeat, two groups and a covariate."""
    rng = np.random.default_rng(seed)
    places = rng.random((count, 2))
    places[: count // 3] = places[-(count // 3) :]
    return np.c_[places, rng.integers(0, 5 + seed, (count, 2)), rng.normal(size=count)]


def dataset_of(X, response="ml", noise=None, n_targets=2):
    rng = np.random.default_rng(1)
    design = np.linalg.qr(np.c_[np.ones(len(X)), rng.random(len(X))])[0] * len(X) ** 0.5
    if response in ("ml", "reml"):
        noise = rng.random(len(X)) / 10 if noise is None else noise
        targets = rng.normal(size=(len(X), n_targets))
        return Dataset.build(X, design, 0.0, targets, noise, response == "reml")
    y = rng.poisson(np.exp(np.sin(5 * X[:, 0]) + X[:, 2] / 4))
    y = {"poisson": y, "binomial": y > 1, "gamma": rng.gamma(1 + y)}[response]
    return replace(
        Dataset.build(X, design, 0.0, np.zeros((len(X), 1)), np.zeros(1), False),
        family=FAMILIES[response],
        outcomes=np.c_[y, np.ones(len(X)), rng.normal(0, 0.2, len(X))],
    )


def solver_of(
    core, dataset, kernel, n_neighbors, is_induced=False, terms=None, **parts
):
    effects = tuple(effect_terms(kernel, 5)) if dataset.n_columns == 5 else ()
    rest = Split.of(kernel, dataset.n_columns, effects).rest
    sites, _ = field_sites(dataset, rest, core == "latent")
    order = np.random.default_rng(2).permutation(len(sites))
    search = OrderedNeighbors(n_neighbors).fit(sites.coordinates[order, :2])
    approximation = Approximation(
        Structure.ungrouped(order, search.indices_),
        core,
        INDUCING[: len(INDUCING) * is_induced],
        terms,
        effects,
        kept_share=0.02 if core == "latent" else 1.0,
        nugget=1e-8 if core == "latent" else 0.0,
        **parts,
    )
    return solver_for(approximation, dataset, kernel, THREADS)


def dense_fit(dataset, parameters):
    """Return the log-likelihood, and the values and noise of equivalent Gaussian rows."""
    prior, design = parameters.kernel(dataset.coordinates), dataset.design
    if dataset.family is None:
        covariance = prior + np.diag(dataset.noise)
        fits = [
            profile(covariance, design, y, dataset.is_restricted)
            for y in dataset.residuals.T
        ]
        return sum(fit[0] for fit in fits), dataset.residuals[:, 0], dataset.noise

    (y, _, offsets), latent = dataset.outcomes.T, np.zeros(len(prior))

    def density(latent):
        function = LOG_DENSITIES[dataset.family.name]
        return function(y, offsets + latent, *parameters.shapes)

    for _ in range(12):
        stencil = [density(latent + 0.02 * k) for k in range(-2, 3)]
        gradient = np.dot([1, -8, 0, 8, -1], stencil) / (12 * 0.02)
        noise = 12 * 0.02**2 / np.dot([1, -16, 30, -16, 1], stencil)
        values, covariance = latent + noise * gradient, prior + np.diag(noise)
        gaussian, coef, _ = profile(covariance, design, values)
        latent = values - noise * np.linalg.solve(covariance, values - design @ coef)
    ratio = density(latent) - stats.norm.logpdf(values, latent, np.sqrt(noise))
    return gaussian + ratio.sum(), values, noise


@pytest.mark.parametrize("response", ["ml", "reml", *LOG_DENSITIES])
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("core", ["response", "latent"])
def test_every_combination_agrees_with_dense_algebra(core, effects, response):
    (kernel, is_induced), dataset = (
        EFFECTS[effects],
        dataset_of(rows_of(N, 0), response),
    )
    kernel = kernel + WhiteKernel(0.1) if dataset.family is None else kernel
    parameters = Parameters.of(kernel, dataset)
    solver = solver_of(core, dataset, kernel, N, is_induced)
    evaluation = solver.evaluate(parameters, gradient=True)
    value, values, noise = dense_fit(dataset, parameters)
    assert evaluation.value == pytest.approx(value, abs=2e-5)
    expected = differences(
        lambda theta: dense_fit(dataset, parameters.at(theta))[0],
        parameters.theta,
        1e-3,
    )
    assert_allclose(evaluation.gradient, expected, rtol=1e-4, atol=1e-4)

    # Some of the queries' groups are unseen.
    X, rows, design = dataset.coordinates, rows_of(12, 1), np.ones((12, 2))
    covariance, cross = kernel(X) + np.diag(noise), kernel(rows, X)
    _, coef, coef_cov = profile(covariance, dataset.design, values)
    weights = np.linalg.solve(covariance, cross.T).T
    left = design - weights @ dataset.design
    mean = weights @ values + left @ coef + design @ dataset.least_squares[:, 0]
    covariance = kernel(rows, rows) - weights @ cross.T + left @ coef_cov @ left.T
    assert_allclose(evaluation.mean.covariance, coef_cov, atol=1e-5)
    posterior = solver.posterior(parameters, evaluation)
    queries = Queries(rows, posterior.covariance.metric(rows), design)
    arguments = queries, posterior, NeighborSchedule(N + 12), False, THREADS
    moments, joint = predict_pointwise(*arguments)[0], JointDistribution.of(*arguments)
    assert_allclose([moments.mean[:, 0], joint.mean[:, 0]], [mean, mean], atol=2e-5)
    assert_allclose(moments.variances, covariance.diagonal(), atol=2e-5)
    assert_allclose(joint_covariance(joint), covariance, atol=2e-5)

    # With few neighbours the value is approximate, and the gradient must be its own.
    rough = solver_of(core, dataset, kernel, 12, is_induced)
    expected = differences(
        lambda theta: rough.evaluate(parameters.at(theta)).value, parameters.theta, 1e-3
    )
    assert_allclose(rough.evaluate(parameters, True).gradient, expected, 1e-4, 3e-4)


@pytest.mark.parametrize("response", LOG_DENSITIES)
@pytest.mark.parametrize("effects", ["none", "inducing", "all"])
@pytest.mark.parametrize("core", ["response", "latent"])
def test_propagation_agrees_with_dense_sweeps(core, effects, response):
    (kernel, is_induced), X = EFFECTS[effects], rows_of(N, 0)
    dataset = replace(dataset_of(X, response), prior_weights=np.full(N, 1 / N))
    parameters, design = Parameters.of(kernel, dataset), dataset.design
    y, _, offsets = dataset.outcomes.T

    def prior(rows, terms):
        return kernel(rows, X) + 49 * terms @ design.T

    def density(latent):
        function = LOG_DENSITIES[response]
        return function(y[:, None], offsets[:, None] + latent, *parameters.shapes)

    value, values, noise = dense_propagation(prior(X, design), density)
    solver = solver_of(core, dataset, kernel, N, is_induced, inference="ep")
    evaluation = solver.evaluate(parameters, gradient=True)
    assert evaluation.value == pytest.approx(value, abs=1e-4)

    rows, terms = rows_of(12, 1), np.ones((12, 2))
    posterior = solver.posterior(parameters, evaluation)
    queries = Queries(rows, posterior.covariance.metric(rows), terms)
    moments, _ = predict_pointwise(
        queries, posterior, NeighborSchedule(N), False, THREADS
    )
    cross = prior(rows, terms)
    weights = np.linalg.solve(prior(X, design) + np.diag(noise), cross.T).T
    variances = kernel.diag(rows) + 49 * 2 - np.sum(weights * cross, axis=1)
    assert_allclose(moments.mean[:, 0], weights @ values, atol=1e-3)
    assert_allclose(moments.variances, variances, rtol=1e-3)

    # One direction checks every entry. The latent core's gradient is its own at any size.
    count = 12 if core == "latent" else N
    solver = solver_of(core, dataset, kernel, count, is_induced, inference="ep")
    axis = np.random.default_rng(3).normal(size=len(parameters))
    (expected,) = differences(
        lambda t: solver.evaluate(parameters.at(parameters.theta + t * axis)).value,
        np.zeros(1),
        1e-2,
    )
    gradient = solver.evaluate(parameters, True).gradient
    assert gradient @ axis == pytest.approx(expected, rel=2e-3, abs=5e-3)


@pytest.mark.parametrize("inference", ["laplace", "ep"])
@pytest.mark.parametrize("is_induced", [False, True])
def test_factorised_levels_keep_the_mode_and_their_own_gradient(is_induced, inference):
    crossed = 0.6 * Columns(Categorical(), 2) + 0.3 * Columns(Categorical(), 3)
    kernel, dataset = crossed + FIELD, dataset_of(rows_of(N, 0), "poisson")
    parameters = Parameters.of(kernel, dataset)
    parts = {"inference": inference, "is_factorised": True}
    solver = solver_of("latent", dataset, kernel, N, is_induced, **parts)
    evaluation = solver.evaluate(parameters, True)
    expected = differences(
        lambda theta: solver.evaluate(parameters.at(theta)).value,
        parameters.theta,
        1e-2,
    )
    assert_allclose(evaluation.gradient, expected, rtol=2e-3, atol=5e-3)
    if inference == "laplace":
        _, values, noise = dense_fit(dataset, parameters)
        X, rows, design = dataset.coordinates, rows_of(12, 1), np.zeros((12, 2))
        covariance = kernel(X) + np.diag(noise)
        _, coef, _ = profile(covariance, dataset.design, values)
        mean = kernel(rows, X) @ np.linalg.solve(
            covariance, values - dataset.design @ coef
        )
        posterior = solver.posterior(parameters, evaluation)
        queries = Queries(rows, posterior.covariance.metric(rows), design)
        moments, _ = predict_pointwise(
            queries, posterior, NeighborSchedule(N), False, THREADS
        )
        assert_allclose(moments.mean[:, 0], mean, atol=1e-4)


KERNELS = {
    "free smoothness": 1.5 * Matern(0.4, nu=0.9, nu_bounds=(0.1, 5))
    + 2 * WhiteKernel(0.05),
    "sum": 0.5 * Columns(ExpSineSquared(1.0, 0.4), 0) * RBF(2.0)
    + DotProduct(0.5)
    + noisy_matern(0.1),
    "nested noise": RBF(0.5) * (Matern(0.4) + WhiteKernel(0.05)) + WhiteKernel(0.1),
    "python": 2.0 * PythonRBF(0.2) + WhiteKernel(0.1),
}
PARTS = pytest.mark.parametrize(
    ("core", "is_induced"), [("response", True), ("latent", False), ("latent", True)]
)


def dense_value(covariance, dataset):
    return sum(
        profile(covariance, dataset.design, y, dataset.is_restricted)[0]
        for y in dataset.residuals.T
    )


def by_vecchia(covariance, structure):
    sets = [row[row >= 0].tolist() for row in structure.neighbors]
    factor = dense_factor(covariance[np.ix_(structure.order, structure.order)], sets)
    ranks = np.argsort(structure.order)
    return np.linalg.inv(factor.T @ factor)[np.ix_(ranks, ranks)]


def check_gradient(solver, parameters):
    expected = differences(
        lambda theta: solver.evaluate(parameters.at(theta)).value, parameters.theta
    )
    gradient = solver.evaluate(parameters, True).gradient
    assert_allclose(gradient, expected, rtol=2e-5, atol=2e-4)


@pytest.mark.parametrize("criterion", ["ml", "reml"])
@pytest.mark.parametrize("name", KERNELS)
@PARTS
def test_every_kind_of_kernel(core, is_induced, name, criterion, rng):
    dataset, kernel = dataset_of(rng.random((N, 2)), criterion), KERNELS[name]
    parameters = Parameters.of(kernel, dataset)
    covariance = kernel(dataset.coordinates) + np.diag(dataset.noise)
    evaluation = solver_of(core, dataset, kernel, N, is_induced).evaluate(parameters)
    assert evaluation.value == pytest.approx(dense_value(covariance, dataset), abs=1e-7)
    _, coef, coef_cov = profile(covariance, dataset.design, dataset.residuals[:, 0])
    assert_allclose(evaluation.mean.weights[:, 0], coef, atol=1e-7)
    assert_allclose(evaluation.mean.covariance, coef_cov, atol=1e-7)
    check_gradient(solver_of(core, dataset, kernel, 9, is_induced), parameters)


@pytest.mark.parametrize("terms", [None, (0,), (0, 1)])
def test_inducing_points_leave_a_residual_to_vecchia(terms, rng):
    dataset, kernel = dataset_of(rng.random((N, 2))), KERNELS["sum"]
    solver, X = (
        solver_of("response", dataset, kernel, 5, True, terms),
        dataset.coordinates,
    )
    induced = {None: kernel, (0,): kernel.k1.k1, (0, 1): kernel.k1}[terms]
    cross = induced(X, X[INDUCING])
    low_rank = cross @ np.linalg.solve(cross[INDUCING], cross.T)
    residual = by_vecchia(
        kernel(X) + np.diag(dataset.noise) - low_rank, solver.approximation.structure
    )
    assert solver.evaluate(Parameters(kernel, 2)).value == pytest.approx(
        dense_value(low_rank + residual, dataset), abs=1e-5
    )
    check_gradient(solver, Parameters(kernel, 2))


def test_the_latent_core_adds_noise_to_a_vecchia_field(rng):
    dataset, kernel = (
        dataset_of(rng.random((200, 2)), n_targets=1),
        noisy_matern(nu=0.5),
    )
    solver, separate = (
        solver_of("latent", dataset, kernel, 12),
        0.98 * (dataset.noise + 0.1),
    )
    field = kernel(dataset.coordinates) + np.diag(dataset.noise - separate)
    covariance = by_vecchia(field, solver.approximation.structure) + np.diag(separate)
    # Only the log-determinant is approximate.
    evaluation = solver.evaluate(Parameters(kernel, 2))
    assert evaluation.value == pytest.approx(dense_value(covariance, dataset), abs=0.02)
    _, coef, _ = profile(covariance, dataset.design, dataset.residuals[:, 0])
    assert_allclose(evaluation.mean.weights[:, 0], coef, atol=1e-7)


@pytest.mark.parametrize("criterion", ["ml", "reml"])
@PARTS
def test_pooled_repeats_lose_nothing(core, is_induced, criterion, rng):
    X = rng.random((60, 2))[np.r_[:60, rng.integers(60, size=100)]]
    dataset, kernel = dataset_of(X, criterion, np.array([0.05])), noisy_matern()

    def exact(theta):
        return dense_value(
            kernel.clone_with_theta(theta)(X) + 0.05 * np.eye(160), dataset
        )

    solver = solver_of(core, pooled(dataset, kernel), kernel, 60, is_induced)
    evaluation = solver.evaluate(Parameters(kernel, 2), True)
    assert evaluation.value == pytest.approx(exact(kernel.theta), abs=1e-7)
    assert_allclose(evaluation.gradient, differences(exact, kernel.theta), atol=1e-4)


@PARTS
def test_an_invalid_kernel_has_no_likelihood(core, is_induced, rng):
    kernel = 9.0 * ExpSineSquared(0.5, 0.3) + WhiteKernel(0.01)
    solver = solver_of(core, dataset_of(rng.random((N, 2))), kernel, 30, is_induced)
    evaluation = solver.evaluate(Parameters(kernel, 2), True)
    assert evaluation.value == -np.inf
    assert not evaluation.gradient.any()


@pytest.mark.parametrize("n_neighbors", [1, 7, 10, 15])
def test_blocks_in_batches_equal_blocks_alone(n_neighbors, monkeypatch):
    dataset, kernel = dataset_of(rows_of(N, 0)), FIELD + WhiteKernel(0.1)
    dataset = replace(dataset, weights=np.linspace(0.5, 2, N))

    def results():
        solver = solver_of("response", dataset, kernel + INTERCEPTS, n_neighbors)
        evaluation = solver.evaluate(Parameters.of(kernel + INTERCEPTS, dataset), True)
        return np.r_[evaluation.value, evaluation.gradient]

    batched = results()
    monkeypatch.setattr(pattern, "_LARGEST_BATCHED", 0)
    assert_allclose(batched, results(), rtol=1e-9)


def test_a_singular_block_leaves_its_batch_for_a_jitter():
    X = rows_of(N, 0)  # whose repeats have no noise
    dataset, kernel = dataset_of(X, noise=np.zeros(N)), FIELD + 1e-9 * LINEAR
    solver = solver_of("response", dataset, kernel, 7)
    evaluation = solver.evaluate(Parameters.of(kernel, dataset), True)
    assert evaluation.is_finite
    assert 0 < evaluation.jitter < 1e-9


@pytest.mark.parametrize("response", LOG_DENSITIES)
@pytest.mark.parametrize("core", ["response", "latent"])
def test_short_cuts_between_passes_change_little(core, response, monkeypatch):
    dataset, kernel = dataset_of(rows_of(400, 0), response), FIELD + LINEAR
    parameters = Parameters.of(kernel, dataset)
    solver, fresh = (solver_of(core, dataset, kernel, 10) for _ in range(2))
    exact = fresh.evaluate(parameters, True)
    monkeypatch.setattr(responses, "_ROWS_PER_CALL", 150)
    near = solver.evaluate(parameters.at(parameters.theta + 0.1))
    rough = solver.evaluate_roughly(parameters, near)
    assert rough.value == pytest.approx(exact.value, abs=1e-4)
    assert_allclose(rough.gradient, exact.gradient, atol=1e-2)

    # The last pass's factors, and the sweeps of the check, are only reused.
    assert_allclose(
        solver.posterior(parameters, rough).sites.values,
        fresh.posterior(parameters, rough).sites.values,
        atol=1e-12,
    )
    rough = solver.evaluate(parameters)
    successor = propagating(solver, rough)
    expected = propagating(replace(solver), rough).excess_of_start(parameters)
    assert successor.excess_of_start(parameters) == pytest.approx(expected, rel=1e-9)
    value = propagating(fresh, None).evaluate(parameters).value
    assert successor.evaluate(parameters).value == pytest.approx(value, abs=1e-3)
