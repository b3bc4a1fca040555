"""Covariances between two sets of points, read off the triangles of their union."""

from ..covariance.program import Program
from ..jit import Floats, entry_point, subroutine
from ..vectors.emitter import LANES
from ..vectors.operations import load, store
from ..vectors.triangles import entry, triangle_size
from .adjoint import add_changes
from .blocks import Workspace, fill

SIDE = 32  # points that each set gives to one triangle


@subroutine
def _fill_pair(program: Program, left: Floats, right: Floats, work: Workspace) -> None:
    """Short sets repeat their last point."""
    for member in range(SIDE):
        for feature in range(left.shape[1]):
            work.points[feature, member] = left[min(member, len(left) - 1), feature]
            work.points[feature, SIDE + member] = right[
                min(member, len(right) - 1), feature
            ]
    fill(program, work.noise[:0], 2 * SIDE, work)


@entry_point
def fill_cross(
    program: Program, left: Floats, right: Floats, work: Workspace, matrix: Floats
) -> None:
    """Fill a matrix whose width is that of `right`, in whole vectors."""
    for top in range(0, len(left), SIDE):
        for first in range(0, len(right), SIDE):
            _fill_pair(program, left[top:], right[first:], work)
            for row in range(min(SIDE, len(left) - top)):
                for column in range(0, min(SIDE, len(right) - first), LANES):
                    vector = load(work.planes[0], entry(row, SIDE + column))
                    store(matrix[top + row], first + column, vector)


@entry_point
def add_cross_changes(
    program: Program,
    left: Floats,
    right: Floats,
    work: Workspace,
    weights: Floats,
    changes: Floats,
) -> None:
    """Add the weighted sum of each direction's matrix, by lane. Zeros pad `weights`."""
    pairs = work.planes[1]
    for top in range(0, len(left), SIDE):
        for first in range(0, len(right), SIDE):
            _fill_pair(program, left[top:], right[first:], work)
            for offset in range(0, triangle_size(2 * SIDE), LANES):
                store(pairs, offset, 0.0)
            for row in range(min(SIDE, len(left) - top)):
                for column in range(0, min(SIDE, len(right) - first), LANES):
                    weight = load(weights[top + row], first + column)
                    store(pairs, entry(row, SIDE + column), weight)
            add_changes(program, 2 * SIDE, work.planes, work.axes, changes)
