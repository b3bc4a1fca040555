"""The exact maximum-minimum-distance ordering."""

import numpy as np

from .._backends.settings import progress
from .._compiled.jit import Floats, Integers
from .._compiled.maxmin import ROW, extend_order
from .._compiled.vectors import aligned_zeros
from .search import as_points, build_tree

# Coordinates visited between returns to Python, where Ctrl-C is noticed.
_WORK_PER_CALL = 2**25


def distances_from_center(points: Floats) -> Floats:
    """Measure each point's squared distance from the mean of all."""
    offsets = points - points.mean(axis=0)
    return np.einsum("ij,ij->i", offsets, offsets)


def maxmin_order(points: Floats) -> Integers:
    """Start nearest the mean, then always take the point furthest from those taken."""
    points = as_points(points)
    tree = build_tree(points)
    gaps = aligned_zeros(len(tree.rows))
    gaps[: len(points)] = np.inf
    leaders = np.full((len(tree.boxes), 2), np.inf)
    leaders[1, ROW] = np.argmin(distances_from_center(points))
    queue = np.empty(len(tree.boxes) + 1, np.int64)

    order, count = np.empty(len(points), np.int32), 0
    with progress("Ordering", len(points), "point") as bar:
        while added := extend_order(
            tree, points, gaps, leaders, queue, order[count:], _WORK_PER_CALL
        ):
            count += added
            bar.update(added)

    is_repeat = np.ones(len(points), bool)
    is_repeat[order[:count]] = False
    order[count:] = np.flatnonzero(is_repeat)
    return order
