"""An estimated covariance between a few levels: targets, sensors or fidelities."""

from numbers import Integral
from typing import Any, ClassVar, Self, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from .._compiled.jit import Floats, Integers
from .._public import StoredByPublicName
from ._geometry import both_sides, positive_numbers
from ._linear import PartlyLinear

MOST_LEVELS = 32  # a pass differentiates by each pair of them
_FIRST_LOADING = 0.5  # since a low rank has no gradient at zero


class Coregion(StoredByPublicName, PartlyLinear):
    """A covariance matrix between the levels of one column.

    Inside :class:`Columns` and times another kernel, it gives each level a field of its
    own variance, and estimates how the fields are correlated. A sum of such terms is the
    linear model of coregionalisation. It needs no constant factor. Outside any `Columns`,
    its levels are the targets of a regressor with ``targets="correlated"``.

    Parameters
    ----------
    rank : int or None, default=None
        The number of factors that the levels share, beside one of its own for each. None
        allows any correlations.
    variance : float or array-like of shape (n_levels,), default=1.0
        Each level's variance. The estimators give every level one of its own.
    variance_bounds : pair of floats, one per level, or "fixed", default=(1e-8, 1e8)
        The limits of `variance`.
    loadings : array-like or None, default=None
        The correlation matrix is F F', scaled to a unit diagonal, where F holds the
        hyperbolic sines of these, row by row. With no `rank`, they lie below a diagonal of
        ones, and two levels have the correlation ``tanh(loadings[0])``. With one, they lie
        on and below the diagonal of `rank` columns, beside an identity matrix.
    loadings_bounds : pair of floats or "fixed", default=(-6, 6)
        The limits of `loadings`, which are in `theta` as they are.
    levels : array-like of shape (n_levels,) or None, default=None
        The column's values, in increasing order, at most 32. The estimators find them, and
        code text as 0, 1 and so on in alphabetical order. For scikit-learn's own, None
        stands for those codes. Any other value is an error.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_vecchia.kernels import Coregion
    >>> Coregion(variance=[1.0, 4.0], loadings=[np.arctanh(-0.5)]).covariance.round(3)
    array([[ 1., -1.],
           [-1.,  4.]])
    """

    _linear_units: ClassVar[dict[str, float]] = {"loadings": 1.0}

    def __init__(
        self,
        rank: int | None = None,
        *,
        variance: ArrayLike = 1.0,
        variance_bounds: Any = (1e-8, 1e8),
        loadings: ArrayLike | None = None,
        loadings_bounds: Any = (-6.0, 6.0),
        levels: ArrayLike | None = None,
    ) -> None:
        self.rank = rank
        self.variance = variance
        self.variance_bounds = variance_bounds
        self.loadings = loadings
        self.loadings_bounds = loadings_bounds
        self.levels = levels

    @property
    def hyperparameter_loadings(self) -> Hyperparameter:
        """The specification of `loadings`."""
        size = len(self._places()[0])
        return Hyperparameter("loadings", "numeric", self.loadings_bounds, size)

    @property
    def hyperparameter_variance(self) -> Hyperparameter:
        """The specification of `variance`."""
        return Hyperparameter("variance", "numeric", self.variance_bounds, self._size)

    @property
    def covariance(self) -> Floats:
        """The matrix between the levels, of shape (n_levels, n_levels)."""
        root = self._root()
        return root @ root.T

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Compute the covariance between rows.

        Parameters
        ----------
        X : array-like of shape (n_samples_X, 1)
            Levels.
        Y : array-like of shape (n_samples_Y, 1), default=None
            Other levels. None stands for `X`.
        eval_gradient : bool, default=False
            Whether to differentiate by `theta` too. `Y` must then be None.

        Returns
        -------
        K : ndarray of shape (n_samples_X, n_samples_Y)
            The covariances.
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Their derivatives, if `eval_gradient` is True.
        """
        left, right = map(self._weights, both_sides(X, Y, eval_gradient))
        matrix = left @ self.covariance @ right.T
        if not eval_gradient:
            return matrix
        changes = {
            name: [left @ change @ right.T for change in listed]
            for name, listed in self._changes().items()
        }
        return matrix, self._stacked(matrix.shape, changes)

    def diag(self, X: ArrayLike) -> Floats:
        """Compute the variance at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1)
            Levels.

        Returns
        -------
        variances : ndarray of shape (n_samples,)
            The diagonal of ``self(X)``.
        """
        weights = self._weights(np.atleast_2d(X))
        return np.einsum("is,st,it->i", weights, self.covariance, weights)

    def is_stationary(self) -> bool:
        """Tell that the variance depends on the level."""
        return False

    @property
    def _size(self) -> int:
        return int(np.size(self.variance))

    def _levels(self) -> Floats:
        if self.levels is None:
            return np.arange(float(self._size))
        levels = np.asarray(self.levels, dtype=float)
        if levels.shape != (self._size,) or not (np.diff(levels) > 0).all():
            raise ValueError(
                f"levels must be {self._size} increasing number(s), one for each variance, "
                f"got {self.levels!r}."
            )
        return levels

    def _weights(self, X: Floats) -> Floats:
        """Say how much of each level's field each row has."""
        if X.shape[1] != 1:
            raise ValueError(
                f"Coregion reads one column, but was given {X.shape[1]}. Name that column, "
                "as in Columns(Coregion(), column)."
            )
        is_level = self._levels() == X
        if not (is_known := is_level.any(axis=1)).all():
            raise ValueError(
                f"Coregion has the levels {self._levels().tolist()}, and knows nothing of "
                f"{X[is_known.argmin(), 0]:g}."
            )
        return is_level.astype(float)

    def _places(self) -> tuple[Integers, Integers]:
        """Return the rows and the columns of the loadings in F."""
        if self.rank is None:
            return np.tril_indices(self._size, -1)
        if not isinstance(self.rank, Integral) or self.rank < 0:
            raise ValueError(f"rank must be None or a count, got {self.rank!r}.")
        return np.tril_indices(self._size, 0, min(self.rank, self._size - 1))

    def _linear_theta(self, name: str = "loadings") -> Floats:
        rows, columns = self._places()
        if self.loadings is None:
            return _FIRST_LOADING * (rows == columns)
        loadings = np.ravel(self.loadings).astype(float)
        if len(loadings) != len(rows) or not np.isfinite(loadings).all():
            raise ValueError(
                f"loadings must be {len(rows)} finite number(s) for {self._size} level(s) "
                f"and rank={self.rank}, got {self.loadings!r}."
            )
        return loadings

    def _factor(self) -> Floats:
        rows, columns = self._places()
        n_shared = 0 if self.rank is None else min(self.rank, self._size - 1)
        factor = np.eye(self._size, self._size + n_shared, n_shared)
        factor[rows, columns] = np.sinh(self._linear_theta())
        return factor

    def _root(self) -> Floats:
        """Scale each row of F to its level's standard deviation."""
        factor, variances = self._factor(), positive_numbers(self.variance, "variance")
        return factor * np.sqrt(variances / np.square(factor).sum(axis=1))[:, None]

    def _changes(self) -> dict[str, list[Floats]]:
        """Differentiate R R' by each entry of theta, which moves one row of the root R.

        That row is r = s f / |f|, so dr = (s / |f|) df - r (f . df) / |f|^2, and ds = s / 2.
        """
        factor, root = self._factor(), self._root()
        squares = np.square(factor).sum(axis=1)

        def of_row(row: int, change: Floats) -> Floats:
            half = np.zeros((self._size, self._size))
            half[row] = root @ change
            return half + half.T

        by_loadings = []
        for row, column in zip(*self._places(), strict=True):
            entry = factor[row, column]
            change = -root[row] * entry / squares[row]
            change[column] += np.linalg.norm(root[row]) / np.sqrt(squares[row])
            by_loadings.append(of_row(row, change * np.hypot(1, entry)))
        by_variances = [of_row(row, root[row] / 2) for row in range(self._size)]
        return {"loadings": by_loadings, "variance": by_variances}

    def _sized(self, n_levels: int, subject: str) -> Self:
        """Copy with a variance for each level, and with any default loadings written out."""
        if n_levels > MOST_LEVELS:
            raise ValueError(
                f"Coregion estimates a covariance between at most {MOST_LEVELS} levels, but "
                f"{subject} has {n_levels:,}. Many groups suit Categorical, and many "
                "targets suit targets='independent'."
            )
        if self._size not in (1, n_levels):
            raise ValueError(
                f"Coregion has {self._size} variances, but {subject} has {n_levels} "
                "level(s)."
            )
        variance = np.broadcast_to(
            positive_numbers(self.variance, "variance"), n_levels
        )
        sized = type(self)(**self.get_params() | {"variance": variance.copy()})
        sized.loadings = sized._linear_theta()
        return sized

    def __repr__(self) -> str:
        def listed(values: Floats) -> str:
            return f"[{', '.join(f'{value:.3g}' for value in values)}]"

        rank = "" if self.rank is None else f"rank={self.rank}, "
        return (
            f"{type(self).__name__}({rank}variance={listed(np.ravel(self.variance))}, "
            f"loadings={listed(self._linear_theta())})"
        )


class WeightedCoregion(Coregion):
    """The covariance w' B v between weighted sums of the levels' fields.

    Its first column names the level that a row says most about, which only guides the search
    for neighbours. A weight for each level follows.
    """

    def _weights(self, X: Floats) -> Floats:
        return X[:, 1:]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return object.__reduce_ex__(
            self, protocol
        )  # for workers, since files have it packed
