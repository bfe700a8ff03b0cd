"""Defines the stages of the warm-up that all chains share, which end with the plan that they follow.

    1. Climb      Walkers climb from draws of the prior, each to the nearest mode.
    2. Tune       They sample in rounds, and pool their tuning after each. If components are often born
                  meanwhile, the posterior is easy, and warm-up ends once the tuning is steady.
    3. Search     Otherwise it is sharp. Walkers hop between modes until they find no new mass. See `search`.
    4. Explore    They sample within the heaviest modes, and a mixture proposal is fitted to their draws.
    5. Settle     They move between modes with that proposal, which is fitted again after each round, until
                  few of them get stuck.

Each stage is a list of tasks that belong to no chain. Their number follows from what was found, and never
from the workers, the chains or the clock. The functions here run on rank 0 alone, so they only sort results.
Whatever is learnt, the chains' moves keep the posterior. docs/warm-up.md tells the same in more words.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from parddc.sampler import mixes
from parddc.sampler.plan import Plan
from parddc.sampler.prior_draws import log_prior_mass
from parddc.sampler.replica import STARTING_M
from parddc.sampler.settings import GROUPS
from parddc.sampler.warmup.budget import Budget
from parddc.sampler.warmup.fits import (
    Fit,
    fit_emulator_to,
    fit_to_walks,
    pool_tuning,
    regions_at_modes,
    with_regions,
)
from parddc.sampler.warmup.modes import Mode
from parddc.sampler.warmup.search import climb, search
from parddc.sampler.warmup.walker import Result, Stage, Stages, Task, Walker
from parddc.sampler.warmup.walks import Walks, by_mass, walk_at_one_m, walk_from

_SHARP_BELOW = {"jump": 0.05, "redraw": 0.1}  # acceptance rates below which a posterior is sharp
_TRIAL_SWEEPS = 6  # of each walker, to measure an acceptance rate
_TYPICAL = 16  # positions at which the typical cells are learnt
_LEAST_ROUNDS = 3  # of tuning: one to learn the metric, and two to suit the steps to it
_MOST_ROUNDS = 5  # of tuning
_STEADY_STEP = 0.25  # the change in HMC's log step size over a round
_MOST_SETTLING_ROUNDS = 6
_FEW_STUCK = 0.05  # the share of the walkers that may accept no independence step in a whole round
_GOOD_ACCEPTANCE = 0.2  # of those steps, past which another round costs more than it saves
_POOR_ACCEPTANCE = 0.02  # below which they are tried more often, with slides and Crank-Nicolson steps
_LEAST_SPLITS = 0.003  # the acceptance rate from which births and splits are worth more tries
_RARE_SHARE = 0.05  # of the posterior, below which walkers are held at the m past the heaviest
_LEAST_EMULATED = 0.35  # the share of the emulator's subchains that must be accepted
_MOST_EXPLORING_STEPS = 8  # of a path with Laplace's metric, which is too rough for more
_EXPLORING_STEP = 0.05  # this and the next are first step sizes, in a region's standard deviations
_FITTED_STEP = 0.25


def warm_up(walker: Walker, budget: Budget, known: Sequence[np.ndarray] = ()) -> Stages[Plan]:
    """Yield the stages, and return the plan. `known` are positions that an earlier sampler had reached."""
    tops = yield from _climb(walker, budget, known)
    plan, walks = yield from _tune(walker, budget, np.array([position for position, _ in tops]))
    if walks and budget.tempered:
        return Plan()  # each rung tunes itself, at its own temperature
    if walks:
        return (yield from _finish_easy(walker, budget, plan, walks))

    modes, record = yield from search(walker, budget, tops)
    fit = yield from _explore(walker, budget, replace(plan, modes=record), modes)
    fit = yield from _settle(walker, budget, fit)
    plan = _with_starts(fit.plan, fit.walks, budget)
    if budget.tempered and record["rugged"]:
        # No state climbs from the prior to the best modes of a rugged posterior.
        return replace(plan, ladders_end_at_proposal=True, log_prior_mass=log_prior_mass(walker.context))
    return plan


def _climb(walker: Walker, budget: Budget, known: Sequence[np.ndarray]) -> Stages[list[Result]]:
    """Return the results of `climb`. The even and the odd ones, which `search` keeps apart, start alike."""
    held, most = walker.context.settings.components, walker.context.target.prior.max_components
    sizes = [held or 1 + number // 2 % min(STARTING_M, most) for number in range(budget.walkers)]
    tasks = [partial(climb, m=m) for m in sizes]
    for number, position in zip(range(0, budget.walkers // 2, 2), known, strict=False):
        tasks[number] = partial(climb, m=int(position[0]), position=position)
    return (yield Stage("climbing from the prior", tasks))


def _walk(
    name: str, plan: Plan, starts: np.ndarray, work_left: float, sweeps: int, steps: int = 0
) -> Stages[Walks]:
    """Yield a stage in which a walker samples from each of the `starts`, and return their walks."""
    tasks = [partial(walk_from, position=position, sweeps=sweeps, steps=steps) for position in starts]
    return Walks.of((yield Stage(name, tasks, plan, work_left)))


def _tune(walker: Walker, budget: Budget, tops: np.ndarray) -> Stages[tuple[Plan, Walks | None]]:
    """Return the plan of plain moves, and the last round's walks; None if the posterior is sharp."""
    target, settings = walker.context.target, walker.context.settings
    ((tuning,),) = yield Stage("tuning", [partial(pool_tuning, positions=tops[:_TYPICAL])])
    plan = Plan(tries=mixes.TRIAL, tuning=tuning)
    if target.bounded:  # a nonlinear parameter may have several modes, however freely components move
        return plan, None
    move = "redraw" if settings.components or target.prior.max_components == 1 else "jump"
    walks = yield from _walk("tuning", plan, tops[: budget.walkers // 2], 0, sweeps=_TRIAL_SWEEPS)
    for done in range(_MOST_ROUNDS + 1):
        if walks.acceptance(walker, move) < _SHARP_BELOW[move]:
            return plan, None
        # The trial has no HMC, for want of a metric, so the first metric comes from its draws.
        learnt = {"tunings": walks.tunings} if done else {"draws": walks.draws}
        pooling = partial(pool_tuning, positions=walks.ends[:_TYPICAL], **learnt)
        ((tuning,),) = yield Stage("tuning", [pooling], plan)
        steps = [walker.unpack_tuning(each)["hmc.log_step_sizes"] for each in (plan.tuning, tuning)]
        change = np.abs(steps[1] - steps[0])[walks.draws.m].mean()
        plan = Plan(tries=mixes.PLAIN, tuning=tuning)
        if done == 1:  # now the metric is about right
            plan = _with_step(walker, plan, "hmc", _FITTED_STEP)
        if done == _MOST_ROUNDS or (done >= _LEAST_ROUNDS and change < _STEADY_STEP):
            break
        work_left = max(_LEAST_ROUNDS - done, 1) * budget.work_of_tuning
        walks = yield from _walk("tuning", plan, walks.ends, work_left, sweeps=budget.tuning_sweeps)
    return plan, walks


def _finish_easy(walker: Walker, budget: Budget, plan: Plan, walks: Walks) -> Stages[Plan]:
    """Return an easy posterior's plan. A large model gets an emulator if one fits and is often accepted."""
    if budget.is_large:
        emulator = yield from fit_emulator_to(plan, walks.draws)
        if emulator:
            emulated = _emulated(replace(plan, emulator=emulator), budget)
            trial = yield from _walk("trying the emulator", emulated, walks.ends, 0, sweeps=_TRIAL_SWEEPS)
            if trial.acceptance(walker, "emulation") >= _LEAST_EMULATED:
                plan = emulated
    return _with_starts(plan, walks, budget)


def _explore(walker: Walker, budget: Budget, plan: Plan, modes: list[Mode]) -> Stages[Fit]:
    """Sample within the heaviest modes, and fit the first proposal.

    A light mode gets more walkers than its share, or it would have too few draws for a fit.
    """
    regions, starts = regions_at_modes(modes)
    masses = np.array([region.weight for region in regions])
    chosen = by_mass(masses**0.25, budget.walkers)
    plan = with_regions(walker, replace(plan, tries=mixes.LOCAL), regions)
    plan = _with_step(walker, plan, "local_hmc", _EXPLORING_STEP)
    sweeps = budget.sweeps(max(len(region.centre) for region in regions))
    if not plan.modes["rugged"]:  # then the modes are alike, and can share their draws
        sweeps //= 2
    walks = yield from _walk(
        "exploring the modes",
        plan,
        starts[chosen],
        budget.work_of_settling(),
        sweeps=sweeps,
        steps=_MOST_EXPLORING_STEPS,
    )
    # Laplace's masses are rough, so the draws count by their roots.
    walks = walks.weighted(np.sqrt(masses[chosen]) / np.bincount(chosen)[chosen])
    fit = yield from fit_to_walks(walker, Fit(plan, regions, walks, walks.draws), emulate=True)
    plan = _with_step(walker, fit.plan, "local_hmc", _FITTED_STEP)
    return fit._replace(plan=_with_step(walker, plan, "hmc", _EXPLORING_STEP))


def _with_step(walker: Walker, plan: Plan, move: str, step: float) -> Plan:
    """Start a move's step size afresh, as its metric has changed. It shrinks far faster than it grows."""
    tuning = plan.tuning.copy()
    walker.unpack_tuning(tuning)[f"{move}.log_step_sizes"][:] = math.log(step)
    return replace(plan, tuning=tuning)


def _settle(walker: Walker, budget: Budget, fit: Fit) -> Stages[Fit]:
    """Sample with all moves, and fit again, until independence steps free nearly all walkers."""
    for done in range(1, _MOST_SETTLING_ROUNDS + 1):
        work_left = budget.work_of_settling(rounds_done=done - 1)
        plan, walks = yield from _walk_with_proposal(walker, budget, fit, work_left)
        # The first draws are too narrow for an emulator to reach far, so it gets a second chance.
        emulate = bool(plan.emulator) or done == 1
        fit = yield from fit_to_walks(walker, fit.extended(plan, walks), emulate)
        if done >= 2 and walks.acceptance(walker, "independence") >= _GOOD_ACCEPTANCE:
            break
        # Walkers take two rounds to reach the places that the proposal lacks, and only then get stuck.
        if done >= 3 and walks.share_stuck(walker, "independence") <= _FEW_STUCK:
            break
    return fit._replace(plan=_with_moves(walker, fit, budget))


def _walk_with_proposal(
    walker: Walker, budget: Budget, fit: Fit, work_left: float
) -> Stages[tuple[Plan, Walks]]:
    """Do one round. If it shows the emulator to be poor, drop that and do the round again."""
    sweeps = budget.sweeps(walker.context.dimension(int(fit.history.shares(walker).argmax())))
    while True:
        plan = _with_moves(walker, fit, budget)
        starts = _ends_and_strays(fit.walks)
        tasks: list[Task] = [partial(walk_from, position=start, sweeps=sweeps) for start in starts]
        held = _held_walks(walker, fit, sweeps, len(tasks) // 4)
        tasks[1 : 4 * len(held) : 4] = held
        walks = Walks.of((yield Stage("fitting the proposal", tasks, plan, work_left)))
        if not plan.emulated_tries or walks.acceptance(walker, "emulation") >= _LEAST_EMULATED:
            return fit.plan, walks
        fit = fit._replace(plan=replace(fit.plan, emulator={}))


def _held_walks(walker: Walker, fit: Fit, sweeps: int, count: int) -> list[Task]:
    """Return so many walks that are held at the m past the heaviest, if that is rare and has been seen.

    Free walkers soon leave such an m. Its regions would then have too few draws, and a chain that reached
    it later would stay for very long.
    """
    shares = fit.walks.draws.shares(walker)
    m = int(shares.argmax()) + 1
    latest = fit.history.positions[fit.history.m == m][-count * sweeps :]
    if not len(latest) or shares[m] > _RARE_SHARE:
        return []
    starts = latest[np.linspace(0, len(latest) - 1, count).astype(int)]
    # Together their draws count for half of what that m has had.
    mass = fit.history.shares(walker)[m] * len(fit.walks.ends) / count / 2
    return [partial(walk_at_one_m, position=start, sweeps=sweeps, mass=mass) for start in starts]


def _ends_and_strays(walks: Walks) -> np.ndarray:
    """Return the walkers' ends, with copies of those where the proposal falls furthest short.

    One walker's draws are too few for a region, so a mode that it alone has reached would be lost again.
    """
    shortfalls = [
        np.median(draws.log_weights[-4:]) if len(draws.masses) else -np.inf for draws in walks.by_walker
    ]
    starts = walks.ends.copy()
    # The worst sixteenth of the walkers each replace two of the others.
    strays = np.argsort(shortfalls, kind="stable")[-len(starts) // 16 :]
    starts[::8] = walks.ends[np.repeat(strays, 2)]
    return starts


def _with_moves(walker: Walker, fit: Fit, budget: Budget) -> Plan:
    """Return the plan with the mix of moves that suits the last round."""
    plan, tries = fit.plan, mixes.FITTED
    if not walker.context.settings.components and fit.walks.acceptance(walker, "split") > _LEAST_SPLITS:
        tries = tries | mixes.BIRTHS
    if fit.walks.acceptance(walker, "independence") < _POOR_ACCEPTANCE:
        tries = tries | mixes.WALLS
    plan = replace(plan, tries=tries)
    return _emulated(plan, budget) if plan.emulator else plan


def _emulated(plan: Plan, budget: Budget) -> Plan:
    """Return the plan with its moves in subchains under its emulator.

    An exact independence step is kept, which frees a chain that the emulator's errors hold in one place.
    """
    subchain = {
        name: tries * budget.subchain_sweeps for name, tries in plan.tries.items() if name != "transitions"
    }
    exact = {"independence": 1} if plan.proposal else {}
    return replace(plan, tries=mixes.EMULATED | exact, emulated_tries=subchain)


def _with_starts(plan: Plan, walks: Walks, budget: Budget) -> Plan:
    """Return the plan with a walker's end as the start of each group of chains.

    The starts are spread over the walkers' m, in an order in which the first four already span them.
    """
    by_m = walks.ends[np.argsort(walks.ends[:, 0], kind="stable")]
    masses = 1 / plan.frequencies[by_m[:, 0].astype(int)] if len(plan.frequencies) else np.ones(len(by_m))
    spread = by_m[by_mass(masses, GROUPS)]
    return replace(plan, starts=np.r_[spread[::2], spread[1::2]], burn_in=budget.burn_in)
