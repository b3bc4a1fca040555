"""One Matérn family on three geometries."""

from abc import abstractmethod
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import (
    Hyperparameter,
    Kernel,
    NormalizedKernelMixin,
    StationaryKernelMixin,
)

from .._compiled.jit import Floats
from .._public import StoredByPublicName
from . import _geometry as geometry
from ._linear import PartlyLinear
from ._matern_table import LARGEST_NU, SMALLEST_NU, matern_terms

Bounds: TypeAlias = ArrayLike | str

# From nanometres in metres to decades in nanoseconds.
ANY_UNIT = (1e-12, 1e20)


def checked_nu(nu: Any) -> float:
    """Read a smoothness."""
    if isinstance(nu, Real) and (
        SMALLEST_NU <= float(nu) <= LARGEST_NU or nu == np.inf
    ):
        return float(nu)
    raise ValueError(
        f"nu must be a positive number from {SMALLEST_NU:g} to "
        f"{LARGEST_NU:g}, or inf; got {nu!r}."
    )


def _format(value: Any) -> str:
    if isinstance(value, str):
        return repr(value)
    numbers = ", ".join(f"{number:.3g}" for number in np.ravel(value))
    return numbers if np.size(value) == 1 else f"[{numbers}]"


class _MaternFamily(
    StoredByPublicName, StationaryKernelMixin, NormalizedKernelMixin, Kernel
):
    length_scale: Any
    length_scale_bounds: Bounds
    nu: float
    nu_bounds: Bounds

    @abstractmethod
    def _geometry(self, n_columns: int) -> geometry.Geometry: ...

    @property
    def hyperparameter_length_scale(self) -> Hyperparameter:
        """The specification of `length_scale`."""
        size = np.size(self.length_scale)
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds, size)

    @property
    def hyperparameter_nu(self) -> Hyperparameter:
        """The specification of `nu`."""
        return Hyperparameter("nu", "numeric", self.nu_bounds)

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Compute the correlation between rows.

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
            The correlations.
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Their derivatives, if `eval_gradient` is True.
        """
        if eval_gradient and Y is not None:
            raise ValueError("Gradient can only be evaluated when Y is None.")
        rows = np.atleast_2d(np.asarray(X, dtype=float))
        space, nu = self._geometry(rows.shape[1]), self._checked_nu()
        axes = space.axes(rows)
        others = axes if Y is None else space.axes(np.atleast_2d(np.asarray(Y, float)))
        squared = cdist(axes, others, "sqeuclidean")
        terms = matern_terms(squared, nu, eval_gradient)
        if not eval_gradient:
            return terms[0]

        def form(left: int, right: int, count: int) -> Floats:
            if left == right:
                return cdist(*[axes[:, left : left + count]] * 2, "sqeuclidean")
            gaps = axes[:, None, [left, right]] - axes[:, [left, right]]
            return gaps.prod(axis=2)

        gradient = [np.empty((*squared.shape, 0))]
        for name in (spec.name for spec in self.hyperparameters if not spec.fixed):
            if name == "nu":
                gradient.append(terms[2])
            for element in space.derivatives.get(name, []):
                change = sum(weight * form(*key) for key, weight in element.items())
                gradient.append(terms[1] * change)
        return terms[0], np.dstack(gradient)

    def _checked_nu(self) -> float:
        if self.nu == np.inf and not self.hyperparameter_nu.fixed:
            raise ValueError("nu=inf cannot be estimated: leave nu_bounds='fixed'.")
        return checked_nu(self.nu)

    def __repr__(self) -> str:
        names = (
            "length_scale",
            "time_scale",
            "angle",
            "nu",
            "alpha",
            "interaction",
            "drift",
            "n_basis",
        )
        values = {
            name: getattr(self, name)
            for name in names
            if getattr(self, name, None) is not None
        }
        parts = [f"{name}={_format(value)}" for name, value in values.items()]
        if isinstance(self, _OnAnyMetric) and self.metric != "euclidean":
            parts.append(f"metric={self.metric!r}, radius={self.radius:g}")
        return f"{type(self).__name__}({', '.join(parts)})"


class _OnAnyMetric(_MaternFamily):
    metric: str
    radius: float

    def _geometry(self, n_columns: int) -> geometry.Geometry:
        if self.metric == "euclidean":
            return geometry.euclidean(self.length_scale, n_columns)
        if self.metric == "chordal":
            return geometry.chordal(self.length_scale, self.radius, n_columns)
        raise ValueError(
            f"metric must be 'euclidean' or 'chordal', got {self.metric!r}."
        )


class Matern(_OnAnyMetric):
    r"""Matérn correlation of any smoothness, in flat space or on a sphere.

    .. math::
        k(r) = \frac{2^{1-\nu}}{\Gamma(\nu)} u^\nu K_\nu(u),
        \qquad u = \sqrt{2\nu}\, r / \ell

    This is scikit-learn's convention. The *range* of Guinness (2018) and of GpGp is
    :math:`\ell / \sqrt{2\nu}`.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        One scale for all columns, or one for each. On a sphere it is one number, in
        the units of `radius`.
    length_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.
    nu : float, default=1.5
        Smoothness: 0.5 is the exponential kernel and ``inf`` the Gaussian.
    nu_bounds : pair of floats or "fixed", default="fixed"
        Give a pair to estimate `nu`.
    metric : {"euclidean", "chordal"}, default="euclidean"
        "chordal" reads two columns, longitude and latitude in degrees, and measures
        the straight line through the sphere. Any range of longitudes will do.
    radius : float, default=1.0
        The sphere's radius: 6371 gives kilometres on the Earth.

    Examples
    --------
    >>> from sklearn_vecchia.kernels import Matern
    >>> kernel = Matern(500.0, nu=0.8, metric="chordal", radius=6371.0)
    >>> kernel([[179.0, 0.0]], [[-179.0, 0.0], [181.0, 0.0]]).round(3)
    array([[0.732, 0.732]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = ANY_UNIT,
        nu: float = 1.5,
        nu_bounds: Bounds = "fixed",
        metric: str = "euclidean",
        radius: float = 1.0,
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.nu = nu
        self.nu_bounds = nu_bounds
        self.metric = metric
        self.radius = radius


class SpaceTimeMatern(_OnAnyMetric):
    r"""Matérn correlation with separate scales for space and for time, the last column.

    It is :class:`Matern` at the scaled distance
    :math:`\sqrt{\lVert x - x' \rVert^2 / \ell^2 + (t - t')^2 / \tau^2}`.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features - 1,), default=1.0
        One scale for space, or one for each of its columns.
    length_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.
    nu : float, default=1.5
        Smoothness.
    nu_bounds : pair of floats or "fixed", default="fixed"
        Give a pair to estimate `nu`.
    metric : {"euclidean", "chordal"}, default="euclidean"
        "chordal" reads longitude and latitude in degrees, then time.
    radius : float, default=1.0
        The sphere's radius, which sets the units of `length_scale`.
    time_scale : float, default=1.0
        The scale of time, in its column's units: days for a datetime column.
    time_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of its estimate.

    Examples
    --------
    >>> from sklearn_vecchia.kernels import SpaceTimeMatern
    >>> kernel = SpaceTimeMatern(length_scale=2.0, time_scale=10.0, nu=0.5)
    >>> kernel([[0, 0, 0]], [[2, 0, 0], [0, 0, 10]]).round(3)
    array([[0.368, 0.368]])
    """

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
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.nu = nu
        self.nu_bounds = nu_bounds
        self.metric = metric
        self.radius = radius
        self.time_scale = time_scale
        self.time_scale_bounds = time_scale_bounds

    @property
    def hyperparameter_time_scale(self) -> Hyperparameter:
        """The specification of `time_scale`."""
        return Hyperparameter("time_scale", "numeric", self.time_scale_bounds)

    def _geometry(self, n_columns: int) -> geometry.Geometry:
        if n_columns < 2:
            raise ValueError(
                f"SpaceTimeMatern needs space and then time, but got {n_columns} feature(s)."
            )
        return geometry.with_time(super()._geometry(n_columns - 1), self.time_scale)


class AnisotropicMatern(PartlyLinear, _MaternFamily):
    """Matérn correlation with a length scale along each of two or three rotated axes.

    Parameters
    ----------
    length_scale : array-like of shape (2,) or (3,), default=(1.0, 1.0)
        The scale along each principal axis.
    length_scale_bounds : pair of floats or "fixed", default=(1e-12, 1e20)
        The limits of their estimates.
    nu : float, default=1.5
        Smoothness.
    nu_bounds : pair of floats or "fixed", default="fixed"
        Give a pair to estimate `nu`.
    angle : float or array-like of shape (3,), default=0.0
        In degrees. In two dimensions, the first axis lies this far anticlockwise from
        the first column's. In three, the axes turn about z, then about the new y, then
        about the new x; one number stands for the first turn alone.
    angle_bounds : pair of floats or "fixed", default=(-360.0, 360.0)
        The limits of the estimates, in degrees.

    Notes
    -----
    An angle can be zero or negative, so `theta` and `bounds` hold it in radians, not
    as a logarithm.

    Examples
    --------
    >>> from sklearn_vecchia.kernels import AnisotropicMatern
    >>> kernel = AnisotropicMatern([10.0, 1.0], nu=0.5, angle=45.0)
    >>> kernel([[0, 0]], [[1, 1], [1, -1]]).round(3)
    array([[0.868, 0.243]])
    """

    _linear_units: ClassVar[dict[str, float]] = {"angle": np.pi / 180}

    def __init__(
        self,
        length_scale: ArrayLike = (1.0, 1.0),
        length_scale_bounds: Bounds = ANY_UNIT,
        nu: float = 1.5,
        nu_bounds: Bounds = "fixed",
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = (-360.0, 360.0),
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.nu = nu
        self.nu_bounds = nu_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_angle(self) -> Hyperparameter:
        """The specification of `angle`."""
        return Hyperparameter(
            "angle", "numeric", self.angle_bounds, len(self._radians())
        )

    def _linear_theta(self, name: str) -> Floats:
        return self._radians()

    def _radians(self) -> Floats:
        count = 3 if np.size(self.length_scale) == 3 else 1
        radians = np.radians(np.asarray(self.angle, dtype=float).ravel())
        if len(radians) not in (1, count) or not np.isfinite(radians).all():
            raise ValueError(
                f"angle must be {count} finite number(s), got {self.angle!r}."
            )
        return np.pad(radians, (0, count - len(radians)))

    def _geometry(self, n_columns: int) -> geometry.Geometry:
        return geometry.rotated(self.length_scale, self._radians(), n_columns)
