"""Sets up what all searches of one analysis share, and the normalisation in which they work.

The shocks live on the weighted points of a `Support`, whose module defines their *distance* from the logit's.

A point is (t, u). The free reported parameters are `theta + axes @ t`, where a unit of t moves the logit's
log odds by about one, and the weights are exp(u) times the logit's. The shocks are solved as they stand, less
their means, with parameters divided by the scale factor s. Known coefficients are held in those raw units, as
sampling holds them. See `parddc.outcomes.normalisation`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from parddc.data.design import Design, design_of
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.inference.defaults.hidden import type_order
from parddc.inference.defaults.restrictions import Restrictions
from parddc.inference.defaults.standard import standardise_defaults
from parddc.inference.logit.hidden import preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.result import LogitFit
from parddc.inference.logit.signed import within_signs
from parddc.inference.logit.uncertainty.estimates import estimates_of
from parddc.inference.logit.uncertainty.influence import LogitInfluence
from parddc.inference.logit.uncertainty.robust import robust_ends
from parddc.inference.robust.first_stages import DIRECTIONS
from parddc.inference.robust.sandwich import Sandwich
from parddc.inference.sensitivity.support import Support, logit_support, support
from parddc.likelihood.observations import Observations
from parddc.model.label_switching.relabellings import relabellings
from parddc.model.model import Model
from parddc.model.parameters.kinds import are_coefficients
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.of_draws import Quantities
from parddc.outcomes.standardisation import Standardisation
from parddc.shocks.logit_mixture import FAMILY, LogitMixture
from parddc.support.checks import check_level, is_number, is_whole, whole_number

_SMOOTHNESS = (0.02, 0.99)  # the least and the most that may be asked for
_CLEARANCE = 1e-6  # log odds from zero for a parameter with a sign, which rounding then cannot flip
_MOST_ORDER_WALLS = 15  # each is a constraint of every step, so only the nearest are kept
_MARGIN = 1e-5  # of a nonlinear parameter's range
_POINTS = [2**k for k in range(7, 17)]  # the sizes that a support may have; Sobol points need powers of two


class TiltedPoint(NamedTuple):
    """Holds a point of the search for bounds: the parameters' coordinates t, and the weights' log tilt u."""

    t: np.ndarray
    u: np.ndarray


class Frames(NamedTuple):
    """Holds the reported parameters of some points, and what turns their raw shocks into reported ones."""

    theta: np.ndarray  # reported
    scale: np.ndarray
    offsets: np.ndarray  # added to the raw shocks, to leave only the means that no intercept can take
    added: np.ndarray  # those means, reported, less that of choice 0
    terminal_scale: np.ndarray  # the factor that reports terminal values given as numbers


class ManyLogits(LogitMixture):
    """A `LogitMixture` with more components than a user may state."""

    def _check(self) -> None:
        """Skip the check of a user's mixture, since these are made here."""


