"""The form in which estimators are pickled.

It is plain arrays, numbers and public classes, with every key spelled out here, so that
private code is free to change. The keys below are permanent.
"""

from typing import Any

import numpy as np

from .._input.basis import MeanBasis
from .._solvers.posterior import MeanEstimate
from .._structure.steps import Structure
from .model import Model
from .roles import ColumnRoles
from .training import TrainingData

# Raise this when the stored state changes, and migrate older states in `from_stored`.
STORAGE_FORMAT = 1


def to_stored(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert an estimator's attributes."""
    state = dict(attributes, _storage_format=STORAGE_FORMAT)
    if (model := attributes.get("_model")) is not None:
        data, roles, structure = model.data, model.data.roles, model.structure
        state["_model"] = {
            "covariates": roles.covariates,
            "linear_features": roles.linear_features,
            "has_intercept": roles.basis.has_intercept,
            "center": roles.basis.center,
            "rotation": roles.basis.rotation,
            "noise": data.noise,
            "is_restricted": data.is_restricted,
            "target_mean": data.target_mean,
            "target_scale": data.target_scale,
            "least_squares": data.dataset.least_squares,
            "order": structure.order,
            "neighbors": structure.neighbors,
            "groups": structure.groups,
            "kernel": model.kernel,
            "weights": model.mean.weights,
            "weights_cov": model.mean.covariance,
            "information": model.information,
            "jitter": model.jitter,
            "converged": model.converged,
            "is_pooled": model.is_pooled,
            "is_from_cluster": model.is_from_cluster,
        }
    return state


def from_stored(state: dict[str, Any]) -> dict[str, Any]:
    """Undo `to_stored`, of this release or any earlier one."""
    attributes = dict(state)
    stored_format = attributes.pop("_storage_format", None)
    if stored_format is None:
        raise ValueError(
            "This state has no format number, so it is not a stored model."
        )
    if stored_format > STORAGE_FORMAT:
        raise ValueError(
            f"This model was stored in format {stored_format}, but this version of "
            f"sklearn-vecchia reads formats up to {STORAGE_FORMAT}. Upgrade "
            "sklearn-vecchia to open models from a newer release."
        )
    if "_model" in state:
        attributes["_model"] = _model_from(
            state["_model"], state["X_train_"], state["y_train_"]
        )
    return attributes


def _model_from(stored: dict[str, Any], X: Any, y: Any) -> Model:
    # Memory maps stay mapped, but as ordinary arrays.
    stored = {
        key: np.asarray(value) if isinstance(value, np.ndarray) else value
        for key, value in stored.items()
    }
    basis = MeanBasis(stored["has_intercept"], stored["center"], stored["rotation"])
    data = TrainingData(
        X=np.asarray(X),
        y=np.asarray(y),
        roles=ColumnRoles(stored["covariates"], stored["linear_features"], basis),
        noise=stored["noise"],
        is_restricted=stored["is_restricted"],
        target_mean=stored["target_mean"],
        target_scale=stored["target_scale"],
        least_squares=stored["least_squares"],
    )
    structure = Structure(stored["order"], stored["neighbors"], stored["groups"])
    return Model(
        data=data,
        order=structure.order,
        get_structure=lambda: structure,
        kernel=stored["kernel"],
        mean=MeanEstimate(stored["weights"], stored["weights_cov"]),
        information=stored["information"],
        jitter=stored["jitter"],
        converged=stored["converged"],
        is_pooled=stored["is_pooled"],
        is_from_cluster=stored["is_from_cluster"],
    )
