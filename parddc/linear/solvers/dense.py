"""Solves with M for dense transitions, by LAPACK's LU factorisation with partial pivoting.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Matrix, Struct, Vector
from parddc.jit.vectors import add, assign
from parddc.linear.matrices.transitions import Transitions, dense_row


class DenseFactors(Struct):
    """Holds the LU factors of M', which is how Fortran reads M."""

    transitions: Transitions
    reference: int
    matrix: Matrix
    swaps: Indices
    getrf: int  # the addresses of LAPACK's routines
    getrs: int


@intrinsic
def _fortran(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a Fortran routine with a tuple of arrays and integers, each passed by reference."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int32))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(address, arguments), lower


# LAPACK reads a letter. On little-endian machines, that is the first byte of these integers.
_AS_STORED = ord("N")
_TRANSPOSED = ord("T")


@kernel(inline=True)
def fill_row(g: Transitions, reference: int, ccp: Vector, x: int, row: Vector) -> None:
    """Set `row` to row x of M = I - sum over d of ccp_d beta G_d, with a 1 in the reference's column."""
    assign(row, -ccp[x], g.weights[dense_row(g, 0, x)])
    for d in range(1, g.n_choices):
        add(row, -ccp[d * g.width + x], g.weights[dense_row(g, d, x)])
    row[x] += 1.0
    if reference >= 0:
        row[reference] = 1.0


@kernel
def factor(dense: DenseFactors, ccp: Vector) -> None:
    """Factor M for the choice probabilities `ccp`."""
    n, width = dense.matrix.shape
    for x in range(n):
        fill_row(dense.transitions, dense.reference, ccp, x, dense.matrix[x])
    _fortran(dense.getrf, (n, n, dense.matrix, width, dense.swaps, 0))


@kernel
def solve(dense: DenseFactors, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x. A singular M gives numbers that are not finite."""
    n, width = dense.matrix.shape
    mode = _AS_STORED if transposed else _TRANSPOSED
    _fortran(dense.getrs, (mode, n, 1, dense.matrix, width, dense.swaps, x, n, 0))
    return True
