"""Clocks, peak memory and fresh processes, for all the benchmarks."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")
LEAST_TURN_SECONDS = 0.1  # far above the resolution of the clocks


def spread(values: Any) -> dict[str, float]:
    """Return the median and the range of repeated measurements."""
    return {"median": float(np.median(values)), "low": float(np.min(values)), "high": float(np.max(values))}


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Do the work, and return its result and its CPU seconds."""
    start = time.process_time()
    result = work()
    return result, time.process_time() - start


def seconds_a_call(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    """Repeat the work for `LEAST_TURN_SECONDS` or more, and return its mean time."""
    start, calls, seconds = clock(), 0, 0.0
    while seconds < LEAST_TURN_SECONDS:
        work()
        calls += 1
        seconds = clock() - start
    return seconds / calls


def in_turns(sides: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, np.ndarray]:
    """Return each side's CPU seconds a call in each round.

    The sides take turns, so that a drift in the machine's speed leaves each round's ratio alone.
    """
    seconds = np.array([[seconds_a_call(side) for side in sides.values()] for _ in range(rounds)])
    return dict(zip(sides, seconds.T, strict=True))


def peak_megabytes() -> float:
    """Return the most memory that this process has held. It never falls: see `in_new_process`."""
    bytes_a_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_a_unit / 1e6


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function in a new interpreter, and return its result or raise its error."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
