"""Evaluates outcomes along one parameter, such as the demand for engines over their cost, and along time."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from parddc.inference.logit.of_run import run_logit
from parddc.inference.summaries.descriptions import hpd
from parddc.inference.summaries.reevaluation import on_stored_draws
from parddc.inference.summaries.robust_run import RobustRun
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.outcomes.quantity import quantity_name
from parddc.outcomes.welfare_levels import welfare_cautions
from parddc.store.folder import RunFolder

_DRAWS = 8000  # enough for a figure


class CurveValues(NamedTuple):
    """Holds one outcome along one curve: posterior mean, pointwise band and logit estimate at each `x`."""

    name: str
    outcome: str
    label: str
    x: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    logit: np.ndarray
    robust: bool  # whether the band is; if not, it is the HPD interval


def _band(robust: RobustRun | None, values: dict[str, np.ndarray], level: float) -> tuple[np.ndarray, bool]:
    """Return the lower and upper ends for these quantities, and whether they are robust."""
    plain = {name: hpd(draws, level) for name, draws in values.items()}
    wider = [entry for name, ends in plain.items() if robust and (entry := robust.interval(name, ends))]
    if len(wider) == len(plain):
        return np.transpose([[entry["lower"], entry["upper"]] for entry in wider]), True
    return np.transpose([ends or [np.nan] * 2 for ends in plain.values()]), False


def _reader(folder: RunFolder, estimands: Estimands, level: float) -> Callable[..., CurveValues]:
    """Return a function that makes one `CurveValues`, from its labels and the x of each of its quantities.

    The estimands are the run's own, or new ones, which are evaluated on thinned draws.
    """
    quantities = Quantities(folder.target.model, estimands, folder.target.family)
    stored = estimands is folder.estimands
    thin = 1 if stored else max(1, folder.n_chains * folder.n_draws // _DRAWS)
    values = dict(folder.scalars()) if stored else on_stored_draws(folder, quantities, thin)
    fit, robust = run_logit(folder, level, None if stored else estimands), None
    if folder.target.counts.any():
        robust = RobustRun(folder, quantities, values, level, None, lambda: fit.leading, stored, thin)

    def along(name: str, outcome: str, label: str, points: Mapping[str, float]) -> CurveValues:
        own = {each: values[each] for each in sorted(points, key=points.__getitem__)}
        (lower, upper), is_robust = _band(robust, own, level)
        x, mean = np.sort(list(points.values())), np.array([draws.mean() for draws in own.values()])
        logit = np.array([fit.numbers["quantities"].get(each, {}).get("estimate") for each in own], float)
        return CurveValues(name, outcome, label, x, mean, lower, upper, logit, is_robust)

    return along


def _along(folder: RunFolder, estimands: Estimands, level: float) -> list[CurveValues]:
    """Return the curves of some estimands."""
    along, found = _reader(folder, estimands, level), []
    outcomes = [
        name for name in estimands.outcomes if name not in estimands.across_scenarios | estimands.on_paths
    ]
    for (name, curve), outcome in product(estimands.curves.items(), outcomes):
        names = {quantity_name(point, outcome): x for point, x in curve.points.items()}
        found.append(along(name, outcome, curve.label, names))
    return found


def _with_curves(folder: RunFolder) -> list[Estimands]:
    """Return the run's estimands if they have curves, and then those of the curves that its model adds."""
    model, stored = folder.target.model, folder.estimands
    own = {
        name: table for name, table in model.defaults.get("curves", {}).items() if name not in stored.curves
    }
    outcomes = {name: outcome for name, outcome in stored.outcomes.items() if stored.is_computable(name)}
    added = [Estimands.resolve(model, own, outcomes, None, stored)] if own and outcomes else []
    return [stored, *added] if stored.curves else added


def curves(folder: RunFolder, level: float = 0.95) -> list[CurveValues]:
    """Return the curves that the run stored, and then those of its model."""
    if not folder.n_draws:
        return []
    return [curve for estimands in _with_curves(folder) for curve in _along(folder, estimands, level)]


class PathValues(NamedTuple):
    """Holds one path in the baseline and, unless they are None, under a counterfactual and as a change."""

    baseline: CurveValues
    changed: CurveValues | None
    change: CurveValues | None


def paths(folder: RunFolder, level: float = 0.95) -> list[PathValues]:
    """Return the run's paths, once for each counterfactual that changes them, or else alone."""
    estimands, found = folder.estimands, []
    if not (folder.n_draws and estimands.paths):
        return []
    along, unchanged = _reader(folder, estimands, level), set(estimands.unchanged(dict(folder.scalars())))
    on_curves = {point for curve in estimands.curves.values() for point in curve.points}
    for name, (label, points) in estimands.paths.items():
        baseline, own = along("baseline", name, label, points), []
        for scenario in (each for each in estimands.scenarios if each not in on_curves):
            levels, changes = (
                {quantity_name(scenario, p, end): x for p, x in points.items()} for end in (False, True)
            )
            if not changes.keys() <= unchanged:
                own.append(
                    PathValues(baseline, *(along(scenario, name, label, each) for each in (levels, changes)))
                )
        found += own or [PathValues(baseline, None, None)]
    return found


def curve_cautions(folder: RunFolder) -> list[str]:
    """Return a sentence for each curve of welfare that rests on an unidentified level of payoffs."""
    sentences = []
    for estimands in _with_curves(folder):
        cautions = welfare_cautions(folder.target.model, estimands)
        sentences += [text for name, text in cautions.items() if name in estimands.on_curves]
    return list(dict.fromkeys(sentences))
