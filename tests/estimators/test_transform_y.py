"""With `transform_y`, every result is that of a dense fit, in the units of y."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from check_installs import ROOT
from helpers import (
    Vecchia,
    exact,
    field,
    noisy_matern,
    ordinary_kriging,
    profile,
    refined,
    waves,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from stored_models.make import load

from sklearn_vecchia import diagnostics, plot
from sklearn_vecchia._estimators.data import powers
from sklearn_vecchia._estimators.gaussian import update
from sklearn_vecchia._estimators.gaussian.transformed import moments_of_y
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.grids import predict_average, predict_grid
from sklearn_vecchia.metrics import get_scorer

NOISE = 0.06
KERNEL = noisy_matern(noise=NOISE, variance=0.3)
X, Z, QUERIES = field(70, KERNEL, n_queries=8)
Z = Z - 3
ONES = np.ones((len(X), 1))
CASES = {
    "log": ("log", 50 * np.exp(Z)),
    "Box-Cox": ("power", 50 * special.inv_boxcox(Z, 0.4)),
    "Yeo-Johnson": ("power", 2 * np.exp(Z) - 1.5),
}
AMOUNTS = CASES["log"][1]
LEVELS = np.array([0.05, 0.5, 0.95])


def transform(y, power):
    """Return z and the log-slopes, with no code of the package. No power is the log."""
    if power is None:
        return np.log(y), -np.log(y)
    if y.min() <= 0:
        return stats.yeojohnson(y, power), (power - 1) * np.sign(y) * np.log1p(abs(y))
    ratios = y / stats.gmean(y)
    return special.boxcox(ratios, power), power * np.log(ratios) - np.log(y)


class Dense:
    """A fitted regressor, beside exact kriging of its transformed target."""

    def __init__(self, name):
        option, self.y = CASES[name]
        self.gp = exact(KERNEL, transform_y=option).fit(X, self.y)
        self.power = getattr(self.gp, "power_", None)
        self.z, self.log_slopes = transform(self.y, self.power)
        self.mean, self.covariance = ordinary_kriging(KERNEL, X, self.z, QUERIES)
        self.std = np.sqrt(self.covariance.diagonal())

    def inverse(self, z):
        power = self.power
        if power is None:
            return np.exp(z)
        if self.y.min() > 0:
            return stats.gmean(self.y) * np.maximum(1 + power * z, 0) ** (1 / power)
        powers = np.where(z >= 0, power, 2 - power)
        return np.sign(z) * ((1 + powers * abs(z)) ** (1 / powers) - 1)

    def moments(self, mean, std):
        x = np.linspace(-8, 8, 801)
        weights = stats.norm.pdf(x)
        values = self.inverse(mean[..., None] + np.multiply.outer(std, x))
        first, second = (values**k @ weights / weights.sum() for k in (1, 2))
        return first, np.sqrt(second - first**2)

    def draws(self, include_noise):
        """Draw y or E[y | field], from quasi-random normals."""
        hidden = 0.0 if include_noise else NOISE
        covariance = self.covariance - hidden * np.eye(len(QUERIES))
        z = (
            stats.qmc.MultivariateNormalQMC(self.mean, covariance, seed=0)
            .random(2**14)
            .T
        )
        if include_noise:
            return self.inverse(z)
        grid = np.linspace(z.min(), z.max(), 500)
        return np.interp(z, grid, self.moments(grid, hidden**0.5)[0])


@pytest.fixture(scope="module", params=CASES)
def dense(request):
    return Dense(request.param)


@pytest.mark.parametrize("prediction", ["pointwise", "joint"])
def test_means_stds_and_quantiles(dense, prediction):
    gp = dense.gp.set_params(prediction=prediction)
    mean, std = dense.moments(dense.mean, dense.std)
    assert_allclose(gp.predict(QUERIES, return_std=True), (mean, std), rtol=1e-5)
    assert_allclose(gp.predict(QUERIES, include_noise=False), mean, rtol=1e-5)
    expected = dense.inverse(stats.norm.ppf(LEVELS[:, None], dense.mean, dense.std).T)
    assert_allclose(gp.predict_quantiles(QUERIES, LEVELS), expected, rtol=1e-5)
    assert (gp.predict_quantiles(QUERIES, 0.5) < mean).all()


@pytest.mark.parametrize("include_noise", [True, False])
def test_covariances_and_draws(dense, include_noise):
    gp, options = dense.gp, {"include_noise": include_noise}
    draws = dense.draws(include_noise)
    mean, std = draws.mean(axis=1), draws.std(axis=1)
    assert_allclose(gp.predict(QUERIES, True, **options), (mean, std), rtol=3e-3)
    again, covariance = gp.predict(QUERIES, return_cov=True, **options)
    assert_allclose(again, mean, rtol=3e-3)
    assert_allclose(covariance / np.outer(std, std), np.corrcoef(draws), atol=5e-3)
    ours = gp.sample_y(QUERIES, 20_000, **options)
    assert_allclose((ours.mean(axis=1) - mean) / std, 0, atol=0.03)
    assert_allclose(np.cov(ours) / np.outer(std, std), np.corrcoef(draws), atol=0.06)


def test_averages_and_grids(dense):
    gp, draws = dense.gp, dense.draws(include_noise=False)
    groups, weights = np.array([0, 0, 0, 0, 0, 1, 1, 2]), np.arange(1.0, 9)
    shares = (groups == np.arange(3)[:, None]) * weights
    averages = shares / shares.sum(axis=1, keepdims=True) @ draws
    mean, std = predict_average(gp, QUERIES, groups, weights)
    assert_allclose(mean, averages.mean(axis=1), rtol=1e-3)
    assert_allclose(std, averages.std(axis=1), rtol=0.02)

    grid = predict_grid(gp, {"x0": [0.2, 0.7], "x1": 0.4}, n_samples=3)
    cells = [[0.2, 0.4], [0.7, 0.4]]
    assert_allclose([grid["mean"], grid["std"]], gp.predict(cells, return_std=True))
    assert_allclose(grid["draws"].T, gp.sample_y(cells, 3))


def test_leave_one_out(dense):
    rows = np.arange(0, len(X), 9)
    left_out = [
        ordinary_kriging(KERNEL, np.delete(X, k, 0), np.delete(dense.z, k), X[[k]])
        for k in rows
    ]
    mean, std = np.transpose([(m[0], c[0, 0] ** 0.5) for m, c in left_out])
    ours = np.array(leave_one_out(dense.gp))[:, rows]
    assert_allclose(ours, dense.moments(mean, std), rtol=1e-5)
    expected = dense.inverse(stats.norm.ppf(LEVELS[:, None], mean, std).T)
    assert_allclose(
        leave_one_out(dense.gp, quantiles=LEVELS)[rows], expected, rtol=1e-5
    )


def test_the_likelihood_has_the_jacobian(dense):
    gp = dense.gp
    expected = profile(KERNEL(X), ONES, dense.z)[0] + dense.log_slopes.sum()
    assert gp.log_marginal_likelihood_value_ == pytest.approx(expected)
    assert gp.log_marginal_likelihood(gp.kernel_.theta) == pytest.approx(expected)
    assert gp.history_[-1]["log_marginal_likelihood"] == pytest.approx(expected)
    assert f"{expected:.3f}" in gp.summary()
    assert ("\npower " in gp.summary()) == (dense.power is not None)


def test_scorers_use_the_skewed_distribution(dense):
    gp, x = dense.gp, np.linspace(-2.5, 2.5, len(QUERIES))
    y = dense.inverse(dense.mean + dense.std * x)

    def score(name):
        return get_scorer(name, level=0.9)(make_pipeline(gp), QUERIES, y)

    slopes = (dense.inverse(dense.mean + dense.std * (x + 1e-7)) - y) / 1e-7
    assert score("log_predictive_density") == pytest.approx(
        np.log(stats.norm.pdf(x) / slopes).mean(), rel=1e-4
    )
    assert score("interval_coverage") == np.mean(abs(x) < 1.645)
    draws = dense.draws(include_noise=True)
    spread = np.sort(draws) @ np.linspace(-1, 1, draws.shape[1]) / draws.shape[1]
    crps = abs(draws - y[:, None]).mean(axis=1) - spread
    assert score("neg_crps") == pytest.approx(-crps.mean(), rel=1e-3)


def test_a_held_out_zero_has_a_crps_and_no_density():
    gp, y = exact(KERNEL, transform_y="log").fit(X, AMOUNTS), np.arange(8.0)
    assert np.isfinite(get_scorer("neg_crps")(gp, QUERIES, y))
    with pytest.raises(ValueError, match="y holds 0, which has no density"):
        get_scorer("log_predictive_density")(gp, QUERIES, y)


@pytest.mark.parametrize(
    ("name", "criterion", "variances"),
    [("Box-Cox", "ml", None), ("Yeo-Johnson", "reml", None), ("log", "ml", AMOUNTS)],
)
def test_the_power_maximises_the_dense_likelihood(name, criterion, variances):
    y, is_restricted = CASES[name][1], criterion == "reml"
    kernel = ConstantKernel() * Matern(0.3, "fixed") + WhiteKernel(0.1)
    correlations = Matern(0.3)(X)

    def loss(point):
        z, log_slopes = transform(y, point[0])
        known = (
            np.zeros(len(y))
            if variances is None
            else variances * np.exp(2 * log_slopes)
        )
        covariance = np.exp(point[1]) * correlations + np.diag(np.exp(point[2]) + known)
        jacobian = log_slopes.sum() * (1 - is_restricted / len(y))
        return -profile(covariance, ONES, z, is_restricted)[0] - jacobian

    best = optimize.minimize(loss, [0.5, -1, -3], method="BFGS")
    gp = Vecchia(kernel, transform_y="power", criterion=criterion).fit(X, y, variances)
    assert gp.power_ == pytest.approx(best.x[0], abs=0.01)
    assert gp.log_marginal_likelihood_value_ == pytest.approx(-best.fun, abs=2e-3)
    (row,) = (line for line in gp.summary().splitlines() if line.startswith("power"))
    assert float(row.split()[2]) == pytest.approx(best.hess_inv[0, 0] ** 0.5, rel=0.2)


@pytest.mark.parametrize(
    ("power", "is_signed"), [(-0.4, False), (0.0, False), (0.5, False), (1.6, True)]
)
def test_the_power_is_recovered_from_a_sample(power, is_signed, monkeypatch):
    monkeypatch.setattr(powers, "_FEWEST_ROWS", 1200)
    places, z = waves(2000, noise=0.3)
    # The trend skews y by itself, so a power that ignored the field would be far off.
    z = 0.4 * (z + 2 * places[:, 0] ** 4) - 0.5
    if is_signed:
        both = np.where(z >= 0, power, 2 - power)
        y = np.sign(z) * (special.inv_boxcox(abs(z), both) - 1)
    else:
        y = special.inv_boxcox(z, power)
    kernel = ConstantKernel(0.2) * Matern(0.3, nu=2.5) + WhiteKernel(0.02)
    gp = Vecchia(kernel, transform_y="power", n_neighbors=8, approximation_tol=None)
    (estimate,) = gp.fit(places, y)._model.data.transforms.by_target
    assert estimate.power_error < 0.08
    assert gp.power_ == pytest.approx(power, abs=2.5 * estimate.power_error)


@settings(max_examples=4)
@given(
    st.floats(1, 30) | st.floats(-30, -1),
    st.sampled_from(["ml", "reml"]),
    st.booleans(),
)
def test_the_units_of_a_positive_y_do_not_matter(log_factor, criterion, normalize_y):
    factor, y = np.exp(log_factor), AMOUNTS[:40]
    gp = Vecchia(transform_y="power", criterion=criterion, normalize_y=normalize_y)
    first, second = (clone(gp).fit(X[:40], y * each) for each in (1, factor))
    assert second.power_ == pytest.approx(first.power_, abs=1e-5)
    assert_allclose(
        np.divide(second.predict(QUERIES, True), factor),
        first.predict(QUERIES, True),
        1e-4,
    )
    change = (
        first.log_marginal_likelihood_value_ - second.log_marginal_likelihood_value_
    )
    assert change == pytest.approx((40 - (criterion == "reml")) * log_factor, abs=1e-4)


def test_normalising_leaves_the_likelihood_of_y_as_it_is():
    first, second = (
        Vecchia(transform_y="log", normalize_y=each).fit(X, AMOUNTS)
        for each in (False, True)
    )
    assert second.log_marginal_likelihood() == pytest.approx(
        first.log_marginal_likelihood()
    )
    for include_noise in (True, False):
        assert_allclose(
            *(
                gp.predict(QUERIES, True, include_noise=include_noise)
                for gp in (first, second)
            ),
            rtol=1e-4,
        )


def test_several_targets_are_each_as_if_alone():
    Y = np.column_stack([CASES["Box-Cox"][1], CASES["Yeo-Johnson"][1]])
    gp = refined(KERNEL, transform_y="power")
    both, *alone = (clone(gp).fit(X, y) for y in (Y, *Y.T))
    assert_allclose(both.power_, [each.power_ for each in alone])
    assert "power[1]" in both.summary()
    total = sum(each.log_marginal_likelihood() for each in alone)
    assert both.log_marginal_likelihood() == pytest.approx(total)
    for axis, result in [
        (2, lambda gp: gp.predict(QUERIES, True, include_noise=False)),
        (2, lambda gp: gp.predict(QUERIES, return_cov=True)[1]),
        (1, lambda gp: gp.predict_quantiles(QUERIES, LEVELS)),
        (1, lambda gp: gp.predict_quantiles(QUERIES, 0.5)),
        (2, leave_one_out),
    ]:
        assert_allclose(result(both), np.stack([result(each) for each in alone], axis))
    assert_allclose(both.sample_y(QUERIES, 3)[:, 0], alone[0].sample_y(QUERIES, 3))
    averages = [
        predict_average(each, QUERIES, np.arange(8) % 2) for each in (both, *alone)
    ]
    assert_allclose(averages[0], np.stack(averages[1:], axis=2), rtol=0.03)
    scorer = get_scorer("neg_crps")
    scores = [scorer(each, X, y) for each, y in zip(alone, Y.T, strict=True)]
    assert scorer(both, X, Y) == pytest.approx(np.mean(scores))
    with pytest.raises(
        ValueError, match="noise_variance cannot be combined with trans"
    ):
        gp.fit(X, Y, noise_variance=0.1)


def test_missing_values_are_left_out_of_a_power_and_pass_through():
    gp, is_kept = refined(KERNEL, transform_y="power"), np.arange(len(X)) % 3 > 0
    alone = gp.fit(X[is_kept], AMOUNTS[is_kept])._model.data
    setting = powers.Setting(X, alone.roles, KERNEL, alone.noise, None, None)
    y = np.where(is_kept, AMOUNTS, np.nan)[:, None]
    chosen = powers.chosen_transforms(gp, y, setting)
    transforms, z, _ = powers.transformed(chosen, y, None, ["y"])
    assert transforms.by_target[0].power == pytest.approx(gp.power_)
    assert_allclose(transforms.ranges, alone.transforms.ranges)
    data = replace(alone, X=X, y=z, transforms=transforms)
    assert data.log_jacobian == pytest.approx(alone.log_jacobian)
    assert_allclose(moments_of_y(transforms, z, 0 * z), [y, 0 * y], atol=1e-10)


def test_partial_fit_keeps_the_power_also_after_storage(monkeypatch):
    monkeypatch.setattr(update, "_FEWEST_ROWS", 0)
    places, z = waves(300)
    y, variances = np.exp(z), np.full(300, 0.01)
    gp = exact(KERNEL, transform_y="power").set_params(n_neighbors=400)
    power = gp.fit(places[9:], y[9:], variances[9:]).power_
    gp = pickle.loads(pickle.dumps(gp)).partial_fit(places[:9], y[:9], variances[:9])
    assert gp._model.n_added == 9
    assert gp.power_ == power
    ratios = y / stats.gmean(y[9:])
    slopes = ratios**power / y
    covariance = KERNEL(places) + np.diag(variances * slopes**2)
    expected = profile(covariance, np.ones((300, 1)), special.boxcox(ratios, power))[0]
    assert gp.log_marginal_likelihood() == pytest.approx(
        expected + np.log(slopes).sum()
    )
    with pytest.raises(ValueError, match=r"keeps the Box-Cox transform.*Call fit"):
        gp.partial_fit(places[:1], [0.0])


@pytest.mark.parametrize("variance", [None, 20.0])
def test_a_stream_that_starts_constant_gets_its_power_later(variance):
    y, gp = np.r_[40.0, 40.0, AMOUNTS[2:]], Vecchia(transform_y="power")
    with pytest.warns(UserWarning, match="y is constant"):
        assert gp.partial_fit(X[:2], y[:2], variance).power_ == 1
    gp.partial_fit(X[2:], y[2:], variance)
    whole = clone(gp).fit(X, y, variance)
    assert gp.power_ == pytest.approx(whole.power_, abs=1e-4)
    assert_allclose(gp.predict(QUERIES, True), whole.predict(QUERIES, True), rtol=1e-4)


def test_stored_models_keep_their_transform(dense):
    skops = pytest.importorskip("skops.io")
    again = skops.loads(skops.dumps(dense.gp), trusted=[Vecchia])
    assert_array_equal(again.predict(QUERIES, True), dense.gp.predict(QUERIES, True))
    assert again.summary() == dense.gp.summary()


def test_only_a_fit_changes_the_transform():
    gp = refined(KERNEL, transform_y="power").fit(X, AMOUNTS)
    before = gp.predict(QUERIES)
    assert_array_equal(gp.set_params(transform_y=None).predict(QUERIES), before)
    assert not hasattr(gp.fit(X, Z), "power_")


def test_a_subclass_older_than_the_parameter_has_no_transform():
    class Older(Vecchia):
        def __init__(self):
            vars(self).update(vars(refined()))
            del self.transform_y

    assert_array_equal(Older().fit(X, Z).predict(X), refined().fit(X, Z).predict(X))


def test_quantiles_without_a_transform_are_normal():
    gp = refined().fit(X, Z)
    expected = stats.norm.ppf(LEVELS[:, None], *gp.predict(QUERIES, return_std=True)).T
    assert_allclose(gp.predict_quantiles(QUERIES, LEVELS), expected)
    assert_allclose(leave_one_out(gp, quantiles=0.5), leave_one_out(gp)[0])
    assert gp.predict_quantiles(QUERIES, []).shape == (8, 0)
    for wrong in (0, [0.5, 1], np.nan, [[0.5]]):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            gp.predict_quantiles(QUERIES, wrong)


def test_other_responses_have_no_quantiles_by_leave_one_out():
    counts = load(ROOT / "tests" / "stored_models" / "format_3" / "generalized.pickle")
    with pytest.raises(TypeError, match="quantiles is for a VecchiaGaussianProcessReg"):
        leave_one_out(counts, quantiles=0.5)


def test_the_prior_is_lognormal_and_a_power_has_none():
    gp, prior = Vecchia(KERNEL, transform_y="log"), stats.lognorm((0.3 + NOISE) ** 0.5)
    assert_allclose(np.ravel(gp.predict(X[:1], True)), [prior.mean(), prior.std()])
    assert_allclose(gp.predict_quantiles(X[:1], LEVELS)[0], prior.ppf(LEVELS))
    assert (gp.sample_y(X, 5) > 0).all()
    with pytest.raises(NotFittedError, match="until the power has been estimated"):
        gp.set_params(transform_y="power").predict(X)


@pytest.mark.parametrize("value", [0.0, -2.0])
def test_the_log_of_a_zero_names_the_alternatives(value):
    gp, y = Vecchia(transform_y="log"), np.r_[AMOUNTS[1:], value]
    with pytest.raises(
        ValueError, match=rf'1 row.*holds {value:g}.*"power".*"tweedie"'
    ):
        gp.fit(X, y)
    assert gp.fit(X, y, sample_weight=y > 0).y_train_.shape == (69,)


def test_a_negative_power_gives_finite_means_and_says_when_they_mislead():
    rng = np.random.default_rng(0)
    y = rng.pareto(0.7, len(X)) + 1
    gp = Vecchia(transform_y="power").fit(X, y)
    assert gp.power_ == pytest.approx(-np.log(4) / np.log(y.max() / stats.gmean(y)))
    assert f"continued as a line beyond y = {y.max():.3g}" in gp.summary()
    assert "at a bound" in gp.summary()
    assert np.isfinite(gp.predict(QUERIES, return_std=True)).all()
    assert np.isfinite(gp.predict_quantiles(QUERIES, 1 - 1e-12)).all()
    wide = refined(noisy_matern(variance=30.0), transform_y="power").fit(X, y)
    with pytest.warns(UserWarning, match="far tail.*predict_quantiles"):
        assert np.isfinite(wide.predict([[9.0, 9.0]])).all()


def test_an_overflow_is_cut_short_with_a_warning():
    gp = refined(KERNEL, transform_y="log", covariates=[1]).fit(
        X, np.exp(Z + 9 * X[:, 1])
    )
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        assert np.isfinite(gp.predict([[0.5, 1000.0]], return_std=True)).all()
    assert any("beyond 1e+100" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "call",
    [
        lambda gp: predict_grid(gp, {"x0": [0.0], "x1": [0.0]}),
        lambda gp: predict_average(gp, X, np.zeros(len(X))),
        leave_one_out,
        diagnostics.group_statistics,
        lambda gp: diagnostics.excess_error(gp, X),
        lambda gp: diagnostics.kl_divergence(estimator=gp, X=X),
        lambda gp: diagnostics.relative_efficiency(gp, X),
        lambda gp: get_scorer("neg_crps")(gp, X, AMOUNTS),
        lambda gp: plot.CalibrationDisplay.from_estimator(gp, X, AMOUNTS),
        lambda gp: plot.PredictionMapDisplay.from_estimator(gp, X),
        plot.VariogramDisplay.from_estimator,
    ],
)
def test_users_of_transformed_target_regressor_are_told(call):
    wrapped = TransformedTargetRegressor(refined(), func=np.log, inverse_func=np.exp)
    for estimator in (wrapped.fit(X, AMOUNTS), make_pipeline(wrapped)):
        with pytest.raises(TypeError, match='transform_y="log"'):
            call(estimator)


@pytest.mark.parametrize("targets", ["independent", "correlated"])
def test_missing_and_correlated_targets_are_those_of_the_logarithms(targets, rng):
    logs = np.column_stack([Z, 2 - Z + 0.3 * rng.normal(size=len(Z))])
    logs[::3, 1] = np.nan
    plain = refined(KERNEL, targets=targets, normalize_y=True).fit(X, logs)
    gp = clone(plain).set_params(transform_y="log").fit(X, np.exp(logs))

    def lognormal(mean, std):
        means = np.exp(mean + std**2 / 2)
        return means, means * np.sqrt(np.expm1(std**2))

    mean, std = lognormal(*plain.predict(QUERIES, return_std=True))
    assert_allclose(gp.predict(QUERIES, return_std=True), (mean, std))
    _, latent = plain.predict(QUERIES, return_std=True, include_noise=False)
    expected = mean, mean * np.sqrt(np.expm1(latent**2))
    assert_allclose(gp.predict(QUERIES, True, include_noise=False), expected)
    assert_allclose(predict_average(gp, QUERIES, np.arange(8)), expected)
    assert_allclose(gp.predict_missing(True), lognormal(*plain.predict_missing(True)))
    assert_allclose(leave_one_out(gp), lognormal(*leave_one_out(plain)))
    assert_allclose(gp.sample_y(QUERIES, 2), np.exp(plain.sample_y(QUERIES, 2)))
    counts = np.sum(~np.isnan(logs), axis=0)
    jacobian = -np.nansum(logs) - counts @ np.log(np.nanstd(logs, axis=0))
    for theta in (None, gp.kernel_.theta + 0.1):
        assert gp.log_marginal_likelihood(theta) == pytest.approx(
            plain.log_marginal_likelihood(theta) + jacobian
        )


def test_correlated_targets_each_have_the_power_of_their_own_rows():
    Y = np.column_stack([AMOUNTS, CASES["Yeo-Johnson"][1][::-1]])
    Y[::3, 1] = np.nan
    gp = refined(KERNEL, targets="correlated", transform_y="power").fit(X, Y)
    is_present = ~np.isnan(Y[:, 1])
    alone = Vecchia(transform_y="power").fit(X[is_present], Y[is_present, 1])
    assert gp.power_[1] == pytest.approx(alone.power_)
    gp = pickle.loads(pickle.dumps(gp)).partial_fit(QUERIES[:1], [[np.nan, -0.5]])
    mean, std = gp.predict_missing(return_std=True)
    assert_allclose(np.where(std == 0, mean, np.nan), np.vstack([Y, [np.nan, -0.5]]))
    assert np.isfinite(mean).all()
    assert "power[1]" in gp.summary()
