"""Defines the independent jobs of an analysis. A result depends on the question and the job alone.

At each distance from the logit, a `Maximum` finds the best fit. An `End` then finds a quantity's least or
greatest value among the points whose log-likelihood is within `Question.drop` of that. A job's `name`
identifies its stored result.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from parddc.inference.sensitivity.question import TiltedPoint
from parddc.inference.sensitivity.search import CONVERGED, UNBOUNDED, UNCONVERGED, Found, Goal
from parddc.inference.sensitivity.searcher import Searcher
from parddc.inference.sensitivity.surface import Trial

_SAME_POINT = 0.01  # log odds within which two searches have found one maximum
# Shares of a denominator's estimate
_PAST_ZERO = 1e-3  # so far beyond zero, it has changed its sign
_NEAR_ZERO = 1e-4  # so near, one that cannot change its sign has vanished


class Result(NamedTuple):
    """Says where a job ended. For a breakdown, `value` is the distance."""

    value: float
    status: str
    steps: int = 0
    estimate: float = math.nan  # the quantity where the search began
    loglik: float = math.nan
    point: TiltedPoint | None = None
    multiplier: float = math.nan  # see `Found`
    others: tuple[TiltedPoint, ...] = ()  # of a maximum: other local maxima that the data do not reject
    stalls: int = 0  # points of the search at which a counterfactual's equilibrium could not be followed


class Maximum(NamedTuple):
    """Finds the greatest log-likelihood within a distance, from the logit fit or a `start`.

    It also climbs from the logit's other maxima, if hidden types give it any.
    """

    distance: float
    start: TiltedPoint | None = None

    @property
    def name(self) -> str:
        return f"maximum {self.distance!r}" + (" again" if self.start else "")

    def __call__(self, searcher: Searcher) -> Result:
        logit, goal = searcher.logit(self.distance), Goal(self.distance)
        starts = [self.start or logit, *(logit._replace(t=t) for t in searcher.question.rival_starts)]
        searches = [searcher.explore(None, start, goal) for start in starts]
        steps = sum(found.steps for found in searches)
        reached = [(found.trial, found.status) for found in searches if found.trial]
        if not reached:
            return Result(math.nan, UNCONVERGED, steps)
        (best, status), *lower = sorted(reached, key=lambda pair: -pair[0].loglik)
        points = [best.point]
        for trial, _ in lower:
            is_new = all(np.linalg.norm(trial.point.t - point.t) > _SAME_POINT for point in points)
            if is_new and trial.loglik > best.loglik - searcher.question.drop:
                points.append(trial.point)
        return Result(
            best.loglik, status, steps, loglik=best.loglik, point=best.point, others=tuple(points[1:])
        )


class End(NamedTuple):
    """Finds a quantity's least (`side` -1) or greatest value, from its distance's `maximum`.

    The parameters that fit may lie in several pieces, so it starts from that maximum's `others` too.
    """

    quantity: str
    distance: float
    side: int
    maximum: Result

    @property
    def name(self) -> str:
        return f"{self.quantity} {self.distance!r} {self.side}"

    def _divides_by_zero(self, searcher: Searcher, start: TiltedPoint, goal: Goal) -> str | None:
        """Return `UNBOUNDED` if a denominator can vanish, and `UNCONVERGED` if that is in doubt.

        Each denominator is pushed towards zero under the constraints of `goal`. One that cannot change its
        sign need only come near zero, and then makes the end unbounded only on the side of the quantity's
        sign there. The result is None if all stay clear of zero.
        """
        question, doubt = searcher.question, None
        model, estimands = question.model, question.estimands
        for name in estimands.divisors(model, self.quantity):
            if not (here := searcher.fresh(name, self.distance).evaluate(start)):
                continue
            side, gap = (1 if here.value < 0 else -1), abs(here.value)
            found = searcher.climb(name, start, goal._replace(side=side, enough=_PAST_ZERO * gap))
            left = -side * found.trial.value if found.trial else gap
            one_sided = estimands.has_one_sign(model, question.signs, name)
            if found.status == UNBOUNDED or (left <= 0 and not one_sided):
                return UNBOUNDED
            unit = (
                np.linalg.norm(question.axes[model.parameters.index(name)]) if name in model.parameters else 0
            )
            if one_sided and found.trial and left <= _NEAR_ZERO * max(gap, float(unit)):
                there = searcher.fresh(self.quantity, self.distance).evaluate(found.trial.point)
                if there is None or self.side * there.value > 0:
                    return UNBOUNDED
            doubt = UNCONVERGED if found.status == UNCONVERGED else doubt
        return doubt

    def _moves_elsewhere(self, searcher: Searcher, first: Trial, goal: Goal) -> bool:
        """Return whether the quantity is further out than at `first` once some parameter is pushed to an end.

        A quantity without a slope, such as a step function, gives its own search nothing to follow.
        """
        model = searcher.question.model
        for name, side in product((name for name in model.parameters if name not in model.known), (-1, 1)):
            end = searcher.climb(name, first.point, goal._replace(side=side, most_steps=10)).trial
            there = end and searcher.fresh(self.quantity, self.distance).evaluate(end.point)
            if there and self.side * (there.value - first.value) > 1e-6 * max(first.size, there.size):
                return True
        return False

    def _furthest(self, searcher: Searcher, start: TiltedPoint, goal: Goal) -> Found:
        """Return the best of the searches from each maximum. It has converged only if all have."""
        searches = [searcher.explore(self.quantity, each, goal) for each in (start, *self.maximum.others)]
        best = max(searches, key=lambda found: self.side * found.trial.value if found.trial else -math.inf)
        statuses = {found.status for found in searches}
        status = next(status for status in (UNBOUNDED, UNCONVERGED, CONVERGED) if status in statuses)
        return best._replace(status=status, steps=sum(found.steps for found in searches))

    def __call__(self, searcher: Searcher) -> Result:
        if (start := self.maximum.point) is None:
            return Result(math.nan, UNCONVERGED)
        surface = searcher.fresh(self.quantity, self.distance)
        before = surface.stalls
        if (first := surface.evaluate(start)) is None:
            return Result(math.nan, UNCONVERGED, stalls=surface.stalls - before)
        before = searcher.stalls
        return self._search(searcher, start, first)._replace(stalls=searcher.stalls - before)

    def _search(self, searcher: Searcher, start: TiltedPoint, first: Trial) -> Result:
        """Return the end, from the maximum's point and what holds there."""
        side = self.side
        goal = Goal(self.distance, side, self.maximum.loglik - searcher.question.drop)
        if (verdict := self._divides_by_zero(searcher, start, goal)) == UNBOUNDED:
            return Result(side * math.inf, UNBOUNDED, estimate=first.value)
        divides = bool(searcher.question.estimands.divisors(searcher.question.model, self.quantity))
        best = self._furthest(searcher, start, goal._replace(origin=first.value, divides=divides))
        if best.status == UNBOUNDED:
            return Result(side * math.inf, UNBOUNDED, best.steps, first.value)
        trial = best.trial or first
        has_not_moved = abs(trial.value - first.value) <= 1e-8 * first.size
        if has_not_moved and self._moves_elsewhere(searcher, first, goal):
            verdict = UNCONVERGED
        status = best.status if self.maximum.status == CONVERGED and not verdict else UNCONVERGED
        return Result(
            trial.value, status, best.steps, first.value, trial.loglik, trial.point, best.multiplier
        )
