"""The linear model of coregionalisation, in the three forms that a fit needs.

    Cov(y_s(x), y_t(x')) = sum over k of B_k[s, t] c_k(x, x')  +  S[s, t] if it is one row

Users see ``Coregion * c_k`` and ``Coregion * WhiteKernel``. Solvers see values whose columns
are the user's, a target, and a weight on each target. See "Several targets" in
doc/mathematics.md.
"""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from ..._compiled.jit import Floats
from ..._covariance.binding import split_targets
from ..._covariance.effects import summands
from ..._covariance.expression import is_noise, leaves, parse
from ...kernels import Categorical, Columns, Coregion, VaryingNoise
from ...kernels._coregion import WeightedCoregion

_SEPARATION = 2.0  # of two fields' scales from that of the one which they replace
_VALUES_PER_PARAMETER = 5
_N_ROWS_AVERAGED = 1000


class Term(NamedTuple):
    """B_k and c_k."""

    between: Coregion
    field: Kernel


@dataclass(frozen=True)
class Coregionalisation:
    """The terms, and S if the kernel has noise."""

    terms: list[Term]
    noise: Coregion | None
    n_columns: int  # that the fields see

    @classmethod
    def of(cls, kernel: Kernel, n_columns: int) -> Self:
        """Read the users' form, in which every term has its `Coregion`."""
        terms, noises = [], []
        for summand in summands(kernel):
            between, field = split_targets(summand)
            assert between is not None
            if is_noise(parse(field, n_columns)):
                level = field.diag(np.zeros((1, n_columns)))[0]
                noises.append(_scaled(between, level, with_bounds=True))
            else:
                _refuse_other_noise(field, n_columns)
                terms.append(Term(between, field))
        if len(noises) > 1 or not terms:
            raise ValueError(
                "With targets='correlated', the kernel needs a term that is not noise, and "
                f"may have one WhiteKernel, but it is {kernel}."
            )
        return cls(terms, noises[0] if noises else None, n_columns)

    def for_users(self) -> Kernel:
        terms = [between * field for between, field in self.terms]
        if self.noise is not None:
            terms.append(self.noise * WhiteKernel(1.0, "fixed"))
        return sum_of(terms)

    def of_whitened(self, is_level_free: bool) -> Kernel:
        """Describe values whose noise is white, as S has been divided out."""
        if self.noise is None:
            return sum_of(self._fields())
        bounds = self._level_bounds() if is_level_free else "fixed"
        return sum_of([*self._fields(), WhiteKernel(1.0, bounds)])

    def of_plain(self) -> Kernel:
        """Describe values as they were read. S is then a field that each row has alone.

        Their columns are the user's, the target, a weight on each target's field, a weight
        on each target's noise, and the row. Whitened values lack the last two.
        """
        assert self.noise is not None
        first = self.n_columns + 1 + self._n_targets
        weights = [self.n_columns, *range(first, first + self._n_targets)]
        same_row = Columns(Categorical(), [first + self._n_targets])
        noise = Columns(_as(WeightedCoregion, self.noise), weights) * same_row
        return sum_of([*self._fields(), noise])

    def updated(self, estimate: Kernel) -> Self:
        """Take the values of a kernel that `of_whitened` or `of_plain` made."""
        parts, noise = summands(estimate), self.noise
        if noise is not None and isinstance(last := parts.pop(), WhiteKernel):
            noise = _scaled(noise, last.noise_level, with_bounds=False)
        elif noise is not None:
            noise = _as(Coregion, last.k1.kernel)
        terms = [Term(_as(Coregion, part.k1.kernel), part.k2.kernel) for part in parts]
        return replace(self, terms=terms, noise=noise)

    def with_second_field(self) -> Self:
        """Share the default kernel's one field out between a longer and a shorter scale."""
        ((between, field),), terms = self.terms, []
        for stretch in (_SEPARATION, 1 / _SEPARATION):
            scales = np.clip(field.length_scale * stretch, *field.length_scale_bounds.T)
            stretched = clone(field).set_params(length_scale=scales)
            terms.append(Term(_scaled(between, 0.5, with_bounds=False), stretched))
        return replace(self, terms=terms)

    def fewest_values(self) -> int:
        """Count the values that a target needs, for its part of the estimated matrices."""
        matrices = [between for between, _ in self.terms] + [self.noise]
        n_free = 0
        for matrix in filter(None, matrices):
            sizes = {spec.name: spec.n_elements for spec in matrix._free()}
            # A correlation belongs to two targets.
            n_free += sizes.get("variance", 0) + 2 * sizes.get("loadings", 0)
        return _VALUES_PER_PARAMETER * n_free // self._n_targets

    def of_one(self, target: int) -> Kernel:
        """Return the kernel of one target alone."""
        terms = [
            ConstantKernel(between.covariance[target, target]) * field
            for between, field in self.terms
        ]
        if self.noise is not None:
            terms.append(WhiteKernel(self.noise.covariance[target, target]))
        return sum_of(terms)

    @property
    def noise_covariance(self) -> Floats:
        shape = self._n_targets, self._n_targets
        return np.zeros(shape) if self.noise is None else self.noise.covariance

    def correlation(self, coordinates: Floats) -> Floats:
        """Scale S + sum of B_k c_k(x, x) to a unit diagonal, averaging over some rows x."""
        total = self.noise_covariance + sum(
            between.covariance * mean_variance(field, coordinates)
            for between, field in self.terms
        )
        return total / np.sqrt(np.outer(total.diagonal(), total.diagonal()))

    @property
    def _n_targets(self) -> int:
        return self.terms[0].between._size

    def _fields(self) -> list[Kernel]:
        places = list(range(self.n_columns))
        weights = list(range(self.n_columns, self.n_columns + 1 + self._n_targets))
        return [
            Columns(_as(WeightedCoregion, between), weights) * Columns(field, places)
            for between, field in self.terms
        ]

    def _level_bounds(self) -> tuple[float, float] | str:
        """Let one factor on S go as far as the bounds of all its variances allow."""
        assert self.noise is not None
        if (spec := self.noise.hyperparameter_variance).fixed:
            return "fixed"
        lower, upper = spec.bounds.T / self.noise.variance
        return min(lower.max(), 1.0), max(upper.min(), 1.0)