@dataclass(frozen=True, eq=False)
class Question:
    """Holds the model, the data and the settings of one analysis, with the logit fit that it starts from.

    `theta` is that fit. A search leaves it along the columns of `axes`, and t is its coordinates along them.
    """

    model: Model
    observations: Observations
    estimands: Estimands
    signs: dict[str, int]
    normalisation: Normalisation
    theta: np.ndarray
    axes: np.ndarray
    support: Support
    level: float
    starts: int
    standardisation: Standardisation  # in whose parameters paths are straight, and `order` is stated
    data: Data
    sandwich: Sandwich
    # By quantity, from the logit fit: its gradient in the first stages, and the sides (-1, 1) on which its
    # robust interval is unbounded, since a denominator may be zero.
    leading: Mapping[str, np.ndarray]
    runaway: Mapping[str, list[int]]
    order: Sequence[Mapping[str, float]] = ()  # of hidden types, as `Prior` has it
    notes: Sequence[str] = ()  # of the logit fit
    rivals: Sequence[np.ndarray] = ()  # its other maxima that fit about as well, as reported parameters

    @property
    def drop(self) -> float:
        """The fall of the log-likelihood from its maximum to the ends: half a quantile of chi-squared."""
        return NormalDist().inv_cdf((1 - self.level) / 2) ** 2 / 2

    @cached_property
    def walls(self) -> np.ndarray:
        """The linear constraints on t, as rows (c, g) that hold where c + g t >= 0.

        There is one for each sign or bound of a free parameter. The nearest of those that order the hidden
        types follow, so that the types keep their labels.
        """
        theta = self.standardisation.standard(self.theta)
        axes = self.standardisation.standard_steps(self.theta, self.axes.T).T
        sign, sizes = _signs(self.model, self.signs), np.linalg.norm(axes, axis=1)
        signed = (sign != 0) & (sizes > 0)
        rows = np.column_stack([theta - _CLEARANCE * sign * sizes, axes])
        order = [[table.get(name, 0) for name in self.model.parameters] for table in self.order]
        order = np.reshape(order, (-1, len(sign))) @ np.column_stack([theta, axes])
        order /= np.linalg.norm(order[:, 1:], axis=1, keepdims=True)
        nearest = order[np.argsort(order[:, 0], kind="stable")[:_MOST_ORDER_WALLS]]
        bounds = [
            way * np.r_[self.theta[i] - end, self.axes[i]] / sizes[i]
            for i, ends in _free_bounds(self.model).items()
            for way, end in zip((1, -1), ends, strict=True)
        ]
        return np.vstack([rows[signed] * (sign[signed] / sizes[signed])[:, None], *bounds, nearest])

    @cached_property
    def rival_starts(self) -> list[np.ndarray]:
        """The search's coordinates t of the logit's other maxima, the `rivals`.

        Each is given with that labelling of the hidden types which least violates the constraints in `walls`.
        """
        standardisation, found = self.standardisation, []
        here = standardisation.standard(self.theta)
        axes = standardisation.standard_steps(self.theta, self.axes.T).T
        sizes = np.linalg.norm(axes, axis=1) + ~axes.any(axis=1)  # so that no parameter's units count
        for rival in map(standardisation.standard, self.rivals):
            swaps = relabellings(standardisation.model, self.model.known)
            gaps = np.array([swap.matrix @ rival + swap.shift - here for swap in swaps]) / sizes
            options = np.linalg.lstsq(axes / sizes[:, None], gaps.T)[0]
            failures = np.minimum(self.walls[:, :1] + self.walls[:, 1:] @ options, 0).sum(axis=0)
            found.append(options[:, failures.argmax()])
        return found

    def support_at(self, distance: float) -> Support:
        """Return the points that carry the shocks at this distance."""
        return self.support if distance else logit_support(self.model.n_choices)

    @cached_property
    def _maps(self) -> tuple[np.ndarray, ...]:
        """Which coefficients are known, and what the points' means do to them, `offsets` and `added`."""
        identity = np.eye(self.model.n_choices)
        gaps, known = FAMILY.gaps(identity), np.isin(self.model.parameters, list(self.model.known))
        known &= are_coefficients(self.model)
        left = gaps @ self.normalisation.left.T
        return known, gaps @ self.normalisation.matrix.T, FAMILY.means(left) - identity, left

    def frames(self, z: np.ndarray) -> Frames:
        """Return the reported parameters, the scale factor and the shocks' offsets at each row of z.

        A row has t, and then the `Support.moments` of the weights: each choice's mean, and the centred Emax.
        The normalisation depends on the weights through these alone.
        """
        free = self.axes.shape[1]
        known, shifts, offsets, left = self._maps
        means, scale = z[:, free:-1], np.log(self.model.n_choices) / z[:, -1:]
        moved = self.standardisation.along(self.theta, z[:, :free] @ self.axes.T)
        theta = np.where(known, scale * (self.theta + means @ shifts), moved)
        terminal_scale = scale[:, 0] if self.normalisation.own_units else np.ones(len(z))
        return Frames(theta, scale[:, 0], means @ offsets, scale * (means @ left), terminal_scale)


def _signs(model: Model, signs: dict[str, int]) -> np.ndarray:
    """Return each parameter's stated sign, or 0."""
    return np.array([signs.get(name, 0) for name in model.parameters])


def _free_bounds(model: Model) -> dict[int, tuple[float, float]]:
    """Return, by index, bounds a little within those of each `Parameter` that is not known."""
    free = [p for p in model.nonlinear.parameters if p.name not in model.known] if model.nonlinear else []
    free = [parameter for parameter in free if parameter.is_bounded]
    margins = (_MARGIN * (p.high - p.low) for p in free)
    return {
        model.parameters.index(p.name): (p.low + x, p.high - x) for p, x in zip(free, margins, strict=True)
    }


