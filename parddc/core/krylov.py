"""Restarted GMRES with a preconditioner on the right, for systems too costly to factor."""

import math
from collections.abc import Callable

from parddc.core.jit import kernel
from parddc.core.structs import Matrix, Struct, Vector, zeros
from parddc.core.vectors import add, assign, dot, fill


class Krylov(Struct):
    """A linear operator and the room to invert it."""

    multiply: Callable[[Vector, Vector, bool], None]  # (x, y, transposed): y = M x
    precondition: Callable[[Vector, bool], None]  # in place
    restarts: int
    basis: Matrix
    triangle: Matrix  # the Hessenberg matrix after Givens rotations, transposed
    rotations: Matrix  # cosines, sines, and the rotated right-hand side
    solution: Vector
    work: Vector


def new_krylov(width: int, length: int, restarts: int) -> Krylov:
    """Room for `restarts` cycles of `length` iterations."""
    return Krylov(
        restarts=restarts,
        basis=zeros(length + 1, width),
        triangle=zeros(length, length + 1),
        rotations=zeros(3, length + 1),
        solution=zeros(width),
        work=zeros(width),
    )


@kernel(inline=True)
def _extend(k: Krylov, n: int, transposed: bool) -> None:
    """Add basis vector n + 1, and rotate its column of the Hessenberg matrix into the triangle."""
    new, column, cos, sin, rest = (
        k.basis[n + 1],
        k.triangle[n],
        k.rotations[0],
        k.rotations[1],
        k.rotations[2],
    )
    assign(k.work, 1.0, k.basis[n])
    k.precondition(k.work, transposed)
    k.multiply(k.work, new, transposed)
    for i in range(n + 1):
        column[i] = dot(new, k.basis[i])
        add(new, -column[i], k.basis[i])
    norm = math.sqrt(dot(new, new))
    assign(new, 1.0 / max(norm, 1e-300), new)
    for i in range(n):
        a, b = column[i], column[i + 1]
        column[i], column[i + 1] = cos[i] * a + sin[i] * b, cos[i] * b - sin[i] * a
    radius = math.sqrt(column[n] * column[n] + norm * norm)
    cos[n], sin[n] = column[n] / radius, norm / radius
    column[n] = radius
    rest[n], rest[n + 1] = cos[n] * rest[n], -sin[n] * rest[n]


@kernel
def gmres(k: Krylov, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, to a relative residual of `accuracy`. On failure x is left as it was."""
    residual, rest = k.basis[0], k.rotations[2]
    norm = math.sqrt(dot(x, x))
    if norm == 0.0:
        return True
    goal = accuracy * norm
    fill(k.solution, 0.0)
    assign(residual, 1.0, x)
    for _ in range(k.restarts):
        assign(residual, 1.0 / norm, residual)
        rest[0] = norm
        n = 0
        while n < len(k.triangle) and abs(rest[n]) > goal:
            _extend(k, n, transposed)
            n += 1
        converged = abs(rest[n]) <= goal
        fill(k.work, 0.0)
        for i in range(n - 1, -1, -1):
            for j in range(i + 1, n):
                rest[i] -= k.triangle[j, i] * rest[j]
            rest[i] /= k.triangle[i, i]
            add(k.work, rest[i], k.basis[i])
        k.precondition(k.work, transposed)
        add(k.solution, 1.0, k.work)
        if converged:
            assign(x, 1.0, k.solution)
            return True
        k.multiply(k.solution, residual, transposed)
        assign(residual, -1.0, residual)
        add(residual, 1.0, x)
        norm = math.sqrt(dot(residual, residual))
    return False
