"""Lists the kinds of declared outcome, and converts them to and from a specification's tables."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.outcomes.declared import Declared, Outcome
from parddc.outcomes.kinds.count import ExpectedCount, Sum
from parddc.outcomes.kinds.derived import Derived
from parddc.outcomes.kinds.elasticity import Elasticity
from parddc.outcomes.kinds.probability import ChoiceProbability
from parddc.outcomes.kinds.ratio import Ratio
from parddc.outcomes.kinds.share import ChoiceShare, Mean
from parddc.outcomes.kinds.welfare import Welfare
from parddc.support.checks import at, check_keys
from parddc.support.words import plain, suggest

_KINDS: dict[str, Any] = {
    cls.kind: cls
    for cls in (ChoiceProbability, ChoiceShare, Mean, ExpectedCount, Sum, Elasticity, Welfare, Ratio, Derived)
}


def outcome_from_table(table: Any, model: Model | None, place: str) -> Outcome:
    """Return the outcome that a table declares, checked against `model` if there is one."""
    with at(place):
        if not isinstance(table, Mapping) or "kind" not in table:
            raise InputError(f"an outcome is a table with a kind ({', '.join(_KINDS)}). Add kind.")
        kind = table["kind"]
        if not isinstance(kind, str) or kind not in _KINDS:
            raise InputError(f"unknown kind {kind!r}. {suggest(kind, _KINDS)}")
        keys = fields(_KINDS[kind])
        required = [key.name for key in keys if key.default is MISSING]
        check_keys(table, ["kind", *(key.name for key in keys)], required=required)
        outcome = _KINDS[kind](**{key: value for key, value in table.items() if key != "kind"})
        if model is not None:
            outcome.check(model)
    return outcome


def outcome_to_table(outcome: Outcome) -> dict[str, Any] | None:
    """Return the table that `outcome_from_table` reads, or None for an outcome written in Python."""
    if type(outcome) not in _KINDS.values():
        return None
    assert isinstance(outcome, Declared)
    given = {key.name: getattr(outcome, key.name) for key in fields(_KINDS[outcome.kind])}
    return {"kind": outcome.kind, **plain({key: value for key, value in given.items() if value is not None})}
