"""Reads the Zarr store of draws, which may be damaged, half copied, or from a stranger.

Zarr would run any codec that the metadata name, and read padding or a lost chunk as draws. So only the
layout that parddc writes is accepted here, and every chunk is checked when the store is opened.

A *chunk* is a file with some rows of one array, for all chains, where a row is one draw of each. The last
chunk is filled up with *padding*: NaN, or 0. The metadata have checksums of each chunk's first rows.
"""

import json
import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8

from parddc.store.chunked.chunks import checksum, decode
from parddc.store.damage import damaged, reading
from parddc.support.memory import require
from parddc.support.words import plural, quoted

METADATA = "zarr.json"
GROWING = ("posterior", "sample_stats")  # the groups that a run appends to
MOST_CHUNK_BYTES = 2**27  # bounds the memory that a chunk's metadata can ask for

_KEY = re.compile(r"(posterior|sample_stats|prior)(/(?!\.\.?$)[^/\\\0]+)?")
_TYPES = ("float64", "int64", "bool", "string")
_NEEDED = (
    *(f"posterior/{name}" for name in ("draw", "m", "scale", "theta", "raw_theta", "parameter", "weights")),
    *(f"sample_stats/{name}" for name in ("draw", "loglik", "diverging", "failed_solves", "evaluations")),
)
# A store without checksums shows its padding only in arrays whose draws are never all NaN, or all 0.
_NEVER_BLANK = (
    *("m", "scale", "theta", "raw_theta", "weights", "locations", "scales", "transition_probabilities"),
    *("loglik", "lp"),
)
_INTACT = "The model and the data can still be read"


def folder_of(store: Path, key: str) -> Path:
    """Return an array's folder, whose name is UTF-8 whatever the locale."""
    return store / os.fsdecode(key.encode())


