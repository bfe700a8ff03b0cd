"""Outcomes: named functions of a solved model.

The usual ones are declared, so that a run folder can store them and compiled code can evaluate them on
many draws. Any Python function of a `Solution` that returns a number is an outcome too.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from parddc.errors import InputError
from parddc.models import selection
from parddc.models.arrays import suggest
from parddc.models.selection import at, number, select_choices, select_period, select_states

if TYPE_CHECKING:
    from parddc.models.model import Model
    from parddc.models.solver import Solution

Outcome = Callable[[Any], float]
MAX_PERIODS = 100_000
# The store's own variables and dimensions.
_RESERVED = (
    *("m", "loglik", "scale", "theta", "raw_theta", "weights", "locations", "scales"),
    *("transition_probabilities", "chain", "draw", "parameter", "component", "choice", "transition"),
)


class Declared:
    """An outcome that is data, not code."""

    kind: ClassVar[str]

    def check(self, model: Model) -> None:
        """Raise `InputError` unless the outcome makes sense for `model`."""
        raise NotImplementedError

    def __call__(self, solution: Solution) -> float:
        from parddc.models.outcome_values import OutcomeValues  # loads compiled code

        prior = solution.model.transition_prior
        probabilities = np.empty((1, 0)) if prior is None else prior.mean()[None]
        values = OutcomeValues(solution.model, {self.kind: self})(solution.ccp[None], probabilities)
        return float(values[self.kind][0])


def start_distribution(model: Model, start: Any, weights: Any) -> np.ndarray:
    """The probability of starting in each state."""
    states = select_states(model, start)
    if weights is None and len(states) > 1:
        raise InputError(
            f"start matches {len(states)} states. Name one state, or give weights, one for each of them."
        )
    shares = np.array([number(w, "a weight") for w in selection.as_list(1 if weights is None else weights)])
    if len(shares) != len(states) or (shares < 0).any() or not shares.any():
        raise InputError(
            f"weights must be {len(states)} numbers, one for each state of start, "
            "none negative and not all zero."
        )
    return np.bincount(states, shares / shares.sum(), minlength=model.n_states)


@dataclass(frozen=True)
class ChoiceProbability(Declared):
    """The probability of `choice` (or of any in a list) at one `state`; a finite horizon needs a `period`."""

    choice: Any
    state: Any
    period: int | None = None
    kind: ClassVar[str] = "probability"

    def check(self, model: Model) -> None:
        select_choices(model, self.choice)
        matches = len(select_states(model, self.state))
        if matches > 1:
            raise InputError(f"state matches {matches} states. Give a value for every state variable.")
        if self.period is not None:
            select_period(model, self.period)
        elif model.horizon is not None:
            raise InputError(
                "with a finite horizon a probability depends on the period. Give period, from 0."
            )


@dataclass(frozen=True)
class ChoiceShare(Declared):
    """`factor` times the share of periods in which one of `choices` is made.

    With an infinite horizon this is the long-run share. With a finite one it is the average over all
    periods, or the share in one `period`, among units that begin in `start` (several, with `weights`).
    """

    choices: Any
    factor: float = 1.0
    _: KW_ONLY
    start: Any = None
    weights: Any = None
    period: int | None = None
    kind: ClassVar[str] = "share"

    def check(self, model: Model) -> None:
        select_choices(model, self.choices)
        number(self.factor, "factor")
        if self.period is not None:
            select_period(model, self.period)
        if self.start is not None:
            start_distribution(model, self.start, self.weights)
        elif model.horizon is not None:
            raise InputError("with a finite horizon a share depends on where units begin. Give start.")
        elif self.weights is not None:
            raise InputError("weights belong to the states of start. Give start too.")


@dataclass(frozen=True)
class ExpectedCount(Declared):
    """The expected number of times that one of `choices` is made, from `start` (several, with `weights`).

    Counting stops on entering a state of `until`, after `periods` periods or at the horizon, whichever is
    first. The first period always counts, even if it is spent in a state of `until`.
    """

    choices: Any
    start: Any
    until: Any = None
    _: KW_ONLY
    weights: Any = None
    periods: int | None = None
    kind: ClassVar[str] = "count"

    def check(self, model: Model) -> None:
        select_choices(model, self.choices)
        start_distribution(model, self.start, self.weights)
        if self.until is not None:
            select_states(model, self.until)
        if self.periods is not None:
            selection.whole_number(self.periods, "periods", 1, model.horizon or MAX_PERIODS)
        elif self.until is None and model.horizon is None:
            raise InputError("with an infinite horizon the count never ends. Give until or periods.")


_KINDS: dict[str, Any] = {cls.kind: cls for cls in (ChoiceProbability, ChoiceShare, ExpectedCount)}


def check_name(name: Any, place: str) -> None:
    """Refuse a name of an outcome or counterfactual that the store or its exports could not hold."""
    if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w-]{0,63}", name):
        raise InputError(
            f"{place}: {name!r} cannot be a name. Use up to 64 letters, digits, '_' and '-', "
            "beginning with a letter or digit."
        )
    if name.lower() in _RESERVED:
        raise InputError(f"{place}: the name {name!r} is taken by one of parddc's own results. Use another.")


def check_outcome(name: Any, outcome: Any, model: Model) -> None:
    """Refuse an outcome that `model` could not report under `name`."""
    check_name(name, "outcomes")
    with at(f"outcome {name!r}"):
        if name in model.parameters:
            raise InputError("a parameter has the same name. Use another.")
        if isinstance(outcome, Declared):
            outcome.check(model)
        elif not callable(outcome):
            raise InputError(
                "expected a ChoiceProbability, ChoiceShare or ExpectedCount, or a function of a solution, "
                f"but got {outcome!r}."
            )


def outcome_from_table(table: Any, model: Model | None, place: str) -> Outcome:
    """The outcome that a specification's table declares, checked against `model` if there is one."""
    with at(place):
        if not isinstance(table, Mapping) or "kind" not in table:
            raise InputError(f"an outcome is a table with a kind ({', '.join(_KINDS)}). Add kind.")
        kind = table["kind"]
        if not isinstance(kind, str) or kind not in _KINDS:
            raise InputError(f"unknown kind {kind!r}. {suggest(kind, _KINDS)}")
        keys = fields(_KINDS[kind])
        required = [key.name for key in keys if key.default is MISSING]
        selection.check_table(table, ["kind", *(key.name for key in keys)], required)
        outcome = _KINDS[kind](**{key: value for key, value in table.items() if key != "kind"})
        if model is not None:
            outcome.check(model)
    return outcome


def outcome_to_table(outcome: Outcome) -> dict[str, Any] | None:
    """The table that `outcome_from_table` reads; None for an outcome written in Python."""
    if type(outcome) not in _KINDS.values():
        return None
    assert isinstance(outcome, Declared)
    given = {key: value for key, value in vars(outcome).items() if value is not None}
    return {"kind": outcome.kind, **selection.plain(given)}
