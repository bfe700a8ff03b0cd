"""Solves an infinite horizon by Newton-Kantorovich steps, as in Rust (1987), and then its adjoint.

The equation is h + g = T(h), with T the Bellman operator, and h, g and M as in `parddc.linear.system`. A step
solves M step = T(h) - h. This is policy iteration, so it converges from any start, and quadratically near the
end. The step, not the residual, decides when to stop, because M can magnify the residual.
"""

import math

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, store
from parddc.jit.vectors import add, assign, dot, fill, peak
from parddc.likelihood.problem import Likelihood, last_step

_ROUNDING = 1e-14  # a residual this small, beside the largest term in it, is noise
_STEP_ACCURACY = 1e-4  # of an iterative solver. The next step mends what it leaves.
_ADJOINT_ACCURACY = 1e-10  # the same for the adjoint, which nothing mends
_SMALL_STEP = 0.01  # of the narrowest scale: it hardly changes the choice probabilities, and so M


@kernel(inline=True)
def _shock_sizes(problem: Likelihood) -> tuple[float, float]:
    """Return the narrowest component's scale, and a bound on the mixture's part in Emax."""
    cells = problem.cells
    narrowest, size = (math.inf, 0.0) if cells.m else (1.0, 1.0)
    for k in range(cells.m):
        narrowest = min(narrowest, cells.scales[k])
        size += cells.weights[k] * cells.scales[k]
        for j in range(cells.locations.shape[1]):
            size += cells.weights[k] * abs(cells.locations[k, j])
    return narrowest, size


@kernel
def solve(problem: Likelihood, gradient: bool) -> bool:
    """Solve from the warm start in `relative`, and return whether that converged.

    The cells end one `step` short of `relative`, a step that is within tolerance. `gradient` says whether the
    adjoint will follow, which has its own tolerance and needs fresh factors of M. A failure clears the start.
    """
    system, emax, h, step = problem.system, problem.cells.emax, problem.relative, problem.step
    reference, width = system.reference, len(h)
    narrowest, size = _shock_sizes(problem)
    tolerance = narrowest * (problem.gradient_tolerance if gradient else problem.tolerance)
    assign(problem.payoffs, 1.0, problem.features[len(problem.linear)])
    for i in range(len(problem.linear)):
        add(problem.payoffs, problem.theta[problem.linear[i]], problem.features[i])
    add(problem.payoffs[: len(problem.extra)], 1.0, problem.extra)
    previous = math.inf
    for _ in range(problem.most_steps):
        assign(problem.values, 1.0, problem.payoffs)
        system.transitions.expect(0, h, problem.values)
        problem.cells.emax_pass(0, width)
        problem.passes += 1
        level = emax[reference]
        for x in range(0, width, WIDTH):
            store(step, x, (load(emax, x) - load(h, x) - level) * load(problem.real, x))
        residual = peak(step)
        if not residual < math.inf:
            break
        is_noise = residual <= _ROUNDING * (size + peak(emax) + peak(problem.values[:width]))
        # After a small step, the last factors are fit to measure the next, but not for the adjoint.
        if gradient or not (residual <= tolerance and previous <= _SMALL_STEP * narrowest):
            system.factor(problem.ccp)
        if not system.solve(step, False, _STEP_ACCURACY):
            break
        # The reference state's place holds the change in g, since h is zero there.
        problem.gain = level + step[reference]
        step[reference] = 0.0
        previous = peak(step)
        if not previous < math.inf:
            break
        add(h, 1.0, step)
        problem.rough = not gradient and tolerance < previous <= narrowest * problem.rough_tolerance
        if previous <= tolerance or is_noise or problem.rough:
            return True
    fill(h, 0.0)
    return False


@kernel
def solve_adjoint(problem: Likelihood) -> float:
    """Solve M' adjoint = beta G' d_values, and set `d_theta`. Return the last step's part in loglik."""
    adjoint, correction = problem.cells.adjoint, last_step(problem)
    solved = problem.system.solve(adjoint, True, _ADJOINT_ACCURACY)
    dv, ccp, flows = problem.d_values, problem.ccp, problem.payoffs  # which are no longer needed
    for first in range(0, len(dv), len(adjoint)):
        for x in range(0, len(adjoint), WIDTH):
            store(flows, first + x, fma(load(adjoint, x), load(ccp, first + x), load(dv, first + x)))
    for i in range(len(problem.theta)):
        problem.d_theta[i] = 0.0
    for i in range(len(problem.linear)):
        problem.d_theta[problem.linear[i]] = dot(problem.features[i], flows)
    return correction if solved else math.nan
