"""Fit several targets, stacked if that is needed.

Correlated targets take two steps, since their noise must be known to whiten them:

1. Estimate everything from the values as they were read, of a sample if they are many.
2. Whiten all rows, and go on with the fields and one factor on the noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._covariance.binding import has_targets, with_targets_of
from ..._fitting.stages import Stage
from ..._fitting.starts import default_kernel
from ..._fitting.watching import Watcher
from ..._input.caller import warn_caller
from ..._selection.search import Trial
from ..data.training import TrainingData
from ..fit import Settings, fit_model
from ..model import Model
from .correlated import CorrelatedData
from .data import StackedData, plain_fields, target_alone
from .sample import estimated_plainly
from .starts import TargetSummary


def fit_targets(
    estimator: Any, data: TrainingData, watcher: Watcher
) -> tuple[Model, list[Stage]]:
    """Do as `fit_model`, for targets that may be correlated or missing."""
    is_correlated = estimator.targets == "correlated"
    if not (is_correlated or np.isnan(data.y).any()):
        return fit_model(estimator, data, watcher)

    settings = replace(Settings.of(estimator), watcher=watcher)
    kernel, trials = _first_kernel(estimator, data)
    is_blind = True
    if is_correlated:
        kernel = with_targets_of(estimator.kernel, kernel)
        kernel = TargetSummary.of(data).completed(kernel, bool(settings.optimizer))
        data = CorrelatedData.of(data, kernel)
        if settings.optimizer and data.parts.noise is not None:
            watcher.attributes_at = partial(_attributes_at_plain, estimator, data)
            data = estimated_plainly(data, settings, estimator.kernel is None)
            settings, is_blind = replace(settings, n_restarts=0), False
        if settings.optimizer:
            _warn_of_scarce_targets(data)
    else:
        data = StackedData.of(data, kernel)
    _warn_of_unknown_terms(data)
    watcher.attributes_at = partial(estimator._attributes_at, data)
    model, stages = settings.model(data, data.kernel, is_blind)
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


def _attributes_at_plain(
    estimator: Any, data: CorrelatedData, kernel: Kernel
) -> dict[str, Any]:
    """Finish a fit at a kernel of step 1, for a callback to score."""
    whitened = CorrelatedData.of(data, data.parts.updated(kernel).for_users())
    return estimator._attributes_at(whitened, whitened.kernel)


def _warn_of_scarce_targets(data: CorrelatedData) -> None:
    counts, fewest = data.is_present.sum(axis=0), data.parts.fewest_values()
    if len(counts) > 1 and counts.min() < fewest:
        warn_caller(
            f"Target {data.target_labels[counts.argmin()]!r} has {counts.min()} value(s), "
            f"but its variances and correlations need about {fewest}. Its standard "
            "deviations are probably too small. Use fewer targets, or a Coregion of low "
            "rank, or targets='independent' with normalize_y=True."
        )


def _warn_of_unknown_terms(data: StackedData) -> None:
    for label, basis in zip(data.target_labels, data.target_bases, strict=True):
        if n_unknown := len(basis) - basis.shape[1]:
            warn_caller(
                f"The rows that have target {label!r} do not determine {n_unknown} term(s) "
                "of its mean, as when it was never measured at some level of a covariate. "
                "Those effects are taken to be 0, with no uncertainty. Merge such levels, "
                "or use the Categorical kernel."
            )
