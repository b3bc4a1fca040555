"""The classifier and the generalised regressor, against dense Laplace fits."""

import numpy as np
import pytest
from helpers import (
    Classifier,
    Generalized,
    PythonRBF,
    brute_maxmin,
    differences,
    simulated,
    simulated_hurdle,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from scipy.linalg import block_diag
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, WhiteKernel
from sklearn.gaussian_process.kernels import ConstantKernel as C

from sklearn_vecchia._model.families import FAMILIES, FIELD_FAMILIES, HURDLES
from sklearn_vecchia._model.families.base import Outcomes
from sklearn_vecchia._model.parameters import Parameters
from sklearn_vecchia._solvers.inference import mode
from sklearn_vecchia.diagnostics import excess_error
from sklearn_vecchia.kernels import Columns

KERNEL = C(1.5) * Matern(0.3)
EXACT = {"n_neighbors": 200, "n_neighbors_predict": 300, "optimizer": None}
LAPLACE = {"inference": "laplace", "approximation_tol": None}


def tweedie_log_density(y, mean, dispersion, power):
    rate, shape = (
        mean ** (2 - power) / dispersion / (2 - power),
        (2 - power) / (power - 1),
    )
    counts = np.arange(1, 400)[:, None]
    terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(
        np.maximum(y, 1e-300), counts * shape, scale=mean / rate / shape
    )
    return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)


def log_density(name, y, weights, latent, dispersion=None, **others):
    """Use SciPy's distributions. A row is the mean of as many responses as its weight."""
    mean, total = np.exp(latent), np.rint(y * weights)
    if name == "poisson":
        return stats.poisson.logpmf(total, weights * mean)
    if name == "negative_binomial":
        return stats.nbinom.logpmf(
            total, weights / dispersion, 1 / (1 + dispersion * mean)
        )
    if name == "gamma":
        return stats.gamma.logpdf(
            y, weights / dispersion, scale=mean * dispersion / weights
        )
    if name == "power_gamma":
        shape = weights * mean ** (2 - others["power"]) / dispersion
        return stats.gamma.logpdf(y, shape, scale=mean / shape)
    if name == "tweedie":
        return tweedie_log_density(y, mean, dispersion / weights, others["power"])
    if name == "binomial":
        return stats.binom.logpmf(total, weights, special.expit(latent))
    if name == "beta":
        shares = special.expit([latent, -latent])
        return stats.beta.logpdf(y, *(weights * others["precision"] * shares))
    if name == "truncated_negative_binomial":
        counts = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
        return weights * (counts.logpmf(y) - counts.logsf(0))
    return stats.t.logpdf(
        y, others["degrees_of_freedom"], latent, np.sqrt(dispersion / weights)
    )


def information(name, weights, latent, parameters):
    """Compute Fisher's, of the families that are not log-concave and have a link."""
    if name == "beta":
        a, b = sizes = (
            weights * parameters["precision"] * special.expit([latent, -latent])
        )
        return (a * b / (a + b)) ** 2 * special.polygamma(1, sizes).sum(axis=0)
    if name == "power_gamma":
        slope = 2 - parameters["power"]
        shape = weights * np.exp(slope * latent) / parameters["dispersion"]
        return shape + slope**2 * shape * (shape * special.polygamma(1, shape) - 1)
    counts = np.arange(1, 3000)[:, None]
    logs = [
        log_density(name, counts, 1, latent + h, **parameters) for h in (-1e-4, 0, 1e-4)
    ]
    return weights * np.sum(np.exp(logs[1]) * ((logs[2] - logs[0]) / 2e-4) ** 2, axis=0)


