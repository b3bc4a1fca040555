"""Kernels: their own values, and the compiled path against them."""

import pickle

import mpmath
import numpy as np
import pytest
from helpers import Vecchia, differences, exact, field, fixed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.gaussian_process import kernels as sk_kernels
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    RationalQuadratic,
)
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import WhiteKernel as White
from sklearn.metrics.pairwise import haversine_distances

from sklearn_vecchia._covariance.lowering import lower
from sklearn_vecchia.kernels import (
    AnisotropicMatern,
    Categorical,
    Columns,
    Gneiting,
    Matern,
    NonstationaryMatern,
    SpaceTimeMatern,
    VaryingNoise,
)

FREE = (0.1, 9.0)
OURS = [
    Matern(0.4),
    Matern([0.4, 0.7, 2.0], nu=0.8, nu_bounds=FREE),
    Matern(0.4, "fixed", nu=0.5, nu_bounds=FREE),
    Matern(0.4, nu=np.inf),
    Columns(
        Matern(50.0, nu=1.1, nu_bounds=FREE, metric="chordal", radius=6371.0), [0, 1]
    ),
    SpaceTimeMatern(0.4, time_scale=0.7, nu=2.5),
    SpaceTimeMatern([0.4, 0.9], time_scale=0.7, time_scale_bounds="fixed"),
    SpaceTimeMatern(0.01, time_scale=0.7, nu=0.7, nu_bounds=FREE, metric="chordal"),
    Columns(AnisotropicMatern([0.3, 0.8], angle=-25.0, nu_bounds=FREE), [2, 0]),
    AnisotropicMatern([0.3, 0.8, 1.5], angle=[20.0, -40.0, 75.0], nu=0.5),
    AnisotropicMatern([0.3, 0.8, 1.5], "fixed", angle=20.0),
    Gneiting(0.4, time_scale=0.7, nu=0.5),
    Gneiting([0.4, 0.9], nu=0.8, nu_bounds=FREE, alpha=0.4, drift=[0.5, -1.0]),
    Gneiting(0.01, metric="chordal", interaction=0.9, drift=[0.0, 0.3, -0.2]),
    NonstationaryMatern(0.4),
    NonstationaryMatern(
        [0.4, 0.6, 0.9],
        nu=0.8,
        nu_bounds=FREE,
        n_basis=8,
        domain=[[0.1, 0.9]] * 3,
        coefficients=np.sin(np.arange(16.0)) / 3,
    ),
    Columns(
        NonstationaryMatern(
            0.01,
            metric="chordal",
            n_basis=2,
            domain=[[0.9, 1], [0, 0.02], [0, 0.02]],
            coefficients=[0.4, -0.3, 0.2, 0.5],
        ),
        [0, 1],
    ),
    Columns(Columns(RBF([0.3, 0.6]), slice(0, 2)) + DotProduct(0.5), [2, 1, 0]),
]
COMPILED = [
    *OURS,
    RBF(0.5)
    + Columns(
        VaryingNoise(0.3, n_basis=3, domain=[[0, 1]], coefficients=[0.5, -0.4, 0.2]), 1
    ),
    C(2.0) * Gneiting(0.4) * C(0.5) * RBF(2.0)
    + C(0.2) * VaryingNoise(n_basis=1, domain=[[0, 1]] * 3),
    C(0.5) * Columns(Categorical(), 0) * RBF(0.5) + RBF(0.2),
    C(2.0),
    White(0.7),
    RBF([0.3, 0.5, 0.9]) * C(2.0) * C(0.7),
    sk.Matern(0.4, nu=0.5) + sk.Matern([0.5, 0.6, 0.7], nu=2.5) * C(3.0),
    RationalQuadratic(0.4, 0.6),
    Columns(ExpSineSquared(0.8, 0.35), 1) * RBF(2.0) * C(2.0, "fixed"),
    DotProduct(0.6) ** 3 * C(0.2),
    (C(2.0) * RBF(0.5) + C(0.3)) ** 2.5,
    (RBF(0.5) + White(0.2)) * (sk.Matern(0.7) + C(0.4)),
    RBF(0.5) + White(0.2) * DotProduct(0.3) + C(2.0) * White(0.05),
    (RBF(0.5) + White(0.2)) ** 2 + RBF(0.3) ** 0.5 + RBF(0.2) ** 1,
]


class Damped(RBF):
    """A subclass that computes something else."""

    def __call__(self, X, Y=None, eval_gradient=False):
        return (RBF(self.length_scale) ** 2)(X, Y, eval_gradient)


class FaintSum(sk.Sum):
    def __call__(self, X, Y=None, eval_gradient=False):
        result = super().__call__(X, Y, eval_gradient)
        return tuple(part / 2 for part in result) if eval_gradient else result / 2

    def diag(self, X):
        return super().diag(X) / 2


FALLBACK = [
    C(2.0) * Damped([0.4, 0.5, 0.9]),
    FaintSum(RBF(0.4), White(0.3)),
    RBF(0.1) ** 0.05,
    sk.PairwiseKernel(2.0, "fixed", metric="laplacian") * C(2.0),
]


