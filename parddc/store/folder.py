"""Reads a run folder. docs/run-folder.md describes its format."""

import json
import os
import shutil
import tempfile
import tomllib
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parddc.data.design import Design
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.sampler.settings import GROUPS, Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.statistics import LadderStatistics
from parddc.store.chunked.arrays import GROWING, METADATA, StoredArray, read_arrays
from parddc.store.chunked.draws import Block
from parddc.store.damage import damaged, reading
from parddc.store.inputs.archive import read_counts, read_estimands_group, read_target
from parddc.store.inputs.design import read_design
from parddc.store.inputs.fingerprint import Part, fingerprint
from parddc.support.atomic import reading_hdf5, write_json

if TYPE_CHECKING:
    from xarray import DataTree

FORMAT_VERSION = 5  # the newest that can be read
MANIFEST = "run.json"
ARCHIVE = "model.h5"
DESIGN = "design.h5"
SPECIFICATION = "specification.toml"
STORE = "draws.zarr"
CHECKPOINT = "checkpoint.h5"
JOURNAL = "warmup.h5"
LADDER = "ladder.h5"
EXTRAS = "extras"
RAW_NAMES = ("raw_theta", "weights", "locations", "scales", "transition_probabilities")  # the arrays of Draws


_MOST_KEPT_DRAWS = 2**17  # about 100 MB
_BY_XARRAY = f"xarray can still read the draws in {STORE}."


def _read_manifest(path: Path) -> dict[str, Any]:
    """Return a run's manifest. Refuse a folder that is no run, is of a newer format, or lacks a file."""
    if not os.path.exists(path):
        raise InputError(f"There is no run at {path}: the folder does not exist.")
    manifest = {}
    with reading(path / MANIFEST, _BY_XARRAY):
        if (path / MANIFEST).exists() or (path / CHECKPOINT).exists() or (path / STORE / "prior").exists():
            manifest = dict(json.loads((path / MANIFEST).read_bytes()))
    if not isinstance(manifest.get("format_version"), int):
        raise InputError(
            f"{path} is not a run folder: it has no {MANIFEST} of parddc's. Give the folder that was "
            "passed to `parddc run --out`."
        )
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has run format {manifest['format_version']}, written by parddc "
            f"{manifest.get('parddc_version')}, but this parddc reads formats up to {FORMAT_VERSION}. "
            "Upgrade parddc."
        )
    with reading(path / MANIFEST, _BY_XARRAY):
        if np.array(manifest["streams"], dtype=int).shape != (Settings(**manifest["settings"]).chains, 2):
            raise ValueError("it does not have a stream for each chain")
        if not isinstance(manifest["finished"], bool) or not isinstance(manifest["notes"], list):
            raise ValueError("its entries have the wrong types")
    for name in (ARCHIVE, SPECIFICATION, f"{STORE}/{METADATA}"):
        if not (path / name).exists():
            still = "Its other files can still be read" if name.startswith(STORE) else _BY_XARRAY[:-1]
            raise damaged(path / name, FileNotFoundError(), f"{still}.")
    return manifest


