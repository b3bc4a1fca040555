"""The block routine: gather, fill, factor. Likelihood, factor and prediction share it."""

from typing import NamedTuple

import numpy as np

from ..covariance.program import Program
from ..jit import (
    Flags,
    Floats,
    Integers,
    call_shared,
    entry_point,
    passed_whole,
    subroutine,
)
from ..vectors.emitter import LANES
from ..vectors.operations import padded, store
from ..vectors.tiles import load_tile, store_tile, subtract_product
from ..vectors.triangles import entry
from .cholesky import factor, solve_backward

# A pivot below this share of its diagonal entry is mostly rounding error.
SMALLEST_PIVOT = 1e-14
_FIRST_JITTER = 1e-13
LARGEST_JITTER = 1e-6
FAILED = float("inf")


@passed_whole
class Blocks(NamedTuple):
    """Consecutive blocks. Each lists its members in the order of the approximation."""

    starts: Integers  # (n_blocks + 1,) offsets into the next two
    members: Integers  # rows of `Observations`
    is_response: Flags  # whether the block supplies this member's conditional density


@passed_whole
class Observations(NamedTuple):
    """What is known of each point."""

    points: Floats  # (n, n_features)
    noise: Floats  # (n,) variances added to the diagonal
    values: Floats  # (n, n_values) right-hand sides
    # (n,) factors on all noise, from weights or means of repeats; empty if there are none
    shares: Floats = np.empty(0)
    # (n, rank) the part of each point that inducing values explain, which is subtracted
    induced: Floats = np.empty((0, 0))


@passed_whole
class Workspace(NamedTuple):
    """Scratch memory for the largest block of a call."""

    points: Floats  # a row per feature
    axes: Floats
    noise: Floats
    shares: Floats
    diagonal: Floats
    inverse_diagonal: Floats
    planes: Floats
    responses: Integers
    panels: Floats
    induced: Floats  # a panel, as high as the rank, per eight members
    filler: int  # the address of `fill_covariance`
    extras: tuple[int, int]  # and those that it takes; 0 for one that is not needed


@subroutine
def fill(program: Program, supplied: Floats, size: int, work: Workspace) -> None:
    """Fill the planes for the first gathered points."""
    call_shared(
        work.filler,
        (program, work.points, size, supplied, work.axes, work.planes, work.extras),
    )


@subroutine
def gather(
    data: Observations, members: Integers, nugget: float, work: Workspace
) -> None:
    """Copy the members' points and noise into the workspace."""
    for member in range(len(members)):
        row = members[member]
        work.noise[member] = data.noise[row] + nugget
        work.shares[member] = data.shares[row] if len(data.shares) else 1.0
        for feature in range(data.points.shape[1]):
            work.points[feature, member] = data.points[row, feature]
        if len(data.induced):
            _place_induced(data.induced[row], member, work)


@subroutine
def _place_induced(loadings: Floats, member: int, work: Workspace) -> None:
    panel, lane = work.induced[member >> 3], member & (LANES - 1)
    for index in range(len(loadings)):
        panel[index * LANES + lane] = loadings[index]


@subroutine
def _subtract_induced(matrix: Floats, induced: Floats, size: int) -> None:
    rank = induced.shape[1] // LANES
    for column in range(0, size, LANES):
        for row in range(0, column + LANES, LANES):
            place = entry(row, column)
            tile = load_tile(matrix, place)
            tile = subtract_product(
                tile, induced, row * rank, 1, LANES, induced, column * rank, rank
            )
            store_tile(matrix, place, tile)


@subroutine
def factor_block(
    program: Program,
    supplied: Floats,
    values: Floats,
    members: Integers,
    size: int,
    work: Workspace,
) -> float:
    """Factor the covariance of gathered members, and return the relative jitter used.

    Further gathered points, up to `size`, and then the members' values, follow as
    extra columns of plane 0, which end up multiplied by the inverse lower factor.
    """
    matrix, n_pivots = work.planes[0], len(members)
    jitter = 0.0
    while jitter < 2 * LARGEST_JITTER:
        fill(program, supplied, size, work)
        for member in range(size):
            place = entry(member, member)
            work.diagonal[member] = (
                matrix[place] + work.noise[member] * work.shares[member]
            )
            matrix[place] = work.diagonal[member] * (1.0 + jitter)
        if work.induced.shape[1]:
            _subtract_induced(matrix, work.induced, size)
        for value in range(values.shape[1]):
            top = entry(0, size + value)
            for member in range(n_pivots):
                matrix[top + member * LANES] = values[members[member], value]
        factor(matrix, work.inverse_diagonal, n_pivots, size + values.shape[1])

        is_sound = True
        for member in range(n_pivots):
            inverse = work.inverse_diagonal[member]
            shrinkage = work.diagonal[member] * inverse * inverse
            is_sound &= (shrinkage > 0.0) & (shrinkage < 1.0 / SMALLEST_PIVOT)
        if is_sound:
            return jitter
        jitter = max(10.0 * jitter, _FIRST_JITTER)
    return FAILED


