"""Advances one thread's or rank's share of the replicas, a batch of sweeps at a time.

A replica may sweep as soon as its own last swap is settled. It waits for its partner alone, and while it
does the worker runs its other replicas.

A replica's *place* is its (chain, rung). A cold rung, number 0, records each draw as a flat *row*. To
*derive* is to turn rows into the store's arrays, which solves for their outcomes.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import perf_counter, thread_time
from typing import Any, NamedTuple

import numpy as np

from parddc.jit.team import Team, team_with
from parddc.jit.ticker import Ticker, ticking
from parddc.parallel.messages import Batch, Derived, Report, Rows, Stop, Swap
from parddc.parallel.signals import Signals
from parddc.parallel.world import End, Transport
from parddc.sampler.layout import Layout
from parddc.sampler.plan import Plan
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.ladder import Offer, Place, Rung, draws_by
from parddc.store.chunked.draws import Block, joined, pack

_SIGNAL_SECONDS = 0.1  # a worker that is idle, or in a long sweep, looks for a signal this often
_POLL_SECONDS = 0.005  # a busy one looks for messages this often, or after each sweep while it awaits a swap


class Workload(NamedTuple):
    """Holds all that a worker needs. `derive` turns one chain's recorded rows into the store's arrays."""

    target: Target
    settings: Settings
    derive: Callable[[np.ndarray], Block]
    plan: Plan = Plan()


class _Ended(Exception):
    """Takes a worker out of its loop, from wherever it has received `End`."""


class Worker:
    """Sweeps its replicas, swaps their states with neighbouring rungs, and reports each batch to worker 0.

    Worker 0 hosts the coordinator. It calls `coordinate` with the messages for it, or with None as time
    passes.
    """

    def __init__(
        self,
        workload: Workload,
        transport: Transport,
        signals: Signals,
        coordinate: Callable[[Any], None] | None,
    ) -> None:
        self._workload, self._transport, self._coordinate = workload, transport, coordinate
        self._signals: Signals | None = signals  # None once a signal has been reported
        self._width = Layout(workload.target, workload.settings).width
        self._rungs: dict[Place, Rung] = {}
        self._owners: list[list[int]] = []  # the worker of each chain and rung
        self._recording: set[int] = set()  # the owners of cold rungs
        self._ticker = Ticker()
        self._batches: dict[int, Batch] = {}  # that have arrived, by number
        self._ready: list[tuple[int, bool, Place]] = []  # a heap of those that may sweep; see `_release`
        # These two are by chain, rung and sweep: offers that await the partner's, and the reverse.
        self._waiting: dict[tuple[int, int, int], tuple[int, Offer]] = {}
        self._early: dict[tuple[int, int, int], Offer] = {}
        self._derived: dict[tuple[int, int], Block] = {}  # by other workers, for this one
        self._team: Team | None = None
        self._team_threads = ExitStack()
        self._polled = 0.0  # the time of the last look for messages
        self._cpu: defaultdict[Place, float] = defaultdict(float)  # seconds in this batch; see `Report`
        self._seconds = dict.fromkeys(("starting", "sampling", "deriving", "waiting", "coordinating"), 0.0)

    def run(self) -> None:
        """Do batches until told to end."""
        number = 0
        try:
            with ticking(self._ticker, self._poll, _SIGNAL_SECONDS):  # a sweep may take minutes
                while True:
                    while number not in self._batches:
                        self._wait()
                    self._send(0, self._do(self._batches.pop(number)))
                    number += 1
        except _Ended:
            pass
        finally:
            self._team_threads.close()

    def _do(self, batch: Batch) -> Report:
        """Do a batch, and return the report on it."""
        self._cpu = defaultdict(float)
        self._arrange(batch)
        began = perf_counter()
        rows, costs = self._sample(batch)

        before, cpu_before = self._seconds["deriving"], thread_time()
        blocks, packed = self._derive(rows), {}
        if batch.packed_rows:
            for chain in rows:
                with self._timing("deriving"):
                    packed[chain] = pack(blocks.pop(chain), chain, batch.packed_rows)
                self._poll()
        # The time spent on deriving counts as the cold rungs' cost, since it goes wherever they are placed.
        deriving, cpu_deriving = self._seconds["deriving"] - before, thread_time() - cpu_before
        for chain in rows:
            costs[chain, 0] += deriving / len(rows)
            self._cpu[chain, 0] += cpu_deriving / len(rows)
        asked = self._rungs if batch.snapshot else {}
        return Report(
            batch=batch.number,
            worker=self._transport.rank,
            elapsed=perf_counter() - began,
            costs=costs,
            cpu=self._cpu,
            blocks=blocks,
            packed=packed,
            snapshots={place: rung.snapshot() for place, rung in asked.items()},
            moves=[rung.replica.move_counts() for rung in asked.values() if rung.index == 0],
            seconds=dict(self._seconds),
            traffic={kind: tuple(sent) for kind, sent in self._transport.traffic.items()},
        )

    def _sample(self, batch: Batch) -> tuple[dict[int, np.ndarray], dict[Place, float]]:
        """Sweep and swap to the batch's end. Return the rows recorded by chain, and each replica's time."""
        settings = self._workload.settings
        first = draws_by(settings, batch.start)
        count = draws_by(settings, batch.end) - first
        rows = {chain: np.empty((count, self._width)) for chain, rung in self._rungs if rung == 0 and count}
        costs = dict.fromkeys(self._rungs, 0.0)

        self._ready = []
        for place in self._rungs:
            self._release(place, batch.start)
        unfinished = len(self._rungs)
        while unfinished:
            if not self._ready:
                self._wait()
                continue
            sweep, _, place = heapq.heappop(self._ready)
            if sweep > batch.end:
                unfinished -= 1
                continue
            rung = self._rungs[place]
            before, cpu_before = perf_counter(), thread_time()
            rung.sweep()
            kept = sweep - settings.warmup
            if rung.index == 0 and kept > 0 and kept % settings.thin == 0:
                rung.replica.record(rows[rung.chain][kept // settings.thin - first - 1])
            costs[place] += perf_counter() - before
            self._offer(rung, sweep)
            self._cpu[place] += thread_time() - cpu_before
            if self._waiting or perf_counter() > self._polled + _POLL_SECONDS:
                self._poll()
        self._seconds["sampling"] += sum(costs.values())
        return rows, costs

    @contextmanager
    def _timing(self, activity: str) -> Iterator[None]:
        """Add the block's time to that of an activity."""
        before = perf_counter()
        yield
        self._seconds[activity] += perf_counter() - before

    def _derive(self, rows: dict[int, np.ndarray]) -> dict[int, Block]:
        """Return each chain's arrays for the store. A call has a fixed cost, so short chains share one."""
        if self._workload.settings.rungs > 1 or not rows:
            return {chain: self._derive_together(chain, recorded) for chain, recorded in rows.items()}
        with self._timing("deriving"):
            block = self._workload.derive(np.concatenate(list(rows.values())))
        parts = {name: np.split(values, len(rows), axis=1) for name, values in block.items()}
        return {chain: {name: parts[name][i] for name in block} for i, chain in enumerate(rows)}

    def _derive_together(self, chain: int, rows: np.ndarray) -> Block:
        """Return one ladder's arrays for the store, with the help of its other workers.

        The ladder stands still meanwhile, so each of its workers that has no cold rung takes a part of the
        rows.
        """
        helpers = sorted(set(self._owners[chain]) - self._recording)[: len(rows) - 1]
        own, *parts = np.array_split(rows, 1 + len(helpers))
        keys = [(chain, number) for number in range(len(helpers))]
        for helper, key, part in zip(helpers, keys, parts, strict=True):
            self._send(helper, Rows(self._transport.rank, key, part))
        with self._timing("deriving"):
            block = self._workload.derive(own)
        while not all(key in self._derived for key in keys):
            self._wait()
        return joined([block, *map(self._derived.pop, keys)], axis=1)

    def _new_rung(self, place: Place) -> Rung:
        """Make a replica. If its likelihood is large enough to come in parts, spare cores share those."""
        cpu_before = thread_time()
        rung = Rung(self._workload.target, self._workload.settings, *place, self._workload.plan)
        rung.replica.context.chain.ticker = self._ticker
        problem = rung.replica.context.chain.problem
        if helpers := min(self._transport.cores, problem.parts) - 1:
            self._team = self._team or self._team_threads.enter_context(team_with(helpers))
            problem.team = self._team
        self._cpu[place] += thread_time() - cpu_before
        return rung

    def _arrange(self, batch: Batch) -> None:
        """Take up the replicas and the temperatures, as a batch brings them."""
        if batch.owners is not None:
            before = perf_counter()
            self._owners, self._recording = batch.owners.tolist(), set(batch.owners[:, 0].tolist())
            mine = [
                (chain, rung) for chain, rung in np.argwhere(batch.owners == self._transport.rank).tolist()
            ]
            self._rungs = {place: self._rungs.get(place) or self._new_rung(place) for place in mine}
            for place, snapshot in (batch.arrivals or {}).items():
                self._rungs[place].restore(snapshot)
            self._seconds["starting"] += perf_counter() - before
        if batch.temperatures is not None:
            for rung in self._rungs.values():
                rung.set_temperatures(batch.temperatures)

    def _release(self, place: Place, done: int) -> None:
        """Queue a replica's next sweep: those behind go first, and then those that another worker awaits.

        `done` is the number of sweeps that it has made.
        """
        partner = self._rungs[place].partner(done + 1)
        local = partner is None or (place[0], partner) in self._rungs
        heapq.heappush(self._ready, (done + 1, local, place))

    def _offer(self, rung: Rung, sweep: int) -> None:
        """Send a rung's state to its partner after this sweep, or release the rung if it has no partner."""
        partner = rung.partner(sweep)
        if partner is None:
            self._release((rung.chain, rung.index), sweep)
            return
        key, offer = (rung.chain, rung.index, sweep), rung.offer(partner)
        self._waiting[key] = (partner, offer)
        self._send(self._owners[rung.chain][partner], Swap(rung.chain, partner, sweep, offer))
        if key in self._early:
            self._settle(key, self._early.pop(key))

    def _settle(self, key: tuple[int, int, int], theirs: Offer) -> None:
        """Decide a swap of which both offers are here, and release the rung for its next sweep."""
        partner, mine = self._waiting.pop(key)
        self._rungs[key[:2]].settle(partner, mine, theirs)
        self._release(key[:2], key[2])

    def _send(self, to: int, message: Any) -> None:
        """Send a message, or handle it at once if it is for this worker."""
        if to == self._transport.rank:
            self._handle(message)
        else:
            self._transport.send(to, message)

    def _poll(self) -> None:
        """Report a signal, let the coordinator look at the clock, and handle the messages that have come."""
        self._polled = perf_counter()
        if self._signals and (reason := self._signals.received):
            self._signals = None
            self._send(0, Stop(reason))
        if self._coordinate:
            self._coordinate(None)
        while (message := self._transport.poll()) is not None:
            self._handle(message)

    def _wait(self) -> None:
        """Wait a short while for one message, and handle it."""
        before = perf_counter()
        message = self._transport.receive(_SIGNAL_SECONDS)
        self._seconds["waiting"] += perf_counter() - before
        if message is None:
            self._poll()
        else:
            self._handle(message)

    def _handle(self, message: Any) -> None:
        """Act on one message. Reports and requests to stop go to the coordinator."""
        if isinstance(message, Swap):
            key = (message.chain, message.rung, message.sweep)
            if key in self._waiting:
                self._settle(key, message.offer)
            else:
                self._early[key] = message.offer
        elif isinstance(message, Batch):
            *others, (_, own) = message.relays(self._transport.rank)
            for worker, batch in others:
                self._transport.send(worker, batch)
            self._batches[own.number] = own
        elif isinstance(message, Rows):
            with self._timing("deriving"):
                block = self._workload.derive(message.rows)
            self._send(message.sender, Derived(message.key, block))
        elif isinstance(message, Derived):
            self._derived[message.key] = message.block
        elif isinstance(message, End):
            raise _Ended
        elif self._coordinate:
            with self._timing("coordinating"):
                self._coordinate(message)
