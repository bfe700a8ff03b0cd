"""Gives the logit fit its standard errors, and delta-method intervals for every outcome.

An outcome's variance is its gradient on both sides of a covariance from `covariances.py`. Those take the
transitions as known, and the robust interval beside them does not.

An outcome that is divided by something gets Fieller's interval. A type's share gets that of its log odds.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from parddc.data.design import Design, design_of
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.inference.logit.fit import moves_note
from parddc.inference.logit.hidden import Preference, preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.profile import critical_value
from parddc.inference.logit.result import LogitFit
from parddc.inference.logit.rivals import rival_note
from parddc.inference.logit.signed import within_signs
from parddc.inference.logit.uncertainty.covariances import cluster_count, covariances_at, unit_count
from parddc.inference.logit.uncertainty.curved import curved_interval
from parddc.inference.logit.uncertainty.estimates import Estimates, estimates_of, unchanged_at_fit
from parddc.inference.logit.uncertainty.fieller import Denominator, fieller_hull, hull
from parddc.inference.logit.uncertainty.influence import LogitInfluence
from parddc.inference.logit.uncertainty.robust import along_profile, robust_ends
from parddc.inference.robust.first_stages import StageGradient
from parddc.inference.robust.sandwich import Sandwich
from parddc.inference.robust.spread import Spread, robust_entry
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.model.states.continuous import cautions_of
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.outcomes.remarks import turned_signs
from parddc.support.checks import check_level
from parddc.support.words import listed

ERRORS = ("hessian", "outer", "clustered")


class _Asked(NamedTuple):
    """Holds what the user asked of a fit: the quantities, the kind of errors, and the signs."""

    estimands: Estimands
    quantities: Quantities
    errors: str
    signs: Mapping[str, int]


def with_interval(entry: dict[str, Any], level: float, errors: str) -> dict[str, Any]:
    """Return a quantity's entry with the `se` and the symmetric `ci` of one kind of `errors`."""
    estimate, se = entry["estimate"], entry[f"se_{errors}"]
    interval = (
        None if se is None else [estimate - critical_value(level) * se, estimate + critical_value(level) * se]
    )
    return {"estimate": estimate, "se": se, "ci": interval, **{f"se_{k}": entry[f"se_{k}"] for k in ERRORS}}


def _denominators(
    name: str, estimates: Estimates, covariance: np.ndarray, model: Model, asked: _Asked
) -> list[Denominator]:
    """Return what Fieller's interval needs of each estimate by which the quantity `name` is divided."""
    found, slope = [], estimates[name][1]
    for divisor in asked.estimands.divisors(model, name):
        relative = estimates[divisor][1] / estimates[divisor][0]
        signed = asked.estimands.has_one_sign(model, asked.signs, divisor)
        if np.isfinite(relative).all():  # one that is not identified has cancelled out
            found.append(Denominator(relative @ covariance @ relative, relative @ covariance @ slope, signed))
    return found


def _entries(
    problem: LogitProblem,
    fit: LogitFit,
    estimates: Estimates,
    covariances: dict[str, np.ndarray],
    asked: _Asked,
    level: float,
) -> dict[str, dict[str, Any]]:
    """Return each quantity's estimate, errors and interval, from the shape of the likelihood at `fit`."""
    model = problem.model
    estimands, _, errors, signs = asked
    shares = model.types.share_names if model.types else ()
    quantities = {}
    for name, (estimate, slope) in estimates.items():
        if estimands.knows(name) and name not in estimands.quantities:  # a part of a formula
            continue
        defined = np.isfinite(estimate)
        entry: dict[str, Any] = {"estimate": float(estimate) if defined else None}
        for kind in ERRORS:
            exists = defined and kind in covariances and np.isfinite(slope).all()
            entry[f"se_{kind}"] = (
                float(np.sqrt(max(slope @ covariances[kind] @ slope, 0))) if exists else None
            )
        quantities[name] = entry = with_interval(entry, level, errors)
        if entry["ci"]:
            ends, sign = curved_interval(problem, fit.theta, name, entry["ci"]), signs.get(name, 0)
            entry["ci"] = [end if not sign or sign * end > 0 else 0.0 for end in ends]
        if entry["ci"] and name in shares:
            # Half the interval's length, in log odds
            half = np.diff(entry["ci"])[0] / (2 * estimate * (1 - estimate))
            entry["ci"] = expit(logit(estimate) + np.array([-half, half])).tolist()
        if entry["ci"] and (divisors := _denominators(name, estimates, covariances[errors], model, asked)):
            entry["ci"] = fieller_hull(entry["estimate"], entry["se"], critical_value(level), divisors)
    return quantities


