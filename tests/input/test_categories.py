"""Text columns, as fixed and as random effects, and columns chosen by name."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import Classifier, Generalized, ordinary_kriging, refined
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import WhiteKernel

from sklearn_vecchia.kernels import Categorical, Columns, Matern

RNG = np.random.default_rng(0)
LEVELS, CODES, EAST = (
    np.array(["7", "clay", "loam", "sand"]),
    RNG.integers(0, 4, 120),
    RNG.random(120),
)
FRAME = pd.DataFrame({"soil": LEVELS[CODES], "east": EAST})
Y = np.sin(5 * EAST) + CODES + 0.1 * RNG.normal(size=120)


def mixed(soil="soil", east="east"):
    return (
        Columns(Matern(0.3), east)
        + C(2.0) * Columns(Categorical(), [soil])
        + WhiteKernel(0.01)
    )


@pytest.mark.parametrize(
    "container",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
        lambda columns: pd.DataFrame(columns).astype({"soil": "category"}),
    ],
)
def test_random_effects_equal_dense_kriging_on_codes(container):
    gp = refined(mixed()).fit(container({"soil": list(LEVELS[CODES]), "east": EAST}), Y)
    queries = container(
        {"soil": ["sand", "peat", "peat", "ash"], "east": [0.5, 0.5, 0.6, 0.5]}
    )
    expected = ordinary_kriging(
        mixed(0, 1),
        np.c_[CODES, EAST],
        Y,
        np.array([[3, 0.5], [8, 0.5], [8, 0.6], [9, 0.5]]),
    )
    for model in (gp, pickle.loads(pickle.dumps(gp))):
        for found, wanted in zip(
            model.predict(queries, return_cov=True), expected, strict=True
        ):
            assert_allclose(found, wanted, atol=1e-6)
    assert gp.kernel == mixed()
    assert gp.kernel_.k1.k1.columns == [1]


def test_a_level_that_looks_like_a_number_keeps_its_code():
    gp, is_seven = refined(mixed()).fit(FRAME, Y), CODES == 0
    assert_array_equal(gp.predict(FRAME[is_seven]), gp.predict(FRAME)[is_seven])


@pytest.mark.parametrize(
    ("mean", "first"), [("constant", 1), ("zero", 0), ("linear", 1)]
)
def test_fixed_effects_equal_indicator_columns(mean, first):
    gp = refined(covariates=["soil"], mean=mean).fit(FRAME, Y)
    indicators = np.c_[EAST, CODES[:, None] == np.arange(first, 4)]
    expected = refined(covariates=slice(1, None), mean=mean).fit(indicators, Y)
    assert_allclose(gp.coef_, expected.coef_)
    assert list(gp.coef_names_[first - 4 :]) == [
        f"soil[{level}]" for level in LEVELS[first:]
    ]
    assert_allclose(
        pickle.loads(pickle.dumps(gp)).predict(FRAME[:3]),
        expected.predict(indicators[:3]),
    )
    with pytest.warns(UserWarning, match="1 level.*'peat'"):
        gp.predict(pd.DataFrame({"soil": ["peat"], "east": [0.5]}))


def test_numeric_categories_and_numeric_text_stay_numbers():
    expected = refined(covariates=[0]).fit(np.c_[CODES, EAST], Y).coef_
    for soil in (pd.Categorical(CODES), CODES.astype(str)):
        assert_allclose(
            refined(covariates=[0]).fit(FRAME.assign(soil=soil), Y).coef_, expected
        )


@pytest.mark.parametrize(
    ("kind", "y"), [(Classifier, Y > 2), (Generalized, np.rint(np.exp(Y)))]
)
def test_the_other_estimators_read_text_alike(kind, y):
    named, numbered = (
        kind(kernel.k1, optimizer=None).fit(X, y).latent_mean_and_variance(X)
        for kernel, X in [(mixed(), FRAME), (mixed(0, 1), np.c_[CODES, EAST])]
    )
    assert_allclose(named, numbered)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="'soil' of X holds text, in which the kernel"):
        refined().fit(FRAME, Y)
    with pytest.raises(ValueError, match="columns names 'north'"):
        refined(mixed(east="north")).fit(FRAME, Y)
    with pytest.raises(ValueError, match=r"missing \(NaN\) first at row 2"):
        refined(mixed()).fit(
            FRAME.assign(soil=FRAME["soil"].where(FRAME.index != 2)), Y
        )
    with pytest.raises(
        ValueError, match="'east' of X held numbers in fit, but now holds text"
    ):
        refined(mixed()).fit(FRAME, Y).predict(FRAME.assign(east="far"))