def assert_equals_exact_regressor(kernel, X, y, queries):
    ours = exact(kernel, mean="zero").fit(X, y)
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    for call in [
        lambda gp: gp.log_marginal_likelihood(kernel.theta, eval_gradient=True),
        lambda gp: gp.predict(queries, return_std=True),
        lambda gp: gp.predict(queries, return_cov=True),
    ]:
        for actual, expected in zip(call(ours), call(theirs), strict=True):
            assert_allclose(actual, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("kernel", COMPILED + FALLBACK, ids=str)
def test_every_kernel_equals_the_exact_regressor(kernel, rng):
    is_compiled = lower(kernel, 3).fallback is None
    assert is_compiled == any(kernel is other for other in COMPILED)
    assert_equals_exact_regressor(
        kernel + White(0.1),
        rng.random((45, 3)),
        rng.normal(size=45),
        rng.random((9, 3)),
    )


@given(
    st.recursive(
        st.sampled_from(COMPILED[:-5]),
        lambda part: (
            st.builds(sk.Sum, part, part)
            | st.builds(sk.Product, part, part)
            | part.map(lambda k: k**2)
        ),
        max_leaves=4,
    )
)
def test_random_expressions_equal_the_exact_regressor(kernel):
    rng = np.random.default_rng(0)
    X = rng.random((19, 3))
    kernel = clone(kernel) * C(1 / kernel.diag(X).mean()) + White(0.1)
    assert_equals_exact_regressor(kernel, X, rng.normal(size=19), rng.random((4, 3)))


@pytest.mark.parametrize("kernel", COMPILED + FALLBACK, ids=str)
def test_the_approximate_likelihoods_gradient_matches_differences(kernel, rng):
    gp = fixed(kernel + White(0.2), n_neighbors=8, mean="linear").fit(
        rng.random((90, 3)), rng.normal(size=90)
    )
    theta = gp.kernel_.theta
    expected = differences(gp.log_marginal_likelihood, theta)
    assert_allclose(
        gp.log_marginal_likelihood(theta, True)[1], expected, rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("kernel", OURS, ids=str)
def test_our_kernels_keep_the_kernel_contract(kernel, rng):
    X = rng.random((12, 3))
    X[1] = X[0]
    matrix, gradient = kernel(X, eval_gradient=True)
    assert_allclose(
        gradient,
        differences(lambda theta: kernel.clone_with_theta(theta)(X), kernel.theta),
        atol=1e-8,
    )
    assert_allclose(kernel(X, X[:5]), matrix[:, :5], atol=1e-14)
    assert_allclose(kernel.diag(X), matrix.diagonal())
    assert kernel.bounds.shape == (kernel.n_dims, 2)
    assert clone(kernel) == kernel == pickle.loads(pickle.dumps(kernel))
    with pytest.raises(ValueError, match="Y is None"):
        kernel(X, X, eval_gradient=True)


@pytest.mark.parametrize("nu", [0.01, 0.3, 0.8, 1.0, 2.5, 9.9, 10.1, 60.0, 400.0])
def test_matern_of_any_smoothness_is_good_to_twelve_digits(nu):
    distances = np.r_[np.geomspace(1e-15, 1, 20), np.linspace(1.1, 9, 20)]
    with mpmath.workdps(30):
        scaled = [mpmath.sqrt(2 * nu) * r for r in distances]
        expected = [
            float(2 * (u / 2) ** nu * mpmath.besselk(nu, u) / mpmath.gamma(nu))
            for u in scaled
        ]
    assert_allclose(
        Matern(nu=nu)([[0.0]], distances[:, None])[0], expected, rtol=0, atol=1e-12
    )
    assert_array_equal(Matern(nu=nu)([[0.0]], [[0.0], [1e90]]), [[1, 0]])


def test_a_huge_smoothness_is_the_gaussian(rng):
    X = 3 * rng.random((20, 2))
    assert_allclose(Matern(nu=1e8)(X), RBF()(X), atol=1e-7)


def test_scikit_learns_general_matern_is_compiled_too(rng):
    X, y, kernel = (
        rng.random((40, 2)),
        rng.normal(size=40),
        sk.Matern(0.3, nu=0.8) + White(0.1),
    )
    expected = (
        GaussianProcessRegressor(kernel, optimizer=None)
        .fit(X, y)
        .log_marginal_likelihood()
    )
    assert lower(kernel, 2).fallback is None
    assert_allclose(
        exact(kernel, mean="zero").fit(X, y).log_marginal_likelihood(),
        expected,
        atol=1e-9,
    )


def test_chordal_distance_is_the_chord_of_the_great_circle(rng):
    X = rng.uniform([-180, -90], [180, 90], (30, 2))
    chords = 2 * 6371 * np.sin(haversine_distances(np.radians(X[:, ::-1])) / 2)
    assert_allclose(
        Matern(3000, nu=0.5, metric="chordal", radius=6371)(X),
        np.exp(-chords / 3000),
        atol=1e-11,
    )


def test_longitude_conventions_and_poles_need_no_care(rng):
    X, y = rng.uniform([-180, -90], [180, 90], (300, 2)), rng.normal(size=300)
    gp = fixed(Matern(0.5, metric="chordal") + White(0.1), mean="linear")
    queries = np.array([[180, 10], [-180, 10], [540, 10], [0, 90], [77, 90]])
    expected = gp.fit(X, y).predict(queries)
    assert expected[0] == expected[1] == expected[2] != expected[3] == expected[4]
    X[:, 0] += 360 * rng.integers(0, 3, len(X))
    assert_allclose(gp.fit(X, y).predict(queries), expected, atol=1e-9)
    draws = gp.sample_y(queries, 3, include_noise=False)
    assert_array_equal(draws[[0, 0, 3]], draws[[1, 2, 4]])


def test_rotations_follow_the_documented_convention(rng):
    X, scales, angles = rng.random((15, 3)), [0.3, 0.8, 1.5], [20.0, -40.0, 75.0]
    axes = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()
    assert_allclose(
        AnisotropicMatern(scales, angle=angles)(X),
        sk.Matern(scales)(X @ axes),
        atol=1e-12,
    )
    assert_allclose(
        AnisotropicMatern([2, 5], angle=90)(X[:, :2]),
        sk.Matern([5, 2])(X[:, :2]),
        atol=1e-12,
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_exact_regressor_can_estimate_our_kernels(rng):
    X, truth = rng.random((200, 2)), AnisotropicMatern([0.8, 0.1], angle=30.0)
    y = np.linalg.cholesky(truth(X) + 1e-6 * np.eye(200)) @ rng.normal(size=200)
    start = AnisotropicMatern([0.4, 0.2], (0.01, 10), angle=10.0)
    gp = GaussianProcessRegressor(
        start, alpha=1e-6, n_restarts_optimizer=3, random_state=0
    )
    found = gp.fit(X, y).kernel_
    assert (found.angle + 90 * np.argmax(found.length_scale)) % 180 == pytest.approx(
        30, abs=3
    )


@pytest.mark.parametrize(
    ("kernel", "n_columns", "message"),
    [
        (Matern(metric="chordal"), 2, "latitude of .* swapped.*projected"),
        (SpaceTimeMatern(metric="chordal"), 3, "latitude"),
        (Matern(metric="chordal"), 3, "exactly two"),
        (Matern([1, 2], metric="chordal"), 2, "one length_scale"),
        (Matern(metric="haversine"), 2, "metric must be"),
        (Matern([1, 2, 3]), 2, "length_scale has 3 entries"),
        (RBF([1, 2, 3]), 2, "length_scale has 3 entries"),
        (Matern(-1.0), 2, "length_scale must be positive"),
        (Matern(np.nan), 2, "length_scale must be positive"),
        (Matern(nu=0), 2, "nu must be"),
        (Matern(nu=np.inf, nu_bounds=FREE), 2, "nu=inf"),
        (C(-1.0) * RBF(), 2, "constant_value must be"),
        (SpaceTimeMatern(), 1, "space and then time"),
        (AnisotropicMatern(), 3, "a length_scale for each"),
        (Columns(RBF(), [5]), 2, "columns holds 5"),
    ],
)
@pytest.mark.parametrize("optimizer", [None, "fisher_scoring"])
def test_bad_kernels_are_refused(kernel, n_columns, message, optimizer, rng):
    with pytest.raises(ValueError, match=message):
        fixed(kernel).set_params(optimizer=optimizer).fit(
            200 * rng.random((20, n_columns)), rng.random(20)
        )


def test_the_shortest_scale_of_each_column_picks_the_neighbors(rng):
    seen = []

    class Spy:
        def fit(self, X):
            seen.append(X)
            self.order_ = np.arange(len(X))

    X = rng.random((20, 4))
    kernel = Columns(RBF([2.0, 5.0]), [0, 2]) + Columns(RBF(3.0), [0, 2]) + White()
    fixed(kernel, ordering=Spy()).fit(X, X[:, 0])
    assert_array_equal(seen[-1], X[:, [0, 2]] / [2, 3])

    kernel = SpaceTimeMatern(0.5, time_scale=4.0, metric="chordal")
    fixed(kernel + White(), ordering=Spy(), covariates=[0]).fit(X, X[:, 0])
    assert_allclose(np.linalg.norm(seen[-1][:, :3], axis=1), 2)
    assert_array_equal(seen[-1][:, 3], X[:, 3] / 4)


class Simple(
    sk_kernels.StationaryKernelMixin,
    sk_kernels.NormalizedKernelMixin,
    sk_kernels.Kernel,
):
    """A user's kernel that knows nothing of gradients."""

    def __init__(self):
        pass

    def __call__(self, X, Y=None):
        return sk_kernels.RBF(0.3)(X, Y)


def test_columns_asks_a_simple_kernel_for_no_gradient():
    X, y, queries = field(60)
    ours, theirs = (
        Vecchia(2.0 * Columns(kernel, [0]) + sk_kernels.WhiteKernel(0.1)).fit(X, y)
        for kernel in (Simple(), sk_kernels.RBF(0.3, "fixed"))
    )
    assert_allclose(ours.predict(queries), theirs.predict(queries), atol=1e-6)
