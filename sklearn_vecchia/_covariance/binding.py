"""Bind a user's kernel to a table: its names, its text and its extent."""

import copy
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Integral
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from .. import kernels as ours
from .._compiled.jit import Floats
from .._input.tables.choice import column_positions, measured_columns
from ..kernels._basis import Varying
from .effects import factors, summands
from .expression import leaves, parse


def with_leaves(
    kernel: sk.Kernel,
    columns: list[int],
    change: Callable[[sk.Kernel, list[int]], sk.Kernel],
) -> sk.Kernel:
    """Copy a kernel, with ``change(leaf, its_columns)`` in place of each leaf, in order."""
    if type(kernel) in (sk.Sum, sk.Product):
        return type(kernel)(
            *(with_leaves(part, columns, change) for part in (kernel.k1, kernel.k2))
        )
    if type(kernel) not in (ours.Columns, sk.Exponentiation):
        return change(kernel, columns)
    if type(kernel) is ours.Columns:
        columns = [columns[k] for k in measured_columns(kernel.columns, len(columns))]
    result = copy.copy(kernel)
    result.kernel = with_leaves(kernel.kernel, columns, change)
    return result


def with_positions(
    kernel: sk.Kernel, names: Sequence[str] | None, n_columns: int
) -> sk.Kernel:
    """Copy a kernel, with positions in place of the names in any `Columns`."""
    if isinstance(kernel, sk.KernelOperator):
        result = copy.copy(kernel)
        result.k1, result.k2 = (
            with_positions(part, names, n_columns) for part in (kernel.k1, kernel.k2)
        )
        return result
    if not isinstance(kernel, ours.Columns | sk.Exponentiation):
        return clone(kernel)
    result = copy.copy(kernel)
    if isinstance(kernel, ours.Columns):
        chosen = column_positions(kernel.columns, n_columns, "columns", names)
        result.columns = copy.deepcopy(kernel.columns)
        if any(
            isinstance(item, str) for item in np.ravel(np.array(kernel.columns, object))
        ):
            result.columns = chosen
        names, n_columns = names and [names[k] for k in chosen], len(chosen)
    result.kernel = with_positions(kernel.kernel, names, n_columns)
    return result


def named_columns(kernel: sk.Kernel) -> list[str]:
    """List the names that the outermost `Columns` take from the table."""
    if isinstance(kernel, sk.KernelOperator):
        return named_columns(kernel.k1) + named_columns(kernel.k2)
    if isinstance(kernel, sk.Exponentiation):
        return named_columns(kernel.kernel)
    items = np.array(kernel.columns if isinstance(kernel, ours.Columns) else [], object)
    return [item for item in items.ravel() if isinstance(item, str)]


def confined(kernel: sk.Kernel, n_columns: int) -> sk.Kernel:
    """Copy a kernel, so that only a name reaches a column beyond the first few."""
    result = copy.copy(kernel)
    if isinstance(kernel, sk.KernelOperator):
        result.k1, result.k2 = (
            confined(kernel.k1, n_columns),
            confined(kernel.k2, n_columns),
        )
    elif isinstance(kernel, sk.Exponentiation):
        result.kernel = confined(kernel.kernel, n_columns)
    elif isinstance(kernel, ours.Columns):
        if not named_columns(kernel):
            result.columns = measured_columns(kernel.columns, n_columns)
    elif not isinstance(kernel, sk.ConstantKernel | sk.WhiteKernel):
        return ours.Columns(kernel, list(range(n_columns)))
    return result


def split_targets(term: sk.Kernel) -> tuple[ours.Coregion | None, sk.Kernel]:
    """Take out of a term the `Coregion` that reads no column, and so is between targets."""
    between = [factor for factor in factors(term) if type(factor) is ours.Coregion]
    if not between:
        return None, term
    if len(between) > 1:
        raise ValueError(
            f"A term may have one Coregion between targets, but has {term}."
        )
    others = [factor for factor in factors(term) if factor is not between[0]]
    return between[0], reduce(operator.mul, others or [sk.ConstantKernel(1.0, "fixed")])


def has_targets(kernel: object) -> bool:
    """Tell whether any term has such a `Coregion`."""
    return any(split_targets(term)[0] is not None for term in summands(kernel))


def without_targets(kernel: sk.Kernel) -> sk.Kernel:
    """Keep of each term what reads the columns of X."""
    if not has_targets(kernel):
        return kernel
    return reduce(operator.add, [split_targets(term)[1] for term in summands(kernel)])


