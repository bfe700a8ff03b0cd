"""Finds the ends of the likelihood set, by pushing the extreme draws outwards, and judges each.

A *climb* starts at a draw, at a *landmark* (a point far from the draws that a climb for some parameter has
passed), or at the end itself, shaken. Ends are attained by nearly discrete shocks, under which the likelihood
has kinks that stop a local search. So a climb keeps its scales above a floor, which it lowers in stages, each
time adding components. The set is not convex, and one climb proves little. An end is *settled* when several
climbs from different starts have come close to it, or when it is the least or greatest value that the
quantity could have. It is *unbounded* once it has gone RUNAWAY times the quantity's size.

Whatever the verdict, the value is attained at a point inside the set. Each end has its own search and budget,
counted in points evaluated, so its result depends on no other quantity, clock or number of cores.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from parddc.inference.sets.likelihood_set import Coordinates, Signs, criterion
from parddc.inference.sets.optimiser import CANDIDATES, Climb, ClimbLimits
from parddc.inference.sets.starts import across_scales, among_draws, among_landmarks
from parddc.inference.sets.surface import MixtureSurface
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.sampler.target import Target

AGREEING = 3  # climbs that must end close to an end for it to be settled
AGREEMENT = 0.02  # how close, as a share of the set's length
RUNAWAY = 100.0  # times the quantity's size, beyond which an end is unbounded
MARGIN = 0.002  # steps aim this share of the set's depth above its bound
LEAST_CLIMBS = 4  # that an end gets even if it has settled
MOST_CLIMBS = 20  # that it gets if it has not
# Where climbs need more than their first stages, local optima are common, and a settled end gets more climbs.
DOUBTING_CLIMBS = 14  # at most
DOUBTING = 0.55  # the share of its budget that they may use
FLOORS = np.maximum(0.2 * 0.5 ** np.arange(24), 5e-4)  # in units of the logit's scale, one a stage
SHAKEN_FLOORS = np.append(0.6, FLOORS), FLOORS[1:]  # in turn, of climbs from the end itself
STAGES = 5  # that every climb may take. Later ones are for climbs that still gain.
STEPS = 8  # the most in a stage
STALL = 0.001  # a stage ends when two steps gain less than this share of the set's length
GAINING = 0.005  # a climb ends when two stages do
HOPELESS = 4  # a climb gives up if it is behind by so many times the gain of its last two stages
_STEP_COST = 400  # of the budget's units, however small the model
_TRIAL_COST = 150  # the same for one solve

Status = Literal["settled", "unsettled", "unbounded"]
_EXTREME, _LANDMARK, _END, _ORDINARY = range(4)  # kinds of start
_TURNS = (_EXTREME, _LANDMARK, _ORDINARY, _END, _ORDINARY, _LANDMARK, _ORDINARY, _END)


class Endpoint(NamedTuple):
    """Holds an end's `value`, the parameters that attain it, and the criterion there.

    The Lagrange `multiplier` is how far the end moves outwards, in the quantity's units, when the bound falls
    by one log point. It is None if no climb came close to the end.
    """

    value: float
    status: Status
    point: Draws
    criterion: float
    multiplier: float | None = None

    def times(self, factor: float) -> "Endpoint":
        """Return the end of a multiple of the quantity."""
        multiplier = None if self.multiplier is None else abs(factor) * self.multiplier
        return self._replace(value=factor * self.value, multiplier=multiplier)


@dataclass(frozen=True)
class DrawsInSet:
    """Holds the draws inside the likelihood set with their criterion, and how many components a climb has."""

    target: Target
    draws: Draws
    criterion: np.ndarray
    bound: float
    components: int
    holds_transitions: bool  # whether unknown transitions stay as drawn

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out all that is cached, and the draws' family, whose kernels would be compiled again."""
        rest = self.criterion, self.bound, self.components, self.holds_transitions
        return _sample_of_arrays, (replace(self.target), self.draws.arrays, *rest)

    @cached_property
    def coordinates(self) -> Coordinates:
        """The coordinates of the search, centred on these draws."""
        return Coordinates(self.target, self.draws, self.holds_transitions)

    @cached_property
    def capacity(self) -> int:
        """The most components that a climb can have, since a draw may bring more than it would add."""
        return max(self.components, self.draws.weights.shape[1])

    @cached_property
    def ordinary(self) -> list[Draws]:
        """Typical draws, as starts that owe nothing to the quantity."""
        return across_scales(self.draws)

    @cached_property
    def region(self) -> ClimbLimits:
        """The limits within which climbs stay."""
        means = np.nansum(self.draws.weights[..., None] * self.draws.locations, axis=1)
        signed = Signs(self.target)(self.draws.theta, means).mean(axis=0)
        margin = MARGIN * (self.criterion.max() - self.bound)
        # An end is solved afresh, and rounding must not put it outside.
        return ClimbLimits(self.coordinates, self.bound + margin / 100, margin, signed, self.components)


