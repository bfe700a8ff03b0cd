"""Named arrays from NPZ, HDF5 and MAT files, as their authors' programs show them.

A value is an array, a sparse matrix, an array of objects (a MATLAB cell) or a dictionary (a group or struct).
It is loaded only when asked for, so a file may also hold what cannot be read.
Sizes are checked before loading, since a small compressed file can hold a huge array.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import h5py
import numpy as np
from scipy import sparse

from parddc.data.files import MAX_FILE_BYTES, check_size, first_bytes, reading
from parddc.errors import InputError

_MAT_COMPRESSED = 15  # the data type miCOMPRESSED of the MAT format
_SPARSE_PARTS = ("data", "indices", "indptr")
_REMEDY = "Store transitions as sparse matrices, or use fewer states."
_MATLAB_OBJECT = "is an object that only MATLAB can read. Save numbers as arrays, and names with cellstr."
_PLAIN_ARRAYS = (
    "Save it again with plain arrays, since pickled objects could run code. A CSR matrix goes in as "
    "transitions_0_data, _indices and _indptr."
)


class Entry(NamedTuple):
    """A value in a file. A group or struct also has members."""

    load: Callable[[], Any]
    members: Callable[[], Mapping[str, "Entry"]] = dict


class ArrayFile(NamedTuple):
    """A file's entries by name. MATLAB's arrays have two axes or more, and no last axis of length one."""

    entries: Mapping[str, Entry]
    matlab: bool


class _Budget:
    """Counts the bytes loaded from one file, and refuses to pass the limit."""

    def __init__(self, path: Path) -> None:
        self.path, self.used = path, 0

    def spend(self, size: int) -> None:
        self.used += size
        check_size(self.path, self.used, MAX_FILE_BYTES, 3 * self.used, _REMEDY)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _compressed(kind: type, parts: list[np.ndarray], rows: int | None = None) -> sparse.csr_array:
    """Return a sparse matrix from its entries, indices and pointers. It is square unless `rows` is given."""
    data, indices, indptr = parts
    shape = (rows or len(indptr) - 1, len(indptr) - 1)
    matrix = kind((data.astype(float), indices.astype(np.int64), indptr.astype(np.int64)), shape=shape)
    matrix.check_format(full_check=True)  # SciPy would follow an index that is out of range
    return matrix


def _sparse_group(group: h5py.Group, budget: _Budget) -> sparse.csr_array | None:
    """Return the sparse matrix that a group holds, or None if it holds none.

    The layout is MATLAB's, or SciPy's as AnnData and h5sparse store it.
    """

    def parts(*names: str) -> list[np.ndarray]:
        return [np.ravel(_from_hdf5(group[name], budget) if name in group else []) for name in names]

    if "MATLAB_sparse" in group.attrs:
        return _compressed(sparse.csc_array, parts("data", "ir", "jc"), int(group.attrs["MATLAB_sparse"]))
    if not set(_SPARSE_PARTS) <= set(group):
        return None
    marks = [group.attrs[key] for key in ("format", "encoding-type", "h5sparse_format") if key in group.attrs]
    layout = _text(marks[0] if marks else group["format"][()] if "format" in group else "")[:3]
    if layout not in ("csr", "csc"):
        raise InputError(
            f'{budget.path}: the sparse matrix {group.name} needs an attribute format, "csr" or "csc", '
            "to tell its rows from its columns."
        )
    return _compressed(sparse.csr_array if layout == "csr" else sparse.csc_array, parts(*_SPARSE_PARTS))


def _from_hdf5(node: h5py.Group | h5py.Dataset, budget: _Budget) -> Any:
    """Load a group or a data set. One that MATLAB wrote is converted by its class."""
    if isinstance(node, h5py.Group):
        matrix = _sparse_group(node, budget)
        return {name: _from_hdf5(child, budget) for name, child in node.items()} if matrix is None else matrix
    budget.spend(node.size * max(node.dtype.itemsize, 8))
    kind = _text(node.attrs.get("MATLAB_class", ""))
    if not kind:
        return np.array(node.asstr()[()], dtype=str) if h5py.check_string_dtype(node.dtype) else node[()]
    if "MATLAB_object_decode" in node.attrs:
        raise InputError(f"{budget.path}: {node.name} {_MATLAB_OBJECT}")
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    array = node[()].T  # MATLAB writes its axes in reverse
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
    if kind != "cell":
        return array
    cells = np.empty(array.shape, dtype=object)
    for index in np.ndindex(array.shape):
        cells[index] = _from_hdf5(node.file[array[index]], budget)
    return cells


def _hdf5_entries(group: h5py.Group, budget: _Budget) -> dict[str, Entry]:
    """List a group's attributes and members, without loading them."""
    attributes = () if "MATLAB_class" in group.attrs else group.attrs
    entries = {name: Entry(partial(group.attrs.get, name)) for name in attributes}
    for name, node in group.items():
        if name[0] != "#" and node is not None:
            members = partial(_hdf5_entries, node, budget) if isinstance(node, h5py.Group) else dict
            entries[name] = Entry(partial(_from_hdf5, node, budget), members)
    return entries


