"""Finds the step of a search: the maximum of a quadratic under a few concave quadratic constraints.

    maximise g_0 d - d H_0 d / 2        subject to        s_i(d) = c_i + g_i d - d H_i d / 2 >= 0

With multipliers m, and m_0 = 1, the maximum is at d = B^-1 sum m_i g_i, where B = sum m_i H_i. Newton's
method minimises that maximum over m, with a barrier. H_0 may be indefinite as long as B is not.
Rows are padded with zeros to whole lanes.
"""

import math

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, padded, splat, store
from parddc.jit.structs import Cube, Matrix, Vector
from parddc.jit.vectors import add, assign, dot, fill

_TOLERANCE = 1e-7  # of the constraints and the duality gap, which are scaled to be of order one
_MOST_ITERATIONS = 60


@kernel
def _factor(a: Matrix) -> bool:
    """Overwrite the upper triangle with U, where U'U = a. Return False if `a` is not positive definite.

    The sampler's scalar factor, which is for a few rows, takes over twice as long on 48. It also rejects
    the small pivots that a direction without information gives here.
    """
    for k in range(len(a)):
        first = k - k % WIDTH
        for j in range(first, a.shape[1], WIDTH):
            even, odd = splat(0.0), splat(0.0)
            for i in range(0, k - 1, 2):
                even, odd = fma(load(a, (i, j)), a[i, k], even), fma(load(a, (i + 1, j)), a[i + 1, k], odd)
            if k % 2:
                even = fma(load(a, (k - 1, j)), a[k - 1, k], even)
            store(a, (k, j), load(a, (k, j)) - (even + odd))
        if not a[k, k] > 0:
            return False
        inverse = 1 / math.sqrt(a[k, k])
        for j in range(first, a.shape[1], WIDTH):
            store(a, (k, j), load(a, (k, j)) * inverse)
        for j in range(first, k):
            a[k, j] = 0.0
    return True


@kernel
def _forward(u: Matrix, x: Vector) -> None:
    """Replace x by U'^-1 x."""
    for k in range(len(u)):
        entry = x[k] / u[k, k]
        for j in range(k - k % WIDTH, len(x), WIDTH):
            store(x, j, fma(load(u, (k, j)), -entry, load(x, j)))
        x[k] = entry


@kernel
def _backward(u: Matrix, x: Vector) -> None:
    """Replace x by U^-1 x."""
    for k in range(len(u) - 1, -1, -1):
        x[k] = entry = x[k] / u[k, k]
        for j in range(k):
            x[j] -= u[j, k] * entry


@kernel
def _dual(c: Vector, g: Matrix, h: Cube, m: Vector, u: Matrix, d: Vector) -> float:
    """Return the Lagrangian's maximum over d at the multipliers `m`, or infinity if B is not definite.

    The maximiser is left in `d`, and the Cholesky factor of B in `u`.
    """
    value = 0.0
    fill(d, 0.0)
    for i in range(len(m)):
        value += m[i] * c[i]
        add(d, m[i], g[i])
    for k in range(len(u)):
        for j in range(k - k % WIDTH, len(d), WIDTH):
            entries = splat(0.0)
            for i in range(len(h)):
                entries = fma(load(h, (i, k, j)), m[i], entries)
            store(u, (k, j), entries)
    if not _factor(u):
        return math.inf
    _forward(u, d)
    value += dot(d, d) / 2
    _backward(u, d)
    return value


@kernel(allocates=True)
def _rescale(g: Matrix, h: Cube) -> float:
    """Divide the objective by about what it gains within the curved constraints, and return that."""
    u, x = np.zeros(h.shape[1:]), np.zeros(g.shape[1])
    for i in range(1, len(h)):
        for k in range(len(u)):
            add(u[k], 1.0, h[i, k])
    if not _factor(u):  # they need not be concave, but the last is
        for k in range(len(u)):
            assign(u[k], 1.0, h[-1, k])
        _factor(u)
    assign(x, 1.0, g[0])
    _forward(u, x)
    unit = math.sqrt(dot(x, x)) or 1.0
    assign(g[0], 1 / unit, g[0])
    for k in range(len(u)):
        assign(h[0, k], 1 / unit, h[0, k])
    return unit


