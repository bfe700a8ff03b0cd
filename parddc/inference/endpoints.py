"""Endpoints of the likelihood set: the extreme draws, pushed outwards, each with a verdict.

An endpoint is *settled* when its climb has stalled and two challenges have failed to move it by TOLERANCE
of its distance from the posterior median: a climb with one more mixture component, and a climb from another
draw. It *looks unbounded* once it has gone RUNAWAY times the quantity's size. Otherwise it is *unsettled*.
Whatever the verdict, the value is attained at a point inside the set. Work is counted in points evaluated,
so results do not depend on the clock or on the number of cores.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from parddc.inference.climb import Request, Summit, Values, climb
from parddc.inference.likelihood_set import Cells, Coordinates, Position
from parddc.inference.lockstep import Budget, Search, run_searches
from parddc.models.mixture import Draws
from parddc.sampler.target import Target

TOLERANCE = 0.01
RUNAWAY = 1000.0
MARGIN = 0.002  # steps aim this share of the set's depth above its bound
LEG = 25  # steps of one climb
CHALLENGE_LEG = 12  # steps that a climb from another draw gets to catch up
NEWCOMERS, PROBE_WEIGHT, NEW_WEIGHT = 24, 1e-4, 0.01

Status = Literal["settled", "unsettled", "unbounded"]
Evaluate = Callable[[Draws, Sequence[str]], Mapping[str, np.ndarray]]


class Endpoint(NamedTuple):
    """A `value`, the parameters that attain it, and the criterion there."""

    value: float
    status: Status
    point: Draws
    criterion: float


@dataclass(frozen=True)
class Sample:
    """The draws inside the likelihood set, with their criterion and quantities, and the largest m allowed."""

    target: Target
    draws: Draws
    criterion: np.ndarray
    values: Mapping[str, np.ndarray]
    bound: float
    most_components: int


class _Found(NamedTuple):
    summit: Summit
    point: Draws
    criterion: float
    values: dict[str, float]


def extreme_draws(sample: Sample, name: str) -> list[Endpoint]:
    """The range of a quantity over the draws."""
    values = sample.values[name]
    return [
        Endpoint(float(values[row]), "unsettled", sample.draws.take(np.array([row])), sample.criterion[row])
        for row in (np.nanargmin(values), np.nanargmax(values))
    ]


def push_out(
    sample: Sample, names: Sequence[str], evaluate: Evaluate, work: int
) -> dict[str, list[Endpoint]]:
    """Both endpoints of each of `names`, from about `work` evaluated points."""
    explorer = _Explorer(sample, names, evaluate)
    leaders = _leaders({name: sample.values[name] for name in names})
    ends = {
        (name, sign): _End(explorer, name, sign)
        for name in names
        for sign in (-1, 1)
        if leaders.get(name) == (name, 1)
    }
    run_searches(list(ends.values()), explorer.evaluate, work, sample.target.model)
    found = {name: extreme_draws(sample, name) for name in names}
    for name, (leader, direction) in leaders.items():
        for side, sign in enumerate((-1, 1)):
            end = ends[leader, sign * direction]
            best = max(explorer.found, key=lambda f: _finite(sign * f.values[name]), default=None)
            if best and sign * best.values[name] > sign * found[name][side].value:
                found[name][side] = Endpoint(best.values[name], "unsettled", best.point, best.criterion)
            # Judged at the point reported, which another quantity's search may have found.
            height = _End(explorer, name, sign).height(found[name][side].value)
            found[name][side] = found[name][side]._replace(status=end.status(float(height)))
    return found


def _finite(value: float) -> float:
    return value if np.isfinite(value) else -np.inf


def _leaders(values: Mapping[str, np.ndarray]) -> dict[str, tuple[str, int]]:
    """For each quantity that varies, the first of which it is a fixed multiple, and that multiple's sign."""
    leaders, shapes = {}, {}
    for name, draws in values.items():
        if not np.isfinite(draws).any() or np.ptp(draws[np.isfinite(draws)]) <= 1e-12 * np.nanmax(abs(draws)):
            continue
        shape = draws / np.nanmax(abs(draws))
        leaders[name] = next(
            (
                (other, sign)
                for other in shapes
                for sign in (1, -1)
                if abs(shape[0] - sign * shapes[other][0]) < 1e-9
                and np.allclose(shape, sign * shapes[other], 0, 1e-10)
            ),
            (name, 1),
        )
        if leaders[name][0] == name:
            shapes[name] = shape
    return leaders


class _Explorer:
    """What all searches share: the set, and the summits found in it so far."""

    def __init__(self, sample: Sample, names: Sequence[str], evaluate: Evaluate) -> None:
        self.sample, self._names, self._quantities = sample, names, evaluate
        self.cells = Cells(sample.target)
        self.coordinates = Coordinates(sample.target, sample.draws)
        self.margin = MARGIN * (sample.criterion.max() - sample.bound)
        self.found: list[_Found] = []

    def evaluate(
        self, draws: Draws, names: Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray, Mapping[str, np.ndarray]]:
        probabilities, criterion = self.cells(draws)
        return probabilities, criterion - self.sample.bound, self._quantities(draws, names)

    def keep(self, summit: Summit) -> None:
        """Evaluate every quantity at a summit, since it may be an extreme of others too."""
        point = self.coordinates.draws(summit.position, summit.position.x[None])
        _, slack, values = self.evaluate(point, self._names)
        if slack[0] >= 0:
            at_point = {name: float(values[name][0]) for name in self._names}
            self.found.append(_Found(summit, point, self.sample.bound + float(slack[0]), at_point))


