"""Estimate quickly what nearest neighbours lose, on either core, before any are found."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._compiled.jit import Floats, Integers
from .._covariance.process import Covariance
from .._model.dataset import Dataset
from .._solvers.gaussian import separate_noise
from .._spatial.maxmin import maxmin_order
from .._structure.approximation import LATENT, RESPONSE, Outline
from .._structure.sites import Sites
from .divergence import DivergenceEstimate, loss_of

_GAIN_FROM_GROUPING = 1.5  # in neighbours: the paper's Table 1 has 1.5 to 2.5
# Of the noise, and at least of the variance, that a Gaussian latent field keeps.
_KEPT_SHARE, _SMALLEST_NUGGET = 0.003, 1e-10
# And at most of its posterior variance. At 1.4 of that, a std was 6% to 19% too large.
_KEPT_PER_VARIANCE = 0.05


def refined_order(dataset: Dataset, covariance: Covariance) -> Integers:
    """Order sites for an approximation of our own choice, whose error will be measured."""
    points = covariance.metric.by_level(dataset.coordinates)
    return maxmin_order(points, may_be_rough=True, may_be_split=True)


@dataclass(frozen=True)
class NearestNeighbors:
    """Some sites under one kernel, beside given random effects."""

    dataset: Dataset  # Gaussian rows that stand for the sites
    covariance: Covariance  # of the kernel without its random effects
    order: Integers
    n_levels: int  # of those effects, that are solved for
    n_neighbors: int  # the most that was asked for
    nugget: float  # for a latent field, if the real rows are not Gaussian
    _limits: dict[tuple[str, bool], tuple[Floats, Floats]] = field(
        default_factory=dict, init=False
    )

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.dataset, self.covariance, self.order)

    @property
    def is_gaussian(self) -> bool:
        return not self.nugget

    def outline(self, core: str, **sizes: int | bool) -> Outline:
        plain = Outline(core, len(self.sites), self.n_neighbors, n_levels=self.n_levels)
        return replace(plain, **sizes)  # type: ignore[arg-type]

    def assess_nearest(
        self, core: str, size: int, is_grouped: bool
    ) -> tuple[float, Floats, Floats]:
        """Take a quick look at some nearest neighbours.

        Return their loss, some sites' variances under them, and the exact variances.
        """
        estimate = self._quick_divergence
        size = int(size * (_GAIN_FROM_GROUPING if is_grouped else 1))
        nearest = self.sites.earlier(estimate.positions, size, None)
        variances = estimate.variances(nearest, self._sites_on(core).data.noise)
        limits = np.minimum(self._limits_on(core, estimate)[0], variances)
        return (
            loss_of(variances, limits, self._hiding(estimate, core)),
            variances,
            limits,
        )

    @cached_property
    def kept_share(self) -> float | None:
        """The share of it that must stay there. None if too little would be left."""
        if not self.is_gaussian:
            return 0.0
        estimate = self._quick_divergence
        coordinates = self.sites.coordinates[estimate.positions]
        least = _SMALLEST_NUGGET * self.sites.covariance.variances(coordinates).max()
        if self._separable.min() <= 2 * least:
            return None
        variance = np.median(self._limits_on(RESPONSE, estimate)[0])
        share = min(
            _KEPT_SHARE, _KEPT_PER_VARIANCE * variance / np.median(self._separable)
        )
        return max(float(share), least / self._separable.min())

    @cached_property
    def _quick_divergence(self) -> DivergenceEstimate:
        return DivergenceEstimate.quick(self.sites, self.n_neighbors)

    def _limits_on(
        self, core: str, estimate: DivergenceEstimate
    ) -> tuple[Floats, Floats]:
        """Do as `DivergenceEstimate.limits` without inducing points, once."""
        key = core, estimate is self._quick_divergence
        if key not in self._limits:
            self._limits[key] = estimate.limits(self._sites_on(core).data.noise)
        return self._limits[key]

    @cached_property
    def _separable(self) -> Floats:
        """The noise, by position, that the latent core could take out of the field."""
        kernel = self.sites.covariance.kernel
        return separate_noise(self.dataset, kernel, 0.0)[self.order]

    def _sites_on(self, core: str) -> Sites:
        """Give the sites the noise that is inside a core's factor."""
        sites, share = self.sites, self.kept_share if core == LATENT else None
        if share is None:
            return sites
        if self.is_gaussian:
            return sites.with_noise(sites.data.noise - (1 - share) * self._separable)
        return sites.with_noise(sites.covariance.noise(sites.coordinates) + self.nugget)

    def _hiding(self, estimate: DivergenceEstimate, core: str) -> Floats:
        """Return the noise that hides an error in each probe's conditional variance."""
        noise = self.sites.data.noise
        if core == RESPONSE:
            return noise[estimate.positions]
        # An early latent value is seen through the later rows around it too.
        return (estimate.positions + 1) / len(noise) / np.mean(1 / noise)
