"""Score each error against a normal distribution with a mean of zero."""

import numpy as np
from scipy.special import erf, ndtri

from .._compiled.jit import Flags, Floats


def crps(errors: Floats, std: Floats) -> Floats:
    """Compute the continuous ranked probability score, in closed form."""
    z = _standardized(errors, std)
    spread = (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    return errors * erf(z / np.sqrt(2)) + std * spread


def log_densities(errors: Floats, std: Floats) -> Floats:
    """Compute log N(error; 0, std²)."""
    if not std.all():
        raise ValueError(
            "y_std holds a zero, which has no density. Predict with noise, or use crps."
        )
    return -(_standardized(errors, std) ** 2) / 2 - np.log(std * np.sqrt(2 * np.pi))


def are_covered(errors: Floats, std: Floats, level: float) -> Flags:
    """Flag the errors inside the central interval."""
    return np.abs(errors) <= ndtri((1 + level) / 2) * std


def interval_scores(errors: Floats, std: Floats, level: float) -> Floats:
    """Add the central interval's width to 2 / (1 - level) times the distance from it."""
    half_widths = ndtri((1 + level) / 2) * std
    misses = np.maximum(np.abs(errors) - half_widths, 0.0)
    return 2 * half_widths + 2 / (1 - level) * misses


def _standardized(errors: Floats, std: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(errors / np.maximum(std, np.finfo(float).tiny), -1e150, 1e150)
