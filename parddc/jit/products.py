"""Multiplies small matrices in single precision, for operands that a kernel has just made in the cache."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parddc.jit.cache import kernel
from parddc.jit.groups import fused
from parddc.jit.structs import Matrix

# The least block of a product. With AVX2 it fills 12 of the 16 registers.
ROWS = 6
COLUMNS = 16

_INDEX = ir.IntType(32)
_LEAST = 1e-22  # of a factor, since subnormal products are slow


@kernel
def _to_line(room: Any) -> np.int64:
    """Return how many single-precision numbers lie between an array's start and the next cache line."""
    return -np.int64(room.ctypes.data) % 64 // 4


def singles(*shape: int) -> np.ndarray:
    """Return zeros in single precision that start on a cache line."""
    room = np.zeros(math.prod(shape) + 16, np.float32)
    start = _to_line(room)
    return room[start : start + len(room) - 16].reshape(shape)


@kernel
def _narrow(source: Matrix, target: Any) -> None:
    """Copy a matrix into single precision, with zeros for its tiny entries."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = 0.0 if abs(source[i, j]) < _LEAST else source[i, j]


@kernel
def _narrow_transposed(source: Matrix, target: Any) -> None:
    """Do as `_narrow`, and transpose the matrix."""
    for first in range(0, source.shape[1], 64):  # so that the target's lines stay in the first cache
        part = target[first:]
        for i in range(source.shape[0]):
            row = source[i, first : first + 64]
            for j in range(len(row)):
                part[j, i] = 0.0 if abs(row[j]) < _LEAST else row[j]


def narrowed(matrix: np.ndarray, rows: int = 1, columns: int = 1) -> np.ndarray:
    """Return a matrix in single precision without tiny entries, padded to multiples of these sizes."""
    found = singles(len(matrix) + -len(matrix) % rows, matrix.shape[1] + -matrix.shape[1] % columns)
    if matrix.flags.c_contiguous:
        _narrow(matrix, found)
    else:
        _narrow_transposed(np.ascontiguousarray(matrix.T), found)
    return found


def _emit_block(builder: Any, arrays: list[Any], row: Any, column: Any, width: int) -> None:
    """Emit c += a b for `ROWS` rows from `row` on, and `width` columns from `column` on.

    `arrays` are c, a and b. Each row keeps a vector of running sums, while one loop goes over b's rows.
    """
    c, a, b = arrays
    vector = ir.VectorType(ir.FloatType(), width)

    def place(array: Any, i: Any, j: Any, kind: Any) -> Any:
        offset = builder.mul(i, builder.extract_value(array.strides, 0))
        start = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(builder.gep(builder.bitcast(start, array.data.type), [j]), kind.as_pointer())

    rows = [builder.add(row, row.type(i)) for i in range(ROWS)]
    sums = [cgutils.alloca_once_value(builder, vector([0.0] * width)) for _ in rows]
    with cgutils.for_range(builder, builder.extract_value(b.shape, 0)) as loop:
        right = builder.load(place(b, loop.index, column, vector), align=4)
        for i, total in zip(rows, sums, strict=True):
            entry = builder.load(place(a, i, loop.index, vector.element))
            left = builder.insert_element(vector(ir.Undefined), entry, _INDEX(0))
            left = builder.shuffle_vector(left, left, ir.VectorType(_INDEX, width)([0] * width))
            builder.store(fused(builder, left, right, builder.load(total)), total)
    for i, total in zip(rows, sums, strict=True):
        target = place(c, i, column, vector)
        builder.store(builder.fadd(builder.load(target, align=4), builder.load(total)), target, align=4)


@intrinsic(prefer_literal=True)
def _add_block(typing: Any, c: Any, a: Any, b: Any, row: Any, column: Any, width: Any) -> Any:
    """Add `ROWS` rows and `width` columns of a b to c, with the sums in registers."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3)]
        step = width.literal_value if "+avx512f" in context.codegen().magic_tuple()[2] else COLUMNS
        for first in range(0, width.literal_value, step):
            _emit_block(builder, arrays, args[3], builder.add(args[4], args[4].type(first)), step)
        return context.get_dummy_value()

    if isinstance(width, types.IntegerLiteral) and c.dtype == a.dtype == b.dtype == types.float32:
        return types.none(c, a, b, types.int64, types.int64, width), lower
    return None


@kernel
def multiply_add(c: Any, a: Any, b: Any, first: int) -> None:
    """Compute c += a b, with the columns of `a` from `first` on. Blocks (`ROWS`, `COLUMNS`) must fill c."""
    (rows, columns), a = c.shape, a[:, first:]
    for i in range(0, rows, ROWS):
        for j in range(0, columns - COLUMNS, 2 * COLUMNS):
            _add_block(c, a, b, i, j, 32)
        if columns % (2 * COLUMNS):
            _add_block(c, a, b, i, columns - COLUMNS, 16)
