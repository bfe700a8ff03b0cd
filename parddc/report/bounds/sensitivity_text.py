"""Words sensitivity bounds as a sentence and as tables.

A *distance* is a Kullback-Leibler divergence from the logit's shocks, and `checks` has the check of the best
fit at each. A *stall* is a point at which a game's equilibrium could not be followed. `numbers` is the
dictionary of `Bounds.to_dict`, and an `entry` is one quantity's part of it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from parddc.inference.diagnostics.fit import ADD_FEATURES, FitCheck
from parddc.inference.robust.notes import why_wider
from parddc.inference.sensitivity.curve import SIDES, Bound, BoundsCurve
from parddc.inference.sensitivity.search import UNBOUNDED, UNCONVERGED
from parddc.report.formats.tables import Cell, Interval, Table
from parddc.support.words import Caution, listed, plural

BENCHMARKS = (
    "The distance is a Kullback-Leibler divergence. The benchmarks are lower bounds: a smaller distance "
    "excludes those shocks, but a larger one need not include them."
)


def _span(lower: Bound, upper: Bound) -> str:
    if math.isinf(lower.value) and math.isinf(upper.value):
        return "is unbounded"
    return f"lies in {Table([''], [[Interval(lower.value, upper.value)]]).cells()[0][0]}"


def _rounded_down(distance: float) -> str:
    """Return a distance rounded down to two significant digits, so that a claim about it stays true."""
    unit = 10.0 ** (math.floor(math.log10(distance)) - 1)
    return f"{math.floor(distance / unit + 1e-9) * unit:g}"


def rejections(check: FitCheck) -> list[str]:
    """Return the names of the checks by which the data reject one fit."""
    verdicts = {"fit": check.frequencies.rejects, "histories": check.histories.rejects}
    return [name for name, rejects in verdicts.items() if rejects]


def _at(distances: list[float]) -> str:
    noun = "distances" if len(distances) > 1 else "distance"
    return f"at {noun} {listed([f'{x:g}' for x in distances], len(distances))}"


def misfit_warnings(checks: Mapping[float, FitCheck]) -> list[str]:
    """Return a warning for each check that rejects the best fit at some distances, with its remedy."""
    findings = []
    if missed := [x for x, check in checks.items() if check.frequencies.rejects]:
        remedy = f"{ADD_FEATURES}."
        if missed[-1] < max(checks):
            remedy = "So the frequencies reject shocks that near to the logit's, but not those further away."
        findings.append(checks[missed[-1]].frequency_finding(f"the best fit {_at(missed)}", remedy))
    if missed := [x for x, check in checks.items() if check.histories.rejects]:
        where = "at every distance" if len(missed) == len(checks) else _at(missed)
        findings.append(checks[missed[-1]].history_finding(f"the best fit {where}"))
    return [str(Caution(f"{finding.message} {finding.remedy}")) for finding in findings if finding]


def stall_warning(name: str, stalls: Mapping[float, int]) -> str:
    """Return what must go with bounds whose searches met so many stalls at each distance."""
    return str(
        Caution(
            f"at {plural(sum(stalls.values()), 'point')} of the searches for {name} {_at(list(stalls))}, the "
            "fitted equilibrium could not be followed to the counterfactual. The bounds leave out the "
            "parameters and shocks at which that is so. Try a smaller change."
        )
    )


def _rejection(checks: Mapping[float, FitCheck], quoted: list[float]) -> str:
    """Return what must go with a sentence that quotes bounds at these distances."""
    missed = [x for x in dict.fromkeys(quoted) if x in checks and rejections(checks[x])]
    return f" The data reject the model {_at(missed)}." if missed else ""


def sentence(
    name: str,
    curve: BoundsCurve,
    level: float,
    smoothness: float,
    normal: float,
    checks: Mapping[float, FitCheck],
) -> str:
    """Return a sentence that a paper can quote: the bounds under the logit and at one distance from it.

    It also says up to what distance they exclude any threshold. `normal` is the least distance at which
    shocks could be normal.
    """
    lower, upper = (curve.ends[side] for side in SIDES.values())
    # It quotes the first distance that does not exclude normal shocks and, if there is one, fits the data.
    far_enough = [x for x in lower if x >= normal] or [max(lower)]
    distance = next(
        (x for x in far_enough if x in checks and not checks[x].frequencies.rejects), far_enough[0]
    )
    quoted = [ends[x] for ends in (lower, upper) for x in (0, distance)]
    if any(math.isnan(end.value) for end in quoted):
        return f"{name} is undefined at the best fit, so it has no bounds."
    text = f"With {100 * level:g}% confidence, {name} {_span(lower[0], upper[0])} under logit shocks"
    if distance:
        text += (
            f", and {_span(lower[distance], upper[distance])} for shocks within a Kullback-Leibler "
            f"distance of {distance:g} from them (smoothness {smoothness:g}; normal shocks are at least "
            f"{_rounded_down(normal)} away)"
        )
    if (breakdown := curve.breakdown) and curve.threshold is not None:
        above = curve.estimates[0] > curve.threshold
        if curve.threshold:
            claim = f"{'above' if above else 'below'} {curve.threshold:g}"
        else:
            claim = "positive" if above else "negative"
        if not breakdown.value:
            text += f"; even the logit does not exclude {curve.threshold:g}"
        elif math.isfinite(breakdown.value):
            text += f"; it stays {claim} up to a distance of {_rounded_down(breakdown.value)}"
        elif distance:
            text += f"; it stays {claim} up to {max(lower):g}, the largest distance examined"
    statuses = [end.status for end in quoted] + ([breakdown.status] if breakdown else [])
    text += "." + _rejection(checks, [0.0, distance])
    if UNCONVERGED in statuses:
        text += " [Do not quote this: a search did not converge.]"
    return text


def _ends(entry: Mapping[str, Any], i: int) -> tuple[list[float], list[str]]:
    """Return a quantity's two ends at its i-th distance, with their statuses."""
    statuses = [entry["status"][end][i] for end in SIDES]
    values = [
        side * math.inf if status == UNBOUNDED else math.nan if entry[end][i] is None else entry[end][i]
        for (end, side), status in zip(SIDES.items(), statuses, strict=True)
    ]
    return values, statuses


