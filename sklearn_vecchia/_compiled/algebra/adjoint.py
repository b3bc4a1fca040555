"""Carry derivatives by a sparse factor's entries back to the kernel's directions.

Write K = LL' for a block, b = L^-T e for the factor's row at its last member, and g for
a function's derivative by b. With weights w that are 1, but 1/2 at the last member, the
function changes by a' dK b, where a = -L^-T (w L^-1 g).
"""

from ..covariance.program import Program
from ..jit import Floats, entry_point
from ..vectors.emitter import LANES
from ..vectors.operations import padded, store
from .blocks import FAILED, Blocks, Observations, Workspace, factor_block, gather
from .cholesky import multiply_symmetric, solve_backward, solve_forward
from .likelihood import N_DIAGONAL_DIRECTIONS, NUGGET

_A, _B = 0, 1  # lanes


@entry_point
def pull_back_rows(
    program: Program,
    supplied: Floats,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    derivatives: Floats,
    changes: Floats,
) -> float:
    """Overwrite each row's g by its a, and add a' dK b to each direction's change.

    The change at `NUGGET` is per unit of noise variance.
    """
    panel, product, upper = work.panels[0], work.panels[1], work.planes[0]
    n_planes = program.n_planes - program.first_derivative_plane
    for block in range(len(blocks.starts) - 1):
        start, stop = blocks.starts[block], blocks.starts[block + 1]
        members, size = blocks.members[start:stop], stop - start
        gather(data, members, program.nugget, work)
        if factor_block(program, supplied, data.values, members, size, work) == FAILED:
            return FAILED
        supplied = supplied[(1 + n_planes) * size * size :]

        height, last = padded(size), (size - 1) * LANES
        for member in range(height):
            store(panel, member * LANES, 0.0)
        for member in range(size):
            panel[member * LANES + _A] = -derivatives[start + member]
        solve_forward(upper, work.inverse_diagonal, panel, height)
        panel[last + _A] *= 0.5
        panel[last + _B] = 1.0
        solve_backward(upper, work.inverse_diagonal, panel, height)

        for member in range(size):
            a, b = panel[member * LANES + _A], panel[member * LANES + _B]
            derivatives[start + member] = a
            changes[NUGGET] += a * b * work.shares[member]
        for plane in range(n_planes):
            change = work.planes[program.first_derivative_plane + plane]
            multiply_symmetric(change, panel, product, height)
            total = 0.0
            for offset in range(0, size * LANES, LANES):
                total += panel[offset + _A] * product[offset + _B]
            changes[N_DIAGONAL_DIRECTIONS + plane] += total
    return 0.0
