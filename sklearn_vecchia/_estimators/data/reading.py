"""Read each column of a training table in the way that its use in the model calls for."""

from enum import Enum, auto
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import CompoundKernel

from ..._covariance import binding
from ..._input.tables import misreadings
from ..._input.tables.column import CATEGORIES, NUMBERS, Column, Reading
from ..._input.tables.names import record_columns
from ..._input.tables.table import RawTable, Table, numbers_in
from .roles import ColumnRoles


class Use(Enum):
    """What the estimator's parameters do with a column."""

    DISTANCE = auto()
    EXPOSURE = auto()
    GROUP = auto()  # only `Categorical` reads it
    COVARIATE = auto()  # a slope for numbers, and an effect for each level of text
    SEARCHED = auto()  # by kernel="auto": a distance for numbers, a group for text
    OPAQUE = auto()  # a user's own kernel reads it
    UNREAD = auto()


# How many distinct numbers or dates are plausible as labels. A fixed effect for each of
# a dozen months or surveys is a sound model, but as groups they lose their order.
_MOST_LEVELS = {Use.COVARIATE: 12, Use.SEARCHED: 2, Use.GROUP: np.inf}


def read_training_table(estimator: Any, X: Any) -> Table:
    """Read the `X` of `fit`, and record its columns on the estimator."""
    if (
        binding.has_targets(estimator.kernel)
        and getattr(estimator, "targets", "") != "correlated"
    ):
        raise ValueError(
            "A Coregion outside Columns is between the targets, so it needs a regressor "
            "with targets='correlated'. For the levels of a column, use "
            "Columns(Coregion(), column)."
        )
    if isinstance(estimator.kernel, CompoundKernel):
        raise ValueError(
            "kernel is a CompoundKernel, as the kernel_ of a fit with several fields is. "
            "Pass one of its kernels, such as kernel_.kernels[0]."
        )
    table = read_by_use(estimator, X)
    record_columns(estimator, table.names, len(table.kinds))
    return table


def read_by_use(estimator: Any, X: Any) -> Table:
    """Read `X` for an estimator that has not been fitted to it, and warn of misreadings."""
    raw = RawTable.of(X, estimator)
    uses = _uses(estimator, raw.names, raw.n_columns)
    table = raw.read(lambda position, column: _read(column, uses[position]))
    for position, title in enumerate(table.titles):
        if uses[position] in (Use.DISTANCE, Use.COVARIATE, Use.SEARCHED):
            # A table of nothing but its index is a series.
            name = table.names[position] if table.names and len(uses) > 1 else None
            reading = Reading(table.values[:, position], table.kinds[position])
            misreadings.warn_of_numbers(name, title, reading)
    return table


def _uses(estimator: Any, names: list[str] | None, n_columns: int) -> list[Use]:
    roles = ColumnRoles.of(estimator, names, n_columns)
    seen = roles.seen(n_columns)
    uses = dict.fromkeys(roles.covariates, Use.COVARIATE) | {
        roles.exposure: Use.EXPOSURE
    }
    if estimator.kernel is None or isinstance(estimator.kernel, str):
        use = Use.DISTANCE if estimator.kernel is None else Use.SEARCHED
        uses |= dict.fromkeys(seen, use)
    else:
        kernel = roles.positioned(estimator.kernel, names, n_columns)
        read = binding.columns_read(kernel, len(seen))
        # Where several parts read a column, the last of these decides.
        uses |= {seen[at]: Use.GROUP for at in read.compared}
        uses |= {seen[at]: Use.OPAQUE for at in read.opaque}
        uses |= {seen[at]: Use.DISTANCE for at in read.measured}
    default = Use.COVARIATE if estimator.mean == "linear" else Use.UNREAD
    return [uses.get(column, default) for column in range(n_columns)]


def _read(column: Column, use: Use) -> Reading:
    if use is Use.DISTANCE:
        return numbers_in(
            column,
            "holds text, in which the kernel cannot measure distances",
            "Name it in covariates, give it to Columns(Categorical(), ...) alone, or "
            "drop it.",
        )
    if use is Use.EXPOSURE:
        return numbers_in(column, "is the exposure, but holds text, not numbers")

    is_group = use is Use.GROUP or (use is Use.SEARCHED and column.is_category)
    reading = column.as_labels() if is_group else column.as_numbers_or_labels()
    if use not in _MOST_LEVELS:
        return reading
    if isinstance(reading.kind, tuple):
        misreadings.warn_of_labels(column, reading.kind, _MOST_LEVELS[use])
    elif not is_group and reading.kind in (NUMBERS, CATEGORIES):
        effect = "get one slope" if use is Use.COVARIATE else "serve as a coordinate"
        misreadings.warn_of_codes(column, reading.values, effect)
    elif use is Use.COVARIATE:
        misreadings.warn_of_time_categories(column, reading)
    return reading
