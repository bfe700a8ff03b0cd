"""Finds the change to a mixture, and to the payoffs, that restores the choice probabilities of another.

The data pin down a few features of the shocks, chiefly the level of each choice's probability and how it
changes with the choice values. A birth or a redraw disturbs them, and is then nearly always rejected.
So a few typical cells, with masses, stand in for the states. Their gaps v_j - v_0 are linear in the free
parameters. The gaps are moved along some directions, so that the sum of p_j * direction_j over those cells is
what it was for each direction. The directions are

    a shift of each shock           direction_j is 1 for that shock and 0 for the others
    each free parameter             the slopes of the gaps in it
    a stretch of the gaps           the gaps themselves; it amounts to narrowing the shocks

Those sums are the gradient of the convex function sum mass * Emax(gaps + x @ directions), so Newton's method
finds the one solution x, with no solve of the model.
"""

import math
from collections.abc import Callable
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, store, total
from parddc.jit.structs import Cube, Matrix, Struct, Vector
from parddc.sampler.cholesky import backward, factor, forward
from parddc.shocks.cells import Cells

MOST_MATCHED = 15  # free parameters; with more, the typical gaps do not depend on them
_MOST_PASSES = 16  # over the cells, before Newton's method gives up
_SOLVED = 1e-12  # the squared Newton step in the Hessian's norm; the step is still taken
_BACKTRACKING = 0.3  # the factor on a step that did not lower the function


class Matching(Struct):
    """Holds the convex problem for the mixture that is in `cells`.

    The unknowns are a shift of each shock, and then the steps along directions `first` to `last` - 1.
    """

    cells: Cells
    set_couplings: Callable[[], None]  # the family's
    # This module's kernels. They are long, so as routines they are not compiled again within each caller.
    measure: Callable[[], float]
    set_goal: Callable[[Vector], float]
    reach_goal: Callable[[], float]

    payoffs: int  # the coordinate of the first free parameter
    masses: Vector  # of the cells
    intercepts: Matrix  # (shock, cell): the gaps where the free parameters are 0
    directions: Cube  # (direction, shock, cell): the slopes in each parameter, and last the gaps
    first: int
    last: int

    solution: Vector  # x
    goal: Vector  # the sums that are to be restored
    sums: Vector  # of mass * p_j * direction_j, at the solution
    step: Vector  # Newton's
    hessian: Matrix
    curvature: Cube  # (shock, shock, lane): of Emax in the gaps, for one vector of cells
    product_row: Matrix  # (shock, lane): the curvature times a direction


@kernel(inline=True)
def unknowns(match: Matching) -> int:
    """Return the number of unknowns."""
    return len(match.intercepts) + match.last - match.first


@kernel(inline=True)
def stretch(match: Matching) -> float:
    """Return the factor by which the solution multiplies the gaps; 1 if that is no unknown."""
    return 1.0 + match.solution[unknowns(match) - 1] if match.last == len(match.directions) else 1.0


@kernel(inline=True)
def _curvature(match: Matching, x: int) -> None:
    """Set `curvature` to mass times the Hessian of Emax in the gaps, for the vector of cells from x on.

    Each component adds omega / sigma * (diag p + coupling * p p'). See `Family.set_couplings`.
    """
    cells, curvature, shocks = match.cells, match.curvature, len(match.intercepts)
    for i in range(shocks):
        for j in range(shocks):
            store(curvature, (i, j, 0), 0.0)
    for k in range(cells.m):
        part = cells.parts[k]
        gain = load(match.masses, x) * (cells.weights[k] / cells.scales[k])
        coupling = load(part, (shocks + 2, x))
        for i in range(shocks):
            p = gain * load(part, (i + 1, x))
            store(curvature, (i, i, 0), load(curvature, (i, i, 0)) + p)
            for j in range(shocks):
                term = fma(p * coupling, load(part, (j + 1, x)), load(curvature, (i, j, 0)))
                store(curvature, (i, j, 0), term)


