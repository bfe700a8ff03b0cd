"""The second half of a survey whose restarts ended far apart. Each stage takes an eighth of warm-up.

a search     Each chain hops on from its own best restart. The heaviest modes get a chart each, from
             their curvature.
two tours    Chains visit all charts. Those are fitted again to the draws, and weighed.
the rest     Annealed leaps, with as many rungs as the tours showed to be needed. A run that has rungs of
             its own spreads such a ladder over them. See `atlas_rung`.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from parddc.sampler.chain import likelihood_at, prior_at
from parddc.sampler.context import Context, Shared, part
from parddc.sampler.prior_draws import log_prior_mass
from parddc.sampler.schedule import ANNEALED, EXPLORING, RUNGS, efforts
from parddc.sampler.survey.atlas import MOST_CHARTS
from parddc.sampler.survey.atlas_fit import Chart, Sample, charts_of, laid_out
from parddc.sampler.survey.notes import LOGLIK, POINT, SIZE, WEIGHT, note_taking
from parddc.sampler.survey.search import Searcher

SAME_MODE = 4.0  # between the heights of two searches
_IN_REACH, _NEAR = 20.0, 14.0  # below the best mode: in height, to be weighed; in log mass, to be charted
_DOUBT = 6.0  # by which Laplace's log mass may be too low
_HOPELESS = 30.0  # below the best draws of a chart
_MOST_MODES, _MOST_OF_ONE_M, _FIRST_OF_ONE_M = 20, 16, 2
_NUDGE = 1e-5  # of the prior's spread
_DRAWS_A_CHART, _NOTES = 5, 12_000  # for each sweep of a tour; and of all chains in a stage
_LEAST_MASSES = 1e-5, 1e-9  # of a chart, beside the heaviest: in the end, and before the second tour
_LEAST_SHARES = 0.04, 0.2  # of the atlas, for the m after the heaviest: in the end, and on a tour
_TOUR_RUNGS, _MOST_RUNGS = 16, 40
_ROUNDS = 3


def _log_posteriors(context: Context, notes: np.ndarray) -> np.ndarray:
    chain = context.chain
    priors = [prior_at(chain, note[POINT:], int(note[SIZE])) for note in notes]
    return notes[:, LOGLIK] + priors


def _heights(context: Context, notes: np.ndarray) -> np.ndarray:
    return _log_posteriors(context, notes) + context[Searcher].rugged_volumes[notes[:, SIZE].astype(int)]


def _at_mode(context: Context, point: np.ndarray, m: int) -> Chart | None:
    """Laplace's approximation, by differences of the gradient."""
    chain, n, slopes = context.chain, len(point), []
    chain.power = 1.0
    units = context[Searcher].search.units[:n]
    for nudge in np.r_[np.diag(units), -np.diag(units)] * _NUDGE:
        chain.proposal[:n] = point + nudge
        if prior_at(chain, chain.proposal, m) + likelihood_at(chain, chain.proposal, m, True) == -math.inf:
            return None
        slopes.append(chain.gradient[:n] * units)
    curvature = np.subtract(slopes[n:], slopes[:n]) / (2 * _NUDGE)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    covariance = vectors / np.maximum(values, 1.0) @ vectors.T * np.outer(units, units)  # within the prior's
    return Chart(point, covariance, covariance, 1.0)


def _laplace(context: Context, notes: np.ndarray) -> list[tuple[float, Chart]]:
    """The log mass and chart of each mode of one m that is not well within the chart of an earlier one."""
    prior, m = context.chain.prior, int(notes[0, SIZE])
    found: list[tuple[float, Chart]] = []
    while len(notes) and len(found) < _MOST_OF_ONE_M:
        points = notes[:, POINT : POINT + prior.head + m * prior.size].copy()
        if not (chart := _at_mode(context, points[0], m)):
            break
        log_volume = math.lgamma(m + 1) + np.linalg.slogdet(2 * math.pi * chart.covariance)[1] / 2
        found.append((_log_posteriors(context, notes[:1])[0] + log_volume, chart))
        densities = Sample(points, points, notes[:, WEIGHT], prior.head, prior.size).located([chart])[0][:, 0]
        notes = notes[densities < densities[0] - points.shape[1] / 2]
    return sorted(found, key=lambda mode: -mode[0])


