"""Writes files that are either whole or absent, whenever the writer dies, and reads HDF5 files safely."""

import io
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

PARTIAL = ".partial"  # Zarr's suffix for a file that is being written, and so ours too


def is_partial(path: Path) -> bool:
    """Return whether a file has the temporary name of one that its writer has not finished."""
    return bool(path.suffix == PARTIAL and re.search(r"\.[0-9a-f]{32}$", path.stem))


def write_atomically(path: Path, content: bytes | memoryview, durable: bool = True) -> None:
    """Replace `path` by `content`, in one step. A `durable` file has reached the disk by then."""
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        if temporary.exists():
            temporary.unlink()
        raise


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{value!r} cannot be stored as JSON")


def as_json(value: Any) -> str:
    """Return `value` as JSON text, with NumPy's numbers and arrays as plain ones."""
    return json.dumps(value, indent=1, default=_plain)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, as_json(value).encode())


@contextmanager
def writing_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield an HDF5 file in memory, which replaces `path` when the block ends.

    The library itself does not survive a full disk, so it never writes to one.
    """
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        yield file
    write_atomically(path, image.getbuffer())


def _check_plain(file: h5py.File, most_bytes: int) -> None:
    """Raise ValueError unless an HDF5 file holds only plain arrays, of at most `most_bytes` each.

    The format can also refer to other files, and load a filter's code from a plug-in.
    """
    groups, seen = [file], {file.id}
    for group in groups:
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise ValueError(f"{name!r} is a link")
            if isinstance(node := group[name], h5py.Dataset):
                made = node.id.get_create_plist()
                filters = {made.get_filter(i)[0] for i in range(made.get_nfilters())}
                if filters - {h5py.h5z.FILTER_FLETCHER32} or node.external or node.is_virtual:
                    raise ValueError(f"{name!r} is stored in a way that parddc does not use")
                if node.nbytes > most_bytes:
                    raise ValueError(f"{name!r} is larger than the file")
            elif node.id not in seen:
                seen.add(node.id)
                groups.append(node)


@contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield an HDF5 file of plain arrays. It is read whole, so it needs no lock, which some clusters lack."""
    image = path.read_bytes()
    with h5py.File(io.BytesIO(image), "r") as file:
        _check_plain(file, len(image))
        yield file
