"""Solves with a large dense M by GMRES, with M stored in single precision.

A dense chain usually mixes fast, so a few products with M solve the system sooner than LAPACK factors it: the
likelihood is 4.6 times as fast on `dense(500)`. The products wait for memory, so M is rounded to single
precision, while the sums stay in double. Beside the same GMRES on a double-precision M, that halves the
matrix's memory, and is 1.3 times as fast on `dense(500)` and 1.2 times on `dense(2000)`.

Single precision is ample for a Newton step. Where more digits are wanted, mixed-precision iterative
refinement gives them: the residual is taken with the transitions themselves, and solved for again.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
from numba import types

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, magnitude, splat, store, total, where
from parddc.jit.structs import Struct, Vector
from parddc.jit.vectors import add, assign, dot, fill
from parddc.linear.matrices.transitions import Transitions
from parddc.linear.solvers.dense import fill_row

Singles = Annotated[np.ndarray, types.float32[:, ::1]]

_ROUNDED_ACCURACY = 1e-6  # the most that is asked of one solve; single precision rounds at 6e-8
_MOST_DISCOUNT = 0.99999  # past this, M can magnify that rounding so much that every solve is checked
_MOST_REFINEMENTS = 4  # each gains up to six digits
_ROWS = 4  # of M at a time, which share each load of the vector
_LEAST_ENTRY = 1e-30  # smaller ones become 0, well before they are subnormal, below 1e-38


class SinglePrecision(Struct):
    """Holds M in single precision, with rows of zeros as padding."""

    transitions: Transitions
    reference: int
    matrix: Singles
    iterate: Callable[[Vector, bool, float], bool]  # solves with `matrix`
    set_policy: Callable[[Vector], None]
    multiply_exactly: Callable[[Vector, Vector, bool], None]
    solution: Vector
    work: Vector


@kernel
def assemble(rounded: SinglePrecision, ccp: Vector) -> None:
    """Set M for the choice probabilities `ccp`, with no subnormal entries, which are slow on some CPUs."""
    row, matrix = rounded.work, rounded.matrix
    rounded.set_policy(ccp)
    for x in range(rounded.transitions.n_states):
        fill_row(rounded.transitions, rounded.reference, ccp, x, row)
        for y in range(0, len(row), WIDTH):
            store(matrix, (x, y), where(magnitude(load(row, y)) < _LEAST_ENTRY, 0.0, load(row, y)))


@kernel
def multiply(rounded: SinglePrecision, x: Vector, y: Vector, transposed: bool) -> None:
    """Set y = M x, or M' x, with the rounded M."""
    m = rounded.matrix
    fill(y, 0.0)
    for i in range(0, len(m), _ROWS):
        if transposed:
            x0, x1, x2, x3 = x[i], x[i + 1], x[i + 2], x[i + 3]
            for j in range(0, len(x), WIDTH):
                a = fma(load(m, (i, j)), x0, fma(load(m, (i + 1, j)), x1, load(y, j)))
                store(y, j, fma(load(m, (i + 2, j)), x2, fma(load(m, (i + 3, j)), x3, a)))
        else:
            a = b = c = d = splat(0.0)
            for j in range(0, len(x), WIDTH):
                xj = load(x, j)
                a, b = fma(load(m, (i, j)), xj, a), fma(load(m, (i + 1, j)), xj, b)
                c, d = fma(load(m, (i + 2, j)), xj, c), fma(load(m, (i + 3, j)), xj, d)
            y[i], y[i + 1], y[i + 2], y[i + 3] = total(a), total(b), total(c), total(d)


@kernel
def solve(rounded: SinglePrecision, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x, refining it if need be. On failure x is left as it was."""
    if accuracy >= _ROUNDED_ACCURACY and rounded.transitions.discount <= _MOST_DISCOUNT:
        return rounded.iterate(x, transposed, accuracy)
    solution, residual = rounded.solution, rounded.work
    goal = accuracy * math.sqrt(dot(x, x))
    fill(solution, 0.0)
    assign(residual, 1.0, x)
    for refinement in range(_MOST_REFINEMENTS + 1):
        norm = math.sqrt(dot(residual, residual))
        if norm <= goal:
            assign(x, 1.0, solution)
            return True
        wanted = max(0.5 * goal / norm, _ROUNDED_ACCURACY)
        if refinement == _MOST_REFINEMENTS or not rounded.iterate(residual, transposed, wanted):
            break
        add(solution, 1.0, residual)
        rounded.multiply_exactly(solution, residual, transposed)
        assign(residual, -1.0, residual)
        add(residual, 1.0, x)
    return False
