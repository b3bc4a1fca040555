"""Tall matrices with few columns, such as a design and its targets.

Up to four columns are padded to a quad, and more to whole vectors. Both suit the sparse
products.
"""

import numpy as np

from .._compiled.algebra.sparse import add_quad_inner, multiply_quads
from .._compiled.jit import Floats
from .._compiled.vectors.emitter import QUAD_LANES
from .._compiled.vectors.operations import aligned_zeros, whole_vectors
from . import dense


def blank(height: int, width: int) -> Floats:
    """Allocate zeros, with padding."""
    return aligned_zeros(
        height, QUAD_LANES if width <= QUAD_LANES else whole_vectors(width)
    )


def stacked(*parts: Floats) -> Floats:
    """Copy vectors and matrices side by side, and pad them."""
    matrices = [part[:, None] if part.ndim == 1 else part for part in parts]
    result, first = blank(len(parts[0]), sum(m.shape[1] for m in matrices)), 0
    for matrix in matrices:
        # NumPy is slow along short rows.
        step = 1 if result.shape[1] == QUAD_LANES else max(matrix.shape[1], 1)
        for column in range(0, matrix.shape[1], step):
            result[:, first : first + step] = matrix[:, column : column + step]
            first += step
    return result


def inner(left: Floats, right: Floats, is_symmetric: bool = False) -> Floats:
    """Compute ``left.T @ right``."""
    if not (_is_quads(left) and _is_quads(right)):
        return dense.inner(left, right, is_symmetric)
    total = np.zeros((QUAD_LANES, QUAD_LANES))
    add_quad_inner(left, right, total)
    return total


def combinations(
    columns: Floats, coefficients: Floats, may_spoil: bool = False
) -> Floats:
    """Multiply the first columns by a small matrix. The result is padded."""
    depth, width = coefficients.shape
    if not _is_quads(columns) or width > QUAD_LANES:
        return stacked(np.einsum("ij,jk->ik", columns[:, :depth], coefficients))
    result = columns if may_spoil else blank(len(columns), width)
    multiply_quads(columns, stacked(coefficients), result)
    return result


def _is_quads(matrix: Floats) -> bool:
    return matrix.shape[1] == QUAD_LANES and matrix.flags.c_contiguous
