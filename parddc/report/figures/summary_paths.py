"""Draws paths from the numbers of a logit's summary or a posterior's. It needs no run folder."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from parddc.errors import InputError
from parddc.inference.summaries.curves import CurveValues, PathValues
from parddc.outcomes.quantity import quantity_name
from parddc.report.figures import marginals
from parddc.report.figures.catalogue import MOST_PANELS
from parddc.report.figures.style import STYLE
from parddc.report.formats.intervals import robust_ends
from parddc.support.checks import as_list
from parddc.support.words import suggest


def _values(numbers: Mapping[str, Any], path: str, scenario: str | None, change: bool) -> CurveValues | None:
    """Return a path in one scenario, or its change there, unless the summary lacks some of its points.

    `numbers` is a logit summary's dictionary or a posterior's. The band is robust if every point has such an
    interval.
    """
    described = numbers["paths"][path]
    points = sorted(described["points"].items(), key=lambda item: item[1])
    names = [quantity_name(scenario, name, change) if scenario else name for name, _ in points]
    if not set(names) <= numbers["quantities"].keys():
        return None
    entries = [numbers["quantities"][name] for name in names]
    is_logit, is_robust = "estimate" in entries[0], all(map(robust_ends, entries))
    centres = [entry["estimate" if is_logit else "mean"] for entry in entries]
    bands = [robust_ends(entry) if is_robust else entry["ci" if is_logit else "hpd"] for entry in entries]
    logit = [(entry.get("logit") or {}).get("estimate") for entry in entries]
    lower, upper = np.array([band or [None, None] for band in bands], float).T
    x, label = np.array([period for _, period in points]), described["label"]
    values = np.array(centres, float), lower, upper, np.array(logit, float)
    return CurveValues(scenario or "baseline", path, label, x, *values, is_robust)


def _under_each_counterfactual(numbers: Mapping[str, Any], path: str) -> list[PathValues]:
    """Return the path beside each counterfactual that changes it, or else alone."""
    if not (baseline := _values(numbers, path, None, False)):
        raise InputError(f"This summary lacks the baseline of {path!r}. Name that among its quantities too.")
    found = []
    for scenario in numbers["paths"][path]["counterfactuals"]:
        changed, change = (_values(numbers, path, scenario, is_change) for is_change in (False, True))
        changes = {quantity_name(scenario, point, True) for point in numbers["paths"][path]["points"]}
        if changed and change and not changes <= set(numbers["unchanged"]):
            found.append(PathValues(baseline, changed, change))
    return found or [PathValues(baseline, None, None)]


def paths_figure(numbers: Mapping[str, Any], names: str | Sequence[str] | None) -> Figure:
    """Draw the paths that are named, or all."""
    if not (known := numbers.get("paths")):
        raise InputError(
            "There is no path to draw. Give an outcome a list of periods, as in period=range(10)."
        )
    wanted = as_list(names or list(known))
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"There is no path {unknown[0]!r} to draw. {suggest(unknown[0], known)}")
    found = [values for name in wanted for values in _under_each_counterfactual(numbers, name)]
    if len(found) > MOST_PANELS:
        raise InputError(f"A figure holds at most {MOST_PANELS} paths, not {len(found)}. Name those to draw.")
    with matplotlib.rc_context(STYLE):
        return marginals.paths(found, numbers["level"])
