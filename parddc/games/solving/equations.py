"""Evaluates the equations of an equilibrium, v = Phi(v), and their derivatives.

    Phi_i(x, a) = sum over rivals' profiles r of chance_i(r | x) Z_i(x, a, r)
    Z_i(x, a, r) = payoff_i(x, a, r) + beta sum over y of G(y | x, a, r) (Q_i(y) - Q_i(0))

v are the choice values of player i in state x, and G the market's transitions. Q is Emax and the chances are
products of the choice probabilities P, both at v. Measuring Q from state 0 changes no choice, and keeps the
level of values, which grows as beta nears one, from costing digits.

A *cell* is a player in a state: player * width + state. Vectors over (choice, cell) are flat.
"""

from collections.abc import Callable

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, gather, load, splat, store
from parddc.jit.structs import Cube, Indices, Matrix, Struct, Vector
from parddc.jit.vectors import add, assign, fill
from parddc.linear.matrices.transitions import Transitions
from parddc.linear.solvers.krylov import Krylov
from parddc.shocks.cells import Cells


class Equations(Struct):
    """Holds one game's equations and their derivatives, with working memory."""

    cells: Cells
    players: int
    choices: int
    profiles: int  # of one player's rivals
    states: int
    width: int  # states, padded

    # The game. Its flat arrays are over (player, choice, rivals' profile, state).
    payoffs: Vector
    rows: Indices  # the place in `expected` of what follows
    transitions: Transitions  # the weights and columns of the distinct rows of beta G
    row_starts: Indices
    offsets: Vector  # (choice, cell): added to values before players choose, which closes a choice

    values: Vector  # v
    residual: Vector  # Phi(v) - v
    step: Vector
    expected: Vector  # (player, distinct row): beta G (Q - Q(0))

    # What players believe of their rivals. While `frozen`, beliefs do not follow v.
    frozen: bool
    beliefs: Vector  # (choice, cell)
    # For each player a tree: a node at depth d is a profile of its first d rivals, and holds its chance.
    chances: Cube  # (player, node, state)
    depths: Indices  # the first node at each depth, and then their number
    folded: Vector  # Z for one vector of states, as rivals are averaged out

    # The derivatives. Choices of rivals, and in `hessians`, run from 1: each is measured from choice 0.
    effects: Matrix  # W: (player, choice, rival, its choice) by state
    hessians: Cube  # dP / dv: (choice, choice, cell)
    set_hessians: Callable[[], None]
    differentiate: Callable[[], None]  # the family's
    unit: float  # the size of the shocks

    # The linear system; see `linearised`.
    inverses: Cube  # of M: the anchor's, and then room for each player's
    inverse_of: Indices  # by player
    alone: Krylov  # while frozen
    together: Krylov
    unknowns: Vector
    changes: Vector  # (choice, cell)
    before: Vector  # by cell: the preconditioner's input, and next its output
    after: Vector
    products: int  # with the matrix, in the last solve


@kernel(inline=True)
def rival_at(player: int, depth: int) -> int:
    """Return the player who is this one's rival number `depth`."""
    return depth + (depth >= player)


@kernel
def set_beliefs(equations: Equations, ccp: Vector) -> None:
    """Take `ccp` for what players believe, and fill the trees of their rivals' probabilities."""
    choices, width, depths, beliefs = equations.choices, equations.width, equations.depths, equations.beliefs
    size = equations.players * width
    assign(beliefs, 1.0, ccp)
    for player in range(equations.players):
        tree = equations.chances[player]
        for depth in range(equations.players - 1):
            rival, child = rival_at(player, depth), int(depths[depth + 1])
            for node in range(depths[depth], depths[depth + 1]):
                for choice in range(choices):
                    first = choice * size + rival * width
                    for x in range(0, width, WIDTH):
                        store(tree, (child, x), load(tree, (node, x)) * load(beliefs, first + x))
                    child += 1


@kernel
def look_ahead(equations: Equations, later: Vector) -> None:
    """Set `expected` = beta G (later - later(0)), for each player and distinct row."""
    weights, columns = equations.transitions.weights, equations.transitions.columns
    starts = equations.row_starts
    count = len(starts) - 1
    for player in range(equations.players):
        own, expected = later[player * equations.width :], equations.expected[player * count :]
        level = equations.transitions.discount * own[0]
        for row in range(count):
            mean = -level
            for entry in range(starts[row], starts[row + 1]):
                mean += weights[entry] * own[columns[entry]]
            expected[row] = mean


