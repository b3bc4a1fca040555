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
                steps = [step for _, step in estimator.steps]
                transformers += [
                    s for s in steps[:-1] if s not in (None, "passthrough")
                ]
                estimator = steps[-1]
            else:
                return cls(estimator, transformers)

    @classmethod
    def ours(cls, estimator: Any) -> Self:
        """Refuse a last step that is another library's, or is not fitted."""
        found = cls.of(estimator)
        if not isinstance(found.last, BaseVecchia):
            raise TypeError(
                "estimator must be one of sklearn_vecchia's, or a pipeline or a fitted "
                f"search that ends in one, got {type(found.last).__name__}."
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
