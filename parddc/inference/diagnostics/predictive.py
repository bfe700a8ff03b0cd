"""Makes a posterior predictive check of the choice frequencies.

For each of some posterior draws, choices are simulated anew in every state, as many as the data have there.
The observed and the simulated counts are then measured against that draw's choice probabilities by the
deviance. The p-value is the share of draws in which the simulated counts lie further off.

A check state by state has little power where most states are seen a few times, so states are also pooled
by the values of each state variable, and by period, and a static model's cases by their features. With hidden
types, a choice's probabilities are those given what its unit did before.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import rel_entr

from parddc.errors import InputError
from parddc.inference.diagnostics.state_groups import (
    Groups,
    are_cases,
    groups_by,
    state_labels,
    state_variables,
    varied_features,
)
from parddc.likelihood.solver import Solver
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.store.folder import RunFolder

CELLS_KEPT = 2 * 10**7  # draws times cells, which sets how many draws a large model gets
CELLS_AT_ONCE = 10**6  # choice probabilities that are solved for in one block of draws: 8 MB


@dataclass(frozen=True)
class Frequencies:
    """Holds observed and predicted choice frequencies in groups of states, as arrays (groups, choices)."""

    labels: list[str]
    positions: np.ndarray | None  # (groups,) mean of the state variable, if it is a number
    observations: np.ndarray  # (groups,)
    observed: np.ndarray
    fitted: np.ndarray  # posterior mean
    low: np.ndarray  # the central predictive interval of the frequency
    high: np.ndarray
    p_values: np.ndarray  # (groups,)
    p_value: float  # of all groups together
    excess: np.ndarray  # (groups,) the data's deviance less the simulated counts', on average
    distance: float  # the total excess, in standard deviations of the simulated deviance


@dataclass(frozen=True)
class PredictiveCheck:
    """Holds the check in each visited state that offers a choice, and pooled by each state variable."""

    by_state: Frequencies
    by_variable: dict[str, Frequencies]
    draws: int
    level: float
    whole_counts: bool  # False for weighted or population counts, which were not drawn as the check assumes

    @property
    def p_values(self) -> list[float]:
        """The p-value of the states singly, and then one for each state variable."""
        return [check.p_value for check in (self.by_state, *self.by_variable.values())]

    @property
    def worst(self) -> tuple[str | None, Frequencies]:
        """The variable, or None for single states, and the grouping by it that is missed most clearly."""
        return max([(None, self.by_state), *self.by_variable.items()], key=lambda pair: pair[1].distance)


def spaced_rows(total: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced indices below `total`."""
    return np.unique(np.linspace(0, total - 1, min(total, most)).round().astype(int))


def thinned_draws(folder: RunFolder, most: int) -> Draws:
    """Return at most `most` draws, spread evenly over and along the chains, which are read one at a time."""
    chains, rows = np.divmod(spaced_rows(folder.n_chains * folder.n_draws, most), folder.n_draws)
    parts = [folder.draws(int(chain)).take(rows[chains == chain]) for chain in np.unique(chains)]
    return Draws.stacked(parts)


