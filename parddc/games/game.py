"""Defines a stationary game of incomplete information, and checks its arrays.

In state x each player i sees its own shocks and takes the available choice a with the largest

    v_i(x, a) + shock[a],    v_i(x, a) = mean over rivals' choices of [payoff + discount * E Emax_i(next)].

All choose at once. To the rest of parddc a game is a `Model` whose arrays have a leading axis of players.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from parddc.errors import InputError
from parddc.games.limits import check_game_size
from parddc.games.profiles import Market, profile_chances, profile_labels, profile_numbers
from parddc.model import labels
from parddc.model.model import Model, check_outcome
from parddc.model.symbolic.expressions import Expression
from parddc.model.transitions.matrices import Matrices
from parddc.model.transitions.prior import TransitionPrior
from parddc.support.arrays import first_true, frozen, numbers, shape_error
from parddc.support.checks import as_named

# What a `Model` may have and a game may not, by argument, with what to do about it.
_REFUSED = {
    "horizon": "a finite horizon. Its players look ahead without end",
    "terminal": "terminal values, since it has no finite horizon. Leave them out",
    "possible": "states that differ by period, since it has no finite horizon. Leave `possible` out",
    "hidden": "hidden types. Make what differs between markets a state variable that the data show",
    "shares_by": "hidden types. Leave shares_by out",
    "measurements": "measurements beside its choices. Leave them out",
}
NO_PARAMETER = "A game cannot have a Parameter. Give a number, and fit the game once for each value."
_SUM_TOLERANCE = 0.02  # of given probabilities, which may have been copied to two digits
_ROUNDING = 1e-14  # of a sum of probabilities


def refuse_options(options: Mapping[str, Any]) -> None:
    """Refuse those of a `Model`'s arguments that are given, and that a game cannot have."""
    for name, value in options.items():
        if not (value is None or (isinstance(value, tuple | list | dict) and not value)):
            raise InputError(f"A game cannot have {_REFUSED.get(name, f'{name!r}. Leave it out')}.")


def _array(place: str, value: Any, **axes: int | None) -> np.ndarray:
    """Return `value` as an array with these axes. A length of None may be any."""
    has_objects = getattr(value, "dtype", None) == np.dtype(object)
    if has_objects and any(isinstance(x, Expression) for x in value.flat):
        raise InputError(NO_PARAMETER)
    array = numbers(place, value)
    sizes = zip(axes.values(), array.shape, strict=False)
    if array.ndim != len(axes) or any(size not in (None, found) for size, found in sizes):
        raise shape_error(place, array.shape, axes)
    return array


