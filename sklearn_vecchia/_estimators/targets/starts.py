"""Give each term of a kernel its matrix between targets, with its starts and bounds."""

import math
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from ..._compiled.jit import Floats
from ..._covariance.binding import split_targets
from ..._covariance.effects import factors, summands
from ..._covariance.expression import is_noise, parse
from ...kernels import Coregion
from ..data.training import TrainingData
from .correlated import spreads_of
from .kernels import mean_variance, sum_of

# Of a term's share of a target's variance, as in the default kernel.
_SHARE_BOUNDS = np.array([1e-8, 1e4])
_SHRINKAGE = 0.9  # of the sample's correlations, which keeps a start off the bounds
_DEFAULT = Coregion()


@dataclass(frozen=True)
class TargetSummary:
    """What the data say of the targets before any fit. Matrices are by pair of targets."""

    variances: Floats
    correlation: Floats  # shrunk towards zero where few rows have both
    n_shared: Floats  # rows that have both
    coordinates: Floats

    @classmethod
    def of(cls, data: TrainingData) -> Self:
        deviations = np.nan_to_num(data.columns - np.nanmean(data.columns, axis=0))
        deviations /= np.linalg.norm(deviations, axis=0) + 1e-300
        correlation = np.einsum("is,it->st", deviations, deviations)
        np.fill_diagonal(correlation, 1.0)
        is_present = 1.0 - np.isnan(data.columns)
        n_shared = np.einsum("is,it->st", is_present, is_present)
        coordinates = data.roles.coordinates(data.X)
        return cls(spreads_of(data) ** 2, correlation, n_shared, coordinates)

    def completed(self, kernel: Kernel, is_estimated: bool) -> Kernel:
        """Put a `Coregion` in place of each term's constant factors, unless it has one.

        In a kernel that is kept, such a term leaves the targets alike and independent.
        """
        terms = list(map(_with_matrix, summands(kernel)))
        sizes = [mean_variance(field, self.coordinates) or 1.0 for _, field in terms]
        total = np.dot(
            [np.asarray(between.variance).mean() for between, _ in terms], sizes
        )
        completed = []
        for (between, field), size in zip(terms, sizes, strict=True):
            sized = between._sized(len(self.variances), "y")
            if is_estimated:
                sized.set_params(**self._variances(between, size, total))
                sized.set_params(**self._loadings(between, sized, field))
            completed.append(sized * field)
        return sum_of(completed)

    def _variances(
        self, given: Coregion, size: float, total: float
    ) -> dict[str, Floats]:
        """Keep a term's share of the `total`, in each target's units.

        `size` is the variance of the term's field.
        """
        if not _is_default(given.variance_bounds, _DEFAULT.variance_bounds):
            return {}
        bounds = np.outer(self.variances / size, _SHARE_BOUNDS)
        variance = np.asarray(given.variance, dtype=float)
        if np.size(variance) == 1:
            variance = self.variances * variance / total
        return {"variance": np.clip(variance, *bounds.T), "variance_bounds": bounds}

    def _loadings(
        self, given: Coregion, sized: Coregion, field: Kernel
    ) -> dict[str, Floats]:
        """Start from the sample's correlations, within what so many values can show."""
        rows, columns = sized._places()
        if not (
            len(rows) and _is_default(given.loadings_bounds, _DEFAULT.loadings_bounds)
        ):
            return {}
        counts = np.minimum.outer(self.n_shared.diagonal(), self.n_shared.diagonal())
        if is_noise(parse(field, self.coordinates.shape[1])):
            counts = self.n_shared
        loadings = sized._linear_theta()
        if given.rank is not None:
            limits = _most_loading(np.sort(counts)[rows, -2])
        else:
            limits = _most_loading(counts[rows, columns])
        if given.rank is None and given.loadings is None:
            identity = np.eye(len(counts))
            root = np.linalg.cholesky(
                identity + _SHRINKAGE * (self.correlation - identity)
            )
            loadings = np.arcsinh(root[rows, columns] / root[rows, rows])
        return {
            "loadings": np.clip(loadings, -limits, limits),
            "loadings_bounds": np.column_stack([-limits, limits]),
        }


def _most_loading(counts: Floats) -> Floats:
    """Limit a correlation to 0.2 at 5 values, 0.8 at 10 and 0.98 at 20.

    The likelihood of a few values is highest where the other targets explain them exactly.
    """
    limits = np.arcsinh((np.maximum(counts - 3, 0.1) / 6) ** 1.5)
    return np.minimum(limits, _DEFAULT.loadings_bounds[1])


def _is_default(bounds: object, default: tuple[float, float]) -> bool:
    return isinstance(bounds, tuple) and bounds == default


def _with_matrix(term: Kernel) -> tuple[Coregion, Kernel]:
    """Split a term. A new matrix takes its level, which stays fixed if it was."""
    between, field = split_targets(term)
    if between is not None:
        return between, field
    levels, others = [], []
    for factor in factors(term):
        if type(factor) in (ConstantKernel, WhiteKernel):
            levels.append(factor)
        if type(factor) is WhiteKernel:
            others.append(WhiteKernel(1.0, "fixed"))
        elif type(factor) is not ConstantKernel:
            others.append(factor)
    between = Coregion(variance=math.prod(level.diag([[0.0]])[0] for level in levels))
    if levels and not any(level.n_dims for level in levels):
        between.variance_bounds = "fixed"
    return between, reduce(operator.mul, others or [ConstantKernel(1.0, "fixed")])
