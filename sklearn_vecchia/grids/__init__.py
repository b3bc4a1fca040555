"""Predict on labelled grids, and average over regions."""

from ._averages import predict_average
from ._maps import predict_grid

__all__ = ["predict_average", "predict_grid"]
