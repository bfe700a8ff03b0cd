"""Plans the tasks that find the ends of each quantity's likelihood set: their rounds and their budgets.

1. Scouts climb towards both ends of each parameter, and leave landmarks.
2. The ends of the quantity that sets the size of all parameters are found, and become landmarks too.
3. Every end gets its first climb. Tolerances are shares of a set's length, which is then roughly known.
4. Every end gets the rest of its climbs. More effort adds further passes, each a round.

A round is a list of tasks that the workers do at once. `endpoints.py` explains climbs and landmarks.
"""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from parddc import __version__
from parddc.inference.sets.endpoints import Endpoint, extreme_draws
from parddc.inference.sets.held_sign import HeldSign
from parddc.inference.sets.searched import Objectives
from parddc.inference.sets.tasks import Climbs, Record, Scout, TryOtherSign, judged_ends, worker
from parddc.model.parts.nonlinear import names_of
from parddc.parallel.rounds import Round, Workers
from parddc.store.kept_tasks import KeptTasks, digest
from parddc.support.words import plain, plural

# Work is counted in units that take about a microsecond. A short run is a trial, and gets a short search.
BUDGET = 2.5e6  # of one end at effort 1
FULL_DRAWS = 4000  # a run with fewer draws gets less than that
LEAST_BUDGET = 8e4  # with less, hardly a step could be taken, so no search starts
_FEWEST_DRAWS = 720  # a shorter run gets the search of one so long
_SCOUTING = 1.5  # budgets for the landmarks of all parameters, on each side
_ANNOUNCED = 1e7  # a search of about ten seconds or more is announced


def budget_of(n_draws: int) -> float:
    """Return what one end may spend at effort 1."""
    return BUDGET * min(max(n_draws, _FEWEST_DRAWS) / FULL_DRAWS, 1) ** 2


def _passes(effort: int) -> list[int]:
    """Return the effort of each pass. They double, so that more effort only adds to what less would do."""
    passes: list[int] = []
    while (spent := sum(passes)) < effort:
        passes.append(min(max(spent, 1), effort - spent))
    return passes


class _Plan(NamedTuple):
    """Says what each end of one quantity gets: the budget at effort 1, the passes, and the landmarks."""

    budget: float
    passes: list[int]
    landmarks: list[Record]