def dense_laplace(
    name, X, y, weights, design, queries, query_design, parameters, center
):
    """Return the log-likelihood, the coefficients with their covariance, and the moments.

    The coefficients have a normal prior around `center`, as if from one average row.
    """
    root = np.linalg.cholesky(KERNEL(X))
    basis, n = np.hstack([root, design]), len(X)
    scale = np.var(y - design @ center) if name == "student_t" else 1.0
    prior = block_diag(np.eye(n), design.T @ design / (49 * n * scale))
    start = np.r_[np.zeros(n), center]

    def density(latent):
        return log_density(name, y, weights, latent, **parameters)

    def objective(z, h=1e-5):
        slopes = (density(basis @ z + h) - density(basis @ z - h)) / (2 * h)
        pull = prior @ (z - start)
        return (z - start) @ pull / 2 - density(
            basis @ z
        ).sum(), pull - basis.T @ slopes

    optimum = optimize.minimize(objective, start, jac=True, method="BFGS", tol=1e-7)
    latent = basis @ optimum.x
    bends = (
        2 * density(latent) - density(latent + 1e-3) - density(latent - 1e-3)
    ) / 1e-6
    if name == "student_t":
        freedom = parameters["degrees_of_freedom"]
        bends = weights / parameters["dispersion"] * (freedom + 1) / (freedom + 3)
    elif not FIELD_FAMILIES[name].is_log_concave:
        softness = information(name, weights, latent, parameters) / 4
        bends = softness * np.logaddexp(0, bends / softness)
    hessian = prior + basis.T * bends @ basis
    covariance, loadings = (
        np.linalg.inv(hessian),
        np.linalg.solve(root, KERNEL(X, queries)).T,
    )
    rows = np.hstack([loadings, query_design])
    variance = (
        KERNEL.diag(queries)
        - (loadings**2).sum(axis=1)
        + np.diag(rows @ covariance @ rows.T)
    )
    value = -optimum.fun - np.linalg.slogdet(hessian[:n, :n])[1] / 2
    return value, optimum.x[n:], covariance[n:, n:], rows @ optimum.x, variance


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_agrees_with_a_dense_fit(name, rng):
    X, y, weights, _ = simulated(name, 70, weighted=True)
    gp = Generalized(KERNEL, likelihood=name, covariates=[2], **EXACT, **LAPLACE)
    assert_agrees_with_a_dense_fit(gp.fit(X, y, weights), X, y, weights, rng)


@pytest.mark.parametrize("name", HURDLES)
def test_each_hurdle_agrees_with_two_dense_fits(name, rng):
    X, y, _ = simulated_hurdle(name, 90)
    weights, is_positive = rng.integers(1, 4, 90), y > 0
    gp = Generalized(KERNEL, likelihood=name, covariates=[2], **EXACT, **LAPLACE)
    presence, size = gp.fit(X, y, weights).estimators_
    positives = (rows[is_positive] for rows in (X, y, weights))
    total = assert_agrees_with_a_dense_fit(size, *positives, rng)
    total += assert_agrees_with_a_dense_fit(
        presence, X, 1.0 * is_positive, weights, rng
    )
    assert gp.log_marginal_likelihood_value_ == pytest.approx(total, abs=2e-3)


def test_sizes_with_a_power_agree_with_a_dense_fit_and_finite_differences(rng):
    X, y, latent = simulated_hurdle("hurdle_gamma", 260)
    weights, is_positive = rng.integers(1, 4, 260), y > 0
    shape = 3 * weights * np.exp(0.9 * latent[1])
    y = rng.gamma(shape, np.exp(latent[1]) / shape) * is_positive
    gp = Generalized(
        KERNEL, likelihood="hurdle_gamma", covariates=[2], **EXACT, **LAPLACE
    )
    size = gp.fit(X, y, weights).estimators_[1]
    assert "power" in size.likelihood_params_
    positives = (rows[is_positive] for rows in (X, y, weights))
    assert_agrees_with_a_dense_fit(size, *positives, rng)
    whole, solver = (
        Parameters.of(KERNEL, size._model.data.dataset),
        size._model.solver(),
    )
    expected = differences(
        lambda theta: solver.evaluate(whole.at(theta)).value, whole.theta, 1e-3
    )
    assert_allclose(
        solver.evaluate(whole, True).gradient, expected, rtol=2e-3, atol=2e-3
    )


