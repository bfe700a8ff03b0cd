"""Evaluates each quantity at the logit fit, with its slope in the parameters."""

import numpy as np

from parddc.errors import InputError
from parddc.inference.logit.newton import STEP
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.result import LogitFit
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities

_FLAT_STEP = 0.01  # along a direction that is not identified, in units of its features' range

_FLAT_TOLERANCE = 1e-8  # the relative change over that step beyond which a quantity is not identified

Estimates = dict[str, tuple[float, np.ndarray]]  # by name, a value and its gradient in the fit's basis


def _outcomes(problem: LogitProblem, fit: LogitFit, quantities: Quantities, notes: list[str]) -> Estimates:
    """Return each outcome's estimate, NaN where it is not identified, and its gradient in `problem.basis`.

    Gradients are central differences. An outcome is not identified if it changes along a direction of
    `problem.flat`. One whose Python code fails is left out, and the reason is added to `notes`.
    """
    model, rank = problem.model, problem.basis.shape[1]
    steps = np.vstack([np.zeros(model.n_parameters), STEP * problem.basis.T, -STEP * problem.basis.T])
    thetas = problem.standardisation.along(fit.theta, np.vstack([steps, _FLAT_STEP * problem.flat.T]))
    draws = Draws.of(thetas, None, model.n_choices)
    estimands = quantities.estimands
    names = list(filter(estimands.is_computable, estimands.quantities))
    divisors = [each for name in names for each in estimands.divisors(model, name) if estimands.knows(each)]
    names = list(dict.fromkeys(names + divisors))
    # Python code may need the mixture and fail, so each function has a call of its own.
    batches: dict[frozenset[str], list[str]] = {}
    for name in names:
        terms = estimands.terms_of(name) if estimands.in_python(name) else []
        batches.setdefault(frozenset(term.outcome for term in terms), []).append(name)
    values: dict[str, np.ndarray] = {}
    for code, batch in batches.items():
        try:
            values |= quantities(draws, batch)
        except InputError as error:
            if not code:
                raise
            notes.append(f"With logit shocks, where solution.shocks is None, {error}")
    found: Estimates = {}
    for name in [name for name in names if name in values]:
        estimate, up, down, flat = np.split(values[name], [1, 1 + rank, 1 + 2 * rank])
        baseline = estimands.quantities[name].outcome if name in estimands.quantities else name
        size = max(abs(values[baseline][0]), abs(estimate[0]))
        moves = np.abs(flat - estimate).max(initial=0) > _FLAT_TOLERANCE * size
        found[name] = (np.nan if moves or problem.hessian is None else estimate[0], (up - down) / (2 * STEP))
    return found


def unchanged_at_fit(estimands: Estimands, estimates: Estimates) -> list[str]:
    """Return the quantities of counterfactuals that change nothing, at the fit or a step away from it."""
    return estimands.unchanged({name: x + STEP * np.r_[0, slope] for name, (x, slope) in estimates.items()})


def _shares(problem: LogitProblem, fit: LogitFit) -> Estimates:
    """Return the estimate and the gradient of each hidden type's share."""
    if not (types := problem.model.types):
        return {}
    steps, found = STEP * problem.basis.T, {}
    theta = fit.theta + np.vstack([np.zeros(len(fit.theta)), steps, -steps])
    for name, values in types.shares(fit.parameters, theta).items():
        estimate = np.nan if set(types.odds) & set(fit.undetermined) else values[0]
        found[name] = estimate, np.subtract(*values[1:].reshape(2, -1)) / (2 * STEP)
    return found


def estimates_of(problem: LogitProblem, fit: LogitFit, quantities: Quantities, notes: list[str]) -> Estimates:
    """Return the parameters, the types' shares, the outcomes and what those are divided by.

    A value that is not identified is NaN.
    """
    parameters = {
        name: (np.nan if name in fit.undetermined else value, slope)
        for name, value, slope in zip(problem.model.parameters, fit.theta, problem.basis, strict=True)
    }
    return parameters | _shares(problem, fit) | _outcomes(problem, fit, quantities, notes)
