"""Times a run of one draw and the whole demo, from an empty cache of compiled code."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.real_cases import CHECKOUT, released
from benchmarks.tables import table
from benchmarks.timing import spread

_PARDDC = (sys.executable, "-P", "-m", "parddc")
_ONE_DRAW = ("--chains", "1", "--warmup", "0", "--draws", "1", "--no-summary")
_DEMO_REPEATS = 3


def _seconds(*command: Any, package: Path, cache: Path) -> float:
    """Return the wall-clock seconds of a command that imports parddc from the folder `package`."""
    environment = os.environ | {"PYTHONPATH": str(package), "PARDDC_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start


def _bus_runs(package: Path, count: int, launcher: tuple[str, ...], options: tuple[str, ...]) -> list[float]:
    """Return the seconds of so many runs of the bus example.

    The first begins with an empty cache, and includes writing the example, which compiles some kernels.
    """
    compileall.compile_dir(package / "parddc", quiet=1)  # as installing does
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "bus")
        places = {"package": package, "cache": Path(name, "cache")}
        writing = _seconds(*_PARDDC, "example", "bus", folder, **places)
        run = (*launcher, *_PARDDC, "run", folder / "spec.toml", *options)
        first, *later = (_seconds(*run, "--out", folder / str(number), **places) for number in range(count))
        return [writing + first, *later]


def _cold_demo(package: Path) -> float:
    """Return the seconds of the commands of `launch/demo`: the example, and a run of it on two ranks."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return _bus_runs(package, 1, (mpiexec or "mpiexec", "-n", "2"), ())[0]


def measure() -> dict[str, Any]:
    """Return wall-clock seconds of one draw, of `--help`, and of the cold demo here and in the release."""
    first, *later = _bus_runs(CHECKOUT, 6, (), _ONE_DRAW)
    with tempfile.TemporaryDirectory() as cache:
        helps = [_seconds(*_PARDDC, "--help", package=CHECKOUT, cache=Path(cache)) for _ in range(5)]
    with released() as release:  # in turns, since a machine's speed drifts
        pairs = [(_cold_demo(CHECKOUT), _cold_demo(release)) for _ in range(_DEMO_REPEATS)]
    return {
        "first_run": first,
        "later_runs": spread(later),
        "help": spread(helps),
        "cold_demo": spread([own for own, _ in pairs]),
        "cold_demo_of_release": spread([theirs for _, theirs in pairs]),
        "cold_demo_ratio": spread([own / theirs for own, theirs in pairs]),
    }


def tabulate(figures: dict[str, Any]) -> str:
    rows = {
        "cold_demo": "The demo on two ranks, with an empty cache",
        "first_run": "A run of one draw, with an empty cache",
        "later_runs": "The same once the cache is filled",
        "help": "`parddc --help`",
    }
    return table(["Command", "Seconds"], ([label, figures[key]] for key, label in rows.items()))
