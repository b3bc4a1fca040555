"""
Fill gaps in a terrain model
============================

Hide a tenth of 138,632 real elevations, and four large patches, then fit the default
estimator and put them back. The mean is smooth inside the patches; conditional draws
have the model's roughness, which is the same everywhere. ``make demo`` runs this.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.metrics import interval_coverage

terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")
elevation = terrain["elevation"][::-1].astype(float)
row, column = np.indices(elevation.shape)
km_per_cell = 111.2 * terrain["dy"] * np.array([np.cos(np.radians(terrain["ymin"])), 1])
X = np.dstack([column, row]) * km_per_cell

in_patch = np.zeros(elevation.shape, bool)
for x, y, radius in [(80, 260, 24), (290, 250, 20), (130, 90, 18), (320, 80, 26)]:
    in_patch |= np.hypot(column - x, row - y) < radius
hidden = in_patch | (np.random.default_rng(0).random(elevation.shape) < 0.1)

# %%
# The first fit on a machine also compiles, which takes about 20 seconds.
start = time.perf_counter()
gp = VecchiaGaussianProcessRegressor(prediction="joint", verbose=1)
gp.fit(X[~hidden], elevation[~hidden])
fitted = time.perf_counter()
mean, std = gp.predict(X[hidden], return_std=True)
draws = gp.sample_y(X[hidden], n_samples=2)

print(f"Kernel: {gp.kernel_}")
print(f"Fit to {(~hidden).sum():,} points: {fitted - start:.1f} s, with any compiling")
print(f"Prediction and draws at {hidden.sum():,}: {time.perf_counter() - fitted:.1f} s")
truth, patch = elevation[hidden], in_patch[hidden]
for name, rows in [("scattered", ~patch), ("in patches", patch), ("all", slice(None))]:
    rmse = np.sqrt(np.mean((mean[rows] - truth[rows]) ** 2))
    coverage = interval_coverage(truth[rows], mean[rows], std[rows])
    print(f"Held out, {name}: RMSE {rmse:.1f} m, 95% coverage {coverage:.1%}")

# %%
panels = {
    "Data": np.nan,
    "Prediction": mean,
    "Standard deviation": std,
    "Hidden truth": truth,
    "Conditional draw 1": draws[:, 0],
    "Conditional draw 2": draws[:, 1],
}
figure, axes = plt.subplots(
    2, 3, figsize=(11, 6.6), sharex=True, sharey=True, layout="constrained"
)
extent, images = (0, X[..., 0].max(), 0, X[..., 1].max()), []
for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
    is_std = values is std
    image = np.zeros_like(elevation) if is_std else elevation.copy()
    image[hidden] = values
    colors = (
        {"cmap": "magma"} if is_std else {"clim": (elevation.min(), elevation.max())}
    )
    images.append(
        ax.imshow(
            image, origin="lower", extent=extent, interpolation="nearest", **colors
        )
    )
    ax.set_title(title)
figure.supxlabel("East (km)")
figure.supylabel("North (km)")
figure.colorbar(images[2], ax=axes[0], label="Standard deviation (m)")
figure.colorbar(images[0], ax=axes[1], label="Elevation (m)")

if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
    print(f"Saved {sys.argv[1]}")
else:
    plt.show()
