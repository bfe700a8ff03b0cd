"""Waiting before the first draw: with an empty cache of compiled code, and with a full one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.chains import spread
from parddc.builtin.examples import write_example

_ONE_DRAW = ("--chains", "1", "--warmup", "0", "--draws", "1", "--no-summary")


def _help() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "parddc", "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def _timed_run(specification: Path, folder: Path, environment: dict[str, str]) -> float:
    """The wall-clock seconds of `parddc run`, without its summary."""
    arguments = ["run", str(specification), "--out", str(folder), *_ONE_DRAW]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "parddc", *arguments], check=True, capture_output=True, env=environment
    )
    return time.perf_counter() - start


def measure() -> dict[str, Any]:
    """Wall-clock seconds of a whole run of one draw of the bus example, and of `parddc --help`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_example("bus", folder)
        environment = os.environ | {"PARDDC_CACHE_DIR": str(folder / "cache")}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        runs = [_timed_run(folder / "spec.toml", folder / str(i), environment) for i in range(6)]
    return {"first_run": runs[0], "later_runs": spread(runs[1:]), "help": spread([_help() for _ in range(5)])}
