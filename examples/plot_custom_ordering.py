"""
Write your own ordering
=======================

An ordering needs only a ``fit`` that sets ``order_``. This one works from the outside
in. The KL divergence shows how it compares with the built-in ones, before any data are
fitted.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import BaseEstimator

from sklearn_vecchia import VecchiaGaussianProcessRegressor
from sklearn_vecchia.diagnostics import kl_divergence
from sklearn_vecchia.kernels import Matern
from sklearn_vecchia.plot import OrderingDisplay


class OutsideIn(BaseEstimator):
    def fit(self, X, y=None):
        self.order_ = np.argsort(-np.linalg.norm(X - X.mean(axis=0), axis=1))
        return self


X = np.random.default_rng(0).random((2500, 2))
orderings = {
    "outside in": OutsideIn(),
    "max-min": "maxmin",
    "random": "random",
    "coordinate": "coordinate",
}
counts = [5, 10, 20, 40]

figure, axes = plt.subplots(1, 3, figsize=(13, 4.8), layout="constrained")
gp = VecchiaGaussianProcessRegressor(
    Matern(0.2, nu=0.5), optimizer=None, random_state=0
)
for name, ordering in orderings.items():
    gp.set_params(ordering=ordering)
    divergences = [
        kl_divergence(gp.set_params(n_neighbors=count), X) for count in counts
    ]
    axes[2].semilogy(counts, divergences, "o-", label=name)
axes[2].set(xlabel="Neighbours", ylabel="KL divergence (nats)")
axes[2].legend()

for ax, name in zip(axes, ["outside in", "max-min"], strict=False):
    gp.set_params(ordering=orderings[name], n_neighbors=15).fit(X, np.zeros(len(X)))
    OrderingDisplay.from_estimator(gp, position=400, ax=ax)
    ax.set_title(name.capitalize())
plt.show()
