"""A user's `X`, before and after its columns are read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from ..._compiled.jit import Flags, Floats
from ..limits import MAX_ROWS, LimitError, check_magnitude, require_memory
from .column import NUMBERS, Column, Kind, Reading, title_of
from .containers import as_array, column_names, columns_of, headers, in_memory, is_frame
from .spelling import misspelling

# A kernel reads every column of every pair of rows, so sparsity saves it nothing.
_MOST_SPARSE_COLUMNS = 1000


class Table(NamedTuple):
    """Finite floats, and what they no longer show."""

    values: Floats
    names: list[str] | None
    kinds: list[Kind]

    @property
    def titles(self) -> list[str]:
        return [title_of(name) for name in self.names or range(len(self.kinds))]

    def rows(self, is_kept: Flags) -> Self:
        return self._replace(values=self.values[is_kept])

    def with_levels_of(self, is_kept: Flags, known: list[Kind] | None = None) -> Self:
        """Forget the levels that neither these rows nor the `known` kinds have.

        Known levels have the first codes. The other rows are left with arbitrary ones.
        """
        values, kinds = self.values, list(self.kinds)
        for column, levels in enumerate(self.kinds):
            if not isinstance(levels, tuple) or is_kept.all():
                continue
            codes = self.values[:, column].astype(int)
            n_known = len(known[column]) if known else 0
            used = np.union1d(np.arange(n_known), codes[is_kept])
            if 0 < len(used) < len(levels):
                values = values.copy() if values is self.values else values
                values[:, column] = np.searchsorted(used, codes) % len(used)
                kinds[column] = tuple(levels[code] for code in used)
        return self._replace(values=values, kinds=kinds)


@dataclass(frozen=True, eq=False)
class RawTable:
    """A data frame or an array of two dimensions, whose cells have not been looked at."""

    data: Any
    names: list[str] | None

    @classmethod
    def of(cls, X: Any, estimator: BaseEstimator | None = None) -> Self:
        """Bring `X` into memory, and check its shape."""
        if isinstance(X, cls):
            return X
        if type(X) is np.ndarray and X.ndim == 2 and X.size and len(X) <= MAX_ROWS:
            return cls(X, None)
        X = in_memory(X)
        if sparse.issparse(X):
            X = _dense(X)
        elif not is_frame(X) and not isinstance(X, np.matrix):
            X = _as_rows(X)
        if isinstance(X, np.matrix) or len(X.shape) != 2 or 0 in X.shape:
            # scikit-learn refuses these, in the words that its users know.
            refused = np.empty(X.shape) if is_frame(X) else X
            check_array(refused, dtype=None, input_name="X", estimator=estimator)
        if X.shape[0] > MAX_ROWS:
            raise LimitError(f"X has {X.shape[0]:,} rows; the limit is {MAX_ROWS:,}.")
        types = {type(header).__name__ for header in headers(X)}
        if (names := column_names(X)) is None and "str" in types:
            raise TypeError(
                "Feature names are only supported if all input features have string "
                f"names, but X has names of the types {sorted(types)}. Convert them, as "
                "with X.columns = X.columns.astype(str)."
            )
        return cls(X, names)

    @property
    def n_columns(self) -> int:
        return int(self.data.shape[1])

    def read(self, read_column: Callable[[int, Column], Reading]) -> Table:
        """Convert with ``read_column(position, column)``. An array of floats needs none."""
        kinds: list[Kind] = [NUMBERS] * self.n_columns
        if not is_frame(self.data) and self.data.dtype.kind == "f":
            values = self.data.astype(np.float64, copy=False)
        else:
            values = np.empty(self.data.shape)
            for position, column in enumerate(self._columns()):
                values[:, position], kinds[position] = read_column(position, column)
        check_magnitude(values, "X", self.names)
        return Table(values, self.names, kinds)

    def _columns(self) -> list[Column]:
        if is_frame(self.data):
            return columns_of(self.data)
        return [Column(position, cells) for position, cells in enumerate(self.data.T)]


def read_numbers(X: Any) -> Floats:
    """Convert a table of numbers and times, whatever its columns."""

    def read_column(_: int, column: Column) -> Reading:
        return numbers_in(column, "holds text", "Drop it, or encode it as numbers.")

    return RawTable.of(X).read(read_column).values


def numbers_in(column: Column, refusal: str, cure: str = "") -> Reading:
    """Read a column that must not hold labels, or say what is wrong with its text."""
    if (reading := column.as_numbers()) is not None:
        return reading
    if (fault := misspelling(column)) is not None:
        cure = f"It looks like {fault.meaning}, but {fault.where}. {fault.cure}"
    raise ValueError(f"{column.title} {refusal}. {cure}".strip())


def _as_rows(X: Any) -> Any:
    try:
        array = as_array(X)
    except ValueError as error:
        raise ValueError(f"X must have rows of equal length: {error}") from error
    if not isinstance(X, list | tuple) or not array.size:
        return array
    # NumPy gives a list one type, which turns numbers into text or rounds long integers.
    is_rounded = array.dtype.kind == "f" and np.abs(array).max() >= 2**53
    return np.array(X, object) if array.dtype.kind == "U" or is_rounded else array


def _dense(X: Any) -> Any:
    cure = (
        "In place of one-hot columns, pass the labels themselves, and name them in "
        "covariates or give them to Columns(Categorical(), ...)."
    )
    if X.shape[-1] > _MOST_SPARSE_COLUMNS:
        raise TypeError(
            f"Sparse data was passed for X, with {X.shape[-1]:,} columns, but it is made "
            f"dense and may have at most {_MOST_SPARSE_COLUMNS:,}. {cure}"
        )
    require_memory(8 * np.prod(X.shape, dtype=float), "A dense copy of X", cure)
    return X.toarray(order="C")
