"""The rows to predict at, in the form that a posterior reads."""

from typing import NamedTuple

from .._compiled.jit import Floats, Integers


class Queries(NamedTuple):
    """A row of each array per query."""

    coordinates: Floats  # what the kernel sees
    scaled: Floats  # those, in the metric that finds neighbours
    design: Floats  # of the mean

    def take(self, rows: Integers) -> "Queries":
        return Queries(*(array.take(rows, axis=0) for array in self))
