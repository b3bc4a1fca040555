"""Displays of the approximation itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from .._compiled.jit import Floats, Integers
from .._estimators.summary import hyperparameters
from .._public import StoredByPublicName
from ._common import axes_or_new, fitted_model, two_features

_MOST_POINTS_DRAWN = 20_000


@dataclass(eq=False, repr=False)
class OrderingDisplay(StoredByPublicName):
    """The points up to one position, with that point's neighbours and its group.

    Parameters
    ----------
    points : ndarray of shape (n_samples, 2)
        Coordinates, in order.
    position : int
        The point in focus.
    neighbors : ndarray of int
        The positions of its own neighbours.
    group : ndarray of int
        The positions in its block.
    gained : ndarray of int
        The further positions that it conditions on, thanks to the block.
    axis_labels : pair of str, default=("x0", "x1")
        The names of the two coordinates.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    points: Floats
    position: int
    neighbors: Integers
    group: Integers
    gained: Integers
    axis_labels: tuple[str, str] = ("x0", "x1")

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        position: int | None = None,
        *,
        features: Sequence[int | str] = (0, 1),
        ax: Any = None,
    ) -> Self:
        """Draw a fitted regressor's ordering.

        Parameters
        ----------
        estimator : VecchiaGaussianProcessRegressor
            A fitted regressor.
        position : int, default=None
            The point in focus, counted in `order_`. None picks an early one.
        features : pair of int or str, default=(0, 1)
            The columns along the horizontal and the vertical axis.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : OrderingDisplay
            The numbers and the figure.
        """
        model = fitted_model(estimator)
        structure, X = model.structure, model.data.X[model.data.source_rows]
        position = min(len(X) // 2, 400) if position is None else position
        check_scalar(position, "position", Integral, min_val=0, max_val=len(X) - 1)
        names = list(getattr(estimator, "feature_names_in_", [])) or None
        columns, labels = two_features(features, X.shape[1], names)
        neighbors = np.setdiff1d(structure.neighbors[position], -1)
        group = np.flatnonzero(structure.groups == structure.groups[position])
        gained = np.setdiff1d(
            np.union1d(group, structure.neighbors[group]), [-1, *neighbors]
        )
        points = X[:, columns][structure.order]
        return cls(
            points, position, neighbors, group, gained[gained < position], labels
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the points.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : OrderingDisplay
            This display.
        """
        self.ax_ = axes = axes_or_new(ax)
        self.figure_ = axes.figure
        earlier, later = self.points[: self.position], self.points[self.position + 1 :]
        for points, color, size, label in [
            (later, "0.85", 3, "Later"),
            (earlier, "0.4", 7, "Earlier"),
        ]:
            shown = points[:: 1 + len(points) // _MOST_POINTS_DRAWN]
            axes.scatter(*shown.T, s=size, c=color, lw=0, label=label, rasterized=True)
        axes.scatter(*self.points[self.neighbors].T, s=24, c="C0", label="Neighbours")
        axes.scatter(
            *self.points[self.gained].T,
            s=24,
            c="C1",
            marker="^",
            label="Gained by grouping",
        )
        axes.scatter(
            *self.points[self.group].T,
            s=70,
            fc="none",
            ec="k",
            lw=0.7,
            marker="s",
            label="Its group",
        )
        axes.scatter(
            *self.points[self.position],
            s=130,
            c="C3",
            marker="*",
            label=f"Position {self.position}",
        )
        axes.set(xlabel=self.axis_labels[0], ylabel=self.axis_labels[1])
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.14),
            ncols=3,
            fontsize="small",
            frameon=False,
        )
        return self


@dataclass(eq=False, repr=False)
class NeighborCountDisplay(StoredByPublicName):
    """Each estimate against the number of neighbours, as a change from its last value.

    Where the curves have flattened, more neighbours will not change the estimates.

    Parameters
    ----------
    n_neighbors : ndarray of shape (n_stages,)
        The count of each stage.
    estimates : dict of ndarray of shape (n_stages,)
        Each hyperparameter's values, by name.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    n_neighbors: Integers
    estimates: dict[str, Floats]

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a staged fit's `history_`, without what is fixed or ends on a bound.

        Parameters
        ----------
        estimator : VecchiaGaussianProcessRegressor
            A regressor fitted with a sequence of `n_neighbors`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : NeighborCountDisplay
            The numbers and the figure.
        """
        data = fitted_model(estimator).data
        if len(estimator.history_) < 2:
            raise ValueError(
                "There is one stage only. Fit with a sequence, such as "
                "n_neighbors=[10, 20, 40]."
            )
        stages = [
            hyperparameters(stage["kernel"], data) for stage in estimator.history_
        ]
        estimates = {
            values[-1].name: np.array([each.value for each in values])
            for values in zip(*stages, strict=True)
            if not values[-1].note
        }
        return cls(
            np.array([stage["n_neighbors"] for stage in estimator.history_]), estimates
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        display : NeighborCountDisplay
            This display.
        """
        self.ax_ = axes = axes_or_new(ax)
        self.figure_ = axes.figure
        axes.axhline(0, color="k", ls=":")
        for name, values in self.estimates.items():
            change = 100 * (values - values[-1]) / (abs(values[-1]) or 1)
            axes.plot(self.n_neighbors, change, marker="o", label=name)
        axes.set(xlabel="Neighbours", ylabel="Change from the last estimate (%)")
        if self.estimates:
            axes.legend(fontsize="small")
        return self
