"""Cut the neighbour graph into compact tiles, which threads and caches work through."""

import numpy as np

from .._backends import spans
from .._compiled.jit import Integers
from .._compiled.spatial import graph

_LARGEST_TILE = 2**13


def locality_ranks(nearest: Integers) -> Integers:
    """Rank positions so that close points have close ranks, without coordinates.

    Linking each point to its nearest earlier one makes a tree whose branches are
    compact regions. The ranks walk it depth first.
    """
    ranks = np.empty(len(nearest), np.int32)
    graph.depth_first_ranks(nearest.astype(np.int32), np.ones_like(ranks), ranks)
    return ranks


def invert(permutation: Integers) -> Integers:
    """Return the permutation that undoes another."""
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation), dtype=permutation.dtype)
    return inverse


def tile_spans(n_points: int) -> list[slice]:
    """Cut the locality ranks into equal tiles, whatever the number of threads."""
    n_tiles = -(-n_points // _LARGEST_TILE)
    n_tiles += n_tiles % 2 if n_tiles > 1 else 0
    return spans(n_points, -(-n_points // n_tiles))


def renumber(labels: Integers) -> tuple[Integers, Integers]:
    """Return the distinct labels, by first appearance, and indices into them."""
    flat = np.require(labels, np.int32, ["C", "W"]).reshape(-1)
    most = min(len(flat), int(flat.max()) + 1)
    table = np.full(2 ** (2 * most).bit_length(), -1, np.int32)
    distinct, numbers = np.empty(most, np.int32), np.empty_like(flat)
    count = graph.renumber(flat, table, distinct, numbers)
    return distinct[:count], numbers.reshape(labels.shape)
