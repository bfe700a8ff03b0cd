"""Writes a run folder, in an order that leaves it readable and resumable at every moment.

The manifest comes last when a folder is made, so a folder that has one is whole. Draws come before the
checkpoint that counts them, so the store is never behind it.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import tomli_w

from parddc import __version__
from parddc.data.design import Design
from parddc.data.observed import Data
from parddc.errors import InputError, StorageError
from parddc.outcomes.estimands import Estimands
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.statistics import LadderStatistics
from parddc.sampler.warmup.record import merged
from parddc.store.checkpoint import Checkpoint, write_checkpoint
from parddc.store.chunked.draws import Block, Packed, StoreWriter, joined
from parddc.store.folder import (
    ARCHIVE,
    CHECKPOINT,
    DESIGN,
    EXTRAS,
    LADDER,
    MANIFEST,
    SPECIFICATION,
    STORE,
    RunFolder,
)
from parddc.store.growing import GrowingRunFolder
from parddc.store.inputs.archive import format_needed, write_archive
from parddc.store.inputs.design import design_format, write_design
from parddc.store.lock import LOCK, lock_folder
from parddc.support.atomic import PARTIAL, is_partial, write_atomically, write_json, writing_hdf5

_MERGED_AT_ONCE = 2**16  # draws over all chains, which bounds the memory of a merge


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"{path} cannot be written: {cause}. Choose a folder that you may write to.")


def check_output(path: Path, resume: bool) -> None:
    """Refuse a folder that cannot be written, or whose contents a run would overwrite."""
    nearest = next(folder for folder in (path, *path.absolute().parents) if os.path.exists(folder))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. The output needs a folder that is new or empty.")
    if not os.access(nearest, os.W_OK | os.X_OK | (os.R_OK if nearest == path else 0)):
        raise _unwritable(path, f"{'it' if nearest == path else nearest} is read-only")
    if nearest != path:
        return
    names = {child.name for child in path.iterdir() if not is_partial(child)}
    # A job that was killed before it wrote the manifest leaves these.
    half_made = LOCK in names and names <= {LOCK, ARCHIVE, DESIGN, SPECIFICATION, STORE}
    if MANIFEST in names or half_made:
        if not resume:
            raise InputError(
                f"{path} already holds a run, and is never overwritten. Choose another output folder, or "
                "continue that run with `parddc run --resume`."
            )
    elif names:
        raise InputError(f"{path} exists and holds other files. Choose a folder that is new or empty.")


def _labels(target: Target) -> dict[str, Sequence[str]]:
    """Return the labels along the store's named axes."""
    return {"parameter": target.model.parameters, "choice": target.model.choices[target.family.unshocked :]}


