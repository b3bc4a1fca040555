"""Random intercepts: the terms of a kernel that are a constant per group."""

import math
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._compiled.jit import Floats, Integers
from ..kernels import Categorical
from .expression import Leaf, Product, leaves, parse, parts


class Split(NamedTuple):
    """A kernel, as random intercepts and the rest."""

    rest: sk.Kernel
    columns: list[list[int]]  # that define each intercept's groups
    variances: Floats
    owners: Integers  # of each entry of theta: an intercept, or -1 for the rest

    @classmethod
    def of(cls, kernel: sk.Kernel, n_columns: int) -> Self | None:
        """Return None unless there are both."""
        rest, variances, owners = [], [], []
        columns: list[list[int]] = []
        for term in summands(kernel):
            root = parse(term, n_columns)
            factors = [part for part in parts(root, Product) if isinstance(part, Leaf)]
            groups = [leaf for leaf in factors if leaf.is_a(Categorical)]
            levels = [leaf for leaf in factors if leaf.is_a(sk.ConstantKernel)]
            is_intercept = groups and len(groups + levels) == len(leaves(root))
            owners += [len(columns) if is_intercept else -1] * sum(
                len(own) for leaf in leaves(root) for own in leaf.slots.values()
            )
            if is_intercept:
                columns.append(sorted({k for leaf in groups for k in leaf.columns}))
                variances.append(
                    math.prod(leaf.kernel.constant_value for leaf in levels)
                )
            else:
                rest.append(term)
        if not (rest and columns):
            return None
        return cls(
            reduce(operator.add, rest),
            columns,
            np.array(variances, float),
            np.array(owners, int),
        )


def summands(kernel: sk.Kernel) -> list[sk.Kernel]:
    """List the terms of a kernel's outermost sums."""
    return (
        summands(kernel.k1) + summands(kernel.k2)
        if type(kernel) is sk.Sum
        else [kernel]
    )


@dataclass(frozen=True)
class Levels:
    """The groups in the training rows, numbered through all intercepts."""

    columns: list[list[int]]
    keys: list[Any]  # sorted

    @classmethod
    def of(cls, coordinates: Floats, columns: list[list[int]]) -> Self:
        return cls(columns, [np.unique(_keys(coordinates, own)) for own in columns])

    def __len__(self) -> int:
        return sum(map(len, self.keys))

    @property
    def owners(self) -> Integers:
        """The intercept that each level belongs to."""
        return np.repeat(np.arange(len(self.keys)), [len(keys) for keys in self.keys])

    def codes(self, coordinates: Floats) -> tuple[Integers, Integers]:
        """Number each row's groups, unseen ones last. Also return the owners of those."""
        codes = np.empty((len(coordinates), len(self.keys)), np.int32)
        owners: list[int] = []
        first = 0
        for index, (columns, known) in enumerate(
            zip(self.columns, self.keys, strict=True)
        ):
            keys = _keys(coordinates, columns)
            places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            is_new = known[places] != keys
            new, numbers = np.unique(keys[is_new], return_inverse=True)
            codes[:, index] = first + places
            codes[is_new, index] = len(self) + len(owners) + numbers
            first, owners = first + len(known), owners + [index] * len(new)
        return codes, np.array(owners, int)


def _keys(coordinates: Floats, columns: list[int]) -> Any:
    """Make each row's values one sortable item."""
    values = np.ascontiguousarray(coordinates[:, columns] + 0.0)
    return (
        values[:, 0]
        if len(columns) == 1
        else values.view([("", float)] * len(columns))[:, 0]
    )
