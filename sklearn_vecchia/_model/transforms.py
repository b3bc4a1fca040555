"""Increasing maps z = h(y) that make a skewed target normal, and their inverses.

All are built from Box and Cox's function of a ratio r, with a power p:

    B(r; p) = (r^p - 1) / p,        B(r; 0) = log r

    log             h(y) = log y
    Box-Cox         h(y) = B(y / g; p), where g is the geometric mean of the training y
    Yeo-Johnson     h(y) = B(1 + y; p) for y >= 0, and -B(1 - y; 2 - p) below

For p < 0, B stays under 1 / |p|. A normal z passes that pole, so y would have no mean. B
therefore follows its tangent from the *knot*, where r^|p| = 4, and powers are kept to those
whose knot lies beyond the training data. For p > 0, any z under -1 / p maps back to r = 0.
See "Transformed targets" in doc/mathematics.md.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._compiled.jit import Flags, Floats

LOG, BOX_COX, YEO_JOHNSON = "log", "Box-Cox", "Yeo-Johnson"
# How much faster than under a logarithm y may grow with z. The knot is then three quarters
# of the way to the pole.
MOST_STRETCH = 4.0
LOG_OF_CEILING = np.log(1e150)  # values stop here, so that their squares stay finite
_LEAST_POWER, _MOST_POWER = -2.0, 4.0  # symmetric about 1, as Yeo-Johnson's sides are
_NO_POWER = 1e-100  # dividing by less could overflow


@dataclass(frozen=True)
class Transform:
    """The map h of one target. NaN passes through it."""

    kind: str
    power: float = 0.0
    scale: float = 1.0  # g
    power_error: float | None = None  # the standard error, if there is one

    @classmethod
    def linear_for(cls, y: Floats) -> Self:
        """Choose the kind of power that suits these values, and start it at 1."""
        if y.min() > 0:
            return cls(BOX_COX, 1.0, float(np.exp(np.log(y).mean())))
        return cls(YEO_JOHNSON, 1.0)

    @property
    def is_signed(self) -> bool:
        return self.kind == YEO_JOHNSON

    @property
    def description(self) -> str:
        """Name it for a user, with any knot."""
        text = f"{self.kind} of y" + (
            f" / {self.scale:.6g}" if self.kind == BOX_COX else ""
        )
        if self.power < -_NO_POWER or (self.is_signed and self.power > 2):
            knot = self.inverse(np.array(self.kinks()[-1]))
            text += f", continued as a line beyond y = {knot:.3g}"
        return text

    def refuses(self, y: Floats) -> Flags:
        """Flag the values that h is not defined for."""
        return (y <= 0) & (not self.is_signed)

    def forward(self, y: Floats) -> Floats:
        """Compute z = h(y)."""
        if not self.is_signed:
            return _box_cox(np.log(y) - np.log(self.scale), self.power)
        above, below = np.log1p(np.maximum(y, 0)), np.log1p(np.maximum(-y, 0))
        return _box_cox(above, self.power) - _box_cox(below, 2 - self.power)

    def log_slope(self, y: Floats) -> Floats:
        """Compute log h'(y), a value's term of the log-Jacobian."""
        if not self.is_signed:
            log_y = np.log(y)
            return _log_growth(log_y - np.log(self.scale), self.power) - log_y
        log_ratio = np.log1p(np.abs(y))
        above, below = (_log_growth(log_ratio, p) for p in (self.power, 2 - self.power))
        return np.where(y >= 0, above, below) - log_ratio

    def inverse(self, z: Floats) -> Floats:
        """Compute y from z."""
        if not self.is_signed:
            log_y = _log_ratio(z, self.power) + np.log(self.scale)
            return np.exp(np.minimum(log_y, LOG_OF_CEILING))
        above, below = (_log_ratio(np.abs(z), p) for p in (self.power, 2 - self.power))
        log_ratio = np.minimum(np.where(z >= 0, above, below), LOG_OF_CEILING)
        return np.copysign(np.expm1(log_ratio), z)

    def kinks(self) -> list[float]:
        """List the z at which the inverse is not smooth."""
        power = self.power
        kinks = [0.0] if self.is_signed else []
        if power < -_NO_POWER:
            kinks.append(_knot(power))
        elif self.is_signed and power > 2:
            kinks.append(-_knot(2 - power))
        elif not self.is_signed and power > _NO_POWER:
            kinks.append(-1 / power)
        return kinks

    def power_bounds(self, y: Floats) -> tuple[float, float]:
        """Find the range of powers under which none of these values is beyond a knot."""
        if not self.is_signed:
            return _least_power(np.log(y.max()) - np.log(self.scale)), _MOST_POWER
        above, below = np.log1p(np.maximum([y.max(), -y.min()], 0))
        return _least_power(above), 2 - _least_power(below)


class Transforms(NamedTuple):
    """Each target's transform, with what a model must remember of the values before it."""

    by_target: tuple[Transform, ...]
    log_jacobians: Floats  # (n_targets,) sum log h'(y), over the training rows
    ranges: Floats  # (2, n_targets) the least and the greatest training y

    @classmethod
    def of(cls, by_target: list[Transform]) -> Self:
        """Start without training rows."""
        n_targets = len(by_target)
        return cls(
            tuple(by_target), np.zeros(n_targets), np.full((2, n_targets), np.nan)
        )

    @classmethod
    def from_stored(cls, stored: dict[str, Any] | None) -> Self | None:
        """Undo `stored`."""
        if stored is None:
            return None
        by_target = tuple(Transform(*values) for values in stored["by_target"])
        return cls(by_target, stored["log_jacobians"], stored["ranges"])

    def stored(self) -> dict[str, Any]:
        """Convert to plain data. The keys, the kinds and their order are permanent."""
        return {
            "by_target": [
                (t.kind, t.power, t.scale, t.power_error) for t in self.by_target
            ],
            "log_jacobians": self.log_jacobians,
            "ranges": self.ranges,
        }

    def having_seen(self, columns: Floats) -> Self:
        """Add training rows, of shape (n_rows, n_targets), in which NaN is missing."""
        pairs = zip(self.by_target, columns.T, strict=True)
        added = [np.nansum(transform.log_slope(y)) for transform, y in pairs]
        values = np.vstack([self.ranges, columns])
        ranges = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        return self._replace(log_jacobians=self.log_jacobians + added, ranges=ranges)

    def forward(self, columns: Floats) -> Floats:
        """Transform rows of shape (n_rows, n_targets)."""
        pairs = zip(self.by_target, columns.T, strict=True)
        return np.column_stack([transform.forward(y) for transform, y in pairs])

    def inverse(self, columns: Floats) -> Floats:
        """Undo `forward`."""
        pairs = zip(self.by_target, columns.T, strict=True)
        return np.column_stack([transform.inverse(z) for transform, z in pairs])


