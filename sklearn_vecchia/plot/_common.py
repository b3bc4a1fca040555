"""What all displays share."""

from typing import Any

import numpy as np

from .._estimators.gaussian.regressor import VecchiaGaussianProcessRegressor
from .._estimators.model import Model
from .._estimators.wrappers import refuse_transformed_target
from .._input.tables.choice import column_positions


def axes_or_new(ax: Any, count: int = 1) -> Any:
    """Return the user's axes, or make a figure with `count` side by side."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax must hold {count} axes, got {np.size(ax)}.")
        return np.ravel(ax) if count > 1 else np.ravel(ax)[0]
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install sklearn-vecchia with its 'plot' extra."
        ) from error
    return plt.subplots(1, count, figsize=(1 + 5 * count, 4.4), layout="constrained")[1]


def fitted_model(estimator: Any) -> Model:
    """Open a fitted regressor."""
    if not isinstance(estimator, VecchiaGaussianProcessRegressor):
        refuse_transformed_target(estimator)
        raise TypeError(
            "estimator must be a VecchiaGaussianProcessRegressor, got "
            f"{type(estimator).__name__}. "
            "For a pipeline, pass its last step."
        )
    return estimator._fitted_model()


def two_features(
    features: Any, n_features: int, names: list[str] | None
) -> tuple[list[int], tuple[str, str]]:
    """Resolve the columns of a map, and label its axes."""
    columns = column_positions(features, n_features, "features", names)
    if len(columns) != 2:
        raise ValueError(f"features must name two columns, got {features!r}.")
    across, up = (names[column] if names else f"x{column}" for column in columns)
    return columns, (across, up)
