"""
A nonstationary map
===================

The land is flat in the west and rugged in the east. One Matérn gives both the same
uncertainty; `NonstationaryMatern` lets the variance and the length scale follow the land.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.kernels import Matern, NonstationaryMatern
from sklearn_vecchia.plot import PredictionMapDisplay

X = np.random.default_rng(0).random((3000, 2))
east, north = X.T
ruggedness = VecchiaGaussianProcessRegressor(Matern(0.05)).sample_y(X)[:, 0]
y = np.sin(3 * north) + np.exp(3 * east - 3) * ruggedness
y += np.random.default_rng(1).normal(0, 0.01, len(X))

figure, panels = plt.subplots(2, 2, figsize=(11, 8.5), layout="constrained")
for kernel, row in zip([Matern(), NonstationaryMatern()], panels, strict=True):
    gp = VecchiaGaussianProcessRegressor(ConstantKernel() * kernel + WhiteKernel()).fit(
        X, y
    )
    print(f"{gp.kernel_}: log-likelihood {gp.log_marginal_likelihood():.0f}")
    PredictionMapDisplay.from_estimator(gp, X, grid_resolution=80, ax=row)
    row[0].set_title(f"Mean, {type(kernel).__name__}")
plt.show()
