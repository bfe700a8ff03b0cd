"""Defines the expected sum of a value over time. A count of choices is the sum of their indicator.

A sum over some periods carries the units forward. One with no last period needs one linear solve.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.selection import select_choices, select_states
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.projection import Projection, endless_total
from parddc.outcomes.expectations.solved import Rule
from parddc.outcomes.expectations.values import check_value, span_of
from parddc.outcomes.kinds.share import indicator
from parddc.outcomes.kinds.units import MAX_PERIODS, OfUnits, check_steps
from parddc.support.checks import number


class Total(OfUnits):
    """Sums a value for each unit, until it enters some states, enough periods pass, or the horizon ends.

    A subclass is a frozen dataclass that declares the fields below and those of `OfUnits`, except `over`, as
    `Sum` does. It defines `measured`, and a `check` that calls `check_total`.
    """

    until: Any
    periods: Any
    states: Any
    over = None
    has_long_run = False

    @property
    def discount_factor(self) -> float:
        """The weight of each period against the one before."""
        return 1.0

    def check_total(self, model: Model, remedy: str) -> None:
        """Refuse keywords that do not fit the model, and with this `remedy` a sum that has no end."""
        self.check_units(model, f"a {self.kind}")
        for states in (self.until, self.states):
            if states is not None:
                select_states(model, states)
        if self.periods is not None:
            check_steps(self.periods, "periods", 1, model.horizon or MAX_PERIODS)
        elif self.until is None and model.horizon is None and self.discount_factor == 1:
            raise InputError(f"with an infinite horizon the {self.kind} never ends. {remedy}")

    def span(self, model: Model) -> tuple[float, float]:
        """Bound the sum by the value's own bounds, times the total weight of the periods."""
        periods = self.periods or model.horizon or math.inf
        discount = self.discount_factor
        weight = periods if discount == 1 else (1 - discount**periods) / (1 - discount)
        low, high = span_of(self.measured(model), model)
        return (weight * low if low < 0 else 0), (weight * high if high > 0 else 0)

    def _projection(self, dynamics: Dynamics) -> Projection:
        """Return the `Projection` that carries its units forward and accumulates the sum.

        Both `periods` and the discount count from each unit's own start, so either makes its steps `elapsed`.
        """
        people = self.population(dynamics)
        assert people
        return Projection(
            dynamics,
            people,
            self.values(dynamics),
            within=self.within(dynamics, self.states),
            until=dynamics.nowhere() if self.until is None else dynamics.mask(self.until),
            elapsed=self.periods is not None or self.discount_factor != 1,
            cumulative=True,
            discount=self.discount_factor,
        )

    def rule(self, dynamics: Dynamics) -> Rule:
        """Return the rule that carries the units forward, or that solves for a sum with no last period."""
        projection = dynamics.shared(self.key, lambda: self._projection(dynamics))
        periods = self.periods or dynamics.model.horizon
        if not periods:
            return dynamics.shared((self.key, "endless"), lambda: endless_total(dynamics, projection))
        flows = projection.record(int(periods) - 1)
        return lambda solved, baseline: flows(solved, baseline)[0]


@dataclass(frozen=True)
class ExpectedCount(Total):
    """The expected number of times that some choices are made.

    Counting stops on entering a state of `until`, after `periods` periods or at the horizon, whichever is
    first, and one of them must exist. The first period always counts, even in a state of `until`.

    Args:
        choices: a number or label, or a list of them.
        start: the states where units begin: a number, values of state variables such as
            {"age": 60, "health": ["fair", "poor"]}, a list of either, or a boolean mask. With a finite
            horizon the values may include the "period", which is otherwise 0. With "first" or "last", each
            unit of the sample goes on from its own first or last observation, and with "data" from every one.
        until: the states that end the count, named likewise; by default none.
        weights: one for each state of `start`, if there are several.
        periods: the most periods to count, from each unit's start; by default all. A list gives a path.
        states: only the choices made in these states are counted; by default all are.
        by: a state variable, which gives NAME_VALUE for each of its values. If it never changes, or `start`
            leaves it open, that is the count of the units that begin with the value. Otherwise it is the part
            of the count that falls in states with the value.
        players: in a game, the player or the list of players that it adds over; by default all.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value: an
        array for a path, and a dictionary by value with `by`.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3), [0, 0])
        >>> round(parddc.ExpectedCount("replace", start=0, periods=10)(solution), 2)
        5.0
    """

    choices: Any
    start: Any
    until: Any = None
    _: KW_ONLY
    weights: Any = None
    periods: Any = None
    states: Any = None
    by: Any = None
    players: Any = None
    kind: ClassVar[str] = "count"

    def check(self, model: Model) -> None:
        select_choices(model, self.choices)
        self.check_total(model, "Give until or periods.")

    def measured(self, model: Model) -> Any:
        return indicator(model, self.choices)


@dataclass(frozen=True)
class Sum(Total):
    """The expected sum over time of a function of the state and the choice, such as a subsidy's cost.

    It stops as an `ExpectedCount` does. With a `discount` below one it may also run for ever.

    Args:
        value: a state variable's name, a number, numbers by choice, or a function, as for `Mean`.
        start: where units begin, as for `ExpectedCount`.
        periods: the most periods to sum, from each unit's start; by default all. A list gives a path.
        until: the states that end the sum; by default none.
        discount: from 0 to 1: the weight of each period against the one before. The first has weight one.
        weights: one for each state of `start`, if there are several.
        states: only the values in these states are summed; by default all are.
        by: a state variable, which gives NAME_VALUE for each of its values, as for `ExpectedCount`.
        players: in a game, the player or the list of players that it adds over; by default all.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value: an
        array for a path, and a dictionary by value with `by`.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3), [0, 0])
        >>> round(parddc.Sum({"replace": 8.0}, start=0, discount=0.9)(solution), 2)
        40.0
    """

    value: Any
    start: Any
    _: KW_ONLY
    periods: Any = None
    until: Any = None
    discount: float = 1.0
    weights: Any = None
    states: Any = None
    by: Any = None
    players: Any = None
    kind: ClassVar[str] = "sum"

    @property
    def discount_factor(self) -> float:
        return float(self.discount)

    def check(self, model: Model) -> None:
        check_value(self.value, model)
        if not 0 <= number(self.discount, "discount") <= 1:
            raise InputError(f"discount must be from 0 to 1, but it is {self.discount!r}.")
        self.check_total(model, "Give until, periods, or a discount below 1.")

    def measured(self, model: Model) -> Any:
        return self.value
