"""Tabulates the value that a mean or a sum is taken of, over states and choices.

A user's function is called once for each cell, and only its table is kept. So the outcome is data: a run
folder stores it, and compiled code evaluates it. A cell may hold an expression of parameters.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from parddc.errors import InputError
from parddc.model.building.rules import takes_period
from parddc.model.model import Model
from parddc.model.parts.possible import real_cells
from parddc.model.states.lattice import as_states
from parddc.model.symbolic.expressions import Expression, apply, plain
from parddc.model.symbolic.tape import Tape
from parddc.support.checks import is_number, number
from parddc.support.words import quoted, suggest


@dataclass(frozen=True, eq=False)
class ValueTable:
    """Holds the value of each cell, as a number or as an expression of the parameters.

    `numbers` is (1 or periods, states, choices), with NaN where there is no value. Cells that hold
    expressions are listed in `cells`, as flat indices, with their `nodes`. Nodes are numbered as on a `Tape`:
    the `parameters`, the `constants`, and then the result of each of `steps`.
    """

    numbers: np.ndarray
    parameters: tuple[str, ...] = ()
    cells: np.ndarray | None = None
    nodes: np.ndarray | None = None
    constants: np.ndarray | None = None
    steps: np.ndarray | None = None

    @classmethod
    def of(cls, entries: np.ndarray) -> Self:
        """Return the table of an array that may hold expressions among its numbers."""
        is_expression = np.frompyfunc(lambda entry: isinstance(entry, Expression), 1, 1)(entries).astype(bool)
        numbers = np.where(is_expression, 0.0, entries).astype(float)
        if not (expressions := entries[is_expression].tolist()):
            return cls(numbers)
        tape, node_of = Tape.of(expressions)
        names, nodes = tuple(each.name for each in tape.parameters), [node_of[each] for each in expressions]
        return cls(numbers, names, np.flatnonzero(is_expression), np.array(nodes), tape.constants, tape.steps)

    @cached_property
    def _rounds(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """The steps, in groups that can be done at once, since they share their depth and their operation.

        Each group has the operation, the nodes of its results, and those of its left and right operands.
        """
        assert self.constants is not None and self.steps is not None
        first = len(self.parameters) + len(self.constants)
        depths = [0] * first
        rounds: dict[tuple[int, int], list[int]] = {}
        for step, (operation, left, right) in enumerate(self.steps.tolist()):
            depths.append(1 + max(depths[left], depths[right]))
            rounds.setdefault((depths[-1], operation), []).append(step)
        return [
            (operation, first + np.array(own), self.steps[own, 1], self.steps[own, 2])
            for (_, operation), own in sorted(rounds.items())
        ]

    def at(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the table (1 or n, 1 or periods, states, choices) at n values of the parameters, by name."""
        if not self.parameters:
            return self.numbers[None]
        assert self.constants is not None and self.steps is not None
        given = np.array([parameters[name] for name in self.parameters])
        values = np.empty((len(given) + len(self.constants) + len(self.steps), given.shape[1]))
        values[: len(given)] = given
        values[len(given) : len(given) + len(self.constants)] = self.constants[:, None]
        for operation, nodes, left, right in self._rounds:
            values[nodes] = apply(operation, values[left], values[right])
        table = np.tile(self.numbers.ravel(), (given.shape[1], 1))
        table[:, self.cells] = values[self.nodes].T
        return table.reshape(-1, *self.numbers.shape)

    def __repr__(self) -> str:
        return f"<a table of values of shape {self.numbers.shape}>"


def needs_tabulating(value: Any) -> bool:
    """Return whether a value is code, or an expression, which a specification's table could not hold."""
    return callable(value) or isinstance(value, Expression)


def _check_function(function: Callable[..., Any], model: Model) -> None:
    """Refuse a function that does not take (state, choice), and with a horizon perhaps `period`."""
    timed = takes_period(function)
    try:
        inspect.signature(function).bind("state", "choice", **({"period": 0} if timed else {}))
    except TypeError:
        raise InputError(
            f"value must be a function of (state, choice), but it takes {inspect.signature(function)}. "
            "With a horizon it may take a third argument, named period."
        ) from None
    if timed and model.horizon is None:
        raise InputError("value takes a period, but the model has no horizon. Leave the period out.")


