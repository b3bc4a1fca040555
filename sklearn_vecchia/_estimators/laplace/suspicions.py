"""Warn of classes, counts and shares that the chosen model will serve badly."""

from typing import Any

import numpy as np

from ..._compiled.jit import Floats
from ..._input.caller import warn_caller
from ..._model.families.links import LOG
from ..data.outcomes import OutcomeData
from ..model import Model
from .overdispersion import is_overdispersed

# Among fewer rows, weights may follow the classes by chance, or be counts in a table.
_FEWEST_WEIGHTED_ROWS = 10
# Ratios of a mean to its median, at which 86% and 94% of the posterior lie below the mean.
_SKEWED, _VERY_SKEWED = 10.0, 100.0

_CURES = {
    "poisson": 'Use likelihood="negative_binomial".',
    "binomial": "Add a WhiteKernel to the kernel, as in ConstantKernel() * Matern() + "
    "WhiteKernel(), which gives each row an effect of its own.",
}


def warn_of_overdispersion(model: Model) -> None:
    """Say if counts or shares scatter more than their likelihood allows."""
    data, covariance = model.data, model.covariance
    assert isinstance(data, OutcomeData)
    name = data.family.name
    if name not in _CURES or covariance.uniform_noise != 0:
        return
    # Single trials cannot be overdispersed, whatever their weights.
    if name == "binomial" and not _are_fractions(data.y).any():
        return
    if is_overdispersed(model.readings(), covariance):
        warn_caller(
            "y looks overdispersed: nearby rows differ by more than "
            f"likelihood={name!r} allows. The field then follows that scatter, and its "
            f"predictions can be far off. {_CURES[name]}"
        )


def warn_of_missing_trials(shares: Floats, trials: Floats) -> None:
    """Say if binomial shares are fractions of what counts as a single trial."""
    is_fraction = _are_fractions(shares) & (trials > 0)
    if is_fraction.any() and trials.max() <= 1:
        warn_caller(
            f"y holds fractions, such as {shares[is_fraction][0]:g}, but no row has more "
            'than one trial. likelihood="binomial" then takes each to be as noisy as one '
            "coin toss, and smooths too much. Pass each row's number of trials as "
            "sample_weight."
        )


def _are_fractions(shares: Floats) -> Any:
    return (shares > 0) & (shares < 1)


def warn_of_weights_by_class(labels: Any, weights: Floats) -> None:
    """Say if sample weights are equal within each class, and differ between classes."""
    labels, weights = labels[weights > 0], weights[weights > 0]
    if len(weights) < _FEWEST_WEIGHTED_ROWS or np.ptp(weights) == 0:
        return
    _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
    if np.array_equal(weights, weights[firsts][codes]):
        warn_caller(
            "sample_weight depends only on the class. A weight counts as that many "
            "observations at the same place, so the field bends to fit the heavy rows, "
            "and ranks new ones worse. To favour a class, leave sample_weight out and "
            'set class_weight to "balanced" or a dict.'
        )


def warn_of_far_tails(
    model: Model, mean: Floats, variance: Floats, offsets: Floats
) -> None:
    """Say if a large mean under the log link owes its size to the field's variance.

    The mean is exp(m + v / 2), and the median exp(m). `mean` is m, without the offsets.
    """
    data = model.data
    assert isinstance(data, OutcomeData)
    if data.family.link is not LOG:
        return
    # White noise is scatter that the data showed, not doubt about the field.
    log_ratios = (variance - (model.covariance.uniform_noise or 0.0)) / 2
    is_skewed = (log_ratios > np.log(_SKEWED)) & (offsets > -np.inf)
    if not is_skewed.any():
        return
    rates, log_means = data.y / np.exp(data.offsets(data.X)), mean + variance / 2
    # The further out in the tail a mean is, the less it takes for it to mislead.
    limits = np.where(log_ratios > np.log(_VERY_SKEWED), rates.mean(), rates.max())
    if (is_inflated := is_skewed & (log_means > np.log(limits))).any():
        warn_caller(
            "Some predicted means come from the far tail of an uncertain field: its "
            f"variance reaches {variance[is_inflated].max():.3g} on the log scale, so they "
            f"are over {_SKEWED:g} times their medians. This happens outside the data, and "
            "beside regions of zeros. Use predict_quantiles(X, 0.5) for the median, or "
            "mask those places."
        )
