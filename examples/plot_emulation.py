"""
Emulate a computer model
========================

The borehole function gives the flow of water through a well from eight inputs, in units
that differ by six orders of magnitude. The default kernel needs no scaling. It learns
which inputs matter, and picks neighbours by those.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_vecchia import VecchiaGaussianProcessRegressor

RANGES = {
    "well radius": (0.05, 0.15),
    "radius of influence": (100, 50_000),
    "upper transmissivity": (63_070, 115_600),
    "upper head": (990, 1110),
    "lower transmissivity": (63.1, 116),
    "lower head": (700, 820),
    "well length": (1120, 1680),
    "conductivity": (9855, 12_045),
}


def borehole(X):
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = X.T
    logarithm = np.log(reach / well)
    resistance = (
        1 + 2 * length * upper / (logarithm * well**2 * conductivity) + upper / lower
    )
    return 2 * np.pi * upper * (upper_head - lower_head) / (logarithm * resistance)


lowest, highest = np.transpose(list(RANGES.values()))
X, X_test = np.split(
    np.random.default_rng(0).uniform(lowest, highest, (12_000, 8)), [10_000]
)

gp = VecchiaGaussianProcessRegressor().fit(X, borehole(X))
flow = borehole(X_test)
errors = gp.predict(X_test) - flow
print(
    f"RMSE {np.sqrt(np.mean(errors**2)):.3f} m³/yr; the flows spread by {flow.std():.0f}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.barh(list(RANGES), (highest - lowest) / gp.kernel_.k1.k2.length_scale, log=True)
left.set_xlabel("Relevance: range of the input, in length scales")
right.scatter(flow, errors, s=4)
right.set(xlabel="Flow (m³/yr)", ylabel="Error of the emulator (m³/yr)")
plt.show()
