"""Runs a command's search for sets on the ranks of an MPI job, or else on threads.

Rank 0 leads. It runs the same code as a single process would, and sends each round of tasks to the other
ranks, which do nothing but wait for rounds. So only rank 0 needs the run folder.

A *round* is a list of independent tasks, with the function `begin` that prepares a worker for them.
"""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_limits

from parddc.parallel.compiling import heeding
from parddc.parallel.launcher import local_cores
from parddc.parallel.rounds import Begin, Finish, Round, Tick, Workers, begin_with_ticks
from parddc.parallel.signals import Signals
from parddc.parallel.tasks import spread
from parddc.parallel.world import T, World
from parddc.running.task_progress import TaskProgress

_DISMISSAL = ()  # sent in place of a round


class _AfterLoading(event.Listener):
    """Raises `Stopped` once numba has loaded a kernel, since a signal cannot interrupt the loading itself."""

    def __init__(self, signals: Signals) -> None:
        self._signals, self._thread = signals, threading.current_thread()

    def on_start(self, started: event.Event) -> None:
        pass

    def on_end(self, ended: event.Event) -> None:
        if threading.current_thread() is self._thread and not global_compiler_lock.is_locked():
            self._signals.check()


class JobWorkers(Workers):
    """Does rounds on all workers of a `world`, with progress. A signal stops them all, with `Stopped`.

    `notice` is a message for the user, which is only shown if there turns out to be a search to wait for.
    """

    def __init__(self, world: World, signals: Signals, threads: int | None) -> None:
        super().__init__(1 if world.size > 1 else threads or local_cores())
        self._world, self._signals = world, signals
        self.notice: str | None = None
        self._progress = TaskProgress()
        self._alone = ExitStack()  # is open while rank 0 works alone
        self._others_wait = world.size > 1
        self._sent: Begin | None = None

    def lead(self, work: Callable[[], T]) -> T | None:
        """Return the result of `work`, on rank 0. All ranks must call this, and all raise if one does."""
        with self._world.together():
            if self._world.rank:
                self._serve()
                return None
            try:
                with heeding(self._signals), self._alone:
                    self._work_alone()
                    return work()
            finally:
                self._progress.clear()
                if self._others_wait:
                    self._world.broadcast(_DISMISSAL)

    def _work_alone(self) -> None:
        """Let a signal interrupt any statement, until the next round.

        Within a round that would leave the other ranks waiting for ever, so `_do` undoes this.
        """
        self._alone.enter_context(self._signals.promptly())
        self._alone.enter_context(event.install_listener("numba:compiler_lock", _AfterLoading(self._signals)))
        self._signals.check()

    def _serve(self) -> None:
        """Do the rounds that rank 0 sends, until it sends its dismissal."""
        sent: tuple[Any, ...]
        while sent := self._world.broadcast(None):
            new_begin, tasks = sent
            if new_begin:
                begin = partial(self._begin, new_begin)
            with threadpool_limits(1):  # sums must not depend on the number of cores
                spread(self._world, tasks, begin, lambda index, result: None, self._signals.check)

    def _begin(self, begin: Begin, tick: Tick) -> Callable[[Any], Any]:
        """Return the function that does a task, and that heeds signals between solves and while compiling."""
        do = begin_with_ticks(begin, self._signals.checked_after(tick))

        def do_heeding(task: Any) -> Any:
            with heeding(self._signals):
                return do(task)

        return do_heeding

    def _show(self, what: str, done: int, total: int) -> None:
        """Show the notice, if it has not been shown yet, and then the progress."""
        if self.notice:
            logging.getLogger("parddc").info("%s", self.notice)
            self.notice = None
        self._progress(what, done, total)

    def _do(self, round: Round, finish: Finish) -> None:
        """Do a round on this process's threads, or send it to all ranks and do it with them."""
        # A signal must not interrupt a round at just any statement, or other workers would wait for ever.
        # Its tasks heed signals themselves, between solves and while compiling.
        self._alone.close()
        begin = partial(self._begin, round.begin)
        if self._world.size == 1:
            super()._do(round._replace(begin=begin), finish)
        else:
            self._others_wait = False  # if the round fails, it does so on all ranks
            # Successive rounds mostly share `begin`, which holds the model and the draws.
            self._world.broadcast((None if round.begin is self._sent else round.begin, round.tasks))
            self._sent = round.begin
            spread(self._world, round.tasks, begin, finish, self._signals.check)
            self._others_wait = True
        self._work_alone()
