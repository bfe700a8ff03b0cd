"""Finds out how this process was started, and joins its ranks. MPI is loaded only under a launcher."""

import logging
import os
import sys
import time
from contextlib import nullcontext, suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any

from parddc.errors import InputError
from parddc.parallel.claims import SLURM, Claim, claims, forget_stale, is_only_task, states_one_task, whole
from parddc.support.platforms import require_unix

if TYPE_CHECKING:
    from parddc.parallel.world import World

_SECONDS_FOR_RANK_0 = 5  # that other ranks wait after a failure, so that rank 0 can print its message


def launched_rank() -> int:
    """Return this process's rank, as far as the environment tells."""
    return 0 if is_only_task() else max((claim.rank for claim in claims()), default=0)


def allowed_cores() -> int:
    """Return the cores on which the operating system lets this process run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_cores() -> int:
    """Return the cores that one process may use.

    `mpiexec -n 1` asks for one, while a batch script has all that the job was given on its node.
    """
    cores = allowed_cores()
    launchers = {claim.launcher for claim in claims()}
    a_task, on_node = whole("SLURM_CPUS_PER_TASK"), whole("SLURM_CPUS_ON_NODE")
    if launchers:
        usual = (on_node or cores) if SLURM in launchers else 1
        return min(cores, a_task or usual)
    tasks, nodes = whole("SLURM_NTASKS"), whole("SLURM_JOB_NUM_NODES") or 1
    given = on_node or (a_task and a_task * (tasks or 1))
    if nodes > 1 or cores < (given or 0):
        logging.getLogger("parddc").warning(
            "This job has %s, but without a launcher the run can use only the %d that this process may run "
            "on. To use all, start it with srun or mpiexec.",
            f"cores on {nodes} nodes" if nodes > 1 else f"{given} cores",
            min(cores, given or cores),
        )
    return min(cores, given or cores)


def _started_mpi() -> Any:
    """Initialise MPI, and return mpi4py's module.

    An MPICH without PMIx would abort on every rank if it found PMIx's variables, so they are removed first.
    """
    import mpi4py

    forget_stale()
    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    if not MPI.Is_initialized():
        version = MPI.Get_library_version()
        if version.startswith("MPICH") and "pmix" not in version.lower():
            for name in [name for name in os.environ if name.startswith(("PMIX_", "PRTE_"))]:
                del os.environ[name]
        MPI.Init_thread()
    return MPI


def _join(claim: Claim, threads: int | None) -> "World | None":
    """Start MPI, and return the world of a launcher's ranks, or None if it started only one.

    MPI also sees one rank if its library does not understand the launcher. So that is refused, unless the
    library is known to understand it.
    """
    launcher = claim.launcher
    started = (
        f"The launcher started {claim.size} ranks ({launcher.size}={claim.size})"
        if claim.size
        else f"A launcher started this process ({launcher.rank}={claim.rank})"
    )
    alone = f"If there is no such launcher, unset {launcher.size or launcher.rank}."
    try:
        mpi = _started_mpi()
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{started}, but no MPI library loads ({str(error).splitlines()[0]}). Load your site's MPI, or "
            f"install one with `pip install 'parddc[mpich]'`, or run without a launcher. {alone}"
        ) from None
    if mpi.COMM_WORLD.size > 1:
        from parddc.parallel.mpi import MPIWorld

        return MPIWorld(threads or min(allowed_cores(), whole("SLURM_CPUS_PER_TASK") or 1))
    version = mpi.Get_library_version()
    if launcher.library and launcher.library in version and not claim.rank:
        return None
    library = " ".join(version.splitlines()[0].split()).split(",")[0]
    raise InputError(
        f"{started}, but MPI sees a world of 1. The launcher does not match the library that mpi4py loads "
        f"({library}). Use that library's mpiexec, or give srun the right --mpi: pmi2 for MPICH, pmix for "
        f"Open MPI. {alone}"
    )


def connect(threads: int | None = None) -> "World":
    """Return the world of the ranks that a launcher started, or else of this process's threads."""
    require_unix()
    world: World | None = None
    found = [] if is_only_task() else claims()
    rank, several = launched_rank(), [claim for claim in found if claim.size != 1]
    try:
        if threads is not None and (
            isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1
        ):
            raise InputError(f"threads must be a whole number, 1 or more, but it is {threads!r}.")
        # One task needs no MPI. It still tries to join, since a launcher within it may have started more.
        with suppress(InputError) if states_one_task(found) and not rank else nullcontext():
            world = _join(several[0], threads) if several else None
    except InputError:
        if not rank or states_one_task(found):  # with one task stated, rank 0 goes on without a message
            raise
        # One message is enough, and a launcher may kill rank 0 as soon as another has failed.
        time.sleep(_SECONDS_FOR_RANK_0)
        sys.exit(2)
    from parddc.parallel.threads import ThreadWorld

    return world or ThreadWorld(threads or local_cores())
