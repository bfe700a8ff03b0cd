"""Writes the Zarr store of draws.

Zarr replaces one file at a time, so an append to many arrays is not atomic. Here the consolidated metadata,
a single file, is the record of what has been written: chunks go first, and it follows with the new shapes.
Any reader that uses it, as xarray and Zarr do by default, sees only whole rows, whenever it looks.

A copy may pair that record with older chunks. So it also has checksums of each chunk's first rows, as they
stood at the chunk's end and after each recent append.

A *row* is one draw of every chain, and a *block* is some rows of all arrays.
"""

import json
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parddc.store.chunked import chunks
from parddc.store.chunked.arrays import GROWING, METADATA, MOST_CHUNK_BYTES, StoredArray, folder_of
from parddc.support.atomic import write_atomically

Block = dict[str, np.ndarray]  # arrays (chain, draw, ...) by "group/name"

# The axes of an array after (chain, draw), by its name
AXES = {
    "theta": ("parameter",),
    "raw_theta": ("parameter",),
    "weights": ("component",),
    "scales": ("component",),
    "locations": ("component", "choice"),
    "transition_probabilities": ("transition",),
}
CHUNK_BYTES = 2**18  # small, since the last chunk is written again at each append
LEAST_CHUNK_DRAWS = 4096  # over all chains: a million draws need at most 250 files an array
MANY_CHAINS = 64  # then all arrays have chunks of the same rows, which workers can `pack`
# Bounds on those rows. With few, rank 0 would spend more on handling each chain's block than on its bytes.
LEAST_PACKED_ROWS = 128
MOST_PACKED_ROWS = 512
_RECENT_APPENDS = 32  # whose checksums are kept even if they end within a chunk
_FILES_AT_ONCE = 16  # so that the disk has one to take while the next is handed over
_GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}


class Packed(NamedTuple):
    """Holds one chain's compressed part of one chunk of each array, in the order of the arrays' names."""

    rows: int
    blocks: list[bytes]
    checksums: list[int]


def joined(blocks: Sequence[Block], axis: int) -> Block:
    """Return several blocks as one, joined along their chains (axis 0) or their draws (axis 1)."""
    return {name: np.concatenate([block[name] for block in blocks], axis=axis) for name in blocks[0]}


def pack(block: Block, chain: int, rows: int) -> list[Packed]:
    """Compress one chain's block, which begins a chunk, into its parts of chunks of so many `rows`."""
    count, packed = next(iter(block.values())).shape[1], []
    for first in range(0, count, rows):
        own = Packed(min(count - first, rows), [], [])
        packed.append(own)
        for _, values in sorted(block.items()):
            chunk = chunks.padding((1, rows, *values.shape[2:]), values.dtype)
            chunk[:, : own.rows] = values[:, first : first + own.rows]
            own.blocks.append(chunks.compress(chunk))
            own.checksums.append(chunks.checksum(chunk[:, : own.rows], chain))
    return packed


def _draw_bytes(like: np.ndarray) -> int:
    return like.itemsize * math.prod(like.shape[2:])


