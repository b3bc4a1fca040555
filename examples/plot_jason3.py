"""
Ocean winds in space and time
=============================

The application of Guinness (2018): six days of wind speeds along the track of the
Jason-3 satellite (NOAA NCEI), with a five-parameter Matérn model on the sphere. The
uncertainty traces the orbits nearest in time. The model knows nothing of land. The maps
and two draws are saved as ``jason3.nc`` and ``jason3.png``.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.datasets import fetch_jason3
from sklearn_vecchia.grids import predict_grid
from sklearn_vecchia.kernels import SpaceTimeMatern

GLOBE = {
    "lat": ("lat", np.linspace(-66, 66, 120), {"units": "degrees_north"}),
    "lon": ("lon", np.arange(0.75, 360, 1.5), {"units": "degrees_east"}),
}


def map_correlations(gp, time):
    region = {"lat": np.arange(-60.0, -9), "lon": np.arange(300.0, 360), "time": time}
    draws = predict_grid(gp, region, n_samples=4000)["draws"]
    _, axes = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    for ax, (east, north) in zip(axes, [(330, -28), (340, -42)], strict=True):
        point = draws.sel(lon=east, lat=north, drop=True)
        xr.corr(draws, point, "draw").drop_attrs().rename("correlation").plot(
            ax=ax, vmin=-1, cmap="RdBu_r"
        )
        ax.set_title(f"Conditional correlation with {east}°E, {-north}°S")


def map_winds(gp, times):
    grid = predict_grid(
        gp, {"time": ("time", list(times.values()))} | GLOBE, n_samples=2
    )
    for layer in grid.values():
        layer.attrs["units"] = "m s-1"
    figure, axes = plt.subplots(3, 2, figsize=(11, 8.5), layout="constrained")
    for column, (name, time) in zip(axes.T, times.items(), strict=True):
        now = grid.sel(time=time)
        now["mean"].plot(ax=column[0], vmin=0, vmax=18)
        now["std"].plot(ax=column[1], vmin=0, vmax=3.3, cmap="magma")
        now["draws"][0].plot(ax=column[2], vmin=0, vmax=18)
        for ax in column:
            ax.set_title(name)
    grid.to_netcdf("jason3.nc")
    figure.savefig("jason3.png")


try:
    X, y = fetch_jason3(return_X_y=True, as_frame=True)
except OSError:
    print("The Jason-3 data are not cached and could not be fetched.")
else:
    matern = SpaceTimeMatern(metric="chordal", nu_bounds=(0.2, 5))
    kernel = ConstantKernel() * matern + WhiteKernel()
    # These averages have next to no noise, so its estimate ends on a bound and warns.
    gp = VecchiaGaussianProcessRegressor(kernel, prediction="joint").fit(X, y)
    print(gp.summary())

    map_correlations(gp, X["time"].mean())
    map_winds(gp, {"Mean time": X["time"].mean(), "Last time": X["time"].max()})
    plt.show()
