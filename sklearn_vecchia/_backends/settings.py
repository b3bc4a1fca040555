"""The calling estimator's thread count and verbosity, visible to the steps it runs."""

import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import joblib

_settings: ContextVar[tuple[int | None, bool]] = ContextVar(
    "settings", default=(-1, False)
)
_peers: ContextVar[int] = ContextVar("peers", default=1)


@contextmanager
def running_with(n_jobs: int | None, verbose: int) -> Iterator[None]:
    """Apply an estimator's settings to all work started inside the block."""
    token = _settings.set((n_jobs, bool(verbose)))
    try:
        yield
    finally:
        _settings.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the progress of work started inside the block."""
    with running_with(_settings.get()[0], verbose=0):
        yield


@cache
def _cpu_count(process_id: int) -> int:
    return int(joblib.cpu_count())


def _is_left_by_dask() -> bool:
    """Tell whether a cluster, started here, has left its workers' settings in our own."""
    if "distributed.nanny" not in sys.modules or multiprocessing.parent_process():
        return False
    meant_for_workers = sys.modules["dask"].config.get(
        "distributed.nanny.pre-spawn-environ", {}
    )
    return "OMP_NUM_THREADS" in meant_for_workers and all(
        os.getenv(name) == str(value)
        for name, value in meant_for_workers.items()
        if value is not None
    )


_OMP_AT_IMPORT = None if _is_left_by_dask() else os.getenv("OMP_NUM_THREADS")


def allotted_cores() -> int:
    """Count the cores of this process. joblib tells its workers through these variables."""
    cores, by_openmp = _cpu_count(os.getpid()), os.getenv("OMP_NUM_THREADS")
    if by_openmp and _is_left_by_dask():
        by_openmp = _OMP_AT_IMPORT
    allotted = os.getenv("NUMBA_NUM_THREADS") or by_openmp or ""
    return min(cores, max(int(allotted), 1)) if allotted.isdigit() else cores


def thread_count() -> int:
    """Read `n_jobs` as scikit-learn's glossary does. A count overrides the allotment."""
    n_jobs = _settings.get()[0]
    if n_jobs is None:
        n_jobs = min(int(joblib.effective_n_jobs(None)), allotted_cores())
    if n_jobs > 0:
        return min(n_jobs, _cpu_count(os.getpid()))
    return max(1, allotted_cores() + 1 + n_jobs)


def peer_count() -> int:
    """Count the threads that may be running the same kind of task as this one."""
    return _peers.get()


@contextmanager
def running_as_one_of(count: int) -> Iterator[None]:
    """Run a task, which starts no threads and shows no progress of its own."""
    token = _peers.set(max(count, _peers.get()))
    try:
        with running_with(n_jobs=1, verbose=0):
            yield
    finally:
        _peers.reset(token)


class _NoBar:
    def update(self, count: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str) -> None:
        pass


def shows_progress(label: str | None) -> bool:
    return label is not None and _settings.get()[1]


@contextmanager
def progress(
    label: str | None, total: int | None, unit: str = "chunk"
) -> Iterator[Any]:
    """Show a progress bar if there is a label and the estimator is verbose."""
    if not shows_progress(label):
        yield _NoBar()
        return
    from tqdm.auto import tqdm

    # Bars that only time one stage make way for the next.
    with tqdm(desc=label, total=total, unit=unit, leave=None) as bar:
        yield bar
