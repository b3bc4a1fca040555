"""Lay a structure out as shards: runs of nearby blocks, each a unit of work."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._backends import THREADS, collect
from .._compiled.algebra.blocks import Blocks, Observations
from .._compiled.jit import Flags, Floats, Integers
from .._compiled.spatial.graph import collect_members
from .._compiled.vectors.emitter import LANES
from .._covariance.geometry import Feature, embed
from .._covariance.lowering import LoweredKernel
from .._covariance.workspace import supplied_matrices
from .._input.limits import MAX_BLOCK_SIZE, LimitError
from .._model.dataset import Dataset
from .._spatial.tiling import invert, locality_ranks, renumber, tile_spans
from .steps import Structure

# Work per chunk, in entries of a small block: a few milliseconds, or less if that is
# what it takes to give threads something to share.
_LARGEST_CHUNK, _SMALLEST_CHUNK, _CHUNKS_WANTED = 2**22, 2**19, 16
_ALWAYS_SAMPLED = 16  # positions
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Shard:
    """Blocks, and observations that include their members."""

    data: Observations
    blocks: Blocks
    largest: int  # the size of its largest block
    positions: Integers | None = None  # of the observations, in the order
    weight: float = 1.0  # in the likelihood, if it is a sample

    def supplied(self, lowered: LoweredKernel) -> Floats:
        """Compute the blocks' matrices, if the kernel is not compiled."""
        points, shares = self.data.points, self.data.shares
        members = (
            self.blocks.members[start:stop]
            for start, stop in pairwise(self.blocks.starts)
        )
        blocks = (
            (points[rows], shares[rows] if len(shares) else None) for rows in members
        )
        return supplied_matrices(lowered, blocks)

    def responses(self) -> tuple[Integers, Integers]:
        """List the responses' rows, and how many points each conditions on."""
        starts, members, is_response = self.blocks
        places = starts[0] + np.flatnonzero(is_response[starts[0] : starts[-1]])
        own_starts = starts[np.searchsorted(starts, places, side="right") - 1]
        return members[places], places - own_starts

    @cached_property
    def sample(self) -> tuple[Blocks, Floats]:
        """Some batches of responses, and how many each stands for."""
        assert self.positions is not None
        starts, members, is_response = self.blocks
        places = starts[0] + np.flatnonzero(is_response[starts[0] : starts[-1]])
        owners = np.searchsorted(starts, places, side="right") - 1
        is_first = (
            np.arange(len(places)) - np.searchsorted(owners, owners)
        ) % LANES == 0
        is_taken, chances = _drawn(self.positions[members[places[is_first]]])

        is_kept = is_taken[np.cumsum(is_first) - 1]
        blocks = np.unique(owners[is_kept])
        sizes = np.diff(starts)[blocks]
        new_starts = np.r_[0, np.cumsum(sizes)]
        old = np.arange(new_starts[-1]) + np.repeat(
            starts[blocks] - new_starts[:-1], sizes
        )
        sampled = Blocks(new_starts, members[old], np.isin(old, places[is_kept]))
        return sampled, 1 / chances[is_taken]


def _drawn(positions: Integers) -> tuple[Flags, Floats]:
    """Flag the positions that a sample takes, and give each one's chance of that.

    Early ones are few, but say most about long ranges, so they are favoured.
    """
    chances = np.sqrt(np.minimum(_ALWAYS_SAMPLED / (positions + 1.0), 1.0))
    return positions * _GOLDEN_RATIO % 1 < chances, chances


def split(
    data: Observations, positions: Integers, blocks: Blocks, budget: float
) -> list[Shard]:
    """Cut blocks into shards of about equal work."""
    sizes = np.diff(blocks.starts)
    work = np.cumsum(sizes**2.0 * (1 + sizes / 128))
    n_shards = min(np.ceil(work[-1] / budget), len(sizes))
    cuts = np.searchsorted(work, np.arange(1, n_shards) * work[-1] / n_shards)
    return [
        Shard(
            data,
            blocks._replace(starts=blocks.starts[first : last + 1]),
            int(sizes[first:last].max()),
            positions,
        )
        for first, last in pairwise(np.unique([0, *cuts, len(sizes)]))
    ]