def _follow_profile(
    problem: LogitProblem,
    fit: LogitFit,
    data: Data,
    asked: _Asked,
    level: float,
    entries: dict[str, dict[str, Any]],
    notes: list[str],
) -> bool:
    """Where standard errors mislead, give `entries` the intervals of the profile likelihood, and say if so.

    At a value of a nonlinear parameter whose root deviance is r, the other parameters may stray by the root
    of z ** 2 - r ** 2 of their own standard errors, where z is the critical value. A quantity's interval is
    the hull of those at several such values. The problem is left at the last of these fits.
    """
    profile, names = problem.profile, problem.model.parameters
    assert profile
    if not (irregular := [i for i in profile.indices if not profile.follows(i, fit.se[i], level)]):
        return False
    ends: dict[str, list] = {name: [] for name in entries}
    for index in irregular:
        for point in (*profile.solutions(), *profile.over(index, level)):
            room = critical_value(level) ** 2 - profile.root_deviance(point) ** 2
            if room < -0.1:  # the point is outside the set by more than the error in finding its ends
                continue
            given = problem.fit_from(point.theta, irregular if fit.converged else profile.indices)
            own = 2 * NormalDist().cdf(np.sqrt(max(room, 1e-12))) - 1  # the level that reaches so far
            covariances = covariances_at(problem, given.theta, data)
            estimates = estimates_of(problem, given, asked.quantities, [])
            for name, entry in _entries(problem, given, estimates, covariances, asked, own).items():
                ends[name].append(entry["ci"])
    for index in profile.indices:
        pieces = profile.pieces(index, level)
        ends[names[index]] = pieces
        if len(pieces) > 1:
            parts = " or ".join(f"{low:.4g} to {high:.4g}" for low, high in pieces)
            notes.append(f"Within its interval, the data allow {names[index]} only from {parts}.")
    for name, entry in entries.items():
        if fit.problem and name not in problem.model.known:
            entry |= dict.fromkeys(["se", *(f"se_{kind}" for kind in ERRORS)])
        entry["ci"] = None if None in ends[name] else hull(ends[name])
    notes.append(
        f"Intervals follow the likelihood along {listed([names[i] for i in irregular])}. The plain ones "
        "take the choices as independent, and the robust ones are those stretched, which is only a rough "
        "allowance."
    )
    return True


class LogitResult(NamedTuple):
    """Holds what `parddc mle --format json` prints, and what other robust intervals take from the fit."""

    numbers: dict[str, Any]
    gradients: Mapping[str, StageGradient]  # of each quantity, in the first stages' estimates
    spreads: Mapping[str, Spread]
    fit: LogitFit
    sandwich: Sandwich
    ccp: np.ndarray | None  # in the visited states, if the fit has a maximum

    @property
    def leading(self) -> list[np.ndarray]:
        """The directions of the first stages that matter to the logit, and so probably to other shocks."""
        return [self.gradients[name].vector for name in self.spreads]


def _add_robust(
    problem: LogitProblem,
    influence: LogitInfluence | None,
    fit: LogitFit,
    asked: _Asked,
    level: float,
    entries: dict[str, dict[str, Any]],
) -> dict[str, Spread]:
    """Give each of `entries` its robust interval, and return the spreads behind them."""
    spreads, model = {}, problem.model
    for name, entry in entries.items():
        entry["robust"] = None
        if influence and entry["ci"] and (spread := influence.spread(name)):
            estimate, limits = entry["estimate"], asked.estimands.natural_limits(model, asked.signs, name)
            ends = robust_ends(influence, spread, name, estimate, asked.estimands, model, asked.signs, level)
            ends = curved_interval(problem, fit.theta, name, ends)
            entry["robust"] = robust_entry(ends, entry["ci"], limits, spread, level) | {"se": spread.se}
            spreads[name] = spread
    return spreads


