"""Runs all replicas of a run to their last sweep, or until they are stopped."""

from typing import NamedTuple

import numpy as np

from parddc.parallel.coordinator import Assignment, Coordinator
from parddc.parallel.signals import Signals
from parddc.parallel.worker import Worker, Workload
from parddc.parallel.world import Transport, World
from parddc.sampler.layout import Layout
from parddc.sampler.tempering.ladder import Rung
from parddc.store.checkpoint import Snapshot
from parddc.store.chunked.draws import Block


class Rehearsal(NamedTuple):
    """Holds the shapes of what a run will store, as a trial sweep has shown them."""

    block: Block  # the store's arrays, without rows
    snapshot: Snapshot


def rehearse(workload: Workload) -> Rehearsal:
    """Take a spare replica through all steps, which loads the kernels and brings out mistakes early.

    Return arrays and a snapshot like those that the run will store.
    """
    rung = Rung(workload.target, workload.settings, 0, 0, workload.plan)
    rung.sweep()
    row = np.empty((1, Layout(workload.target, workload.settings).width))
    rung.replica.record(row[0])
    block = {
        name: np.empty((workload.settings.chains, 0, *values.shape[2:]), values.dtype)
        for name, values in workload.derive(row).items()
    }
    return Rehearsal(block, rung.snapshot())


def run_replicas(
    world: World, workload: Workload, signals: Signals, assignment: Assignment | None
) -> Coordinator | None:
    """Sample on all workers, and return the coordinator on rank 0.

    All processes call this, but only rank 0 has the `assignment`.
    """
    coordinator = None

    def work(transport: Transport) -> None:
        nonlocal coordinator
        if assignment and transport.rank == 0:
            coordinator = Coordinator(assignment, transport)
        Worker(workload, transport, signals, coordinator if transport.rank == 0 else None).run()

    world.run(work, workload.settings.chains * workload.settings.rungs)
    return coordinator