class _End(Search):
    """The search for one endpoint. It maximises `height`: the distance from the median, in half ranges."""

    def __init__(self, explorer: _Explorer, name: str, sign: int) -> None:
        self._explorer, self.name, self._sign = explorer, name, sign
        values = explorer.sample.values[name]
        self._rows = np.flatnonzero(np.isfinite(values))
        self._centre, self._spread = np.median(values[self._rows]), np.ptp(values[self._rows]) / 2
        self._ceiling = RUNAWAY * (1 + abs(self._centre) / self._spread)
        self._confirmed = -np.inf

    def height(self, value: np.ndarray | float) -> np.ndarray:
        return np.asarray(self._sign * (value - self._centre) / self._spread)

    def draws(self, request: Request) -> Draws:
        return self._explorer.coordinates.draws(*request)

    def status(self, height: float) -> Status:
        """The verdict on an endpoint at this height."""
        if height >= self._ceiling:
            return "unbounded"
        held = self._explorer.coordinates.holds_transitions
        return "unsettled" if held or _beats(height, self._confirmed) else "settled"

    def steps(self, budget: Budget) -> Generator[Request, Values, None]:
        starts = self._starts()
        random = np.random.default_rng(0)
        leader = yield from self._climb(next(starts), budget, LEG)
        challenges = 0
        while budget.left > 0 and leader.value < self._ceiling:
            rival = max(self._explorer.found, key=self._height_at, default=None)
            challenge = False
            if rival and _beats(self._height_at(rival), leader.value):
                summit = yield from self._climb(rival.summit.position, budget, LEG)
            elif challenges == 2:
                self._confirmed = leader.value
                return
            elif np.isfinite(leader.value) and not leader.stalled:
                summit = yield from self._climb(leader.position, budget, LEG)
                if summit.value <= leader.value and not summit.stalled:
                    return
            elif (
                challenges == 0
                and leader.stalled
                and leader.position.m < self._explorer.sample.most_components
            ):
                start = yield from self._with_newcomer(leader, random)
                summit, challenge = (yield from self._climb(start, budget, LEG)), True
            elif start := next(starts, None):
                summit, challenge = (yield from self._climb(start, budget, CHALLENGE_LEG)), True
            else:
                return
            if _beats(summit.value, leader.value):
                leader, challenges = summit, 0
            elif not challenge:
                leader = summit
            elif budget.left > 0 and leader.stalled:
                challenges += 1

    def _height_at(self, found: _Found) -> float:
        return _finite(float(self.height(found.values[self.name])))

    def _climb(self, start: Position, budget: Budget, most: int) -> Generator[Request, Values, Summit]:
        def go_on(steps: int, height: float) -> bool:
            return steps < most and height < self._ceiling and budget.left > 0

        summit = yield from climb(self._explorer.cells, start, self._explorer.margin, go_on)
        self._explorer.keep(summit)
        return summit

    def _starts(self) -> Iterator[Position]:
        """The extreme draws of separate stretches of the run, so that they are not neighbours."""
        sample = self._explorer.sample
        heights = self.height(sample.values[self.name])
        stretches = np.array_split(self._rows, min(len(self._rows), 16))
        best = [rows[heights[rows].argmax()] for rows in stretches]
        for row in sorted(best, key=lambda row: -heights[row]):
            yield self._explorer.coordinates.position(sample.draws, row)

    def _with_newcomer(
        self, summit: Summit, random: np.random.Generator
    ) -> Generator[Request, Values, Position]:
        """`summit` with the one of several random components that promises most at a small weight."""
        x, m, transitions = summit.position
        present = self._explorer.coordinates.components(x[None])[0]
        newcomers = present[random.integers(m, size=NEWCOMERS)]
        newcomers[:, 1] = random.uniform(-3, 1, NEWCOMERS)
        newcomers[:, 2:] += random.normal(size=newcomers[:, 2:].shape) * random.choice(
            [0.3, 1.5], (NEWCOMERS, 1)
        )
        total = np.logaddexp.reduce(present[:, 0])
        newcomers[:, 0] = total + np.log(PROBE_WEIGHT)
        grown = np.hstack([np.tile(x, (NEWCOMERS, 1)), newcomers])
        start = Position(grown[0], m + 1, transitions)
        there = yield Request(start, grown)
        promise = summit.pull * there.value + there.slack
        best = grown[np.where(np.isfinite(promise), promise, -np.inf).argmax()]
        best[len(x)] = total + np.log(NEW_WEIGHT)
        return start._replace(x=best)


def _beats(height: float, other: float) -> bool:
    return height > other + TOLERANCE * max(height, 1)
