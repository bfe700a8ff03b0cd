"""Fits the logit that centres the normalisation and the default priors.

Mostly it is the model's own. It differs where the semiparametric model is freer than that logit: the shocks'
means stand in for intercepts that are missing or held at the user's numbers, and a scale that the user has
set, by a coefficient or by terminal values, need not be the logit's. The fit then gains a constant for those
choices, and one coefficient on all the payoffs that the user has stated. That model is the *widened* one.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from parddc.data.histories import Observed
from parddc.inference.defaults.nonlinear import at_logit_values
from parddc.inference.defaults.restrictions import Restrictions, independent_rows
from parddc.inference.logit.hidden import Preference, preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.result import LogitFit
from parddc.model.model import Model
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.model.parts.nonlinear import names_of
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.standardisation import Standardisation
from parddc.shocks.family import Family
from parddc.support.words import listed

CLEAR = 2.0  # standard errors from zero at which the data tell a sign


class ReferenceFit(NamedTuple):
    """Holds logit estimates in the units of the payoffs. Errors that do not exist are NaN."""

    theta: np.ndarray  # (P,)
    covariance: np.ndarray  # (P, P)
    means: np.ndarray  # (shocks,) where they must be centred when theta is as above
    mean_errors: np.ndarray  # (shocks,)
    held_mean_errors: np.ndarray  # (P, shocks) the same, if that coefficient is held to set the scale
    unit: float  # the scale of the logit's shocks
    stated: tuple[float, float] | None  # the coefficient on the stated payoffs and its error, if estimated
    problem: str | None
    undetermined: tuple[str, ...]
    collinear: bool
    confounded: tuple[str, ...]  # parameters that the data cannot tell from the shocks' means
    changes: list[str]  # how the fit differs from the model's own logit, in words
    notes: tuple[str, ...] = ()  # the fit's own


def _constants_needed(restrictions: Restrictions) -> list[int]:
    """Return the shocks whose means no estimated parameter can stand for, so that the fit needs a constant.

    Shock j is that of choice j + 1. The means concerned are those that no intercept moves, and those whose
    intercepts the user holds at numbers.
    """
    model = restrictions.model
    rows = restrictions.matrix[
        restrictions.intercepts + [p for p in restrictions.priors if restrictions.matrix[p].any()]
    ]
    rows = rows / np.linalg.norm(rows, axis=1)[:, None]
    missing = null_space(rows, rcond=1e-8).T if len(rows) else np.eye(model.n_choices - 1)
    held = rows[: sum(index in restrictions.numbers for index in restrictions.intercepts)]
    offered = model.available.reshape(-1, model.n_choices)[:, 1:].any(axis=0)
    return independent_rows(np.round(np.vstack([held, missing]), 10).T, np.flatnonzero(offered).tolist())


def _widened(restrictions: Restrictions, model: Model, estimated: list[int], constants: list[int]) -> Model:
    """Return a model with the parameters `estimated`, then the constants, then any stated payoffs."""
    known = {name: model.known[name] for name in names_of(restrictions.model.nonlinear)}
    known |= {model.parameters[i]: value for i, value in restrictions.numbers.items() if i in estimated}
    if len(estimated) == model.n_parameters and not constants and not restrictions.given_scale():
        return model if known == model.known else model.replace(known=known)
    indicators = np.eye(model.n_choices)[:, 1:][:, constants]
    indicators = np.broadcast_to(indicators, (*model.features.shape[:-1], len(constants)))
    features = [model.features[..., estimated], indicators]
    terminal = [model.terminal_features[:, estimated], np.zeros((model.n_states, len(constants)))]
    extra = [f"the mean shock of choice {model.choices[shock + 1]}" for shock in constants]
    if restrictions.given_scale():
        stated = restrictions.given_slopes()[:, None]
        features.append(model.features @ stated)
        terminal.append(model.terminal_features @ stated + model.terminal_values[:, None])
        extra.append("the payoffs held fixed")
    return model.replace(
        features=np.concatenate(features, axis=-1),
        terminal=np.hstack(terminal) if model.horizon else None,
        parameters=[model.parameters[index] for index in estimated] + extra,
        known=known,
        outcomes=None,
    )


def _fit_in_order(restrictions: Restrictions, wide: Model, counts: Observed, prefer: Preference) -> LogitFit:
    """Fit the widened model with the measurements, whose parameters it holds, and keep its order of them."""
    if not (measurements := restrictions.model.measurements):
        return LogitProblem(wide, counts, prefer).fit()
    fit = LogitProblem(wide.replace(measurements=measurements), counts, prefer).fit()
    order = [fit.parameters.index(name) for name in wide.parameters]
    shuffled: dict[str, Any] = {
        "theta": fit.theta[order],
        "se": fit.se[order],
        "covariance": fit.covariance[order][:, order],
    }
    return replace(fit, parameters=wide.parameters, **shuffled)


def _fit(
    restrictions: Restrictions, wide: Model, counts: Observed
) -> tuple[LogitFit, float, tuple[float, float] | None]:
    """Fit the `wide` model. Return the fit, its shocks' scale in the payoffs' units, and the stated effect.

    Where the user's numbers set the scale, the model's last coefficient b multiplies those payoffs, and the
    logit's shocks have the scale 1 / b beside them. The stated effect is the estimate of b with its error, or
    None if there is none. If that estimate is not clearly positive, the fit is made again with b held at a
    positive value. A model whose defaults have a prior of the shocks' scale keeps the scale 1.
    """

    def restricted(value: float) -> LogitFit:
        held = wide.replace(known={**wide.known, wide.parameters[-1]: value})
        return _fit_in_order(restrictions, held, counts, prefer)

    model, sources = restrictions.model, restrictions.given_scale()
    signs = restrictions.signs | ({wide.parameters[-1]: 1} if sources else {})  # for labels that could swap
    prefer = preferring(signs, {model.parameters[i]: x for i, x in restrictions.priors.items()})
    # What the model itself states is a restriction in its logit, so it is meant in the logit's units.
    by_model = any(name in model.known or name not in model.parameters for name in sources)
    units_are_set = "log_scale" in model.defaults.get("prior", {})
    if by_model and units_are_set:
        return restricted(1.0), 1.0, None
    fit = _fit_in_order(restrictions, wide, counts, prefer)
    if not sources:
        return fit, 1.0, None
    estimate, error = float(fit.theta[-1]), float(fit.se[-1])
    if not np.isfinite(error):
        return (restricted(1.0) if by_model else fit), 1.0, None
    if units_are_set:
        return fit, 1.0, (estimate, error)
    if estimate >= CLEAR * error:
        return fit, 1 / estimate, (estimate, error)
    value = 1.0 if by_model and abs(estimate - 1) <= CLEAR * error else max(estimate, error)
    return restricted(value), 1 / value, (estimate, error)


def _errors_beside(fit: LogitFit, rows: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return the standard errors of `rows @ theta`, once payoffs are scaled to keep `held @ theta` fixed."""
    theta, covariance = np.nan_to_num(fit.theta), np.nan_to_num(fit.covariance)
    if (held @ theta) ** 2 > CLEAR**2 * (held @ covariance @ held):
        rows = rows - np.outer(rows @ theta, held / (held @ theta))
    return np.sqrt(np.maximum(((rows @ covariance) * rows).sum(axis=1), 0))


