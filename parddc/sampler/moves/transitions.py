"""Updates unknown transition probabilities by a Metropolis-Hastings step.

Given the observed transitions they are Dirichlet, or normalised Gamma variables. Thinning each variable by a
Beta and adding fresh Gamma mass is reversible for that distribution, so only the choices' likelihood enters
the ratio. The share renewed is tuned in warm-up, and is nearly all where choices say little about it.
"""

import math
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.sampler.blocks.transitions import Probabilities, TransitionBlock, set_transitions
from parddc.sampler.chain import begin, decide
from parddc.sampler.context import Context
from parddc.sampler.moves.move import Move
from parddc.sampler.tuning import nudged
from parddc.sampler.variates import log_add, log_gamma

_TARGET_ACCEPTANCE = 0.35
_TUNING_GAIN = 3.0  # on the miss of that target; see `nudged`
_TUNING_DECAY = 0.6
_LEAST_TUNING = -15.0  # this and the next bound the tuned number
_MOST_TUNING = 4.0


class Renewal(Struct):
    """Holds the Gamma variables, and the logs of those proposed.

    `tuning` holds the log odds of the share renewed, and the number of its updates.
    """

    unknown: Probabilities
    proposal: Vector
    tuning: Vector


@kernel
def move(renewal: Renewal) -> bool:
    """Try to renew a share s of every Gamma variable at once, and return whether that was accepted.

    A variable g of shape a becomes g Beta((1 - s) a, s a) + Gamma(s a). All this is done in logarithms.
    """
    unknown, chain, tuning = renewal.unknown, renewal.unknown.chain, renewal.tuning
    stream = chain.stream
    share = 1.0 / (1.0 + math.exp(-tuning[0]))
    for i in range(len(renewal.proposal)):
        shape = unknown.concentrations[i]
        kept = log_gamma(stream, (1.0 - share) * shape)
        thinned = unknown.log_gammas[i] + kept - log_add(kept, log_gamma(stream, share * shape))
        renewal.proposal[i] = log_add(thinned, log_gamma(stream, share * shape))
    begin(chain)
    set_transitions(unknown, renewal.proposal)
    accepted = decide(chain, chain.m, 0.0)
    if accepted:
        for i in range(len(renewal.proposal)):
            unknown.log_gammas[i] = renewal.proposal[i]
    else:
        set_transitions(unknown, unknown.log_gammas)
    if chain.adapting:
        tuning[1] += 1.0
        miss = _TUNING_GAIN * (accepted - _TARGET_ACCEPTANCE)
        tuning[0] = nudged(tuning[0], miss, tuning[1], _TUNING_DECAY, _LEAST_TUNING, _MOST_TUNING)
    return accepted


class RenewalMove(Move):
    """Changes the sampled transition probabilities, before a sweep's other moves."""

    name, phase = "transitions", 0

    @staticmethod
    def applies(context: Context) -> bool:
        return bool(context.layout[TransitionBlock].variables)

    def __init__(self, context: Context) -> None:
        block, self.tuning = context.layout[TransitionBlock], {"tuning": zeros(2)}
        self.step = partial(
            move, Renewal(unknown=block.unknown, proposal=zeros(block.variables), **self.tuning)
        )
