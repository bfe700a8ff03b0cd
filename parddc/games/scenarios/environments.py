"""Builds the game that is solved for an outcome in a scenario. See `parddc.outcomes.environments`.

A policy that begins later or ends is a stationary game too, whose state includes the time since it was
announced.
"""

from dataclasses import replace

import numpy as np

from parddc.games.game import Game
from parddc.games.limits import check_game_size
from parddc.outcomes.environments.arrays import Arrays
from parddc.outcomes.environments.clock import Clock, scheduled
from parddc.outcomes.environments.environment import Environment, Schedule, unchanged_environment
from parddc.outcomes.quantity import Nudge
from parddc.support.checks import at


def _arrays(game: Game, nudge: Nudge | None) -> Arrays:
    """Return the market's transitions with the players' payoffs. An elasticity scales one feature."""
    features = game.features.copy()
    if nudge:
        features[..., game.choice_index(nudge.choice), game.parameters.index(nudge.feature)] *= nudge.factor
    return replace(Arrays.of(game.joint), features=features, available=game.available)


def _game(like: Game, arrays: Arrays) -> Game:
    """Return a game with these arrays, and with the players and choices of `like`."""
    return Game(
        arrays.transitions[0],
        arrays.features,
        arrays.discount,
        arrays.parameters,
        players=like.players,
        own=like.own,
        choices=like.choices,
        states=arrays.states,
        available=arrays.available,
        transition_prior=arrays.transition_prior,
    )


def game_environment(
    baseline: Game, changed: Game | None, nudge: Nudge | None = None, schedule: Schedule | None = None
) -> Environment:
    """Return the environment of a `changed` game, or of the baseline.

    A `nudge` scales one feature of one choice, for an elasticity. A `schedule` says when the change begins
    and how long it lasts, and gives the game a copy of each state for each reading of a clock.
    """
    named = changed or baseline
    if not (nudge or schedule):
        return unchanged_environment(named)
    arrays, clock = _arrays(named, nudge), Clock.stopped(named.n_states, 0)
    if schedule:
        clock = Clock.of(named.n_states, 0, schedule.after, schedule.lasts, None, False)
        with at("with a copy of each state for each period until the last change"):
            check_game_size(len(named.players), len(clock.during) * named.n_states, named.n_choices)
        changes = {name: (factor, shift) for name, factor, shift in schedule.changes}
        arrays = scheduled(clock, _arrays(baseline, nudge), arrays, changes)
    return Environment(named, _game(named, arrays), clock)


def with_clock(game: Game, copies: int) -> Game:
    """Return the same game with so many copies of each state, under a clock that changes nothing."""
    arrays = _arrays(game, None)
    copied = scheduled(Clock(game.n_states, 0, np.zeros(copies, bool)), arrays, arrays, {})
    return _game(game, replace(copied, features=copied.features[..., :-1], parameters=game.parameters))
