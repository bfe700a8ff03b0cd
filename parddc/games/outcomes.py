"""Evaluates the outcomes of a game, which add over its players.

Given an equilibrium, a market is an ordinary model whose choices are profiles. So an outcome is read as one
of that `Market`, with each profile's value the sum of the players' own.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.games.game import Game
from parddc.games.profiles import choices_in, profile_chances
from parddc.model.model import Model
from parddc.model.selection import select_players
from parddc.outcomes.environments.environment import Environment
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.solved import LastCallCache, Rule, Solved
from parddc.outcomes.expectations.values import ValueTable, table_of, tabulate
from parddc.outcomes.kinds.count import Sum, Total
from parddc.outcomes.kinds.probability import ChoiceProbability
from parddc.outcomes.kinds.share import Mean
from parddc.outcomes.kinds.units import OfUnits
from parddc.outcomes.kinds.welfare import Welfare


class Player(str):
    """Is a player's choice as a string, which also has the attributes that a payoff function sees.

    So a function written for one agent, which compares its second argument with a label, serves a game too.
    """

    def __new__(cls, choice: str, **attributes: Any) -> "Player":
        player = super().__new__(cls, choice)
        vars(player).update(attributes, choice=choice)
        return player


def _takes_rivals(function: Callable[..., Any]) -> bool:
    """Return whether a value's function takes (state, me, rivals), and refuse one that takes neither form."""
    for arguments in (("state", "me"), ("state", "me", "rivals")):
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            continue
        return len(arguments) == 3
    raise InputError(
        "In a game, value must be a function of (state, me) or of (state, me, rivals), but it takes "
        f"{inspect.signature(function)}."
    )


def tabulate_over_players(game: Game, outcome: Any) -> ValueTable:
    """Return the sum of a function over an outcome's players, by state and profile."""
    function, counted = outcome.value, select_players(game, outcome.players)
    if not callable(function):
        return tabulate(function, game.joint)
    with_rivals, made = _takes_rivals(function), choices_in(len(game.players), game.n_choices).T
    profiles = dict(zip(game.joint.choices, np.array(game.choices)[made].tolist(), strict=True))

    def total(state: Any, profile: str) -> Any:
        players = [
            Player(choice, name=name, **{own: getattr(state, f"{name}_{own}") for own in game.own})
            for name, choice in zip(game.players, profiles[profile], strict=True)
        ]
        if with_rivals:
            return sum(function(state, players[i], (*players[:i], *players[i + 1 :])) for i in counted)
        return sum(function(state, players[i]) for i in counted)

    return tabulate(total, game.joint)


def _by_profile(game: Game, outcome: Any) -> ValueTable:
    """Return an outcome's values by state and profile. A number or a state variable counts only once."""
    value = getattr(outcome, "value", {})
    if isinstance(value, ValueTable):
        return value
    if not isinstance(value, Mapping):
        if outcome.players is not None:
            raise InputError(
                "this value is the market's, so it has no players. Give a function of (state, me)."
            )
        return table_of(value, game.joint)
    made = choices_in(len(game.players), game.n_choices)[select_players(game, outcome.players)]
    return ValueTable(table_of(outcome.measured(game), game).numbers[..., made].sum(axis=-2))


@dataclass(frozen=True)
class _ExpectedValue(ChoiceProbability):
    """Is the expected value, in one state, of the table that `choice` holds."""

    def measured(self, model: Model) -> ValueTable:
        return self.choice


def _of_market(game: Game, outcome: OfUnits) -> OfUnits:
    """Return the outcome of the market that has the same value.

    A choice's probability or share becomes the mean of a table by state and profile, and a total its sum.
    Welfare stays as it is.
    """
    if isinstance(outcome, Welfare):
        return outcome
    keywords = {field.name: getattr(outcome, field.name) for field in fields(outcome)}  # type: ignore[arg-type]
    keywords = {name: value for name, value in keywords.items() if name not in ("choice", "choices", "value")}
    table = _by_profile(game, outcome)
    if isinstance(outcome, ChoiceProbability):
        return _ExpectedValue(table, **keywords)
    if isinstance(outcome, Total):
        return Sum(table, **keywords)
    return Mean(table, **keywords)


def _market_dynamics(dynamics: Dynamics) -> Dynamics:
    """Return the dynamics of the market, made once for each of the game's."""

    def make() -> Dynamics:
        environment = Environment(dynamics.model.joint, dynamics.solved.joint, dynamics.clock)
        baseline = None if dynamics.baseline is dynamics else _market_dynamics(dynamics.baseline)
        return Dynamics(dynamics.whole.joint, dynamics.sample, environment, baseline)

    return dynamics.shared("market", make)


def _with_profiles(solved: Solved) -> Solved:
    """Return the same draws with the chances of profiles. A baseline that no outcome reads has none."""
    return solved._replace(ccp=profile_chances(solved.ccp)) if solved.ccp.size else solved


class OverPlayers:
    """Evaluates an outcome of units in a game, by translating it into an outcome of the market."""

    def __init__(self, game: Game, outcome: OfUnits) -> None:
        self._game, self._outcome = game, outcome

    def _translated(self, dynamics: Dynamics) -> OfUnits:
        """Return the market's outcome. The periods of a path get one table, so that they share their work."""
        own = _of_market(self._game, self._outcome)
        first = dynamics.baseline.shared((self._outcome.key, "of the market"), lambda: own)
        name = fields(own)[0].name  # type: ignore[arg-type]
        return replace(own, **{name: getattr(first, name)})  # type: ignore[type-var]

    def span(self, model: Model) -> tuple[float, float]:
        """Return the least and the greatest value that it could have."""
        own = _of_market(self._game, self._outcome)
        return own.choice.span() if isinstance(own, _ExpectedValue) else own.span(model.joint)

    def prepare(self, dynamics: Dynamics) -> None:
        """Refuse a game in which it has no value."""
        self._translated(dynamics).prepare(_market_dynamics(dynamics))

    def concerns_anyone(self, dynamics: Dynamics) -> bool:
        """Return whether any market can be where it looks."""
        return self._translated(dynamics).concerns_anyone(_market_dynamics(dynamics))

    def rule(self, dynamics: Dynamics) -> Rule:
        """Return how to evaluate it on many equilibria.

        The rule turns the players' probabilities into those of profiles, and applies the market's own rule.
        For welfare, the market's Emax is the sum over the players that count.
        """
        of_market = self._translated(dynamics).rule(_market_dynamics(dynamics))
        counted = select_players(self._game, self._outcome.players)
        is_welfare = isinstance(self._outcome, Welfare)
        own, before = (
            each.shared("profiles", lambda: LastCallCache(_with_profiles))
            for each in (dynamics, dynamics.baseline)
        )

        def rule(solved: Solved, baseline: Solved) -> np.ndarray:
            market = own(solved)
            if is_welfare:
                market = market._replace(emax=sum(solved.emax[:, player] for player in counted))
            return of_market(market, before(baseline))

        return rule


def read_over_players(game: Game, outcome: Any) -> Any:
    """Return what evaluates a declared outcome in a game. One that has no units needs no help."""
    return OverPlayers(game, outcome) if isinstance(outcome, OfUnits) else outcome
