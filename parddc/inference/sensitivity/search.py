"""Searches locally for the greatest log-likelihood within a distance, or for one end of a quantity.

Each step maximises a quadratic model under quadratic models of the constraints, within a trust region. A
large sample confines the search to a thin curved sheet, so a step is corrected from where it landed, with the
same derivatives, before it is judged. The models need not be concave; where that leaves the step undefined,
they fall back on Fisher's information.

The *levels* of a trial are its objective and then its constraints, which hold where they are not negative.
The *walls* are the linear constraints on the parameters, of `Question.walls`.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parddc.inference.sensitivity.question import TiltedPoint
from parddc.inference.sensitivity.subproblem import best_step
from parddc.inference.sensitivity.surface import LocalModel, TiltedSurface, Trial

CONVERGED, UNCONVERGED, UNBOUNDED = "converged", "unconverged", "unbounded"
_MEMORY = 4  # last steps that stay in the basis
_CORRECTIONS = 4  # second-order corrections of one step, at most
_RESKETCH_EVERY = 4  # steps, after which the random sketch of the Jacobian is drawn anew
_ROUGH_STEPS = 6  # first steps, which leave out the second derivatives that mislead far from an optimum
_PATIENCE = 30  # steps whose joint gain is so small that a search has come to rest
_FAR = 300.0  # log odds from the logit fit, beyond which a growing objective is unbounded
_WALL = 1e-5  # log odds by which a sign or a bound may fail
_SLACK = 2e-3  # by which a constraint may fail, as a share of the log-likelihood's drop or of the distance


# The ratio of a step's gain to the predicted one decides what becomes of the step and of the trust region.
_ACCEPTED_RATIO = 0.02  # above it the step is taken
_POOR_RATIO = 0.25  # below it the region shrinks
_GOOD_RATIO = 0.6  # above it the region grows
_UNCORRECTED_RATIO = 0.75  # a step that reaches it needs no second-order correction
_LEAST_RADIUS = 1e-7


class Goal(NamedTuple):
    """Says what one search seeks: the greatest log-likelihood if `side` is 0, and otherwise an end.

    At an end the log-likelihood is at least `floor`. The search stops early once its objective is `enough`.
    """

    distance: float
    side: int = 0
    floor: float = -math.inf
    enough: float = math.inf
    holds_parameters: bool = False
    origin: float | None = None  # the quantity at the maximum, from which precision is measured
    divides: bool = False  # whether the quantity has a denominator
    most_steps: int = 1000


class Found(NamedTuple):
    """Says where a search ended."""

    trial: Trial | None  # the best that meets the constraints
    status: str
    steps: int
    last: TiltedPoint | None = None  # from which an unconverged search can go on
    multiplier: float = math.nan  # of an end: what one log point buys of the quantity there


class _ProposedStep(NamedTuple):
    """Holds a step `d`, its Lagrange multipliers, and the predicted objective and constraints after it."""

    d: np.ndarray
    multipliers: np.ndarray
    levels: np.ndarray


def _mixed(mix: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return the linear combinations of `matrices` that the rows of `mix` give."""
    return (mix @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])


