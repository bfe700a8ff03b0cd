"""Compiles on a spare core the kernels that a machine's first run will need last.

A process compiles one kernel at a time, as the run comes to need it. Meanwhile a child process, which runs
this module, works backwards from the last, and puts them into the cache. So the two share the work evenly,
wherever they meet. Nobody waits for the child: a kernel that it has not reached is compiled as usual.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Any

from numba import config

from parddc.jit.cache import cache_folder, is_cached
from parddc.jit.structs import argument_types
from parddc.parallel.launcher import allowed_cores
from parddc.parallel.world import World

# The later kernels that runs of most models need, roughly in the order in which they do. The slow ones
# come late, so that the two processes seldom meet in one of them and both compile it.
SAMPLER_KERNELS = (
    "parddc.sampler.moves.hmc:_kick",
    "parddc.sampler.moves.hmc:_drift",
    "parddc.sampler.matching:_measure",
    "parddc.sampler.matching:_set_goal",
    "parddc.sampler.matching:_reach_goal",
    "parddc.sampler.moves.components:_restore",
    "parddc.sampler.moves.components:_finish",
    "parddc.sampler.typical_cells:_observe",
    "parddc.sampler.moves.components:jump",
    "parddc.sampler.moves.components:redraw",
    "parddc.sampler.moves.dilation:move",
    "parddc.sampler.moves.hmc:move",
    "parddc.sampler.sweep:draw_from_prior",
    "parddc.sampler.sweep:advance",
    "parddc.sampler.sweep:record",
    "parddc.shocks.marginals:median_scale",
    "parddc.shocks.marginals:_scale_factors",
    "parddc.outcomes.markov.policy:solve_policies",
    "parddc.sampler.warmup.hopping:climb_and_accept",
    "parddc.likelihood.problem:fill_cells",
    "parddc.sampler.hamiltonian.metric:observe",
    "parddc.sampler.chain:draw_proposal",
    "parddc.sampler.chain:record_values",
)
# These are not needed until sampling has ended, so they come after all the others.
SET_KERNELS = (
    "parddc.inference.sets.nearby:_emax_pass",
    "parddc.inference.sets.nearby:_solve_rows",
    "parddc.inference.sets.nearby:_varied_emax",
    "parddc.inference.sets.nearby:_expand",
)
KERNELS = (*reversed(SAMPLER_KERNELS), *SET_KERNELS)  # in the order in which the child compiles them


def _is_compiled(kernel: Any) -> bool:
    return is_cached(kernel, argument_types(kernel))


def _is_worthwhile(world: World) -> bool:
    """Return whether this is rank 0 of a job that has a second core, and the cache is there but cold."""
    if world.rank or min(world.workers, allowed_cores()) < 2 or not cache_folder() or config.DISABLE_JIT:
        return False
    return not _is_compiled(resolve_name(SAMPLER_KERNELS[0]))


@contextmanager
def compiling_ahead(world: World) -> Iterator[subprocess.Popen | None]:
    """Let a child process compile KERNELS during the block, if that is worthwhile. Yield it, or None."""
    if not _is_worthwhile(world):
        yield None
        return
    same_code = {"PYTHONPATH": os.pathsep.join(sys.path), "PARDDC_CACHE_DIR": str(cache_folder())}
    try:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | same_code | {"OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:  # as at a limit on processes. The run only takes longer.
        yield None
        return
    try:
        yield child
    finally:
        child.kill()  # a kernel's file appears in one step, so the cache stays whole
        child.wait()


if __name__ == "__main__":
    gc.disable()  # this process is short-lived
    for kernel in map(resolve_name, KERNELS):
        if not _is_compiled(kernel):
            kernel.compile(argument_types(kernel))