def _modes(context: Context, notes: np.ndarray) -> list[Chart]:
    """Charts of the heaviest modes. A mode ten log points lower than another may be as much wider.

    No leap can leave an m that has no chart, so the heaviest of each m come first.
    """
    heights = _heights(context, notes)
    notes = notes[np.argsort(-heights, kind="stable")[: np.sum(heights > heights.max() - _IN_REACH)]]
    by_m = [_laplace(context, notes[notes[:, SIZE] == m]) for m in np.unique(notes[:, SIZE])]
    best = max((modes[0][0] for modes in by_m if modes), default=0.0)
    ranked = [
        (rank >= _FIRST_OF_ONE_M, best - log_mass, chart)
        for modes in by_m
        for rank, (log_mass, chart) in enumerate(modes)
        if best - log_mass < _NEAR
    ]
    return [
        chart._replace(weight=math.exp(-min(shortfall, _DOUBT)))
        for _, shortfall, chart in sorted(ranked, key=lambda mode: mode[:2])[:_MOST_MODES]
    ]


def _refitted(context: Context, charts: list[Chart], notes: np.ndarray) -> list[Chart]:
    """Fit the charts of each m to a tour's draws, and weigh them by the draws' importance weights."""
    head, size, found = context.chain.prior.head, context.chain.prior.size, []
    masses, fits = np.exp(notes[:, WEIGHT] - notes[:, WEIGHT].max()), _log_posteriors(context, notes)
    points, gradients = np.hsplit(notes[:, POINT:], 2)
    for m in np.unique(notes[:, SIZE]).astype(int).tolist():
        n, rows = head + m * size, notes[:, SIZE] == m
        rows &= fits > fits[rows].max() - _HOPELESS - n / 2
        draws = Sample(points[rows, :n], gradients[rows, :n], masses[rows], head, size)
        # Wide new charts take up the draws that have left the old ones.
        own = [chart for chart in charts if len(chart.centre) == n] + draws.seeds(2, np.random.default_rng(0))
        for _ in range(3):
            own = own and draws.refitted(own)
        found += own
    return sorted(found, key=lambda chart: -chart.weight)[:MOST_CHARTS]


def _rungs(context: Context, charts: list[Chart], notes: np.ndarray) -> int:
    """The ladder is about as long as the log ratio of the posterior to the heaviest charts is uneven."""
    head, size = context.chain.prior.head, context.chain.prior.size
    n = len(max(charts, key=lambda chart: chart.weight).centre)
    notes = notes[head + notes[:, SIZE] * size == n]
    if not len(notes):
        return _TOUR_RUNGS
    points = notes[:, POINT : POINT + n].copy()
    own = [chart._replace(weight=1.0) for chart in charts if len(chart.centre) == n]
    densities = Sample(points, points, notes[:, WEIGHT], head, size).located(own)[0].max(axis=1)
    spread = np.ptp(np.quantile(_log_posteriors(context, notes) - densities, [0.16, 0.84])) / 2
    return int(np.clip(math.ceil(spread**2), 2, _MOST_RUNGS))


def _resampled(context: Context, notes: np.ndarray) -> np.ndarray:
    """A tour's draw for each chain, by weight. A tour may end in a slight mode, which is slow to leave."""
    masses, chains = np.exp(notes[:, WEIGHT] - notes[:, WEIGHT].max()).cumsum(), context.settings.chains
    rows = masses.searchsorted((np.arange(chains) + 0.5) / chains * masses[-1])
    return notes[rows, : POINT + len(context.chain.point)]


