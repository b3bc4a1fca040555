"""
Random effects
==============

Forty observers, each with a bias, measure one field. A `Categorical` term takes the biases
out of the map, and an observer whom the model has not seen gets a wider interval.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.kernels import Categorical, Columns, Matern

rng = np.random.default_rng(0)
places, observer, biases = (
    rng.random((3000, 2)),
    rng.integers(0, 40, 3000),
    rng.normal(size=40),
)
y = (
    np.sin(7 * places[:, 0]) * places[:, 1]
    + biases[observer]
    + rng.normal(0, 0.2, 3000)
)

field = ConstantKernel() * Columns(Matern(), [0, 1])
bias = ConstantKernel() * Columns(Categorical(), 2)
gp = VecchiaGaussianProcessRegressor(field + bias + WhiteKernel()).fit(
    np.c_[places, observer], y
)

east = np.linspace(0, 1, 200)
figure, ax = plt.subplots(layout="constrained")
for label, code in [("observer 0", 0), ("a new observer", -1)]:
    line = np.c_[east, np.full(200, 0.8), np.full(200, code)]
    mean, std = gp.predict(line, return_std=True, include_noise=False)
    ax.plot(east, mean, label=label)
    ax.fill_between(east, mean - 2 * std, mean + 2 * std, alpha=0.2)
ax.set(xlabel="East", ylabel="Expected reading")
ax.legend()
plt.show()
