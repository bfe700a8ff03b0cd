"""Times a game's log-likelihood with its gradient beside the same method in dense NumPy, and its logit fit.

Both sides start each player's own problem from its last solution, and stop at the same tolerance. The scales
go to and fro, so that the last solution is never the next one.
"""

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import parddc
from benchmarks.baselines.dense_game import DenseGame
from benchmarks.models import games
from benchmarks.tables import table_of_cases
from benchmarks.timing import in_turns, seconds_a_call, spread
from parddc.data.reading import with_data
from parddc.games.solving.solver import EquilibriumSolver
from parddc.likelihood.problem import evaluate
from parddc.shocks.logit_mixture import FAMILY

ROUNDS = 7
TOLERANCE = 1e-7  # about the sampler's, with a gradient, on samples of this size
MARKET_YEARS = 20_000  # of a simulated sample
WEIGHTS = np.array([0.3, 0.5, 0.2])
LOCATIONS = np.array([[0.0, -0.4], [0.0, 0.1], [0.0, 0.35]])
SCALES = np.array([0.6, 1.0, 1.4])


def _compare(game: Any, counts: np.ndarray) -> dict[str, Any]:
    """Time both sides at the logit's estimates, once they are seen to agree."""
    fit = partial(parddc.fit_logit, game, counts)
    theta, anchored = fit().theta, with_data(game, counts)[0]
    dense = DenseGame(anchored, counts, TOLERANCE)
    problem = EquilibriumSolver(anchored, FAMILY, len(WEIGHTS), counts).problem
    problem.theta[:], problem.gradient_tolerance = theta, TOLERANCE
    cells = problem.cells
    cells.m, cells.weights[:], cells.locations[:] = len(WEIGHTS), WEIGHTS, LOCATIONS
    our_scales, their_scales = (cycle([SCALES, 1.02 * SCALES]) for _ in range(2))

    def ours() -> float:
        cells.scales[:] = next(our_scales)
        return evaluate(problem, True)

    def theirs() -> tuple[Any, ...]:
        return dense(theta, (WEIGHTS, LOCATIONS, next(their_scales)))

    found = [ours(), *problem.d_theta, *cells.d_locations.flat, *cells.d_scales]
    loglik, d_theta, _, d_locations, d_scales = theirs()
    np.testing.assert_allclose(found, [loglik, *d_theta, *d_locations.flat, *d_scales], rtol=1e-4, atol=1e-2)
    seconds = in_turns({"parddc": ours, "numpy": theirs}, ROUNDS)
    return {
        "states": game.n_states,
        "microseconds": spread(1e6 * seconds["parddc"]),
        "speed_up": spread(seconds["numpy"] / seconds["parddc"]),
        "fit_seconds": seconds_a_call(fit),
    }


def measure() -> dict[str, Any]:
    game, data = games.clubs()
    figures = {"3 warehouse clubs": _compare(game, data.counts)}
    for count in (3, 4, 5):
        game = games.firms(count)
        ccp = parddc.solve(game, games.firms_theta(count)).ccp
        counts = np.random.default_rng(0).multinomial(MARKET_YEARS // game.n_states, ccp)
        figures[f"{count} firms"] = _compare(game, counts)
    return figures


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "states": "States",
        "microseconds": "Likelihood, microseconds",
        "speed_up": "Times as fast as NumPy",
        "fit_seconds": "Logit fit, CPU seconds",
    }
    return table_of_cases("Players", columns, figures)
