"""Judge a kernel at places that it has not seen, where the data come from stations.

The likelihood then mostly rewards predicting a station from its own other rows. A change can
gain much by that, and still ruin a map. So some patches of rows are solved exactly. With
A = Cov^-1 and the values z, a station's rows s have, given all other stations,

    errors = A_ss^-1 (A z)_s,        covariance = A_ss^-1

For other responses, z holds Laplace's pseudo-observations.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._algebra.dense import Cholesky
from .._backends import THREADS, collect
from .._compiled.jit import Floats, Integers
from .._covariance.geometry import Metric
from .._covariance.process import Covariance
from .._fitting.working import guessed_latent
from .._model.dataset import Dataset
from .._model.families.base import Outcomes
from .._model.normal_scores import crps
from .._model.parameters import Parameters
from .._structure.repeats import distinct_rows

_VISITS = 5  # rows at a typical place, from which on it is a station
_FEWEST_STATIONS = 10
_SHARED_VALUES = 2  # stations to a value of a coordinate, at most: rounding makes a few
_UNEVENNESS = 0.05  # of a grid's step, which allows for rounded coordinates
# A patch has twice the usual neighbours in stations, and ten rows of each.
_N_PATCHES, _PATCH_STATIONS, _PATCH_ROWS = 8, 64, 640
_JITTER = 1e-10  # of the variance, for rows that have no noise
_MOST_STEPS, _LONGEST_STEP, _SHORT_STEP = 30, 2.0, 0.01  # Newton's, in latent stds


def station_columns(coordinates: Floats, numbers: list[int]) -> list[int]:
    """Find two columns whose values recur in pairs, as a station's coordinates do."""
    counts = {k: len(np.unique(coordinates[:, k])) for k in numbers}
    most = len(coordinates) / _VISITS
    recurring = [k for k in numbers if _FEWEST_STATIONS <= counts[k] <= most]
    for first, second in combinations(recurring, 2):
        n_pairs = len(distinct_rows(coordinates[:, [first, second]])[0])
        if n_pairs <= _SHARED_VALUES * min(counts[first], counts[second]):
            return [first, second]
    return _grid_columns(coordinates, {k: n for k, n in counts.items() if n <= most})


def _grid_columns(coordinates: Floats, counts: dict[int, int]) -> list[int]:
    """Find the axes of a regular grid whose nodes have at most one row at each time.

    `counts` has the number of values of each column that recurs. Time can be evenly spaced
    too, so the axes are the two columns that are most alike: in step, and then in count.
    """
    steps = {k: _even_step(coordinates[:, k]) for k in counts}
    axes = [k for k in counts if steps[k]]

    def unlikeness(pair: tuple[int, int]) -> tuple[float, int]:
        first, second = pair
        by_step = round(abs(np.log(steps[first] / steps[second])), 1)
        return by_step, abs(counts[first] - counts[second])

    for pair in sorted(combinations(axes, 2), key=unlikeness):
        n_nodes = len(distinct_rows(coordinates[:, pair])[0])
        if not _FEWEST_STATIONS <= n_nodes <= len(coordinates) / _VISITS:
            continue
        for time in counts.keys() - pair:
            if len(distinct_rows(coordinates[:, [*pair, time]])[0]) == len(coordinates):
                return list(pair)
    return []


def _even_step(column: Floats) -> float:
    """Return the step of which all gaps between values are multiples, or else 0."""
    gaps = np.diff(np.unique(column))
    if len(gaps) < 2:
        return 0.0
    multiples = gaps / gaps.min()
    is_even = np.abs(multiples - multiples.round()).max() < _UNEVENNESS
    return float(gaps.min()) if is_even else 0.0


class _Patch(NamedTuple):
    dataset: Dataset
    stations: Integers  # by row


