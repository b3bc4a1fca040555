"""The kernel of random effects."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import (
    Kernel,
    NormalizedKernelMixin,
    StationaryKernelMixin,
)

from .._public import StoredByPublicName
from ._geometry import both_sides


class Categorical(
    StoredByPublicName, StationaryKernelMixin, NormalizedKernelMixin, Kernel
):
    """1 where two rows are equal, and 0 elsewhere.

    Inside :class:`Columns` and times a constant, it is a random intercept per group. Times
    another kernel, it is a field or a slope per group. A group that `fit` did not see gets
    its prior. The estimators turn text into codes; scikit-learn's own need numbers.

    Examples
    --------
    >>> from sklearn_vecchia.kernels import Categorical, Columns
    >>> (2.0 * Columns(Categorical(), 1))([[0.3, 7], [0.9, 7], [0.3, 8]])
    array([[2., 2., 0.],
           [2., 2., 0.],
           [0., 0., 2.]])
    """

    def __init__(self) -> None:
        pass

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
        matrix = (rows[:, None] == others).all(axis=2).astype(float)
        return (matrix, np.empty((*matrix.shape, 0))) if eval_gradient else matrix

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
