"""Run chunks on short-lived threads.

Compiled code releases the interpreter lock. With no pool to outlive a call there is
nothing to break in a fork, and Ctrl-C waits for one chunk at most.
"""

import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

from .settings import allotted_cores, progress, running_with, thread_count

# Every thread now working, so that concurrent calls share the cores.
_working: set[object] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_working.clear)


class _Job:
    """A queue of indices that several threads drain."""

    def __init__(self, task: Callable[[int], None], count: int) -> None:
        self.task, self.remaining = task, iter(range(count))
        self.lock = threading.Lock()
        self.errors: list[BaseException] = []

    def step(self) -> bool:
        with self.lock:
            index = None if self.errors else next(self.remaining, None)
        if index is not None:
            self.task(index)
        return index is not None

    def assist(self, cores: int) -> None:
        """Work until the queue is empty or other callers need the core."""
        _working.add(me := object())
        try:
            with running_with(n_jobs=1, verbose=0):
                while len(_working) <= cores and self.step():
                    pass
        except BaseException as error:
            self.errors.append(error)
        finally:
            _working.discard(me)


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
    helpers, cores, me = [], allotted_cores(), object()
    try:
        _working.add(me)
        for _ in range(min(n_threads - 1, cores - len(_working))):
            helper = threading.Thread(target=job.assist, args=(cores,), daemon=True)
            try:
                helper.start()
            except RuntimeError:  # the system allows no more threads
                break
            helpers.append(helper)
        with running_with(n_jobs=1, verbose=0):
            while job.step():
                pass
    except BaseException as error:
        job.errors.append(error)
        raise
    finally:
        _working.discard(me)
        for helper in helpers:
            helper.join()
    if job.errors:
        raise job.errors[0]
