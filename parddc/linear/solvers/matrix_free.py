"""Multiplies by M straight from the transitions, without forming it.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, store, total
from parddc.jit.structs import Struct, Vector
from parddc.jit.vectors import assign, fill
from parddc.linear.matrices.transitions import Transitions


class Policy(Struct):
    """Holds M as the transitions and the choice probabilities that make it."""

    transitions: Transitions
    reference: int
    real: Vector  # 1 for a state, 0 for padding
    negated_ccp: Vector
    flows: Vector


@kernel
def set_policy(policy: Policy, ccp: Vector) -> None:
    """Set M for the choice probabilities `ccp`."""
    assign(policy.negated_ccp, -1.0, ccp)


@kernel
def multiply(policy: Policy, x: Vector, y: Vector, transposed: bool) -> None:
    """Set y = M x, or M' x. Outside the reference's column, M x = x - sum over d of ccp_d beta G_d x."""
    g, real, reference = policy.transitions, policy.real, policy.reference
    negated_ccp, flows = policy.negated_ccp, policy.flows
    width, size = len(x), len(flows)
    if transposed:
        mass = splat(0.0)
        for i in range(0, width, WIDTH):
            mass += load(x, i)
            store(y, i, load(x, i))
            for cell in range(i, size, width):
                store(flows, cell, load(negated_ccp, cell) * load(x, i))
        g.spread(0, flows, y)
        if reference >= 0:
            y[reference] = total(mass)
        return
    gain = x[reference] if reference >= 0 else 0.0
    fill(flows, 0.0)
    g.expect(0, x, flows)
    for i in range(0, width, WIDTH):
        result = fma(load(real, i), gain, load(x, i))
        for cell in range(i, size, width):
            result = fma(load(negated_ccp, cell), load(flows, cell), result)
        store(y, i, result)
    if reference >= 0:
        y[reference] -= gain
