"""Describes the quantities whose ends are searched for: their values, their limits, and what a step costs."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from parddc.inference.searches.quantity import SearchedQuantity
from parddc.inference.sets.endpoints import DrawsInSet, Objective
from parddc.inference.sets.surface import MixtureSurface
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.of_draws import Quantities
from parddc.parallel.rounds import Tick

_READING = 0.5  # the cost of reading an outcome from a solution, in solves


class Objectives:
    """Gives any quantity in the form that a search needs. Threads may share it, and ranks are sent a copy.

    `values` are the quantities at the draws of `sample`. `combinations` are further quantities, each given by
    its `weights` of `MixtureSurface`.
    """

    def __init__(
        self,
        sample: DrawsInSet,
        estimands: Estimands,
        values: Mapping[str, np.ndarray],
        combinations: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.sample, self.estimands, self._values = sample, estimands, dict(values)
        self._combinations = combinations or {}
        self._solves: dict[str, float] = {}  # by quantity, its work in solves of the baseline
        target = sample.target
        self._quantities = Quantities(target.model, estimands, target.family, chained=True)
        self.normalisation = Normalisation(target.model, target.family)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objectives, (self.sample, self.estimands, self._values, self._combinations)

    def drawn(self, name: str) -> np.ndarray:
        """Return a quantity's values at the sample's draws."""
        if name not in self._values:  # the scale, a parameter, or what another quantity is divided by
            self._values[name] = self._at(name, self.sample.draws)
        return self._values[name]

    def is_constant(self, name: str) -> bool:
        """Return whether a quantity varies over the draws by no more than rounding."""
        sizes = [self.drawn(name), self._values.get(name.removesuffix(".change"), self.drawn(name))]
        return bool(np.nanmax(sizes[0]) - np.nanmin(sizes[0]) <= 1e-11 * np.nanmax(np.abs(sizes)))

    def _at(self, name: str, draws: Draws) -> np.ndarray:
        """Return a quantity, or one of the `combinations`, at any draws."""
        if name in self._combinations:
            reported = self.normalisation(draws)[0].theta
            return self.sample.target.standardisation.standard(reported) @ self._combinations[name]
        return self._quantities.scalars(draws, [name])[name]

    def cost(self, name: str) -> float:
        """Return the cost of a quantity's slope in one direction, in the units of the budget.

        It is a rough estimate of the time, from the sizes of the models that must be solved for the quantity.
        """
        model = self.sample.target.model
        cells = model.available.sum() * (2 if model.horizon is None and model.discount else 1)
        if name not in self._solves:
            models = SearchedQuantity(model, self.estimands, self.normalisation, name).models
            sizes = [max(each.available.size / model.available.size, 1) for each in models]
            self._solves[name] = sum(sizes) + _READING * len(self.estimands.terms_of(name))
        solves = self._solves[name]
        if self.estimands.in_python(name):  # which solves afresh for each direction
            return 100 + solves * cells / 20
        return solves * (2 + cells / 200)

    def quantity(self, name: str, tick: Tick = lambda: None) -> Objective:
        """Return what a search needs to know of a quantity. Its surface calls `tick` between solves."""
        sample, target, at = self.sample, self.sample.target, partial(self._at, name)

        def surface() -> MixtureSurface:
            weights, exactly = self._combinations.get(name), at if self.estimands.in_python(name) else None
            return MixtureSurface(
                target, sample.coordinates, sample.capacity, self.estimands, name, exactly, weights, tick
            )

        span = self.estimands.natural_limits(target.model, target.prior.signs, name)
        return Objective(self.drawn(name), at, surface, span, self.cost(name))
