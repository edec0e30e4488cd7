"""Short vectors as numba values, so that hot loops are vectorised by construction.

LLVM maps them to the registers of whichever processor runs. A vector's length is
named by a tuple of that length, see :func:`lanes`. Offsets count items from the start
of a contiguous array of any shape. They are checked only under ``TORCHSAMPLE_CHECK_INDICES=1``.

An ``@intrinsic`` is called while numba compiles, with the types of its arguments. It returns its
signature, and an ``emit`` function that writes the LLVM instructions, or None to refuse the types.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from .cache import CHECKS_INDICES
from .compile import inline

intrinsic: Any = _intrinsic
_I32 = ir.IntType(32)
LINE = 16  # The float32 items in a cache line.


def lanes(count: int) -> tuple[int, ...]:
    """Name a vector's length. numba knows the length of a tuple when it compiles."""
    return (0,) * count


class Vector(types.Type):
    """numba's type for ``count`` lanes of ``dtype``."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        item = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(item, vector.count))


def _check_span(context: Any, builder: Any, offset: Any, count: Any, size: Any) -> None:
    """Emit a test that ``count`` items from ``offset`` on lie within ``size``."""
    before = builder.icmp_signed("<", offset, size.type(0))
    after = builder.icmp_signed(">", offset, builder.sub(size, count))
    touches = builder.icmp_signed(">", count, size.type(0))
    with cgutils.if_unlikely(builder, builder.and_(touches, builder.or_(before, after))):
        context.call_conv.return_user_exc(builder, IndexError, ("offset is out of bounds",))


def _address(context: Any, builder: Any, signature: Any, args: Any, count: Any = 1) -> Any:
    """Emit the address of ``count`` items, for an intrinsic of an array and an offset."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    if CHECKS_INDICES:
        count = offset.type(count) if isinstance(count, int) else count
        _check_span(context, builder, offset, count, array.nitems)
    return builder.gep(array.data, [offset])


def _masked_address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    """Do :func:`_address`, for an intrinsic whose third argument counts the lanes in use."""
    count = context.cast(builder, args[2], signature.args[2], types.intp)
    full = count.type(width)
    count = builder.select(builder.icmp_signed("<", count, full), count, full)
    return _address(context, builder, signature, args, count)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """Emit a number in every lane. A vector stays as it is."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _I32(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(_I32, vector.count), None)
    )


def _operands(context: Any, builder: Any, kinds: Any, args: Any) -> tuple[Vector, list[Any]]:
    """Emit all arguments as vectors, and return their type with them."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))
    pairs = zip(args, kinds, strict=True)
    return vector, [_broadcast(context, builder, arg, kind, vector) for arg, kind in pairs]


def _call(builder: Any, name: str, vector: Vector, result: Any, args: Any, tail: str = "") -> Any:
    """Emit a call of the LLVM intrinsic ``name``, in its form for this type of vector."""
    letter = "f" if isinstance(vector.dtype, types.Float) else "i"
    name = f"llvm.{name}.v{vector.count}{letter}{vector.dtype.bitwidth}{tail}"
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _compare(builder: Any, symbol: str, vector: Vector, a: Any, b: Any) -> Any:
    floating = isinstance(vector.dtype, types.Float)
    return (builder.fcmp_ordered if floating else builder.icmp_signed)(symbol, a, b)


@intrinsic
def at(typing: Any, source: Any, offset: Any) -> Any:
    """Read one item, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return source.dtype(source, offset), emit


@intrinsic
def put(typing: Any, target: Any, offset: Any, value: Any) -> Any:
    """Write one item, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = context.cast(builder, args[2], value, target.dtype)
        builder.store(item, _address(context, builder, signature, args))

    return types.void(target, offset, value), emit


@intrinsic
def add_atomically(typing: Any, target: Any, offset: Any, value: Any) -> Any:
    """Add to an integer item. The sum does not depend on which thread comes first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.atomic_rmw("add", _address(context, builder, signature, args), args[2], "monotonic")

    return (types.void(target, offset, value), emit) if value == target.dtype else None


def _prefetch(locality: int) -> Any:
    """Make an intrinsic that starts to bring an item into the cache, and does not wait for it."""

    @intrinsic
    def fetch(typing: Any, source: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, count=0)  # It cannot fault.
            pointer = builder.bitcast(address, cgutils.voidptr_t)
            kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(function, [pointer, _I32(0), _I32(locality), _I32(1)])

        return types.void(source, offset), emit

    return fetch


prefetch = _prefetch(3)
prefetch_for_one_use = _prefetch(0)  # The item pushes nothing out of the outer caches.


@intrinsic
def load(typing: Any, source: Any, offset: Any, width: Any) -> Any:
    """Read ``len(width)`` consecutive items as a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = _address(context, builder, signature, args, width.count)
        return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)

    return Vector(source.dtype, width.count)(source, offset, width), emit


@intrinsic
def store(typing: Any, target: Any, offset: Any, value: Any) -> Any:
    """Write a vector to consecutive items of its own type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _address(context, builder, signature, args, value.count)
        builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=1)

    return (types.void(target, offset, value), emit) if value.dtype == target.dtype else None


@intrinsic
def splat(typing: Any, value: Any, like: Any, width: Any) -> Any:
    """Put ``value`` in every lane, in the item type of the array ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, args[0], signature.args[0], signature.return_type)

    return Vector(like.dtype, width.count)(value, like, width), emit


