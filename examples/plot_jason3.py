"""
Ocean winds in space and time
=============================

The application of Guinness (2018): six days of wind speeds along the track of the
Jason-3 satellite (NOAA NCEI), with a five-parameter Matérn model on the sphere. The
uncertainty traces the orbits nearest in time. The model knows nothing of land.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.datasets import fetch_jason3
from sklearn_vecchia.kernels import SpaceTimeMatern

LON, LAT = np.meshgrid(np.arange(0.75, 360, 1.5), np.linspace(-66, 66, 120))


def grid_at(time):
    return np.column_stack([LON.ravel(), LAT.ravel(), np.full(LON.size, time)])


def four_panels():
    figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained")
    figure.supxlabel("Longitude (degrees east)")
    figure.supylabel("Latitude (degrees north)")
    return figure, axes


def show(ax, values, title, **colors):
    ax.set_title(title)
    return ax.pcolormesh(LON, LAT, values.reshape(LON.shape).copy(), **colors)


def map_predictions(gp, times):
    figure, axes = four_panels()
    for (upper, lower), (name, time) in zip(axes.T, times.items(), strict=True):
        mean, std = gp.predict(grid_at(time), return_std=True)
        speeds = show(upper, mean, f"Prediction, {name}", clim=(0, 18))
        spreads = show(
            lower, std, f"Standard deviation, {name}", cmap="magma", clim=(0, 3.3)
        )
    figure.colorbar(speeds, ax=axes[0], label="Wind speed (m/s)", extend="max")
    figure.colorbar(spreads, ax=axes[1], label="Standard deviation (m/s)")


def map_ensemble(draws):
    figure, axes = four_panels()
    for index, ax in enumerate(axes[0]):
        speeds = show(
            ax, draws[:, index], f"Conditional draw {index + 1}", clim=(0, 18)
        )
    draws -= draws.mean(axis=1, keepdims=True)
    draws /= np.sqrt(np.einsum("ij,ij->i", draws, draws))[:, None]
    for ax, (east, north) in zip(axes[1], [(330, -28), (340, -42)], strict=True):
        point = np.argmin(np.hypot(LON - east, LAT - north))
        title = f"Correlation with {east}°E, {-north}°S"
        correlations = show(
            ax, draws @ draws[point], title, cmap="RdBu_r", clim=(-1, 1)
        )
        ax.set(xlim=(300, 360), ylim=(-60, -10))
    figure.colorbar(speeds, ax=axes[0], label="Wind speed (m/s)", extend="both")
    figure.colorbar(correlations, ax=axes[1], label="Conditional correlation")


try:
    X, y = fetch_jason3(return_X_y=True)
except OSError:
    print("The Jason-3 data are not cached and could not be fetched.")
else:
    matern = SpaceTimeMatern(metric="chordal", nu_bounds=(0.2, 5))
    kernel = ConstantKernel() * matern + WhiteKernel()
    # These averages have next to no noise, so its estimate ends on a bound and warns.
    gp = VecchiaGaussianProcessRegressor(kernel, prediction="joint").fit(X, y)
    print(gp.summary())

    map_predictions(gp, {"mean time": X[:, 2].mean(), "last time": X[:, 2].max()})
    map_ensemble(gp.sample_y(grid_at(X[:, 2].mean()), n_samples=4000))
    plt.show()