class RunFolder:
    """Reads a run as it stood when first read. Draws that a writer adds later need a new `RunFolder`.

    With `lazy`, the disk is not touched until something is asked for.
    """

    def __init__(self, path: str | PathLike[str], *, lazy: bool = False) -> None:
        self.path = Path(path)
        if not lazy:
            _ = self.manifest

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(RunFolder, lazy=True), (self.path.absolute(),)

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return _read_manifest(self.path)

    @property
    def settings(self) -> Settings:
        """Return the settings as planned. `n_draws` says how many draws there really are."""
        return Settings(**self.manifest["settings"])

    @property
    def notes(self) -> list[str]:
        return list(self.manifest["notes"])

    @property
    def finished(self) -> bool:
        """Return whether the run ended and all its draws are here. A copy may have only some of them."""
        return bool(self.manifest["finished"]) and self.n_draws >= self.settings.draws

    @property
    def has_prior(self) -> bool:
        """Whether draws of the prior are stored."""
        return "prior/draw" in self._arrays

    @property
    def streams(self) -> list[tuple[int, int]]:
        """For each chain, the seed and the chain number that its random streams come from."""
        return [(seed, chain) for seed, chain in self.manifest["streams"]]

    @property
    def groups(self) -> np.ndarray | None:
        """Each chain's group, if some chains began at one point. Different groups began independently."""
        groups = self.manifest.get("groups")
        return np.array(groups) if groups else None

    @property
    def n_chains(self) -> int:
        return len(self.manifest["streams"])

    @cached_property
    def document(self) -> dict[str, Any]:
        """The resolved specification."""
        with reading(self.path / SPECIFICATION, "Summaries and exports do not need it."):
            document = tomllib.loads((self.path / SPECIFICATION).read_text(encoding="utf-8"))
            if "algorithm" not in document["sampler"]:  # written last, and a file cut short may still parse
                raise ValueError("it was cut short")
            return document

    @cached_property
    def _archive(self) -> tuple[Target, Data, Estimands]:
        path = self.path / ARCHIVE
        _ = self.manifest
        with reading(path, _BY_XARRAY), reading_hdf5(path) as file:
            target, data = read_target(file), read_counts(file)
            return target, data, read_estimands_group(file["questions"], target.model, data)

    @property
    def target(self) -> Target:
        return self._archive[0]

    @cached_property
    def design(self) -> Design:
        """The units behind the choices, and the estimates behind the transitions."""
        with reading(self.path / DESIGN, "All else can still be read once it is removed."):
            return read_design(self.path / DESIGN)

    @cached_property
    def data(self) -> Data:
        histories, measured = self.target.histories, self.target.measured
        panel = self.design.panel or (measured.panel if measured else None)
        return replace(self._archive[1], histories=histories, panel=panel, measured=measured)

    @property
    def estimands(self) -> Estimands:
        return self._archive[2]

    @cached_property
    def fingerprint(self) -> dict[str, Part]:
        return fingerprint(self.target, self.estimands)

    @cached_property
    def _arrays(self) -> dict[str, StoredArray]:
        chains = self.n_chains
        arrays = read_arrays(self.path / STORE)
        if (stored := arrays["posterior/m"].shape[0]) != chains:
            raise damaged(self.path / STORE, ValueError(f"it has {stored} chains, not {chains}"), _BY_XARRAY)
        return arrays

    @property
    def n_draws(self) -> int:
        """The draws a chain that have really been written."""
        return int(self._arrays["posterior/draw"].shape[0])

    def require_draws(self) -> None:
        """Refuse a run that has none yet."""
        if not self.n_draws:
            raise InputError(f"The run at {self.path} has no draws yet. Wait for it, or resume it.")

    def block(self, rows: slice = slice(None), groups: tuple[str, ...] = GROWING) -> Block:
        """Return the arrays (chain, draw, ...) of `groups`, by "group/name"."""
        return {
            name: array.read(rows=rows)
            for name, array in self._arrays.items()
            if array.ndim > 1 and name.partition("/")[0] in groups
        }

    def scalars(self, group: str = "posterior") -> Iterator[tuple[str, np.ndarray]]:
        """Yield the draws (chain, draw) of each reported quantity with its name, read one at a time.

        None depends on how components are labelled.
        """
        yield "m", self.read(f"{group}/m")
        if group == "posterior":
            yield "loglik", self.read("sample_stats/loglik")
        yield "scale", self.read(f"{group}/scale")
        theta = self.read(f"{group}/theta")
        for index, name in enumerate(self.read(f"{group}/parameter")):
            yield str(name), theta[..., index]
        for path, array in self._arrays.items():
            folder, _, name = path.partition("/")
            if folder == group and array.ndim == 2 and name not in ("m", "scale"):
                yield name, array.read()

    def read(self, path: str) -> np.ndarray:
        """Return one whole array, by "group/name"."""
        return self._arrays[path].read()

    def draws(self, chain: int | None = None, rows: slice = slice(None), group: str = "posterior") -> Draws:
        """Return the sampled parameters in `rows` of one chain, or of all, one chain after another."""
        # With many short chains, one read of them all is kept, and serves each chain.
        is_short_and_wide = self.n_chains > GROUPS and self.n_chains * self.n_draws <= _MOST_KEPT_DRAWS
        if chain is not None and group == "posterior" and is_short_and_wide:
            return self._all_draws.take(chain * self.n_draws + np.arange(self.n_draws)[rows])
        chains = slice(None) if chain is None else slice(chain, chain + 1)
        parts: list[np.ndarray] = []
        for name in RAW_NAMES:
            if f"{group}/{name}" in self._arrays:
                values = self._arrays[f"{group}/{name}"].read(chains, rows)
                parts.append(values.reshape(values.shape[0] * values.shape[1], *values.shape[2:]))
            else:
                parts.append(np.empty((len(parts[0]), 0)))
        return Draws(self.target.family, *parts)

    @cached_property
    def _all_draws(self) -> Draws:
        """Return all draws.

        A chunk holds all chains, so reading short ones apart would decode it for each.
        """
        return self.draws()

    def tree(self) -> "DataTree":
        """Return the groups posterior and sample_stats, and any prior and tempering, to be loaded lazily."""
        import xarray

        from parddc.store.chunked.tree import datasets

        groups = datasets(self._arrays)
        if ladder := self.ladder():
            groups["tempering"] = ladder.to_dataset()
        return xarray.DataTree.from_dict(groups)

    def ladder(self) -> LadderStatistics | None:
        """Return what the rungs did after warm-up; None with one rung, or until warm-up has ended."""
        path, merged = self.path / LADDER, self.manifest.get("merged")
        if not path.exists() and (self.settings.rungs == 1 or merged or not self.finished):
            return None
        with reading(path, _BY_XARRAY), reading_hdf5(path) as file:
            return LadderStatistics(**{name: values[()] for name, values in file.items()})

    def read_extra(self, name: str) -> dict[str, Any] | None:
        """Return a result that is kept beside the draws, or None if there is none of this name."""
        path = self.path / EXTRAS / f"{name}.json"
        with reading(path, "All else can still be read once it is removed."):
            return dict(json.loads(path.read_bytes())) if path.exists() else None

    def write_extra(self, name: str, value: dict[str, Any]) -> None:
        """Keep a result beside the draws. Raises OSError where the folder cannot be written."""
        (self.path / EXTRAS).mkdir(exist_ok=True)
        write_json(self.path / EXTRAS / f"{name}.json", value)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(path, ignore_errors=True)


class TemporaryRunFolder(RunFolder):
    """Is a run folder that is removed with this object. Its pickle holds its files."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, lazy=True)
        self.remove = weakref.finalize(self, _remove, path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        files = filter(Path.is_file, self.path.rglob("*"))
        return self._holding, ({file.relative_to(self.path): file.read_bytes() for file in files},)

    @classmethod
    def _holding(cls, files: Mapping[Path, bytes]) -> "TemporaryRunFolder":
        """Return a new temporary folder with these files."""
        folder = cls(Path(tempfile.mkdtemp(prefix="parddc-")))
        for name, content in files.items():
            (folder.path / name).parent.mkdir(parents=True, exist_ok=True)
            (folder.path / name).write_bytes(content)
        return folder
