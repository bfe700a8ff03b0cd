"""How outcomes and counterfactuals name choices, states and periods, and the checks their tables share."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from parddc.errors import InputError
from parddc.models.arrays import suggest
from parddc.models.labels import is_whole, matching

if TYPE_CHECKING:
    from parddc.models.model import Model


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` before the message of any mistake found in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_table(table: Any, allowed: Collection[str], required: Collection[str] = ()) -> None:
    """Refuse anything but a table with the required keys and no others than those allowed."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table with the keys {', '.join(allowed)}, but got {table!r}.")
    for key in table:
        if key not in allowed:
            raise InputError(f"unknown key {key!r}. {suggest(key, allowed)}")
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing. Add it.")


def plain(value: Any) -> Any:
    """`value` in the lists, dictionaries and scalars that TOML and JSON hold."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range | set | frozenset):
        return [plain(item) for item in value]
    return value


def as_list(value: Any) -> list:
    """The items of a collection, or a list of the one value."""
    value = plain(value)
    return value if isinstance(value, list) else [value]


def number(value: Any, name: str) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, first: int, last: int) -> int:
    """`value` as an integer from `first` to `last`."""
    if not is_whole(value) or not first <= int(value) <= last:
        raise InputError(f"{name} must be a whole number from {first} to {last}, not {value!r}.")
    return int(value)


def select_period(model: Model, period: Any) -> int:
    """A period of a finite horizon."""
    if model.horizon is None:
        raise InputError("the horizon is infinite, so all periods are alike. Leave the period out.")
    return whole_number(period, "a period", 0, model.horizon - 1)


def select_choices(model: Model, choices: Any) -> np.ndarray:
    """The distinct indices of one choice or a list of them, by number or label."""
    indices = [model.choice_index(choice) for choice in as_list(choices)]
    if not indices:
        raise InputError("the list of choices is empty. Name at least one.")
    return np.unique(indices)


def _matching(model: Model, wanted: Mapping) -> list[int]:
    match = np.ones(model.n_states, dtype=bool)
    for variable, values in wanted.items():
        found = [matching(model.states, {variable: value}) for value in as_list(values)]
        match &= np.any(found, axis=0)
    if not match.any():
        raise InputError(f"no state has all of {dict(wanted)}. Give values that occur together.")
    return np.flatnonzero(match).tolist()


def select_states(model: Model, states: Any) -> np.ndarray:
    """State indices, in the order given.

    `states` is an index, a table of values of some state variables, a list of either, or a boolean mask.
    """
    items = as_list(states)
    if len(items) == model.n_states and all(isinstance(item, bool) for item in items):
        items = np.flatnonzero(items).tolist()
    indices: list[int] = []
    for item in items:
        if isinstance(item, Mapping):
            indices += _matching(model, item)
        elif is_whole(item):
            indices.append(whole_number(item, "a state", 0, model.n_states - 1))
        else:
            raise InputError(
                f"{item!r} is not a state. Give its number, or a table with {', '.join(model.states)}."
            )
    if not indices:
        raise InputError("the list of states is empty. Name at least one.")
    return np.array(indices)