def observations(
    dataset: Dataset, features: list[Feature], rows: Integers
) -> Observations:
    """Gather rows in the form that compiled code reads."""
    return Observations(
        points=embed(dataset.coordinates.take(rows, axis=0), features),
        noise=dataset.noise[rows],
        values=dataset.values().take(rows, axis=0),
        shares=np.empty(0) if dataset.weights is None else 1 / dataset.weights[rows],
    )


class Tile(NamedTuple):
    """Nearby positions and their neighbours. Runs of equal keys are blocks."""

    responses: Integers
    neighbors: Integers
    keys: Integers


def assemble(tile: Tile) -> tuple[Integers, Blocks]:
    """Form a tile's blocks. Members index the positions that are also returned."""
    responses, neighbors, keys = tile
    positions, sets = renumber(np.column_stack([responses.astype(np.int32), neighbors]))
    set_starts = np.r_[0, np.flatnonzero(np.diff(keys)) + 1, len(keys)]
    blocks = Blocks(
        np.zeros(len(set_starts), np.int64),
        np.empty(sets.size, np.int32),
        np.empty(sets.size, bool),
    )
    marks = np.full(len(positions), -1, np.int32)
    scratch = np.empty((2, len(positions) + 1), np.int32)
    largest = collect_members(
        sets, set_starts, positions, MAX_BLOCK_SIZE, marks, scratch, *blocks
    )
    if largest > MAX_BLOCK_SIZE:
        raise LimitError(
            f"The grouping made a block of {largest:,} points, neighbors included; the "
            f"limit is {MAX_BLOCK_SIZE:,}. Use smaller groups."
        )
    used = blocks.starts[-1]
    return positions, Blocks(
        blocks.starts, blocks.members[:used].copy(), blocks.is_response[:used].copy()
    )


def chunk_budget(n_points: int, n_neighbors: int) -> float:
    """Choose the work per chunk, from the dataset alone, so that sums are reproducible."""
    estimate = n_points * (n_neighbors + 1) ** 2
    return min(max(estimate / _CHUNKS_WANTED, _SMALLEST_CHUNK), _LARGEST_CHUNK)


def plan_tiles(
    structure: Structure, ranks: Integers
) -> list[tuple[Integers, Integers]]:
    """List each tile's responses and keys. A block goes where its first response goes."""
    n_points = len(ranks)
    firsts = np.full(n_points, n_points, np.int32)
    np.minimum.at(firsts, structure.groups, np.arange(n_points, dtype=np.int32))
    keys = ranks[firsts[structure.groups]]
    responses = np.argsort(keys)
    keys = keys[responses]
    cuts = np.searchsorted(keys, [span.start for span in tile_spans(n_points)])
    ends = pairwise(np.unique([*cuts, n_points]))
    return [(responses[start:stop], keys[start:stop]) for start, stop in ends]


def dense_shard(dataset: Dataset, features: list[Feature]) -> Shard:
    """Put all rows in one block, in their own order."""
    size = len(dataset)
    rows = np.arange(size, dtype=np.int32)
    blocks = Blocks(np.array([0, size], np.int64), rows, np.ones(size, bool))
    return Shard(observations(dataset, features, rows), blocks, size, rows)


def sampled_shards(
    dataset: Dataset, features: list[Feature], structure: Structure
) -> list[Shard]:
    """Lay out, ungrouped, only the blocks that `Shard.sample` would take."""
    responses = np.flatnonzero(_drawn(np.arange(len(dataset)))[0])
    positions, blocks = assemble(
        Tile(responses, structure.neighbors[responses], responses)
    )
    data = observations(dataset, features, structure.order[positions])
    return split(data, positions, blocks, chunk_budget(len(responses), structure.width))


def build_shards(
    dataset: Dataset, features: list[Feature], structure: Structure
) -> tuple[list[Shard], Integers]:
    """Return shards that share one copy of the data, and the position of its rows."""
    ranks = locality_ranks(structure.neighbors[:, 0])
    by_locality = invert(ranks)
    data = observations(dataset, features, structure.order[by_locality])

    def build(plan: tuple[Integers, Integers]) -> list[Shard]:
        responses, keys = plan
        positions, blocks = assemble(
            Tile(responses, structure.neighbors.take(responses, axis=0), keys)
        )
        blocks = blocks._replace(members=ranks[positions][blocks.members])
        return split(
            data, by_locality, blocks, chunk_budget(*structure.neighbors.shape)
        )

    tiles = collect(THREADS, build, plan_tiles(structure, ranks))
    return [shard for tile in tiles for shard in tile], by_locality
