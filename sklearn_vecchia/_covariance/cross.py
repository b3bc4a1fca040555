"""The noise-free covariance between two sets of points, and its gradient."""

import numpy as np

from .._algebra.dense import row_chunks
from .._backends import THREADS, collect, spans
from .._compiled.algebra.cross import SIDE, add_cross_changes, fill_cross
from .._compiled.algebra.likelihood import N_DIAGONAL_DIRECTIONS
from .._compiled.jit import Floats
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros, whole_vectors
from .lowering import LoweredKernel
from .workspace import workspace

_WORK_PER_ENTRY = 64  # in multiply-adds
_PYTHON_SIDE = 96


def cross_covariance(latent: LoweredKernel, left: Floats, right: Floats) -> Floats:
    """Return a matrix whose rows are padded, with any finite numbers, to whole vectors."""
    matrix = aligned_zeros(len(left), whole_vectors(len(right)))

    def fill(rows: slice) -> None:
        if latent.fallback is not None:
            matrix[rows, : len(right)] = latent.fallback(left[rows], right)
        else:
            work = workspace(latent, 2 * SIDE)
            fill_cross(latent.program, left[rows], right, work, matrix[rows])

    collect(THREADS, fill, row_chunks(len(left), _WORK_PER_ENTRY * len(right)))
    return matrix


def cross_gradient(
    adjoint: LoweredKernel, left: Floats, right: Floats, weights: Floats
) -> Floats:
    """Differentiate the weighted sum of that matrix by theta. Zeros pad `weights`."""
    jacobian = adjoint.jacobian[:, N_DIAGONAL_DIRECTIONS:]

    def compiled(rows: slice) -> Floats:
        changes, work = (
            np.zeros((jacobian.shape[1], LANES)),
            workspace(adjoint, 2 * SIDE),
        )
        add_cross_changes(
            adjoint.program, left[rows], right, work, weights[rows], changes
        )
        return jacobian @ changes.sum(axis=1)

    def in_python(rows: slice) -> Floats:
        # scikit-learn differentiates only a set's covariance with itself.
        assert adjoint.fallback is not None
        total, height = np.zeros(len(jacobian)), rows.stop - rows.start
        for columns in spans(len(right), _PYTHON_SIDE):
            both = np.vstack([left[rows], right[columns]])
            gradient = adjoint.fallback(both, eval_gradient=True)[1][:height, height:]
            total += np.einsum("ij,ijk->k", weights[rows, columns], gradient)
        return total

    if adjoint.fallback is not None:
        return np.sum(
            collect(THREADS, in_python, spans(len(left), _PYTHON_SIDE)), axis=0
        )
    chunks = row_chunks(len(left), _WORK_PER_ENTRY * len(right))
    return np.sum(collect(THREADS, compiled, chunks), axis=0)
