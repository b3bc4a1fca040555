"""What ``kernel="auto"`` makes of a table's columns, and how it fits its trials."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel

from .._covariance.geometry import Metric
from .._fitting.stages import Stage
from .._input.tables.column import CATEGORIES, DATES
from .._model.dataset import Dataset
from .._model.families import FAMILIES
from .._selection.moves import Repertoire
from .._selection.search import Trial, select_kernel
from .._selection.stations import StationPatches, station_columns
from .._structure.approximation import LAPLACE, PROPAGATION
from .._structure.sample import scattered_and_dense
from .data.outcomes import OutcomeData
from .data.training import TrainingData

# Its arguments are the inference, and then those of `Settings.fit`.
Fit: TypeAlias = Callable[[str, Dataset, Kernel, bool, float], Stage]

# The final fit must repeat a sample's work, so only a small share saves time. On 2,650 of
# 6,939 daily births, the search missed a second scale and took no less time.
_THINNING, _FEWEST_ROWS, _MOST_ROWS = 4, 2000, 8000
_PATCH_SIZE = 250
_PLACE_NAMES = [
    {"x", "lon", "lons", "long", "lng", "longitude", "east", "easting"},
    {"y", "lat", "lats", "latitude", "north", "northing"},
]


def choose_kernel(
    data: TrainingData, inference: str, fit: Fit
) -> tuple[Kernel, list[Trial]]:
    """Search on a sample, under whichever inference the default kernel turns out to need."""
    repertoire = _repertoire(data)
    dataset = sample = repertoire.dataset
    start, is_blind = repertoire.base(), True
    if (size := min(len(dataset) // _THINNING, _MOST_ROWS)) >= _FEWEST_ROWS:
        # Only an estimate shows which rows are close, and so what a dense patch is.
        start = fit(
            inference, _sampled(dataset, start, size), start, True, np.inf
        ).kernel
        sample, is_blind = _sampled(dataset, start, size), False
    best = fit(inference, sample, start, is_blind, -np.inf)
    places = repertoire.places or station_columns(
        dataset.coordinates, repertoire.numbers
    )
    stations = StationPatches.of(dataset, places, best.kernel)
    losses = None if stations is None else stations.losses
    fit_rival = partial(_fit_rival, fit, best, sample)
    return select_kernel(repertoire, best, sample.residuals.size, fit_rival, losses)


def _fit_rival(
    fit: Fit,
    first: Stage,
    sample: Dataset,
    kernel: Kernel,
    is_blind: bool,
    least: float,
) -> Stage | None:
    """Fit under the inference of the `first` stage, or return None if that fails.

    The two inferences give log-likelihoods that differ by as much as a change must gain.
    """
    inference = _inference_of(first)
    try:
        rival = fit(inference, sample, kernel, is_blind, least)
    except np.linalg.LinAlgError:
        return None
    return rival if _inference_of(rival) == inference else None


def _inference_of(stage: Stage) -> str:
    mode = stage.evaluation.mode
    return LAPLACE if mode is None or mode.matched is None else PROPAGATION


def _may_be_overdispersed(data: TrainingData) -> bool:
    """Tell whether rows can scatter more than their family has any means to allow."""
    if not isinstance(data, OutcomeData):
        return False
    if data.family is FAMILIES["binomial"]:  # single trials cannot
        assert data.weights is not None
        return bool(((data.y > 0) & (data.y < 1) & (data.weights > 1)).any())
    return not data.family.shapes(1.0)


def _sampled(dataset: Dataset, kernel: Kernel, size: int) -> Dataset:
    metric = Metric.of(kernel, dataset.n_columns).steadied()
    return scattered_and_dense(dataset, metric, size, _PATCH_SIZE)


def _repertoire(data: TrainingData) -> Repertoire:
    assert data.kinds is not None
    seen = data.roles.seen(len(data.kinds))
    names = [data.names[k] if data.names else f"x{k}" for k in seen]
    kinds = [data.kinds[k] for k in seen]
    groups = [
        k
        for k, kind in enumerate(kinds)
        if isinstance(kind, tuple) or kind == CATEGORIES
    ]
    may_be_overdispersed = _may_be_overdispersed(data)
    if (
        may_be_overdispersed
    ):  # white noise tells equal rows apart, so none may be merged
        data = replace(data, kernel=WhiteKernel())
    repertoire = Repertoire(
        data.dataset,
        names,
        groups,
        [k for k, kind in enumerate(kinds) if kind == DATES],
        [],
        may_be_overdispersed,
    )
    others = [k for k in repertoire.numbers if k not in repertoire.times]
    if len(repertoire.numbers) == 1:
        return replace(repertoire, times=repertoire.numbers)
    if len(others) == 2:
        return replace(repertoire, places=others)
    words = {k: set(re.findall("[a-z0-9]+", names[k].lower())) for k in others}
    places = [[k for k in others if words[k] & known] for known in _PLACE_NAMES]
    if all(len(matches) == 1 for matches in places) and places[0] != places[1]:
        return replace(repertoire, places=np.ravel(places).tolist())
    return repertoire
