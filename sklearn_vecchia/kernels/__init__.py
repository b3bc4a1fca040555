"""Kernels that scikit-learn lacks. All work in its exact regressor too."""

from ._matern import AnisotropicMatern, Matern, SpaceTimeMatern
from ._selection import Columns

__all__ = ["AnisotropicMatern", "Columns", "Matern", "SpaceTimeMatern"]

# Stored models name classes by module, so they must name the public one.
for _name in __all__:
    globals()[_name].__module__ = __name__
