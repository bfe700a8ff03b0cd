"""Measures what each move and device buys: the least ESS a CPU second with all, over that without it.

A case is warmed up once. Its chains then make the same number of sweeps under each changed plan. The row
"nothing" only changes the chains' seed, so it shows the noise.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from benchmarks import paper_cases, real_cases
from benchmarks.chains import sample, shared_plan
from benchmarks.tables import table
from parddc.data.reading import with_data
from parddc.inference.defaults.target import build_target
from parddc.sampler.plan import Plan
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

CHAINS = 8
DRAWS = {"bus": 2000, "illness": 1500, "fishing": 1000, "careers": 1500, "clubs": 800, "supermarket": 600}
_NEEDED = ("transitions", "emulation")  # the one move of sampled transitions, and the emulator's subchain


def _target(name: str) -> Target:
    if name not in real_cases.BUILDERS:
        return paper_cases.target(name)
    model, data = with_data(*real_cases.BUILDERS[name]())
    return build_target(model, data.observed, {"family": "gumbel"})[0]


def _without(tries: Mapping[str, int], move: str) -> dict[str, int]:
    return {name: count for name, count in tries.items() if name != move}


def variants(plan: Plan) -> Iterator[tuple[str, Plan]]:
    """Yield the plan without each of its moves and devices."""
    moves = {*plan.tries, *plan.emulated_tries}.difference(_NEEDED)
    if plan.proposal:  # plain HMC then serves only an m without regions, which chains seldom reach
        moves.remove("hmc")
    for move in sorted(moves):
        tries, subchain = _without(plan.tries, move), _without(plan.emulated_tries, move)
        yield f"`{move}`", replace(plan, tries=tries, emulated_tries=subchain)
    if plan.emulated_tries:
        yield "The emulator", replace(plan, tries=plan.emulated_tries, emulated_tries={})
    if len(plan.frequencies):
        yield "More tries at a rare m", replace(plan, frequencies=np.empty(0))


def _ratios(name: str) -> dict[str, float]:
    target, settings = _target(name), Settings(CHAINS, draws=DRAWS[name], seed=1)
    plan = shared_plan(target, settings)
    sample(target, replace(settings, draws=20), plan)  # loads the kernels

    def rate(plan: Plan, seed: int) -> float:
        chains = sample(target, replace(settings, seed=seed), plan)
        return min(chains.ess().values()) / chains.seconds

    first, second = rate(plan, 1), rate(plan, 2)
    whole = math.sqrt(first * second)
    return {"Nothing": first / second} | {device: whole / rate(other, 1) for device, other in variants(plan)}


def measure() -> dict[str, dict[str, float]]:
    return {name: _ratios(name) for name in DRAWS}


def tabulate(figures: dict[str, dict[str, float]]) -> str:
    devices = dict.fromkeys(device for case in figures.values() for device in case)
    rows = ([device, *(case.get(device) for case in figures.values())] for device in devices)
    return table(["Left out", *(f"`{name}`" for name in figures)], rows)
