"""Kernels whose variance, length scale or noise changes from place to place."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from .._compiled.jit import Floats
from .._public import StoredByPublicName
from ._basis import Varying
from ._geometry import both_sides, positive_numbers, unit_sphere
from ._matern import ANY_UNIT, Bounds, Matern
from ._matern_table import matern_terms


class NonstationaryMatern(Varying, Matern):
    """A Matérn whose log variance and log length scale vary smoothly with position.

    This is the construction of Paciorek and Schervish (2006). Both logarithms are sums of
    cosines with a mean of zero, so multiply by a constant for the typical variance.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        The typical scale: one for all columns, or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.
    nu : float, default=1.5
        Smoothness.
    nu_bounds : pair of floats or "fixed", default="fixed"
        Give a pair to estimate `nu`.
    metric : {"euclidean", "chordal"}, default="euclidean"
        "chordal" reads longitude and latitude in degrees. `domain` is then in the three
        Cartesian coordinates of the unit sphere.
    radius : float, default=1.0
        The sphere's radius, which sets the units of `length_scale`.
    n_basis : int or "auto", default="auto"
        The number of cosines, from the slowest on, in each varying logarithm. With "auto",
        our estimators add them while the Bayesian information criterion improves.
    domain : array-like of shape (n_coordinates, 2) or None, default=None
        The box that the cosines span; outside it they keep their values at its edge. Our
        estimators take None to be the training rows' box. Elsewhere, as in scikit-learn's
        exact regressor, nothing varies unless `n_basis` and `domain` are both given.
    coefficients : array-like of shape (2 * n_basis,) or None, default=None
        Those of the log variance, then of the log length scale. None is zeros.
    coefficients_bounds : pair of floats or "fixed", default=(-10.0, 10.0)
        The limits of their estimates, which `theta` holds without logarithms.

    References
    ----------
    Paciorek, C. J. and Schervish, M. J. (2006). Spatial modelling using a new class of
    nonstationary covariance functions. Environmetrics 17(5).

    Examples
    --------
    >>> from sklearn_vecchia.kernels import NonstationaryMatern
    >>> kernel = NonstationaryMatern(n_basis=1, domain=[[0, 1]], coefficients=[1, 0])
    >>> kernel.diag([[0], [0.5], [1], [9]]).round(2)
    array([2.72, 1.  , 0.37, 0.37])
    """

    _linear_units: ClassVar[dict[str, float]] = {"coefficients": 1.0}
    _n_fields = 2

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = ANY_UNIT,
        nu: float = 1.5,
        nu_bounds: Bounds = "fixed",
        metric: str = "euclidean",
        radius: float = 1.0,
        n_basis: int | str = "auto",
        domain: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
        coefficients_bounds: Bounds = (-10.0, 10.0),
    ) -> None:
        super().__init__(
            length_scale, length_scale_bounds, nu, nu_bounds, metric, radius
        )
        self.n_basis = n_basis
        self.domain = domain
        self.coefficients = coefficients
        self.coefficients_bounds = coefficients_bounds

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Compute the covariance between rows.

        Parameters
        ----------
        X : array-like of shape (n_samples_X, n_features)
            Coordinates.
        Y : array-like of shape (n_samples_Y, n_features), default=None
            Other coordinates. None stands for `X`.
        eval_gradient : bool, default=False
            Whether to differentiate by `theta` too. `Y` must then be None.

        Returns
        -------
        K : ndarray of shape (n_samples_X, n_samples_Y)
            The covariances.
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Their derivatives, if `eval_gradient` is True.
        """
        rows, others = both_sides(X, Y, eval_gradient)
        space, functions = self._geometry(rows.shape[1]), self._functions(rows)
        (level, stretch), (other_level, other_stretch) = (
            np.exp(self._weights() @ own.T)
            for own in (functions, self._functions(others))
        )
        squares = (space.axes(rows)[:, None] - space.axes(others)) ** 2
        blend, n_axes = np.add.outer(stretch**2, other_stretch**2) / 2, squares.shape[2]
        height = np.sqrt(np.outer(level, other_level)) * (
            np.outer(stretch, other_stretch) / blend
        ) ** (n_axes / 2)
        squared = squares.sum(axis=2) / blend
        terms = [
            height * term
            for term in matern_terms(squared, self._checked_nu(), eval_gradient)
        ]
        if not eval_gradient:
            return terms[0]

        value, slope, by_nu = terms
        share = stretch[:, None] ** 2 / (2 * blend)
        by_own = [value / 2, value * n_axes * (0.5 - share) + slope * squared * share]
        halves = [plane * own[:, None] for plane in by_own for own in functions.T]
        by_axis = list(np.moveaxis((slope / blend)[..., None] * squares, 2, 0))
        return value, self._stacked(
            value.shape,
            {
                "coefficients": [half + half.T for half in halves],
                "length_scale": by_axis
                if np.size(self.length_scale) > 1
                else [slope * squared],
                "nu": [by_nu],
            },
        )

    def diag(self, X: ArrayLike) -> Floats:
        """Compute the variance at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates.

        Returns
        -------
        variances : ndarray of shape (n_samples,)
            The diagonal of ``self(X)``.
        """
        return np.exp(
            np.einsum(
                "ij,j->i",
                self._functions(both_sides(X, None, False)[0]),
                self._weights()[0],
            )
        )

    def is_stationary(self) -> bool:
        """Tell whether the kernel is stationary, which it is not."""
        return False

    def _places(self, X: Floats) -> Floats:
        return (
            unit_sphere(X[:, 0], X[:, 1]) if self._geometry(X.shape[1]).on_sphere else X
        )


