"""Orderings, neighbours and groups, against brute force."""

import numpy as np
import pytest
from helpers import (
    Vecchia,
    brute_maxmin,
    brute_neighbors,
    field,
    fixed,
    grid,
    noisy_matern,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from sklearn_vecchia._backends.settings import running_with
from sklearn_vecchia._covariance.geometry import Metric
from sklearn_vecchia._spatial import maxmin, search
from sklearn_vecchia._spatial.search import (
    build_tree,
    find_nearest,
    with_more_points,
    with_norms,
)
from sklearn_vecchia._structure.small import WholeSample
from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import (
    ApproximateMaxMinOrdering,
    CoordinateOrdering,
    MaxMinOrdering,
    MiddleOutOrdering,
    RandomOrdering,
)


@st.composite
def point_sets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (draw(st.integers(1, 400)), draw(st.integers(1, 7)))
    kind = draw(st.sampled_from(["uniform", "lattice", "clustered", "identical"]))
    if kind == "lattice":
        return rng.integers(0, 5, shape).astype(float)
    if kind == "clustered":
        return rng.normal(size=shape) * 10.0 ** rng.integers(-6, 6, (shape[0], 1))
    return rng.random(shape) if kind == "uniform" else np.full(shape, 0.5)


@given(point_sets())
def test_maxmin_equals_brute_force(X):
    assert_array_equal(MaxMinOrdering().fit(X).order_, brute_maxmin(X))


@pytest.mark.parametrize("n_repeats", [1, 3, 100])
def test_a_split_maxmin_covers_as_well_on_any_threads(n_repeats, rng, monkeypatch):
    monkeypatch.setattr(maxmin, "_ROWS_PER_CELL", 700)
    X = np.repeat(rng.normal(size=(6000 // n_repeats, 2)), n_repeats, axis=0)
    exact, split = (maxmin.maxmin_order(X, may_be_split=flag) for flag in (False, True))
    assert_array_equal(np.sort(split), np.arange(len(X)))
    assert_array_equal(split[:90], exact[:90])
    for count in (200, 600, 1800):
        ours, best = (
            KDTree(X[rows[:count]]).query(X)[0].max() for rows in (split, exact)
        )
        assert ours <= 1.15 * best
    with running_with(1, 0):
        assert_array_equal(maxmin.maxmin_order(X, may_be_split=True), split)


@given(point_sets(), st.integers(1, 70))
def test_neighbors_equal_brute_force(X, count):
    assert_array_equal(
        OrderedNeighbors(count).fit(X).indices_, brute_neighbors(X, count)
    )


@pytest.mark.parametrize("kind", ["uniform", "offset", "lattice"])
def test_scanning_in_many_dimensions_equals_brute_force(kind, rng):
    X = rng.random((4200, 12))
    X = {"uniform": X, "offset": X + 5e6, "lattice": np.floor(2 * X)}[kind]
    X[:, 0] *= 1 if kind != "lattice" else 2
    assert len(build_tree(X).norms), "this test is meant for the scan"
    order = MaxMinOrdering().fit(X).order_
    assert_array_equal(order, brute_maxmin(X))
    assert_array_equal(
        OrderedNeighbors(9).fit(X[order]).indices_, brute_neighbors(X[order], 9)
    )


def test_a_tree_built_in_parallel_finds_the_same_neighbors(rng):
    X = rng.random((40_000, 2))
    indices = OrderedNeighbors(10).fit(X).indices_
    for i in rng.integers(10, len(X), 50):
        assert_array_equal(
            indices[i], np.argsort(((X[:i] - X[i]) ** 2).sum(axis=1))[:10]
        )


def test_long_lists_of_neighbors_equal_brute_force_on_a_grid():
    X = grid(33)
    neighbors, _ = find_nearest(build_tree(X), X[::7], 200)
    distances = ((X[::7, None] - X) ** 2).sum(axis=2)
    assert_array_equal(neighbors, distances.argsort(kind="stable")[:, :200])


def test_simple_orderings(rng):
    X = rng.integers(0, 4, (60, 3)).astype(float)
    assert_array_equal(CoordinateOrdering().fit(X).order_, np.lexsort(X.T[::-1]))
    assert_array_equal(
        CoordinateOrdering([-1]).fit(X).order_, np.argsort(X[:, 2], kind="stable")
    )
    from_center = np.linalg.norm(X - X.mean(axis=0), axis=1)
    assert np.diff(from_center[MiddleOutOrdering().fit(X).order_]).min() > -1e-12
    first, again, other = (RandomOrdering(seed).fit(X).order_ for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert sorted(other) == list(range(60)) != list(other) != list(first)


@given(point_sets())
def test_approximate_maxmin_is_a_permutation(X):
    assert_array_equal(
        np.sort(ApproximateMaxMinOrdering().fit(X).order_), np.arange(len(X))
    )


@pytest.mark.parametrize("n_first", [100, 700, 2000])
def test_approximate_maxmin_covers_the_domain_nearly_as_well(n_first):
    X = grid(80)

    def largest_hole(ordering):
        return KDTree(X[ordering.fit(X).order_[:n_first]]).query(X)[0].max()

    approximate = largest_hole(ApproximateMaxMinOrdering())
    assert approximate < 1.6 * largest_hole(MaxMinOrdering())
    assert approximate < largest_hole(RandomOrdering(0))


def test_ranks_stay_aligned_with_rows(rng):
    ordering = MaxMinOrdering()
    ranks = ordering.fit_transform(rng.random((50, 2)))
    assert ranks.shape == (50, 1)
    assert_array_equal(ranks[ordering.order_, 0], np.arange(50))


def test_columns_choose_the_distance(rng):
    X = rng.random((100, 3))
    assert_array_equal(
        MaxMinOrdering(columns=[-1]).fit(X).order_, brute_maxmin(X[:, 2:])
    )
    assert_array_equal(
        OrderedNeighbors(columns=slice(0, -1)).fit(X).indices_,
        brute_neighbors(X[:, :2], 30),
    )


@pytest.mark.parametrize("columns", [[3], [], [0, 0], [0.5], slice(5, 9), ["a"]])
def test_bad_columns_are_refused_and_leave_nothing_behind(columns):
    ordering = MaxMinOrdering(columns)
    with pytest.raises(ValueError, match="columns"):
        ordering.fit(np.eye(3))
    assert not hasattr(ordering, "n_features_in_")


def test_the_graph_stores_distances_and_keeps_zeros():
    graph = OrderedNeighbors(2).fit_transform([[0, 0], [3, 4], [0, 0], [6, 8]])
    assert graph.format == "csr"
    assert_array_equal(graph.indptr, [0, 0, 1, 3, 5])
    assert_array_equal(graph.indices, [0, 0, 1, 1, 0])
    assert_allclose(graph.data, [5, 0, 5, 5, 10])


def plain_greedy(indices, max_size, candidates):
    n = len(indices)
    blocks = [{i} for i in range(n)]
    unions = [{i, *row[row >= 0]} for i, row in enumerate(indices)]
    holder = list(range(n))
    for column in indices.T:
        for i, j in enumerate(column):
            here, there = (i, j) if candidates == "owners" else (holder[i], holder[j])
            union = unions[here] | unions[there]
            pays = len(union) ** 2 <= len(unions[here]) ** 2 + len(unions[there]) ** 2
            if (
                j >= 0
                and here != there
                and pays
                and (len(union) <= max_size or not blocks[here])
            ):
                for point in blocks[there]:
                    holder[point] = here
                blocks[here], unions[here] = blocks[here] | blocks[there], union
                blocks[there], unions[there] = set(), set()
    numbers = {block: number for number, block in enumerate(dict.fromkeys(holder))}
    return [numbers[block] for block in holder]


@given(
    point_sets(),
    st.integers(1, 25),
    st.integers(1, 150),
    st.sampled_from(["all", "owners"]),
)
def test_grouping_equals_the_pseudocode(X, count, max_size, candidates):
    indices = OrderedNeighbors(count).fit(X).indices_
    labels = GreedyGrouping(max_size, candidates).fit(indices).labels_
    assert_array_equal(labels, plain_greedy(indices, max_size, candidates))


def test_tiled_grouping_keeps_the_cap_and_never_adds_memory(rng):
    indices = OrderedNeighbors(20).fit(rng.random((20_000, 2))).indices_
    labels = GreedyGrouping().fit(indices).labels_
    members = np.column_stack([np.arange(len(labels)), indices])
    pairs = np.unique(
        (labels[:, None].astype(np.int64) * len(labels) + members)[members >= 0]
    )
    sizes = np.bincount(pairs // len(labels))
    assert sizes.max() <= 4 * 21
    assert (sizes**2).sum() <= len(labels) * 21**2
    assert len(sizes) < len(labels) / 3


def test_default_steps_in_many_dimensions_are_rough_but_close(rng):
    X = rng.random((30_000, 12))
    gp = fixed(noisy_matern(1.0), n_neighbors=10).fit(X, X[:, 0])
    assert_array_equal(np.sort(gp.order_), np.arange(len(X)))
    ordered, positions = X[gp.order_], np.arange(100, len(X), 150)
    assert (gp.neighbors_ < np.arange(len(X))[:, None]).all()
    found, best = [], []
    for position in positions:
        distances = np.linalg.norm(ordered[:position] - ordered[position], axis=1)
        found.append(distances[np.unique(gp.neighbors_[position])].sum())
        best.append(np.sort(distances)[:10].sum())
    assert 1 + 1e-6 < sum(found) / sum(best) < 1.03
    alone = fixed(noisy_matern(1.0), n_neighbors=10, n_jobs=1).fit(X, X[:, 0])
    assert_array_equal(alone.neighbors_, gp.neighbors_)


@given(point_sets(), st.floats(0, 1), st.booleans())
def test_a_tree_takes_more_points(X, share, is_scanned):
    n_old = max(1 + int(share * (len(X) - 1)), len(X) - 100)
    X[n_old::3] += 7  # beyond every box
    tree = build_tree(X[:n_old])
    tree = with_norms(tree) if is_scanned else tree
    for more in np.array_split(X[n_old:], 2):
        tree = with_more_points(tree, more)
    distances = np.square(X[:, None] - X).sum(axis=2)
    found, count = find_nearest(tree, X, min(9, len(X)))[0], min(9, len(X))
    assert_allclose(
        np.take_along_axis(distances, found, 1), np.sort(distances)[:, :count]
    )
    assert_array_equal(found, find_nearest(build_tree(X), X, count)[0])


def test_a_tree_refuses_to_crowd_a_leaf():
    X = np.random.default_rng(0).random((1000, 2))
    assert with_more_points(build_tree(X), X + 5) is None


@pytest.mark.parametrize("X", [grid(9), np.random.default_rng(0).random((70, 3))])
def test_a_small_pilots_order_and_neighbors_equal_brute_force(X):
    X = X - X.mean(axis=0)
    gp = fixed(noisy_matern(1.0)).fit(X, X[:, 0])
    metric = Metric.of(gp.kernel_, X.shape[1])
    sample = WholeSample.of(gp._model.data.dataset, metric, len(X))
    ordered = sample.dataset.coordinates
    assert_array_equal(ordered, X[brute_maxmin(X)])
    assert_array_equal(sample.neighbors(metric, 14), brute_neighbors(ordered, 14))


@pytest.mark.parametrize("n", [200, 512])
def test_a_fit_of_a_few_hundred_rows_needs_no_tree(n, monkeypatch):
    monkeypatch.setattr(search, "grow", None)
    X, y, queries = field(n)
    assert np.isfinite(Vecchia().fit(X, y).predict(queries, return_std=True)).all()
