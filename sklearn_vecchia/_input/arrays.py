"""Turn what users pass into clean arrays, or say what is wrong with it."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._backends import spans
from .._compiled.jit import Floats, Integers
from .._sklearn import check_parameters
from .limits import MAX_ROWS, LimitError

# Squares and products of squares of anything smaller stay finite.
_LARGEST_MAGNITUDE = 1e100
_TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


@contextmanager
def unchanged_on_failure(estimator: BaseEstimator) -> Iterator[None]:
    """Validate the parameters, and restore every attribute if the block raises."""
    before = dict(vars(estimator))
    try:
        check_parameters(estimator)
        yield
    except BaseException:
        estimator.__dict__ = before
        raise


def column_names(X: Any) -> list[str] | None:
    """Return a data frame's column names, if they are all text."""
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def read_features(estimator: BaseEstimator, X: Any, *, reset: bool) -> Floats:
    """Convert `X` to finite floats, times to days since 1970, and check its columns."""
    array = read_rows(X, estimator)
    if not reset and not hasattr(estimator, "n_features_in_"):  # the prior takes any
        return array
    validate_data(
        estimator,
        X if hasattr(X, "columns") else array,
        reset=reset,
        skip_check_array=True,
    )
    return array


def read_rows(X: Any, estimator: BaseEstimator | None = None) -> Floats:
    """Convert `X` as `read_features` does, whatever its columns."""
    array = check_array(
        _with_numeric_columns(X),
        dtype=np.float64,
        input_name="X",
        estimator=estimator,
        ensure_all_finite=False,
    )
    if len(array) > MAX_ROWS:
        raise LimitError(f"X has {len(array):,} rows; the limit is {MAX_ROWS:,}.")
    _check_magnitude(array, "X")
    return array


def is_dask_array(X: Any) -> bool:
    """Tell without importing Dask."""
    return hasattr(X, "__dask_graph__") and hasattr(X, "map_blocks")


def stand_in_row(X: Any) -> Floats:
    """Make a row whose shape can be validated without computing a lazy array."""
    return np.zeros((1, *X.shape[1:]))


def read_targets(y: Any, n_rows: int) -> Floats:
    """Convert `y` to finite floats, with one row per row of `X`."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    array = _read_numbers(y, "y")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"y must have shape (n_samples,) or (n_samples, n_targets), got {array.shape}."
        )
    if len(array) != n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {n_rows} and y has {len(array)}."
        )
    return array


def read_variances(values: Any, n_rows: int, name: str) -> Floats:
    """Read one variance, or one per row, into an array of either length."""
    array = np.atleast_1d(_read_numbers(values, name))
    if array.shape not in [(1,), (n_rows,)]:
        raise ValueError(
            f"{name} must be a scalar or an array with same number of entries as y. "
            f"Got shape {array.shape} for {n_rows} rows."
        )
    if array.min() < 0:
        raise ValueError(
            f"{name} must be non-negative, but entry {array.argmin()} is the negative "
            f"variance {array.min():g}."
        )
    return array


def read_errors(y_true: Any, y_mean: Any, y_std: Any) -> tuple[Floats, Floats]:
    """Read predictions, and return their errors and standard deviations, flat."""
    named = {"y_true": y_true, "y_mean": y_mean, "y_std": y_std}
    arrays = [
        np.atleast_1d(_read_numbers(values, name)) for name, values in named.items()
    ]
    if len({(len(array), array.size) for array in arrays}) > 1 or not arrays[0].size:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(
            f"y_true, y_mean and y_std must have one non-empty shape, got {shapes}."
        )
    observed, mean, std = (array.ravel() for array in arrays)
    if std.min() < 0:
        raise ValueError(f"y_std must be non-negative, but holds {std.min():g}.")
    return observed - mean, std


def read_theta(theta: Any, n_dims: int) -> Floats:
    """Read a kernel's free hyperparameters."""
    array = np.atleast_1d(_read_numbers(theta, "theta"))
    if array.shape != (n_dims,):
        raise ValueError(f"theta must have shape ({n_dims},), got {array.shape}.")
    return array


def read_neighbor_indices(
    indices: Any, name: str, n_rows: int | None = None
) -> Integers:
    """Check that each row lists earlier positions, or -1."""
    array = np.asarray(indices)
    if array.ndim != 2 or not len(array) or n_rows not in (None, len(array)):
        raise ValueError(
            f"{name} must have shape ({n_rows or 'n_samples'}, "
            f"n_neighbors), got {array.shape}."
        )
    if array.shape[1] == 0:
        return np.full((len(array), 1), -1, np.int32)
    check_whole_numbers(array, name)
    for span in spans(len(array), 2**16):
        is_wrong = (
            array[span] >= np.arange(span.start, span.stop, dtype=np.int32)[:, None]
        )
        is_wrong |= array[span] < -1
        if is_wrong.any():
            row, rank = np.argwhere(is_wrong)[0] + (span.start, 0)
            raise ValueError(
                f"{name} gives position {row} the neighbor {array[row, rank]}, but each "
                "neighbor must be an earlier position, or -1 for padding."
            )
    return array.astype(np.int32, copy=False)


