"""Solves a model whose last states are never entered, such as the observed points beside a grid.

M is then block triangular. With the grid's states first, and e the reference state's column of ones,

    M_grid x_grid = b_grid        x_points = b_points + beta P x_grid - e x_reference.

So only the grid needs a solver, and the points cost one product with the transitions.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.jit.vectors import assign, fill
from parddc.linear.matrices.transitions import Transitions, set_discount
from parddc.linear.system import System


class Appended(Struct):
    """Holds the grid's system. `transitions`, `ccp` and `flows` cover all states, and the rest the grid."""

    transitions: Transitions
    ccp: Vector
    flows: Vector
    grid: System
    grid_ccp: Vector
    grid_side: Vector


@kernel
def factor(own: Appended, ccp: Vector) -> None:
    """Set M for the choice probabilities `ccp`."""
    whole, grid = own.transitions, own.grid.transitions
    if grid.discount != whole.discount:
        set_discount(grid, whole.discount)
    assign(own.ccp, 1.0, ccp)
    for d in range(grid.n_choices):
        for state in range(grid.n_states):
            own.grid_ccp[d * grid.width + state] = ccp[d * whole.width + state]
    own.grid.factor(own.grid_ccp)


@kernel
def solve(own: Appended, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x, by block substitution."""
    g, ccp, flows, side = own.transitions, own.ccp, own.flows, own.grid_side
    first_point, reference = own.grid.transitions.n_states, own.grid.reference
    fill(flows, 0.0)
    if transposed:
        for point in range(first_point, g.n_states):
            x[reference] -= x[point]
            for cell in range(point, len(flows), g.width):
                flows[cell] = ccp[cell] * x[point]
        g.spread(0, flows, x)
    fill(side, 0.0)
    for state in range(first_point):
        side[state] = x[state]
    if not own.grid.solve(side, transposed, accuracy):
        return False
    for state in range(first_point):
        x[state] = side[state]
    if not transposed:
        g.expect(0, x, flows)
        for point in range(first_point, g.n_states):
            x[point] -= x[reference]
            for cell in range(point, len(flows), g.width):
                x[point] += ccp[cell] * flows[cell]
    return True


def appended_system(grid: System, whole: Transitions) -> System:
    """Return the system of all states, from the grid's. Both must leave out the same reference state."""
    size, width = whole.n_choices * whole.width, grid.transitions.width
    own = Appended(
        transitions=whole,
        ccp=zeros(size),
        flows=zeros(size),
        grid=grid,
        grid_ccp=zeros(whole.n_choices * width),
        grid_side=zeros(width),
    )
    return System(
        transitions=whole, reference=grid.reference, factor=partial(factor, own), solve=partial(solve, own)
    )
