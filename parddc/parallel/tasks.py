"""Hands out independent tasks, one at a time, to whichever thread or rank is free.

Worker 0 does the handing out, between the steps of its own tasks. Warm-up, the search for sets and the bounds
all run on this.
"""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from parddc.parallel.world import End, Transport, World

# A task calls this between solves. It handles the worker's messages, and raises if the task is to stop.
Tick = Callable[[], None]
_WAIT_SECONDS = 0.2  # between two calls of `idle`


class _Do(NamedTuple):
    """Tells a worker the index of its next task."""

    number: int


class _Done(NamedTuple):
    """Brings a task's result to worker 0."""

    worker: int
    number: int
    result: Any


class Enough(Exception):
    """Says that no more work is wanted. If worker 0 raises it, all workers give up their tasks and return."""


def spread(
    world: World,
    tasks: Sequence[Any],
    begin: Callable[[Tick], Callable[[Any], Any]],
    finish: Callable[[int, Any], None],
    idle: Callable[[], None] = lambda: None,
) -> None:
    """Do the `tasks`, which all processes must pass. They are begun in order, and may end in any.

    Each worker calls `begin` once with its `Tick`, and gets the function that does a task. That function
    should call the tick now and then. Worker 0 calls `finish` with each task's index and result. While a
    process has no task, it calls `idle` now and then.
    """

    def work(link: Transport) -> None:
        """Do tasks on one worker until none is left. Worker 0 also hands them out."""
        waiting, unfinished = deque(range(len(tasks))), set(range(len(tasks)))  # only worker 0 changes these
        own: deque[int] = deque()  # that this worker has been handed
        others = range(1, link.size) if link.rank == 0 else range(0)

        def hand_out(worker: int) -> None:
            if waiting:
                link.send(worker, _Do(waiting.popleft()))

        def handle(message: Any) -> None:
            if isinstance(message, End):
                raise Enough
            if isinstance(message, _Do):
                own.append(message.number)
            elif message:
                if message.worker:
                    hand_out(message.worker)
                unfinished.remove(message.number)
                finish(message.number, message.result)

        def tick() -> None:
            while (message := link.poll()) is not None:
                handle(message)

        do = begin(tick)
        for worker in others:
            hand_out(worker)
        with suppress(Enough):
            while unfinished:
                if link.rank == 0 and waiting:
                    number = waiting.popleft()
                    handle(_Done(0, number, do(tasks[number])))
                elif own:
                    number = own.popleft()
                    link.send(0, _Done(link.rank, number, do(tasks[number])))
                else:
                    handle(link.receive(_WAIT_SECONDS))
                    if link.rank == 0 or world.size > 1:
                        idle()
        for worker in others:
            link.send(worker, End())

    if tasks:
        world.run(work, len(tasks))
