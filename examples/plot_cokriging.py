"""
Cokriging
=========

A metal is assayed at 25 places, and a cheap sensor that responds to it is read at 400. With
``targets="correlated"``, the sensor's readings fill in the map of the metal.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_vecchia import VecchiaGaussianProcessRegressor


def deposit(places):
    east, north = places.T
    return np.sin(11 * east) * np.cos(8 * north) + np.sin(5 * (east + north))


rng = np.random.default_rng(0)
X = rng.random((400, 2))
sensor = -deposit(X) + 0.4 * np.cos(4 * X[:, 1]) + rng.normal(0, 0.15, 400)
metal = 20 + 5 * deposit(X) + rng.normal(0, 0.5, 400)
metal[25:] = np.nan

alone = VecchiaGaussianProcessRegressor().fit(X[:25], metal[:25])
together = VecchiaGaussianProcessRegressor(targets="correlated")
together.fit(X, np.column_stack([sensor, metal]))

axis = np.linspace(0, 1, 60)
cells = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
truth = 20 + 5 * deposit(cells)
maps = {
    "The truth": truth,
    "From the assays": alone.predict(cells),
    "With the sensor": together.predict(cells)[:, 1],
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    image = ax.pcolormesh(axis, axis, values.reshape(60, 60), vmin=10, vmax=30)
    ax.scatter(*X[:25].T, s=12, color="white", edgecolor="black", linewidth=0.5)
    error = np.sqrt(np.mean((values - truth) ** 2))
    ax.set(title=f"{title}: RMSE {error:.1f}" if error else title, aspect="equal")
    ax.set(xlabel="East")
axes[0].set(ylabel="North")
figure.colorbar(image, ax=axes, label="Metal (mg/kg)")
plt.show()
