"""Defines the messages that the coordinator and the workers send each other.

The coordinator divides a run into batches and hands out a few at a time, so a worker seldom waits for one.
Every worker does every batch, and so all stand at the same sweep once the last batch handed out is done.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parddc.sampler.tempering.ladder import Offer, Place
from parddc.store.checkpoint import Snapshot
from parddc.store.chunked.draws import Block, Packed


class Batch(NamedTuple):
    """Tells a worker to take its replicas from sweep `start` to sweep `end`."""

    number: int
    start: int  # sweeps done before it
    end: int
    snapshot: bool  # whether to report the state of each replica at its end
    temperatures: np.ndarray | None = None  # new ones, from its start
    owners: np.ndarray | None = None  # (chain, rung) workers, if replicas move
    arrivals: dict[Place, Snapshot] | None = None  # states of those that move
    packed_rows: int = 0  # of a chunk of the store, if its draws begin one and workers are to compress them
    reach: int = 1  # it is for so many workers, from the receiver on

    def relays(self, receiver: int) -> Iterator[tuple[int, "Batch"]]:
        """Yield each worker that `receiver` passes the batch on to, with its copy. The receiver comes last.

        Each copy serves half of the workers that are left, so none sends more than log2(reach) copies.
        """
        reach = self.reach
        while reach > 1:
            kept = reach - reach // 2
            yield receiver + kept, self._narrowed(range(receiver + kept, receiver + reach))
            reach = kept
        yield receiver, self._narrowed(range(receiver, receiver + 1))

    def _narrowed(self, workers: range) -> "Batch":
        """Return the batch for these workers, with only the snapshots that they need."""
        owners, arrivals = self.owners, self.arrivals or {}
        theirs = {
            at: state for at, state in arrivals.items() if owners is not None and int(owners[at]) in workers
        }
        return self._replace(arrivals=theirs, reach=len(workers))


class Swap(NamedTuple):
    """Carries one rung's offer of its state to the neighbouring rung."""

    chain: int
    rung: int  # the receiver's
    sweep: int
    offer: Offer


class Rows(NamedTuple):
    """Asks the receiver to derive the store's arrays from some of a batch's recorded rows."""

    sender: int
    key: tuple[int, int]  # the chain, and the number of this part
    rows: np.ndarray


class Derived(NamedTuple):
    """Answers `Rows` with the arrays."""

    key: tuple[int, int]
    block: Block


class Report(NamedTuple):
    """Tells the coordinator what a worker did in one batch."""

    batch: int
    worker: int
    elapsed: float
    costs: dict[Place, float]  # seconds of work on each replica in this batch
    cpu: dict[Place, float]  # the same by the thread's CPU clock, with the time to make the replica
    blocks: dict[int, Block]  # draws by chain
    packed: dict[int, list[Packed]]  # in place of `blocks`, if the worker has compressed them
    snapshots: dict[Place, Snapshot]
    moves: list[dict[str, tuple[int, int]]]  # tries and acceptances of each cold rung, if there are snapshots
    seconds: dict[str, float]  # by activity, so far
    traffic: dict[str, tuple[int, ...]]  # see `Transport.traffic`


class Stop(NamedTuple):
    """Tells the coordinator that a worker has received a signal."""

    reason: str
