"""Gaussian process regression for millions of points, by Vecchia's approximation."""

from ._estimators.regressor import VecchiaGaussianProcessRegressor

__all__ = ["VecchiaGaussianProcessRegressor"]
__version__ = "0.1.0"