def check_value(value: Any, model: Model) -> None:
    """Refuse what cannot be the value of a mean or a sum. A function is not called."""
    if callable(value):
        if not model.players:  # a game's functions take other arguments, which are checked when it calls them
            _check_function(value, model)
    elif isinstance(value, str):
        if value not in model.states:
            raise InputError(f"value: there is no state variable {value!r}. {suggest(value, model.states)}")
        if model.states[value].dtype.kind == "U":
            raise InputError(
                f"value: {value} is text, so it has no mean or sum. Give a function of (state, choice) that "
                "returns a number."
            )
    elif isinstance(value, Mapping):
        for choice, amount in value.items():
            model.choice_index(choice)
            number(amount, f"the value of {choice!r}")
    elif not (is_number(value) or isinstance(value, ValueTable | Expression)):
        raise InputError(
            "value must be a state variable's name, a function of (state, choice), a number, or numbers by "
            f"choice, not {quoted(value)}."
        )


def _called(function: Callable[..., Any], state: Any, choice: str, when: dict[str, int]) -> Any:
    """Return what the function gives for one cell, which must be a finite number or an expression.

    `when` holds the keyword `period`, if the function takes it.
    """
    try:
        result = plain(function(state, choice, **when))
    except MemoryError:
        raise
    except Exception as error:
        problem = f"raised {type(error).__name__}: {str(error).rstrip('.')}"
    else:
        if isinstance(result, Expression):
            return result
        if isinstance(result, float | int | np.bool_ | Real) and math.isfinite(result):
            return float(result)
        problem = f"returned {quoted(result)}, which is not a finite number"
    period = "".join(f", period={period}" for period in when.values())
    raise InputError(f"value({state}, {choice!r}{period}) {problem}. Correct the function.")


def real_cells_by_period(model: Model, has_periods: bool) -> np.ndarray:
    """Return the mask (period, state, choice) of what can be chosen, or else one period for them all."""
    real = real_cells(model.available, model.possible).reshape(-1, model.n_states, model.n_choices)
    return real if has_periods else np.asarray(real.any(axis=0, keepdims=True))


def tabulate(value: Any, model: Model) -> ValueTable:
    """Return the table of a function or an expression.

    A closed choice is tried too, since a counterfactual may open it. The function may fail there.
    """
    function = value if callable(value) else lambda state, choice: value
    timed, states = takes_period(function), list(as_states(model.states))
    real = real_cells_by_period(model, has_periods=timed)
    entries = np.full(real.shape, np.nan, dtype=object)
    for period, state in np.argwhere(real.any(axis=-1)).tolist():
        when = {"period": period} if timed else {}
        for index, choice in enumerate(model.choices):
            try:
                entries[period, state, index] = _called(function, states[state], choice, when)
            except InputError:
                if real[period, state, index]:
                    raise
    table = ValueTable.of(entries)
    if foreign := [name for name in table.parameters if name not in model.parameters]:
        raise InputError(
            f"value depends on {foreign[0]}, which is not among the model's parameters, so nothing estimates "
            "it. Use a number in its place."
        )
    return table


def table_of(value: Any, model: Model) -> ValueTable:
    """Return the table of any value that has passed `check_value`."""
    if isinstance(value, ValueTable):
        return value
    if needs_tabulating(value):
        return tabulate(value, model)
    numbers = np.zeros((1, model.n_states, model.n_choices))
    if isinstance(value, Mapping):
        for choice, amount in value.items():
            numbers[..., model.choice_index(choice)] = amount
    else:
        numbers[:] = model.states[value][:, None] if isinstance(value, str) else value
    return ValueTable(numbers)


def span_of(value: Any, model: Model) -> tuple[float, float]:
    """Return bounds on a value, whatever the parameters. One that is a function must have been tabulated."""
    if isinstance(value, ValueTable):
        numbers = np.array([-math.inf, math.inf]) if value.parameters else value.numbers
    elif isinstance(value, Mapping):
        numbers = np.array([0, *value.values()])
    else:
        numbers = model.states[value] if isinstance(value, str) else np.array(value)
    return float(np.nanmin(numbers)), float(np.nanmax(numbers))
