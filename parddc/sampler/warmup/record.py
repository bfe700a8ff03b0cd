"""Makes the record that a run folder keeps of its warm-up, and compares the records of merged runs.

The folder has it under the name "survey". Its keys are stored too, so some keep older words: "charts" lists
the m of each of the proposal's regions, and "ladder_to_atlas" says whether ladders end at the proposal.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parddc.sampler.plan import Plan

SAME_HEIGHT = 3.0  # log points between two climbs to one mode, which may stop anywhere on a plateau
_SAME_PARAMETERS = 3.0  # standard deviations between them
MOST_UNCONFIRMED = 0.5  # of the mass may lie in modes that only half of a search found


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two modes have the same m, and about the same height and parameters.

    Each is given by its *outline*: m, the height, the parameters, and then their standard deviations.
    """
    if first[0] != second[0] or abs(first[1] - second[1]) > SAME_HEIGHT:
        return False
    centre, deviations = first[2:].reshape(2, -1)
    other_centre, other_deviations = second[2:].reshape(2, -1)
    tolerances = _SAME_PARAMETERS * np.maximum(deviations, other_deviations)
    return bool((abs(centre - other_centre) < tolerances).all())


def describe(plan: Plan) -> dict[str, Any] | None:
    """Return the record of a plan; None if warm-up only tuned the plain moves."""
    if not (plan.modes or plan.emulator):
        return None
    record = {
        "charts": np.asarray(plan.proposal.get("sizes", ()), int).tolist(),
        "emulated": bool(plan.emulated_tries),
        "ladder_to_atlas": plan.ladders_end_at_proposal,
        "rugged": False,
        "starts": 0,
        "starts_at_the_best_fit": 0,
    }
    return record | {name: np.asarray(value).tolist() for name, value in plan.modes.items()}


def merged(records: Sequence[Mapping[str, Any] | None]) -> dict[str, Any] | None:
    """Return the record of merged runs, which counts those whose search found the highest mode of all.

    A run that made no search, or whose release kept no modes, cannot be compared.
    """
    present = [record for record in records if record]
    if not present:
        return None
    joined: dict[str, Any] = {
        key: any(each.get(key) for each in present) for key in ("rugged", "ladder_to_atlas")
    }
    joined |= {key: sum(each[key] for each in present) for key in ("starts", "starts_at_the_best_fit")}
    searches = []  # for each search, the outlines of its modes from the highest down
    for record in present:
        if "searches" in record:  # it is itself a merged run
            searches += record["searches"]
        elif "outlines" in record:
            searches.append(record["outlines"])
    runs = sum(record.get("runs", 1) if record else 1 for record in records)
    joined |= {"runs": runs, "searches": searches, "runs_at_the_best_mode": 0}
    if searches:
        highest = np.array(max((outlines[0] for outlines in searches), key=lambda outline: outline[1]))
        found = [any(are_same(highest, np.array(outline)) for outline in outlines) for outlines in searches]
        joined["runs_at_the_best_mode"] = sum(found)
        joined["unconfirmed"] = min(record["unconfirmed"] for record in present if "unconfirmed" in record)
    return joined
