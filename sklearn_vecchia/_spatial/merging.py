"""The paper's greedy grouping, tile by tile."""

import numpy as np

from .._backends import THREADS
from .._compiled.jit import Integers
from .._compiled.spatial.merging import Sets, merge_blocks
from .tiling import invert, locality_ranks, renumber, tile_spans


def merge_tile(
    positions: Integers, neighbors: Integers, max_size: int, owners_only: bool
) -> Integers:
    """Group a tile's increasing positions; return the first position of each one's block."""
    n_points, n_neighbors = neighbors.shape
    distinct, numbers = renumber(np.vstack([positions, neighbors.T]))
    max_size = min(max_size, len(distinct))
    n_words = 2 ** (min(max_size, 4 * (n_neighbors + 1)) // 8).bit_length()
    sets = Sets(
        members=np.empty((n_points, max(max_size, n_neighbors + 1) + 1), np.int32),
        sizes=np.empty(n_points, np.int32),
        signatures=np.zeros((n_points, n_words), np.int64),
        is_marked=np.zeros(len(distinct), bool),
    )
    blocks = np.empty(n_points, np.int32)
    merge_blocks(
        numbers[1:], max_size, owners_only, sets, blocks, np.empty_like(blocks)
    )
    firsts = np.full(n_points, positions[-1])
    np.minimum.at(firsts, blocks, positions)
    return firsts[blocks]


def number_blocks(firsts: Integers) -> Integers:
    """Label blocks 0, 1, ... by their first positions."""
    is_first = firsts == np.arange(len(firsts))
    return (np.cumsum(is_first, dtype=np.int32) - 1)[firsts]


def greedy_groups(indices: Integers, max_size: int, owners_only: bool) -> Integers:
    """Return the block of every position."""
    by_locality = invert(locality_ranks(indices[:, 0]))
    firsts = np.empty(len(indices), np.int32)

    def merge(span: slice) -> tuple[Integers, Integers]:
        tile = np.sort(by_locality[span])
        return tile, merge_tile(tile, indices[tile], max_size, owners_only)

    def deliver(_: int, merged: tuple[Integers, Integers]) -> None:
        firsts[merged[0]] = merged[1]

    THREADS.run(merge, tile_spans(len(indices)), [], deliver, "Grouping")
    return number_blocks(firsts)
