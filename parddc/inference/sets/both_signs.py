"""Finds the ends of likelihood sets over both signs of the coefficient that a run holds.

One search asks whether the set has any point with the other sign. If it finds none, the searches of all
quantities keep the coefficient held. If it finds some, they let it go, and may start from those points.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from parddc.inference.sets.endpoints import DrawsInSet, Endpoint
from parddc.inference.sets.held_sign import HeldSign
from parddc.inference.sets.searched import Objectives
from parddc.inference.sets.searching import LEAST_BUDGET, EndFinder
from parddc.inference.sets.tasks import Record
from parddc.outcomes.estimands import Estimands
from parddc.parallel.rounds import Workers
from parddc.store.kept_tasks import KeptTasks


class SignedEndFinder:
    """Finds ends as `EndFinder` does, after looking at the other sign of what is `held`, if anything is.

    `budget` is that of one end at effort 1. `ruled_out` is whether no point of the set has the other sign,
    and `reached` whether one was found. If the search could not tell, neither is true.
    """

    def __init__(
        self,
        sample: DrawsInSet,
        estimands: Estimands,
        values: Mapping[str, np.ndarray],
        held: HeldSign | None,
        budget: float,
        effort: int,
        workers: Workers,
        kept: KeptTasks | None,
    ) -> None:
        self._target, self._held, self._budget, self._effort = sample.target, held, budget, effort
        self._usual = EndFinder(Objectives(sample, estimands, values), workers, kept)
        self.ruled_out = held is None
        self._beyond: list[Record] = []
        if held and held.searchable and budget * effort >= LEAST_BUDGET:
            self.ruled_out, self._beyond = self._usual.other_sign(held, budget, effort)
        self.reached = bool(self._beyond)
        if held and self.reached:
            freed = replace(sample, target=held.freed(sample.target))
            is_parameter = held.name == held.parameter and not sample.target.standardised.restated
            self._slope = held.parameter if is_parameter else "the held slope"
            searched = Objectives(freed, estimands, values, {self._slope: held.weights})
            self._freed = EndFinder(searched, workers, kept)

    def find(self, names: Sequence[str]) -> dict[str, list[Endpoint]]:
        """Return the ends of each of `names`."""
        held, budget, effort = self._held, self._budget, self._effort
        if not (held and self.reached):
            return self._usual.find(names, budget, effort)
        # With the coefficient free the scale has no meaning, so its ends come from the slope's.
        wanted = dict.fromkeys(self._slope if name == "scale" else name for name in names)
        found = self._freed.find(list(wanted), budget, effort, self._slope, self._beyond)
        ends = {
            name: [end._replace(point=held.rescaled(self._target, end.point)) for end in pair]
            for name, pair in found.items()
        }
        if "scale" in names:
            ends["scale"] = self._scale_ends(held, ends[self._slope])
        return {name: ends[name] for name in names}

    def _scale_ends(self, held: HeldSign, slope_ends: list[Endpoint]) -> list[Endpoint]:
        """Return the ends of the scale, which is the size of the reported slope over that of the held one."""
        lower = self._usual.find(["scale"], self._budget, self._effort)["scale"][0]
        furthest = max(slope_ends, key=lambda end: abs(end.value))
        upper = furthest.times(math.copysign(1 / held.value, furthest.value))
        if upper.status == "settled" and any(end.status == "unsettled" for end in slope_ends):
            upper = upper._replace(status="unsettled")
        return [lower, upper]
