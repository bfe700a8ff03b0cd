"""Runs an analysis in four rounds of jobs: the maxima, the ends, their robust versions, the breakdowns.

The greatest log-likelihood grows with the distance, so intervals need not be nested. What is reported at a
distance is the union over it and the smaller ones, which always include zero.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from parddc.errors import InputError
from parddc.inference.diagnostics.fit import FitCheck, check_fit
from parddc.inference.robust.spread import Spread
from parddc.inference.sensitivity.breakdown import Breakdown
from parddc.inference.sensitivity.jobs import End, Maximum, Result
from parddc.inference.sensitivity.question import Question, reported_shocks
from parddc.inference.sensitivity.search import CONVERGED, UNBOUNDED, UNCONVERGED
from parddc.inference.sensitivity.searcher import Searcher
from parddc.inference.sensitivity.widening import Widening
from parddc.model.model import Model
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.shocks.logit_mixture import FAMILY, LogitMixture
from parddc.support.checks import as_list, is_number, number
from parddc.support.words import quoted, suggest

DISTANCES = (0, 0.01, 0.03, 0.1, 0.3, 1)
LEAST_DISTANCE = 1e-8  # above zero
MOST_DISTANCE = 100
MOST_DISTANCES = 100  # in one request
SIDES = {"lower": -1, "upper": 1}
_MARGIN = 1e-3  # an end this near a threshold, as a share of the estimate's gap, may have reached it

Job = Maximum | End | Widening | Breakdown
Do = Callable[[Sequence[Job]], list[Any]]


class Request(NamedTuple):
    """Holds the distances in order, and each quantity with its threshold, if it has one."""

    distances: list[float]
    thresholds: dict[str, float | None]

    @classmethod
    def checked(
        cls, model: Model, estimands: Estimands, quantities: Any, distances: Any, thresholds: Any
    ) -> "Request":
        """Return the request that these arguments of `sensitivity` make, or refuse them."""
        distances = as_list(distances)
        for x in distances:
            if not (is_number(x) and (x == 0 or LEAST_DISTANCE <= x <= MOST_DISTANCE)):
                raise InputError(
                    f"A distance must be 0, or from {LEAST_DISTANCE} to {MOST_DISTANCE}, not {quoted(x)}."
                )
        if not 1 <= len(distances) <= MOST_DISTANCES:
            raise InputError(f"Give 1 to {MOST_DISTANCES} distances, not {len(distances)}.")
        if not isinstance(thresholds, Mapping | None):
            raise InputError(
                f"thresholds must be a dictionary of numbers by quantity, not {quoted(thresholds)}."
            )
        thresholds = thresholds or {}
        known = [
            *model.parameters,
            *(x for x in Quantities(model, estimands, FAMILY).computable if x != "theta"),
        ]
        asked = _default_quantities(model, estimands, known) if quantities is None else as_list(quantities)
        found: dict[str, float | None] = {}
        for name in (name for each in asked for name in _named(each, estimands, known)):
            is_change = name in estimands.quantities and estimands.quantities[name].is_change
            found[name] = 0.0 if is_change or name in model.parameters else None
        for name, value in thresholds.items():
            found |= dict.fromkeys(_named(name, estimands, known), number(value, f"The threshold of {name}"))
        if not found:
            raise InputError("There is no quantity to bound. Name an outcome, a change or a free parameter.")
        return cls(sorted({abs(float(x)) for x in distances}), found)

    @property
    def grid(self) -> list[float]:
        """The distances at which ends are found."""
        return sorted({0.0, *self.distances})


def _named(name: Any, estimands: Estimands, known: list[str]) -> list[str]:
    """Return the quantities that a user's name stands for. The name of a path stands for several."""
    if isinstance(name, str) and name in known:
        return [name]
    if found := [each for each in estimands.named(name) if each in known]:
        return found
    raise InputError(f"There is no quantity {quoted(name)}. {suggest(name, known)}")


def _default_quantities(model: Model, estimands: Estimands, known: list[str]) -> list[str]:
    """Return the leading answers, or the changes along curves if those are all, or else the parameters."""
    leading = [name for name in estimands.leading() if name in known]
    if not any(map(estimands.scenarios_of, leading)):
        single = (each for name, each in estimands.quantities.items() if name not in estimands.on_paths)
        leading = [each.name for each in single if each.is_change and each.name in known] or leading
    return leading or [name for name in model.parameters if name not in model.known]


def maxima(grid: Sequence[float], do: Do) -> dict[float, Result]:
    """Return the maximum at each distance. One that falls short of the last is sought again from there."""
    found = dict(zip(grid[::-1], do([Maximum(x) for x in grid[::-1]]), strict=True))
    for smaller, distance in pairwise(grid[1:]):
        if not found[distance].loglik >= found[smaller].loglik - 1e-3 and found[smaller].point:
            (found[distance],) = do([Maximum(distance, found[smaller].point)])
    return found


def end_jobs(names: Iterable[str], best: Mapping[float, Result]) -> list[End]:
    """Return the jobs of all ends, the slowest first."""
    return [
        End(name, x, side, best[x])
        for x in sorted(best, reverse=True)
        for name in names
        for side in SIDES.values()
    ]


class Bound(NamedTuple):
    """Holds one end of the union at some distance, and the `result` at the `distance` that attains it."""

    value: float
    status: str
    distance: float
    result: Result


def _union(results: Mapping[float, Result], side: int) -> dict[float, Bound]:
    """Return at each distance the furthest of the ends at it and at smaller ones."""
    found, best = {}, None
    for distance, result in sorted(results.items()):
        if best is None or math.isnan(best.value) or side * result.value > side * best.value:
            best = Bound(result.value, result.status, distance, result)
        unsure = result.status == UNCONVERGED and best.status != UNBOUNDED
        found[distance] = best._replace(status=UNCONVERGED) if unsure else best
    return found


