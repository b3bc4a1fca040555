"""
Choose a model by blocked cross-validation
==========================================

Random folds leave a close neighbour beside every test point, so they test only the
filling of tiny gaps. Folds made of spatial blocks test the large ones, and may prefer
another model. CRPS scores the uncertainty along with the mean.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.kernels import Matern
from sklearn_vecchia.metrics import get_scorer

elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1]
cells = np.random.default_rng(0).choice(elevation.size, 10_000, replace=False)
X, y = (
    np.column_stack(np.unravel_index(cells, elevation.shape)[::-1]),
    elevation.flat[cells],
)

# Elevations are rounded to whole metres, which is noise of variance 1/12.
kernel = ConstantKernel() * Matern([1.0, 1.0]) + WhiteKernel(1 / 12, "fixed")
pipeline = Pipeline(
    [("scale", StandardScaler()), ("gp", VecchiaGaussianProcessRegressor(kernel))]
)
smoothness = [0.5, 0.75, 1.0, 1.5, 2.0, 2.5]
blocked = list(GroupKFold(4).split(X, groups=X // 40 @ [1, 100]))

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for _, test in blocked:
    axes[0].scatter(*X[test].T, s=2)
axes[0].set(title="Four blocked folds", xlabel="East (cells)", ylabel="North (cells)")

schemes = {"Blocked folds": blocked, "Random folds": KFold(4)}
for ax, (name, folds) in zip(axes[1:], schemes.items(), strict=True):
    search = GridSearchCV(
        pipeline,
        {"gp__kernel__k1__k2__nu": smoothness},
        scoring=get_scorer("neg_crps"),
        cv=folds,
        refit=False,
    ).fit(X, y)
    print(f"{name}: best nu = {smoothness[search.best_index_]}")
    ax.plot(smoothness, -search.cv_results_["mean_test_score"], "o-")
    ax.set(title=name, xlabel="Smoothness nu", ylabel="CRPS (m)")
plt.show()