@dataclass(frozen=True)
class StoredArray:
    """Describes and reads one array of the store. It is chunked along `draw` alone."""

    folder: Path
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def described(cls, folder: Path, node: Mapping[str, Any]) -> "StoredArray":
        """Return the array that Zarr's metadata describe. Raise ValueError unless parddc could write them."""
        kind, codecs = node["data_type"], [codec["name"] for codec in node["codecs"]]
        if kind not in _TYPES or codecs != ["vlen-utf8" if kind == "string" else "bytes", "blosc"]:
            raise ValueError(f"{quoted(folder.name)} has the type {quoted(kind)} and codecs {quoted(codecs)}")
        axes, shape = tuple(node["dimension_names"]), tuple(node["shape"])
        chunks = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        fixed = [(n, chunk) for axis, n, chunk in zip(axes, shape, chunks, strict=True) if axis != "draw"]
        # Only `draw` may be cut into chunks, and a chunk's size is bounded unless it has just one row.
        if not (
            node["codecs"][0].get("configuration", {}) in ({}, {"endian": "little"})
            and node["chunk_key_encoding"] == {"name": "default", "configuration": {"separator": "."}}
            and not node.get("storage_transformers")
            and (axes == (folder.name,) or (axes[:2] == ("chain", "draw") and kind != "string"))
            and all(type(n) is int and n >= 0 for n in shape + chunks)
            and all(n == chunk for n, chunk in fixed)
            and 0 < math.prod(chunks) <= max(MOST_CHUNK_BYTES, math.prod(n for n, _ in fixed))
        ):
            raise ValueError(f"{quoted(folder.name)} has a layout that parddc does not write")
        return cls(folder, axes, shape, chunks, np.dtype(object if kind == "string" else kind))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def file(self, index: int) -> Path:
        """Return the file of the chunk with this number along `draw`."""
        return self.folder / ".".join(["c", *(str(index * (axis == "draw")) for axis in self.dimensions)])

    def chunk(self, index: int) -> np.ndarray:
        """Return one chunk, read-only and with its padding."""
        frame = self.file(index).read_bytes()
        if self.dtype == object:
            content = decode(frame, MOST_CHUNK_BYTES)
            if int.from_bytes(content[:4], "little") != self.shape[0] or len(content) < 4 * self.shape[0]:
                raise ValueError("it has the wrong number of names")
            return np.asarray(VLenUTF8().decode(content))
        content = decode(frame, self.dtype.itemsize * math.prod(self.chunk_shape))
        return np.frombuffer(content, self.dtype.newbyteorder("<")).reshape(self.chunk_shape)

    def read(
        self, chains: slice | np.ndarray = slice(None), rows: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        """Return some chains' draws at ascending `rows`. An array of one axis is returned whole."""
        if self.dimensions == ("draw",):
            return np.arange(self.shape[0])
        if self.ndim == 1:
            with reading(self.file(0), f"{_INTACT}."):
                return self.chunk(0).copy()
        numbers, within = np.divmod(np.arange(self.shape[1])[rows], self.chunk_shape[1])
        shape = (len(np.arange(self.shape[0])[chains]), len(numbers), *self.shape[2:])
        size = self.dtype.itemsize * math.prod(shape)
        require(size, f"The draws of {quoted(self.folder.name)}", "Read fewer of them, with xarray.open_zarr")
        values = np.empty(shape, self.dtype)
        for index, first, count in zip(*np.unique(numbers, True, return_counts=True), strict=True):
            wanted = slice(first, first + count)
            with reading(self.file(index), f"{_INTACT}."):
                values[:, wanted] = self.chunk(index)[chains][:, within[wanted]]
        return values

    def resized(self, rows: int) -> "StoredArray":
        """Return the array as if it ended after so many draws."""
        shape = (rows if axis == "draw" else n for axis, n in zip(self.dimensions, self.shape, strict=True))
        return replace(self, shape=tuple(shape))


def _written(name: str, chunk: np.ndarray, sums: Mapping[int, int] | None) -> int:
    """Return how many rows of `chunk` are draws, and not padding.

    `sums` maps a number of rows to the checksum of so many first rows. It is None in a store without
    checksums, where the draws end at the last row that is not blank. Raises ValueError if the chunk is full
    but matches no checksum of its full length.
    """
    if sums is None and name not in _NEVER_BLANK:
        return chunk.shape[1]
    latest_first = sorted((sums or {}).items(), reverse=True)
    n = next((n for n, value in latest_first if checksum(chunk[:, :n]) == value), 0)
    if n == chunk.shape[1]:
        return n
    blank = np.isnan(chunk) if chunk.dtype.kind == "f" else chunk == 0
    filled = np.flatnonzero(~blank.swapaxes(0, 1).reshape(chunk.shape[1], -1).all(axis=1))
    if sums is None:
        return int(filled.max(initial=-1)) + 1
    if chunk.shape[1] - 1 in filled:  # so it is no earlier state of this chunk
        raise ValueError("it differs from what was written")
    return n


def _whole_rows(array: StoredArray, marks: Sequence[tuple[int, int]] | None, rows: int) -> tuple[int, Any]:
    """Return how many of an array's first `rows` are whole, and the error if a file cannot be read.

    `marks` are pairs of a row at which an append ended and the checksum of its chunk up to there.
    """
    step = array.chunk_shape[1]
    for first in range(0, rows, step):
        stop = min(first + step, array.shape[1])
        sums = None if marks is None else {end - first: value for end, value in marks if first < end <= stop}
        try:
            chunk = array.chunk(first // step)[:, : stop - first]
            written = first + _written(array.folder.name, chunk, sums)
        except (OSError, ValueError) as error:
            return first, error
        if written < min(stop, rows):
            return written, None
    return rows, None


def _described(path: Path) -> tuple[dict[str, StoredArray], dict[str, list[tuple[int, int]]]]:
    """Return the arrays that the store's metadata list, and the checksums of each, after checking both.

    The checksums are pairs of a row at which an append ended and the checksum of its chunk up to there.
    """
    with reading(path / METADATA, f"{_INTACT}."):
        root, arrays = json.loads((path / METADATA).read_bytes()), {}
        for key, node in root["consolidated_metadata"]["metadata"].items():
            if not _KEY.fullmatch(key):
                raise ValueError(f"it lists {quoted(key)}, which parddc does not write")
            if "/" in key:
                arrays[key] = StoredArray.described(folder_of(path, key), node)
        if absent := [key for key in _NEEDED if key not in arrays]:
            raise ValueError(f"it does not list {absent[0]}")
        sizes: dict[tuple[bool, str], int] = {}
        for key, array in arrays.items():
            for axis, n in zip(array.dimensions, array.shape, strict=True):
                if sizes.setdefault((key.startswith("prior/"), axis), n) != n:
                    raise ValueError(f"its arrays disagree about the length of {quoted(axis)}")
        marks = root["attributes"].get("checksums")
        checked = [key for key, array in arrays.items() if array.ndim > 1 and marks is not None]
        return arrays, {key: [(int(end), int(value)) for end, value in marks[key]] for key in checked}


def read_arrays(path: Path) -> dict[str, StoredArray]:
    """Return the arrays by "group/name", cut to the draws that all hold. Later appends do not show.

    If some chunks lack draws that the metadata list, there is a warning, and the draws are cut short; those
    of the prior are dropped. A chunk that cannot be read, or a loss of all the posterior's draws, is an
    error.
    """
    arrays, marks = _described(path)
    for array in arrays.values():
        if array.ndim == 1:
            array.read()
    for groups in (GROWING, ("prior",)):
        own = {key: array for key, array in arrays.items() if key.partition("/")[0] in groups}
        listed = rows = max((array.shape[1] for array in own.values() if array.ndim > 1), default=0)
        for key, array in own.items():
            if array.ndim > 1:
                whole_rows, failure = _whole_rows(array, marks.get(key), rows)
                if whole_rows < rows:
                    rows, error = whole_rows, failure
                    file = array.file(rows // array.chunk_shape[1])
        if rows == listed:
            continue
        whole = f"the first {plural(rows, 'draw')} a chain" if groups == GROWING else "the posterior"
        if error or (groups == GROWING and not rows):
            by_xarray = "the other arrays"
            if rows or groups != GROWING:
                by_xarray += f" and {whole}"
            cause = error or ValueError("it does not hold the draws that the store lists")
            raise damaged(file, cause, f"{_INTACT}, and xarray reads {by_xarray}.")
        logging.getLogger("parddc").warning(
            "%s lacks draws that the store lists, as when a run is copied while it writes. Only %s will be "
            "read. Copy the whole folder again for the rest.",
            file,
            whole,
        )
        for key, array in own.items():
            if groups == GROWING:
                arrays[key] = array.resized(rows)
            else:
                del arrays[key]
    return arrays