def assert_agrees_with_a_dense_fit(gp, X, y, weights, rng):
    """Return that fit's log-likelihood."""
    data, queries = gp._model.data, rng.random((9, 3))
    center = data.roles.basis.to_coefficients() @ data.dataset.least_squares[:, 0]
    value, coef, coef_cov, mean, variance = dense_laplace(
        data.family.name,
        X[:, :2],
        y,
        weights,
        np.c_[np.ones(len(X)), X[:, 2]],
        queries[:, :2],
        np.c_[np.ones(9), queries[:, 2]],
        gp.likelihood_params_,
        center,
    )
    assert gp.log_marginal_likelihood() == pytest.approx(value, abs=1e-3)
    assert_allclose([gp.intercept_, *gp.coef_], coef, atol=1e-4)
    assert_allclose(gp.coef_cov_, coef_cov, atol=1e-4)
    assert_allclose(gp.latent_mean_and_variance(queries), [mean, variance], atol=1e-4)
    return value


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        *((name, KERNEL) for name in FAMILIES),
        ("gamma", C() * PythonRBF(0.1) + WhiteKernel(0.1)),
    ],
)
@pytest.mark.filterwarnings("ignore:y looks overdispersed")  # rows are moved
def test_gradients_agree_with_finite_differences(name, kernel):
    X, y, weights, _ = simulated(name, 150, weighted=True)
    X[100:, :2] = X[:50, :2]
    gp = Generalized(
        kernel,
        likelihood=name,
        covariates=[2],
        n_neighbors=8,
        optimizer=None,
        approximation_tol=None,
    )
    model = gp.fit(X, y, weights)._model
    whole, solver = (
        Parameters.of(kernel, model.data.dataset),
        model.solver(),
    )
    expected = differences(
        lambda theta: solver.evaluate(whole.at(theta)).value,
        whole.theta,
        1e-3,
    )
    assert_allclose(
        solver.evaluate(whole, True).gradient, expected, rtol=2e-3, atol=2e-3
    )


@pytest.mark.parametrize(
    ("name", "core"),
    [
        ("beta", "latent"),
        ("hurdle_negative_binomial", "latent"),
        ("hurdle_negative_binomial", "response"),
    ],
)
def test_gradients_hold_where_the_density_is_not_log_concave(name, core, rng):
    X, _, _, latent = simulated("poisson", 200)
    if name == "beta":
        y = rng.beta(*(40 * special.expit([latent / 2 - 3, 3 - latent / 2])))
        y[::25] = 0.4
    else:
        y = rng.poisson(rng.gamma(1 / 6, 6 * np.exp(latent + 3)))
    kernel, tolerance = C(0.5) * Matern(0.3), None
    if core == "response":
        kernel, tolerance = Columns(RBF(0.2), 0) + Columns(RBF(0.2), 1), "auto"
    gp = Generalized(kernel, likelihood=name, covariates=[2], n_neighbors=8)
    gp.set_params(optimizer=None, approximation_tol=tolerance).fit(X, y)
    model = gp._fields()[-1]._model
    assert model.approximation.core == core
    family, solver = model.data.family, model.solver()
    rows = Outcomes(*model.dataset.outcomes.T[:2])
    mode, shapes = model.evaluation.mode.latent, model.parameters.shapes
    slopes = [family.gradient(rows, mode + step, shapes) for step in (0, 1e-4)]
    assert (slopes[1] > slopes[0]).any()
    whole = Parameters.of(kernel, model.dataset, shapes)
    expected = differences(
        lambda theta: solver.evaluate(whole.at(theta)).value, whole.theta, 1e-3
    )
    assert_allclose(
        solver.evaluate(whole, True).gradient, expected, rtol=2e-3, atol=2e-3
    )


@pytest.mark.parametrize(
    "kernel", [KERNEL, C(3.0) * RBF([0.2, 0.4]), KERNEL + WhiteKernel(0.5)]
)
def test_with_all_neighbors_the_classifier_is_scikit_learns(kernel, rng):
    (X, y, *_), queries = simulated("binomial", 120), rng.random((20, 2))
    X[110:] = X[:10]
    ours = Classifier(kernel, mean="zero", **EXACT).fit(X[:, :2], y)
    theirs = GaussianProcessClassifier(kernel, optimizer=None).fit(X[:, :2], y)
    for our_value, their_value in zip(
        *(
            gp.log_marginal_likelihood(kernel.theta + 0.2, True)
            for gp in (ours, theirs)
        ),
        strict=True,
    ):
        assert_allclose(our_value, their_value, atol=1e-6)
    assert_allclose(
        ours.predict_proba(queries), theirs.predict_proba(queries), atol=1e-3
    )
    if hasattr(theirs, "latent_mean_and_variance"):
        assert_allclose(
            ours.latent_mean_and_variance(queries),
            theirs.latent_mean_and_variance(queries),
            atol=1e-6,
        )


