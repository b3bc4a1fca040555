"""Point a warning at the user's line, however deep in the package it arises."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_subject: ContextVar[str | None] = ContextVar("subject", default=None)


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Name a part of the model in the warnings that this thread gives in the block."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def warning_subject() -> str | None:
    return _subject.get()


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the package."""
    if subject := warning_subject():  # last, since users' filters match the start
        message = f"{message} This concerns {subject}."
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