def flat_table(numbers: Mapping[str, Any]) -> Table:
    """Return one row for each quantity and distance, for CSV."""
    rows: list[list[Cell]] = []
    for name, entry in numbers["quantities"].items():
        for i, pair in enumerate(zip(numbers["distances"], numbers["loglik"], strict=True)):
            values, statuses = _ends(entry, i)
            rows.append(
                [
                    name,
                    *pair,
                    entry["estimate"][i],
                    *values,
                    *statuses,
                    entry["threshold"],
                    entry["breakdown"],
                    *_ends(entry["robust"], i)[0],
                    entry["robust"]["breakdown"],
                ]
            )
    columns = ("quantity", "distance", "loglik", "estimate", *SIDES, *(f"{end}_status" for end in SIDES))
    robust = (f"robust_{key}" for key in (*SIDES, "breakdown"))
    return Table((*columns, "threshold", "breakdown", *robust), rows)


def _marked(entry: Mapping[str, Any], i: int) -> Interval:
    (low, high), statuses = _ends(entry, i)
    first, second = ("*" if status == UNCONVERGED else "" for status in statuses)
    return Interval(low, high, (first, second))


def tables(numbers: Mapping[str, Any]) -> list[Table]:
    """Return each quantity's bounds over its sentence, and then the benchmarks over the notes."""
    found = []
    columns = (
        "distance",
        "log-likelihood",
        "best fit",
        f"robust {100 * numbers['level']:g}% bounds",
        "plain bounds",
    )
    for name, entry in numbers["quantities"].items():
        rows: list[list[Cell]] = []
        for i, pair in enumerate(zip(numbers["distances"], numbers["loglik"], strict=True)):
            rows.append([*pair, entry["estimate"][i], _marked(entry["robust"], i), _marked(entry, i)])
        notes = [entry["sentence"]]
        if why := why_wider(entry["robust"]):
            notes.append(f"Beside the plain bounds at distance 0, the robust ones are {why}.")
        if any(any(cell.marks) for row in rows for cell in row if isinstance(cell, Interval)):
            notes.append(
                "* The search did not converge, so this end may be wrong. Try more starts, and check that "
                "an outcome in Python is smooth."
            )
        found.append(Table(columns, rows, name, notes, {"distance": "g", "log-likelihood": ".2f"}))
    rows = [[name, distance] for name, distance in numbers["benchmarks"].items()]
    leading = [*numbers["warnings"], *numbers["design"]]
    found[0] = replace(found[0], notes=[*found[0].notes, *leading])
    notes = [BENCHMARKS, *(note for note in numbers["notes"] if note not in leading)]
    return [*found, Table(("shocks", "least distance"), rows, "Benchmarks", notes, {"least distance": ".2g"})]
