"""Describes the machine and the code that a benchmark ran on, and sets the machine up for it."""

import fcntl
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

# OpenBLAS often mistakes the CPU of a virtual machine, which would slow the baselines down.
_BLAS_KERNELS = ("Haswell", "Zen", "SkylakeX") if platform.machine() == "x86_64" else ()
_TIME_OF_LU = """
import timeit, numpy, scipy.linalg
a = numpy.random.default_rng(0).random((205, 205))
print(min(timeit.repeat(lambda: scipy.linalg.lu_factor(a, check_finite=False), number=10, repeat=10)))
"""
_VECTOR_UNITS = {"avx512f": "AVX-512", "avx2": "AVX2", "asimd": "NEON"}  # the widest first


def blas_settings() -> dict[str, str]:
    """Return the settings for one BLAS thread, and the kernel that is fastest at the illness model's size."""
    times = {}
    for kernel in ("", *_BLAS_KERNELS):
        settings = {"OPENBLAS_NUM_THREADS": "1"} | ({"OPENBLAS_CORETYPE": kernel} if kernel else {})
        command = [sys.executable, "-c", _TIME_OF_LU]
        trial = subprocess.run(command, env=os.environ | settings, capture_output=True)
        if trial.returncode == 0:  # otherwise the CPU cannot run this kernel
            times[float(trial.stdout)] = settings
    return times[min(times)]


@contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread, and all that it starts, on a core that no other benchmark has claimed.

    On one core, JAX's idle threads cannot add to its CPU time. Enter this before importing JAX.
    """
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    for core in sorted(cores):
        with Path(tempfile.gettempdir(), f"parddc-benchmarks-{os.getuid()}-{core}.lock").open("w") as claim:
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            os.sched_setaffinity(0, {core})
            try:
                yield
            finally:
                os.sched_setaffinity(0, cores)
            return
    yield  # every core is claimed, or the system cannot pin a process


def describe() -> dict[str, str]:
    """Return the processor, and the versions that parddc's speed depends on."""
    file = Path("/proc/cpuinfo")
    text = file.read_text() if file.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    units = [unit for flag, unit in _VECTOR_UNITS.items() if flag in text.split()]
    return {
        "Processor": name[1] if name else platform.processor(),
        "Cores": str(os.cpu_count()),
        "Vector instructions": units[0] if units else "unknown",
        "Python": platform.python_version(),
        **{package: version(package) for package in ("numba", "NumPy", "SciPy")},
    }


def commit() -> str:
    """Return the checkout's commit, and say so if the package differs from it."""

    def git(*words: str) -> str:
        checkout = Path(__file__).parents[1]
        return subprocess.run(["git", *words], cwd=checkout, capture_output=True, text=True).stdout.strip()

    name = git("rev-parse", "--short=7", "HEAD") or "unknown"
    return f"{name} with changes" if git("status", "--porcelain", "parddc") else name
