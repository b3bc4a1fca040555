"""Turn what users pass into clean arrays, or say what is wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from .._backends import spans
from .._compiled.jit import Floats, Integers
from .._sklearn import check_parameters
from .limits import check_magnitude
from .tables.column import Column, is_missing
from .tables.containers import as_array, column_names, in_memory
from .tables.names import record_columns
from .tables.spelling import misspelling
from .tables.table import RawTable, read_numbers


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


def read_points(step: BaseEstimator, X: Any) -> Floats:
    """Convert the `X` of an ordering or a search to floats, and record its columns."""
    if sparse.issparse(X):
        raise TypeError("Sparse data was passed for X, but dense data is required.")
    raw = RawTable.of(X, step)
    record_columns(step, raw.names, raw.n_columns)
    return read_numbers(raw)


def is_dask_array(X: Any) -> bool:
    """Tell without importing Dask."""
    return hasattr(X, "__dask_graph__") and hasattr(X, "rechunk")


def read_targets(y: Any, n_rows: int, may_be_missing: bool = False) -> Floats:
    """Convert `y` to floats, with one row per row of `X`. A table `may_be_missing` some."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    array = _read_floats(y, "y", may_be_missing)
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


def read_per_row(values: Any, n_rows: int, name: str, like: str = "y") -> Floats:
    """Read one variance or weight, or one per row, into an array of either length."""
    array = np.atleast_1d(_read_floats(values, name))
    if array.shape not in [(1,), (n_rows,), (n_rows, 1)]:
        raise ValueError(
            f"{name} must be a scalar or an array with same number of entries as {like}. "
            f"Got shape {array.shape} for {n_rows} rows, which take one entry each."
        )
    if array.min() < 0:
        raise ValueError(
            f"{name} must be non-negative, but entry {array.argmin()} is the negative "
            f"{'weight' if 'weight' in name else 'variance'} {array.min():g}."
        )
    return array.ravel()


def read_errors(y_true: Any, y_mean: Any, y_std: Any) -> tuple[Floats, Floats]:
    """Read predictions, and return their errors and standard deviations, flat.

    Missing targets are left out.
    """
    named = {"y_true": y_true, "y_mean": y_mean, "y_std": y_std}
    arrays = [
        np.atleast_1d(_read_floats(values, name, may_be_missing=True))
        for name, values in named.items()
    ]
    if len({(len(array), array.size) for array in arrays}) > 1 or not arrays[0].size:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(
            f"y_true, y_mean and y_std must have one non-empty shape, got {shapes}."
        )
    if not (is_present := ~np.isnan(arrays[0].ravel())).any():
        raise ValueError("y_true has no values, so there is nothing to score.")
    observed, mean, std = (array.ravel()[is_present] for array in arrays)
    check_magnitude(mean, "y_mean")
    check_magnitude(std, "y_std")
    if std.min() < 0:
        raise ValueError(f"y_std must be non-negative, but holds {std.min():g}.")
    return observed - mean, std


def read_levels(quantiles: Any) -> Floats:
    """Read one probability, or a list of them."""
    levels = np.asarray(quantiles, dtype=float)
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles must be numbers strictly between 0 and 1, got {quantiles!r}."
        )
    return levels


def read_theta(theta: Any, n_dims: int) -> Floats:
    """Read a kernel's free hyperparameters."""
    array = np.atleast_1d(_read_floats(theta, "theta"))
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


def _read_floats(values: Any, name: str, may_be_missing: bool = False) -> Floats:
    if sparse.issparse(values):
        raise TypeError(
            f"Sparse data was passed for {name}, but dense data is required."
        )
    values = in_memory(values)
    try:
        array = as_array(values)
        if array.dtype.kind in "cmM":
            kind = "Complex" if array.dtype.kind == "c" else "Datetime"
            raise ValueError(f"{kind} data not supported")
        if may_be_missing and array.ndim == 2 and array.dtype == object:
            array = np.where(np.vectorize(is_missing, [bool])(array), np.nan, array)
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        cause = _misspelled(values, name) or error
        raise ValueError(f"{name} must hold numbers, none missing: {cause}") from error
    has_gaps = may_be_missing and array.ndim == 2
    present = np.where(np.isnan(array), 0.0, array) if has_gaps else array
    check_magnitude(present, name, column_names(values))
    return array


def _misspelled(values: Any, name: str) -> str | None:
    """Find the cell at fault in numbers that arrived as text."""
    cells, names = np.array(values, object), column_names(values)
    if cells.ndim not in (1, 2):
        return None
    for position, column_cells in enumerate(cells.reshape(len(cells), -1).T):
        column = Column(names[position] if names else position, column_cells)
        selection = f"{name}[{column.name!r}]" if names else name
        if column.holds_text and (fault := misspelling(column, selection)):
            return f"in {selection}, {fault.where}. {fault.cure}"
    return None