class _TrustRegion:
    """Holds the state of one search, and proposes and tries steps under its quadratic models.

    The rows of its arrays are the objective, the surface's constraints, the trust region and the walls.
    """

    def __init__(self, surface: TiltedSurface, goal: Goal) -> None:
        question = surface.question
        self.surface, self.goal, self.free = surface, goal, question.axes.shape[1]
        # Each row maps (value, log-likelihood, distance, 1) to the objective, or to a constraint in units of
        # its range.
        rows: list[list[float]] = [[0, 1, 0, 0]]
        if goal.side:
            rows = [[goal.side, 0, 0, 0], [0, 1 / question.drop, 0, -goal.floor / question.drop]]
        if goal.distance:
            rows.append([0, 0, -1 / goal.distance, 1])
        mix = np.array(rows, dtype=float)
        self.mix, self.constants, self.count = mix[:, :3], mix[:, 3], len(mix)
        self.walls = question.walls
        self.radius = 1.0
        self.multipliers: np.ndarray | None = None

    def end_multiplier(self, multipliers: np.ndarray | None) -> float:
        """Return the multiplier of the log-likelihood's floor, for one log point, or NaN."""
        if multipliers is None or not self.goal.side:
            return math.nan
        return float(multipliers[1] / self.surface.question.drop)

    def levels(self, trial: Trial) -> np.ndarray:
        """Return the objective and the constraints, each of which holds where it is positive."""
        return self.mix @ (trial.value, trial.loglik, trial.distance) + self.constants

    def merit(self, levels: np.ndarray, multipliers: np.ndarray) -> float:
        """Return the Lagrangian, less a penalty that starts as a square, so as to allow short steps."""
        c = levels[1 : self.count]
        return float(levels[0] + multipliers[1 : self.count] @ (c - c * c / (np.abs(c) + 0.1)))

    def set_models(self, here: Trial, local: LocalModel) -> None:
        """Take the quadratic models of the objective and the constraints around `here`.

        Row i is constant_terms[i] + slopes[i] d - d (curvatures[i] - hessian_terms[i]) d / 2, for a step d.
        """
        size = len(local.fisher)
        held = self.free if self.goal.holds_parameters else 0
        ridge = np.diag(np.where(np.arange(size) < held, 1e9, 1e-7))  # a huge curvature holds a coordinate
        self.curvatures = np.empty((self.count + 1, size, size))
        self.curvatures[:-1] = _mixed(self.mix[:, 1:], np.array([local.fisher + ridge, -local.covariance]))
        self.hessian_terms = _mixed(self.mix, local.hessian_terms)
        self.slopes = np.zeros((self.count + 1 + len(self.walls), size))
        self.slopes[: self.count] = self.mix @ local.slopes
        self.slopes[self.count + 1 :, : self.free] = self.walls[:, 1:]
        clearances = self.walls[:, 0] + self.walls[:, 1:] @ here.point.t
        self.constant_terms = np.concatenate([self.levels(here), [1], clearances])

    def propose(self) -> tuple[_ProposedStep, np.ndarray, np.ndarray] | None:
        """Return a step, the curvatures behind it, and how far it relaxes the constraints.

        Where there is no step, Hessian terms are dropped first, and then unmet constraints are relaxed.
        """
        self.curvatures[-1] = 2 / self.radius**2 * np.eye(self.slopes.shape[1])
        unmet = np.maximum(-self.constant_terms, 0)
        unmet[0] = 0
        for share, relaxation in ((1, 0), (0.5, 0), (0, 0), (0, 0.5), (0, 0.9), (0, 1.001)):
            curvatures = self.curvatures.copy()
            curvatures[: self.count] -= share * self.hessian_terms
            guess = self.multipliers if share else None
            if found := best_step(self.constant_terms + relaxation * unmet, self.slopes, curvatures, guess):
                return (
                    _ProposedStep(found[0], found[1], found[2] - relaxation * unmet),
                    curvatures,
                    relaxation * unmet,
                )
        return None

    def resize(self, ratio: float, length: float) -> None:
        """Shrink or widen the region, after a step of this `length` gained a `ratio` of its prediction."""
        if ratio < _POOR_RATIO:
            self.radius = min(self.radius, length) * (0.6 if ratio > _ACCEPTED_RATIO else 0.3)
        elif ratio > _GOOD_RATIO:
            self.radius = max(self.radius, 2 * length)

    def is_feasible(self, trial: Trial) -> bool:
        """Return whether a trial meets the constraints and the walls, which an extrapolated start may not."""
        slack = _SLACK * (1 if self.goal.distance else 1e-3)
        clearances = self.walls[:, 0] + self.walls[:, 1:] @ trial.point.t
        return bool((self.levels(trial)[1:] > -slack).all() and (clearances > -_WALL).all())

    def move(self, here: Trial, local: LocalModel, d: np.ndarray) -> Trial | None:
        """Evaluate the point to which the step `d` leads."""
        change = d[self.free :] @ local.basis
        # No model foresees what a weight that grew by many factors of e would do.
        u = here.point.u + np.where(change > 0, 3 * np.arcsinh(change / 3), change)
        return self.surface.evaluate(TiltedPoint(here.point.t + d[: self.free], u))

    def attempt(
        self,
        here: Trial,
        local: LocalModel,
        step: _ProposedStep,
        curvatures: np.ndarray,
        relaxation: np.ndarray,
        wanted: float,
    ) -> tuple[float, Trial | None, np.ndarray]:
        """Try `step` and its second-order corrections, and return the best one's merit, trial and step.

        `step`, `curvatures` and `relaxation` are what `propose` returned. Corrections stop once the merit
        reaches `wanted`, or fails to rise. The trial is None if the step cannot be solved.
        """
        best: tuple[float, Trial | None, np.ndarray] = (-math.inf, None, step.d)
        d, count = step.d, self.count
        for correction in range(_CORRECTIONS + 1):
            if (trial := self.move(here, local, d)) is None:
                break
            levels = self.levels(trial)
            merit = self.merit(levels, step.multipliers)
            if merit <= best[0]:
                break
            best = merit, trial, d
            if merit >= wanted or correction == _CORRECTIONS:
                break
            # Shift the models so that they pass through the trial, with the likelihood's slope there.
            slopes, constants = self.slopes.copy(), self.constant_terms + relaxation
            shift = trial.residuals @ local.scores - local.slopes[1] + local.fisher @ d
            slopes[:count] += np.outer(self.mix[:, 1], shift)
            constants[:count] = (
                levels + relaxation[:count] - slopes[:count] @ d + curvatures[:count] @ d @ d / 2
            )
            constants[count] = max(1.0, 1.3 * (d @ d) / self.radius**2)
            if (found := best_step(constants, slopes, curvatures, step.multipliers)) is None:
                break
            d = found[0]
        return best