@subroutine
def list_responses(is_response: Flags, work: Workspace) -> int:
    """Write down the places in the block of its responses, and count them."""
    count = 0
    for member in range(len(is_response)):
        work.responses[count] = member
        count += is_response[member]
    return count


@subroutine
def solve_for_rows(responses: Integers, work: Workspace, panel: Floats) -> int:
    """Put up to eight rows of the inverse lower factor in a panel; return its height."""
    height = padded(responses[-1] + 1)
    for row in range(height):
        store(panel, row * LANES, 0.0)
    for lane in range(len(responses)):
        panel[responses[lane] * LANES + lane] = 1.0
    solve_backward(work.planes[0], work.inverse_diagonal, panel, height)
    return height


@entry_point
def inverse_factor_rows(
    program: Program,
    supplied: Floats,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    entries: Floats,
    columns: Integers,
) -> float:
    """Write each response's row of the inverse factor, its diagonal entry last."""
    panel, largest_jitter, written = work.panels[0], 0.0, 0
    for block in range(len(blocks.starts) - 1):
        start, stop = blocks.starts[block], blocks.starts[block + 1]
        members, size = blocks.members[start:stop], stop - start
        gather(data, members, program.nugget, work)
        jitter = factor_block(program, supplied, data.values, members, size, work)
        largest_jitter = max(largest_jitter, jitter)
        supplied = supplied[size * size :]

        n_responses = list_responses(blocks.is_response[start:stop], work)
        responses = work.responses[:n_responses]
        for first in range(0, len(responses), LANES):
            batch = responses[first : first + LANES]
            solve_for_rows(batch, work, panel)
            for lane in range(len(batch)):
                for member in range(batch[lane] + 1):
                    entries[written] = panel[member * LANES + lane]
                    columns[written] = members[member]
                    written += 1
    return largest_jitter


@entry_point
def kriging_weights(
    program: Program,
    supplied: Floats,
    data: Observations,
    queries: Observations,
    neighbors: Integers,
    work: Workspace,
    weights: Floats,
    variances: Floats,
    jitters: Floats,
) -> None:
    """Regress each query's latent value on its neighbours, which -1 pads.

    A row of `variances` is given the first quarter, the first half and all of them.
    """
    matrix, panel = work.planes[0], work.panels[0]
    for query in range(len(neighbors)):
        count = neighbors.shape[1]
        while count > 0 and neighbors[query, count - 1] < 0:
            count -= 1
        members = neighbors[query][:count]
        gather(data, members, program.nugget, work)
        work.noise[count] = 0.0
        for feature in range(queries.points.shape[1]):
            work.points[feature, count] = queries.points[query, feature]
        if len(queries.induced):
            _place_induced(queries.induced[query], count, work)
        jitters[query] = factor_block(
            program, supplied, data.values, members, count + 1, work
        )
        supplied = supplied[(count + 1) * (count + 1) :]

        variance = work.diagonal[count]
        if len(queries.induced):
            for loading in queries.induced[query]:
                variance -= loading * loading
        variances[query, 0] = variances[query, 1] = variance
        for member in range(padded(count)):
            loading = matrix[entry(member, count)] if member < count else 0.0
            variance -= loading * loading
            store(panel, member * LANES, loading)
            if 4 * member < count:
                variances[query, 0] = variance
            if 2 * member < count:
                variances[query, 1] = variance
        variances[query, 2] = variance
        solve_backward(matrix, work.inverse_diagonal, panel, padded(count))
        for member in range(count):
            weights[query, member] = panel[member * LANES]
