"""Implements `World` and `Transport` with MPI ranks.

No call here blocks inside MPI, whose waits spin and would starve ranks that share a core. Requests are
tested instead, with sleeps that lengthen as a wait goes on.
"""

import math
import os
import pickle
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, cast

import cloudpickle
import numpy as np
from mpi4py import MPI

from parddc.errors import InputError
from parddc.parallel.world import End, T, Transport
from parddc.support.memory import as_shortage

# A wait spins for so long before it sleeps. That is about a sweep, and a swap's partner is seldom later.
SPIN_SECONDS = 1e-3
PATIENCE_SECONDS = 6  # for which a rank that has failed lets the others leave in good order
_PIECE_BYTES = 2**30  # a longer message goes in pieces, since MPI's counts have 32 bits
_LAST, _MORE = 0, 1  # tags that say whether another piece of the same message follows


_Piece = tuple[MPI.Request, bytearray]


@cache
def _communicator() -> MPI.Intracomm:
    """Return a communicator of parddc's own, so that a user's messages and its own never meet."""
    communicator, request = MPI.COMM_WORLD.Idup()
    _wait(request.Test)
    return communicator


def _wait(done: Callable[[], Any], seconds: float = math.inf) -> Any:
    """Call `done` until it gives neither None nor False, and return that. Return None after `seconds`."""
    start = time.perf_counter()
    while (result := done()) is None or result is False:
        waited = time.perf_counter() - start
        if waited > seconds:
            return None
        if waited < SPIN_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 16, 1e-3 * min(MPI.COMM_WORLD.size, 50)))
    return result


def _portable(error: BaseException, rank: int) -> BaseException:
    """Return a copy of an exception for other ranks, with the traceback that pickling loses as a note."""
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"It was raised on rank {rank}:\n{''.join(traceback.format_tb(error.__traceback__))}")
    return copy


@contextmanager
def _explaining_pickles() -> Iterator[None]:
    """Turn a failure to pickle or unpickle the model into an `InputError`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the other ranks ({type(error).__name__}: {error}). Its functions "
            "must not refer to open files, locks or the like, and modules that they use must be importable "
            "on every host. Or run without a launcher."
        ) from error


def _leave_unprinted(error: BaseException) -> None:
    """Keep this rank from printing an exception, since rank 0 prints it if nobody catches it."""
    hook = sys.excepthook
    sys.excepthook = lambda kind, value, trace: None if value is error else hook(kind, value, trace)


class MPIWorld:
    """Serves as both the `World` of all ranks and this rank's `Transport`."""

    kind = "rank"

    def __init__(self, cores: int = 1) -> None:
        self._communicator, self.cores = _communicator(), cores
        self.rank, self.size = self._communicator.rank, self._communicator.size
        self.workers = self.size
        self.traffic: dict[str, list[int]] = {}
        self._sending: deque[tuple[MPI.Request, memoryview]] = deque()
        self._begun: dict[int, list[_Piece]] = {}  # by sender, whose pieces MPI keeps in order
        self._arriving: list[list[_Piece]] = []
        self._status = MPI.Status()

    def send(self, to: int, message: Any) -> None:
        """Pickle a message and start to send it, without waiting."""
        content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        # A synchronous send completes only once it is received, so that `together` leaves none in flight.
        for start in range(0, len(content), _PIECE_BYTES):
            piece = memoryview(content)[start : start + _PIECE_BYTES]
            tag = _MORE if start + _PIECE_BYTES < len(content) else _LAST
            self._sending.append((self._communicator.Issend(piece, to, tag), piece))
        sent = self.traffic.setdefault(type(message).__name__, [0, 0])
        sent[0] += 1
        sent[1] += len(content)

    def poll(self) -> Any | None:
        """Advance the sends and receives under way, and return a whole message if one has arrived."""
        while self._sending and self._sending[0][0].Test():
            self._sending.popleft()
        # A probe that finds nothing may be the call that lets a message in, hence the second.
        while message := self._probe() or self._probe():
            content, sender = bytearray(self._status.Get_count()), self._status.source
            self._begun.setdefault(sender, []).append((message.Irecv(content), content))
            if self._status.tag == _LAST:
                self._arriving.append(self._begun.pop(sender))
        for index, pieces in enumerate(self._arriving):
            if all(request.Test() for request, _ in pieces):
                del self._arriving[index]
                whole = pieces[0][1] if len(pieces) == 1 else b"".join(part for _, part in pieces)
                return pickle.loads(whole)
        return None

    def _probe(self) -> MPI.Message | None:
        return self._communicator.Improbe(status=self._status)

    def receive(self, seconds: float) -> Any | None:
        return _wait(self.poll, seconds)

    def broadcast(self, value: T | None, root: int = 0) -> T:
        """Return the value that rank `root` passes. It may hold a user's functions."""
        with self.together(), _explaining_pickles():
            content = bytearray(cloudpickle.dumps(value) if self.rank == root else b"")
        length = np.array([len(content)])
        _wait(self._communicator.Ibcast(length, root).Test)
        if self.rank != root:
            content = bytearray(length[0])
        for start in range(0, len(content), _PIECE_BYTES):
            _wait(self._communicator.Ibcast(memoryview(content)[start : start + _PIECE_BYTES], root).Test)
        with self.together(), _explaining_pickles():
            return cast(T, value if self.rank == root else pickle.loads(content))

    def run(self, work: Callable[[Transport], None], replicas: int) -> None:
        """Call `work` on this rank. If it fails, send `End` to all ranks."""
        with self.together(discard=True):
            try:
                work(self)
            except BaseException:
                for rank in range(self.size):
                    self.send(rank, End())
                raise

    @contextmanager
    def together(self, discard: bool = False) -> Iterator[None]:
        """Wait at the block's end for all ranks, and raise on all of them if any has failed.

        A rank that has not failed itself raises a copy of the lowest failed rank's exception. With `discard`,
        messages that are still under way are received and dropped.
        """
        error: BaseException | None = None
        try:
            yield
        except BaseException as caught:
            error = as_shortage(caught) or caught

        def wait(done: Callable[[], bool]) -> None:
            """Wait until `done`. A rank that has failed aborts the job if that takes too long."""

            def step() -> bool:
                while discard and self.poll() is not None:
                    pass
                return done()

            # Ranks that have all failed give up one after another, so only the first prints.
            patience = math.inf if error is None else PATIENCE_SECONDS + math.log2(1 + self.rank)
            if not _wait(step, patience) and error is not None:
                self._abort(error)

        wait(lambda: not self._sending)
        # All ranks learn the lowest one that has failed, or `size` if none has.
        first = np.array([self.size if error is None else self.rank])
        wait(self._communicator.Iallreduce(MPI.IN_PLACE, first, MPI.MIN).Test)
        wait(lambda: not self._arriving)
        if first[0] < self.size:
            copy = self.broadcast(_portable(error, self.rank) if error else RuntimeError(), int(first[0]))
            error = error or copy
            if self.rank:
                _leave_unprinted(error)
            raise error

    def _abort(self, error: BaseException) -> None:
        """End the job at once, since some rank is too busy to hear of the failure."""
        if isinstance(error, InputError):
            print(f"error: {error}", file=sys.stderr)
        else:
            traceback.print_exception(error)
        sys.stderr.flush()
        time.sleep(0.2)  # launchers drop output that they have not yet passed on
        MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)
