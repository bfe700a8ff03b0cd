"""Applies a counterfactual to a model, which gives another model and an affine map of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from parddc.errors import InputError
from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.draws import Draws
from parddc.model.parts.nonlinear import names_of
from parddc.model.symbolic.expressions import Expression
from parddc.model.symbolic.tape import Tape
from parddc.outcomes.counterfactuals.changed_model import changed_model
from parddc.outcomes.counterfactuals.counterfactual import ARRAYS, KEYS, TIMING, Counterfactual
from parddc.outcomes.counterfactuals.timing import timing_and_keywords
from parddc.outcomes.declared import parameter_index
from parddc.support.checks import at, number

MAX_POINTS = 200  # of a curve


@dataclass(frozen=True, eq=False)
class Scenario:
    """Stands for `model`, or if None the baseline's, at the parameters `factors * theta + shifts`.

    Amounts added to payoffs are the feature of one more parameter, which is last and equal to one. A changed
    model has none of the baseline's observed points. All this holds from `after` periods after it is
    announced, for `lasts` periods or for good. At other times the baseline holds.
    """

    model: Model | None
    factors: np.ndarray
    shifts: np.ndarray
    order: np.ndarray | None = None  # which of the resulting parameters the model takes, if not all in turn
    after: int = 0
    lasts: int | None = None

    @classmethod
    def unchanged(cls, model: Model) -> Self:
        """Return the scenario in which a model is solved at its own parameters."""
        return cls(None, np.ones(model.n_parameters), np.zeros(model.n_parameters))

    @property
    def is_timed(self) -> bool:
        """Whether it begins later, or ends."""
        return bool(self.after or self.lasts)

    def changes(self, baseline: Model) -> tuple[tuple[str, float, float], ...]:
        """Return each parameter that is not the baseline's own, with its factor and its shift."""
        factors = np.pad(self.factors, (0, len(self.shifts) - len(self.factors)))
        every = zip(_all_names(baseline, self.model), factors.tolist(), self.shifts.tolist(), strict=True)
        return tuple(change for change in every if change[1:] != (1, 0))

    def theta(self, reported: np.ndarray) -> np.ndarray:
        """Return what rows of reported parameters become under the counterfactual."""
        theta = np.tile(self.shifts, (len(reported), 1))
        theta[:, : len(self.factors)] += self.factors * reported
        return theta if self.order is None else theta.take(self.order, axis=1)

    def draws(self, reported: Draws) -> Draws:
        """Return what whole reported draws become under the counterfactual."""
        theta = self.theta(reported.theta)
        if self.model is not None and self.model.transition_prior is None:
            return reported._replace(theta=theta, transition_probabilities=np.empty((len(theta), 0)))
        return reported._replace(theta=theta)


def _all_names(baseline: Model, changed: Model | None) -> list[str]:
    """Return the baseline's parameters, followed by those that only the changed model has."""
    return list(dict.fromkeys(baseline.parameters + (changed.parameters if changed else ())))


def restated(scenario: Scenario, baseline: Model, model: Model) -> Scenario:
    """Return a scenario that gives another `model` the same parameters, which it finds by name.

    A parameter that the `baseline` lacks equals one, since its feature holds known amounts. The result has no
    timing.
    """
    names = _all_names(baseline, model)
    shifts = np.r_[scenario.shifts[: baseline.n_parameters], np.ones(len(names) - baseline.n_parameters)]
    return Scenario(
        model, scenario.factors, shifts, np.array([names.index(name) for name in model.parameters])
    )


def _check_timed(model: Model, scenario: Scenario) -> None:
    """Refuse `after` and `lasts` for a change, such as a new discount, that must hold in all periods."""
    changed, altered = scenario.model or model, {name for name, *_ in scenario.changes(model)}
    discount = model.arguments()["discount"]
    in_discount = (
        {each.name for each in Tape.of([discount])[0].parameters} if isinstance(discount, Expression) else ()
    )
    for part, differs in (
        ("discount", discount != changed.arguments()["discount"] or altered & set(in_discount)),
        ("horizon", changed.horizon != model.horizon),
        (
            "states of each period",
            not np.array_equal(np.asarray(changed.possible), np.asarray(model.possible)),
        ),
        ("shares of the hidden types", model.types and altered & set(model.types.odds)),
    ):
        if differs:
            raise InputError(
                f"the {part} cannot change for only some periods. Leave out after and lasts, or make this "
                "change in another counterfactual."
            )


