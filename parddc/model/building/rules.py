"""A model's arrays, from functions of one state and one choice. See `StateSpace.model`."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model.building.arrivals import Arrivals
from parddc.model.labels import check_names
from parddc.model.limits import check_horizon, check_size
from parddc.model.parts.possible import checked_possible, real_cells
from parddc.model.states.batches import Batches, numbers_of
from parddc.model.states.innovations import Innovation
from parddc.model.states.lattice import as_states
from parddc.model.symbolic.expressions import Expression, plain
from parddc.model.symbolic.tape import substituted
from parddc.model.transitions.matrices import ROW_SUM_TOLERANCE, unstacked
from parddc.support.words import suggest

# Abstract classes come last, since they are slow to test.
_NUMBER: tuple[type[Any], ...] = (float, int, np.bool_, Real)
_TABLE = (dict, Mapping)


def _lottery(given: Any, what: str) -> list[tuple[Any, float]]:
    """Check a list or dictionary of (result, probability) pairs, and drop those of probability zero."""
    pairs = given if isinstance(given, list) else list(given.items())
    total = 0.0
    for pair in pairs:
        if not (
            isinstance(pair, (tuple, list))
            and len(pair) == 2
            and (isinstance(pair[1], Expression) or (isinstance(pair[1], _NUMBER) and pair[1] >= 0))
        ):
            raise InputError(f"{what} must be pairs of a result and its probability, not {given!r}.")
        total += pair[1]
    if abs((total := substituted(total)) - 1) > ROW_SUM_TOLERANCE:
        message = f"the probabilities of {what} sum to {total:.9g}, not 1."
        if isinstance(given, Mapping):
            message += " A dictionary keeps one of two equal keys: use a list of (value, probability) pairs."
        raise InputError(message)
    return [(result, chance) for result, chance in pairs if plain(chance) != 0]


def next_values(name: str, given: Any) -> list[tuple[Any, float]]:
    """Return what a transition function says of one variable, as checked pairs of a value and its chance."""
    pairs = _lottery(given, name) if isinstance(given, (list, *_TABLE)) else [(given, 1.0)]
    for value, _ in pairs:
        if isinstance(value, Expression):
            raise InputError(
                f"the next value of {name} cannot depend on a Parameter, but its probability can."
            )
        if not isinstance(value, (str, Innovation, *_NUMBER)):
            raise InputError(
                f"{name} must be one value, or a list of (value, probability) pairs, not {given!r}."
            )
    return pairs


def _check_arguments(name: str, function: Any, *arguments: str, **keywords: int) -> None:
    """Refuse a user's function that cannot be called with these arguments."""
    wanted = f"{name} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{wanted}, but it is a {type(function).__name__}.")
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        hint = " With a horizon it may take a third argument, named period." if len(arguments) == 2 else ""
        raise InputError(f"{wanted}, but it takes {inspect.signature(function)}.{hint}") from None


def takes_period(function: Any) -> bool:
    """Return whether a function of a state and a choice takes the period too."""
    return callable(function) and "period" in inspect.signature(function).parameters


def branches(moves: Any) -> list[tuple[Any, float]]:
    """Return a transition function's result as checked pairs of changes by variable and their chance."""
    pairs = _lottery(moves, "the moves") if isinstance(moves, list) else [(moves, 1.0)]
    for changes, _ in pairs:
        if not isinstance(changes, _TABLE):
            raise InputError(
                f"expected next period's values by variable, or {{}} for no change, not {changes!r}."
            )
    return pairs


