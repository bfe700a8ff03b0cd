"""Puts a slow but sure solver behind an iterative one, for the systems on which that gives up."""

from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.jit.vectors import assign
from parddc.linear.system import System


class Fallback(Struct):
    """Holds two solvers of one M. The second is factored only once the first has failed."""

    first: System
    second: System
    ccp: Vector
    failed: bool


@kernel
def factor(both: Fallback, ccp: Vector) -> None:
    """Factor the first solver, and keep the choice probabilities for the second."""
    assign(both.ccp, 1.0, ccp)
    both.failed = False
    both.first.factor(ccp)


@kernel
def solve(both: Fallback, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Solve by the first solver or, from its failure until the next `factor`, by the second."""
    if not both.failed:
        if both.first.solve(x, transposed, accuracy):
            return True
        both.failed = True
        both.second.factor(both.ccp)
    return both.second.solve(x, transposed, accuracy)


def with_fallback(first: System, second: System) -> System:
    """Return a system that solves by `first`, and by `second` where that fails."""
    g = first.transitions
    both = Fallback(first=first, second=second, ccp=zeros(g.n_choices * g.width))
    return System(
        transitions=g, reference=first.reference, factor=partial(factor, both), solve=partial(solve, both)
    )
