"""Average over regions."""

from ._averages import predict_average

__all__ = ["predict_average"]
