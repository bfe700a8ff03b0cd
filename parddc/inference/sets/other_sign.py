"""Asks whether the likelihood set has a point at which the held slope has the other sign.

Several climbs maximise the likelihood with the slope held at that sign. Pushing the reported slope towards
zero would not do, since heavy tails shrink every reported parameter to zero without changing its sign.

A climb's *slack* is its criterion less the set's bound, so it is inside the set once that is not negative. A
*mirror* is the sample of draws with the held slope's sign turned, and its size reduced to some share.
"""

from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from parddc.inference.sets.endpoints import AGREEING, FLOORS, HOPELESS, STAGES, STEPS, Costs, DrawsInSet
from parddc.inference.sets.held_sign import HeldSign
from parddc.inference.sets.likelihood_set import MixturePoint
from parddc.inference.sets.optimiser import Climb
from parddc.inference.sets.searched import Objectives
from parddc.model.parameters.draws import Draws
from parddc.parallel.rounds import Tick

# Climbs take turns at these: the share of its size that the slope keeps, and whether the start is scrambled.
# On random binary models whose exact set has both signs, small shares reached the other one most often, and
# some were reached only from scrambled starts. The whole size is for a part of the set that lies apart.
_STARTS = ((0.01, False), (0.01, True), (0.1, True), (0.01, False), (0.01, True), (1.0, False))
_MOST_CLIMBS = 3 * len(_STARTS)  # at effort 1; about the time of one quantity's search
_SCRAMBLED_COMPONENTS = 8  # as many as one renewal adds
_SPREAD = 2.0  # of a scrambled start, in coordinates where the draws spread by less than one
_STALL = 0.01  # a stage ends when a step gains less than this share of what the criterion still lacks


class OtherSign(NamedTuple):
    """Says whether the other sign is `ruled_out`, and lists the `points` of the set found to have it."""

    ruled_out: bool
    points: list[Draws]


def _ascend(climb: Climb, costs: Costs, budget: float) -> bool:
    """Raise the criterion in stages until the set is reached. Return whether that has proved hopeless.

    Each stage lowers the floor on the components' scales. A climb is hopeless if what it lacks is many times
    what its last two stages gained. One that only runs out of `budget` is not.
    """
    climb.lower(FLOORS[0])
    climb.smooth()
    slacks = [climb.here.slack]
    for floor in FLOORS:
        if climb.best or not np.isfinite(climb.here.slack) or costs.of(climb) > budget:
            break
        climb.lower(floor)
        climb.renew()
        for _ in range(STEPS):
            before = climb.here.slack
            climb.step()
            if climb.best or climb.here.slack - before < _STALL * abs(before):
                break
        slacks.append(max(slacks[-1], climb.here.slack))
        if len(slacks) > STAGES and -slacks[-1] > HOPELESS * (slacks[-1] - slacks[-3]):
            return True
    return False


def _scrambled(mirror: DrawsInSet, start: MixturePoint, random: np.random.Generator) -> MixturePoint:
    """Return a start with random parameters and shocks, which owes nothing to the draws but their size."""
    coordinates, head = mirror.coordinates, start.head.copy()
    parameters = len(mirror.target.free) + len(mirror.target.bounded)
    head[:parameters] = random.normal(0, _SPREAD, parameters)
    m = min(_SCRAMBLED_COMPONENTS, mirror.components)
    offsets = np.sinh(random.normal(0, _SPREAD, (m, len(coordinates.centre))))
    scales = coordinates.unit * random.lognormal(size=m)
    locations = coordinates.centre + coordinates.unit * offsets
    return start._replace(
        head=head, mixture=np.column_stack([random.dirichlet(np.ones(m)), scales, locations])
    )


def search_other_sign(
    searched: Objectives, held: HeldSign, budget: float, effort: int, tick: Tick
) -> OtherSign:
    """Climb until the other sign has been reached a few times, or `effort` budgets are spent.

    It is ruled out if no climb reached it, and several gave up closer to the best of them than that is to the
    bound. Transitions that stay as drawn might have done better, so then it is never ruled out.
    """
    sample, mirrors = searched.sample, {}
    for share in dict(_STARTS):
        target, draws = held.mirrored(sample.target, sample.draws, share)
        mirrors[share] = replace(sample, target=target, draws=draws)
    # A surface needs a quantity. The scale is the cheapest, and plays no part.
    scales = {
        share: Objectives(mirror, searched.estimands, {}).quantity("scale", tick)
        for share, mirror in mirrors.items()
    }
    costs, left = Costs(sample, scales[1].cost), effort * budget
    if not costs.affords(left):
        return OtherSign(False, [])

    points: list[Draws] = []
    given_up: list[float] = []  # the slacks at which climbs did so
    for number, (share, is_scrambled) in zip(range(effort * _MOST_CLIMBS), cycle(_STARTS)):
        mirror, random = mirrors[share], np.random.default_rng(number)
        start = mirror.coordinates.point(sample.ordinary[number % len(sample.ordinary)])
        if is_scrambled:
            start = _scrambled(mirror, start, random)
        climb = Climb(scales[share].surface(), mirror.region, np.zeros_like, start, random)
        if _ascend(climb, costs, left):
            given_up.append(climb.here.slack)
        if climb.best:
            points.append(mirror.coordinates.draw(climb.best.point))
        left -= costs.of(climb)
        if len(points) == AGREEING or left <= 0:
            break
    agreeing = sum(slack > 2 * max(given_up) for slack in given_up)
    return OtherSign(agreeing >= AGREEING and not points and not sample.holds_transitions, points)
