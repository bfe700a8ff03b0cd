"""Two ranks against one, the cost of storing, and peak memory: `python -m benchmarks.parallel`.

Every figure comes from real `mpiexec` jobs and the time accounts in their run.json.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.chains import spread
from parddc.builtin.examples import write_example
from parddc.store.folder import RunFolder

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
STORING = ("gathering", "storing", "checkpoints")
REPEATS = 7
MANY_RANKS = 64  # which need 16 GB
LAYOUTS = {
    "independent chains": {"chains": 4, "rungs": 1, "warmup": 500, "draws": 3000},
    "one ladder": {"chains": 1, "rungs": 8, "warmup": 400, "draws": 1400},
}
# Sweeps of this model are cheap, which fills the store fastest.
SMALL = """
model = { builtin = "rust", states = 8, discount = 0.9 }
data.population = { per_state = 20, theta = [3.0, -0.2] }
sampler.components = 1
"""
_RANK = """
import atexit, os, resource
from parddc.cli.main import main
rank = os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]
atexit.register(lambda: print(f"{rank} {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}\\n", end=""))
main()
"""


class Timed(NamedTuple):
    folder: RunFolder
    timing: dict[str, Any]
    seconds: float  # of the whole command
    megabytes: list[float]  # each rank's peak


def timed_run(spec: Path, ranks: int, **settings: int) -> Timed:
    out = tempfile.mkdtemp(dir=spec.parent)
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-c", _RANK]
    command += ["run", spec, "--out", out, "--no-summary", *(f"--{key}={n}" for key, n in settings.items())]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    seconds = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(done.stderr)
    peaks = sorted(tuple(map(int, line.split())) for line in done.stdout.splitlines())
    folder = RunFolder(out)
    return Timed(folder, folder.manifest["timing"], seconds, [peak * 1024 / 1e6 for _, peak in peaks])


def _two_against_one(pairs: list[tuple[Timed, Timed]]) -> dict[str, Any]:
    for one, two in pairs:
        np.testing.assert_equal(one.folder.block(), two.folder.block())
    timings = [two.timing for _, two in pairs]
    last = timings[-1]
    return {
        "speed_up": spread([one.timing["elapsed"] / two.timing["elapsed"] for one, two in pairs]),
        "speed_up_with_start": spread([one.seconds / two.seconds for one, two in pairs]),
        "seconds_on_two": spread([timing["elapsed"] for timing in timings]),
        "set_up_seconds": spread([timing["set_up"] for timing in timings]),
        # Above 1 if a core is slower while the other is busy, which no scheduling can help.
        "work_on_two_over_one": spread([_work(two.timing) / _work(one.timing) for one, two in pairs]),
        # What the ratio would be if it were not, from the share of each job's time that goes to that work.
        "speed_up_at_equal_core_speed": spread([_busy(two.timing) / _busy(one.timing) for one, two in pairs]),
        "storing_share": spread([sum(t[part] for part in STORING) / t["elapsed"] for t in timings]),
        "shares_by_rank": [
            {name: value / last["elapsed"] for name, value in worker.items() if name != "sent"}
            for worker in last["workers"]
        ],
        "owners": last["owners"],
        "bytes_a_message": {
            kind: sent["bytes"] / sent["messages"]
            for worker in last["workers"]
            for kind, sent in worker["sent"].items()
        },
        "megabytes_by_rank": pairs[-1][1].megabytes,
    }


def _work(timing: dict[str, Any]) -> float:
    return sum(worker["sampling"] + worker["deriving"] for worker in timing["workers"])


def _busy(timing: dict[str, Any]) -> float:
    return _work(timing) / timing["elapsed"]


def _memory(folder: Path, draws: int) -> dict[str, Any]:
    (folder / "small.toml").write_text(SMALL)
    usual, long = (timed_run(folder / "small.toml", 2, draws=n) for n in (draws, 10 * draws))
    return {
        "draws_a_chain": [draws, 10 * draws],
        "megabytes_by_rank": [usual.megabytes, long.megabytes],
        "ratio": max(long.megabytes) / max(usual.megabytes),
    }


def _many_ranks(spec: Path, length: float) -> dict[str, Any]:
    """Eight ladders of eight rungs, on far more ranks than cores. Only draws and memory mean much."""
    settings = {"chains": 8, "rungs": 8, "warmup": round(200 * length), "draws": round(500 * length)}
    two, many = (timed_run(spec, ranks, **settings) for ranks in (2, MANY_RANKS))
    np.testing.assert_equal(two.folder.block(), many.folder.block())
    return {
        "ranks": MANY_RANKS,
        "settings": settings,
        "rank_0_megabytes": {"on two": two.megabytes[0], "on many": many.megabytes[0]},
        "other_megabytes": spread(many.megabytes[1:]),
        "storing_share": sum(many.timing[part] for part in STORING) / many.timing["elapsed"],
        "coordinating_share": many.timing["workers"][0]["coordinating"] / many.timing["elapsed"],
    }


def measure(length: float = 1.0) -> dict[str, Any]:
    """All figures, on the illness example. `length` multiplies the runs, and below 1 each is done once."""
    with tempfile.TemporaryDirectory() as name:
        write_example("illness", folder := Path(name))
        spec, results = folder / "spec.toml", {}
        timed_run(spec, 1, chains=1, warmup=8, draws=1)  # compiles, if need be
        for layout, settings in LAYOUTS.items():
            settings = settings | {key: round(length * settings[key]) for key in ("warmup", "draws")}
            pairs = [
                (timed_run(spec, 1, **settings), timed_run(spec, 2, **settings))
                for _ in range(REPEATS if length >= 1 else 1)
            ]
            results[layout] = {"settings": settings} | _two_against_one(pairs)
        results["ten times the draws"] = _memory(folder, round(5000 * length))
        results["many ranks"] = _many_ranks(spec, length)
    return results


if __name__ == "__main__":
    print(json.dumps(measure(*map(float, sys.argv[1:])), indent=1))
