"""Finds the sign that a run assumed when it held a coefficient at its logit estimate to set the scale.

With e the shocks, behaviour is the same at (theta, e) and at s (theta, e) for any s > 0. So holding a
coefficient costs nothing but its sign, and a search that lets it go reaches both signs, smoothly through
zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parddc.inference.defaults.restrictions import Restrictions
from parddc.model.parameters.draws import Draws
from parddc.model.parameters.kinds import are_coefficients
from parddc.outcomes.normalisation import Normalisation
from parddc.sampler.target import Target

_GIVEN = "The scale of payoffs is set by"  # how a run's notes begin where the user has set the scale
_TYPED_DIGITS = 10  # an estimate has about 16 significant digits, and a number that was typed has few
_ROUNDING = 1e-9  # a smaller weight on an intercept, relative to the largest, is zero


class HeldSign(NamedTuple):
    """Says that a run holds `parameter`, and so holds the slope `weights @ theta` at `value`.

    The slope is mostly the parameter itself. Where a held intercept moves with it, as with a dummy for each
    of two groups, it is their difference. `name` says which in words. `searchable` is whether letting the
    parameter go adds nothing but the other sign. With a `Parameter`, theta is the standardised one.
    """

    parameter: str
    weights: np.ndarray
    value: float
    name: str
    searchable: bool

    def to_dict(self) -> dict[str, Any]:
        """Return the assumption as it is reported."""
        return {"parameter": self.parameter, "name": self.name, "sign": int(np.sign(self.value))}

    def freed(self, target: Target) -> Target:
        """Return the target in which the parameter is not held."""
        return replace(target, fixed={name: x for name, x in target.fixed.items() if name != self.parameter})

    def mirrored(self, target: Target, draws: Draws, share: float) -> tuple[Target, Draws]:
        """Return the target and the draws in which the slope has the other sign, and `share` of its size."""
        value = target.fixed[self.parameter] - (1 + share) * self.value
        theta = target.standardisation.standard(draws.theta)
        theta[:, target.model.parameters.index(self.parameter)] = value
        theta = target.standardisation.original(theta)
        return replace(target, fixed={**target.fixed, self.parameter: value}), draws._replace(theta=theta)

    def rescaled(self, target: Target, point: Draws) -> Draws:
        """Return the point with the same behaviour at which the slope has the size that the run holds."""
        slope = float(target.standardisation.standard(point.theta[0]) @ self.weights)
        factor = abs(self.value / slope) if slope else 1.0
        return point._replace(
            theta=np.where(are_coefficients(target.model), factor * point.theta, point.theta),
            locations=factor * point.locations,
            scales=factor * point.scales,
        )


def _is_typed(value: float) -> bool:
    """Return whether a number has so few digits that a user typed it."""
    return float(f"{value:.{_TYPED_DIGITS}g}") == value


def held_sign(target: Target, notes: Sequence[str]) -> HeldSign | None:
    """Return the sign that a run with these `notes` assumed, or None if the user stated it or none is held.

    A number under `fixed` states its sign, as `known` and `sign` do. Only the notes tell it from an estimate.
    A run's resolved specification has the estimate as a number too, so a number with all its digits does not
    count as stated.
    """
    model = target.model
    if Normalisation(model).own_units:
        return None
    tables = {name: {"fixed": value} for name, value in target.fixed.items() if name not in model.known}
    restrictions = Restrictions(model, tables)
    values = restrictions.given_slopes()
    held = [model.parameters[index] for index in np.flatnonzero(values)]
    is_given = any(note.startswith(_GIVEN) for note in notes)
    if is_given and any(_is_typed(target.fixed[name]) for name in held):
        return None

    found = []
    for name in held:
        index = model.parameters.index(name)
        weights = restrictions.slopes()[index]
        used = abs(weights) > _ROUNDING * abs(weights).max()
        beside = tuple(model.parameters[i] for i in np.flatnonzero(used) if i != index)
        words = f"{name} relative to {' and '.join(beside)}" if beside else name
        if name in target.standardised.absorbing:
            words += " in the standardised model"
        if words in target.prior.signs:
            return None
        # Letting one go would also undo a held ratio of two, or the floor that a smoothness puts on scales.
        searchable = len(held) == 1 and not target.prior.smoothness
        found.append(HeldSign(name, used * weights, float(values[index]), words, searchable))
    return found[0] if found else None