def _chunk_rows(like: np.ndarray, widest: int, planned: int) -> int:
    """Return the rows of a chunk of an array like this, if the widest array has `widest` bytes a draw.

    A chunk is padded to its full size, so many chains get short chunks if few draws a chain are `planned`.
    """
    chains, draw_bytes = len(like), _draw_bytes(like)
    draws = max(CHUNK_BYTES // draw_bytes, LEAST_CHUNK_DRAWS)
    if chains >= MANY_CHAINS:
        fitting = min(MOST_CHUNK_BYTES // chains, chunks.MOST_JOINED_BYTES) // widest
        draws = chains * min(max(min(fitting, planned), LEAST_PACKED_ROWS), MOST_PACKED_ROWS)
    return max(1, min(draws, MOST_CHUNK_BYTES // draw_bytes) // chains)


def _chain_bytes(array: StoredArray) -> int:
    return array.dtype.itemsize * math.prod(array.chunk_shape[1:])


class StoreWriter:
    """Appends to a store, which it makes if there is none. One that exists needs a `rewind` first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._nodes: dict[str, dict[str, Any]] = {}
        self._checksums: dict[str, list[list[int]]] = {}  # by array: the end of some rows, and their sum
        if (path / METADATA).exists():
            root = json.loads((path / METADATA).read_bytes())
            self._nodes = root["consolidated_metadata"]["metadata"]
            self._checksums = root["attributes"].get("checksums", {})

    @property
    def rows(self) -> int:
        """Return the draws a chain that readers see."""
        return int(self._nodes["posterior/draw"]["shape"][0])

    @property
    def prior_rows(self) -> int:
        """Return the number of draws from the prior that readers see."""
        return int(self._nodes["prior/draw"]["shape"][0]) if "prior" in self._nodes else 0

    def _array(self, key: str) -> StoredArray:
        return StoredArray.described(folder_of(self.path, key), self._nodes[key])

    def arrays(self) -> dict[str, StoredArray]:
        """Return all arrays that readers see, by "group/name"."""
        return {key: self._array(key) for key in self._nodes if "/" in key}

    def _of_draws(self, groups: Sequence[str]) -> dict[str, StoredArray]:
        """Return the arrays of draws in these groups, in the order of their names."""
        keys = (key for key, node in self._nodes.items() if len(node.get("shape", ())) > 1)
        return {key: self._array(key) for key in sorted(keys) if key.partition("/")[0] in groups}

    @property
    def packed_rows(self) -> int:
        """Return the rows of a chunk if `pack` can make the chunks of all growing arrays, and otherwise 0."""
        arrays = self._of_draws(GROWING).values()
        rows = {array.chunk_shape[1] for array in arrays}
        if len(rows) == 1 and max(map(_chain_bytes, arrays)) <= chunks.MOST_JOINED_BYTES:
            return rows.pop()
        return 0

    def define(
        self, block: Block, labels: Mapping[str, Sequence[str]], planned: int = MOST_PACKED_ROWS
    ) -> None:
        """Make the groups of `block` anew, without rows, for arrays like those.

        `labels` are by axis. The `planned` draws a chain only guide the size of the chunks.
        """
        widest = max(map(_draw_bytes, block.values()))
        for group in dict.fromkeys(key.partition("/")[0] for key in block):
            if self.forget(group):
                self._publish()
            shutil.rmtree(self.path / group, ignore_errors=True)
            (self.path / group).mkdir(parents=True)
            _write_metadata(self.path / group, _GROUP)
            self._nodes[group] = _GROUP
            sizes: dict[str, int] = {}
            for key, like in block.items():
                if key.startswith(f"{group}/"):
                    chains, _, *rest = like.shape
                    axes = ("chain", "draw", *AXES.get(key.partition("/")[2], ()))
                    sizes |= dict(zip(axes, like.shape, strict=True))
                    rows = _chunk_rows(like, widest, planned)
                    self._create(key, like.dtype, (chains, 0, *rest), (chains, rows, *rest), axes)
                    self._checksums[key] = []
            del sizes["draw"]
            self._create(f"{group}/draw", np.int64, (0,), (CHUNK_BYTES // 8,), ("draw",))
            for axis, size in sizes.items():
                dtype, values = (str, labels[axis]) if axis in labels else (np.int64, range(size))
                self._create(f"{group}/{axis}", dtype, (size,), (size,), (axis,))[:] = np.array(values)
                self._sync(f"{group}/{axis}/c.0")

    def forget(self, group: str) -> bool:
        """Leave a group out of what readers are next shown, and say whether there was one."""
        known = group in self._nodes
        self._nodes = {key: node for key, node in self._nodes.items() if key.partition("/")[0] != group}
        self._checksums = {key: marks for key, marks in self._checksums.items() if key in self._nodes}
        return known

    def write(self, block: Block, start: int) -> None:
        """Write `block` from row `start` on, then show readers that its groups end with it."""
        stop = start + next(iter(block.values())).shape[1]
        for key, values in block.items():
            # Zarr's own writer gives a file its name before the disk has it, so a crash could empty it.
            array = self._array(key)
            rows = array.chunk_shape[1]
            for first in range(start - start % rows, stop if stop > start else 0, rows):
                chunk = chunks.padding(array.chunk_shape, array.dtype)
                # The chunk's rows from `low` to `high` are new, and those before are kept.
                low, high = max(first, start) - first, min(stop - first, rows)
                if low:
                    chunk[:, :low] = array.chunk(first // rows)[:, :low]
                chunk[:, low:high] = values[:, first + low - start : first + high - start]
                write_atomically(array.file(first // rows), chunks.BLOSC.encode(chunk))
                self._checksums[key].append([first + high, chunks.checksum(chunk[:, :high])])
        self._set_rows(list(dict.fromkeys(key.partition("/")[0] for key in block)), start, stop)

    def write_packed(self, by_chain: Sequence[Sequence[Packed]]) -> None:
        """Append chunks that the workers have compressed. `by_chain` has each chain's parts, one a chunk.

        The store must end with a full chunk, and all chains must bring the same number of rows.
        """
        start = stop = self.rows
        arrays, rows, writes = self._of_draws(GROWING), self.packed_rows, []
        assert start % rows == 0
        with ThreadPoolExecutor(_FILES_AT_ONCE) as threads:
            for parts in zip(*by_chain, strict=True):
                index, stop = stop // rows, stop + parts[0].rows
                blocks = zip(*(part.blocks for part in parts), strict=True)
                sums = zip(*(part.checksums for part in parts), strict=True)
                for (key, array), own, checksums in zip(arrays.items(), blocks, sums, strict=True):
                    frame = chunks.join(own, array.dtype.itemsize, _chain_bytes(array))
                    writes.append(threads.submit(write_atomically, array.file(index), frame))
                    self._checksums[key].append([stop, sum(checksums)])
        for write in writes:
            write.result()
        self._set_rows(GROWING, start, stop)

    def rewind(self, rows: int) -> None:
        """Go back to the first `rows` draws a chain, which must be whole, and record any lacking checksum."""
        for key, array in self._of_draws((*GROWING, "prior")).items():
            stop, step = array.shape[1] if key.startswith("prior/") else rows, array.chunk_shape[1]
            marks = {end: value for end, value in self._checksums.get(key, ()) if end <= stop}
            for first in range(0, stop, step):
                if (end := min(first + step, stop)) not in marks:
                    marks[end] = chunks.checksum(array.chunk(first // step)[:, : end - first])
            self._checksums[key] = sorted(map(list, marks.items()))
        self._set_rows(GROWING, 0, rows)

    def _create(self, key: str, dtype: Any, shape: Any, chunk_shape: Any, axes: Sequence[str]) -> Any:
        """Make an empty array with Zarr, note its metadata, and return it."""
        import zarr  # only new arrays need it
        from zarr.codecs import BloscCodec
        from zarr.storage import LocalStore

        array = zarr.create_array(
            LocalStore(folder_of(self.path, key)),
            dtype=dtype,
            shape=shape,
            chunks=chunk_shape,
            dimension_names=axes,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
            compressors=BloscCodec(cname=chunks.BLOSC.cname, clevel=chunks.BLOSC.clevel),
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
        )
        self._nodes[key] = json.loads((folder_of(self.path, key) / METADATA).read_bytes())
        return array

    def _set_rows(self, groups: Sequence[str], start: int, stop: int) -> None:
        """End these groups at row `stop`, and show them to readers.

        It writes the coordinate `draw` from row `start` on, and drops older checksums that end within a
        chunk.
        """
        for group in filter(self._nodes.__contains__, groups):
            numbers = self._array(f"{group}/draw")
            step = numbers.chunk_shape[0]
            for first in range(start - start % step, stop, step):
                chunk = np.arange(first, first + step, dtype="<i8")
                write_atomically(numbers.file(first // step), chunks.BLOSC.encode(chunk))
        for key, node in self._nodes.items():
            if key.partition("/")[0] in groups and "draw" in node.get("dimension_names", ()):
                node["shape"][node["dimension_names"].index("draw")] = stop
                _write_metadata(folder_of(self.path, key), node)
                if marks := self._checksums.get(key):
                    step = node["chunk_grid"]["configuration"]["chunk_shape"][1]
                    marks[:-_RECENT_APPENDS] = [m for m in marks[:-_RECENT_APPENDS] if m[0] % step == 0]
        self._publish()

    def _publish(self) -> None:
        """Replace the consolidated metadata, which shows readers all that has been written so far."""
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self._nodes}
        own = {"attributes": {"checksums": self._checksums}, "consolidated_metadata": consolidated}
        _write_metadata(self.path, _GROUP | own, durable=True)

    def _sync(self, name: str) -> None:
        """Wait until a file that Zarr has written has reached the disk."""
        with (self.path / name).open("rb") as file:
            os.fsync(file.fileno())


def _write_metadata(folder: Path, node: Mapping[str, Any], durable: bool = False) -> None:
    write_atomically(folder / METADATA, json.dumps(node).encode(), durable=durable)