def _weighed(
    context: Context, charts: list[Chart], touring: bool
) -> tuple[list[Chart], np.ndarray, np.ndarray]:
    """The charts worth keeping, with their m and their weights in the atlas.

    Masses are only rough, and a chart with too little weight would hold a chain for long. They are roughest
    just past the heaviest m, where births lead and the search saw least.
    """
    prior, masses = context.chain.prior, np.array([chart.weight for chart in charts])
    m = np.array([(len(chart.centre) - prior.head) // prior.size for chart in charts])
    beyond = m == np.bincount(m, masses).argmax() + 1
    kept = masses > _LEAST_MASSES[touring] * np.where(beyond, masses[beyond].max(initial=0), masses.max())
    weights = kept * masses ** (0.25 if touring else 0.7)
    if weights[beyond].any():
        weights[beyond] *= max(1, _LEAST_SHARES[touring] * weights.sum() / weights[beyond].sum())
    return list(compress(charts, kept)), m[kept], weights[kept]


def begin(context: Context, sweeps: int, hops: int, by_chain: Sequence[np.ndarray]) -> Shared:
    """The search, for so many sweeps of so many hops, from each chain's notes of its restarts."""
    width = POINT + len(context.chain.point)
    places = [
        notes[_heights(context, notes).argmax(), :width] if len(notes) else np.full(width, np.nan)
        for notes in by_chain
    ]
    plan = {"regime": EXPLORING, "rounds": hops, "searching": True, "relocations": places, "rugged": True}
    notes = note_taking(context.settings.chains, sweeps * hops, _NOTES)
    return {name: np.array(value) for name, value in (plan | {"notes": notes}).items()}


def learn(
    context: Context, sweeps: int, shared: Shared, by_chain: Sequence[np.ndarray], log_step: float
) -> Shared:
    """What holds after a search or a tour. The next stage is a tour of so many sweeps, or else the last."""
    prior, notes = context.chain.prior, np.vstack(by_chain)
    found = {name: shared[name] for name in ("rugged", "shortfalls") if name in shared}
    if "searching" in shared:
        best = np.array([_heights(context, own).max() for own in by_chain if len(own)])
        found["shortfalls"], charts = best.max() - best, _modes(context, notes)
    else:
        charts = charts_of(part(shared, "atlas"), prior.head, prior.size)
        if len(toured := notes[notes[:, WEIGHT] != 0]):
            notes = np.vstack([shared.get("history.notes", notes[:0]), toured])
            charts = _refitted(context, charts, notes) or charts
            if sweeps:
                found["history.notes"] = notes
            else:
                found["rungs"] = np.array(_rungs(context, charts, toured))
                found["relocations"] = _resampled(context, toured)
        found["log_step"] = np.array(log_step)
    if not charts:
        return {}
    charts, m, weights = _weighed(context, charts, touring=sweeps > 0)
    plan: dict[str, Any] = {"regime": ANNEALED, "rounds": _ROUNDS}
    if sweeps:
        rounds = math.ceil(len(charts) * _DRAWS_A_CHART / context.settings.chains)
        plan["rounds"] = rounds = max(rounds, _ROUNDS)
        taking = note_taking(context.settings.chains, sweeps * rounds, _NOTES)
        plan |= {"tour": True, "rungs": _TOUR_RUNGS, "notes": taking}
    else:
        found |= efforts(np.bincount(m, [chart.weight for chart in charts], len(context.chain.log_efforts)))
        weights *= found["efforts"][m] ** 0.5
        if context.settings.rungs > 1:
            plan["log_prior_mass"] = log_prior_mass(context)
        # Swaps need about the root of the rungs that a leap does, and then take its place.
        if context.settings.rungs > 2 * math.sqrt(found.get("rungs", RUNGS)):
            plan["rungs"] = 0
    charts = [chart._replace(weight=weight) for chart, weight in zip(charts, weights, strict=True)]
    found |= {f"atlas.{name}": array for name, array in laid_out(charts, prior.head, prior.size).items()}
    return found | {name: np.array(value) for name, value in plan.items()}
