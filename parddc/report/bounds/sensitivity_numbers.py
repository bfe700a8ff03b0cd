"""Turns a sensitivity analysis into the dictionary that `parddc sensitivity --format json` prints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parddc.inference.robust.notes import design_notes, few_clusters_notes
from parddc.inference.robust.spread import robust_entry
from parddc.inference.sensitivity import benchmarks
from parddc.inference.sensitivity.curve import SIDES, Analysis, Bound, BoundsCurve
from parddc.model.parameters.draws import Draws
from parddc.model.states.continuous import cautions_of
from parddc.outcomes.welfare_levels import welfare_cautions
from parddc.report.bounds.sensitivity_text import (
    misfit_warnings,
    rejections,
    sentence,
    stall_warning,
)

_NOTABLE_ERROR = 0.5  # of the logit's log-likelihood on the points, beyond which a note warns of it


def _attained(analysis: Analysis, bound: Bound) -> dict[str, Any] | None:
    """Return the point behind an end as JSON has it, or None if there is none.

    `Analysis.behind` gives its parameters, its shocks and its scale factor, in that order.
    """
    if (behind := analysis.behind(bound)) is None:
        return None
    theta = dict(zip(analysis.question.model.parameters, behind[0], strict=True))
    return {
        "distance": bound.distance,
        "loglik": bound.result.loglik,
        "scale": behind[2],
        "parameters": theta,
    }


def _by_distance(curve: BoundsCurve, distances: Sequence[float]) -> dict[str, Any]:
    """Return a curve's ends and their statuses at each distance, and its breakdown distance.

    That is the least distance at which the bounds reach the quantity's threshold.
    """
    ends = {end: [curve.ends[side][x] for x in distances] for end, side in SIDES.items()}
    return {
        **{end: [bound.value for bound in bounds] for end, bounds in ends.items()},
        "status": {end: [bound.status for bound in bounds] for end, bounds in ends.items()},
        "breakdown": curve.breakdown and curve.breakdown.value,
        "breakdown_status": curve.breakdown and curve.breakdown.status,
    }


def _comparison(analysis: Analysis, name: str) -> dict[str, Any]:
    """Return how much wider the robust bounds are than the plain ones at distance 0, and why."""
    spreads = [spread for side in SIDES.values() if (spread := analysis.spreads[name][0, side])]
    if not spreads:
        return {"ratio": None, "causes": [], "clusters": None}
    robust, plain = (
        [curves[name].ends[side][0].value for side in SIDES.values()]
        for curves in (analysis.robust, analysis.curves)
    )
    # The causes are those of the end whose variance grows most.
    widest = max(spreads, key=lambda spread: spread.variance - spread.plain)
    entry = robust_entry(robust, plain, (-math.inf, math.inf), widest, analysis.question.level)
    return {key: entry[key] for key in ("ratio", "causes", "clusters")}


def numbers_of(analysis: Analysis, posterior: Draws | None) -> dict[str, Any]:
    """Return the dictionary of `Bounds.to_dict`."""
    question, distances = analysis.question, analysis.request.distances
    model, smoothness = question.model, question.support.smoothness
    marks, notes = dict(benchmarks.familiar(model.n_choices)), list(question.notes)
    if posterior is not None:
        low, marks["posterior"], high = np.quantile(benchmarks.of_draws(posterior), [0.05, 0.5, 0.95])
        notes.append(
            f"The posterior's is the median of its draws, 90% of which lie from {low:.2g} to {high:.2g}."
        )
    notes += cautions_of(model.states)
    if model.transition_prior is not None:
        notes.append("The plain bounds take the transitions as known, at their mean.")
    if question.signs:
        notes.append(f"The bounds keep the stated signs of {', '.join(question.signs)}.")
    if max(distances) and (error := analysis.error_of_points()) > _NOTABLE_ERROR:
        notes.append(
            f"The points reproduce the logit's log-likelihood only to {error:.2g}, which may shift bounds "
            f"at small distances.{' Try more points.' if model.n_choices > 2 else ''}"
        )
    checks, cautions, quantities = analysis.checks_of_fit(), welfare_cautions(model, question.estimands), {}
    notes += dict.fromkeys(cautions[name] for name in analysis.curves if name in cautions)
    for name, curve in analysis.curves.items():
        quotable = sentence(name, analysis.robust[name], question.level, smoothness, marks["normal"], checks)
        quantities[name] = {
            "estimate": [curve.estimates[x] for x in distances],
            **_by_distance(curve, distances),
            "threshold": curve.threshold,
            "robust": _by_distance(analysis.robust[name], distances) | _comparison(analysis, name),
            "sentence": f"{quotable} {cautions[name]}" if name in cautions else quotable,
            "attained": {
                end: [_attained(analysis, curve.ends[side][x]) for x in distances]
                for end, side in SIDES.items()
            },
        }
    warnings = misfit_warnings(checks) + [stall_warning(*each) for each in analysis.stalls.items()]
    sandwich = question.sandwich
    design = design_notes(question.data, sandwich.design, sandwich.first_stages, question.estimands)
    design += few_clusters_notes({name: entry["robust"] for name, entry in quantities.items()})
    return {
        "level": question.level,
        "smoothness": smoothness,
        "points": len(question.support.weights),
        "distances": distances,
        "loglik": [analysis.maxima[x].loglik for x in distances],
        "benchmarks": marks,
        "quantities": quantities,
        "rejected": [rejections(checks[x]) if x in checks else [] for x in distances],
        "warnings": warnings,
        "design": design,
        "notes": warnings + design + notes,
    }
