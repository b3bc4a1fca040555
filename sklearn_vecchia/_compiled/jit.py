"""The two decorators that compile this package, and its disk cache."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]

CHECK_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)

# Callers allocate, so reference counting (`_nrt`) would only slow the inner loops.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


@cache
def cpu_features() -> str:
    """List, as LLVM does, the extensions that code is compiled for."""
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot ask every CPU
            features = binding.get_host_cpu_features().flatten()
    return features or ""


@cache
def _digest() -> str:
    """Tell apart the cache files of different sources, and of different CPUs.

    numba overlooks changes in callees. It also numbers files without a lock, so two
    machines that share a folder could each load the other's code.
    """
    cpu = getattr(numba.config, "CPU_NAME", None) or binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{CHECK_BOUNDS} {cpu} {cpu_features()}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _ForgivingCache(FunctionCache):
    """A full disk, or a file that was cut short, costs only the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_CACHE_ERRORS):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_CACHE_ERRORS):
            super().save_overload(sig, data)


def _refuse_to_interpret(*_: Any) -> None:
    raise RuntimeError(
        "sklearn-vecchia's vector code exists only in compiled form, but NUMBA_DISABLE_JIT "
        "is set. Unset it, or set it to 0, and start Python again."
    )


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile, on first use, a function that Python calls."""
    if getattr(numba.config, "DISABLE_JIT", False):
        return _refuse_to_interpret
    function.__qualname__ += f"_{_digest()}"  # which numba names its cache files after
    compiled: Any = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError):  # no writable cache directory
        compiled._cache = _ForgivingCache(function)
    return compiled


class _LinkedOnly(JITCodeLibrary):
    """Code that callers link in, and that is optimised and assembled only there.

    numba would do both again at every level of calls. If it ever renames the method
    below, that is all that comes back.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # which is dropped if nothing calls it
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


class _SubroutineCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkedOnly(codegen, function.__qualname__)
        return super().compile_extra(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(function, pipeline_class=_SubroutineCompiler, **options)
