"""Searches locally for the largest value of a quantity f inside the likelihood set, l(x) >= bound.

The set is a thin, curved sheet: the data pin down a few combinations of the coordinates and leave the rest
free. So each step uses the curvature H of l that the choice probabilities' Jacobian gives. With a and g the
gradients of l and f, and a diagonal damping D, it is

    d = (H + D)^-1 (a + multiplier * g + MOMENTUM * D * the last step),

with the Lagrange multiplier at which l + a'd - d'Hd / 2 meets the bound. It is kept if it raises
l + multiplier * f. A straight step leaves the sheet, so it is corrected with the same Jacobian (a
second-order correction). Stated signs add a logarithmic barrier to f.

Here l is the set's criterion, which is mostly the log-likelihood. The *head* of a point has the coordinates
of its parameters (see `MixturePoint`). No step takes a component's scale below the *floor*.

The coordinates are the head and, for each component, its relative weight, its log scale and its locations.
The damping of a component is in proportion to its weight, so a light one moves as freely as a heavy one. It
stands in for the curvature that H lacks: it grows where steps turn back, and falls where they go on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from parddc.inference.sets.likelihood_set import WALL, Coordinates, MixturePoint
from parddc.inference.sets.starts import shaken
from parddc.inference.sets.surface import MixtureSurface, SurfaceValues, Variations

DIFFERENCE = 1e-6  # the step of finite differences, in coordinates of order one
BARRIER = 0.002  # about what each sign that binds costs in f
MOMENTUM = 0.5  # the share of the last step that the damping is centred on
ATTEMPTS = 6  # at one step, each with five times the damping
CORRECTIONS = 2  # of one attempt
CANDIDATES = 64  # random components whose slopes are taken when the mixture is renewed
BIRTHS = 8  # the most of them that are added
HEAD_STEP = 2.0  # the most that a step changes a coordinate of the head
SCALE_STEP = 1.5  # and a log scale
LOCATION_STEP = 3.0  # and a location, in its component's scales
_PENALTY_WIDTH = 8.0  # so many log points below the bound, the merit falls twice as fast as l
_DEEPEST = 20.0  # no move goes more log points below it
_IDLE = 0.05  # a component that changes l + multiplier * f by less does nothing
_FAR = np.sinh(WALL)  # the largest scale or location, in the shocks' usual size
_LAST_MULTIPLIERS = 3  # the fewest whose median ignores one stray step


class ClimbLimits(NamedTuple):
    """Says where a climb may go. Steps aim `margin` above the `bound`, with at most so many `components`.

    `signed` has the usual size of whatever a stated sign keeps positive.
    """

    coordinates: Coordinates
    bound: float
    margin: float
    signed: np.ndarray
    components: int


class Iterate(NamedTuple):
    """Holds a point of a climb, with what is known there.

    `slack` is the criterion less the bound, `height` is f, and `objective` is f with the barrier.
    """

    point: MixturePoint
    probabilities: np.ndarray
    scale: float
    slack: float
    height: float
    objective: float

    def merit(self, multiplier: float) -> float:
        """Return the Lagrangian, less a penalty that grows as the square of the distance below the bound."""
        return multiplier * self.objective + self.slack - min(self.slack, 0) ** 2 / (2 * _PENALTY_WIDTH)


class _Slopes(NamedTuple):
    """Holds derivatives, with one row a direction.

    `objective` is g, the slope of f with the barrier, and `criterion` is a, that of l. `clearances` are those
    of the barrier's terms. H is `roots` times its transpose. `measured` is the measurements' part of a, and
    the slopes of their `whitened` parameters are their part of `roots`.
    """

    probabilities: np.ndarray
    objective: np.ndarray
    clearances: np.ndarray
    criterion: np.ndarray
    roots: np.ndarray
    measured: np.ndarray
    whitened: np.ndarray


class _Step(NamedTuple):
    """Holds a `change` of the coordinates, with its multiplier, D, and the Cholesky factor of H + D."""

    change: np.ndarray
    multiplier: float
    diagonal: np.ndarray
    factor: np.ndarray
    predicted_gain: float


def _root(a: float, b: float, c: float) -> float:
    """Return the larger root of a x^2 + b x + c, or zero if there is none above zero."""
    if a <= 0 and b <= 0 and c < 0:  # nothing holds the quantity back
        return np.inf
    root = np.sqrt(b**2 - 4 * a * c)
    larger = -2 * c / (b + root) if b > 0 else (root - b) / (2 * a)
    return float(larger) if larger > 0 else 0.0


class Climb:
    """Runs one local search, which maximises the `height` of the quantity. That should be of order one.

    `here` is the present iterate, which may lie outside the set. `best` is the highest iterate inside the
    set, and `has_slope` tells whether any slope was not zero. The work so far is `trials` solves, and
    `jacobians` with `rows` directions in all.
    """

    def __init__(
        self,
        surface: MixtureSurface,
        region: ClimbLimits,
        height: Callable[[np.ndarray], np.ndarray],
        start: MixturePoint,
        random: np.random.Generator,
    ) -> None:
        self._surface, self._region, self._height, self._random = surface, region, height, random
        self._coordinates, self._head = region.coordinates, len(start.head)
        self.best: Iterate | None = None
        self.has_slope, self.trials, self.jacobians, self.rows = False, 0, 0, 0
        self._multiplier, self._damping, self._floor = 2.0, 1.0, 0.0
        self._multipliers: list[float] = []  # of the steps taken
        size = self._head + start.mixture.size
        self._relative_damping, self._last = np.ones(size), np.zeros(size)
        self._solved = start
        self.here = self._try(start)

    @property
    def level(self) -> float:
        """About the height that it would have after coming back inside."""
        return self.here.height + min(self.here.slack, 0) / self._multiplier

    @property
    def shadow_price(self) -> float | None:
        """The height that one log point of the criterion buys here, or None before the first step."""
        return 1 / float(np.median(self._multipliers[-_LAST_MULTIPLIERS:])) if self._multipliers else None

    def _by_component(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of what follows the head, with a row for each component."""
        return vector[self._head :].reshape(-1, self._coordinates.width)

    def _log_clearances(self, values: SurfaceValues) -> np.ndarray:
        """Return the barrier's terms, which fall without limit as a stated sign is about to fail."""
        return np.log(values.signed / (abs(values.signed) + self._region.signed))

    def _try(self, point: MixturePoint) -> Iterate:
        """Solve at a point, and remember it if it is the best inside the set."""
        surface, values, self._solved = self._surface, self._surface.at(point), point
        self.trials += 1
        probabilities, height = values.probabilities[0], float(self._height(values.value[0]))
        slack = float(surface.counts @ np.log(probabilities)) + surface.level - self._region.bound
        slack += float(values.measured[0])
        objective = height
        if values.signed.size:
            objective += BARRIER * float(self._log_clearances(values).sum())
        if not np.isfinite(slack + objective):
            slack = objective = -np.inf
        trial = Iterate(point, probabilities, float(values.scale[0]), slack, height, objective)
        if slack >= 0 and (self.best is None or height > self.best.height):
            self.best = trial
        return trial

    def _reach(self, components: np.ndarray) -> np.ndarray:
        """Return how far out each component lies. Its effect on the mean and on Emax grows with that."""
        distances = abs(components[:, 2:] - self._coordinates.centre).max(axis=1)
        return 1 + (distances + components[:, 1]) / self._coordinates.unit

    def _strides(self) -> np.ndarray:
        """Return what each location moves for a unit of its coordinate. Narrow components move less."""
        scales = self.here.point.mixture[:, 1:2]
        return np.sqrt(scales * np.maximum(scales, self._coordinates.unit))

    def _slopes(self, candidates: np.ndarray) -> _Slopes:
        """Differentiate along each coordinate, and then along the weights of the `candidates`.

        Those are components that the mixture lacks, each with a tiny weight. All slopes are forward
        differences of first-order solves. A direction in which they are not finite gets none.
        """
        head, mixture, _ = self.here.point
        width = self._coordinates.width
        size, first = mixture.size, 1 + len(head)  # row 0 has no change
        heads = head[None].repeat(first + size + len(candidates), axis=0)
        heads[1:first] += DIFFERENCE * np.eye(len(head))
        # A light component takes longer steps, so that its effect is not lost in rounding.
        steps = DIFFERENCE / np.sqrt(np.minimum(mixture[:, 0] * self._reach(mixture), 1) + 1e-8)
        moves = mixture.copy()
        moves[:, 2:] = self._strides()
        moved = mixture[:, None] + (steps[:, None] * moves)[:, None] * np.eye(width)
        added = np.concatenate([np.zeros((first, width)), moved.reshape(size, width), candidates])
        index = np.full(len(added), -1)
        index[first : first + size] = np.arange(size) // width
        lengths = np.concatenate([[DIFFERENCE] * len(head), steps.repeat(width), candidates[:, 0]])[:, None]

        if self._solved is not self.here.point:
            self._try(self.here.point)
        values = self._surface.beside(self.here.point, Variations(heads, index, added))
        self.jacobians, self.rows = self.jacobians + 1, self.rows + len(added)
        parts = values.probabilities, self._height(values.value)[:, None], self._log_clearances(values)
        probabilities, height, clearances = ((part[1:] - part[0]) / lengths for part in parts)
        objective, sizes = height[:, 0] + BARRIER * clearances.sum(axis=1), np.sqrt(self._surface.counts)
        if (useless := ~np.isfinite(objective + probabilities @ sizes)).any():
            probabilities[useless] = objective[useless] = clearances[useless] = height[useless] = 0
        self.has_slope |= bool(height.any())
        roots = probabilities * (sizes / self.here.probabilities)
        measured = (values.measured[1:] - values.measured[0]) / lengths[:, 0]
        whitened = (values.whitened[1:] - values.whitened[0]) / lengths
        criterion, roots = roots @ sizes + measured, np.hstack([roots, whitened])
        return _Slopes(probabilities, objective, clearances, criterion, roots, measured, whitened)

    def _moved(self, change: np.ndarray) -> MixturePoint:
        """Return the point to which a change of the coordinates leads, within the limits of each."""
        head, mixture, transitions = self.here.point
        coordinates = self._coordinates
        own, new, far = self._by_component(change), np.empty_like(mixture), _FAR * coordinates.unit
        weights = mixture[:, 0] * np.maximum(1 + own[:, 0], 0.02)
        # A component's effect is its weight times its move, and the step foresaw the old weight.
        own = own / np.maximum(1 + own[:, :1], 0.3)
        new[:, 0] = np.maximum(weights / weights.sum(), 1e-100)
        scales = mixture[:, 1] * np.exp(own[:, 1].clip(-2 * SCALE_STEP, 2 * SCALE_STEP))
        new[:, 1] = scales.clip(np.minimum(self._floor, mixture[:, 1]), far)
        locations = mixture[:, 2:] + self._strides() * own[:, 2:]
        new[:, 2:] = locations.clip(coordinates.centre - far, coordinates.centre + far)
        head = (head + change[: len(head)].clip(-HEAD_STEP, HEAD_STEP)).clip(-WALL, WALL)
        return MixturePoint(head, new, transitions)

    def _diagonal(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two parts of D, given the `gradient` of l + multiplier * f.

        The first brakes falling weights and scales, so that weights stay positive and scales above the floor.
        The damping multiplies the second.
        """
        mixture = self.here.point.mixture
        limits, metric = np.zeros(len(gradient)), self._relative_damping.copy()
        falls, own = np.maximum(-self._by_component(gradient), 0), self._by_component(limits)
        own[:, 0] = falls[:, 0]
        own[:, 1] = falls[:, 1] / np.maximum(np.log(mixture[:, 1] / self._floor), 1e-3)
        own = self._by_component(metric)
        own *= mixture[:, :1]
        own[:, 1:] *= 10
        return limits, metric

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest change of each coordinate."""
        scales, highs = self.here.point.mixture[:, 1], np.full(len(self._last), HEAD_STEP)
        own = self._by_component(highs)
        own[:, 0], own[:, 1], own[:, 2:] = 1e9, SCALE_STEP, LOCATION_STEP * scales[:, None] / self._strides()
        lows = -highs
        own = self._by_component(lows)
        own[:, 0], own[:, 1] = -0.9, np.log(self._floor / scales).clip(-SCALE_STEP, -0.01)
        return lows, highs

    def _propose(
        self, slopes: _Slopes, curvature: np.ndarray, diagonal: np.ndarray, margin: float
    ) -> _Step | None:
        """Return the step for this damping, or None if H + D is not positive definite.

        `curvature` is H, and `diagonal` is D. The step aims `margin` above the bound. Where coordinates leave
        their `_box`, D is raised in place by what would bring them back, and the step is found again, up to
        twice.
        """
        here, a, g = self.here, slopes.criterion, slopes.objective
        lows, highs = self._box()
        whole = curvature
        if slopes.clearances.size:
            whole = curvature + (self._multiplier * BARRIER) * slopes.clearances @ slopes.clearances.T
        for again in (True, True, False):
            factor, failed = lapack.dpotrf((whole + np.diag(diagonal)).T, lower=1, clean=0, overwrite_a=1)
            if failed:
                return None
            # The step is base + multiplier * along, so the predicted l is quadratic in the multiplier.
            sides = np.array([a + MOMENTUM * diagonal * self._last, g]).T
            base, along = lapack.dpotrs(factor, sides, lower=True)[0].T
            curved = curvature @ along
            room = here.slack - margin + base @ (a - curvature @ base / 2)
            multiplier = _root(along @ curved / 2, base @ curved - a @ along, -room)
            multiplier = min(max(multiplier, self._multiplier / 3, 1e-6), self._multiplier * 3, 1e9)
            change = base + multiplier * along
            excess = np.maximum(change / highs, change / lows)
            if not again or not len(over := np.flatnonzero(excess > 1.15)):
                break
            units = np.zeros((len(change), len(over)), order="F")
            units[over, np.arange(len(over))] = 1
            inverse = (blas.dtrsm(1.0, factor, units, lower=True) ** 2).sum(axis=0)
            diagonal[over] += (1.2 * excess[over] - 1) / inverse
        rise = change @ (a - curvature @ change / 2)
        predicted = here._replace(slack=here.slack + rise, objective=here.objective + g @ change)
        return _Step(
            change, multiplier, diagonal, factor, predicted.merit(multiplier) - here.merit(multiplier)
        )

    def _follow(self, slopes: _Slopes, step: _Step) -> tuple[Iterate, np.ndarray]:
        """Return where a step ends after its corrections, and the change that leads there.

        A step is corrected while it gains less than half of what was predicted. A correction is a Newton step
        with the same factor of H + D, and with the gradient of l taken at the probabilities that were
        reached.
        """
        here, change, multiplier = self.here, step.change, step.multiplier
        trial = self._try(self._moved(change))
        for _ in range(CORRECTIONS):
            gain = trial.merit(multiplier) - here.merit(multiplier)
            if gain > step.predicted_gain / 2 or trial.slack == -np.inf:
                break
            ratios = self._surface.counts / np.maximum(trial.probabilities, here.probabilities / 4)
            damped = step.diagonal * (change - MOMENTUM * self._last)
            residual = slopes.probabilities @ ratios + multiplier * slopes.objective - damped
            residual += slopes.measured - slopes.whitened @ (change @ slopes.whitened)
            other = change + lapack.dpotrs(step.factor, residual, lower=True)[0]
            corrected = self._try(self._moved(other))
            better = corrected.merit(multiplier) - trial.merit(multiplier)
            if better > 0:
                trial, change = corrected, other
            if not better > 0.2 * (step.predicted_gain - gain):
                break
        return trial, change

    def _adapt_damping(self, change: np.ndarray, gain: float, predicted: float) -> None:
        """Damp coordinates that turned back more, and all of them less if the step gained as predicted."""
        turned = change * self._last
        relative = self._relative_damping * np.where(turned < 0, 2, np.where(turned > 0, 0.7, 1))
        geometric_mean = np.exp(np.log(relative).mean())
        if gain > 0.7 * predicted:
            factor = 0.4
        elif gain > 0.3 * predicted:
            factor = 1.0
        else:
            factor = 2.0
        self._relative_damping = (relative / geometric_mean).clip(1e-3, 1e3)
        self._damping = max(self._damping * factor * geometric_mean, 1e-8)

    def step(self, margin: float | None = None) -> float:
        """Take a step if one raises the merit, and return about what it gained in f."""
        here, slopes = self.here, self._slopes(np.empty((0, self._coordinates.width)))
        curvature = slopes.roots @ slopes.roots.T
        limits, metric = self._diagonal(slopes.criterion + self._multiplier * slopes.objective)
        limits += 1e-12 * curvature.diagonal()
        for _ in range(ATTEMPTS):
            diagonal = limits + self._damping * metric
            if step := self._propose(slopes, curvature, diagonal, margin or self._region.margin):
                trial, change = self._follow(slopes, step)
                gain = trial.merit(step.multiplier) - here.merit(step.multiplier)
                if gain > 0 and trial.slack >= min(here.slack, -_DEEPEST):
                    self._adapt_damping(change, gain, step.predicted_gain)
                    self.here, self._multiplier, self._last = trial, step.multiplier, change
                    self._multipliers.append(step.multiplier)
                    return gain / step.multiplier
            self._damping, self._last = 5 * self._damping, 0 * self._last
        self._damping = min(self._damping, 1e6)
        return 0.0

    def come_inside(self) -> None:
        """Aim ever further inside, until the set is reached."""
        margin = self._region.margin
        for _ in range(4):
            if self.here.slack < 0:
                margin = 2 * margin - self.here.slack / 2
                self.step(margin)

    def lower(self, floor: float) -> None:
        """Let scales fall to `floor` times the shocks' usual size, or their present size if that is less."""
        coordinates = self._coordinates
        self._floor = coordinates.least_scale + floor * min(coordinates.unit, 1 / self.here.scale)
        self._damping = min(self._damping, 10)  # one kink may have stopped every coordinate

    def smooth(self) -> None:
        """Widen narrow components towards the floor, as far as leaves the set in reach."""
        for share in (1, 0.3, 0.1):
            mixture = self.here.point.mixture.copy()
            mixture[:, 1] = np.maximum(mixture[:, 1], share * self._floor)
            trial = self._try(self.here.point._replace(mixture=mixture))
            if trial.slack > -_DEEPEST:
                self.here = trial
                return

    def shake(self) -> None:
        """Blur the mixture to the floor and jitter it, however far from the set that leads."""
        point, unit = self.here.point, min(self._coordinates.unit, 1 / self.here.scale)
        self.best = None  # having been at the start confirms nothing
        self.here = self._try(point._replace(mixture=shaken(point.mixture, self._floor, unit, self._random)))
        size = self._head + self.here.point.mixture.size
        self._relative_damping, self._last = np.ones(size), np.zeros(size)

    def _candidates(self) -> np.ndarray:
        """Return random light components: inside a present one, among the present ones, or far out."""
        mixture, random, coordinates = self.here.point.mixture, self._random, self._coordinates
        chances = np.sqrt(mixture[:, 0])
        new = mixture[random.choice(len(mixture), CANDIDATES, p=chances / chances.sum())]
        widths = new[:, 1] * np.maximum(2 * coordinates.unit / new[:, 1], 1) ** random.random(CANDIDATES)
        new[:, 2:] += 1.3 * widths[:, None] * random.normal(size=new[:, 2:].shape)
        new[:, 1] = np.maximum(self._floor, widths * np.exp(random.uniform(-3, -0.5, CANDIDATES)))
        far = new[: CANDIDATES // 8, 2:]
        angles = random.uniform(-WALL, WALL, far.shape) * random.random((len(far), 1))
        far[:] = coordinates.centre + coordinates.unit * np.sinh(angles)
        new[:, 0] = DIFFERENCE / self._reach(new)
        return new

    def _births(self, new: np.ndarray, gram: np.ndarray, gradient: np.ndarray, most: int) -> np.ndarray:
        """Return those of `new` that gain most once the other coordinates adjust, with their weights.

        `gram` is H and `gradient` is that of l + multiplier * f, both over the n coordinates and then the
        weights of the `new` components. The n are eliminated first. Then up to `most` components are picked
        greedily, each given those before it, as in forward selection.
        """
        n, chosen = len(self._last), []
        limits, metric = self._diagonal(gradient[:n])
        diagonal = limits + self._damping * metric + 1e-9 * gram.diagonal()[:n]
        factor, failed = lapack.dpotrf(gram[:n, :n] + np.diag(diagonal), lower=True)
        explained = blas.dtrsm(1.0, factor, np.column_stack([gram[:n, n:], gradient[:n]]), lower=True)
        overlap = explained.T @ explained
        left, slope = gram[n:, n:] - overlap[:-1, :-1], gradient[n:] - overlap[:-1, -1]
        left += np.diag(1e-3 * gram.diagonal()[n:] + 1e-6)
        for _ in range(0 if failed else most):
            weights = np.minimum(np.maximum(slope, 0) / np.maximum(left.diagonal(), 1e-300), 0.05)
            best = np.argmax(weights * slope)
            if not weights[best] * slope[best] > 1e-3:
                break
            chosen.append([min(weights[best], 0.5 / np.sqrt(gram[n + best, n + best])), *new[best, 1:]])
            shares = left[best] / left[best, best]
            slope, left = slope - shares * slope[best], left - np.outer(shares, left[best])
        return np.reshape(chosen, (-1, new.shape[1]))

    def renew(self) -> None:
        """Drop the components that do nothing, and add the most promising of many random ones."""
        head, mixture, transitions = self.here.point
        new = self._candidates()
        slopes = self._slopes(new)
        gram, gradient = slopes.roots @ slopes.roots.T, slopes.criterion + self._multiplier * slopes.objective
        effects = np.sqrt(gram.diagonal()) + abs(gradient) + self._multiplier * abs(slopes.objective)
        kept = self._by_component(effects[: -len(new)])[:, 0] > _IDLE
        kept[mixture[:, 0].argmax()] = True
        born = self._births(new, gram, gradient, min(BIRTHS, self._region.components - kept.sum()))
        if not len(born) and kept.all():
            return
        for _ in range(3 if len(born) else 1):  # each try makes the new components ten times lighter
            grown = np.vstack([mixture[kept], born])
            grown[:, 0] /= grown[:, 0].sum()
            trial = self._try(MixturePoint(head, grown, transitions))
            if trial.slack > self.here.slack - 3:
                stays = np.append(np.ones(len(head), bool), kept.repeat(mixture.shape[1]))
                self._relative_damping = np.append(self._relative_damping[stays], np.ones(born.size))
                self.here, self._last = trial, np.append(self._last[stays], np.zeros(born.size))
                return
            born[:, 0] /= 10
