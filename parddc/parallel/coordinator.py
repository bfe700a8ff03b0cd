"""Hands out batches of sweeps to the workers. It runs on rank 0, between that rank's own sweeps.

Clocks decide how long a batch is, where replicas run and when to save or stop, and none of that changes a
draw. What does, the tuning of temperatures and the test of convergence, happens at
fixed sweeps. Only there, and when replicas move, do all workers wait for each other. They are not kept
waiting for the disk: a test reads the draws from memory, and only the last is followed by a checkpoint.

The *goal* is the sweep at which each chain has the draws now asked for. A batch *holds* if no other is handed
out until all workers have done it. With many chains the workers compress whole chunks of the store, which is
called *packing*, so batches then end where chunks do.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parddc.parallel.messages import Batch, Report, Stop
from parddc.parallel.placement import WORTHWHILE, expected_costs, greatest_load, place
from parddc.parallel.recorder import Recorder
from parddc.parallel.world import End, Transport
from parddc.sampler.plan import Plan
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.ladder import draws_by, first_sweep, tuned_temperatures
from parddc.sampler.tempering.temperatures import tuning_sweeps
from parddc.store.checkpoint import Checkpoint
from parddc.store.folder import RunFolder

BATCH_SECONDS = 0.25  # the time that a batch should take
BATCH_SECONDS_A_WORKER = 0.004  # batches lengthen with many workers, which bounds rank 0's share of the work
BATCHES_AHEAD = 4  # that may be under way at once, so that no worker waits for its next
HELD_DRAWS_A_WORKER = 2**13  # this and the next bound the draws that rank 0 holds before it stores them
MOST_HELD_DRAWS = 2**17
PACKED_HOLDING_FACTOR = 4  # so many times more are held where workers compress them
BALANCING_SECONDS = 0.7  # at least, between two looks at the replicas' costs
BALANCING_SWEEPS = 50  # likewise
BALANCING_SHARE = 0.02  # of the time, at most, for planning new placements and making them
GRACE_SECONDS = 3.5  # after a signal, for the batches under way. Then the last checkpoint has to do.
TIME_LIMIT = "the time limit"  # a reason for stopping, as messages name it


class Progress(NamedTuple):
    """Says how far a run has come, for the progress display."""

    sweeps: list[int]  # done, by chain
    warmup: int
    thin: int
    goal: int
    inherited: int  # draws from before sweep 0
    seconds_left: float | None
    stage: str = ""  # of a shared warm-up. Then `sweeps` and `goal` count its tasks.
    provisos: tuple[str, ...] = ()  # what `seconds_left` takes for granted, each as a clause


class Assignment(NamedTuple):
    """Holds all that rank 0 needs to lead a run: what to sample, where to store it, and when to stop."""

    target: Target
    settings: Settings
    checkpoint: Checkpoint | None
    recorder: Recorder
    deadline: float  # on the monotonic clock
    # The test of convergence, if any. It sees the run at each goal, and returns a greater one to go on.
    more_draws: Callable[[RunFolder], int | None] | None
    expected_draws: Callable[[], int]  # a chain, by the end of the run
    show: Callable[[Progress], None]
    plan: Plan = Plan()

    def provisos(self) -> tuple[str, ...]:
        """Return what an estimate of the time left takes for granted about the run's length."""
        return (f"{self.expected_draws():,} draws a chain suffice",) if self.more_draws else ()


class _Balanced(NamedTuple):
    """Records the last look at the replicas' costs."""

    time: float
    sweep: int
    planning: float  # seconds that it took
    storing: float  # seconds until then
    starting: float  # seconds until then, of the worker that took longest to take up replicas


@dataclass
class _Pending:
    """Holds a batch that has been handed out, and the reports on it so far."""

    batch: Batch
    save: bool  # whether a checkpoint is written at its end
    holds: bool  # whether no batch follows until this one is done
    reports: list[Report] = field(default_factory=list)


