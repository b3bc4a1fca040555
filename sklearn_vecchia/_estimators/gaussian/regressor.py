"""The regressor: its parameters, and what only Gaussian noise allows."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import Tags, check_random_state, check_scalar

from ..._backends import Backend
from ..._compiled.jit import Floats
from ..._covariance.binding import has_targets
from ..._fitting.stages import Stage
from ..._fitting.starts import prior_kernel
from ..._fitting.watching import Watcher
from ..._input.arrays import is_dask_array, read_levels
from ..._input.tables.table import read_numbers
from ..._model.predictive.transformed import TransformedNormal
from ..._model.transforms import LOG, Transforms
from ..._prediction.averages import Regions
from ..._sklearn import check_parameters
from ..._solvers.interface import Evaluation
from ..._solvers.response.factor import inverse_cholesky
from .. import parameters
from ..base import BaseVecchia
from ..data.reading import read_by_use
from ..data.roles import ColumnRoles
from ..data.training import DEFAULT_ALPHA, TrainingData, bound_kernel
from ..messages import warn_of_early_kernel
from ..model import Model
from ..predictor import Predictor
from ..targets.correlated import CorrelatedData
from ..targets.criterion import evaluated, information
from ..targets.data import StackedData
from ..targets.fit import fit_targets
from ..targets.predictor import predictor_of
from ..targets.values import filled, left_out, r2_of_present
from . import transformed
from .update import update_gaussian


class VecchiaGaussianProcessRegressor(MultiOutputMixin, RegressorMixin, BaseVecchia):
    """Gaussian process regression for large data, by Vecchia's approximation.

    The points are put in order, each is conditioned on its nearest earlier neighbours,
    and points that share neighbours are grouped (Guinness 2018). Where that is
    measurably far from the exact model, the approximation is refined. Whatever
    :class:`~sklearn.gaussian_process.GaussianProcessRegressor` also has means the same
    here: with ``mean="zero"`` and enough neighbours, the two give the same numbers.

    Parameters
    ----------
    kernel : Kernel, "auto" or None, default=None
        Any scikit-learn kernel on numeric rows. None is constant x Matérn + white
        noise, with a length scale per column and the smoothness estimated. Its starts
        and bounds come from the data, so units do not matter. Before `fit`, None is
        scikit-learn's default prior. "auto" starts from None and tries random effects,
        cycles, rotation, further terms and varying parameters; `summary` lists them.
    n_neighbors : int or increasing sequence of int, default=30
        The size of the likelihood's conditioning sets before grouping, at most 5,000. A
        sequence fits in stages, each started from the last. On large data, a count of up
        to 30 is lowered where `approximation_tol` allows.
    ordering : str or ordering object, default="maxmin"
        "maxmin", "approximate_maxmin", "random", "coordinate", "middle_out", "none",
        or an object whose ``fit(X)`` sets ``order_``: see
        :mod:`sklearn_vecchia.ordering`. For large data with many relevant columns, the
        default ordering and search are approximate; the objects are always exact.
    neighbors : "nearest" or neighbours object, default="nearest"
        An object's ``fit(X_ordered)`` sets ``indices_``: see
        :mod:`sklearn_vecchia.neighbors`.
    grouping : bool or grouping object, default=True
        An object's ``fit(indices)`` sets ``labels_``: see
        :mod:`sklearn_vecchia.grouping`.
    approximation_tol : float, "auto" or None, default="auto"
        The share by which the latent field's RMSE may exceed the exact model's. The
        estimator measures that, and adds what it takes: inducing points, better or more
        neighbours, or the latent core. If a cost cap stops it, it gives an
        :class:`~sklearn_vecchia.exceptions.ApproximationWarning`. None adds nothing
        unasked, and so is the paper's method. "auto" is 0.05, or None if `ordering`,
        `neighbors` or `grouping` was changed.
    n_inducing : int or "auto", default="auto"
        The number of inducing points, or fewer if the kernel's rank is lower. 0 is none.
    mean : {"constant", "zero", "linear"}, default="constant"
        The mean, estimated by generalised least squares. "linear" is linear in the
        coordinates; on a sphere, in the three Cartesian ones.
    covariates : array-like of int or str, slice or None, default=None
        Columns of `X` that enter the mean linearly and that the kernel does not see,
        unless it asks for one by name. Collinear ones get the coefficients of
        minimum norm.
    criterion : {"ml", "reml"}, default="ml"
        Maximum likelihood, or restricted maximum likelihood.
    optimizer : {"fisher_scoring", "fmin_l_bfgs_b"}, callable or None, \
