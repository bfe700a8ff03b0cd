"""Builds a game's arrays from its author's functions. See `GameSpace.game`."""

import inspect
import math
from collections import namedtuple
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, cast

import numpy as np

from parddc.errors import InputError
from parddc.games.game import NO_PARAMETER
from parddc.games.profiles import choices_in, profile_chances, profile_numbers
from parddc.model.building.arrivals import Arrivals
from parddc.model.building.rules import branches, next_values
from parddc.model.labels import check_names
from parddc.model.states.lattice import Lattice, as_states
from parddc.model.symbolic.expressions import Expression
from parddc.model.transitions.matrices import unstacked
from parddc.support.arrays import first_true
from parddc.support.memory import require
from parddc.support.words import suggest

_NUMBER = (float, int, np.bool_, Real)  # the abstract class comes last, since it is slow to test


def _check_signature(name: str, function: Any, *arguments: str) -> None:
    """Refuse a user's function that cannot be called with these arguments."""
    wanted = f"In a game, {name} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{wanted}, but it is a {type(function).__name__}.")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(f"{wanted}, but it takes {inspect.signature(function)}.") from None


def _failure(name: str, arguments: Sequence[Any], error: InputError) -> InputError:
    """Return the error with the call that caused it in front."""
    return InputError(f"{name}({', '.join(map(str, arguments))}): {error}")


class GameRules:
    """Calls a user's functions in every state, at every profile of available choices."""

    def __init__(
        self,
        lattice: Lattice,
        players: Sequence[str],
        own: Sequence[str],
        choices: Sequence[str],
        available: Callable[..., Any] | None,
    ) -> None:
        self._lattice, self._states = lattice, list(as_states(lattice.columns))
        player_type = cast(Any, namedtuple("Player", ["name", "choice", *own]))

        def options(state: Any, player: str) -> list[Any]:
            values = [getattr(state, f"{player}_{name}") for name in own]
            return [player_type(player, choice, *values) for choice in choices]

        # What the functions see of a player, by state, player and choice
        self._seen = [[options(state, player) for player in players] for state in self._states]
        self.available = np.ones((len(players), len(self._states), len(choices)), bool)
        if available is not None:
            self._set_available(available)

    def _set_available(self, available: Callable[..., Any]) -> None:
        """Fill `available` from the user's function, and refuse a state that leaves a player no choice."""
        _check_signature("available", available, "state", "me")
        for player, x, choice in np.ndindex(self.available.shape):
            arguments = self._states[x], self._seen[x][player][choice]
            result = available(*arguments)
            if not isinstance(result, _NUMBER) or result not in (True, False):
                raise _failure("available", arguments, InputError(f"expected True or False, not {result!r}."))
            self.available[player, x, choice] = result
        if cell := first_true(~self.available.any(axis=-1)):
            name, state = self._seen[0][cell[0]][0].name, self._states[cell[1]]
            raise InputError(f"available: {name} can make no choice in {state}. Allow at least one.")

    def _profiles(self) -> Iterator[tuple[int, int, tuple[Any, ...]]]:
        """Yield each state and profile that can be played there, with the players as functions see them."""
        n_players, _, n_choices = self.available.shape
        made = choices_in(n_players, n_choices).T.tolist()
        for x, profile in np.argwhere(profile_chances(self.available)).tolist():
            yield x, profile, tuple(own[c] for own, c in zip(self._seen[x], made[profile], strict=True))

    def features(
        self, payoff: Callable[..., Any], parameters: Iterable[str] | None
    ) -> tuple[np.ndarray, list[str]]:
        """Return the features as a `Game` takes them, and the names of their parameters.

        They are (rivals' profile, player, state, choice, parameter). If no `parameters` are given, their
        order is that in which `payoff` first names them.
        """
        _check_signature("payoff", payoff, "state", "me", "rivals")
        n_players, n_states, n_choices = self.available.shape
        shape = (n_players, n_choices**n_players, n_states)
        columns = {
            name: np.zeros(shape)
            for name in check_names("parameters", [] if parameters is None else parameters)
        }

        def keep(cell: tuple[int, int, int], result: Any) -> None:
            if not isinstance(result, dict | Mapping):
                raise InputError(
                    f"expected features by parameter, or {{}} for a payoff of zero, not {result!r}."
                )
            for name, value in result.items():
                if isinstance(value, Expression):
                    raise InputError(NO_PARAMETER)
                if not (isinstance(value, _NUMBER) and math.isfinite(value)):
                    raise InputError(f"the feature of {name} must be a finite number, not {value!r}.")
                if name not in columns:
                    if parameters is not None:
                        raise InputError(f"there is no parameter {name!r}. {suggest(name, columns)}")
                    require(8 * math.prod(shape) * (len(columns) + 1), "The game's features", "Use fewer")
                    columns[check_names("parameters", [name])[0]] = np.zeros(shape)
                columns[name][cell] = value

        for x, profile, players in self._profiles():
            for index, me in enumerate(players):
                arguments = self._states[x], me, players[:index] + players[index + 1 :]
                try:
                    keep((index, profile, x), payoff(*arguments))
                except InputError as error:
                    raise _failure("payoff", arguments, error) from None
        if not columns:
            raise InputError('payoff names no parameter. Return features by name, as in {"cost": -1}.')
        features = np.stack(list(columns.values()), axis=-1)
        # Opening such a profile is then an error, and not a payoff of zero.
        features[:, ~profile_chances(self.available).T] = np.nan
        by_rivals = features[np.arange(n_players)[:, None], profile_numbers(n_players, n_choices)]
        return by_rivals.swapaxes(2, 3), list(columns)

    def transitions(self, transition: Callable[..., Any]) -> list[Any]:
        """Return one sparse matrix a profile."""
        _check_signature("transition", transition, "state", "players")
        n_players, n_states, n_choices = self.available.shape
        arrivals, n_profiles = Arrivals(self._lattice), n_choices**n_players
        for x, profile, players in self._profiles():
            try:
                for changes, weight in branches(transition(self._states[x], players)):
                    options = {name: next_values(name, value) for name, value in changes.items()}
                    arrivals.add(profile * n_states + x, x, options, weight)
            except InputError as error:
                raise _failure("transition", (self._states[x], players), error) from None
        return unstacked(arrivals.matrix(n_profiles * n_states, n_states), n_profiles)