@kernel(allocates=True)
def _solve(c: Vector, g: Matrix, h: Cube, m: Vector, d: Vector, s: Vector) -> bool:
    """Minimise the dual over the multipliers `m`, by an interior point method. Return whether it converged.

    The symbols are the module's. Row 0 is the objective, and constraints past the last of `h` are linear.
    The step is left in `d`, and the levels s_i(d) in `s`.

    The dual's gradient is s. Its Hessian is N B^-1 N', where row i of N is the `normal` g_i - H_i d. Each
    iteration takes a Newton step on dual - barrier * sum log m_i, and shrinks the barrier with the duality
    gap, sum m_i |s_i|.
    """
    n, count = h.shape[1], len(m) - 1
    u, normals, trial = np.empty((n, len(d))), np.empty((count + 1, len(d))), np.empty(count + 1)
    step = np.zeros(count + -count % WIDTH)
    curvature = np.zeros((count, len(step)))
    value = _dual(c, g, h, m, u, d)
    for _ in range(_MOST_ITERATIONS):
        if not value < math.inf:  # the last curved constraint is the trust region, which makes B definite
            m[len(h) - 1] *= 4
            value = _dual(c, g, h, m, u, d)
            continue
        size, gap, worst = 0.0, 0.0, 0.0
        for i in range(count + 1):
            normal = normals[i]
            for j in range(0, len(d), WIDTH):
                curved = splat(0.0)
                for k in range(n if i < len(h) else 0):
                    curved = fma(load(h, (i, k, j)), d[k], curved)
                store(normal, j, load(g, (i, j)) - curved)
            s[i] = c[i] + (dot(g[i], d) + dot(normal, d)) / 2
            if i:
                _forward(u, normals[i])
                size, gap, worst = size + m[i], gap + m[i] * abs(s[i]), min(worst, s[i])
        floor = _TOLERANCE * max(size, 1e-3)
        if worst > -_TOLERANCE and gap < floor:
            return True
        if size > 1e9:  # the multipliers diverge, as they do if no step is feasible
            return False
        barrier = max(0.02 * min(gap, size), 0.1 * floor) / count
        for i in range(count):
            step[i] = barrier / m[i + 1] - s[i + 1]
            for k in range(i, count):
                curvature[i, k] = dot(normals[i + 1], normals[k + 1])
            curvature[i, i] = curvature[i, i] * (1 + 1e-12) + max(s[i + 1], barrier / m[i + 1]) / m[i + 1]
        if not _factor(curvature):
            return False
        _forward(curvature, step)
        _backward(curvature, step)
        # Keep the multipliers positive, and backtrack until the dual with its barrier does not rise.
        share, previous, trial[0] = 1.0, value, 1.0
        for i in range(count):
            if step[i] < 0:
                share = min(share, -0.95 * m[i + 1] / step[i])
        for _ in range(20):
            allowed = previous + 1e-11 * (abs(previous) + size)
            for i in range(count):
                trial[i + 1] = m[i + 1] + share * step[i]
                allowed += barrier * math.log(trial[i + 1] / m[i + 1])
            value = _dual(c, g, h, trial, u, d)
            if value <= allowed:
                break
            share /= 3
        else:
            return False
        for i in range(count + 1):
            m[i] = trial[i]
    return False


def best_step(
    levels: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, guess: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the step, the multipliers, and the objective and constraints there, or None if there is none.

    The objective comes first in all arrays. Constraints should be in units that make one a large value.
    Those past the `curvatures` are linear, and the last curved one must be strictly concave.

    `levels`, `slopes` and `curvatures` are the module's c, g and H. `guess` has multipliers to start from.
    """
    curved, n, _ = curvatures.shape
    count = len(levels)
    c, g, h = np.array(levels, float), np.zeros((count, padded(n))), np.zeros((curved, n, padded(n)))
    c[0], g[:, :n], h[..., :n] = 0, slopes, curvatures
    unit = _rescale(g, h)
    multipliers = np.full(count, 0.3) if guess is None else np.maximum(guess / unit, 1e-4)
    multipliers[0], step, values = 1.0, np.empty(padded(n)), np.empty(count)
    if not _solve(c, g, h, multipliers, step, values):
        return None
    values[0] = levels[0] + unit * values[0]
    multipliers[1:] *= unit
    return step[:n], multipliers, values
