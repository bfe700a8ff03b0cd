"""Solves the equations' linear system, (I - dPhi / dv) dv = r, and its transpose.

A change of values moves Emax by q = P . dv and the probabilities by p = H dv, where H is the Hessian of Emax.
These move Phi through F, the discounted mean transitions, and W, the effects of rivals' choices. So

    dv = r + F q + W p,    where    q - P . (F q + W p) = P . r    and    p - H (F q + W p) = H r.

GMRES solves for q and p. The block I - P . F is M = I - beta T for every player, where T moves the market.
With an inverse of M as the preconditioner, only the players' replies to each other are left to iterate on.
The inverse at the anchor serves until iterations become dearer than a new one. So a usual solve factors
nothing.

The unknowns are q, and then p for choices 1 onward, times `unit` so that both are of a size with payoffs.

Phi, the cells and *frozen* beliefs are as in `equations`. P are the choice probabilities. In the transposed
system, h and g take the places of q and p, and its solution l is called the *multipliers*.
"""

import math

from parddc.games.solving.equations import Equations, look_ahead, rival_at
from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, gather, load, splat, store
from parddc.jit.structs import Matrix, Vector
from parddc.jit.vectors import add, assign, dot, fill
from parddc.linear.solvers.krylov import gmres

# If best replies shrink an arbitrary change of probabilities so far within so many rounds, they are taken to
# contract. A direction that they stretch would have to hold less than that share of the change.
_SHRUNK = 1e-7
_ROUNDS = 30


@kernel
def invert(equations: Equations, player: int, ccp: Vector, matrix: Matrix) -> None:
    """Set `matrix` to the transposed inverse of M, if the player follows `ccp` and rivals its beliefs.

    M is diagonally dominant, so Gauss-Jordan elimination needs no pivots.
    """
    states, width, profiles, g = equations.states, equations.width, equations.profiles, equations.transitions
    starts = equations.row_starts
    leaves = equations.chances[player, equations.depths[equations.players - 1] :]
    for y in range(width):
        fill(matrix[y], 0.0)
        matrix[y, y] = 1.0
    for choice in range(equations.choices):
        for profile in range(profiles):
            first = ((player * equations.choices + choice) * profiles + profile) * width
            for x in range(states):
                chance = ccp[(choice * equations.players + player) * width + x] * leaves[profile, x]
                row = int(equations.rows[first + x]) - player * (len(starts) - 1)
                for entry in range(starts[row], starts[row + 1]):
                    matrix[g.columns[entry], x] -= chance * g.weights[entry]
    for pivot in range(states):
        factor = 1.0 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        assign(matrix[pivot], factor, matrix[pivot])
        for y in range(states):
            if y != pivot and matrix[y, pivot] != 0.0:
                factor = -matrix[y, pivot]
                matrix[y, pivot] = 0.0
                add(matrix[y], factor, matrix[pivot])
    for y in range(states):  # Q is measured from state 0, which adds beta to the first column of M
        level = g.discount * matrix[y, 0]
        for x in range(states):
            matrix[y, x] -= level


@kernel
def renew_inverses(equations: Equations) -> None:
    """Invert M at the cells' probabilities. It is the same for all players unless beliefs are frozen."""
    size = len(equations.cells.emax)
    for choice in range(equations.choices):
        assign(equations.changes[choice * size :], 1.0, equations.cells.ccp[choice])
    for player in range(equations.players):
        if equations.frozen or player == 0:
            invert(equations, player, equations.changes, equations.inverses[1 + player])
            equations.inverse_of[player] = 1 + player
        else:
            equations.inverse_of[player] = 1


@kernel(inline=True)
def _precondition(equations: Equations) -> None:
    """Set `after` to the inverse of M times `before`, for each player."""
    width, before = equations.width, equations.before
    for player in range(equations.players):
        matrix, own = equations.inverses[equations.inverse_of[player]], before[player * width :]
        for x in range(0, width, WIDTH):
            a = b = c = d = splat(0.0)
            for y in range(0, width, 4):
                a = fma(load(matrix, (y, x)), own[y], a)
                b = fma(load(matrix, (y + 1, x)), own[y + 1], b)
                c = fma(load(matrix, (y + 2, x)), own[y + 2], c)
                d = fma(load(matrix, (y + 3, x)), own[y + 3], d)
            store(equations.after, player * width + x, (a + b) + (c + d))


