"""Numbers, times and gaps mean the same in every container."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import Classifier, Generalized, fixed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

from sklearn_vecchia._input.tables.containers import in_kind
from sklearn_vecchia._input.tables.table import RawTable

FRAMES = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: pa.table(frame).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Dask frame": lambda frame: dd.from_pandas(frame, npartitions=2),
}
ARRAYS = {
    "NumPy": lambda frame: frame.to_numpy(),
    "list": lambda frame: frame.to_numpy(object).tolist(),
    "xarray": lambda frame: xr.DataArray(frame.to_numpy()),
    "Dask array": lambda frame: da.from_array(frame.to_numpy(), chunks=2),
    "lazy xarray": lambda frame: xr.DataArray(
        da.from_array(frame.to_numpy(), chunks=2)
    ),
}
ALL = FRAMES | ARRAYS
KINDS = {
    "number": "numbers",
    "date": "dates",
    "zoned": "dates",
    "duration": "durations",
}


def read_any_table(X):
    return RawTable.of(X).read(lambda _, column: column.as_numbers())


def column(seconds, kind, unit="ns"):
    if kind == "number":
        return pd.Series(seconds) / 86400
    spans = pd.to_timedelta(pd.Series(seconds), unit="s").dt.as_unit(unit)
    if kind == "duration":
        return spans
    dates = (pd.Timestamp(0) + spans).dt.as_unit(unit)
    return (
        dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")
        if kind == "zoned"
        else dates
    )


@given(
    st.lists(st.integers(-2 * 10**9, 2 * 10**9), min_size=1, max_size=6),
    st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=3),
    st.sampled_from(["ms", "us", "ns"]),
)
def test_all_containers_give_equal_results(seconds, kinds, unit):
    frame = pd.DataFrame(
        {f"c{k}": column(seconds, kind, unit) for k, kind in enumerate(kinds)}
    )
    days = np.tile(np.divide(seconds, 86400)[:, None], len(kinds))
    y = np.arange(len(days))
    expected = fixed().fit(frame, y).predict(frame)
    for name, convert in ALL.items():
        table = read_any_table(X := convert(frame))
        assert_allclose(table.values, days, rtol=1e-14, atol=1e-15, err_msg=name)
        assert table.kinds == [KINDS[kind] for kind in kinds], name
        assert table.names == (list(frame) if name in FRAMES else None), name
        assert_array_equal(fixed().fit(X, y).predict(X), expected, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ALL)
def test_a_gap_is_named_in_every_container(name, kind):
    frame = pd.DataFrame({"t": column([0, 60, None, 180], kind)})
    with pytest.raises(ValueError, match="NaN"):
        fixed().fit(ALL[name](frame), np.arange(4))


@pytest.mark.parametrize("dtype", [float, np.int16, "M8[D]"])
@pytest.mark.parametrize("wrap", [np.ma.array, da.from_array, list])
def test_a_mask_is_never_dropped(wrap, dtype):
    masked = np.ma.masked_array(np.arange(4).astype(dtype), [0, 0, 1, 0])[:, None]
    with pytest.raises(ValueError, match="X contains NaN, first at row 2"):
        fixed().fit(wrap(masked), np.arange(4))
    if dtype != "M8[D]":
        with pytest.raises(ValueError, match="y contains NaN, first at row 2"):
            fixed().fit(np.eye(4), wrap(masked[:, 0]))
        # In two dimensions, that is a missing target.
        assert np.isnan(fixed().fit(np.eye(4), wrap(masked)).y_train_[2, 0])


@pytest.mark.parametrize("name", ["pandas", "Arrow", "Dask frame", *ARRAYS])
def test_a_period_stands_for_its_start(name):
    frame = pd.DataFrame({"t": pd.period_range("1969-12", periods=3, freq="M")})
    table = read_any_table(ALL[name](frame))
    assert_array_equal(table.values, [[-31], [0], [31]])
    assert table.kinds == ["dates"]


@pytest.mark.parametrize("wrap", [xr.DataArray, da.from_array, pa.array, pl.Series])
def test_targets_and_variances_in_any_container(wrap, rng):
    X, y = rng.random((9, 2)), rng.random(9)
    expected = fixed().fit(X, y, y, y).predict(X)
    assert_array_equal(fixed().fit(X, *[wrap(y)] * 3).predict(X), expected)
    assert_array_equal(fixed().fit(X, y, y[:, None], y[:, None]).predict(X), expected)


def test_a_dataset_is_refused_with_a_way_out():
    with pytest.raises(TypeError, match="to_dataframe"):
        fixed().fit(xr.Dataset({"a": ("row", [1.0, 2.0])}), [1, 2])


@pytest.mark.parametrize("name", ["pandas", "polars", "Arrow", "NumPy"])
def test_a_maps_grid_goes_back_to_the_users_kinds(name):
    frame = pd.DataFrame({kind: column([0, 4000, 90000], kind, "us") for kind in KINDS})
    table = read_any_table(X := ALL[name](frame))
    again = in_kind(table.values, table.kinds, X)
    assert type(again) is type(X)
    assert read_any_table(again).kinds == table.kinds
    assert_array_equal(read_any_table(again).values, table.values)
    assert name == "NumPy" or again.equals(X)


@pytest.mark.parametrize("name", FRAMES)
def test_names_are_checked_before_values_in_every_frame(name):
    frame, convert = pd.DataFrame({"a": [1.0, 2.0], "b": [4.0, 3.0]}), FRAMES[name]
    gp = fixed().fit(convert(frame), [0, 1])
    assert gp.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="same order"):
        gp.predict(convert(frame[["b", "a"]]))
    with pytest.raises(ValueError, match="unseen at fit time:\n- c\n"):
        gp.predict(convert(frame.assign(c=np.nan)))
    with pytest.raises(ValueError, match=r"row 1, column 'b'.*imputer"):
        gp.predict(convert(frame.assign(b=[1.0, np.nan])))
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        gp.predict(frame.to_numpy())


@pytest.mark.parametrize("kind", [fixed, Classifier, Generalized])
def test_scikit_learns_check_of_column_names(kind):
    check_dataframe_column_names_consistency("gp", kind().set_params(optimizer=None))


@pytest.mark.parametrize("levels", [["clay", None, "sand"], [1.5, None, 2.5]])
@pytest.mark.parametrize("name", ["pandas", "pandas on Arrow", "Arrow", "Arrow batch"])
def test_a_gap_among_categories_is_no_level(name, levels):
    frame = pd.DataFrame({"east": [0.0, 1.0, 2.0], "soil": pd.Categorical(levels)})
    with pytest.raises(ValueError, match=r"NaN.*row 1"):
        fixed(covariates=["soil"]).fit(FRAMES[name](frame), [0, 1, 2])
    with pytest.raises(ValueError, match=r"(NaN|missing label).*row 1"):
        Classifier().fit(frame[["east"]], pa.table(frame)["soil"])


@pytest.mark.parametrize("calendar", ["standard", "noleap", "all_leap", "360_day"])
def test_a_model_calendar_gives_the_real_dates_of_the_same_names(calendar):
    times = xr.date_range(
        "2023", periods=1500, freq="12h", calendar=calendar, use_cftime=True
    )
    days, _, kinds = read_any_table(pd.DataFrame({"t": times}))
    assert kinds == ["dates"]
    assert (np.diff(days[:, 0]) > 0).all()
    is_real = times.month != 2
    named = pd.to_datetime([time.isoformat() for time in times[is_real]])
    assert_allclose(days[is_real], read_any_table(pd.DataFrame({"t": named})).values)


def test_a_narrow_sparse_matrix_is_its_dense_one(rng):
    X, y = OneHotEncoder().fit_transform(rng.integers(0, 4, (30, 2))), rng.random(30)
    expected = fixed().fit(X.toarray(), y).predict(X.toarray())
    assert_array_equal(fixed().fit(X, y).predict(X), expected)
