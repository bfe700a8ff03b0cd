"""Runs rounds of independent tasks, and keeps their results. The likelihood sets and the bounds use this.

A task's result depends on the task alone: not on the worker that takes it, nor on what that worker did
before. So results are the same on any number of threads or ranks, and wherever a search was interrupted.

A `Tick` is a function that a task calls now and then. It handles the worker's messages, and raises if the
task is to stop.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from parddc.parallel.launcher import allowed_cores
from parddc.parallel.tasks import Tick, spread
from parddc.parallel.threads import ThreadWorld
from parddc.parallel.world import World

Begin = Callable[[Tick], Callable[[Any], Any]]
Finish = Callable[[int, Any], None]
Show = Callable[[str, int, int], None]  # takes what the tasks are, how many are done, and their number


class Round(NamedTuple):
    """Holds tasks that can be done in any order.

    what     the tasks in words, as in "3 of 18 ends"
    begin    is called once by each worker, and returns the function that does a task. It may be sent to other
             ranks with the tasks, so neither may hold a `Family`, whose kernels would be compiled again.
    threads  the most threads of one process that would save time
    keys     name the results that are to be kept, one for each task
    """

    what: str
    begin: Begin
    tasks: Sequence[Any]
    threads: int
    keys: Sequence[Any] = ()


class Kept(Protocol):
    """A store of finished tasks, from which an interrupted search goes on."""

    def load(self, key: Any) -> Any:
        """Return the result that was saved under this key, or None."""

    def save(self, key: Any, result: Any) -> None:
        """Keep a result."""


class Workers:
    """Does rounds on so many `threads` of this process, or on all its cores. It never uses MPI."""

    def __init__(self, threads: int | None = None) -> None:
        self._threads = threads or allowed_cores()

    def results(self, round: Round, kept: Kept | None = None) -> list[Any]:
        """Return each task's result. Those that were `kept` are loaded, and the others kept as they come."""
        results = self._load(round, kept)
        left = [index for index, result in enumerate(results) if result is None]
        done = len(results) - len(left)
        if done:
            self._say_kept(round.what, done, len(results))

        def finish(index: int, result: Any) -> None:
            nonlocal done
            results[left[index]] = result
            if kept:
                kept.save(round.keys[left[index]], result)
            done += 1
            self._show(round.what, done, len(results))

        if left:
            self._show(round.what, done, len(results))
            self._do(round._replace(tasks=[round.tasks[index] for index in left], keys=()), finish)
        return results

    def _load(self, round: Round, kept: Kept | None) -> list[Any]:
        """Return the result of each task that was kept, and None for the others."""
        return [kept.load(key) for key in round.keys] if kept else [None] * len(round.tasks)

    def _say_kept(self, what: str, done: int, total: int) -> None:
        """Tell the user that a round goes on from kept results."""
        if done < total:
            logging.getLogger("parddc").info("%d of %d %s were kept.", done, total, what)

    def _show(self, what: str, done: int, total: int) -> None:
        """Report progress, which only a command does."""

    def _do(self, round: Round, finish: Finish) -> None:
        """Do all the tasks, and call `finish` with the index and the result of each."""
        world = ThreadWorld(min(self._threads, round.threads))
        spread(world, round.tasks, partial(begin_with_ticks, round.begin), finish)


class AllRanks(Workers):
    """Does rounds that every rank of a `world` asks for, and gives each rank all the results.

    Only rank 0 needs the store of kept results, and only it calls `show`.
    """

    def __init__(self, world: World, show: Show | None = None) -> None:
        super().__init__()
        self._world, self._progress = world, None if world.rank else show

    def results(self, round: Round, kept: Kept | None = None) -> list[Any]:
        return self._world.broadcast(super().results(round, kept))

    def _load(self, round: Round, kept: Kept | None) -> list[Any]:
        with self._world.together():
            results = super()._load(round, kept)
        return self._world.broadcast(results)

    def _say_kept(self, what: str, done: int, total: int) -> None:
        if self._world.rank == 0:
            logging.getLogger("parddc").info("%d of %d %s were found before.", done, total, what)

    def _show(self, what: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(what, done, total)

    def _do(self, round: Round, finish: Finish) -> None:
        spread(self._world, round.tasks, partial(begin_with_ticks, round.begin), finish)


def begin_with_ticks(begin: Begin, tick: Tick) -> Callable[[Any], Any]:
    """Return the function that does a task. It ticks first, since a short task may never do so itself."""
    do = begin(tick)

    def tick_and_do(task: Any) -> Any:
        tick()
        return do(task)

    return tick_and_do
