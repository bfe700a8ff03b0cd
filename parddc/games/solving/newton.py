"""Finds the anchored equilibrium by an inexact Newton method, and differentiates its likelihood.

Each player's own problem is solved first, against rivals who play the anchor. That has one solution, so it
may start from the last one. Newton's method on v = Phi(v) goes on from there. So the equilibrium that is
found, if any, depends on the parameters and the anchor alone.
"""

import math

from parddc.games.solving.equations import Equations, mean_values, set_beliefs, set_residual
from parddc.games.solving.linearised import renew_inverses, solve_step, solve_transposed
from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, load, store
from parddc.jit.structs import Struct, Vector
from parddc.jit.vectors import add, assign, dot, fill, peak
from parddc.likelihood.problem import Likelihood

_ROUNDING = 2e-14  # a residual this small, beside the largest term in it, is noise
_ROUGHEST = 0.02  # the relative accuracy of a Newton step that is far from the solution
_FINEST = 1e-10  # the most that is asked of one linear solve
_SHORTEST = 1 / 16  # of a step that raises the residual, after which it is taken all the same
_MOST_PASSES = 60  # over the cells, in Newton's method; Dearing and Blevins's warehouse clubs take 4
_OWN_TOLERANCE = 3e-3  # of the last step on players' own problems, in scales. It leaves an error of 1e-5.
_USUAL_PRODUCTS = 12  # of one linear solve, which a fresh inverse would hardly lessen
_SAFETY = 0.3  # of the tolerance: the error that a step's linear solve may leave


class Anchored(Struct):
    """Holds a game's likelihood. The problem's `relative` has Q - Q(0) of the players' own problems."""

    problem: Likelihood
    equations: Equations
    anchor: Vector  # (choice, cell)
    flows: Vector  # the derivatives of the log-likelihood in the payoffs


@kernel
def _narrowest_scale(equations: Equations) -> float:
    """Return the scale of the narrowest component, and set `unit` to the mean scale."""
    cells = equations.cells
    if not cells.m:
        return equations.unit
    narrowest, mean = math.inf, 0.0
    for k in range(cells.m):
        narrowest = min(narrowest, cells.scales[k])
        mean += cells.weights[k] * cells.scales[k]
    equations.unit = mean
    return narrowest


@kernel(inline=True)
def _is_noise(equations: Equations, residual: float) -> bool:
    """Return whether a residual is as small as rounding allows."""
    return residual <= _ROUNDING * (equations.unit + peak(equations.values) + peak(equations.cells.emax))


@kernel
def _find_step(equations: Equations, accuracy: float) -> bool:
    """Set the Newton step. Inverses are renewed if the last solve cost more than that, or this one fails."""
    affordable = _USUAL_PRODUCTS + equations.states // equations.players
    if equations.products <= affordable and solve_step(equations, accuracy):
        return True
    renew_inverses(equations)
    return solve_step(equations, accuracy)


@kernel
def solve_own_problems(equations: Equations, later: Vector, most_steps: int) -> bool:
    """Set `values` to the best replies to frozen beliefs, by policy iteration from the Emax in `later`.

    `later` becomes the start of the next solve.

    It returns whether that converged within `most_steps`.
    """
    narrowest, emax, width = _narrowest_scale(equations), equations.cells.emax, equations.width
    equations.frozen, equations.products = True, 0
    mean_values(equations, later, equations.values)
    for _ in range(most_steps):
        set_residual(equations)
        residual = peak(equations.residual)
        # M magnifies errors by up to 1 / (1 - beta), so a discount factor above 0.9 needs finer steps.
        accuracy = _ROUGHEST * min(1.0, 10.0 * (1.0 - equations.transitions.discount))
        if not (residual < math.inf and _find_step(equations, accuracy)):
            break
        add(equations.values, 1.0, equations.step)
        if peak(equations.step) <= _OWN_TOLERANCE * narrowest or _is_noise(equations, residual):
            for player in range(equations.players):
                for x in range(player * width, (player + 1) * width, WIDTH):
                    store(later, x, load(emax, x) - emax[player * width])
            return True
    fill(later, 0.0)
    return False


