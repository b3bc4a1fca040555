"""Where chunks of work run."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from .threads import Threads


class Backend(Protocol):
    """Calls ``function(item, *shared)`` for each item, in any order and place."""

    @property
    def is_remote(self) -> bool:
        """Whether items and shared arguments are copied to other processes."""

    def n_threads(self) -> int:
        """Count the calls that can run at once."""

    def run(
        self,
        function: Callable[..., Any],
        items: Sequence[Any],
        shared: Sequence[Any],
        deliver: Callable[[int, Any], None],
        label: str | None = None,
    ) -> None:
        """Hand each result, with its item's index, to `deliver` in this process."""

    def keep(
        self, function: Callable[..., Any], items: Sequence[Any], shared: Sequence[Any]
    ) -> Sequence[Any]:
        """Leave the results where they were computed, as the items of later calls."""


THREADS: Backend = Threads()


def collect(
    backend: Backend,
    function: Callable[..., Any],
    items: Sequence[Any],
    shared: Sequence[Any] = (),
) -> list[Any]:
    """Return the results in the order of the items, however they were scheduled."""
    results: list[Any] = [None] * len(items)
    backend.run(function, items, shared, results.__setitem__)
    return results


def spans(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
