"""Run chunks on short-lived threads.

Compiled code releases the interpreter lock. With no pool to outlive a call there is
nothing to break in a fork, and Ctrl-C waits for one chunk at most.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from .settings import allotted_cores, progress, running_with, thread_count

_SECONDS_BETWEEN_LOOKS = 0.001

# Every thread now working, so that concurrent calls share the cores.
_working: set[int] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_working.clear)


@contextmanager
def _occupying_a_core() -> Iterator[None]:
    me = threading.get_ident()
    is_nested = me in _working
    try:
        _working.add(me)
        with running_with(n_jobs=1, verbose=0):
            yield
    finally:
        if not is_nested:
            _working.discard(me)


class _Job:
    """A queue of indices that several threads drain."""

    def __init__(self, task: Callable[[int], None], count: int) -> None:
        self.task, self.remaining = task, deque(range(count))
        self.errors: list[BaseException] = []

    def step(self) -> bool:
        try:
            index = self.remaining.popleft()
        except IndexError:
            return False
        self.task(index)
        return True

    def assist(self, cores: int) -> None:
        """Work whenever other callers leave a core free."""
        try:
            while self.remaining:
                if len(_working) >= cores:
                    time.sleep(_SECONDS_BETWEEN_LOOKS)
                    continue
                with _occupying_a_core():
                    while len(_working) <= cores and self.step():
                        pass
        except BaseException as error:
            self.errors.append(error)
            self.remaining.clear()


class Threads:
    """The backend for one machine."""

    is_remote = False

    def n_threads(self) -> int:
        return thread_count()

    def run(
        self,
        function: Callable[..., Any],
        items: Sequence[Any],
        shared: Sequence[Any],
        deliver: Callable[[int, Any], None],
        label: str | None = None,
    ) -> None:
        with progress(label, len(items)) as bar:

            def task(index: int) -> None:
                deliver(index, function(items[index], *shared))
                bar.update()

            if len(items) == 1:
                task(0)
            else:
                _drain(_Job(task, len(items)), min(thread_count(), len(items)))

    def keep(
        self, function: Callable[..., Any], items: Sequence[Any], shared: Sequence[Any]
    ) -> Sequence[Any]:
        results: list[Any] = [None] * len(items)
        self.run(function, items, shared, results.__setitem__)
        return results


def _drain(job: _Job, n_threads: int) -> None:
    helpers = []
    try:
        with _occupying_a_core():
            with suppress(RuntimeError):  # the system allows no more threads
                for _ in range(n_threads - 1):
                    helper = threading.Thread(
                        target=job.assist, args=[allotted_cores()], daemon=True
                    )
                    helper.start()
                    helpers.append(helper)
            while job.step():
                pass
    finally:
        job.remaining.clear()
        for helper in helpers:
            helper.join()
    if job.errors:
        raise job.errors[0]
