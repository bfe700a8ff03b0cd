"""Encodes and decodes a chunk of the store: some rows of one array, for all chains, as a Blosc frame.

A frame is a header, the offsets of its blocks, and the blocks, each compressed by itself. With one block a
chain, every worker can compress its own draws, and rank 0 only has to `join` them.

That is why frames are built by hand. For draws of 689 bytes from 512 chains, rank 0 spent 0.2 µs of CPU time
on each, against 1.0 µs if it compressed them itself with numcodecs and 2.8 µs with Zarr's writer. From 64
chains it spent 0.7, 1.5 and 2.0 µs. A sweep of that model took 400 µs, so 512 ranks would make draws faster
than either library could store them, and all would wait for rank 0.
"""

import struct
import zlib
from collections.abc import Sequence

import numpy as np
from numcodecs import Blosc

BLOSC = Blosc("lz4", clevel=1)
MOST_JOINED_BYTES = 2**20  # of one chain; Blosc cuts anything longer into several blocks

_HEADER = struct.Struct("<4B3I")  # two versions, flags, item size; bytes in all, in a block, and compressed
# Workers have the time for zstd, which saves a third of the bytes. A frame names its own compressor.
_ONE_BLOCK = Blosc("zstd", clevel=3, blocksize=MOST_JOINED_BYTES)
_FLAGS = 0x01 | 0x10 | 0x80  # bytes are shuffled, a block is one stream, and that is zstd's


def padding(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Return a chunk to which nothing has been written: NaN if it holds floats, and otherwise 0."""
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype.newbyteorder("<"))


def decode(frame: bytes, most_bytes: int) -> bytes:
    """Return a frame's content. Raise ValueError if it is damaged, or would exceed `most_bytes`.

    The header is checked first, since Blosc believes it and would read past the end of a file that was cut
    short.
    """
    if len(frame) < _HEADER.size:
        raise ValueError("it was cut short, or is no chunk")
    *_, content_bytes, _, frame_bytes = _HEADER.unpack_from(frame)
    if frame_bytes != len(frame):
        raise ValueError("it was cut short, or is no chunk")
    if not 0 < content_bytes <= most_bytes:
        raise ValueError("it has the wrong size")
    try:
        return bytes(BLOSC.decode(frame))
    except RuntimeError:
        raise ValueError("it cannot be unpacked") from None


def checksum(rows: np.ndarray, first_chain: int = 0) -> int:
    """Return the checksum of rows (chain, draw, ...). It is a sum over chains, so workers can share it."""
    return sum(zlib.crc32(own.data, chain) for chain, own in enumerate(rows, first_chain))


def compress(own: np.ndarray) -> bytes:
    """Return one chain's part of a chunk, compressed as a block for `join`."""
    frame = _ONE_BLOCK.encode(own)
    if frame[2] == _FLAGS:
        return bytes(frame[_HEADER.size + 4 :])  # without the header and the one block's offset
    # Blosc found nothing to save. A stream that has the block's full length is read as it stands.
    return struct.pack("<I", own.nbytes) + own.reshape(-1, 1).view(np.uint8).T.tobytes()


def join(blocks: Sequence[bytes], itemsize: int, block_bytes: int) -> bytes:
    """Return the frame that holds `blocks`, each of which unpacks to `block_bytes`."""
    offsets = np.cumsum([_HEADER.size + 4 * len(blocks), *map(len, blocks)])
    sizes = (block_bytes * len(blocks), block_bytes, offsets[-1])
    header = _HEADER.pack(2, 1, _FLAGS, itemsize, *sizes)
    return b"".join([header, offsets[:-1].astype("<u4").tobytes(), *blocks])
