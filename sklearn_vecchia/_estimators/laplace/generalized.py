"""The regressor for counts, amounts, shares, many zeros and data with outliers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import column_or_1d

from ..._compiled.jit import Floats
from ..._fitting.stages import Stage
from ..._fitting.watching import Watcher
from ..._input.arrays import read_levels, read_targets, read_theta
from ..._input.suspicions import warn_of_constant_targets, warn_of_fill_values
from ..._input.tables.table import Table
from ..._model.families import FAMILIES, HURDLES
from ..._model.families.hurdle import Hurdle
from ..._model.families.links import IDENTITY, LOG
from ..._model.predictive import HurdleMixture, Mixture, Trial
from ..._prediction.averages import Regions
from ..._sklearn import StrOptions
from ..data.outcomes import OutcomeData, read_weights
from ..data.reading import read_training_table
from ..model import Model
from ..parameters import draw_seed
from ..summary import Summary, joined
from . import hurdles
from .base import CONSTRAINTS
from .composite import BaseComposite
from .suspicions import (
    warn_of_far_tails,
    warn_of_missing_trials,
    warn_of_overdispersion,
)

_LOG_OF_NOTHING = -700.0  # whose quantiles are below 1e-300, which counts as zero


class VecchiaGeneralizedRegressor(RegressorMixin, BaseComposite):
    """Gaussian process regression for counts, amounts, shares and data with outliers.

    A latent Gaussian field sets each response's mean through a link. It is fitted by
    expectation propagation or Laplace's approximation, with Vecchia's for the field.

    Parameters
    ----------
    kernel : Kernel, "auto" or None, default=None
        The covariance of the latent field. None is constant x Matérn (nu = 1.5), with a
        length scale per column, started from the data. "auto" goes on from that, and keeps
        whichever of these the penalised likelihood rewards: random effects for text
        columns, cycles, rotation, terms for time or place alone, a second scale, and
        white noise for "poisson" and for "binomial" with trials. `summary` lists them.
    likelihood : str, default="poisson"
        With the log link: "poisson"; "negative_binomial", whose variance is mean +
        dispersion x mean²; "gamma"; or "tweedie", for amounts with exact zeros. With the
        logit link: "binomial", where `y` is a share and `sample_weight` the trials; or
        "beta", for fractions strictly between 0 and 1 with no trials behind them. With no
        link, "student_t". "hurdle_gamma" and "hurdle_negative_binomial" have one field for
        whether `y` is positive, and one for its size if so. `y` must then hold both zeros
        and positive values, and the other parameters apply to each field. Gamma sizes have
        the variance dispersion x mean², or an estimated power of the mean if they clearly
        contradict that.
    exposure : int, str or None, default=None
        A column of `X`, such as an area or a duration, that multiplies the mean under the
        log link. The kernel does not see it. In a hurdle, it scales only the size.
    inference : {"auto", "ep", "laplace"}, default="auto"
        Expectation propagation is far closer to the exact posterior than Laplace's
        approximation where counts are small. It cannot serve "student_t", "beta" or the
        sizes of "hurdle_negative_binomial", where "ep" applies to the first field alone.
        Under "hurdle_gamma", "ep" keeps the power of the sizes' variance at 2.
        "auto" takes it, unless Laplace's is measured to be within the tolerance, or
        `approximation_tol` is None. ``approximation_.inference`` says which.
    n_neighbors : int or increasing sequence of int, default=30
        The size of the latent field's conditioning sets. A sequence fits in stages. On
        large data, a count of up to 30 is lowered where `approximation_tol` allows.
    ordering : str or ordering object, default="maxmin"
        As in :class:`VecchiaGaussianProcessRegressor`.
    neighbors : "nearest" or neighbours object, default="nearest"
        As in that regressor.
    approximation_tol : float, "auto" or None, default="auto"
        The share by which the latent field's RMSE may exceed that of dense expectation
        propagation. The estimator measures that, and takes exact random effects, inducing
        points, or better or more neighbours. None adds nothing. "auto" is 0.05, or None if
        `ordering` or `neighbors` was changed.
    mean : {"constant", "zero", "linear"}, default="constant"
        The mean of the latent field.
    covariates : array-like of int or str, slice or None, default=None
        Columns of `X` that enter that mean linearly and that the kernel does not see,
        unless it asks for one by name.
    optimizer : {"fisher_scoring", "fmin_l_bfgs_b"}, callable or None, \
