"""Bookkeeping on the neighbour graph."""

from ..jit import Flags, Integers, entry_point

SHARED = 0
_EMPTY = -1
_GOLDEN_RATIO_BITS = 0x1E3779B97F4A7C15


@entry_point
def depth_first_ranks(parents: Integers, sizes: Integers, ranks: Integers) -> None:
    """Rank the nodes of a forest depth first. Parents precede children; roots have -1.

    `sizes` must arrive as ones.
    """
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] >= 0:
            sizes[parents[node]] += sizes[node]
    next_root = 0
    for node in range(len(parents)):
        parent, size = parents[node], sizes[node]
        if parent < 0:
            ranks[node] = next_root
            next_root += size
        else:
            ranks[node] = sizes[parent]
            sizes[parent] += size
        sizes[node] = ranks[node] + 1  # from here on, the rank of its next child


@entry_point
def renumber(
    labels: Integers, table: Integers, distinct: Integers, numbers: Integers
) -> int:
    """Number labels by first appearance, leaving -1 alone; return how many differ.

    `table` is a hash table of -1s whose length is a power of two.
    """
    mask, count = len(table) - 1, 0
    for index in range(len(labels)):
        label = labels[index]
        if label < 0:
            numbers[index] = label
            continue
        slot = (label * _GOLDEN_RATIO_BITS >> 32) & mask
        while table[slot] != _EMPTY and distinct[table[slot]] != label:
            slot = (slot + 1) & mask
        if table[slot] == _EMPTY:
            table[slot], distinct[count] = count, label
            count += 1
        numbers[index] = table[slot]
    return count


@entry_point
def collect_members(
    sets: Integers,
    set_starts: Integers,
    positions: Integers,
    max_size: int,
    marks: Integers,
    scratch: Integers,
    starts: Integers,
    members: Integers,
    is_response: Flags,
) -> int:
    """Unite each block's sets and sort them; return the size of the largest block.

    A row of `sets` is a response and then its neighbours, as indices into `positions`.
    `marks` must arrive as -1s. It gives up at the first block above `max_size`.
    """
    largest = 0
    for block in range(len(set_starts) - 1):
        own_sets = sets[set_starts[block] : set_starts[block + 1]]
        as_neighbor, as_response, size = 2 * block, 2 * block + 1, 0
        found, found_positions = scratch[0], scratch[1]
        for own_set in own_sets:
            for point in own_set:
                if point >= 0:
                    found[size] = point
                    size += marks[point] < as_neighbor
                    marks[point] = as_neighbor
        for own_set in own_sets:
            marks[own_set[0]] = as_response
        largest = max(largest, size)
        if size > max_size:
            break

        for index in range(size):
            found_positions[index] = positions[found[index]]
        for index in range(size):
            position, place = found_positions[index], starts[block]
            for other in range(size):
                place += found_positions[other] < position
            members[place] = found[index]
            is_response[place] = marks[found[index]] == as_response
        starts[block + 1] = starts[block] + size
    return largest


@entry_point
def schedule(
    starts: Integers,
    parents: Integers,
    visits: Integers,
    stack: Integers,
    places: Integers,
) -> None:
    """Give each node a place after its parents', following `visits` where possible.

    Negative parents are skipped. `places` must arrive as -1s.
    """
    n_placed = 0
    for visit in visits:
        stack[0, 0], stack[0, 1] = visit, starts[visit]
        depth = 0 if places[visit] < 0 else -1
        while depth >= 0:
            node, link = stack[depth, 0], stack[depth, 1]
            while link < starts[node + 1] and (
                parents[link] < 0 or places[parents[link]] >= 0
            ):
                link += 1
            if link == starts[node + 1]:
                places[node] = n_placed
                n_placed += 1
                depth -= 1
            else:
                stack[depth, 1] = link + 1
                depth += 1
                stack[depth, 0], stack[depth, 1] = parents[link], starts[parents[link]]


@entry_point
def share_boundaries(neighbors: Integers, labels: Integers) -> None:
    """Label as shared every ancestor of a link between two labels. -1 pads neighbours."""
    for position in range(len(neighbors) - 1, -1, -1):
        for neighbor in neighbors[position]:
            if neighbor >= 0 and labels[neighbor] != labels[position]:
                labels[neighbor] = SHARED


@entry_point
def keep_distinct(candidates: Integers, table: Integers, kept: Integers) -> None:
    """Copy each row's first distinct labels to `kept`, which must arrive as -1s.

    `table` is scratch: a hash table, whose length is a power of two.
    """
    mask = len(table) - 1
    for row in range(len(candidates)):
        for slot in range(len(table)):
            table[slot] = _EMPTY
        count = 0
        for label in candidates[row]:
            slot = (label * _GOLDEN_RATIO_BITS >> 32) & mask
            while table[slot] != _EMPTY and table[slot] != label:
                slot = (slot + 1) & mask
            if table[slot] != label and count < kept.shape[1]:
                table[slot] = kept[row, count] = label
                count += 1
