"""Numbers that are observed with some choices, such as wages, and the arrays that a model keeps of them."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model import labels
from parddc.model.states.lattice import as_states
from parddc.model.symbolic.expressions import PARAMETER, Expression, Parameter, made, plain
from parddc.support.arrays import frozen
from parddc.support.checks import as_list, at, is_whole
from parddc.support.memory import require
from parddc.support.words import listed, quoted, suggest

# Abstract classes come last, since they are slow to test.
_NUMBER: tuple[type[Any], ...] = (float, int, np.bool_, Real)


def _coefficient(name: str) -> Any:
    """Return a coefficient of a mean as an expression. Its infinite bounds mark its kind."""
    return made(PARAMETER, name, -math.inf, math.inf)


def _sd(measurement: str) -> Any:
    """Return a measurement's standard deviation as an expression. Its bounds mark its kind."""
    return made(PARAMETER, f"{measurement}_sd", 0.0, math.inf)


def _takes_period(function: Any) -> bool:
    """Return whether a mean's function takes the period after the state. Refuse any other form."""
    wanted = "mean must be a function of (state) or of (state, period)"
    if not callable(function):
        raise InputError(f"{wanted}, but it is a {type(function).__name__}.")
    signature = inspect.signature(function)

    def accepts(*arguments: str) -> bool:
        try:
            signature.bind(*arguments)
        except TypeError:
            return False
        return True

    if accepts("state") and "period" not in signature.parameters:
        return False
    if not accepts("state", "period"):
        raise InputError(f"{wanted}, but it takes {signature}.")
    return True


class Measurement:
    """A number that is observed with some choices, such as a log wage, and is fitted together with them.

    Given the state and any hidden type it is normal, with a mean that is linear in parameters of its own.
    Its noise is independent of the choices' shocks, and the agent does not know it when choosing. Give it to
    a model in `measurements`. Its parameters need no bounds, and no normalisation rescales them.

    Args:
        name: its column in the data, where a value may be missing.
        choices: the choice, or a list of the choices, with which it is observed.
        mean: a function of any possible state that returns the mean's features by parameter, as in
            {"w": 1, "w_school": state.school}. With a horizon it may take the period as a second argument.

    Attributes:
        name, choices: as given.
        sd: the standard deviation as an expression. It is the model's parameter NAME_sd.

    Example:
        >>> import numpy as np
        >>> wage = parddc.Measurement("log_wage", "work", mean=lambda state: {"w": 1, "w_skill": state.skill})
        >>> def payoff(state, choice):
        ...     return {"money": np.exp(wage.mean(state))} if choice == "work" else {"leisure": 1}
        >>> def transition(state, choice):
        ...     return {"skill": min(state.skill + (choice == "work"), 2)}
        >>> space = parddc.StateSpace(skill=range(3))
        >>> space.model(["home", "work"], payoff, transition, 0.9, measurements=[wage]).parameters
        ('leisure', 'money', 'w', 'w_skill', 'log_wage_sd')
    """

    def __init__(self, name: str, choices: Any, mean: Callable[..., Mapping[str, float]]) -> None:
        (self.name,) = labels.check_names("Measurement", [name])
        with at(f"Measurement {name!r}"):
            self.choices = tuple(as_list(choices))
            if not self.choices:
                raise InputError("the list of choices is empty. Name at least one.")
            self._function, self._timed = mean, _takes_period(mean)
        self.sd: Expression = _sd(self.name)

    def __repr__(self) -> str:
        return f"<Measurement {self.name!r}, with the choices {list(self.choices)}>"

    def _features(self, state: Any, period: int | None) -> Mapping[str, Any]:
        """Return what the user's function gives at one state, checked."""
        if self._timed and period is None:
            raise InputError(
                f"the mean of {self.name} takes the period, so give it one, as in mean(state, period). That "
                "needs a horizon, and the period of the terminal value is the horizon."
            )
        features = self._function(state, period) if self._timed else self._function(state)
        if not isinstance(features, (dict, Mapping)):
            raise InputError(
                f'the mean of {self.name} must be features by parameter, as in {{"w": 1}}, not {features!r}.'
            )
        for name, value in features.items():
            if not isinstance(name, str):
                raise InputError(f"the mean of {self.name} names a parameter {name!r}. Use text.")
            if isinstance(value, Expression):
                raise InputError(
                    f"the mean of {self.name} must be linear in its own parameters, so the feature of {name} "
                    "cannot depend on a Parameter or a measurement. Give a number."
                )
            if not (isinstance(value, _NUMBER) and math.isfinite(value)):
                raise InputError(
                    f"in the mean of {self.name} at {state}, the feature of {name} must be a finite number, "
                    f"not {value!r}."
                )
        return features

    def mean(self, state: Any, period: int | None = None) -> Any:
        """Return the mean in one state.

        Args:
            state: as a model's functions receive it.
            period: needed if the mean's own function takes it.

        Returns:
            An expression, as arithmetic on a `Parameter` gives. It may enter a payoff, a terminal value or
            the value of an outcome.

        Example:
            >>> wage.mean(list(space)[2])
            (w + (w_skill * 2))
        """
        total: Any = 0.0
        for name, value in self._features(state, period).items():
            total = total + _coefficient(name) * float(value)
        return plain(total)


