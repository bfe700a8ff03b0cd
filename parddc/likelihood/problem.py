"""Evaluates the log-likelihood and its gradient, for either horizon and any family of shocks.

Set `theta` and the mixture in `cells`, then call `evaluate`. The gradient takes one adjoint solve, whatever
the number of parameters.

The log-likelihood is that of the choices, plus the `terms` that need no solution. With hidden types, `mixing`
stands in for the choices' pooled counts, and gives the cells their counts under the posterior over types.
"""

import math
from collections.abc import Callable

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Matrix, Struct, Vector
from parddc.jit.team import Team
from parddc.jit.vectors import dot, fill
from parddc.likelihood import counts
from parddc.likelihood.mixing import Mixing
from parddc.linear.system import System
from parddc.shocks.cells import Cells


class Likelihood(Struct):
    """Holds one model's solver and its working memory. Vectors over (choice, cell) are flat."""

    cells: Cells
    system: System
    team: Team  # it shares the work on a large model that is static or has a finite horizon
    parts: int  # into which that work is divided
    by_groups: bool  # whether `evaluate` goes by groups of connected components, and leaves the cells alone
    static: bool  # whether no choice depends on what follows

    places: Indices  # the cell of each (period, state), or the number of cells if it was dropped
    theta: Vector
    d_theta: Vector
    # Flat views of the cells' arrays
    values: Vector
    ccp: Vector
    d_values: Vector

    # An infinite horizon: the relative values h, which start the next solve, and g. See `linear.system`.
    relative: Vector
    gain: float
    linear: Indices  # the entries of theta that have features
    features: Matrix  # (such an entry, choice and cell), and in a last row the payoffs at theta = 0
    payoffs: Vector
    real: Vector  # 1 for a state, 0 for padding
    step: Vector  # Newton's last, by which the cells lag behind h
    tolerance: float  # for h, in units of the narrowest component's scale
    gradient_tolerance: float  # the same with a gradient, which corrects the log-likelihood to first order
    rough_tolerance: float  # if not 0, a solve without a gradient may stop there, and be corrected likewise
    rough: bool  # whether the last one did
    most_steps: int

    discount: float
    extra: Vector  # payoffs that are not linear, if there are any, and then such terminal values

    # A finite horizon. The vectors are empty if the last period does not look ahead.
    terminal_scale: float  # the factor on terminal values that are given as numbers
    terminal: Vector
    d_terminal: Vector

    passes: int  # of the Emax kernel over all cells, so far

    mixed: bool  # whether the units have hidden types
    mixing: Mixing
    terms: list[Callable[[bool], float]]  # each returns its value and, if asked, adds to `d_theta`

    log_likelihood: Callable[[], float]  # of the cells' counts
    differentiate: Callable[[], None]  # this and the next are the family's
    add_adjoint_terms: Callable[[], None]
    solve: Callable[[bool], bool]  # takes whether a gradient will follow
    solve_adjoint: Callable[[], float]  # also sets `d_theta`; returns a correction to the log-likelihood
    evaluate: Callable[[bool], float]


@kernel
def fill_cells(problem: Likelihood) -> None:
    """After `evaluate`, see that the cells hold its choice values and probabilities."""
    if problem.by_groups:
        problem.solve(False)


@kernel(inline=True)
def last_step(problem: Likelihood) -> float:
    """Return what `step` adds to the log-likelihood, to first order. Leave beta G' d_values in `adjoint`."""
    fill(problem.cells.adjoint, 0.0)
    problem.system.transitions.spread(0, problem.d_values, problem.cells.adjoint)
    return dot(problem.cells.adjoint, problem.step)


@kernel(inline=True)
def add_terms(problem: Likelihood, loglik: float, gradient: bool) -> float:
    """Return the choices' log-likelihood plus the other terms. A `gradient` must already be the choices'."""
    for i in range(len(problem.terms)):
        loglik += problem.terms[i](gradient)
    return loglik


@kernel
def evaluate(problem: Likelihood, gradient: bool) -> float:
    """Return the log-likelihood: NaN if the solve failed, -inf if it underflows and so has no gradient.

    With `gradient`, the derivatives are left in `d_theta` and in the cells' `d_weights`, `d_locations` and
    `d_scales`. If Newton's method stopped early, the value is corrected to first order for its last step.
    """
    if not problem.solve(gradient):
        return math.nan
    loglik = problem.mixing.log_likelihood() if problem.mixed else problem.log_likelihood()
    if (gradient or problem.rough) and loglik > -math.inf:
        cells = problem.cells
        if problem.mixed:
            problem.mixing.set_counts()
        if cells.m:
            counts.differentiate(cells)
        problem.differentiate()
        if not gradient:
            return add_terms(problem, loglik + last_step(problem), False)
        loglik += problem.solve_adjoint()
        if cells.m and not problem.static:
            problem.add_adjoint_terms()
        if problem.mixed:
            problem.mixing.add_gradient()
    return add_terms(problem, loglik, gradient)