def _from_robust_logit(
    problem: LogitProblem,
    free: LogitFit,
    fit: LogitFit,
    sandwich: Sandwich,
    estimands: Estimands,
    signs: Mapping[str, int],
    names: Sequence[str],
    level: float,
) -> dict[str, Any]:
    """Return the `Question`'s fields `leading` and `runaway` for the quantities `names`.

    `free` is the logit fit without the stated signs, and `fit` that with them. Both results are empty unless
    some quantity is a ratio, or the first stages have too many coordinates to differentiate in all.
    """
    model, leading, runaway = problem.model, {}, {}
    divisors = [each for name in names for each in estimands.divisors(model, name)]
    if sandwich.first_stages.rank > DIRECTIONS or divisors:
        quantities = Quantities(model, estimands)
        estimates = estimates_of(problem, fit, quantities, [])
        estimates = {name: own for name, own in estimates.items() if name in (*names, *divisors)}
        influence = LogitInfluence(problem, sandwich, free.theta, fit.theta, estimates, quantities)
        for name in names:
            if (spread := influence.spread(name)) and np.isfinite(estimate := estimates[name][0]):
                ends = robust_ends(influence, spread, name, estimate, estimands, model, signs, level)
                leading[name] = influence.gradients[name].vector
                runaway[name] = [side for side, end in zip((-1, 1), ends, strict=True) if end is None]
    return {"leading": leading, "runaway": runaway}


def pose(
    model: Model,
    data: Data,
    estimands: Estimands,
    signs: dict[str, int],
    *,
    smoothness: float = 0.5,
    level: float = 0.95,
    points: int | None = None,
    starts: int | None = None,
    names: Sequence[str] = (),
    design: Design | None = None,
) -> Question:
    """Check the settings, fit the logit, and return the question of bounding the quantities `names`.

    `smoothness` and `points` shape the `Support`. With `starts` above one, searches are restarted from other
    points. `design` has the units and first stages for the robust ends, and by default comes from the data.
    """
    check_level(level)
    if not (is_number(smoothness) and _SMOOTHNESS[0] <= smoothness <= _SMOOTHNESS[1]):
        raise InputError(
            f"smoothness must be from {_SMOOTHNESS[0]} to {_SMOOTHNESS[1]}, but it is {smoothness!r}."
        )
    if points is not None and (not is_whole(points) or points not in _POINTS):
        raise InputError(
            f"points must be a power of two from {_POINTS[0]} to {_POINTS[-1]:,}, but it is {points!r}."
        )
    if starts is None:
        starts = 3 if model.n_choices == 2 else 1
    starts = whole_number(starts, "starts", 1, 1000)
    problem = LogitProblem(model, data.observed, preferring(signs))
    fit = problem.fit()
    if problem.hessian is None:
        raise InputError(f"Sensitivity bounds start from the logit's estimates. {fit.problem}")
    if len(fit.solutions) > 1 + len(fit._rivals):
        raise InputError(
            f"Sensitivity bounds start from one logit estimate. {fit.problem} Narrow the bounds to one."
        )
    signed = within_signs(problem, fit, signs)
    theta, axes = signed.theta.copy(), np.hstack([problem.basis, problem.flat])
    sandwich = Sandwich(problem.observations, data, design or design_of(model, data))
    tables = {name: {"sign": way} for name, way in signs.items()}
    standardisation = standardise_defaults(Restrictions(model, tables), problem.counts, None)
    standard = standardisation.standard(theta)
    for index, (low, high) in _free_bounds(model).items():
        standard[index] = np.clip(standard[index], low, high)
        if not axes[index].any():  # the fit's shape holds it
            axes = np.c_[axes, (high - low) / 4 * standardisation.jacobian(standard)[:, index]]
    theta = standardisation.original(standard)
    least = _CLEARANCE * np.linalg.norm(axes, axis=1)
    sign, order = _signs(model, signs), []
    if typed := problem.observations.typed:
        order = type_order(Restrictions(standardisation.model, tables), typed, standard)[0]
    return Question(
        model=model,
        observations=problem.observations,
        estimands=estimands,
        signs=signs,
        normalisation=Normalisation(model, FAMILY),
        theta=np.where((sign != 0) & (sign * theta < least), sign * least, theta),
        axes=axes,
        support=support(model.n_choices, float(smoothness), points and int(points)),
        level=float(level),
        starts=starts,
        standardisation=standardisation,
        data=replace(data, moves=None, model=None),
        sandwich=sandwich,
        **_from_robust_logit(problem, fit, signed, sandwich, estimands, signs, names, level),
        order=order,
        notes=fit._notes,
        rivals=[rival.theta for rival in fit._rivals],
    )


def reported_shocks(support: Support, weights: np.ndarray, scale: float, offsets: np.ndarray) -> LogitMixture:
    """Return the shocks of one frame, in the reported normalisation."""
    scales = np.full(len(weights), scale * support.smoothness)
    return ManyLogits(weights, scale * (support.locations.T + offsets), scales)
