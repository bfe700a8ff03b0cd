"""Efficiency on 1,000 ranks, projected from costs that two cores can measure. No such job was run.

Rank 0 only coordinates, and the others have the replicas that the real placement gives them. Two things
then limit the pace, and the worse one sets it. Rank 0 must receive and store every draw, which is timed by
giving the real recorder the reports of 1,000 workers. A rung must wait for its partner, which is replayed
from the sweeps of a real ladder, in their order. Messages cost what they do within one host, plus
NETWORK_SECONDS and their bytes at NETWORK_RATE. The disk is this machine's.

By itself: `python -m benchmarks.projection RUN`, for a finished run with rungs.
"""

import dataclasses
import itertools
import json
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numba
import numpy as np

from parddc.parallel.coordinator import LEG_SECONDS_A_WORKER, MOST_HELD_DRAWS, PACKING
from parddc.parallel.messages import Report
from parddc.parallel.placement import place
from parddc.parallel.recorder import Recorder, checkpoint_interval
from parddc.sampler.ladder import Rung
from parddc.store.checkpoint import read_checkpoint
from parddc.store.draws import ROWS_OF_MANY, pack
from parddc.store.folder import CHECKPOINT, RunFolder
from parddc.store.writer import RunWriter

RANKS = 1000
NETWORK_SECONDS, NETWORK_RATE = 5e-6, 10e9  # assumed: seconds a message, and bytes a second
SWEEPS, STRETCH = 3000, 50  # costs follow m, which is slow to change, so sweeps are replayed in stretches
_PING_PONG = """
import sys, time, numpy
from parddc.parallel.messages import Offer, Swap
from parddc.parallel.mpi import MPIWorld
world, swap = MPIWorld(), Swap(0, 0, 0, Offer(0.0, 0.0, 0, bytes(int(sys.argv[1]))))
times = []
for _ in range(500):
    began = time.perf_counter()
    world.send(1 - world.rank, swap)
    world.receive(600)
    times.append(time.perf_counter() - began)
with world.together(discard=True):
    if world.rank == 0:
        print(numpy.median(times))
"""


def _sweep_seconds(run: RunFolder) -> np.ndarray:
    """(sweep, rung) of a ladder that goes on from the run's checkpoint."""
    checkpoint = read_checkpoint(run.path / CHECKPOINT)
    rungs = [Rung(run.target, run.settings, 0, index) for index in range(run.settings.rungs)]
    seconds = np.empty((1 + SWEEPS, len(rungs)))
    for rung in rungs:
        rung.restore(checkpoint.snapshots[0, rung.index], checkpoint.shared)
    for sweep, row in enumerate(seconds):
        for rung in rungs:
            began = time.thread_time()
            rung.sweep()
            row[rung.index] = time.thread_time() - began
        for colder, hotter in itertools.pairwise(rungs):
            if colder.partner(sweep) == hotter.index:
                down, up = colder.offer(hotter.index), hotter.offer(colder.index)
                colder.settle(hotter.index, down, up)
                hotter.settle(colder.index, up, down)
    return seconds[1:]  # the first loads the kernels


@numba.njit
def _ladder_seconds(seconds: np.ndarray, owners: np.ndarray, message: float) -> float:
    """The time that a ladder takes, if each worker always sweeps that ready rung which is furthest behind."""
    sweeps, rungs = seconds.shape
    done, ended, ready = np.zeros(rungs, np.int64), np.zeros(rungs), np.zeros(rungs)
    free = np.zeros(owners.max() + 1)
    for _ in range(seconds.size):
        start, sweep, rung = np.inf, 0, 0
        for other in range(rungs):
            candidate = (max(ready[other], free[owners[other]]), done[other], other)
            if done[other] < sweeps and candidate < (start, sweep, rung):
                start, sweep, rung = candidate
        free[owners[rung]] = ended[rung] = ready[rung] = start + seconds[sweep, rung] + message / 2
        done[rung] += 1
        partner = rung + 2 * ((rung + sweep) % 2) - 1
        if partner >= 0 and partner < rungs:
            if done[partner] <= sweep:
                ready[rung] = np.inf
            else:
                delay = message * (owners[partner] != owners[rung])
                ready[rung] = max(ended[rung], ended[partner] + delay)
                ready[partner] = max(ended[partner], ended[rung] + delay)
    return ended.max()


def _pace(seconds: np.ndarray, chains: int, message: float) -> float:
    """Seconds a sweep of the slowest chain. Each replays its own choice of stretches of `seconds`."""
    generator, rungs = np.random.default_rng(0), seconds.shape[1]
    owners = place(np.tile(seconds.mean(axis=0), (chains, 1)), RANKS)
    if sum(len(set(own)) for own in owners.tolist()) != len(np.unique(owners)):
        raise ValueError("The replay needs chains that share no worker.")
    stretches, slowest = seconds.reshape(-1, STRETCH, rungs), 0.0
    for own in owners:
        replayed = np.vstack(stretches[generator.integers(len(stretches), size=len(stretches))])
        total = replayed.sum() if rungs == 1 else _ladder_seconds(replayed, own, message)
        slowest = max(slowest, total)
    return slowest / len(seconds)