default="fisher_scoring"
        The named optimisers also try starts derived from the data. A callable is
        called as ``optimizer(objective, initial_theta, bounds)``, as in scikit-learn,
        and again whenever the neighbours are refreshed. None keeps the kernel fixed.
    max_iter : int, default=100
        The most iterations in each stage.
    tol : float, default=1e-4
        Fisher scoring stops when a step would add less than this to the
        log-likelihood, and L-BFGS-B when one has added a thousandth of it. Beyond 1,000
        rows, an approximate likelihood stops at about its own error, and within
        the estimate's sampling error. A smaller `tol` tightens that.
    prediction : {"pointwise", "joint"}, default="pointwise"
        "pointwise" conditions each query on training points alone, so no row's
        result depends on the others. "joint" also conditions on earlier queries, which
        is better inside large gaps. `sample_y` and `return_cov` are always joint.
    n_neighbors_predict : int, default=60
        The least size of a query's conditioning set, at most 5,000. In the joint
        distribution it counts training points and earlier queries together.
    alpha : float or array-like of shape (n_samples,), default=1e-10
        Added to the diagonal of the training covariance. With ``kernel=None`` the
        default is left out, since that kernel has a noise floor in the units of `y`. So it
        is for correlated targets, if their kernel has noise.
    n_restarts_optimizer : int, default=0
        Further runs of the first stage, from log-uniform draws inside the bounds.
    normalize_y : bool, default=False
        Whether to centre and scale each target for the fit. `kernel_` and `alpha` are
        then in the scaled units.
    transform_y : {"log", "power"} or None, default=None
        For skewed targets: the process models log y, or a power of y that is estimated by
        the likelihood. "power" is Box-Cox for a positive target, and otherwise
        Yeo-Johnson. Predictions, draws and the log-likelihood are those of `y` itself. The
        kernel, `alpha` and the mean's coefficients describe the transformed target. See
        :doc:`/guide/skewed`.
    copy_X_train : bool, default=True
        Whether to keep a copy of the training data, rather than a reference.
    n_targets : int or None, default=None
        The number of targets of the prior. `fit` checks `y` against it.
    random_state : int, RandomState instance or None, default=None
        Seeds the random ordering and the restarts. Nothing else in `fit` is random.
    n_jobs : int or None, default=-1
        The number of threads: -1 is all cores, or all that a joblib worker was
        allotted. Results do not depend on it.
    backend : {"threads", "dask"}, default="threads"
        "dask" runs on the current :class:`distributed.Client`.
    verbose : int, default=0
        1 shows progress bars.
    targets : {"independent", "correlated"}, default="independent"
        How the columns of `y` are related. Independent ones share the kernel. With
        "correlated" (cokriging), each term of the kernel's sum, noise included, gets a
        covariance matrix between the targets, in place of its constant factor. To choose
        that matrix or its rank, multiply the term by a
        :class:`~sklearn_vecchia.kernels.Coregion`, as `kernel_` then does.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel with its estimated hyperparameters.
    log_marginal_likelihood_value_ : float
        The maximised criterion, summed over targets, with the Jacobian of `transform_y`.
    X_train_ : ndarray of shape (n_samples, n_features)
        The training rows, as floats.
    y_train_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        The training targets, after any `transform_y` and `normalize_y`.
    power_ : float or ndarray of shape (n_targets,)
        Each target's power, only with ``transform_y="power"``. 1 is no transform, and 0 is
        a logarithm.
    intercept_ : float or ndarray of shape (n_targets,)
        The constant of the mean, in the units of `y` after any `transform_y`.
    coef_ : ndarray of shape (n_terms,) or (n_targets, n_terms)
        The mean's coefficients: coordinates if it is linear, then covariates.
        That need not be the order of the columns: see `coef_names_`.
    coef_names_ : ndarray of shape (n_terms,)
        The name of each entry of `coef_`. Unnamed columns are "x0", "x1" and so on.
    coef_cov_ : ndarray of shape (n_estimates, n_estimates) or \