@pytest.mark.parametrize("multi_class", ["one_vs_rest", "one_vs_one"])
def test_many_classes_are_combined_as_in_scikit_learn(multi_class, rng):
    X, queries = rng.random((90, 2)), rng.random((200, 2))
    y = np.array(["a", "b", "c"])[
        (3 * X[:, 0] + rng.normal(0, 0.3, 90)).clip(0, 2).astype(int)
    ]
    ours = Classifier(KERNEL, mean="zero", multi_class=multi_class, **EXACT).fit(X, y)
    theirs = GaussianProcessClassifier(
        KERNEL, optimizer=None, multi_class=multi_class
    ).fit(X, y)
    assert np.mean(ours.predict(queries) == theirs.predict(queries)) > 0.98
    for theta in (None, KERNEL.theta + 0.3, np.linspace(-1, 0, 6)):
        assert ours.log_marginal_likelihood(theta) == pytest.approx(
            theirs.log_marginal_likelihood(theta)
        )
    assert hasattr(ours, "predict_proba") == (multi_class == "one_vs_rest")
    assert "c against" in ours.summary()
    if multi_class == "one_vs_rest":
        assert_allclose(
            ours.predict_proba(queries), theirs.predict_proba(queries), atol=1e-3
        )
        assert_allclose(
            ours.sample_proba(queries, 2000).mean(axis=2),
            ours.predict_proba(queries),
            atol=0.04,
        )
    assert not hasattr(ours.fit(X, y == "a"), "estimators_")


def test_the_default_classifier_is_near_the_exact_one(rng):
    (X, y, *_), queries = simulated("binomial", 1200), rng.random((100, 2))
    ours = Classifier(C(4.0) * RBF(0.2), mean="zero", optimizer=None).fit(X[:, :2], y)
    theirs = GaussianProcessClassifier(ours.kernel, optimizer=None).fit(X[:, :2], y)
    gaps = ours.predict_proba(queries) - theirs.predict_proba(queries)
    assert np.sqrt(np.mean(gaps**2)) < 0.01
    assert excess_error(ours, queries[:10]).max() < 0.1
    assert_array_equal(ours.predict_proba(queries[:3]), ours.predict_proba(queries)[:3])


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("negative_binomial", {"dispersion": 0.3}),
        ("gamma", {"dispersion": 0.3}),
        ("tweedie", {"dispersion": 2.0, "power": 1.25}),
        ("beta", {"precision": 30.0}),
        ("student_t", {"dispersion": 0.4, "degrees_of_freedom": 2.0}),
    ],
)
def test_parameters_are_recovered(name, truth, rng):
    X, y, _, latent = simulated(name, 1500)
    # For these two, `simulated` draws at the optimiser's starts, which proves nothing.
    if name == "tweedie":
        y = rng.gamma(
            3 * rng.poisson(np.exp(0.75 * latent) / 1.5), np.exp(0.25 * latent) / 2
        )
    elif name == "student_t":
        y = latent + 0.4**0.5 * rng.standard_t(2, len(y))
    gp = Generalized(
        C() * Matern(), likelihood=name, covariates=[2], n_neighbors=15
    ).fit(X, y)
    assert gp.likelihood_params_ == pytest.approx(truth, rel=0.25)
    if name == "tweedie":  # whose whole range is within a factor of two
        assert gp.likelihood_params_["power"] == pytest.approx(truth["power"], abs=0.04)
    assert abs(gp.coef_[0] - 0.5) < 3 * gp.coef_cov_[1, 1] ** 0.5
    assert abs(gp.kernel_.theta[1] - np.log(0.3)) < 3 * gp.theta_cov_[1, 1] ** 0.5 < 1.5
    assert all(f"likelihood.{key}" in gp.summary() for key in truth)


