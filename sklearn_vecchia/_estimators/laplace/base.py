"""What the classifier and the generalised regressor share: the fit, and the latent field."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_scalar

from ..._backends import THREADS
from ..._backends.settings import quietly
from ..._compiled.jit import Floats
from ..._fitting.stages import Stage
from ..._fitting.watching import Watcher
from ..._input.caller import warn_caller
from ..._input.tables.table import Table
from ..._model.families.links import LOGIT
from ..._prediction.averages import Regions
from ..._prediction.conditioning import NeighborSchedule
from ..._prediction.pointwise import predict_pointwise
from ..._prediction.queries import Queries
from ..._sklearn import StrOptions
from ..._structure.approximation import LAPLACE, PROPAGATION
from ..._structure.shared import SharedStructure
from ...exceptions import ApproximationWarning
from .. import parameters
from ..base import BaseVecchia
from ..data.outcomes import OutcomeData
from ..fit import fit_with_kernel
from ..messages import warn_of_early_kernel
from ..model import Model

Result = TypeVar("Result")
_SHARED = (
    "kernel", "n_neighbors", "ordering", "neighbors", "approximation_tol", "mean",
    "covariates", "optimizer", "max_iter", "tol", "prediction", "n_neighbors_predict",
    "n_restarts_optimizer", "copy_X_train", "random_state", "n_jobs", "backend", "verbose",
)  # fmt: skip
CONSTRAINTS = {name: parameters.CONSTRAINTS[name] for name in _SHARED} | {
    "inference": [StrOptions({"auto", LAPLACE, PROPAGATION})],
}
_MOST_INFLATION, _N_CHECKED_ROWS = 4.0, 256
_FEWEST_DRAWS, _MOST_DRAWS = 2048, 8192
_DRAWN_AT_ONCE, _DRAWN_IN_ALL = 2**24, 2**26  # numbers


class BaseLaplace(BaseVecchia):
    """A subclass turns its targets into `OutcomeData`, and latent values into responses."""

    # Groups serve only the information that guides the optimiser.
    grouping: ClassVar[bool] = True
    prediction: str
    inference = (
        LAPLACE  # of stored models and subclasses that are older than the parameter
    )

    @property
    def _outcomes(self) -> OutcomeData:
        data = self._fitted_model().data
        assert isinstance(data, OutcomeData)
        return data

    def _attributes_at(self, data: Any, kernel: Kernel) -> dict[str, Any]:
        # A search may have added white noise, under which equal rows do not merge.
        return super()._attributes_at(replace(data, kernel=kernel), kernel)

    def _report(self, model: Model, stages: list[Stage]) -> None:
        super()._report(model, stages)
        is_unchecked = (
            model.tolerance is None and model.approximation.inference == LAPLACE
        )
        # With rare events, the approximation rewards a huge variance that is not there.
        if not (is_unchecked and model.is_estimated):
            return
        if (inflation := self._inflation(model)) > _MOST_INFLATION:
            warn_caller(
                "Laplace's approximation has failed: it predicts the rare outcome "
                f"{inflation:.0f} times too often, because the field's variance is too "
                "large for such sparse data. Set inference='ep'.",
                ApproximationWarning,
            )

    def _update_field(self, table: Table, y: Floats, weights: Floats) -> None:
        self._refit(self._with_rows(table, y, weights, shares_codes=False))

    def _with_rows(
        self, table: Table, y: Floats, weights: Floats, shares_codes: bool
    ) -> OutcomeData:
        kernel = self._model.kernel
        return self._outcomes.with_outcomes(table, y, weights, kernel, shares_codes)

    def _refit(self, data: OutcomeData, shared: SharedStructure | None = None) -> None:
        """Fit again, with more rows and the same kernel: they move the mode everywhere."""
        if self._model.data.first_varies_in(data, self):
            self._fit_data(data.restarted(self), Watcher())
            return
        model, stages = fit_with_kernel(self, data, self._model.kernel, shared)
        model.trials = self._model.trials
        warn_of_early_kernel(self._model)
        self._report(model, stages)
        self._publish(model, stages)

    def _inflation(self, model: Model) -> float:
        """Divide the typical predicted rate of the rarer outcome by the observed rate."""
        data = model.data
        assert isinstance(data, OutcomeData)
        link = data.family.link
        if not data.family.is_log_concave:  # for which there is no other inference
            return 1.0
        rows = np.unique(np.linspace(0, len(data.y) - 1, _N_CHECKED_ROWS).astype(int))
        coordinates = data.roles.coordinates(data.X[rows])
        posterior = model.posterior(THREADS)
        queries = Queries.of(coordinates, posterior, data.roles.design(data.X[rows]))
        with quietly():
            latent, _ = predict_pointwise(
                queries, posterior, NeighborSchedule(30), True, THREADS
            )
        means = link.moments(
            latent.mean[:, 0] + data.offsets(data.X[rows]), latent.variances
        )[0]
        observed = np.average(data.y, weights=data.weights)
        predicted = float(np.median(means))
        if link is LOGIT and observed > 0.5:
            observed, predicted = 1 - observed, 1 - predicted
        return predicted / observed

    def latent_mean_and_variance(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Predict the latent field, with its linear mean but without any exposure.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.

        Returns
        -------
        latent_mean : ndarray of shape (n_queries,)
            The mean, on the scale of the link.
        latent_var : ndarray of shape (n_queries,)
            The variance, which includes that of the mean's coefficients.
        """
        if len(self._fields()) > 1:
            raise ValueError(
                "This model has several latent fields. Ask one of estimators_."
            )
        return self._latent_moments(self._queries(X))

    def _by_field(self, compute: Callable[[Self], Result]) -> list[Result]:
        """Compute something of each field. With several, warnings say which they concern."""
        return [compute(field) for field in self._fields()]

    def _latent_sampler(self, queries: Floats) -> Callable[[int, int], Floats]:
        with self._predicting(include_noise=True) as predictor:
            return predictor.sampler(queries)

    def _latent_moments(self, queries: Floats) -> tuple[Floats, Floats]:
        with self._predicting(include_noise=True) as predictor:
            predict = (
                predictor.joint if self.prediction == "joint" else predictor.pointwise
            )
            mean, std = predict(queries, True)
        return mean, std**2

    def _latent_left_out(self) -> tuple[Floats, Floats]:
        with self._predicting(include_noise=True) as predictor:
            rows, covariance = self._model.readings(), self._model.covariance
            mean, std = predictor.held_out(
                rows, covariance, covariance.noise(rows.coordinates)
            )
        return mean, std**2

    def _std_of_averages(
        self,
        queries: Floats,
        regions: Regions,
        respond: Callable[[list[Floats]], Floats],
    ) -> Floats:
        """Estimate it from joint draws of all fields, which `respond` converts."""
        samplers = self._by_field(lambda field: field._latent_sampler(queries))
        size = int(
            np.clip(_DRAWN_AT_ONCE // len(queries) // len(samplers), 8, _FEWEST_DRAWS)
        )
        n_draws = np.clip(_DRAWN_IN_ALL // len(queries), _FEWEST_DRAWS, _MOST_DRAWS)
        seeds, n_rounds = itertools.count(), -(-n_draws // size)
        first, total, squares = None, 0.0, 0.0
        with self._fields()[0]._running(), quietly():
            for _ in range(n_rounds):
                latent = [draw(size, next(seeds)) for draw in samplers]
                averages = regions.average(respond(latent))
                # Measured from one draw, a small spread keeps its digits.
                first = averages[..., :1].copy() if first is None else first
                total += (averages - first).mean(axis=-1) / n_rounds
                squares += np.square(averages - first).mean(axis=-1) / n_rounds
        return np.sqrt(np.maximum(squares - total**2, 0.0))

    def _latent_draws(
        self, queries: Floats, n_samples: int, random_state: np.random.RandomState
    ) -> Floats:
        check_scalar(n_samples, "n_samples", (int, np.integer), min_val=0)
        with self._predicting(include_noise=True) as predictor:
            return predictor.sample(
                queries, int(n_samples), parameters.draw_seed(random_state)
            )
