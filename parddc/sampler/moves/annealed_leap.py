"""A leap by way of a ladder from the posterior p down to the atlas q, for modes that no chart fits closely.

The state goes down the rungs q_c ** (1 - b) (p r_c) ** b of its chart c, with one path on each. At b = 0 it
is drawn afresh from the whole atlas, and it comes up again. r_c is the chance with which a point picks chart
c. The two ways mirror each other, so the ratio is that of their importance weights (Neal's tempered
transitions).

On a *tour*, in warm-up, a leap only comes up and always stands. So chains visit every chart, and the weights
tell how much of the posterior each has.
"""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.jit.vectors import assign
from parddc.sampler.chain import accept, allowed, begin, passes
from parddc.sampler.context import Context, Shared
from parddc.sampler.moves.local_hmc import (
    Local,
    LocalHamiltonianMove,
    give_routines,
    new_local,
    take_path,
    weigh_charts,
)
from parddc.sampler.moves.move import Move
from parddc.sampler.schedule import RUNGS
from parddc.sampler.survey.atlas import draw, locate, pick
from parddc.sampler.survey.notes import Notebook

_PATHS_A_ROUND = 4.0
_ROUNDS_A_VISIT = 30  # on a tour
SPACING = 3.0  # b = (rung / rungs) ** 3
FLATTENING = 0.5  # r_c is in proportion to this power of the chart's density
_SOFTENING, _WIDEST_STEP = 0.18, 0.5  # steps are longer by b ** -0.18


class Annealing(Struct):
    local: Local
    rungs: int  # 0 where swaps take the place of these leaps
    log_step_sizes: Vector  # by chart, for the posterior
    touring: bool
    log_weight: Vector  # of the last leap of a tour
    point: Vector  # this and the next are where the chain stood
    start: Vector


@kernel
def gap(local: Local, chart: int) -> float:
    """log (p r_c / q_c) at the point."""
    chain, m = local.path.chain, local.path.chain.m
    height = chain.log_prior(chain.point, m) + chain.power * chain.loglik + math.lgamma(m + 1.0)
    height -= weigh_charts(local, chain.point, m)
    return height + local.atlas.log_densities[chart] * (1.0 - 1.0 / local.flattening)


@kernel
def start_afresh(local: Local) -> int:
    """Move to a draw from the atlas. Return its chart, or -1 if no rung but the last has such a state."""
    chain, atlas = local.path.chain, local.atlas
    begin(chain)
    chart = draw(atlas, chain.stream, chain.proposal)
    m = int(atlas.sizes[chart])
    locate(atlas, chain.proposal, m)
    # Far out, scales may overflow. No chain is ever there.
    if not (atlas.in_order[chart] and allowed(chain, m) and chain.log_prior(chain.proposal, m) > -1e6):
        return -1
    accept(chain, m, chain.log_likelihood(chain.proposal, m, False))
    return chart if chain.loglik > -math.inf else -1


@kernel
def log_step_at(share: float, log_step: float) -> float:
    """A path's log step size where the posterior has this power, from that for the posterior itself."""
    return min(log_step - _SOFTENING * math.log(share), math.log(_WIDEST_STEP))


@kernel
def _walk(leap: Annealing, chart: int, up: bool) -> float:
    """Go along the ladder. Return the log importance weight."""
    local = leap.local
    log_weight = local.path.chain.log_efforts[local.path.chain.m]
    for i in range(leap.rungs):
        upper = i + 1 if up else leap.rungs - i
        high, low = (upper / leap.rungs) ** SPACING, ((upper - 1) / leap.rungs) ** SPACING
        log_weight += (high - low) * gap(local, chart)
        if i + 1 < leap.rungs:
            local.share = high if up else low
            local.path.log_step_sizes[chart] = log_step_at(local.share, leap.log_step_sizes[chart])
            take_path(local, chart, weigh_charts(local, local.path.chain.point, local.path.chain.m))
    return log_weight


@kernel
def move(leap: Annealing) -> bool:
    chain, atlas = leap.local.path.chain, leap.local.atlas
    m, loglik, down, up = chain.m, chain.loglik, 0.0, -math.inf
    total = weigh_charts(leap.local, chain.point, m)
    if total == -math.inf and not leap.touring:
        return False
    assign(leap.point, 1.0, chain.point)
    assign(leap.start, 1.0, chain.start)
    error, chain.ratio_error = chain.ratio_error, 0.0
    if not leap.touring:
        down = _walk(leap, pick(chain.stream, atlas.log_densities, total), False)
    chart = start_afresh(leap.local)
    if chart >= 0:
        up = _walk(leap, chart, True)
    chain.ratio_error = error
    assign(chain.proposal, 1.0, chain.point)
    if up > -math.inf and (leap.touring or passes(chain, chain.m, up - down)):
        leap.log_weight[0] = up if leap.touring else 0.0
        return True
    assign(chain.point, 1.0, leap.point)
    assign(chain.start, 1.0, leap.start)
    chain.m, chain.loglik = m, loglik
    return False


class AnnealedLeapMove(Move):
    name, stage = "annealed_leap", 0
    tries = (0, 0, 0, 0, 1)

    def __init__(self, context: Context) -> None:
        self.tuning = {"log_weight": context[Notebook].log_weight}
        self.annealing = Annealing(
            local=new_local(context, flattening=FLATTENING),
            log_step_sizes=context[LocalHamiltonianMove].path.log_step_sizes,
            point=zeros(len(context.chain.point)),
            start=zeros(len(context.chain.start)),
            **self.tuning,
        )
        self.step = partial(move, self.annealing)

    def take(self, shared: Shared) -> None:
        self.annealing.rungs, self.annealing.touring = int(shared.get("rungs", RUNGS)), "tour" in shared
        if "atlas.sizes" in shared:
            give_routines(self.annealing.local)

    def turns(self, regime: int, repeats: float) -> int:
        return super().turns(regime, repeats) if self.annealing.rungs else 0

    def chances(self, efforts: np.ndarray) -> np.ndarray:
        leap = self.annealing
        return efforts * (
            1 / _ROUNDS_A_VISIT if leap.touring else _PATHS_A_ROUND / max(2 * leap.rungs, _PATHS_A_ROUND)
        )