def _rank_0(run: RunFolder, scratch: Path, chains: int, rungs: int, pace: float, message: float) -> dict:
    """Its seconds for each sweep of all workers, and the share that checkpoints add."""
    settings = dataclasses.replace(run.settings, chains=chains, rungs=rungs)
    draws = int(min(LEG_SECONDS_A_WORKER * RANKS / pace, PACKING * MOST_HELD_DRAWS // chains))
    draws = max(draws - draws % ROWS_OF_MANY, ROWS_OF_MANY)
    stored, generator = run.block(), np.random.default_rng(0)
    snapshots, sent, packing = read_checkpoint(run.path / CHECKPOINT).snapshots, [], 0.0
    accounts = dict.fromkeys(("starting", "sampling", "deriving", "waiting", "coordinating"), 0.0)
    for worker in range(RANKS):
        packed = {}
        if worker < chains:
            rows = (generator.integers(run.n_draws) + np.arange(draws)) % run.n_draws
            block, began = {name: values[:1, rows] for name, values in stored.items()}, time.thread_time()
            packed[worker] = pack(block, worker)
            packing += time.thread_time() - began
        sent.append(pickle.dumps(Report(0, worker, 0.0, {}, {}, packed, {}, [], accounts, {})))
    with RunWriter(tempfile.mkdtemp(dir=scratch)) as writer:
        like = {name: np.empty((chains, 0, *part.shape[2:]), part.dtype) for name, part in stored.items()}
        writer.create(run.target, run.data, run.estimands, like)
        recorder, legs = Recorder(writer, settings, None), 4
        assert recorder.takes_packed
        rounds = []
        for _ in range(4):
            began = np.array([time.perf_counter(), time.process_time()])
            for _ in range(legs):
                recorder.gather(list(map(pickle.loads, sent)), MOST_HELD_DRAWS)
            recorder.flush()
            rounds.append(([time.perf_counter(), time.process_time()] - began) / legs)
        spent, working = np.median(rounds[1:], axis=0)  # the first also takes its memory from the system
        receiving = 2 * RANKS * message + sum(map(len, sent)) / NETWORK_RATE
        everyone = {(chain, rung): snapshots[0, rung] for chain in range(chains) for rung in range(rungs)}
        recorder.save(settings.warmup + 1, [Report(0, 0, 0.0, {}, {}, {}, everyone, [], {}, {})], {})
    shutil.rmtree(writer.path)
    saving = recorder.seconds["checkpoints"]
    return {
        "rank_0_seconds_a_sweep": (spent + receiving) / draws,
        "the_same_at_first": (rounds[0][0] + receiving) / draws,
        "of_which_cpu": (working + receiving) / draws,
        "packing_seconds_a_draw": packing / chains / draws,
        "checkpoint_share": saving / checkpoint_interval(saving),
        "megabytes_a_leg": sum(map(len, sent)) / 1e6,
    }


def project(run: RunFolder, scratch: Path, mpiexec: str) -> dict[str, Any]:
    """From a finished tempered run. Efficiency is the share of all ranks' time that goes to sweeps."""
    state = read_checkpoint(run.path / CHECKPOINT).snapshots[0, 0]["state"]
    command = [mpiexec, "-n", "2", sys.executable, "-c", _PING_PONG, str(state.nbytes)]
    exchange = float(subprocess.run(command, capture_output=True, check=True).stdout)
    message, measured = exchange + NETWORK_SECONDS, _sweep_seconds(run)
    results = {
        "projected": True,
        "exchange_seconds": exchange,
        "sweep_seconds": measured.mean(axis=0).tolist(),
    }
    for rungs, a_rank in ((1, 1), *((run.settings.rungs, a_rank) for a_rank in (1, 2, 4))):
        seconds, chains = measured[:, :rungs], RANKS * a_rank // rungs
        pace = _pace(seconds, chains, message)
        costs = _rank_0(run, scratch, chains, rungs, pace, message)
        pace += costs["packing_seconds_a_draw"]
        slowest = max(pace, costs["rank_0_seconds_a_sweep"] / (1 - costs["checkpoint_share"]))
        results[f"{chains} chains, {rungs} rungs"] = costs | {
            "seconds_a_sweep": slowest,
            "efficiency": a_rank * seconds.mean() / slowest,
            "limit": "waiting for neighbours or chains" if slowest == pace else "rank 0",
        }
    return results


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        print(json.dumps(project(RunFolder(sys.argv[1]), Path(folder), launcher), indent=1))
