"""Writes lists of names into a MAT file, as MATLAB itself does.

SciPy stores text as UTF-8 with its length in letters. Octave reads that many bytes, and so cuts the end off
any name that is not ASCII. All three programs read UTF-16.
"""

import struct
import sys
from collections.abc import Sequence

# The codes of the version 5 format: types of data, and then classes of arrays.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_UTF16 = 17
_UTF32 = 18
_CELL = 1
_CHAR = 4


def _element(kind: int, content: bytes) -> bytes:
    """Return a data element: its type and length, and its content padded to eight bytes."""
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def _row(kind: int, length: int, variable: str, content: bytes) -> bytes:
    """Return an array of one row, of this class and length, under the name `variable`."""
    flags, shape = struct.pack("=II", kind, 0), struct.pack("=ii", 1, length)
    header = _element(_UINT32, flags) + _element(_INT32, shape) + _element(_INT8, variable.encode())
    return _element(_MATRIX, header + content)


def _text(name: str) -> bytes:
    kind, bits = (_UTF16, 16) if max(name) <= "\uffff" else (_UTF32, 32)  # one unit a letter
    return _row(_CHAR, len(name), "", _element(kind, name.encode(f"utf-{bits}-{sys.byteorder[0]}e")))


def cell_array(variable: str, names: Sequence[str]) -> bytes:
    """Return a variable that holds `names`, to append to a version 5 file written on this machine."""
    return _row(_CELL, len(names), variable, b"".join(map(_text, names)))
