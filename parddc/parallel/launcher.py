"""Finding out how this process was started. MPI is loaded only if a launcher started several."""

import os
import time
from numbers import Integral
from typing import TYPE_CHECKING

from parddc.errors import InputError

if TYPE_CHECKING:
    from parddc.parallel.world import World

# SLURM_NTASKS is not among these: it is also set in a batch script that starts one plain process.
_VARIABLES = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SECONDS_FOR_RANK_0 = 5


def _whole(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def launched() -> tuple[str | None, int, int]:
    """The variable by which a launcher shows itself, if any, with the number of ranks and this one's rank."""
    for size_variable, rank_variable in _VARIABLES:
        if size := _whole(size_variable):
            return size_variable, size, _whole(rank_variable) or 0
    return None, 1, 0


def local_cores() -> int:
    """The cores that one process may use: `mpiexec -n 1` asks for one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    by_mpi = launched()[0] in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
    return min(cores, _whole("SLURM_CPUS_PER_TASK") or (1 if by_mpi else cores))


def connect(threads: int | None = None) -> "World":
    """The ranks that a launcher started, or else threads of this process."""
    variable, size, rank = launched()
    if threads is not None and (
        isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1
    ):
        raise InputError(f"threads must be a whole number, 1 or more, but it is {threads!r}.")
    if size == 1:
        from parddc.parallel.threads import ThreadWorld

        return ThreadWorld(threads or local_cores())
    started = f"The launcher started {size} ranks ({variable}={size})"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        problem = (
            f"{started}, but no MPI library loads ({str(error).splitlines()[0]}). Load your site's MPI, or "
            "install one with `pip install 'parddc[mpich]'`, or run without a launcher."
        )
    else:
        if MPI.COMM_WORLD.size == size:
            from parddc.parallel.mpi import MPIWorld

            return MPIWorld()
        library = " ".join(MPI.Get_library_version().splitlines()[0].split()).split(",")[0]
        problem = (
            f"{started}, but MPI sees a world of {MPI.COMM_WORLD.size}. The launcher does not match the "
            f"library that mpi4py loads ({library}). Use that library's mpiexec, or give srun the right "
            "--mpi: pmi2 for MPICH, pmix for Open MPI."
        )
    if rank:
        # One message is enough, and a launcher may kill rank 0 as soon as another has failed.
        time.sleep(_SECONDS_FOR_RANK_0)
        raise SystemExit(2)
    raise InputError(problem)
