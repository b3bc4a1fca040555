"""
A species map
=============

Presence and absence at 5,000 simulated plots. The classifier maps the probability of
presence, with its uncertainty, and joint draws give an interval for the occupied area.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from sklearn_vecchia import VecchiaGaussianProcessClassifier
from sklearn_vecchia.plot import PredictionMapDisplay


def chance(places):
    east, north = places.T
    return expit(3 * np.sin(east / 12) * np.cos(north / 15 + east / 40) - 1)


rng = np.random.default_rng(0)
X = rng.uniform(0, 100, (5000, 2))
y = np.where(rng.random(len(X)) < chance(X), "present", "absent")

gp = VecchiaGaussianProcessClassifier().fit(X, y)
PredictionMapDisplay.from_estimator(
    gp, X, grid_resolution=80, target_label="P(present)"
)

cells = np.dstack(np.meshgrid(*[np.arange(1.0, 100, 2)] * 2)).reshape(-1, 2)
shares = gp.sample_proba(cells, n_samples=200)[:, 1].mean(axis=0)
low, high = np.quantile(shares, [0.025, 0.975])
print(f"Occupied: {low:.1%} to {high:.1%}; in truth {chance(cells).mean():.1%}")
plt.show()
