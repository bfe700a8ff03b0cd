"""Solves a model at many draws in one compiled loop."""

import math
from typing import Any

from parddc.jit.cache import kernel
from parddc.jit.structs import Cube, Matrix, Vector
from parddc.jit.vectors import fill
from parddc.likelihood.problem import Likelihood
from parddc.linear.matrices.transitions import set_probabilities
from parddc.shocks.cells import set_components


@kernel
def solve_each(
    problem: Likelihood,
    theta: Matrix,
    weights: Matrix,
    locations: Cube,
    scales: Matrix,
    probabilities: Matrix,
    terminal_scale: Vector,
    chained: bool,
    ccp: Any,
    emax: Cube,
    loglik: Vector,
) -> None:
    """Solve every draw into `ccp` (draw, period, state, choice), `emax` and `loglik`.

    Every array has a row for each draw. `probabilities` are the terms of any unknown transitions, and
    `terminal_scale` multiplies terminal values that are given as numbers. A solve starts from zero or, if
    `chained`, from the last one's solution. Cells that were dropped get NaN.
    """
    cells, g = problem.cells, problem.system.transitions
    for row in range(len(theta)):
        for i in range(theta.shape[1]):
            problem.theta[i] = theta[row, i]
        set_components(cells, weights[row], locations[row], scales[row])
        if probabilities.shape[1]:
            set_probabilities(g, probabilities[row])
        problem.terminal_scale = terminal_scale[row]
        if not (chained and row):
            fill(problem.relative, 0.0)
        # The logit has no components. A mixture without any is a draw that is missing.
        has_shocks = cells.m > 0 or weights.shape[1] == 0
        loglik[row] = problem.evaluate(False) if has_shocks else math.nan
        # Emax is q + level. An infinite horizon solves for it relative to a reference state.
        if problem.system.reference >= 0:
            q, level = problem.relative, problem.gain / (1.0 - g.discount)
        else:
            q, level = cells.emax, math.nan if cells.skips_emax else 0.0
        _, periods, states, choices = ccp.shape
        for period in range(periods):
            for x in range(states):
                cell = problem.places[period * states + x]
                emax[row, period, x] = q[cell] + level if cell < len(q) else math.nan
                for d in range(choices):
                    ccp[row, period, x, d] = cells.ccp[d, cell] if cell < len(q) else math.nan
