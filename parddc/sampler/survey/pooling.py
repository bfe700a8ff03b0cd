"""What the chains decide and learn together, at fixed sweeps of warm-up. After the last, nothing changes.

    a quarter of warm-up    If components are seldom born (with m held, redrawn), the posterior is sharp and
                            the survey begins. So it does if a nonlinear parameter is free, which may have
                            several modes however freely components move. Otherwise the run stays PLAIN,
                            but on a large model it takes notes, in case an emulator can save the solves.
    up to a half            EXPLORING: each chain restarts several times, to find the modes.
    each eighth after that  An atlas is fitted to all draws so far (CHARTED), and an emulator if one fits
                            (EMULATED). Chains that lag far behind move to where the others are.

If the restarts end far apart, `rugged` takes over at the half. Only untempered replicas take part.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parddc.sampler.context import Context, Shared
from parddc.sampler.schedule import ANNEALED, CHARTED, EMULATED, EXPLORING, PLAIN, RUNGS, efforts
from parddc.sampler.settings import Settings
from parddc.sampler.survey import rugged
from parddc.sampler.survey.atlas import SharedAtlas
from parddc.sampler.survey.atlas_fit import fit_atlas, laid_out
from parddc.sampler.survey.emulator_fit import fit_emulator
from parddc.sampler.survey.notes import LOGLIK, POINT, ROUND, SIZE, note_taking
from parddc.sampler.sweep import KEPT, RESTART
from parddc.sampler.target import Target

LEAST_WARMUP = 400  # sweeps; fewer give too few draws to chart
_EIGHTHS = (2, 4, 5, 6, 7)
_SELDOM = {"jump": 0.05, "redraw": 0.1}  # acceptance rates
_SIZES = 20_000, 500_000  # cells times choices, from which on a model is large, and huge
_SOLVING, _HUGE = 10, 2  # the cells of an infinite horizon count ten times
_ROUNDS, _EMULATED_ROUNDS = (4, 2, 1), (4, 4, 1)  # in a sweep, for a small, a large and a huge model
_TINY, _HOPS = 2000, (8, 24)  # a sweep of the search: more on a model so small that they take seconds
_STRIDES = (1, 4, 8)  # sweeps for each round before the survey, which needs only to see that it is wanted
_STRETCHES = ((4, 1), (4, 2), (2, 8))  # under the emulator: how many in a round, and how much longer each
_LAST_STRETCHES = ((4, 1), (2, 2), (2, 8))  # so that a large model's default run takes minutes
_FEW_NOTES = {PLAIN: 330, EMULATED: 250}  # of all chains in a window, where each is dear
_NOTES = 2000  # of all chains, in a window
_FORGETTING = 0.3  # of a window's weight, at each later one
_COST_OF_A_COMPONENT = 6.0  # about what the prior takes from the log evidence, to compare fits across m
_HOPELESS, _AS_GOOD = 40.0, 12.0  # below the best fits
_LARGEST = 1e30  # a gradient at a vanishing scale could overflow a covariance
_LEAST_EMULATED = 0.25  # of the stretches must be accepted
_LEAST_LEAPS = 0.005  # must be accepted, or leaps are annealed
_LEAST_AGREEING = 0.75  # of the restarts, or the posterior is rugged


def pooling_sweeps(settings: Settings) -> list[int]:
    """The sweeps after which `learn` is called."""
    wanted = settings.algorithm == "default" and settings.warmup >= LEAST_WARMUP
    return [settings.warmup * eighths // 8 for eighths in _EIGHTHS] if wanted else []


def _work(context: Context) -> int:
    problem = context.chain.problem
    return len(problem.values) * (_SOLVING if len(problem.relative) else 1)


def _size(context: Context) -> int:
    return int(np.searchsorted(_SIZES, _work(context)))


def _first_stride(context: Context) -> int:
    return _STRIDES[_size(context)] if context.settings.rungs == 1 else 1


def strides(context: Context, shared: Shared) -> tuple[int, int]:
    """Only one in so many sweeps moves the chain, until this sweep."""
    if shared:
        return int(shared.get("stride", 1)), context.settings.warmup
    return _first_stride(context), min(pooling_sweeps(context.settings), default=0)


def emulating_from(context: Context) -> int:
    """The sweep after which an emulator may make a large model's sweeps far cheaper; 0 for other models."""
    sweeps = pooling_sweeps(context.settings)
    return sweeps[1] if sweeps and _size(context) and context.target.observations.pooled else 0


