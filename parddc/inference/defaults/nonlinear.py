"""Holds nonlinear parameters at their logit estimates, which is where the other defaults are worked out."""

import numpy as np

from parddc.data.histories import Observed
from parddc.errors import InputError
from parddc.inference.defaults.restrictions import Restrictions
from parddc.inference.logit.hidden import preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.profile import critical_value
from parddc.inference.logit.result import LogitFit
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.symbolic.expressions import Parameter
from parddc.outcomes.standardisation import Standardisation
from parddc.sampler.blocks.nonlinear import mass_between
from parddc.support.words import Caution, listed

_LEAST_MASS = 1e-6  # that a stated prior must have between a Parameter's bounds
_MARGIN = 0.01  # of an axis's width. At a bound itself, features may well be collinear.


def _by_index(model: Model) -> dict[int, Parameter]:
    return {model.parameters.index(p.name): p for p in model.nonlinear.parameters} if model.nonlinear else {}


def check_bounded(restrictions: Restrictions) -> None:
    """Refuse a value or a prior that lies outside a parameter's bounds."""
    for index, parameter in _by_index(restrictions.model).items():
        low, high = parameter.low, parameter.high
        place, bounds = f"parameters.{parameter.name}", f"its bounds, {low:g} and {high:g}"
        if low == 0 and not parameter.is_bounded and restrictions.numbers.get(index, 1.0) <= 0:
            raise InputError(f"{place}: a standard deviation must be held at a positive number.")
        if not low <= (value := restrictions.numbers.get(index, low)) <= high:
            raise InputError(f"{place}: it is held at {value:g}, which is not between {bounds}.")
        if (rows := restrictions.priors.get(index)) and mass_between(np.array(rows), low, high) < _LEAST_MASS:
            raise InputError(f"{place}: its prior has almost no mass between {bounds}. Change either.")


def prior_notes(restrictions: Restrictions) -> list[str]:
    """Return a note that lists the Parameters whose priors are uniform by default, if there are any."""
    uniform = [
        f"{parameter.name} from {parameter.low:g} to {parameter.high:g}"
        for index, parameter in _by_index(restrictions.model).items()
        if parameter.is_bounded and index not in restrictions.numbers and index not in restrictions.priors
    ]
    return [f"Uniform priors: {listed(uniform, len(uniform))}."] if uniform else []


def _through_measurements(
    fit: LogitFit, standardisation: Standardisation, measured: list[int]
) -> tuple[np.ndarray, list[str]]:
    """Return the error that the `measured` parameters cause in each other one, and notes on their fit.

    `measured` has the indices of the measurements' free parameters. An error is the standard deviation of the
    part of a standardised estimate that their estimates explain.
    """
    errors = np.zeros(len(fit.theta))
    if not measured:
        return errors, []
    notes = [*fit._notes, *fit._rival_notes()]
    if fit.problem and {fit.parameters[index] for index in measured} & set(fit.undetermined):
        notes.append(
            Caution(f"{fit.problem[0].lower()}{fit.problem[1:]} The posterior owes much to the prior.")
        )
    elif np.isfinite(with_them := fit.covariance[measured] / fit.se[measured, None]).all():
        root = np.linalg.cholesky(with_them[:, measured] / fit.se[measured])
        steps = standardisation.standard_steps(fit.theta, np.linalg.solve(root, with_them))
        errors = np.linalg.norm(steps, axis=0)
    return errors, notes


def at_logit_values(
    restrictions: Restrictions, standardisation: Standardisation, observed: Observed
) -> tuple[Model, np.ndarray, list[str]]:
    """Return the model with its Parameters held, the error that this hides in the others, and warnings.

    Parameters that the user has not held are set at their logit estimates. The error of each other parameter
    comes from how far it moves over their 95% profile intervals, and from the measurements' estimates. The
    model and the errors are standardised, as the `restrictions` are.
    """
    model, own = restrictions.model, _by_index(restrictions.model)
    held = {p.name: restrictions.numbers[index] for index, p in own.items() if index in restrictions.numbers}
    if len(held) == len(own):
        return model_at(model, restrictions.given_theta()), np.zeros(model.n_parameters), []
    source = standardisation.source  # the fit standardises it in its own way
    same = source if held.items() <= source.known.items() else source.replace(known=source.known | held)
    measured = [index for index, p in own.items() if not p.is_bounded and p.name not in held]
    priors = {model.parameters[i]: rows for i, rows in restrictions.priors.items() if i in measured}
    problem = LogitProblem(same, observed, preferring(restrictions.signs, priors))
    fit = problem.fit()
    theta, profile = fit.theta.copy(), problem.profile
    of_values, notes = _through_measurements(fit, standardisation, measured)
    if profile is None:
        return model_at(model, theta), of_values, notes
    points = [profile.at(i, x) for i in profile.indices for x in profile.span(i, 0.95)] + profile.solutions()
    best, *others = standardisation.standard(np.array([point.theta for point in (profile.best, *points)]))
    spreads = np.hypot(np.abs(np.array(others) - best).max(axis=0) / critical_value(0.95), of_values)
    doubts = profile.doubts()
    for index, axis in profile.axes.items():
        margin = _MARGIN * axis.width(theta[index]) * (index in doubts)
        theta[index] = np.clip(theta[index], axis.bounds[0] + margin, axis.bounds[1] - margin)
    notes += [
        Caution(f"{doubt[0].lower()}{doubt[1:]} Its posterior then owes much to its prior and its bounds.")
        for doubt in doubts.values()
    ]
    # Other shocks may well allow values that the logit rejects.
    return model_at(model, theta), spreads, [*notes, *profile.rounding_notes(always_warn=True)]
