"""Predict single entries of `y`: those that are missing, and those that are left out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from ..._backends import Backend
from ..._compiled.jit import Floats
from ..._input.arrays import read_targets
from ..fit import fit_with_kernel
from ..model import Model
from .correlated import CorrelatedData
from .data import StackedData
from .predictor import stacked_predictor


def filled(model: Model, n_neighbors: int, backend: Backend) -> tuple[Floats, Floats]:
    """Return y with a mean for each missing value, and stds that are 0 at the others."""
    data = model.data
    mean, std = data.columns.copy(), np.zeros(data.columns.shape)
    if isinstance(data, StackedData) and not data.is_present.all():
        values, shifts, noise = data.missing_values(model.kernel)
        predictor = stacked_predictor(model, n_neighbors, True, backend)
        means, stds = predictor.of_values.pointwise(
            values.table(data.X), return_std=True
        )
        places, spreads = (values.rows, values.targets), data.spreads[values.targets]
        mean[places] = (means + shifts) * spreads
        std[places] = np.sqrt(np.maximum(stds**2 + noise, 0.0)) * spreads
    mean = mean * data.target_scale + data.target_mean
    return mean.reshape(data.y.shape), (std * data.target_scale).reshape(data.y.shape)


def left_out(estimator: Any, model: Model, backend: Backend) -> tuple[Floats, Floats]:
    """Predict each value from all the others, those of its own row included.

    Only the target that is whitened last has a value of its own to leave out, so each gets
    a turn at being last.
    """
    data = model.data
    mean, std = np.full((2, *data.columns.shape), np.nan)
    for turn, targets in _turns(estimator, model):
        assert isinstance(turn.data, StackedData)
        values, readings = turn.data.values(), turn.readings()
        predictor = stacked_predictor(
            turn, estimator.n_neighbors_predict, False, backend
        )
        means, stds = predictor.of_values.held_out(
            readings, turn.covariance, readings.noise
        )
        errors = values.of_targets(data.columns) - means
        kept = np.flatnonzero(np.isin(values.targets, targets))
        places = values.rows[kept], values.targets[kept]
        on_target = values.weights[kept, values.targets[kept]]
        mean[places] = data.columns[places] - errors[kept] / on_target
        std[places] = stds[kept] / on_target
    mean, std = mean * data.target_scale + data.target_mean, std * data.target_scale
    return (mean[:, 0], std[:, 0]) if mean.shape[1] == 1 else (mean, std)


def _turns(estimator: Any, model: Model) -> Iterator[tuple[Model, list[int]]]:
    """Yield models, each with the targets whose values it can leave out."""
    data, targets = model.data, list(range(len(model.data.target_scale)))
    if not isinstance(data, CorrelatedData) or data.parts.noise is None:
        yield model, targets
        return
    yield model, targets[-1:]
    for last in targets[:-1]:
        turned = replace(data, last=last, known_basis=None, least_squares=None)
        yield fit_with_kernel(estimator, turned, model.kernel)[0], [last]


def r2_of_present(y: Any, predictions: Floats, sample_weight: Any) -> float:
    """Do as `r2_score`, but pass over missing values."""
    truth = read_targets(y, len(predictions), may_be_missing=True)
    if not np.isnan(truth).any():
        return float(r2_score(truth, predictions, sample_weight=sample_weight))
    predictions = predictions.reshape(len(truth), -1)
    if predictions.shape != truth.shape:
        raise ValueError(
            f"y has {truth.shape[1]} target(s), but fit had {predictions.shape[1]}."
        )
    weights = (
        np.ones(len(truth)) if sample_weight is None else np.asarray(sample_weight)
    )
    scores = [
        r2_score(
            truth[rows, target], predictions[rows, target], sample_weight=weights[rows]
        )
        for target, rows in enumerate(~np.isnan(truth.T))
        if rows.sum() > 1
    ]
    if not scores:
        raise ValueError("No target has two values in y, so there is nothing to score.")
    return float(np.mean(scores))