def check_whole_numbers(array: Any, name: str) -> None:
    """Refuse an array that cannot serve as indices."""
    kind = array.dtype.kind
    if kind in "iu" or (
        kind == "f" and np.isfinite(array).all() and not (array % 1).any()
    ):
        return
    raise ValueError(
        f"{name} must hold integers, got {array.dtype} values that are not."
    )


def _read_numbers(values: Any, name: str) -> Floats:
    if sparse.issparse(values):
        raise TypeError(
            f"Sparse data was passed for {name}, but dense data is required."
        )
    values = _mask_as_nan(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            kind = "Complex" if array.dtype.kind == "c" else "Datetime"
            raise ValueError(f"{kind} data not supported")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, none missing: {error}") from error
    _check_magnitude(array, name)
    return array


def _check_magnitude(array: Floats, name: str) -> None:
    if not array.size or max(array.max(), -array.min()) <= _LARGEST_MAGNITUDE:
        return
    array = np.atleast_1d(array)
    place = np.argwhere(~(np.abs(array) <= _LARGEST_MAGNITUDE))[0]
    value = array[tuple(place)]
    where = ", column ".join(map(str, place))
    if np.isnan(value):
        problem, cure = "NaN", "Drop or fill in the missing values."
    elif np.isinf(value):
        problem, cure = "infinity", "All values must be finite."
    else:
        problem, cure = f"{value:g}, a value too large to square", "Is it a fill value?"
    raise ValueError(f"Input {name} contains {problem}, first at row {where}. {cure}")


def _mask_as_nan(values: Any) -> Any:
    """Keep NumPy from dropping a mask and exposing the fill values under it."""
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    return values


def _with_numeric_columns(X: Any) -> Any:
    if hasattr(X, "columns") and len(getattr(X, "shape", ())) == 2 and X.shape[1]:
        if hasattr(X, "iloc"):
            columns = [X.iloc[:, index] for index in range(X.shape[1])]
        else:
            columns = [X[name] for name in column_names(X) or X.column_names]
        names = column_names(X) or range(len(columns))
    else:
        X = _mask_as_nan(X)
        if isinstance(X, list | tuple):
            try:
                X = np.asarray(X)
            except ValueError as error:
                raise ValueError(
                    f"X must have rows of equal length: {error}"
                ) from error
        if not isinstance(X, np.ndarray) or X.ndim != 2 or X.dtype.kind not in "OUSMm":
            return X
        columns, names = list(X.T), range(X.shape[1])
    numeric = np.empty(X.shape)
    for index, (column, name) in enumerate(zip(columns, names, strict=True)):
        numeric[:, index] = _numeric_column(column, name)
    return numeric


def _numeric_column(column: Any, name: Any) -> Floats:
    if (
        getattr(column.dtype, "tz", None) is not None
    ):  # pandas, without boxing each time
        column = column.dt.tz_convert(None)
    values = np.asarray(column)
    if values.dtype == object and hasattr(column, "isna"):
        values = column.to_numpy(object, na_value=None)
    if values.dtype == object and any(isinstance(item, _TIME_TYPES) for item in values):
        values = np.array([_as_numpy_time(item, name) for item in values])
    if values.dtype.kind in "Mm":
        return _days(values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in column {name!r} of X.")
    try:
        return values.astype(np.float64, copy=False)
    except ValueError as error:
        raise ValueError(
            f"Column {name!r} of X holds text ({error}). Drop it, encode it as numbers, "
            "or parse it as dates."
        ) from error
    except TypeError as error:
        raise TypeError(f"Column {name!r} of X is not numeric: {error}") from error


def _as_numpy_time(item: Any, name: Any) -> Any:
    if not isinstance(item, _TIME_TYPES) or item != item:
        raise ValueError(
            f"Column {name!r} of X holds times, but also {item!r}, which is missing "
            "(NaN) or not a time."
        )
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return np.datetime64(item) if isinstance(item, datetime.date) else item


def _days(times: Any) -> Floats:
    """Count whole days apart from the rest, so that every resolution rounds alike."""
    if times.dtype.kind == "M":
        days_or_finer = np.promote_types(times.dtype, "M8[D]")
        times = times.astype(days_or_finer) - np.datetime64(0, "D")
    whole_days = times.astype("m8[D]")
    day = np.timedelta64(1, "D")
    return whole_days / day + (times - whole_days) / day