class EndFinder:
    """Finds the ends of the `searched` quantities on the `workers`. Finished tasks may be `kept`."""

    def __init__(self, searched: Objectives, workers: Workers, kept: KeptTasks | None) -> None:
        self._searched, self._workers, self._kept = searched, workers, kept
        self._sample, self._estimands = searched.sample, searched.estimands
        self._begin = partial(worker, searched)
        target = searched.sample.target
        unscaled = (*names_of(target.model.nonlinear), *target.standardised.restated)
        # A slope that sampling holds is reported as this multiple of the scale.
        self._multiples = {
            name: target.fixed[name]
            for name, shifts in zip(target.model.parameters, searched.normalisation.matrix, strict=True)
            if target.fixed.get(name) and not shifts.any() and name not in unscaled
        }

    def _key(self, name: str, *task: Any) -> str:
        """Return a digest of all that a task's result depends on. A quantity is known by its draws."""
        sample = self._sample
        region = sample.bound, sample.components, sample.holds_transitions, plain(sample.target.fixed)
        drawn = hashlib.sha256(self._searched.drawn(name).tobytes()).hexdigest()
        return digest(__version__, region, name, drawn, task)

    def _results(self, what: str, tasks: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
        """Do the `tasks`, which are given by key and concern these quantities."""
        threads = _threads(max(map(self._searched.cost, names), default=0))
        round = Round(what, self._begin, list(tasks.values()), threads, list(tasks))
        return self._workers.results(round, self._kept)

    def other_sign(self, held: HeldSign, budget: float, effort: int) -> tuple[bool, list[Record]]:
        """Return whether the other sign of what is `held` is ruled out, and any points that have it."""
        task = {self._key("scale", held.name, budget, effort): TryOtherSign(held, budget, effort)}
        (other,) = self._results(f"searches for the other sign of {held.name}", task, ["scale"])
        return other["ruled_out"], other["points"]

    def _share(self, name: str) -> float:
        """Return a quantity's share of a budget. The points of a curve share one."""
        scenario = quantity.scenario if (quantity := self._estimands.quantities.get(name)) else None
        return 1 / max(
            (len(c.points) for c in self._estimands.curves.values() if scenario in c.points), default=1
        )

    def _divisors(self, name: str) -> list[str]:
        """Return those of the things that a quantity is divided by which could have either sign."""
        model, signs = self._sample.target.model, self._sample.target.prior.signs
        divisors = self._estimands.divisors(model, name)
        return [divisor for divisor in divisors if not self._estimands.has_one_sign(model, signs, divisor)]

    def _landmarks(self, budget: float, first: str) -> list[Record]:
        """Return far points of the parameters. They are the same whatever else is asked."""
        every = dict.fromkeys([first, *self._sample.target.model.parameters])
        names = [
            name for name in every if name not in self._multiples and not self._searched.is_constant(name)
        ]
        own = min(budget / 4, _SCOUTING * budget / max(len(names), 1))
        if own < LEAST_BUDGET:
            return []
        scouts = [Scout(name, side, own) for name in names for side in (0, 1)]
        found = self._results("climbs for landmarks", {self._key(s.name, s): s for s in scouts}, names)
        return [path for paths in found for path in paths]

    def _climb(self, plans: Mapping[str, _Plan], what: str) -> dict[str, list[Record]]:
        """Carry out each quantity's plan, and return the records of its lower and upper `Side`.

        Each round has one task for each end, which goes on from both sides as the last round left them.
        `what` names the ends in reports of progress.
        """
        sides: dict[str, list[Record]] = {name: [] for name in plans}
        # Most plans share one long list of landmarks, which is hashed only once.
        shared = {id(plan.landmarks): plan.landmarks for plan in plans.values()}
        digests = {identity: digest(landmarks) for identity, landmarks in shared.items()}

        def advance(words: str, number: int) -> None:
            names, tasks = [name for name in plans if number < len(plans[name].passes)], {}
            for name in names:
                budget, passes, landmarks = plans[name]
                for side in (0, 1):
                    task = Climbs(name, side, budget, passes[number], sides[name], landmarks)
                    tasks[self._key(name, task._replace(landmarks=[]), digests[id(landmarks)])] = task
            results = iter(self._results(words, tasks, names))
            for name in names:
                sides[name] = [next(results), next(results)]

        advance(f"first climbs to {what}", 0)
        rounds = max((len(plan.passes) for plan in plans.values()), default=0)
        for number in range(rounds):
            advance(what if rounds == 1 else f"{what} in pass {number + 1} of {rounds}", number)
        return sides

    def _search(
        self, names: Sequence[str], budget: float, effort: int, first: str, known: Sequence[Record]
    ) -> dict[str, list[Endpoint]]:
        """Return the ends of these quantities, each of which is worth a search.

        The module's docstring has the steps, and `find` explains the arguments.
        """
        scouted = landmarks = [*self._landmarks(budget, first), *known]
        sides = {}
        if scouted and not self._searched.is_constant(first):
            sides = self._climb({first: _Plan(budget, [1], scouted)}, f"ends of {first}")
            landmarks = [*scouted, *(side["end"]["point"] for side in sides[first])]
        plans = {}
        for name in names:
            own, starts = budget * self._share(name), scouted if name == first else landmarks
            if own < LEAST_BUDGET:  # which is too small to use, and so is pooled over the effort
                plans[name] = _Plan(own * effort, [1], starts)
            elif effort > 1 or name not in sides:
                plans[name] = _Plan(own, _passes(effort), starts)
        sides |= self._climb(plans, "ends")
        return {name: judged_ends(self._searched, name, sides[name]) for name in names}

    def find(
        self,
        names: Sequence[str],
        budget: float,
        effort: int,
        first: str = "scale",
        known: Sequence[Record] = (),
    ) -> dict[str, list[Endpoint]]:
        """Return the ends of each of `names`.

        Each end may spend `effort` times the `budget`. The `first` quantity sets the size of all parameters,
        so its ends are landmarks, as the points `known` are. A quantity's divisors are searched too, since it
        is unbounded if one can be zero. A held slope takes its ends from the scale's.
        """
        needed = [*names, *(divisor for name in names for divisor in self._divisors(name))]
        leaders = dict.fromkeys("scale" if name in self._multiples else name for name in needed)
        ends = {name: extreme_draws(self._sample, self._searched.drawn(name)) for name in leaders}
        worthwhile = [
            name
            for name in leaders
            if not self._searched.is_constant(name) and effort * budget * self._share(name) >= LEAST_BUDGET
        ]
        if effort * budget * sum(map(self._share, worthwhile)) >= _ANNOUNCED:
            logging.getLogger("parddc").info(
                "Searching for the ends of %s. --quantity picks fewer, and --effort 0 none.",
                plural(len(worthwhile), "likelihood set"),
            )
        if worthwhile:
            ends |= self._search(worthwhile, budget, effort, first, known)
        for name in (name for name in needed if name in self._multiples):
            multiple = self._multiples[name]
            pair = [end.times(multiple) for end in ends["scale"]]
            ends[name] = pair if multiple > 0 else pair[::-1]
        return {name: self._judged(name, ends) for name in names}

    def _judged(self, name: str, ends: Mapping[str, list[Endpoint]]) -> list[Endpoint]:
        """Return a quantity's ends, with the verdicts that need no search of its own."""
        if self._searched.is_constant(name):
            # Declared outcomes are analytic, but one written in Python may jump beyond the draws.
            may_jump = self._estimands.in_python(name)
            return [end._replace(status="unsettled" if may_jump else "settled") for end in ends[name]]
        for divisor in self._divisors(name):
            low, high = (end.value for end in ends[divisor])
            if low * high < 0:
                return [end._replace(status="unbounded") for end in ends[name]]
        return ends[name]


def _threads(cost: float) -> int:
    """Return the threads that pay. A small model's search is mostly Python, where they only wait."""
    return 1 + int(cost / 15)
