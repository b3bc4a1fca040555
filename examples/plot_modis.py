"""
Temperatures under clouds
=========================

The competition of Heaton et al. (2019): 105,569 land surface temperatures from NASA's
MODIS instrument, with 42,740 more hidden under clouds. In gaps this large the joint
prediction does better, because it carries information in from every side.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.datasets import fetch_modis_temperature
from sklearn_vecchia.metrics import crps
from sklearn_vecchia.plot import CalibrationDisplay


def fill_gaps(X, y, train):
    kernel = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
    gp = VecchiaGaussianProcessRegressor(kernel).fit(X[train], y[train])

    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for prediction in ("pointwise", "joint"):
        gp.set_params(prediction=prediction)
        mean, std = gp.predict(X[~train], return_std=True)
        rmse = np.sqrt(np.mean((mean - y[~train]) ** 2))
        print(
            f"{prediction}: RMSE {rmse:.3f} °C, CRPS {crps(y[~train], mean, std):.3f} °C"
        )
        CalibrationDisplay.from_estimator(
            gp, X[~train], y[~train], name=prediction, ax=axes[1, 1]
        )

    filled = y.copy()
    filled[~train] = mean
    for ax, title, points, values, colors in [
        (axes[0, 0], "Observed", X[train], y[train], {"clim": (30, 55)}),
        (axes[0, 1], "Filled in", X, filled, {"clim": (30, 55)}),
        (axes[1, 0], "Standard deviation", X[~train], std, {"cmap": "magma"}),
    ]:
        dots = ax.scatter(*points.T, c=values, s=1, marker="s", linewidths=0, **colors)
        ax.set(
            title=title,
            xlabel="Longitude (degrees east)",
            ylabel="Latitude (degrees north)",
        )
        extend = "both" if "clim" in colors else "neither"
        figure.colorbar(dots, label="°C", extend=extend)
    plt.show()


try:
    data = fetch_modis_temperature()
except OSError:
    print("The MODIS data are not cached and could not be fetched.")
else:
    fill_gaps(data.data, data.target, data.is_train)