(n_estimates, n_estimates, n_targets)
        The covariance of the intercept, unless ``mean="zero"``, followed by `coef_`.
    target_correlation_ : ndarray of shape (n_targets, n_targets)
        The correlations of the targets on one row, under all terms and the noise. Only
        with ``targets="correlated"``.
    n_iter_ : int
        The optimiser's iterations on the full data, over all stages.
    history_ : list of dict
        Per stage: ``n_neighbors``, ``kernel``, ``log_marginal_likelihood``, ``n_iter``.
        The last includes any refinement.
    n_features_in_ : int
        Number of columns seen by `fit`.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Their names, if `X` had any.

    Notes
    -----
    `prediction`, `n_neighbors_predict`, `n_jobs`, `backend` and `verbose` may be
    changed with `set_params` after `fit`.

    `order_`, `neighbors_`, `groups_` and `inverse_cholesky` describe the paper's
    approximation, before any refinement. `approximation_` says what was added. With
    correlated or missing targets, they count the values that `y` has, row by row.

    If some location has more rows than both `n_neighbors` and 30, the likelihood treats
    repeats exactly, and approximates only the locations' means. It is then sharper than
    the factor that `inverse_cholesky` returns. This needs the built-in steps, compiled
    kernels, and the same noise on every row.

    References
    ----------
    Guinness, J. (2018). Permutation and grouping methods for sharpening Gaussian
    process approximations. Technometrics 60(4). doi:10.1080/00401706.2018.1437476

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_vecchia import VecchiaGaussianProcessRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (20_000, 2))
    >>> y = np.sin(X[:, 0]) * np.cos(X[:, 1]) + rng.normal(0, 0.1, len(X))
    >>> gp = VecchiaGaussianProcessRegressor().fit(X, y)
    >>> mean, std = gp.predict([[1.6, 3.1]], return_std=True)
    >>> print(f"{mean[0]:.1f} +/- {std[0]:.1f}")
    -1.0 +/- 0.1
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = parameters.CONSTRAINTS
    targets = "independent"  # for subclasses and stored models that are older than it
    # With metadata routing on, a pipeline then passes these along without being asked.
    __metadata_request__predict: ClassVar[dict[str, bool]] = {
        "return_std": True,
        "return_cov": True,
        "include_noise": True,
    }
    # The default serves stored models and subclasses that are older than this parameter.
    transform_y: str | None = None

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        n_neighbors: int | Sequence[int] = 30,
        ordering: Any = "maxmin",
        neighbors: Any = "nearest",
        grouping: Any = True,
        approximation_tol: float | str | None = "auto",
        n_inducing: int | str = "auto",
        mean: str = "constant",
        covariates: Sequence[int | str] | slice | None = None,
        criterion: str = "ml",
        optimizer: str | Callable[..., Any] | None = "fisher_scoring",
        max_iter: int = 100,
        tol: float = 1e-4,
        prediction: str = "pointwise",
        n_neighbors_predict: int = 60,
        alpha: ArrayLike = DEFAULT_ALPHA,
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        transform_y: str | None = None,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = -1,
        backend: str = "threads",
        verbose: int = 0,
        targets: str = "independent",
    ) -> None:
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.ordering = ordering
        self.neighbors = neighbors
        self.grouping = grouping
        self.approximation_tol = approximation_tol
        self.n_inducing = n_inducing
        self.mean = mean
        self.covariates = covariates
        self.criterion = criterion
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.tol = tol
        self.prediction = prediction
        self.n_neighbors_predict = n_neighbors_predict
        self.alpha = alpha
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.transform_y = transform_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.backend = backend
        self.verbose = verbose
        self.targets = targets

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the kernel and the mean. If this fails, nothing has changed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates. Dates are read as days since 1970, periods by
            their start, and durations as days. Text may be a covariate, or go to
            a `Categorical` kernel.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets, each with its own mean. In two dimensions, NaN is a missing value.
        noise_variance : float or array-like of shape (n_samples,), default=None
            Each row's known error variance, in the units of `y` squared. Unlike an
            array `alpha`, cross-validation splits it with the rows. With `transform_y`, it
            is multiplied by the transform's squared slope at the row's value.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Precisions, not repeat counts: each divides its row's `WhiteKernel` noise.
            A row of weight 0 is dropped, also from `X_train_`. Queries have weight 1.

        Returns
        -------
        self : object
            The fitted regressor.
        """
        with self._fitting(X, y, sample_weight) as watcher:
            data = TrainingData.read(self, X, y, noise_variance, sample_weight)
            self._fit_data(data, watcher)
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Add rows, and keep the kernel. If this fails, nothing has changed.

        The first call is `fit`. After later ones, the model is that of one fit to all rows
        with `kernel_` and ``optimizer=None``, within `approximation_tol`. The mean is
        updated, `normalize_y` keeps its first centre and scale, and `transform_y` its first
        power. In large data, a few rows cost a small share of such a fit.

        If `y` or a column of `X` has been constant so far and now varies, the kernel knows
        nothing of it. It is then estimated again, once, from all rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            New rows, with the same columns. Text may have new levels.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        noise_variance : float or array-like of shape (n_samples,), default=None
            As in `fit`, for these rows.
        sample_weight : float or array-like of shape (n_samples,), default=None
            As in `fit`, for these rows.

        Returns
        -------
        self : object
            The updated regressor.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, noise_variance, sample_weight)
        with self._fitting(X, y, sample_weight) as watcher:
            old = self._model.data
            data = old.with_more(self, self._table(X), y, noise_variance, sample_weight)
            if old.first_varies_in(data, self):
                data = transformed.with_new_powers(self, data.restarted(self))
                self._fit_data(data, watcher)
                return self
            model, stages = update_gaussian(self, data)
            warn_of_early_kernel(self._model)
            self._report(model, stages)
            self._publish(model, stages)
        return self

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = True,
    ) -> Any:
        """Predict from the fitted model or, before `fit`, from the prior.

        The uncertainty includes that of the mean's coefficients (universal kriging).

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows. With ``backend="dask"``, a Dask array gives lazy Dask arrays in
            pointwise mode.
        return_std : bool, default=False
            Whether to return standard deviations too. Joint ones are exact for up to
            4,096 queries, and estimated to about 0.3% (root mean square) beyond.
        return_cov : bool, default=False
            Whether to return the joint covariance too, for at most 20,000 queries.
            The mean is then the joint one.
        include_noise : bool, default=True
            False leaves out the `WhiteKernel` terms, and so describes the latent field.
            With `transform_y`, it describes the expected `y` given that field.

        Returns
        -------
        y_mean : ndarray of shape (n_queries,) or (n_queries, n_targets)
            The predictive mean. With `transform_y`, it is not the median.
        y_std : ndarray of shape (n_queries,) or (n_queries, n_targets)
            Only if `return_std`.
        y_cov : ndarray of shape (n_queries, n_queries) or \
