"""All of scikit-learn's private interface that the package depends on."""

from collections.abc import Iterable
from typing import Any

from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils._param_validation import (
    HasMethods,
    Interval,
    StrOptions,
    validate_parameter_constraints,
    validate_params,
)

__all__ = [
    "HasMethods",
    "Interval",
    "StrOptions",
    "check_parameters",
    "validate_params",
    "warn_at_bounds",
]


def check_parameters(estimator: Any, names: Iterable[str] | None = None) -> None:
    """Check some parameters, or all, against the class's `_parameter_constraints`."""
    values = (
        estimator.get_params(deep=False)
        if names is None
        else {name: getattr(estimator, name) for name in names}
    )
    validate_parameter_constraints(
        estimator._parameter_constraints, values, type(estimator).__name__
    )


def warn_at_bounds(kernel: Kernel) -> None:
    """Give the exact regressor's warning for each estimate that ended on a bound."""
    kernel._check_bounds_params()
