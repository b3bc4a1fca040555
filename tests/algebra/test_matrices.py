"""Dense and sparse algebra, against NumPy."""

import numpy as np
import pytest
from helpers import dense_factor, differences, noisy_matern
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_vecchia._algebra import narrow, parts
from sklearn_vecchia._algebra.dense import Cholesky, inner, product, widened
from sklearn_vecchia._algebra.precision import Precision
from sklearn_vecchia._algebra.sparse import Recursion, SparseRows
from sklearn_vecchia._backends.settings import running_with
from sklearn_vecchia._solvers.parts.pattern import Pattern
from sklearn_vecchia.neighbors import OrderedNeighbors

sizes = st.sampled_from([1, 2, 7, 8, 9, 33, 70, 300])


def as_rows(matrix):
    matrix = sparse.csr_array(matrix)
    return SparseRows(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)


def as_dense(rows):
    return sparse.csr_array(rows[::-1], shape=(rows.n_rows,) * 2).toarray()


def vecchia_factor(n, n_neighbors, seed=0):
    X = np.random.default_rng(seed).random((n, 2))
    sets = [
        row[row >= 0].tolist() for row in OrderedNeighbors(n_neighbors).fit(X).indices_
    ]
    return dense_factor(noisy_matern(noise=1e-3)(X), sets)


@given(sizes, sizes, sizes)
def test_products_equal_numpys_and_rows_are_independent(height, depth, width):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(height, depth)), rng.normal(size=(depth, width))
    assert_allclose(product(left, right), left @ right, atol=1e-11)
    assert_allclose(inner(left.T, right), left @ right, atol=1e-11)
    assert_allclose(inner(right, right, is_symmetric=True), right.T @ right, atol=1e-11)
    assert_array_equal(product(left[-1:], right), product(left, right)[-1:])


@given(sizes, st.integers(1, 6), st.integers(1, 6))
def test_narrow_products_equal_numpys(height, depth, width):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(height, depth)), rng.normal(size=(depth, width))
    padded = narrow.stacked(left[:, 0], left[:, 1:])
    combined = narrow.combinations(padded, right)
    assert_allclose(combined, narrow.stacked(left @ right), atol=1e-11)
    assert_allclose(narrow.inner(padded, combined), padded.T @ combined, atol=1e-11)


@given(sizes, sizes)
def test_cholesky_solves(size, n_rows):
    rng = np.random.default_rng(0)
    matrix, rows = (
        noisy_matern()(rng.random((size, 2))),
        rng.normal(size=(n_rows, size)),
    )
    root = Cholesky.of(matrix)
    assert_allclose(root.pivots(), np.linalg.cholesky(matrix).diagonal() ** 2)
    solved = root.back_solve(root.whiten(widened(rows)))
    assert_allclose(solved, widened(np.linalg.solve(matrix, rows.T).T), atol=1e-9)


@given(sizes, st.integers(1, 9), sizes)
def test_sparse_products_and_recursions(n, n_neighbors, width):
    rng, factor = np.random.default_rng(0), vecchia_factor(n, n_neighbors)
    rows, values = as_rows(factor), narrow.stacked(rng.normal(size=(n, width)))
    assert_allclose(rows.times(values), factor @ values, atol=1e-9)
    assert_allclose(rows.transposed_times(values), factor.T @ values, atol=1e-9)

    distribution, covariance = (
        Recursion.of_factor(rows),
        np.linalg.inv(factor.T @ factor),
    )
    assert_allclose(
        distribution.covariance_times(values.copy()), covariance @ values, atol=1e-6
    )
    terms, weights = rng.integers(-1, n, (11, 3), np.int32), rng.normal(size=(11, 3))
    sums = np.einsum("ij,ijk->ik", weights * (terms >= 0), np.eye(n)[terms])
    expected = np.diag(sums @ covariance @ sums.T)
    assert_allclose(distribution.variances(terms, weights), expected, atol=1e-7)
    part, numbers = distribution.restricted(distribution.ancestors(terms[terms >= 0]))
    renumbered = np.where(terms < 0, terms, numbers[terms])
    assert_allclose(part.variances(renumbered, weights), expected, atol=1e-7)

    rows.add_outer(values, values[::-1].copy())
    assert_allclose(
        as_dense(rows), factor + (factor != 0) * (values @ values[::-1].T), atol=1e-9
    )


