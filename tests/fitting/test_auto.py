"""kernel="auto" finds what is in the data, and nothing else."""

import pickle
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import Generalized, Vecchia, field, noisy_matern, refined
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.metrics import root_mean_squared_error as rmse
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from sklearn_vecchia._estimators.fit import Settings
from sklearn_vecchia._selection.cycles import find_cycles
from sklearn_vecchia._selection.moves import Move
from sklearn_vecchia._selection.search import select_kernel
from sklearn_vecchia._selection.stations import StationPatches, station_columns
from sklearn_vecchia.kernels import AnisotropicMatern, Matern, VaryingNoise
from sklearn_vecchia.metrics import crps


def kept(gp):
    lines = gp.summary().splitlines()
    return [
        line[4:].partition(":")[0].strip() for line in lines if line.startswith("kept")
    ]


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        (noisy_matern(0.1), []),
        (
            C(2.0) * AnisotropicMatern([0.4, 0.08], angle=-35.0) + WhiteKernel(0.05),
            ["rotation"],
        ),
        (
            C(2.0) * Matern(0.2)
            + VaryingNoise(0.1, n_basis=2, domain=[[0, 1]] * 2, coefficients=[1, -1]),
            ["varying noise"],
        ),
    ],
)
def test_the_simulated_form_is_chosen(truth, expected):
    X, y, queries = field(1200, truth)
    gp = Vecchia("auto").fit(X, y)
    assert kept(gp) == expected
    assert "rejected" in pickle.loads(pickle.dumps(gp)).summary()
    assert_allclose(
        refined(gp.kernel_).fit(X, y).predict(queries), gp.predict(queries), atol=0.05
    )


def test_a_cycle_and_a_group_are_found_and_forecast(rng):
    days, shop, store = np.arange(460), rng.integers(0, 8, 460), rng.integers(0, 8, 460)
    mean = np.sin(2 * np.pi * days / 7) + rng.normal(size=8)[shop] / 2
    X = pd.DataFrame(
        {
            "day": days.astype("M8[D]"),
            "shop": pd.Categorical(shop),
            "till": np.array(list("abcdefgh"))[store],
        }
    )
    gp = Vecchia("auto").fit(X[:400], mean[:400] + rng.normal(0, 0.2, 400))
    assert [name[:11] for name in kept(gp)] == ["a random ef", "a cycle of "]
    assert np.abs(gp.predict(X[400:]) - mean[400:]).max() < 0.25


def test_harmonics_and_red_noise_are_no_cycles(rng):
    times = np.sort(rng.choice(6000, 5000, replace=False)).astype(float)
    walk = rng.normal(size=5000).cumsum() / 50 + rng.normal(size=5000)
    assert find_cycles(times, walk) == []
    found = find_cycles(
        times, walk + times % 7 / 2 + 2 * np.sin(2 * np.pi * times / 365)
    )
    assert_allclose([cycle.period for cycle in found], [365, 7], rtol=0.01)


@pytest.mark.parametrize(
    "X", [np.ones((5, 2)), np.eye(1), np.array([["a"], ["b"], ["a"]])]
)
def test_tiny_and_degenerate_tables_are_fitted(X):
    with pytest.warns(match="y is constant") if len(X) == 1 else nullcontext():
        gp = Vecchia("auto").fit(X, np.arange(len(X)))
    assert np.isfinite(gp.predict(X, True)).all()
    with pytest.raises(ValueError, match="optimizer cannot be None"):
        Vecchia("auto", optimizer=None).fit(np.eye(2), [0, 1])


def station_rows(rng, n_stations=40, n_days=12):
    places = rng.uniform(size=(n_stations, 2))
    X = np.c_[np.repeat(places, n_days, axis=0), np.tile(np.arange(n_days), n_stations)]
    return pd.DataFrame(X, columns=["lon", "lat", "day"])


def test_the_loss_at_unseen_stations_is_that_of_the_exact_regressor(rng):
    X, kernel = station_rows(rng, 12).to_numpy(), noisy_matern([0.3, 0.3, 4.0])
    gp = Vecchia(kernel, optimizer=None, mean="zero")
    y = gp.sample_y(X)[:, 0]
    model = gp.fit(X, y)._model
    assert StationPatches.of(model.data.dataset, [0, 2], kernel) is None

    means, stds = np.empty((2, len(y)))
    for held in X[:, 0] == np.unique(X[:, 0])[:, None]:
        exact = GaussianProcessRegressor(kernel, optimizer=None).fit(X[~held], y[~held])
        means[held], stds[held] = exact.predict(X[held], return_std=True)
    losses = StationPatches.of(model.data.dataset, [0, 1], kernel).losses(
        model.parameters
    )
    assert_allclose(losses, [rmse(y, means), crps(y, means, stds)], rtol=1e-6)


def test_the_loss_of_counts_is_near_that_of_fits_without_each_station(rng):
    X, kernel = station_rows(rng, 10, 6).to_numpy(), C(0.5) * Matern([0.6, 0.6, 4.0])
    y = rng.poisson(np.exp(2 + np.sin(3 * X[:, 0] + X[:, 2] / 2)))
    gp = Generalized(kernel, optimizer=None)
    means = cross_val_predict(gp, X, y, groups=X[:, 0], cv=LeaveOneGroupOut())
    model = gp.fit(X, y)._model
    losses = StationPatches.of(model.data.dataset, [0, 1], kernel).losses(
        model.parameters
    )
    assert_allclose(losses, [rmse(y, means)], rtol=0.05)


