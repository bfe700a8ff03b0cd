"""Measures long runs of the illness example on one rank and two, and what storing their draws costs rank 0.

Every figure comes from a real `mpiexec` job and the times in its run.json. Those are by the wall clock, so
this section needs two idle cores.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tables import table_of_cases
from benchmarks.timing import spread
from parddc.builtin.examples import write_example
from parddc.store.folder import RunFolder

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
STORING = ("gathering", "storing", "checkpoints")  # rank 0's accounts in run.json
REPEATS = 3
LAYOUTS = {
    "4 chains": {"chains": 4, "warmup": 500, "draws": 3000},
    "64 chains": {"chains": 64, "warmup": 500, "draws": 256},
    "One ladder of 8 rungs": {"chains": 1, "rungs": 8, "warmup": 400, "draws": 1400},
}


def _run(specification: Path, ranks: int, settings: dict[str, int]) -> RunFolder:
    out = tempfile.mkdtemp(dir=specification.parent)
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "parddc", "run", specification, "--out", out]
    flags = [f"--{name}={value}" for name, value in settings.items()]
    subprocess.run([*command, "--no-summary", *flags], check=True, capture_output=True)
    return RunFolder(out)


def _compare(specification: Path, settings: dict[str, int]) -> dict[str, Any]:
    """Run one layout on one rank and two in turns, and check that the draws are the same."""
    on_one, on_two, storing = np.empty((3, REPEATS))
    for repeat in range(REPEATS):
        one, two = (_run(specification, ranks, settings) for ranks in (1, 2))
        np.testing.assert_equal(one.block(), two.block())
        on_one[repeat] = one.manifest["timing"]["elapsed"]
        on_two[repeat] = two.manifest["timing"]["elapsed"]
        storing[repeat] = sum(two.manifest["timing"][account] for account in STORING)
    return {
        "draws": settings["chains"] * settings["draws"],
        "seconds_on_two": spread(on_two),
        "speed_up": spread(on_one / on_two),
        "percent_storing": spread(100 * storing / on_two),
    }


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        write_example("illness", Path(folder))
        specification = Path(folder, "spec.toml")
        _run(specification, 1, {"chains": 1, "rungs": 2, "warmup": 400, "draws": 20})  # compiles, if need be
        return {name: _compare(specification, settings) for name, settings in LAYOUTS.items()}


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "draws": "Stored draws",
        "seconds_on_two": "Seconds on two ranks",
        "speed_up": "Times as fast as one rank",
        "percent_storing": "Percent of rank 0's time in storing",
    }
    return table_of_cases("Layout", columns, figures)
