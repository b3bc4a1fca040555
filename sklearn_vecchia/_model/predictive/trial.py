"""The distribution of one binomial trial, whose log-odds are normal."""

import numpy as np
from scipy import special

from ..._compiled.jit import Floats
from ..families.links import LOGIT
from .mixture import Mixture


class Trial(Mixture):
    """A mixture of trials is a trial, so little is left to integrate.

    A share is scored as the trials that make it up.
    """

    @property
    def chance_of_success(self) -> Floats:
        return LOGIT.moments(self.mean, self.variance)[0]

    @property
    def chance_of_failure(self) -> Floats:
        """Unlike one less the other chance, this keeps its digits when it is small."""
        return LOGIT.moments(-self.mean, self.variance)[0]

    def cdf(self, y: Floats) -> Floats:
        return self.family.cdf(y, self.chance_of_success, self.shapes)

    def log_density(self, y: Floats) -> Floats:
        of_successes = special.xlogy(y, self.chance_of_success)
        return of_successes + special.xlogy(1 - y, self.chance_of_failure)

    def quantile(self, level: float | Floats) -> Floats:
        return (self.chance_of_failure < level).astype(float)

    def crps(self, y: Floats) -> Floats:
        failure = self.chance_of_failure
        return y * failure**2 + (1 - y) * (1 - failure) ** 2

    def _singles(self, y: Floats) -> list[tuple[Floats, Floats]]:
        return [(np.zeros(len(y)), 1 - y), (np.ones(len(y)), y)]
