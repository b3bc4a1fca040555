"""Fit several targets, stacked if that is needed.

Correlated targets take two steps, since their noise must be known to whiten them:

1. Estimate everything from the values as they were read, of a sample if they are many.
2. Whiten all rows, and go on with the fields and one factor on the noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._covariance.binding import has_targets, with_targets_of
from ..._fitting.stages import Stage
from ..._fitting.starts import default_kernel
from ..._fitting.watching import Watcher
from ..._selection.search import Trial
from ..data.training import TrainingData
from ..fit import Settings, fit_model
from ..model import Model
from .correlated import CorrelatedData, spreads_of
from .data import StackedData, plain_fields, target_alone
from .kernels import TargetSpread
from .sample import estimated_plainly


def fit_targets(
    estimator: Any, data: TrainingData, watcher: Watcher
) -> tuple[Model, list[Stage]]:
    """Do as `fit_model`, for targets that may be correlated or missing."""
    is_correlated = estimator.targets == "correlated"
    if not (is_correlated or np.isnan(data.y).any()):
        return fit_model(estimator, data, watcher)

    settings, (kernel, trials) = Settings.of(estimator), _first_kernel(estimator, data)
    is_blind = True
    if is_correlated:
        data = _correlated(data, with_targets_of(estimator.kernel, kernel), settings)
        if settings.optimizer and data.parts.noise is not None:
            with watcher.task("noise"):
                unheard = replace(settings, watcher=watcher.unheard())
                data = estimated_plainly(data, unheard, estimator.kernel is None)
            settings, is_blind = replace(settings, n_restarts=0), False
    else:
        data = StackedData.of(data, kernel)
    watcher.attributes_at = lambda kernel: estimator._attributes_at(data, kernel)
    model, stages = replace(settings, watcher=watcher).model(
        data, data.kernel, is_blind
    )
    return replace(model, trials=trials), stages


def restacked(data: TrainingData, kernel: Kernel) -> TrainingData:
    """Prepare rows for a fit that keeps a kernel, which is given in the users' form."""
    if has_targets(kernel):
        return CorrelatedData.of(data, kernel)
    if np.isnan(data.y).any():
        return StackedData.of(data, kernel)
    return replace(data, kernel=kernel)


def _first_kernel(estimator: Any, data: TrainingData) -> tuple[Kernel, Sequence[Trial]]:
    """Return the user's kernel, the default, or the search's for the commonest target."""
    if data.kernel is not None:
        return data.kernel, ()
    if isinstance(estimator.kernel, str):
        commonest = int(np.isnan(data.columns).sum(axis=0).argmin())
        model, _ = fit_model(estimator, target_alone(data, commonest), Watcher())
        return model.kernel, model.trials
    dataset = StackedData(**plain_fields(data)).dataset
    coordinates = dataset.coordinates[:, :-1]
    return default_kernel(replace(dataset, coordinates=coordinates)), ()


def _correlated(
    data: TrainingData, kernel: Kernel, settings: Settings
) -> CorrelatedData:
    """Start from the rows' correlations, shrunk where few rows have both targets."""
    deviations = np.nan_to_num(data.columns - np.nanmean(data.columns, axis=0))
    deviations /= np.linalg.norm(deviations, axis=0) + 1e-300
    correlation = np.einsum("is,it->st", deviations, deviations)
    np.fill_diagonal(correlation, 1.0)
    spread = TargetSpread(
        spreads_of(data) ** 2, correlation, data.roles.coordinates(data.X)
    )
    return CorrelatedData.of(data, spread.completed(kernel, bool(settings.optimizer)))
