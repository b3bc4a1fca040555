"""Published data, and GpGp's results on them."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import Supplied, Vecchia, fixed
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_vecchia.datasets import fetch_jason3, fetch_modis_temperature
from sklearn_vecchia.diagnostics import leave_one_out
from sklearn_vecchia.kernels import SpaceTimeMatern
from sklearn_vecchia.metrics import interval_coverage

pytestmark = [
    pytest.mark.usefixtures("data_folder"),
    pytest.mark.filterwarnings("ignore:.*noise_level is close to the specified lower"),
]


@pytest.mark.parametrize("variant", ["grouped", "ungrouped"])
def test_gpgps_values_on_gpgps_structure(variant, data_folder):
    reference = json.loads((data_folder / "gpgp_reference_values.json").read_text())
    table = np.loadtxt(
        data_folder / "gpgp_reference_structure.csv", int, delimiter=",", skiprows=1
    )
    X, y = fetch_jason3(return_X_y=True, download_if_missing=False)
    rows = np.sort(table[:, 0])
    X, y, expected = X[rows], y[rows], reference[variant]
    shape = {name: reference[name] for name in ("length_scale", "time_scale", "nu")}
    gp = fixed(
        ConstantKernel(reference["variance"])
        * SpaceTimeMatern(metric="chordal", **shape)
        + WhiteKernel(reference["noise_level"]),
        ordering=Supplied("order_", np.searchsorted(rows, table[:, 0])),
        neighbors=Supplied("indices_", table[:, 2:]),
        grouping=variant == "grouped" and Supplied("labels_", table[:, 1]),
        mean="zero",
        alpha=0,
    )
    assert gp.fit(X, y).log_marginal_likelihood() == pytest.approx(
        expected["loglik_zero_mean"], abs=1e-7
    )
    gp.set_params(mean="constant", covariates=[3]).fit(
        np.column_stack([X, np.cos(np.radians(X[:, 1]))]), y
    )
    assert gp.log_marginal_likelihood() == pytest.approx(
        expected["loglik_profiled"], abs=1e-7
    )
    assert_allclose([gp.intercept_, *gp.coef_], expected["beta"], rtol=0, atol=1e-7)
    assert_allclose(
        np.sqrt(gp.coef_cov_.diagonal()), expected["beta_std_error"], rtol=0, atol=1e-7
    )


def test_jason3_from_default_starts_agrees_with_gpgp():
    kernel = (
        ConstantKernel() * SpaceTimeMatern(metric="chordal", nu_bounds=(0.2, 5))
        + WhiteKernel()
    )
    gp = Vecchia(kernel).fit(*fetch_jason3(return_X_y=True, download_if_missing=False))
    variance, matern = gp.kernel_.k1.k1.constant_value, gp.kernel_.k1.k2
    ranges = np.array([matern.length_scale, matern.time_scale]) / np.sqrt(2 * matern.nu)
    assert_allclose(
        [variance, *ranges, matern.nu, gp.intercept_],
        [10.41, 0.101, 61_900, 0.768, 7.05],
        rtol=0.1,
    )
    assert gp.kernel_.k2.noise_level < 1e-3
    assert gp.log_marginal_likelihood() == pytest.approx(-21_760, abs=20)


@pytest.fixture(scope="module")
def modis_scores():
    data = fetch_modis_temperature(download_if_missing=False)
    X, y, train = data.data, data.target, data.is_train
    assert (train.sum(), (~train).sum()) == (105_569, 42_740)
    gp = Vecchia(ConstantKernel() * Matern(nu=0.5) + WhiteKernel()).fit(
        X[train], y[train]
    )
    scores = {}
    for prediction in ("pointwise", "joint"):
        mean, std = gp.set_params(prediction=prediction).predict(
            X[~train], return_std=True
        )
        scores[prediction] = (
            np.sqrt(np.mean((mean - y[~train]) ** 2)),
            interval_coverage(y[~train], mean, std),
        )
    return scores


def test_modis_cloud_gaps(modis_scores):
    assert modis_scores["pointwise"][0] <= 1.61
    assert modis_scores["joint"][0] <= 1.58
    assert all(0.94 <= coverage <= 0.96 for _, coverage in modis_scores.values())


@pytest.mark.parametrize("transform_y", ["log", "power"])
def test_a_transform_gives_zinc_better_intervals(transform_y, data_folder):
    if not (path := data_folder / "meuse.csv.gz").is_file():
        pytest.skip("The real data has no meuse.csv.gz")
    soil = pd.read_csv(path)
    zinc, levels = soil["zinc"].to_numpy(), (np.arange(200) + 0.5) / 200

    def crps_and_interval(gp):
        gp.fit(soil[["x", "y"]], zinc)
        errors = zinc[:, None] - leave_one_out(gp, quantiles=levels)
        crps = 2 * np.mean(errors * (levels - (errors < 0)))
        return crps, *leave_one_out(gp, quantiles=[0.05, 0.95]).T

    plain_crps, plain_low, _ = crps_and_interval(Vecchia())
    crps, low, high = crps_and_interval(Vecchia(transform_y=transform_y))
    assert crps < 0.9 * plain_crps
    assert 0.85 <= np.mean((low <= zinc) & (zinc <= high)) <= 0.95
    assert plain_low.min() < 0 < low.min()