@dataclass(frozen=True)
class StationPatches:
    """Nearby stations, each with its rows at about the same time."""

    patches: list[_Patch]

    @classmethod
    def of(cls, dataset: Dataset, places: list[int], kernel: Kernel) -> Self | None:
        """Return None unless places are visited again and again."""
        if not places:
            return None
        firsts, stations = distinct_rows(dataset.coordinates[:, places])
        if not _FEWEST_STATIONS <= len(firsts) <= len(dataset) / _VISITS:
            return None
        if len(dataset) <= _PATCH_ROWS:
            return cls([_Patch(dataset, stations)])
        spots = dataset.coordinates[firsts][:, places]
        spots = spots / np.maximum(spots.std(axis=0), np.finfo(float).tiny)
        points = Metric.of(kernel, dataset.n_columns).steadied()(dataset.coordinates)
        count = min(_N_PATCHES, -(-len(dataset) // _PATCH_ROWS))
        # The patches only guide a choice, so a fixed seed makes every fit reproducible.
        centers = np.random.default_rng(0).choice(len(dataset), count, replace=False)
        patches = [_rows_around(center, stations, spots, points) for center in centers]
        return cls([_Patch(dataset.subset(rows), stations[rows]) for rows in patches])

    def losses(self, parameters: Parameters) -> Floats:
        """Average the patches' RMSE and, for Gaussian rows, their CRPS."""
        is_gaussian = self.patches[0].dataset.family is None
        of_patch = _gaussian_losses if is_gaussian else _response_losses
        losses = collect(THREADS, lambda own: of_patch(own, parameters), self.patches)
        return np.mean(losses, axis=0)


def _rows_around(
    center: int, stations: Integers, spots: Floats, points: Floats
) -> Integers:
    """Take the stations that are nearest to a row, and the nearest rows of each.

    The nearest rows of all could be a single station's.
    """
    gaps = np.square(spots - spots[stations[center]]).sum(axis=1)
    nearby = np.argsort(gaps, kind="stable")[:_PATCH_STATIONS]
    rows = np.flatnonzero(np.isin(stations, nearby))
    distances = np.square(points[rows] - points[center]).sum(axis=1)
    rows = rows[np.lexsort([distances, stations[rows]])]
    ranks = np.arange(len(rows)) - np.searchsorted(stations[rows], stations[rows])
    return rows[ranks < _PATCH_ROWS // len(nearby)]


def _gaussian_losses(patch: _Patch, parameters: Parameters) -> list[float]:
    dataset, kernel = patch.dataset, parameters.kernel
    white = Covariance.of(kernel, dataset.n_columns).noise(dataset.coordinates)
    noise = dataset.noise + white
    noise = noise if dataset.weights is None else noise / dataset.weights
    factor = _factor(kernel(dataset.coordinates), noise - white)
    errors, variances = _left_out(factor, dataset.residuals, patch.stations)
    scores = crps(errors, np.sqrt(variances)[:, None])
    return [float(np.sqrt(np.mean(errors**2))), float(np.mean(scores))]


def _response_losses(patch: _Patch, parameters: Parameters) -> list[float]:
    dataset, shapes = patch.dataset, parameters.shapes
    assert dataset.family is not None
    assert dataset.outcomes is not None
    family, (y, weights, offsets) = dataset.family, dataset.outcomes.T
    rows, latent = Outcomes(y, weights), guessed_latent(dataset)
    scale = family.latent_variance(dataset.residuals)
    # The offsets hold only a rough mean, so a constant term corrects it.
    prior = parameters.kernel(dataset.coordinates) + scale
    for _ in range(_MOST_STEPS):
        noise = 1 / family.step_curvature(rows, latent, shapes).clip(_JITTER / scale)
        pseudo = latent + family.gradient(rows, latent, shapes) * noise
        factor = _factor(prior, noise)
        solved = factor.solve_rows((pseudo - offsets)[None])[0, : len(y)]
        step = pseudo - noise * solved - latent
        length = np.abs(step).max() / np.sqrt(scale)
        if not length > _SHORT_STEP:
            break
        latent = latent + step * min(_LONGEST_STEP / length, 1.0)
    errors, variances = _left_out(factor, (pseudo - offsets)[:, None], patch.stations)
    means, _ = family.moments(
        pseudo - errors[:, 0], (variances - noise).clip(0), shapes
    )
    return [np.sqrt(np.average((y - means) ** 2, weights=weights))]


def _factor(covariance: Floats, noise: Floats) -> Cholesky:
    return Cholesky.of(covariance + np.diag(noise + _JITTER * covariance.diagonal()))


def _left_out(
    factor: Cholesky, values: Floats, stations: Integers
) -> tuple[Floats, Floats]:
    """Return each row's errors and variance, given the other stations' values."""
    size = len(values)
    precision = factor.solve_rows(np.eye(size))[:, :size]
    solved = np.einsum("ij,jk->ik", precision, values)
    errors, variances = np.empty_like(values), np.empty(size)
    for station in np.unique(stations):
        own = np.flatnonzero(stations == station)
        block = Cholesky.of(precision[np.ix_(own, own)])
        covariance = block.solve_rows(np.eye(len(own)))[:, : len(own)]
        errors[own] = np.einsum("ij,jk->ik", covariance, solved[own])
        variances[own] = covariance.diagonal()
    return errors, variances
