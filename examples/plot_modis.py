"""
Temperatures under clouds
=========================

The competition of Heaton et al. (2019): 105,569 land surface temperatures from NASA's
MODIS instrument, with 42,740 more hidden under clouds. In gaps this large the joint
prediction does better, because it carries information in from every side. The
result is saved as ``modis.nc`` and ``modis.png``.
"""

import matplotlib.pyplot as plt
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.metrics import root_mean_squared_error

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.datasets import fetch_modis_temperature
from sklearn_vecchia.grids import predict_grid
from sklearn_vecchia.metrics import crps
from sklearn_vecchia.plot import CalibrationDisplay


def validate(gp, X, y, ax):
    for prediction in ("pointwise", "joint"):
        mean, std = gp.set_params(prediction=prediction).predict(X, return_std=True)
        rmse, score = root_mean_squared_error(y, mean), crps(y, mean, std)
        print(f"{prediction}: RMSE {rmse:.3f} °C, CRPS {score:.3f} °C")
        CalibrationDisplay.from_predictions(y, mean, std, name=prediction, ax=ax)


def fill_gaps(X, y, train):
    kernel = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
    gp = VecchiaGaussianProcessRegressor(kernel).fit(X[train], y[train])
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    validate(gp, X[~train], y[~train], axes[1, 1])

    observed = X[train].assign(observed=y).set_index(["lat", "lon"]).to_xarray()
    observed = observed.sortby(["lat", "lon"])
    observed.lon.attrs["units"], observed.lat.attrs["units"] = (
        "degrees_east",
        "degrees_north",
    )
    grid = predict_grid(gp, observed).merge(observed)
    for layer in grid.values():
        layer.attrs["units"] = "degC"

    grid["observed"].plot(ax=axes[0, 0], vmin=30, vmax=55)
    grid["mean"].plot(ax=axes[0, 1], vmin=30, vmax=55)
    grid["std"].plot(ax=axes[1, 0], cmap="magma")
    grid.to_netcdf("modis.nc")
    figure.savefig("modis.png")
    plt.show()


try:
    data = fetch_modis_temperature(as_frame=True)
except OSError:
    print("The MODIS data are not cached and could not be fetched.")
else:
    fill_gaps(data.data, data.target, data.is_train)
