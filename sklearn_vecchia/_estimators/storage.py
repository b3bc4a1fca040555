"""The form in which estimators are pickled.

It is plain arrays, numbers, packed kernels and public classes, with every key spelled out
here, so that private code is free to change. The keys below are permanent.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.sparse import Recursion, SparseRows
from .._backends import THREADS
from .._covariance.packing import packed, unpacked
from .._input.basis import MeanBasis
from .._model.families import FIELD_FAMILIES
from .._model.parameters import Parameters
from .._model.transforms import Transforms
from .._selection.search import Trial
from .._solvers.interface import Evaluation, Mode
from .._solvers.posterior import Field, MeanEstimate, Posterior
from .._structure.approximation import Approximation
from .._structure.candidates import CandidateQuota
from .._structure.sites import Sites
from .._structure.steps import Structure
from .data.outcomes import OutcomeData
from .data.roles import ColumnRoles
from .data.training import TrainingData
from .migrations import from_format_1, from_format_2
from .model import Model
from .targets.correlated import CorrelatedData
from .targets.data import StackedData
from .targets.kernels import Coregionalisation

# Raise this when the stored state changes, and add a step to `migrations`.
STORAGE_FORMAT = 3
_FLAGS = (
    "n_neighbors", "information", "converged", "is_pooled", "is_from_cluster",
    "is_estimated", "tolerance", "is_screened", "excess", "n_added",
)  # fmt: skip
_PARTS = (
    "core", "inducing_sites", "inducing_terms", "effect_terms", "kept_share", "nugget",
    "is_selected", "is_dense", "is_factorised", "inference",
)  # fmt: skip
_MODE = ("latent", "effects", "nugget", "matched")


def to_stored(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert an estimator's attributes."""
    state = dict(attributes, _storage_format=STORAGE_FORMAT)
    if (model := attributes.get("_model")) is not None:
        state["_model"] = _stored_data(model.data) | _stored_fit(model)
        state["X_train_"], state["y_train_"] = model.data.X, model.data.y
    return packed(state)


def from_stored(state: dict[str, Any]) -> dict[str, Any]:
    """Undo `to_stored`, of this release or any earlier one."""
    attributes = unpacked(dict(state))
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
    if stored_format == 1:
        attributes = from_format_1(attributes)
    if "_model" not in attributes:
        return attributes
    stored = _unmapped(attributes["_model"])
    data = _data_from(stored, attributes.pop("X_train_"), attributes.pop("y_train_"))
    if stored_format <= 2:
        stored = from_format_2(stored, data.dataset)
    value = attributes["log_marginal_likelihood_value_"] - data.log_jacobian
    attributes["_model"] = _model_from(stored, data, value)
    attributes.setdefault("coef_names_", np.array(data.coef_names(), dtype=object))
    if stored["names"]:  # which scikit-learn could not see in every kind of frame
        attributes.setdefault("feature_names_in_", np.array(stored["names"], object))
    return attributes


def _unmapped(stored: Any) -> Any:
    """Let memory maps stay mapped, but as ordinary arrays."""
    if isinstance(stored, dict):
        return {key: _unmapped(value) for key, value in stored.items()}
    return np.asarray(stored) if isinstance(stored, np.ndarray) else stored


def _stored_data(data: TrainingData) -> dict[str, Any]:
    roles = data.roles
    stored: dict[str, Any] = {
        "exposure": roles.exposure,
        "covariates": roles.covariates,
        "shared_covariates": roles.shared,
        "linear_features": roles.linear_features,
        "has_intercept": roles.basis.has_intercept,
        "center": roles.basis.center,
        "rotation": roles.basis.rotation,
        "noise": data.noise,
        "sample_weight": data.weights,
        "names": data.names,
        "kinds": data.kinds,
        "is_restricted": data.is_restricted,
        "target_mean": data.target_mean,
        "target_scale": data.target_scale,
        "least_squares": data.dataset.least_squares,
        "transforms": data.transforms and data.transforms.stored(),
    }
    if isinstance(data, OutcomeData):
        stored |= {"likelihood": data.family.name, "may_sort": data.may_sort}
        stored["has_prior"] = data.has_prior
    if isinstance(data, StackedData):
        stored["stacked_rotation"] = data.stacking.basis.rotation
    if isinstance(data, CorrelatedData):
        stored |= {
            "whitening": data.parts.for_users(),
            "target_names": data.target_names,
        }
    return stored