@intrinsic
def select(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Take ``chosen`` in the lanes where ``mask`` is set, and ``other`` elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], *_operands(context, builder, signature.args[1:], args[1:])[1]
        )

    return (chosen if isinstance(chosen, Vector) else other)(mask, chosen, other), emit


@intrinsic
def muladd(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute ``a * b + c``, fused where the processor can. ``c`` is a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, values = _operands(context, builder, signature.args, args)
        return _call(builder, "fmuladd", vector, values[0].type, values)

    return c(a, b, c), emit


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute :func:`muladd` on three doubles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64"), args
        )

    return types.float64(types.float64, types.float64, types.float64), emit


@intrinsic
def lane_bits(typing: Any, mask: Any) -> Any:
    """Turn a mask into an integer, the first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def first_bit(typing: Any, number: Any) -> Any:
    """Return the place of an integer's lowest set bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return number(number), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Say whether any lane of a mask is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(signature.args[0].count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


@intrinsic
def load_first(typing: Any, source: Any, offset: Any, count: Any, width: Any) -> Any:
    """Read the first ``count`` lanes. The others are zero, and their memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = _masked_address(context, builder, signature, args, width.count)
        pointer = builder.bitcast(address, kind.as_pointer())
        mask = _first_lanes(context, builder, args[2], count, width.count)
        operands = [pointer, _I32(1), mask, ir.Constant(kind, None)]
        return _call(builder, "masked.load", signature.return_type, kind, operands, ".p0")

    return Vector(source.dtype, width.count)(source, offset, count, width), emit


@intrinsic
def store_first(typing: Any, target: Any, offset: Any, count: Any, value: Any) -> Any:
    """Store the first ``count`` lanes only."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _masked_address(context, builder, signature, args, value.count)
        pointer = builder.bitcast(address, args[3].type.as_pointer())
        mask = _first_lanes(context, builder, args[2], count, value.count)
        operands = [args[3], pointer, _I32(1), mask]
        _call(builder, "masked.store", value, ir.VoidType(), operands, ".p0")

    typed = types.void(target, offset, count, value), emit
    return typed if value.dtype == target.dtype else None


@inline
def load_some(source: Any, offset: int, count: int, width: Any) -> Any:
    """Do :func:`load_first`, for a ``count`` that mostly fills the vector: masks are slower."""
    if count >= len(width):
        return load(source, offset, width)
    return load_first(source, offset, count, width)


@inline
def store_some(target: Any, offset: int, count: int, value: Any, width: Any) -> None:
    """Do :func:`store_first`, for a ``count`` that mostly fills the vector."""
    if count >= len(width):
        store(target, offset, value)
    else:
        store_first(target, offset, count, value)


def _first_lanes(context: Any, builder: Any, value: Any, kind: Any, count: int) -> Any:
    """Emit a mask of ``count`` lanes, of which the first ``value`` are set."""
    limit = _broadcast(context, builder, value, kind, Vector(types.int32, count))
    return builder.icmp_signed("<", ir.Constant(limit.type, list(range(count))), limit)


@intrinsic
def convert(typing: Any, vector: Any, like: Any) -> Any:
    """Convert floats to the precision of the array ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        change = builder.fpext if like.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        return change(args[0], context.get_value_type(signature.return_type))

    return Vector(like.dtype, vector.count)(vector, like), emit


@intrinsic
def bits(typing: Any, vector: Any) -> Any:
    """View floats as integers of the same bits. Non-negative ones keep their order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return Vector(types.Integer.from_bitwidth(vector.dtype.bitwidth), vector.count)(vector), emit


def _elementwise(name: str) -> Any:
    """Make an intrinsic that applies the LLVM function ``name`` to each lane."""

    @intrinsic
    def function(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _call(builder, name, vector, args[0].type, args)

        return vector(vector), emit

    return function


sqrt = _elementwise("sqrt")
magnitude = _elementwise("fabs")


def _choice(symbol: str) -> Any:
    """Make an intrinsic that keeps, lane by lane, the operand that wins a comparison."""

    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        """Give ``b`` where either is NaN. ``a`` is a vector."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector, (first, second) = _operands(context, builder, signature.args, args)
            return builder.select(_compare(builder, symbol, vector, first, second), first, second)

        return a(a, b), emit

    return choose


maximum = _choice(">")
minimum = _choice("<")


def _reduction(symbol: str | None) -> Any:
    """Make an intrinsic that folds a vector by halves: by a comparison, or for None by a sum."""

    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, count = args[0], vector.count
            while count > 1:
                count //= 2
                picks = (list(range(start, start + count)) for start in (0, count))
                masks = (ir.Constant(ir.VectorType(_I32, count), pick) for pick in picks)
                a, b = (builder.shuffle_vector(value, value, mask) for mask in masks)
                if symbol is None:
                    value = builder.fadd(a, b)
                else:
                    value = builder.select(_compare(builder, symbol, vector, a, b), a, b)
            return builder.extract_element(value, _I32(0))

        return vector.dtype(vector), emit

    return reduce


highest = _reduction(">")
lowest = _reduction("<")
lane_sum = _reduction(None)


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
    for kinds in (
        (Vector, Vector),
        (Vector, types.Number),
        (Vector, types.Boolean),
        (types.Number, Vector),
    ):
        lower_builtin(function, *kinds)(emit)


for _function, _instruction in (
    (operator.add, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.truediv, "div"),
    (operator.xor, "xor"),
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.lt, "<"),
    (operator.le, "<="),
    (operator.gt, ">"),
    (operator.eq, "=="),
):
    _overload(_function, _instruction)