class Game(Model):
    """A dynamic game, as `GameSpace.game` makes it. It can be given wherever a `Model` can.

    Attributes:
        players: their names.
        shape: that of counts, probabilities and `available`: (players, states, choices).
        states: each state variable's value in every state of a market, by name.
        own, shared: the names of the variables that each player has, and of those that belong to none.
        features: (rivals' profiles, players, states, choices, parameters). A player's rivals' profiles are
            numbered with the last rival's choice changing fastest.
        joint: the market as a `Model` without payoffs. Its choices are the profiles of all players' choices,
            and it holds the `transitions`.
        anchor: the probabilities from which equilibria are sought, or None. Unless `replace` has set them,
            a fit takes those of the logit's estimate.
    """

    kind = "game"
    no_sets = "There are no credible sets: their search does not follow the equilibria of a game."

    def __init__(
        self,
        transitions: Any,
        features: Any,
        discount: float,
        parameters: Iterable[str],
        *,
        players: Iterable[str],
        own: Iterable[str],
        choices: Iterable[str],
        states: Mapping[str, Any],
        available: ArrayLike | None = None,
        outcomes: Mapping[str, Any] | None = None,
        known: Mapping[str, float] | None = None,
        defaults: Mapping[str, Mapping[str, Any]] | None = None,
        transition_prior: TransitionPrior | None = None,
        anchor: ArrayLike | None = None,
        **others: Any,
    ) -> None:
        refuse_options(others)
        if isinstance(discount, Expression):
            raise InputError(NO_PARAMETER)
        players, choices = labels.check_names("players", players), labels.check_names("choices", choices)
        parameters, size = labels.check_names("parameters", parameters), len(next(iter(states.values())))
        check_game_size(len(players), size, len(choices))
        # One idle agent sets all that a game shares with a model. Its arrays are then replaced.
        names: dict[str, Any] = {"choices": choices, "states": states, "known": known, "defaults": defaults}
        idle = [sparse.eye_array(size)] * len(choices), np.zeros((size, len(choices), len(parameters)))
        super().__init__(*idle, discount, parameters, **names)
        self.players, self.own = players, tuple(own)
        owned = {f"{player}_{name}" for player in players for name in self.own}
        self.shared = tuple(name for name in self.states if name not in owned)
        self.shape = (len(players), size, len(choices))
        self._set_choices(np.ones(self.shape) if available is None else available)
        self._set_payoffs(features)
        self._set_market(transitions, transition_prior)
        self.anchor = None if anchor is None else self.probabilities("anchor", anchor)
        self.outcomes = dict(as_named(outcomes, "outcomes"))
        for name, outcome in self.outcomes.items():
            check_outcome(name, outcome, self)

    def _axes(self) -> dict[str, int]:
        return dict(zip(("players", "states", "choices"), self.shape, strict=True))

    def _set_choices(self, available: Any) -> None:
        """Check and keep the mask of available choices."""
        given = _array("available", available, **self._axes())
        if ((given != 0) & (given != 1)).any():
            raise InputError("available must hold only True and False, or 1 and 0.")
        self.available = self._available = frozen(given.astype(bool, order="C"))
        if cell := first_true(~self.available.any(axis=-1)):
            raise InputError(f"available: no choice can be made in {self._place(*cell)}. Allow at least one.")

    def _set_payoffs(self, features: Any) -> None:
        """Check and keep the features, with zeros at the profiles that cannot be played."""
        axes = {"rivals' profiles": self.n_choices ** (len(self.players) - 1), **self._axes()}
        given = _array("features", features, **axes, parameters=self.n_parameters)
        # Kept as given, since a counterfactual may open a choice that is closed here.
        self._features = frozen(given.astype(float, order="C"))
        self.features = frozen(np.where(self.payoff_cells[..., None], self._features, 0.0))
        if entry := first_true(~np.isfinite(self.features)):
            _, player, state, choice, parameter = entry
            raise InputError(
                f"features: that of {self.parameters[parameter]} for choice {self.choices[choice]} in "
                f"{self._place(player, state)} is {self.features[entry]}. Features must be finite for every "
                "profile of available choices. To open a choice, use a keyword of the game's function."
            )

    def _set_market(self, transitions: Any, prior: TransitionPrior | None) -> None:
        """Build `joint`, the market as a model, which checks and holds the transitions."""
        profiles = profile_labels(len(self.players), self.choices)
        if len(transitions) != len(profiles):
            raise InputError(
                f"transitions must have a matrix for each of the game's {len(profiles):,} profiles of "
                f"choices, but it has {len(transitions):,}."
            )
        self._market = Market(
            choosers=self.players,
            options=self.choices,
            transitions=transitions,
            features=np.zeros((self.n_states, len(profiles), self.n_parameters)),
            parameters=self.parameters,
            discount=self.discount,
            choices=profiles,
            states=self.states,
            available=profile_chances(self.available),
            transition_prior=prior,
        )
        if self._market.nonlinear:
            raise InputError(NO_PARAMETER)
        self.given_transitions = self.period_transitions = self._market.given_transitions
        self.transition_prior = prior

    @property
    def joint(self) -> Market:
        """The market as a model whose choices are the profiles."""
        return self._market

    @property
    def transitions(self) -> Matrices:
        """Refuse, so that nothing takes a player for a single agent whose rivals do not respond."""
        raise InputError(
            "This needs a single agent's transitions, but a game's depend on all players' choices. Those "
            "are game.joint.transitions, with one matrix for each profile of choices."
        )

    @property
    def payoff_cells(self) -> np.ndarray:
        """The mask (rivals' profiles, players, states, choices) of the profiles that can be played."""
        numbers_of = profile_numbers(len(self.players), self.n_choices)
        return profile_chances(self.available).T[numbers_of].swapaxes(2, 3)

    def probabilities(self, place: str, given: ArrayLike) -> np.ndarray:
        """Return a checked copy of choice probabilities, with none left on choices that are closed."""
        array = _array(place, given, **self._axes()).astype(float, order="C")
        proper = (array >= 0).all(axis=-1) & (np.abs(array.sum(axis=-1) - 1) <= _SUM_TOLERANCE)
        if cell := first_true(~proper):
            raise InputError(
                f"{place} must be probabilities that sum to one, but in {self._place(*cell)} they are "
                f"{array[cell].tolist()}."
            )
        array *= self.available
        array = np.where(array.any(axis=-1, keepdims=True), array, self.available)
        totals = array.sum(axis=-1, keepdims=True)
        # Sums that differ from one by rounding are left, so that a copy of the game has the same bits.
        return frozen(array / np.where(np.abs(totals - 1) < _ROUNDING, 1.0, totals))

    def _cells(self, place: str, value: Any, periods: bool = False, **more: int | None) -> np.ndarray:
        if not self.players:  # the idle agent's
            return super()._cells(place, value, periods, **more)
        return _array(place, value, **self._axes(), **more)

    def _place(self, *cell: int) -> str:
        return super()._place(cell[-1]) + (f" for {self.players[cell[0]]}" if len(cell) > 1 else "")

    def particulars(self) -> dict[str, Any]:
        """Return the arguments that a game has besides a model's."""
        return {"players": self.players, "own": self.own, "anchor": self.anchor}

    def _of_same_kind(self, arguments: dict[str, Any]) -> "Game":
        return Game(**arguments)

    def __repr__(self) -> str:
        return (
            f"<Game: players {list(self.players)}, {self.n_states:,} states, choices {list(self.choices)}, "
            f"parameters {list(self.parameters)}, discount {self.discount:g}>"
        )
