"""Traces the logit's likelihood along each nonlinear parameter, with all the others at their best.

It may have several maxima, peak at a bound or be flat, and a Hessian shows none of that. So it is traced over
the whole range, and climbed from wherever its slope says that a maximum lies. All of that is done in the
standardised model, where the other parameters change little along the way.

A parameter's *trace* is the list of best points found at its values. A point's *root deviance* is sqrt(2 *
(the best log-likelihood - its own)), which counts standard errors if the log-likelihood is quadratic.
"""

import bisect
from collections.abc import Callable, Iterable
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from parddc.inference.logit.axis import Axis
from parddc.inference.logit.newton import maximise
from parddc.outcomes.standardisation import Standardisation
from parddc.support.words import Caution, listed

_ANGLE = 0.05  # a unit step, where a parameter is the sine of its coordinate
_FLAT = 1e-4  # a change of the log-likelihood that counts as none
_SAME = 1e-3  # of an axis's width: maxima so close are one
_AT_BOUND = 5e-5  # of that width: a maximum so close to an end stops there
_OFF_BOUND = 1e-3  # of half the range: a climb starts so far inside, since the sine is level at the ends
_OVERLOOKED = 0.01  # a later trace that gains so much log-likelihood shows that the first was off the ridge
_MOST_PASSES = 3  # over all the traces
_AS_HIGH = 0.99  # the level of the set within which a lower maximum counts as a solution
SKEW = 0.15  # how far the root deviance may be from the Hessian's, relatively


class ProfilePoint(NamedTuple):
    """Holds the model's own parameters and their log-likelihood. `gradient` is in the `standard` ones."""

    theta: np.ndarray
    loglik: float
    gradient: np.ndarray
    standard: np.ndarray


def critical_value(level: float) -> float:
    """Return the root deviance at the ends of an interval, which is the two-sided normal quantile."""
    return -NormalDist().inv_cdf((1 - level) / 2)


