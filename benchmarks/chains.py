"""Runs chains without a run folder, so that only the sampler is timed, and compares two samplers."""

import itertools
import time
from typing import NamedTuple

import numpy as np

from parddc.inference.diagnostics.convergence import convergence
from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import Normalisation
from parddc.sampler.layout import Layout
from parddc.sampler.plan import Plan
from parddc.sampler.replica import Replica
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.ladder import Rung
from parddc.sampler.warmup.budget import Budget
from parddc.sampler.warmup.stages import warm_up
from parddc.sampler.warmup.walker import Walker

MOST_GAP = 4  # Monte Carlo errors between the means of two samplers that agree


class Chains(NamedTuple):
    """Holds quantities as (chain, draw), and the CPU seconds that they took with warm-up."""

    quantities: dict[str, np.ndarray]
    seconds: float

    def ess(self) -> dict[str, float]:
        """Return the bulk ESS of each quantity that varies."""
        sizes = {name: convergence(values).ess_bulk for name, values in self.quantities.items()}
        return {name: size for name, size in sizes.items() if not np.isnan(size)}


def reported(target: Target, draws: Draws, chains: int, **others: np.ndarray) -> dict[str, np.ndarray]:
    """Return the scale and the parameters in the reported normalisation, with `others`."""
    normalised, scale, _ = Normalisation(target.model, target.family)(draws)
    found = others | {"scale": scale} | dict(zip(target.model.parameters, normalised.theta.T, strict=True))
    return {name: values.reshape(chains, -1) for name, values in found.items()}


def shared_plan(target: Target, settings: Settings) -> Plan:
    """Do the stages of a shared warm-up one task after another, if the settings have one."""
    if not settings.shares_warmup:
        return Plan()
    walker, results = Walker(target, settings), None
    stages = warm_up(walker, Budget.of(walker.context, settings))
    for number in itertools.count():
        try:
            stage = stages.send(results)
        except StopIteration as end:
            return end.value
        results = [walker.do(stage, number, task) for task in range(len(stage.tasks))]


def warmed_up(target: Target, settings: Settings, plan: Plan | None = None) -> list[Replica]:
    """Return the chains of a run as they stand before their first draw."""
    plan = plan or shared_plan(target, settings)
    replicas = [Rung(target, settings, chain, 0, plan).replica for chain in range(settings.chains)]
    for replica in replicas:
        replica.advance(settings.warmup - replica.sweeps)
    return replicas


def sample(target: Target, settings: Settings, plan: Plan | None = None) -> Chains:
    """Run the chains one after the other. The first run of a kind in a process may have to compile."""
    layout = Layout(target, settings)
    rows = np.empty((settings.chains, settings.draws, layout.width))
    start = time.process_time()
    replicas = warmed_up(target, settings, plan)
    for replica, own in zip(replicas, rows, strict=True):
        for row in own:
            replica.advance(1)
            replica.record(row)
    seconds = time.process_time() - start
    draws, statistics = layout.unpack(rows.reshape(-1, layout.width))
    quantities = reported(target, draws, settings.chains, m=statistics["m"], loglik=statistics["loglik"])
    return Chains(quantities, seconds)


def largest_gap(first: Chains, second: Chains) -> float:
    """Return the largest gap between two samplers' means, in combined Monte Carlo errors.

    It is taken over the quantities of `second`.
    """
    gaps = []
    for name, theirs in second.quantities.items():
        ours = first.quantities[name]
        error = np.hypot(convergence(ours).mcse, convergence(theirs).mcse)
        gaps.append(abs(ours.mean() - theirs.mean()) / error)
    return float(np.nanmax(gaps))
