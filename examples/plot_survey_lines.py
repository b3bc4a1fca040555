"""
Survey lines
============

Between the lines of a survey, a query's nearest points all lie on one line, and say
nothing of the slope across it. The paper's method alone, ``approximation_tol=None``, is
then far from the exact model. By default the estimator measures that, and refines.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.diagnostics import excess_error


def lattice(n_across, n_along):
    axes = np.meshgrid(np.linspace(0, 1, n_across), np.linspace(0, 1, n_along))
    return np.column_stack([axis.ravel() for axis in axes])


def anomaly(points):
    east, north = points.T
    return np.sin(7 * east + 2 * north) + np.cos(5 * north - 3 * east**2)


X, grid = lattice(8, 1000), lattice(70, 70)
y = anomaly(X) + np.random.default_rng(0).normal(0, 0.03, len(X))
kernel = ConstantKernel() * RBF(0.3) + WhiteKernel()

figure, panels = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
titles, maps = ["The field, and the lines"], [anomaly(grid)]
for name, tolerance in [("Nearest neighbours alone", None), ("The default", "auto")]:
    gp = VecchiaGaussianProcessRegressor(kernel, approximation_tol=tolerance).fit(X, y)
    maps.append(gp.predict(grid))
    error = np.sqrt(np.mean((maps[-1] - maps[0]) ** 2))
    titles.append(f"{name}: RMSE {error:.3f}")
    excess = np.median(excess_error(gp, grid[::51]))
    print(f"{name}: typically {excess:.0%} above the exact model's error")

for panel, title, values in zip(panels, titles, maps, strict=True):
    image = panel.imshow(
        values.reshape(70, 70), origin="lower", extent=(0, 1, 0, 1), vmin=-2, vmax=2
    )
    panel.set_title(title)
panels[0].vlines(np.unique(X[:, 0]), 0, 1, color="white", linewidth=0.8)
figure.colorbar(image, ax=panels)
plt.show()
