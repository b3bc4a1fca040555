"""
Counts with an exposure
=======================

Simulated catches on lines with different numbers of hooks. The negative binomial allows
more scatter than the Poisson, and the number of hooks multiplies the mean.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_vecchia import VecchiaGeneralizedRegressor
from sklearn_vecchia.plot import PredictionMapDisplay

rng = np.random.default_rng(0)
places, hooks = rng.uniform(0, 100, (4000, 2)), rng.integers(50, 450, 4000)
rate = 0.02 * np.exp(np.sin(places[:, 0] / 11) + np.cos(places[:, 1] / 17))
X, catch = np.c_[places, hooks], rng.poisson(hooks * rate * rng.gamma(4, 1 / 4, 4000))

gp = VecchiaGeneralizedRegressor(likelihood="negative_binomial", exposure=2)
gp.fit(X[:3500], catch[:3500])
low, high = gp.predict_quantiles(X[3500:], [0.05, 0.95]).T
inside = np.mean((low <= catch[3500:]) & (catch[3500:] <= high))
print(f"Dispersion {gp.likelihood_params_['dispersion']:.2f}; in truth 0.25")
print(
    f"{inside:.0%} of new catches lie between the 5% and 95% quantiles, ends included"
)

PredictionMapDisplay.from_estimator(
    gp, X, grid_resolution=80, target_label="catch on a typical line"
)
plt.show()