def _data_from(stored: dict[str, Any], X: Any, y: Any) -> TrainingData:
    basis = MeanBasis(stored["has_intercept"], stored["center"], stored["rotation"])
    data = TrainingData(
        X=np.asarray(X),
        y=np.asarray(y),
        roles=ColumnRoles(
            stored["covariates"],
            stored["linear_features"],
            basis,
            stored.get("exposure"),
            stored["kinds"],
            stored.get("shared_covariates", ()),
        ),
        noise=stored["noise"],
        is_restricted=stored["is_restricted"],
        target_mean=stored["target_mean"],
        target_scale=stored["target_scale"],
        weights=stored["sample_weight"],
        names=stored["names"],
        kinds=stored["kinds"],
        least_squares=stored["least_squares"],
        transforms=Transforms.from_stored(stored.get("transforms")),
    )
    if "stacked_rotation" in stored:
        return _stacked_from(stored, data)
    if "likelihood" not in stored:
        return data
    return OutcomeData(
        **vars(data) | {"kernel": stored["kernel"]},
        family=FIELD_FAMILIES[stored["likelihood"]],
        may_sort=stored["may_sort"],
        has_prior=stored.get("has_prior", False),
    )


def _stacked_from(stored: dict[str, Any], data: TrainingData) -> StackedData:
    rotation = stored["stacked_rotation"]
    common: dict[str, Any] = vars(data) | {
        "kernel": stored["kernel"],
        "target_names": stored.get("target_names"),
        "known_basis": MeanBasis(False, np.zeros(len(rotation)), rotation),
    }
    if "whitening" not in stored:
        return StackedData(**common)
    parts = Coregionalisation.of(stored["whitening"], data.n_seen)
    return CorrelatedData(**common, parts=parts)


def _stored_fit(model: Model) -> dict[str, Any]:
    """Describe what the fit found and chose. All else is computed again on first use."""
    approximation, mode = model.approximation, model.evaluation.mode
    is_first = approximation.structure is model.first_structure
    return {name: getattr(model, name) for name in _FLAGS} | {
        "kernel": model.kernel,
        "shapes": model.parameters.shapes,
        "weights": model.mean.weights,
        "weights_cov": model.mean.covariance,
        "jitter": model.evaluation.jitter,
        "mode": mode and {name: getattr(mode, name) for name in _MODE},
        "first_structure": _stored_structure(model.first_structure),
        "structure": None if is_first else _stored_structure(approximation.structure),
        "approximation": {name: getattr(approximation, name) for name in _PARTS},
        "mix": tuple(model.quota),
        "starts_nearest": model.starts_nearest,
        "trials": [tuple(trial) for trial in model.trials],
        "updated_field": _stored_field(model),
    }


def _model_from(stored: dict[str, Any], data: TrainingData, value: float) -> Model:
    first = Structure(**stored["first_structure"])
    structure = Structure(**stored["structure"]) if stored["structure"] else first
    evaluation = Evaluation(
        value,
        np.empty(0),
        np.empty((0, 0)),
        stored["jitter"],
        MeanEstimate(stored["weights"], stored["weights_cov"]),
        mode=stored["mode"] and Mode(**stored["mode"]),
    )
    model = Model(
        data=data,
        parameters=Parameters.of(stored["kernel"], data.dataset, stored["shapes"]),
        approximation=Approximation(structure, **stored["approximation"]),
        first_structure=first,
        evaluation=evaluation,
        quota=CandidateQuota(*stored["mix"]),
        starts_nearest=stored.get("starts_nearest", True),
        trials=[Trial(*trial) for trial in stored["trials"]],
        **{name: stored[name] for name in _FLAGS},
    )
    if stored["updated_field"]:
        model.known_posterior = _posterior_from(stored["updated_field"], model)
    return model


def _stored_structure(structure: Structure) -> dict[str, Any]:
    return {name: getattr(structure, name) for name in ("order", "neighbors", "groups")}


def _stored_field(model: Model) -> dict[str, Any] | None:
    """Keep a latent field that was updated, which a new pass would only nearly repeat."""
    if not model.n_added or model.is_papers:
        return None
    if (posterior := model.posterior(THREADS)).field is None:
        return None
    distribution, nodes, _ = posterior.field
    return {
        "values": posterior.sites.values,
        "noise": posterior.sites.noise,
        "nodes": nodes,
        "starts": distribution.links.starts,
        "parents": distribution.links.columns,
        "weights": distribution.links.entries,
        "innovations": distribution.innovations,
    }


def _posterior_from(stored: dict[str, Any], model: Model) -> Posterior:
    # Compiled code takes no read-only arrays.
    field = {key: np.require(value, None, "W") for key, value in stored.items()}
    links = SparseRows(field["starts"], field["parents"], field["weights"])
    sites = Sites.of(model.dataset, model.covariance, model.approximation.order)
    posterior = Posterior.given(
        sites.with_noise(field["noise"]), field["values"], model.dataset, model.mean
    )
    distribution = Recursion(links, field["innovations"])
    return replace(posterior, field=Field(distribution, field["nodes"]))
