"""Checks a game's equilibria: whether the data pick one, and whether counterfactuals could follow it.

A model without players has one solution, and gets no findings here.

A game can have several equilibria, and estimates rest on the one that its anchor picks. A counterfactual
follows that equilibrium along a path from the baseline game to the changed one. The path *stalls* if it
cannot be followed to its end.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from parddc.games.game import Game
from parddc.games.scenarios.counterfactuals import Follower
from parddc.games.solving.branches import ANCHORS, CLOSE, DRAWS, competing_equilibria
from parddc.inference.diagnostics.findings import Finding
from parddc.inference.diagnostics.predictive import spaced_rows
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.reading import Reading
from parddc.support.words import percent

_RETRACED = 9  # stalled paths of each counterfactual, to say how far they came
_STALL_REMEDY = (
    "There the equilibrium ends or meets another, so the data cannot say which one markets would go on to "
    "play. Try a smaller change, or list the changed game's equilibria with parddc.equilibria."
)


def _branch(game: Game, counts: np.ndarray, draws: Draws) -> Iterator[Finding]:
    """Report whether another equilibrium fits the `counts` about as well at any of these `draws`.

    The search restarts from random anchors, about ANCHORS * DRAWS times in all, however few the draws.
    """
    is_single = len(draws.theta) == 1
    found = competing_equilibria(game, counts, draws, ANCHORS * DRAWS // len(draws.theta))
    some = f"{found.contested} of " if found.contested else ""
    where = "the estimate" if is_single else f"{some}{found.draws} draws"
    if found.contested:
        fit = f"better, by {found.lead:.1f}" if found.lead > 0 else f"about as well, within {-found.lead:.1f}"
        yield Finding(
            "equilibria",
            "warning",
            f"At {where} the game has another equilibrium that fits the data {fit} log points"
            f"{'' if is_single else ' at best'}. The results hold for the anchored one alone, so intervals "
            "may be far too short.",
            "Compare them with those of game.replace(anchor=...) at the others that parddc.equilibria lists.",
        )
    elif found.draws:
        message = f"Restarts at {where} found no other equilibrium that fits within {CLOSE:g} log points."
        yield Finding("equilibria", "ok", message)


def _undefined(
    estimands: Estimands, scenario: str | None, values: Mapping[str, np.ndarray]
) -> tuple[list[str], np.ndarray]:
    """Return a scenario's outcomes among `values`, and a mask of the draws at which all are undefined.

    The scenario None is the baseline. The mask runs over the chains laid end to end.
    """
    own = [each for each in estimands.quantities.values() if each.scenario == scenario and not each.is_change]
    names = [each.name for each in own if each.name in values and estimands.terms_of(each.name)]
    return names, np.all([np.isnan(values[name]).ravel() for name in names] or [[False]], axis=0)


def _stalls(
    game: Game, estimands: Estimands, draws: Callable[[np.ndarray], Draws], values: Mapping[str, np.ndarray]
) -> Iterator[Finding]:
    """Report each counterfactual whose path stalled, which leaves all its outcomes undefined.

    The suspects are the draws at which the baseline has outcomes and the counterfactual has none. A few of
    their paths are followed again, to confirm that they stall and to say how far they came.
    """
    _, unsolved = _undefined(estimands, None, values)
    for scenario in estimands.scenarios:
        names, undefined = _undefined(estimands, scenario, values)
        undefined = undefined & ~unsolved
        if not undefined.any():
            continue
        reading, rows = Reading(game, estimands, names[:1]), np.flatnonzero(undefined)
        case, raw = reading.cases[-1], draws(rows[spaced_rows(len(rows), _RETRACED)])
        assert isinstance(case.model, Game)
        with np.errstate(all="ignore"):
            before = Normalisation(game, raw.family if raw.weights.size else None)(raw)[0]
            # The share of the way that each path covers, which is 1 unless it stalls
            shares = np.array(list(Follower(game, case.model).shares(before, case.draws(before))))
        if (shares < 1).any():
            way = percent(float(np.median(shares[shares < 1])))
            count = f"in {len(rows):,} of {undefined.size:,} draws ({percent(undefined.mean())}), typically "
            message = (
                f"The path of equilibria to {scenario} stalled {count * (undefined.size > 1)}{way} of the "
                "way there, so its outcomes are undefined."
            )
            yield Finding("stalls", "warning", message, _STALL_REMEDY)


def equilibrium_findings(
    model: Model,
    counts: np.ndarray,
    estimands: Estimands,
    draws: Callable[[np.ndarray], Draws],
    size: int,
    values: Mapping[str, np.ndarray],
) -> list[Finding]:
    """Say whether another equilibrium fits the `counts` about as well, and which counterfactuals stalled.

    There are `size` draws, numbered through the chains laid end to end, and `draws(rows)` loads those with
    some of these numbers. `values` has each quantity of the `estimands` at all of them, with NaN where it is
    undefined. A logit fit is given as one draw, or as none if it has no maximum.
    """
    if not (isinstance(model, Game) and size):
        return []
    branch = _branch(model, counts, draws(spaced_rows(size, DRAWS))) if counts.any() else ()
    return [*branch, *_stalls(model, estimands, draws, values)]
