"""Training rows under a fixed kernel, ready to be searched and conditioned on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backends import Backend
from .._compiled.algebra.blocks import Observations
from .._compiled.jit import Floats, Integers
from .._covariance.geometry import View
from .._covariance.lowering import added_noise
from .._covariance.process import Covariance
from .._model.dataset import Dataset
from .._spatial.earlier import EarlierSearch
from .candidates import CandidateQuota, CandidateSearch
from .repeats import distinct_rows, precision_weighted

_POOL_PER_NEIGHBOR = 3


@dataclass(frozen=True)
class Sites:
    """Rows, with their whole noise and without their values."""

    covariance: Covariance
    coordinates: Floats
    data: Observations
    search: CandidateSearch

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        covariance: Covariance,
        order: Integers | None,
        known: tuple[Floats, CandidateSearch] | None = None,
    ) -> Self:
        """Arrange the rows in max-min order, or with None, for nearest neighbours only.

        The pools of `known` points are extended, if the rows start with those points.
        """
        coordinates, noise = dataset.coordinates, whole_noise(dataset, covariance)
        if order is not None:
            coordinates, noise = coordinates.take(order, axis=0), noise[order]
        return cls.at(coordinates, noise, covariance, order is not None, known)

    @classmethod
    def at(
        cls,
        coordinates: Floats,
        noise: Floats,
        covariance: Covariance,
        is_ordered: bool,
        known: tuple[Floats, CandidateSearch] | None = None,
    ) -> Self:
        """Take the rows as they come."""
        points, scaled = covariance.points(coordinates), covariance.metric(coordinates)
        if known is not None and np.array_equal(known[0], points[: len(known[0])]):
            search = known[1].extended(coordinates, scaled)
        else:
            n_columns = coordinates.shape[1]
            views = View.of_kernel(covariance.kernel, n_columns) if is_ordered else []
            search = CandidateSearch.of(coordinates, scaled, views)
        return cls(
            covariance,
            coordinates,
            Observations(points, noise, np.empty((0, 0))),
            search,
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    def with_noise(self, noise: Floats) -> Self:
        return replace(self, data=self.data._replace(noise=noise))

    def pooled(self, values: Floats) -> tuple[Self, Floats]:
        """Replace repeats by their precision-weighted mean, which loses nothing.

        Otherwise one site's repeats would fill a query's whole conditioning set.
        """
        firsts, site_of_row = distinct_rows(self.data.points)
        if len(firsts) == len(self):
            return self, values
        means, noise = precision_weighted(values, self.data.noise, site_of_row)
        coordinates, views = (
            self.coordinates[firsts],
            [view for view, _ in self.search.views],
        )
        sites = replace(
            self,
            coordinates=coordinates,
            data=self.data._replace(points=self.data.points[firsts], noise=noise),
            search=CandidateSearch.of(
                coordinates, self.covariance.metric(coordinates), views
            ),
        )
        return sites, means

    def earlier_pool(
        self, positions: Integers, size: int, quota: CandidateQuota
    ) -> Integers:
        """Draw candidates for some of the sites, from those before them."""
        coordinates = self.coordinates[positions]
        return self.search.draw(
            coordinates, self.covariance.metric(coordinates), size, quota, positions
        )

    def earlier(
        self, positions: Integers, count: int, quota: CandidateQuota | None
    ) -> Integers:
        """Choose the nearest earlier sites or, given a quota, the best of such a pool."""
        count = min(count, len(self))
        if quota is None:
            scaled = self.covariance.metric(self.coordinates[positions])
            return self.search.nearest(scaled, count, positions)[0]
        pools = self.earlier_pool(
            positions, _POOL_PER_NEIGHBOR * (count + 2) - 1, quota
        )
        return self.covariance.select(
            self.data, self.data.points[positions], pools, count
        )

    def all_earlier(
        self, count: int, quota: CandidateQuota | None, backend: Backend
    ) -> Integers:
        """Do as `earlier`, for every site."""
        size = self.covariance.queries_per_chunk(count, backend) // 4 + 1
        search = EarlierSearch.of(self.search.tree, may_be_rough=True)
        chunks, sites = (
            search.chunks(size),
            replace(self, search=replace(self.search, earlier=search)),
        )
        neighbors = np.empty((len(self), min(count, len(self))), np.int32)

        def deliver(index: int, found: Integers) -> None:
            neighbors[chunks[index]] = found

        backend.run(_earlier, chunks, [sites, count, quota], deliver, "Neighbours")
        return neighbors


def whole_noise(dataset: Dataset, covariance: Covariance) -> Floats:
    """Add the kernel's noise, as each row's weight leaves it, to the known variances."""
    level = 0.0
    if dataset.weights is not None:
        level, _ = added_noise(covariance.kernel, dataset.n_columns)
    return dataset.extra_noise(level) + covariance.noise(dataset.coordinates)


def _earlier(
    positions: Integers, sites: Sites, count: int, quota: CandidateQuota | None
) -> Integers:
    return sites.earlier(positions, count, quota)