@kernel(inline=True)
def _add_cells(match: Matching, x: int) -> None:
    """Add one vector of cells to the sums and to the Hessian's lower triangle."""
    ccp, directions, shocks = match.cells.ccp, match.directions, len(match.intercepts)
    masses, offset = load(match.masses, x), len(match.intercepts) - match.first
    for i in range(shocks):
        match.sums[i] += total(masses * load(ccp, (i + 1, x)))
        for j in range(i + 1):
            match.hessian[i, j] += total(load(match.curvature, (i, j, 0)))
    for a in range(match.first, match.last):
        along = splat(0.0)
        for i in range(shocks):
            along = fma(load(ccp, (i + 1, x)), load(directions, (a, i, x)), along)
            product_row = splat(0.0)
            for j in range(shocks):
                product_row = fma(load(match.curvature, (i, j, 0)), load(directions, (a, j, x)), product_row)
            store(match.product_row, (i, 0), product_row)
            match.hessian[offset + a, i] += total(product_row)
        match.sums[offset + a] += total(masses * along)
        for b in range(match.first, a + 1):
            product = splat(0.0)
            for j in range(shocks):
                product = fma(load(match.product_row, (j, 0)), load(directions, (b, j, x)), product)
            match.hessian[offset + a, offset + b] += total(product)


@kernel
def _measure(match: Matching) -> float:
    """Return sum mass * Emax(gaps + x @ directions) - goal @ x, at x = `solution`.

    This also sets `sums` and `hessian`, the first two derivatives of the first term.
    """
    cells, directions, shocks = match.cells, match.directions, len(match.intercepts)
    for j in range(shocks):
        for x in range(0, len(match.masses), WIDTH):
            gap = load(directions, (len(directions) - 1, j, x)) + match.solution[j]
            for a in range(match.first, match.last):
                gap = fma(load(directions, (a, j, x)), match.solution[shocks + a - match.first], gap)
            store(cells.values, (j + 1, x), gap)
    cells.emax_pass(0, len(match.masses))
    match.set_couplings()
    value = 0.0
    for i in range(unknowns(match)):
        value -= match.goal[i] * match.solution[i]
        match.sums[i] = 0.0
        for j in range(i + 1):
            match.hessian[i, j] = 0.0
    for x in range(0, len(match.masses), WIDTH):
        value += total(load(match.masses, x) * load(cells.emax, x))
        _curvature(match, x)
        _add_cells(match, x)
    return value


@kernel(inline=True)
def _measure_at_zero(match: Matching) -> float:
    """Set the solution to zero, and measure the function there."""
    for i in range(unknowns(match)):
        match.solution[i] = 0.0
    return match.measure()


@kernel
def _set_goal(match: Matching, point: Vector) -> float:
    """Take the sums of the mixture now in `cells`, at the point's parameters, as the goal.

    Return the log determinant of its Hessian, or NaN if that is singular.
    """
    directions, parameters = match.directions, len(match.directions) - 1
    for j in range(len(match.intercepts)):
        for x in range(0, len(match.masses), WIDTH):
            gap = load(match.intercepts, (j, x))
            for a in range(parameters):
                gap = fma(load(directions, (a, j, x)), point[match.payoffs + a], gap)
            store(directions, (parameters, j, x), gap)
    _measure_at_zero(match)
    for i in range(unknowns(match)):
        match.goal[i] = match.sums[i]
    return 2.0 * factor(match.hessian, unknowns(match))


@kernel
def _reach_goal(match: Matching) -> float:
    """Find the `solution` that gives the mixture now in `cells` the goal's sums, by damped Newton steps.

    Return the log determinant of the moved mixture's Hessian, or NaN if no solution was found.
    """
    x, step, n = match.solution, match.step, unknowns(match)
    value, passes = _measure_at_zero(match), 1
    while True:
        log_det = 2.0 * factor(match.hessian, n)
        if math.isnan(log_det):
            return math.nan
        for j in range(n):
            step[j] = match.goal[j] - match.sums[j]
        decrement = forward(match.hessian, n, step)
        backward(match.hessian, n, step)
        # Both are shares of Newton's step. The first try has a length of at most 1 in the Hessian's norm.
        taken, wanted = 0.0, min(1.0, 1.0 / math.sqrt(decrement))
        while True:
            for j in range(n):
                x[j] += (wanted - taken) * step[j]
            if decrement < _SOLVED:
                return log_det + n * math.log(stretch(match)) if stretch(match) > 0.0 else math.nan
            if passes == _MOST_PASSES:
                return math.nan
            lower, passes = match.measure(), passes + 1
            if lower < value + 1e-13 * (1.0 + abs(value)):
                value = lower
                break
            taken, wanted = wanted, _BACKTRACKING * wanted


def give_routines(match: Matching) -> None:
    """Give a matching its `measure`, `set_goal` and `reach_goal`."""
    match.measure = partial(_measure, match)
    match.set_goal = partial(_set_goal, match)
    match.reach_goal = partial(_reach_goal, match)
