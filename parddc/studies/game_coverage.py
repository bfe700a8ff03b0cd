"""How often intervals hold the true cost of competition in the game of two firms, in each of its equilibria.

A sample has 1,000 markets, each seen once in a state drawn from the long run. The shocks are normal, which
neither method is told. The scrap value is held at zero, which gives the same choices and the same cost of
competition.
"""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from parddc.data.reading import with_data
from parddc.errors import InputError, SolveError
from parddc.games.game import Game
from parddc.games.profiles import profile_chances
from parddc.games.solving.branches import DRAWS, competing_equilibria
from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.diagnostics.predictive import spaced_rows
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.summaries.descriptions import hpd
from parddc.likelihood.solver import Solution, solve
from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import scale_factor
from parddc.running.sampling import sample
from parddc.store.folder import RunFolder
from parddc.studies import two_firms

MARKETS = 1000
LEVEL, REACH = 0.95, 1.959964  # the normal quantile of that level
SETTINGS: dict[str, Any] = {"chains": 2, "warmup": 200, "draws": 800, "threads": 1, "progress": False}
METHODS = ("logit", "posterior")


def _counts(solution: Solution, random: np.random.Generator) -> np.ndarray:
    """Return a sample's counts. Next period's state is this period's profile of choices."""
    long_run = np.linalg.matrix_power(profile_chances(solution.ccp), 1024)[0]
    return random.multinomial(random.multinomial(MARKETS, long_run / long_run.sum()), solution.ccp).astype(
        float
    )


def _by_logit(game: Game, counts: np.ndarray, seed: int) -> dict[str, Any]:
    """Return the logit's interval for the cost of competition, and whether its fit converged.

    "warned" says whether the check for competing equilibria objects. `seed` is unused.
    """
    fit, index = LogitProblem(game, counts).fit(), game.parameters.index("competition")
    rivalry = competing_equilibria(game, counts, Draws.of(fit.theta, None, 2), 10 * DRAWS)
    low, high = fit.theta[index] + REACH * fit.se[index] * np.array([-1, 1])
    return {"low": low, "high": high, "warned": rivalry.contested > 0, "converged": fit.converged}


def _by_posterior(game: Game, counts: np.ndarray, seed: int) -> dict[str, Any]:
    """Return the same for the posterior's HPD interval, with the share of solves that "failed"."""
    run = sample(game, counts, prior={"family": "logit"}, seed=seed, **SETTINGS)
    folder = RunFolder(run.path)
    values, draws = dict(folder.scalars())["competition"], folder.draws()
    rivalry = competing_equilibria(game, counts, draws.take(spaced_rows(len(draws.theta), DRAWS)))
    low, high = hpd(values, LEVEL) or (np.nan, np.nan)
    failed = folder.read("sample_stats/failed_solves").sum() / folder.read("sample_stats/evaluations").sum()
    converged = convergence(values).rhat < 1.05
    return {
        "low": low,
        "high": high,
        "warned": rivalry.contested > 0,
        "converged": converged,
        "failed": failed,
    }


def records(method: str, seeds: range) -> Iterator[dict[str, Any]]:
    """Yield a record for each of these samples of each equilibrium. A seed gives the same data every time."""
    game, normal = two_firms.two_firms(), two_firms.normal_shocks()
    theta = game.theta_vector(two_firms.THETA)
    # The true cost, in the logit's units.
    truth = scale_factor(Draws.of(theta, normal, 2))[0] * two_firms.THETA["competition"]
    solutions = {name: solve(game, theta, normal, two_firms.near(name)) for name in two_firms.EQUILIBRIA}
    fitted, estimate = game.replace(known={"scrap": 0.0}), _by_logit if method == "logit" else _by_posterior
    logging.getLogger("parddc").setLevel(logging.ERROR)
    for seed in seeds:
        for number, (name, solution) in enumerate(solutions.items()):
            counts = _counts(solution, np.random.default_rng([seed, number]))
            anchored: Any = with_data(fitted, counts)[0]
            design = {"method": method, "equilibrium": name, "seed": seed, "truth": truth}
            try:
                yield design | estimate(anchored, counts, seed)
            except (InputError, SolveError):
                yield design | {"low": np.nan, "high": np.nan, "warned": False, "converged": False}


def coverage(found: pd.DataFrame) -> pd.DataFrame:
    """Return percentages by method and equilibrium. A sample without an interval counts as a miss."""
    found = found.assign(covers=(found.low <= found.truth) & (found.truth <= found.high))
    groups = found.groupby(["method", "equilibrium"], sort=False)
    table = (100 * groups[["covers", "warned", "converged"]].mean()).round(1)
    return table.assign(
        samples=groups.size(), length=(found.high - found.low).groupby(groups.ngroup()).median().to_numpy()
    )
