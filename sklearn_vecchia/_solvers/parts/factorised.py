"""Thousands of scattered levels beside a latent field, without a solve for each.

The field s and the levels b have the joint precision

    H = [[L'L + W, W Z], [Z'W, I + Z'W Z]]

Means solve with all of H. Variances and the log-determinant leave out W Z. That is close
if each level has many rows in places of their own, which a smooth field cannot imitate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._algebra.dense import Cholesky, widened
from ..._algebra.narrow import stacked
from ..._algebra.precision import MOST_STEPS, NotConvergedError, ratio_where
from ..._algebra.sparse import SparseRows
from ..._compiled.jit import Floats, Integers
from ..._compiled.vectors.emitter import LANES
from ..._compiled.vectors.operations import aligned_zeros
from ..._covariance.effects import Levels, Split
from ..._covariance.geometry import Metric
from ..._model.dataset import Dataset
from ..._spatial.search import build_tree, find_nearest
from .cores import Core, Whitened

# With twelve rows to a level, estimated variances were within 9% of those with exact levels.
_FEWEST_ROWS_PER_LEVEL = 10
_N_CHECKED, _N_NEAREST = 64, 30  # rows, and the neighbours of each
_MOST_CLUSTERING = 0.1  # the share of neighbours in a row's level, beyond chance
_PROBE_TOLERANCE = 0.01  # a variance is of second order in it


def may_factorise(dataset: Dataset, kernel: Kernel, terms: tuple[int, ...]) -> bool:
    """Tell whether all random effects have levels that are large and scattered."""
    split, coordinates = Split.of(kernel, dataset.n_columns, terms), dataset.coordinates
    if not all(component.groups for component in split.components):
        return False
    points = Metric.of(split.rest, dataset.n_columns).steadied()(coordinates)
    checked = np.linspace(0, len(points) - 1, _N_CHECKED).astype(int)
    nearest = find_nearest(build_tree(points), points[checked], _N_NEAREST + 1)[0][
        :, 1:
    ]
    for component in split.components:
        codes = Levels.of(coordinates, [component]).indicators(coordinates)[0].columns
        sizes = np.bincount(codes)[codes[checked]]
        clustering = np.mean(
            codes[nearest] == codes[checked, None]
        ) - sizes.mean() / len(codes)
        if np.median(sizes) < _FEWEST_ROWS_PER_LEVEL or clustering > _MOST_CLUSTERING:
            return False
    return True


def levels_gram(core: Core) -> Floats:
    """Compute Z'W Z."""
    size = core.prior.n_levels
    gram = np.zeros(size**2)
    for rows, columns, products in _pairs(core.prior.indicators):
        gram += np.bincount(rows * size + columns, products / core.noise, size**2)
    return gram.reshape(size, size)


def levels_variances(indicators: SparseRows, covariance: Floats) -> Floats:
    """Compute z' C z for each row z of Z."""
    pairs = _pairs(indicators)
    return np.sum(
        [covariance[rows, columns] * part for rows, columns, part in pairs], 0
    )


def _pairs(indicators: SparseRows) -> list[tuple[Integers, Integers, Any]]:
    """List the levels and the products of each pair of a row's entries."""
    codes, entries = (
        array.reshape(indicators.n_rows, -1).T for array in indicators[1:]
    )
    singles = list(zip(codes.astype(np.intp), entries, strict=True))
    return [(i, j, left * right) for i, left in singles for j, right in singles]


