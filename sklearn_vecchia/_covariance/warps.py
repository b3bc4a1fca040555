"""Describe the leaves of `_compiled/covariance/warped.py` to the lowering."""

from typing import NamedTuple

import numpy as np

from .. import kernels as ours
from .._compiled.covariance import program as machine
from .._compiled.covariance import warped
from .._compiled.covariance.program import DIFFERENCE, PRODUCTS, SUM
from .._compiled.jit import Floats
from ..kernels._basis import Varying
from ..kernels._coregion import WeightedCoregion
from ..kernels._geometry import Form, positive_numbers
from .expression import COREGIONS, Leaf

WARPED = (ours.Gneiting, ours.NonstationaryMatern, ours.VaryingNoise, *COREGIONS)
_ALONE: Form = (0, 0, 0)
# One element's derivative, as the coefficients of sources times forms.
Element = dict[tuple[int, Form], float]


class Warp(NamedTuple):
    """What a leaf's step needs."""

    operation: int
    n_axes: int  # as the step counts them
    relative: Floats  # (n_features, n) to axes of which only differences count
    absolute: Floats  # to further axes
    n_scratch_axes: int
    numbers: Floats
    derivatives: dict[str, list[Element]]
    amplitude: float = 1.0
    n_sources: int = warped.N_SOURCES


def warp_of(leaf: Leaf) -> Warp:
    """Translate a leaf of one of the `WARPED` classes."""
    if leaf.is_a(ours.Gneiting):
        return _gneiting(leaf)
    if leaf.is_a(*COREGIONS):
        return _coregion(leaf)
    return _noise(leaf) if leaf.is_a(ours.VaryingNoise) else _nonstationary(leaf)


def _gneiting(leaf: Leaf) -> Warp:
    geometry = leaf.kernel._geometry(len(leaf.columns))
    time = len(geometry.scales) - 1
    alpha, beta, velocity = leaf.kernel._checked_shapes(time)
    matrix = np.diag(1 / geometry.scales)
    matrix[time, :time] = -velocity / geometry.scales[time]
    with_time = [(warped.SLOPE, (axis, time, 1)) for axis in range(time)]
    scales: list[Element] = []
    for element in geometry.derivatives["length_scale"]:
        ((first, _, count),) = element
        drifting = [axis for axis in range(first, first + count) if velocity[axis]]
        scales.append(
            {(warped.SLOPE, (first, first, count)): 1.0}
            | {with_time[axis]: velocity[axis] for axis in drifting}
        )
    by_time = {with_time[axis]: -velocity[axis] for axis in np.flatnonzero(velocity)}
    derivatives: dict[str, list[Element]] = {
        "alpha": [{(warped.BY_ALPHA, _ALONE): 1.0}],
        "drift": [{key: 1.0} for key in with_time],
        "interaction": [{(warped.BY_INTERACTION, _ALONE): 1.0}],
        "length_scale": scales,
        "nu": [{(warped.BY_NU, _ALONE): 1.0}],
        "time_scale": [by_time | {(warped.BY_TIME, _ALONE): 1.0}],
    }
    return Warp(
        machine.GNEITING,
        time + 1,
        matrix,
        matrix[:, :0],
        0,
        np.array([alpha, beta]),
        derivatives,
    )


def _nonstationary(leaf: Leaf) -> Warp:
    geometry = leaf.kernel._geometry(len(leaf.columns))
    n_axes, size = len(geometry.scales), leaf.kernel._size
    functions = range(2 * n_axes + 2, 2 * n_axes + 2 + size)
    levels: list[Element] = [{(warped.BY_LEVEL, (k, k, SUM)): 1.0} for k in functions]
    scales: list[Element] = [
        {
            (warped.BY_BOTH_SCALES, (k, k, SUM)): 1.0,
            (warped.BY_SCALE_GAP, (k, k, DIFFERENCE)): 1.0,
        }
        for k in functions
    ]
    derivatives: dict[str, list[Element]] = {
        "coefficients": levels + scales,
        "length_scale": [
            {(warped.SLOPE, form): 1.0 for form in own}
            for own in geometry.derivatives["length_scale"]
        ],
        "nu": [{(warped.BY_NU, _ALONE): 1.0}],
    }
    matrices = np.diag(1 / geometry.scales), np.eye(n_axes)
    return Warp(
        machine.NONSTATIONARY,
        n_axes,
        *matrices,
        2 + size,
        _numbers(leaf.kernel, n_axes),
        derivatives,
    )


def _noise(leaf: Leaf) -> Warp:
    n_axes, size = len(leaf.columns), leaf.kernel._size
    functions = range(n_axes + 1, n_axes + 1 + size)
    derivatives: dict[str, list[Element]] = {
        "coefficients": [{(warped.BY_LEVEL, (k, k, SUM)): 1.0} for k in functions],
        "noise_level": [{(warped.BY_LEVEL, _ALONE): 2.0}],
    }
    level = positive_numbers(leaf.kernel.noise_level, "noise_level").item()
    matrices = np.empty((n_axes, 0)), np.eye(n_axes)
    return Warp(
        machine.VARYING_NOISE,
        n_axes,
        *matrices,
        1 + size,
        _numbers(leaf.kernel, n_axes),
        derivatives,
        level,
    )


def _coregion(leaf: Leaf) -> Warp:
    kernel, n_levels = leaf.kernel, leaf.kernel._size
    levels = (
        np.full(n_levels, np.nan) if leaf.is_a(WeightedCoregion) else kernel._levels()
    )

    def element(change: Floats) -> Element:
        halved = np.tril(change) - np.diag(change.diagonal()) / 2
        return {
            (warped.BY_ENTRY, (1 + row, 1 + column, PRODUCTS)): halved[row, column]
            for row, column in np.argwhere(halved).tolist()
        }

    changes = kernel._changes() if leaf.slots else {}
    return Warp(
        machine.COREGION,
        n_levels,
        np.empty((len(leaf.columns), 0)),
        np.eye(len(leaf.columns), 1 + n_levels),
        n_levels,
        np.concatenate([kernel.covariance, levels], axis=None),
        {name: list(map(element, listed)) for name, listed in changes.items()},
        n_sources=1,
    )


def _numbers(kernel: Varying, n_sides: int) -> Floats:
    return np.concatenate(
        [[kernel._size], *kernel._basis(n_sides), kernel._weights()], axis=None
    )
