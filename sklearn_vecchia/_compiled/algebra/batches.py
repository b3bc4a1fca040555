"""The factor's rows and their adjoint, for eight small blocks at once: one in each lane.

Within a small block, each pivot waits for the one before, and a solve fills one lane of
eight. Side by side, blocks do neither. Each must have one response, its last member.
Nothing here adds a jitter: a caller falls back on `blocks` and `adjoint` for that.
"""

from typing import NamedTuple

from numba import types

from ..covariance.program import Program
from ..jit import Floats, Integers, call_shared, entry_point, subroutine
from ..vectors.emitter import LANES, VECTOR, Buffer, Value, emitted, repeat
from ..vectors.operations import load, padded, store, sum_of_lanes, transpose
from ..vectors.tiles import TILE_SIZE, Tile, store_tile
from ..vectors.triangles import entry, triangle_size
from .adjoint import add_changes
from .blocks import SMALLEST_PIVOT, Blocks, Observations, Workspace, gather
from .likelihood import N_DIAGONAL_DIRECTIONS, NUGGET

_GROUP = 4  # columns that are reduced together, in registers


class Batch(NamedTuple):
    """Scratch memory. In the last four, each number has become a vector of the lanes'."""

    size: int  # of the largest block
    planes: Floats  # a workspace's, for each lane
    axes: Floats  # likewise
    upper: Floats  # the triangle of U, for K = U'U
    inverse_diagonal: Floats
    a: Floats  # (height, 8), as in `adjoint`
    b: Floats


@emitted(types.UniTuple(VECTOR, LANES))
def _across_lanes(planes: Buffer, offset: Value, stride: Value) -> Tile:
    return transpose([planes.vector(offset + stride * lane) for lane in range(LANES)])


@emitted(types.void)
def _reduce(upper: Buffer, pivots: Value, top: Value, row: Value) -> None:
    """Subtract earlier rows from a row, in the group of columns that starts at `top`."""
    places = [top + column * LANES for column in range(_GROUP)]

    def subtract(earlier: Value, totals: list[Value]) -> list[Value]:
        multiplier = -upper.vector(pivots + earlier * TILE_SIZE)
        return [
            upper.vector(place + earlier * TILE_SIZE).multiply_add(multiplier, total)
            for place, total in zip(places, totals, strict=True)
        ]

    targets = [place + row * TILE_SIZE for place in places]
    totals = repeat(row, [upper.vector(target) for target in targets], subtract)
    for target, total in zip(targets, totals, strict=True):
        upper.store(target, total)


@emitted(VECTOR)
def _inverse_root(pivots: Value) -> Value:
    return 1.0 / pivots.apply("sqrt")


@subroutine
def _fill(
    program: Program,
    data: Observations,
    members: Integers,
    work: Workspace,
    batch: Batch,
    lane: int,
) -> None:
    """Fill a lane's planes. The identity continues a block that is short."""
    size, planes = len(members), batch.planes[lane]
    gather(data, members, program.nugget, work)
    none = work.noise[:0]
    call_shared(
        work.filler,
        (program, work.points, size, none, batch.axes[lane], planes, work.extras),
    )
    for member in range(size):
        planes[0, entry(member, member)] += work.noise[member] * work.shares[member]
    for column in range(size, batch.size):
        for row in range(column + 1):
            planes[0, entry(row, column)] = row == column


@subroutine
def _factor(
    program: Program,
    data: Observations,
    blocks: Blocks,
    first: int,
    work: Workspace,
    batch: Batch,
) -> bool:
    """Factor eight blocks, and solve for their rows b. Tell whether all are sound."""
    upper, starts = batch.upper, blocks.starts
    for member in range(batch.size):
        store(batch.b, member * LANES, 0.0)
    for lane in range(LANES):
        block = min(first + lane, len(starts) - 2)  # spare lanes repeat the last
        members = blocks.members[starts[block] : starts[block + 1]]
        _fill(program, data, members, work, batch, lane)
        batch.b[len(members) - 1, lane] = 1.0
    for offset in range(0, triangle_size(batch.size), LANES):
        tile = _across_lanes(batch.planes, offset, batch.planes[0].size)
        store_tile(upper, offset * LANES, tile)

    is_sound = True
    for row in range(batch.size):
        diagonal = load(upper, entry(row, row) * LANES)
        for column in range(row & -_GROUP, batch.size, _GROUP):
            _reduce(upper, entry(0, row) * LANES, entry(0, column) * LANES, row)
        inverse = _inverse_root(load(upper, entry(row, row) * LANES))
        store(batch.inverse_diagonal, row * LANES, inverse)
        for column in range(row + 1, batch.size):
            place = entry(row, column) * LANES
            store(upper, place, load(upper, place) * inverse)
        is_sound &= sum_of_lanes(diagonal * inverse * inverse) < 1.0 / SMALLEST_PIVOT
    _solve_backward(batch, batch.b)
    return is_sound


