"""Write LLVM vector code as ordinary Python arithmetic.

A function decorated with `emitted` runs once, while its caller compiles. Its
arguments are `Value` and `Buffer` objects whose operators append instructions, so
its Python loops unroll and its result is inlined. LLVM lowers the eight-lane vectors
to whatever the CPU has.
"""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..jit import CHECK_BOUNDS

LANES, QUAD_LANES = 8, 4

_DOUBLE, _INT64, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_DOUBLES, _INT64S = ir.VectorType(_DOUBLE, LANES), ir.VectorType(_INT64, LANES)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(f"vector{lanes}")
        self.lanes = lanes


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_DOUBLE, numba_type.lanes))


VECTOR, QUAD = _VectorType(LANES), _VectorType(QUAD_LANES)


def _binary(for_floats: str, for_integers: str, swap: bool = False) -> Any:
    def method(self: Value, other: Any) -> Value:
        left, right = self.align(other)
        if swap:
            left, right = right, left
        name = for_floats if self.is_float else for_integers
        return Value(self.builder, getattr(self.builder, name)(left, right))

    return method


class Value:
    """A float or an integer, alone or in each lane of a vector."""

    def __init__(self, builder: Any, code: Any) -> None:
        self.builder, self.code = builder, code
        self.is_vector = isinstance(code.type, ir.VectorType)
        self.element = code.type.element if self.is_vector else code.type
        self.is_float = self.element == _DOUBLE

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", swap=True)
    __and__, __or__ = _binary("", "and_"), _binary("", "or_")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")

    def __neg__(self) -> Value:
        return self._new(self.builder.fneg(self.code))

    def __lt__(self, other: Any) -> Value:
        return self._compare("<", other)

    def __le__(self, other: Any) -> Value:
        return self._compare("<=", other)

    def __gt__(self, other: Any) -> Value:
        return self._compare(">", other)

    def equals(self, other: Any) -> Value:
        return self._compare("==", other)

    def __getitem__(self, lane: int) -> Value:
        return self._new(self.builder.extract_element(self.code, _INT32(lane)))

    def constant(self, number: Any) -> Value:
        """Return `number` as a value; a literal takes this value's element type."""
        return number if isinstance(number, Value) else self._new(self.element(number))

    def broadcast(self, lanes: int = LANES) -> Value:
        if self.is_vector:
            return self
        empty = ir.VectorType(self.element, lanes)(ir.Undefined)
        first = self._new(self.builder.insert_element(empty, self.code, _INT32(0)))
        return first.shuffle(first, [0] * lanes)

    def align(self, *others: Any) -> list[Any]:
        """Return the code of all operands, broadcast if any is a vector."""
        values = [self, *map(self.constant, others)]
        if counts := [value.code.type.count for value in values if value.is_vector]:
            values = [value.broadcast(counts[0]) for value in values]
        return [value.code for value in values]

    def shuffle(self, other: Value, lanes: Sequence[int]) -> Value:
        """Pick lanes from this vector followed by `other`."""
        mask = ir.VectorType(_INT32, len(lanes))(list(lanes))
        return self._new(self.builder.shuffle_vector(self.code, other.code, mask))

    def where(self, condition: Value, otherwise: Any) -> Value:
        """Keep this value where `condition` holds."""
        chosen = self.broadcast() if condition.is_vector else self
        return self._new(self.builder.select(condition.code, *chosen.align(otherwise)))

    def at_most(self, bound: Any) -> Value:
        return self.where(self < bound, bound)

    def at_least(self, bound: Any) -> Value:
        return self.where(self > bound, bound)

    def apply(self, name: str, *others: Any) -> Value:
        """Call one of LLVM's floating-point intrinsics."""
        operands = self.align(*others)
        kind = operands[0].type
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind] * len(operands)),
            f"llvm.{name}.{'f64' if kind == _DOUBLE else f'v{kind.count}f64'}",
        )
        return self._new(self.builder.call(function, operands))

    def multiply_add(self, factor: Any, addend: Any) -> Value:
        return self.apply("fmuladd", factor, addend)

    def reinterpret(self) -> Value:
        """Read a vector's bits as integers if it holds floats, and the reverse."""
        kind = _INT64S if self.is_float else _DOUBLES
        return self._new(self.builder.bitcast(self.code, kind))

    def to_float(self) -> Value:
        return self._new(self.builder.sitofp(self.code, _DOUBLES))

    def count_bits(self) -> Value:
        return self._new(self.builder.ctpop(self.code))

    def mask_bits(self) -> Value:
        """Pack a vector of conditions into an integer, lane 0 in the lowest bit."""
        packed = self.builder.bitcast(self.code, ir.IntType(LANES))
        return self._new(self.builder.zext(packed, _INT64))

    def _compare(self, symbol: str, other: Any) -> Value:
        builder = self.builder
        compare = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return self._new(compare(symbol, *self.align(other)))

    def _new(self, code: Any) -> Value:
        return Value(self.builder, code)


