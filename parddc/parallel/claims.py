"""Reads from the environment which launcher, if any, started this process, and as which rank.

Variables outlive their launch. The shell of `srun -n 4 --pty bash` has those of task 0 of 4, and passes them
on to all that is typed there, and to every job that is submitted from there.

A *claim* is what one launcher's variables say: a rank, and perhaps the number of ranks. PMI and PMIx are the
protocols by which launchers tell an MPI library of its ranks.
"""

import os
import stat
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Launcher(NamedTuple):
    """Names the environment variables that one kind of launcher sets."""

    rank: str  # the variable that holds the rank
    size: str | None  # the one that holds the number of ranks; None if only the MPI library knows that
    prefixes: tuple[str, ...]  # of all its variables
    library: str | None = None  # an MPI library that is sure to understand this launcher


_PMI = Launcher("PMI_RANK", "PMI_SIZE", ("PMI_", "MPI_LOCAL"))  # MPICH, Intel MPI, Flux, srun --mpi=pmi2
_PMIX = Launcher("PMIX_RANK", None, ("PMIX_",))
_OPEN_MPI = Launcher("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", ("OMPI_COMM_WORLD_", "PMIX_"))
# Not SLURM_NTASKS, which is also set in a batch script that starts one plain process.
SLURM = Launcher("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", ("SLURM_STEP_",))
# mpirun_rsh of MVAPICH2, and of MVAPICH from version 3 on
_MVAPICH = tuple(
    Launcher(f"{prefix}RANK", f"{prefix}SIZE", (prefix,)) for prefix in ("MV2_COMM_WORLD_", "MVP_COMM_WORLD_")
)
_PMI_PORT = Launcher("PMI_ID", None, _PMI.prefixes, "MPICH")  # mpiexec -pmi-port
_LAUNCHERS = (
    _PMI,
    _OPEN_MPI,
    *_MVAPICH,
    _PMI_PORT,
    Launcher("PALS_RANKID", None, ("PALS_",), "CRAY"),
    Launcher("ALPS_APP_PE", None, ("ALPS_",), "CRAY"),
    _PMIX,
    SLURM,
)
_INTERACTIVE = ("ipython", "tmux", "screen")  # programs that a user types at, even if they have arguments


class Claim(NamedTuple):
    """Holds what one launcher's variables say about this process. They may be stale."""

    launcher: Launcher
    rank: int
    size: int | None


def whole(variable: str | None) -> int | None:
    """Return an environment variable's value if it is a whole number, and None otherwise."""
    text = os.environ.get(variable or "", "")
    return int(text) if text.isdecimal() else None


def _pmi_is_open() -> bool:
    """Return whether PMI_FD names an open socket, as it does in a process that a PMI launcher started."""
    with suppress(OSError, KeyError, ValueError, OverflowError):
        return stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode)
    return False


def _launch(launcher: Launcher, variables: Mapping[str, str]) -> dict[str, str]:
    """Return those of `variables` that the launcher set. A user's own MCA settings are left out."""
    return {
        name: value
        for name, value in variables.items()
        if name.startswith(launcher.prefixes) and "_MCA_" not in name
    }


def _inherited() -> list[Launcher]:
    """Return the launchers whose variables this process has only inherited.

    That is so if the Slurm task above it is a batch script or an interactive shell, and already had the same
    values. Such a task runs once, however many ranks its variables speak of.
    """
    if whole("SLURM_PROCID") != 0:
        return []
    on_terminal = "SLURM_PTY_PORT" in os.environ
    task = Path(f"/proc/{whole('SLURM_TASK_PID')}")
    try:
        words = os.fsdecode((task / "cmdline").read_bytes()).split("\0")[:-1]
        entries = os.fsdecode((task / "environ").read_bytes()).split("\0")
        on_terminal &= os.readlink(task / "fd/0").startswith("/dev/pts/")  # not so in a step begun from it
    except OSError:
        # The task cannot be inspected, so only Slurm's mark of a terminal says that it is a shell.
        if not on_terminal:
            return []
        return [SLURM, _PMIX] if _pmi_is_open() else [SLURM, _PMIX, _PMI]
    has_only_options = all(word.startswith("-") for word in words[1:])
    is_interactive = has_only_options or any(Path(word).name.startswith(_INTERACTIVE) for word in words[:2])
    is_batch_script = any(word.endswith("/slurm_script") for word in words)
    if not (is_batch_script or (on_terminal and is_interactive)):
        return []
    of_task = dict(entry.partition("=")[::2] for entry in entries)
    return [
        each for each in _LAUNCHERS if _launch(each, os.environ).items() <= _launch(each, of_task).items()
    ]


def claims() -> list[Claim]:
    """Return a claim for each launcher that may have started this process."""
    stale = _inherited()
    if _OPEN_MPI.rank in os.environ or os.environ.get("PMIX_NAMESPACE", "").startswith("slurm."):
        stale.append(_PMIX)  # another variable gives its size
    if any(whole(launcher.size) and launcher not in stale for launcher in _MVAPICH):
        stale.append(_PMI_PORT)  # likewise
    found = [
        Claim(launcher, whole(launcher.rank) or 0, whole(launcher.size))
        for launcher in _LAUNCHERS
        if launcher not in stale and whole(launcher.size or launcher.rank) is not None
    ]
    others = [claim.size for claim in found if claim.size != 1 and claim.launcher != _PMI]
    # If PMI's socket is closed, its claim yields to another launcher that may have started several ranks.
    # A PMI_SIZE of 1 yields only to a launcher that states its size.
    is_overruled = not _pmi_is_open() and bool(any(others) if whole(_PMI.size) == 1 else others)
    return [claim for claim in found if claim.launcher != _PMI or not is_overruled]


def is_only_task() -> bool:
    """Return whether this very process is the one task of a Slurm step, and so has no other launcher."""
    return whole(SLURM.size) == 1 and whole("SLURM_TASK_PID") == os.getpid()


def states_one_task(found: Sequence[Claim]) -> bool:
    """Return whether the launchers that state a number of ranks all state 1.

    Slurm counts only if no other launcher states a number, since its tasks may be MPI's daemons.
    """
    sizes = [claim.size for claim in found if claim.size and claim.launcher != SLURM]
    return set(sizes or [claim.size for claim in found if claim.size]) == {1}


def forget_stale() -> None:
    """Remove the variables that would lead an MPI library to a launcher which did not start this process."""
    # Open MPI's prefixes include those of PMIx, which only the task's own variables can show to be stale.
    stale = [launcher for launcher in _inherited() if launcher != _PMIX]
    names = {name for launcher in stale for name in _launch(launcher, os.environ)}
    for name in names | (set() if _pmi_is_open() else {"PMI_FD"}):
        os.environ.pop(name, None)