def _least_power(largest_log_ratio: float) -> float:
    """Solve r^|p| = MOST_STRETCH for the negative p, within the limits on all powers."""
    at_limit = np.log(MOST_STRETCH) / -_LEAST_POWER
    return float(-np.log(MOST_STRETCH) / max(largest_log_ratio, at_limit))


def _knot(power: float) -> float:
    """Return B at the knot of a negative power."""
    return (1 - 1 / MOST_STRETCH) / -power


def _split_at_knot(log_ratio: Floats, power: float) -> tuple[Floats, Floats | float]:
    """Split log r into the parts before and beyond the knot."""
    if power > -_NO_POWER:
        return log_ratio, 0.0
    before = np.minimum(log_ratio, np.log(MOST_STRETCH) / -power)
    return before, log_ratio - before


def _box_cox(log_ratio: Floats, power: float) -> Floats:
    """Compute B from log r, which keeps the digits of a small power."""
    if abs(power) <= _NO_POWER:
        return log_ratio
    before, beyond = _split_at_knot(log_ratio, power)
    return np.expm1(power * before) / power + np.expm1(beyond) / MOST_STRETCH


def _log_growth(log_ratio: Floats, power: float) -> Floats:
    """Compute log(dB / d log r)."""
    before, beyond = _split_at_knot(log_ratio, power)
    return power * before + beyond


def _log_ratio(z: Floats, power: float) -> Floats:
    """Solve B = z for log r."""
    if abs(power) <= _NO_POWER:
        return z
    if power > 0:
        with np.errstate(divide="ignore"):  # r is 0 at the floor
            return np.log1p(np.maximum(power * z, -1.0)) / power
    before = np.minimum(z, _knot(power))
    return np.log1p(power * before) / power + np.log1p(MOST_STRETCH * (z - before))
