"""Reads panels of markets, with a row for each market and period and a column of choices for each player.

The table is read as a panel of the `Market`, whose choices are profiles. Each row then becomes one row for
each player. A market stays one unit, so clusters, weights and leave-one-out go by market.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from parddc.data.entries import TableRows
from parddc.data.keys import DataKeys
from parddc.data.observed import Data, describe_choices
from parddc.data.panel import Panel
from parddc.data.tables.panel import read_panel
from parddc.games.game import Game
from parddc.games.profiles import choices_in


def _cells_of_players(game: Game) -> np.ndarray:
    """Return each player's flat place in the game's counts, as (player, state and profile)."""
    players, states, choices = game.shape
    pairs = np.arange(players * states).reshape(players, states, 1)
    return (pairs * choices + choices_in(players, choices)[:, None]).reshape(players, -1)


def _panel_by_player(game: Game, panel: Panel) -> tuple[Panel, np.ndarray]:
    """Return rows by market, player and time, and the market's row that each comes from.

    The new rows' `period` holds the player, since a game's arrays have players where others have periods.
    """
    players = len(game.players)
    order = np.argsort(np.tile(panel.unit, players), kind="stable")
    player, row = np.divmod(order, len(panel.unit))
    kept = {name: getattr(panel, name)[row] for name in ("unit", "state", "weight", "moves_on")}
    choice = choices_in(players, game.n_choices)[player, panel.choice[row]]
    return replace(panel, **kept, period=player, choice=choice), row


def read_markets(game: Game, source: Any, keys: DataKeys) -> Data:
    """Read and check a panel of markets, or a table of counts by state and profile."""
    market = read_panel(game.joint, source, keys)
    cells, players = _cells_of_players(game), len(game.players)
    places = (np.tile(np.arange(cells.shape[1]), players), cells.ravel())
    # This matrix turns a count of a (state, profile) into one count for each player's choice.
    spread = sparse.csr_array((np.ones(cells.size), places), (cells.shape[1], game.available.size))
    counts = (market.counts.ravel() @ spread).reshape(game.shape)
    panel, entries, rows = market.panel, market.entries, market.rows
    if isinstance(entries, TableRows):
        row = np.tile(np.arange(len(entries.number)), players)
        own = cells[:, np.flatnonzero(market.counts)[entries.cell]].ravel()
        place = np.searchsorted(np.flatnonzero(counts), own)
        entries = TableRows(entries.number[row], place, entries.weight[row], entries.copies[row])
    if panel:
        panel, row = _panel_by_player(game, panel)
    if rows:
        rows = replace(rows, number=rows.number[row], time=None if rows.time is None else rows.time[row])
    of_profiles = describe_choices(game.joint, market.counts)
    return replace(
        market,
        counts=counts,
        unit_counts=None if market.unit_counts is None else market.unit_counts @ spread,
        description=market.description.replace(of_profiles, describe_choices(game, counts)),
        panel=panel,
        entries=entries,
        rows=rows,
    )
