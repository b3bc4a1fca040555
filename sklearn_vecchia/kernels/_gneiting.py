"""A space-time covariance that is not separable."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from .._compiled.jit import Floats
from ._geometry import both_sides
from ._linear import PartlyLinear
from ._matern import ANY_UNIT, Bounds, SpaceTimeMatern
from ._matern_table import matern_terms


class Gneiting(PartlyLinear, SpaceTimeMatern):
    r"""Gneiting's (2002) space-time Matérn, with an optional drift. Time is the last column.

    With lags :math:`h` and :math:`u` in units of their scales, and :math:`d` spatial axes,

    .. math::
        k = \psi^{-(1 - \beta + \beta d / 2)}
        M_\nu\left(\lVert h - v u \rVert / \psi^{\beta / 2}\right),
        \qquad \psi = 1 + |u|^{2 \alpha}

    so that small spatial features fade sooner than large ones.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features - 1,), default=1.0
        One scale for space, or one for each of its columns.
    length_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.
    nu : float, default=1.5
        The smoothness in space.
    nu_bounds : pair of floats or "fixed", default="fixed"
        Give a pair to estimate `nu`.
    metric : {"euclidean", "chordal"}, default="euclidean"
        "chordal" reads longitude and latitude in degrees, and has three spatial axes.
    radius : float, default=1.0
        The sphere's radius, which sets the units of `length_scale`.
    time_scale : float, default=1.0
        The scale of time, in its column's units: days for a datetime column.
    time_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.
    alpha : float, default=0.75
        The smoothness in time, above 0 and at most 1.
    alpha_bounds : pair of floats or "fixed", default=(0.05, 1.0)
        The limits of its estimate.
    interaction : float, default=0.5
        :math:`\beta`, from 0, which is separable, to 1.
    interaction_bounds : pair of floats or "fixed", default=(0.01, 1.0)
        The limits of its estimate.
    drift : array-like of shape (d,) or None, default=None
        The velocity :math:`v` of the field, in length scales per time scale. Pass zeros to
        estimate it. On a sphere it is Cartesian, which suits a region but not the globe.
    drift_bounds : pair of floats or "fixed", default=(-20.0, 20.0)
        The limits of its estimates, which `theta` holds without logarithms.

    References
    ----------
    Gneiting, T. (2002). Nonseparable, stationary covariance functions for space-time
    data. Journal of the American Statistical Association 97(458).

    Examples
    --------
    >>> from sklearn_vecchia.kernels import Gneiting
    >>> kernel = Gneiting(nu=0.5, drift=[1.0, 0.0])
    >>> kernel([[0, 0, 0]], [[1, 0, 1], [-1, 0, 1]]).round(3)
    array([[0.5  , 0.093]])
    """

    _linear_units: ClassVar[dict[str, float]] = {"drift": 1.0}

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = ANY_UNIT,
        nu: float = 1.5,
        nu_bounds: Bounds = "fixed",
        metric: str = "euclidean",
        radius: float = 1.0,
        time_scale: float = 1.0,
        time_scale_bounds: Bounds = ANY_UNIT,
        alpha: float = 0.75,
        alpha_bounds: Bounds = (0.05, 1.0),
        interaction: float = 0.5,
        interaction_bounds: Bounds = (0.01, 1.0),
        drift: ArrayLike | None = None,
        drift_bounds: Bounds = (-20.0, 20.0),
    ) -> None:
        super().__init__(
            length_scale,
            length_scale_bounds,
            nu,
            nu_bounds,
            metric,
            radius,
            time_scale,
            time_scale_bounds,
        )
        self.alpha = alpha
        self.alpha_bounds = alpha_bounds
        self.interaction = interaction
        self.interaction_bounds = interaction_bounds
        self.drift = drift
        self.drift_bounds = drift_bounds

    @property
    def hyperparameter_alpha(self) -> Hyperparameter:
        """The specification of `alpha`."""
        return Hyperparameter("alpha", "numeric", self.alpha_bounds)

    @property
    def hyperparameter_interaction(self) -> Hyperparameter:
        """The specification of `interaction`."""
        return Hyperparameter("interaction", "numeric", self.interaction_bounds)

    @property
    def hyperparameter_drift(self) -> Hyperparameter:
        """The specification of `drift`."""
        size = 0 if self.drift is None else np.size(self.drift)
        return Hyperparameter("drift", "numeric", self.drift_bounds, size)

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
        space = self._geometry(rows.shape[1])
        alpha, beta, velocity = self._checked_shapes(len(space.scales) - 1)
        lags = space.axes(rows)[:, None] - space.axes(others)
        delays, gaps = lags[..., -1], lags[..., :-1] - lags[..., -1:] * velocity
        growth, excess = np.abs(delays) ** (2 * alpha), len(velocity) / 2 - 1
        log_psi = np.log1p(growth)
        shrinkage, height = (
            np.exp(-beta * log_psi),
            np.exp(-(1 + beta * excess) * log_psi),
        )
        squared = (gaps**2).sum(axis=2) * shrinkage
        terms = [
            height * term
            for term in matern_terms(squared, self._checked_nu(), eval_gradient)
        ]
        if not eval_gradient:
            return terms[0]

        value, slope, by_nu = terms
        by_log_growth = (
            (beta * slope * squared / 2 - (1 + beta * excess) * value)
            * growth
            / (1 + growth)
        )
        pulls = list(np.moveaxis((slope * shrinkage)[..., None] * gaps, 2, 0))
        by_drift = [pull * delays for pull in pulls]
        by_axis = [pull * lags[..., axis] for axis, pull in enumerate(pulls)]
        log_delays = np.log(np.where(delays == 0, 1.0, np.abs(delays)))
        return value, self._stacked(
            value.shape,
            {
                "alpha": [2 * alpha * log_delays * by_log_growth],
                "drift": by_drift,
                "interaction": [
                    beta * log_psi * (slope * squared / 2 - excess * value)
                ],
                "length_scale": by_axis
                if np.size(self.length_scale) > 1
                else [np.sum(by_axis, axis=0)],
                "nu": [by_nu],
                "time_scale": [
                    -2 * alpha * by_log_growth - np.tensordot(velocity, by_drift, 1)
                ],
            },
        )

    def _checked_shapes(self, n_axes: int) -> tuple[float, float, Floats]:
        """Read `alpha`, `interaction` and `drift`."""
        if not (0 < self.alpha <= 1 + 1e-12 and 0 <= self.interaction <= 1 + 1e-12):
            raise ValueError(
                "Gneiting needs 0 < alpha <= 1 and 0 <= interaction <= 1, "
                f"got {self.alpha!r} and {self.interaction!r}."
            )
        velocity = (
            np.zeros(n_axes)
            if self.drift is None
            else np.ravel(self.drift).astype(float)
        )
        if len(velocity) != n_axes or not np.isfinite(velocity).all():
            raise ValueError(
                f"drift must be {n_axes} finite number(s), one per spatial axis, "
                f"got {self.drift!r}."
            )
        return float(self.alpha), float(self.interaction), velocity
