"""The second half of a survey whose restarts ended far apart. Each stage takes an eighth of warm-up.

a search     Each chain hops on from its own best restart. The modes that come near the best get a chart
             each, from their curvature.
two tours    Chains visit all charts. Those are fitted again to the draws, and weighed.
the rest     Annealed leaps, with as many rungs as the tours showed to be needed. A run that has rungs of
             its own spreads such a ladder over them. See `atlas_rung`.
"""

import math
from collections.abc import Sequence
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
_NEAR, _HOPELESS = 12.0, 30.0  # below the best mode, and below the best draws of a chart
_MOST_MODES, _MOST_OF_ONE_M = 20, 8
_NUDGE = 1e-5  # of the prior's spread
_DRAWS_A_CHART, _NOTES = 5, 12_000  # for each sweep of a tour; and of all chains in a stage
_LEAST_MASSES = 1e-5, 1e-9  # of a chart, beside the heaviest: in the end, and before the second tour
_TOUR_RUNGS, _MOST_RUNGS = 16, 40
_ROUNDS = 3


def _log_posteriors(context: Context, notes: np.ndarray) -> np.ndarray:
    chain = context.chain
    priors = [prior_at(chain, note[POINT:], int(note[SIZE])) for note in notes]
    return notes[:, LOGLIK] + priors


def _heights(context: Context, notes: np.ndarray) -> np.ndarray:
    return _log_posteriors(context, notes) + context[Searcher].search.log_volumes[notes[:, SIZE].astype(int)]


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


def _modes(context: Context, notes: np.ndarray) -> list[Chart]:
    """A chart for each high mode that is not well within the chart of a higher one."""
    head, size, heights = context.chain.prior.head, context.chain.prior.size, _heights(context, notes)
    order = np.argsort(-heights, kind="stable")
    order, charts = order[heights[order] > heights.max() - _NEAR], []
    for m in dict.fromkeys(notes[order, SIZE].astype(int).tolist()):
        left = order[notes[order, SIZE] == m]
        for _ in range(_MOST_OF_ONE_M):
            points = notes[left, POINT : POINT + head + m * size]
            if not len(left) or not (chart := _at_mode(context, points[0], m)):
                break
            charts.append(chart._replace(weight=math.exp(heights[left[0]] - heights.max())))
            densities = Sample(points, points, heights[left], head, size).located([chart])[0][:, 0]
            left = left[densities < densities[0] - points.shape[1] / 2]
    return sorted(charts, key=lambda chart: -chart.weight)[:_MOST_MODES]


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
    least = _LEAST_MASSES[sweeps > 0] * max(chart.weight for chart in charts)
    charts = [chart for chart in charts if chart.weight > least]
    # Weights are only rough, and a chart with too little would hold a chain for long.
    weights = np.array([chart.weight for chart in charts]) ** (0.25 if sweeps else 0.7)
    plan: dict[str, Any] = {"regime": ANNEALED, "rounds": _ROUNDS}
    if sweeps:
        rounds = math.ceil(len(charts) * _DRAWS_A_CHART / context.settings.chains)
        plan["rounds"] = rounds = max(rounds, _ROUNDS)
        taking = note_taking(context.settings.chains, sweeps * rounds, _NOTES)
        plan |= {"tour": True, "rungs": _TOUR_RUNGS, "notes": taking}
    else:
        m = [(len(chart.centre) - prior.head) // prior.size for chart in charts]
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
