"""Point a warning at the user's line, however deep in the package it arises."""

import inspect
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def outside_stacklevel() -> int:
    """Return the `stacklevel`, for the caller, of the first frame outside the package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level
