"""Words what robust intervals allow for, what they could not, and why one is wider than the plain one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.data.design import Design
from parddc.data.observed import Data
from parddc.first_stages.records import sampled_stages
from parddc.inference.robust.clusters import FEW_CLUSTERS, LEAST_CLUSTERS, choice_clusters
from parddc.inference.robust.first_stages import FirstStages
from parddc.model.states.continuous import fresh_of
from parddc.outcomes.estimands import Estimands
from parddc.support.words import listed, plural

MUCH_WIDER = 1.25  # a plain 95% interval that is so much too short covers 88% of the time
NO_DESIGN = (
    "This folder, like those of earlier releases, lacks design.h5. So robust intervals cannot allow for "
    "transitions that were estimated, or for clusters, and may be far too narrow. They take any weights as "
    "survey weights. `parddc run --resume` with the specification adds that file, which a merged run "
    "gets from its parts."
)

_CAUSES = {
    "first_stage": "the transitions were estimated (the first stage)",
    "clusters": "repeated choices are not independent draws from the model",
    "weights": "the weights are unequal, or do not average one",
    "few_clusters": "few clusters carry the information",
}


def why_wider(robust: Mapping[str, Any]) -> str | None:
    """Return a phrase such as "3.1 times as wide, because ...", if the robust interval is much wider."""
    if not (robust["ratio"] and robust["ratio"] >= MUCH_WIDER and robust["causes"]):
        return None
    return f"{robust['ratio']:.1f} times as wide, because {because(robust['causes'])}"


def because(causes: list[str]) -> str:
    """Return these causes in words."""
    return " and ".join(_CAUSES[cause] for cause in causes)


def widening_notes(entries: Mapping[str, Mapping[str, Any] | None], what: str) -> list[str]:
    """Return a sentence for each main cause that makes some robust intervals much wider than the plain ones.

    `entries` has each quantity's `robust_entry`, and `what` names the interval, such as "logit interval".
    """
    by_cause: dict[str, dict[str, float]] = {}
    for name, robust in entries.items():
        if robust and why_wider(robust):
            by_cause.setdefault(robust["causes"][0], {})[name] = robust["ratio"]
    notes = []
    for cause, ratios in by_cause.items():
        least, most = (f"{end(ratios.values()):.1f}" for end in (min, max))
        times = most if least == most else f"{least} to {most}"
        names = listed(sorted(ratios, key=lambda name: -ratios[name]))
        notes.append(
            f"For {names} the robust {what} is {times} times as wide as the plain one, mainly because "
            f"{_CAUSES[cause]}."
        )
    return notes


def summary_widening_notes(quantities: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return such sentences on a run's posterior intervals, and on the logit's of other quantities."""
    posterior = {name: own["robust"] for name, own in quantities.items()}
    logit = {
        name: own["logit"]["robust"]
        for name, own in quantities.items()
        if own["logit"] and not (own["robust"] and why_wider(own["robust"]))
    }
    return widening_notes(posterior, "posterior interval") + widening_notes(logit, "logit interval")


def few_clusters_notes(entries: Mapping[str, Mapping[str, Any] | None]) -> list[str]:
    """Return a sentence on the quantities that rest on few clusters, and one on those that rest on one."""
    numbers = {name: robust["clusters"] for name, robust in entries.items() if robust and robust["clusters"]}
    single = [name for name, number in numbers.items() if number < LEAST_CLUSTERS]
    few = {name: number for name, number in numbers.items() if LEAST_CLUSTERS <= number < FEW_CLUSTERS}
    notes = []
    if single:
        notes.append(
            f"One cluster holds nearly all the information on {listed(single)}. So robust intervals cannot "
            "allow for repeated choices there, and take them as independent."
        )
    if few:
        notes.append(
            f"Few clusters carry the information on {listed(list(few))}: in effect as few as "
            f"{min(few.values()):.0f}. Robust intervals use Student's quantile, but may still cover less "
            "often than they claim."
        )
    return notes


def _on_choices(data: Data, design: Design) -> tuple[list[str], list[str]]:
    """Return what is allowed for in the choices, and sentences on what is not."""
    panel = design.panel
    count = choice_clusters(data, panel).copies.sum().round()
    if panel and panel.clustered_by:
        allowed = [f"choices that go together within {plural(count, 'cluster')} by {panel.clustered_by}"]
    elif data.histories or data.unit_counts is not None:
        allowed = [f"repeated choices by {plural(count, 'unit')}"]
    else:
        allowed = []
    lacking = []
    if not allowed:
        lacking.append(
            "The data are pooled counts or have no column of units, so robust intervals cannot allow for "
            "repeated choices by one unit. They take all choices as independent."
        )
    if panel and not np.allclose(panel.scale, 1):
        allowed.append("survey weights")
    elif panel and panel.has_ids and not np.allclose(panel.copies, 1):
        lacking.append("The weights are taken to count copies of a unit, which survey weights do not.")
    return allowed, lacking


def design_notes(data: Data, design: Design, first_stages: FirstStages, estimands: Estimands) -> list[str]:
    """Return sentences on what robust intervals allow for, and on what they cannot."""
    allowed, notes = _on_choices(data, design)
    model, stages = first_stages.model, design.first_stages
    variables = [name for stage in first_stages.stages for name in stage.variables]
    variables += [name for stage in sampled_stages(stages, model) for name in stage.variables]
    if variables:
        laws = "laws" if len(stages) > 1 else "law"
        allowed.insert(0, f"the estimated {laws} of {listed(list(dict.fromkeys(variables)))}")
    if allowed:
        notes.insert(0, f"Robust intervals allow for {listed(allowed)}.")
    if not design.recorded:
        notes.append(NO_DESIGN)
    elif not variables and model.discount:
        notes.append("The transitions are taken as known. If you estimated them, that error is left out.")
    if estimands.sample:
        notes.append(
            "An outcome over the sample is of these very units: its interval takes their states as given."
        )
    if (fresh := list(fresh_of(model.states))) and model.discount:
        notes.append(f"The law of {listed(fresh)} is the sample's own, and its error is left out.")
    overruling = [
        name
        for name, case in estimands.scenarios.items()
        if case.model and _overruled(first_stages, case.model) > _overruled(first_stages, model)
    ]
    if overruling:
        notes.append(f"Where {listed(overruling)} replaces an estimated law, its own is taken as known.")
    return notes


def _overruled(first_stages: FirstStages, model: Any) -> int:
    """Count the rows of a model that had an estimate, and follow another law."""
    return sum(rows.overruled for rows in first_stages.rows_of(model))
