"""Lists all moves. Each is a subclass of `Move`, and `mixes` says how often a sweep tries it."""

from parddc.sampler.moves import (
    components,
    crank_nicolson,
    dilation,
    emulation,
    gaussian_jump,
    hmc,
    independence,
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
    independence.IndependenceMove,
    crank_nicolson.CrankNicolsonMove,
    emulation.EmulationMove,
]
