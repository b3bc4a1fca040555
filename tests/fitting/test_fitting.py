"""The optimisers, their starts, and what a fit reports."""

from functools import cache

import numpy as np
import pytest
from helpers import Vecchia, brute_neighbors, field, fixed, noisy_matern, waves
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import WhiteKernel as White

from sklearn_vecchia._fitting import stages
from sklearn_vecchia._fitting.optimiser import Outcome
from sklearn_vecchia._fitting.optimiser.scoring import Scoring
from sklearn_vecchia._fitting.optimiser.space import Space
from sklearn_vecchia._solvers.interface import Evaluation
from sklearn_vecchia.kernels import AnisotropicMatern, Columns, Matern, SpaceTimeMatern


def simplex(objective, theta, bounds):
    found = minimize(objective, theta, (False,), "Nelder-Mead", bounds=bounds, tol=1e-5)
    return found.x, found.fun


def with_gradient(objective, theta, bounds):
    found = minimize(objective, theta, jac=True, method="L-BFGS-B", bounds=bounds)
    return found.x, found.fun


@pytest.mark.parametrize(
    "optimizer", ["fisher_scoring", "fmin_l_bfgs_b", simplex, with_gradient]
)
def test_every_optimizer_finds_the_exact_regressors_optimum(optimizer):
    X, y, _ = field(150)
    kernel = C() * sk.Matern() + White()
    ours = Vecchia(kernel, n_neighbors=150, mean="zero", optimizer=optimizer).fit(X, y)
    theirs = GaussianProcessRegressor(kernel).fit(X, y)
    assert ours.log_marginal_likelihood() == pytest.approx(
        theirs.log_marginal_likelihood(), abs=1e-3
    )
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=0.03)
    assert ours.log_marginal_likelihood(ours.kernel_.theta) == pytest.approx(
        ours.log_marginal_likelihood()
    )
    assert kernel == C() * sk.Matern() + White()


def test_scoring_never_accepts_a_worse_step():
    def evaluate(theta):  # the information is far too small, so full steps overshoot
        return Evaluation(
            -np.sum((theta - 1) ** 4), -4 * (theta - 1) ** 3, 1e-3 * np.eye(2), 0.0
        )

    theta, accepted = np.array([1.5, -3.0]), []
    space = Space(np.array([[-9.0, 9.0]] * 2), np.zeros(2), np.zeros(2, bool))
    result = Scoring(space).maximise(
        evaluate,
        theta,
        1e-8,
        200,
        lambda theta, _: accepted.append(evaluate(theta).value) or True,
    )
    assert result.outcome is Outcome.CONVERGED
    gains = np.diff([evaluate(theta).value, *accepted])
    assert gains.min() == 0, "some step should have been refused, and none should lose"
    assert_allclose(result.theta, 1, atol=0.02)


@pytest.mark.parametrize(
    ("error", "outcome"), [(1e-5, Outcome.CONVERGED), (1e-2, Outcome.STALLED)]
)
def test_rounding_in_the_slope_of_an_idle_scale_is_no_stall(error, outcome):
    def evaluate(theta):  # best at an infinite scale, but the slope points away from it
        loss = 5 * np.exp(-2 * theta)
        return Evaluation(-loss.sum(), 2 * loss - error, np.diag(loss**2), 0.0)

    theta = np.array([8.0])
    space = Space(np.array([[-18.0, 18.0]]), np.array([-2.0]), np.zeros(1, bool))
    result = Scoring(space).maximise(evaluate, theta, 1e-4, 50, lambda *_: True)
    assert result.outcome is outcome
    assert_array_equal(result.theta, theta)


def test_a_wrong_gradient_is_reported_rather_than_trusted():
    class Misleading(sk.RBF):
        def __call__(self, X, Y=None, eval_gradient=False):
            result = super().__call__(X, Y, eval_gradient)
            return (result[0], -result[1]) if eval_gradient else result

    with pytest.warns(ConvergenceWarning, match="no step raised"):
        Vecchia(Misleading(2.0) + White(0.1, "fixed")).fit(*field(100)[:2])


