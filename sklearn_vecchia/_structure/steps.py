"""Run the three steps, and check what they return before compiled code trusts it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from .._backends.copies import joined
from .._compiled.jit import Floats, Integers
from .._input.arrays import check_whole_numbers, read_neighbor_indices
from .._input.limits import usable_neighbor_count
from .._spatial.earlier import ordered_neighbors
from .._spatial.maxmin import maxmin_order
from ..grouping import GreedyGrouping
from ..neighbors import OrderedNeighbors
from ..ordering import MaxMinOrdering


@dataclass(frozen=True)
class Structure:
    """Which conditional densities make up the approximation."""

    order: Integers  # (n,) the row at each position
    neighbors: Integers  # (n, m) earlier positions
    groups: Integers  # (n,) the block of each position

    @classmethod
    def ungrouped(cls, order: Integers, neighbors: Integers) -> "Structure":
        return cls(order, neighbors, np.arange(len(order), dtype=np.int32))

    @property
    def width(self) -> int:
        return self.neighbors.shape[1]

    def followed_by(self, rows: Integers, neighbors: Integers) -> "Structure":
        """Append positions, each a block of its own."""
        groups = self.groups.max() + 1 + np.arange(len(rows), dtype=np.int32)
        return Structure(
            np.r_[self.order, rows],
            joined([self.neighbors, neighbors]),
            np.r_[self.groups, groups],
        )


class DeferredStructure(Structure):
    """A structure that is computed when it is first read, unless its order will do."""

    def __init__(
        self, order: Integers | None, complete: Callable[[], Structure], width: int = 0
    ) -> None:
        vars(self).update(_order=order, _complete=complete, _width=width)

    @property
    def order(self) -> Integers:
        order = vars(self)["_order"]
        return self._whole.order if order is None else order

    @property
    def width(self) -> int:
        return vars(self)["_width"] or super().width

    @property
    def neighbors(self) -> Integers:
        return self._whole.neighbors

    @property
    def groups(self) -> Integers:
        return self._whole.groups

    @cached_property
    def _whole(self) -> Structure:
        return vars(self)["_complete"]()


@dataclass(frozen=True)
class Steps:
    """Unfitted steps. Without a grouping, every point is its own block."""

    ordering: Any
    neighbors: Any
    grouping: Any
    may_be_rough: bool = False  # for the defaults, where exact steps would be quadratic

    @property
    def are_built_in(self) -> bool:
        """Whether all steps are ours, and so may be run on other rows than the user's."""
        modules = [
            type(step).__module__
            for step in (self.ordering, self.neighbors, self.grouping)
            if step is not None
        ]
        return all(module.startswith("sklearn_vecchia.") for module in modules)

    def complete(
        self, order: Integers, ordered_points: Floats, n_neighbors: int
    ) -> Structure:
        """Run the neighbours and grouping steps, on points in the kernel's metric."""
        search = self.search(n_neighbors, len(order))
        if self.may_be_rough:
            indices = ordered_neighbors(ordered_points, search.n_neighbors, True)
            return Structure(order, indices, self._groups(indices))
        indices = _fitted(search, ordered_points, "neighbors", "indices_")
        if type(search) is not OrderedNeighbors:
            indices = indices.copy()  # a user's step may keep its array, and edit it
        indices = read_neighbor_indices(
            indices, "The neighbors step's indices_", len(order)
        )
        return Structure(order, indices, self._groups(indices))

    def deferred(
        self,
        points: Callable[[], Floats],
        n_neighbors: int,
        order: Integers | None = None,
    ) -> Structure:
        """Leave the steps until they are needed. The first is spared by an `order`."""

        def complete() -> Structure:
            unordered = points()
            rows = self.order(unordered) if order is None else order
            return self.complete(rows, unordered[rows], n_neighbors)

        return DeferredStructure(
            order, complete, n_neighbors if self.may_be_rough else 0
        )

    def order(self, points: Floats) -> Integers:
        """Run the ordering step."""
        if self.ordering is None:
            return np.arange(len(points))
        if self.may_be_rough:
            return maxmin_order(points, True).astype(np.intp)
        order = _fitted(clone(self.ordering, safe=False), points, "ordering", "order_")
        check_whole_numbers(order, "The ordering step's order_")
        if (
            not np.array_equal(np.sort(order, axis=None), np.arange(len(points)))
            or order.ndim != 1
        ):
            raise ValueError(
                f"The ordering step's order_ must be a permutation of 0..{len(points) - 1}, "
                f"but {self.ordering!r} gave {order!r}."
            )
        return order.astype(np.intp)

    def search(self, n_neighbors: int, n_points: int) -> Any:
        """Copy the neighbours step, giving it the count if it has none of its own."""
        step = clone(self.neighbors, safe=False)
        if getattr(step, "n_neighbors", 0) is None:
            step.n_neighbors = usable_neighbor_count(
                n_neighbors, n_points - 1, "n_neighbors"
            )
        return step

    def _groups(self, indices: Integers) -> Integers:
        if self.grouping is None:
            return np.arange(len(indices), dtype=np.int32)
        labels = _fitted(
            clone(self.grouping, safe=False), indices, "grouping", "labels_"
        )
        if labels.shape != (len(indices),):
            raise ValueError(
                "The grouping step's labels_ must have shape "
                f"({len(indices)},), got {labels.shape}."
            )
        check_whole_numbers(labels, "The grouping step's labels_")
        if labels.min() < 0 or labels.max() >= len(labels):
            labels = np.unique(labels, return_inverse=True)[1]
        return labels.astype(np.int32)


DEFAULT_STEPS = Steps(MaxMinOrdering(), OrderedNeighbors(), GreedyGrouping(), True)


def _fitted(step: Any, data: Any, role: str, attribute: str) -> Any:
    # A step that wrote to its input would undo the checks already made.
    data = data.view()
    data.flags.writeable = False
    step.fit(data)
    if not hasattr(step, attribute):
        raise ValueError(f"The {role} step, {step!r}, must set {attribute} in fit.")
    return np.asarray(getattr(step, attribute))
