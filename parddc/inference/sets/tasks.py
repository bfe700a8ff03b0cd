"""Defines the tasks of a search for the ends of likelihood sets.

Tasks and their results hold points as *records*, in JSON's own types. A result is then the same whether it
comes from this thread, from another rank or from the run folder.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from parddc.inference.sets.endpoints import Endpoint, EndSearch, Side
from parddc.inference.sets.held_sign import HeldSign
from parddc.inference.sets.other_sign import search_other_sign
from parddc.inference.sets.searched import Objectives
from parddc.model.parameters.draws import Draws
from parddc.parallel.rounds import Tick
from parddc.shocks.family import Family
from parddc.support.words import plain

Record = dict[str, Any]


def _draws(record: Record, family: Family) -> Draws:
    return Draws(family, **{field: np.array(part, dtype=float) for field, part in record.items()})


def _side_record(side: Side) -> Record:
    end = {"value": side.end.value, "point": side.end.point.arrays, "criterion": side.end.criterion}
    return plain(vars(side) | {"end": end})


def _side(record: Record, family: Family) -> Side:
    """Return the `Side` that `_side_record` wrote."""
    end = record["end"]
    endpoint = Endpoint(end["value"], "unsettled", _draws(end["point"], family), end["criterion"])
    fields: dict[str, Any] = deepcopy(record) | {"end": endpoint}  # a search adds to the lists
    return Side(**fields)


def judged_ends(searched: Objectives, name: str, sides: Sequence[Record]) -> list[Endpoint]:
    """Return a quantity's two ends with their verdicts, from the results of its last `Climbs`."""
    family = searched.sample.target.family
    return EndSearch(
        searched.sample, searched.quantity(name), [], [_side(each, family) for each in sides]
    ).ends()


def worker(searched: Objectives, tick: Tick) -> Callable[[Any], Any]:
    """Return the function with which one worker does any of these tasks."""

    def do(task: Callable[[Objectives, Tick], Any]) -> Any:
        with np.errstate(all="ignore"):
            return task(searched, tick)

    return do


class TryOtherSign(NamedTuple):
    """Asks whether the set has a point with the other sign of what is `held`."""

    held: HeldSign
    budget: float
    effort: int

    def __call__(self, searched: Objectives, tick: Tick) -> Record:
        other = search_other_sign(searched, self.held, self.budget, self.effort, tick)
        return plain({"ruled_out": other.ruled_out, "points": [point.arrays for point in other.points]})


class Scout(NamedTuple):
    """Makes one brief climb towards an end. Its result lists the path, or nothing if it found no landmark."""

    name: str
    side: int
    budget: float

    def __call__(self, searched: Objectives, tick: Tick) -> list[Record]:
        path = EndSearch(searched.sample, searched.quantity(self.name, tick), []).scout(
            self.side, self.budget
        )
        return [plain(Draws.stacked(path).arrays)] if path else []


class Climbs(NamedTuple):
    """Makes one pass of climbs towards an end, for `effort` times the `budget`. Its result is a `Side`.

    It goes on from the `sides` of both ends. Without those it makes only the end's first climb.
    """

    name: str
    side: int
    budget: float
    effort: int
    sides: Sequence[Record]
    landmarks: Sequence[Record]

    def __call__(self, searched: Objectives, tick: Tick) -> Record:
        family = searched.sample.target.family
        landmarks = [_draws(each, family) for each in self.landmarks]
        sides = [_side(each, family) for each in self.sides]
        search = EndSearch(searched.sample, searched.quantity(self.name, tick), landmarks, sides)
        search.spend(self.side, self.effort * self.budget, self.effort, one_climb=not sides)
        return _side_record(search.sides[self.side])
