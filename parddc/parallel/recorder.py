"""Gathers the draws on rank 0, and decides when they and a checkpoint go to disk."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from parddc.parallel.messages import Report
from parddc.sampler.plan import Plan
from parddc.sampler.replica import SAMPLER_VERSION
from parddc.sampler.settings import Settings
from parddc.sampler.tempering.ladder import Snapshots, ladder_statistics
from parddc.sampler.warmup.record import describe
from parddc.store.checkpoint import Checkpoint
from parddc.store.chunked.draws import Block, joined
from parddc.store.folder import JOURNAL, RunFolder
from parddc.store.journal import Key, read_journal, write_journal
from parddc.store.writer import RunWriter


def checkpoint_interval(cost: float) -> float:
    """Return the seconds until the next checkpoint, if the last one took `cost` seconds.

    Checkpoints get 0.25% of the time, or up to 2% if that lets one come every half minute.
    """
    return max(2.0, min(400 * cost, 30.0), 50 * cost)


class Recorder:
    """Writes a run's draws, checkpoints and warm-up journal. The next checkpoint is `due` at a given time.

    `every` is the user's interval between checkpoints in seconds, or None to suit it to their cost.
    """

    def __init__(
        self, writer: RunWriter, settings: Settings, every: float | None, inherited: int = 0
    ) -> None:
        self.inherited = inherited  # draws a chain that were stored before sweep 0
        self._writer, self._settings, self._every = writer, settings, every
        self.packed_rows = writer.store.packed_rows
        self._disk = ThreadPoolExecutor(1)  # packed draws are written while the next ones arrive
        self._writing: Future[None] | None = None
        self._held: list[Block] = []
        self._held_draws = 0
        self.due = time.monotonic() + (checkpoint_interval(0) if every is None else every)
        self.seconds = {"gathering": 0.0, "storing": 0.0, "checkpoints": 0.0}
        self.checkpoints = 0

    def gather(self, reports: Sequence[Report], most_held: int) -> None:
        """Take the draws of one batch. They are stored once `most_held` have come, over all chains.

        Those that the workers have compressed are written at once, by another thread.
        """
        before = time.perf_counter()
        by_chain = {chain: block for report in reports for chain, block in report.blocks.items()}
        if by_chain:
            self._held.append(joined([by_chain[chain] for chain in range(self._settings.chains)], axis=0))
            self._held_draws += self._held[-1]["posterior/m"].size
        self.seconds["gathering"] += time.perf_counter() - before
        packed = {chain: parts for report in reports for chain, parts in report.packed.items()}
        if packed or self._held_draws >= most_held:
            self.flush()
        if packed:
            by_number = [packed[chain] for chain in range(self._settings.chains)]
            self._writing = self._disk.submit(self._writer.append_packed, by_number)

    def flush(self) -> None:
        """Store all draws so far."""
        before = time.perf_counter()
        if self._writing:
            self._writing.result()
        if self._held:
            block, self._held, self._held_draws = joined(self._held, axis=1), [], 0
            self._writer.append(block)
        self.seconds["storing"] += time.perf_counter() - before

    def folder(self) -> RunFolder:
        """Return a reader of all draws so far, whether they are stored yet or not."""
        if self._writing:
            self._writing.result()
        return self._writer.folder_with(self._held)

    def write_warmup_record(self, plan: Plan) -> None:
        """Store what warm-up found, which the checks of convergence read."""
        if record := describe(plan):
            self._writer.write_extra("survey", record)  # the name that stored runs have for it

    def save(self, sweep: int, reports: Sequence[Report], plan: Plan) -> None:
        """Store all draws so far, and then the checkpoint at `sweep`."""
        began = time.perf_counter()
        self.flush()
        before = time.perf_counter()
        snapshots = {place: state for report in reports for place, state in report.snapshots.items()}
        if sweep > self._settings.warmup:
            self._write_statistics(sweep - self._settings.warmup, reports, snapshots)
        checkpoint = Checkpoint(sweep, SAMPLER_VERSION, snapshots, self.inherited, plan.to_arrays())
        self._writer.write_checkpoint(checkpoint)
        (self._writer.path / JOURNAL).unlink(missing_ok=True)
        self.seconds["checkpoints"] += time.perf_counter() - before
        self.checkpoints += 1
        self._set_due(time.perf_counter() - began)

    def _write_statistics(self, kept: int, reports: Sequence[Report], snapshots: Snapshots) -> None:
        """Store the counts of the moves and the ladders, `kept` sweeps after warm-up."""
        tried: Counter[str] = Counter()
        accepted: Counter[str] = Counter()
        for report in reports:
            for moves in report.moves:
                tried.update({name: counts[0] for name, counts in moves.items()})
                accepted.update({name: counts[1] for name, counts in moves.items()})
        self._writer.write_extra("moves", {name: [tried[name], accepted[name]] for name in tried})
        if self._settings.rungs > 1:
            self._writer.write_ladder(ladder_statistics(snapshots, kept))

    def _set_due(self, cost: float) -> None:
        self.due = time.monotonic() + (checkpoint_interval(cost) if self._every is None else self._every)

    def read_journal(self) -> dict[Key, list[np.ndarray]]:
        """Return the results of the warm-up tasks that earlier jobs have done."""
        return read_journal(self._writer.path / JOURNAL, SAMPLER_VERSION)

    def write_journal(self, results: Mapping[Key, Sequence[np.ndarray]]) -> None:
        """Store the results of warm-up so far, which stand for a checkpoint until the chains have one."""
        began = time.perf_counter()
        with self._writer.writing():
            write_journal(self._writer.path / JOURNAL, SAMPLER_VERSION, results)
        self._set_due(time.perf_counter() - began)
