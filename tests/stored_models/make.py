"""Store models, with their results, for every later release to open.

Run this for each new storage format or kind of model. It never replaces a file.
"""

import pickle
from pathlib import Path

import joblib
import numpy as np
import skops.io
from sklearn.base import clone
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    WhiteKernel,
)

from sklearn_vecchia import (
    VecchiaGaussianProcessClassifier,
    VecchiaGaussianProcessRegressor,
    VecchiaGeneralizedRegressor,
)
from sklearn_vecchia._estimators.gaussian import update
from sklearn_vecchia._estimators.storage import STORAGE_FORMAT
from sklearn_vecchia._solvers import factory
from sklearn_vecchia.grouping import GreedyGrouping
from sklearn_vecchia.kernels import (
    AnisotropicMatern,
    Categorical,
    Columns,
    Coregion,
    Gneiting,
    Matern,
    NonstationaryMatern,
    SpaceTimeMatern,
    VaryingNoise,
)
from sklearn_vecchia.neighbors import OrderedNeighbors
from sklearn_vecchia.ordering import MaxMinOrdering

ATTRIBUTES = [
    "X_train_", "y_train_", "intercept_", "coef_", "coef_cov_", "theta_cov_", "order_",
    "neighbors_", "groups_", "n_iter_", "log_marginal_likelihood_value_",
]  # fmt: skip
DUMPERS = {
    ".pickle": lambda gp, path: path.write_bytes(pickle.dumps(gp)),
    ".joblib": joblib.dump,
    ".skops": skops.io.dump,
}


def load(path):
    if path.suffix == ".skops":
        return skops.io.load(
            path,
            trusted=[
                VecchiaGaussianProcessRegressor,
                GreedyGrouping,
                MaxMinOrdering,
                OrderedNeighbors,
            ],
        )
    return joblib.load(path)


def results(gp, queries):
    """Compute everything that a stored model must still give."""
    found = {name: getattr(gp, name) for name in ATTRIBUTES}
    found["likelihood"] = gp.log_marginal_likelihood(gp.kernel_.theta + 0.1)
    if hasattr(gp, "predict_proba"):
        return found | {"proba": gp.predict_proba(queries)}
    found["mean"], found["std"] = gp.predict(queries, return_std=True)
    if isinstance(gp, VecchiaGeneralizedRegressor):
        return found | {"quantiles": gp.predict_quantiles(queries, 0.8)}
    found["cov"] = gp.predict(queries, return_cov=True)[1]
    found["factor"] = gp.inverse_cholesky().diagonal()
    return found


def one_per_solver(rng):
    """Yield models that are too large to be solved densely."""
    X, noise = rng.random((1100, 2)), WhiteKernel(0.1)
    y, weights = np.sin(5 * X[:, 0]) + 0.3 * rng.normal(size=1100), 1 + X[:, 1]
    smooth = Matern(0.3) + noise
    for name, kernel, n_neighbors, n_inducing in [
        ("screened", Matern(0.05, nu=0.5) + noise, 10, "auto"),
        ("inducing", RBF(0.5) + 0.01 * Matern(0.01, nu=0.5) + noise, 10, "auto"),
        ("latent", smooth, 15, 0),
        ("conditional", smooth, 30, 0),
    ]:
        gp = VecchiaGaussianProcessRegressor(
            kernel, n_neighbors=n_neighbors, n_inducing=n_inducing, optimizer=None
        )
        yield name, gp.fit(X, y, sample_weight=weights if n_inducing else None)


def combinations(rng):
    """Yield models that have several parts at once."""
    X = np.c_[rng.random((1100, 2)), rng.integers(0, 8, 1100), rng.normal(size=1100)]
    latent = np.sin(5 * X[:, 0]) + X[:, 2] / 4
    slopes = 0.3 * Columns(Categorical(), 2) * Columns(DotProduct(1.0), 3)
    smooth = Columns(Matern(0.4, nu=2.5), [0, 1]) + slopes
    fixed = {"n_neighbors": 10, "optimizer": None}
    for name, n_inducing in [("inducing_slopes", 20), ("latent_slopes", 0)]:
        gp = VecchiaGaussianProcessRegressor(
            smooth + WhiteKernel(),
            n_inducing=n_inducing,
            approximation_tol=0.1,
            **fixed,
        )
        yield name, gp.fit(X, latent + rng.normal(size=1100))
    additive = Columns(RBF(0.3), 0) + Columns(RBF(0.3), 1) + slopes
    for name, kernel in [("mixed_counts", smooth), ("additive_counts", additive)]:
        gp = VecchiaGeneralizedRegressor(kernel, **fixed)
        yield name, gp.fit(X, rng.poisson(np.exp(latent)))


def transformed():
    """Fit a Box-Cox target beside a Yeo-Johnson one."""
    rng = np.random.default_rng(0)
    X = rng.random((60, 2))
    amounts = np.exp(np.sin(4 * X) + 0.2 * rng.normal(size=X.shape))
    gp = VecchiaGaussianProcessRegressor(transform_y="power", normalize_y=True)
    return gp.fit(X, amounts - [0, 1])