@kernel(inline=True)
def _add_expected(equations: Equations, changes: Vector, sums: Vector, factor: float) -> None:
    """Add factor * P . changes, each cell's mean of `changes` (choice, cell) over its choices, to `sums`."""
    size, ccp = len(equations.before), equations.cells.ccp
    for cell in range(0, size, WIDTH):
        mean = splat(0.0)
        for choice in range(equations.choices):
            mean = fma(load(ccp, (choice, cell)), load(changes, choice * size + cell), mean)
        store(sums, cell, fma(mean, factor, load(sums, cell)))


@kernel(inline=True)
def _add_responses(equations: Equations, changes: Vector, sums: Vector, factor: float) -> None:
    """Add factor * H changes to `sums`, for choices 1 onward."""
    size, hessians = len(equations.before), equations.hessians
    for row in range(equations.choices - 1):
        for cell in range(0, size, WIDTH):
            response = splat(0.0)
            for column in range(equations.choices - 1):
                gap = load(changes, (column + 1) * size + cell) - load(changes, cell)
                response = fma(load(hessians, (row, column, cell)), gap, response)
            store(sums, row * size + cell, fma(response, factor, load(sums, row * size + cell)))


@kernel
def _set_changes(equations: Equations, unknowns: Vector) -> None:
    """Set `after` to q, and `changes` to F q + W p, from preconditioned unknowns."""
    players, choices = equations.players, equations.choices
    width, profiles = equations.width, equations.profiles
    size, changes, effects = players * width, equations.changes, equations.effects
    assign(equations.before, 1.0, unknowns[:size])
    fill(changes, 0.0)
    if not equations.frozen:
        row, factor = 0, 1.0 / equations.unit
        for player in range(players):
            for choice in range(choices):
                first = choice * size + player * width
                for depth in range(players - 1):
                    for other in range(1, choices):
                        source = other * size + rival_at(player, depth) * width
                        for x in range(0, width, WIDTH):
                            change = load(unknowns, source + x) * factor
                            summed = fma(load(effects, (row, x)), change, load(changes, first + x))
                            store(changes, first + x, summed)
                        row += 1
        _add_expected(equations, changes, equations.before, 1.0)
    _precondition(equations)
    look_ahead(equations, equations.after)
    expected, rows = equations.expected, equations.rows
    for player in range(players):
        leaves = equations.chances[player, equations.depths[players - 1] :]
        for choice in range(choices):
            first, at = choice * size + player * width, (player * choices + choice) * profiles * width
            for x in range(0, width, WIDTH):
                mean = load(changes, first + x)
                for profile in range(profiles):
                    later = gather(expected, rows, at + profile * width + x)
                    mean = fma(load(leaves, (profile, x)), later, mean)
                store(changes, first + x, mean)


@kernel
def _spread_multipliers(equations: Equations) -> None:
    """Subtract F' changes from `before`."""
    players, choices = equations.players, equations.choices
    width, profiles = equations.width, equations.profiles
    masses, starts, g = equations.expected, equations.row_starts, equations.transitions
    count = len(starts) - 1
    fill(masses, 0.0)
    for player in range(players):
        leaves = equations.chances[player, equations.depths[players - 1] :]
        for choice in range(choices):
            own = equations.changes[(choice * players + player) * width :]
            rows = equations.rows[(player * choices + choice) * profiles * width :]
            for x in range(equations.states):  # neighbouring states often share a row, so profiles go inside
                for profile in range(profiles):
                    masses[rows[profile * width + x]] += own[x] * leaves[profile, x]
        sums, own_masses, total = equations.before[player * width :], masses[player * count :], 0.0
        for row in range(count):
            total += own_masses[row]
            for entry in range(starts[row], starts[row + 1]):
                sums[g.columns[entry]] -= g.weights[entry] * own_masses[row]
        sums[0] += g.discount * total


@kernel
def _pull_back(equations: Equations, result: Vector) -> None:
    """With multipliers l in `changes`, replace (h, g) in `result` by (h - F' l, g - W' l), preconditioned."""
    players, choices, width = equations.players, equations.choices, equations.width
    size, changes, before = players * width, equations.changes, equations.before
    assign(before, 1.0, result[:size])
    _spread_multipliers(equations)
    for player in range(players):
        matrix = equations.inverses[equations.inverse_of[player]]
        own = before[player * width : (player + 1) * width]
        for y in range(width):
            result[player * width + y] = dot(own, matrix[y])
    row, factor = 0, 1.0 / equations.unit
    for player in range(players):
        for choice in range(choices):
            for depth in range(players - 1):
                for other in range(1, choices):
                    target = other * size + rival_at(player, depth) * width
                    for x in range(0, width, WIDTH):
                        cell = player * width + x
                        expected = load(equations.cells.ccp, (choice, cell)) * load(result, cell)
                        net = (expected - load(changes, choice * size + cell)) * factor
                        effect = load(equations.effects, (row, x))
                        store(result, target + x, fma(effect, net, load(result, target + x)))
                    row += 1