@pytest.mark.parametrize(
    ("name", "shift"),
    [(name, 0) for name in FAMILIES]
    + [(name, 9) for name in FAMILIES if name not in ("binomial", "beta")],
)
def test_moments_and_quantiles_are_those_of_the_draws(name, shift):
    X, y, *_ = simulated(name, 50, shift=shift)
    gp = Generalized(KERNEL, likelihood=name, covariates=[2], optimizer=None).fit(X, y)
    queries, levels = (
        np.array([[0.5, 0.5, 0], [1.1, 1.1, 0.3]]),
        np.array([0.05, 0.5, 0.9]),
    )
    for include_noise in (False, True):
        draws = gp.sample_y(queries, 200_000, include_noise=include_noise)
        mean, std = gp.predict(queries, True, include_noise=include_noise)
        assert_allclose(draws.mean(axis=1), mean, rtol=0.02, atol=0.02)
        assert_allclose(draws.std(axis=1), std, rtol=0.1)
    quantiles = gp.predict_quantiles(queries, levels)[:, None]
    assert ((draws[..., None] <= quantiles).mean(axis=1) > levels - 0.005).all()
    assert ((draws[..., None] < quantiles).mean(axis=1) < levels + 0.005).all()


def test_the_order_is_that_of_the_users_rows():
    X, y, *_ = simulated("poisson", 100)
    gp = Generalized(KERNEL, optimizer=None).fit(X, y)
    assert_array_equal(gp.order_, brute_maxmin(X))


def test_an_exposure_is_a_weight_on_a_rate(rng):
    X, area = rng.random((200, 2)), rng.uniform(0.5, 9, 200)
    y = rng.poisson(area * np.exp(np.sin(5 * X[:, 0])))
    gp = Generalized(KERNEL, exposure=2, optimizer=None).fit(np.c_[X, area], y)
    rates = Generalized(KERNEL, optimizer=None).fit(X, y / area, area)
    assert_allclose(gp.predict(np.c_[X, area]), area * rates.predict(X), rtol=1e-4)
    idle = [[0.5, 0.5, 0.0]]
    assert not np.any(
        [*gp.predict(idle, True), gp.predict_quantiles(idle, 0.9), gp.sample_y(idle)[0]]
    )


@pytest.mark.filterwarnings("ignore:y looks overdispersed")  # a covariate is dropped
def test_a_pass_that_needed_a_larger_nugget_leaves_no_trace():
    X, y, *_ = simulated("poisson", 1500)
    gp = Generalized(C() * RBF(0.03), optimizer=None, approximation_tol=None)
    model = gp.fit(X[:, :2], y)._model
    solver, smooth = model.solver(), model.parameters.at(np.log([100.0, 0.3]))
    assert solver.evaluate(smooth).mode.nugget > model.evaluation.mode.nugget
    again = solver.evaluate(model.parameters)
    assert again.mode.nugget == model.evaluation.mode.nugget
    assert again.value == pytest.approx(model.evaluation.value, abs=1e-6)


@pytest.mark.parametrize("tolerance", [None, "auto"])
def test_a_failed_search_for_the_mode_is_named(tolerance, monkeypatch):
    monkeypatch.setattr(mode, "_MOST_STEPS", 1)
    X, y, *_ = simulated("poisson", 100)
    with pytest.raises(np.linalg.LinAlgError, match="Newton") as caught:
        Generalized(KERNEL, inference="laplace", approximation_tol=tolerance).fit(X, y)
    assert "alpha" not in str(caught.value)
    assert "positive definite" not in str(caught.value)


@pytest.mark.parametrize(
    "kernel",
    [
        Columns(RBF(0.2), 0) + Columns(RBF(0.2), 1) + Columns(RBF(0.2), 2),
        Columns(Matern(0.3), [0, 1]) + Columns(ExpSineSquared(1.0, 0.1), 2),
    ],
    ids=["additive", "seasonal"],
)
def test_terms_that_neighbors_miss_get_inducing_points(kernel, rng):
    X, queries = rng.random((1200, 3)), 1.1 * rng.random((100, 3))
    latent = np.linalg.cholesky(kernel(X) + 1e-8 * np.eye(1200)) @ rng.normal(size=1200)
    y = rng.random(1200) < special.expit(latent)
    ours = Classifier(kernel, mean="zero", optimizer=None).fit(X, y)
    theirs = GaussianProcessClassifier(kernel, optimizer=None).fit(X, y)
    assert ours.approximation_.n_inducing
    gaps = ours.predict_proba(queries) - theirs.predict_proba(queries)
    assert np.sqrt(np.mean(gaps**2)) < 0.02
