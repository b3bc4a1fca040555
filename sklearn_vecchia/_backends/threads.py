"""Run chunks on short-lived threads.

Compiled code releases the interpreter lock. With no pool to outlive a call there is
nothing to break in a fork, and Ctrl-C waits for one chunk at most.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from .settings import (
    allotted_cores,
    progress,
    running_as_one_of,
    shows_progress,
    thread_count,
)

_SECONDS_BETWEEN_LOOKS, _SECONDS_TO_LAUNCH = 0.001, 1.0

# Every thread now working, so that concurrent calls share the cores.
_working: set[int] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_working.clear)


# The job that this thread is a helper of, if any.
_assisting: ContextVar["_Job | None"] = ContextVar("assisting", default=None)


def _stop_if_abandoned() -> None:
    """Only the main thread hears Ctrl-C, so a helper's nested work must look up."""
    if (outer := _assisting.get()) is not None and outer.is_abandoned:
        raise CancelledError


class _Job:
    """A queue of indices that several threads drain."""

    def __init__(self, task: Callable[[int], None], count: int, n_threads: int) -> None:
        self.n_threads = n_threads
        self.task, self.remaining = task, deque(range(count))
        self.errors: list[BaseException] = []
        self.is_abandoned = False

    def step(self) -> bool:
        _stop_if_abandoned()
        try:
            index = self.remaining.popleft()
        except IndexError:
            return False
        with running_as_one_of(self.n_threads):
            self.task(index)
        return True

    def finish(self) -> None:
        while not self.errors and self.step():
            pass

    def assist(self, cores: int) -> None:
        """Work whenever other callers leave a core free."""
        _assisting.set(self)
        me = threading.get_ident()
        try:
            while self.remaining and not self.is_abandoned and not self.errors:
                _working.add(me)
                if len(_working) <= cores:
                    self.step()
                else:
                    _working.discard(me)
                    time.sleep(_SECONDS_BETWEEN_LOOKS)
        except BaseException as error:
            self.errors.append(error)
        finally:
            _working.discard(me)


class _Helper(threading.Thread):
    """A thread that assists with a job."""

    def __init__(self, job: _Job) -> None:
        super().__init__(daemon=True)
        self.job, self.cores = job, max(allotted_cores(), job.n_threads)
        self.has_begun = False

    def run(self) -> None:
        self.has_begun = True
        self.job.assist(self.cores)

    def wait_until_gone(self) -> None:
        """Unlike `join`, this works after Ctrl-C has cut `start` or `join` short."""
        deadline = time.monotonic() + _SECONDS_TO_LAUNCH  # it may never begin
        while self in threading.enumerate() and (
            self.has_begun or time.monotonic() < deadline
        ):
            time.sleep(_SECONDS_BETWEEN_LOOKS)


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
        if len(items) == 1 and not shows_progress(label):
            # Setting up a job would cost more than many small items do.
            _stop_if_abandoned()
            deliver(0, function(items[0], *shared))
            return
        with progress(label, len(items)) as bar:

            def task(index: int) -> None:
                deliver(index, function(items[index], *shared))
                bar.update()

            job = _Job(task, len(items), min(thread_count(), len(items)))
            with _helped(job):
                job.finish()

    def keep(
        self, function: Callable[..., Any], items: Sequence[Any], shared: Sequence[Any]
    ) -> Sequence[Any]:
        results: list[Any] = [None] * len(items)
        self.run(function, items, shared, results.__setitem__)
        return results


def meanwhile(
    background: Callable[[], Any], foreground: Callable[[], Any]
) -> tuple[Any, Any]:
    """Return both results. `background` takes one core, if there is one to spare."""
    results = []
    job = _Job(lambda _: results.append(background()), 1, min(thread_count(), 2))
    with _helped(job):
        own = foreground()
        job.finish()
    return results[0], own


@contextmanager
def _helped(job: _Job) -> Iterator[None]:
    """Let other threads work on a job during the block, and wait for them after it."""
    helpers, me = [], threading.get_ident()
    is_nested = me in _working
    try:
        _working.add(me)
        with suppress(RuntimeError):  # the system allows no more threads
            for _ in range(job.n_threads - 1):
                helpers.append(_Helper(job))
                helpers[-1].start()
        yield
        for helper in filter(_Helper.is_alive, helpers):
            helper.join()
    finally:
        job.is_abandoned = True
        if not is_nested:
            _working.discard(me)
        for helper in helpers:
            helper.wait_until_gone()
    if job.errors:
        raise job.errors[0]
