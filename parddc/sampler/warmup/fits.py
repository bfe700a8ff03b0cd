"""Learns the tuning, the mixture proposal and the emulator from the draws of warm-up, each in a task."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from parddc.sampler.emulator.fit import FIELDS, MOST_DRAWS, fit_emulator
from parddc.sampler.hamiltonian.metric import MetricTuner, observe
from parddc.sampler.plan import Arrays, Plan, part
from parddc.sampler.proposal.density import MOST_REGIONS, SharedProposal
from parddc.sampler.proposal.fit import Region, Sample, fit_regions, laid_out
from parddc.sampler.typical_cells import TypicalCells
from parddc.sampler.warmup.modes import Mode
from parddc.sampler.warmup.walker import Result, Stage, Stages, Task, Walker
from parddc.sampler.warmup.walks import Walks, WarmupDraws, by_mass

_MOST_MODES = 10  # that are explored
_EXPLORED_DEPTH = 12.0  # log points below the heaviest mode, past which none is explored
_LAPLACE_ERROR = 6.0  # log points by which Laplace's approximation may underrate a mode
_FORGETTING = 0.2  # the factor on the mass of earlier draws, at each round
_HOPELESS = 30.0  # log points below the usual draws of one m, past which a draw is left out of its fit
_STRAYING = 6.0  # log points above the usual log weight, from which a draw is taken to lie in a new region
_MOST_FITTED = 2000  # draws of one m
_FLATTENING = 0.7  # the power of the masses by which the proposal and the frequencies favour a rare m
_MOST_FREQUENT = 24.0  # the frequency of moves at the rarest m, over that at the commonest
_LEAST_SHARE = 0.04  # of the proposal, for the m past the heaviest, whose wide modes are easily underrated
_METRIC_DRAWS = 256  # from which plain HMC's metric is learnt
_TYPICAL_THINNING = 32  # of those, for the typical cells, where each costs a solve


class Fit(NamedTuple):
    """Holds the state of the proposal's fit, between two rounds."""

    plan: Plan
    regions: list[Region]  # weighted by their shares of the posterior
    walks: Walks  # of the last round
    history: WarmupDraws  # of all rounds

    def extended(self, plan: Plan, walks: Walks) -> Self:
        """Add a round's draws, which count for more than earlier ones."""
        earlier = self.history.weighted(_FORGETTING)
        # Their log weights were those of a proposal that has since been fitted to them.
        earlier = earlier._replace(log_weights=np.full(len(earlier.masses), np.nan))
        history = WarmupDraws.joined([earlier, walks.draws])
        return self._replace(plan=plan, walks=walks, history=history)


def regions_at_modes(modes: list[Mode]) -> tuple[list[Region], np.ndarray]:
    """Return Laplace's approximations at the heaviest modes, and those modes' positions.

    No independence step can leave an m that has no region, so the two heaviest of each m come first.
    """
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    heaviest, seen = modes[0].log_mass, Counter[int]()
    first: list[Mode] = []
    others: list[Mode] = []
    for mode in modes:
        seen[mode.m] += 1
        if mode.log_mass > heaviest - _EXPLORED_DEPTH:
            (first if seen[mode.m] <= 2 else others).append(mode)
    chosen, regions = (first + others)[:_MOST_MODES], []
    for mode in chosen:
        weight = math.exp(max(mode.log_mass - heaviest, -_LAPLACE_ERROR))
        regions.append(Region(mode.point, mode.covariance, mode.covariance, weight))
    return regions, np.array([mode.position for mode in chosen])


