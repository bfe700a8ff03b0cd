"""Says how often a sweep tries each move. A move that does not apply to a run is left out of any mix.

`python -m benchmarks ablation` measures what each move buys.
"""

# Without a fitted proposal. Where components are often born and redrawn, those moves do the travelling.
PLAIN = {"transitions": 2, "jump": 12, "redraw": 6, "dilation": 2, "hmc": 1}
# The algorithm of Norets and Shimizu.
PAPER = {"transitions": 2, "jump": 1, "hmc": 10}
# Warm-up's first look at how freely components come and go.
TRIAL = {"jump": 12, "redraw": 6}
# Within one mode, and the neighbours that it has at other m.
LOCAL = {"transitions": 1, "split": 2, "slide": 6, "local_hmc": 1}
# With a fitted proposal. Plain HMC runs only at an m that has no region. Warm-up may add the next two.
FITTED = {
    "transitions": 1,
    "jump": 1,
    "split": 1,
    "dilation": 2,
    "local_hmc": 1,
    "hmc": 1,
    "independence": 16,
}
# Where births and splits are accepted now and then, they free a chain from places that the proposal
# underrates.
BIRTHS = {"jump": 8, "split": 4}
# Where narrow components put walls in a mode, so that independence steps are seldom accepted.
WALLS = {"slide": 24, "crank_nicolson": 12, "independence": 64}
# With an emulator, under which a subchain of one of the mixes above makes one proposal.
EMULATED = {"transitions": 2, "jump": 1, "emulation": 2}
