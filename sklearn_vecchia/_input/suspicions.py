"""Warn of input that is valid, but probably does not mean what it says."""

import re
from collections.abc import Sequence

import numpy as np

from .._compiled.jit import Flags, Floats
from .caller import warn_caller
from .tables.column import CATEGORIES, NUMBERS, Kind

_FILL_VALUES = np.array([
    -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 9999, 9999.9, 99999, 999999,
    -(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1,
    9.969209968386869e36, -9.969209968386869e36, 1e20, -1e20, 1e30, -1e30, 1e36, -1e34,
    3.4028235e38, -3.4028235e38,
])  # fmt: skip
_LEAST_FILL = np.abs(_FILL_VALUES).min() - 1
_FEW_ROWS = 100
_LATITUDES = {"lat", "lats", "latitude", "latitudes"}
LONGITUDES = {"lon", "lons", "long", "lng", "longitude", "longitudes"}


def column_ranges(X: Floats) -> Floats:
    """Return each column's least and greatest value, as two rows."""
    if len(X) <= _FEW_ROWS:
        return np.array([X.min(axis=0), X.max(axis=0)])
    # One by one, since NumPy is slow to reduce along many rows of a narrow array.
    return np.transpose([(column.min(), column.max()) for column in X.T])


def warn_of_fill_values(
    columns: Floats, titles: Sequence[str], bounds: Floats | None = None
) -> bool:
    """Name conventional codes for "missing" that stand far from the other values.

    `bounds` holds each column's least and greatest training value, if there are any.
    Returns whether it warned.
    """
    if not columns.size or max(columns.max(), -columns.min()) < _LEAST_FILL:
        return False
    has_warned = False
    for index in np.flatnonzero(_is_fill(column_ranges(columns)).any(axis=0)).tolist():
        values, counts = np.unique(columns[:, index], return_counts=True)
        is_fill = _is_fill(values)
        others = (
            values[~is_fill]
            if bounds is None
            else np.r_[values[~is_fill], bounds[:, index]]
        )
        if not len(others):
            continue
        low, high = others.min(), others.max()
        for value, count in zip(values[is_fill], counts[is_fill], strict=True):
            gap = max(low - value, value - high)
            # Below a quantity that is never negative, a smaller gap is telling.
            if gap > max(
                abs(value) / 2, (high - low) * (0.1 if value < 0 <= low else 2)
            ):
                warn_caller(
                    f"{titles[index]} holds {value:g} in {count:,} row(s), far from its "
                    f"other values ({low:g} to {high:g}). If that is a fill value for "
                    "missing data, drop those rows."
                )
                has_warned = True
    return has_warned


def _is_fill(values: Floats) -> Flags:
    # Single precision moves a code by a rounding error.
    return (np.abs(values[..., None] / _FILL_VALUES - 1) < 1e-6).any(axis=-1)


def warn_of_changed_kind(fitted: Kind, given: Kind, title: str) -> None:
    """Name a column that held times in `fit` and now holds numbers, or the reverse."""
    if fitted != given and {fitted, given} != {NUMBERS, CATEGORIES}:
        warn_caller(
            f"{title} held {fitted} in fit, but now holds {given}. Dates are read as "
            "days since 1970, and durations as days. Unless your values agree with "
            f"that, pass {fitted} again."
        )


def words_of(name: str) -> set[str]:
    """Split a column's name at signs and capitals."""
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def warn_of_latitude_first(first: str, second: str) -> None:
    """Check the names of the two columns that a kernel reads as a place on a sphere."""
    words = [words_of(first), words_of(second)]
    if (words[0] & _LATITUDES and not words[0] & LONGITUDES) or (
        words[1] & LONGITUDES and not words[1] & _LATITUDES
    ):
        warn_caller(
            f"metric='chordal' reads longitude, then latitude, but gets the columns "
            f"{first!r}, then {second!r}. Swap them."
        )


def warn_of_unlike_scales(
    targets: Floats, names: list[str] | None, largest_ratio: float
) -> None:
    """Warn if targets that share a kernel cannot share its variance."""
    if targets.shape[1] < 2:
        return
    # Measuring from one of its values leaves a constant target no spread at all.
    spreads = np.nanstd(targets - np.nanmin(targets, axis=0), axis=0)
    varying = np.flatnonzero(spreads)
    if len(varying) < 2:
        return
    spreads = spreads[varying]
    if spreads.max() > largest_ratio * spreads.min():
        widest, narrowest = (
            names[target] if names else int(target)
            for target in varying[[spreads.argmax(), spreads.argmin()]]
        )
        warn_caller(
            f"Targets {widest!r} and {narrowest!r} have "
            f"the standard deviations {spreads.max():.3g} and {spreads.min():.3g}, but "
            "share one kernel, so the smaller will get far too wide intervals. Set "
            "normalize_y=True or targets='correlated', or fit them separately."
        )


def warn_of_constant_targets(targets: Floats, title: str = "y") -> None:
    """Say that variances cannot be estimated from targets that never vary."""
    if are_constant(targets):
        warn_caller(
            f"{title} is constant over its {len(targets):,} row(s), so the field's variance "
            "is estimated as nearly 0. Standard deviations are then far too small, even far "
            "from the data. Until y varies, pass a kernel with a plausible variance, and "
            "optimizer=None."
        )


def are_constant(columns: Floats) -> bool:
    """Tell whether each column has one value, wherever it has any."""
    return bool(np.all(np.nanmin(columns, axis=0) == np.nanmax(columns, axis=0)))
