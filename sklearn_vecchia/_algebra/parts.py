"""Run a recursion over the nodes of a graph on several threads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._backends import THREADS, collect, spans
from .._compiled.jit import Floats, Integers
from .._compiled.spatial.graph import SHARED, share_boundaries

_N_TRIED = 2**12  # of the first positions, on which cuts are compared
_FEWEST_LINKS = 2**18  # with fewer, a solve's sweep is as quick as starting a thread
_LARGEST_SHARED_SHARE = 0.6
_ROWS_PER_CALL = 2**15  # so that Ctrl-C is heard, and what a call needs stays small


def part_labels(neighbors: Integers, points: Floats) -> Integers:
    """Label positions as shared, or by their side of a cut. Arrays are by position.

    The cut is across the column that severs the fewest links. Of 100,000 points in a
    square, with 15 neighbours, it leaves a ninth shared.
    """
    unparted = np.full(len(neighbors), SHARED, np.int8)
    if neighbors.size < _FEWEST_LINKS or not points.shape[1]:
        return unparted

    def n_severed(values: Floats) -> int:
        sides = _sides(values[:_N_TRIED])
        return int(np.sum(sides[neighbors[:_N_TRIED]] != sides[:, None]))

    labels = _sides(min(points.T, key=n_severed))
    share_boundaries(np.require(neighbors, np.int32, ["C", "W"]), labels)
    return labels if np.mean(labels == SHARED) <= _LARGEST_SHARED_SHARE else unparted


def _sides(values: Floats) -> Integers:
    """Label the lower half 1, and the upper half 2."""
    return 1 + (values > np.median(values)).astype(np.int8)


@dataclass(frozen=True)
class Parts:
    """The shared nodes, and then runs of nodes whose parents are their own or shared.

    A task is called with a lane, which no concurrent call has, and a run of rows.
    """

    bounds: tuple[int, ...]  # the end of the shared nodes, and then of each part

    @classmethod
    def of_labels(cls, labels: Integers) -> Self:
        return cls(tuple(np.cumsum(np.bincount(labels)).tolist()))

    @property
    def n_shared(self) -> int:
        return self.bounds[0]

    @property
    def n_lanes(self) -> int:
        return max(len(self.bounds) - 1, 1)

    def forwards(self, task: Callable[[int, int, int], None]) -> None:
        """Visit parents before their children."""
        for first, last in _runs(0, self.n_shared):
            task(0, first, last)
        self._over_parts(task, 1)

    def backwards(
        self, task: Callable[[int, Floats, int, int], None], of_shared: Floats
    ) -> None:
        """Visit children first. They add to their parents, whose shared ones are given.

        After its lane, a task gets the outbox in which to collect what it adds to those.
        """
        outboxes = [np.zeros_like(of_shared) for _ in self.bounds[1:]]
        self._over_parts(lambda lane, *run: task(lane, outboxes[lane], *run), -1)
        for outbox in outboxes:
            of_shared += outbox
        for first, last in reversed(_runs(0, self.n_shared)):
            task(0, of_shared[:0], first, last)

    def _over_parts(self, task: Callable[..., None], direction: int) -> None:
        def visit(lane: int) -> None:
            runs = _runs(*self.bounds[lane : lane + 2])[::direction]
            # Within a task this is a plain loop, but one that can be cancelled.
            collect(THREADS, lambda run: task(lane, *run), runs)

        if len(self.bounds) > 1:
            collect(THREADS, visit, range(len(self.bounds) - 1))


def _runs(first: int, last: int) -> list[tuple[int, int]]:
    return [
        (first + span.start, first + span.stop)
        for span in spans(last - first, _ROWS_PER_CALL)
    ]
