"""Estimate a model of correlated targets from their plain values, or from a sample of them.

1. Fit from several starts. Many rows are then sampled again, since only an estimate shows
   which are close, and so what a dense patch is.
2. Offer the default kernel a second field. With one, all targets have the same range.
"""

from dataclasses import replace

import numpy as np

from ..._compiled.jit import Floats, Integers
from ..._covariance.binding import without_targets
from ..._covariance.geometry import Metric
from ..._refinement.choose import target_loss
from ..._structure.approximation import RESPONSE
from ..._structure.sample import scattered_and_dense_rows
from ..fit import Settings
from .correlated import CorrelatedData
from .data import some_rows
from .kernels import Coregionalisation

# With p entries in the noise's matrix, this sample loses about p / 30 units of
# log-likelihood per 1,000 values. The default tolerance allows 1.25.
_MOST_VALUES = 2**14
_FIRST_VALUES = 2**12
_PATCH_SIZE = 100


def estimated_on_sample(
    data: CorrelatedData, settings: Settings, may_add_field: bool
) -> CorrelatedData:
    """Whiten the rows by an estimate of their noise, and start from that of the fields."""
    sample, is_blind = data, True
    if np.count_nonzero(data.is_present) > _MOST_VALUES:
        first = sample_of(data, _FIRST_VALUES)
        parts, _ = _estimated(first, data.parts, settings, is_blind)
        sample, is_blind = sample_of(replace(data, parts=parts)), False
    parts, value = _estimated(sample, sample.parts, settings, is_blind)
    if may_add_field and len(data.spreads) > 1:
        start = parts.with_second_field()
        # Akaike's price, unless that is less than what an approximation may lose anyway.
        price = max(
            start.for_users().n_dims - parts.for_users().n_dims,
            target_loss(settings.tolerance or 0.0, RESPONSE) * sample.is_present.sum(),
        )
        rival, rival_value = _estimated(sample, start, settings, is_blind=False)
        parts = rival if rival_value > value + price else parts
    return CorrelatedData.of(data, parts.for_users())


def sample_of(data: CorrelatedData, most: int = _MOST_VALUES) -> CorrelatedData:
    """Choose rows with about this many values. A scarce target has as many as any other."""
    if np.count_nonzero(data.is_present) <= most:
        return data
    kernel = data.parts.for_users()
    metric = Metric.of(without_targets(kernel), data.n_seen).steadied()
    points = metric(data.roles.coordinates(data.X))
    size = int(most / (data.is_present.sum(axis=1).mean() * len(data.spreads)))
    rows = [_sampled(points, np.flatnonzero(has), size) for has in data.is_present.T]
    return CorrelatedData.of(some_rows(data, np.unique(np.concatenate(rows))), kernel)


def _sampled(points: Floats, rows: Integers, size: int) -> Integers:
    size = max(size, 2 * _PATCH_SIZE)
    if len(rows) <= size:
        return rows
    return rows[scattered_and_dense_rows(points[rows], size, _PATCH_SIZE)]


def _estimated(
    sample: CorrelatedData, start: Coregionalisation, settings: Settings, is_blind: bool
) -> tuple[Coregionalisation, float]:
    """Maximise under an approximation that is cheaply chosen. Return the maximum too."""
    dataset = sample.plain_dataset()
    settings = replace(
        settings.for_trials(dataset),
        optimizer=settings.optimizer,
        max_iter=settings.max_iter,
        tol=settings.tol,
        n_restarts=settings.n_restarts if is_blind else 0,
    )
    stage = settings.fit(dataset, start.of_plain(), is_blind).stages[-1]
    return start.updated(stage.kernel), stage.evaluation.value
