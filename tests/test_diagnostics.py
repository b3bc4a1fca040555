"""Diagnostics against their definitions, and small versions of the paper's studies."""

import numpy as np
import pytest
from helpers import (
    Classifier,
    Vecchia,
    conditioning_sets,
    differences,
    exact,
    field,
    fixed,
    grid,
    implied_covariance,
    noisy_matern,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from sklearn_vecchia.diagnostics import (
    excess_error,
    group_statistics,
    kl_divergence,
    relative_efficiency,
)
from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.kernels import Matern


def test_kl_divergence_is_the_textbook_formula():
    X, y, _ = field(700)
    gp = fixed(n_neighbors=4)
    unfitted = kl_divergence(gp, X)
    ratio = np.linalg.solve(
        implied_covariance(gp.fit(X, y)), gp.kernel_(X) + 1e-10 * np.eye(700)
    )
    expected = (np.trace(ratio) - 700 - np.linalg.slogdet(ratio)[1]) / 2
    assert_allclose([unfitted, kl_divergence(gp, X)], expected, rtol=1e-9)
    assert kl_divergence(exact(), X) < 1e-9


def test_a_fitted_estimator_is_judged_at_its_estimate():
    X, y, _ = field(300, n_columns=3)
    gp = Vecchia(noisy_matern(), n_neighbors=4, covariates=[2]).fit(X, y)
    expected = kl_divergence(fixed(gp.kernel_, n_neighbors=4), X[:200, :2])
    assert kl_divergence(gp, X[:200]) == pytest.approx(expected)


@given(
    seed=st.integers(0, 1000),
    count=st.integers(1, 12),
    more=st.integers(1, 8),
    nu=st.sampled_from([0.5, 0.9, 2.5]),
    ordering=st.sampled_from(["maxmin", "random", "coordinate", "middle_out"]),
)
def test_more_neighbors_or_grouping_never_raise_the_divergence(
    seed, count, more, nu, ordering
):
    X = np.random.default_rng(seed).random((120, 2))
    gp = fixed(noisy_matern(nu=nu, noise=0.01), ordering=ordering, random_state=seed)
    base, larger, grouped = (
        kl_divergence(gp.set_params(n_neighbors=m, grouping=grouping), X)
        for m, grouping in [(count, False), (count + more, False), (count, True)]
    )
    assert larger < base
    assert grouped <= base + 1e-10


def test_a_reference_gives_a_close_lower_bound(rng):
    X, gp = rng.random((1500, 2)), fixed(noisy_matern(nu=0.5), n_neighbors=10)
    assert (
        0.95 < kl_divergence(gp, X, reference_neighbors=40) / kl_divergence(gp, X) < 1
    )
    X = rng.random((10_001, 2))
    with pytest.warns(UserWarning, match="lower bound.*40 neighbors"):
        assert kl_divergence(gp, X) == kl_divergence(gp, X, reference_neighbors=40)


def test_relative_efficiency_is_the_sandwich_formula():
    X, y, _ = field(90)
    gp = fixed(n_neighbors=3).fit(X, y)
    covariance, gradient = gp.kernel_(X, eval_gradient=True)

    def precision(theta):
        return np.linalg.inv(implied_covariance(gp, gp.kernel_.clone_with_theta(theta)))

    def expected_likelihood(theta):
        matrix = precision(theta)
        return (np.linalg.slogdet(matrix)[1] - np.sum(matrix * covariance)) / 2

    def half_traces(matrices):
        return np.einsum("jab,kba->jk", matrices, matrices) / 2

    theta = gp.kernel_.theta
    bread = np.linalg.inv(
        differences(lambda t: differences(expected_likelihood, t, 1e-3), theta, 1e-3)
    )
    meat = half_traces(differences(precision, theta).transpose(2, 0, 1) @ covariance)
    fisher = half_traces(np.linalg.inv(covariance) @ gradient.transpose(2, 0, 1))
    expected = np.linalg.inv(fisher).diagonal() / (bread @ meat @ bread).diagonal()
    assert expected.max() < 0.99
    assert_allclose(relative_efficiency(gp, X), expected, rtol=1e-4)
    assert_allclose(relative_efficiency(exact(), X), 1, rtol=1e-6)


def test_group_statistics_count_the_papers_sets():
    gp = fixed(n_neighbors=10).fit(*field(300)[:2])
    counts = np.array(
        [len(given) for given in conditioning_sets(gp.neighbors_, gp.groups_)]
    )
    sizes = [counts[gp.groups_ == group].max() + 1 for group in np.unique(gp.groups_)]
    assert group_statistics(gp) == pytest.approx(
        {
            "n_blocks": len(sizes),
            "mean_block_size": np.mean(sizes),
            "max_block_size": max(sizes),
            "mean_neighbors": counts.mean(),
            "max_neighbors": counts.max(),
        }
    )


def test_pooled_repeats_are_judged_as_they_are_fitted(rng):
    X = rng.random((12, 2))[
        np.r_[np.arange(12), np.zeros(40, int), rng.integers(0, 12, 60)]
    ]
    for gp in (fixed(alpha=0.02), fixed(alpha=0.02).fit(X, X[:, 0])):
        assert kl_divergence(gp, X) < 1e-10
        assert_allclose(relative_efficiency(gp, X), 1, rtol=1e-6)
        assert group_statistics(gp, X)["max_neighbors"] == 11
    # With targets of zero, the likelihood falls by what the divergence gains.
    few, dense = (
        gp.fit(X, np.zeros(len(X)))
        for gp in (fixed(n_neighbors=1, mean="zero"), exact(mean="zero"))
    )
    assert kl_divergence(few, X) == pytest.approx(
        dense.log_marginal_likelihood() - few.log_marginal_likelihood()
    )


@pytest.mark.parametrize("multi_class", ["one_vs_rest", "one_vs_one"])
def test_the_excess_error_of_many_classes_is_that_of_the_worst_field(multi_class, rng):
    X, queries = rng.random((90, 2)), rng.random((6, 2))
    y = rng.integers(0, 3, 90)
    settings = {"optimizer": None, "approximation_tol": None, "n_neighbors": 2}
    gp = Classifier(9 * Matern(0.3), n_neighbors_predict=2, **settings)
    if multi_class == "one_vs_rest":
        contests = [(X, y == label) for label in range(3)]
    else:
        contests = [(X[y != label], y[y != label]) for label in range(3)]
    apart = [excess_error(gp.fit(*contest), queries) for contest in contests]
    gp.set_params(multi_class=multi_class).fit(X, y)
    assert np.max(apart) > 0.05
    assert_allclose(excess_error(gp, queries), np.max(apart, axis=0), atol=1e-6)


def test_an_unfitted_default_kernel_is_not_passed_off_as_the_model(rng):
    with pytest.warns(UserWarning, match="default prior"):
        kl_divergence(Vecchia(), 100 * rng.random((50, 2)))


def test_what_cannot_be_measured_is_refused(rng):
    with pytest.raises(np.linalg.LinAlgError, match="exact covariance is singular"):
        kl_divergence(fixed(RBF(), alpha=0), grid(20))
    with pytest.raises(ValueError, match="at most 10,000 rows"):
        relative_efficiency(fixed(), rng.random((10_001, 1)))
    X, y, queries = field(30)
    with pytest.raises(ValueError, match="must be its training rows"):
        kl_divergence(fixed().fit(X, y, noise_variance=X[:, 0]), queries)


@pytest.mark.parametrize(
    ("ordering", "published"),
    [
        ("maxmin", (1406, 51.35, 55.83)),
        ("random", (1361, 50.82, 53.01)),
        ("coordinate", (788, 58.95, 66.02)),
        ("middle_out", (773, 60.33, 60.35)),
    ],
)
def test_owners_reproduce_table_1(ordering, published):
    gp = fixed(
        Matern(),
        ordering=ordering,
        grouping=GreedyGrouping(candidates="owners"),
        random_state=0,
    )
    found = group_statistics(gp, grid(80))
    assert_allclose(
        [found["n_blocks"], found["mean_block_size"], found["mean_neighbors"]],
        published,
        rtol=0.2,
    )


def test_ordering_and_grouping_each_sharpen_the_approximation():
    kernel, X = Matern(0.2, nu=0.5), grid(40)
    coordinate, maxmin, default = (
        kl_divergence(fixed(kernel, ordering=ordering, grouping=grouping), X)
        for ordering, grouping in [
            ("coordinate", False),
            ("maxmin", False),
            ("maxmin", True),
        ]
    )
    assert coordinate > 5 * maxmin > 20 * default


def test_the_default_estimates_the_range_almost_as_well_as_the_exact_likelihood():
    kernel = ConstantKernel(2.0) * Matern(0.2 * np.sqrt(2), nu=1.0, nu_bounds=(0.1, 5))
    default = relative_efficiency(fixed(kernel), grid(35))
    coordinate = relative_efficiency(
        fixed(kernel, ordering="coordinate", grouping=False), grid(35)
    )
    assert (default > 0.995).all()
    assert (coordinate < default).all()
