"""Open a table of observations: one in memory, or a file whose format its first bytes tell.

pandas and fsspec go by a file's name, but R compresses its files under any name.
"""

import bz2
import gzip
import lzma
import os
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from parddc.data.files import check_size, first_bytes, reading
from parddc.data.keys import DataKeys
from parddc.data.sources import arrow, r_files, statistical, workbooks
from parddc.data.sources.delimited import read_delimited
from parddc.data.sources.packed import DataFile, check_bytes, pick_member, stored
from parddc.data.sources.table import RawTable, select
from parddc.errors import InputError
from parddc.support.words import quoted

Source: TypeAlias = Path | pd.DataFrame | pa.Table

# The unit of a pandas column of periods, by the first eight letters of its dtype, as in "period[Q-DEC]"
_PERIODS = {f"period[{unit[0].upper()}": unit for unit in ("year", "quarter", "month", "week", "day")}


def _read_frame(frame: pd.DataFrame, wanted: Collection[str]) -> RawTable:
    """Read a DataFrame. The named levels of its index come last, so that columns keep their numbers."""
    frame = frame.copy(deep=False)
    for level in frame.index.names:
        if level is not None and level not in frame.columns:
            frame[level] = frame.index.get_level_values(level)
    headers = [str(header) for header in frame.columns]
    table = select("the DataFrame", headers, len(frame), wanted, lambda columns: frame.iloc[:, columns])
    table.calendars = {name: _PERIODS.get(kind.name[:8]) for name, kind in table.frame.dtypes.items()}
    return table


def _read_packed(unpack: Callable[[Path], Any], file: DataFile) -> RawTable:
    """Unpack a file into a temporary one, and read that."""
    with stored(file, unpack(file.path)) as unpacked:
        return _read_file(unpacked)


def _read_zip(file: DataFile) -> RawTable:
    """Read a zip file, which is either a workbook or an archive."""
    with zipfile.ZipFile(file.path) as archive:
        sizes = {part.filename: part.file_size for part in archive.infolist() if not part.is_dir()}
        if {"[Content_Types].xml", "mimetype"} & sizes.keys():  # which mark an office document
            size = sum(sizes.values())
            check_size(file.name, size, workbooks.MAX_WORKBOOK_BYTES, 3 * size, "Save the sheet as CSV.")
            with reading(file.name, "an Excel workbook", "Save it as .xlsx or as CSV."):
                return workbooks.read_workbook("openpyxl", file)
        name, member = pick_member(file, list(sizes))
        return _read_packed(lambda _: archive.open(name), member)


def _read_tar(file: DataFile) -> RawTable:
    with tarfile.open(file.path, "r:") as archive:
        name, member = pick_member(file, [part.name for part in archive if part.isfile()])
        return _read_packed(lambda _: archive.extractfile(name), member)


# Each format's name, a pattern for its first bytes, and its reader. `sheet` may name a part of these.
_WITH_PARTS = (
    ("a gzip file", rb"\x1f\x8b", partial(_read_packed, gzip.open)),
    ("an xz file", rb"\xfd7zXZ\0", partial(_read_packed, lzma.open)),
    ("a bzip2 file", rb"BZh\d1AY&SY", partial(_read_packed, bz2.open)),
    ("a zstd file", rb"\x28\xb5\x2f\xfd", partial(_read_packed, lambda path: pa.input_stream(path, "zstd"))),
    ("an Excel workbook or a zip archive", rb"PK\x03\x04|PK\x05\x06", _read_zip),
    ("a tar archive", rb"(?s).{257}ustar *\0", _read_tar),
    ("an Excel workbook", rb"\xd0\xcf\x11\xe0", partial(workbooks.read_workbook, "xlrd")),
    ("an R file", rb"RD[XAB][23]\n|X\n\0\0\0|B\n[\x02\x03]\0|A\n[23]\n", r_files.read_r),
    ("a SAS file", rb"HEADER RECORD\*{7}LIB", statistical.read_transport),
)
_WITHOUT_PARTS = (
    ("a Parquet file", rb"PAR1", lambda file: arrow.read_file(file, "parquet")),
    ("a Feather file", rb"ARROW1\0\0", lambda file: arrow.read_file(file, "feather")),
    ("a Feather file", rb"FEA1\0", arrow.read_old_feather),
    ("a Stata file", rb"<stata_dta>|[\x66-\x73](\x02\x01|[\0\x01]\x01\0)", statistical.read_stata),
    ("an SPSS file", rb"\$FL[23]", lambda file: statistical.read_with(file, "read_sav")[0]),
    ("a SAS file", rb"\0{12}\xc2\xea\x81\x60", lambda file: statistical.read_with(file, "read_sas7bdat")[0]),
    ("delimited text", rb"", read_delimited),
)
# These are refused at once: HDF5, MAT, NumPy, 7-Zip, RAR, an Arrow stream, SQLite and a pickle
_NOT_READ = rb"\x89HDF|MATLAB \S+ MAT-|\x93NUMPY|7z\xbc\xaf|Rar!\x1a|\xff{4}|SQLite format|\x80[\x02-\x05]"


def _refuse_sheet(file: DataFile, kind: str) -> None:
    if file.keys.sheet is not None:
        raise InputError(f"{file.name} is {kind}, so it has no sheet {quoted(file.keys.sheet)}.")


def _read_file(file: DataFile) -> RawTable:
    """Read a file with the first reader whose pattern its first bytes match."""
    start = first_bytes(file.path, file.name)
    check_bytes(file.name, file.path.stat().st_size)
    if re.match(_NOT_READ, start):
        raise InputError(f"{file.name} is no text, Stata, Excel, Parquet, Feather, R, SPSS or SAS file.")
    found = next(known for known in (*_WITH_PARTS, *_WITHOUT_PARTS) if re.match(known[1], start))
    kind, _, read = found
    if found in _WITHOUT_PARTS:
        _refuse_sheet(file, kind)
    # The libraries warn of styles, repeated names, and the encodings and dates of unwanted columns.
    with reading(file.name, kind), warnings.catch_warnings(action="ignore"):
        return read(file)


def as_source(given: Any) -> Source:
    """Return a user's path or table in one of the three forms that `open_table` takes."""
    if isinstance(given, str | os.PathLike):
        return Path(given).expanduser()
    if isinstance(given, pd.DataFrame):
        return given
    if type(given).__name__ == "LazyFrame":
        given = given.collect()
    if hasattr(given, "to_arrow"):
        return given.to_arrow()
    if not (hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema")):
        raise InputError(
            f"Data must be a path or a pandas, polars or Arrow table, not {type(given).__name__}."
        )
    return pa.table(given)


def open_table(source: Source, wanted: Collection[str], keys: DataKeys) -> RawTable:
    """Return those of the `wanted` columns that `source` has."""
    if isinstance(source, pd.DataFrame):
        return _read_frame(source, wanted)
    if isinstance(source, pa.Table):
        return arrow.read_table(source, wanted)
    file = DataFile(str(source), source, wanted, keys)
    if not source.is_dir():
        return _read_file(file)
    _refuse_sheet(file, "a folder")
    with reading(source, "a folder of Parquet files"):
        return arrow.read_folder(file)
