"""The variogram, from sampled pairs."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_random_state, check_scalar

from .._backends import spans
from .._compiled.jit import Floats, Integers
from .._covariance.expression import leaves, parse
from .._covariance.geometry import Metric
from .._covariance.lowering import added_noise
from .._estimators.model import Model
from .._estimators.targets.data import StackedData, target_alone
from .._input.basis import multiply
from .._model.dataset import Dataset
from .._public import StoredByPublicName
from .._spatial.search import build_tree, find_nearest
from ._common import axes_or_new, fitted_model

_PARTNERS = 8
_MODEL_PAIRS_PER_BIN = 512


@dataclass(eq=False, repr=False)
class VariogramDisplay(StoredByPublicName):
    """The empirical semivariance of the residuals against the fitted model's.

    Parameters
    ----------
    distances : ndarray of shape (n_bins,)
        The mean distance of each bin's pairs.
    empirical : ndarray of shape (n_bins,)
        Half their mean squared difference.
    fitted : ndarray of shape (n_bins,)
        What the model expects of that, noise included.
    distance_label : str, default="Distance"
        The label of the horizontal axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    distances: Floats
    empirical: Floats
    fitted: Floats
    distance_label: str = "Distance"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        max_distance: float | None = None,
        n_bins: int = 20,
        n_pairs: int = 200_000,
        target: int = 0,
        random_state: int | np.random.RandomState | None = 0,
        ax: Any = None,
    ) -> Self:
        """Sample pairs of training rows, at every scale, and draw their variogram.

        Distance is in the units of the kernel's length scale if it has just one, and
        otherwise in length scales.

        Parameters
        ----------
        estimator : VecchiaGaussianProcessRegressor
            A fitted regressor. With `transform_y`, this shows the transformed target.
        max_distance : float, default=None
            The end of the last bin. None is a third of the data's diameter.
        n_bins : int, default=20
            The number of bins, which widen with distance. Empty ones are left out.
        n_pairs : int, default=200_000
            About how many pairs to sample.
        target : int, default=0
            Which of several targets to show.
        random_state : int, RandomState instance or None, default=0
            Seeds the sample.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : VariogramDisplay
            The numbers and the figure.
        """
        check_scalar(n_bins, "n_bins", Integral, min_val=1)
        check_scalar(n_pairs, "n_pairs", Integral, min_val=1)
        model = fitted_model(estimator)
        dataset, kernel, residuals = _of_target(model, target)
        points, label = _measured(kernel, dataset.coordinates)
        if max_distance is None:
            max_distance = float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0
        check_scalar(
            max_distance, "max_distance", Real, min_val=0, include_boundaries="neither"
        )

        pairs = _sample_pairs(points, n_pairs, check_random_state(random_state))
        distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        bins = (np.sqrt(distances / max_distance) * n_bins).astype(int)
        noise = dataset.extra_noise(added_noise(kernel, dataset.n_columns)[0])
        squared_scale, rows = model.data.target_scale[target] ** 2, []
        for index in np.unique(bins[bins < n_bins]):
            own = pairs[bins == index]
            few = own[:: 1 + len(own) // _MODEL_PAIRS_PER_BIN]
            empirical = np.mean(np.diff(residuals[own]) ** 2) / 2
            fitted = _semivariance(kernel, dataset.coordinates, few) + noise[few].mean()
            rows.append(
                [
                    distances[bins == index].mean(),
                    empirical * squared_scale,
                    fitted * squared_scale,
                ]
            )
        if not rows:
            raise ValueError(
                f"No sampled pair is within max_distance={max_distance:g}."
            )
        centers, empiricals, fitteds = np.transpose(rows)
        return cls(centers, empiricals, fitteds, label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the two variograms.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : VariogramDisplay
            This display.
        """
        self.ax_ = axes = axes_or_new(ax)
        self.figure_ = axes.figure
        axes.plot(self.distances, self.empirical, "o", label="Empirical")
        axes.plot(self.distances, self.fitted, label="Fitted")
        axes.set(
            xlabel=self.distance_label,
            ylabel="Semivariance (units of y, squared)",
            xlim=(0, None),
            ylim=(0, None),
        )
        axes.legend()
        return self


def _of_target(model: Model, target: int) -> tuple[Dataset, Kernel, Floats]:
    """Return the rows that have a target, its kernel, and its residuals from the mean."""
    data, kernel = model.data, model.kernel
    if isinstance(data, StackedData):
        kernel = data.of_one(kernel, target)
        data = target_alone(data, target)
    weights, _ = model.data.mean_by_target(model.mean)
    fitted = multiply(model.data.roles.design(data.X), weights)[:, target]
    values = model.data.columns[:, target]
    return data.dataset, kernel, values[~np.isnan(values)] - fitted


def _measured(kernel: Kernel, coordinates: Floats) -> tuple[Floats, str]:
    """Place points so that their distances are the kernel's, and name the unit."""
    metric = Metric.of(kernel, coordinates.shape[1])
    points = metric(coordinates)
    if metric.rotated or np.ptp(metric.scales):
        return points, "Distance (length scales)"
    points *= metric.scales[0]
    for leaf in leaves(parse(kernel, coordinates.shape[1])):
        if getattr(leaf.kernel, "metric", None) == "chordal":
            radius = leaf.kernel.radius
            return points * radius, f"Chordal distance (sphere of radius {radius:g})"
    return points, "Distance (units of X)"


def _sample_pairs(
    points: Floats, n_pairs: int, random_state: np.random.RandomState
) -> Integers:
    """Pair random rows with their neighbours in ever thinner subsets of the data."""
    n_levels = max((len(points) // _PARTNERS).bit_length() // 2 + 1, 1)
    n_anchors = min(max(n_pairs // (n_levels * _PARTNERS), 1), len(points))
    pairs = []
    for level in range(n_levels):
        # Several subsets per level keep a few partners from dominating the long lags.
        n_subsets = min(4**level, 64, n_anchors)
        shuffled, size = (
            random_state.permutation(len(points)),
            max(len(points) // 4**level, 1),
        )
        anchors = np.array_split(
            random_state.permutation(len(points))[:n_anchors], n_subsets
        )
        for index, own in enumerate(anchors):
            subset = shuffled[index * size : (index + 1) * size]
            if len(subset):
                found, _ = find_nearest(
                    build_tree(points[subset]), points[own], min(_PARTNERS, size)
                )
                pairs.append(
                    np.column_stack([own.repeat(found.shape[1]), subset[found.ravel()]])
                )
    stacked = np.vstack(pairs)
    return stacked[stacked[:, 0] != stacked[:, 1]]


def _semivariance(kernel: Kernel, coordinates: Floats, pairs: Integers) -> float:
    chunks = (coordinates[pairs[span].T] for span in spans(len(pairs), 32))
    covariances = np.concatenate(
        [kernel(left, right).diagonal() for left, right in chunks]
    )
    return float(kernel.diag(coordinates[pairs.ravel()]).mean() - covariances.mean())
