"""All of scikit-learn's private interface that the package depends on."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils._param_validation import (
    HasMethods,
    Interval,
    StrOptions,
    validate_parameter_constraints,
    validate_params,
)

try:
    from sklearn.callback import CallbackSupportMixin
    from sklearn.callback._callback_support import callback_management_context
except ImportError:  # before version 1.9

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Adds nothing."""


__all__ = [
    "AcceptsSampleWeight",
    "CallbackSupportMixin",
    "HasMethods",
    "Interval",
    "StrOptions",
    "callback_context",
    "callbacks_of",
    "check_parameters",
    "validate_params",
    "warn_at_bounds",
    "without_callbacks",
]
_CALLBACK_ATTRIBUTES = (
    "_skl_callbacks",
    "_skl_callbacks_to_teardown",
    "_callback_fit_ctx",
    "_parent_callback_ctx",
)


class AcceptsSampleWeight:
    """For a scorer. Without metadata routing, a search asks each one in a dict this."""

    def _accept_sample_weight(self) -> bool:
        return True


def check_parameters(estimator: Any, names: Iterable[str] | None = None) -> None:
    """Check some parameters, or all, against the class's `_parameter_constraints`."""
    values = (
        estimator.get_params(deep=False)
        if names is None
        else {name: getattr(estimator, name) for name in names}
    )
    for name, value in values.items():
        is_immutable = value is None or type(value) in (bool, int, float, str)
        check = _check_once if is_immutable else _check
        check(type(estimator), name, value)


def _check(owner: Any, name: str, value: Any) -> None:
    constraints = owner._parameter_constraints
    validate_parameter_constraints(constraints, {name: value}, owner.__name__)


# Checking again would be a quarter of the time of a one-row prediction.
_check_once: Any = lru_cache(maxsize=256, typed=True)(_check)


@contextmanager
def callback_context(estimator: Any) -> Iterator[Any]:
    """Set up an estimator's callbacks for the block, and give their context, or None.

    The public decorator would stand between a warning and the user's line.
    """
    if not hasattr(estimator, "set_callbacks") or not getattr(
        estimator, "_skl_callbacks", None
    ):
        yield None
        return
    with callback_management_context(estimator):
        yield estimator._init_callback_context(max_subtasks=None)


def callbacks_of(estimator: Any) -> dict[str, Any]:
    """Pick the attributes that hold an estimator's callbacks and their contexts."""
    attributes = vars(estimator)
    return {
        name: attributes[name] for name in _CALLBACK_ATTRIBUTES if name in attributes
    }


def without_callbacks(estimator: Any) -> Any:
    """Drop the callbacks that a copy of an estimator shares with it."""
    for name in callbacks_of(estimator):
        delattr(estimator, name)
    return estimator


def warn_at_bounds(kernel: Kernel, owner: str | None) -> None:
    """Give the exact regressor's warning for each estimate that ended on a bound."""
    if owner is None:
        kernel._check_bounds_params()
        return
    # The parameter's name is the only part of that message that can be changed.
    renamed = [
        each._replace(name=f"{each.name} of {owner}") for each in kernel.hyperparameters
    ]
    Kernel._check_bounds_params(
        SimpleNamespace(
            hyperparameters=renamed, theta=kernel.theta, bounds=kernel.bounds
        )
    )