def test_patches_hold_many_stations_whatever_the_scales(rng):
    X, kernel = station_rows(rng, 80, 30).to_numpy(), noisy_matern([1e-3, 1e-3, 1e3])
    gp = Vecchia(kernel, optimizer=None, approximation_tol=None)
    dataset = gp.fit(X, rng.normal(size=len(X)))._model.data.dataset
    for patch in StationPatches.of(dataset, [0, 1], kernel).patches:
        assert np.unique(patch.stations, return_counts=True)[1].tolist() == [10] * 64


def test_stations_are_found_in_any_columns_but_not_in_a_design(rng):
    X = station_rows(rng).to_numpy()
    assert station_columns(X[:, [2, 0, 1]], [0, 1, 2]) == [1, 2]
    assert station_columns(rng.integers(0, 12, X.shape) * 1.0, [0, 1, 2]) == []
    assert station_columns(rng.random(X.shape), [0, 1, 2]) == []


@pytest.mark.parametrize("step", [0.25, 1.0])
def test_stations_are_found_on_a_regular_grid(rng, step):
    axes = np.arange(20.0), step * np.arange(7), 40 + step * np.arange(6)
    X = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    X = X[rng.random(len(X)) < 0.8]
    assert station_columns(X, [0, 1, 2]) == [1, 2]
    assert station_columns(np.c_[rng.random(len(X)), X[:, 1:]], [0, 1, 2]) == []


@pytest.mark.parametrize(
    ("factor", "is_named", "expected"),
    [(1.0, True, True), (1.5, True, False), (1.5, False, False)],
)
def test_a_gain_is_refused_if_it_harms_unseen_stations(
    rng, monkeypatch, factor, is_named, expected
):
    X = station_rows(rng)
    y = np.sin(X["day"] / 2 + X["lon"]) + np.repeat(rng.normal(size=40), 12)
    monkeypatch.setattr(
        StationPatches, "losses", lambda self, parameters: factor ** len(parameters)
    )
    y += rng.normal(0, 0.1, len(X))
    y += 0.5 * rng.normal(size=12)[X["day"].astype(int)]
    gp = Vecchia("auto").fit(X if is_named else X.to_numpy(), y)
    assert ("a term for lon and lat" in kept(gp)) is expected
    assert ("loss at unseen stations +" in gp.summary()) is not expected


def stage(kernel, value, is_refined=True):
    return SimpleNamespace(
        kernel=kernel,
        evaluation=SimpleNamespace(value=value),
        unrefined_value=value if is_refined else -np.inf,
    )


@pytest.mark.parametrize(("blind_value", "gain"), [(-80.0, 200.0), (-0.5, -0.5)])
def test_a_larger_model_that_ends_far_lower_is_climbed_from_its_own_start(
    blind_value, gain
):
    move = Move("more", lambda terms: [Matern(), *terms], is_blind=True)
    _, (trial,) = select_kernel(
        SimpleNamespace(moves=lambda: [move], is_series=False),
        stage(noisy_matern(), 0.0),
        1000,
        lambda kernel, is_blind, _: stage(kernel, blind_value if is_blind else 200.0),
        None,
    )
    assert trial.gain == gain


@pytest.mark.parametrize(
    ("is_series", "own", "blind", "gain", "expected"),
    [
        (False, 50.0, 80.0, 80.0, ["own", "blind", "refined"]),
        (False, 50.0, 20.0, 50.0, ["own", "blind", "refined"]),
        (False, 0.1, 80.0, 0.1, ["own", "refined"]),
        (False, -50.0, 80.0, -50.0, ["own"]),
        (True, 50.0, 80.0, 80.0, ["own", "blind"]),
        (True, 3.0, 3.5, 3.5, ["own", "blind", "refined"]),
    ],
)
def test_more_starts_and_a_refinement_are_spent_only_where_they_can_matter(
    is_series, own, blind, gain, expected
):
    fits = []

    def fit(kernel, is_blind, least):
        fits.append("refined" if least < np.inf else "blind" if is_blind else "own")
        if is_blind:
            kernel = kernel.clone_with_theta(np.ones(kernel.n_dims))
        return stage(kernel, blind if kernel.theta[0] else own, least < np.inf)

    move = Move("more", lambda terms: [Matern(), *terms], hurdle=-1, has_optima=True)
    repertoire = SimpleNamespace(moves=lambda: [move], is_series=is_series)
    _, (trial,) = select_kernel(repertoire, stage(noisy_matern(), 0.0), 1000, fit, None)
    assert (trial.gain, fits) == (gain, expected)


def test_a_hopeless_trial_is_not_refined():
    gp = refined(noisy_matern()).fit(*field(600)[:2])
    fit = partial(Settings.of(gp).fit, gp._model.data.dataset, gp.kernel_, False)
    value = fit().stages[-1].unrefined_value
    assert fit(value - 1).refinement is not None
    assert fit(value + 1).refinement is None