class BoundsCurve(NamedTuple):
    """Holds one quantity's results. `ends` are by side and distance. A `breakdown` may be infinite."""

    estimates: dict[float, float]
    ends: dict[int, dict[float, Bound]]
    threshold: float | None
    breakdown: Result | None = None


def _breakdown(name: str, curve: BoundsCurve, robust: bool) -> Breakdown | Result | None:
    """Return the job that finds the least distance at which the bounds reach the curve's threshold.

    No job is needed if they reach it at zero or at none of the distances, and the result is then 0 or
    infinity. It is None without a threshold or an estimate.
    """
    if (threshold := curve.threshold) is None or math.isnan(curve.estimates[0]):
        return None
    side = 1 if curve.estimates[0] < threshold else -1
    threshold += _MARGIN * (curve.estimates[0] - threshold)
    inside, status = None, CONVERGED
    for distance, end in curve.ends[side].items():
        if side * (end.value - threshold) >= 0:
            if not inside:
                return Result(0.0, status)
            return Breakdown(name, side, threshold, inside, (distance, end.value), robust)
        inside, status = (distance, end.value), end.status
    return Result(math.inf, status)


class Analysis(NamedTuple):
    """Holds all that was found: the maxima, and each quantity's plain and robust curve."""

    question: Question
    request: Request
    maxima: dict[float, Result]
    curves: dict[str, BoundsCurve]
    robust: dict[str, BoundsCurve]
    spreads: dict[str, dict[tuple[float, int], Spread | None]]  # behind each robust end, by distance and side
    stalls: dict[str, dict[float, int]]  # by quantity and distance, where there were any; see `Result`

    def behind(self, bound: Bound) -> tuple[np.ndarray, LogitMixture, float] | None:
        """Return the reported parameters and shocks that attain an end, and their scale factor; or None."""
        if (point := bound.result.point) is None:
            return None
        support = self.question.support_at(bound.distance)
        weights = support.tilted(point.u)[0]
        frames = self.question.frames(np.r_[point.t, support.moments(weights)[0]][None])
        return (
            frames.theta[0],
            reported_shocks(support, weights, frames.scale[0], frames.offsets[0]),
            frames.scale[0],
        )

    def checks_of_fit(self) -> dict[float, FitCheck]:
        """Return the checks of the best fit at each distance that has one."""
        searcher, question = Searcher(self.question), self.question
        fits = {x: searcher.fitted(x, best.point) for x, best in sorted(self.maxima.items()) if best.point}
        return {x: check_fit(question.model, question.data, *fit) for x, fit in fits.items()}

    def error_of_points(self) -> float:
        """Return how far the logit's log-likelihood on the points is from the exact one."""
        searcher = Searcher(self.question)
        exact, near = (searcher.fresh(None, x).evaluate(searcher.logit(x)) for x in (0, 1))
        return abs(exact.loglik - near.loglik) if exact and near else math.inf


def _curve(ends: Mapping[tuple[float, int], Result], threshold: float | None) -> BoundsCurve:
    """Return a quantity's curve from its ends, by distance and side."""
    distances = sorted({distance for distance, _ in ends})
    unions = {side: _union({x: ends[x, side] for x in distances}, side) for side in SIDES.values()}
    return BoundsCurve({x: ends[x, 1].estimate for x in distances}, unions, threshold)


def _with_breakdowns(curves: Sequence[tuple[str, BoundsCurve, bool]], do: Do) -> list[BoundsCurve]:
    """Return each curve with its breakdown, from its quantity's name, itself and whether it is robust."""
    found: list[Any] = [_breakdown(*each) for each in curves]
    open_ = {index: job for index, job in enumerate(found) if isinstance(job, Breakdown)}
    for (index, job), result in zip(open_.items(), do(list(open_.values())), strict=True):
        unsure = curves[index][1].ends[job.side][job.inside[0]].status == UNCONVERGED
        found[index] = result._replace(status=UNCONVERGED) if unsure else result
    return [curve._replace(breakdown=result) for (_, curve, _), result in zip(curves, found, strict=True)]


def analyse(question: Question, request: Request, do: Do) -> Analysis:
    """Find everything that was requested, with `do` to carry out each round."""
    best, names = maxima(request.grid, do), list(request.thresholds)
    jobs = end_jobs(names, best)
    ends: dict[str, dict[tuple[float, int], Result]] = {name: {} for name in names}
    for job, result in zip(jobs, do(jobs), strict=True):
        ends[job.quantity][job.distance, job.side] = result
    stalls: dict[str, dict[float, int]] = {}
    for name, own in ends.items():
        counts = {x: sum(own[x, side].stalls for side in SIDES.values()) for x in request.grid}
        if any(counts.values()):
            stalls[name] = {x: count for x, count in counts.items() if count}
    widened = do([Widening(name, best, ends[name]) for name in names])
    pairs, spreads = [], {}
    for (name, threshold), moved in zip(request.thresholds.items(), widened, strict=True):
        plain = _curve(ends[name], threshold)
        robust = _curve({place: end.result for place, end in moved.items()}, threshold)
        pairs += [(name, plain, False), (name, robust, True)]
        spreads[name] = {place: end.spread for place, end in moved.items()}
    curves = _with_breakdowns(pairs, do)
    plain_curves, robust_curves = (dict(zip(names, curves[first::2], strict=True)) for first in (0, 1))
    return Analysis(question, request, best, plain_curves, robust_curves, spreads, stalls)
