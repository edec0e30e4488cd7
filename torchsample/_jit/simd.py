"""Short vectors as numba values, so that hot loops are vectorised by construction.

LLVM maps them to the registers of whichever processor runs. A vector's length is
named by a tuple of that length, see :func:`lanes`. Offsets count items from the start
of a contiguous array of any shape, and nothing is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = _intrinsic
_I32 = ir.IntType(32)


def lanes(count: int) -> tuple[int, ...]:
    return (0,) * count


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        item = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(item, vector.count))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _I32(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(_I32, vector.count), None)
    )


def _operands(context: Any, builder: Any, kinds: Any, args: Any) -> tuple[Vector, list[Any]]:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))
    pairs = zip(args, kinds, strict=True)
    return vector, [_broadcast(context, builder, arg, kind, vector) for arg, kind in pairs]


def _call(builder: Any, name: str, vector: Vector, result: Any, args: Any) -> Any:
    letter = "f" if isinstance(vector.dtype, types.Float) else "i"
    name = f"llvm.{name}.v{vector.count}{letter}{vector.dtype.bitwidth}"
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _compare(builder: Any, symbol: str, vector: Vector, a: Any, b: Any) -> Any:
    floating = isinstance(vector.dtype, types.Float)
    return (builder.fcmp_ordered if floating else builder.icmp_signed)(symbol, a, b)


@intrinsic
def at(typing: Any, source: Any, offset: Any) -> Any:
    """One item, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return source.dtype(source, offset), emit


@intrinsic
def add_atomically(typing: Any, target: Any, offset: Any, value: Any) -> Any:
    """For integers, whose sum does not depend on which thread comes first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.atomic_rmw("add", _address(context, builder, signature, args), args[2], "monotonic")

    return (types.void(target, offset, value), emit) if value == target.dtype else None


@intrinsic
def prefetch(typing: Any, source: Any, offset: Any) -> Any:
    """Start to bring an item into the cache, and do not wait for it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _I32(0), _I32(3), _I32(1)])

    return types.void(source, offset), emit


@intrinsic
def load(typing: Any, source: Any, offset: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        pointer = builder.bitcast(_address(context, builder, signature, args), kind.as_pointer())
        return builder.load(pointer, align=1)

    return Vector(source.dtype, width.count)(source, offset, width), emit


@intrinsic
def store(typing: Any, target: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=1)

    return (types.void(target, offset, value), emit) if value.dtype == target.dtype else None


@intrinsic
def splat(typing: Any, value: Any, like: Any, width: Any) -> Any:
    """``value`` in every lane, in the item type of the array ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, args[0], signature.args[0], signature.return_type)

    return Vector(like.dtype, width.count)(value, like, width), emit


@intrinsic
def select(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], *_operands(context, builder, signature.args[1:], args[1:])[1]
        )

    return (chosen if isinstance(chosen, Vector) else other)(mask, chosen, other), emit


@intrinsic
def muladd(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the processor can. ``c`` is a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, values = _operands(context, builder, signature.args, args)
        return _call(builder, "fmuladd", vector, values[0].type, values)

    return c(a, b, c), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(signature.args[0].count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


def _reduction(symbol: str) -> Any:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, count = args[0], vector.count
            while count > 1:
                count //= 2
                picks = (list(range(start, start + count)) for start in (0, count))
                masks = (ir.Constant(ir.VectorType(_I32, count), pick) for pick in picks)
                a, b = (builder.shuffle_vector(value, value, mask) for mask in masks)
                value = builder.select(_compare(builder, symbol, vector, a, b), a, b)
            return builder.extract_element(value, _I32(0))

        return vector.dtype(vector), emit

    return reduce


highest, lowest = _reduction(">"), _reduction("<")


def _overload(function: Callable[..., Any], instruction: str) -> None:
    """Define an operator on two vectors, or on a vector and a number."""
    compares = not instruction[0].isalpha()

    def result(a: Any, b: Any) -> Any:
        vector = a if isinstance(a, Vector) else b
        if not isinstance(vector, Vector):
            return None
        return Vector(types.boolean, vector.count) if compares else vector

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, (a, b) = _operands(context, builder, signature.args, args)
        if compares:
            return _compare(builder, instruction, vector, a, b)
        prefix = "f" if isinstance(vector.dtype, types.Float) else ""
        return getattr(builder, prefix + instruction)(a, b)

    type_callable(function)(lambda context: result)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(emit)


for _function, _instruction in (
    (operator.add, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.lt, "<"),
    (operator.gt, ">"),
    (operator.eq, "=="),
):
    _overload(_function, _instruction)
