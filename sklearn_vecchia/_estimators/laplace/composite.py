"""An estimator with one latent field, or with several that `estimators_` holds.

Each of those *parts* is an estimator of the same class, with one field.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.gaussian_process.kernels import CompoundKernel
from sklearn.utils import check_random_state

from ..._input.caller import warnings_about
from ..._sklearn import without_callbacks
from ..model import Model
from ..parameters import CHANGEABLE, draw_seed
from .base import BaseLaplace, Result


class BaseComposite(BaseLaplace):
    """A subclass says what its fields are for, and combines their predictions."""

    estimators_: list[Self]
    _when_several: ClassVar[str]  # opens the errors that send users to `estimators_`

    def _subjects(self) -> list[str]:
        """Name each of several fields, for its warnings."""
        raise NotImplementedError

    def _forget_fit(self) -> None:
        """Drop the last fit, which may have had another number of fields."""
        for name in list(vars(self)):
            if name == "_model" or name.endswith("_"):
                delattr(self, name)

    def _new_parts(self, count: int) -> list[Self]:
        """Make unfitted parts, which know the columns and will share the rows."""
        random_state = check_random_state(self.random_state)
        parts = [without_callbacks(clone(self)) for _ in range(count)]
        for part in parts:
            part.set_params(copy_X_train=False, random_state=draw_seed(random_state))
            for name in {"n_features_in_", "feature_names_in_"} & vars(self).keys():
                setattr(part, name, getattr(self, name))
        return parts

    def _publish_parts(self, parts: list[Self], log_likelihood: float) -> None:
        self.estimators_ = parts
        self.kernel_ = CompoundKernel([part.kernel_ for part in parts])
        self.log_marginal_likelihood_value_ = log_likelihood
        self.intercept_ = np.array([part.intercept_ for part in parts])
        self.coef_ = np.array([part.coef_ for part in parts])
        self.coef_names_ = parts[0].coef_names_
        self.n_iter_ = max(part.n_iter_ for part in parts)

    def _log_likelihoods(self, theta: ArrayLike, *options: bool) -> list[Any]:
        """Evaluate each field's at one theta for all, or at its own part of a longer one."""
        fields, theta = self._fields(), np.ravel(theta)
        ends = np.cumsum([field.kernel_.n_dims for field in fields])
        is_compound = len(theta) == ends[-1]
        thetas = np.split(theta, ends[:-1]) if is_compound else [theta] * len(ends)
        return [
            field.log_marginal_likelihood(values, *options)
            for field, values in zip(fields, thetas, strict=True)
        ]

    def _fields(self) -> list[Self]:
        if not hasattr(self, "estimators_"):
            return super()._fields()
        for part in self.estimators_:
            # The first part reads the queries for all.
            if part.n_features_in_ != self.n_features_in_:
                raise ValueError(
                    f"One of estimators_ was fitted to {part.n_features_in_} columns, but "
                    f"this estimator to {self.n_features_in_}. Call fit again."
                )
            for name in CHANGEABLE:
                setattr(part, name, getattr(self, name))
        return self.estimators_

    def _by_field(self, compute: Callable[[Self], Result]) -> list[Result]:
        if len(fields := self._fields()) == 1:
            return super()._by_field(compute)
        results = []
        for field, subject in zip(fields, self._subjects(), strict=True):
            with warnings_about(subject):
                results.append(compute(field))
        return results

    def _require_means(self) -> None:
        self._fields()

    def _snapshot(self, backend: str) -> Self:
        twin = super()._snapshot(backend)
        if hasattr(self, "estimators_"):
            twin.estimators_ = [part._snapshot(backend) for part in self.estimators_]
        return twin

    def _fitted_model(self) -> Model:
        if hasattr(self, "estimators_"):
            raise AttributeError(
                f"{self._when_several}, each of estimators_ has its own field."
            )
        super()._fitted_model()
        return self._model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model") or hasattr(self, "estimators_")
