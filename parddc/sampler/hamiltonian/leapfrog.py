"""Integrates a path of Hamiltonian Monte Carlo by leapfrog steps, under any metric, and tunes the step size.

Curvature varies widely, since a narrow component makes a stiff posterior, so each path draws its own step
size and length. A step that changes the energy too much is taken again in halves, quarters and so on. To keep
the path reversible, it is rejected unless the step back would be divided alike. A path *diverges* if no
division is fine enough.

In warm-up the usual step size follows the acceptance rate. A path whose steps were mostly divided counts as
rejected there, or the size could grow until no division is fine enough.
"""

import math
from collections.abc import Callable

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.jit.vectors import assign
from parddc.sampler.chain import ACCEPTANCE, DIVERGING, ENERGY, PATHS, STEP_SIZE, STEPS, Chain
from parddc.sampler.plan import Arrays
from parddc.sampler.tuning import nudged
from parddc.sampler.variates import normal, uniform

_MOST_ENERGY_CHANGE = 4.0  # in one step; past it the step is divided
_MOST_HALVINGS = 5  # of one step; past them the path diverges
_ENOUGH_UPDATES = 10  # of a step size in a window, for it to count as tuned
_FIRST_STEP_SIZE = 0.1
_LEAST_LOG_STEP_SIZE = -20.0
_MOST_LOG_STEP_SIZE = 1.0
_TUNING_GAIN = 2.0  # on the miss of the acceptance rate; see `nudged`
_TUNING_DECAY = 0.7


class Path(Struct):
    """Holds the state, tuning and outcome of a path.

    Its owner supplies the density and the metric as routines. The kick and the drift apply the metric's
    square root, so momenta are standard normal. Step sizes are indexed by m.
    """

    chain: Chain
    position: Vector
    momentum: Vector
    kept: Matrix  # the position, momentum and gradient to go back to
    log_density: Callable[[], float]  # at the position, leaving its gradient in the chain
    kick: Callable[[float], None]  # adds the gradient, times a step, to the momentum
    drift: Callable[[float], None]  # adds the momentum, times a step, to the position

    log_step_sizes: Vector  # the usual ones, around which each path draws its own
    updates: Vector  # of each step size, since its metric last changed
    length: float  # of the mean path, in the metric's units
    most_steps: int  # of the mean path
    fixed_steps: Vector  # by m. If it is not empty, a path has so many steps whatever its length.
    target: float  # of the acceptance rate
    widest: float  # the log of the largest step size over the usual one
    jitter: float  # the range of the log step size

    # Of the latest path
    step_size: float
    n_steps: int
    halvings: int  # summed over its steps
    diverged: bool


def new_path(chain: Chain, position: np.ndarray, sizes: int, **constants: float) -> Path:
    """Return a path with step sizes for m below `sizes`. The caller must still give it its three routines.

    `position` is the vector that the path moves, and `constants` are further fields of `Path`.
    """
    return Path(
        chain=chain,
        position=position,
        momentum=zeros(len(position)),
        kept=zeros(3, len(position)),
        log_step_sizes=np.full(sizes, math.log(_FIRST_STEP_SIZE)),
        updates=zeros(sizes),
        **constants,
    )


def pool_step_sizes(path: Path, tunings: Arrays) -> None:
    """Give each m the mean of the walkers' log step sizes, weighted by how often each used it."""
    weights = tunings["updates"] + 1e-9
    path.log_step_sizes[:] = np.average(tunings["log_step_sizes"], axis=0, weights=weights)
    path.updates[:] = tunings["updates"].sum(axis=0)


def spread_step_sizes(path: Path, last: bool) -> None:
    """End a window of warm-up. An m that it hardly met takes the step size of the nearest one that it did."""
    steps, updates = path.log_step_sizes, path.updates
    met = np.flatnonzero(updates >= _ENOUGH_UPDATES)
    if len(met):
        nearest = np.abs(np.arange(len(steps))[:, None] - met).argmin(axis=1)
        steps[:] = steps[met[nearest]]
    if not last:
        updates[:] = 0


