"""The Matérn correlation of any smoothness, as piecewise polynomials.

A Matérn is a mixture of Gaussians: f(s) = E exp(-s / 2G), with G a gamma variable of
mean 1 and shape nu. The trapezoid rule in log G converges geometrically, and with a
step that divides an octave, all nodes share a few tables of the Gaussian, shifted. So a
table takes a small matrix product and no Bessel function, overflows for no nu, and has
an exact derivative in nu. Values are good to 1e-12.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import digamma

from .._compiled.covariance.families import (
    GAUSSIAN,
    HIGHEST_OCTAVE,
    LOWEST_OCTAVE,
    PIECES_PER_OCTAVE,
    TABULATED,
    correlate_array,
)
from .._compiled.jit import Floats
from .._compiled.vectors.emitter import LANES
from .._compiled.vectors.operations import aligned_zeros

SMALLEST_NU, LARGEST_NU = 1e-6, 1e9

# exp(-s / 2) is 1 below these octaves of s, and 0 above.
_GAUSSIAN_OCTAVES = np.arange(-56, 7)
_NEGLIGIBLE_LOG_WEIGHT = -70.0


@lru_cache(maxsize=64)
def _gaussian_pieces(stretch: float) -> Floats:
    """Interpolate exp(-stretch s / 2); shape (piece, octave, coefficient)."""
    nodes = np.cos(np.pi * (np.arange(LANES) + 0.5) / LANES)
    pieces = np.arange(PIECES_PER_OCTAVE)[:, None, None]
    half_widths = 2.0 ** _GAUSSIAN_OCTAVES[:, None] * stretch / (4 * PIECES_PER_OCTAVE)
    at_centers = np.exp(-half_widths * (2 * (PIECES_PER_OCTAVE + pieces) + 1))
    # Interpolating the change from the centre keeps tiny slopes accurate.
    coefficients = np.linalg.solve(
        np.vander(nodes, increasing=True), np.expm1(-half_widths * nodes).T
    ).T
    coefficients[:, 0] += 1.0
    return at_centers * coefficients


@lru_cache(maxsize=32)
def matern_tables(nu: float) -> Floats:
    """Tabulate f and df/dlog(nu); shape (2, piece, coefficient). Do not modify it."""
    n_phases = 4 * 2 ** max(math.ceil(math.log2(nu / 10) / 2), 0)
    step = math.log(2) / n_phases
    # Octaves of G, from the lowest that any s can feel to beyond the gamma's upper tail.
    shifts = np.arange(
        LOWEST_OCTAVE - _GAUSSIAN_OCTAVES[-1], HIGHEST_OCTAVE - _GAUSSIAN_OCTAVES[0]
    )
    phases = np.arange(n_phases) if n_phases <= 64 else np.arange(-32, 32) % n_phases
    log_g = (shifts * n_phases + phases[:, None]) * step
    exponent = nu * (log_g - np.expm1(log_g))
    weights = np.exp(np.maximum(exponent, 3 * _NEGLIGIBLE_LOG_WEIGHT))
    weights[exponent < _NEGLIGIBLE_LOG_WEIGHT] = 0.0
    lower_tail = weights[0, 0] / math.expm1(nu * step) if weights[0, 0] else 0.0
    weights /= weights.sum() + lower_tail
    if lower_tail:
        mean_exponent = nu * (digamma(nu) - math.log(nu))
    else:
        mean_exponent = (weights * exponent).sum()
    both = np.stack([weights, weights * (exponent - mean_exponent)])

    n_octaves, width = HIGHEST_OCTAVE - LOWEST_OCTAVE, len(_GAUSSIAN_OCTAVES)
    tables: Floats = np.zeros((2, PIECES_PER_OCTAVE, n_octaves, LANES))
    for phase, of_phase in zip(phases, both.swapaxes(0, 1), strict=True):
        windows = sliding_window_view(of_phase, width, axis=1)[:, None, :, ::-1].copy()
        tables += windows @ _gaussian_pieces(2.0 ** (-phase / n_phases))
    beyond = np.cumsum(both.sum(axis=1)[:, : width - 1 : -1], axis=1)[:, ::-1]
    tables[:, :, :-1, 0] += beyond[:, None]

    tables = tables.swapaxes(1, 2).reshape(2, -1, LANES)
    tables[:, [0, -1]] = 0.0  # these pieces serve s = 0 and s = inf
    tables[0, 0, 0] = 1.0
    return tables


def matern_terms(squared: Floats, nu: float, derivatives: bool) -> list[Floats]:
    """Evaluate f and, if asked, -2 df/ds and df/dlog(nu)."""
    terms = aligned_zeros(3 if derivatives else 1, -(-squared.size // LANES) * LANES)
    terms[0, : squared.size] = squared.ravel()
    if nu == math.inf:
        correlate_array(GAUSSIAN, np.empty(0), terms)
    else:
        correlate_array(TABULATED, matern_tables(nu).ravel(), terms)
    return [term[: squared.size].reshape(squared.shape) for term in terms]
