"""Warn of queries that, as a whole, lie where the training rows say nothing."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from sklearn.gaussian_process.kernels import ExpSineSquared, Kernel

from ..._compiled.jit import Flags, Floats
from ..._covariance.binding import columns_read, spherical_columns
from ..._covariance.expression import leaves, parse
from ..._covariance.geometry import Metric
from ..._input.caller import warn_caller
from ..._input.suspicions import LONGITUDES, column_ranges, words_of
from ..._input.tables.column import DATES, Kind
from ...kernels._geometry import require_latitudes
from .coverage import Coverage

_MOST = 0.95  # the share of the queries that stands for all of them
# In widths of the training range. Forecasts and margins reach a few; other units or
# another projection are hundreds away.
_FAR = 10
_MARGIN = 0.05  # likewise: what still counts as inside
_SINGLE_PRECISION = 2e-7  # the relative change from storing a value in float32


class _Ranges(NamedTuple):
    """A column's ends, which rule out most diagnoses without a look at the rows."""

    least: float  # of the queries
    most: float
    low: float  # of the training rows
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def overshoot(self) -> float:
        return max(self.low - self.least, self.most - self.high)


@dataclass(frozen=True)
class Reach:
    """How far each column of `X` may leave its training range. Arrays are by column."""

    bounds: Floats  # (2, n_features) the least and the greatest training value
    # The change that makes the data silent. It is 0 for a term of the mean, and infinite
    # for labels, cycles, angles on a sphere and columns that the model does not read.
    scales: Floats
    is_date: Flags
    is_longitude: Flags  # by its name
    latitudes: list[int]  # the columns that the kernel reads as such
    titles: list[str]

    @classmethod
    def of(
        cls,
        coverage: Coverage,
        kernel: Kernel,
        names: list[str] | None,
        kinds: list[Kind],
    ) -> Self:
        roles, n_features = coverage.roles, len(kinds)
        seen = np.array(roles.seen(n_features))
        scales = np.full(n_features, np.inf)
        scales[seen] = _length_scales(kernel, len(seen))
        linear = [
            seen[feature[0]] for feature in roles.linear_features if len(feature) == 1
        ]
        scales[linear + roles.covariates] = 0.0
        scales[[isinstance(kind, tuple) for kind in kinds]] = np.inf
        return cls(
            coverage.bounds,
            scales,
            np.array([kind == DATES for kind in kinds]),
            np.array(
                [
                    bool(words_of(name) & LONGITUDES)
                    for name in names or [""] * n_features
                ]
            ),
            [seen[second] for _, second in spherical_columns(kernel, len(seen))],
            coverage.titles,
        )

    def check(self, X: Floats) -> None:
        """Give at most one warning, for the likeliest cause."""
        for column in self.latitudes:
            require_latitudes(X[:, column], self.titles[column])
        outside = {}
        ends = np.concatenate([column_ranges(X), self.bounds])
        for column, ranges in enumerate(map(_Ranges._make, ends.T.tolist())):
            if ranges.overshoot > 0 and self.scales[column] < np.inf:
                outside[column] = ranges
        for diagnose in (self._ignored, self._wrapped, self._swapped, self._distant):
            if message := diagnose(X, outside):
                warn_caller(message)
                return

    def _ignored(self, X: Floats, outside: dict[int, _Ranges]) -> str | None:
        """Find a column whose scale is the stand-in that a constant one gets."""
        for column, ranges in outside.items():
            change, size = max(ranges) - min(ranges), max(map(abs, ranges))
            if (
                _SINGLE_PRECISION * size
                < change
                < np.finfo(float).eps * self.scales[column]
            ):
                return (
                    f"{self.titles[column]} was constant when the kernel was estimated, so "
                    "the model ignores it, but these queries have other values. They get "
                    "the same prediction, with no more uncertainty. Fit on rows where it "
                    "varies, or pass a kernel with a known length scale for it."
                )
        return None

    def _wrapped(self, X: Floats, outside: dict[int, _Ranges]) -> str | None:
        """Find longitudes that are counted from 0 to 360 on one side only."""
        for column, (least, most, low, high) in outside.items():
            if -180 <= low < 0 and high <= 180 and least >= 0 and most <= 360:
                shift, cure = -360, "(longitude + 180) % 360 - 180"
            elif low >= 0 and 180 < high <= 360 and least >= -180 and most <= 180:
                shift, cure = 360, "longitude % 360"
            else:
                continue
            values = X[:, column]
            strays = values[self._gaps(values, column) > _MARGIN * (high - low)]
            do_return = self._gaps(strays + shift, column) <= _MARGIN * (high - low)
            is_telling = self.is_longitude[column] or do_return.sum() >= _MOST * len(
                strays
            )
            if do_return.any() and is_telling and not self.is_date[column]:
                return (
                    f"{self._ranges(X, column)}. These look like longitudes in another "
                    "convention, and the model takes them for places far from the data. "
                    f"Convert them with {cure}."
                )
        return None

    def _swapped(self, X: Floats, outside: dict[int, _Ranges]) -> str | None:
        """Find two columns that each lie outside their own range, and in the other's."""
        widths = {column: ranges.width for column, ranges in outside.items()}
        strays = [
            column
            for column, width in widths.items()
            if outside[column].overshoot > width
            and np.mean(self._gaps(X[:, column], column) > width) >= _MOST
        ]
        for first, second in combinations(strays, 2):
            if all(
                np.mean(self._gaps(X[:, given], fitted) <= widths[fitted]) >= _MOST
                for given, fitted in [(first, second), (second, first)]
            ):
                return (
                    f"{self._ranges(X, first)}. {self._ranges(X, second)}. So the queries "
                    "lie far from the data. Are the two columns swapped?"
                )
        return None

    def _distant(self, X: Floats, outside: dict[int, _Ranges]) -> str | None:
        distant = []
        for column, ranges in outside.items():
            reach = max(_FAR * ranges.width, self.scales[column])
            if not ranges.width or ranges.overshoot <= reach:
                continue
            is_far = self._gaps(X[:, column], column) > reach
            if self.is_date[column]:  # any later date is a forecast
                is_far &= X[:, column] < ranges.low
            if is_far.mean() >= _MOST:
                distant.append(self._ranges(X, column))
        if not distant:
            return None
        return (
            f"{'. '.join(distant[:2])}. That is so far from the data that it says nothing "
            "there, and the predictions only follow the mean. Are the queries in other "
            "units or another coordinate system, such as degrees for metres?"
        )

    def _gaps(self, values: Floats, column: int) -> Floats:
        """Measure how far each value lies outside a column's training range."""
        return np.abs(values - np.clip(values, *self.bounds[:, column]))

    def _ranges(self, X: Floats, column: int) -> str:
        ends = [X[:, column].min(), X[:, column].max(), *self.bounds[:, column]]
        shown = [
            str(np.datetime64(int(np.floor(end)), "D"))
            if self.is_date[column]
            else f"{end:g}"
            for end in ends
        ]
        return (
            f"{self.titles[column]} runs from {shown[0]} to {shown[1]}, but in fit from "
            f"{shown[2]} to {shown[3]}"
        )


def _length_scales(kernel: Kernel, n_columns: int) -> Floats:
    """Find the change in each column that is one unit of the kernel's metric."""
    metric = Metric.of(kernel, n_columns)
    steps = metric(np.eye(n_columns)) - metric(np.zeros((1, n_columns)))
    with np.errstate(divide="ignore"):
        scales = 1 / np.linalg.norm(steps, axis=1)
    unbounded = set(range(n_columns)) - columns_read(kernel, n_columns).measured
    for leaf in leaves(parse(kernel, n_columns)):
        if isinstance(leaf.kernel, ExpSineSquared):
            unbounded.update(leaf.columns)
    unbounded.update(*spherical_columns(kernel, n_columns))
    scales[list(unbounded)] = np.inf
    return scales