def with_targets_of(original: object, kernel: sk.Kernel) -> sk.Kernel:
    """Undo `without_targets`, for a kernel that has since been bound to columns."""
    if not has_targets(original):
        return kernel
    terms, bound = [], iter(summands(kernel))
    for between, field in map(split_targets, summands(original)):
        field = reduce(operator.add, [next(bound) for _ in summands(field)])
        terms.append(field if between is None else between * field)
    return reduce(operator.add, terms)


def with_domains(kernel: sk.Kernel, coordinates: Floats) -> sk.Kernel:
    """Let each basis of a given size span the rows, unless it has a domain."""

    def change(leaf: sk.Kernel, columns: list[int]) -> sk.Kernel:
        if (
            isinstance(leaf, Varying)
            and leaf.domain is None
            and isinstance(leaf.n_basis, Integral)
        ):
            return leaf._resized(int(leaf.n_basis), coordinates[:, columns])
        return leaf

    return with_leaves(kernel, list(range(coordinates.shape[1])), change)


def with_levels(
    kernel: sk.Kernel, coordinates: Floats, titles: list[str], is_text: list[bool]
) -> sk.Kernel:
    """Give each `Coregion` the levels of its column, or check those that it has."""

    def change(leaf: sk.Kernel, columns: list[int]) -> sk.Kernel:
        if type(leaf) is not ours.Coregion:
            return leaf
        values, (column, *others) = coordinates[:, columns], columns
        levels = np.unique(values)
        if leaf.levels is not None and not is_text[column]:
            levels = np.ravel(leaf.levels)
        if not others:
            leaf = leaf._sized(len(levels), titles[column]).set_params(levels=levels)
        leaf.diag(values)  # which refuses further columns, and other levels
        return leaf

    return with_leaves(kernel, list(range(coordinates.shape[1])), change)


def closed_levels(kernel: sk.Kernel, n_columns: int) -> dict[int, Floats]:
    """Find the columns that may hold no new level, with those that they have."""
    return {
        leaf.columns[0]: leaf.kernel._levels()
        for leaf in leaves(parse(kernel, n_columns))
        if leaf.is_a(ours.Coregion)
    }


class ColumnsRead(NamedTuple):
    """The columns that a kernel's leaves read, by what they do with them."""

    measured: set[int]  # as numbers
    compared: set[int]  # for equality
    opaque: set[int]  # by a user's own kernel, in a way that we cannot tell


def columns_read(kernel: sk.Kernel, n_columns: int) -> ColumnsRead:
    """Sort the columns that a kernel reads. One may be read in several ways."""
    read = ColumnsRead(set(), set(), set())
    for leaf in leaves(parse(kernel, n_columns)):
        package = type(leaf.kernel).__module__.partition(".")[0]
        if leaf.is_a(ours.Categorical, ours.Coregion):
            read.compared.update(leaf.columns)
        elif package not in ("sklearn", "sklearn_vecchia"):
            read.opaque.update(leaf.columns)
        elif not leaf.is_a(sk.ConstantKernel, sk.WhiteKernel):
            read.measured.update(leaf.columns)
    return read


def unidentified_columns(
    kernel: sk.Kernel, n_columns: int, constant: set[int]
) -> set[int]:
    """Pick the `constant` columns whose parameters no other column helps to estimate."""
    unidentified: set[int] = set()
    for leaf in leaves(parse(kernel, n_columns)):
        if leaf.is_a(sk.ConstantKernel, sk.WhiteKernel):
            continue
        n_scales = sum(
            len(slots) for name, slots in leaf.slots.items() if "scale" in name
        )
        # The variance of a group's effect is in a factor beside it.
        is_estimated = bool(leaf.slots) or leaf.is_a(ours.Categorical)
        if n_scales > 1 or (is_estimated and constant.issuperset(leaf.columns)):
            unidentified |= constant.intersection(leaf.columns)
    return unidentified


def spherical_columns(kernel: sk.Kernel, n_columns: int) -> list[tuple[int, int]]:
    """List the pairs of columns that the kernel reads as longitude and latitude."""
    return [
        (leaf.columns[0], leaf.columns[1])
        for leaf in leaves(parse(kernel, n_columns))
        if (geometry := leaf.geometry()) is not None and geometry.on_sphere
    ]
