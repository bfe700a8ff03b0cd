"""Solves systems that are too costly to factor, by Krylov methods.

Restarted GMRES (Saad and Schultz, 1986) needs the fewest products with the matrix and cannot break down.
BiCGSTAB (van der Vorst, 1992) does far less work between products, so it is the faster where they are cheap.
Both leave the right-hand side alone when they fail.
"""

import math
from collections.abc import Callable

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, store, total
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.jit.vectors import add, assign, dot, fill

_LEAST_NORM = 1e-300  # keeps an exact solve, whose next basis vector is zero, from dividing by zero


class Krylov(Struct):
    """Holds a linear operator, and the working memory to solve with it."""

    multiply: Callable[[Vector, Vector, bool], None]  # (x, y, transposed): y = M x
    restarts: int  # of GMRES
    steps_a_digit: int  # that BiCGSTAB may take
    basis: Matrix
    triangle: Matrix  # the Hessenberg matrix after Givens rotations, transposed
    rotations: Matrix  # cosines, sines, and the rotated right-hand side
    solution: Vector


def new_krylov(width: int, length: int = 4, restarts: int = 1, steps_a_digit: int = 0) -> Krylov:
    """Return working memory for GMRES cycles of `length` iterations. BiCGSTAB needs a length of 4."""
    return Krylov(
        steps_a_digit=steps_a_digit,
        restarts=restarts,
        basis=zeros(length + 1, width),
        triangle=zeros(length, length + 1),
        rotations=zeros(3, length + 1),
        solution=zeros(width),
    )


@kernel(inline=True)
def _arnoldi_step(k: Krylov, n: int, transposed: bool) -> None:
    """Add basis vector n + 1 by modified Gram-Schmidt, and rotate its Hessenberg column into the triangle.

    The last row of `rotations` is rotated too, and its entry n + 1 is then the residual's norm, up to sign.
    """
    new, column = k.basis[n + 1], k.triangle[n]
    cos, sin, rest = k.rotations[0], k.rotations[1], k.rotations[2]
    k.multiply(k.basis[n], new, transposed)
    for i in range(n + 1):
        column[i] = dot(new, k.basis[i])
        add(new, -column[i], k.basis[i])
    norm = math.sqrt(dot(new, new))
    assign(new, 1.0 / max(norm, _LEAST_NORM), new)
    for i in range(n):
        a, b = column[i], column[i + 1]
        column[i], column[i + 1] = cos[i] * a + sin[i] * b, cos[i] * b - sin[i] * a
    radius = math.sqrt(column[n] * column[n] + norm * norm)
    cos[n], sin[n] = column[n] / radius, norm / radius
    column[n] = radius
    rest[n], rest[n + 1] = cos[n] * rest[n], -sin[n] * rest[n]


@kernel
def gmres(k: Krylov, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x. Return whether the relative residual fell to `accuracy`."""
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
            _arnoldi_step(k, n, transposed)
            n += 1
        converged = abs(rest[n]) <= goal
        for i in range(n - 1, -1, -1):
            for j in range(i + 1, n):
                rest[i] -= k.triangle[j, i] * rest[j]
            rest[i] /= k.triangle[i, i]
            add(k.solution, rest[i], k.basis[i])
        if converged:
            assign(x, 1.0, k.solution)
            return True
        k.multiply(k.solution, residual, transposed)
        assign(residual, -1.0, residual)
        add(residual, 1.0, x)
        norm = math.sqrt(dot(residual, residual))
    return False


@kernel(inline=True)
def _bicgstab_steps(k: Krylov, transposed: bool, goal: float, most: int) -> int:
    """Take steps until the residual, the first basis vector, seems within `goal`. Return their number.

    They add to `k.solution`, and end early at a breakdown or after `most`. The letters are van der Vorst's.
    """
    r, shadow, p, v, t, solution = k.basis[0], k.basis[1], k.basis[2], k.basis[3], k.basis[4], k.solution
    assign(shadow, 1.0, r)
    assign(p, 1.0, r)
    rho = dot(r, r)
    for step in range(1, most + 1):
        k.multiply(p, v, transposed)
        alpha = rho / dot(shadow, v)
        add(solution, alpha, p)
        add(r, -alpha, v)
        if not dot(r, r) > goal * goal:
            return step
        k.multiply(r, t, transposed)
        omega = dot(t, r) / dot(t, t)
        squares = overlap = splat(0.0)
        for i in range(0, len(r), WIDTH):
            store(solution, i, fma(load(r, i), omega, load(solution, i)))
            rest = fma(load(t, i), -omega, load(r, i))
            store(r, i, rest)
            squares, overlap = fma(rest, rest, squares), fma(rest, load(shadow, i), overlap)
        beta = total(overlap) / rho * alpha / omega
        rho = total(overlap)
        if not (total(squares) > goal * goal and 0.0 < abs(beta) < math.inf):
            return step
        for i in range(0, len(r), WIDTH):
            store(p, i, fma(fma(load(v, i), -omega, load(p, i)), beta, load(r, i)))
    return most


@kernel
def bicgstab(k: Krylov, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x. Return whether the relative residual fell to `accuracy`.

    The residual that the steps carry along can drift, so the true one decides, and the steps restart from it.
    """
    residual, goal = k.basis[0], accuracy * math.sqrt(dot(x, x))
    left = int(-k.steps_a_digit * math.log10(accuracy))
    if goal == 0.0:
        return True
    fill(k.solution, 0.0)
    assign(residual, 1.0, x)
    while left > 0:
        left -= _bicgstab_steps(k, transposed, goal, left)
        k.multiply(k.solution, residual, transposed)
        assign(residual, -1.0, residual)
        add(residual, 1.0, x)
        norm = math.sqrt(dot(residual, residual))
        if not norm < math.inf:
            break
        if norm <= goal:
            assign(x, 1.0, k.solution)
            return True
    return False