def ends_at_atlas(shared: Shared) -> bool:
    """Whether the run's ladders do, which `rugged` decides at the last pooling."""
    return "log_prior_mass" in shared


def for_replicas(shared: Shared) -> dict[str, np.ndarray]:
    """Without what only `learn` reads."""
    return {name: array for name, array in shared.items() if not name.startswith("history.")}


def announcement(target: Target, shared: Shared) -> str:
    """What to tell the user when the first pooling begins a survey."""
    if shared["regime"] == PLAIN:
        return "The model is large, so warm-up will try to emulate its likelihood."
    kind = "may have several modes" if target.bounded else "is sharp"
    return f"The posterior {kind}, so warm-up will survey it. That takes longer."


def describe(shared: Shared) -> dict[str, Any]:
    """What a run folder records of a survey."""
    shortfalls, is_rugged = shared.get("shortfalls", np.empty(0)), "rugged" in shared
    return {
        "charts": shared.get("atlas.sizes", np.empty(0)).astype(int).tolist(),
        "emulated": bool(shared["regime"] == EMULATED),
        "rugged": is_rugged,
        "ladder_to_atlas": ends_at_atlas(shared),
        "rungs": int(shared.get("rungs", RUNGS)) if shared["regime"] == ANNEALED else 0,
        "starts": len(shortfalls),
        "starts_at_the_best_fit": int(
            np.count_nonzero(shortfalls < (rugged.SAME_MODE if is_rugged else _AS_GOOD))
        ),
    }


def _rate(snapshots: Sequence[Shared], move: str) -> float:
    tried, accepted = np.sum([snapshot.get(f"{move}.tally", np.zeros(2)) for snapshot in snapshots], axis=0)
    return accepted / tried if tried else math.nan


def _usual_log_step(snapshots: Sequence[Shared]) -> float:
    """Of paths in charts, weighted by use."""
    steps, uses = (
        [each[f"local_hmc.{name}"] for each in snapshots] for name in ("log_step_sizes", "updates")
    )
    return float(np.average(steps, weights=np.add(uses, 1e-9)))