(n_queries, n_queries, n_targets)
            Only if `return_cov`.
        """
        if return_std and return_cov:
            raise RuntimeError(
                "At most one of return_std or return_cov can be requested."
            )
        with self._running() as backend:
            is_pointwise = self.prediction == "pointwise" and not return_cov
            if is_pointwise and backend.is_remote and is_dask_array(X):
                return self._predict_lazily(X, return_std, include_noise, backend)
            queries, predictor = self._predictor(X, include_noise, backend)
            if return_cov:
                return predictor.mean_and_covariance(queries)
            if self.prediction == "joint":
                return predictor.joint(queries, return_std)
            return predictor.pointwise(queries, return_std)

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Floats:
        """Predict quantiles of a new observation, in the units of `y`.

        Each is the normal quantile, mapped back through any `transform_y`.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.
        quantiles : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.

        Returns
        -------
        y_quantiles : ndarray of shape (n_queries,) or (n_queries, n_quantiles)
            With several targets, they are the second axis.
        """
        levels, moments = read_levels(quantiles), self._normal_moments(X)
        with self._running():
            return transformed.quantiles_of_y(self._transforms(), *moments, levels)

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | None = 0,
        *,
        include_noise: bool = True,
    ) -> Floats:
        """Draw from the joint distribution given the data or, before `fit`, from the prior.

        The time is linear in the number of queries. Equal rows get equal latent values.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState instance or None, default=0
            An int gives the same draws at every call, on any backend.
        include_noise : bool, default=True
            False leaves out the `WhiteKernel` terms, and so draws the latent field.
            With `transform_y`, it draws the expected `y` given that field.

        Returns
        -------
        y_samples : ndarray of shape (n_queries, n_samples) or \
