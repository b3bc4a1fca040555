"""The grid-box approximation to the max-min ordering (Guinness 2018, section 4.1)."""

from itertools import product

import numpy as np

from .._backends import spans
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.boxes import pick_from_boxes
from .maxmin import maxmin_order
from .search import as_points

_POINTS_PER_BOX = 9
_FEW_POINTS = 64
# A box has 3^k neighbours, so only the widest dimensions are cut.
_MOST_CUT_DIMENSIONS = 4
# Rounds cost the square of a box's contents, so crowded boxes are finished exactly.
_MOST_ROUNDS = 64


def approximate_maxmin_order(points: Floats) -> Integers:
    """Order the boxes' centres recursively, then take a point from each box in turn."""
    extents = np.ptp(points, axis=0)
    if len(points) <= _FEW_POINTS or not extents.any():
        return maxmin_order(points)
    dimensions, shape = _grid(extents, len(points) / _POINTS_PER_BOX)
    sides = extents[dimensions] / shape
    scaled = (points[:, dimensions] - points[:, dimensions].min(axis=0)) / sides
    cells = np.minimum(scaled.astype(np.int64), shape - 1)
    # A margin of empty boxes keeps neighbours from wrapping round.
    strides = np.cumprod(np.r_[1, shape[:-1] + 2])
    keys = (cells + 1) @ strides
    rows = np.lexsort([((scaled - cells - 0.5) ** 2).sum(axis=1), keys])
    occupied, starts, counts = np.unique(
        keys[rows], return_index=True, return_counts=True
    )

    box_at = np.full(np.prod(shape + 2), -1, np.int32)
    box_at[occupied] = np.arange(len(occupied))
    steps = np.array(list(product([-1, 0, 1], repeat=len(shape)))) @ strides
    adjacent = box_at[occupied[:, None] + steps]
    visits = approximate_maxmin_order(cells[rows[starts]] * sides).astype(np.int32)

    by_box, starts = as_points(points[rows]), np.r_[starts, len(rows)]
    gaps = np.full(len(rows), np.inf)
    taken: list[Integers] = []
    for n_rounds in range(min(counts.max(), _MOST_ROUNDS)):
        visits = visits[counts[visits] > n_rounds]
        taken.append(picked := np.empty_like(visits))
        for span in spans(len(visits), 2**14):
            pick_from_boxes(by_box, starts, adjacent, visits[span], gaps, picked[span])
    if len(left := np.flatnonzero(gaps >= 0)):
        taken.append(left[maxmin_order(by_box[left])])
    return rows[np.concatenate(taken)]


def _grid(extents: Floats, n_boxes: float) -> tuple[Integers, Integers]:
    """Choose the dimensions to cut, and how often, to get about `n_boxes` cubes."""
    n_cut = min(np.count_nonzero(extents), _MOST_CUT_DIMENSIONS)
    dimensions = np.argsort(-extents, kind="stable")[:n_cut]
    while True:
        logarithms = np.log(extents[dimensions])
        cuts = np.exp(logarithms - logarithms.mean()) * n_boxes ** (1 / len(dimensions))
        if cuts[-1] >= 1:
            return dimensions, np.rint(cuts).astype(np.int64)
        dimensions = dimensions[:-1]