def with_regions(walker: Walker, plan: Plan, regions: list[Region]) -> Plan:
    """Return the plan with the proposal that these regions make.

    Light regions get more than their share of it, so that visits to a rare m are many and short.
    """
    prior = walker.context.chain.prior
    m = np.array([(len(region.centre) - prior.head) // prior.size for region in regions])
    masses = np.array([region.weight for region in regions])
    weights = masses**_FLATTENING
    if len(plan.frequencies):
        weights *= np.sqrt(plan.frequencies[m])
    if (beyond := m == np.bincount(m, masses).argmax() + 1).any():
        weights[beyond] *= max(1, _LEAST_SHARE * weights.sum() / weights[beyond].sum())
    weighted = [region._replace(weight=weight) for region, weight in zip(regions, weights, strict=True)]
    return replace(plan, proposal=laid_out(weighted, prior.head, prior.size))


def _frequencies(shares: np.ndarray) -> np.ndarray:
    """Return how often to try moves at each m. A sweep's mean work stays as it was."""
    wanted = 1 / np.maximum((shares / shares.max()) ** _FLATTENING, 1 / _MOST_FREQUENT)
    return wanted / (wanted @ shares)


def pool_tuning(
    walker: Walker, positions: np.ndarray, tunings: np.ndarray | None = None, draws: WarmupDraws | None = None
) -> Result:
    """Combine the walkers' `tunings`, and learn the typical cells at these positions.

    Where plain HMC has hardly run, its metric is learnt from `draws`.
    """
    context, width = walker.context, len(walker.context.chain.point)
    if tunings is not None:
        stacked = walker.unpack_tuning(tunings)
        for tuner in context.tuners.values():
            tuner.pool(part(stacked, tuner.name))
    if draws:
        for m, position, gradient in zip(draws.m.tolist(), draws.positions, draws.gradients, strict=True):
            observe(context[MetricTuner].metric, m, context.dimension(m), position[1 : 1 + width], gradient)
    observe_cells = context[TypicalCells].observe
    assert observe_cells
    for position in positions:
        walker.move_to(position)
        observe_cells()
    for tuner in context.tuners.values():
        tuner.end_window(last=False)
    return [walker.tuning]


def _fit_one_m(walker: Walker, draws: WarmupDraws, earlier: list[Region], straight: bool) -> Result:
    """Fit regions to draws of one m. Return how well they fit, and then each region's fields."""
    n, moments = walker.context.dimension(draws.m[0]), walker.context[SharedProposal].proposal.moments
    points, gradients = draws.positions[:, 1 : 1 + n].copy(), draws.gradients[:, :n].copy()
    sample = Sample(points, gradients, draws.masses, moments)
    weights = draws.log_weights[np.isfinite(draws.log_weights)]
    strays = draws.log_weights > (np.median(weights) + _STRAYING if len(weights) else np.inf)
    score, regions = fit_regions(sample, earlier, straight, strays)
    return [np.array(score), *(np.asarray(field, float) for region in regions for field in region)]


def _regions_from(arrays: Sequence[np.ndarray]) -> list[Region]:
    """Return the regions whose fields `_fit_one_m` has listed one after another."""
    width = len(Region._fields)
    rows = (arrays[first : first + width] for first in range(0, len(arrays), width))
    return [
        Region(centre, covariance, metric, float(weight), bool(straight))
        for centre, covariance, metric, weight, straight in rows
    ]


def _fit_emulator(walker: Walker, positions: np.ndarray) -> Result:
    """Return the emulator's fields, or nothing if it does not fit."""
    walker.move_to(positions[0])
    points = positions[:, 1 : 1 + len(walker.context.chain.point)].copy()
    fields = fit_emulator(walker.context, positions[:, 0], points)
    return [fields[name].astype(float) for name in FIELDS] if fields else []


def _emulator_task(draws: WarmupDraws) -> Task:
    """Return the task that fits an emulator. It resamples the draws by the roots of their masses."""
    rows = by_mass(np.sqrt(draws.masses), min(len(draws.masses), MOST_DRAWS))
    return partial(_fit_emulator, positions=draws.positions[rows])


def fit_emulator_to(plan: Plan, draws: WarmupDraws) -> Stages[Arrays]:
    """Return an emulator's fields, or nothing if none fits."""
    (fields,) = yield Stage("fitting an emulator", [_emulator_task(draws)], plan)
    return dict(zip(FIELDS, fields, strict=False))


def _to_fit(walker: Walker, history: WarmupDraws, m: int) -> WarmupDraws:
    """Return the latest draws of one m that are not hopeless, with all of that m's mass."""
    own = history.at(history.m == m)
    floor = own.log_posteriors.max() - walker.context.dimension(m) / 2 - _HOPELESS
    kept = own.at(np.flatnonzero(own.log_posteriors > floor)[-_MOST_FITTED:])
    return kept.weighted(own.masses.sum() / kept.masses.sum())


def fit_to_walks(walker: Walker, fit: Fit, emulate: bool) -> Stages[Fit]:
    """Fit everything afresh. Each m is fitted in two systems of coordinates, and keeps the better."""
    history, tasks = fit.history, []
    for m in np.unique(history.m).tolist():
        earlier = [region for region in fit.regions if len(region.centre) == walker.context.dimension(m)]
        fitting = partial(_fit_one_m, draws=_to_fit(walker, history, m), earlier=earlier)
        tasks += [partial(fitting, straight=False), partial(fitting, straight=True)]
    typical = history.at(by_mass(history.masses, _METRIC_DRAWS))
    pooling = partial(
        pool_tuning,
        positions=typical.positions[::_TYPICAL_THINNING],
        tunings=fit.walks.tunings,
        draws=typical,
    )
    emulating = [_emulator_task(history)] if emulate else []
    results = yield Stage("fitting the proposal", [*emulating, pooling, *tasks], Plan(tuning=fit.plan.tuning))

    emulator = dict(zip(FIELDS, results.pop(0), strict=False)) if emulate else {}
    (tuning,) = results.pop(0)
    regions = []
    for pair in zip(results[::2], results[1::2], strict=True):
        _, *fields = max(pair, key=lambda result: float(result[0]))  # the coordinates that fit better
        regions += _regions_from(fields)
    regions = sorted(regions, key=lambda region: -region.weight)[:MOST_REGIONS] or fit.regions
    plan = replace(
        fit.plan, tuning=tuning, emulator=emulator, frequencies=_frequencies(history.shares(walker))
    )
    return fit._replace(plan=with_regions(walker, plan, regions), regions=regions)