def of_several_targets():
    """Yield models whose targets are stacked, and one of fractions."""
    rng = np.random.default_rng(0)
    X = rng.random((400, 2))
    Y = np.sin(4 * X) @ [[1.0, 5.0], [0.5, -4.0]] + rng.normal(0, 0.2, X.shape)
    gaps = np.where(rng.random(Y.shape) < 0.2, np.nan, Y)
    between = Coregion(variance=[1.0, 20.0], loadings=[0.3])
    kernel = between * Matern(0.5) + 0.01 * between * WhiteKernel()
    yield (
        "correlated",
        VecchiaGaussianProcessRegressor(
            kernel, targets="correlated", optimizer=None, n_neighbors=10, n_inducing=16
        ).fit(X, gaps),
    )
    gp = VecchiaGaussianProcessRegressor(mean="linear", normalize_y=True)
    yield "missing", gp.fit(X[:60], gaps[:60])
    gp = VecchiaGeneralizedRegressor(likelihood="beta")
    yield "beta", gp.fit(X[:60], 1 / (1 + np.exp(-Y[:60, 0])))


def main():
    rng = np.random.default_rng(0)
    X = rng.random((60, 4))
    y = np.sin(4 * X[:, :2]) + X[:, 2:] + 0.1 * rng.normal(size=(60, 2))
    signal = ConstantKernel(0.5) * SpaceTimeMatern(0.01, nu=0.8, metric="chordal")
    elaborate = VecchiaGaussianProcessRegressor(
        signal
        + Columns(AnisotropicMatern((0.5, 2.0), angle=20.0), [0, 2])
        + WhiteKernel(0.1),
        n_neighbors=[4, 8],
        ordering=MaxMinOrdering(columns=[-1]),
        neighbors=OrderedNeighbors(columns=slice(0, -1)),
        grouping=GreedyGrouping(20),
        mean="linear",
        covariates=[3],
        criterion="reml",
        optimizer=None,
        prediction="joint",
        normalize_y=True,
        alpha=rng.random(60) / 10,
    ).fit(X, y)
    default = VecchiaGaussianProcessRegressor(n_neighbors=10).fit(X, y[:, 0])

    folder = Path(__file__).parent / f"format_{STORAGE_FORMAT}"
    others = {"default": default, **dict(one_per_solver(rng))}
    varied = np.c_[rng.random((600, 3)), rng.integers(0, 30, 600)]
    basis = {"n_basis": 1, "domain": [[0, 1]]}
    others["grouped"] = VecchiaGaussianProcessRegressor(
        Columns(Gneiting(0.2, drift=[0.5, 0]), [0, 1, 2])
        + Columns(NonstationaryMatern(0.1, **basis, coefficients=[0.3, -0.2]), 0)
        + Columns(VaryingNoise(0.1, **basis, coefficients=[0.5]), 1)
        + 0.5 * Columns(Categorical(), 3),
        n_neighbors=10,
        approximation_tol=1.0,
        optimizer=None,
    ).fit(varied, rng.normal(size=600))
    rows = np.round(rng.random((150, 4)), 1) + 0.1
    amounts = rng.gamma(rng.poisson(2 * rows[:, 3] * np.exp(np.sin(4 * rows[:, 0]))))
    others["classifier"] = VecchiaGaussianProcessClassifier(covariates=[2, 3]).fit(
        rows, np.where(amounts > 1, "wet", "dry")
    )
    others["generalized"] = VecchiaGeneralizedRegressor(
        likelihood="tweedie", covariates=[2], exposure=3
    ).fit(rows, amounts)
    update._FEWEST_ROWS, places = 0, rng.random((1100, 2))
    heights = np.sin(5 * places[:, 0]) + 0.3 * rng.normal(size=1100)
    updated = clone(others["latent"]).fit(places[20:], heights[20:])
    others["updated"] = updated.partial_fit(places[:20], heights[:20])

    others |= combinations(rng)
    others["swept_labels"] = VecchiaGaussianProcessClassifier(
        covariates=[2], class_weight="balanced", inference="ep"
    ).fit(rows, amounts > 1)
    others["swept_amounts"] = clone(others["generalized"]).set_params(inference="ep")
    others["swept_amounts"].fit(rows, amounts)
    for name in ("swept_labels", "swept_amounts"):
        # Stored, since differences of sweeps repeat only to their tolerance.
        assert others[name].theta_cov_.size
    factory.ESTIMATION_WORK, factory.LINEAR_RANK = 0, 10
    others["factorised"] = VecchiaGeneralizedRegressor(
        Columns(Matern(0.3), [0, 1]) + 0.5 * Columns(Categorical(), 3),
        n_neighbors=10,
        approximation_tol=0.2,
        optimizer=None,
    ).fit(varied, rng.poisson(np.exp(varied[:, 0] + np.sin(varied[:, 3]))))
    assert others["factorised"]._model.approximation.is_factorised

    others["transformed"] = transformed()
    others |= of_several_targets()

    models = {f"{name}.pickle": gp for name, gp in others.items()}
    models |= {"elaborate.joblib": elaborate, "shared.skops": elaborate}
    folder.mkdir(exist_ok=True)
    for name, gp in models.items():
        if not (path := folder / name).exists():
            DUMPERS[path.suffix](gp, path)
            queries = rng.random((5, gp.n_features_in_))
            np.savez_compressed(
                path.with_suffix(".npz"), queries=queries, **results(gp, queries)
            )


if __name__ == "__main__":
    main()
