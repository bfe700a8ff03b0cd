"""A run's time on more ranks, projected by replaying the times that it recorded on one.

Each stage's tasks go, in order, to whichever rank is free first, and a stage lasts until its slowest rank is
done. Chains run side by side until each test of convergence, which waits for the slowest. All the rest of the
run's CPU time is rank 0's alone: the logit fit, sorting results, the tests, and writing the folder.

All times are CPU times, so waits for the disk are left out, as are the imports and the loading of kernels
that `one_run` does beforehand. A run that compiled later gives too long a projection, never too short a one.
"""

import heapq
import math
from typing import Any

HANDING_OUT = 1e-3  # seconds that a rank waits for its next task: half of the time between rank 0's looks
BROADCAST = 2e-3  # seconds for each level of the tree that carries a stage; assumed, for a megabyte or two
OVERSLEEPING = 1 / 32  # of its wait, on average, before an idle rank notices that a stage has ended


def _stage_seconds(tasks: list[float], ranks: int) -> float:
    if ranks == 1:
        return sum(tasks)
    free = [0.0] * ranks
    for task in tasks:
        heapq.heapreplace(free, free[0] + HANDING_OUT + task)
    return max(free) + OVERSLEEPING * (max(free) - min(free)) + BROADCAST * math.log2(ranks)


def serial_share(run: dict[str, Any]) -> float:
    """Return the share of a run's CPU time that no other rank could take over."""
    timing = run["timing"]
    tasks = sum(sum(stage["tasks"]) for stage in timing["stages"])
    chains = sum(total for total, _ in timing["tests"])
    # The run's own time leaves out compiling, but that of a task does not.
    return 1 - (tasks + chains - run["compiling_seconds"]) / run["seconds"]


def warmup_seconds(run: dict[str, Any], ranks: int) -> float:
    """Return the projected time of the tasks of a run's warm-up on so many ranks."""
    return sum(_stage_seconds(stage["tasks"], ranks) for stage in run["timing"]["stages"])


def seconds(run: dict[str, Any], ranks: int) -> float:
    """Return the projected time of a `one_run` on so many ranks, which must not outnumber its chains."""
    timing = run["timing"]
    sampling = sum(max(total / ranks, slowest) for total, slowest in timing["tests"])
    # The plan goes out, each test gathers reports and hands out a batch, and the last states come in.
    messages = (len(timing["tests"]) + 2) * BROADCAST * math.log2(ranks)
    return serial_share(run) * run["seconds"] + warmup_seconds(run, ranks) + sampling + messages
