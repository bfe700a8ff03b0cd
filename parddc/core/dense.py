"""M = I - beta P for dense transitions.

A dense chain usually mixes fast, so a few products with M solve a large system sooner than factoring it.
LAPACK takes over for small systems, and where GMRES has not converged at about the cost of one factorisation.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parddc.core.jit import kernel
from parddc.core.structs import Indices, Matrix, Struct, Vector
from parddc.core.transitions import Transitions, dense_row
from parddc.core.vectors import add, dot, fill


class DenseFactors(Struct):
    """M, or once `factored` the LU factors of its transpose, which is M as Fortran reads it."""

    transitions: Transitions
    reference: int
    matrix: Matrix
    factored: bool
    iterative: bool
    iterate: Callable[[Vector, bool, float], bool]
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


_AS_STORED, _TRANSPOSED = ord("N"), ord("T")  # the first byte of an integer, on little-endian machines


@kernel
def assemble(dense: DenseFactors, ccp: Vector) -> None:
    """Set M for the choice probabilities `ccp`."""
    g = dense.transitions
    for x in range(g.n_states):
        row = dense.matrix[x]
        fill(row, 0.0)
        for d in range(g.n_choices):
            add(row, -ccp[d * g.stride + x], g.weights[dense_row(g, 0, d, x)])
        row[x] += 1.0
        if dense.reference >= 0:
            row[dense.reference] = 1.0
    dense.factored = False


@kernel
def multiply(dense: DenseFactors, x: Vector, y: Vector, transposed: bool) -> None:
    """y = M x, or M' x."""
    fill(y, 0.0)
    for i in range(len(dense.matrix)):
        if transposed:
            add(y, x[i], dense.matrix[i])
        else:
            y[i] = dot(dense.matrix[i], x)


@kernel
def keep(dense: DenseFactors, x: Vector, transposed: bool) -> None:
    """The identity, as a preconditioner."""


@kernel
def solve(dense: DenseFactors, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by its transpose's. A singular M gives numbers that are not finite."""
    n, width = dense.matrix.shape
    if not dense.factored:
        if dense.iterative and dense.iterate(x, transposed, accuracy):
            return True
        _fortran(dense.getrf, (n, n, dense.matrix, width, dense.swaps, 0))
        dense.factored = True
    mode = _AS_STORED if transposed else _TRANSPOSED
    _fortran(dense.getrs, (mode, n, 1, dense.matrix, width, dense.swaps, x, n, 0))
    return True