def _window(context: Context, regime: int, sweep: int) -> dict[str, np.ndarray]:
    """The regime from `sweep` on, and how many notes each chain is to take in it."""
    settings = context.settings
    end = next((later for later in pooling_sweeps(settings) if later > sweep), sweep)
    rounds, stride = (_EMULATED_ROUNDS if regime == EMULATED else _ROUNDS)[_size(context)], 1
    if regime == PLAIN or (regime == EMULATED and _size(context) == _HUGE):
        spare = settings.chains * (end - sweep or settings.warmup // 8) // _FEW_NOTES[regime]
        rounds, stride = 1, min(max(spare, 1), _first_stride(context))
    restarting = regime == EXPLORING
    draws = (end - sweep) * rounds / stride * (KEPT / RESTART if restarting else 1)
    plan = {"regime": regime, "rounds": rounds, "stride": stride, "restarts_end": end * restarting}
    notes = note_taking(settings.chains, draws, _NOTES)
    return {name: np.array(value) for name, value in (plan | {"notes": notes}).items()}


def _fits(target: Target, notes: np.ndarray) -> np.ndarray:
    """A rough log evidence for the region of each draw."""
    m = notes[:, SIZE].astype(int)
    log_m = target.prior.log_m_probabilities()
    return notes[:, LOGLIK] + log_m[np.minimum(m, len(log_m)) - 1] - _COST_OF_A_COMPONENT * m


def _ends_of_starts(target: Target, by_chain: Sequence[np.ndarray]) -> np.ndarray:
    """How well each restart came to fit."""
    starts = (np.split(notes, np.flatnonzero(np.diff(notes[:, ROUND]) > KEPT) + 1) for notes in by_chain)
    return np.array([np.median(_fits(target, notes)) for own in starts for notes in own if len(notes)])


def learn(
    target: Target, settings: Settings, sweep: int, shared: Shared, snapshots: Sequence[Shared]
) -> Shared:
    """What holds from `sweep` on, from what held before and the snapshots of the untempered replicas."""
    sweeps = pooling_sweeps(settings)
    if sweep == sweeps[0]:
        move = "redraw" if settings.components or target.prior.max_components == 1 else "jump"
        sharp = _rate(snapshots, move) < _SELDOM[move] or target.bounded
        context = Context(target, settings, ())
        if sharp:
            return _window(context, EXPLORING, sweep)
        return _window(context, PLAIN, sweep) if _size(context) and target.observations.pooled else {}
    if not shared:
        return shared
    by_chain = [each["notes.rows"][: int(each["notes.counts"][2])] for each in snapshots]
    by_chain = [notes[np.abs(notes).max(axis=1) < _LARGEST] for notes in by_chain]
    context = Context(target, settings, ())
    coming = next((later - sweep for later in sweeps if later > sweep), 0)
    if "rugged" in shared:
        return rugged.learn(context, coming, shared, by_chain, _usual_log_step(snapshots))
    new, found = np.vstack(by_chain), {name: shared[name] for name in ("ends", "unfit") if name in shared}
    if shared["restarts_end"] and len(new):
        found["ends"] = ends = _ends_of_starts(target, by_chain)
        if np.mean(ends > ends.max() - _AS_GOOD) < _LEAST_AGREEING:
            return rugged.begin(context, coming, _HOPS[_work(context) <= _TINY], by_chain)
    notes = np.vstack([shared.get("history.notes", new[:0]), new])
    masses = np.r_[_FORGETTING * shared.get("history.masses", np.empty(0)), np.ones(len(new))]
    if not len(notes):
        return {}
    fits = _fits(target, notes)
    floor = np.quantile(fits, 0.99) - _HOPELESS
    notes, masses, fits = notes[fits > floor], masses[fits > floor], fits[fits > floor]
    if "ends" in found and len(new):
        found["shortfalls"] = max(found["ends"].max(), np.median(_fits(target, new))) - found["ends"]
    if sweep < sweeps[-1]:
        found |= {"history.notes": notes, "history.masses": masses}

    sizes, (points, gradients) = notes[:, SIZE].astype(int), np.hsplit(notes[:, POINT:], 2)
    found |= efforts(np.bincount(sizes, masses, len(context.chain.log_efforts)))
    lagging = [_fits(target, each["state"][None])[0] < floor for each in snapshots]
    best = np.flatnonzero(fits >= np.quantile(fits, 0.9))
    places = notes[best[np.linspace(0, len(best) - 1, len(snapshots)).astype(int)], : POINT + points.shape[1]]
    found["relocations"] = np.where(np.array(lagging)[:, None], places, np.nan)

    atlas = context[SharedAtlas].atlas
    charts = fit_atlas(sizes, points, gradients, masses * found["efforts"][sizes], atlas.moments)
    if charts:
        found |= {f"atlas.{name}": array for name, array in laid_out(charts, atlas.head, atlas.size).items()}
    if "unfit" in found or _rate(snapshots, "emulation") < _LEAST_EMULATED:
        found["unfit"], emulator = np.array(True), {}
    else:
        emulator = fit_emulator(context, sizes, points)
    if shared["regime"] == PLAIN and not emulator:
        return {}
    found |= {f"emulator.{name}": array for name, array in emulator.items()}
    found["stretches"] = np.array((_STRETCHES if coming else _LAST_STRETCHES)[_size(context)])
    regime = ANNEALED if charts and not coming and _rate(snapshots, "leap") < _LEAST_LEAPS else CHARTED
    return found | _window(context, EMULATED if emulator else regime, sweep)
