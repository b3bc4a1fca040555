"""The decorators that compile this package, and its disk cache."""

import gc
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import intrinsic, models, register_model, typeof_impl
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
_Class = TypeVar("_Class", bound=type)

CHECK_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))
_HAS_PASS_BUILDER = numba.version_info.short >= (0, 62)
_NOTICE = "sklearn-vecchia is compiling for this machine. It does that only once."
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


class _Library(JITCodeLibrary):
    """Code that is optimised once, as a whole.

    numba makes three rounds, two of them for the reference counts that we do not have.
    If it ever renames the methods below, those rounds are all that comes back.
    """

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # long, but it only unpacks Python's arguments
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        if not _HAS_PASS_BUILDER:
            super()._optimize_final_module()
            return
        options = binding.create_pipeline_tuning_options(speed_level=2)
        # Hot loops are unrolled where they are written. In the rest it gained nothing.
        options.loop_unrolling = options.loop_interleaving = False
        options.loop_vectorization, options.slp_vectorization = True, False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _LinkedOnly(_Library):
    """Code that callers link in, and that is optimised and assembled only there."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # dropped if nothing calls it
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


@cache
def _announce() -> None:
    """Explain the wait, once, to someone who is watching."""
    with suppress(AttributeError, OSError, ValueError):  # no stream, or a closed one
        if sys.stderr.isatty():
            print(_NOTICE, file=sys.stderr, flush=True)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, whose searches were a tenth of the time to compile."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _EntryCompiler(Compiler):
    """numba calls this only for what its cache lacks."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        codegen = self.state.targetctx.codegen()
        self.state.library = _Library(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_collecting():
            return super().compile_extra(function)


class _SubroutineCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkedOnly(codegen, function.__qualname__)
        return super().compile_extra(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile, on first use, a function that Python calls."""
    if getattr(numba.config, "DISABLE_JIT", False):
        return _refuse_to_interpret
    function.__qualname__ += f"_{_digest()}"  # which numba names its cache files after
    compiled: Any = numba.njit(function, pipeline_class=_EntryCompiler, **_OPTIONS)
    with suppress(RuntimeError):  # no writable cache directory
        compiled._cache = _ForgivingCache(function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(function, pipeline_class=_SubroutineCompiler, **options)


class _WholeTuple(types.NamedTuple):
    pass


@register_model(_WholeTuple)
class _WholeTupleModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def passed_whole(kind: _Class) -> _Class:
    """Let calls pass a named tuple of arrays as one value.

    numba would write code at every call to take it apart, into up to a hundred scalars.
    """

    def type_of(value: Any, context: Any) -> Any:
        return _WholeTuple([typeof_impl(field, context) for field in value], kind)

    typeof_impl.register(kind)(type_of)
    return kind


class Shared:
    """A large subroutine, compiled once for all its callers, who are given its address.

    They call ``call_shared(address, arguments)``, with the types that it was built for.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._compiled, self._address = entry_point(function), 0

    def address(self, *examples: Any) -> int:
        """Compile for the types of some arguments, or load from the cache."""
        if not self._address:
            signature = tuple(map(numba.typeof, examples))
            if self._compiled is _refuse_to_interpret:
                _refuse_to_interpret()
            self._compiled.compile(signature)
            result = self._compiled.overloads[signature]
            name = result.fndesc.llvm_func_name
            self._address = result.library.get_pointer_to_function(name)
        return self._address


def _call_shared(_: Any, address: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        convention, kinds = context.call_conv, tuple(signature.args[1])
        pointer = convention.get_function_type(types.none, kinds).as_pointer()
        status, _ = convention.call_function(
            builder,
            builder.inttoptr(codes[0], pointer),
            types.none,
            kinds,
            cgutils.unpack_tuple(builder, codes[1]),
        )
        with builder.if_then(status.is_error, likely=False):  # a bounds check
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, arguments), emit


call_shared: Any = intrinsic(_call_shared)
