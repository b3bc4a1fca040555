"""Find one of our estimators at the end of a pipeline or inside a search."""

from typing import Any, NamedTuple, Self

from sklearn.pipeline import Pipeline

from .base import BaseVecchia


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
            elif isinstance(estimator, Pipeline):
                *earlier, estimator = _flattened(estimator) or [None]
                transformers += earlier
            else:
                return cls(estimator, transformers)

    @classmethod
    def ours(cls, estimator: Any) -> Self:
        """Refuse a last step that is another library's, or is not fitted."""
        found = cls.of(estimator)
        if not isinstance(found.last, BaseVecchia):
            raise TypeError(
                "estimator must be one of sklearn_vecchia's, or a pipeline or a fitted "
                "search with refit=True that ends in one, got "
                f"{type(found.last).__name__}."
            )
        found.last._require_means()
        return found

    @property
    def first(self) -> Any:
        """The step that knows the user's columns."""
        return self.transformers[0] if self.transformers else self.last

    def transform(self, X: Any) -> Any:
        for transformer in self.transformers:
            X = transformer.transform(X)
        return X


def _flattened(step: Any) -> list[Any]:
    """List the steps that do something, those of inner pipelines included."""
    if isinstance(step, Pipeline):
        return [inner for _, own in step.steps for inner in _flattened(own)]
    return [] if step in (None, "passthrough") else [step]
