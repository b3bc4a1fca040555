"""The data of a fit, apart from the kernel and the approximation."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._compiled.jit import Floats, Integers
from .._input.basis import MeanBasis, multiply
from .families.base import Family


class Scatter(NamedTuple):
    """What is left of repeated rows once each site has been reduced to its mean."""

    log_weights: float  # summed over the rows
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
    noise: Floats  # (n,) known variances, times any weights
    is_restricted: bool  # REML
    log_volume: float
    # (n,) These divide `noise`, and the kernel's white noise. A site's is its rows' total.
    weights: Floats | None = None
    scatter: Scatter | None = None  # if rows are the means of sites
    # A response that is not Gaussian has a family. Its residuals are then only rough
    # guesses at the field, from which estimates start.
    family: Family | None = None
    outcomes: Floats | None = None  # (n, 3) its value, weight and offset
    prior_weights: Floats | None = None  # (n,) of each row in the coefficients' prior
    log_constant: float = 0.0  # that the likelihood lost when equal rows were merged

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
        weights: Floats | None = None,
    ) -> Self:
        targets = np.ascontiguousarray(targets)  # sums must not depend on the layout
        if least_squares is None:
            least_squares = _least_squares(design, targets)
        residuals = targets - multiply(design, least_squares)
        noise = (
            np.broadcast_to(noise, len(design)) if weights is None else noise * weights
        )
        return cls(
            coordinates,
            design,
            least_squares,
            residuals,
            noise,
            is_restricted,
            log_volume,
            weights,
        )

    @classmethod
    def without_data(cls, coordinates: Floats) -> Self:
        """Give rows no mean, no noise and a target of zero, which take no memory."""
        zeros = np.broadcast_to(0.0, (len(coordinates), 1))
        return cls(coordinates, zeros[:, :0], zeros[:0], zeros, zeros[:, 0], False, 0.0)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def n_columns(self) -> int:
        return self.coordinates.shape[1]

    @property
    def n_targets(self) -> int:
        return self.residuals.shape[1]

    @property
    def typical_weight(self) -> float:
        """The geometric mean of the weights that the user gave."""
        if self.scatter is not None:
            return float(
                np.exp(
                    self.scatter.log_weights / (len(self) + self.scatter.n_dimensions)
                )
            )
        return (
            1.0 if self.weights is None else float(np.exp(np.log(self.weights).mean()))
        )

    def total_noise(self, level: float) -> Floats:
        """Return each row's noise variance, given the level of the kernel's white noise."""
        noise = self.noise + level
        return noise if self.weights is None else noise / self.weights

    def extra_noise(self, level: float) -> Floats:
        """Return what each row has beyond that level, which a weight can make negative."""
        return self.noise if self.weights is None else self.total_noise(level) - level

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
            log_weights = np.log(self.typical_weight) * (
                len(rows) + scatter.n_dimensions
            )
            scatter = Scatter(log_weights, scatter.n_dimensions, products)
        return replace(
            self,
            coordinates=self.coordinates[rows],
            design=design,
            residuals=self.residuals[rows],
            noise=self.noise[rows],
            weights=None if self.weights is None else self.weights[rows],
            scatter=scatter,
            outcomes=None if self.outcomes is None else self.outcomes[rows],
            prior_weights=None
            if self.prior_weights is None
            else self.prior_weights[rows],
        )


def compact(array: Floats) -> Floats:
    """Hold one row for all, if they are equal. The result may be read-only."""
    is_uniform = len(array) > 1 and (array == array[0]).all()
    return np.broadcast_to(array[0].copy(), array.shape) if is_uniform else array


def taken(array: Floats, rows: Integers) -> Floats:
    """Gather rows, and leave a `compact` array so."""
    if array.strides[0] == 0:
        return np.broadcast_to(array[:1], (len(rows), *array.shape[1:]))
    return array[rows]


def _least_squares(design: Floats, targets: Floats) -> Floats:
    """Project on orthogonal columns. A second pass removes the first's rounding error."""
    weights = np.zeros((design.shape[1], targets.shape[1]))
    for _ in range(2):
        weights += np.einsum(
            "ij,ik->jk", design, targets - multiply(design, weights)
        ) / len(design)
    return weights
