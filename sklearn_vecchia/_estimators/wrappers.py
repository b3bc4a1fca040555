"""Find one of our estimators at the end of a pipeline or inside a search."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .base import BaseVecchia

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Unwrapped(NamedTuple):
    """The last step, and the transformers that rows pass through before it."""

    last: Any
    transformers: list[Any]

    @classmethod
    def of(cls, estimator: Any) -> Self:
        transformers = []
        while True:
            if hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            elif isinstance(estimator, Pipeline | FrozenEstimator):
                *earlier, estimator = _flattened(estimator) or [None]
                transformers += earlier
            else:
                return cls(estimator, transformers)

    @classmethod
    def ours(cls, estimator: Any) -> Self:
        """Refuse a last step that is another library's, or is not fitted."""
        steps = cls.of(estimator)
        if not isinstance(steps.last, BaseVecchia):
            refuse_transformed_target(steps.last)
            raise TypeError(
                "estimator must be one of sklearn_vecchia's, or a pipeline or a fitted "
                "search with refit=True that ends in one, got "
                f"{type(steps.last).__name__}."
            )
        steps.last._require_means()
        return steps

    @property
    def first(self) -> Any:
        """The step that knows the user's columns."""
        return self.transformers[0] if self.transformers else self.last

    def transform(self, X: Any) -> Any:
        for transformer in self.transformers:
            X = transformer.transform(X)
        return X

    def snapshot(self, backend: str) -> Self:
        """Copy the steps, so that later fits leave them alone."""
        transformers = [_copied(step) for step in self.transformers]
        return type(self)(self.last._snapshot(backend), transformers)


def refuse_transformed_target(estimator: Any) -> None:
    """Tell whoever passes a TransformedTargetRegressor of `transform_y`."""
    last = Unwrapped.of(estimator).last
    # A user's subclass with a `predict` of its own may well give standard deviations.
    if getattr(type(last), "predict", None) is TransformedTargetRegressor.predict:
        raise TypeError(
            "TransformedTargetRegressor maps back a single prediction, without its "
            "uncertainty, so it cannot be used here. In its place, use "
            'VecchiaGaussianProcessRegressor(transform_y="log") or transform_y="power", '
            "whose means, intervals and draws are in the units of y."
        )


def refusing_transformed_targets(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Do that to a function's `estimator`, before its other checks."""

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_transformed_target(args[0] if args else kwargs.get("estimator"))
        return function(*args, **kwargs)

    return checked


def _copied(step: Any) -> Any:
    try:
        return copy.deepcopy(step)
    except TypeError:  # it holds a lock, an open file or the like
        return copy.copy(step)


def _flattened(step: Any) -> list[Any]:
    """List the steps that do something, those inside pipelines and frozen ones included."""
    if isinstance(step, FrozenEstimator):
        return _flattened(step.estimator)
    if isinstance(step, Pipeline):
        return [inner for _, outer in step.steps for inner in _flattened(outer)]
    return [] if step in (None, "passthrough") else [step]
