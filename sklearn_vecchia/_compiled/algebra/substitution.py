"""Sparse products and forward substitution with rows of kriging weights."""

from ..jit import Floats, Integers, entry_point
from ..vectors.emitter import LANES
from ..vectors.operations import load, multiply_add, store
from ..vectors.tiles import TILE_SIZE, add_scaled, load_tile, store_tile


@entry_point
def add_weighted(
    neighbors: Integers, weights: Floats, values: Floats, totals: Floats
) -> None:
    """Add each row's weighted neighbours, skipping any that `values` does not hold."""
    for row in range(len(neighbors)):
        for column in range(values.shape[1]):
            total = totals[row, column]
            for rank in range(neighbors.shape[1]):
                neighbor = neighbors[row, rank]
                if 0 <= neighbor < len(values):
                    total += weights[row, rank] * values[neighbor, column]
            totals[row, column] = total


@entry_point
def substitute(
    starts: Integers,
    parents: Integers,
    weights: Floats,
    values: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Add to each row, in turn, its weighted parents. Rows are whole vectors wide."""
    width = values.shape[1]
    in_tiles = width - width % TILE_SIZE
    for row in range(first_row, last_row):
        for column in range(0, in_tiles, TILE_SIZE):
            tile = load_tile(values, row * width + column)
            for link in range(starts[row], starts[row + 1]):
                offset = parents[link] * width + column
                tile = add_scaled(tile, weights[link], values, offset)
            store_tile(values, row * width + column, tile)
        for column in range(in_tiles, width, LANES):
            total = load(values, row * width + column)
            for link in range(starts[row], starts[row + 1]):
                parent = load(values, parents[link] * width + column)
                total = multiply_add(parent, weights[link], total)
            store(values, row * width + column, total)


@entry_point
def schedule(
    neighbors: Integers,
    first_node: int,
    visits: Integers,
    stack: Integers,
    places: Integers,
) -> None:
    """Give each node a place after its neighbours', following `visits` where possible.

    Node i is called ``first_node + i`` in `neighbors`. `places` must arrive as -1s.
    """
    n_placed = 0
    for visit in visits:
        stack[0, 0], stack[0, 1] = visit, 0
        depth = 0 if places[visit] < 0 else -1
        while depth >= 0:
            node, rank = stack[depth, 0], stack[depth, 1]
            while rank < neighbors.shape[1]:
                parent = neighbors[node, rank] - first_node
                if parent >= 0 and places[parent] < 0:
                    break
                rank += 1
            if rank == neighbors.shape[1]:
                places[node] = n_placed
                n_placed += 1
                depth -= 1
            else:
                stack[depth, 1] = rank + 1
                depth += 1
                stack[depth, 0], stack[depth, 1] = neighbors[node, rank] - first_node, 0