@dataclass(frozen=True, eq=False)
class MeasurementArrays:
    """A `Measurement` at the states of one model. This is all that a run folder keeps of it.

    Attributes:
        choices: the labels of the choices with which it is observed.
        coefficients: the names of the mean's parameters.
        features: (period, state, coefficient), with one period unless the mean takes the period. They are
            zero at impossible states.
        states, possible: those of the model.
        source: the user's `Measurement`, if its code is at hand.
    """

    name: str
    choices: tuple[str, ...]
    coefficients: tuple[str, ...]
    features: np.ndarray = field(repr=False)
    states: Mapping[str, np.ndarray] = field(repr=False)
    possible: np.ndarray | None = field(repr=False)
    source: Measurement | None = field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MeasurementArrays)
            and (self.name, self.choices, self.coefficients)
            == (other.name, other.choices, other.coefficients)
            and np.array_equal(self.features, other.features)
        )

    def __hash__(self) -> int:
        return hash((self.name, self.choices, self.coefficients))

    @property
    def sd_name(self) -> str:
        return _sd(self.name).name

    @property
    def leaves(self) -> list[Parameter]:
        """Its parameters as expressions, with the standard deviation last."""
        return [*map(_coefficient, self.coefficients), _sd(self.name)]

    def columns(self, parameters: Sequence[str]) -> np.ndarray:
        """Return where the coefficients, and last the standard deviation, stand among the parameters."""
        return np.array([parameters.index(name) for name in (*self.coefficients, self.sd_name)])

    def means(self, parameters: Sequence[str], theta: np.ndarray) -> np.ndarray:
        """Return the mean (period, state) at one vector of all the model's parameters."""
        return self.features @ theta[self.columns(parameters)[:-1]]

    def sd(self, parameters: Sequence[str], theta: np.ndarray) -> float:
        """Return the standard deviation at one vector of all the model's parameters."""
        return float(theta[parameters.index(self.sd_name)])

    def is_with(self, choices: Sequence[str]) -> np.ndarray:
        """Return a mask of the model's choices with which it is observed."""
        return np.array([choice in self.choices for choice in choices])


def _choice_labels(wanted: Iterable[Any], choices: tuple[str, ...]) -> tuple[str, ...]:
    """Return the labels of choices that are given by label or by number, in the model's order."""
    found = set()
    for choice in wanted:
        if is_whole(choice) and 0 <= choice < len(choices):
            found.add(choices[int(choice)])
        elif isinstance(choice, str) and choice in choices:
            found.add(choice)
        else:
            raise InputError(f"there is no choice {quoted(choice)}. {suggest(choice, choices)}")
    return tuple(choice for choice in choices if choice in found)


