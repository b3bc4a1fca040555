"""The data of a fit, apart from the kernel and the approximation."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._compiled.jit import Floats, Integers
from .basis import MeanBasis, multiply


class Scatter(NamedTuple):
    """What is left of repeated rows once each site has been reduced to its mean."""

    counts: Integers  # (n_sites,) rows behind each mean
    n_dimensions: int  # rows less sites
    products: Floats  # of the deviations, arranged as in the likelihood's sums


@dataclass(frozen=True)
class Dataset:
    """Rows of coordinates and targets, with a design for their mean."""

    coordinates: Floats  # (n, n_columns)
    design: Floats  # (n, n_terms)
    # Least squares is removed first, so that a large mean costs the likelihood no digits.
    least_squares: Floats  # (n_terms, n_targets)
    residuals: Floats  # (n, n_targets)
    noise: Floats  # (n,) known variances
    is_restricted: bool  # REML
    log_volume: float
    scatter: Scatter | None = None  # if rows are the means of sites

    @classmethod
    def build(
        cls,
        coordinates: Floats,
        design: Floats,
        log_volume: float,
        targets: Floats,
        noise: Floats,
        is_restricted: bool,
        least_squares: Floats | None = None,
    ) -> Self:
        targets = np.ascontiguousarray(targets)  # sums must not depend on the layout
        weights = (
            _least_squares(design, targets) if least_squares is None else least_squares
        )
        residuals = targets - multiply(design, weights)
        noise = np.broadcast_to(noise, len(design))
        return cls(
            coordinates,
            design,
            weights,
            residuals,
            noise,
            is_restricted,
            log_volume,
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def n_columns(self) -> int:
        return self.coordinates.shape[1]

    def values(self) -> Floats:
        """Put the design and the residuals side by side."""
        return np.hstack([self.design, self.residuals])

    def subset(self, rows: Integers) -> Self:
        """Keep some rows, on which the design may have a lower rank."""
        design, scatter = self.design[rows], self.scatter
        design = MeanBasis.spanning(design, has_intercept=False).design(design)
        if scatter is not None:  # all of it stays, as evidence on the noise alone
            n_terms, n_targets = design.shape[1], self.residuals.shape[1]
            products = np.pad(
                scatter.products[-1:, -n_targets:], [(n_terms, 0), (n_terms, 0)]
            )
            scatter = Scatter(scatter.counts[rows], scatter.n_dimensions, products)
        return replace(
            self,
            coordinates=self.coordinates[rows],
            design=design,
            residuals=self.residuals[rows],
            noise=self.noise[rows],
            scatter=scatter,
        )


def _least_squares(design: Floats, targets: Floats) -> Floats:
    """Project on orthogonal columns. A second pass removes the first's rounding error."""
    weights = np.zeros((design.shape[1], targets.shape[1]))
    for _ in range(2):
        weights += np.einsum(
            "ij,ik->jk", design, targets - multiply(design, weights)
        ) / len(design)
    return weights