def search(surface: TiltedSurface, start: TiltedPoint, goal: Goal, tick: Callable[[], None]) -> Found:
    """Climb from `start`, which need not meet the constraints. `tick` is called at every step."""
    with np.errstate(all="ignore"):
        return _climb(_TrustRegion(surface, goal), surface.evaluate(start), tick)


def _runs_away(here: Trial, gains: list[float], origin: float) -> bool:
    """Return whether an objective that still grows has taken the parameters far off, or met a pole."""
    return np.abs(here.point.t).max(initial=0) > _FAR or gains[-1] > 1e6 * (abs(gains[0]) + abs(origin))


def _tolerance(goal: Goal, here: Trial, reach: float) -> float:
    """Return the gain below which a search has converged, when its objective has moved by `reach`.

    For a maximum it is in log points, and for an end it is mostly a share of that reach.
    """
    precision = 2e-4 if goal.distance else 1e-6
    if not goal.side:
        return 5 * precision * (21 if goal.holds_parameters else 1)
    # A search that began beside a pole has come a long way, which says nothing.
    return precision * (min(reach, here.size) if goal.divides else reach) + 1e-9 * here.size


def _climb(state: _TrustRegion, here: Trial | None, tick: Callable[[], None]) -> Found:
    """Take trust-region steps from `here` until they gain nothing, run away or are used up.

    The inner loop shrinks the region until a step is accepted. Slopes are known only within a basis that is
    partly random, so at a distance above zero a step that promises nothing is believed only after that
    *sketch* has been drawn anew. Until then the search is `confirming`.
    """
    if here is None:
        return Found(None, UNCONVERGED, 0)
    surface, goal, free = state.surface, state.goal, state.free
    origin = state.levels(here)[0] if goal.origin is None else goal.side * goal.origin
    best, gains = None, []

    recent: deque[np.ndarray] = deque(maxlen=_MEMORY)
    stalls: deque[int] = deque(maxlen=_PATIENCE)  # the surface's count before each of the last steps
    confirming = False
    for steps in range(goal.most_steps):
        tick()
        stalls.append(surface.stalls)
        levels = state.levels(here)
        feasible = state.is_feasible(here)
        if feasible and (best is None or levels[0] > state.levels(best)[0]):
            best = here
        if feasible and levels[0] >= goal.enough:
            return Found(here, CONVERGED, steps)
        resketch = confirming or steps % _RESKETCH_EVERY == 0
        lagrangian = (
            state.mix[0] if state.multipliers is None else state.multipliers[: state.count] @ state.mix
        )
        local = surface.linearise(here, recent, lagrangian[:2], resketch, steps >= _ROUGH_STEPS)
        if local is None:
            break
        state.set_models(here, local)
        reach = abs(levels[0] - origin)
        tolerance = _tolerance(goal, here, reach)
        while state.radius > _LEAST_RADIUS and (proposal := state.propose()):
            step = proposal[0]
            merit = state.merit(levels, step.multipliers)
            predicted_gain = state.merit(step.levels, step.multipliers) - merit
            # This is what a wider region would add.
            beyond = step.multipliers[state.count] * max(1 / state.radius, 1)
            is_flat = goal.side and not local.slopes[0].any()
            if feasible and (predicted_gain + beyond <= tolerance or is_flat):
                if resketch or not goal.distance:
                    return Found(here, CONVERGED, steps, multiplier=state.end_multiplier(step.multipliers))
                confirming = True
                break
            wanted = merit + _UNCORRECTED_RATIO * predicted_gain
            reached, trial, d = state.attempt(here, local, *proposal, wanted)
            ratio = (reached - merit) / max(predicted_gain, 1e-300)
            state.resize(ratio, float(np.linalg.norm(step.d)))
            if ratio > _ACCEPTED_RATIO and trial:
                recent.append(d[free:] @ local.basis)
                here, confirming, state.multipliers = trial, False, step.multipliers
                gains.append(state.levels(here)[0] - levels[0])
                break
        else:
            break
        if goal.side and gains and gains[-1] > 0.05 * reach and _runs_away(here, gains, origin):
            return Found(best, UNBOUNDED, steps)
        if best and len(gains) >= _PATIENCE and abs(sum(gains[-_PATIENCE:])) < 25 * tolerance:
            if surface.stalls > stalls[0]:  # it rests against points without a value, and not at an optimum
                break
            return Found(best, CONVERGED, steps, multiplier=state.end_multiplier(state.multipliers))
    return Found(best, UNCONVERGED, steps, here.point, state.end_multiplier(state.multipliers))
