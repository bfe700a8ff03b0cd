"""Lists the states of a market with several players, so that a game can be written in its own terms."""

import keyword
import math
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any

from parddc.errors import InputError
from parddc.games.game import NO_PARAMETER, Game, refuse_options
from parddc.games.limits import check_game_size
from parddc.games.rules import GameRules
from parddc.model.building.state_space import StateSpace
from parddc.model.labels import PANEL_COLUMNS, check_names
from parddc.model.symbolic.expressions import Expression

_OPTIONS = ("known", "defaults")


def _check_identifier(name: Any, what: str) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or name[0] == "_":
        raise InputError(f"GameSpace: {name!r} cannot name {what}. Use a plain Python name.")


def _check_values(name: str, values: Any) -> None:
    """Refuse a variable that is not a plain list of values, such as a grid or a covariate."""
    if type(values).__module__.startswith("parddc."):
        raise InputError(
            f"A game cannot have a {type(values).__name__}, as {name} is. List the values of that variable."
        )
    if not isinstance(values, Sized):
        raise InputError(f"GameSpace: {name} must be a list of its values, but it is {values!r}.")


class GameSpace(StateSpace):
    """The states of a market: its shared variables, and then each player's own, the last changing fastest.

    Args:
        players: their names, which are also the columns of their choices in a panel.
        own: the values of each variable that exists once a player, by name; by default there are none. The
            state has them as PLAYER_NAME. None may be called name or choice.
        where: a function of a state that says whether to keep it. By default every combination is a state.
        **shared: the values of each variable of the market, as numbers or text.

    Returns:
        The space. As with a `StateSpace`, `len(space)` is the number of states, `space["size"]` is that
        variable's value in every state, and `index` gives a state's number.

    Example:
        >>> space = parddc.GameSpace(players=["a", "b"], own={"before": [0, 1]}, size=[1, 2])
        >>> list(space.keys()), len(space)
        (['size', 'a_before', 'b_before'], 8)
    """

    def __init__(
        self,
        *,
        players: Iterable[str],
        own: Mapping[str, Any] | None = None,
        where: Callable[..., bool] | None = None,
        **shared: Any,
    ) -> None:
        self._players = check_names("players", players)
        if not self._players:
            raise InputError('GameSpace needs a player, as in players=["first", "second"].')
        if not isinstance(own, Mapping | None):
            raise InputError(
                f'GameSpace: own must be a dictionary such as {{"before": [0, 1]}}, not {own!r}.'
            )
        own = dict(own or {})
        self._own = tuple(own)
        for name in self._players:
            _check_identifier(name, "a player")
        for name in own:
            _check_identifier(name, "a variable")
            if name in ("name", "choice"):
                raise InputError(f"GameSpace: each player has a {name} already. Rename that variable in own.")
        for name, values in [*shared.items(), *own.items()]:
            _check_values(name, values)
        own_states = math.prod(map(len, own.values()))
        states = math.prod(map(len, shared.values())) * own_states ** len(self._players)
        # The choices are not known yet, and are at least two. `where` may leave any number of states.
        check_game_size(len(self._players), 1 if where else states, 2)
        columns = [(f"{player}_{name}", values) for player in self._players for name, values in own.items()]
        names = [*PANEL_COLUMNS, *self._players, *shared, *(name for name, _ in columns)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"GameSpace: {twice[0]!r} would name two columns of a panel. Rename that player or variable."
            )
        if not (shared or own):
            raise InputError('GameSpace needs a state variable, as in own={"before": [0, 1]} or size=[1].')
        super().__init__(where=where, **shared, **dict(columns))
        if self._domain.timed:
            refuse_options({"horizon": True})

    def model(self, *arguments: Any, **keywords: Any) -> Any:
        """Refuse, since a market has several decision makers."""
        raise InputError("A GameSpace makes a game. Call its method `game`, or use a StateSpace.")

    def game(
        self,
        choices: Iterable[str],
        payoff: Callable[..., Any],
        transition: Callable[..., Any],
        discount: float,
        parameters: Iterable[str] | None = None,
        available: Callable[..., Any] | None = None,
        outcomes: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Game:
        """Build a game from functions, which see each player's `name`, `choice` and own variables.

        Args:
            choices: their labels, which all players have.
            payoff: a function of `(state, me, rivals)` that returns my features by parameter. Players share
                a parameter by using its name.
            transition: a function of `(state, players)` that returns next period's value of each variable
                that changes, as for `StateSpace.model`. A player's own variable is called PLAYER_NAME.
            discount: in [0, 1).
            parameters: their order; by default the order in which `payoff` first names them.
            available: a function of `(state, me)` that says whether `me.choice` can be made; by default
                every choice can.
            outcomes: what to report, by name, as for `Model`; by default none. They add over players.
            **options: `known` and `defaults`, as for `Model`.

        Returns:
            The `Game`, which can be given wherever a `Model` can.

        Example:
            >>> def payoff(state, me, rivals):
            ...     if me.choice == "out":
            ...         return {}
            ...     return {"size": state.size, "rival": -(rivals[0].choice == "in"), "entry": me.before - 1}
            >>> def transition(state, players):
            ...     return {f"{player.name}_before": int(player.choice == "in") for player in players}
            >>> space.game(["out", "in"], payoff, transition, 0.9).shape
            (2, 8, 2)
        """
        refuse_options({name: value for name, value in options.items() if name not in _OPTIONS})
        if isinstance(discount, Expression):
            raise InputError(NO_PARAMETER)
        choices = check_names("choices", choices)
        if len(choices) < 2:
            raise InputError(f"A game needs two choices or more, but choices is {list(choices)}.")
        check_game_size(len(self._players), len(self), len(choices))
        rules = GameRules(self._numbered, self._players, self._own, choices, available)
        features, names = rules.features(payoff, parameters)
        return Game(
            rules.transitions(transition),
            features,
            discount,
            names,
            players=self._players,
            own=self._own,
            choices=choices,
            states=self._numbered.columns,
            available=rules.available,
            outcomes=outcomes,
            **options,
        )
