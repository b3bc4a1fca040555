"""A sparse inverse Cholesky factor with a block per row, for solvers that need it whole.

Its gradients run backwards: from the criterion to the factor's entries, and from
there through each row's block. That costs the same for any number of parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._algebra.parts import Parts, part_labels
from ..._algebra.sparse import SparseRows, places_after_parents
from ..._backends import THREADS, Backend, collect, spans
from ..._backends.copies import joined
from ..._compiled.algebra import batches
from ..._compiled.algebra.adjoint import pull_back_rows
from ..._compiled.algebra.blocks import (
    FAILED,
    Blocks,
    Observations,
    Workspace,
    inverse_factor_rows,
)
from ..._compiled.algebra.likelihood import NUGGET
from ..._compiled.jit import Floats, Integers
from ..._compiled.vectors.emitter import LANES
from ..._compiled.vectors.operations import aligned_zeros
from ..._covariance.lowering import LoweredKernel
from ..._covariance.workspace import workspace
from ..._spatial.tiling import invert, locality_ranks
from ..._structure.shards import Shard
from ..._structure.steps import Structure

_WORK_PER_CHUNK = 2**20  # in entries of blocks: a few milliseconds
_ROWS_PER_GATHER = 2**13  # whose temporaries stay in cache
_MOST_CHUNKS = 128  # since each is a task on a cluster
_LARGEST_BATCHED = (
    32  # members. Batches save 30% of the time with 8 or 16, and 20% with 31.
)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the factor has entries. Its *nodes* are the positions, renumbered for speed."""

    order: Integers  # the site at each position
    width: int  # the most neighbours of any
    nodes: Integers  # of each position
    parts: Parts
    # The starts and the columns of the factor's rows, each with its diagonal last.
    links: tuple[Integers, Integers]

    @classmethod
    def of(cls, order: Integers, neighbors: Integers, coordinates: Floats) -> Self:
        """Number part by part, and within a part so that close nodes stay in cache.

        Only the speed depends on the coordinates, which are by site.
        """
        n_points, width = neighbors.shape
        labels = part_labels(neighbors, coordinates.take(order, axis=0))
        visits, parts = invert(locality_ranks(neighbors[:, 0])), Parts.of_labels(labels)
        visits = visits[np.argsort(labels[visits], kind="stable")]
        starts = np.arange(n_points + 1) * width
        parents = np.require(neighbors, None, ["C", "W"]).reshape(-1)
        nodes = places_after_parents(starts, parents, visits, parts)
        return cls(order, width, nodes, parts, _links(neighbors, nodes))

    @cached_property
    def rows(self) -> Integers:
        """The site of each node."""
        return self.order.astype(np.int32)[invert(self.nodes)]

    def structure(self) -> Structure:
        """Read the neighbours back from the links."""
        (starts, columns), positions = self.links, invert(self.nodes)
        neighbors = np.full((len(positions), self.width), -1, np.int32)

        def fill(span: slice) -> None:
            firsts, diagonals = starts[:-1][span, None], starts[1:][span, None] - 1
            links = firsts + np.arange(self.width)
            parents = positions.take(columns.take(np.minimum(links, diagonals)))
            neighbors[positions[span]] = np.where(links < diagonals, parents, -1)

        collect(THREADS, fill, spans(len(positions), _ROWS_PER_GATHER))
        return Structure.ungrouped(self.order, neighbors)

    def factor(
        self, lowered: LoweredKernel, data: Observations, backend: Backend
    ) -> tuple[SparseRows, float]:
        """Compute the factor from data by node, and the largest jitter needed."""
        factor = SparseRows(*self.links, np.empty(len(self.links[1])))
        pieces, jitters = self._pieces(factor, lowered), []

        def deliver(index: int, result: tuple[Floats, float]) -> None:
            pieces[index].entries[:], jitter = result
            jitters.append(jitter)

        items = [piece[:2] for piece in pieces]
        backend.run(_factor_piece, items, [lowered, data], deliver)
        return factor, max(jitters)

    def pull_back(
        self,
        adjoint: LoweredKernel,
        data: Observations,
        derivatives: SparseRows,
        backend: Backend,
    ) -> tuple[Floats, float]:
        """Turn derivatives by the entries into those by theta, and by a noise on all rows.

        Each row of `derivatives` becomes the a for which its block K adds a' dK b.
        """
        pieces = self._pieces(derivatives, adjoint)
        sums = np.empty((len(pieces), adjoint.jacobian.shape[1]))

        def deliver(index: int, result: tuple[Floats, Floats]) -> None:
            pieces[index].entries[:], sums[index] = result

        backend.run(_pull_back_piece, pieces, [adjoint, data], deliver)
        changes = sums.sum(axis=0)
        by_noise = float(changes[NUGGET])
        changes[NUGGET] *= adjoint.program.nugget
        return adjoint.jacobian @ changes, by_noise

    def _pieces(self, matrix: SparseRows, lowered: LoweredKernel) -> list[SparseRows]:
        """Cut by the data alone, so that sums are the same on any backend."""
        size = max(_WORK_PER_CHUNK // max(self.width + 1, 16) ** 2, 1)
        if lowered.fallback is None:  # else a piece's matrices are all held at once
            size = max(size, matrix.n_rows // _MOST_CHUNKS)
        return [matrix.run(span) for span in spans(matrix.n_rows, size)]


def _links(neighbors: Integers, nodes: Integers) -> tuple[Integers, Integers]:
    positions = invert(nodes)

    def rows_in(span: slice) -> tuple[Integers, Integers]:
        responses = positions[span]
        members = np.column_stack([neighbors.take(responses, axis=0), responses])
        is_member = members >= 0
        return is_member.sum(axis=1), nodes.take(members[is_member])

    chunks = collect(THREADS, rows_in, spans(len(positions), _ROWS_PER_GATHER))
    lengths, columns = zip(*chunks, strict=True)
    return np.r_[0, np.cumsum(np.concatenate(lengths))], joined(columns)


def _prepared(
    starts: Integers, columns: Integers, lowered: LoweredKernel, data: Observations
) -> tuple[Floats, Observations, Blocks, Workspace]:
    """Make the arguments that the block routines take after the program."""
    is_response = np.zeros(len(columns), bool)
    is_response[starts[1:] - 1] = True
    data = data._replace(values=np.empty((0, 0)))
    shard = Shard(
        data, Blocks(starts, columns, is_response), int(np.diff(starts).max())
    )
    work = workspace(lowered, shard.largest, rank=data.induced.shape[1])
    return shard.supplied(lowered), data, shard.blocks, work


def _batch(
    supplied: Floats, data: Observations, blocks: Blocks, work: Workspace
) -> batches.Batch | None:
    """Allocate for eight blocks at once, if they are small and plain."""
    size = int(np.diff(blocks.starts).max())
    if size > _LARGEST_BATCHED or len(supplied) or data.induced.shape[1]:
        return None
    planes, axes = (
        aligned_zeros(LANES, *each.shape) for each in (work.planes, work.axes)
    )
    vectors = [aligned_zeros(len(work.noise), LANES) for _ in range(3)]
    upper = aligned_zeros(work.planes.shape[1], LANES)
    return batches.Batch(size, planes, axes, upper, *vectors)


def _factor_piece(
    links: tuple[Integers, Integers], lowered: LoweredKernel, data: Observations
) -> tuple[Floats, float]:
    program, arguments = lowered.program, _prepared(*links, lowered, data)
    entries, batch = np.empty(len(links[1])), _batch(*arguments)
    if batch and batches.factor_rows(program, *arguments[1:], batch, entries):
        return entries, 0.0
    columns = np.empty_like(links[1])
    return entries, inverse_factor_rows(program, *arguments, entries, columns)


def _pull_back_piece(
    piece: SparseRows, adjoint: LoweredKernel, data: Observations
) -> tuple[Floats, Floats]:
    program, arguments = adjoint.program, _prepared(*piece[:2], adjoint, data)
    changes, batch = np.zeros((adjoint.jacobian.shape[1], LANES)), _batch(*arguments)
    given = piece.entries.astype(float, copy=False)
    entries = np.empty_like(given)  # a batch may give up, and so keeps its input
    if not batch or not batches.pull_back_rows(
        program, *arguments[1:], batch, given, entries, changes
    ):
        entries[:], changes[:] = given, 0.0
        if pull_back_rows(program, *arguments, entries, changes) == FAILED:
            changes[:] = np.nan
    return entries, changes.sum(axis=1)
