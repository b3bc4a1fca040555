"""Random effects: the terms of a kernel that are a normal coefficient per level.

    c * Categorical(g)                       an intercept for each level of g
    c * Categorical(g) * DotProduct(s0, x)   one of variance c s0^2, and a slope on each x
    c * DotProduct(s0, x)                    the same, with a single level

Such a term is Z Z', where Z has a column per coefficient and few entries in a row.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._algebra.sparse import SparseRows
from .._compiled.jit import Flags, Floats, Integers
from ..kernels import Categorical
from .expression import Leaf, Node, Product, leaves, n_free, parse, parts


class Component(NamedTuple):
    """A coefficient per level, all with one variance."""

    groups: list[int]  # the columns whose values make a level
    slope: int | None  # the column that the coefficient multiplies
    variance: float
    log_gradient: Floats  # of the variance, by the theta of its term


class Split(NamedTuple):
    """A kernel, as some random effects and the rest."""

    rest: sk.Kernel
    components: list[Component]
    is_rest: Flags  # for each entry of theta
    jacobian: Floats  # (n_theta, n_components) of the log variances

    @classmethod
    def of(cls, kernel: sk.Kernel, n_columns: int, terms: Sequence[int]) -> Self:
        """Take out some of the terms that `effect_terms` lists."""
        is_rest = np.ones(n_free(parse(kernel, n_columns)), bool)
        first, others, components, gradients = 0, [], [], []
        for index, term in enumerate(summands(kernel) if terms else []):
            root = parse(term, n_columns)
            slots = slice(first, first + n_free(root))
            first = slots.stop
            if index not in terms:
                others.append(term)
                continue
            is_rest[slots] = False
            for component in _components(root):
                components.append(component)
                gradients.append(np.zeros(len(is_rest)))
                gradients[-1][slots] = component.log_gradient
        if terms:
            kernel = reduce(operator.add, others or [sk.ConstantKernel(0.0, "fixed")])
        jacobian = np.reshape(gradients, (len(components), len(is_rest))).T
        return cls(kernel, components, is_rest, jacobian)

    @property
    def scales(self) -> Floats:
        """Each component's standard deviation."""
        return np.sqrt([component.variance for component in self.components])


def summands(kernel: sk.Kernel) -> list[sk.Kernel]:
    """List the terms of a kernel's outermost sums."""
    if type(kernel) is sk.Sum:
        return summands(kernel.k1) + summands(kernel.k2)
    return [kernel]


def factors(kernel: sk.Kernel) -> list[sk.Kernel]:
    """List the factors of a kernel's outermost products."""
    if type(kernel) is sk.Product:
        return factors(kernel.k1) + factors(kernel.k2)
    return [kernel]


def effect_terms(kernel: sk.Kernel, n_columns: int) -> dict[int, list[Component]]:
    """Find the `summands` that are random effects."""
    terms = (_components(parse(term, n_columns)) for term in summands(kernel))
    return {index: components for index, components in enumerate(terms) if components}


def _components(term: Node) -> list[Component]:
    """Read a product as random effects, or return none."""
    factors = [part for part in parts(term, Product) if isinstance(part, Leaf)]
    constants, categoricals, dots = (
        [leaf for leaf in factors if leaf.is_a(kind)]
        for kind in (sk.ConstantKernel, Categorical, sk.DotProduct)
    )
    is_whole = len(constants + categoricals + dots) == len(leaves(term))
    if not is_whole or not categoricals + dots or len(dots) > 1:
        return []

    def indicator(owners: list[Leaf]) -> Floats:
        flags = [leaf in owners for leaf in factors for _ in leaf.slots]
        return np.array(flags, float)

    groups = sorted({column for leaf in categoricals for column in leaf.columns})
    variance = math.prod(leaf.kernel.constant_value for leaf in constants)
    if not dots:
        return [Component(groups, None, variance, indicator(constants))]
    (dot,) = dots
    slopes = [
        Component(groups, column, variance, indicator(constants))
        for column in dot.columns
    ]
    if not dot.kernel.sigma_0:
        return slopes
    log_gradient = indicator(constants) + 2 * indicator(dots)
    return [
        Component(groups, None, variance * dot.kernel.sigma_0**2, log_gradient),
        *slopes,
    ]


@dataclass(frozen=True)
class Levels:
    """The coefficients that the training rows have, numbered through all components."""

    components: list[Component]  # only their columns count here
    keys: list[Any]  # each component's levels, sorted

    @classmethod
    def of(cls, coordinates: Floats, components: list[Component]) -> Self:
        keys = [np.unique(_keys(coordinates, part.groups)) for part in components]
        return cls(components, keys)

    def __len__(self) -> int:
        return sum(map(len, self.keys))

    @property
    def owners(self) -> Integers:
        """The component that each level belongs to."""
        return np.repeat(np.arange(len(self.keys)), [len(keys) for keys in self.keys])

    @property
    def columns(self) -> list[int]:
        """The columns on which a row of Z depends."""
        read = {
            column for part in self.components for column in [*part.groups, part.slope]
        }
        return sorted(column for column in read if column is not None)

    def indicators(self, coordinates: Floats) -> tuple[SparseRows, Integers]:
        """Return Z for unit variances, and the owners of unseen levels, which end it."""
        codes = np.empty((len(coordinates), len(self.keys)), np.int32)
        entries = np.ones(codes.shape)
        first, new_owners = 0, np.empty(0, int)
        for index, known in enumerate(self.keys):
            groups, slope, *_ = self.components[index]
            keys = _keys(coordinates, groups)
            places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            is_new = known[places] != keys
            new, numbers = np.unique(keys[is_new], return_inverse=True)
            codes[:, index] = first + places
            codes[is_new, index] = len(self) + len(new_owners) + numbers
            if slope is not None:
                entries[:, index] = coordinates[:, slope]
            first += len(known)
            new_owners = np.r_[new_owners, np.full(len(new), index)]
        starts = np.arange(len(codes) + 1) * len(self.keys)
        return SparseRows(starts, codes.ravel(), entries.ravel()), new_owners


def scaled(indicators: SparseRows, scales: Floats) -> SparseRows:
    """Give each component of Z its standard deviation."""
    entries = indicators.entries.reshape(-1, len(scales)) * scales
    return indicators._replace(entries=entries.ravel())


def _keys(coordinates: Floats, columns: list[int]) -> Any:
    """Make each row's values one sortable item."""
    if not columns:
        return np.zeros(len(coordinates))
    values = np.ascontiguousarray(coordinates[:, columns] + 0.0)
    if len(columns) == 1:
        return values[:, 0]
    return values.view([("", float)] * len(columns))[:, 0]