def _sample_of_arrays(target: Target, arrays: dict[str, np.ndarray], *rest: Any) -> DrawsInSet:
    return DrawsInSet(target, Draws(target.family, **arrays), *rest)


class Objective(NamedTuple):
    """Describes a quantity as the search for its ends needs it.

    values   at the sample's draws
    at       gives it at any other draws
    surface  makes the `MixtureSurface` of one thread
    span     the limits that it could never leave
    cost     of a slope in one direction, in the units of the budget
    """

    values: np.ndarray
    at: Callable[[Draws], np.ndarray]
    surface: Callable[[], MixtureSurface]
    span: tuple[float, float]
    cost: float


class Costs:
    """Prices climbs in the units of the budget. `slope` is the cost of one direction."""

    def __init__(self, sample: DrawsInSet, slope: float) -> None:
        self._sample, self._slope = sample, slope

    def _work(self, m: int, jacobians: int, rows: int, trials: int) -> float:
        """Return the cost of so many Jacobians, directions and solves, with about m components."""
        coordinates, cost = self._sample.coordinates, self._slope
        algebra = (coordinates.head + m * coordinates.width) ** 3 / 5000
        return jacobians * (_STEP_COST + algebra) + rows * cost + trials * (_TRIAL_COST + m * cost / 4)

    def of(self, climb: Climb, m: int | None = None) -> float:
        """Return what a climb has spent so far, with m components or else all that the sample allows."""
        return self._work(m or self._sample.components, climb.jacobians, climb.rows, climb.trials)

    def first_stages(self, m: int, steps: int) -> float:
        """Return the cost of a climb's first stages."""
        coordinates, jacobians = self._sample.coordinates, STAGES * (steps + 1)
        rows = jacobians * (coordinates.head + m * coordinates.width) + STAGES * CANDIDATES
        return self._work(m, jacobians, rows, 2 * jacobians)

    def plan(self, budget: float) -> tuple[int, int]:
        """Return the components and steps a stage of a climb that fits the budget, or of the least one."""
        m, steps = self._sample.components, STEPS
        while self.first_stages(m, steps) > budget and (steps > 2 or m > 4):
            if m > max(steps, 4):
                m -= 1
            else:
                steps -= 1
        return m, steps

    def affords(self, budget: float) -> bool:
        """Return whether the least climb costs at most a few budgets. A huge model's costs more."""
        return self.first_stages(*self.plan(0)) <= 3 * budget


def extreme_draws(sample: DrawsInSet, values: np.ndarray) -> list[Endpoint]:
    """Return the draws with the least and the greatest value, as unsettled ends."""
    return [
        Endpoint(float(values[row]), "unsettled", sample.draws.take(np.array([row])), sample.criterion[row])
        for row in (np.nanargmin(values), np.nanargmax(values))
    ]


@dataclass
class Side:
    """Holds all that the climbs towards one `end` have found, so that another worker can go on from there.

    heights      at which climbs ended, by their kind of start
    reached      the heights of complete climbs from elsewhere than the end
    regained     the best height of those from the end, which are too alike to count twice
    rugged       whether any climb needed more than its first stages
    multipliers  a climb's height and its multiplier, for each that has one
    made, spent  the number of climbs in the pass that is under way, and their cost
    """

    end: Endpoint
    heights: list[list[float]] = field(default_factory=lambda: [[], [], [], []])
    reached: list[float] = field(default_factory=list)
    regained: float = -np.inf
    rugged: bool = False
    multipliers: list[list[float]] = field(default_factory=list)
    made: int = 0
    spent: float = 0.0


