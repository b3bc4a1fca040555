"""
Beside the exact regressor
==========================

scikit-learn's exact regressor takes cubic time. This one takes linear time and reaches
nearly the same error, so it can go on to data sets where the error is much lower.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor

rng = np.random.default_rng(0)
X = rng.random((66_000, 2))
field = VecchiaGaussianProcessRegressor(Matern(0.1)).sample_y(X)[:, 0]
y = field + rng.normal(0, 0.1, len(X))

kernel = ConstantKernel() * Matern() + WhiteKernel()
models = {
    "exact": (GaussianProcessRegressor(kernel), [250, 500, 1000, 2000]),
    "Vecchia": (
        VecchiaGaussianProcessRegressor(kernel, mean="zero"),
        [250, 1000, 4000, 16_000, 64_000],
    ),
}
models["Vecchia"][0].fit(X[:250], y[:250])  # loads the compiled code

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for (name, (gp, sizes)), style in zip(models.items(), ["s-", ".--"], strict=True):
    seconds, errors = [], []
    for n in sizes:
        start = time.perf_counter()
        gp.fit(X[:n], y[:n])
        seconds.append(time.perf_counter() - start)
        errors.append(np.sqrt(np.mean((gp.predict(X[-2000:]) - field[-2000:]) ** 2)))
    left.loglog(sizes, seconds, style, label=name)
    right.loglog(sizes, errors, style)
left.set(xlabel="Training points", ylabel="Time to fit (s)")
right.set(xlabel="Training points", ylabel="RMSE (standard deviations of the field)")
left.legend()
plt.show()