def of_independent(kernel: Kernel, n_columns: int) -> Kernel:
    """Give each target its own copy of every field. Theta stays as it is."""
    same_target, places = Columns(Categorical(), [n_columns]), list(range(n_columns))
    return sum_of(
        term
        if is_noise(parse(term, n_columns))
        else same_target * Columns(term, places)
        for term in summands(kernel)
    )


def from_independent(kernel: Kernel, n_columns: int) -> Kernel:
    """Undo `of_independent`."""
    return sum_of(
        term if is_noise(parse(term, n_columns + 1)) else term.k2.kernel
        for term in summands(kernel)
    )


def sum_of(terms: Iterable[Kernel]) -> Kernel:
    return reduce(operator.add, terms)


def _as(kind: type[Coregion], between: Coregion) -> Coregion:
    return kind(**between.get_params())


def _scaled(between: Coregion, factor: float, with_bounds: bool) -> Coregion:
    changed = {"variance": np.ravel(between.variance) * factor}
    if with_bounds and not (spec := between.hyperparameter_variance).fixed:
        changed["variance_bounds"] = spec.bounds * factor
    return Coregion(**between.get_params() | changed)


def mean_variance(field: Kernel, coordinates: Floats) -> float:
    step = max(len(coordinates) // _N_ROWS_AVERAGED, 1)
    return float(np.mean(field.diag(coordinates[::step])))


def _refuse_other_noise(field: Kernel, n_columns: int) -> None:
    owners = leaves(parse(field, n_columns))
    if any(leaf.is_a(WhiteKernel, VaryingNoise) for leaf in owners):
        raise ValueError(
            "With targets='correlated', noise must be a WhiteKernel that is a term of the "
            f"kernel's outermost sum, but there is some in {field}. For noise that varies, "
            "pass sample_weight or noise_variance."
        )
