"""Runs the shared warm-up on all workers. What its stages do is up to `sampler.warmup.stages`.

Each finished task's result goes into a journal. A resumed run goes through the same stages, and does only the
tasks that the journal lacks.
"""

import logging
import statistics
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from parddc.jit.ticker import ticking
from parddc.parallel.compiling import in_turn
from parddc.parallel.coordinator import TIME_LIMIT, Assignment, Progress
from parddc.parallel.signals import Signals, Stopped
from parddc.parallel.tasks import Enough, Tick, spread
from parddc.parallel.worker import Workload
from parddc.parallel.world import World
from parddc.sampler.chain import EVALUATIONS
from parddc.sampler.plan import Plan
from parddc.sampler.warmup.budget import SWEEP_WORK, Budget
from parddc.sampler.warmup.stages import warm_up
from parddc.sampler.warmup.walker import Result, Stage, Walker

_TICK_SECONDS = 0.002  # rank 0 hands out tasks this often while it does one of its own


class _Done(NamedTuple):
    """Holds a task's result, and what it cost."""

    result: Result
    seconds: float  # of the worker's CPU
    wall_seconds: float
    work: float  # in the units of `Stage.work_left`


class _Round(NamedTuple):
    """Holds what rank 0 sends to all: a stage, and those of its tasks that no earlier job has done."""

    number: int
    stage: Stage
    left: list[int]


class _Walkers:
    """Keeps the walkers of one process. Each is made once, and serves one thread at a time."""

    def __init__(self, workload: Workload) -> None:
        self._workload = workload
        self._idle: SimpleQueue[Walker] = SimpleQueue()

    @contextmanager
    def borrowed(self) -> Iterator[Walker]:
        """Lend an idle walker, or a new one if none is idle."""
        try:
            walker = self._idle.get_nowait()
        except Empty:
            walker = Walker(self._workload.target, self._workload.settings)
        try:
            yield walker
        finally:
            self._idle.put(walker)