class RunWriter:
    """Holds a run folder's lock until it is closed. Nothing else is changed before `create` or `reopen`."""

    store: StoreWriter

    def __init__(self, path: str | PathLike[str], resume: bool = False) -> None:
        self.path = Path(path)
        self._manifest: dict[str, Any] = {}
        try:
            check_output(self.path, resume)
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = lock_folder(self.path)
        except OSError as error:
            raise _unwritable(self.path, error.strerror) from None
        if not resume and self.exists:  # another job came and went between the check and the lock
            self.close()
            check_output(self.path, resume)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._lock.close()

    @property
    def exists(self) -> bool:
        return (self.path / MANIFEST).exists()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write within the block into a `StorageError` that says how to go on."""
        try:
            yield
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(
                f"Writing to {self.path} failed: {error.strerror or error}. The last checkpoint and the "
                "draws before it are intact. Make room or move the folder, then continue with --resume."
            ) from error

    def create(self, target: Target, data: Data, estimands: Estimands, like: Block, draws: int) -> None:
        """Write all that never changes, and a store for about so many `draws` a chain of arrays `like` these.

        `describe` must follow.
        """
        self._labels, self._archive = _labels(target), (target, data, estimands)
        self._manifest = {"format_version": format_needed(target, estimands)}
        with self.writing():
            self._remove_partial_files()
            write_archive(self.path / ARCHIVE, target, data, estimands)
            shutil.rmtree(self.path / STORE, ignore_errors=True)
            self.store = StoreWriter(self.path / STORE)
            self.store.define(like, self._labels, draws)
            self.store.rewind(0)

    def reopen(self, folder: RunFolder, rows: int) -> None:
        """Prepare to append after the first `rows` draws a chain. Any later ones are dropped."""
        self._labels, self._archive = _labels(folder.target), (folder.target, folder.data, folder.estimands)
        self._manifest = dict(folder.manifest)
        with self.writing():
            self._remove_partial_files()
            self.store = StoreWriter(self.path / STORE)
            if not folder.has_prior:  # as when a copy holds only part of it
                self.store.forget("prior")
            self.store.rewind(rows)

    def write_design(self, design: Design) -> None:
        """Record how the data were sampled. A part that `design` lacks stays as an earlier job stored it."""
        if self.exists:
            design = design.completed_by(RunFolder(self.path, lazy=True).design)
        self._manifest["format_version"] = max(self._manifest["format_version"], design_format(design))
        with self.writing():
            write_design(self.path / DESIGN, design)

    def describe(self, settings: Settings, document: Mapping[str, Any], **entries: Any) -> None:
        """Record the settings, and other entries of the manifest."""
        sampler = {name: value for name, value in asdict(settings).items() if value is not None}
        self._manifest |= {"parddc_version": __version__, "settings": asdict(settings), **entries}
        with self.writing():
            text = tomli_w.dumps(
                {key: document[key] for key in document if key != "sampler"} | {"sampler": sampler}
            )
            write_atomically(self.path / SPECIFICATION, text.encode())
            write_json(self.path / MANIFEST, self._manifest)

    def append(self, block: Block) -> None:
        with self.writing():
            self.store.write(block, self.store.rows)

    def append_packed(self, by_chain: Sequence[Sequence[Packed]]) -> None:
        with self.writing():
            self.store.write_packed(by_chain)

    def folder_with(self, held: Sequence[Block]) -> RunFolder:
        """Return a reader of the run as it would be with these blocks appended."""
        return GrowingRunFolder(self.path, self._archive, self.store.arrays(), held)

    def write_prior(self, block: Block) -> None:
        """Store draws from the prior, in place of any earlier ones."""
        with self.writing():
            self.store.define(block, self._labels)
            self.store.write(block, 0)

    def write_ladder(self, ladder: LadderStatistics) -> None:
        with self.writing(), writing_hdf5(self.path / LADDER) as file:
            file.update(asdict(ladder))

    def write_extra(self, name: str, value: dict[str, Any]) -> None:
        with self.writing():
            RunFolder(self.path, lazy=True).write_extra(name, value)

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        with self.writing():
            write_checkpoint(self.path / CHECKPOINT, checkpoint)

    def _remove_partial_files(self) -> None:
        """Remove what a killed writer left half written."""
        for path in filter(is_partial, list(self.path.rglob(f"*{PARTIAL}"))):
            path.unlink()


def _merged_groups(folders: Sequence[RunFolder]) -> list[int] | None:
    """Return the groups of all chains, if any run has groups. A chain that began alone is its own group."""
    if all(folder.groups is None for folder in folders):
        return None
    groups: list[int] = []
    for folder in folders:
        first = max(groups, default=-1) + 1
        own = range(folder.n_chains) if folder.groups is None else folder.groups.tolist()
        groups += [first + group for group in own]
    return groups


def write_merged(
    out: str | PathLike[str], folders: Sequence[RunFolder], draws: int, notes: Sequence[str] = ()
) -> RunFolder:
    """Write and return a run of the first `draws` draws of all chains of `folders`.

    The folders must be runs of one posterior. If writing fails, nothing of the new run is left.
    """
    first = folders[0]
    streams = [stream for folder in folders for stream in folder.streams]
    settings = replace(first.settings, chains=len(streams), draws=draws)

    def stacked(rows: slice) -> Block:
        return joined([folder.block(rows) for folder in folders], axis=0)

    with RunWriter(out) as writer:
        try:
            writer.create(first.target, first.data, first.estimands, stacked(slice(0)), draws)
            if design := next((folder.design for folder in folders if folder.design.recorded), None):
                writer.write_design(design)
            step = max(1, _MERGED_AT_ONCE // len(streams))
            for start in range(0, draws, step):
                writer.append(stacked(slice(start, min(start + step, draws))))
            if prior := next(filter(None, (folder.block(groups=("prior",)) for folder in folders)), None):
                writer.write_prior(prior)
            ladders = [ladder for folder in folders if (ladder := folder.ladder())]
            if len(ladders) == len(folders) and len({folder.settings.rungs for folder in folders}) == 1:
                writer.write_ladder(LadderStatistics.stack(ladders))
            if record := merged([folder.read_extra("survey") for folder in folders]):
                writer.write_extra("survey", record)
            notes = [*first.notes, *notes]
            entries = {"streams": streams, "groups": _merged_groups(folders), "notes": notes}
            writer.describe(settings, first.document, **entries, merged=True, finished=True)
        except BaseException as error:
            # All here is this call's own, and half a merge would only stand in the way of the next try.
            for name in (STORE, EXTRAS):
                shutil.rmtree(writer.path / name, ignore_errors=True)
            for name in (ARCHIVE, DESIGN, SPECIFICATION, LADDER, LOCK):
                (writer.path / name).unlink(missing_ok=True)
            if isinstance(error, StorageError):
                raise InputError(f"{out} cannot be written ({error.__cause__}). Make room.") from None
            raise
    return RunFolder(out)