@kernel
def newton(equations: Equations, tolerance: float, most_passes: int) -> bool:
    """Move `values` to an equilibrium, within `tolerance` of the narrowest scale. The cells end there.

    A step that raises the residual is halved. The error left is the residual times what the last linear
    solve magnified it by.

    It returns whether that took at most `most_passes` evaluations of the residual.
    """
    narrowest = _narrowest_scale(equations)
    equations.frozen = False
    magnified = 1.0 / (1.0 - equations.transitions.discount)
    previous, share = math.inf, 1.0
    for _ in range(most_passes):
        set_residual(equations)
        residual = peak(equations.residual)
        if not residual < math.inf:
            return False
        if residual * magnified <= tolerance * narrowest or _is_noise(equations, residual):
            return True
        if residual > previous and share > _SHORTEST:
            share /= 2
            add(equations.values, -share, equations.step)
            continue
        # A step need be no more exact than its linearisation, nor than the tolerance asks.
        needed = _SAFETY * tolerance * narrowest / (residual * magnified)
        accuracy = max(_ROUGHEST * residual / narrowest, needed)
        accuracy = max(min(accuracy, _ROUGHEST), _FINEST)
        equations.set_hessians()
        if not _find_step(equations, accuracy):
            return False
        add(equations.values, 1.0, equations.step)
        magnified = max(peak(equations.step) / residual, 1.0)
        previous, share = residual, 1.0
    return False


@kernel
def solve(anchored: Anchored, gradient: bool) -> bool:
    """Find the anchored equilibrium at the problem's `theta`. The cells' Emax ends with its true level."""
    problem, equations = anchored.problem, anchored.equations
    assign(equations.payoffs, 1.0, problem.features[len(problem.theta)])
    for i in range(len(problem.theta)):
        add(equations.payoffs, problem.theta[i], problem.features[i])
    for player in range(equations.players):
        equations.inverse_of[player] = 0
    set_beliefs(equations, anchored.anchor)
    tolerance = problem.gradient_tolerance if gradient else problem.tolerance
    if not (
        solve_own_problems(equations, problem.relative, problem.most_steps)
        and newton(equations, tolerance, _MOST_PASSES)
    ):
        return False
    restore_level(equations)
    if gradient:
        equations.set_hessians()
    return True


@kernel
def restore_level(equations: Equations) -> None:
    """Add to the cells' Emax what measuring it from state 0 took away: beta Q(0) / (1 - beta)."""
    emax, width, discount = equations.cells.emax, equations.width, equations.transitions.discount
    for player in range(equations.players):
        level = discount * emax[player * width] / (1.0 - discount)
        for x in range(player * width, (player + 1) * width, WIDTH):
            store(emax, x, load(emax, x) + level)


@kernel
def solve_adjoint(anchored: Anchored) -> float:
    """Set the derivatives in theta and in the mixture, and return the residual's part in the log-likelihood.

    With (I - dPhi / dv)' l = dL / dv, at fixed v: dL = l . d(mean payoffs) + (n / P + W' l) . dP + F' l . dQ.
    L is the log-likelihood and n the counts, and W and F are as in `linearised`. The caller adds the last
    term, from the cells' `adjoint`. The result is NaN if the linear solve fails.
    """
    problem, equations = anchored.problem, anchored.equations
    cells, multipliers, width, size = problem.cells, equations.changes, equations.width, len(problem.relative)
    if not solve_transposed(equations, problem.d_values, max(_FINEST, 10.0 * problem.gradient_tolerance)):
        return math.nan
    at = 0
    for player in range(equations.players):
        leaves = equations.chances[player, equations.depths[equations.players - 1] :]
        for choice in range(equations.choices):
            for profile in range(equations.profiles):
                for x in range(0, width, WIDTH):
                    flow = load(multipliers, choice * size + player * width + x) * load(leaves, (profile, x))
                    store(anchored.flows, at + x, flow)
                at += width
    for i in range(len(problem.theta)):
        problem.d_theta[i] = dot(problem.features[i], anchored.flows)
    if cells.m:
        for choice in range(1, equations.choices):
            add(cells.ratios[choice], equations.unit, equations.unknowns[choice * size : (choice + 1) * size])
        problem.differentiate()
    assign(cells.adjoint, 1.0, equations.unknowns[:size])
    return dot(multipliers, equations.residual)