default="fisher_scoring"
        As in that regressor. None keeps the kernel fixed.
    max_iter : int, default=100
        The most iterations in each stage.
    tol : float, default=1e-4
        The gain in log-likelihood at which to stop. Beyond 1,000 rows, an approximate
        likelihood stops at about its own error, and within
        the estimate's sampling error. A smaller `tol` tightens that.
    prediction : {"pointwise", "joint"}, default="pointwise"
        With "pointwise", no row's result depends on the others. Draws are always joint.
    n_neighbors_predict : int, default=60
        The least size of a query's conditioning set.
    n_restarts_optimizer : int, default=0
        Further runs of the first stage, from log-uniform draws inside the bounds.
    copy_X_train : bool, default=True
        Whether to keep a copy of the training data, rather than a reference.
    random_state : int, RandomState instance or None, default=None
        Seeds the random ordering and the restarts. Nothing else in `fit` is random.
    n_jobs : int or None, default=-1
        The number of threads. Results do not depend on it.
    backend : {"threads", "dask"}, default="threads"
        "dask" runs the work per block and per query on the current client.
    verbose : int, default=0
        1 shows progress bars.

    Attributes
    ----------
    estimators_ : list of two VecchiaGeneralizedRegressor
        Only for a hurdle. The first predicts the probability that `y` is positive, and the
        second `y` given that it is. They then hold what describes a single field, such as
        `X_train_`, `coef_cov_`, `history_` and `approximation_`.
    kernel_ : Kernel
        The kernel with its estimated hyperparameters; for a hurdle, a `CompoundKernel`.
    likelihood_params_ : dict
        Whichever the likelihood has of "dispersion", "precision", "power" and
        "degrees_of_freedom". Student's dispersion is its squared scale. They are always
        estimated, and `summary` gives their standard errors.
    log_marginal_likelihood_value_ : float
        Its approximation, at the estimate.
    intercept_ : float or ndarray of shape (2,)
        The constant of the latent mean, or of each of a hurdle's.
    coef_ : ndarray of shape (n_terms,) or (2, n_terms)
        Its other coefficients.
    X_train_ : ndarray of shape (n_samples, n_features)
        The training rows, as floats, without those that were dropped.
    y_train_ : ndarray of shape (n_samples,)
        Their targets.
    coef_names_ : ndarray of shape (n_terms,)
        The name of each entry of `coef_`.
    coef_cov_ : ndarray of shape (n_estimates, n_estimates)
        The covariance of the intercept, unless ``mean="zero"``, followed by `coef_`.
    n_iter_ : int
        The optimiser's iterations on the full data.
    history_ : list of dict
        Per stage: ``n_neighbors``, ``kernel``, ``log_marginal_likelihood``, ``n_iter``.
    n_features_in_ : int
        Number of columns seen by `fit`.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Their names, if `X` had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_vecchia import VecchiaGeneralizedRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 6, (1000, 1))
    >>> y = rng.poisson(20 * np.exp(np.sin(X[:, 0])))
    >>> gp = VecchiaGeneralizedRegressor(likelihood="poisson").fit(X, y)
    >>> print(gp.predict([[np.pi]]).round(-1))
    [20.]
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = CONSTRAINTS | {
        "likelihood": [StrOptions({*FAMILIES, *HURDLES})],
        "exposure": [None, Integral, str],
    }
    _when_several = "With a hurdle"
    __metadata_request__predict: ClassVar[dict[str, bool]] = {
        "return_std": True,
        "include_noise": True,
    }

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        likelihood: str = "poisson",
        exposure: int | str | None = None,
        inference: str = "auto",
        n_neighbors: int | Sequence[int] = 30,
        ordering: Any = "maxmin",
        neighbors: Any = "nearest",
        approximation_tol: float | str | None = "auto",
        mean: str = "constant",
        covariates: Sequence[int | str] | slice | None = None,
        optimizer: str | Callable[..., Any] | None = "fisher_scoring",
        max_iter: int = 100,
        tol: float = 1e-4,
        prediction: str = "pointwise",
        n_neighbors_predict: int = 60,
        n_restarts_optimizer: int = 0,
        copy_X_train: bool = True,
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = -1,
        backend: str = "threads",
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.likelihood = likelihood
        self.exposure = exposure
        self.inference = inference
        self.n_neighbors = n_neighbors
        self.ordering = ordering
        self.neighbors = neighbors
        self.approximation_tol = approximation_tol
        self.mean = mean
        self.covariates = covariates
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.tol = tol
        self.prediction = prediction
        self.n_neighbors_predict = n_neighbors_predict
        self.n_restarts_optimizer = n_restarts_optimizer
        self.copy_X_train = copy_X_train
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.backend = backend
        self.verbose = verbose

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Estimate the kernel, the mean and the likelihood. If this fails, nothing changed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates, covariates and any exposure. A row of exposure 0 is dropped.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : float or array-like of shape (n_samples,), default=None
            A row of weight k is the mean of k responses; for "student_t", k divides its
            squared scale, and for "beta" it multiplies the precision. In a hurdle, the row
            counts k times, but k divides the dispersion of a gamma size. 0 drops the row.
            Queries have weight 1.

        Returns
        -------
        self : object
            The fitted regressor.
        """
        with self._fitting(X, y, sample_weight) as watcher:
            self._forget_fit()
            table = read_training_table(self, X)
            responses = _read_responses(y, sample_weight, len(table.values))
            if self.likelihood in HURDLES:
                self._fit_hurdle(table, *responses, watcher)
            else:
                self._fit_field(table, *responses, watcher)
        return self

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows, and keep the kernel. If this fails, nothing has changed.

        The first call is `fit`. Later ones cost and give what one fit to all rows would,
        with each field's `kernel_` and ``optimizer=None``.
        As in the regressor, a column that varies for the first time has the kernel
        estimated again. Whether a hurdle's gamma sizes have a power is kept too.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            New rows, with the same columns. Text may have new levels.
        y : array-like of shape (n_samples,)
            Their responses.
        sample_weight : float or array-like of shape (n_samples,), default=None
            As in `fit`, for these rows.

        Returns
        -------
        self : object
            The updated regressor.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        with self._fitting(X, y, sample_weight) as watcher:
            table = self._fields()[0]._table(X)
            responses = _read_responses(y, sample_weight, len(table.values))
            if self._hurdle is not None:
                self._update_hurdle(self._hurdle, table, *responses, watcher)
                return self
            if self._outcomes.family is FAMILIES["binomial"]:
                warn_of_missing_trials(*responses)
            self._update_field(table, *responses)
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, *, include_noise: bool = True
    ) -> Any:
        """Predict the response's mean, averaged over the uncertain latent field.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.
        return_std : bool, default=False
            Whether to return standard deviations too.
        include_noise : bool, default=True
            True gives that of a new response, which is infinite for "student_t" with at
            most two degrees of freedom. False gives that of its mean.

        Returns
        -------
        y_mean : ndarray of shape (n_queries,)
            The predictive mean.
        y_std : ndarray of shape (n_queries,)
            Only if `return_std`.
        """
        predictive = self._for_means(self._fields()[0]._queries(X))
        mean, variance = predictive.moments()
        if return_std and include_noise:
            variance = variance + predictive.noise()
        return (mean, np.sqrt(variance)) if return_std else mean

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Floats:
        """Predict quantiles of a new response, allowing for the uncertain latent field.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.
        quantiles : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.

        Returns
        -------
        y_quantiles : ndarray of shape (n_queries,) or (n_queries, n_quantiles)
            Whole numbers for counts.
        """
        levels = read_levels(quantiles)
        predictive = self._predictive(X)
        with self._fields()[0]._running():
            values = predictive.quantiles(levels.ravel())
        return values.reshape(len(predictive), *levels.shape)

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | None = 0,
        *,
        include_noise: bool = True,
    ) -> Floats:
        """Draw responses at all queries jointly.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState instance or None, default=0
            An int gives the same draws at every call, on any backend.
        include_noise : bool, default=True
            False draws the responses' means.

        Returns
        -------
        y_samples : ndarray of shape (n_queries, n_samples)
            The draws.
        """
        fields, state = self._fields(), check_random_state(random_state)
        queries = fields[0]._queries(X)
        draws = self._by_field(
            lambda field: field._latent_draws(queries, n_samples, state)
        )
        if not include_noise:
            return self._means_given(queries, draws)
        generator = np.random.default_rng(draw_seed(state))
        responses: Any = 1.0
        for field, latent in zip(fields, draws, strict=True):
            data, shapes = field._outcomes, field._model.parameters.shapes
            means = data.family.link.inverse(latent + data.offsets(queries)[:, None])
            responses *= data.family.draw(means, shapes, generator)
        return responses

    def log_marginal_likelihood(
        self,
        theta: ArrayLike | None = None,
        eval_gradient: bool = False,
        clone_kernel: bool = True,
    ) -> Any:
        """Evaluate the approximate log-likelihood. A hurdle's is the sum of its fields'.

        Parameters
        ----------
        theta : array-like of shape (n_dims,), default=None
            The kernel's free hyperparameters, as in ``kernel_.theta``. None returns
            `log_marginal_likelihood_value_`.
        eval_gradient : bool, default=False
            Whether to return the gradient too. `theta` must then be given.
        clone_kernel : bool, default=True
            False writes `theta` into `kernel_`, as scikit-learn does.

        Returns
        -------
        log_likelihood : float
            -inf if the kernel is not positive definite.
        log_likelihood_gradient : ndarray of shape (n_dims,)
            Only if `eval_gradient`.
        """
        if self._hurdle is None:
            return super().log_marginal_likelihood(theta, eval_gradient, clone_kernel)
        if theta is None:
            return sum(
                part.log_marginal_likelihood(None, eval_gradient)
                for part in self._fields()
            )
        n_dims = sum(part.kernel_.n_dims for part in self._fields())
        results = self._log_likelihoods(
            read_theta(theta, n_dims), eval_gradient, clone_kernel
        )
        if not eval_gradient:
            return sum(results)
        values, gradients = zip(*results, strict=True)
        return sum(values), np.concatenate(gradients)

    def summary(self) -> Summary:
        """Tabulate the estimates, their standard errors and the convergence, by field.

        Returns
        -------
        summary : str
            Text that also displays as a table in a notebook.
        """
        if self._hurdle is None:
            return super().summary()
        return joined(hurdles.TITLES, [part.summary() for part in self._fields()])

    def _fit_field(
        self, table: Table, y: Floats, weights: Floats, watcher: Watcher
    ) -> None:
        family = FAMILIES[self.likelihood]
        if self.exposure is not None and family.link is not LOG:
            raise ValueError(
                f"exposure multiplies a mean under the log link, which likelihood="
                f"{family.name!r} does not have. Pass trials or precisions as sample_weight."
            )
        data = OutcomeData.of(self, family, table, y, weights)
        if family.shapes(1.0):  # a count's noise is known without variation
            warn_of_constant_targets(data.y)
        if family is FAMILIES["binomial"]:
            warn_of_missing_trials(y, weights)
        self._fit_data(data, watcher)
        warn_of_overdispersion(self._model)

    def _fit_hurdle(
        self, table: Table, y: Floats, weights: Floats, watcher: Watcher
    ) -> None:
        parts = self._new_parts(2)
        if self.copy_X_train:
            table = table._replace(values=table.values.copy())
        hurdles.fit(HURDLES[self.likelihood], parts, table, y, weights, watcher)
        self._publish_hurdle(parts)

    def _update_hurdle(
        self, hurdle: Hurdle, table: Table, y: Floats, weights: Floats, watcher: Watcher
    ) -> None:
        parts = [part._snapshot(self.backend) for part in self.estimators_]
        hurdles.update(hurdle, parts, table, y, weights, watcher)
        self._publish_hurdle(parts)

    def _publish(self, model: Model, stages: list[Stage]) -> None:
        super()._publish(model, stages)
        self.likelihood_params_ = model.response_parameters()

    def _publish_hurdle(self, parts: list[Self]) -> None:
        total = sum(part.log_marginal_likelihood_value_ for part in parts)
        self._publish_parts(parts, float(total))
        self.likelihood_params_ = dict(parts[1].likelihood_params_)

    @property
    def _hurdle(self) -> Hurdle | None:
        """The hurdle that was fitted, whatever `likelihood` has been set to since."""
        if not hasattr(self, "estimators_"):
            return None
        size = self.estimators_[1]._outcomes.family
        return next(
            hurdle for hurdle in HURDLES.values() if isinstance(size, type(hurdle.size))
        )

    def _subjects(self) -> list[str]:
        return hurdles.SUBJECTS

    @property
    def _predicts_normals(self) -> bool:
        return False

    def _predictive(self, X: ArrayLike) -> Mixture | HurdleMixture:
        queries = self._fields()[0]._queries(X)

        def of_field(field: Self) -> Mixture:
            mixture = field._mixture(queries, *field._latent_moments(queries))
            is_idle = mixture.mean == -np.inf  # with no exposure, y is zero for certain
            mean = np.where(is_idle, _LOG_OF_NOTHING, mixture.mean)
            return replace(mixture, mean=mean, variance=mixture.variance * ~is_idle)

        return self._combined(self._by_field(of_field))

    def _for_means(self, queries: Floats) -> Mixture | HurdleMixture:
        """Do as `_predictive` for rows that have been read, and warn of wild means."""
        moments = self._by_field(lambda field: field._latent_moments(queries))
        return self._checked(queries, moments)

    def _checked(
        self, rows: Floats, moments: list[tuple[Floats, Floats]]
    ) -> Mixture | HurdleMixture:
        """Combine each field's latent moments, and warn if the means will mislead."""
        fields = self._fields()
        last = fields[-1]  # only this one can have the log link
        warn_of_far_tails(last._model, *moments[-1], last._outcomes.offsets(rows))
        pairs = zip(fields, moments, strict=True)
        return self._combined(
            [field._mixture(rows, *latent) for field, latent in pairs]
        )

    def _mixture(self, rows: Floats, mean: Floats, variance: Floats) -> Mixture:
        """Describe a single field's responses, given its moments without the offsets."""
        data, shapes = self._outcomes, self._model.parameters.shapes
        kind = Trial if data.family.name == "binomial" else Mixture
        return kind(data.family, shapes, mean + data.offsets(rows), variance)

    def _combined(self, mixtures: list[Any]) -> Mixture | HurdleMixture:
        hurdle = self._hurdle
        return mixtures[0] if hurdle is None else HurdleMixture.of(hurdle, *mixtures)

    def _means_given(self, queries: Floats, draws: list[Floats]) -> Floats:
        """Compute E[y | the fields], which is a product over them."""
        means: Any = 1.0
        for field, latent in zip(self._fields(), draws, strict=True):
            data, shapes = field._outcomes, field._model.parameters.shapes
            means *= data.family.mean(latent + data.offsets(queries)[:, None], shapes)
        return means

    def _outputs(self) -> dict[str, Any]:
        return {}

    def _averages(self, queries: Floats, regions: Regions) -> tuple[Floats, Floats]:
        mean = regions.average(self._for_means(queries).moments()[0])
        if self._hurdle is None and self._outcomes.family.link is IDENTITY:
            with self._predicting(include_noise=True) as predictor:
                return mean, predictor.std_of_averages(queries, regions)
        respond = partial(self._means_given, queries)
        return mean, self._std_of_averages(queries, regions, respond)

    def _left_out(self) -> tuple[Floats, Floats]:
        data = self._fields()[0]._outcomes
        assert data.weights is not None
        moments = self._by_field(lambda field: field._latent_left_out())
        if self._hurdle is not None:
            moments[1] = hurdles.sizes_at_all_rows(self.estimators_, moments[1])
        predictive = self._checked(data.X, moments)
        mean, variance = predictive.moments()
        return mean, np.sqrt(variance + predictive.noise(data.weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = (
            FAMILIES.get(self.likelihood) if isinstance(self.likelihood, str) else None
        )
        tags.target_tags.positive_only = family is None or family.link is not IDENTITY
        return tags


def _read_responses(y: Any, sample_weight: Any, n_rows: int) -> tuple[Floats, Floats]:
    targets = column_or_1d(read_targets(y, n_rows), warn=True)
    weights = read_weights(sample_weight, n_rows)
    warn_of_fill_values(targets[weights > 0, None], ["y"])
    return targets, weights
