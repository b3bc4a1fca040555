"""Judge a kernel at places that it has not seen, where the data come from stations.

The likelihood then mostly rewards predicting a station from its own other rows. A change can
gain much by that, and still ruin a map.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._compiled.jit import Floats, Integers
from .._covariance.geometry import Metric
from .._model.dataset import Dataset
from .._model.normal_scores import crps
from .._structure.repeats import distinct_rows
from .._structure.sample import dense_patches

# Fits a dataset with a fixed kernel, and gives means and variances at some coordinates.
Predict: TypeAlias = Callable[[Dataset, Kernel, Floats], tuple[Floats, Floats]]

_VISITS = 5  # rows at a typical place, from which on it is a station
_FEWEST_STATIONS = 10
_N_FOLDS, _N_PATCHES, _PATCH_SIZE = 5, 8, 1000


@dataclass(frozen=True)
class StationFolds:
    """Rows whose neighbours are present, and the fold of each one's station."""

    dataset: Dataset
    folds: Integers

    @classmethod
    def of(cls, dataset: Dataset, places: list[int], kernel: Kernel) -> Self | None:
        """Return None unless places are visited again and again, and rows are Gaussian."""
        if not places or dataset.family is not None:
            return None
        firsts, stations = distinct_rows(dataset.coordinates[:, places])
        if not _FEWEST_STATIONS <= len(firsts) <= len(dataset) / _VISITS:
            return None
        # The folds only guide a choice, so a fixed seed makes every fit reproducible.
        generator, rows = np.random.default_rng(0), np.arange(len(dataset))
        if len(rows) > _N_PATCHES * _PATCH_SIZE:
            metric = Metric.of(kernel, dataset.n_columns).steadied()
            centers = generator.choice(rows, _N_PATCHES, replace=False)
            rows = dense_patches(dataset, metric, centers, _PATCH_SIZE)
        _, stations = np.unique(stations[rows], return_inverse=True)
        folds = generator.permutation(stations.max() + 1)[stations] % _N_FOLDS
        # The residuals have lost their mean already.
        centered = replace(
            dataset,
            design=dataset.design[:, :0],
            least_squares=dataset.least_squares[:0],
        )
        return cls(centered.subset(rows), folds)

    def loss(self, kernel: Kernel, predict: Predict) -> float:
        """Compute the CRPS of each fold's rows, given the other folds."""
        dataset = self.dataset
        means, variances = np.empty_like(dataset.residuals), np.empty(len(dataset))
        for fold in np.unique(self.folds):
            is_held = self.folds == fold
            means[is_held], variances[is_held] = predict(
                dataset.subset(np.flatnonzero(~is_held)),
                kernel,
                dataset.coordinates[is_held],
            )
        stds = np.sqrt(variances)[:, None]
        return float(np.mean(crps(dataset.residuals - means, stds)))