def _evaluated(
    source: Measurement, states: Mapping[str, np.ndarray], possible: np.ndarray | None, horizon: int | None
) -> MeasurementArrays:
    """Call the mean's function at every state in which a choice can be made."""
    every = list(as_states(states))
    needed = np.ones((horizon or 1, len(every)), bool) if possible is None else possible[:-1]
    if not source._timed:
        needed = needed.max(axis=0, keepdims=True)
    columns: dict[str, np.ndarray] = {}
    for period, index in np.argwhere(needed).tolist():
        for name, value in source._features(every[index], period if horizon else None).items():
            if name not in columns:
                labels.check_names("mean", [name])
                require(16 * needed.size * (len(columns) + 1), "The mean", "Use fewer states or features")
                columns[name] = np.zeros(needed.shape)
            columns[name][period, index] = value
    if not columns:
        raise InputError('its mean names no parameter. Return features by name, as in {"w": 1}.')
    features = frozen(np.stack(list(columns.values()), axis=-1))
    return MeasurementArrays(source.name, source.choices, tuple(columns), features, states, possible, source)


def _at_first_states(
    own: MeasurementArrays, states: Mapping[str, np.ndarray], possible: np.ndarray | None, horizon: int | None
) -> MeasurementArrays | None:
    """Return the arrays cut down to `states`, if those are their leading states, and otherwise None.

    This lets a model drop its observed points without calling the user's function, which may not be at hand.
    """
    count = len(next(iter(states.values())))
    if own.states.keys() != states.keys() or len(own.features) not in (1, horizon):
        return None
    if own.source and own.source._timed and len(own.features) != horizon:
        return None
    if not all(np.array_equal(own.states[name][:count], values) for name, values in states.items()):
        return None
    if own.possible is not None:
        needed = np.ones((1, count), bool) if possible is None else possible[:-1]
        known = own.possible[:-1, :count]
        if len(own.features) == 1:
            needed, known = needed.max(axis=0), known.max(axis=0)
        if (needed & ~known).any():
            return None
    return replace(own, features=own.features[:, :count], states=states, possible=possible)


def checked_measurements(given: Any) -> tuple[Any, ...]:
    """Return a model's argument `measurements` as a tuple. One alone needs no list."""
    if given is None:
        return ()
    found = tuple(given) if isinstance(given, list | tuple) else (given,)
    for each in found:
        if not isinstance(each, Measurement | MeasurementArrays):
            raise InputError(f"measurements must be a list of Measurement, but it holds {quoted(each)}.")
    return found


def arrays_of_measurements(
    given: Iterable[Measurement | MeasurementArrays],
    states: Mapping[str, np.ndarray],
    possible: np.ndarray | None,
    choices: tuple[str, ...],
    horizon: int | None,
) -> tuple[MeasurementArrays, ...]:
    """Check a model's argument `measurements`, and return their arrays at its states."""
    found = []
    for each in given:
        with at(f"Measurement {each.name!r}"):
            if each.name in (*states, *labels.PANEL_COLUMNS):
                raise InputError("a state variable or another column of a panel has that name. Use another.")
            if isinstance(each, Measurement):
                arrays = _evaluated(each, states, possible, horizon)
            elif kept := _at_first_states(each, states, possible, horizon):
                arrays = kept
            elif each.source:
                arrays = _evaluated(each.source, states, possible, horizon)
            else:
                raise InputError(
                    "other states or periods need the function of its mean, which a run folder does not "
                    "hold. Make the model again."
                )
            found.append(replace(arrays, choices=_choice_labels(each.choices, choices)))
    labels.check_names("measurements", [each.name for each in found])
    return tuple(found)


def check_measured_parameters(
    measurements: Sequence[MeasurementArrays], on_tape: Sequence[Parameter], known: Mapping[str, float]
) -> None:
    """Refuse a parameter of a measurement that the model lacks, and a known sd of zero or less."""
    own = {leaf.name for each in measurements for leaf in each.leaves}
    if strays := [leaf.name for leaf in on_tape if not leaf.is_bounded and leaf.name not in own]:
        raise InputError(
            f"The model depends on {listed(strays)}, from a Measurement that it was not given. List that in "
            "`measurements`."
        )
    for each in measurements:
        if known.get(each.sd_name, 1.0) <= 0:
            raise InputError(f"known: {each.sd_name} must be positive, but it is {known[each.sd_name]:g}.")