@dataclass(frozen=True)
class JointPrecision:
    """H. Its unknowns are stacked: the field by node, then the levels."""

    core: Core
    of_levels: Cholesky  # I + Z'W Z

    def whiten(
        self, columns: Floats, taken: Floats, start: Floats | None, tolerance: float
    ) -> tuple[Whitened, Floats]:
        """Minimise |W^(1/2) (c - s - Z b)|^2 + |L s|^2 + |taken + b|^2. Also return b."""
        prior = self.core.prior
        if start is None:
            start = aligned_zeros(self._n_nodes, columns.shape[1])
        # The levels start at their best values beside the field's start.
        errors = columns - prior.layout.spread(start)
        pulls = prior.indicators.transposed_times(
            errors / self.core.noise[:, None], -taken
        )
        levels = stacked(self.of_levels.solve_rows(pulls.T).T[: len(taken)])
        errors -= prior.indicators.times(levels)
        right = -self._gathered(-errors, start, taken + levels)
        field, change = np.vsplit(self._solve(right, tolerance), [self._n_nodes])
        levels += change
        rest = columns - prior.indicators.times(levels)
        return self.core.whiten(lambda: rest, start + field, 1.0), levels

    def calibrated(self) -> tuple[Cholesky, float]:
        """Scale `of_levels`, so that a few new rows have about their exact variances.

        Each is at one row's place, with another's levels. Also return the share by which a
        standard deviation is still typically off.
        """
        assert self.core.precision is not None
        indicators, n_nodes, size = (
            self.core.prior.indicators,
            self._n_nodes,
            self.of_levels.size,
        )
        generator = np.random.default_rng(0)  # fixed, so that fits are reproducible
        of_probes = indicators.take(generator.choice(indicators.n_rows, LANES)).dense(
            size
        )
        probes = aligned_zeros(n_nodes + size, LANES)
        probes[generator.choice(n_nodes, LANES), np.arange(LANES)] = 1.0
        probes[n_nodes:] = of_probes.T
        exact = np.sum(probes * self._solve(probes, _PROBE_TOLERANCE), axis=0)
        units = probes[:n_nodes]
        of_field = np.sum(
            units * self.core.precision.solve(units.copy(), _PROBE_TOLERANCE), axis=0
        )
        of_levels = np.square(self.of_levels.whiten(widened(of_probes))).sum(axis=1)
        scale = max(np.median((exact - of_field) / (of_levels + 1e-300)), 1.0)
        error = np.median(np.abs(np.sqrt((of_field + scale * of_levels) / exact) - 1))
        upper, inverse_diagonal = self.of_levels.upper, self.of_levels.inverse_diagonal
        return Cholesky(upper / scale**0.5, inverse_diagonal * scale**0.5, size), float(
            error
        )

    @property
    def _n_nodes(self) -> int:
        return len(self.core.prior.layout.site_dataset)

    def _solve(self, right: Floats, tolerance: float) -> Floats:
        prior, precision, n_nodes = self.core.prior, self.core.precision, self._n_nodes
        assert precision is not None

        def times(unknowns: Floats) -> Floats:
            field, levels = np.vsplit(unknowns, [n_nodes])
            fitted = prior.indicators.times(levels)
            fitted += prior.layout.spread(field)
            return self._gathered(fitted, field, levels)

        def precondition(unknowns: Floats) -> Floats:
            field, levels = np.vsplit(unknowns, [n_nodes])
            precision.distribution.covariance_times(field)
            levels[:] = self.of_levels.solve_rows(levels.T).T[: len(levels)]
            return unknowns

        return _conjugate_gradients(times, precondition, right, tolerance)

    def _gathered(self, errors: Floats, field: Floats, levels: Floats) -> Floats:
        """Stack L'L s + W e, summed by node, on b + Z'W e. This overwrites the errors e."""
        prior, factor = self.core.prior, self.core.prior.factor[0]
        errors /= self.core.noise[:, None]
        total = aligned_zeros(len(field) + len(levels), errors.shape[1])
        of_field, of_levels = np.vsplit(total, [len(field)])
        of_field[:], of_levels[:] = prior.layout.summed(errors), levels
        factor.transposed_times(factor.times(field), plus=of_field)
        prior.indicators.transposed_times(errors, plus=of_levels)
        return total


def _conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
) -> Floats:
    """Solve ``times(x) = right`` for each column. `precondition` may work in place."""
    solution, residual = aligned_zeros(*right.shape), right.copy()
    direction = precondition(residual.copy())
    size = _by_column(residual, direction)
    enough = size * tolerance**2
    for _ in range(MOST_STEPS):
        if not np.isfinite(size).all():
            break
        if not (is_open := size > enough).any():
            return solution
        image = times(direction)
        step = ratio_where(size, _by_column(direction, image), is_open)
        solution += step * direction
        residual -= step * image
        improved = precondition(residual.copy())
        previous, size = size, _by_column(residual, improved)
        direction *= ratio_where(size, previous, is_open)
        direction += improved
    raise NotConvergedError


def _by_column(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)
