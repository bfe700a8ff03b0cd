"""Refuses games that are too large. Sizes are checked before any of the user's functions is called."""

from parddc.errors import InputError
from parddc.support.words import memory

# Players x states x profiles. The payoff function is called once for each, and a solver keeps each one's
# features. Seven firms with two choices in markets of five sizes have 573,440.
MAX_PAYOFFS = 1_000_000

# A solver inverts a dense matrix over the states, which takes some seconds at this size.
MAX_STATES = 2_000


def check_game_size(players: int, states: int, choices: int) -> None:
    """Refuse a game past the limits."""
    if states > MAX_STATES:
        raise InputError(
            f"The game has {_count(states)} states, past the limit of {MAX_STATES:,} for a game. Use fewer "
            "players, or fewer values of the state variables."
        )
    profiles = choices**players
    if (payoffs := players * states * profiles) > MAX_PAYOFFS:
        raise InputError(
            f"The game has {players:,} players x {states:,} states x {_count(profiles)} profiles of choices, "
            f"past the limit of {MAX_PAYOFFS:,} in all. Each feature would need "
            f"{memory(8 * min(payoffs, 10**300))} of memory for each chain. Use fewer players, choices or "
            "states."
        )


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else "more than 10^15"
