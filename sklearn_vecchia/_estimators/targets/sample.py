"""Estimate a model of correlated targets from their plain values, or from samples of them.

Small data is fitted whole. Its default kernel is then offered a second field, since with one
all targets have the same range. Large data is fitted on a small sample first. That estimate
shows which rows are close, and starts the paper's method on a far larger sample.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Floats, Integers
from ..._covariance.binding import without_targets
from ..._covariance.geometry import Metric
from ..._fitting.optimiser import Outcome
from ..._fitting.stages import Stage
from ..._refinement.choose import FULL_EFFORT
from ..._structure.sample import scattered_and_dense_rows
from ..fit import Settings
from ..messages import warn_of_stops
from .correlated import CorrelatedData
from .data import some_rows
from .kernels import Coregionalisation

_PRECISE_VALUES = 1024  # which are cheap to solve exactly; more are fitted to a unit
# On ten times as many real values, a second field doubled the time, and predicted no better.
_FEW_VALUES = 2**14
# The shape of the noise stays as the larger sample has it. With p entries in its matrix,
# that loses about p / 250 units of log-likelihood per 1,000 values.
_SMALL_SAMPLE, _LARGE_SAMPLE = 2**12, 2**17
_PATCH_SIZE = 100
# In log-likelihood per value: four times what the default tolerance may lose, since the two
# fits have different approximations.
_WORTH_A_FIELD = 0.005


class _Estimate(NamedTuple):
    parts: Coregionalisation
    stage: Stage
    is_smooth: bool  # whether it took inducing points


def estimated_plainly(
    data: CorrelatedData, settings: Settings, may_add_field: bool
) -> CorrelatedData:
    """Whiten the rows by an estimate of their noise, and start from that of the fields."""
    if np.count_nonzero(data.is_present) > _FEW_VALUES:
        estimate = _from_samples(data, settings)
    else:
        estimate = _from_all(data, settings, may_add_field and len(data.spreads) > 1)
    if (
        estimate.stage.outcome is Outcome.OUT_OF_ITERATIONS
    ):  # the noise gets no further ones
        warn_of_stops([estimate.stage], settings.max_iter)
    return CorrelatedData.of(data, estimate.parts.for_users())


def large_sample(data: CorrelatedData) -> CorrelatedData:
    """Return the rows from which the noise between targets is estimated."""
    return _sample(data, _LARGE_SAMPLE)


def _sample(data: CorrelatedData, most: int) -> CorrelatedData:
    """Choose rows with about this many values. A scarce target has as many as any other."""
    if np.count_nonzero(data.is_present) <= most:
        return data
    kernel = data.parts.for_users()
    metric = Metric.of(without_targets(kernel), data.n_seen).steadied()
    points = metric(data.roles.coordinates(data.X))
    size = int(most / (data.is_present.sum(axis=1).mean() * len(data.spreads)))
    rows = [
        _sampled(points, np.flatnonzero(is_present), size, seed=target)
        for target, is_present in enumerate(data.is_present.T)
    ]
    return CorrelatedData.of(some_rows(data, np.unique(np.concatenate(rows))), kernel)


def _sampled(points: Floats, rows: Integers, size: int, seed: int) -> Integers:
    size = max(size, 2 * _PATCH_SIZE)
    if len(rows) <= size:
        return rows
    return rows[scattered_and_dense_rows(points[rows], size, _PATCH_SIZE, seed)]


def _from_all(
    data: CorrelatedData, settings: Settings, may_add_field: bool
) -> _Estimate:
    first = _estimated(data, data.parts, settings, is_blind=True)
    if not may_add_field:
        return first
    start = first.parts.with_second_field()
    if data.is_present.sum(axis=0).min() < start.fewest_values():
        return first
    akaike = start.for_users().n_dims - first.parts.for_users().n_dims
    price = max(akaike, _WORTH_A_FIELD * np.count_nonzero(data.is_present))
    rival = _estimated(data, start, settings, is_blind=False)
    gain = rival.stage.evaluation.value - first.stage.evaluation.value
    return rival if gain > price else first


def _from_samples(data: CorrelatedData, settings: Settings) -> _Estimate:
    first = _estimated(
        _sample(data, _SMALL_SAMPLE), data.parts, settings, is_blind=True
    )
    sample = large_sample(replace(data, parts=first.parts))
    second = _estimated(sample, first.parts, settings, is_blind=False)
    if first.is_smooth:  # of which nearest neighbours see little but the noise
        return second._replace(parts=replace(first.parts, noise=second.parts.noise))
    return second


def _estimated(
    sample: CorrelatedData, start: Coregionalisation, settings: Settings, is_blind: bool
) -> _Estimate:
    """Maximise, with an effort that falls as the values grow in number."""
    dataset = sample.plain_dataset()
    trial = replace(
        settings.for_trials(dataset),
        optimizer=settings.optimizer,
        max_iter=settings.max_iter,
        n_restarts=settings.n_restarts if is_blind else 0,
    )
    if len(dataset) <= _PRECISE_VALUES:
        trial = replace(trial, tol=settings.tol, effort=FULL_EFFORT)
    elif len(dataset) > _FEW_VALUES:
        trial = replace(trial, tolerance=None)
    fit = trial.fit(dataset, start.of_plain(), is_blind)
    stage = fit.stages[-1]
    solver = fit.refinement.solver if fit.refinement else fit.first
    is_smooth = len(solver.approximation.inducing_sites) > 0
    return _Estimate(start.updated(stage.kernel), stage, is_smooth)