@kernel
def begin_path(path: Path, m: int, n: int) -> float:
    """Draw the step size, the number of steps and n momenta. Return the kinetic energy."""
    stream, usual, kinetic = path.chain.stream, math.exp(path.log_step_sizes[m]), 0.0
    path.step_size = usual * math.exp(path.widest - path.jitter * uniform(stream) ** 2)
    path.n_steps = 1 + int((0.5 + uniform(stream)) * min(path.length / usual, path.most_steps))
    if len(path.fixed_steps):
        path.n_steps = int(path.fixed_steps[m])
    for i in range(n):
        path.momentum[i] = normal(stream)
        kinetic += 0.5 * path.momentum[i] ** 2
    return kinetic


@kernel
def _keep(path: Path, back: bool) -> None:
    """Remember the position, momentum and gradient, or go back to them."""
    for row, vector in enumerate((path.position, path.momentum, path.chain.gradient)):
        if back:
            assign(vector, 1.0, path.kept[row])
        else:
            assign(path.kept[row], 1.0, vector)


@kernel
def _leapfrog(path: Path, n: int, step: float, halvings: int) -> float:
    """Cover `step` in 2 ** halvings leapfrog steps. Return the energy, |momentum| ** 2 / 2 - log density."""
    part, energy = step / (1 << halvings), 0.0
    for _ in range(1 << halvings):
        path.kick(0.5 * part)
        path.drift(part)
        energy = -path.log_density()
        if not energy < math.inf:
            return math.inf
        path.kick(0.5 * part)
    for i in range(n):
        energy += 0.5 * path.momentum[i] ** 2
    return energy


@kernel
def integrate(path: Path, n: int, energy: float) -> float:
    """Take the path's steps, and return the energy at its end, or inf if the path is to be rejected.

    n is the number of coordinates. `energy` is that at the start, where the gradient must be in the chain
    already.
    """
    planned = path.n_steps
    path.n_steps, path.halvings = 0, 0
    path.diverged = not energy < math.inf
    while path.n_steps < planned and not path.diverged:
        _keep(path, False)
        before, halvings = energy, 0
        energy = _leapfrog(path, n, path.step_size, 0)
        path.n_steps += 1
        while not abs(energy - before) <= _MOST_ENERGY_CHANGE:
            if halvings == _MOST_HALVINGS:
                path.diverged = True
                return math.inf
            _keep(path, True)
            halvings += 1
            energy = _leapfrog(path, n, path.step_size, halvings)
        if halvings:
            path.halvings += halvings
            _keep(path, False)
            for fewer in range(halvings):
                if abs(_leapfrog(path, n, -path.step_size, fewer) - energy) <= _MOST_ENERGY_CHANGE:
                    return math.inf  # the step back would be divided less finely
                _keep(path, True)
            path.log_density()  # so that the solver stands at the position again
    return math.inf if path.diverged else energy


@kernel
def end_path(path: Path, m: int, first: float, last: float, accepted: bool) -> None:
    """Add a path with these energies at its ends to the statistics, and in warm-up tune its step size."""
    chain, statistics = path.chain, path.chain.statistics
    acceptance = math.exp(min(first - last, 0.0)) if last < math.inf else 0.0
    if chain.adapting:
        path.updates[m] += 1.0
        mostly_divided = path.halvings > path.n_steps
        miss = _TUNING_GAIN * ((0.0 if mostly_divided else acceptance) - path.target)
        path.log_step_sizes[m] = nudged(
            path.log_step_sizes[m],
            miss,
            path.updates[m],
            _TUNING_DECAY,
            _LEAST_LOG_STEP_SIZE,
            _MOST_LOG_STEP_SIZE,
        )
    statistics[PATHS] += 1
    statistics[ACCEPTANCE] += acceptance
    statistics[STEPS] += path.n_steps
    statistics[DIVERGING] = max(statistics[DIVERGING], path.diverged)
    statistics[STEP_SIZE] = path.step_size
    statistics[ENERGY] = last if accepted else first
