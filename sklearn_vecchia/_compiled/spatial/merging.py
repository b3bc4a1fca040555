"""Greedy merging of conditioning sets, within one tile of points."""

from typing import Any, NamedTuple

from numba import types

from ..jit import Flags, Integers, entry_point, passed_whole, subroutine
from ..vectors.emitter import Value, emitted

_NOBODY = -1


@passed_whole
class Sets(NamedTuple):
    """The union of each block's points and their neighbours."""

    members: Integers  # (n_points, capacity)
    sizes: Integers  # (n_points,)
    # (n_points, n_words) a bit per member, by hash. Bits shared by chance make a union
    # look smaller, never larger, so most merges are refused on signatures alone.
    signatures: Any
    is_marked: Flags  # scratch, all False between uses


@emitted(types.int64)
def _count_bits(word: Value) -> Value:
    return word.count_bits()


@subroutine
def _pays(union: int, size: int, other_size: int, max_size: int) -> bool:
    return (union <= max_size) & (
        union * union <= size * size + other_size * other_size
    )


@subroutine
def _try_merge(sets: Sets, block: int, other: int, max_size: int) -> bool:
    """Add the members of `other` to `block` if the paper's test allows it."""
    size, other_size = sets.sizes[block], sets.sizes[other]
    own, incoming = sets.members[block], sets.members[other][:other_size]
    for member in own[:size]:
        sets.is_marked[member] = True
    union = size
    for member in incoming:
        own[union] = member  # harmless beyond the set's size
        union += not sets.is_marked[member]
        if union > max_size:
            break
    for member in own[:size]:
        sets.is_marked[member] = False
    if not _pays(union, size, other_size, max_size):
        return False
    sets.sizes[block] = union
    for word in range(sets.signatures.shape[1]):
        sets.signatures[block, word] |= sets.signatures[other, word]
    return True


@subroutine
def _find(parents: Integers, point: int) -> int:
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point


@entry_point
def merge_blocks(
    by_rank: Integers,
    max_size: int,
    owners_only: bool,
    sets: Sets,
    parents: Integers,
    owned: Integers,
) -> None:
    """Leave in `parents` one point of each point's block.

    ``by_rank[k, i]`` is the k-th neighbour of point i. Numbers beyond the tile's own
    points stand for neighbours outside it, which are members but never candidates.
    """
    n_points, n_words = sets.signatures.shape
    for point in range(n_points):
        parents[point] = owned[point] = point
        size = 0
        for rank in range(-1, len(by_rank)):
            member = point if rank < 0 else by_rank[rank, point]
            if member >= 0:
                sets.members[point, size] = member
                word = (member >> 6) & (n_words - 1)
                sets.signatures[point, word] |= 1 << (member & 63)
                size += 1
        sets.sizes[point] = size

    for neighbors in by_rank:
        for point in range(n_points):
            neighbor = neighbors[point]
            if neighbor < 0 or neighbor >= n_points:
                continue
            if owners_only:
                block, other = owned[point], owned[neighbor]
                if block == _NOBODY:
                    owned[point], owned[neighbor] = other, _NOBODY
            else:
                block, other = _find(parents, point), _find(parents, neighbor)
            if block == other or min(block, other) == _NOBODY:
                continue
            at_least = 0
            for word in range(n_words):
                either = sets.signatures[block, word] | sets.signatures[other, word]
                at_least += _count_bits(either)
            if _pays(
                at_least, sets.sizes[block], sets.sizes[other], max_size
            ) and _try_merge(sets, block, other, max_size):
                parents[other], owned[neighbor] = block, _NOBODY

    for point in range(n_points):
        parents[point] = _find(parents, point)