@pytest.mark.parametrize("optimizer", ["fisher_scoring", "fmin_l_bfgs_b"])
def test_bounds_and_fixed_parameters_are_respected(optimizer):
    kernel = C(1.5, "fixed") * sk.Matern(0.05, (0.01, 0.1)) + White()
    with pytest.warns(
        ConvergenceWarning, match="k1__k2__length_scale is close to the specified upper"
    ):
        gp = Vecchia(kernel, optimizer=optimizer).fit(*field(300)[:2])
    assert gp.kernel_.k1.k1.constant_value == 1.5
    assert gp.kernel_.k1.k2.length_scale == pytest.approx(0.1)
    assert abs(gp.log_marginal_likelihood(gp.kernel_.theta, True)[1][1]) < 0.2


@pytest.mark.parametrize("optimizer", ["fisher_scoring", "fmin_l_bfgs_b"])
def test_running_out_of_iterations_warns(optimizer):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        gp = Vecchia(max_iter=1, optimizer=optimizer).fit(*waves(500))
    assert gp.n_iter_ == 1
    assert "did NOT converge" in gp.summary()


def test_a_vanishing_nugget_takes_few_iterations():
    X, y, _ = field(1500, C(2.0) * sk.Matern(0.3, nu=1.5))
    with pytest.warns(
        ConvergenceWarning, match="noise_level is close to the specified lower"
    ):
        gp = Vecchia(C() * sk.Matern(nu=0.5) + White(1.0, (1e-9, 10))).fit(X, y)
    assert gp.n_iter_ <= 10


@pytest.mark.parametrize("optimizer", ["fisher_scoring", "fmin_l_bfgs_b"])
@pytest.mark.parametrize(
    ("kernel", "units"),
    [
        (sk.Matern(), 1e5),
        (sk.Matern(), 1e-3),
        (Matern(), 1e8),
        (SpaceTimeMatern(), [1e4, 1e7]),
    ],
)
def test_default_starts_reach_the_optimum_in_any_units(kernel, units, optimizer):
    X, y, _ = field(600)
    expected = Vecchia(C() * kernel + White()).fit(X, y).log_marginal_likelihood()
    gp = Vecchia(C() * kernel + White(), optimizer=optimizer).fit(X * units + 4e6, y)
    assert gp.log_marginal_likelihood() == pytest.approx(expected, abs=0.3)
    assert expected > fixed().fit(X, y).log_marginal_likelihood()


