"""The calling estimator's thread count and verbosity, visible to the steps it runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import joblib

_settings: ContextVar[tuple[int | None, bool]] = ContextVar(
    "settings", default=(-1, False)
)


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


def allotted_cores() -> int:
    """Count the cores of this process. joblib tells its workers through this variable."""
    cores = _cpu_count(os.getpid())
    allotted = os.getenv("NUMBA_NUM_THREADS") or os.getenv("OMP_NUM_THREADS") or ""
    return min(cores, max(int(allotted), 1)) if allotted.isdigit() else cores


def thread_count() -> int:
    """Read `n_jobs` as scikit-learn's glossary does, within the allotted cores."""
    n_jobs, cores = _settings.get()[0], allotted_cores()
    if n_jobs is None:
        n_jobs = int(joblib.effective_n_jobs(None))
    return max(1, min(cores, n_jobs if n_jobs > 0 else cores + 1 + n_jobs))


class _NoBar:
    def update(self, count: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str) -> None:
        pass


@contextmanager
def progress(
    label: str | None, total: int | None, unit: str = "chunk"
) -> Iterator[Any]:
    """Show a progress bar if there is a label and the estimator is verbose."""
    if label is None or not _settings.get()[1]:
        yield _NoBar()
        return
    from tqdm.auto import tqdm

    # Bars that only time one stage make way for the next.
    with tqdm(desc=label, total=total, unit=unit, leave=None) as bar:
        yield bar