@kernel(inline=True)
def _average_out(equations: Equations, player: int, choice: int, depth: int, x: int) -> None:
    """Replace `folded` by its mean over the last rival left in it, and note that rival's effects.

    `folded` holds Z for a player's choice in the vector of states from x on, by the profile of its rivals up
    to number `depth`. An effect is the expected change in Z if that rival makes another choice than 0.
    """
    choices, folded, tree = equations.choices, equations.folded, equations.chances[player]
    first = int(equations.depths[depth])
    count = int(equations.depths[depth + 1]) - first
    if not equations.frozen:
        row = ((player * choices + choice) * (equations.players - 1) + depth) * (choices - 1)
        for other in range(1, choices):
            effect = splat(0.0)
            for node in range(count):
                at = node * choices * WIDTH
                gap = load(folded, at + other * WIDTH) - load(folded, at)
                effect = fma(load(tree, (first + node, x)), gap, effect)
            store(equations.effects, (row + other - 1, x), effect)
    cell = rival_at(player, depth) * equations.width + x
    size = equations.players * equations.width
    for node in range(count):
        mean = splat(0.0)
        for other in range(choices):
            belief = load(equations.beliefs, other * size + cell)
            mean = fma(belief, load(folded, (node * choices + other) * WIDTH), mean)
        store(folded, node * WIDTH, mean)


@kernel
def mean_values(equations: Equations, later: Vector, means: Vector) -> None:
    """Set `means` to Phi with Q = `later`. Unless frozen, also set the `effects` W = dPhi / dP."""
    choices, width, profiles = equations.choices, equations.width, equations.profiles
    folded = equations.folded
    payoffs, expected, rows = equations.payoffs, equations.expected, equations.rows
    look_ahead(equations, later)
    for player in range(equations.players):
        for choice in range(choices):
            for x in range(0, width, WIDTH):
                for profile in range(profiles):
                    at = ((player * choices + choice) * profiles + profile) * width + x
                    store(folded, profile * WIDTH, load(payoffs, at) + gather(expected, rows, at))
                for depth in range(equations.players - 2, -1, -1):
                    _average_out(equations, player, choice, depth, x)
                store(means, (choice * equations.players + player) * width + x, load(folded, 0))


@kernel
def set_residual(equations: Equations) -> None:
    """Fill the cells with Q and P at `values`, and set `residual` = Phi(v) - v."""
    cells, size = equations.cells, len(equations.cells.emax)
    for choice in range(equations.choices):
        for cell in range(0, size, WIDTH):
            at = choice * size + cell
            store(cells.values, (choice, cell), load(equations.values, at) + load(equations.offsets, at))
    cells.emax_pass(0, size)
    if not equations.frozen:
        for choice in range(equations.choices):
            assign(equations.changes[choice * size :], 1.0, cells.ccp[choice])
        set_beliefs(equations, equations.changes)
    mean_values(equations, cells.emax, equations.residual)
    add(equations.residual, -1.0, equations.values)


@kernel
def set_hessians(equations: Equations) -> None:
    """Set dP / dv, the Hessian of Emax, at the last pass over the cells. It overwrites their derivatives."""
    cells, hessians = equations.cells, equations.hessians
    for row in range(1, equations.choices):
        if cells.m:
            # The family differentiates the sum of ratios times P, so a unit vector of ratios gives a row.
            for choice in range(equations.choices):
                fill(cells.ratios[choice], 1.0 * (choice == row))
                fill(cells.d_values[choice], 0.0)
            equations.differentiate()
        for column in range(1, equations.choices):
            for cell in range(0, len(cells.emax), WIDTH):
                slope = load(cells.d_values, (column, cell))
                if not cells.m:  # the logit's is P_row (1{row = column} - P_column)
                    identity = 1.0 * (row == column)
                    slope = load(cells.ccp, (row, cell)) * (identity - load(cells.ccp, (column, cell)))
                store(hessians, (row - 1, column - 1, cell), slope)