class _Array:
    """A contiguous array, addressed by flat offset."""

    dtype: Any

    def __init__(self, context: Any, builder: Any, array_type: Any, code: Any) -> None:
        if array_type.layout != "C" or array_type.dtype != self.dtype:
            raise TypeError(
                f"Vector code needs contiguous {self.dtype}, got {array_type}."
            )
        self.context, self.builder = context, builder
        array = context.make_array(array_type)(context, builder, code)
        self.data, self.size = array.data, Value(builder, array.nitems)

    def _address(self, offset: Value, count: int) -> Any:
        builder = self.builder
        if CHECK_BOUNDS:
            outside = (offset < 0) | (offset + count > self.size)
            with builder.if_then(outside.code, likely=False):
                self.context.call_conv.return_user_exc(
                    builder, IndexError, ("vector access is out of bounds",)
                )
        address = builder.gep(self.data, [offset.code], inbounds=True)
        if count == 1:
            return address
        return builder.bitcast(address, ir.VectorType(_DOUBLE, count).as_pointer())


class Indices(_Array):
    """An array of int32. Unlike numba's, a read has no test for a negative offset."""

    dtype = types.int32

    def __getitem__(self, offset: Value) -> Value:
        number = self.builder.load(self._address(offset, 1))
        return Value(self.builder, self.builder.sext(number, _INT64))


class Buffer(_Array):
    """An array of float64."""

    dtype = types.float64

    def scalar(self, offset: Value) -> Value:
        return Value(self.builder, self.builder.load(self._address(offset, 1)))

    def vector(self, offset: Value, lanes: int = LANES) -> Value:
        address = self._address(offset, lanes)
        return Value(self.builder, self.builder.load(address, align=8))

    def store(self, offset: Value, value: Value) -> None:
        address = self._address(offset, value.code.type.count if value.is_vector else 1)
        self.builder.store(value.code, address, align=8)

    def where(self, condition: Value, otherwise: Buffer) -> Buffer:
        """Keep this array if `condition` holds, with no branch."""
        chosen = copy.copy(self)
        chosen.data = self.builder.select(condition.code, self.data, otherwise.data)
        chosen.size = self.size.where(condition, otherwise.size)
        return chosen


def repeat(
    count: Value, state: list[Value], body: Callable[[Value, list[Value]], list[Value]]
) -> list[Value]:
    """Emit ``for index in range(count): state = body(index, state)``."""
    builder = count.builder
    cells = [cgutils.alloca_once_value(builder, value.code) for value in state]

    def read() -> list[Value]:
        return [Value(builder, builder.load(cell)) for cell in cells]

    with cgutils.for_range(builder, count.code) as loop:
        updated = body(Value(builder, loop.index), read())
        for cell, value in zip(cells, updated, strict=True):
            builder.store(value.code, cell)
    return read()


def _wrap(context: Any, builder: Any, kind: Any, code: Any) -> Any:
    if isinstance(kind, types.Array):
        wrapper = Indices if kind.dtype == types.int32 else Buffer
        return wrapper(context, builder, kind, code)
    if isinstance(kind, types.UniTuple):
        return [Value(builder, item) for item in cgutils.unpack_tuple(builder, code)]
    if isinstance(kind, types.Integer):
        code = context.cast(builder, code, kind, types.int64)
    return Value(builder, code)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        pairs = zip(signature.args, codes, strict=True)
        result = emit(*(_wrap(context, builder, *pair) for pair in pairs))
        if result is None:
            return context.get_dummy_value()
        if isinstance(result, Value):
            return result.code
        items = [value.code for value in result]
        return context.make_tuple(builder, signature.return_type, items)

    return lower


def emitted(return_type: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of `Value` and `Buffer` objects callable from numba code."""

    def register(emit: Callable[..., Any]) -> Any:
        @functools.wraps(emit)  # numba reads the signature
        def typer(*_: Any) -> Any:
            return return_type

        type_callable(emit)(lambda _: typer)
        lower_builtin(emit, types.VarArg(types.Any))(_lowering(emit))
        return emit

    return register


def _register_arithmetic(kind: Any) -> None:
    operands = [(kind, kind), (kind, types.float64), (types.float64, kind)]

    def typer(left: Any, right: Any) -> Any:
        return kind if (left, right) in operands else None

    for name in ("add", "sub", "mul", "truediv"):
        for symbol in (getattr(operator, name), getattr(operator, f"i{name}")):
            type_callable(symbol)(lambda _: typer)
            for pair in operands:
                lower_builtin(symbol, *pair)(_lowering(getattr(operator, name)))


_register_arithmetic(VECTOR)
_register_arithmetic(QUAD)
