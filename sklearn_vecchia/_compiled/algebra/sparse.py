"""Products of a sparse matrix, stored by rows, with arrays of whole vectors or of one quad.

Where source and target are one array, a product is a triangular solve.
"""

from ..jit import Flags, Floats, Integers, entry_point
from ..vectors.emitter import LANES, QUAD_LANES
from ..vectors.operations import (
    broadcast,
    load,
    multiply_add,
    store,
    sum_of_lanes,
    zeroed_up_to,
)
from ..vectors.quads import load_quad, quad_of, store_quad, sum_of_quad
from ..vectors.tiles import TILE_SIZE, add_scaled, load_tile, store_tile

NODES_PER_FLAG = 32


@entry_point
def add_weighted(
    neighbors: Integers, weights: Floats, values: Floats, totals: Floats
) -> None:
    """Add each row's weighted neighbours, skipping any that `values` does not hold."""
    for row in range(len(neighbors)):
        total = totals[row]
        for rank in range(neighbors.shape[1]):
            neighbor, weight = neighbors[row, rank], weights[row, rank]
            if 0 <= neighbor < len(values):
                source = values[neighbor]
                for column in range(len(total)):
                    total[column] += weight * source[column]


@entry_point
def add_product(
    starts: Integers,
    columns: Integers,
    entries: Floats,
    source: Floats,
    target: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Add the matrix times `source` to `target`, from the first row on."""
    width = target.shape[1]
    in_tiles = width - width % TILE_SIZE
    if width == QUAD_LANES:
        for row in range(first_row, last_row):
            quad = load_quad(target, row * QUAD_LANES)
            for link in range(starts[row], starts[row + 1]):
                quad += load_quad(source, columns[link] * QUAD_LANES) * entries[link]
            store_quad(target, row * QUAD_LANES, quad)
        return
    for row in range(first_row, last_row):
        for place in range(0, in_tiles, TILE_SIZE):
            tile = load_tile(target, row * width + place)
            for link in range(starts[row], starts[row + 1]):
                offset = columns[link] * width + place
                tile = add_scaled(tile, entries[link], source, offset)
            store_tile(target, row * width + place, tile)
        for place in range(in_tiles, width, LANES):
            total = load(target, row * width + place)
            for link in range(starts[row], starts[row + 1]):
                vector = load(source, columns[link] * width + place)
                total = multiply_add(vector, entries[link], total)
            store(target, row * width + place, total)


@entry_point
def add_transposed_product(
    starts: Integers,
    columns: Integers,
    entries: Floats,
    source: Floats,
    target: Floats,
    first_place: int,
    last_place: int,
) -> None:
    """Add the transpose times some columns of `source`, from the last row back."""
    width = target.shape[1]
    for row in range(len(starts) - 2, -1, -1):
        for link in range(starts[row], starts[row + 1]):
            entry, start = entries[link], columns[link] * width
            for place in range(first_place, last_place, QUAD_LANES):
                change = load_quad(source, row * width + place) * entry
                change += load_quad(target, start + place)
                store_quad(target, start + place, change)


@entry_point
def add_sampled_products(
    starts: Integers,
    columns: Integers,
    entries: Floats,
    left: Floats,
    right: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Add to each entry (i, j) the inner product of ``left[i]`` and ``right[j]``."""
    width = left.shape[1]
    for row in range(first_row, last_row):
        for link in range(starts[row], starts[row + 1]):
            total, start = broadcast(0.0), columns[link] * width
            if width == QUAD_LANES:
                quad = load_quad(left, row * width) * load_quad(right, start)
                entries[link] += sum_of_quad(quad)
                continue
            for place in range(0, width, LANES):
                total = multiply_add(
                    load(left, row * width + place), load(right, start + place), total
                )
            entries[link] += sum_of_lanes(total)


@entry_point
def add_quad_inner(left: Floats, right: Floats, total: Floats) -> None:
    """Add ``left.T @ right``, for dense matrices of four columns."""
    for row in range(len(left)):
        quad = load_quad(right, row * QUAD_LANES)
        for column in range(QUAD_LANES):
            place = column * QUAD_LANES
            store_quad(total, place, load_quad(total, place) + quad * left[row, column])


@entry_point
def multiply_quads(left: Floats, right: Floats, product: Floats) -> None:
    """Multiply the first columns of `left` by `right`, which has four."""
    for row in range(len(left)):
        total = quad_of(0.0)
        for column in range(len(right)):
            total += load_quad(right, column * QUAD_LANES) * left[row, column]
        store_quad(product, row * QUAD_LANES, total)


@entry_point
def flag_ancestors(starts: Integers, parents: Integers, is_flagged: Flags) -> None:
    """Spread flags from nodes to their parents, which come before them."""
    for node in range(len(is_flagged) - 1, -1, -1):
        if is_flagged[node]:
            for link in range(starts[node], starts[node + 1]):
                is_flagged[parents[link]] = True


@entry_point
def flag_influential(
    starts: Integers,
    parents: Integers,
    weights: Floats,
    reached: Floats,
    negligible: float,
    is_flagged: Flags,
) -> None:
    """Trace eight sums, `reached` (n, 8), back through the nodes that count in them."""
    for node in range(len(reached) - 1, -1, -1):
        own = load(reached, node * LANES)
        is_flagged[node] = sum_of_lanes(own * own) > LANES * negligible**2
        if is_flagged[node]:
            for link in range(starts[node], starts[node + 1]):
                place = parents[link] * LANES
                store(
                    reached,
                    place,
                    multiply_add(own, weights[link], load(reached, place)),
                )


@entry_point
def variances_of_sums(
    starts: Integers,
    parents: Integers,
    weights: Floats,
    innovations: Floats,
    terms: Integers,
    coefficients: Floats,
    negligible: float,
    reached: Floats,
    is_near: Flags,
    is_reached: Flags,
    variances: Floats,
) -> None:
    """Compute the variance of each row's weighted sum of a recursion's nodes.

    Eight sums go at once, and visit only their nodes' ancestors. The scratch arrays
    arrive and leave as zeros: `reached` (n, 8), `is_reached` (n,), and `is_near`, which
    flags runs of nodes. Terms of -1 are skipped, and so is a node that a sum depends on
    by a `negligible` weight.
    """
    for top in range(0, len(terms), LANES):
        for lane in range(min(LANES, len(terms) - top)):
            for rank in range(terms.shape[1]):
                node = terms[top + lane, rank]
                if node >= 0:
                    reached[node, lane] += coefficients[top + lane, rank]
                    is_reached[node], is_near[node // NODES_PER_FLAG] = True, True
        total = broadcast(0.0)
        for run in range(len(is_near) - 1, -1, -1):
            if not is_near[run]:
                continue
            first = run * NODES_PER_FLAG
            for node in range(
                min(first + NODES_PER_FLAG, len(reached)) - 1, first - 1, -1
            ):
                if not is_reached[node]:
                    continue
                own = zeroed_up_to(load(reached, node * LANES), negligible)
                store(reached, node * LANES, 0.0)
                is_reached[node] = False
                if sum_of_lanes(own * own) == 0:
                    continue
                part = own * innovations[node]
                total = multiply_add(part, part, total)
                for link in range(starts[node], starts[node + 1]):
                    parent = parents[link]
                    passed = multiply_add(
                        own, weights[link], load(reached, parent * LANES)
                    )
                    store(reached, parent * LANES, passed)
                    is_reached[parent], is_near[parent // NODES_PER_FLAG] = True, True
            is_near[run] = False
        store(variances, top, total)