def _remarks(model: Model, estimands: Estimands, entries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return what a reader could mistake in the quantities that are divided by something."""
    estimates = {name: entries[name]["estimate"] or 0 for name in model.parameters}
    notes = list(dict.fromkeys(turned_signs(model, estimands, estimates).values()))
    if unbounded := [name for name, entry in entries.items() if None in (entry["ci"] or ())]:
        notes.append(
            f"The logit interval of {listed(unbounded)} is unbounded, since its denominator may be zero."
        )
    return notes


def _maxima(
    fit: LogitFit, quantities: Quantities, entries: Mapping[str, Mapping[str, Any]], notes: list[str]
) -> list[dict[str, Any]]:
    """Return all quantities at the fit, and at each maximum that fits about as well. Note how they differ."""
    here = {name: entry["estimate"] for name, entry in entries.items() if entry["estimate"] is not None}
    errors = {name: entries[name]["se"] or 0.0 for name in here}
    found = [{"loglik": fit.loglik, "quantities": here}]
    for loglik, theta in fit._rivals:
        values = quantities.scalars(Draws.of(theta, None, quantities.model.n_choices), list(here))
        there = {name: float(values[name][0]) for name in here if np.isfinite(values[name][0])}
        found.append({"loglik": loglik, "quantities": there})
        notes.append(rival_note(fit.loglik - loglik, there, here, {name: errors[name] for name in there}))
    return found


def _fit_notes(
    problem: LogitProblem, fit: LogitFit, estimands: Estimands, loglik_of_choices: float
) -> list[str]:
    """Return the notes on the fit itself, on what its log-likelihood includes, and on the models' grids."""
    model = problem.model
    notes = [fit.problem] if fit.problem else []
    notes += fit._notes
    if problem.includes_moves:
        notes.append(moves_note(model, loglik_of_choices))
    models = [model, *(case.model for case in estimands.scenarios.values() if case.model)]
    notes += dict.fromkeys(caution for each in models for caution in cautions_of(each.states))
    if model.transition_prior is not None:
        notes.append("The plain logit takes the transitions as known, at their mean; the posterior does not.")
    return notes


def logit_result(
    model: Model,
    data: Data,
    estimands: Estimands,
    level: float = 0.95,
    errors: str = "hessian",
    signs: Mapping[str, int] | None = None,
    prefer: Preference | None = None,
    design: Design | None = None,
) -> LogitResult:
    """Fit the logit under any stated `signs`, and give each quantity its estimate and intervals.

    A quantity's `se` and `ci` use the kind of `errors` named, and what does not exist is None. `prefer` picks
    among the labellings of hidden types. `design` has the units and first stages for the robust intervals,
    and by default comes from the data.
    """
    check_level(level)
    if errors not in ERRORS:
        raise InputError(f"errors must be one of {', '.join(ERRORS)}, but it is {errors!r}.")
    problem = LogitProblem(model, data.observed, prefer or preferring(signs or {}))
    signs, free = signs or {}, problem.fit()
    fit = within_signs(problem, free, signs)
    stopped = [
        name for name in signs if not fit.theta[model.parameters.index(name)] and name not in model.known
    ]
    if not stopped:  # the signs may have chosen another free maximum
        free = fit
    covariances = covariances_at(problem, free.theta, data)
    problem.release_scores()
    if errors == "clustered" and covariances and errors not in covariances:
        raise InputError(
            f"Clustered errors need a panel with more ids than parameters, but these data have "
            f"{cluster_count(data):.0f}. Name the id column in [data], or choose other errors."
        )
    of_choices = problem.loglik_of_choices(fit)
    notes = _fit_notes(problem, fit, estimands, of_choices)
    if fit.theta is not free.theta:
        notes.append(
            f"The stated sign stops the logit at zero in {listed(stopped)}, which costs "
            f"{free.loglik - fit.loglik:.3g} in log-likelihood. Standard errors are those without signs."
        )
    asked = _Asked(estimands, Quantities(model, estimands), errors, signs)
    estimates = estimates_of(problem, fit, asked.quantities, notes)
    entries = _entries(problem, fit, estimates, covariances, asked, level)
    sandwich, influence = Sandwich(problem.observations, data, design or design_of(model, data)), None
    if problem.hessian is not None:
        influence = LogitInfluence(problem, sandwich, free.theta, fit.theta, estimates, asked.quantities)
    spreads = _add_robust(problem, influence, fit, asked, level, entries)
    if problem.profile and _follow_profile(problem, free, data, asked, level, entries, notes) and spreads:
        along_profile(problem, entries, spreads, estimands, signs, level)
    maxima = _maxima(fit, asked.quantities, entries, notes)
    solutions = [dict(zip(model.parameters, row, strict=True)) for row in fit.solutions.tolist()]
    numbers: dict[str, Any] = {
        "loglik": fit.loglik,
        "loglik_includes_moves": problem.includes_moves,
        "loglik_of_choices": of_choices,
        "converged": fit.converged,
        "observations": float(data.counts.sum()),
        "units": unit_count(data) or None,
        "level": level,
        "errors": errors,
        "known": list(model.known),
        "quantities": entries,
        "unchanged": unchanged_at_fit(estimands, estimates),
        "notes": notes + _remarks(model, estimands, entries),
    }
    if problem.profile:
        numbers["solutions"] = solutions
    if model.types:
        numbers["maxima"] = maxima
    if terms := problem.observations.terms:
        numbers["measured"] = {term.name: float(term.weight.sum()) for term in terms}
    gradients, ccp = (influence.gradients, influence.ccp) if influence else ({}, None)
    return LogitResult(numbers, gradients, spreads, fit, sandwich, ccp)


def logit_intervals(*arguments: Any, **keywords: Any) -> dict[str, Any]:
    """Return the numbers of `logit_result`."""
    return logit_result(*arguments, **keywords).numbers
