"""The distribution of y = f(z), where z ~ N(m, s²) and f is the inverse of a transform.

Under the logarithm, the moments are the lognormal's. Under a power, they are integrals
over x = (z - m) / s, by Gauss-Legendre rules on cells that end at the kinks of f.
Covariances come from Mehler's formula, with the orthonormal Hermite polynomials H_k:

    Cov(y_i, y_j) = sum_{k >= 1} a_ik a_jk rho_ij^k,        a_ik = E[y_i H_k(x_i)]

where rho is the correlation of the z. See "Transformed targets" in doc/mathematics.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr, ndtri

from ..._backends import THREADS, collect, spans
from ..._compiled.jit import Flags, Floats, Integers
from .. import normal_scores
from ..transforms import LOG, LOG_OF_CEILING, MOST_STRETCH, Transform
from .base import ENTRIES_PER_CHUNK, Distribution

# In standard deviations: where the normal density is negligible, and where it underflows.
_REACH, _MOST_REACH = 8.0, 36.0
# For powers from -2 to 4 and s up to 2.5, moments then erred by at most 2e-5 of the standard
# deviation, and 1e-3 with hidden noise. Covariances have few rows, so can afford more.
_N_CELLS, _N_TERMS = 10, 16
_N_CELLS_FOR_COVARIANCE, _N_TERMS_FOR_COVARIANCE = 60, 32
_CELL_NODES, _CELL_WEIGHTS = leggauss(8)
_AROUND_KINKS = np.array([-0.4, 0.0, 0.03, 0.4])  # f may have an infinite slope there
_TABLE_SIZE = 1024
_NOISE_NODES, _NOISE_WEIGHTS = hermegauss(24)  # good to 1% near a kink
_NUMBERS_PER_CHUNK = 2**15  # which stay in cache
_TINY = 1e-150


def moments(
    transform: Transform, mean: Floats, variance: Floats, hidden: Floats
) -> tuple[Floats, Floats]:
    """Compute the mean and standard deviation of E[y | u], where u ~ N(mean, variance).

    z is u plus a noise of variance `hidden`, so where that is zero, these are y's own.
    """
    total = variance + hidden
    if transform.kind == LOG:
        log_mean = mean + total / 2
        with np.errstate(divide="ignore"):  # a variance may be zero
            log_std = log_mean + (variance + np.log(-np.expm1(-variance))) / 2
        return transform.inverse(log_mean), transform.inverse(log_std)

    means, stds = np.empty((2, len(mean)))

    def fill(span: slice) -> None:
        # Var E[y | u] is the covariance of two y that share u, and not their noise.
        correlations = variance[span] / np.maximum(total[span], _TINY)
        n_terms = _N_TERMS if hidden[span].any() else 1
        nodes = _quadrature(transform, mean[span], np.sqrt(total[span]))
        means[span], coefficients = _hermite_series(*nodes, n_terms)
        stds[span] = np.sqrt(_power_series(coefficients[::-1] ** 2, correlations))

    collect(THREADS, fill, spans(len(mean), ENTRIES_PER_CHUNK))
    return means, stds


def map_covariance(
    transform: Transform, mean: Floats, covariance: Floats, hidden: Floats
) -> Floats:
    """Do as `moments` for several u: overwrite their covariance, and return the means."""
    total = covariance.diagonal() + hidden
    blocks = spans(len(mean), max(_NUMBERS_PER_CHUNK // len(mean), 1))
    if transform.kind == LOG:
        log_means = mean + total / 2
        for rows in blocks:
            # The two factors of mean_i mean_j expm1(C_ij) could overflow one by one.
            block, growth = covariance[rows], np.maximum(covariance[rows], 0.0)
            exponents = log_means[rows, None] + log_means + growth
            scales = np.exp(np.minimum(exponents, 2 * LOG_OF_CEILING))
            block[:] = np.copysign(scales * np.expm1(-np.abs(block)), block)
        return transform.inverse(log_means)

    std = np.sqrt(np.maximum(total, _TINY))
    nodes = _quadrature(transform, mean, std, n_cells=_N_CELLS_FOR_COVARIANCE)
    means, coefficients = _hermite_series(*nodes, _N_TERMS_FOR_COVARIANCE)

    def fill(rows: slice) -> None:
        correlations = np.clip(covariance[rows] / np.outer(std[rows], std), -1.0, 1.0)
        products = (np.outer(each[rows], each) for each in coefficients[::-1])
        covariance[rows] = _power_series(products, correlations)

    collect(THREADS, fill, blocks)
    return means


def map_draws(transform: Transform, draws: Floats, hidden: Floats) -> None:
    """Overwrite draws of u, a row of them for each entry of `hidden`, with E[y | u]."""
    if not draws.size:
        return
    is_direct = transform.kind == LOG or not hidden.any()
    table = None
    if not (is_direct or np.ptp(hidden)):  # one function of u serves all rows
        grid = np.linspace(draws.min(), draws.max(), _TABLE_SIZE)
        table, _ = moments(transform, grid, np.full(len(grid), hidden[0]), 0 * grid)

    def fill(rows: slice) -> None:
        u, variance = draws[rows], hidden[rows, None]
        if is_direct:
            draws[rows] = transform.inverse(u + variance / 2)
        elif table is not None:
            draws[rows] = _interpolated(u, grid, table)
        else:
            values = (
                transform.inverse(u + x * np.sqrt(variance)) for x in _NOISE_NODES
            )
            total = sum(map(np.multiply, _NOISE_WEIGHTS, values))
            draws[rows] = total / _NOISE_WEIGHTS.sum()

    size = max(_NUMBERS_PER_CHUNK // draws.shape[1], 1)
    collect(THREADS, fill, spans(len(draws), size))


@dataclass(frozen=True)
class TransformedNormal(Distribution):
    """New responses, whose transforms are normal."""

    transforms: tuple[Transform, ...]  # by target
    targets: Integers  # by entry, like the next two
    mean: Floats
    std: Floats

    @classmethod
    def of(cls, transforms: tuple[Transform, ...], mean: Floats, std: Floats) -> Self:
        """Take the moments of z, of shape (n_rows,) or (n_rows, n_targets)."""
        targets = np.tile(np.arange(len(transforms)), len(mean))
        return cls(transforms, targets, mean.ravel(), std.ravel())

    @property
    def n_targets(self) -> int:
        return len(self.transforms)

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, entries: Flags | Integers | slice) -> Self:
        targets, mean, std = (
            self.targets[entries],
            self.mean[entries],
            self.std[entries],
        )
        return replace(self, targets=targets, mean=mean, std=std)

    def check(self, y: Floats) -> None:
        """Accept all. A fold may hold the only zero, which has every score but a density."""

    def cdf(self, y: Floats) -> Floats:
        return ndtr(self._standardized(y))

    def log_density(self, y: Floats) -> Floats:
        densities = np.empty(len(y))
        for transform, entries in self._by_target():
            values = y[entries]
            if transform.refuses(values).any():
                raise ValueError(
                    f"y holds {values.min():g}, which has no density under the "
                    f"{transform.kind} transform, since that is for positive values. Score "
                    "with 'neg_crps' instead."
                )
            errors = transform.forward(values) - self.mean[entries]
            densities[entries] = normal_scores.log_densities(errors, self.std[entries])
            densities[entries] += transform.log_slope(values)
        return densities

    def quantile(self, level: float) -> Floats:
        values = self.mean + ndtri(level) * self.std
        for transform, entries in self._by_target():
            values[entries] = transform.inverse(values[entries])
        return values

    def crps(self, y: Floats) -> Floats:
        """Integrate twice the pinball loss: 2 E[(f - y) ([f > y] - Phi(x))]."""
        scores, crossings = np.empty(len(y)), self._standardized(y)
        for transform, entries in self._by_target():
            x, weights, quantiles = _quadrature(
                transform, self.mean[entries], self.std[entries], crossings[entries]
            )
            errors = quantiles - y[entries, None]
            losses = errors * np.where(errors > 0, ndtr(-x), -ndtr(x))
            scores[entries] = 2 * _dots(weights, losses)
        return scores

    def _by_target(self) -> list[tuple[Transform, Flags]]:
        return [(each, self.targets == k) for k, each in enumerate(self.transforms)]

    def _standardized(self, y: Floats) -> Floats:
        """Compute (h(y) - m) / s, which is -inf for values that h refuses."""
        z = np.full(len(y), -np.inf)
        for transform, entries in self._by_target():
            entries &= ~transform.refuses(y)
            z[entries] = transform.forward(y[entries])
        return (z - self.mean) / np.maximum(self.std, _TINY)


def _quadrature(
    transform: Transform,
    mean: Floats,
    std: Floats,
    crossings: Floats | None = None,
    n_cells: int = _N_CELLS,
) -> tuple[Floats, Floats, Floats]:
    """Return nodes x, their probabilities and their y, each by entry and node.

    Cells also end at any `crossings`, which hold an x for each entry.
    """
    # If y grows as exp(c z), then y² times the density peaks at x = 2 c s.
    powers = [transform.power, 2 - transform.power if transform.is_signed else np.inf]
    growths = [MOST_STRETCH if power < 0 else float(power < 1) for power in powers]
    high, low = (
        np.minimum(_REACH + 2 * c * std, _MOST_REACH)[:, None] for c in growths
    )
    edges = [-low + (low + high) * np.linspace(0, 1, n_cells + 1)]
    for kink in transform.kinks():
        edges.append(((kink - mean) / np.maximum(std, _TINY))[:, None] + _AROUND_KINKS)
    if crossings is not None:
        edges.append(crossings[:, None])
    ends = np.sort(np.clip(np.hstack(edges), -low, high))[..., None]
    halves = (ends[:, 1:] - ends[:, :-1]) / 2
    shape = len(mean), halves.shape[1] * len(_CELL_NODES)
    x = (ends[:, :-1] + halves * (1 + _CELL_NODES)).reshape(shape)
    weights = (halves * _CELL_WEIGHTS).reshape(shape) * np.exp(-(x**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return x, weights, transform.inverse(mean[:, None] + std[:, None] * x)


def _hermite_series(
    x: Floats, weights: Floats, y: Floats, n_terms: int
) -> tuple[Floats, Floats]:
    """Return E[y], and up to so many a_k by order and entry, from k = 1.

    The last takes all of the variance that is left. So a covariance stays positive
    semidefinite, its diagonal is exact, and equal rows are perfectly correlated.
    """
    means = _dots(weights, y)
    y -= means[:, None]
    weighted = weights * y
    left = _dots(weighted, y)
    coefficients, previous, polynomial = [], np.ones(1), x
    for order in range(1, n_terms):
        coefficients.append(_dots(weighted, polynomial))
        left = left - coefficients[-1] ** 2
        following = (x * polynomial - np.sqrt(order) * previous) / np.sqrt(order + 1)
        previous, polynomial = polynomial, following
    return means, np.array([*coefficients, np.sqrt(np.maximum(left, 0.0))])


def _power_series(coefficients: Iterable[Floats], x: Floats) -> Floats:
    """Compute sum_{k >= 1} c_k x^k, by Horner's rule. The highest order comes first."""
    total = np.zeros(x.shape)
    for coefficient in coefficients:
        total += coefficient
        total *= x
    return total


def _interpolated(u: Floats, grid: Floats, table: Floats) -> Floats:
    """Do as `np.interp` on an even grid, which needs no search."""
    places = (u - grid[0]) / max((grid[-1] - grid[0]) / (len(grid) - 1), _TINY)
    cells = np.minimum(places.astype(np.intp), len(grid) - 2)
    return table[cells] + (places - cells) * np.diff(table)[cells]


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)
