"""A dynamic discrete choice model.

In state x an agent takes the available choice d with the largest

    features[x, d] @ theta + shock[d] + discount * sum over y of transitions[d][x, y] * Emax(y).

With a finite horizon, Emax(y) is the next period's, and after the last period it is the terminal value
terminal_values[y] + terminal_features[y] @ theta.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parddc.errors import InputError
from parddc.model import labels
from parddc.model.cautions import announce, building_again
from parddc.model.display import model_html
from parddc.model.limits import check_horizon, check_size
from parddc.model.parts.cell_arrays import CellArrays
from parddc.model.parts.hidden_types import HiddenTypes
from parddc.model.parts.measurements import (
    MeasurementArrays,
    arrays_of_measurements,
    check_measured_parameters,
    checked_measurements,
)
from parddc.model.parts.nonlinear import names_of, split_expressions, with_nonlinear_last, without_parameters
from parddc.model.parts.possible import checked_possible
from parddc.model.rebuilding import call_builder, changed_arguments, name_of
from parddc.model.states.continuous import (
    cautions_of,
    checked_states,
    grid_arguments,
    grid_states,
    observed_points,
)
from parddc.model.symbolic.expressions import Expression
from parddc.model.transitions.matrices import by_period
from parddc.model.transitions.prior import TransitionPrior
from parddc.support.arrays import numbers
from parddc.support.checks import at, is_number, is_whole
from parddc.support.words import suggest

_DEFAULTS = ("prior", "parameters", "curves")  # the keys of the argument `defaults`


def _table(place: str, value: Any) -> dict[str, Any]:
    """Return a copy of an argument that must be a dictionary or None."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{place} must be a dictionary with names as its keys, but it is {value!r}.")
    return dict(value or {})


def _lost_expressions(old: "Model", changes: Mapping[str, Any], new: "Model") -> bool:
    """Return whether the new features seem to be made from `old.features`, which has no expressions."""
    wide = "parameters" not in changes and np.shape(changes.get("features", ()))[-1:] == (old.n_parameters,)
    return wide and not (new.nonlinear and new.nonlinear.features.size)


def _numbered(count: int) -> list[str]:
    return [f"theta{index}" for index in range(count)]


