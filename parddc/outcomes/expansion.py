"""Expands an outcome with a list of periods, or with `by`, into members that are one number each."""

import re
from dataclasses import replace
from functools import singledispatch
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.population import NoUnitsError
from parddc.outcomes.expectations.values import ValueTable, needs_tabulating, tabulate
from parddc.support.words import plain

MAX_GROUPS = 200  # values of the variable that `by` names
MAX_MEMBERS = 2000  # of one outcome; each is an array of the store
PATH_KEYS = ("period", "elapsed", "periods")


class Member(NamedTuple):
    """Holds one number of an outcome. `group` and `step` are None unless the outcome has several."""

    group: Any
    step: int | None
    outcome: Any


@singledispatch
def outcome_reader(model: Model, outcome: Any) -> Any:
    """Return the object that gives an outcome's `rule`, `prepare`, `concerns_anyone` and `span` in a model.

    That is the outcome itself. Games register their own, which adds over the players.
    """
    return outcome


@singledispatch
def tabulated(model: Model, outcome: Any) -> ValueTable:
    """Return the table of an outcome's function. A game has its own, by profile of choices."""
    return tabulate(outcome.value, model)


def name_part(value: Any) -> str:
    """Return a value as part of a name: 0p5 for 0.5 and m2 for -2, since dots separate a name's parts."""
    if isinstance(value, str):
        return re.sub(r"\W", "_", value)
    return repr(value + 0.0).removesuffix(".0").replace(".", "p").replace("-", "m").replace("+", "")


def path_key(outcome: Any) -> str | None:
    """Return the keyword of an outcome that lists several periods, if one does."""
    return next((key for key in PATH_KEYS if isinstance(plain(getattr(outcome, key, None)), list)), None)


def _groups(outcome: Any, dynamics: Dynamics) -> list[Any]:
    """Return the values of the variable `by`: numbers ascending, and text in the model's order."""
    if not isinstance(name := getattr(outcome, "by", None), str):
        return [None]
    column = dynamics.model.states[name]
    values, first = np.unique(column, return_index=True)
    if len(values) > MAX_GROUPS:
        raise InputError(
            f"by: {name} has {len(values):,} values, past the limit of {MAX_GROUPS}. Add a variable that "
            "puts them in bands."
        )
    return (column[np.sort(first)] if column.dtype.kind == "U" else values).tolist()


def members_of(outcome: Any, dynamics: Dynamics) -> list[Member]:
    """Return the members of a checked outcome, with its function tabulated.

    Groups and periods in which no unit can be are left out. If that is all of them, it is refused.
    """
    if needs_tabulating(getattr(outcome, "value", None)):
        outcome = replace(outcome, value=tabulated(dynamics.whole, outcome))
    key, groups = path_key(outcome), _groups(outcome, dynamics)
    steps = [None] if key is None else [int(step) for step in plain(getattr(outcome, key))]
    if (count := len(groups) * len(steps)) > MAX_MEMBERS:
        raise InputError(
            f"it would give {count:,} quantities, past the limit of {MAX_MEMBERS:,}. List fewer."
        )
    candidates, refusals = [], []
    for group, step in product(groups, steps):
        changes: dict[str, Any] = {}
        if group is not None:
            changes["by"] = {outcome.by: group}
        if key:
            changes[key] = step
        member = replace(outcome, **changes) if changes else outcome
        try:
            outcome_reader(dynamics.whole, member).prepare(dynamics)
            candidates.append(Member(group, step, member))
        except NoUnitsError as refusal:
            refusals.append(str(refusal))
    if members := [
        x for x in candidates if outcome_reader(dynamics.whole, x.outcome).concerns_anyone(dynamics)
    ]:
        return members
    if not candidates:
        raise InputError(refusals[0])
    raise InputError(
        "no unit can be there then: they begin later, or never reach these states. Change start, states or "
        "the period."
    )
