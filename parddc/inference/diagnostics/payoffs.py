"""Decides whether the payoffs are to blame for a poor fit. This needs no converged chains.

The logit fit and the best stored draw are each put to the predictive check as single points. Both were fitted
to the data, so if the model is right they lie nearer to the data than to counts simulated from them. Where
the logit misses, the shocks may just have another shape. The payoffs are blamed only if the best draw misses
too, or if the mixture stands in for them with components so narrow that they single out states. A point
misses only if the check of `frequencies` agrees, since that one allows for weights and clusters.
"""

from typing import NamedTuple

import numpy as np

from parddc.errors import InputError, SolveError
from parddc.inference.diagnostics.fit import FitCheck, check_fit
from parddc.inference.diagnostics.fitted_point import FittedPoint
from parddc.inference.diagnostics.frequencies import check_frequencies
from parddc.inference.diagnostics.predictive import Frequencies, compare_frequencies, informative_states
from parddc.inference.logit.problem import LogitProblem
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import scale_factor
from parddc.store.folder import RunFolder

BAD = 10.0  # standard deviations of the simulated deviance; chance passes this less than once in 10,000
# The best draw's misfit, as a multiple of the logit's. Less may be the imprecision of a short run on a huge
# sample. More shows that the chains, or their prior, stay away from what the payoffs can do.
LEAST_LEFT = 0.05
MOST_LEFT = 2.0
NARROW = 0.1  # a component's scale, as a share of the whole mixture's
LEAST_WEIGHT = 0.02  # the data hardly know the scale of a lighter component
BEST_DRAWS = 10  # all need a narrow component, since one draw may have it by chance
SIMULATIONS = 100  # of the counts, for the deviance's mean and standard deviation


class Misfit(NamedTuple):
    """Says where the payoffs fail: the `groups` of states that a fit misses most clearly."""

    variable: str | None  # that they are pooled by; None for single states
    groups: Frequencies
    narrow: float | None = None  # if the best draw fits, its narrowest scale; `groups` are then the logit's


def best_draws(folder: RunFolder) -> Draws:
    """Return the few stored draws with the highest likelihood, the best first."""
    loglik = next(values for name, values in folder.scalars() if name == "loglik")
    chains, rows = np.divmod(np.argsort(-loglik, axis=None)[:BEST_DRAWS], folder.n_draws)
    places = zip(chains.tolist(), rows.tolist(), strict=True)
    return Draws.stacked([folder.draws(chain, slice(row, row + 1)) for chain, row in places])


def _probabilities(folder: RunFolder, draws: Draws) -> np.ndarray | None:
    """Return the choice probabilities of the first of these draws, or None if it cannot be solved."""
    solution = Solver(folder.target.model).solve_many(draws.take(np.arange(1)))
    return solution.ccp[0] if solution.solved.all() else None


def check_best_draw(folder: RunFolder, best: Draws) -> FitCheck | None:
    """Check the frequencies and histories at the first of the `best` draws, if it can be solved."""
    ccp = _probabilities(folder, best)
    return None if ccp is None else check_fit(folder.target.model, folder.data, ccp, best.theta[0])


def _worst_groups(folder: RunFolder, draws: Draws) -> Misfit | None:
    """Return the grouping in which the first draw misses the frequencies most, if it misses them badly."""
    model, observations, theta = folder.target.model, folder.target.observations, draws.theta[0]
    ccp = _probabilities(folder, draws)
    if ccp is None or not check_frequencies(FittedPoint(model, folder.data, ccp, theta)).rejects:
        return None
    counts = observations.frequencies
    ccp = observations.predicted(ccp, theta, informative_states(model, counts))
    check = compare_frequencies(model, counts, np.broadcast_to(ccp, (SIMULATIONS, *ccp.shape)), 0.95)
    worst = Misfit(*check.worst)
    return worst if worst.groups.distance > BAD else None


def narrow_scale(best: Draws) -> float | None:
    """Return the best draw's narrowest scale, if each of the `best` has a narrow component."""
    scales = best.scales * scale_factor(best)[:, None]
    narrowest = scales.min(axis=1, where=best.weights >= LEAST_WEIGHT, initial=np.inf)
    return float(narrowest[0]) if narrowest.max() < NARROW else None


def payoff_misfit(folder: RunFolder, best: Draws) -> Misfit | None:
    """Return where the payoffs fit badly, or None if nothing shows that they do. The data need choices."""
    model = folder.target.model
    if folder.settings.components:  # more of them might fit
        return None
    missed, narrow = _worst_groups(folder, best), narrow_scale(best)
    if missed is None and narrow is None:
        return None
    try:
        fit = LogitProblem(model, folder.target.observed).fit()
    except (InputError, SolveError):  # the summary says why there is no logit fit
        return None
    logit = _worst_groups(folder, Draws.of(fit.theta, None, model.n_choices))
    if logit is None:
        return None

    # The share of the logit's misfit that the best draw leaves
    left = missed.groups.distance / logit.groups.distance if missed else 0.0
    if left > MOST_LEFT:
        return None
    if left > LEAST_LEFT:
        return missed
    return None if narrow is None else logit._replace(narrow=narrow)