class EndSearch:
    """Climbs towards the ends of one quantity, going on from its two `sides` if there are any yet.

    Side 0 is the lower. Heights are distances from the median, outwards, in half ranges of the draws. A
    *brief* climb is cut down to fit a small budget: it takes only the first stages, perhaps with fewer
    components and steps.
    """

    def __init__(
        self, sample: DrawsInSet, quantity: Objective, landmarks: Sequence[Draws], sides: Sequence[Side] = ()
    ) -> None:
        self._sample, self._quantity, values = sample, quantity, quantity.values
        self._costs = Costs(sample, quantity.cost)
        rows = np.flatnonzero(np.isfinite(values))
        self._centre, self._spread = np.median(values[rows]), np.ptp(values[rows]) / 2
        self._limits = [self._height(side, limit) for side, limit in enumerate(quantity.span)]
        self._ceiling = RUNAWAY * (1 + abs(self._centre) / self._spread)
        self._landmarks = landmarks
        self.sides = list(sides) or [Side(end) for end in extreme_draws(sample, values)]
        if not sides:
            for side, far in enumerate(self._far):
                if far:
                    self._offer(side, far[0])

    @cached_property
    def _near(self) -> list[list[Draws]]:
        return among_draws(self._sample.draws, self._quantity.values)

    @cached_property
    def _far(self) -> list[list[Draws]]:
        return among_landmarks(self._landmarks, self._quantity.at)

    @cached_property
    def _surface(self) -> MixtureSurface:
        return self._quantity.surface()

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._sample.target.model, self._sample.target.observations, prune=True)

    def _height(self, side: int, value: Any) -> Any:
        """Return how far outwards a value lies on this side."""
        return (2 * side - 1) * (value - self._centre) / self._spread

    def _length(self, side: int, heights: list[float]) -> float:
        """Return the set's length as it matters to this side. An unbounded other side does not count."""
        other = heights[1 - side]
        return max(heights[side] + (1 if self._runs_away(1 - side, other) else other), 1)

    def _heights(self) -> list[float]:
        return [self._height(side, own.end.value) for side, own in enumerate(self.sides)]

    def _runs_away(self, side: int, height: float) -> bool:
        return height >= self._ceiling and self._limits[side] == np.inf

    def _is_final(self, side: int, heights: list[float]) -> bool:
        """Return whether this end has reached its natural limit, or has run away."""
        close = self._limits[side] - heights[side] <= 0.002 * self._length(side, heights)
        return close or self._runs_away(side, heights[side])

    def _tolerance(self, side: int) -> float:
        return AGREEMENT * self._length(side, self._heights())

    def _is_at_limit(self, side: int) -> bool:
        return self._limits[side] - self._heights()[side] <= self._tolerance(side)

    def _lacking(self, side: int) -> int:
        """Return how many more climbs must come close to this end."""
        near = self._heights()[side] - self._tolerance(side)
        own = self.sides[side]
        return AGREEING - sum(height >= near for height in (*own.reached, own.regained))

    def _status(self, side: int) -> Status:
        """Return the verdict on this end as it stands."""
        if self._runs_away(side, self._heights()[side]):
            return "unbounded"
        confirmed = self._lacking(side) <= 0 and not self._sample.holds_transitions
        return "settled" if confirmed or self._is_at_limit(side) else "unsettled"

    def _multiplier(self, side: int) -> float | None:
        """Return the median multiplier of the climbs that came close, in the quantity's units."""
        near = self._heights()[side] - self._tolerance(side)
        found = [multiplier for height, multiplier in self.sides[side].multipliers if height >= near]
        return float(self._spread * np.median(found)) if found else None

    def ends(self) -> list[Endpoint]:
        """Return both ends as they stand, with their verdicts."""
        return [
            own.end._replace(status=self._status(side), multiplier=self._multiplier(side))
            for side, own in enumerate(self.sides)
        ]

    def scout(self, side: int, budget: float) -> list[Draws]:
        """Return landmarks inside the set, from one brief climb towards this end."""
        return self._climb(side, budget, brief=True)[1] if self._costs.affords(budget) else []

    def _wants_climb(self, side: int, budget: float, effort: int, brief: bool) -> bool:
        """Return whether this end needs another climb, and its budget can pay for it."""
        own = self.sides[side]
        made, spent = own.made, own.spent
        if self._is_final(side, self._heights()) or (made and brief) or made == effort * MOST_CLIMBS:
            return False
        if made and self._status(side) == "unsettled":
            # Go on only if the climbs that it still lacks would fit, at their mean cost so far.
            return spent * (1 + max(self._lacking(side), 1) / made) < budget
        if made < effort * LEAST_CLIMBS:
            return spent < budget
        doubted = own.rugged and not self._is_at_limit(side)
        return doubted and made < effort * DOUBTING_CLIMBS and spent < DOUBTING * budget

    def spend(self, side: int, budget: float, effort: int, one_climb: bool) -> None:
        """Make a pass of climbs to this end, until it has settled or its budget cannot pay for that.

        With `one_climb` the pass is only begun, and the next call finishes it.
        """
        if not self._costs.affords(budget):
            return
        # With too few climbs to agree, one will do, and its first steps gain most.
        brief = AGREEING * self._costs.first_stages(self._sample.components, STEPS) > budget
        own = self.sides[side]
        while self._wants_climb(side, budget, effort, brief):
            own.spent += self._climb(side, budget / 4 if brief else budget / 2, brief)[0]
            own.made += 1
            if one_climb:
                return
        own.made, own.spent = 0, 0.0

    def _kind(self, side: int, brief: bool) -> int:
        """Return the kind of the next start. A brief climb needs one that is far out already."""
        turns = _TURNS[:2] if brief else _TURNS
        kind = turns[sum(map(len, self.sides[side].heights)) % len(turns)]
        return _EXTREME if kind == _LANDMARK and not self._far[side] else kind

    def _starts(self, side: int, kind: int) -> list[Draws]:
        """Return the starts of one kind, best first."""
        if kind == _ORDINARY:
            return self._sample.ordinary
        if kind == _END:
            return [self.sides[side].end.point]
        return self._near[side] if kind == _EXTREME else self._far[side]

    def _outlook(self, side: int, climb: Climb) -> tuple[float, bool]:
        """Return the length of the set, and whether this end could still move."""
        heights = self._heights()
        heights[side] = max(heights[side], climb.best.height if climb.best else 0)
        return self._length(side, heights), not self._is_final(side, heights)

    def _stage(self, side: int, climb: Climb, steps: int) -> None:
        """Renew the components, then take steps until they stall."""
        climb.renew()
        gains = [np.inf]
        for _ in range(steps):
            gains.append(climb.step())
            length, unfinished = self._outlook(side, climb)
            if not unfinished or sum(gains[-2:]) < STALL * length:
                return

    def _climb(self, side: int, budget: float, brief: bool) -> tuple[float, list[Draws]]:
        """Make one climb from the next start, record it in its `Side`, and return its cost and its landmarks.

        It is *complete* if it came to rest after all the first stages, and only then counts towards settling
        the end. It stops sooner if it is hopelessly behind, has spent its `budget`, or has nowhere to go. Its
        landmarks are its best points inside the set, one for each stage that improved on them.
        """
        sample, own, kind = self._sample, self.sides[side], self._kind(side, brief)
        starts, results = self._starts(side, kind), own.heights[kind]
        floors = SHAKEN_FLOORS[len(results) % 2] if kind == _END else FLOORS
        m, steps = self._costs.plan(budget) if brief else (sample.components, STEPS)
        # A height that has run away must not pay for leaving the set.
        top = 2 * self._ceiling if self._limits[side] == np.inf else np.inf
        climb = Climb(
            self._surface,
            sample.region._replace(components=m),
            lambda value: np.minimum(self._height(side, value), top),
            sample.coordinates.point(starts[len(results) % len(starts)]),
            np.random.default_rng([side, kind, len(results)]),
        )
        climb.lower(floors[0])
        if kind == _END:
            climb.shake()
        else:
            climb.smooth()
        levels, path, complete = [climb.level], [], False
        for floor in floors[: STAGES if brief else None]:
            if not np.isfinite(climb.level):  # its start could not be solved
                break
            before = climb.best
            climb.lower(floor)
            self._stage(side, climb, steps)
            levels.append(max(levels[-1], climb.level))
            if climb.best and climb.best is not before:
                path.append(sample.coordinates.draw(climb.best.point))
            length, unfinished = self._outlook(side, climb)
            gain = levels[-1] - levels[-3] if len(levels) > 3 else np.inf
            behind = self._heights()[side] - AGREEMENT * length - levels[-1]
            complete = not brief and len(levels) > STAGES and gain < GAINING * length
            spent = not brief and self._costs.of(climb, m) > budget
            if complete or spent or behind > HOPELESS * gain or not (unfinished and climb.has_slope):
                break
        if np.isfinite(climb.level) and self._outlook(side, climb)[1]:
            climb.come_inside()
        height = self._offer(side, sample.coordinates.draw(climb.best.point)) if climb.best else -np.inf
        results.append(height)
        if climb.shadow_price is not None:
            own.multipliers.append([height, climb.shadow_price])
        own.rugged |= len(levels) > STAGES + 1
        if complete and kind == _END:
            own.regained = max(own.regained, height)
        elif complete:
            own.reached.append(height)
        return self._costs.of(climb, m), path

    def _offer(self, side: int, point: Draws) -> float:
        """Solve afresh at a point and return its height. Keep it if it is inside and further out."""
        fit = float(criterion(self._sample.target, point, self._solver.solve_many(point).loglik)[0])
        value = float(self._quantity.at(point)[0])
        height = self._height(side, value) if fit >= self._sample.bound and np.isfinite(value) else -np.inf
        if height > self._heights()[side]:
            self.sides[side].end = Endpoint(value, "unsettled", point, fit)
        return float(height)
