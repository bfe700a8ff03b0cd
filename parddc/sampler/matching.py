"""The shift and stretch of a mixture that restore the choice probabilities of another.

The data pin down a few features of the shocks, chiefly the level of each choice's probability and how fast
it changes with the choice values. A birth or a redraw disturbs them, and is then nearly always rejected.
So a handful of typical gaps v_j - v_0, with masses, stand in for the states, and the mixture is moved to
(shock + shift) / stretch so that, summed over them, p_j and sum_j p_j gap_j are what they were.

Those sums are the gradient of the convex function sum mass * Emax(stretch * gap + shift), so Newton's
method finds the one solution, in a fraction of the time of one likelihood.
"""

import math

from parddc.core.cells import Cells
from parddc.core.emax import emax_pass
from parddc.core.jit import kernel
from parddc.core.lanes import WIDTH, at_least, fma, load, splat, store, total
from parddc.core.structs import Matrix, Struct, Vector
from parddc.sampler.cholesky import backward, factor, forward

_MOST_PASSES = 16
_SOLVED = 1e-12  # the squared Newton step in the Hessian's norm; the step is still taken


class Matching(Struct):
    """The mixture is that in `cells`. Vectors have one element a shift, and then the stretch."""

    cells: Cells
    gaps: Matrix  # (choice - 1, lane)
    masses: Vector
    unknowns: int  # the shifts alone, or with the stretch
    solution: Vector
    goal: Vector
    sums: Vector
    step: Vector
    hessian: Matrix
    shares: Matrix


@kernel(inline=True)
def _hessian(match: Matching) -> None:
    """One component adds omega / sigma * (diag p - p p' (1 - p_0 - t p_0) / (1 - p_0) ** 2) for the gaps."""
    cells, hessian, shares, last = match.cells, match.hessian, match.shares, len(match.gaps)
    for i in range(last + 1):
        for j in range(i + 1):
            hessian[i, j] = 0.0
    for k in range(cells.m):
        part = cells.parts[k]
        gain = load(match.masses, 0) * (cells.weights[k] / cells.scales[k])
        leave = first = second = splat(0.0)
        for j in range(last):
            p, gap = load(part, (j + 1, 0)), load(match.gaps, (j, 0))
            store(shares, (j, 0), p)
            leave, first, second = leave + p, fma(p, gap, first), fma(p * gap, gap, second)
        store(shares, (last, 0), first)
        coupling = (leave - load(part, (last + 2, 0))) / at_least(leave * leave, 1e-300)
        for i in range(match.unknowns):
            for j in range(i + 1):
                p = load(shares, (j, 0))
                if i < last:
                    own = p if i == j else splat(0.0)
                else:
                    own = p * load(match.gaps, (j, 0)) if j < last else second
                hessian[i, j] += total(gain * (own - coupling * load(shares, (i, 0)) * p))


@kernel
def _measure(match: Matching) -> float:
    """The convex function at `solution`, less its inner product with the goal. Sets the sums and Hessian."""
    cells, x, last = match.cells, match.solution, len(match.gaps)
    masses = load(match.masses, 0)
    for j in range(last):
        store(cells.values, (j + 1, 0), fma(load(match.gaps, (j, 0)), x[last], x[j]))
    emax_pass(cells, 0, WIDTH)
    height, match.sums[last] = total(masses * load(cells.emax, 0)), 0.0
    for j in range(last):
        chosen = masses * load(cells.ccp, (j + 1, 0))
        match.sums[j] = total(chosen)
        match.sums[last] += total(chosen * load(match.gaps, (j, 0)))
    for j in range(match.unknowns):
        height -= match.goal[j] * x[j]
    _hessian(match)
    return height


@kernel(inline=True)
def _stand_still(match: Matching) -> float:
    for j in range(len(match.gaps)):
        match.solution[j] = 0.0
    match.solution[len(match.gaps)] = 1.0
    return _measure(match)


@kernel
def set_goal(match: Matching) -> float:
    """Aim at the mixture now in `cells`. Return the log determinant of its Hessian, or NaN if singular."""
    _stand_still(match)
    for j in range(match.unknowns):
        match.goal[j] = match.sums[j]
    return 2.0 * factor(match.hessian, match.unknowns)


@kernel
def reach_goal(match: Matching) -> float:
    """Set `solution` for the mixture now in `cells`.

    Return the log determinant of the moved mixture's Hessian, or NaN if no solution was found.
    """
    x, step, n, last = match.solution, match.step, match.unknowns, len(match.gaps)
    height, passes = _stand_still(match), 1
    while True:
        log_det = 2.0 * factor(match.hessian, n)
        if math.isnan(log_det):
            return math.nan
        for j in range(n):
            step[j] = match.goal[j] - match.sums[j]
        decrement = forward(match.hessian, n, step)
        backward(match.hessian, n, step)
        taken, wanted = 0.0, min(1.0, 1.0 / math.sqrt(decrement))
        while True:
            for j in range(n):
                x[j] += (wanted - taken) * step[j]
            if decrement < _SOLVED:
                return log_det + n * math.log(x[last]) if x[last] > 0.0 else math.nan
            if passes == _MOST_PASSES:
                return math.nan
            lower, passes = _measure(match), passes + 1
            if lower < height + 1e-13 * (1.0 + abs(height)):
                height = lower
                break
            taken, wanted = wanted, 0.3 * wanted
