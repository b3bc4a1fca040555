"""Add up what each block gives to the likelihood, its gradient and its information.

Write K = LL' for a block, z = L^-1 v for a column v of its values, and, for a
response i and a direction of change dK, c = L^-1 dK L^-T e_i. With weights w that are
1 before i, 1/2 at i and 0 after it (Guinness 2021, arXiv:1905.08374):

    d log-determinant = c_i        d z_i = -sum(w c z)        information = sum(w c c~)

Eight responses go at once, one per lane. The sums keep the lanes apart.
"""

import math
from typing import NamedTuple

from ..covariance.program import Program
from ..jit import Floats, Integers, entry_point, passed_whole, subroutine
from ..vectors.emitter import LANES
from ..vectors.operations import inner_by_lane, load, store
from ..vectors.triangles import entry
from .blocks import (
    FAILED,
    Blocks,
    Observations,
    Workspace,
    factor_block,
    gather,
    list_responses,
    solve_for_rows,
)
from .cholesky import multiply_symmetric, solve_forward

# Two directions need no matrix of their own. Those of the derivative planes follow.
SIGNAL, NUGGET, N_DIAGONAL_DIRECTIONS = 0, 1, 2
# The panels of the workspace. One per direction follows.
_ROWS, _WEIGHTS, _WEIGHTED, N_SCRATCH_PANELS = 0, 1, 2, 3


@passed_whole
class Sums(NamedTuple):
    """Totals over responses. Index 0 is the value, 1 + j its change in direction j."""

    log_determinant: Floats  # (1 + n_directions,)
    # (1 + n_directions, n_terms + 1, n_values, 8): products of each term of the mean
    # with each whitened column, and last, of each column with itself.
    products: Floats
    information: Floats  # (n_directions, n_directions, 8), lower triangle
    whitened: Floats  # (1 + n_directions, n_values, 8) scratch: z_i and its changes
    importance: Floats  # of each batch of responses in the information; empty if all 1


@subroutine
def _add_products(left: Floats, right: Floats, weight: float, products: Floats) -> None:
    """Add weight * (left right' + right left')."""
    n_terms = len(products) - 1
    for term in range(n_terms + 1):
        for value in range(len(left)):
            here = value * LANES
            there = term * LANES if term < n_terms else here
            product = load(left, there) * load(right, here)
            product += load(right, there) * load(left, here)
            totals = products[term]
            store(totals, here, load(totals, here) + product * weight)


@subroutine
def add_values(responses: Integers, size: int, work: Workspace, sums: Sums) -> None:
    whitened = sums.whitened[0]
    for value in range(len(whitened)):
        store(whitened, value * LANES, 0.0)
        for lane in range(len(responses)):
            whitened[value, lane] = work.planes[0, entry(responses[lane], size + value)]
    _add_products(whitened, whitened, 0.5, sums.products[0])
    for response in responses:
        sums.log_determinant[0] -= 2.0 * math.log(work.inverse_diagonal[response])


@subroutine
def _solve_directions(
    program: Program, responses: Integers, size: int, height: int, work: Workspace
) -> None:
    """Compute c for every direction."""
    upper, rows = work.planes[0], work.panels[_ROWS]
    changes = work.panels[N_SCRATCH_PANELS:]
    for direction in range(N_DIAGONAL_DIRECTIONS, len(changes)):
        plane = program.first_derivative_plane + direction - N_DIAGONAL_DIRECTIONS
        multiply_symmetric(work.planes[plane], rows, changes[direction], height)
        solve_forward(upper, work.inverse_diagonal, changes[direction], height)

    # The signal is K less the noise, and the c of K itself is e_i.
    signal, nugget = changes[SIGNAL], changes[NUGGET]
    noise, is_uniform = work.noise[0], True
    for member in range(min(size, height)):
        is_uniform &= work.noise[member] == noise
    for member in range(height):
        store(nugget, member * LANES, load(rows, member * LANES) * work.shares[member])
    solve_forward(upper, work.inverse_diagonal, nugget, height)
    for member in range(height):
        offset = member * LANES
        if is_uniform:
            store(signal, offset, load(nugget, offset) * -noise)
        else:
            own_noise = work.noise[member] * work.shares[member]
            store(signal, offset, load(rows, offset) * -own_noise)
        store(nugget, offset, load(nugget, offset) * program.nugget)
    if not is_uniform:
        solve_forward(upper, work.inverse_diagonal, signal, height)
    for lane in range(len(responses)):
        signal[responses[lane] * LANES + lane] += 1.0