class VaryingNoise(StoredByPublicName, Varying):
    """White noise whose log level varies smoothly with the columns that it sees.

    Use it in place of a `WhiteKernel`, inside :class:`Columns` if few columns matter.

    Parameters
    ----------
    noise_level : float, default=1.0
        The typical variance.
    noise_level_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.
    n_basis : int or "auto", default="auto"
        The number of cosines, from the slowest on, in each varying logarithm. With "auto",
        our estimators add them while the Bayesian information criterion improves.
    domain : array-like of shape (n_coordinates, 2) or None, default=None
        The box that the cosines span; outside it they keep their values at its edge. Our
        estimators take None to be the training rows' box. Elsewhere, as in scikit-learn's
        exact regressor, nothing varies unless `n_basis` and `domain` are both given.
    coefficients : array-like of shape (n_basis,) or None, default=None
        Those of the log level. None is zeros.
    coefficients_bounds : pair of floats or "fixed", default=(-10.0, 10.0)
        The limits of their estimates, which `theta` holds without logarithms.

    Examples
    --------
    >>> from sklearn_vecchia.kernels import VaryingNoise
    >>> kernel = VaryingNoise(0.5, n_basis=1, domain=[[0, 1]], coefficients=[1])
    >>> kernel([[0], [1]]).round(2)
    array([[1.36, 0.  ],
           [0.  , 0.18]])
    """

    _linear_units: ClassVar[dict[str, float]] = {"coefficients": 1.0}
    _n_fields = 1

    def __init__(
        self,
        noise_level: float = 1.0,
        noise_level_bounds: Bounds = ANY_UNIT,
        n_basis: int | str = "auto",
        domain: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
        coefficients_bounds: Bounds = (-10.0, 10.0),
    ) -> None:
        self.noise_level = noise_level
        self.noise_level_bounds = noise_level_bounds
        self.n_basis = n_basis
        self.domain = domain
        self.coefficients = coefficients
        self.coefficients_bounds = coefficients_bounds

    @property
    def hyperparameter_noise_level(self) -> Hyperparameter:
        """The specification of `noise_level`."""
        return Hyperparameter("noise_level", "numeric", self.noise_level_bounds)

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Compute the covariance between rows.

        Parameters
        ----------
        X : array-like of shape (n_samples_X, n_features)
            Coordinates.
        Y : array-like of shape (n_samples_Y, n_features), default=None
            Other coordinates. None stands for `X`.
        eval_gradient : bool, default=False
            Whether to differentiate by `theta` too. `Y` must then be None.

        Returns
        -------
        K : ndarray of shape (n_samples_X, n_samples_Y)
            The covariances.
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Their derivatives, if `eval_gradient` is True.
        """
        rows, others = both_sides(X, Y, eval_gradient)
        if Y is not None:
            return np.zeros((len(rows), len(others)))
        matrix = np.diag(self.diag(rows))
        if not eval_gradient:
            return matrix
        by_coefficient = [matrix * own for own in self._functions(rows).T]
        return matrix, self._stacked(
            matrix.shape, {"coefficients": by_coefficient, "noise_level": [matrix]}
        )

    def diag(self, X: ArrayLike) -> Floats:
        """Compute the variance at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates.

        Returns
        -------
        variances : ndarray of shape (n_samples,)
            The diagonal of ``self(X)``.
        """
        functions = self._functions(both_sides(X, None, False)[0])
        level = positive_numbers(self.noise_level, "noise_level").item()
        return level * np.exp(np.einsum("ij,j->i", functions, self._weights()[0]))

    def is_stationary(self) -> bool:
        """Tell whether the kernel is stationary, which it is not."""
        return False

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}(noise_level={self.noise_level:.3g}, n_basis={self.n_basis!r})"
