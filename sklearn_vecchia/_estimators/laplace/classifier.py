"""The classifier: a latent field for two classes, and several such for more."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

from ..._compiled.jit import Floats
from ..._fitting.watching import Watcher
from ..._input.arrays import unchanged_on_failure
from ..._input.labels import read_labels
from ..._input.tables.table import Table
from ..._model.families import FAMILIES
from ..._prediction.averages import Regions
from ..._sklearn import StrOptions
from ..base import copied_on_read
from ..data.outcomes import OutcomeData, read_weights
from ..data.reading import read_training_table
from ..summary import Summary, joined
from .base import CONSTRAINTS
from .classes import probabilities
from .classes.class_weights import moved, read_class_weight, shifted, weighted_log_odds
from .classes.contests import Contest, class_totals, contests_of, winners
from .classes.probabilities import Moments
from .composite import BaseComposite
from .fields import Fields
from .suspicions import warn_of_weights_by_class

_NO_PROBABILITIES = (
    "one_vs_one gives no probabilities. Fit with multi_class='one_vs_rest'."
)


def _has_probabilities(classifier: Any) -> bool:
    # Once there are fields, they decide: `multi_class` may have been changed since.
    if classifier.__sklearn_is_fitted__():
        is_pairwise = classifier.n_classes_ > 2 and classifier._is_pairwise
    else:
        is_pairwise = classifier.multi_class == "one_vs_one"
    if is_pairwise:
        raise AttributeError(_NO_PROBABILITIES)
    return True


class VecchiaGaussianProcessClassifier(ClassifierMixin, BaseComposite):
    """Gaussian process classification for large data.

    A latent Gaussian field sets the log-odds. It is fitted by expectation propagation or
    Laplace's approximation, with Vecchia's for the field. Whatever
    :class:`~sklearn.gaussian_process.GaussianProcessClassifier` also has means the same
    here: with ``inference="laplace"``, ``mean="zero"`` and enough neighbours, the two give
    the same numbers.

    Parameters
    ----------
    kernel : Kernel, "auto" or None, default=None
        The covariance of the latent field. None is constant x Matérn (nu = 1.5), with a
        length scale per column, started from the data. "auto" goes on from that, and keeps
        whichever of these the penalised likelihood rewards: random effects for text
        columns, cycles, rotation, terms for time or place alone, and a second scale.
        Each field has its own search, and `summary` lists the trials.
    multi_class : {"one_vs_rest", "one_vs_one"}, default="one_vs_rest"
        With more than two classes, fit a field for each class, or for each pair. Pairs
        give no probabilities. The classes' fields share one estimate of the kernel and
        one structure, unless a class's own is clearly better. The guide to responses lists
        the settings that give each its own, and `summary` says which kernels are shared.
    class_weight : dict, "balanced" or None, default=None
        Multiplies each class's predicted probability by its weight, and normalises. A dict
        maps labels to positive numbers, with 1 for any left out. "balanced" is one over
        the class's total `sample_weight`. The fields are estimated without it, so it does
        not change the fitted attributes, `estimators_` or `latent_mean_and_variance`.
    inference : {"auto", "ep", "laplace"}, default="auto"
        Expectation propagation is far closer to the exact posterior than Laplace's
        approximation where classes are cleanly separated or rare.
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
    classes_ : ndarray of shape (n_classes,)
        The labels. With two, the field is the log-odds of the second.
    n_classes_ : int
        Their number.
    estimators_ : list of VecchiaGaussianProcessClassifier
        Only with more than two classes: the binary classifiers. They then hold what
        describes a single field, such as `coef_cov_`, `history_` and `approximation_`.
    kernel_ : Kernel
        The estimated kernel; with more than two classes, a `CompoundKernel`.
    log_marginal_likelihood_value_ : float
        Its approximation at the estimate, averaged over the fields.
    intercept_ : float or ndarray of shape (n_fields,)
        The constant of the latent mean.
    coef_ : ndarray of shape (n_terms,) or (n_fields, n_terms)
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
    >>> from sklearn_vecchia import VecchiaGaussianProcessClassifier
    >>> X = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    >>> y = np.where(np.hypot(*X.T) < 0.7, "lake", "land")
    >>> gp = VecchiaGaussianProcessClassifier().fit(X, y)
    >>> print(gp.predict([[0, 0], [0.9, 0.9]]))
    ['lake' 'land']
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = CONSTRAINTS | {
        "multi_class": [StrOptions({"one_vs_rest", "one_vs_one"})],
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }
    exposure: ClassVar[None] = None
    classes_ = copied_on_read("classes_")
    _when_several = "With more than two classes"
    # These defaults serve stored models and subclasses that are older than `class_weight`.
    class_weight: dict[Any, float] | str | None = None
    _log_class_weights: Floats | None = None
    _is_pairwise = False

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        multi_class: str = "one_vs_rest",
        class_weight: dict[Any, float] | str | None = None,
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
        self.multi_class = multi_class
        self.class_weight = class_weight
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
        """Estimate the kernel and the mean. If this fails, nothing has changed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates.
        y : array-like of shape (n_samples,)
            Labels: numbers, text or truth values.
        sample_weight : float or array-like of shape (n_samples,), default=None
            How many times each row counts. 0 drops it. To favour a class, use
            `class_weight` instead.

        Returns
        -------
        self : object
            The fitted classifier.
        """
        with self._fitting(X, y, sample_weight) as watcher:
            self._forget_fit()
            table = read_training_table(self, X)
            labels = read_labels(y, len(table.values))
            weights = read_weights(sample_weight, len(labels))
            table = table.with_levels_of(weights > 0)
            classes = np.unique(labels[weights > 0])
            if len(classes) < 2:
                raise ValueError(
                    "A classifier needs 2 or more classes, but y has 1 class: "
                    f"{classes.tolist()[0]!r}."
                )
            self.classes_, self.n_classes_ = classes, len(classes)
            self._weigh_classes(labels, weights, np.zeros(len(classes)))
            if len(classes) == 2:
                data = self._outcomes_of(table, (labels == classes[1]) * 1.0, weights)
                self._fit_data(data, watcher)
            else:
                self._fit_many(table, labels, weights, watcher)
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Add rows, and keep the kernels. If this fails, nothing has changed.

        The first call is `fit`, and needs rows of every class. Later ones cost and give
        what one fit to all rows would, with `kernel_` and ``optimizer=None``.
        As in the regressor, a column that varies for the first time has the kernel
        estimated again. ``class_weight="balanced"`` counts all rows so far.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            New rows, with the same columns. Text may have new levels.
        y : array-like of shape (n_samples,)
            Their labels.
        classes : array-like of shape (n_classes,), default=None
            All labels, as scikit-learn's tools pass them. They are only checked.
        sample_weight : float or array-like of shape (n_samples,), default=None
            As in `fit`, for these rows.

        Returns
        -------
        self : object
            The updated classifier.
        """
        with unchanged_on_failure(self):
            if self.__sklearn_is_fitted__():
                self._update(X, y, sample_weight)
            else:
                self.fit(X, y, sample_weight)
            if classes is not None and set(np.ravel(classes)) != set(self.classes_):
                raise ValueError(
                    f"classes is {np.ravel(classes).tolist()}, but the first rows have "
                    f"{self.classes_.tolist()}. They must hold every class, since each "
                    "needs a kernel."
                )
        return self

    def _update(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> None:
        with self._fitting(X, y, sample_weight) as watcher:
            table = self._fields()[0]._table(X)
            labels = read_labels(y, len(table.values))
            weights = read_weights(sample_weight, len(labels))
            if unknown := set(labels[weights > 0].tolist()) - set(
                self.classes_.tolist()
            ):
                raise ValueError(
                    f"y has the new class(es) {sorted(unknown)}, for which there is no "
                    "kernel to keep. Call fit with all rows."
                )
            fitted = [field._outcomes for field in self._fields()]
            self._weigh_classes(labels, weights, class_totals(self._contests(), fitted))
            if self.n_classes_ == 2:
                self._update_field(table, (labels == self.classes_[1]) * 1.0, weights)
            else:
                self._update_many(table, labels, weights, watcher)

    def _weigh_classes(self, labels: Any, weights: Floats, earlier: Floats) -> None:
        """Resolve `class_weight`, given new rows and each class's total before them."""
        warn_of_weights_by_class(labels, weights)
        classes = self.classes_
        totals = earlier + [weights[labels == label].sum() for label in classes]
        self._log_class_weights = read_class_weight(self.class_weight, classes, totals)

    def _outcomes_of(
        self, table: Table, is_second: Floats, weights: Floats
    ) -> OutcomeData:
        return OutcomeData.of(
            self, FAMILIES["binomial"], table, is_second, weights, shares_codes=True
        )

    def _fit_many(
        self, table: Table, labels: Any, weights: Floats, watcher: Watcher
    ) -> None:
        self._is_pairwise = self.multi_class == "one_vs_one"
        contests = self._contests()
        if self.copy_X_train:
            table = table._replace(values=table.values.copy())
        parts = self._new_parts(len(contests))
        for part in parts:  # whose labels are 0 and 1, not the user's
            part.classes_, part.n_classes_ = np.arange(2), 2
            part.class_weight = (
                None  # which an older subclass's `set_params` would refuse
            )
        data = [
            part._outcomes_of(table, *contest.outcomes(self.classes_, labels, weights))
            for part, contest in zip(parts, contests, strict=True)
        ]
        Fields(parts, data, self._subjects(), not self._is_pairwise, watcher).fit()
        self._publish_average(parts)

    def _update_many(
        self, table: Table, labels: Any, weights: Floats, watcher: Watcher
    ) -> None:
        parts = [part._snapshot(self.backend) for part in self.estimators_]
        table = table.with_levels_of(weights > 0, parts[0]._model.data.kinds)
        data = [
            part._with_rows(
                table,
                *contest.outcomes(self.classes_, labels, weights),
                shares_codes=True,
            )
            for part, contest in zip(parts, self._contests(), strict=True)
        ]
        Fields(parts, data, self._subjects(), not self._is_pairwise, watcher).update()
        self._publish_average(parts)

    def _contests(self) -> list[Contest]:
        return contests_of(self.n_classes_, self._is_pairwise)

    def _subjects(self) -> list[str]:
        classes = self.classes_
        return [f"class {contest.title(classes)}" for contest in self._contests()]

    def _publish_average(self, parts: list[Self]) -> None:
        values = [part.log_marginal_likelihood_value_ for part in parts]
        self._publish_parts(parts, float(np.mean(values)))

    def predict(self, X: ArrayLike) -> Any:
        """Predict the most probable class.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.

        Returns
        -------
        labels : ndarray of shape (n_queries,)
            Members of `classes_`.
        """
        log_odds = self._log_odds(self._all_moments(X))
        if self.n_classes_ == 2 or self._is_pairwise:
            return self.classes_[winners(self.n_classes_, log_odds)]
        return self.classes_[log_odds.argmax(axis=1)]

    @available_if(_has_probabilities)
    def predict_proba(self, X: ArrayLike) -> Floats:
        """Predict each class's probability, averaged over the uncertain latent field.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.

        Returns
        -------
        probabilities : ndarray of shape (n_queries, n_classes)
            In the order of `classes_`.
        """
        moments = self._all_moments(X)
        if self._log_class_weights is None:
            chances = probabilities.expected(moments)
        else:
            log_odds = self._log_odds(moments)
            chances = expit(log_odds[:, 0] if self.n_classes_ == 2 else log_odds)
        return chances if chances.ndim == 2 else np.column_stack([1 - chances, chances])

    @available_if(_has_probabilities)
    def sample_proba(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | None = 0,
    ) -> Floats:
        """Draw the probabilities at all queries jointly.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState instance or None, default=0
            An int gives the same draws at every call, on any backend.

        Returns
        -------
        probabilities : ndarray of shape (n_queries, n_classes, n_samples)
            In the order of `classes_`.
        """
        state = check_random_state(random_state)
        queries = self._fields()[0]._queries(X)
        draws = self._by_field(
            lambda field: field._latent_draws(queries, n_samples, state)
        )
        if self._log_class_weights is not None:
            moments = self._moments_at(queries)
            draws = moved(draws, moments, self._weighted(moments))
        if self.n_classes_ == 2:
            return expit(np.stack([-draws[0], draws[0]], axis=1))
        return probabilities.of_values(draws)

    def log_marginal_likelihood(
        self,
        theta: ArrayLike | None = None,
        eval_gradient: bool = False,
        clone_kernel: bool = True,
    ) -> Any:
        """Evaluate the approximate log-likelihood, averaged over the fields.

        Parameters
        ----------
        theta : array-like of shape (n_dims,) or (n_fields * n_dims,), default=None
            Hyperparameters for all fields, or for each in turn. None returns
            `log_marginal_likelihood_value_`.
        eval_gradient : bool, default=False
            Whether to return the gradient too, which needs two classes.
        clone_kernel : bool, default=True
            False writes `theta` into `kernel_`, as scikit-learn does.

        Returns
        -------
        log_likelihood : float
            -inf if the kernel is not positive definite.
        log_likelihood_gradient : ndarray of shape (n_dims,)
            Only if `eval_gradient`.
        """
        if len(self._fields()) == 1:
            return super().log_marginal_likelihood(theta, eval_gradient, clone_kernel)
        if eval_gradient:
            raise NotImplementedError(
                "With more than two classes, take gradients from estimators_."
            )
        if theta is None:
            return self.log_marginal_likelihood_value_
        return float(np.mean(self._log_likelihoods(theta, False, clone_kernel)))

    def latent_mean_and_variance(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Predict the log-odds of the second of two classes, before any `class_weight`.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Query rows.

        Returns
        -------
        latent_mean : ndarray of shape (n_queries,)
            Their mean.
        latent_var : ndarray of shape (n_queries,)
            Their variance, which includes that of the mean's coefficients.
        """
        if len(self._fields()) > 1:
            raise ValueError(
                "Returning the mean and variance of the latent function f is only "
                f"supported for binary classification, received {self.n_classes_} classes. "
                "Ask one of estimators_."
            )
        return super().latent_mean_and_variance(X)

    def summary(self) -> Summary:
        """Tabulate each field's estimates, their standard errors and the convergence.

        Returns
        -------
        summary : str
            Text that also displays as a table in a notebook.
        """
        if len(fields := self._fields()) == 1:
            return super().summary()
        titles = [contest.title(self.classes_) for contest in self._contests()]
        kernels = [field.kernel_ for field in fields]
        for index, field in enumerate(fields):
            if field.n_iter_ and (count := kernels.count(field.kernel_)) > 1:
                titles[index] += (
                    f" ({count} classes share the kernel; errors use this one alone)"
                )
        return joined(titles, [field.summary() for field in fields])

    def _moments_at(self, queries: Floats) -> Moments:
        return self._by_field(lambda field: field._latent_moments(queries))

    def _all_moments(self, X: ArrayLike) -> Moments:
        return self._moments_at(self._fields()[0]._queries(X))

    def _log_odds(self, moments: Moments) -> Floats:
        """Return each contest's predictive log-odds, under any class weights."""
        log_weights = self._log_class_weights
        if log_weights is None:
            log_weights = np.zeros(self.n_classes_)
        return weighted_log_odds(moments, self._contests(), log_weights)

    def _weighted(self, moments: Moments) -> Moments:
        """Shift the fields, so that they average to the weighted probabilities."""
        if self._log_class_weights is None:
            return moments
        return shifted(moments, self._log_odds(moments))

    def _require_means(self) -> None:
        if len(self._fields()) > 1 and self._is_pairwise:
            raise ValueError(_NO_PROBABILITIES)

    def _mean_and_std(self, X: ArrayLike, include_noise: bool) -> tuple[Floats, Floats]:
        return probabilities.mean_and_std(self._weighted(self._all_moments(X)))

    def _draws(
        self, X: ArrayLike, n_samples: int, random_state: Any, include_noise: bool
    ) -> Floats:
        draws = self.sample_proba(X, n_samples, random_state)
        return draws[:, 1] if self.n_classes_ == 2 else draws

    def _outputs(self) -> dict[str, Any]:
        return {"class": self.classes_} if self.n_classes_ > 2 else {}

    def _averages(self, queries: Floats, regions: Regions) -> tuple[Floats, Floats]:
        moments = self._moments_at(queries)
        weighted = self._weighted(moments)

        def respond(draws: list[Floats]) -> Floats:
            return probabilities.of_values(moved(draws, moments, weighted))

        mean = regions.average(probabilities.expected(weighted))
        return mean, self._std_of_averages(queries, regions, respond)

    def _left_out(self) -> tuple[Floats, Floats]:
        moments = self._by_field(lambda field: field._latent_left_out())
        return probabilities.mean_and_std(self._weighted(moments))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if isinstance(self.class_weight, dict):
            # skops reads the key False back as True. As keys, 0 and 1 are equal to them.
            state["class_weight"] = {
                int(label) if isinstance(label, bool | np.bool_) else label: weight
                for label, weight in self.class_weight.items()
            }
        return state
