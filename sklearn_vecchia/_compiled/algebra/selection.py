"""Choose, from a pool, the neighbours that lower a point's conditional variance most.

Each choice adds a column to a partial Cholesky factor of the pool's covariance (Huan et
al., "Sparse Cholesky factorization by greedy conditional selection").
"""

import math

from ..covariance.program import Program
from ..jit import Floats, Integers, entry_point, subroutine
from ..vectors.emitter import LANES
from ..vectors.operations import load, maximum, multiply_add, padded, store
from ..vectors.triangles import entry
from .blocks import Observations, Workspace, fill, gather

# The first rows of the table. One per chosen neighbour follows.
_VARIANCES, _COVARIANCES, _GAINS, N_SCRATCH_ROWS = 0, 1, 2, 3
# Below this share of the variance, what is left of a candidate is rounding error.
_SMALLEST_VARIANCE = 1e-13


@subroutine
def _copy_column(matrix: Floats, column: int, size: int, target: Floats) -> None:
    diagonal = column & -LANES
    for member in range(diagonal):
        target[member] = matrix[entry(member, column)]
    for start in range(diagonal, size, LANES):
        store(target, start, load(matrix, entry(column, start)))


@subroutine
def _best_candidate(table: Floats, size: int, floor: float) -> int:
    variances, covariances, gains = (
        table[_VARIANCES],
        table[_COVARIANCES],
        table[_GAINS],
    )
    for start in range(0, size, LANES):
        covariance = load(covariances, start)
        store(
            gains,
            start,
            covariance * covariance / maximum(load(variances, start), floor),
        )
    best, best_gain = -1, -1.0
    for member in range(size):
        if gains[member] > best_gain and variances[member] > floor:
            best, best_gain = member, gains[member]
    return best


@subroutine
def _condition_on(
    matrix: Floats, best: int, size: int, rank: int, table: Floats
) -> None:
    variances, covariances = table[_VARIANCES], table[_COVARIANCES]
    column = table[N_SCRATCH_ROWS + rank]
    _copy_column(matrix, best, size, column)
    for earlier in range(N_SCRATCH_ROWS, N_SCRATCH_ROWS + rank):
        other = table[earlier]
        weight = -other[best]
        for start in range(0, size, LANES):
            store(
                column,
                start,
                multiply_add(load(other, start), weight, load(column, start)),
            )
    scale = 1.0 / math.sqrt(variances[best])
    own = covariances[best] * scale
    for start in range(0, size, LANES):
        loadings = load(column, start) * scale
        store(column, start, loadings)
        store(variances, start, load(variances, start) - loadings * loadings)
        store(covariances, start, load(covariances, start) - loadings * own)
    variances[best] = 0.0


@entry_point
def select_neighbors(
    program: Program,
    supplied: Floats,
    data: Observations,
    queries: Floats,
    pools: Integers,
    work: Workspace,
    table: Floats,
    chosen: Integers,
) -> None:
    """Fill in `chosen`, best first. It must arrive as -1s, which also pad `pools`."""
    matrix = work.planes[0]
    for query in range(len(queries)):
        size = pools.shape[1]
        while size > 0 and pools[query, size - 1] < 0:
            size -= 1
        gather(data, pools[query][:size], program.nugget, work)
        for feature in range(queries.shape[1]):
            work.points[feature, size] = queries[query, feature]
        fill(program, supplied, size + 1, work)
        supplied = supplied[(size + 1) * (size + 1) :]

        for member in range(padded(size)):
            variance = covariance = 0.0
            if member < size:
                variance = matrix[entry(member, member)] + work.noise[member]
                covariance = matrix[entry(member, size)]
            table[_VARIANCES, member], table[_COVARIANCES, member] = (
                variance,
                covariance,
            )
        floor = _SMALLEST_VARIANCE * matrix[entry(size, size)] + 1e-300
        for rank in range(chosen.shape[1]):
            best = _best_candidate(table, size, floor)
            if best < 0:
                break
            chosen[query, rank] = pools[query, best]
            _condition_on(matrix, best, size, rank, table)
