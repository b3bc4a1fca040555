"""The richer kernels are covariances, and their parameters can be found again."""

import numpy as np
import pytest
from helpers import Generalized, Vecchia, field, fixed, ordinary_kriging, refined
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import WhiteKernel

from sklearn_vecchia._model.parameters import Parameters
from sklearn_vecchia.kernels import (
    Categorical,
    Columns,
    Gneiting,
    Matern,
    NonstationaryMatern,
    VaryingNoise,
)

SQUARE = [[0, 1], [0, 1]]


def matern(distance, nu):
    u = np.sqrt(2 * nu) * distance
    return 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)


def test_gneiting_is_its_formula():
    kernel = Gneiting(
        2.0, nu=0.8, time_scale=3.0, alpha=0.6, interaction=0.7, drift=[0.5, -1]
    )
    psi, gap = 1 + 2**1.2, np.hypot(1 / 2 - 0.5 * 2, 4 / 2 + 2)
    assert kernel([[0, 0, 0]], [[1, 4, 6]]).item() == pytest.approx(
        matern(gap / psi**0.35, 0.8) / psi
    )


def test_the_nonstationary_matern_is_paciorek_and_schervishs():
    kernel = NonstationaryMatern(
        0.5, nu=0.8, n_basis=2, domain=SQUARE, coefficients=[0.3, -0.2, 0.6, 0.1]
    )
    points = np.array([[0.2, 0.9], [0.7, 0.4]])
    waves = np.cos(np.pi * points[:, ::-1])
    first, second = ((0.5 * np.exp(own @ [0.6, 0.1])) ** 2 * np.eye(2) for own in waves)
    blend, gap = (first + second) / 2, points[0] - points[1]
    height = (
        np.exp((waves @ [0.3, -0.2]).mean())
        * np.linalg.det(first @ second) ** 0.25
        / np.linalg.det(blend) ** 0.5
    )
    assert kernel(points)[0, 1] == pytest.approx(
        height * matern(np.sqrt(gap @ np.linalg.solve(blend, gap)), 0.8)
    )


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_they_are_positive_definite(seed, n_space, on_sphere):
    rng, n_space = np.random.default_rng(seed), 2 if on_sphere else n_space
    n_axes, metric = (3, "chordal") if on_sphere else (n_space, "euclidean")
    X = (
        rng.uniform(-1, 1, (60, n_space + 1))
        * np.r_[[90 if on_sphere else 1] * n_space, 1]
    )
    shape = {
        "length_scale": rng.uniform(0.1, 3),
        "nu": rng.uniform(0.2, 5),
        "metric": metric,
    }
    basis = {
        "n_basis": 4,
        "domain": [[-1, 1]] * n_axes,
        "coefficients": rng.normal(size=8),
    }
    for matrix in (
        Gneiting(
            **shape,
            alpha=rng.uniform(0.05, 1),
            interaction=rng.random(),
            drift=rng.normal(size=n_axes),
        )(X),
        NonstationaryMatern(**shape, **basis)(X[:, :-1]),
        VaryingNoise(n_basis=3, domain=[[-1, 1]], coefficients=rng.normal(size=3))(
            X[:, -1:]
        ),
        Categorical()(np.sign(X)),
    ):
        assert np.linalg.eigvalsh(matrix).min() > -1e-10 * matrix.max()


