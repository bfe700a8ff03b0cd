"""Moves one quantity's ends to allow for first stages, clusters and weights, which makes them *robust*.

Let e be the point at an end, o the maximum at its distance, and lambda what a log point adds to the quantity
there, which is negative at a lower end. By the envelope theorem, a unit with the log-likelihood l moves the
end by lambda (l(e) - l(o)), and the first stages g move it by dq/dg(e) + lambda (dL/dg(e) - dL/dg(o)). The
plain end already reaches z plain errors beyond the estimate. The robust end reaches as many robust ones. Here
q is the quantity, L the whole log-likelihood, and z the normal quantile of the level.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parddc.inference.robust.first_stages import DIRECTIONS, StageGradient
from parddc.inference.robust.spread import Spread, normal_quantile
from parddc.inference.sensitivity.jobs import Result
from parddc.inference.sensitivity.question import Question, TiltedPoint
from parddc.inference.sensitivity.search import UNBOUNDED, UNCONVERGED, Goal
from parddc.inference.sensitivity.searcher import Searcher

Place = tuple[float, int]  # a distance and a side, which is 0 for the maximum


class Widened(NamedTuple):
    """Holds a robust end, and the spread that moved it there."""

    result: Result
    spread: Spread | None = None


class Widening(NamedTuple):
    """Makes robust all the `ends` of a quantity, given the `maxima` at their distances."""

    quantity: str
    maxima: Mapping[float, Result]
    ends: Mapping[Place, Result]

    def _multiplier(self, searcher: Searcher, place: Place) -> float:
        """Return an end's multiplier. Records of earlier releases lack it, so a search finds it."""
        end, (distance, side) = self.ends[place], place
        if math.isnan(end.multiplier) and end.point:
            floor = self.maxima[distance].loglik - searcher.question.drop
            goal = Goal(distance, side, floor, origin=end.estimate, most_steps=10)
            end = end._replace(multiplier=searcher.climb(self.quantity, end.point, goal).multiplier)
        # If there still is none, that of a quadratic log-likelihood serves.
        regular = abs(end.value - end.estimate) / (2 * searcher.question.drop)
        return regular if math.isnan(end.multiplier) else end.multiplier

    def _values_and_logliks(
        self, searcher: Searcher, points: Mapping[Place, TiltedPoint]
    ) -> dict[Place, np.ndarray]:
        """Return the quantity and the log-likelihood at each point."""
        found = {}
        for place, point in points.items():
            trial = searcher.fresh(self.quantity, place[0]).evaluate(point)
            found[place] = np.array([trial.value, trial.loglik] if trial else [np.nan] * 2)
        return found

    def _gradients(
        self, searcher: Searcher, points: Mapping[Place, TiltedPoint], multipliers: Mapping[Place, float]
    ) -> dict[Place, StageGradient]:
        """Return how the first stages move each end, by forward differences in the module's formula.

        `points` has the ends' and the maxima's, and `multipliers` has each end's lambda.
        """
        question, stages = searcher.question, searcher.question.sandwich.first_stages
        leading = question.leading.get(self.quantity)
        directions = stages.directions(DIRECTIONS, () if leading is None else [leading])
        slopes: dict[Place, list[float]] = {place: [] for place in multipliers}
        unmoved = self._values_and_logliks(searcher, points) if stages.rank else {}
        for model, estimands in stages.along(directions, question.estimands.only_for(self.quantity)):
            observations = question.observations.with_transitions(model)
            shifted = replace(question, model=model, observations=observations, estimands=estimands)
            moved = self._values_and_logliks(searcher.asking(shifted), points)
            for place, multiplier in multipliers.items():
                value, loglik = moved[place] - unmoved[place]
                at_maximum = (moved[place[0], 0] - unmoved[place[0], 0])[1]
                slopes[place].append((value + multiplier * (loglik - at_maximum)) / stages.step)
        return {place: directions.gradient(np.array(own)) for place, own in slopes.items()}

    def _moved(self, question: Question, place: Place, multiplier: float, spread: Spread) -> Result:
        """Return the end that lies as many robust errors beyond the estimate as the plain one does plain."""
        end, side, z = self.ends[place], place[1], normal_quantile(question.level)
        plain = spread.plain_error(z, abs(multiplier))
        reach = max(
            side * (end.value - end.estimate) + spread.quantile(question.level) * spread.se - z * plain, 0
        )
        limits = question.estimands.natural_limits(question.model, question.signs, self.quantity)
        return end._replace(value=float(np.clip(end.estimate + side * reach, *limits)))

    def __call__(self, searcher: Searcher) -> dict[Place, Widened]:
        """Return each robust end, with its spread.

        An end without a point stays as it is, and one whose influences are not finite is marked unconverged.
        A side on which the logit's robust interval is unbounded is so at every distance.
        """
        question, sandwich = searcher.question, searcher.question.sandwich
        found = {place: Widened(end) for place, end in self.ends.items()}
        points: dict[Place, TiltedPoint] = {}
        for (distance, side), end in sorted(self.ends.items()):
            if side in question.runaway.get(self.quantity, ()):
                found[distance, side] = Widened(Result(side * math.inf, UNBOUNDED, estimate=end.estimate))
            elif end.point and (maximum := self.maxima[distance].point):
                points |= {(distance, 0): maximum, (distance, side): end.point}
        multipliers = {place: place[1] * self._multiplier(searcher, place) for place in points if place[1]}
        for place, gradient in self._gradients(searcher, points, multipliers).items():
            fits = [searcher.fitted(place[0], points[own]) for own in (place, (place[0], 0))]
            ccp, theta = (np.array(part) for part in zip(*fits, strict=True))
            logs = sandwich.log_chances(ccp, theta)
            effects = multipliers[place] * sandwich.log_ratios(*logs)
            if np.isfinite(effects).all() and np.isfinite(gradient.vector).all():
                spread = sandwich.spread(effects, sandwich.reference(logs, theta), gradient)
                found[place] = Widened(self._moved(question, place, multipliers[place], spread), spread)
            else:
                found[place] = Widened(self.ends[place]._replace(status=UNCONVERGED))
        return found
