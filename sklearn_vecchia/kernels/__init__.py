"""Kernels that scikit-learn lacks. All work in its exact regressor too."""

from ._categorical import Categorical
from ._coregion import Coregion
from ._gneiting import Gneiting
from ._matern import AnisotropicMatern, Matern, SpaceTimeMatern
from ._selection import Columns
from ._varying import NonstationaryMatern, VaryingNoise

__all__ = [
    "AnisotropicMatern",
    "Categorical",
    "Columns",
    "Coregion",
    "Gneiting",
    "Matern",
    "NonstationaryMatern",
    "SpaceTimeMatern",
    "VaryingNoise",
]
