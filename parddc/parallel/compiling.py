"""Lets one process compile the kernels while the others wait. With a warm cache nobody waits."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from numba.core import event

from parddc.jit.cache import one_compiler, taking_turns
from parddc.parallel.signals import Signals
from parddc.parallel.world import T, World


class _NotCached(BaseException):
    """Signals that a kernel is not in the cache. It is no Exception, so no handler takes it for a failure."""


class _CompileRefuser(event.Listener):
    """Raises `_NotCached` when numba starts to compile one of parddc's kernels in this thread."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, started: event.Event) -> None:
        # A user's own kernels are theirs to compile, and may have no cache.
        ours = started.data["dispatcher"].py_func.__module__.startswith("parddc.")
        if ours and threading.current_thread() is self._thread:
            raise _NotCached

    def on_end(self, ended: event.Event) -> None:
        pass


class _SignalChecker(event.Listener):
    """Raises `Stopped` at the start of a compiler pass in this thread, if a signal has come."""

    def __init__(self, signals: Signals) -> None:
        self._signals, self._thread = signals, threading.current_thread()

    def on_start(self, started: event.Event) -> None:
        if threading.current_thread() is self._thread:
            self._signals.check()

    def on_end(self, ended: event.Event) -> None:
        pass


def heeding(signals: Signals) -> AbstractContextManager[None]:
    """Return a context in which a signal ends any compiling at the compiler's next pass, with `Stopped`."""
    return event.install_listener("numba:run_pass", _SignalChecker(signals))


def _from_cache(rehearse: Callable[[], T]) -> T | None:
    """Return the result of `rehearse`, or None as soon as it would have to compile."""
    with suppress(_NotCached), event.install_listener("numba:compile", _CompileRefuser()):
        return rehearse()
    return None


def in_turn(work: Callable[[], T], waiting: Callable[[], None]) -> T:
    """Return the result of `work`, which compiles a kernel only when no other process does.

    It pauses for its turn and is never begun again, since half-done work could leave traces in the draws.
    """
    with taking_turns(waiting):
        return work()


def compiled(world: World, rehearse: Callable[[], T], waiting: Callable[[], None] = lambda: None) -> T:
    """Return the result of `rehearse`, which calls each kernel that a run needs. All processes call this.

    Rank 0 compiles first. Where other ranks have another cache or CPU, one of each kind follows. `waiting` is
    called again and again while another job compiles.
    """
    with world.together():
        result = _from_cache(rehearse)
        if result is None and world.rank == 0:
            logging.getLogger("parddc").info("Compiling the sampler for this machine. Later runs skip this.")
            with one_compiler(waiting):
                result = rehearse()
    with world.together():
        if result is None:
            result = in_turn(rehearse, waiting)
    return result