@kernel
def _set_multipliers(equations: Equations, unknowns: Vector) -> None:
    """Set `changes` to P h + H g, where the `unknowns` h and g are the transposed system's q and p.

    Only choices 1 onward have a g. The columns of H sum to zero, which gives choice 0 its part of H g.
    """
    size, changes, ccp = len(equations.before), equations.changes, equations.cells.ccp
    for cell in range(0, size, WIDTH):
        first = load(ccp, (0, cell)) * load(unknowns, cell)
        for row in range(1, equations.choices):
            response = splat(0.0)
            for column in range(1, equations.choices):
                slope = load(equations.hessians, (row - 1, column - 1, cell)) * equations.unit
                response = fma(slope, load(unknowns, column * size + cell), response)
            store(changes, row * size + cell, fma(load(ccp, (row, cell)), load(unknowns, cell), response))
            first -= response
        store(changes, cell, first)


@kernel
def multiply(equations: Equations, unknowns: Vector, result: Vector, transposed: bool) -> None:
    """Set `result` to the preconditioned matrix, or its transpose, times `unknowns`."""
    equations.products += 1
    assign(result, 1.0, unknowns)
    if transposed:
        _set_multipliers(equations, unknowns)
        _pull_back(equations, result)
        return
    _set_changes(equations, unknowns)
    assign(result, 1.0, equations.after)
    _add_expected(equations, equations.changes, result, -1.0)
    if not equations.frozen:
        _add_responses(equations, equations.changes, result[len(equations.after) :], -equations.unit)


@kernel
def solve_step(equations: Equations, accuracy: float) -> bool:
    """Set `step` to the solution for r = `residual`. Unless frozen, the Hessians must be set."""
    size, frozen = len(equations.before), equations.frozen
    unknowns = equations.unknowns[: size if frozen else size * equations.choices]
    fill(unknowns, 0.0)
    _add_expected(equations, equations.residual, unknowns, 1.0)
    if not frozen:
        _add_responses(equations, equations.residual, unknowns[size:], equations.unit)
    equations.products = 0
    if not gmres(equations.alone if frozen else equations.together, unknowns, False, accuracy):
        return False
    _set_changes(equations, unknowns)
    assign(equations.step, 1.0, equations.residual)
    add(equations.step, 1.0, equations.changes)
    return True


@kernel
def solve_transposed(equations: Equations, slopes: Vector, accuracy: float) -> bool:
    """Solve (I - dPhi / dv)' l = `slopes`. l goes to `changes`, and (F' l, W' l / unit) to `unknowns`."""
    unknowns = equations.unknowns
    fill(unknowns, 0.0)
    assign(equations.changes, -1.0, slopes)
    _pull_back(equations, unknowns)
    solved = gmres(equations.together, unknowns, True, accuracy)
    _set_multipliers(equations, unknowns)
    add(equations.changes, 1.0, slopes)
    return solved


@kernel
def reply(equations: Equations, change: Vector) -> None:
    """Replace a small change of probabilities by that of the best replies. The inverses must be fresh.

    `change` is flat (choice, cell), for choices 1 onward.
    """
    size, unknowns = len(equations.before), equations.unknowns
    fill(unknowns[:size], 0.0)
    assign(unknowns[size:], 1.0, change)
    _set_changes(equations, unknowns)
    fill(change, 0.0)
    _add_responses(equations, equations.changes, change, equations.unit)


@kernel
def reply_to_each(equations: Equations, changes: Matrix) -> None:
    """Apply `reply` to each row."""
    for row in range(len(changes)):
        reply(equations, changes[row])


@kernel
def replies_contract(equations: Equations, change: Vector) -> bool:
    """Return whether rounds of best replies soon wipe out `change`, which they overwrite."""
    start = math.sqrt(dot(change, change))
    for _ in range(_ROUNDS):
        reply(equations, change)
        if math.sqrt(dot(change, change)) <= _SHRUNK * start:
            return True
    return False