@pytest.mark.parametrize(
    ("truth", "start", "n_columns"),
    [
        (
            C(2.0)
            * Gneiting(
                0.3,
                nu=0.5,
                time_scale=0.2,
                alpha=0.7,
                interaction=0.6,
                drift=[1.0, -0.5],
            )
            + WhiteKernel(0.05),
            C() * Gneiting(nu=0.5, drift=[0, 0]) + WhiteKernel(),
            3,
        ),
        (
            C(2.0)
            * NonstationaryMatern(
                0.1, n_basis=3, domain=SQUARE, coefficients=[0.8, 0, -0.5, 0, 0.6, 0.3]
            )
            + WhiteKernel(0.01),
            C() * NonstationaryMatern(domain=SQUARE) + WhiteKernel(),
            2,
        ),
        (
            C(2.0) * Matern(0.2)
            + VaryingNoise(0.1, n_basis=3, domain=SQUARE, coefficients=[1, -0.5, 0.5]),
            C() * Matern() + VaryingNoise(domain=SQUARE),
            2,
        ),
    ],
)
def test_parameters_are_recovered(truth, start, n_columns):
    X, y, _ = field(1500, truth, n_columns)
    gp = Vecchia(start, approximation_tol=None).fit(X, y)
    errors = np.sqrt(gp.theta_cov_.diagonal())
    assert (np.abs(gp.kernel_.theta - truth.theta) < 3.5 * errors).all()
    assert np.median(errors) < 0.3
    assert len(gp.summary().splitlines()) > truth.n_dims
    solver = gp._model.solver()
    assert_allclose(
        solver.evaluate_roughly(Parameters(truth, X.shape[1]), None).gradient,
        solver.evaluate(Parameters(truth, X.shape[1]), True).gradient,
        atol=1e-7,
    )


@pytest.mark.filterwarnings("ignore:y looks overdispersed")  # the field has white noise
def test_stationary_data_gets_no_basis_and_a_given_size_is_kept():
    X, y, _ = field(800)
    kernel = Vecchia(C() * NonstationaryMatern() + VaryingNoise()).fit(X, y).kernel_
    assert (kernel.k1.k2.n_basis, kernel.k2.n_basis) == (0, 0)
    gp = Generalized(C() * NonstationaryMatern(n_basis=2), n_neighbors=10, tol=0.1).fit(
        X[:300], np.rint(np.exp(y[:300] - 2))
    )
    assert gp.kernel_.k2.coefficients.shape == (4,)
    assert_allclose(gp.kernel_.k2.domain, SQUARE, atol=0.03)
    with pytest.warns(UserWarning, match="far from the data"):
        assert np.isfinite(gp.predict([[1e6, -1e6]], return_std=True)).all()


def test_crossed_random_effects_are_close_to_exact(rng):
    X = np.c_[
        rng.random((1900, 2)), rng.integers(0, 20, 1900), rng.integers(0, 300, 1900)
    ]
    signal = (
        C() * Columns(Matern(0.2), [0, 1])
        + C(0.5) * Columns(Categorical(), 2)
        + C(0.5) * Columns(Categorical(), 3)
    )
    latent = np.linalg.cholesky(signal(X) + 1e-9 * np.eye(1900)) @ rng.normal(size=1900)
    (X, queries), y = np.split(X, [1500]), latent[:1500] + rng.normal(0, 0.3, 1500)
    kernel = signal + WhiteKernel(0.09)
    ours, plain, best = (
        np.sqrt(np.mean((mean - latent[1500:]) ** 2))
        for mean in (
            refined(kernel).fit(X, y).predict(queries),
            fixed(kernel).fit(X, y).predict(queries),
            ordinary_kriging(kernel, X, y, queries)[0],
        )
    )
    assert ours < 1.1 * best < plain


@pytest.mark.parametrize("optimizer", ["fisher_scoring", "fmin_l_bfgs_b"])
def test_varying_noise_does_not_explode_beside_a_strip_of_rows(rng, optimizer):
    square = rng.uniform(size=(4000, 2))
    X = square[np.abs(square[:, 0] - square[:, 1]) < 0.2]
    stds = np.exp(-2 + 1.2 * np.sin(12 * X[:, 0]) * np.cos(9 * X[:, 1]))
    gp = Vecchia(
        C() * Matern() + VaryingNoise(n_basis=35),
        approximation_tol=None,
        optimizer=optimizer,
    ).fit(X, np.sin(3 * X[:, 0]) + rng.normal(0, stds))
    noise = gp.kernel_.k2
    assert np.corrcoef(np.log(noise.diag(X)), np.log(stds))[0, 1] > 0.9
    assert np.abs(np.log(noise.diag(square)) + 4).max() < 6
    assert_allclose(
        gp.log_marginal_likelihood_value_, gp.log_marginal_likelihood(gp.kernel_.theta)
    )
