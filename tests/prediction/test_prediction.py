"""Pointwise and joint predictions, and draws."""

import pickle

import numpy as np
import pytest
from helpers import (
    Vecchia,
    brute_maxmin,
    dense_factor,
    exact,
    field,
    fixed,
    grid,
    nearest_rows,
    noisy_matern,
    refined,
    universal_kriging,
    waves,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel

from sklearn_vecchia._covariance.process import Covariance


@pytest.mark.parametrize("prediction", ["pointwise", "joint"])
@pytest.mark.parametrize(
    ("mean", "terms"), [("zero", [3]), ("constant", [0, 3]), ("linear", [0, 1, 2, 3])]
)
def test_a_profiled_mean_gives_universal_kriging(mean, terms, prediction):
    X, y, queries = field(70, n_columns=3)
    gp = exact(mean=mean, covariates=[2], prediction=prediction).fit(X, y)
    designs = [
        np.column_stack([np.ones(len(rows)), rows])[:, terms] for rows in (X, queries)
    ]
    expected, covariance = universal_kriging(
        gp.kernel_, X[:, :2], y, queries[:, :2], *designs
    )
    assert_allclose(
        gp.predict(queries, return_std=True),
        [expected, np.sqrt(covariance.diagonal())],
        atol=1e-9,
    )
    assert_allclose(gp.predict(queries, return_cov=True)[1], covariance, atol=1e-9)
    latent = covariance - 0.1 * np.eye(len(queries))
    assert_allclose(
        gp.predict(queries, return_cov=True, include_noise=False)[1], latent, atol=1e-9
    )
    assert_allclose(
        gp.predict(queries, True, include_noise=False)[1] ** 2,
        latent.diagonal(),
        atol=1e-9,
    )


def test_pointwise_krigs_from_the_nearest_points_in_the_scaled_space():
    X, y, queries = field(400)
    scales = np.array([0.1, 0.6])
    gp = fixed(noisy_matern(scales), mean="zero", n_neighbors_predict=12).fit(X, y)
    actual = np.transpose(gp.predict(queries, return_std=True))
    for query, rows, both in zip(
        queries, nearest_rows(X / scales, queries / scales, 12), actual, strict=True
    ):
        local = GaussianProcessRegressor(gp.kernel_, optimizer=None).fit(
            X[rows], y[rows]
        )
        assert_allclose(
            both, np.ravel(local.predict([query], return_std=True)), atol=1e-10
        )


def test_a_pointwise_row_does_not_depend_on_the_others(rng):
    gp, queries = fixed(mean="linear").fit(*waves(2000)), rng.random((3000, 2))
    together = np.transpose(gp.predict(queries, return_std=True))
    for row in (0, 1234, 2999):
        assert_array_equal(
            np.ravel(gp.predict(queries[[row]], return_std=True)), together[row]
        )


@pytest.mark.parametrize(
    "kernel", [noisy_matern(), DotProduct() * RBF(0.4) + WhiteKernel(0.1)]
)
def test_a_small_default_model_krigs_exactly_and_row_by_row(kernel):
    X, y, queries = field(70, n_queries=40)
    gp = refined(kernel).fit(X, y)
    assert gp.approximation_.method == "exact"
    ones = np.ones((len(X), 1)), np.ones((len(queries), 1))
    mean, covariance = universal_kriging(kernel, X, y, queries, *ones)
    together = np.array(gp.predict(queries, return_std=True))
    assert_allclose(together, [mean, np.sqrt(covariance.diagonal())], atol=1e-8)
    assert_array_equal(gp.predict(queries[[33]], True), together[:, [33]])


@pytest.fixture
def set_sizes(monkeypatch):
    """The number of neighbours in each regression that is made."""
    sizes, regress = [], Covariance.regress

    def counted(self, data, queries, neighbors):
        sizes.extend((neighbors >= 0).sum(axis=1))
        return regress(self, data, queries, neighbors)

    monkeypatch.setattr(Covariance, "regress", counted)
    return sizes


def excess_and_shift(gp, X, y, queries):
    """Compare with the exact model: the ratio of the stds, and the means' gap in stds."""
    mean, std = gp.predict(queries, return_std=True, include_noise=False)
    exact = GaussianProcessRegressor(gp.kernel_, optimizer=None).fit(X, y)
    exact_mean, exact_std = exact.predict(queries, return_std=True)
    exact_std = np.sqrt(exact_std**2 - gp.kernel_.k2.noise_level)
    return std / exact_std - 1, np.abs(mean - exact_mean) / exact_std


def test_a_rough_fields_gap_is_filled_from_small_sets(set_sizes, rng):
    kernel = Matern(0.2, nu=0.5) + WhiteKernel(0.001)
    X, y, _ = field(1500, kernel)
    is_kept = np.abs(X - 0.5).max(axis=1) > 0.2
    X, y, queries = X[is_kept], y[is_kept] - 3, rng.uniform(0.35, 0.65, (100, 2))
    gp = refined(kernel, mean="zero").fit(X, y)
    set_sizes.clear()
    excess, shift = excess_and_shift(gp, X, y, queries)
    assert set_sizes.count(127) < 0.5 * len(queries)
    assert 0 <= excess.min() <= excess.max() < 0.05
    assert shift.mean() < 0.2

    # A model that an earlier release stored keeps its larger sets, and so its answers.
    state = gp.__getstate__()
    del state["_model"]["starts_nearest"]
    gp.__setstate__(state)
    set_sizes.clear()
    pickle.loads(pickle.dumps(gp)).predict(queries)
    assert set_sizes.count(127) > 0.9 * len(queries)


def test_neighbors_are_skipped_where_inducing_values_leave_only_noise(set_sizes):
    kernel = RBF(0.3) + WhiteKernel(0.3)
    X, y, queries = field(1500, kernel)
    gp = refined(kernel, mean="zero").fit(X, y - 3)
    set_sizes.clear()
    excess, shift = excess_and_shift(gp, X, y - 3, queries)
    assert set(set_sizes) == {0}
    assert max(np.abs(excess).max(), shift.max()) < 1e-3


def test_the_joint_distribution_is_the_papers():
    X, y, queries = field(120, n_queries=90)
    gp = fixed(mean="zero", n_neighbors_predict=10, prediction="joint").fit(X, y)
    order = brute_maxmin(queries)
    points = np.vstack([X, queries[order]])
    covariance = gp.kernel_(points, points) + np.diag(
        np.r_[np.full(120, 0.1 + 1e-10), np.zeros(90)]
    )
    sets = [
        [] if i < 120 else list(nearest_rows(points[:i], points[[i]], 10)[0])
        for i in range(210)
    ]
    factor = dense_factor(covariance, sets)
    inverse = np.linalg.inv(factor[120:, 120:])
    mean, distribution = gp.predict(queries, return_cov=True)
    assert_allclose(mean[order], -inverse @ factor[120:, :120] @ y, atol=1e-8)
    assert_allclose(
        distribution[np.ix_(order, order)],
        inverse @ inverse.T + 0.1 * np.eye(90),
        atol=1e-8,
    )
    assert_array_equal(distribution, distribution.T)
    assert_allclose(
        gp.predict(queries, return_std=True), [mean, np.sqrt(distribution.diagonal())]
    )


@pytest.mark.parametrize(("nu", "n_columns"), [(0.5, 2), (2.5, 2), (1.5, 6)])
def test_the_joint_std_of_many_queries_is_within_one_percent(nu, n_columns, rng):
    X, y, _ = field(300, n_columns=n_columns)
    queries = 2 * rng.random((5000, n_columns))
    gp = fixed(noisy_matern(0.8, nu), n_neighbors_predict=25, prediction="joint").fit(
        X, y
    )
    expected = np.sqrt(
        gp.predict(queries, return_cov=True, include_noise=False)[1].diagonal()
    )
    errors = gp.predict(queries, return_std=True, include_noise=False)[1] / expected - 1
    assert 0 < np.sqrt(np.mean(errors**2)) < 0.01


@pytest.mark.parametrize("include_noise", [True, False])
@pytest.mark.parametrize("is_fitted", [True, False])
def test_ensembles_have_the_moments_of_the_joint_distribution(is_fitted, include_noise):
    X, y, queries = field(100, n_queries=30)
    queries[:10] += 1  # far enough for the mean's uncertainty to matter
    gp, n_draws = fixed(mean="linear"), 40_000
    if is_fitted:
        gp.set_params(n_neighbors_predict=12).fit(X, y)
    mean, covariance = gp.predict(queries, return_cov=True, include_noise=include_noise)
    draws = gp.sample_y(queries, n_draws, include_noise=include_noise)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(n_draws)
    assert np.abs(np.cov(white) - np.eye(30)).max() < 6 / np.sqrt(n_draws)


@pytest.mark.parametrize("queries", [grid(3000, 1), grid(70)], ids=["line", "plane"])
def test_dense_draws_of_a_very_smooth_process_stay_stable(queries):
    prior = Vecchia().sample_y(5 * queries, 400)
    assert prior.std(axis=1) == pytest.approx(1, abs=0.2)
    assert np.abs(np.diff(prior[:70], axis=0)).max() < 0.5

    X, y, _ = field(200, RBF(0.3) + WhiteKernel(0.01), n_columns=queries.shape[1])
    gp = fixed(RBF(0.3) + WhiteKernel(0.01), mean="zero", prediction="joint").fit(X, y)
    mean, std = gp.predict(queries, return_std=True)
    expected = (
        GaussianProcessRegressor(gp.kernel_, optimizer=None)
        .fit(X, y)
        .predict(queries, return_std=True)
    )
    assert np.abs(mean - expected[0]).max() < 0.15
    assert_allclose(std, expected[1], rtol=0.25)


def test_draws_follow_the_seed_and_equal_rows_share_their_latent_value():
    X, y, queries = field(50)
    gp, queries = fixed().fit(X, y), np.vstack([queries, queries[:3]])
    draws = gp.sample_y(queries, 70, include_noise=False)
    assert_array_equal(draws[:3], draws[-3:])
    assert_array_equal(draws, gp.sample_y(queries, 70, include_noise=False))
    assert len(np.unique(draws[0])) == 70
    assert not np.isin(
        draws, gp.sample_y(queries, 70, random_state=1, include_noise=False)
    ).any()
    noisy = gp.sample_y(queries, 5000)
    assert np.var(noisy[0] - noisy[-3]) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("prediction", ["pointwise", "joint"])
@pytest.mark.parametrize("n_targets", [None, 1, 3])
@pytest.mark.parametrize("kernel", [None, noisy_matern() + DotProduct()])
def test_the_prior_is_scikit_learns(kernel, n_targets, prediction, rng):
    X = rng.random((7, 2))
    ours = Vecchia(kernel, n_targets=n_targets, prediction=prediction)
    theirs = GaussianProcessRegressor(kernel, n_targets=n_targets)
    for option in ("return_std", "return_cov"):
        for actual, expected in zip(
            ours.predict(X, **{option: True}),
            theirs.predict(X, **{option: True}),
            strict=True,
        ):
            assert actual.shape == expected.shape
            assert_allclose(actual, expected)
    assert ours.sample_y(X, 4).shape == theirs.sample_y(X, 4).shape


@pytest.mark.parametrize("shape", [(40,), (40, 1), (40, 3)])
def test_normalized_targets_match_scikit_learn(shape, rng):
    X, queries = rng.random((40, 2)), rng.random((6, 2))
    y = rng.normal(size=shape) * 10.0 ** np.arange(np.prod(shape[1:])) + 50
    ours = exact(mean="zero", normalize_y=True).fit(X, y)
    theirs = GaussianProcessRegressor(
        ours.kernel, optimizer=None, normalize_y=True
    ).fit(X, y)
    assert_allclose(ours.y_train_, theirs.y_train_)
    for option in ("return_std", "return_cov"):
        for actual, expected in zip(
            ours.predict(queries, **{option: True}),
            theirs.predict(queries, **{option: True}),
            strict=True,
        ):
            assert actual.shape == expected.shape
            assert_allclose(actual, expected, atol=1e-7)
    mean, std = theirs.predict(queries, return_std=True)
    draws = ours.sample_y(queries, 4000)
    assert draws.shape == (*mean.shape, 4000)
    assert np.abs((draws.mean(axis=-1) - mean) / std).max() < 0.07
    assert_allclose(draws.std(axis=-1), std, rtol=0.06)
    if draws.ndim == 3:
        assert abs(np.corrcoef(draws[0, :2])[0, 1]) < 0.07


def test_std_and_cov_together_are_refused_as_in_scikit_learn():
    with pytest.raises(RuntimeError, match="At most one"):
        Vecchia().predict([[0.0]], return_std=True, return_cov=True)


@pytest.mark.parametrize("prediction", ["pointwise", "joint"])
@pytest.mark.parametrize("length_scale", [0.3, [0.3, 0.6]])
@pytest.mark.parametrize("tolerance", [None, "auto"])
def test_a_scales_last_digits_do_not_decide_a_grids_ties(
    prediction, length_scale, tolerance
):
    points = np.indices((30, 30)).reshape(2, -1).T * 0.037
    is_hidden = np.hypot(*(points - 0.5).T) < 0.3
    X = points[~is_hidden]
    y = np.random.default_rng(0).normal(size=len(X))

    def predict(nudge):
        matern = Matern(np.multiply(length_scale, 1 + nudge).tolist(), nu=0.5)
        gp = fixed(matern, mean="zero", prediction=prediction, n_neighbors_predict=10)
        gp.set_params(approximation_tol=tolerance)
        return gp.fit(X, y).predict(points[is_hidden])

    for nudge in (1e-13, 1e-12, 1e-11):
        assert_allclose(predict(nudge), predict(0.0), rtol=0, atol=1e-9)


@pytest.mark.parametrize("include_noise", [False, True])
def test_the_covariance_agrees_with_the_std_under_a_nearly_singular_kernel(
    include_noise,
):
    X, y, queries = field(8, n_queries=6)
    kernel = 1e6 * RBF([200.0, 400.0]) + WhiteKernel(1e-5)
    gp = Vecchia(kernel, optimizer=None).fit(X, y)
    queries = 3 * queries[[0, 1, 2, 3, 4, 5, 0]]
    _, std = gp.predict(queries, return_std=True, include_noise=include_noise)
    _, covariance = gp.predict(queries, return_cov=True, include_noise=include_noise)
    assert_allclose(covariance.diagonal(), std**2, rtol=1e-4)
    assert covariance[0, -1] == pytest.approx(
        std[0] ** 2 - 1e-5 * include_noise, rel=1e-4
    )


def test_a_log_likelihood_is_compared_in_double_precision():
    gp = Vecchia().fit(*field(20)[:2])
    for value in (
        gp.log_marginal_likelihood(),
        gp.log_marginal_likelihood(gp.kernel_.theta),
    ):
        assert value > value - np.finfo(np.float32).eps
