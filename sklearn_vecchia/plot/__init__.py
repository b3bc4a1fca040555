"""Plots, in the style of scikit-learn's displays. They need the ``plot`` extra.

`from_estimator` computes and draws. The display that it returns keeps the numbers, and
its `plot` draws them again.
"""

from ._approximation import NeighborCountDisplay, OrderingDisplay
from ._predictions import CalibrationDisplay, PredictionMapDisplay
from ._variogram import VariogramDisplay

__all__ = [
    "CalibrationDisplay",
    "NeighborCountDisplay",
    "OrderingDisplay",
    "PredictionMapDisplay",
    "VariogramDisplay",
]