class Leader:
    """Leads warm-up on rank 0: it steps through the stages, keeps their results, and decides when to stop."""

    def __init__(self, assignment: Assignment, signals: Signals, workers: int) -> None:
        self._assignment, self._signals, self._workers = assignment, signals, workers
        self._recorder, settings = assignment.recorder, assignment.settings
        walker = Walker(assignment.target, settings)
        snapshots = assignment.checkpoint.snapshots if assignment.checkpoint else {}
        known = [walker.position_of(each["state"]) for (_, rung), each in snapshots.items() if rung == 0]
        self._budget = Budget.of(walker.context, settings)
        self._stages = warm_up(walker, self._budget, known)
        self._journal = self._recorder.read_journal()
        self._number, self._stage = -1, Stage("", [])
        self._done = 0  # tasks of this job
        self._work_left = 0.0
        # Seconds a unit of work, in each task of the latest stage that has estimated the work left
        self._paces: list[float] = []
        self.stopped_by: str | None = None
        self.timing: list[dict[str, Any]] = []  # by stage, for benchmarks

    def _key(self, task: int) -> tuple[int, int]:
        """Return the journal's key for a task of the present stage.

        Another kind of CPU may round its way to other stages. So the key holds the stage's name and size too.
        """
        return zlib.crc32(f"{self._number} {self._stage.name} {len(self._stage.tasks)}".encode()), task

    def _left(self) -> list[int]:
        """Return the tasks of the present stage that the journal lacks."""
        return [task for task in range(len(self._stage.tasks)) if self._key(task) not in self._journal]

    def next(self) -> _Round | Plan | None:
        """Return the next tasks, or the plan once there are none; None if the run is to stop."""
        while not (left := self._left()):
            # The journal keeps a task's work before its result, so that none is empty.
            results = [self._journal[self._key(task)][1:] for task in range(len(self._stage.tasks))]
            try:
                self._stage = self._stages.send(results) if self._number >= 0 else next(self._stages)
            except StopIteration as end:
                return end.value
            self._number += 1
            if self._stage.work_left:
                self._work_left, self._paces = self._stage.work_left, []
            if self._stage.notice:
                logging.getLogger("parddc").info("%s", self._stage.notice)
        if self._should_stop():
            self._save()
            return None
        self.timing.append({"stage": self._stage.name, "tasks": []})
        return _Round(self._number, self._stage, left)

    def _should_stop(self) -> bool:
        """Return whether a signal or the time limit ends warm-up.

        Even past the deadline one task is done, so that every job gets further.
        """
        late = self._done and time.monotonic() > self._assignment.deadline
        self.stopped_by = self.stopped_by or self._signals.received or (TIME_LIMIT if late else None)
        return bool(self.stopped_by)

    def _save(self) -> None:
        if self._done:
            self._recorder.write_journal(self._journal)

    def watch(self) -> None:
        """End the present round if the run is to stop."""
        if self._should_stop():
            raise Enough

    def finish(self, left: Sequence[int], index: int, done: _Done | str) -> None:
        """Take a task's result, or the name of the signal that has ended it."""
        if isinstance(done, str):
            self.stopped_by = self.stopped_by or done
            raise Enough
        self._journal[self._key(left[index])] = [np.array(done.work), *done.result]
        self._done += 1
        if self._stage.work_left and done.work:
            self._work_left = max(self._work_left - done.work, 0)
            self._paces.append(done.wall_seconds / done.work)
        self.timing[-1]["tasks"].append(round(done.seconds, 5))
        if time.monotonic() > self._recorder.due:
            self._save()
        count = len(self._stage.tasks)
        finished = count - len(left) + len(self.timing[-1]["tasks"])
        progress = Progress(
            sweeps=[finished],
            warmup=0,
            thin=1,
            goal=count,
            inherited=0,
            seconds_left=self._seconds_left(),
            stage=self._stage.name,
            provisos=(*self._stage.provisos, *self._assignment.provisos()),
        )
        self._assignment.show(progress)
        self.watch()

    def _seconds_left(self) -> float | None:
        """Estimate the time from the pace of the latest tasks, once the stages have estimated the work.

        The pace changes with the moves, so earlier stages are left out. The median ignores a task that had to
        compile.
        """
        if not self._paces:
            return None
        settings = self._assignment.settings
        replicas = settings.chains * settings.rungs
        sweeps = self._assignment.expected_draws() * settings.thin
        sweeps += settings.warmup if settings.rungs > 1 else self._budget.burn_in
        work = self._work_left / min(self._workers, self._budget.walkers)
        work += replicas * sweeps * SWEEP_WORK / min(self._workers, replicas)
        return work * statistics.median(self._paces)


def warm_up_together(
    world: World, workload: Workload, signals: Signals, leader: Leader | None
) -> Plan | None:
    """Return the plan, or None if the run was stopped. All processes call this; rank 0 has the leader."""
    walkers = _Walkers(workload)

    def begin(round: _Round, tick: Tick) -> Callable[[int], _Done | str]:
        """Return the function that does a task, and gives its result or the signal that ended it."""
        tick_and_check = signals.checked_after(tick)

        def attempt(walker: Walker, number: int) -> tuple[Result, float]:
            """Return the task's result and its work."""
            chain, first_sweep = walker.context.chain, walker.sweeps
            with ticking(chain.ticker, tick_and_check, _TICK_SECONDS):
                result = walker.do(round.stage, round.number, number)
            # Under an emulator a sweep takes few likelihoods, and most of its time goes to other things.
            work = (walker.sweeps - first_sweep) * SWEEP_WORK or chain.statistics[EVALUATIONS]
            return result, float(work)

        def do(number: int) -> _Done | str:
            try:
                with walkers.borrowed() as walker:
                    began, wall_began = time.thread_time(), time.perf_counter()
                    result, work = in_turn(partial(attempt, walker, number), tick_and_check)
                    return _Done(result, time.thread_time() - began, time.perf_counter() - wall_began, work)
            except Stopped as signal:
                return str(signal)

        return do

    while True:
        with world.together():
            sent = leader.next() if leader else None
        (sent,) = world.broadcast((sent,))
        if not isinstance(sent, _Round):
            return sent
        finish = partial(leader.finish, sent.left) if leader else lambda index, done: None
        spread(world, sent.left, partial(begin, sent), finish, leader.watch if leader else lambda: None)