@pytest.mark.parametrize(("n", "frequency"), [(1000, 300), (20_000, 3000)])
def test_fine_structure_on_a_trend_is_not_taken_for_noise(n, frequency, rng):
    X = rng.random((n, 1))
    y = np.sin(frequency * X[:, 0]) + 3 * X[:, 0] + 0.3 * rng.normal(size=n)
    found = Vecchia(C() * Matern() + White()).fit(X, y).kernel_
    assert found.k2.noise_level == pytest.approx(0.09, rel=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_both_optimizers_settle_quietly_on_noise_free_data(seed):
    X = np.random.default_rng(seed).random((1000, 1))
    y = np.sin(6 * X[:, 0]) * np.cos(3 * X[:, 0])
    values = [
        Vecchia(optimizer=name).fit(X, y).log_marginal_likelihood()
        for name in ("fisher_scoring", "fmin_l_bfgs_b")
    ]
    assert values[0] == pytest.approx(values[1], abs=0.2)


def test_a_wild_row_with_no_weight_does_not_raise_the_noise_floor():
    (X, y), noise = waves(1000), np.r_[1e20, np.zeros(999)]
    expected = Vecchia().fit(X[1:], y[1:]).kernel_.k2.noise_level
    gp = Vecchia().fit(X, np.r_[1e6, y[1:]], noise_variance=noise)
    assert gp.kernel_.k2.noise_level == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("value", [0.0, 5e6])
def test_the_default_kernel_ignores_a_constant_column(value):
    X, y = waves(400)
    gp = Vecchia().fit(np.c_[X, np.full(400, value)], y)
    with pytest.warns(UserWarning, match="Column 2 of X was constant"):
        elsewhere = gp.predict(np.c_[X, np.full(400, 2 * value + 1)])
    assert_allclose(elsewhere, Vecchia().fit(X, y).predict(X), atol=2e-3)


def test_structure_finer_than_the_pilots_spacing_is_found(rng):
    X, truth = rng.random((60_000, 1)), noisy_matern(1e-4, noise=0.2)
    gp = Vecchia(C() * Matern() + White(), n_neighbors=10).fit(
        X, Vecchia(truth).sample_y(X)[:, 0]
    )
    assert_allclose(gp.kernel_.theta, truth.theta, atol=0.1)


@cache
def fitted_to_waves(n):
    return Vecchia().fit(*waves(n))


@pytest.mark.parametrize(
    ("scale", "shift", "y_scale", "y_shift"),
    [
        (1e-3, 0, 1, 0),
        (1e5, 0, 1, 0),
        (1, 5e6, 1, 0),
        ([1e-4, 1e6], 0, 1, 0),
        (1, 0, 1e-9, 0),
        (1, 0, 1e9, 0),
        (1, 0, 1, 1e6),
    ],
)
@pytest.mark.parametrize("n", [500, 5000])
def test_the_default_kernel_ignores_units(n, scale, shift, y_scale, y_shift, rng):
    (X, y), queries = waves(n), rng.random((50, 2))
    expected = fitted_to_waves(n).predict(queries, return_std=True)
    gp = Vecchia().fit(X * scale + shift, y * y_scale + y_shift)
    mean, std = gp.predict(queries * scale + shift, return_std=True)
    assert_allclose([(mean - y_shift) / y_scale, std / y_scale], expected, atol=1e-5)


def test_neighbors_follow_the_estimated_scales(monkeypatch):
    # Without the pilot, only a refresh during the fit can find the right metric.
    monkeypatch.setattr(stages.Fitter, "pilot_estimates", lambda self, given: [given])
    X, y, _ = field(900, noisy_matern([0.05, 1.5], noise=0.01))
    gp = Vecchia(noisy_matern([0.3, 0.3])).fit(X, y)

    def overlap(scales):
        wanted = brute_neighbors(X[gp.order_] / scales, 30)
        return np.mean(
            [np.isin(a, b).mean() for a, b in zip(gp.neighbors_, wanted, strict=True)]
        )

    assert overlap(gp.kernel_.k1.k2.length_scale) > 0.9 > 0.5 > overlap(1.0)


def test_smoothness_and_rotation_are_recovered():
    truth = C(2.0) * AnisotropicMatern([0.4, 0.08], nu=0.9, angle=35.0) + White(0.01)
    X, y, _ = field(2000, truth)
    found = (
        Vecchia(C() * AnisotropicMatern(nu_bounds=(0.2, 5)) + White())
        .fit(X, y)
        .kernel_.k1.k2
    )
    longest = found.angle + 90 * np.argmax(found.length_scale)
    assert longest % 180 == pytest.approx(35, abs=2)
    assert max(found.length_scale) / min(found.length_scale) == pytest.approx(
        5, rel=0.15
    )
    assert found.nu == pytest.approx(0.9, abs=0.15)


def test_stages_are_recorded_and_end_where_a_single_stage_does():
    X, y, _ = field(500)
    staged = Vecchia(
        noisy_matern(), n_neighbors=[5, 10, 40], approximation_tol=None
    ).fit(X, y)
    assert [stage["n_neighbors"] for stage in staged.history_] == [5, 10, 40]
    assert staged.n_iter_ == sum(stage["n_iter"] for stage in staged.history_)
    assert (
        staged.history_[-1]["kernel"] == staged.kernel_ != staged.history_[0]["kernel"]
    )
    assert staged.neighbors_.shape == (500, 40)
    for stage in staged.history_:
        single = Vecchia(
            noisy_matern(), n_neighbors=stage["n_neighbors"], approximation_tol=None
        ).fit(X, y)
        assert stage["log_marginal_likelihood"] == pytest.approx(
            single.log_marginal_likelihood(), abs=1e-3
        )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_restarts_escape_a_local_optimum(rng):
    X = 10 * rng.random((80, 1))
    y = np.sin(2 * np.pi * X[:, 0] / 1.3) + 0.1 * rng.normal(size=80)
    kernel = sk.ExpSineSquared(1.0, 1.8, "fixed", (1.0, 2.0)) + White(0.1)
    single = Vecchia(kernel).fit(X, y)
    first, again = (
        Vecchia(kernel, n_restarts_optimizer=12, random_state=0).fit(X, y)
        for _ in range(2)
    )
    assert first.kernel_.k1.periodicity == pytest.approx(1.3, abs=0.01)
    assert first.log_marginal_likelihood() > single.log_marginal_likelihood() + 10
    assert_array_equal(first.kernel_.theta, again.kernel_.theta)
    with pytest.raises(ValueError, match="bounds are finite"):
        Vecchia(sk.RBF(1.0, (1e-3, np.inf)), n_restarts_optimizer=1).fit(X, y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("mean", ["zero", "constant"])
def test_another_restart_never_lowers_the_likelihood(mean, rng):
    X = rng.uniform(-4, 4, (30, 2))
    y = np.cos(X[:, 0]) + np.sin(4 * X[:, 1]) + 0.1 * rng.normal(size=30)
    gp = Vecchia(C() * sk.RBF([1.0, 1.0]) + White(), mean=mean, random_state=0)
    values = [
        gp.set_params(n_restarts_optimizer=count).fit(X, y).log_marginal_likelihood()
        for count in range(5)
    ]
    assert np.diff(values).min() >= 0


def test_one_kernel_object_in_two_places_gets_two_estimates():
    X, y, _ = field(400, noisy_matern([0.1, 1.0]))
    shared = Matern()
    once, twice = (
        Vecchia(C() * Columns(first, 0) * Columns(second, 1) + White())
        .fit(X, y)
        .kernel_
        for first, second in [(shared, shared), (Matern(), Matern())]
    )
    assert_array_equal(once.theta, twice.theta)
    assert once.theta[2] > once.theta[1] + 1


def test_a_users_kernel_is_estimated_like_a_compiled_one():
    class Mine(sk.Matern):
        pass

    X, y, _ = field(300)
    compiled, fallback = (
        Vecchia(C() * kind([1.0, 1.0]) + White()).fit(X * 1e3, y)
        for kind in (sk.Matern, Mine)
    )
    assert_allclose(fallback.kernel_.theta, compiled.kernel_.theta, atol=1e-6)


def test_the_summary_gives_estimates_and_errors_in_natural_units():
    X, y, _ = field(300, n_columns=3)
    gp = Vecchia(C() * Matern() + White(), covariates=[2]).fit(X, y)
    summary = gp.summary()
    rows = {line.split()[0]: line.split()[1:] for line in summary.splitlines() if line}
    scale = gp.kernel_.k1.k2.length_scale
    assert_allclose(
        np.array(rows["Matern.length_scale"], float),
        [scale, scale * gp.theta_cov_[1, 1] ** 0.5],
        rtol=0.01,
    )
    assert_allclose(
        np.array(rows["mean.x2"], float),
        [gp.coef_[0], gp.coef_cov_[1, 1] ** 0.5],
        rtol=0.01,
    )
    assert rows["Matern.nu"] == ["1.5", "fixed"]
    assert rows["optimizer"][0] == "converged"
    assert repr(summary) == str(summary)
    assert ">Matern.length_scale</td>" in summary._repr_html_()


def test_progress_is_shown_only_on_request(capsys):
    X, y = waves(600)  # a dense fit has no ordering
    gp = Vecchia().fit(X, y)
    gp.sample_y(X)
    assert capsys.readouterr() == ("", "")
    gp.set_params(verbose=1).fit(X, y).predict(X)
    shown = capsys.readouterr().err
    assert all(label in shown for label in ("Ordering", "log-likelihood", "Predicting"))
