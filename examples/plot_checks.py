"""
Check a fitted model
====================

Four displays: whether the kernel describes the data, whether there are enough
neighbours, whether the intervals hold, and what the predictions look like.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor, plot
from sklearn_vecchia.kernels import Matern

X = np.random.default_rng(0).uniform(0, 100, (30_000, 2))
X = X[np.hypot(*(X - 60).T) > 12]
truth = ConstantKernel(4.0) * Matern(5.0, nu=0.8) + WhiteKernel(0.3)
y = VecchiaGaussianProcessRegressor(truth).sample_y(X)[:, 0]

kernel = ConstantKernel() * Matern(nu_bounds=(0.2, 5)) + WhiteKernel()
gp = VecchiaGaussianProcessRegressor(
    kernel, n_neighbors=[5, 10, 20, 40, 60], approximation_tol=None
)
gp.fit(X[5000:], y[5000:])

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plot.VariogramDisplay.from_estimator(gp, ax=axes[0])
plot.NeighborCountDisplay.from_estimator(gp, ax=axes[1])
axes[1].legend(loc="lower right", fontsize="small")
plot.CalibrationDisplay.from_estimator(gp, X[:5000], y[:5000], ax=axes[2])
plt.show()

# %%
plot.PredictionMapDisplay.from_estimator(gp, X)
plt.show()
