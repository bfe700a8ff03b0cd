"""Runs local searches from several starts.

Where the shocks can be spiky, the likelihood has long ridges with ripples, along which a local search crawls
or stops. So further searches start from parameters that extrapolate the progress so far, by steps that grow
until one fails, and fit the shocks anew. If distance is then left over, they widen the points' law, beside
which the Gumbel noise counts for less. These searches are short, and only the best is taken to the end.

With two choices it may still stall, since a spike cannot slide onto points that have lost all their weight.
So it goes on from blurred weights, and has converged only once that gains nothing.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parddc.inference.sensitivity.question import Question, TiltedPoint
from parddc.inference.sensitivity.search import CONVERGED, UNBOUNDED, UNCONVERGED, Found, Goal, search
from parddc.inference.sensitivity.surface import TiltedSurface, Trial

_SHORT = 25  # steps of a search that explores
_MOST_EXTRAPOLATIONS = 3  # for each start
_MOST_STRETCHES = 6  # each of which widens the law by half
_MOST_BLURS = 100
_AFTER_BLUR = 60  # steps of the search that follows each blur
_GAIN = 2e-3  # that counts: of the log-likelihood, or as a share of an end's way from the estimate


def _objective(trial: Trial | None, goal: Goal) -> float:
    """Return the objective at a trial."""
    if trial is None:
        return -math.inf
    return goal.side * trial.value if goal.side else trial.loglik


class Searcher:
    """Makes the searches of one thread. It calls `tick` at every step, and keeps the last two surfaces."""

    def __init__(self, question: Question, tick: Callable[[], None] = lambda: None) -> None:
        self.question, self._tick, self._steps = question, tick, 0
        self.stalls = 0  # that its searches have met; see `TiltedSurface.stalls`
        self._surfaces: dict[tuple[str | None, bool], TiltedSurface] = {}

    def fresh(self, name: str | None, distance: float) -> TiltedSurface:
        """Return the surface of a quantity, with no memory of earlier searches."""
        key = name, not distance
        surface = self._surfaces.pop(key, None) or TiltedSurface(self.question, *key)
        self._surfaces = dict([*self._surfaces.items(), (key, surface)][-2:])
        surface.forget()
        return surface

    def asking(self, question: Question) -> "Searcher":
        """Return a searcher for another question. Making it counts as a step."""
        self._tick()
        return type(self)(question, self._tick)

    def fitted(self, distance: float, point: TiltedPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the choice probabilities and the reported parameters at a point; NaN if it is unsolved."""
        surface = self.fresh(None, distance)
        if (trial := surface.evaluate(point)) is None:
            return np.full(self.question.model.shape, np.nan), self.question.theta
        return surface.choice_probabilities(), self.question.frames(trial.z[None]).theta[0]

    def logit(self, distance: float) -> TiltedPoint:
        """Return the logit fit, on the points of this distance."""
        count = len(self.question.support_at(distance).weights)
        return TiltedPoint(np.zeros(self.question.axes.shape[1]), np.zeros(count))

    def climb(self, name: str | None, start: TiltedPoint, goal: Goal) -> Found:
        """Make one local search."""
        surface = self.fresh(name, goal.distance)
        before = surface.stalls
        found = search(surface, start, goal, self._tick)
        self.stalls += surface.stalls - before
        self._steps += found.steps
        return found

    def _from(self, name: str | None, t: np.ndarray, goal: Goal, u: np.ndarray | None = None) -> Found:
        """Make a short search from the parameters `t` and the log tilt `u`, by default the logit's.

        The shocks alone are fitted first. For an end, parameters and shocks are then fitted together until
        the data allow them. The result has no trial if they never do.
        """
        fit = Goal(goal.distance, enough=goal.floor if goal.side else math.inf, most_steps=_SHORT)
        start = TiltedPoint(t, self.logit(goal.distance).u if u is None else u)
        found = self.climb(None, start, fit._replace(holds_parameters=True))
        if found.trial and goal.side:
            found = self.climb(None, found.trial.point, fit)
        if not found.trial or found.trial.loglik < goal.floor:
            return Found(None, UNCONVERGED, 0)
        return self.climb(name, found.trial.point, goal._replace(most_steps=_SHORT))

    def explore(self, name: str | None, start: TiltedPoint, goal: Goal) -> Found:
        """Return the best of the searches that the module's docstring describes, with the steps of all.

        `name` is the quantity, or None in a search for the greatest log-likelihood.
        """
        before, restarts = self._steps, bool(goal.distance) and self.question.starts > 1
        best = self.climb(name, start, goal._replace(most_steps=_SHORT) if restarts else goal)
        if restarts:
            best = self._extrapolate(name, start, goal, best) if best.trial else best
            if best.status == UNCONVERGED:
                last = self.climb(name, best.last or start, goal)
                best = last if last.trial or not best.trial else best
        if goal.distance and self.question.model.n_choices == 2 and best.status != UNBOUNDED:
            best = self._blur_and_climb(name, goal, best)
        return best._replace(steps=self._steps - before)

    def _blur_and_climb(self, name: str | None, goal: Goal, best: Found) -> Found:
        """Climb on from blurred weights, with a narrower blur whenever one loses ground.

        It has converged once a blur leads back to the same objective. If the blurs run out of widths first,
        the best search is taken to its end.
        """
        support, origin = self.question.support, goal.origin or 0
        widths = [1, support.smoothness, support.smoothness / 2]
        for _ in range(_MOST_BLURS):
            if not (best.trial and widths):
                break
            start = TiltedPoint(best.trial.point.t, support.blurred(best.trial.point.u, widths[0]))
            found = self.climb(name, start, goal._replace(most_steps=_AFTER_BLUR))
            if not found.trial:  # it never got back within the constraints, so fit the data first
                found = self._from(name, start.t, goal, start.u)
            if found.status == UNBOUNDED:
                return found
            gain = _objective(found.trial, goal) - _objective(best.trial, goal)
            least = _GAIN * (abs(best.trial.value - origin) + 1e-6 * best.trial.size if goal.side else 1)
            if gain > least:
                best = found
            elif gain >= -least and found.status == best.status == CONVERGED:
                return found if gain > 0 else best
            else:
                del widths[0]
        else:
            return best._replace(status=UNCONVERGED)
        if best.trial and best.status == UNCONVERGED:
            last = self.climb(name, best.last or best.trial.point, goal)
            return last if last.trial else best
        return best

    def _extrapolate(self, name: str | None, start: TiltedPoint, goal: Goal, best: Found) -> Found:
        """Restart from the logit's parameters, from extrapolated ones, and from wider shocks.

        `best` is the search so far from `start`, and the best of all is returned.
        """
        objective, starts = partial(_objective, goal=goal), self.question.starts
        origin = goal.side * (goal.origin or 0)
        if goal.side and best.status != UNBOUNDED:  # an end may lie on the logit's side of the maximum
            found = self._from(name, 0 * start.t, goal)
            best = (
                found if found.status == UNBOUNDED or objective(found.trial) > objective(best.trial) else best
            )
        assert best.trial
        failures, stride = 0, best.trial.point.t - start.t
        for _ in range(_MOST_EXTRAPOLATIONS * starts):
            if failures == starts - 1 or best.status == UNBOUNDED or not best.trial:
                break
            found = self._from(name, best.trial.point.t + stride, goal)
            gain = objective(found.trial) - objective(best.trial)
            if found.trial and gain > (0.01 * (objective(best.trial) - origin) if goal.side else 0.01):
                stride = 1.5 * (found.trial.point.t - best.trial.point.t)
            else:
                stride = stride * (0.4 if failures % 2 == 0 else -1)  # shorten it, then turn it round
                failures += 1
            best = found if gain > 0 or found.status == UNBOUNDED else best
        for _ in range(_MOST_STRETCHES if self.question.model.n_choices == 2 else 0):
            if best.status == UNBOUNDED or not best.trial or best.trial.distance > 0.9 * goal.distance:
                break
            found = self._from(
                name, best.trial.point.t, goal, self.question.support.stretched(best.trial.point.u)
            )
            if objective(found.trial) <= objective(best.trial):
                break
            best = found
        return best
