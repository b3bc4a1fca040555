"""
Rainfall, with many dry gauges
==============================

Simulated rain on one day. Showers decide where it falls, and the rise of the land to the
east decides how much. A hurdle has a field for each.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from sklearn_vecchia import VecchiaGaussianProcessRegressor, VecchiaGeneralizedRegressor
from sklearn_vecchia.metrics import get_scorer

rng = np.random.default_rng(0)
gauges = rng.uniform(0, 100, (2500, 2))
east, north = gauges.T
showers = 5 * np.sin(east / 9 + np.cos(north / 13)) * np.cos(north / 11) - 1
amounts = rng.gamma(3, np.exp(0.5 + east / 40 + 0.3 * np.sin(north / 15)) / 3)
rain = np.where(rng.random(2500) < expit(showers), amounts, 0.0)
(X, X_test), (y, y_test) = np.split(gauges, [2000]), np.split(rain, [2000])

hurdle = VecchiaGeneralizedRegressor(likelihood="hurdle_gamma").fit(X, y)
gaussian = VecchiaGaussianProcessRegressor().fit(X, y)
for name, gp in {"Hurdle": hurdle, "Gaussian": gaussian}.items():
    crps = -get_scorer("neg_crps")(gp, X_test, y_test)
    negative = np.mean(gp.predict(X_test) < 0)
    print(f"{name}: CRPS {crps:.2f} mm; {negative:.0%} of its means are negative")

# %%
# The mean is the product of what the two parts predict.

presence, size = hurdle.estimators_
line = np.linspace(0, 100, 80)
cells = np.dstack(np.meshgrid(line, line)).reshape(-1, 2)
figure, axes = plt.subplots(2, 2, figsize=(9, 7.4), layout="constrained")
maps = {
    "Probability of rain": presence.predict(cells),
    "Mean if it rains (mm)": size.predict(cells),
    "Mean (mm)": hurdle.predict(cells),
}
is_wet = y > 0
axes[0, 0].scatter(*X[~is_wet].T, s=4, color="tan", linewidths=0)
layers = [axes[0, 0].scatter(*X[is_wet].T, s=9, c=y[is_wet], vmin=0, vmax=25)]
for ax, values in zip(axes.flat[1:], maps.values(), strict=True):
    layers.append(ax.pcolormesh(line, line, values.reshape(80, 80), vmin=0))
titles = ["Gauges (mm; dry ones in brown)", *maps]
for ax, layer, title in zip(axes.flat, layers, titles, strict=True):
    ax.set(title=title, xlim=(0, 100), ylim=(0, 100), aspect="equal")
    figure.colorbar(layer, ax=ax)
figure.supxlabel("East (km)")
figure.supylabel("North (km)")
plt.show()
