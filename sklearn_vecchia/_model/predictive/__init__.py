"""Distributions of new responses that are not normal, with their quantiles and scores."""

from .base import ENTRIES_PER_CHUNK, Distribution
from .hurdle import HurdleMixture
from .mixture import Mixture
from .trial import Trial

__all__ = ["ENTRIES_PER_CHUNK", "Distribution", "HurdleMixture", "Mixture", "Trial"]