def curve_of(counterfactual: Counterfactual) -> tuple[str, str, list[float]] | None:
    """Return the operation, parameter and values of the list that makes a counterfactual a curve, if any."""
    lists = [
        (key, name, [number(value, f"{key}: {name}") for value in values])
        for key, table in counterfactual.parameters.items()
        for name, values in table.items()
        if isinstance(values, list)
    ]
    if len(lists) > 1:
        raise InputError(
            "a curve varies one number, but there are several lists. Make a counterfactual of each."
        )
    for key, name, values in lists:
        if not 1 <= len(values) <= MAX_POINTS or len(set(values)) < len(values):
            raise InputError(f"{key}: {name} must list 1 to {MAX_POINTS} different numbers.")
    return lists[0] if lists else None


def _affine_map(
    model: Model, changed: Model, counterfactual: Counterfactual, point: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors and the shifts that set, then scale, then shift the parameters.

    `point` takes the place of a curve's list. A parameter that only the changed model has equals one.
    """
    factors = np.ones(model.n_parameters)
    shifts = np.ones(len(_all_names(model, changed)))
    shifts[: model.n_parameters] = 0
    for key, table in counterfactual.parameters.items():
        for name, given in table.items():
            i = parameter_index(model, name, key)
            if name not in changed.parameters:
                raise InputError(f"{key}: {name} is no longer in the model, after the other changes.")
            value = number(point if isinstance(given, list) else given, f"{key}: {name}")
            factor, shift = {"set": (0, value), "scale": (value, 0), "shift": (1, value)}[key]
            factors[i] = factor * factors[i]
            shifts[i] = factor * shifts[i] + shift
    return factors, shifts


def scenarios(model: Model, counterfactual: Counterfactual) -> list[Scenario]:
    """Apply a counterfactual, and return its one scenario, or one for each point of a curve."""
    model = on_grid(model)
    timing, keywords = timing_and_keywords(model, counterfactual)
    if not keywords and counterfactual.to_table().keys() <= set(TIMING):
        changes = ", ".join(key for key in KEYS if key not in TIMING)
        raise InputError(f"nothing is changed. Give one of {changes}, or a keyword of the model.")
    changed = changed_model(model, counterfactual, keywords)
    curve = curve_of(counterfactual)
    names = _all_names(model, changed)
    order = np.array([names.index(name) for name in changed.parameters]) if model.nonlinear else None
    found = []
    for point in curve[2] if curve else [None]:
        factors, shifts = _affine_map(model, changed, counterfactual, point)
        scenario = Scenario(None if changed is model else changed, factors, shifts, order, **timing)
        if scenario.is_timed:
            _check_timed(model, scenario)
        # Try out a new value of a `Parameter`, with the others at their usual values. They come last in
        # theta.
        if model.nonlinear and counterfactual.parameters["set"].keys() & names_of(model.nonlinear):
            usual = np.zeros((1, model.n_parameters))
            usual[0, -len(model.nonlinear.usual) :] = model.nonlinear.usual
            model_at(changed, scenario.theta(usual)[0])  # which refuses values that give no model
        found.append(scenario)
    return found


def counterfactual_from_table(
    table: Any, model: Model | None, place: str, read_arrays: Callable[[str], Mapping[str, Any]] | None = None
) -> Counterfactual:
    """Return the counterfactual of a specification's table, checked against `model` if there is one.

    `read_arrays` gives the arrays in the file that the key `file` names.
    """
    with at(place):
        if isinstance(table, Counterfactual):
            counterfactual = table
        elif isinstance(table, Mapping) and all(isinstance(key, str) for key in table):
            table = dict(table)
            if "file" in table:
                file = table.pop("file")
                if read_arrays is None or not isinstance(file, str):
                    raise InputError("file must be a path in a specification. In Python, pass the arrays.")
                arrays = read_arrays(file)
                if not arrays or not set(arrays) <= set(ARRAYS):
                    raise InputError(
                        f"{file} must hold some of {', '.join(ARRAYS)} and nothing else, "
                        f"but it holds {', '.join(arrays) or 'none'}."
                    )
                table |= arrays
            counterfactual = Counterfactual(**table)
        else:
            raise InputError(f"a counterfactual is a table of changes, not {table!r}.")
        if model is not None:
            scenarios(model, counterfactual)
    return counterfactual
