"""The two decorators that compile this package, and its disk cache."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]

CHECK_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))

# Callers allocate, so reference counting (`_nrt`) would only slow the inner loops.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _source_digest() -> str:
    digest = hashlib.sha256(bytes(CHECK_BOUNDS))
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_SOURCE_DIGEST = _source_digest()


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile, on first use, a function that Python calls."""
    # numba names its cache files after the function and overlooks changes in callees.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no writable cache directory
        return numba.njit(function, **_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(function, **options)
