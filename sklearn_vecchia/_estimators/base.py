"""What all estimators share: the sequence of a fit, its results, and storage."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import Bunch, Tags

from .._backends import THREADS, Backend
from .._backends.cluster import NoClusterError
from .._backends.settings import quietly, running_with
from .._compiled.jit import Floats, Integers
from .._covariance.binding import has_targets, without_targets
from .._covariance.expression import parse, theta_and_bounds, with_theta
from .._covariance.workspace import report_jitter
from .._fitting.stages import Stage
from .._fitting.watching import Watcher
from .._input.arrays import (
    read_theta,
    unchanged_on_failure,
)
from .._input.caller import warn_caller, warning_subject
from .._input.tables.names import check_columns
from .._input.tables.table import RawTable, Table
from .._model.predictive import Distribution
from .._prediction.averages import Regions
from .._prediction.conditioning import typical_excess
from .._public import StoredByPublicName
from .._sklearn import (
    CallbackSupportMixin,
    callback_context,
    callbacks_of,
    check_parameters,
    warn_at_bounds,
    without_callbacks,
)
from .._solvers.interface import Evaluation
from .._solvers.profile import inverse_information
from ..exceptions import ApproximationWarning
from . import parameters
from .data.training import TrainingData
from .fit import fit_model, fit_with_kernel
from .messages import warn_of_excess, warn_of_stops
from .model import Model
from .predictor import Predictor
from .storage import from_stored, to_stored
from .summary import Summary, summarize
from .targets.predictor import predictor_of

# The model's own arrays never leave it, since compiled code trusts them. Each of these
# is copied when first read: it costs no memory until then, and a loop may index it.
_ROW_ARRAYS = ("X_train_", "y_train_", "order_", "neighbors_", "groups_")
_MOST_ROWS_TO_COPY_UNASKED = 100_000


def copied_on_read(name: str) -> Any:
    """Declare a small attribute that methods rely on, so that only assignment changes it."""

    def read(estimator: Any) -> Any:
        if name not in vars(estimator):
            kind = type(estimator).__name__
            raise AttributeError(f"{kind!r} object has no attribute {name!r}")
        return copy.deepcopy(vars(estimator)[name])

    def assign(estimator: Any, value: Any) -> None:
        vars(estimator)[name] = value

    def delete(estimator: Any) -> None:
        del vars(estimator)[name]

    return property(read, assign, delete)


class BaseVecchia(CallbackSupportMixin, StoredByPublicName, BaseEstimator):
    """A subclass declares the parameters, reads its targets, and predicts."""

    kernel: Kernel | None
    n_neighbors: int | Sequence[int]
    optimizer: str | Callable[..., Any] | None
    # The defaults serve subclasses whose own `__init__` is older than these parameters.
    approximation_tol: float | str | None = None
    n_inducing: int | str = "auto"
    n_neighbors_predict: int
    max_iter: int
    tol: float
    n_restarts_optimizer: int
    random_state: int | np.random.RandomState | None
    n_jobs: int | None
    backend: str
    verbose: int
    history_ = copied_on_read("history_")

    @contextmanager
    def _fitting(self, X: Any, y: Any, sample_weight: Any) -> Iterator[Watcher]:
        """Apply the parameters, call the callbacks, and undo everything on an error."""
        with (
            unchanged_on_failure(self),
            callback_context(self) as context,
            running_with(self.n_jobs, self.verbose),
        ):
            metadata = (
                None
                if sample_weight is None or np.isscalar(sample_weight)
                else {"sample_weight": sample_weight}
            )
            arguments = {"estimator": self, "X": X, "y": y, "metadata": metadata}
            if context is not None:
                context.call_on_fit_task_begin(**arguments)
            yield Watcher(context, arguments)
            self._publish_references(X, y)
            if context is not None:
                context.call_on_fit_task_end(
                    **arguments,
                    reconstruction_attributes=vars(self._snapshot(self.backend)),
                )

    def _attributes_at(self, data: Any, kernel: Kernel) -> dict[str, Any]:
        """Finish a fit at this kernel, on a copy, for a callback to score."""
        twin = self._snapshot(self.backend)
        with quietly():
            twin._publish(*fit_with_kernel(twin, data, kernel))
        return twin.__dict__

    def _fit_data(self, data: TrainingData, watcher: Watcher) -> None:
        """Run the fit on rows that have been read, and publish its results."""
        watcher.attributes_at = partial(self._attributes_at, data)
        model, stages = self._fit_model(data, watcher)
        self._report(model, stages)
        self._publish(model, stages)

    def _fit_model(
        self, data: TrainingData, watcher: Watcher
    ) -> tuple[Model, list[Stage]]:
        return fit_model(self, data, watcher)

    def _evaluated(
        self, kernel: Kernel, gradient: bool, backend: Backend
    ) -> Evaluation:
        """Make a pass of the fitted approximation, with a kernel like `kernel_`."""
        model = self._fitted_model()
        solver = model.solver_at(kernel, backend)
        evaluation = solver.evaluate(model.parameters.with_kernel(kernel), gradient)
        return replace(evaluation, value=evaluation.value + model.data.log_jacobian)

    def _report(self, model: Model, stages: list[Stage]) -> None:
        report_jitter(model.evaluation.jitter, model.kernel)
        warn_of_stops(stages, self.max_iter)
        # The default kernel's bounds stand for no noise, or an irrelevant column.
        if isinstance(self.kernel, Kernel) and model.is_estimated:
            # A term's share of a target may well be zero, so those matrices are left out.
            kernel = without_targets(model.user_kernel)
            theta, bounds = theta_and_bounds(parse(kernel, model.data.n_seen))
            if np.isclose(bounds, theta[:, None]).any():
                warn_at_bounds(kernel, warning_subject())
        if model.complaint is not None:
            warn_caller(model.complaint, ApproximationWarning)
        elif model.tolerance is not None and model.excess and model.known_posterior:
            schedule = model.schedule(self.n_neighbors_predict)
            warn_of_excess(
                model.excess,
                model.tolerance,
                "typical queries",
                model.known_posterior,
                schedule,
                model.is_gaussian,
            )

    def _publish(self, model: Model, stages: list[Stage]) -> None:
        intercept, coef, coef_cov = model.coefficients()
        is_single = len(intercept) == 1
        self.kernel_ = copy.deepcopy(model.user_kernel)
        log_jacobian = model.data.log_jacobian
        self.log_marginal_likelihood_value_ = stages[-1].evaluation.value + log_jacobian
        for name in _ROW_ARRAYS:
            self.__dict__.pop(name, None)
        self.intercept_ = float(intercept[0]) if is_single else intercept
        self.coef_ = coef[:, 0] if is_single else coef.T
        self.coef_cov_ = coef_cov[..., 0] if is_single else coef_cov
        self.coef_names_ = np.array(model.data.coef_names(), dtype=object)
        self.n_iter_ = sum(stage.n_iter for stage in stages)
        self.history_ = [
            {
                "n_neighbors": stage.n_neighbors,
                "kernel": copy.deepcopy(model.data.user_kernel(stage.kernel)),
                "log_marginal_likelihood": stage.evaluation.value + log_jacobian,
                "n_iter": stage.n_iter,
            }
            for stage in stages
        ]
        self._model = model

    def _publish_references(self, X: Any, y: Any) -> None:
        """Show the user's own arrays as they are, if `copy_X_train=False` kept them."""
        if hasattr(self, "_model"):
            if self._model.data.X is X:
                self.X_train_ = X
            if self._model.data.y is y:
                self.y_train_ = y

    @cached_property
    def X_train_(self) -> Floats:
        return self._fitted_model().data.X.copy()

    @cached_property
    def y_train_(self) -> Floats:
        return self._fitted_model().data.y.copy()

    @cached_property
    def order_(self) -> Integers:
        """The training row at each position, of shape (n_samples,)."""
        return self._fitted_model().order.copy()

    @cached_property
    def neighbors_(self) -> Integers:
        """Each position's earlier positions, padded with -1: (n_samples, n_neighbors)."""
        return self._fitted_model().structure.neighbors.copy()

    @cached_property
    def groups_(self) -> Integers:
        """The block of each position, of shape (n_samples,)."""
        return self._fitted_model().structure.groups.copy()

    @property
    def theta_cov_(self) -> Floats:
        """The inverse information of ``kernel_.theta``, of shape (n_dims, n_dims).

        It is Fisher's or, for an estimate under anything but the paper's method and the
        exact model, the observed one.
        """
        return inverse_information(self._information())

    def _information(self) -> Floats:
        model = self._fitted_model()
        if model.information is None:
            with self._running() as backend:
                model.fisher_information(backend)
        return model.fisher_information(THREADS)

    @property
    def approximation_(self) -> Bunch:
        """How close the fit is to the exact model, and what it used.

        ``excess_error`` is the estimated share by which the latent RMSE exceeds the exact
        model's at typical queries. It is measured once; `diagnostics.excess_error` judges
        your own queries, with the current parameters. ``method`` describes the
        approximation, such as "exact" or "latent, 64 inducing points, random effects".
        ``n_inducing`` counts those points, and ``solver`` is "response" or "latent". Where
        the response is not Gaussian, ``inference`` is "ep" or "laplace", and its error is
        included. With ``approximation_tol=None``, the first use measures the error, which
        may take longer than the fit.
        """
        model = self._fitted_model()
        if model.excess is None:
            with self._running() as backend:
                errors = model.errors(None, self.n_neighbors_predict, backend, effort=1)
                model.excess = typical_excess(*errors) + model.inference_excess(backend)
        return Bunch(
            excess_error=model.excess,
            method=model.approximation.method,
            n_inducing=len(model.approximation.inducing_sites),
            solver=model.approximation.core,
            **(
                {}
                if model.is_gaussian
                else {"inference": model.approximation.inference}
            ),
        )

    def log_marginal_likelihood(
        self,
        theta: ArrayLike | None = None,
        eval_gradient: bool = False,
        clone_kernel: bool = True,
    ) -> float | tuple[float, Floats]:
        """Evaluate the criterion on the fitted approximation, with its refinements.

        Parameters
        ----------
        theta : array-like of shape (n_dims,), default=None
            The kernel's free hyperparameters, as in ``kernel_.theta``. None returns
            `log_marginal_likelihood_value_`.
        eval_gradient : bool, default=False
            Whether to return the gradient too. `theta` must then be given.
        clone_kernel : bool, default=True
            False writes `theta` into `kernel_`, as scikit-learn does. It is no faster,
            and predictions keep to the fitted kernel.

        Returns
        -------
        log_likelihood : float
            With the mean profiled out; -inf if the kernel is not positive definite.
        log_likelihood_gradient : ndarray of shape (n_dims,)
            Only if `eval_gradient`.
        """
        model = self._fitted_model()
        if theta is None:
            if eval_gradient:
                raise ValueError("Gradient can only be evaluated for theta!=None")
            return np.float64(self.log_marginal_likelihood_value_)
        theta = read_theta(theta, model.user_kernel.n_dims)
        kernel = with_theta(model.user_kernel, theta)
        if not clone_kernel:
            self.kernel_.theta = theta
        with self._running() as backend:
            evaluation = self._evaluated(kernel, eval_gradient, backend)
        if np.isfinite(evaluation.value):
            report_jitter(evaluation.jitter, kernel, warn=not model.evaluation.jitter)
        # Beside a float32, Python's float would be rounded to that.
        value = np.float64(evaluation.value)
        return (value, evaluation.gradient[: len(theta)]) if eval_gradient else value

    def summary(self) -> Summary:
        """Tabulate the estimates, their standard errors and the convergence.

        Returns
        -------
        summary : str
            Text that also displays as a table in a notebook.
        """
        return summarize(self, self._fitted_model())

    def _fields(self) -> list[Self]:
        """List the fitted estimators that each hold one field."""
        self._fitted_model()
        return [self]

    @contextmanager
    def _predicting(self, include_noise: bool) -> Iterator[Predictor]:
        with self._running() as backend:
            yield predictor_of(
                self._fitted_model(), self.n_neighbors_predict, include_noise, backend
            )

    def _require_means(self) -> None:
        """Refuse to go on if the response has no mean and standard deviation."""
        self._fitted_model()

    def _mean_and_std(self, X: ArrayLike, include_noise: bool) -> tuple[Floats, Floats]:
        """Describe the response; a classifier's is a probability."""
        return self.predict(X, return_std=True, include_noise=include_noise)

    def _draws(
        self, X: ArrayLike, n_samples: int, random_state: Any, include_noise: bool
    ) -> Floats:
        """Draw what `_mean_and_std` describes."""
        return self.sample_y(X, n_samples, random_state, include_noise=include_noise)

    @property
    def _predicts_normals(self) -> bool:
        """Whether `_mean_and_std` says all of a new response. If not, `_predictive` does."""
        return True

    def _predictive(self, X: ArrayLike) -> Distribution:
        """Describe a new response at each row."""
        raise NotImplementedError

    def _outputs(self) -> dict[str, Any]:
        """Name and label the second axis of `_mean_and_std`, if it has one."""
        data = self._fitted_model().data
        n_targets = len(data.target_scale)
        labels = np.array(data.target_names or range(n_targets))
        return {"target": labels} if n_targets > 1 else {}

    def _averages(self, queries: Floats, regions: Regions) -> tuple[Floats, Floats]:
        """Do as `_mean_and_std`, without noise, for each region's average."""
        raise NotImplementedError

    def _snapshot(self, backend: str) -> Self:
        """Share the fit with a copy that later fits leave alone."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | {"backend": backend}
        return without_callbacks(twin)

    def _left_out(self) -> tuple[Floats, Floats]:
        """Do as `_mean_and_std` at each training row, given the others."""
        raise NotImplementedError

    def _queries(self, X: ArrayLike) -> Floats:
        """Read rows to predict at."""
        return self._fitted_model().reader.queries(self._with_known_columns(X))

    def _table(self, X: ArrayLike) -> Table:
        """Read rows to add."""
        return self._fitted_model().reader.table(self._with_known_columns(X))

    def _with_known_columns(self, X: ArrayLike) -> RawTable:
        raw = RawTable.of(X, self)
        check_columns(self, raw.names, raw.n_columns)
        return raw

    def _fitted_model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' first."
            )
        return self._model

    @contextmanager
    def _running(self) -> Iterator[Backend]:
        """Check and apply the parameters that may change after `fit`."""
        check_parameters(self, parameters.CHANGEABLE)
        try:
            backend = parameters.backend_named(self.backend)
        except NoClusterError:
            # A model outlives the cluster that fitted it, and gives the same numbers.
            if not (self.__sklearn_is_fitted__() and self._model.is_from_cluster):
                raise
            backend = THREADS
        with running_with(self.n_jobs, self.verbose):
            yield backend

    def __dir__(self) -> list[str]:
        # Tab completion and scikit-learn's diagram read whatever is listed here.
        costly = []
        if hasattr(self, "_model"):
            if self._model.information is None or has_targets(self._model.user_kernel):
                costly += ["theta_cov_"]
            if self._model.excess is None:
                costly += ["approximation_"]
            if self._model.is_from_cluster:
                costly += ["neighbors_", "groups_"]
            if len(self._model.order) > _MOST_ROWS_TO_COPY_UNASKED:
                costly += [name for name in _ROW_ARRAYS if name not in vars(self)]
        names = object.__dir__(self)
        return [name for name in names if name not in costly and hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __getstate__(self) -> dict[str, Any]:
        # skops stores this state, and would ask for trust in each callback's class.
        left_out = {*callbacks_of(self), *_ROW_ARRAYS}
        attributes = super().__getstate__()
        kept = {name: attributes[name] for name in attributes if name not in left_out}
        return to_stored(kept)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Pickles and copies keep the callbacks, which must reach the workers of a search.
        reduced = super().__reduce_ex__(protocol)
        if not (callbacks := callbacks_of(self)):
            return reduced
        make, arguments, state, *rest = reduced
        return make, arguments, state | callbacks, *rest

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(from_stored(state))
