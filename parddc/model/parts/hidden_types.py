"""A state variable that never changes and that the data do not show, and the shares of its values.

The log odds of each later type against the first are linear in `design`: a constant, and the variables of
`shares_by` in a unit's first observed state. Their coefficients are parameters of the model with no features.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model.labels import check_names, combination_codes, describe
from parddc.model.parts.possible import real_by_period
from parddc.model.states.continuous import grids_of, observed_points
from parddc.model.transitions.matrices import Matrices
from parddc.support.arrays import first_true, numbers
from parddc.support.words import quoted, suggest

MOST_TYPES = 6  # since the search for relabellings tries every permutation of the types
_ROUNDING = 1e-9  # in the expected number of the next type


def _distinct(column: np.ndarray) -> np.ndarray:
    """Return a column's distinct values: numbers ascending, and text in the model's order."""
    values, first = np.unique(column, return_index=True)
    return column[np.sort(first)] if column.dtype.kind == "U" else values


def _word(value: Any) -> str:
    """Spell a value as part of a name: 0p5 for 0.5, and m2 for -2."""
    if not isinstance(value, str):
        value = f"{value:.10g}".replace(".", "p").replace("-", "m")
    return re.sub(r"\W", "_", value)


class HiddenTypes:
    """Relates a model's states to its hidden types, and its parameters to the types' shares.

    Attributes:
        name, values: the hidden variable, and its value for each type.
        seen, by: the other state variables, and those of them on which the shares depend.
        kind: the number of each state's type.
        twins: (state, type), the state that differs from each in its type alone.
        odds: the names of the log odds' parameters, type by type.
        share_names: the names of the reported shares. There are none if the shares differ between units.
    """

    def __init__(self, name: Any, by: Iterable[str] | None, states: Mapping[str, np.ndarray]) -> None:
        if not isinstance(name, str) or name not in states:
            raise InputError(f"hidden: there is no state variable {quoted(name)}. {suggest(name, states)}")
        if name in grids_of(states):
            raise InputError(f"hidden: {name} is continuous, but types are a few. List its values instead.")
        self.name, self.values = name, _distinct(states[name])
        if not 2 <= len(self.values) <= MOST_TYPES:
            raise InputError(f"hidden: {name} needs 2 to {MOST_TYPES} values, but has {len(self.values):,}.")
        self.seen = tuple(other for other in states if other != name)
        self.by = () if by is None else check_names("shares_by", [by] if isinstance(by, str) else by)
        self._set_twins(states)
        self._set_terms(states)
        words = [_word(value) for value in self.values.tolist()]
        suffixes = [""]  # the constant's
        for variable, level in self._terms:
            suffixes.append(f"_{variable}" if level is None else f"_{variable}_{_word(level)}")
        self.odds = tuple(f"log_odds_{word}{suffix}" for word in words[1:] for suffix in suffixes)
        self.share_names = () if self.by else tuple(f"share_{word}" for word in words)
        if len({word.casefold() for word in words}) < len(words) or len(set(self.odds)) < len(self.odds):
            raise InputError(
                f"hidden: the values of {', '.join([name, *self.by])} name the shares, so they must differ "
                "in more than case and punctuation."
            )

    def _set_twins(self, states: Mapping[str, np.ndarray]) -> None:
        """Set `kind` and `twins`, and refuse a state that some type lacks."""
        self.kind = (states[self.name][:, None] == self.values).argmax(axis=1)
        n = len(self.kind)
        # An observed point may repeat a state of the grid, so the two get different codes.
        is_observed_point = np.arange(n) >= n - observed_points(states)
        codes = 2 * combination_codes(states, self.seen) + is_observed_point
        table = np.full((2 * n, len(self.values)), -1)
        table[codes, self.kind] = np.arange(n)
        self.twins = table[codes]
        if lacking := first_true(self.twins < 0):
            raise InputError(
                f"hidden: there is a state {describe(states, lacking[0])}, but none like it with "
                f"{self.label(lacking[1])}. Every type needs the same states."
            )

    def _set_terms(self, states: Mapping[str, np.ndarray]) -> None:
        """List the regressors of the log odds: a numeric variable itself, or a dummy for each later text."""
        self._terms: list[tuple[str, str | None]] = []
        for name in self.by:
            if name not in self.seen:
                raise InputError(f"shares_by: {name!r} is no observed variable. {suggest(name, self.seen)}")
            words = _distinct(states[name])[1:].tolist() if states[name].dtype.kind == "U" else [None]
            self._terms += [(name, word) for word in words]

    @property
    def states_by_type(self) -> np.ndarray:
        """The state (type, combination of the observed variables)."""
        return self.twins[self.kind == 0].T

    def label(self, kind: int) -> str:
        """Describe a type, as in "brand=new"."""
        return describe({self.name: self.values}, kind)

    def design(self, columns: Mapping[str, np.ndarray], rows: Any = slice(None)) -> np.ndarray:
        """Return the log odds' regressors (unit, term) for units that begin at these `rows` of `columns`."""
        terms = [columns[v][rows] if x is None else columns[v][rows] == x for v, x in self._terms]
        return np.column_stack([np.ones(len(columns[self.name][rows])), *terms])

    def columns(self, parameters: Sequence[str]) -> np.ndarray:
        """Return where `odds` stand among the parameters, as an array (later type, term)."""
        return np.array([parameters.index(name) for name in self.odds]).reshape(len(self.values) - 1, -1)

    def log_shares(self, parameters: Sequence[str], theta: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Return the multinomial logit's log shares (draw, unit, type).

        `theta` is (draw, parameter), and `design` is (unit, term). The terms are added one by one, so that a
        draw's result does not depend on the other draws in the batch.
        """
        odds = np.pad(theta[:, self.columns(parameters)], [(0, 0), (1, 0), (0, 0)])
        logits = sum(odds[:, None, :, k] * term[:, None] for k, term in enumerate(design.T))
        return np.asarray(logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True))

    def shares(self, parameters: Sequence[str], theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return each of `share_names` at each row of `theta`."""
        if not self.share_names:
            return {}
        shares = np.exp(self.log_shares(parameters, theta, np.ones((1, 1))))
        return dict(zip(self.share_names, shares[:, 0].T, strict=True))

    def _widened(self, array: np.ndarray, given: Sequence[str], names: Sequence[str]) -> np.ndarray:
        """Return features with a column for each of `names`, and zeros for the log odds.

        `array` has a column for each of `given`, or for those that are not log odds. One of any other width
        is returned as it is, for the model to refuse.
        """
        own = given if array.shape[-1] == len(given) else [name for name in given if name not in self.odds]
        if array.shape[-1] != len(own):
            return array
        wide = np.zeros((*array.shape[:-1], len(names)))
        wide[..., [names.index(name) for name in own]] = array
        for name in self.odds:
            if (np.abs(wide[..., names.index(name)]) > 0).any():
                raise InputError(f"parameters: {name!r} sets the types' shares, so it has no feature.")
            wide[..., names.index(name)] = 0  # and not NaN, in cells that do not exist
        return wide

    def with_odds(self, parameters: Any, features: np.ndarray, terminal: Any) -> tuple[Any, np.ndarray, Any]:
        """Return `Model`'s parameters, features and terminal, with any log odds that they lack added last.

        The log odds have features of zero.
        """
        if parameters is None:
            parameters = [f"theta{index}" for index in range(features.shape[-1])]
        given = check_names("parameters", parameters)
        if features.shape[-1] != len(set(given) - set(self.odds)):
            check_names("parameters", given, features.shape[-1])
        if taken := [name for name in given if name in self.share_names]:
            raise InputError(f"parameters: {taken[0]!r} names a type's share. Rename it.")
        names = (*given, *(name for name in self.odds if name not in given))
        if terminal is not None and (terminal := numbers("terminal", terminal)).ndim == 2:
            terminal = self._widened(terminal, given, names)
        return names, self._widened(features, given, names), terminal

    def without_odds(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the changes to a model's arguments that drop the log odds."""
        kept, terminal = [name not in self.odds for name in arguments["parameters"]], arguments["terminal"]
        return {
            "parameters": [name for name in arguments["parameters"] if name not in self.odds],
            "features": arguments["features"][..., kept],
            "terminal": terminal[:, kept] if np.ndim(terminal) == 2 else terminal,
            "known": {name: value for name, value in arguments["known"].items() if name not in self.odds},
        }

    def check_permanent(
        self, periods: Sequence[Matrices], real: np.ndarray, possible: np.ndarray | None, states: Any
    ) -> None:
        """Refuse a move that changes the type, and a period in which a state is possible for some types only.

        `periods` has the transitions by period and choice. `real` masks the available choices of possible
        states, whose moves alone are checked.
        """
        if possible is not None and (cell := first_true(possible[:, self.twins[:, 0]] != possible)):
            raise InputError(
                f"hidden: in period {cell[0]} only some types can be in the state that is "
                f"{describe(states, cell[1])} but for {self.name}. Every type needs the same states."
            )
        real = real_by_period(real, len(periods))
        for matrices, rows in zip(periods, real, strict=True):
            for matrix, used in zip(matrices, rows.T, strict=True):
                # The type is surely kept if the next type's number has today's as its mean, and no variance.
                moved = abs(matrix @ self.kind - self.kind) + abs(matrix @ self.kind**2 - self.kind**2)
                if state := first_true(used & (moved > _ROUNDING)):
                    raise InputError(
                        f"hidden: {self.name} must never change, but it can after {describe(states, *state)}."
                    )
