"""Prepares the folder that a run goes to: a new one, or one whose run it continues."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.sampler.settings import AUTO, Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.ladder import PORTABLE, draws_by
from parddc.store.checkpoint import Checkpoint, read_checkpoint
from parddc.store.chunked.draws import Block
from parddc.store.folder import CHECKPOINT, MANIFEST, RunFolder
from parddc.store.inputs.earlier_defaults import with_stored_defaults
from parddc.store.inputs.fingerprint import differences, fingerprint
from parddc.store.writer import RunWriter, check_output

_CHECKED_DRAWS = 5  # at which Python outcomes are computed again when a run is resumed


class Destination:
    """Checks that a run may go to a folder, and then opens it.

    Nothing is changed before `open`, so a run that is refused leaves no trace.
    """

    def __init__(self, path: Path, resume: bool) -> None:
        self.path, self._resume = path, resume
        self._writer: RunWriter | None = None
        self._earlier: RunFolder | None = None
        self.checkpoint: Checkpoint | None = None
        self.kept_notes: list[str] = []  # the run's own, if today's would describe another prior
        check_output(path, resume)
        if (path / MANIFEST).exists():
            RunFolder(path)  # a newer format is refused before its lock is touched
            self._writer = RunWriter(path, resume)
            self._earlier = RunFolder(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self._writer.close()

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"The run in {self.path} cannot be resumed: {cause} Nothing was changed.")

    def settle(
        self,
        target: Target,
        estimands: Estimands,
        written: Mapping[str, Any],
        given: Mapping[str, Any],
        workers: int = 1,
    ) -> tuple[Target, Settings]:
        """Return the target and settings to sample, or refuse to resume a run that differs from them.

        Settings that are `given`, in a call or on the command line, override those `written` in the
        specification. A resumed run keeps its own value of any setting that neither states, and its own
        defaults. It keeps its chains too if they are "auto", which otherwise follows the `workers`.
        """
        earlier, stated = self._earlier, {**written, **given}
        if earlier is None:
            return target, Settings.of(stated, workers)
        if earlier.manifest.get("merged"):
            raise self._refusal("it was merged from others. Extend those, and merge them again.")
        stored = earlier.settings
        settings = replace(stored, **{name: value for name, value in stated.items() if value != AUTO})
        if unlike := differences(earlier.fingerprint, fingerprint(target, estimands)):
            target = with_stored_defaults(target, earlier.target, earlier.notes)
            unlike = differences(earlier.fingerprint, fingerprint(target, estimands))
            self.kept_notes = earlier.notes
        found = unlike + [
            f"{name} ({value} against {getattr(settings, name)})"
            for name, value in asdict(stored).items()
            if name != "draws" and value != getattr(settings, name)
        ]
        if found:
            raise self._refusal(
                f"it differs from this one in {'; '.join(found)}. Give what it was started with, or choose "
                "another output folder."
            )
        self._read_checkpoint(earlier, target, settings)
        if "draws" not in given:
            settings = replace(settings, draws=max(settings.draws, stored.draws))
        if self.kept_notes:
            logging.getLogger("parddc").warning(
                "This run goes on under the prior and the held values that it began with. They are an "
                "earlier release's defaults, and can depend on the units that a Parameter acts on. A new run "
                "gets today's."
            )
        # Another kind of CPU may have rounded these differently, and the checkpoint belongs to the first.
        first = earlier.target
        return replace(target, counts=first.counts, prior=first.prior, fixed=first.fixed), settings

    def _read_checkpoint(self, earlier: RunFolder, target: Target, settings: Settings) -> None:
        """Read the earlier run's checkpoint, and refuse one that is lost or does not belong to its draws."""
        self.checkpoint = read_checkpoint(self.path / CHECKPOINT)
        if self.checkpoint is None and earlier.finished:
            raise self._refusal(
                f"it has lost {CHECKPOINT}. Restore that file, or choose another output folder."
            )
        if self.checkpoint:
            # Every replica needs a snapshot, whose state begins with a possible number of components.
            sizes = range(1, max(target.prior.max_components, settings.components or 0) + 1)
            held = {at for at, snapshot in self.checkpoint.snapshots.items() if snapshot["state"][0] in sizes}
            if held != set(np.ndindex(settings.chains, settings.rungs)):
                raise self._refusal(f"{CHECKPOINT} is not that run's. The draws can still be read.")
        if earlier.n_draws < self.draws_done(settings):
            raise self._refusal("its store has fewer draws than its checkpoint. Copy the whole folder again.")

    @property
    def is_new(self) -> bool:
        return self._earlier is None

    @property
    def sweeps(self) -> int:
        """Return the sweeps that the checkpoint holds, which need not be done again."""
        return self.checkpoint.sweep if self.checkpoint else 0

    @property
    def inherited(self) -> int:
        """Return the draws a chain that an earlier release's sampler stored before those sweeps."""
        return self.checkpoint.inherited if self.checkpoint else 0

    def draws_done(self, settings: Settings) -> int:
        """Return the draws a chain that need not be made again."""
        return self.inherited + draws_by(settings, self.sweeps)

    def check_outcomes(self, compute: Callable[[Draws], Mapping[str, np.ndarray]]) -> None:
        """Refuse Python outcomes that no longer give their stored values: the folder has only their names.

        `compute` gives the quantities at some draws. One that differs between two calls cannot be checked.
        """
        earlier = self._earlier
        if earlier is None or all(earlier.estimands.outcomes.values()) or not earlier.n_draws:
            return
        rows = slice(_CHECKED_DRAWS)
        stored, draws = earlier.block(rows), earlier.draws(0, rows)
        first, second = compute(draws), compute(draws)
        for name, values in first.items():
            random = not np.array_equal(values, second[name], equal_nan=True)
            then = stored[f"posterior/{name}"][0]
            if not (random or np.allclose(values, then, rtol=1e-5, atol=1e-8, equal_nan=True)):
                raise self._refusal(
                    f"{name} now has other values at the stored draws. Restore its function, or choose "
                    "another output folder."
                )

    def take_over(self, version: int, snapshot: Mapping[str, Any]) -> bool:
        """Take over the checkpoint of an earlier sampler, and return whether there was one.

        This sampler is known by its `version` and by the names and shapes in a `snapshot`. After a takeover
        all stored draws are kept, and the replicas begin a new warm-up from the checkpoint's states.
        """
        if not (self.checkpoint and self._earlier):
            return False
        stored = self.checkpoint.snapshots[0, 0]  # a plan may have added to its names
        is_alike = set(snapshot) <= set(stored) and snapshot["state"].shape == stored["state"].shape
        # At sweep 0 the replicas have only been taken over, and may have no plan.
        if self.checkpoint.sampler_version == version and is_alike and self.checkpoint.sweep:
            return False
        if self.checkpoint.sampler_version > version:
            raise self._refusal(
                f"its checkpoint is from parddc {self._earlier.manifest['parddc_version']}, whose sampler is "
                "newer than this one. Upgrade parddc. The draws can still be read."
            )
        states = {at: {name: old[name] for name in PORTABLE} for at, old in self.checkpoint.snapshots.items()}
        self.checkpoint = Checkpoint(0, version, states, self._earlier.n_draws)
        return True

    def open(
        self, target: Target, data: Data, estimands: Estimands, settings: Settings, like: Block
    ) -> RunWriter:
        """Make the folder for blocks `like` this one, or take it back to its checkpoint."""
        if self._earlier and self._writer:
            self._writer.reopen(self._earlier, self.draws_done(settings))
            return self._writer
        self._writer = RunWriter(self.path, self._resume)
        if self._writer.exists:
            raise InputError(f"Another job has just written a run to {self.path}. Choose another folder.")
        self._writer.create(target, data, estimands, like, settings.draws)
        return self._writer
