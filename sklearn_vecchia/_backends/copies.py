"""Large arrays. A copy's time goes on touching fresh pages, which threads can share."""

import ctypes
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import THREADS, collect, spans

_BYTES_PER_CHUNK = 2**23
_WORTH_A_RELEASE = 2**26  # bytes: twice the most that glibc takes from its heap


def release_free_memory(n_bytes: int) -> None:
    """Return the allocator's free pages to the system, if so much is about to be taken.

    glibc keeps what many arrays have left, but maps a large one afresh. In a fit of a
    million rows, that added 0.16 GB to the peak.
    """
    is_worthwhile = n_bytes >= _WORTH_A_RELEASE and sys.platform == "linux"
    if is_worthwhile and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate along the first axis."""
    if sum(part.nbytes for part in parts) <= _BYTES_PER_CHUNK:
        return np.concatenate(parts)
    # Joining no rows checks the shapes and finds the common type.
    empty = np.concatenate([part[:0] for part in parts])
    ends = np.cumsum([len(part) for part in parts])
    whole = np.empty((ends[-1], *empty.shape[1:]), empty.dtype)
    pairs = [
        (target[span], part[span])
        for target, part in zip(np.split(whole, ends[:-1]), parts, strict=True)
        for span in spans(len(part), 1 + _BYTES_PER_CHUNK // whole[:1].nbytes)
    ]
    collect(THREADS, lambda pair: np.copyto(*pair), pairs)
    return whole
