"""A file of data, and how a compressed one or an archive's is unpacked within the limit on a file's size."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from parddc.data import files
from parddc.data.keys import DataKeys
from parddc.data.sources.table import pick
from parddc.support.words import quoted

_REMEDY = "Keep only the columns that the model needs, or sum the rows into counts by state and choice."
_DATA_ENDINGS = {"csv", "tsv", "dta", "parquet", "feather", "xlsx", "xls", "sav", "sas7bdat", "rds", "rdata"}
_NOTES = ("readme", "licen", "codebook")
_BLOCK_BYTES = 2**22


class DataFile(NamedTuple):
    """A file, and what the user wants of it."""

    name: str  # for messages
    path: Path
    wanted: Collection[str]  # the columns
    keys: DataKeys


def check_bytes(name: str, size: int) -> None:
    """Refuse data that are too large to load."""
    files.check_size(name, size, files.MAX_FILE_BYTES, 8 * size, _REMEDY)


@contextmanager
def stored(file: DataFile, stream: Any) -> Iterator[DataFile]:
    """Yield `file` with the content of `stream`, in a temporary file that lasts for the block."""
    with stream, tempfile.TemporaryDirectory(prefix="parddc-") as folder:
        path = Path(folder, "data")
        remedy = "Pack it again or, if the disk is full, set TMPDIR to a roomier folder."
        with files.reading(file.name, "a packed file", remedy), path.open("wb") as copy:
            while copy.write(stream.read(_BLOCK_BYTES)):
                check_bytes(f"{file.name}, unpacked so far,", copy.tell())
        yield file._replace(path=path)


def pick_member(archive: DataFile, members: list[str]) -> tuple[str, DataFile]:
    """Return the name of the archive's member that holds the data, and a `DataFile` to read it with.

    A member scores 3 if it has the ending of a data file, 0 if it is named as notes are, and otherwise 2.
    Hidden files are ignored. The highest score wins, unless the key `sheet` names a member.
    """
    names = {member: PurePosixPath(member.lower()).name for member in members}
    endings = {member: name.split(".")[1:] for member, name in names.items()}
    scores = {}
    for member, name in names.items():
        if name.startswith(_NOTES):
            scores[member] = 0
        elif not name.startswith("."):
            scores[member] = 3 if _DATA_ENDINGS.intersection(endings[member]) else 2
    # Text may be data or notes. So it never wins by its ending, but it puts another file's claim in doubt.
    if (
        sum(bool(scores[m] and {*_DATA_ENDINGS, "txt", "dat"}.intersection(endings[m][-1:])) for m in scores)
        > 1
    ):
        scores = {member: min(score, 2) for member, score in scores.items()}
    # With one file of data, `sheet` may be meant for the workbook that it is.
    sheet = archive.keys.sheet
    is_ours = sum(score == max(scores.values()) for score in scores.values()) > 1 or sheet in scores
    member = pick(archive.name, "files", scores, sheet if is_ours else None)
    keys = archive.keys.model_copy(update={"sheet": None if is_ours else sheet})
    return member, archive._replace(name=f"{archive.name}, file {quoted(member)}", keys=keys)