def test_nodes_of_negligible_weight_are_not_traced():
    factor = vecchia_factor(1500, 8)
    precision = Precision.of(as_rows(factor), np.full(1500, 1e3))
    distribution, terms = (
        precision.distribution,
        np.array([[1499, 1498], [700, 1497]], np.int32),
    )
    weights, root = np.array([[0.7, 0.3], [1.2, -0.2]]), as_dense(precision.factor)
    sums = SparseRows.from_padded(terms, weights)
    loadings = np.einsum("ij,ijk->ik", weights, np.linalg.inv(root)[terms])
    expected = np.square(loadings).sum(axis=1)
    assert_allclose(distribution.variances(terms, weights, 1e-6), expected, rtol=1e-5)
    assert not np.allclose(
        distribution.variances(terms, weights, 0.25), expected, rtol=1e-3, atol=0
    )

    part, nodes = distribution.behind(sums, 1e-4)
    assert len(nodes) < len(distribution.ancestors(terms.ravel()))
    renumbered = np.searchsorted(nodes, terms).astype(np.int32)
    assert_allclose(part.variances(renumbered, weights), expected, rtol=1e-3)
    assert_array_equal(
        distribution.overwritten(nodes, part).links.entries, distribution.links.entries
    )


@given(st.integers(2, 60), st.integers(1, 9), st.integers(0, 9))
def test_a_precision_takes_any_diagonal_weights(n, n_neighbors, seed):
    rng, prior = np.random.default_rng(seed), vecchia_factor(n, n_neighbors, seed)
    weights = 10.0 ** rng.uniform(-3, 3, n) * (rng.random(n) < 0.8)
    precision, matrix = (
        Precision.of(as_rows(prior), weights),
        prior.T @ prior + np.diag(weights),
    )
    right, start = (narrow.stacked(a) for a in rng.normal(size=(2, n, 1 + seed)))
    start = start if seed % 2 else None
    assert_allclose(
        precision.solve(right.copy(), 1e-9, start=start),
        np.linalg.solve(matrix, right),
        atol=1e-4,
    )

    # What defines an incomplete factor: it is exact wherever it has entries.
    factor, is_entry = as_dense(precision.factor), prior != 0
    is_entry[precision.is_guarded] = False
    assert_allclose(
        (factor.T @ factor)[is_entry], matrix[is_entry], rtol=1e-9, atol=1e-9
    )


def test_the_log_determinants_derivatives(rng):
    prior, weights = as_rows(vecchia_factor(40, 5)), 30 * rng.random(40)
    by_prior, by_weights = Precision.of(prior, weights).log_determinant_derivatives()
    expected = differences(lambda w: Precision.of(prior, w).log_determinant(), weights)
    assert_allclose(2 * by_weights, expected, atol=1e-7)
    expected = differences(
        lambda entries: Precision.of(
            prior._replace(entries=entries), weights
        ).log_determinant(),
        prior.entries,
    )
    assert_allclose(2 * by_prior.entries, expected, atol=1e-7)


@pytest.mark.parametrize("rows_per_call", [100, 10_000])
def test_parts_give_the_serial_results_on_any_threads(rng, monkeypatch, rows_per_call):
    monkeypatch.setattr(parts, "_FEWEST_LINKS", 0)
    monkeypatch.setattr(parts, "_ROWS_PER_CALL", rows_per_call)
    X = rng.random((1000, 2)) * [1, 5]
    neighbors = OrderedNeighbors(5).fit(X).indices_
    pattern = Pattern.of(np.arange(1000), neighbors, X)
    assert_array_equal(pattern.structure().neighbors, neighbors)
    assert np.diff(pattern.parts.bounds).min() > pattern.parts.n_shared > 0
    starts, columns = pattern.links
    prior = SparseRows(starts, columns, -0.2 * rng.random(len(columns)))
    prior.entries[prior.last] = 1.0
    weights, right = rng.random(1000), rng.normal(size=(1000, 4))

    def results(parts, n_jobs):
        with running_with(n_jobs, 0):
            precision = Precision.of(prior, weights, parts)
            by_prior, by_weights = precision.log_determinant_derivatives()
            solved = precision.solve(right.copy(), 1e-3).ravel()
        return np.r_[precision.factor.entries, by_prior.entries, by_weights, solved]

    assert_allclose(results(pattern.parts, 2), results(None, 1), atol=1e-12)
    assert_array_equal(results(pattern.parts, 2), results(pattern.parts, 1))
