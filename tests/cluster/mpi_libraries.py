"""The two MPIs that the tests use: MPICH in this environment, and Open MPI where `launch/test` puts it."""

import sys
from pathlib import Path
from typing import NamedTuple

from tests.lacking import lacking


class Mpi(NamedTuple):
    mpiexec: tuple[str, ...]
    library: Path

    @property
    def load(self):
        """Words before a command that make mpi4py load this library."""
        return ("env", f"MPI4PY_LIBMPI={self.library}")


def _installed(name, prefix, *options):
    if not (prefix / "bin/mpiexec").exists():
        lacking(f"{name} is not in {prefix}, where launch/test installs it")
    return Mpi((str(prefix / "bin/mpiexec"), *options), prefix / "lib")


def mpich():
    return _installed("MPICH", Path(sys.prefix))


def open_mpi():
    prefix = Path(__file__).resolve().parents[2] / ".venv-openmpi"
    return _installed("Open MPI", prefix, "--allow-run-as-root", "--oversubscribe", "--bind-to", "none")