@subroutine
def _solve_forward(batch: Batch, values: Floats) -> None:
    """Overwrite with U'^-1 values."""
    for column in range(batch.size):
        total, top = load(values, column * LANES), entry(0, column) * LANES
        for row in range(column):
            total -= load(batch.upper, top + row * TILE_SIZE) * load(
                values, row * LANES
            )
        store(
            values, column * LANES, total * load(batch.inverse_diagonal, column * LANES)
        )


@subroutine
def _solve_backward(batch: Batch, values: Floats) -> None:
    """Overwrite with U^-1 values."""
    for column in range(batch.size - 1, -1, -1):
        place, top = column * LANES, entry(0, column) * LANES
        solved = load(values, place) * load(batch.inverse_diagonal, place)
        store(values, place, solved)
        for row in range(column):
            change = load(batch.upper, top + row * TILE_SIZE) * solved
            store(values, row * LANES, load(values, row * LANES) - change)


@entry_point
def factor_rows(
    program: Program,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    batch: Batch,
    entries: Floats,
) -> bool:
    """Do as `inverse_factor_rows`. Tell whether no block needs a jitter."""
    starts = blocks.starts
    for first in range(0, len(starts) - 1, LANES):
        if not _factor(program, data, blocks, first, work, batch):
            return False
        for block in range(first, min(first + LANES, len(starts) - 1)):
            for member in range(starts[block + 1] - starts[block]):
                entries[starts[block] + member] = batch.b[member, block - first]
    return True


@subroutine
def _set_weights(a: Floats, b: Floats, size: int, weights: Floats) -> None:
    """Fold a b' into a triangle. Both are padded with zeros."""
    for column in range(0, size, LANES):
        across_a, across_b, top = (
            load(a, column),
            load(b, column),
            triangle_size(column),
        )
        for row in range(column):
            store(weights, top + row * LANES, across_b * a[row] + across_a * b[row])
        for row in range(column, column + LANES):
            store(weights, top + row * LANES, across_b * a[row])


@entry_point
def pull_back_rows(
    program: Program,
    data: Observations,
    blocks: Blocks,
    work: Workspace,
    batch: Batch,
    derivatives: Floats,
    results: Floats,
    changes: Floats,
) -> bool:
    """Do as its namesake in `adjoint`, with each a in `results`. Tell as `factor_rows`."""
    starts, a, b = blocks.starts, work.panels[0], work.panels[1]
    for first in range(0, len(starts) - 1, LANES):
        if not _factor(program, data, blocks, first, work, batch):
            return False
        n_lanes = min(LANES, len(starts) - 1 - first)
        for member in range(batch.size):
            store(batch.a, member * LANES, 0.0)
        for lane in range(n_lanes):
            start = starts[first + lane]
            for member in range(starts[first + lane + 1] - start):
                batch.a[member, lane] = -derivatives[start + member]
        _solve_forward(batch, batch.a)
        for lane in range(n_lanes):
            batch.a[starts[first + lane + 1] - starts[first + lane] - 1, lane] *= 0.5
        _solve_backward(batch, batch.a)

        for lane in range(n_lanes):
            start = starts[first + lane]
            size, by_noise = starts[first + lane + 1] - start, 0.0
            for member in range(padded(size)):
                a[member], b[member] = batch.a[member, lane], batch.b[member, lane]
            for member in range(size):
                results[start + member] = a[member]
                row = blocks.members[start + member]
                share = data.shares[row] if len(data.shares) else 1.0
                by_noise += a[member] * b[member] * share
            changes[NUGGET, lane] += by_noise
            planes, axes = batch.planes[lane], batch.axes[lane]
            _set_weights(a, b, size, planes[1])
            add_changes(program, size, planes, axes, changes[N_DIAGONAL_DIRECTIONS:])
    return True