class Model(CellArrays):
    """States, choices, transitions, and payoffs that are linear in the parameters.

    In state x an agent takes the available choice d with the largest

        features[x, d] @ theta + shock[d] + discount * sum over y of transitions[d][x, y] * Emax(y).

    The arrays are read-only; `replace` makes a changed model. `StateSpace.model` makes one from functions.
    A feature, a probability in a dense matrix or the discount may be an expression of a `Parameter`. The
    attributes then hold its value near the middle of the bounds, and a solution's `model` has the true one.

    Args:
        transitions: (choices, states, states), or one SciPy sparse matrix a choice. Rows are today's states.
        features: (states, choices, parameters). Payoffs are `features @ theta`.
        discount: in [0, 1); a finite horizon allows 1 too.
        parameters: their names; by default theta0, theta1, ...
        available: (states, choices) booleans; by default every choice can be made everywhere.
        horizon: the number of periods; by default there is no end. With a horizon, `transitions`, `features`
            and `available` may each have a leading axis of periods.
        terminal: the value of each state after the last period, as numbers (states,) or as features
            (states, parameters); by default zero.
        outcomes: what to report, by name: a `ChoiceShare`, a `Mean`, a `Sum` or the like, or any
            function from a solution to a number. By default there are none.
        known: the values of coefficients that are not estimated, by name; by default none.
        choices: their labels; by default "0", "1", ...
        states: each state variable's value in every state, by name, or a `StateSpace`. By default one
            variable, `state`, numbers them.
        defaults: a dictionary with any of "prior" and "parameters", which hold wherever those of `sample` are
            silent, and "curves", counterfactuals by name that the report draws.
        transition_prior: the distribution of unknown transitions, as `estimate_transitions` attaches it. Its
            mean replaces their rows. By default transitions are known.
        possible: (horizon + 1, states) booleans: the states of each period, and those that the last leads to.
            By default all. Elsewhere the arrays may hold anything, and a solution means nothing.
        hidden: a state variable that never changes and is not in the data: a unit's type. The log odds of
            each later type against the first then join `parameters`, as log_odds_TYPE. By default none.
        shares_by: state variables on whose first observed values those log odds depend, linearly or, for
            text, by value. By default all units have the same shares.
        measurements: a list of `Measurement`, such as a wage, which the data hold beside the choices. Their
            parameters join `parameters`. By default none.

    Attributes:
        n_states, n_choices, n_parameters: its sizes.
        shape: that of counts: (states, choices), with periods first if there is a horizon.
        parameters, choices: their names.
        states: each state variable's value in every state, by name.
        features, available: arrays in `shape`. Features have one more axis, and are zero where unavailable.
        transitions: one sparse matrix a choice; the first period's, if they vary.
        period_transitions: those of each period, or just one such tuple if they do not vary.
        terminal_values, terminal_features: the value after the last period is
            `terminal_values + terminal_features @ theta`.
        measurements: an entry for each, with its `name` and the labels of its `choices`.
        discount, horizon, known, outcomes, defaults, transition_prior, possible, hidden, shares_by: as given.
        players: none, unless it is a game. See `GameSpace`.

    Example:
        >>> keep, renew = [[0.5, 0.5], [0, 1]], [[1, 0], [1, 0]]
        >>> features = [[[0, 0], [0, -1]], [[-1, 0], [0, -1]]]
        >>> names = {"choices": ["keep", "renew"], "states": {"wear": ["low", "high"]}}
        >>> model = parddc.Model([keep, renew], features, 0.9, ["upkeep", "price"], **names)
        >>> model.shape
        (2, 2)
    """

    players: tuple[str, ...] = ()  # of a game, whose arrays have a leading axis for them
    choosers: tuple[str, ...] = ()  # if a choice is a profile: who makes its parts, each from the `options`
    options: tuple[str, ...] = ()
    kind: str | None = None  # the name under which a run folder stores a subclass
    no_sets: str | None = None  # why this kind of model has no likelihood sets

    def __init__(
        self,
        transitions: Any,
        features: Any,
        discount: float | Expression,
        parameters: Iterable[str] | None = None,
        *,
        available: ArrayLike | None = None,
        horizon: int | None = None,
        terminal: Any = None,
        outcomes: Mapping[str, Any] | None = None,
        known: Mapping[str, float] | None = None,
        choices: Iterable[str] | None = None,
        states: Any = None,
        defaults: Mapping[str, Mapping[str, Any]] | None = None,
        transition_prior: TransitionPrior | None = None,
        possible: ArrayLike | None = None,
        hidden: str | None = None,
        shares_by: Iterable[str] | None = None,
        measurements: Any = None,
    ) -> None:
        self.horizon = check_horizon(horizon)
        periods = by_period(transitions, self.horizon)
        self._set_measurements(measurements, periods[0], states, possible, choices)

        # From here on the arrays hold numbers only, and `nonlinear` knows where expressions stood.
        leaves = [leaf for each in self.measurements for leaf in each.leaves]
        given = {"features": features, "terminal": terminal, "discount": discount}
        numeric, self.nonlinear = split_expressions(periods, given, leaves)
        matrices, features, terminal = numeric["transitions"], numeric["features"], numeric["terminal"]
        self._set_discount(numeric["discount"])
        self._set_shape(matrices[0])

        # Log odds and nonlinear parameters join the coefficients, with features of zero.
        features = self._cells("features", features, parameters=None)
        self._set_types(hidden, shares_by, states)
        if self.types and features.shape[-1]:
            parameters, features, terminal = self.types.with_odds(parameters, features, terminal)
        if self.nonlinear:
            names = _numbered(features.shape[-1]) if parameters is None else parameters
            terminal = None if terminal is None else numbers("terminal", terminal)
            names = labels.check_names("parameters", names)
            arrays = {"features": features, "terminal": terminal}
            parameters, arrays, self.nonlinear = with_nonlinear_last(self.nonlinear, names, arrays)
            features, terminal = arrays["features"], arrays["terminal"]
        self.n_parameters = int(features.shape[-1])
        if self.n_parameters == len(names_of(self.nonlinear)):
            raise InputError("features has no parameters on its last axis. Payoffs need at least one.")
        self._check_size()

        self._set_names(parameters, choices, states, known, outcomes)
        self.possible = checked_possible(possible, self.horizon, self.n_states)
        self._set_available(available)
        self._set_features(features)
        self._set_terminal(terminal)
        self._set_transitions(matrices, transition_prior)
        if self.nonlinear:
            self._check_measured()
            self._check_expressions()
        self.defaults = _table("defaults", defaults)
        if unknown := [key for key in self.defaults if key not in _DEFAULTS]:
            raise InputError(f"defaults has no table {unknown[0]!r}. {suggest(unknown[0], _DEFAULTS)}")
        self.builder: tuple[Callable[..., Model], dict[str, Any]] | None = None
        self.first_stages: tuple[Any, ...] = ()  # a `FirstStage` for each estimate behind the transitions
        for name, outcome in self.outcomes.items():
            check_outcome(name, outcome, self)

    def _check_size(self) -> None:
        check_size(self.n_states, self.n_choices, self.n_parameters, self.horizon)

    def _of_same_kind(self, arguments: dict[str, Any]) -> "Model":
        """Return a model of this one's kind."""
        return Model(**arguments)

    def particulars(self) -> dict[str, Any]:
        """Return the arguments that only this kind of model has, as arrays or as what JSON can hold."""
        return {}

    @property
    def joint(self) -> "Model":
        """The model whose choices move the state: this one, or a game's over profiles of choices."""
        return self

    @property
    def payoff_cells(self) -> np.ndarray:
        """The mask of the rows of `features` that can be chosen. A game's has one more axis than `shape`."""
        return self.available

    def _set_measurements(self, given: Any, matrices: list, states: Any, possible: Any, choices: Any) -> None:
        """Evaluate the measurements' means. This comes first, since their parameters join the tape."""
        self.measurements: tuple[MeasurementArrays, ...] = ()
        if given := checked_measurements(given):
            size = getattr(matrices[0], "shape", None) or (len(matrices[0]),)
            self.measurements = arrays_of_measurements(
                given,
                checked_states(states, size[0]),
                checked_possible(possible, self.horizon, size[0]),
                labels.check_names("choices", map(str, range(len(matrices))) if choices is None else choices),
                self.horizon,
            )

    def _check_measured(self) -> None:
        """Refuse parameters of measurements that the model lacks. A subclass that drops them skips this."""
        assert self.nonlinear
        check_measured_parameters(self.measurements, self.nonlinear.parameters, self.known)

    def _set_discount(self, discount: Any) -> None:
        if not (is_number(discount) and (0 <= discount < 1 or (discount == 1 and self.horizon))):
            bounds = "from 0 to 1" if self.horizon else "at least 0 and below 1"
            where = f" at {self.nonlinear.at(self.nonlinear.usual)}" if self.nonlinear else ""
            raise InputError(f"discount must be a number {bounds}, but it is {discount!r}{where}.")
        self.discount = float(discount)

    def _set_shape(self, matrices: list) -> None:
        """Take the numbers of states and choices from one period's transitions."""
        self.n_choices = len(matrices)
        self.n_states = int(np.shape(matrices[0])[0])
        if self.n_choices < 2:
            raise InputError("transitions has one matrix, but a model needs two choices or more.")
        periods = (self.horizon,) if self.horizon else ()
        self.shape = (*periods, self.n_states, self.n_choices)

    def _set_types(self, hidden: Any, shares_by: Any, states: Any) -> None:
        if hidden is None and shares_by:
            raise InputError("shares_by is for the shares of hidden types. Name their variable with hidden.")
        self.types = None
        if hidden is not None:
            self.types = HiddenTypes(hidden, shares_by, checked_states(states, self.n_states))
        self.hidden = hidden
        self.shares_by = self.types.by if self.types else ()

    def _set_names(self, parameters: Any, choices: Any, states: Any, known: Any, outcomes: Any) -> None:
        """Check and store the names of parameters, choices and states, the known values and the outcomes."""
        if parameters is None:
            parameters = _numbered(self.n_parameters)
        if choices is None:
            choices = [str(index) for index in range(self.n_choices)]
        self.parameters = labels.check_names("parameters", parameters, self.n_parameters)
        self.choices = labels.check_names("choices", choices, self.n_choices)
        self.states = checked_states(states, self.n_states)
        self.known = self._by_parameter("known", _table("known", known))
        self.outcomes = _table("outcomes", outcomes)
        for name in self.parameters:
            if name in labels.GENERAL_QUANTITIES:
                raise InputError(f"parameters: {name!r} names another reported quantity. Rename it.")

    def _by_parameter(self, place: str, values: Mapping[str, Any]) -> dict[str, float]:
        """Check numbers that are given by parameter name, and return them in the model's order."""
        for name, value in values.items():
            if name not in self.parameters:
                raise InputError(f"{place}: there is no parameter {name!r}. {suggest(name, self.parameters)}")
            if not is_number(value):
                raise InputError(f"{place}: {name} must be a finite number, but it is {value!r}.")
        return {name: float(values[name]) for name in self.parameters if name in values}

    def __repr__(self) -> str:
        discount = "estimated" if self.nonlinear and self.nonlinear.discount >= 0 else f"{self.discount:g}"
        return (
            f"<Model: {self.n_states:,} states, choices {list(self.choices)}, parameters "
            f"{list(self.parameters)}, discount {discount}, horizon {self.horizon or 'infinite'}>"
        )

    def _repr_html_(self) -> str | None:
        return model_html(self)

    def state_label(self, state: int) -> str:
        """Describe a state in words.

        Args:
            state: its number.

        Returns:
            The value of each variable, such as "age=60, health=good".

        Example:
            >>> model.state_label(1)
            'wear=high'
        """
        return labels.describe(self.states, state)

    def state_index(self, state: int | Mapping[str, Any]) -> int:
        """Return the number of a state.

        Args:
            state: that number, or values of state variables by name, which must match just one state.

        Returns:
            The number, from 0.

        Example:
            >>> model.state_index({"wear": "high"})
            1
        """
        if not isinstance(state, Mapping):
            if not (is_whole(state) and 0 <= state < self.n_states):
                raise InputError(
                    f"There is no state {state!r}. Give an index from 0 to {self.n_states - 1}, "
                    f"or values of {', '.join(self.states)} by name."
                )
            return int(state)
        found = np.flatnonzero(labels.matching(grid_states(self.states), state))
        if len(found) != 1:
            missing = [name for name in self.states if name not in state]
            remedy = f" Give {', '.join(missing)} too." if len(found) else ""
            raise InputError(f"{len(found) or 'No'} states have {dict(state)}.{remedy}")
        return int(found[0])

    def choice_index(self, choice: int | str) -> int:
        """Return the number of a choice.

        Args:
            choice: that number, or its label.

        Returns:
            The number, from 0.

        Example:
            >>> model.choice_index("renew")
            1
        """
        if isinstance(choice, str):
            if choice in self.choices:
                return self.choices.index(choice)
        elif is_whole(choice) and 0 <= choice < self.n_choices:
            return int(choice)
        raise InputError(
            f"There is no choice {choice!r}. Give an index from 0 to {self.n_choices - 1} or a label. "
            f"{suggest(choice, self.choices)}"
        )

    def theta_vector(self, theta: ArrayLike | Mapping[str, float]) -> np.ndarray:
        """Return all parameters in the model's order, from a sequence or by name (known ones optional)."""
        given: Any = theta  # a pandas Series has names too
        if hasattr(given, "keys") and all(isinstance(name, str) for name in dict(given)):
            values = self._by_parameter("theta", self.known | dict(given))
            if missing := [name for name in self.parameters if name not in values]:
                raise InputError(f"theta has no value for {', '.join(missing)}.")
            return np.array(list(values.values()))
        vector = numbers("theta", theta).astype(float)
        if vector.shape != (self.n_parameters,) or not np.isfinite(vector).all():
            raise InputError(
                f"theta must be {self.n_parameters} finite numbers, for {', '.join(self.parameters)}, "
                f"but it is {np.array2string(vector, threshold=20, separator=', ')}."
            )
        return vector

    def arguments(self, usual: bool = False) -> dict[str, Any]:
        """Return the keywords with which `Model` makes this model again, bit for bit.

        With `usual`, expressions are replaced by their values at `nonlinear.usual`.
        """
        periods = self.given_transitions
        arguments = {
            "transitions": periods if len(periods) > 1 else periods[0],
            "features": self._features,
            "available": self._available,
            "terminal": self._terminal,
            "possible": self.possible,
            "hidden": self.hidden,
            "shares_by": self.shares_by,
            "measurements": self.measurements,
            "discount": self.discount,
            "horizon": self.horizon,
            "transition_prior": self.transition_prior,
            "defaults": self.defaults,
            "parameters": self.parameters,
            "choices": self.choices,
            "states": self.states,
            "known": self.known,
            "outcomes": self.outcomes,
            **self.particulars(),
        }
        if self.nonlinear and not usual:
            arguments |= self.nonlinear.into(arguments, self.nonlinear.tape.expressions)
        return arguments

    def replace(self, **changes: Any) -> "Model":
        """Return a checked copy with other arguments.

        Args:
            **changes: any arguments of `Model`: transitions, features, discount, parameters, available,
                horizon, terminal, outcomes, known, choices, states, defaults, transition_prior, possible,
                hidden, shares_by and measurements.
                New transitions are known, unless given with a prior.

        Returns:
            The new `Model`.

        Example:
            >>> model.replace(horizon=5).shape
            (5, 2, 2)
        """
        arguments = self.arguments()
        if unknown := [name for name in changes if name not in arguments]:
            raise InputError(f"A model has no argument {unknown[0]!r}. {suggest(unknown[0], arguments)}")
        if "transitions" in changes:
            arguments["transition_prior"] = None
        if self.types and {"hidden", "shares_by"} & changes.keys():
            arguments |= self.types.without_odds(arguments)
            arguments["shares_by"] = self.shares_by if changes.get("hidden", True) else ()
        model = self._of_same_kind(arguments | changes)
        if self.nonlinear and self.nonlinear.features.size and _lost_expressions(self, changes, model):
            raise InputError(
                "features: these are numbers for every parameter, so they have lost what depends on a "
                "Parameter. Make the change in the function that builds the model."
            )
        # A nonlinear parameter that no expression uses any more would linger as a coefficient of nothing.
        gone = [name for name in names_of(self.nonlinear) if name not in names_of(model.nonlinear)]
        if gone and "parameters" not in changes:
            model = Model(**model.arguments() | without_parameters(gone, model.arguments()))
        model.builder, model.first_stages = self.builder, self.first_stages
        return model

    @staticmethod
    def from_function(function: Callable[..., "Model"], /, **keywords: Any) -> "Model":
        """Build a model and remember how, so that `rebuild` and counterfactuals can change the keywords.

        Args:
            function: returns a `Model`, and the same one for the same keywords.
            **keywords: any that `function` takes.

        Returns:
            The model `function(**keywords)`.

        Example:
            >>> def taxed(tax=0.0):
            ...     return model.replace(features=model.features * [1, 1 + tax])
            >>> parddc.Model.from_function(taxed, tax=0.5).features[0, 1].tolist()
            [0.0, -1.5]
        """
        model = call_builder(function, keywords)
        if not isinstance(model, Model):
            raise InputError(f"{name_of(function)} must return a parddc.Model, not a {type(model).__name__}.")
        model.builder = (function, keywords)
        return model

    def _like(self, other: "Model") -> "Model":
        """Return this model. One whose covariates have no values yet takes those of `other`."""
        return self

    def rebuild(self, **keywords: Any) -> "Model":
        """Return this model at other keywords of its function. It must be built in, or from `from_function`.

        Args:
            **keywords: any that the function takes. The others keep their values.

        Returns:
            A new `Model`. Only what the keywords change in the function's result is changed, so outcomes and
            estimated transitions carry over.

        Example:
            >>> parddc.gilleskie().rebuild(visit_cost=0).features[1, 1].tolist()
            [1.0, 0.0, 0.0, 0.0, 100.0]
        """
        if self.builder is None:
            raise InputError(
                f"This model does not know its function, so it has no keywords: {', '.join(keywords)}. "
                "Make it with parddc.Model.from_function(function)."
            )
        function, old = self.builder
        with building_again():
            after = Model.from_function(function, **(old | keywords))._like(self)
            before = Model.from_function(function, **old)._like(self)
        own, after, before = map(without_points, (self, after, before))
        model = own.replace(**changed_arguments(own, before, after, keywords, name_of(function)))
        model.builder = after.builder
        announce(caution for caution in cautions_of(model.states) if caution not in cautions_of(self.states))
        return model


def without_points(model: Model) -> Model:
    """Return the model without the states that stand for observed points between those of its grids."""
    return model.replace(**grid_arguments(model.arguments())) if observed_points(model.states) else model


class CheckedOutcome(ABC):
    """An outcome that can tell whether it makes sense for a model."""

    @abstractmethod
    def check(self, model: Model) -> None:
        """Raise `InputError` if the outcome makes no sense for this model."""


def check_outcome(name: Any, outcome: Any, model: Model) -> None:
    """Refuse an outcome that `model` could not report under `name`."""
    labels.check_name(name, "outcomes")
    with at(f"outcome {name!r}"):
        if name in model.parameters:
            raise InputError("a parameter has the same name. Use another.")
        if isinstance(outcome, CheckedOutcome):
            outcome.check(model)
        elif not callable(outcome):
            raise InputError(
                "expected a declared outcome, such as a ChoiceShare or a Mean, or a function of a solution, "
                f"but got {outcome!r}."
            )
