"""Lets kernels compute on a *group* of four vectors as one value: 32 doubles, or 64 single-precision numbers.

It has the precision of the array that it was loaded from, so one kernel serves both. Scalars are broadcast.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, models, register_model

Group = Any  # what kernels annotate such values with

_INDEX = ir.IntType(32)
# Chebyshev fits of 2 atanh(s) / (s log 2) in s * s <= 0.0295, which give log2 to 6e-8 and to 2e-14
_SERIES = {
    32: (2.885390424167456, 0.961588045065715, 0.5958004810925883),
    64: (
        2.8853900817778495,
        0.96179669411429,
        0.5770779420178984,
        0.412209293900603,
        0.31990375397287574,
        0.28293105400823265,
    ),
}


def group_size(dtype: Any) -> int:
    """Return how many numbers of this type a group holds."""
    return 256 // np.dtype(dtype).itemsize


class _GroupType(types.Type):
    """Is numba's type for a group of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"group of {dtype}")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), group_size(str(dtype)))


@register_model(_GroupType)
class _GroupModel(models.PrimitiveModel):
    """Represents a group as one LLVM vector."""

    def __init__(self, manager: Any, kind: _GroupType) -> None:
        super().__init__(manager, kind, _vector(kind.dtype))


def _common(kinds: Any) -> _GroupType | None:
    """Return the one type of group among these types, or None unless all the others are scalars."""
    groups = {kind for kind in kinds if not isinstance(kind, types.Number)}
    return found if len(groups) == 1 and isinstance(found := groups.pop(), _GroupType) else None


def _pick(builder: Any, vector: Any, order: Any) -> Any:
    """Emit the vector of the elements at the indices `order`."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(list(order)))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a numba lowering that broadcasts any scalar arguments, and then calls `emit`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype, args = signature.return_type.dtype, list(args)
        for i, kind in enumerate(signature.args):
            if isinstance(kind, types.Number):
                scalar = context.cast(builder, args[i], kind, dtype)
                first = builder.insert_element(_vector(dtype)(ir.Undefined), scalar, _INDEX(0))
                args[i] = _pick(builder, first, [0] * first.type.count)
        return emit(builder, *args)

    return lower


def _operator(function: Any, emit: Callable[..., Any]) -> None:
    """Define a binary operator for groups, of which one side may be a scalar."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            return (kind := _common(args)) and kind(*args)

    for pair in ((_GroupType, _GroupType), (_GroupType, types.Number), (types.Number, _GroupType)):
        lower_builtin(function, *pair)(_lowering(emit))


_operator(operator.sub, ir.IRBuilder.fsub)
_operator(operator.mul, ir.IRBuilder.fmul)
_operator(operator.truediv, ir.IRBuilder.fdiv)


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit a b + c for vectors of any kind."""
    name = f"llvm.fmuladd.v{a.type.count}{a.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, fused where the CPU can."""
    return (kind := _common((a, b, c))) and (kind(a, b, c), _lowering(fused))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Emit the address of a row of a matrix, whose rows must be as long as the `vector`."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


@intrinsic
def load(typing: Any, matrix: Any, row: Any) -> Any:
    """Return a row of a matrix (row, number in a group) as a group."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _vector(matrix.dtype)), align=4)

    return _GroupType(matrix.dtype)(matrix, row), lower


@intrinsic
def store(typing: Any, matrix: Any, row: Any, x: Any) -> Any:
    """Write a group into a row of a matrix. A matrix in single precision takes doubles too."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(matrix.dtype), args[2].type.count)
        value = args[2] if vector == args[2].type else builder.fptrunc(args[2], vector)
        builder.store(value, _address(context, builder, signature, args, vector), align=4)
        return context.get_dummy_value()

    return types.none(matrix, row, x), lower


@intrinsic
def add_products(typing: Any, sums: Any, row: Any, a: Any, b: Any) -> Any:
    """Add the four vectors of a b to a row of `sums`, which holds one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = args[2].type.count // 4
        parts = [[_pick(builder, x, range(k * size, (k + 1) * size)) for x in args[2:]] for k in range(4)]
        value = builder.fmul(*parts[0])
        for left, right in parts[1:]:
            value = fused(builder, left, right, value)
        address = _address(context, builder, signature, args, value.type)
        builder.store(builder.fadd(builder.load(address, align=4), value), address, align=4)
        return context.get_dummy_value()

    return (types.none(sums, row, a, b), lower) if a == b == _GroupType(sums.dtype) else None


@intrinsic
def log2(typing: Any, x: Any) -> Any:
    """Return log2 x, for positive x that are neither subnormal nor near overflow."""

    def emit(builder: Any, value: Any) -> Any:
        kind, bits = value.type, x.dtype.bitwidth
        words, digits = ir.VectorType(ir.IntType(bits), kind.count), np.finfo(str(x.dtype)).nmant
        bias = np.finfo(str(x.dtype)).maxexp - 1

        def same(vector: Any, number: float) -> Any:
            return vector([vector.element(number)] * vector.count)

        # With the power 2 ** n that is nearest to x, log2 x = n + 2 atanh(s) / log 2.
        # `field` is n plus the bias. `shifted` is the same as a float, plus 2 ** digits, with no conversion.
        field = builder.lshr(
            builder.bitcast(builder.fmul(value, same(kind, 2**0.5)), words), same(words, digits)
        )
        power = builder.bitcast(builder.shl(field, same(words, digits)), kind)
        shifted = builder.bitcast(builder.or_(field, same(words, (bias + digits) << digits)), kind)
        s = builder.fdiv(builder.fsub(value, power), builder.fadd(value, power))
        square, series = builder.fmul(s, s), same(kind, _SERIES[bits][-1])
        for coefficient in _SERIES[bits][-2::-1]:
            series = fused(builder, series, square, same(kind, coefficient))
        return fused(builder, s, series, builder.fsub(shifted, same(kind, 2.0**digits + bias)))

    return x(x), _lowering(emit)
