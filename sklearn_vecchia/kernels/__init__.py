"""Kernels that scikit-learn lacks. All work in its exact regressor too."""

from ._matern import AnisotropicMatern, Matern, SpaceTimeMatern
from ._selection import Columns

__all__ = ["AnisotropicMatern", "Columns", "Matern", "SpaceTimeMatern"]
