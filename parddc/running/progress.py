"""Shows a run's progress on standard error: a bar for each chain on a terminal, or lines in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from parddc.parallel.coordinator import Progress

MOST_BARS = 16  # further chains share one bar
FIRST_LINE_SECONDS = 5  # a shorter job writes nothing to a log
MOST_SECONDS_BETWEEN_LINES = 600
_REDRAW_SECONDS = 0.4  # at least, between two drawings of the bars
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun", "srun")


def duration(seconds: float) -> str:
    """Return a time in words, such as "40 s", "12 min" or "3.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _stage(sweeps: int, progress: "Progress") -> str:
    """Return in words where a chain stands after so many sweeps."""
    if progress.stage:
        return f"warm-up, {progress.stage}, task {sweeps:,} of {progress.goal:,}"
    if sweeps < progress.warmup:
        return f"warm-up {sweeps:,} of {progress.warmup:,}"
    draws, goal = (
        progress.inherited + (n - progress.warmup) // progress.thin for n in (sweeps, progress.goal)
    )
    return f"draw {draws:,} of {goal:,}"


def _left(progress: "Progress") -> str:
    """Return the time left in words, with what it takes for granted; nothing if there is no estimate."""
    if progress.seconds_left is None:
        return ""
    # In warm-up the moves are yet to be chosen, and they can change the cost of a sweep several times.
    left = f"{'perhaps' if progress.stage else 'about'} {duration(progress.seconds_left)} left"
    return f"{left} if {' and '.join(progress.provisos)}" if progress.provisos else left


def _on_terminal() -> bool:
    """Return whether standard error ends on a terminal.

    A rank writes to a pipe, so it asks where its launcher writes, which Linux can tell.
    """
    if sys.stderr.isatty():
        return True
    if "PMI_RANK" not in os.environ and "OMPI_COMM_WORLD_RANK" not in os.environ:
        return False
    with suppress(OSError):
        process = Path("/proc", str(os.getppid()))
        if not os.readlink("/proc/self/fd/2").startswith("pipe:"):
            return False
        for _ in range(2):  # MPICH has a proxy in between
            # The file reads "pid (name) state parent ...".
            name, _, rest = (process / "stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(_LAUNCHERS):
                return os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = process.with_name(rest.split()[1])
    return False


class LineSchedule:
    """Says when a log is due another line. They come ever further apart, so days need only a few hundred."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._due = float(FIRST_LINE_SECONDS)

    def elapsed(self) -> float:
        """Return the seconds since the work began."""
        return time.monotonic() - self._began

    def take_turn(self, elapsed: float) -> bool:
        """Return whether a line is due after `elapsed` seconds, and if so, schedule the next."""
        if elapsed < self._due:
            return False
        self._due = elapsed + min(elapsed, MOST_SECONDS_BETWEEN_LINES)
        return True


class _Lines:
    """Writes a run's progress as lines of a log."""

    def __init__(self) -> None:
        self._schedule = LineSchedule()

    def __call__(self, progress: "Progress") -> None:
        elapsed = self._schedule.elapsed()
        if self._schedule.take_turn(elapsed):
            parts = filter(None, (_stage(min(progress.sweeps), progress), _left(progress)))
            with suppress(OSError):  # a full log must not end a run
                print(f"After {duration(elapsed)}: {', '.join(parts)}.", file=sys.stderr, flush=True)


@contextmanager
def _bars() -> Iterator[Callable[["Progress"], None]]:
    """Yield a function that draws a bar for each chain, and the time left. They vanish at the block's end."""
    from rich import progress as rich
    from rich.console import Console, Group
    from rich.live import Live

    columns = (
        rich.TextColumn("{task.description}"),
        rich.BarColumn(30),
        rich.TextColumn("{task.fields[text]}"),
    )
    console = Console(file=sys.stderr, force_terminal=True, highlight=False)
    bars = rich.Progress(*columns, console=console)
    screen = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    shown = -1.0

    def show(progress: "Progress") -> None:
        nonlocal shown
        if time.monotonic() < shown + _REDRAW_SECONDS:
            return
        shown = time.monotonic()
        rows = {f"chain {chain}": sweeps for chain, sweeps in enumerate(progress.sweeps[:MOST_BARS])}
        if others := progress.sweeps[MOST_BARS:]:
            rows[f"{len(others)} more"] = min(others)
        if progress.stage:
            rows = {"all chains": progress.sweeps[0]}
        if [task.description for task in bars.tasks] != list(rows):
            for task in bars.task_ids:
                bars.remove_task(task)
            for label in rows:
                bars.add_task(label, text="")
        for task, sweeps in zip(bars.task_ids, rows.values(), strict=True):
            bars.update(task, total=progress.goal, completed=sweeps, text=_stage(sweeps, progress))
        screen.update(Group(bars, _left(progress)), refresh=True)

    with screen:
        yield show


@contextmanager
def display(wanted: bool) -> Iterator[Callable[["Progress"], None]]:
    """Yield the function to call with each step of progress. It shows nothing unless that is `wanted`."""
    if not wanted:
        yield lambda progress: None
    elif _on_terminal() and os.environ.get("TERM") != "dumb":
        with _bars() as show:
            yield show
    else:
        yield _Lines()