def _share_beyond(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the share of simulated deviances above the observed one.

    Ties count half, or a state seen once would always get a large p-value.
    """
    tied = np.isclose(simulated, observed, rtol=1e-6, atol=1e-9)
    return np.where(tied, 0.5, simulated > observed).mean(axis=0)


def _compare(
    counts: np.ndarray,
    ccp: np.ndarray,
    simulated: np.ndarray,
    level: float,
    groups: Groups,
) -> Frequencies:
    """Pool the observed and the simulated counts in `groups`, and compare their deviances draw by draw.

    `counts` is (state, choice). `ccp` and `simulated` are (draw, state, choice), and `level` is that of the
    predictive intervals. Simulated counts are whole, so a state's total may differ from the observed one.
    """
    index, labels, positions = groups
    pool = sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))
    sizes, simulated_sizes = counts.sum(axis=1, keepdims=True), simulated[0].sum(axis=1, keepdims=True)
    observed = pool @ counts
    totals = observed.sum(axis=1, keepdims=True)
    fitted = np.zeros_like(observed)
    shares = np.empty((len(ccp), *observed.shape), dtype=np.float32)
    deviances = np.empty((2, len(ccp), len(labels)))  # of the simulated counts, then of the observed
    for i, (probabilities, replica) in enumerate(zip(ccp, simulated, strict=True)):
        expected, pooled = pool @ (sizes * probabilities), pool @ replica
        deviances[0, i] = rel_entr(pooled, pool @ (simulated_sizes * probabilities)).sum(axis=1)
        deviances[1, i] = rel_entr(observed, expected).sum(axis=1)
        shares[i] = pooled / pooled.sum(axis=1, keepdims=True)
        fitted += expected / totals / len(ccp)
    low, high = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    overall = float(_share_beyond(*deviances.sum(axis=2)))
    excess = (deviances[1] - deviances[0]).mean(axis=0)
    # Where choices are all but certain, the simulated counts hardly vary.
    spread = max(deviances[0].sum(axis=1).std(), 1.0)
    return Frequencies(
        labels=labels,
        positions=positions,
        observations=totals[:, 0],
        observed=observed / totals,
        fitted=fitted,
        low=low,
        high=high,
        p_values=_share_beyond(*deviances),
        p_value=overall,
        excess=excess,
        distance=float(excess.sum() / spread),
    )


def informative_states(model: Model, counts: np.ndarray) -> np.ndarray:
    """Return the visited states that offer a choice. With a finite horizon they number periods too."""
    available = model.available[..., model.types.twins, :].any(axis=-2) if model.types else model.available
    return np.flatnonzero((counts.sum(axis=-1) > 0) & (available.sum(axis=-1) > 1))


def compare_frequencies(model: Model, counts: np.ndarray, ccp: np.ndarray, level: float) -> PredictiveCheck:
    """Check `counts` against draws `ccp` (draws, informative states, choices) of the probabilities."""
    rows = informative_states(model, counts)
    counts = counts.reshape(-1, model.n_choices)[rows]
    sizes = counts.sum(axis=1)
    trials = np.maximum(sizes.round(), 1).astype(np.int64)
    rng = np.random.default_rng(0)  # the same run always gets the same verdict
    simulated = np.stack([rng.multinomial(trials, p / p.sum(axis=1, keepdims=True)) for p in ccp])
    variables = state_variables(model, rows)
    if are_cases(model, rows):
        variables |= varied_features(model, rows, np.argsort(-counts.sum(axis=0), kind="stable"))

    return PredictiveCheck(
        _compare(counts, ccp, simulated, level, Groups(np.arange(len(rows)), state_labels(model, rows))),
        {
            name: _compare(counts, ccp, simulated, level, groups_by(values, sizes))
            for name, values in variables.items()
        },
        draws=len(ccp),
        level=level,
        whole_counts=bool((counts == counts.round()).all()),
    )


def predictive_check(folder: RunFolder, level: float) -> PredictiveCheck | None:
    """Check a run on up to 1,000 of its draws. Return None without draws or without observed choices."""
    model, observations = folder.target.model, folder.target.observations
    counts = observations.frequencies
    rows = informative_states(model, counts)
    if not folder.n_draws or not rows.size:
        return None
    draws = thinned_draws(folder, int(np.clip(CELLS_KEPT // counts.size, 100, 1000)))
    chosen = np.arange(len(draws.theta))
    solver, kept = Solver(model), []
    for block in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * counts.size // CELLS_AT_ONCE)):
        solutions = solver.solve_many(draws.take(block))
        if not solutions.solved.all():
            raise InputError(f"{folder.path}: the model cannot be solved at some of the stored draws.")
        kept += [
            observations.predicted(*draw, rows)
            for draw in zip(solutions.ccp, draws.theta[block], strict=True)
        ]
    return compare_frequencies(model, counts, np.array(kept), level)
