"""What users do with a fit of correlated or missing targets, and the mistakes they make."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import skops.io
from helpers import Vecchia, fixed, refined
from lmc import between, simulated, with_noise
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_validate

from sklearn_vecchia import diagnostics, metrics, plot
from sklearn_vecchia.grids import predict_grid
from sklearn_vecchia.kernels import Coregion, Matern, VaryingNoise

FIELD = between([1.0, 20.0], [-0.8]) * Matern(0.3)
KERNEL = FIELD + with_noise(between([0.2, 5.0], [0.5]))
PLACES, VALUES = simulated(KERNEL, 90, n_targets=2)
X = pd.DataFrame(PLACES, columns=["east", "north"])
Y = pd.DataFrame(VALUES, columns=["salt", "depth"])


@pytest.fixture(scope="module")
def gp():
    return Vecchia(targets="correlated").fit(X, Y)


def test_outputs_carry_the_names_of_the_targets(gp):
    grid = predict_grid(gp, {"north": [0.2, 0.4], "east": [0.5]}, n_samples=2)
    cell = pd.DataFrame({"east": [0.5], "north": [0.4]})
    assert grid["mean"].sel(target="depth", north=0.4).item() == gp.predict(cell)[0, 1]
    assert grid["draws"].sizes["target"] == 2
    for text in ["correlation[salt, depth]", "mean[depth].intercept", "values missing"]:
        assert text in gp.summary()


def test_the_summary_gives_a_correlation_its_standard_error(gp):
    line = next(line for line in gp.summary().splitlines() if "correlation[" in line)
    loading, variance = gp.kernel_.theta[0], gp.theta_cov_[0, 0]
    expected = np.tanh(loading), np.sqrt(variance) / np.cosh(loading) ** 2
    assert_allclose(np.array(line.split()[-2:], float), expected, rtol=0.01)


@pytest.mark.parametrize("targets", ["independent", "correlated"])
def test_a_stored_model_gives_the_same_answers(targets):
    gp = Vecchia(targets=targets, normalize_y=True).fit(X, Y)
    for other in (
        pickle.loads(pickle.dumps(gp)),
        skops.io.loads(skops.io.dumps(gp), trusted=[Vecchia]),
    ):
        assert_array_equal(other.predict_missing(True), gp.predict_missing(True))
        assert_array_equal(other.sample_y(X[:5]), gp.sample_y(X[:5]))
        assert other.summary() == gp.summary()


def test_the_fitted_kernel_can_be_given_again(gp):
    again = refined(gp.kernel_, targets="correlated", alpha=0.0).fit(X, Y)
    assert_allclose(again.predict(X, True), gp.predict(X, True), rtol=1e-7)


@pytest.mark.parametrize("targets", ["independent", "correlated"])
def test_partial_fit_adds_rows_with_gaps_to_rows_without(targets):
    order = np.argsort(Y.isna().any(axis=1), kind="stable")
    rows, values = X.iloc[order], Y.iloc[order] / [1, 20]
    assert not values[:46].isna().any().any()
    gp = Vecchia(targets=targets).fit(rows[:46], values[:46])
    kernel = gp.kernel_
    gp.partial_fit(rows[46:], values[46:])
    whole = refined(kernel, targets=targets, alpha=0.0).fit(rows, values)
    assert_allclose(gp.kernel_.theta, kernel.theta)
    assert_allclose(gp.predict_missing(True), whole.predict_missing(True), rtol=1e-6)


@pytest.mark.parametrize("transform_y", [None, "log"])
def test_scores_pass_over_missing_values(transform_y):
    positive, is_present = np.exp(Y / 100), Y.notna().to_numpy()
    gp = Vecchia(targets="correlated", transform_y=transform_y).fit(
        X[::2], positive[::2]
    )
    low, high = np.moveaxis(gp.predict_quantiles(X, [0.25, 0.75]), -1, 0)
    expected = ((low <= positive) & (positive <= high)).to_numpy()[is_present].mean()
    scorer = metrics.get_scorer("interval_coverage", level=0.5)
    assert_allclose(scorer(gp, X, positive), expected)
    mean = gp.predict(X)
    each = [
        r2_score(positive[has].iloc[:, k], mean[has, k])
        for k, has in enumerate(is_present.T)
    ]
    assert_allclose(gp.score(X, positive), np.mean(each))


def test_cross_validation_and_leaving_out(gp):
    assert (
        cross_validate(refined(KERNEL, targets="correlated"), X, Y)["test_score"].min()
        > 0
    )
    mean, std = diagnostics.leave_one_out(gp)
    expected = np.nansum(np.abs(Y - mean) <= 1.959964 * std) / Y.notna().sum().sum()
    assert_allclose(metrics.interval_coverage(Y, mean, std), expected)
    assert 0.9 < expected < 1


def test_displays_and_diagnostics():
    gp = fixed(KERNEL, targets="correlated", n_neighbors=5).fit(X, Y)
    variogram = plot.VariogramDisplay.from_estimator(gp, target=1, n_bins=4)
    has, alone = Y.depth.notna(), fixed(400.0 * Matern(0.3) + WhiteKernel(25.0))
    expected = plot.VariogramDisplay.from_estimator(
        alone.fit(X[has], Y.depth[has]), n_bins=4
    )
    assert_allclose(variogram.empirical, expected.empirical)
    assert_allclose(variogram.fitted, expected.fitted)
    assert len(plot.OrderingDisplay.from_estimator(gp).points) == Y.notna().sum().sum()
    plt.close("all")
    assert_allclose(diagnostics.excess_error(gp, X[:3] + 0.01), 0, atol=0.05)
    with pytest.raises(ValueError, match="value by value"):
        diagnostics.kl_divergence(gp, X)


def test_a_refit_leaves_no_correlation_behind():
    gp = refined(KERNEL, targets="correlated").fit(X, Y)
    gp.set_params(kernel=Matern() + WhiteKernel(), targets="independent").fit(X, Y)
    assert not hasattr(gp, "target_correlation_")


def test_nullable_columns_have_missing_values_too():
    gp = refined(KERNEL, targets="correlated")
    assert_array_equal(gp.fit(X, Y.astype("Float64")).y_train_, Y)


@pytest.mark.parametrize(
    ("parameters", "y", "message"),
    [
        ({}, Y.assign(salt=np.nan), "'salt'.* has no values"),
        ({"targets": "independent"}, Y.assign(salt=np.nan), "'salt'.* has no values"),
        ({}, Y.salt, "y contains NaN"),
        ({}, Y.fillna(np.inf), "infinity"),
        ({"targets": "related"}, Y, "'targets' parameter"),
        (
            {"targets": "independent", "kernel": KERNEL},
            Y,
            "needs a regressor with targets=",
        ),
        (
            {"kernel": Coregion(variance=[1, 2, 3]) * Matern()},
            Y,
            "3 variances, but y has 2",
        ),
        ({"kernel": Matern() + VaryingNoise()}, Y, "noise must be a WhiteKernel"),
        ({"kernel": WhiteKernel()}, Y, "a term that is not noise"),
    ],
)
def test_mistakes_are_named(parameters, y, message):
    gp = Vecchia(**{"targets": "correlated"} | parameters)
    with pytest.raises(ValueError, match=message):
        gp.fit(X, y)
    assert not hasattr(gp, "kernel_")


def test_other_mistakes(gp):
    with pytest.raises(ValueError, match=r"targets \['depth', 'salt'\], but fit had"):
        gp.partial_fit(X, Y[["depth", "salt"]])
    with pytest.raises(NotFittedError):
        Vecchia(KERNEL, targets="correlated").predict(X)
    with pytest.warns(UserWarning, match="'salt'.* is constant"):
        constant = Vecchia(targets="correlated").fit(X, Y.assign(salt=3.0))
    assert_allclose(constant.predict(X)[:, 0], 3.0)

    with pytest.raises(ValueError, match="but fit had"):
        gp.score(X, Y[["depth", "salt"]])


@pytest.mark.parametrize("targets", ["independent", "correlated"])
@pytest.mark.parametrize("lacking", ["a", "c"])
def test_a_level_that_a_target_lacks_does_not_take_its_mean(targets, lacking):
    rows = X.assign(soil=np.resize(list("abc"), len(X)))
    values = (Y / [1, 20] + 100).assign(
        salt=lambda y: y.salt.mask(rows.soil == lacking)
    )
    with pytest.warns(UserWarning, match="do not determine 1 term"):
        gp = Vecchia(targets=targets, covariates=["soil"]).fit(rows, values)
    assert_allclose(gp.predict_missing()[:, 0], 100, atol=4)


def test_a_few_values_are_not_explained_exactly():
    few = Y.assign(salt=Y.salt.mask(Y.salt.notna().cumsum() > 5))
    with pytest.warns(UserWarning, match="'salt' has 5 value.*need about 20"):
        gp = Vecchia(targets="correlated").fit(X, few)
    assert abs(gp.target_correlation_[0, 1]) < 0.2


def test_partial_fit_estimates_again_once_a_target_varies():
    first = Y[:45].assign(salt=[1.0] + [np.nan] * 44)
    with pytest.warns(UserWarning, match="salt"):
        gp = Vecchia(targets="correlated").fit(X[:45], first)
    whole = Vecchia(targets="correlated").fit(X, pd.concat([first, Y[45:]]))
    assert_allclose(gp.partial_fit(X[45:], Y[45:]).predict(X), whole.predict(X))


@pytest.mark.parametrize(
    "kernel",
    [Matern() + WhiteKernel(), Coregion(1) * Matern() + Coregion() * WhiteKernel()],
)
def test_a_given_kernel_suits_any_units(kernel):
    one, other = (
        Vecchia(kernel, targets="correlated").fit(X, Y * units)
        for units in (1, [1e-6, 1e6])
    )
    assert_allclose(one.target_correlation_, other.target_correlation_, atol=0.01)


def test_a_fixed_noise_stays_fixed():
    gp = Vecchia(Matern() + WhiteKernel(0.05, "fixed"), targets="correlated")
    assert_allclose(gp.fit(X, Y / [1, 20]).kernel_.k2.k1.covariance.diagonal(), 0.05)