class Rules:
    """Calls a user's functions at every available pair of a possible state and a choice.

    States that differ only in the named `covariates` share a call where they can.

    `columns` has each variable's value in every state, and `possible` is as for `Model`. Below, x is the
    number of a state and d that of a choice.
    """

    def __init__(
        self,
        columns: Mapping[str, np.ndarray],
        possible: np.ndarray | None,
        choices: Iterable[str],
        parameters: Iterable[str] | None,
        horizon: int | None,
        available: Callable[..., Any] | None,
        covariates: Collection[str] = (),
    ) -> None:
        self._horizon, size = check_horizon(horizon), len(next(iter(columns.values())))
        self._possible = checked_possible(possible, self._horizon, size)
        self.choices = check_names("choices", choices)
        if len(self.choices) < 2:
            raise InputError(f"A model needs two choices or more, but choices is {list(self.choices)}.")
        self._declared = parameters is not None
        self.parameters = [] if parameters is None else list(check_names("parameters", parameters))
        check_size(size, len(self.choices), len(self.parameters) or 1, self._horizon)
        self._states = list(as_states(columns))
        self._batches = Batches(columns, covariates) if covariates else None
        self.available = np.ones((1, size, len(self.choices)), dtype=bool)
        if available is not None:
            found = np.zeros((self._periods("available", available), *self.available.shape[1:]), dtype=bool)

            def keep(cell: tuple[int, int, int], result: Any) -> None:
                if not isinstance(result, _NUMBER) or result not in (True, False):
                    raise InputError(f"expected True or False, not {result!r}.")
                found[cell] = result

            self._visit("available", available, keep)
            self.available = found

    def _timed(self, name: str, function: Callable[..., Any]) -> bool:
        """Check the signature of `function`, and return whether it takes the period."""
        timed = takes_period(function)
        _check_arguments(name, function, "state", "choice", **({"period": 0} if timed else {}))
        if timed and self._horizon is None:
            raise InputError(f"{name} takes a period, but the model has no horizon. Give one.")
        return timed

    def _periods(self, name: str, function: Callable[..., Any]) -> int:
        """Return for how many periods `function` must be called."""
        return (self._horizon or 1) if self._timed(name, function) else 1

    def _left_over(
        self, period: int, cells: np.ndarray, function: Callable[..., Any], keep: Callable[[Any, Any], None]
    ) -> list[Any]:
        """Make one period's calls that states can share, and return the (state, choice) pairs left over.

        `cells` is the mask (state, choice) of the calls needed. `keep` receives the results, as in `_visit`.
        """
        if self._batches is None:
            return np.argwhere(cells).tolist()

        def call(d: int, states: np.ndarray, state: Any) -> None:
            keep((period, states, d), function(state, self.choices[d]))

        choices = range(len(self.choices))
        return sorted((x, d) for d in choices for x in self._batches.visit(cells[:, d], partial(call, d)))

    def _visit(self, name: str, function: Callable[..., Any], keep: Callable[[Any, Any], None]) -> None:
        """Call `function` at each available cell, and pass `keep` the (period, state, choice) and the result.

        With covariates the state may be an array of several, and the result may then hold a `Batch` of their
        values. `name` is what errors call the function.
        """
        timed, periods = self._timed(name, function), self._periods(name, function)
        available = real_cells(self.available, self._possible)
        available = available if timed else available.max(axis=0, keepdims=True)
        for period, cells in enumerate(np.broadcast_to(available, (periods, *available.shape[1:]))):
            when = {"period": period} if timed else {}
            for x, d in self._left_over(period, cells, partial(function, **when), keep):
                try:
                    keep((period, x, d), function(self._states[x], self.choices[d], **when))
                except Exception as error:
                    arguments = f"{self._states[x]}, {self.choices[d]!r}"
                    if timed:
                        arguments += f", period={period}"
                    if isinstance(error, InputError):
                        raise InputError(f"{name}({arguments}): {error}") from None
                    error.add_note(f"{name}({arguments})")
                    raise

    def _features(self, result: Any) -> Iterable[tuple[str, Any]]:
        """Return a payoff's checked features by parameter, and note any parameter that is new."""
        if not isinstance(result, _TABLE):
            raise InputError(f"expected features by parameter, or {{}} for a payoff of zero, not {result!r}.")
        features = []
        for name, value in result.items():
            if name not in self.parameters:
                if self._declared:
                    raise InputError(f"there is no parameter {name!r}. {suggest(name, self.parameters)}")
                self.parameters += check_names("parameters", [name])
                check_size(len(self._states), len(self.choices), len(self.parameters), self._horizon)
            if self._batches and (numbers := numbers_of(value)) is not None:
                value = numbers
            elif not (isinstance(value, Expression) or (isinstance(value, _NUMBER) and math.isfinite(value))):
                raise InputError(f"the feature of {name} must be a finite number, not {value!r}.")
            features.append((name, value))
        return features

    def _terminal(self, terminal: Callable[[Any], Any]) -> np.ndarray:
        """Return the terminal values (state,) or features (state, parameter), with NaN where impossible."""
        _check_arguments("terminal", terminal, "state")
        last = np.ones(len(self._states), bool) if self._possible is None else self._possible[-1]
        states = list(compress(self._states, last))
        results = [terminal(state) for state in states]
        if not all(isinstance(result, (Expression, *_NUMBER)) for result in results):
            for state, result in zip(states, results, strict=True):
                try:
                    self._features(result)
                except InputError as error:
                    raise InputError(f"terminal({state}): {error}") from None
            results = [[result.get(name, 0) for name in self.parameters] for result in results]
        given = np.array(results)
        values = np.full((len(last), *given.shape[1:]), np.nan, np.result_type(given, float))
        values[last] = given
        return values

    def payoffs(
        self, payoff: Callable[..., Any], terminal: Callable[[Any], Any] | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the features, and the terminal values or features. This completes `parameters`."""
        shape = (self._periods("payoff", payoff), *self.available.shape[1:])
        columns: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape))
        visited = np.zeros(shape, dtype=bool)

        def keep(cell: tuple[int, int, int], result: Any) -> None:
            visited[cell] = True
            for name, value in self._features(result):
                if isinstance(value, Expression):
                    columns[name] = columns[name].astype(object, copy=False)
                columns[name][cell] = value

        self._visit("payoff", payoff, keep)
        last = None if terminal is None else self._terminal(terminal)
        if not self.parameters:
            raise InputError('payoff names no parameter. Return features by name, as in {"cost": -1}.')
        features = np.stack([columns[name] for name in self.parameters], axis=-1)
        features[~visited] = np.nan  # so that opening such a choice is an error, not a payoff of zero
        return features if len(features) > 1 else features[0], last

    def transitions(self, transition: Callable[..., Any], arrivals: Arrivals) -> list[Any]:
        """Return one sparse matrix a choice, or one such list a period if they vary."""
        size, n_choices = len(self._states), len(self.choices)
        periods = self._periods("transition", transition)
        self.collect(transition, arrivals)
        return unstacked(arrivals.matrix(periods * n_choices * size, size), n_choices)

    def collect(self, transition: Callable[..., Any], arrivals: Arrivals) -> None:
        """Add all moves to `arrivals`, with a row for each period, choice and state."""
        size, n_choices = len(self._states), len(self.choices)

        def keep(cell: tuple[int, Any, int], result: Any) -> None:
            period, x, d = cell
            # Check all before adding any, since a shared call may fail and be made again state by state.
            checked = [
                ({name: next_values(name, value) for name, value in changes.items()}, weight)
                for changes, weight in branches(result)
            ]
            add: Any = arrivals.add if isinstance(x, int) else arrivals.add_alike
            for options, weight in checked:
                add((period * n_choices + d) * size + x, x, options, weight)

        self._visit("transition", transition, keep)