@subroutine
def _fill_weights(responses: Integers, height: int, weights: Floats) -> None:
    lane = len(responses) - 1
    store(weights, (height - 1) * LANES, 0.0)
    current = load(weights, (height - 1) * LANES)
    for member in range(height - 1, -1, -1):
        offset = member * LANES
        store(weights, offset, current)
        if lane >= 0 and member == responses[lane]:
            weights[offset + lane] = 1.0
            current = load(weights, offset)
            weights[offset + lane] = 0.5
            lane -= 1


@subroutine
def _add_derivatives(
    program: Program,
    responses: Integers,
    size: int,
    importance: float,
    work: Workspace,
    sums: Sums,
) -> None:
    weights, weighted = work.panels[_WEIGHTS], work.panels[_WEIGHTED]
    changes = work.panels[N_SCRATCH_PANELS:]
    height = solve_for_rows(responses, work, work.panels[_ROWS])
    _solve_directions(program, responses, size, height, work)
    _fill_weights(responses, height, weights)

    for value in range(sums.whitened.shape[1]):
        column = work.planes[0][entry(0, size + value) :]
        for member in range(height):
            offset = member * LANES
            whitened = column[offset] if member < size else 0.0
            store(weighted, offset, load(weights, offset) * -whitened)
        for direction in range(len(changes)):
            total = inner_by_lane(weighted, changes[direction], height)
            store(sums.whitened[1 + direction], value * LANES, total)

    for direction in range(len(changes)):
        change, slot = changes[direction], 1 + direction
        _add_products(sums.whitened[0], sums.whitened[slot], 1.0, sums.products[slot])
        for lane in range(len(responses)):
            sums.log_determinant[slot] += change[responses[lane] * LANES + lane]
        for offset in range(0, height * LANES, LANES):
            store(weighted, offset, load(weights, offset) * load(change, offset))
        totals = sums.information[direction]
        for other in range(direction + 1):
            total = inner_by_lane(weighted, changes[other], height) * importance
            store(totals, other * LANES, load(totals, other * LANES) + total)


@entry_point
def add_blocks(
    program: Program,
    supplied: Floats,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    sums: Sums,
) -> float:
    """Add the blocks to `sums`, and return the largest jitter that any needed."""
    n_matrices = 1 + program.n_planes - program.first_derivative_plane
    largest_jitter, n_batches = 0.0, 0
    for block in range(len(blocks.starts) - 1):
        start, stop = blocks.starts[block], blocks.starts[block + 1]
        members, size = blocks.members[start:stop], stop - start
        gather(data, members, program.nugget, work)
        jitter = factor_block(program, supplied, data.values, members, size, work)
        if jitter == FAILED:
            return FAILED
        largest_jitter = max(largest_jitter, jitter)
        supplied = supplied[n_matrices * size * size :]

        n_responses = list_responses(blocks.is_response[start:stop], work)
        responses = work.responses[:n_responses]
        for first in range(0, len(responses), LANES):
            batch = responses[first : first + LANES]
            add_values(batch, size, work, sums)
            if len(sums.information):
                importance = sums.importance[n_batches] if len(sums.importance) else 1.0
                _add_derivatives(program, batch, size, importance, work, sums)
            n_batches += 1
    return largest_jitter
