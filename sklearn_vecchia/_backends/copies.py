"""Large copies. Most of their time goes on touching fresh pages, which threads can share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import THREADS, collect, spans

_BYTES_PER_CHUNK = 2**23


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
