"""Defines the mean of a value over units and periods. A choice's share is the mean of its indicator."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.selection import select_choices, select_states
from parddc.outcomes.expectations.dynamics import Dynamics, expected
from parddc.outcomes.expectations.projection import Projection
from parddc.outcomes.expectations.solved import Rule, Solved
from parddc.outcomes.expectations.values import check_value, span_of
from parddc.outcomes.kinds.units import MAX_PERIODS, OfUnits, check_steps
from parddc.support.checks import number


def indicator(model: Model, choices: Any) -> dict[int, float]:
    """Return the value, by choice, that counts some choices."""
    return dict.fromkeys(select_choices(model, choices).tolist(), 1.0)


class Average(OfUnits):
    """Averages a value in the long run, over a finite horizon, in one period, or over the sample.

    A subclass is a frozen dataclass that declares the fields below and those of `OfUnits`, with the meanings
    and defaults that they have in `Mean`. It defines `measured`, and a `check` that calls `check_average`.
    """

    factor: float
    period: Any
    elapsed: Any
    states: Any

    def check_average(self, model: Model) -> None:
        """Refuse keywords that do not fit the model or each other."""
        number(self.factor, "factor")
        last = model.horizon - 1 if model.horizon else MAX_PERIODS
        if self.period is not None and self.elapsed is not None:
            raise InputError("period and elapsed both say when. Give one.")
        if self.period is not None:
            check_steps(self.period, "a period", 0, last)
            if model.horizon is None and self.start is None:
                raise InputError(
                    "the horizon is infinite, so a period counts from where units begin. Give start, or "
                    "leave the period out."
                )
        if self.elapsed is not None:
            check_steps(self.elapsed, "elapsed", 0, last)
            if self.start is None:
                raise InputError("elapsed counts from where units begin. Give start.")
        if self.states is not None:
            select_states(model, self.states)
        self.check_units(model, f"a {self.kind}")

    def is_in_long_run(self, model: Model) -> bool:
        return self.period is None and self.elapsed is None and super().is_in_long_run(model)

    def _step(self, model: Model) -> int | None:
        """Return the step of its projection at which it is read, or None for the long run."""
        if self.over:
            return 0
        given = self.elapsed if self.period is None else self.period
        if given is not None:
            return int(given)
        return None if model.horizon is None else model.horizon - 1

    def _projection(self, dynamics: Dynamics) -> Projection:
        """Return the `Projection` that carries its units forward, and from which the mean is read.

        The periods of a path share one. A mean `over` the sample is read where the observations are, at step
        0. So its `period` selects among the observations, and each period needs a projection of its own.
        """
        at_a_period = self.over is not None and self.period is not None

        def make() -> Projection:
            people = self.population(dynamics)
            assert people
            if at_a_period:
                people = people.among(people.period == self.period, f"period {self.period}")
            is_dated = self.period is not None or self.elapsed is not None
            return Projection(
                dynamics,
                people,
                self.values(dynamics),
                within=self.within(dynamics, self.states),
                elapsed=self.over is not None or self.elapsed is not None,
                cumulative=not is_dated,  # without a date, all periods of the horizon count
            )

        return dynamics.shared((self.key, self.period if at_a_period else None), make)

    def concerns_anyone(self, dynamics: Dynamics) -> bool:
        """Return whether any unit can be counted. The long run needs no test, since `prepare` has made it."""
        step = self._step(dynamics.model)
        is_sure = self.states is None and self.by is None and dynamics.model.horizon is None
        return step is None or is_sure or self._projection(dynamics).reaches(step)

    def _in_long_run(self, dynamics: Dynamics) -> Rule:
        """Return the rule for the mean under the long-run distribution of states."""
        shares_of = dynamics.long_run(self.population(dynamics), self.within(dynamics, self.states))
        values = self.values(dynamics)

        def rule(solved: Solved, baseline: Solved) -> np.ndarray:
            shares = shares_of(solved, baseline)
            size = shares.shape[1]
            means = expected(solved.ccp[:, :size], values.at(solved, baseline)[:, 0, :size])
            return self.factor * (shares * means).sum(axis=1)

        return rule

    def rule(self, dynamics: Dynamics) -> Rule:
        """Return the rule for the mean: the expected value over the share of units that are counted."""
        if (step := self._step(dynamics.model)) is None:
            return self._in_long_run(dynamics)
        flows = self._projection(dynamics).record(step)
        return lambda solved, baseline: self.factor * np.divide(*flows(solved, baseline))


@dataclass(frozen=True)
class ChoiceShare(Average):
    """The share of periods in which some choices are made: in the long run, over a horizon, or in the sample.

    Args:
        choices: a number or label, or a list of them.
        factor: multiplies the share, as 12 turns a monthly rate into a yearly one.
        start: where units begin, as for `ExpectedCount`: some states, or "first", "last" or "data" for the
            sample's. A finite horizon needs it or `over`; an infinite one only for a `period`, or if the
            states fall into sets that never meet.
        weights: one for each state of `start`, if there are several.
        period: one period, from 0. In an infinite horizon it counts from the start. In a finite one it is the
            model's, and the share is of the units that have begun by then. A list gives a path: NAME_0,
            NAME_1 and so on. By default all periods of a finite horizon count, or else the long run.
        elapsed: in place of `period`, the periods since each unit's own start, or a list of them. The share
            is of the units that are still within the horizon.
        over: "data" for the average over the sample's observations, with their weights. No state moves.
        states: makes the share conditional on being in these states, named as for `ExpectedCount`.
        by: a state variable. The share is conditional on each of its values in turn, as NAME_VALUE.
        players: in a game, the player or the list of players that it adds over; by default all.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value: an
        array for a path, and a dictionary by value with `by`.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3), [0, 0])
        >>> round(parddc.ChoiceShare("replace", factor=12)(solution), 2)
        6.0
    """

    choices: Any
    factor: float = 1.0
    _: KW_ONLY
    start: Any = None
    weights: Any = None
    period: Any = None
    elapsed: Any = None
    over: str | None = None
    states: Any = None
    by: Any = None
    players: Any = None
    kind: ClassVar[str] = "share"

    def check(self, model: Model) -> None:
        select_choices(model, self.choices)
        self.check_average(model)

    def measured(self, model: Model) -> Any:
        return indicator(model, self.choices)

    def span(self, model: Model) -> tuple[float, float]:
        return min(self.factor, 0), max(self.factor, 0)


@dataclass(frozen=True)
class Mean(Average):
    """The mean of a state variable, or of any function of the state and the choice, such as earnings.

    Args:
        value: a state variable's name; a number, or numbers by choice, where the others are zero; or a
            function of (state, choice), which with a horizon may take `period` too. It is called once for
            each cell, and its table is stored. It may return an expression of the model's parameters.
        factor: multiplies the mean.
        start: where units begin, as for `ChoiceShare`.
        weights: one for each state of `start`, if there are several.
        period: one period, or a list for a path, as for `ChoiceShare`.
        elapsed: in place of `period`, the periods since each unit's own start.
        over: "data" for the average over the sample's observations. The choices are the model's.
        states: makes the mean conditional on being in these states.
        by: a state variable. The mean is conditional on each of its values in turn, as NAME_VALUE.
        players: in a game, the player or the list of players that it adds over; by default all.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value: an
        array for a path, and a dictionary by value with `by`.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3, increments=[0, 1]), [0, 0])
        >>> parddc.Mean(lambda state, choice: 8.0 * (choice == "replace"), start=0, period=[0, 5])(solution)
        array([4., 4.])
    """

    value: Any
    factor: float = 1.0
    _: KW_ONLY
    start: Any = None
    weights: Any = None
    period: Any = None
    elapsed: Any = None
    over: str | None = None
    states: Any = None
    by: Any = None
    players: Any = None
    kind: ClassVar[str] = "mean"

    def check(self, model: Model) -> None:
        check_value(self.value, model)
        self.check_average(model)

    def measured(self, model: Model) -> Any:
        return self.value

    def span(self, model: Model) -> tuple[float, float]:
        if self.factor == 0:  # times an infinite end it would give NaN
            return self.factor, self.factor
        ends = [self.factor * end for end in span_of(self.measured(model), model)]
        return min(ends), max(ends)
