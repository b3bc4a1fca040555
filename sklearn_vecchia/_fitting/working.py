"""Starts for a small table of classes or counts, from a Gaussian fit of working responses.

With the gradient g and the weight w of a row's log-density at a guess f, its working
response z = f + g / w has the noise phi / w, as in penalised quasi-likelihood's first step.
A few neighbours among many inputs rank optima poorly. The Gaussian pilot of z is exact or
has twice as many, and its passes need no search for a mode.
"""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from .._compiled.jit import Floats
from .._model.dataset import Dataset
from .._model.families.base import Outcomes
from .._model.parameters import Parameters
from .stages import FEW_COLUMNS, Fitter

_MOST_ROWS = 512  # a little beyond the last size at which 30 inputs have many optima
# At phi = 1, the noise is nine tenths of the variance of labels' z, and a search for the
# inputs of a strong field can end 5 units lower.
_DISPERSION, _DISPERSION_BOUNDS = 0.5, (1e-6, 1e2)


def is_small_table(dataset: Dataset, parameters: Parameters) -> bool:
    """Tell whether there are few rows, many inputs, and a kernel to estimate."""
    is_wide = dataset.n_columns > FEW_COLUMNS
    return is_wide and len(dataset) <= _MOST_ROWS and parameters.kernel.n_dims > 0


def starts_from_working_responses(fitter: Fitter, given: Floats) -> list[Floats]:
    """Search for the kernel's values. Any shapes keep theirs, and a free phi stands in."""
    dataset, parameters = fitter.dataset, fitter.parameters
    kernel, n_dims = parameters.kernel, parameters.kernel.n_dims
    targets, noise = _working_responses(dataset, parameters.shapes)
    known, weights, start = _DISPERSION * noise, None, given[:n_dims]
    if len(parameters.shapes):
        kernel += WhiteKernel(_DISPERSION, _DISPERSION_BOUNDS)
        known, weights, start = 0 * noise, 1 / noise, np.r_[start, np.log(_DISPERSION)]
    working = Dataset.build(
        dataset.coordinates, dataset.design, 0.0, targets, known, False, weights=weights
    )
    gaussian = replace(
        fitter, dataset=working, parameters=Parameters.of(kernel, working)
    )
    estimates = gaussian.pilot_estimates(start)
    return [np.r_[theta[:n_dims], given[n_dims:]] for theta in estimates]


def guessed_latent(dataset: Dataset) -> Floats:
    """Guess each latent value, with its offset, from the row's own response."""
    assert dataset.family is not None
    assert dataset.outcomes is not None
    y, weights, offsets = dataset.outcomes.T
    centred = offsets - offsets.mean()  # since a guess has a level of its own
    return centred + dataset.family.guess(Outcomes(y, weights), centred)


def _working_responses(dataset: Dataset, shapes: Floats) -> tuple[Floats, Floats]:
    """Return z less the offsets, as a column, and 1 / w."""
    assert dataset.family is not None
    assert dataset.outcomes is not None
    family, (y, weights, offsets) = dataset.family, dataset.outcomes.T
    rows, guess = Outcomes(y, weights), guessed_latent(dataset)
    noise = 1 / family.curvature(rows, guess, shapes)
    targets = guess + family.gradient(rows, guess, shapes) * noise - offsets
    return targets[:, None], noise