def _mat_entry(read: Callable[[], Any], name: str, path: Path) -> Entry:
    """Return the entry for a variable or a struct's field of a MAT file, which `read` loads."""
    from scipy.io.matlab import MatlabOpaque

    def is_struct(value: Any) -> bool:
        return type(value) is np.ndarray and bool(value.dtype.names)

    def members() -> dict[str, Entry]:
        value = read()
        fields = value.dtype.names if is_struct(value) and value.size == 1 else ()
        return {field: _mat_entry(value[field].item, f"{name}.{field}", path) for field in fields}

    def load() -> Any:
        value = read()
        if isinstance(value, MatlabOpaque):
            raise InputError(f"{path}: {name} {_MATLAB_OBJECT}")
        if is_struct(value) and value.size != 1:
            raise InputError(
                f"{path}: {name} is an array of {value.size} structs. Save one struct of arrays."
            )
        return {field: entry.load() for field, entry in members().items()} if is_struct(value) else value

    return Entry(load, members)


def _npz_entries(stream: BinaryIO, budget: _Budget) -> dict[str, Entry]:
    """List an NPZ file's arrays. NAME_data, NAME_indices and NAME_indptr make one CSR matrix, NAME."""
    archive = np.load(stream, allow_pickle=False)

    def load(name: str) -> np.ndarray:
        budget.spend(archive.zip.getinfo(f"{name}.npy").file_size)
        return archive[name]

    def load_sparse(name: str) -> sparse.csr_array:
        return _compressed(sparse.csr_array, [load(f"{name}_{part}") for part in _SPARSE_PARTS])

    loaders: dict[str, Callable[[], Any]] = {name: partial(load, name) for name in archive}
    for name in [name.removesuffix("_indptr") for name in loaders if name.endswith("_indptr")]:
        for part in _SPARSE_PARTS:
            loaders.pop(f"{name}_{part}", None)
        loaders[name] = partial(load_sparse, name)
    return {name: Entry(load) for name, load in loaders.items()}


def _unpacked_bytes(variable: BytesIO) -> int:
    """Return the size of a MAT file's only variable, which a compressed one states in its first bytes."""
    # After the file's header of 128 bytes, whose last two give the byte order, comes the variable's tag: its
    # type and its size, in four bytes each.
    start = bytes(variable.getbuffer()[:1024])
    order: Literal["little", "big"] = "little" if start[126:128] == b"IM" else "big"
    tag = start[128:136]
    if int.from_bytes(tag[:4], order) == _MAT_COMPRESSED:
        tag = zlib.decompressobj().decompress(start[136:], 8)
    return int.from_bytes(tag[4:], order)


def _mat_entries(path: Path, budget: _Budget) -> dict[str, Entry]:
    """List the variables of a MAT file of a version before 7.3, which is no HDF5 file."""
    from scipy.io.matlab import loadmat, varmats_from_mat

    def read(variable: BytesIO) -> Any:
        budget.spend(_unpacked_bytes(variable))
        return next(value for name, value in loadmat(variable).items() if not name.startswith("__"))

    entries = {}
    with path.open("rb") as file:
        for name, variable in varmats_from_mat(file):
            value = cache(partial(read, variable))
            if name == "None" and "s0" in (value().dtype.names or ()):  # SciPy's name for any object
                name = _text(value()["s0"].item())
            if name:  # the objects' contents have none
                entries[name] = _mat_entry(value, name, path)
    return entries


@contextmanager
def open_arrays(path: Path) -> Iterator[ArrayFile]:
    """Yield the entries of a file, whose first bytes tell its format. Load them within the block."""
    start, budget = first_bytes(path), _Budget(path)
    size = path.stat().st_size
    check_size(path, size, MAX_FILE_BYTES, 3 * size, _REMEDY)
    if start.startswith(b"PK"):
        with reading(path, "an NPZ file", _PLAIN_ARRAYS), path.open("rb") as stream:
            yield ArrayFile(_npz_entries(stream, budget), False)
    elif h5py.is_hdf5(path) or start.startswith(b"\x89HDF"):
        # Locks fail on some cluster file systems, and nothing is written.
        with reading(path, "an HDF5 file"), h5py.File(path, "r", locking=False) as file:
            yield ArrayFile(_hdf5_entries(file, budget), start.startswith(b"MATLAB"))
    elif start.startswith(b"MATLAB") or start[126:128] in (b"IM", b"MI"):
        with reading(path, "a MAT file"):
            yield ArrayFile(_mat_entries(path, budget), True)
    else:
        raise InputError(
            f"{path} is no NPZ, HDF5 or MAT file. Write one with numpy.savez, h5py or MATLAB's save "
            "(in Octave, save -v7)."
        )
