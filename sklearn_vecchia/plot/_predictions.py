"""Displays of predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar

from .._compiled.jit import Floats
from .._estimators.laplace.classifier import VecchiaGaussianProcessClassifier
from .._estimators.wrappers import Unwrapped
from .._input.tables.containers import in_kind, in_memory
from .._input.tables.table import RawTable
from .._public import StoredByPublicName
from .._validation import HeldOut, mean_and_std
from ..metrics import interval_coverage
from ._common import axes_or_new, two_features

_LEVELS = np.r_[0.01, np.arange(1, 20) / 20, 0.99]


@dataclass(eq=False, repr=False)
class PredictionMapDisplay(StoredByPublicName):
    """Maps of the predictive mean and standard deviation.

    Parameters
    ----------
    x, y : ndarray of shapes (n_x,) and (n_y,)
        The grid's lines.
    mean, std : ndarray of shape (n_y, n_x)
        The predictions.
    axis_labels : pair of str, default=("x0", "x1")
        The names of the two coordinates.
    target_label : str, default="y"
        The name of the target, with its units, for the colour bars.

    Attributes
    ----------
    ax_ : ndarray of two matplotlib Axes
        The mean's and the standard deviation's.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    x: Floats
    y: Floats
    mean: Floats
    std: Floats
    axis_labels: tuple[str, str] = ("x0", "x1")
    target_label: str = "y"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        features: Sequence[int | str] = (0, 1),
        grid_resolution: int = 200,
        target: int = 0,
        target_label: str = "y",
        ax: Any = None,
    ) -> Self:
        """Predict on a grid that spans `X`, and draw the maps.

        Parameters
        ----------
        estimator : estimator or pipeline
            Anything whose `predict` takes ``return_std=True``, or our classifier, for
            which it shows a probability.
        X : array-like of shape (n_samples, n_features)
            Its range sets the grid. Other columns are held at their medians.
        features : pair of int or str, default=(0, 1)
            The columns along the horizontal and the vertical axis.
        grid_resolution : int, default=200
            Grid points along each axis.
        target : int, default=0
            Which of several targets, or of more than two classes, to show.
        target_label : str, default="y"
            The name of the target, with its units.
        ax : pair of matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : PredictionMapDisplay
            The numbers and the figure.
        """
        check_scalar(grid_resolution, "grid_resolution", Integral, min_val=2)
        X = in_memory(X)
        rows, names, kinds = RawTable.of(X).read(
            lambda _, column: column.as_numbers_or_labels()
        )
        columns, labels = two_features(features, rows.shape[1], names)
        x, y = (
            np.linspace(values.min(), values.max(), grid_resolution)
            for values in rows[:, columns].T
        )
        grid: Any = np.tile(np.median(rows, axis=0), (grid_resolution**2, 1))
        grid[:, columns] = np.dstack(np.meshgrid(x, y)).reshape(-1, 2)
        grid = in_kind(grid, kinds, X)
        mean, std = (
            values.reshape(len(y), len(x))
            for values in _mapped(estimator, grid, target)
        )
        return cls(x, y, mean, std, labels, target_label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the maps.

        Parameters
        ----------
        ax : pair of matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : PredictionMapDisplay
            This display.
        """
        self.ax_ = axes_or_new(ax, 2)
        self.figure_ = self.ax_[0].figure
        panels = [
            ("Mean", self.mean, "viridis"),
            ("Standard deviation", self.std, "magma"),
        ]
        for axes, (title, values, colors) in zip(self.ax_, panels, strict=True):
            mesh = axes.pcolormesh(self.x, self.y, values, cmap=colors, rasterized=True)
            axes.set(
                title=title, xlabel=self.axis_labels[0], ylabel=self.axis_labels[1]
            )
            axes.figure.colorbar(mesh, ax=axes, label=self.target_label)
        return self


@dataclass(eq=False, repr=False)
class CalibrationDisplay(StoredByPublicName):
    """How often held-out values fall in their intervals, against how often they should.

    A curve below the diagonal means that the model is too sure of itself. For classes,
    use the reliability diagram of :class:`sklearn.calibration.CalibrationDisplay`.

    Parameters
    ----------
    levels : ndarray of shape (n_levels,)
        The probabilities of central intervals.
    coverage : ndarray of shape (n_levels,)
        The share of values inside them.
    name : str, default="Model"
        The curve's label.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    levels: Floats
    coverage: Floats
    name: str = "Model"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        name: str = "Model",
        ax: Any = None,
    ) -> Self:
        """Predict held-out rows, and draw their coverage.

        A :class:`~sklearn_vecchia.VecchiaGeneralizedRegressor` is judged by its predictive
        distribution. A count, or an amount of exactly zero, is inside by the part of its
        probability that is, so a correct model lies on the diagonal.

        Parameters
        ----------
        estimator : estimator or pipeline
            Any regressor whose `predict` takes ``return_std=True``.
        X : array-like of shape (n_samples, n_features)
            Rows that the fit did not see.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their observed values.
        name : str, default="Model"
            The curve's label.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : CalibrationDisplay
            The numbers and the figure.
        """
        held_out = HeldOut.of(estimator, X, y)
        if held_out is None:
            return cls.from_predictions(
                y, *mean_and_std(estimator, X), name=name, ax=ax
            )
        inside = held_out.scores(
            lambda predictive, responses: predictive.coverage(
                responses, _LEVELS[:, None]
            )
        )
        return cls(
            _LEVELS.copy(), inside[:, held_out.is_present].mean(axis=1), name
        ).plot(ax)

    @classmethod
    def from_predictions(
        cls,
        y_true: ArrayLike,
        y_mean: ArrayLike,
        y_std: ArrayLike,
        *,
        name: str = "Model",
        ax: Any = None,
    ) -> Self:
        """Draw the coverage of predictions, such as those of `diagnostics.leave_one_out`.

        They are taken as normal. For counts, amounts and transformed targets, use
        `from_estimator`.

        Parameters
        ----------
        y_true : array-like of shape (n_samples,) or (n_samples, n_targets)
            The observed values.
        y_mean, y_std : array-like of the same shape
            Their predictions, each made without the value itself.
        name : str, default="Model"
            The curve's label.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : CalibrationDisplay
            The numbers and the figure.
        """
        shares = [
            interval_coverage(y_true, y_mean, y_std, level=level) for level in _LEVELS
        ]
        return cls(_LEVELS.copy(), np.array(shares), name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curve.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : CalibrationDisplay
            This display.
        """
        self.ax_ = axes = axes_or_new(ax)
        self.figure_ = axes.figure
        if "Ideal" not in axes.get_legend_handles_labels()[1]:
            axes.plot([0, 1], [0, 1], "k:", label="Ideal")
        axes.plot(self.levels, self.coverage, marker=".", label=self.name)
        axes.set(
            xlabel="Probability of the interval",
            ylabel="Share of held-out values inside",
        )
        axes.legend()
        return self


def _mapped(estimator: Any, X: Any, target: int) -> tuple[Floats, Floats]:
    steps = Unwrapped.of(estimator)
    if isinstance(steps.last, VecchiaGaussianProcessClassifier):
        steps.last._require_means()
        moments = steps.last._mean_and_std(steps.transform(X), include_noise=False)
        target = target if steps.last.n_classes_ > 2 else 0
    else:
        moments = mean_and_std(estimator, X)
    mean, std = (np.reshape(moment, (len(X), -1)) for moment in moments)
    return mean[:, target], std[:, target]
