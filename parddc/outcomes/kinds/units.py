"""Holds what the outcomes of some units share: where the units begin, and the groups that `by` makes."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from parddc.errors import InputError
from parddc.model.labels import matching
from parddc.model.model import Model
from parddc.model.selection import (
    Places,
    named_type,
    never_changes,
    place_weights,
    select_players,
    select_starts,
)
from parddc.model.states.continuous import grids_of
from parddc.outcomes.declared import Declared
from parddc.outcomes.expansion import MAX_MEMBERS, PATH_KEYS
from parddc.outcomes.expectations.dynamics import CellValues, Dynamics
from parddc.outcomes.expectations.population import NoUnitsError, Population, placed
from parddc.outcomes.expectations.sample import PARTS
from parddc.outcomes.expectations.values import table_of
from parddc.support.checks import as_list, whole_number
from parddc.support.words import quoted, suggest

MAX_PERIODS = 100_000  # the furthest that units are carried forward in an infinite horizon


def check_steps(given: Any, name: str, first: int, last: int) -> None:
    """Refuse anything but a whole number from `first` to `last`, or a list of different ones."""
    too_many = isinstance(given, range) and len(given[: MAX_MEMBERS + 1]) > MAX_MEMBERS
    steps = [] if too_many else [whole_number(step, name, first, last) for step in as_list(given)]
    if not 1 <= len(steps) <= MAX_MEMBERS or len(set(steps)) < len(steps):
        raise InputError(f"a path must list 1 to {MAX_MEMBERS:,} different periods.")


class OfUnits(Declared):
    """Finds an outcome's units: they begin in `start`, are the sample's (`over`), or are in the long run.

    `by` names a state variable. In each number that it gives, `by` is a table of that variable's one value.
    """

    start: Any
    weights: Any
    by: Any
    players: Any
    over: Any
    has_long_run: ClassVar[bool] = True
    follows_states: ClassVar[bool] = True  # whether a variable that changes is read when choices are made

    def sample_part(self) -> str | None:
        if isinstance(self.start, str):
            return self.start
        return "data" if self.start is None and self.over == "data" else None

    def check_by(self, model: Model) -> None:
        """Refuse a `by` that makes no groups."""
        if self.by is None:
            return
        name = next(iter(self.by)) if isinstance(self.by, Mapping) and len(self.by) == 1 else self.by
        if not isinstance(name, str) or name not in model.states:
            raise InputError(f"by: there is no state variable {quoted(name)}. {suggest(name, model.states)}")
        if name in grids_of(model.states):
            raise InputError(
                f"by: {name} is continuous, so its values make no groups. Name a discrete variable."
            )

    def check_units(self, model: Model, what: str) -> None:
        """Refuse units that are not defined in this model. Messages call the outcome `what`."""
        self.check_by(model)
        select_players(model, self.players)
        if self.over is not None and not (isinstance(self.over, str) and self.over == "data"):
            raise InputError(f'over must be "data", for the sample\'s observations, not {quoted(self.over)}.')
        if self.over is not None and self.start is not None:
            raise InputError('over = "data" and start both say where the units are. Give one.')
        if isinstance(self.start, str) and self.start not in PARTS:
            raise InputError(
                f'start must name states, or be "first", "last" or "data" for the sample\'s, not '
                f"{quoted(self.start)}."
            )
        if self.sample_part():
            if self.weights is not None:
                raise InputError("the sample's units have the data's own weights. Leave weights out.")
        elif not self.is_in_long_run(model):
            places = self.places(model)[0]
            if self.by is None or self.weights is not None:
                place_weights(places, self.weights)
            elif (matches := self.most_in_a_group(places)) > 1:
                raise InputError(
                    f"start matches {matches} states with one value of by. Name one state for each value, or "
                    "give weights, one for each state of start."
                )
        elif model.horizon is not None:
            raise InputError(
                f'with a finite horizon {what} depends on where units begin. Give start, or over = "data".'
            )
        elif self.weights is not None:
            raise InputError("weights belong to the states of start. Give start too.")

    def most_in_a_group(self, places: Places) -> int:
        """Return the greatest number of these places that have one value of `by`."""
        if self.by is None:
            return places.size
        name = self.by if isinstance(self.by, str) else next(iter(self.by))
        return int(np.unique(places.columns[name], return_counts=True)[1].max())

    def is_in_long_run(self, model: Model) -> bool:
        """Return whether no start is given, but perhaps for a hidden type."""
        if self.sample_part() or not self.has_long_run:
            return False
        return self.start is None or named_type(model, self.start, self.weights) is not None

    def places(self, model: Model) -> tuple[Places, np.ndarray]:
        """Return the named places where units begin, and the period of each."""
        return select_starts(model, self.start)

    @cached_property
    def key(self) -> str:
        """The key under which its work is shared. It is the same for all periods of one path."""
        fields: Any = getattr(self, "__dataclass_fields__", ())
        given = {name: getattr(self, name) for name in fields}
        # Only whether such a keyword is given counts, and not its period.
        given |= {name: given[name] is None for name in PATH_KEYS if name in given}
        return self.kind + json.dumps(_as_json(given))

    def measured(self, model: Model) -> Any:
        """Return the value that is averaged or summed, in any form that a `Mean` accepts.

        A function of the state and the choice must be the field `value`, which `members_of` replaces by its
        table. `span` needs that table, and a run folder stores it.
        """
        raise NotImplementedError

    def values(self, dynamics: Dynamics) -> CellValues:
        """Return the table of what is `measured`, which all outcomes of the same value share."""
        value = self.measured(dynamics.model)
        key = "values", json.dumps(_as_json(value))
        return dynamics.shared(key, lambda: dynamics.values(table_of(value, dynamics.whole)))

    def _group(self, dynamics: Dynamics) -> np.ndarray:
        """Return which of the baseline's states, with its observed points, have the value of `by`."""
        return matching(dynamics.whole.states, self.by)

    def _groups_by_start(self, dynamics: Dynamics) -> bool:
        """Return whether `by` picks units by where they begin, and not by where they are when they choose.

        It does if the variable is only read at the start, if it never changes, or if `start` names several
        places and gives them no weights.
        """
        if self.by is None:
            return False
        name, baseline = next(iter(self.by)), dynamics.baseline
        if not self.follows_states or self.over:
            return True
        if baseline.shared(("never changes", name), lambda: never_changes(baseline.model, name)):
            return True
        is_named = not (self.sample_part() or self.is_in_long_run(dynamics.model))
        return is_named and self.weights is None and self.places(dynamics.model)[0].size > 1

    def _population(self, dynamics: Dynamics) -> Population | None:
        """Build its units, or return None if they are those of the long run."""
        if self.is_in_long_run(dynamics.model):
            return None
        group = self._group(dynamics) if self._groups_by_start(dynamics) else None
        if part := self.sample_part():
            people = dynamics.of_sample(part)
        else:
            places, periods = self.places(dynamics.model)
            weights = self.weights
            if group is not None and weights is None:
                # Of the places of `start`, only the one that has this value of `by` gets weight.
                weights = 1.0 * (np.bincount(places.place, group[places.state]) > 0)
                if not weights.any():
                    raise NoUnitsError(f"no state of start has {dict(self.by)}.")
            model, theta_of = dynamics.parameters_of(self.reads_baseline)
            people = placed(model, places, periods, weights, theta_of)
        return people if group is None else people.among(group[people.state], self.by)

    def population(self, dynamics: Dynamics) -> Population | None:
        """Return its units, or None if they are those of the long run."""
        return dynamics.shared((self.key, "units"), lambda: self._population(dynamics))

    def within(self, dynamics: Dynamics, states: Any = None) -> np.ndarray:
        """Return a mask of the solved states in which units count: those of `states` and of its group."""
        mask = dynamics.everywhere() if states is None else dynamics.mask(states)
        in_long_run = self.is_in_long_run(dynamics.model)
        if in_long_run and self.start is not None:
            mask = mask & dynamics.mask(self.start)
        if self.by is not None and (in_long_run or not self._groups_by_start(dynamics)):
            mask = mask & self._group(dynamics)[dynamics.clock.origin]
        return mask

    def prepare(self, dynamics: Dynamics) -> None:
        self.rule(dynamics)

    def cells(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray] | None:
        people = self.population(dynamics)
        return None if people is None else (people.period, dynamics.clock.place(people.state))

    def begins_in_period_zero(self, dynamics: Dynamics) -> bool:
        people = self.population(dynamics)
        return people is None or not people.period.any()


def _as_json(value: Any) -> Any:
    """Return what JSON can hold, where any other object stands for itself by its identity."""
    if isinstance(value, Mapping):
        return [[repr(key), _as_json(item)] for key, item in value.items()]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range | set | frozenset):
        return list(map(_as_json, value))
    return value if isinstance(value, str | int | float | None) else f"<{id(value)}>"