(n_queries, n_targets, n_samples)
            The draws.
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=0)
        seed = parameters.draw_seed(check_random_state(random_state))
        with self._running() as backend:
            queries, predictor = self._predictor(X, include_noise, backend)
            return predictor.sample(queries, int(n_samples), seed)

    def predict_missing(self, return_std: bool = False) -> Any:
        """Fill in the missing values of the training targets.

        Each is predicted from all the others. Unlike `predict`, that uses the noise which
        correlated targets share on one row.

        Parameters
        ----------
        return_std : bool, default=False
            Whether to return standard deviations too.

        Returns
        -------
        y_filled : ndarray of the shape of `y_train_`
            In the order and the units of `y`, without rows that `fit` dropped.
        y_std : ndarray of the same shape
            Only if `return_std`. It has the row's noise, and is 0 where `y` has a value.
        """
        with self._running() as backend:
            mean, std = filled(self._fitted_model(), self.n_neighbors_predict, backend)
            mean, std = transformed.moments_of_y(self._transforms(), mean, std)
        return (mean, std) if return_std else mean

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Compute the coefficient of determination, R².

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Test rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their true targets. In two dimensions, NaN is a missing value.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights.

        Returns
        -------
        score : float
            The mean over the targets, each on the rows that have it. A target with fewer
            than two of those is left out.
        """
        if self.__sklearn_is_fitted__():
            self._model.data.check_targets(y)
        return r2_of_present(y, self.predict(X), sample_weight)

    def inverse_cholesky(self) -> sparse.csr_array:
        """Compute the sparse factor that defines the approximation.

        Returns
        -------
        factor : sparse CSR array of shape (n_samples, n_samples)
            Lower triangular, with rows and columns in the order `order_`.
            ``factor.T @ factor`` approximates the inverse of the training covariance,
            noise included.
        """
        model = self._fitted_model()
        with self._running():
            return inverse_cholesky(model.data.dataset, model.kernel, model.structure)

    def _fit_model(
        self, data: TrainingData, watcher: Watcher
    ) -> tuple[Model, list[Stage]]:
        return fit_targets(self, data, watcher)

    def _publish(self, model: Model, stages: list[Stage]) -> None:
        super()._publish(model, stages)
        self.__dict__.pop("target_correlation_", None)
        if isinstance(data := model.data, CorrelatedData):
            coordinates = data.roles.coordinates(data.X)
            parts = data.parts.updated(model.kernel)
            self.target_correlation_ = parts.correlation(coordinates)
        self.__dict__.pop("power_", None)
        if data.transforms is not None and data.transforms.by_target[0].kind != LOG:
            powers = [transform.power for transform in data.transforms.by_target]
            self.power_ = np.array(powers) if len(powers) > 1 else powers[0]

    def _evaluated(
        self, kernel: Kernel, gradient: bool, backend: Backend
    ) -> Evaluation:
        if isinstance(self._model.data, StackedData):
            return evaluated(self._model, kernel, gradient, backend)
        return super()._evaluated(kernel, gradient, backend)

    def _information(self) -> Floats:
        if not isinstance(self._fitted_model().data, CorrelatedData):
            return super()._information()
        with self._running() as backend:
            return information(self._model, backend)

    def _transforms(self) -> Transforms | None:
        if self.__sklearn_is_fitted__():
            return self._model.data.transforms
        return transformed.prior_transforms(self.transform_y, self.n_targets or 1)

    def _normal_moments(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Predict the mean and std of a new observation, after any transform."""
        with self._running() as backend:
            queries, predictor = self._normal_predictor(X, True, backend)
            is_joint = self.prediction == "joint"
            return (predictor.joint if is_joint else predictor.pointwise)(queries, True)

    @property
    def _predicts_normals(self) -> bool:
        return self._transforms() is None

    def _predictive(self, X: ArrayLike) -> TransformedNormal:
        transforms = self._transforms()
        assert transforms is not None
        return TransformedNormal.of(transforms.by_target, *self._normal_moments(X))

    def _averages(self, queries: Floats, regions: Regions) -> tuple[Floats, Floats]:
        with self._predicting(include_noise=False) as predictor:
            of_y = self._in_units_of_y(predictor)
            if isinstance(of_y, transformed.TransformedPredictor):
                return of_y.averages(queries, regions, self.prediction == "joint")
            predict = (
                predictor.joint if self.prediction == "joint" else predictor.pointwise
            )
            mean = regions.average(predict(queries, return_std=False))
            return mean, predictor.std_of_averages(queries, regions)

    def _left_out(self) -> tuple[Floats, Floats]:
        with self._running():
            return transformed.moments_of_y(
                self._transforms(), *self._normal_left_out()
            )

    def _left_out_quantiles(self, levels: Floats) -> Floats:
        with self._running():
            moments = self._normal_left_out()
            return transformed.quantiles_of_y(self._transforms(), *moments, levels)

    def _normal_left_out(self) -> tuple[Floats, Floats]:
        if isinstance(self._fitted_model().data, StackedData):
            with self._running() as backend:
                return left_out(self, self._model, backend)
        with self._predicting(include_noise=False) as predictor:
            rows = self._model.readings()
            return predictor.held_out(rows, self._model.covariance, rows.noise)

    def _predict_lazily(
        self, X: Any, return_std: bool, include_noise: bool, backend: Backend
    ) -> Any:
        stand_in = np.zeros((1, *X.shape[1:]))
        if not self.__sklearn_is_fitted__():
            _, prior = self._predictor(stand_in, include_noise, backend)
            return prior.lazy_pointwise(X, read_numbers, return_std)
        self._with_known_columns(stand_in)
        predictor = predictor_of(
            self._model, self.n_neighbors_predict, include_noise, backend
        )
        of_y = self._in_units_of_y(predictor)
        return of_y.lazy_pointwise(X, self._model.reader.queries, return_std)

    def _predictor(
        self, X: ArrayLike, include_noise: bool, backend: Backend
    ) -> tuple[Floats, Predictor | transformed.TransformedPredictor]:
        queries, predictor = self._normal_predictor(X, include_noise, backend)
        return queries, self._in_units_of_y(predictor)

    def _in_units_of_y(
        self, predictor: Predictor
    ) -> Predictor | transformed.TransformedPredictor:
        if (transforms := self._transforms()) is None:
            return predictor
        hidden = transformed.HiddenNoise.of(predictor, getattr(self, "_model", None))
        return transformed.TransformedPredictor(predictor, transforms, hidden)

    def _normal_predictor(
        self, X: ArrayLike, include_noise: bool, backend: Backend
    ) -> tuple[Floats, Predictor]:
        options = (self.n_neighbors_predict, include_noise, backend)
        if self.__sklearn_is_fitted__():
            return self._queries(X), predictor_of(self._model, *options)
        check_parameters(self)
        if has_targets(self.kernel):
            self._fitted_model()  # which raises, since no y has yet said what they are
        table = read_by_use(self, X)
        roles = ColumnRoles.of(self, table.names, len(table.kinds))
        kernel = prior_kernel(bound_kernel(self.kernel, table, roles))
        n_columns, n_targets = len(roles.seen(len(table.kinds))), self.n_targets or 1
        return table.values, Predictor.of_prior(
            kernel, roles, n_columns, n_targets, *options
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags
