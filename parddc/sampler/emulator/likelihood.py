"""Evaluates the emulator, a cheap surrogate for the likelihood of a large sample.

Such a sample leaves the choice probabilities little room, so the log-likelihood is quadratic in them. If the
shocks are smooth, all those probabilities are also nearly linear in theta and in the probabilities at a few
*nodes*: cells whose choice values follow theta linearly. With z holding theta and those at the nodes,

    log-likelihood = constant - |A z - b| ** 2 / 2.

The quadratic fails where an unlikely choice was seen, so a few such choices get their exact logarithms
instead. That takes one Emax pass over the nodes and no solve, and it holds for every m.
"""

import math
from collections.abc import Callable
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.lanes import padded
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.jit.vectors import add, assign, dot, fill
from parddc.likelihood.problem import Likelihood, add_terms
from parddc.sampler.context import Context
from parddc.sampler.plan import Arrays
from parddc.shocks.cells import Cells, new_cells

_LEAST_RATIO = 0.1  # of an unlikely choice's probability to its usual one; below it the logarithm is a line


class Emulator(Struct):
    """Holds the nodes and the regression. It reads theta and the mixture from the solver's arrays.

    It also leaves its derivatives there, so the blocks cannot tell it from the solver.
    """

    problem: Likelihood
    cells: Cells
    differentiate: Callable[[], None]
    gaps: Vector  # this and the next three are flat views of the cells' arrays, without choice 0
    ccp: Vector
    ratios: Vector
    d_gaps: Vector

    intercepts: Vector  # with `slopes`, the nodes' value gaps as lines in theta
    slopes: Matrix  # (parameter, choice and node)
    factor: Matrix  # A: the nodes' columns, and then those of theta
    goal: Vector  # b
    unlikely: Matrix  # (choice seen, as `factor`): its probability over the usual one, less `unlikely_at_0`
    unlikely_at_0: Vector
    unlikely_counts: Vector
    z: Vector
    d_z: Vector


@kernel
def set_features(emulator: Emulator) -> None:
    """Fill z: the nodes' choice probabilities at gaps = intercepts + theta @ slopes, and then theta."""
    theta, cells, z = emulator.problem.theta, emulator.cells, emulator.z
    assign(emulator.gaps, 1.0, emulator.intercepts)
    for i in range(len(theta)):
        add(emulator.gaps, theta[i], emulator.slopes[i])
        z[len(emulator.ccp) + i] = theta[i]
    cells.m = emulator.problem.cells.m
    cells.emax_pass(0, len(cells.emax))
    assign(z, 1.0, emulator.ccp)


@kernel
def emulate(emulator: Emulator, gradient: bool) -> float:
    """Return -|A z - b| ** 2 / 2 + sum of count * log(ratio) over the unlikely choices.

    That is the choices' log-likelihood up to a constant. Any terms that need no solution are added exactly.
    With `gradient`, the derivatives are left where `Likelihood.evaluate` leaves them.
    """
    set_features(emulator)
    loglik, d_z, d_theta = 0.0, emulator.d_z, emulator.problem.d_theta
    fill(d_z, 0.0)
    for row in range(len(emulator.goal)):
        miss = emulator.goal[row] - dot(emulator.factor[row], emulator.z)
        loglik -= 0.5 * miss * miss
        if gradient:
            add(d_z, miss, emulator.factor[row])
    for row in range(len(emulator.unlikely_counts)):
        ratio = emulator.unlikely_at_0[row] + dot(emulator.unlikely[row], emulator.z)
        # The regression may overshoot zero, so the logarithm goes on in a straight line.
        kept, count = max(ratio, _LEAST_RATIO), emulator.unlikely_counts[row]
        loglik += count * (math.log(kept) + ratio / kept - 1.0)
        if gradient:
            add(d_z, count / kept, emulator.unlikely[row])
    if gradient:
        assign(emulator.ratios, 1.0, d_z[: len(emulator.ratios)])
        fill(emulator.d_gaps, 0.0)
        emulator.differentiate()
        for i in range(len(d_theta)):
            d_theta[i] = d_z[len(emulator.ccp) + i] + dot(emulator.slopes[i], emulator.d_gaps)
    return add_terms(emulator.problem, loglik, gradient)


def new_emulator(context: Context, nodes: int) -> Emulator:
    """Return an emulator with so many nodes, which `set_nodes` has yet to complete.

    Its cells share the arrays of the mixture, and of the derivatives in it, with the chain's solver.
    """
    problem, family = context.chain.problem, context.target.family
    cells = new_cells(
        zeros(nodes), zeros(context.target.model.n_choices, nodes), family, len(problem.cells.weights)
    )
    for name in ("weights", "locations", "scales"):
        for shared in (name, f"d_{name}"):
            setattr(cells, shared, getattr(problem.cells, shared))
    cells.skips_emax = True
    views = {"gaps": cells.values, "ccp": cells.ccp, "ratios": cells.ratios, "d_gaps": cells.d_values}
    length = padded(cells.ccp[1:].size + len(problem.theta))
    return Emulator(
        problem=problem,
        cells=cells,
        differentiate=partial(family.differentiate, cells),
        z=zeros(length),
        d_z=zeros(length),
        **{name: array[1:].ravel() for name, array in views.items()},
    )


def set_nodes(emulator: Emulator, fields: Arrays) -> None:
    """Give an emulator `closed`, `intercepts` and `slopes`, and the regression if `fields` has it."""
    emulator.cells.closed[:] = fields["closed"]
    for name in fields.keys() - {"closed"}:
        aligned = zeros(*fields[name].shape)
        aligned[...] = fields[name]
        setattr(emulator, name, aligned)
