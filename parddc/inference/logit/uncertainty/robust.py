"""Computes the logit's robust intervals. Each has the form of the plain one, with the robust variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr

from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.uncertainty.fieller import fieller_hull
from parddc.inference.logit.uncertainty.influence import LogitInfluence
from parddc.inference.robust.spread import Spread, normal_quantile, robust_entry
from parddc.model.model import Model
from parddc.outcomes.estimands import Estimands

_FURTHEST_REACH = 8.0  # standard errors; a level beyond it rounds to one


def robust_ends(
    influence: LogitInfluence,
    spread: Spread,
    name: str,
    estimate: float,
    estimands: Estimands,
    model: Model,
    signs: Mapping[str, int],
    level: float,
) -> list[Any]:
    """Return the ends of one quantity's robust interval, where None is an infinite one.

    A type's share gets the interval of its log odds, a ratio gets Fieller's, and any other is symmetric.
    """
    quantile = spread.quantile(level)
    reach = quantile * spread.se * np.array([-1, 1])
    if model.types and name in model.types.share_names and 0 < estimate < 1:
        return expit(logit(estimate) + reach / (estimate * (1 - estimate))).tolist()
    divisors = [
        influence.denominator(name, divisor, estimands.has_one_sign(model, signs, divisor))
        for divisor in estimands.divisors(model, name)
        if influence.can_divide(divisor)
    ]
    return fieller_hull(estimate, spread.se, quantile, divisors) if divisors else (estimate + reach).tolist()


def _stretch(spread: Spread, level: float) -> float:
    """Return the ratio of the robust standard error to the plain one, but at least one."""
    return max(np.sqrt(spread.calibrated(level) / spread.plain), 1.0) if spread.plain else 1.0


def along_profile(
    problem: LogitProblem,
    entries: Mapping[str, dict[str, Any]],
    spreads: Mapping[str, Spread],
    estimands: Estimands,
    signs: Mapping[str, int],
    level: float,
) -> None:
    """Give robust versions to `entries` whose plain intervals follow the profile likelihood.

    Each is stretched by the ratio of its robust error to its plain one. A nonlinear parameter's own set is
    found again, with the root deviance stretched so. If the fit held it, the largest ratio serves.
    """
    profile, model = problem.profile, problem.model
    assert profile
    widest = max(spreads.values(), key=lambda spread: _stretch(spread, level))
    curved = {model.parameters[index]: index for index in profile.indices}
    for name, entry in entries.items():
        spread = spreads[name] if name in spreads and spreads[name].variance else widest
        entry["robust"] = None
        if entry["ci"] is None:
            continue
        if name in curved:
            reach = min(_stretch(spread, level) * normal_quantile(level), _FURTHEST_REACH)
            ends = np.ravel(profile.pieces(curved[name], 2 * ndtr(reach) - 1))[[0, -1]].tolist()
        elif entry["estimate"] is None:
            continue
        else:
            estimate, stretch = entry["estimate"], _stretch(spread, level)
            ends = [None if end is None else estimate + stretch * (end - estimate) for end in entry["ci"]]
            if not spread.plain:  # only the first stages move it
                ends = (estimate + spread.quantile(level) * spread.se * np.array([-1, 1])).tolist()
        limits = estimands.natural_limits(model, signs, name)
        entry["robust"] = robust_entry(ends, entry["ci"], limits, spread, level) | {"se": None}
