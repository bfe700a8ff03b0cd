"""Fits the logit under stated signs by an active-set method, which holds some parameters at zero."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from parddc.errors import SolveError
from parddc.inference.logit.hidden import preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.result import LogitFit
from parddc.likelihood.solver import Solver


def within_signs(problem: LogitProblem, fit: LogitFit, signs: Mapping[str, int]) -> LogitFit:
    """Return `fit` at the highest maximum that has these signs.

    If a parameter stops at zero, the covariance stays that of the free fit, since it is not thereby known.
    If one of the fit's lower maxima has the signs and is higher than that, the `problem` moves there.
    """
    sign = np.array([signs.get(name, 0) for name in problem.model.parameters])
    rivals = tuple(rival for rival in fit._rivals if (sign * rival.theta >= 0).all())
    if not fit.converged or (sign * fit.theta >= 0).all():
        return fit if len(rivals) == len(fit._rivals) else replace(fit, _rivals=rivals)
    stopped = _stopped_at_zero(problem, fit, signs)
    if rivals and not problem.profile and (stopped is None or stopped.loglik < rivals[0].loglik):
        lower = problem.fit_from(rivals[0].theta, [])
        note = (
            f"The stated signs rule out a maximum that is {fit.loglik - lower.loglik:.3g} log points higher."
        )
        solutions = np.array([lower.theta, *(rival.theta for rival in rivals[1:])])
        return replace(lower, solutions=solutions, _rivals=rivals[1:], _notes=(*lower._notes, note))
    if stopped is None:
        raise SolveError(
            "The logit fit found no maximum with the signs stated. Check them against the features."
        )
    return replace(stopped, _rivals=rivals)


def _stopped_at_zero(problem: LogitProblem, fit: LogitFit, signs: Mapping[str, int]) -> LogitFit | None:
    """Return the maximum at which some signs hold their parameters at zero, or None if none is found.

    The parameters whose sign is wrong in the free `fit` are held first. Each round fits the others, and then
    holds one more or releases one.
    """
    model = problem.model
    sign = np.array([signs.get(name, 0) for name in model.parameters])
    solver, held = Solver(model, problem.observations, prune=True), sign * fit.theta < 0
    theta = np.where(held, 0.0, fit.theta)
    visited: set[tuple[bytes, float]] = set()
    for _ in range(10 * len(signs)):
        zeros = {name: 0.0 for name, yes in zip(model.parameters, held, strict=True) if yes}
        best = LogitProblem(
            model.replace(known={**model.known, **zeros}), problem.observed, preferring(signs)
        ).fit()
        if not best.converged:
            break
        if (wrong := np.flatnonzero(sign * best.theta < 0)).size:
            # Go towards the new maximum until the first sign would turn, and hold that parameter.
            shares = theta[wrong] / (theta - best.theta)[wrong]
            theta = theta + shares.min() * (best.theta - theta)
            held[wrong[shares.argmin()]] = True
            continue
        theta = best.theta
        if (held.tobytes(), best.loglik) in visited:  # as where a sign pulls towards another maximum
            break
        visited.add((held.tobytes(), best.loglik))
        # Release the held parameter whose Lagrange multiplier most favours its allowed side.
        multipliers = held * sign * solver.gradient(theta).theta * fit.se
        if multipliers.max() < 1e-6:
            return replace(fit, theta=theta, solutions=theta[None], loglik=best.loglik)
        held[multipliers.argmax()] = False
    return None
