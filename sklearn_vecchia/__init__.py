"""Gaussian process regression for millions of points, by Vecchia's approximation."""

from ._estimators.gaussian.regressor import VecchiaGaussianProcessRegressor
from ._estimators.laplace.classifier import VecchiaGaussianProcessClassifier
from ._estimators.laplace.generalized import VecchiaGeneralizedRegressor

__all__ = [
    "VecchiaGaussianProcessClassifier",
    "VecchiaGaussianProcessRegressor",
    "VecchiaGeneralizedRegressor",
]
__version__ = "0.1.0"
