"""Find cycles in a series, as peaks that stand far above the rest of its spectrum."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from .._compiled.jit import Floats

_MOST_BINS, _FEWEST_BINS, _PADDING = 2**16, 32, 8
_FEWEST_TURNS = 4
_PROMINENCE = 40.0  # over the local median; noise exceeds that with a chance of 2^-40
_WINDOW = 25  # independent frequencies
_N_PEAKS, _MOST_CYCLES, _MOST_HARMONICS = 8, 2, 12


class Cycle(NamedTuple):
    """A period, the share by which it may be off, and the variance that it explains."""

    period: float
    slack: float
    variance: float


def find_cycles(
    times: Floats, values: Floats, weights: Floats | None = None
) -> list[Cycle]:
    """List at most two cycles, of which neither is a harmonic of the other."""
    distinct = np.unique(times)
    if len(distinct) < _FEWEST_BINS:
        return []
    span = distinct[-1] - distinct[0]
    step = max(float(np.median(np.diff(distinct))), span / _MOST_BINS)
    bins = np.rint((times - distinct[0]) / step).astype(int)
    weights = np.ones(len(times)) if weights is None else weights
    counts = np.bincount(bins, weights)
    filled = np.flatnonzero(counts)
    means = np.bincount(bins, weights * values)[filled] / counts[filled]
    series, taper = np.zeros(len(counts)), np.hanning(len(counts))
    series[filled] = means - np.polynomial.Polynomial.fit(filled, means, 3)(filled)
    power = np.abs(np.fft.rfft(series * taper, _PADDING * len(series))) ** 2
    background = median_filter(power[::_PADDING], _WINDOW, mode="reflect").repeat(
        _PADDING
    )

    places = np.arange(_FEWEST_TURNS * _PADDING, len(power) - 1)
    is_peak = (power[places] > power[places - 1]) & (power[places] >= power[places + 1])
    peaks = places[is_peak & (power[places] > _PROMINENCE * background[places])]
    kept: list[int] = []
    for peak in np.sort(peaks[np.argsort(-power[peaks])[:_N_PEAKS]]):
        multiples = np.outer(kept, np.arange(1, _MOST_HARMONICS + 1))
        if not (np.abs(multiples - peak) < 3 * _PADDING).any():
            kept.append(peak)
    kept.sort(key=lambda peak: -power[peak])
    return [
        Cycle(
            _PADDING * len(series) * step / peak,
            _PADDING / peak,
            2 * power[peak] / taper[filled].sum() ** 2,
        )
        for peak in kept[:_MOST_CYCLES]
    ]
