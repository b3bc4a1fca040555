"""Build k-d trees, and search them for nearest neighbours."""

import numpy as np

from .._backends import THREADS, collect, spans
from .._compiled.jit import Floats, Integers
from .._compiled.spatial import nearest
from .._compiled.spatial.scan import scan_for_nearest
from .._compiled.spatial.tree import Tree, grow, locate
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros

_SUBTREE_SIZE = 2**14
_FEWEST_DIMENSIONS_TO_SCAN, _FEWEST_POINTS_TO_SCAN = 6, 4096
_SHARE_WORTH_SCANNING = 0.15
_MOST_CROWDING = 8  # times the least size of a leaf


def as_points(X: Floats) -> Floats:
    """Return the one array type that compiled code is built for."""
    return np.require(X, np.float64, ["C", "W", "A", "E"])


def _leaf_size(n_dimensions: int) -> int:
    """Grow the leaves with the dimension, as each box rules out less."""
    return 24 if n_dimensions <= 3 else min(8 * n_dimensions, 256)


def build_tree(points: Floats) -> Tree:
    """Split the points in half, along their longest side, down to small leaves."""
    points = as_points(points)
    n_points, n_dimensions = points.shape
    n_vectors = -(-n_points // LANES)
    depth = max((n_points // _leaf_size(n_dimensions)).bit_length() - 1, 0)
    n_leaves = 2**depth
    tree = Tree(
        coordinates=aligned_zeros(n_vectors, n_dimensions, LANES),
        rows=aligned_zeros(n_vectors * LANES),
        leaf_starts=np.arange(n_leaves + 1) * n_vectors // n_leaves * LANES,
        boxes=np.zeros((2 * n_leaves, n_dimensions, 2)),
        first_rows=np.zeros(2 * n_leaves),
        norms=np.empty(0),
    )
    tree.rows[n_points:] = np.inf
    rows, keys = np.arange(n_points, dtype=np.int32), np.empty(n_points)

    def grow_from(root: int, n_levels: int) -> None:
        grow(tree, points, rows, keys, root, n_levels)

    # Large nodes go one at a time, small ones with all that is under them.
    top = min((n_points // _SUBTREE_SIZE).bit_length(), depth)
    for level in range(top + 1):
        n_levels = 1 if level < top else depth + 1 - top
        collect(THREADS, grow_from, range(2**level, 2 ** (level + 1)), [n_levels])
    return with_norms(tree) if _prunes_poorly(tree, points) else tree


def with_more_points(tree: Tree, points: Floats) -> Tree | None:
    """Put later rows into the leaves near them, unless that would crowd a leaf."""
    n_leaves, nodes = len(tree.leaf_starts) - 1, home_leaves(tree, points)
    leaves = nodes - n_leaves
    filled = np.add.reduceat(np.isfinite(tree.rows), tree.leaf_starts[:-1], dtype=int)
    added = np.bincount(leaves, minlength=n_leaves)
    if (filled + added).max() > _MOST_CROWDING * _leaf_size(points.shape[1]):
        return None

    n_vectors = -(-(filled + added) // LANES)
    starts = np.r_[0, np.cumsum(n_vectors)] * LANES
    before = np.diff(tree.leaf_starts) // LANES
    moved = np.arange(before.sum()) + np.repeat(
        (starts - tree.leaf_starts)[:-1] // LANES, before
    )
    coordinates = aligned_zeros(n_vectors.sum(), points.shape[1], LANES)
    rows = aligned_zeros(starts[-1])
    rows[:] = np.inf
    coordinates[moved] = tree.coordinates
    rows.reshape(-1, LANES)[moved] = tree.rows.reshape(-1, LANES)

    by_leaf = np.argsort(leaves, kind="stable")
    slots = np.arange(len(points)) + np.repeat(
        starts[:-1] + filled + added - np.cumsum(added), added
    )
    rows[slots] = filled.sum() + by_leaf
    coordinates[slots // LANES, :, slots % LANES] = points[by_leaf]
    boxes = tree.boxes.copy()
    for level in range(n_leaves.bit_length()):
        np.minimum.at(boxes[..., 0], nodes >> level, points)
        np.maximum.at(boxes[..., 1], nodes >> level, points)
    tree = tree._replace(
        coordinates=coordinates, rows=rows, leaf_starts=starts, boxes=boxes
    )
    return with_norms(tree) if len(tree.norms) else tree


def _prunes_poorly(tree: Tree, points: Floats) -> bool:
    """Try some searches, and see what share of the leaves they cannot rule out."""
    if (
        points.shape[1] < _FEWEST_DIMENSIONS_TO_SCAN
        or len(points) < _FEWEST_POINTS_TO_SCAN
    ):
        return False
    queries = points[:: len(points) // 16]
    radii = find_nearest(tree, queries, 16)[1][:, -1]
    lower, upper = tree.boxes[len(tree.boxes) // 2 :].transpose(2, 0, 1)
    shares = [
        np.mean(((np.clip(query, lower, upper) - query) ** 2).sum(axis=1) < radius)
        for query, radius in zip(queries, radii, strict=True)
    ]
    return bool(np.mean(shares) > _SHARE_WORTH_SCANNING)


def with_norms(tree: Tree) -> Tree:
    """Prepare a tree to be scanned."""
    offsets = tree.coordinates - tree.boxes[1].mean(axis=1)[:, None]
    norms = np.einsum("idk,idk->ik", offsets, offsets).ravel()
    return tree._replace(norms=np.where(np.isfinite(tree.rows), norms, np.inf))


def probes_for(tree: Tree, queries: Floats) -> tuple[Floats, Floats]:
    """Return panels and slack such that ``norm - x . panel <= distance + slack``."""
    center, n_dimensions = tree.boxes[1].mean(axis=1), queries.shape[1]
    offsets = np.pad(queries - center, [(0, -len(queries) % LANES), (0, 0)])
    slack = -np.einsum("id,id->i", offsets, offsets + 2 * center)
    reach = np.abs(offsets) + np.ptp(tree.boxes[1], axis=1)
    magnitude = np.einsum("id,id->i", reach, reach + 2 * np.abs(center))
    slack += 4 * (n_dimensions + 4) * np.finfo(float).eps * magnitude
    probes = aligned_zeros(len(offsets) // LANES, n_dimensions, LANES)
    probes[:] = 2 * offsets.reshape(-1, LANES, n_dimensions).swapaxes(1, 2)
    return probes, slack


def spatial_order(tree: Tree) -> Integers:
    """List a tree's rows leaf by leaf."""
    return tree.rows[np.isfinite(tree.rows)].astype(np.int32)


def first_points(tree: Tree, count: int) -> Floats:
    """Read the first rows back out of a tree."""
    slots = np.flatnonzero(tree.rows < count)
    slots = slots[np.argsort(tree.rows[slots])]
    return tree.coordinates[slots // LANES, :, slots % LANES]


def visiting_order(tree: Tree, queries: Floats) -> Integers:
    """Sort queries by the tree's leaves, so that each is near the one before.

    Those of one leaf keep their order, which on a grid holds neighbours together.
    """
    return np.argsort(home_leaves(tree, queries), kind="stable")


def home_leaves(tree: Tree, queries: Floats) -> Integers:
    """Find the node of a leaf near each query."""
    queries, leaves = as_points(queries), np.empty(len(queries), np.int32)
    collect(
        THREADS,
        lambda span: locate(tree, queries[span], leaves[span]),
        spans(len(queries), 2**14),
    )
    return leaves


def find_nearest(
    tree: Tree,
    queries: Floats,
    count: int,
    limits: Integers | None = None,
    leaves: Integers | None = None,
) -> tuple[Integers, Floats]:
    """Find rows and squared distances, nearest first, among rows below `limits`.

    A tree that is scanned can be held to some `leaves`.
    """
    bounds = np.full(len(queries), np.inf) if limits is None else limits.astype(float)
    neighbors = np.empty((len(queries), count), np.int32)
    distances = np.empty((len(queries), count))
    if len(tree.norms):
        neighbors[:], distances[:] = -1, np.inf
        probes, slack = probes_for(tree, queries)
        radii = np.full(len(slack), np.inf)
        leaves = np.arange(len(tree.boxes) // 2) if leaves is None else leaves
        scan_for_nearest(
            tree,
            leaves,
            as_points(queries),
            probes,
            slack,
            bounds,
            radii,
            neighbors,
            distances,
        )
        return neighbors, distances
    candidates = aligned_zeros(nearest.N_CANDIDATE_FIELDS, (count // 4 + 3) * LANES)
    stack = np.empty((nearest.STACK_SIZE, 2))
    nearest.find_nearest(
        tree, as_points(queries), bounds, neighbors, distances, candidates, stack
    )
    return neighbors, distances
