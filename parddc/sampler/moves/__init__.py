"""The registry of moves."""

from parddc.sampler.moves import (
    annealed_leap,
    components,
    dilation,
    emulation,
    gaussian_jump,
    hmc,
    leap,
    local_hmc,
    slide,
    split,
    transitions,
)
from parddc.sampler.moves.move import Move

MOVES: list[type[Move]] = [
    hmc.HamiltonianMove,
    components.JumpMove,
    gaussian_jump.GaussianJumpMove,
    components.RedrawMove,
    split.SplitMove,
    dilation.DilationMove,
    slide.SlideMove,
    transitions.RenewalMove,
    local_hmc.LocalHamiltonianMove,
    leap.LeapMove,
    annealed_leap.AnnealedLeapMove,
    emulation.EmulationMove,
]
