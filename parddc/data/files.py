"""What every input file needs: that it exists, is of a size to load, and is decoded as it was saved."""

import codecs
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parddc.errors import InputError
from parddc.support.words import memory, quoted, suggest

MAX_FILE_BYTES = 8 * 10**9
# The letter in Windows-1252 of each byte that Python escapes as not being UTF-8
_WINDOWS = {chr(0xDC00 + b): bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def beside(folder: Path, name: object, place: str) -> Path:
    """Return the path that a specification in `folder` means by `name`."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{place} must be a path in quotes, but it is {quoted(name)}.")
    if any(character < " " for character in name):
        raise InputError(
            f"{place} is {quoted(name)}: between double quotes a backslash starts an escape such as \\t. "
            "Write the path with forward slashes."
        )
    path = folder / (Path(name).expanduser() if name.startswith("~/") else name)
    windows = folder / name.replace("\\", "/")
    return windows if not path.exists() and windows.exists() else path


def check_size(path: Path | str, size: int, limit: int, needed: float, remedy: str) -> None:
    """Refuse `size` bytes of content past `limit`; loading takes about `needed` bytes."""
    if size > limit:
        raise InputError(
            f"{path} holds {memory(size)}, past the limit of {memory(limit)}: reading it would "
            f"need about {memory(needed)} of memory. {remedy}"
        )


def first_bytes(path: Path, name: str = "") -> bytes:
    """Return the start of a file, or refuse one that is missing, unreadable or empty."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is {'a folder' if path.is_dir() else 'a device or pipe'}, not a file.")
        with path.open("rb") as file:
            start = file.read(1024)
    except FileNotFoundError:
        alike = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        hint = f" {suggest(path.name, alike)}" if alike else ""
        raise InputError(f"{path} does not exist.{hint}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not start:
        raise InputError(f"{name or path} is empty.")
    return start


@contextmanager
def reading(path: Path | str, kind: str, remedy: str = "Save it again.") -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file, or its absence, into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"{path} is {kind}, which needs the package {error.name}. Install parddc with its extra "
            "`formats`, as in pip install '.[formats]' from its folder."
        ) from None
    except Exception as error:
        cause = quoted(str(error).strip() or type(error).__name__)
        raise InputError(f"{path} cannot be read as {kind}: {cause}. {remedy}") from None


def _shown_encoding(start: bytes) -> str:
    """Return the encoding that a byte-order mark shows, or the zero in every other byte of UTF-16."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return json.detect_encoding(start)  # which serves any text, but looks at the first letter alone


def read_utf8(path: Path, name: str, encoding: str | None = None) -> tuple[bytes, bool]:
    """Return a text file as UTF-8 with Unix line ends, and whether it was assumed to be Windows-1252."""
    raw = path.read_bytes()
    if (shown := _shown_encoding(raw[:400])) != "utf-8":
        encoding = None if shown == "utf-8-sig" else shown
    with reading(name, "text", "Save it as UTF-8."):
        text = raw.decode(encoding) if encoding else raw.decode(errors="surrogateescape")
    assumed = not encoding and len(text.encode(errors="ignore")) < len(raw)
    if assumed:  # byte by byte, since a file that was joined or edited may hold UTF-8 too
        for escaped, letter in _WINDOWS.items():
            text = text.replace(escaped, letter)
    return text.encode().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n"), assumed