class Coordinator:
    """Decides on the batches, takes in the workers' reports, and ends the run.

    It has no thread of its own: worker 0 calls it with each message. `done` is the sweep that all replicas
    have reached, `saved` that of the last checkpoint, and `stopped_by` the reason if the run ended early.
    """

    def __init__(self, assignment: Assignment, transport: Transport) -> None:
        self._assignment, self._recorder, self._transport = assignment, assignment.recorder, transport
        settings = self._settings = assignment.settings
        self._workers = min(transport.size, settings.chains * settings.rungs + 1)
        self._batch_seconds = max(BATCH_SECONDS, BATCH_SECONDS_A_WORKER * self._workers)
        self._most_held = min(HELD_DRAWS_A_WORKER * self._workers, MOST_HELD_DRAWS)
        self._pauses = tuning_sweeps(settings.warmup, settings.rungs)  # at which the temperatures are tuned

        checkpoint = assignment.checkpoint
        self.saved = checkpoint.sweep if checkpoint else 0
        self._first = self.done = max(self.saved, first_sweep(settings, assignment.plan))
        self._granted = self.done  # the end of the last batch handed out
        self._goal = self._sweeps_to(settings.draws)
        self._test = assignment.more_draws  # None once the goal is final
        self._snapshots = checkpoint.snapshots if checkpoint else {}  # at the last batch that held
        self._pending: deque[_Pending] = deque()
        self._number = 0  # of the next batch
        self._by_chain = [self.done] * settings.chains  # the sweeps done, for the progress display
        self._recent: deque[tuple[int, float]] = deque(maxlen=20)  # sweeps and seconds of the last batches
        self._latest: list[Report] = []  # of the last batch, without their arrays

        self._owners = np.full((settings.chains, settings.rungs), -1)  # the worker of each replica
        self._next_owners: np.ndarray | None = place(expected_costs(*self._owners.shape), self._workers)
        self._costs = np.zeros(self._owners.shape)  # seconds of each replica since the last balancing
        self._since_test = np.zeros(self._owners.shape)  # CPU seconds since the last test of convergence
        self._tests: list[list[float]] = []  # those before each test: of all replicas, and of the slowest
        self._began = time.monotonic()
        self._balanced = _Balanced(self._began, self.done, 0.0, 0.0, 0.0)
        self._placements = 0

        self.stopped_by: str | None = None
        self._ended = False
        self._giving_up = math.inf  # the time after which batches under way are no longer awaited
        self._grant()

    def _sweeps_to(self, draws: int) -> int:
        """Return the sweep at which each chain has so many draws."""
        own = draws - self._recorder.inherited
        return self._settings.warmup + own * self._settings.thin if own else self.done

    def __call__(self, message: Report | Stop | None) -> None:
        """Take a worker's report or request to stop, or None as time passes, and hand out what is due."""
        if self._ended:
            return
        if message is None:
            if time.monotonic() > self._giving_up:
                self._recorder.flush()
                self._end()
            return
        if isinstance(message, Stop):
            self.stopped_by = self.stopped_by or message.reason
            self._giving_up = min(self._giving_up, time.monotonic() + GRACE_SECONDS)
        else:
            pending = self._pending[message.batch - self._pending[0].batch.number]
            pending.reports.append(message)
            for chain, rung in message.costs:
                if rung == 0:
                    self._by_chain[chain] = max(self._by_chain[chain], pending.batch.end)
            while self._pending and len(self._pending[0].reports) == self._workers:
                self._complete(self._pending.popleft())
        if not self._ended:
            self._grant()

    def _complete(self, pending: _Pending) -> None:
        """Store and show a batch that all workers have done, and end the run if it was the last."""
        batch, reports = pending.batch, pending.reports
        self.done = batch.end
        self._latest = [report._replace(blocks={}, packed={}, snapshots={}) for report in reports]
        if batch.end > batch.start:
            self._recent.append((batch.end - batch.start, max(report.elapsed for report in reports)))
        self._recorder.gather(reports, self._most_held)
        if pending.save:
            self._recorder.save(batch.end, reports, self._assignment.plan)
            self.saved = batch.end
        if pending.holds:
            self._snapshots = {at: state for report in reports for at, state in report.snapshots.items()}
        self._balance(reports)
        self._assignment.show(
            Progress(
                self._by_chain,
                self._settings.warmup,
                self._settings.thin,
                self._goal,
                self._recorder.inherited,
                self._seconds_left(),
                provisos=self._assignment.provisos(),
            )
        )

        if self.done == self._goal:
            self._reach_goal()
        if self.done == self._goal and pending.save:
            self.stopped_by = None
            self._end()
        elif self.stopped_by and pending.save and not self._pending:
            self._end()

    def _reach_goal(self) -> None:
        """Test convergence, if that is still to do, and either raise the goal or make it final."""
        if self._since_test.any():
            self._tests.append([float(self._since_test.sum()), float(self._since_test.max())])
            self._since_test[:] = 0
        if self._test and (draws := self._test(self._recorder.folder())):
            self._goal = self._sweeps_to(draws)
        else:
            self._test = self._next_owners = None

    def _end(self) -> None:
        """Tell all workers that the run is over."""
        self._ended = True
        for worker in range(self._transport.size):
            self._transport.send(worker, End())

    def _seconds_left(self) -> float | None:
        """Estimate the time left from the recent batches. The first, which loads the kernels, is left out."""
        timed = list(self._recent)[1:]
        if len(timed) < 2:
            return None
        sweeps, seconds = map(sum, zip(*timed, strict=True))
        return seconds / sweeps * (self._sweeps_to(self._assignment.expected_draws()) - self.done)

    def _pace(self) -> float:
        """Return the seconds that a sweep took, over the last two batches."""
        sweeps, seconds = map(sum, zip(*list(self._recent)[-2:], strict=True))
        return max(seconds / sweeps, 1e-7)

    def _grant(self) -> None:
        """Hand out batches until enough are under way, or until one needs all workers to wait at its end.

        A run that is to stop, or that has passed its test, gets a batch of no sweeps, which collects the
        snapshots for its checkpoint.
        """
        while not (self._pending and self._pending[-1].holds):
            is_over = self.stopped_by or self._granted == self._goal
            length = 0 if is_over else self._length()
            # Either enough batches are under way or, if none is, the next would pass the deadline.
            if not length and not is_over:
                if self._pending:
                    return
                self.stopped_by = TIME_LIMIT
            end = min(self._granted + length, self._goal, *(at for at in self._pauses if at > self._granted))
            end = self._at_chunks(end)
            # A test of ladders reads their round trips, which are stored with a checkpoint.
            is_tested_unsaved = self._test and self._settings.rungs == 1
            must_save = not length or (end == self._goal and not is_tested_unsaved)
            due = time.monotonic() >= self._recorder.due and not any(batch.save for batch in self._pending)
            self._send(end, save=must_save or due, holds=must_save or end in (self._goal, *self._pauses))

    def _rows(self, sweep: int) -> int:
        """Return the draws a chain that the store holds after this sweep."""
        return self._recorder.inherited + draws_by(self._settings, sweep)

    def _at_chunks(self, end: int) -> int:
        """Return `end`, or if workers pack their draws, an earlier sweep at which a chunk of the store ends.

        A batch that begins within a chunk only completes it. One that begins with a chunk takes whole chunks,
        unless it reaches the goal or stays within the first.
        """
        start, stop, rows = self._rows(self._granted), self._rows(end), self._recorder.packed_rows
        if not rows or start // rows == stop // rows:
            return end
        if start % rows:
            return self._sweeps_to(start - start % rows + rows)
        return end if end == self._goal else self._sweeps_to(stop - stop % rows)

    def _length(self) -> int:
        """Return the sweeps of one more batch; 0 if enough are under way, or if time would run out."""
        if not self._recent:
            return 0 if self._pending else 1  # even past the deadline, so that every try gets further
        pace, ahead = self._pace(), self._granted - self.done
        if len(self._pending) >= (BATCHES_AHEAD if pace < self._batch_seconds else 2):
            return 0
        within_memory = self._settings.thin * self._most_held // self._settings.chains
        if rows := self._recorder.packed_rows:
            within_memory = max(PACKED_HOLDING_FACTOR * within_memory, self._settings.thin * rows)
        within_growth = 4 * max(sweeps for sweeps, _ in self._recent)  # a short batch gives a rough pace
        usual = max(1, min(self._batch_seconds / pace, within_growth, within_memory))
        within_deadline = (self._assignment.deadline - time.monotonic()) / pace - ahead
        return max(0, int(min(usual, within_deadline)))

    def _send(self, end: int, save: bool, holds: bool) -> None:
        """Send all workers the batch that ends at sweep `end`, with any new temperatures or placement.

        With `save`, a checkpoint is written at its end. With `holds`, no batch follows until it is done.
        """
        start, owners, temperatures = self._granted, None, None
        snapshot = save or (holds and end != self._goal)  # a test needs no snapshots
        if start in self._pauses and end > start:
            temperatures = tuned_temperatures(self._snapshots)
        if self._next_owners is not None:
            if self._pending or (self._number and not self._snapshots):
                holds = snapshot = True  # replicas move at the end of this batch, from its snapshots
            else:
                owners, self._next_owners = self._next_owners, None
        first, count = self._rows(start), self._rows(end) - self._rows(start)
        batch = Batch(self._number, start, end, snapshot, temperatures, owners)
        rows = self._recorder.packed_rows
        # Workers pack only draws that begin a chunk, and that fill it or are the run's last.
        if rows and first % rows == 0 and (count >= rows or (end == self._goal and not self._test)):
            batch = batch._replace(packed_rows=rows)

        if owners is None:
            for worker in range(self._workers):
                self._transport.send(worker, batch)
        else:
            arrivals = {at: state for at, state in self._snapshots.items() if owners[at] != self._owners[at]}
            self._owners = owners
            self._placements += 1
            # This message is large, and all workers are idle, so they relay it.
            self._transport.send(0, batch._replace(arrivals=arrivals, reach=self._workers))
        self._pending.append(_Pending(batch, save, holds))
        self._number, self._granted, self._snapshots = self._number + 1, end, {}

    def _balance(self, reports: list[Report]) -> None:
        """Plan to move replicas if their costs call for it. Costs drift, as does a shared core's speed."""
        for report in reports:
            for at, seconds in report.costs.items():
                self._costs[at] += seconds
            for at, seconds in report.cpu.items():
                self._since_test[at] += seconds
        last, began = self._balanced, time.monotonic()
        starting = max(report.seconds["starting"] for report in reports)
        # Wait until the last planning, and the moves that followed it, are a small share of the time.
        interval = max(BALANCING_SECONDS, (last.planning + starting - last.starting) / BALANCING_SHARE)
        if began < last.time + interval or self.done < last.sweep + BALANCING_SWEEPS:
            return
        storing = sum(self._recorder.seconds.values())
        overhead = storing - last.storing
        owners = place(self._costs, self._workers, overhead)
        now, then = (greatest_load(placed, self._costs, overhead) for placed in (self._owners, owners))
        if then < WORTHWHILE * now:
            self._next_owners = owners
        self._costs[:] = 0
        self._balanced = _Balanced(began, self.done, time.monotonic() - began, storing, starting)

    def timing(self) -> dict[str, Any]:
        """Return where the time went, in seconds, for the run's manifest."""
        workers = []
        for report in sorted(self._latest, key=lambda report: report.worker):
            sent = {kind: {"messages": n, "bytes": size} for kind, (n, size) in report.traffic.items()}
            workers.append(report.seconds | {"sent": sent})
        return {
            "sweeps": [self._first, self.done],
            "elapsed": time.monotonic() - self._began,
            **self._recorder.seconds,
            "checkpoints_written": self._recorder.checkpoints,
            "legs": self._number,  # batches, under the name that stored runs have
            "tests": self._tests,
            "placements": self._placements,
            "owners": self._owners.tolist(),
            "workers": workers,
        }