def reference_fit(
    restrictions: Restrictions, standardisation: Standardisation, counts: Observed, family: Family
) -> ReferenceFit:
    """Fit the logit, and express it in the parameters of the `restrictions`, which are standardised.

    Any nonlinear parameters are held at their own estimates. The coefficients that the user has not held at
    numbers are fitted in the widened model, and then put back in the payoffs' units.
    """
    model, spreads, doubts = at_logit_values(restrictions, standardisation, counts)
    held = [index for index in restrictions.numbers if restrictions.coefficients[index]]
    estimated = [index for index in range(model.n_parameters) if index not in held]
    constants = _constants_needed(restrictions)
    fit, unit, stated = _fit(restrictions, _widened(restrictions, model, estimated, constants), counts)
    n, confounded = len(estimated), set()
    if n and set(fit.undetermined) & set(fit.parameters[n : n + len(constants)]):
        # A constant may diverge, or do what a parameter does, while the model's own logit still fits.
        constants, wider = [], fit
        fit, unit, stated = _fit(restrictions, _widened(restrictions, model, estimated, constants), counts)
        if wider._collinear:
            confounded = set(wider.undetermined) - set(fit.undetermined)

    # The fit took the intercepts that the user holds to be zero; this shift puts them back.
    theta = restrictions.given_theta()
    shift = restrictions.shift(restrictions.numbers) @ theta
    units = np.where(restrictions.coefficients[estimated], unit, 1.0)
    theta[estimated] = units * fit.theta[:n] + restrictions.matrix[estimated] @ shift
    covariance = np.zeros((len(theta), len(theta)))
    covariance[np.ix_(estimated, estimated)] = np.outer(units, units) * fit.covariance[:n, :n]
    extra = (unit * spreads * restrictions.coefficients) ** 2  # the variance that holding Parameters hides
    covariance += np.diag(extra)
    means = -shift
    means[constants] += unit * fit.theta[n : n + len(constants)]
    if not family.unshocked:  # which choices got the constants must not depend on their order
        normalisation = Normalisation(model, family)
        if not normalisation.matrix[list(restrictions.numbers)].any():
            theta, means = theta + normalisation.matrix @ means, normalisation.left @ means

    # The errors of the shocks' means: first at the stated scale, then with each coefficient held in turn.
    width = len(fit.theta)
    to_means = np.zeros((len(means), width))
    to_means[:, :n] = restrictions.shift(restrictions.logit)[:, estimated]
    to_means[constants, n + np.arange(len(constants))] = 1
    means, to_means = family.means(means), family.means(to_means.T).T
    slopes = np.pad(restrictions.slopes()[:, estimated], ((0, 0), (0, width - n)))
    given = np.eye(width)[-1] if restrictions.given_scale() else np.zeros(width)
    errors = unit * np.array([_errors_beside(fit, to_means, row) for row in (given, *slopes)])
    if extra.any():
        moved = family.means(restrictions.shift(restrictions.logit).T).T
        errors = np.sqrt(errors**2 + moved**2 @ extra)
    names = tuple(name for name in model.parameters if name in confounded)
    # With the measurements' parameters held, the starts and the labels say nothing. `doubts` speak of them.
    measured = names_of_kind(restrictions.model, Kind.MEAN, Kind.SD)
    was_held = any(model.parameters.index(name) not in restrictions.numbers for name in measured)
    notes = () if was_held else fit._notes
    return ReferenceFit(
        theta=theta,
        covariance=covariance,
        means=means,
        mean_errors=errors[0],
        held_mean_errors=errors[1:],
        unit=unit,
        stated=stated,
        problem=fit.problem,
        undetermined=fit.undetermined,
        collinear=fit._collinear,
        confounded=names,
        changes=_changes(restrictions, constants),
        notes=(*notes, *doubts),
    )


def _changes(restrictions: Restrictions, constants: list[int]) -> list[str]:
    """Say how the reference fit differs from the model's own logit."""
    model, found = restrictions.model, []
    if constants:
        found.append(f"adds a constant for {listed([repr(model.choices[j + 1]) for j in constants])}")
    if held := [name for i in restrictions.numbers if (name := model.parameters[i]) not in model.known]:
        found.append(f"holds {listed(held)} as given")
    if sources := restrictions.given_scale():
        found.append(f"states payoffs in the units set by {listed(sources)}")
    return found
