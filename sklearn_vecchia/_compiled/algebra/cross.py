"""Covariances between two sets of points, read off the triangles of their union."""

from ..covariance.program import Program, fill_covariance, project
from ..jit import Floats, entry_point, subroutine
from ..vectors.emitter import LANES
from ..vectors.operations import broadcast, load, multiply_add, store
from ..vectors.triangles import entry
from .blocks import Workspace

SIDE = 32  # points that each set gives to one triangle


@subroutine
def _fill_pair(program: Program, left: Floats, right: Floats, work: Workspace) -> None:
    """Short sets repeat their last point."""
    for member in range(SIDE):
        for feature in range(left.shape[1]):
            work.points[member, feature] = left[min(member, len(left) - 1), feature]
            work.points[SIDE + member, feature] = right[
                min(member, len(right) - 1), feature
            ]
    project(program, work.points, 2 * SIDE, work.axes)
    fill_covariance(program, work.axes, work.noise[:0], 2 * SIDE, work.planes)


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
    """Add the weighted sum of each derivative plane, by lane. Zeros pad `weights`."""
    for top in range(0, len(left), SIDE):
        for first in range(0, len(right), SIDE):
            _fill_pair(program, left[top:], right[first:], work)
            for index in range(len(changes)):
                plane = work.planes[program.first_derivative_plane + index]
                total = broadcast(0.0)
                for row in range(min(SIDE, len(left) - top)):
                    for column in range(0, min(SIDE, len(right) - first), LANES):
                        change = load(plane, entry(row, SIDE + column))
                        weight = load(weights[top + row], first + column)
                        total = multiply_add(change, weight, total)
                store(changes[index], 0, load(changes[index], 0) + total)
