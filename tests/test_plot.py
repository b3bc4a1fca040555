import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import Vecchia, conditioning_sets, field, fixed, noisy_matern
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_vecchia import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_maps_show_the_predictions_the_right_way_round():
    rows, y, _ = field(100, n_columns=3)
    X = pd.DataFrame(rows, columns=["east", "depth", "north"])
    pipeline, (_, axes) = (
        make_pipeline(StandardScaler(), fixed()).fit(X, y),
        plt.subplots(1, 2),
    )
    display = plot.PredictionMapDisplay.from_estimator(
        pipeline, X, features=["east", "north"], grid_resolution=6, ax=axes
    )
    corner = pd.DataFrame(
        [[X.east.max(), X.depth.median(), X.north.min()]], columns=X.columns
    )
    drawn = [ax.collections[0].get_array()[0, -1] for ax in axes]
    assert_allclose(drawn, np.ravel(pipeline.predict(corner, return_std=True)))
    assert (display.ax_[1].get_xlabel(), display.ax_[1].get_ylabel()) == (
        "east",
        "north",
    )
    assert len(display.figure_.axes) == 4


def test_a_pipeline_gets_dates_on_the_grid():
    X = pd.DataFrame(
        {"x": np.arange(20.0), "t": pd.date_range("2020-01-01", periods=20)}
    )
    days = FunctionTransformer(lambda table: table.assign(t=table.t.dt.day))
    pipeline = make_pipeline(days, fixed()).fit(X, X.x)
    display = plot.PredictionMapDisplay.from_estimator(pipeline, X, grid_resolution=20)
    assert_allclose(display.mean.diagonal(), pipeline.predict(X))


def test_calibration_tells_a_true_model_from_an_overconfident_one():
    X, y, _ = field(2500)
    true, bold = (
        fixed(noisy_matern(variance=2 * k, noise=0.1 * k)).fit(X[:500], y[:500])
        for k in (1, 0.25)
    )
    first = plot.CalibrationDisplay.from_estimator(true, X[500:], y[500:], name="true")
    second = plot.CalibrationDisplay.from_estimator(
        bold, X[500:], y[500:], name="bold", ax=first.ax_
    )
    assert_allclose(first.coverage, first.levels, atol=0.04)
    assert (second.coverage < second.levels)[1:].all()
    assert first.ax_.get_legend_handles_labels()[1] == ["Ideal", "true", "bold"]


def test_the_ordering_shows_the_whole_conditioning_set():
    gp = fixed(n_neighbors=12).fit(*field(400)[:2])
    display = plot.OrderingDisplay.from_estimator(gp, 150)
    assert (
        sorted([*display.neighbors, *display.gained])
        == conditioning_sets(gp.neighbors_, gp.groups_)[150]
    )
    assert_array_equal(
        display.ax_.collections[-1].get_offsets()[0], gp.X_train_[gp.order_[150]]
    )


def test_the_variogram_of_the_true_model_matches(rng):
    X, kernel = 100 * rng.random((40_000, 2)), noisy_matern(1.5, nu=0.5, noise=0.3)
    gp = fixed(kernel).fit(
        X, Vecchia(kernel, n_neighbors_predict=30).sample_y(X)[:, 0] + 7
    )
    display = plot.VariogramDisplay.from_estimator(gp, max_distance=10, n_bins=10)
    assert_allclose(
        display.fitted, 2.3 - 2 * np.exp(-display.distances / 1.5), rtol=0.02
    )
    assert_allclose(display.empirical, display.fitted, rtol=0.12)
    assert len(display.distances) == 10
    assert display.ax_.get_xlabel() == "Distance (units of X)"


def test_estimates_are_drawn_against_the_neighbor_count():
    X, y, _ = field(300)
    gp = Vecchia(noisy_matern(), n_neighbors=[3, 9, 27]).fit(X, y)
    display = plot.NeighborCountDisplay.from_estimator(gp)
    noise = np.array([stage["kernel"].k2.noise_level for stage in gp.history_])
    assert_allclose(display.estimates["WhiteKernel.noise_level"], noise)
    assert_allclose(
        display.ax_.lines[-1].get_data(),
        [[3, 9, 27], 100 * (noise / noise[-1] - 1)],
        atol=1e-9,
    )
    with pytest.raises(ValueError, match="one stage"):
        plot.NeighborCountDisplay.from_estimator(fixed().fit(X, y))


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(NotFittedError):
        plot.VariogramDisplay.from_estimator(Vecchia())
    with pytest.raises(TypeError, match="last step"):
        plot.OrderingDisplay.from_estimator(make_pipeline(Vecchia()))
    with pytest.raises(ValueError, match="ax must hold 2"):
        plot.PredictionMapDisplay.from_estimator(
            Vecchia(), np.eye(2), grid_resolution=2, ax=plt.gca()
        )
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plot.CalibrationDisplay(np.ones(1), np.ones(1)).plot()