class Profile:
    """Holds the profile likelihood of each free nonlinear parameter, and the maxima found along them.

    `indices` are the places of those parameters, each with one of the `axes`. `start` is a fit with them
    held, and `basis` has the directions in which that fit was free. Both are standardised, as `evaluate`
    takes them. That gives the log-likelihood of `total` choices, with its gradient.
    """

    def __init__(
        self,
        standardisation: Standardisation,
        evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
        total: float,
        indices: list[int],
        start: np.ndarray,
        basis: np.ndarray,
    ) -> None:
        self.indices, self._names = indices, standardisation.model.parameters
        self._standardisation, self._evaluate = standardisation, evaluate
        self._total, self._basis = total, basis
        # Each trace begins at the best point so far. If a better one turns up, the earlier traces may have
        # missed its ridge, so all are made again from there.
        for _ in range(_MOST_PASSES):
            self.axes = {index: Axis(standardisation, start, index) for index in indices}
            self._traces: dict[int, list[ProfilePoint]] = {}
            peaks, origins = [self._climb(start, indices)], []
            for index in indices:
                origins.append(max(peaks, key=lambda point: point.loglik))
                peaks += [self._climb(point.standard, indices) for point in self._trace(index, origins[-1])]
            best = max(peaks, key=lambda point: point.loglik)
            if len(indices) == 1 or best.loglik < origins[0].loglik + _OVERLOOKED:
                break
            start = best.standard
        self._maxima: list[ProfilePoint] = []
        for peak in sorted(peaks, key=lambda point: -point.loglik):
            if not any(self._same(peak, other) for other in self._maxima):
                self._maxima.append(peak)
        self.best = self._maxima[0]
        for index in indices:
            for peak in self._maxima:
                self._keep(index, peak)

    def _climb(self, start: np.ndarray, moving: list[int]) -> ProfilePoint:
        """Return the maximum near a standardised point, in the coefficients and the `moving` Parameters.

        Each of those is written as middle + half * sin(x), which keeps it within its bounds.
        """
        middle = np.array([self.axes[index].middle for index in moving])
        half = np.array([self.axes[index].half for index in moving])
        spacing = np.array([self.axes[index].spacing(start[index]) for index in moving])
        basis = np.hstack([self._basis, _ANGLE * spacing * np.eye(len(start))[:, moving]])
        x, furthest = start.copy(), 1 - _OFF_BOUND * spacing**2
        x[moving] = np.arcsin(((start[moving] - middle) / half).clip(-furthest, furthest))

        def standard(x: np.ndarray) -> np.ndarray:
            own = x.copy()
            own[moving] = middle + half * np.sin(x[moving])
            return own

        def mean_loglik(x: np.ndarray) -> tuple[float, np.ndarray]:
            loglik, gradient = self._evaluate(standard(x))
            gradient[moving] *= half * np.cos(x[moving])
            return loglik / self._total, gradient @ basis / self._total

        end = standard(maximise(mean_loglik, basis, x, 1e-5 if moving == self.indices else 3e-3)[0])
        return ProfilePoint(self._standardisation.original(end), *self._evaluate(end), end)

    def _keep(self, index: int, point: ProfilePoint) -> ProfilePoint:
        """Add a point to one parameter's trace, which stays in ascending order, and return it."""
        bisect.insort(self._traces.setdefault(index, []), point, key=lambda each: each.theta[index])
        return point

    def at(self, index: int, value: float) -> ProfilePoint:
        """Return the best point with one parameter at this value."""
        solved = [point for point in self._traces[index] if point.loglik > -np.inf]
        nearest = min(solved, key=lambda point: abs(point.theta[index] - value))
        if nearest.theta[index] == value:
            return nearest
        start = nearest.standard.copy()
        start[index] = value
        return self._keep(index, self._climb(start, [i for i in self.indices if i != index]))

    def _trace(self, index: int, start: ProfilePoint) -> list[ProfilePoint]:
        """Visit the nodes, from `start` outwards. Return those next to a maximum other than `start`."""
        self._keep(index, start)
        for value in sorted(self.axes[index].nodes, key=lambda value: abs(value - start.theta[index])):
            self.at(index, value)
        points = [point for point in self._traces[index] if point.loglik > -np.inf]
        slopes = [point.gradient[index] * self.axes[index].half for point in points]
        # A maximum lies at an end where the trace still rises, or between neighbours where it turns down.
        found = [points[end] for end, way in ((0, -1), (-1, 1)) if way * slopes[end] > _FLAT]
        for (left, right), (leaving, arriving) in zip(pairwise(points), pairwise(slopes), strict=True):
            rises = leaving > _FLAT or right.loglik > left.loglik + _FLAT
            falls = arriving < -_FLAT or right.loglik < left.loglik - _FLAT
            if (leaving > _FLAT and falls) or (arriving < -_FLAT and rises):
                found.append(max(left, right, key=lambda point: point.loglik))
        return [point for point in found if point is not start]

    def _same(self, first: ProfilePoint, second: ProfilePoint) -> bool:
        """Return whether two maxima are one, or lie on one flat ridge."""
        for index in self.indices:
            low, high = sorted((first.theta[index], second.theta[index]))
            between = [point.loglik for point in self._traces[index] if low < point.theta[index] < high]
            level = between and np.ptp([first.loglik, second.loglik, *between]) < _FLAT
            if high - low > _SAME * self.axes[index].width(low) and not level:
                return False
        return True

    def root_deviance(self, point: ProfilePoint) -> float:
        """Return sqrt(2 * (the best log-likelihood - the point's))."""
        return float(np.sqrt(2 * np.clip(self.best.loglik - point.loglik, 0, 1e6)))

    def solutions(self) -> list[ProfilePoint]:
        """Return the maxima that the data can hardly tell from the best, with that one first."""
        return [point for point in self._maxima if self.root_deviance(point) < critical_value(_AS_HIGH)]

    def pieces(self, index: int, level: float) -> list[list[float]]:
        """Return the likelihood-ratio set of one parameter, as intervals."""
        from scipy.optimize import brentq  # slow to import

        points, ends = list(self._traces[index]), []

        def excess(value: float) -> float:
            return self.root_deviance(self.at(index, value)) - critical_value(level)

        inside = [excess(point.theta[index]) < 0 for point in points]
        for (left, right), (was, now) in zip(pairwise(points), pairwise(inside), strict=True):
            if was != now:
                low, high = left.theta[index], right.theta[index]
                ends.append(brentq(excess, low, high, xtol=1e-4 * (high - low)))
        low, high = self.axes[index].bounds
        if inside[0]:
            ends.insert(0, low)
        if inside[-1]:
            ends.append(high)
        return np.reshape(ends, (-1, 2)).tolist()

    def _searched(self, index: int, values: list[list[float]]) -> np.ndarray:
        """Clip values to the part of the bounds that the axis covers."""
        return np.clip(values, *self.axes[index].nodes[[-1, 0]])

    def span(self, index: int, level: float) -> np.ndarray:
        """Return the ends of one parameter's likelihood-ratio set."""
        return self._searched(index, self.pieces(index, level)).ravel()[[0, -1]]

    def over(self, index: int, level: float) -> Iterable[ProfilePoint]:
        """Yield points that cover one parameter's likelihood-ratio set."""
        for low, high in self._searched(index, self.pieces(index, level)):
            values = (low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, 7))
            yield from (self.at(index, value) for value in values)

    def follows(self, index: int, se: float, level: float) -> bool:
        """Return whether the likelihood-ratio set is about the interval that this standard error gives."""
        centre, wanted = self.best.theta[index], critical_value(level)
        if not abs(centre - self.axes[index].middle) + wanted * se < self.axes[index].half:
            return False
        ends = [self.root_deviance(self.at(index, centre + way * wanted * se)) for way in (-1, 1)]
        beyond = [
            point for point in self._traces[index] if abs(point.theta[index] - centre) > 2 * wanted * se
        ]
        return bool(
            np.allclose(ends, wanted, rtol=SKEW) and all(self.root_deviance(p) > wanted for p in beyond)
        )

    def doubts(self) -> dict[int, str]:
        """Return the reason for each parameter that the data do not settle, by its index."""
        found, solutions = {}, self.solutions()
        for index in self.indices:
            name, axis, points = self._names[index], self.axes[index], self._traces[index]
            values = np.sort([point.theta[index] for point in solutions])
            values = values[np.diff(values, prepend=-np.inf) > [_SAME * axis.width(x) for x in values]]
            if all(self.root_deviance(point) < critical_value(0.95) for point in points):
                where = "that can be computed" if any(axis.lost) else "between its bounds"
                found[index] = f"The data do not determine {name}: they reject no value {where}."
            if len(values) > 1:
                words = listed([f"{value:.5g}" for value in values])
                several = (
                    f"The logit fit has {len(values)} solutions for {name}, {words}, which fit about as well."
                )
                found[index] = f"{several} {found.get(index, '')}".strip()
            elif index not in found and (side := self._end_at(index, values[0])) is not None:
                where = "the last value that can be computed" if axis.lost[side] else "its bound"
                found[index] = f"The logit fit of {name} stops at {where}, {values[0]:.5g}."
        return found

    def _end_at(self, index: int, value: float) -> int | None:
        """Return 0 if the value is at the lower end of its axis, 1 if at the upper, and else None."""
        axis = self.axes[index]
        if axis.half - abs(value - axis.middle) < _AT_BOUND * axis.width(value):
            return int(value > axis.middle)
        return None

    def rounding_notes(self, always_warn: bool = False) -> list[str]:
        """Name the values at which double precision loses a feature. Warn if the logit allows their edge."""
        found = []
        for index, axis in self.axes.items():
            # The nodes descend, while `lost` has the lower end first.
            for side, end, lost in zip(("below", "above"), axis.nodes[[-1, 0]], axis.lost, strict=True):
                if not lost:
                    continue
                text = (
                    f"{side} {self._names[index]} = {end:.3g} the feature of {listed(lost)} is lost to "
                    "rounding, so results can leave out values there that the data allow. Measure its "
                    "variable in units that bring it near 1."
                )
                is_allowed = self.root_deviance(self.at(index, end)) < critical_value(_AS_HIGH)
                found.append(Caution(text) if always_warn or is_allowed else text[0].upper() + text[1:])
        return found
