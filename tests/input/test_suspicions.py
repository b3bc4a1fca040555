"""Valid input that probably means something else gets a warning, and no other does."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import Vecchia, fixed, waves
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_selection import SelectFromModel
from sklearn.gaussian_process.kernels import WhiteKernel

from sklearn_vecchia.kernels import Columns, Matern, SpaceTimeMatern

X, Y = waves(200)
IS_SPOILED = np.arange(200) % 50 == 0


@pytest.mark.parametrize("fill", [-9999, -999, -999.9, -32768, 65535, 9.96921e36, 1e20])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_fill_values_are_named_and_counted(fill, dtype):
    spoiled = np.where(IS_SPOILED, fill, Y).astype(dtype)
    pattern = f"holds {fill:g} in 4 row.*fill value".replace("+", ".")
    with pytest.warns(UserWarning, match=f"^y {pattern}") as caught:
        fixed().fit(X, spoiled)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match=f"Column 'b' of X {pattern}"):
        fixed().fit(pd.DataFrame({"a": X[:, 0], "b": spoiled}), Y)
    gp = fixed().fit(X, spoiled, sample_weight=~IS_SPOILED)
    with pytest.warns(UserWarning, match=f"Column 1 of X {pattern}"):
        gp.predict(np.c_[X[:, 0], spoiled][IS_SPOILED])


def test_a_fill_value_below_elevations_is_noticed():
    with pytest.warns(UserWarning, match="-999 in 4"):
        fixed().fit(X, np.where(IS_SPOILED, -999, 4000 * X[:, 0]))


@pytest.mark.parametrize(
    "values",
    [
        np.arange(-999, -799),
        np.arange(9800, 10_000),
        np.linspace(-9999, 0, 200),
        np.geomspace(1, 9999, 200),
        np.full(200, -999),
    ],
)
def test_data_that_really_lies_there_is_taken_quietly(values):
    gp = fixed().fit(np.c_[values, X], values)
    assert_array_equal(gp.y_train_, values)
    assert np.isfinite(gp.predict(gp.X_train_[[0, -1]])).all()


def test_a_column_that_changes_kind_is_named_but_still_read():
    days = np.arange(200) + 18000
    dates, numbers = (
        pd.DataFrame({"t": days.astype("M8[D]")}),
        pd.DataFrame({"t": days}),
    )
    gp = pickle.loads(pickle.dumps(fixed().fit(dates, Y)))
    with pytest.warns(
        UserWarning, match="'t' of X held dates in fit, but now holds numbers"
    ):
        assert_array_equal(gp.predict(numbers), gp.predict(dates))
    with pytest.warns(UserWarning, match="held numbers in fit, but now holds dates"):
        fixed().fit(numbers, Y).sample_y(dates)
    with pytest.warns(UserWarning, match="now holds durations"):
        gp.predict(dates - pd.Timestamp(0))


@pytest.mark.parametrize(
    "names",
    [
        ("lat", "lon"),
        ("Latitude", "x"),
        ("y", "station_lng"),
        ("decimalLatitude", "decimalLongitude"),
    ],
)
def test_latitude_first_is_named(names):
    frame = pd.DataFrame({"height": Y, names[0]: X[:, 0], names[1]: X[:, 1], "t": Y})
    sphere = Matern(metric="chordal")
    for kernel, covariates in [
        (SpaceTimeMatern(metric="chordal"), ["height"]),
        (Columns(sphere, [1, 2]), None),
    ]:
        with pytest.warns(
            UserWarning, match=f"then latitude, but gets the columns '{names[0]}'"
        ):
            fixed(kernel + WhiteKernel(), covariates=covariates).fit(frame, Y)
    fixed(Columns(sphere, [2, 1]) + WhiteKernel()).fit(frame, Y)
    fixed(Columns(sphere, [0, 1]) + WhiteKernel()).fit(
        frame.set_axis(["plateau", "along", "a", "b"], axis=1), Y
    )


def test_targets_of_unlike_scale():
    targets = np.c_[1e5 * Y, 0 * Y, 1e-3 * Y]
    with pytest.warns(UserWarning, match="Targets 0 and 2.*normalize_y=True"):
        Vecchia().fit(X, targets)
    std = Vecchia(normalize_y=True).fit(X, targets[:, ::2]).predict(X, True)[1]
    assert_allclose(std[:, 0], 1e8 * std[:, 1])
    Vecchia().fit(X, np.c_[Y, 3 * Y + 1e6])


@pytest.mark.parametrize("prediction", ["pointwise", "joint"])
@pytest.mark.parametrize(
    ("trained", "mean", "named"),
    [
        (np.zeros(200), "constant", "'x3'"),
        (np.zeros(200), "zero", "'x3'"),
        (np.full(200, 1e6 / 3), "constant", "'x3'"),
        (5 - 2 * Y, "constant", "'x3'"),
        (X[:, 0] + X[:, 1], "linear", "'x0', 'x1', 'x3'"),
    ],
)
def test_a_direction_that_training_could_not_identify(trained, mean, named, prediction):
    table = np.c_[X, Y, trained]
    gp = fixed(covariates=[2, 3], mean=mean, prediction=prediction).fit(table, Y)
    gp.predict(3 * table[:-1] - 2 * table[1:])
    table[:7, 3] += 0.01
    with pytest.warns(UserWarning, match=f"In 7 row.*covariates.*{named}"):
        gp.predict(table)


def test_coefficients_are_named_and_can_select_columns(rng):
    frame = pd.DataFrame(rng.random((200, 3)), columns=["slope", "east", "north"])
    y = 50 * frame["slope"] + Y

    def importance(gp):
        by_name = dict(zip(gp.coef_names_, np.abs(gp.coef_), strict=True))
        return np.array([by_name.get(name, 0.0) for name in gp.feature_names_in_])

    gp = fixed(mean="linear", covariates=["slope"])
    selector = SelectFromModel(gp, importance_getter=importance).fit(frame, y)
    assert selector.estimator_.coef_names_.tolist() == ["east", "north", "slope"]
    assert selector.get_feature_names_out().tolist() == ["slope"]
    assert fixed(covariates=[2]).fit(frame.to_numpy(), y).coef_names_.tolist() == ["x2"]
