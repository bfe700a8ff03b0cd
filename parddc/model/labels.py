"""Names of parameters, choices and state variables, and the lookup of states by their variables."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.support.arrays import frozen
from parddc.support.words import suggest

PANEL_COLUMNS = ("id", "period", "state", "choice")
CHOICE_NAMES = "choice_name"  # a simulated panel's column, where `has_numerals`
GENERAL_QUANTITIES = ("m", "loglik", "scale")  # reported beside the parameters and outcomes of any model
_STORED_VARIABLES = ("theta", "raw_theta", "weights", "locations", "scales", "transition_probabilities")
_STORED_DIMENSIONS = ("chain", "draw", "parameter", "component", "choice", "transition")
_RESERVED = (*GENERAL_QUANTITIES, *_STORED_VARIABLES, *_STORED_DIMENSIONS)


def has_numerals(choices: Iterable[str]) -> bool:
    """Return whether a choice's name is a number other than its position, and so could be misread."""
    for position, name in enumerate(choices):
        with suppress(ValueError):
            if float(name) != position:
                return True
    return False


def check_names(place: str, given: Iterable[str], count: int | None = None) -> tuple[str, ...]:
    """Return the names as a tuple, if they are distinct and printable, and `count` in number if given."""
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"{place} must be a list of names, but it is {given!r}.")
    names = tuple(given)
    for name in names:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{place}: a name must be printable text, but one is {name!r}.")
    if count is not None and len(names) != count:
        raise InputError(f"{place} has {len(names)} names, but the model's arrays have {count} {place}.")
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"{place}: the name {name!r} appears {times} times. Names must differ.")
    return tuple(str(name) for name in names)


def variable_values(name: str, given: Any) -> np.ndarray:
    """Return the values of one state variable, as a read-only array of finite numbers or of text."""
    try:
        values = np.array(given)
        if values.dtype == object:
            values = np.array(values.tolist())
    except ValueError:
        values = np.array(None)
    # NumPy would turn the numbers among text into text.
    mixed = values.dtype.kind == "U" and values.ndim == 1 and not all(isinstance(x, str) for x in given)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "biufU" or mixed:
        raise InputError(f"The state variable {name!r} must be a list of numbers, or a list of text.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"The state variable {name!r} has a value that is not finite.")
    return frozen(values.astype(np.int64) if values.dtype.kind in "biu" else values)


def state_variables(given: Any, n_states: int, distinct: int) -> dict[str, np.ndarray]:
    """Check and return each variable's value in every state. By default one variable numbers the states.

    The first `distinct` states must differ from each other. Later ones are observed points, which need not.
    """
    if given is None:
        return {"state": frozen(np.arange(n_states))}
    if not hasattr(given, "keys") or not len(given.keys()):
        raise InputError("states must map the name of each state variable to its value in every state.")
    variables = {name: variable_values(name, given[name]) for name in check_names("states", given.keys())}
    for name, values in variables.items():
        if len(values) != n_states:
            raise InputError(
                f"states: {name!r} has {len(values):,} values, but there are {n_states:,} states."
            )
        if name in PANEL_COLUMNS and not (name == "state" and np.array_equal(values, np.arange(n_states))):
            raise InputError(
                f"states: {name!r} is the name of another column of a panel. Rename the variable."
            )
    order = np.lexsort([values[:distinct] for values in variables.values()])
    repeats = np.logical_and.reduce(
        [values[order[1:]] == values[order[:-1]] for values in variables.values()]
    )
    if repeats.any():
        first, second = order[repeats.argmax() :][:2]
        raise InputError(
            f"states: states {first} and {second} are both {describe(variables, first)}. "
            "Add the variable that tells them apart."
        )
    return variables


def describe(variables: Mapping[str, np.ndarray], state: int) -> str:
    """Describe one state, as in "age=60, health=good"."""
    parts = []
    for name, column in variables.items():
        value = column[state]
        parts.append(f"{name}={value:.10g}" if isinstance(value, np.floating) else f"{name}={value}")
    return ", ".join(parts)


def combination_codes(variables: Mapping[str, np.ndarray], names: Iterable[str]) -> np.ndarray:
    """Number the distinct combinations of the named variables in ascending order. Return each state's."""
    codes = np.zeros(len(next(iter(variables.values()))), dtype=np.int64)
    for name in names:
        values, own = np.unique(variables[name], return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1]
    return codes


def matching(variables: Mapping[str, np.ndarray], wanted: Mapping[str, Any]) -> np.ndarray:
    """Return a mask of the states that have the `wanted` value of each variable named."""
    found = np.ones(len(next(iter(variables.values()))), dtype=bool)
    for name, value in wanted.items():
        if name not in variables:
            raise InputError(f"The model has no state variable {name!r}. {suggest(name, variables)}")
        values = variables[name]
        if values.dtype.kind == "U":
            here = values == value if isinstance(value, str) else np.zeros_like(found)
        elif isinstance(value, Real | np.bool_):
            # A grid's 0.30000000000000004 is the user's 0.3.
            gaps = np.abs(values - float(value))
            slack = 1e-9 * np.abs(values).max() if values.dtype.kind == "f" else 0
            here = gaps <= min(gaps.min(), slack)
        else:
            here = np.zeros_like(found)
        if not here.any():
            options = [str(x) for x in np.unique(values)[:21]]
            raise InputError(f"No state has {name} = {value!r}. {suggest(value, options)}")
        found &= here
    return found


def check_name(name: Any, place: str) -> None:
    """Refuse a name of an outcome or counterfactual that the store or its exports could not hold."""
    if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w-]{0,63}", name):
        raise InputError(
            f"{place}: {name!r} cannot be a name. Use up to 64 letters, digits, '_' and '-', "
            "beginning with a letter or digit."
        )
    if name.lower() in _RESERVED:
        raise InputError(f"{place}: the name {name!r} is taken by one of parddc's own results. Use another.")
