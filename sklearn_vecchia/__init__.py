"""Gaussian process regression for millions of points, by Vecchia's approximation."""

from ._estimators.regressor import VecchiaGaussianProcessRegressor

__all__ = ["VecchiaGaussianProcessRegressor"]
__version__ = "0.1.0"

# Stored models name classes by module, so they must name the public one.
VecchiaGaussianProcessRegressor.__module__ = __name__
