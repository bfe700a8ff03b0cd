"""The files of Stata, SPSS and SAS, with their value labels and their kinds of dates."""

import io
import re
import subprocess
import sys
from functools import partial

import pandas as pd

from parddc.data.sources.packed import DataFile, check_bytes, stored
from parddc.data.sources.table import RawTable, from_one, pick, select
from parddc.support.words import quoted

_STATA_UNITS = {f"%t{unit[0]}": unit for unit in ("day", "week", "month", "quarter", "half", "year")}
_TRIAL = (
    "import sys, pyreadstat\n"
    "getattr(pyreadstat, sys.argv[1])(sys.argv[2], metadataonly=True, output_format='dict')"
)
# Formats of dates that pyreadstat would leave as numbers of days or seconds.
_OTHER_DATES = re.compile(r"MOYR|QYR|WKYR|MONYY|YYQ|YYMM|YYMON|MMYY")
# A transport file is a series of records of 80 bytes. These start a library or a data set, and its rows.
_RECORD = 80
_PART = re.compile(rb"(?=HEADER RECORD\*{7}(?:LIB|MEMB)[\w ]{3,5}HEADER RECORD!{7})")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS[V8 ]{5}HEADER RECORD!{7}(?P<stated>.{15}).{17}")


def read_stata(file: DataFile) -> RawTable:
    """Read a .dta file."""
    with pd.read_stata(file.path, iterator=True, compression=None) as reader:
        headers, label_sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to the number of rows, a variable's format or its set of labels.
        n_rows, formats, set_names = reader._nobs, reader._fmtlist, reader._lbllist
    units = [_STATA_UNITS.get(form.replace("-", "")[:3]) for form in formats]

    def load(columns: list[int]) -> pd.DataFrame:
        names = [headers[i] for i in columns]
        frame = pd.read_stata(file.path, columns=names, convert_categoricals=False, compression=None)
        for i in columns:
            if units[i] == "year" and frame[headers[i]].dtype.kind != "f":  # Stata shows it as a number
                frame[headers[i]] = frame[headers[i]].map(lambda date: getattr(date, "year", date))
        return from_one(frame)

    table = select(file.name, headers, n_rows, file.wanted, load)
    table.value_labels = {name: label_sets.get(set_names[i], {}) for name, i in table.positions.items()}
    table.calendars = {name: units[i] for name, i in table.positions.items()}
    return table


def read_with(file: DataFile, reader: str) -> tuple[RawTable, int]:
    """Read an SPSS or SAS file with this `reader` of pyreadstat's. Return the table, and a row's bytes."""
    import pyreadstat

    # Its C library can crash on a damaged header, so another process tries that first.
    command = [sys.executable, "-P", "-c", _TRIAL, reader, str(file.path)]
    if subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode < 0:
        raise ValueError("its header is damaged")
    read = partial(getattr(pyreadstat, reader), file.path, encoding=file.keys.encoding)
    about = read(metadataonly=True)[1]
    headers, width = about.column_names, sum(about.variable_storage_width.values())
    n_rows = about.number_rows or file.path.stat().st_size // width  # some files do not state it
    dates = [kind for kind in about.original_variable_types.values() if _OTHER_DATES.match(kind or "")]

    def load(columns: list[int]) -> pd.DataFrame:
        names = [headers[i] for i in columns]
        check_bytes(file.name, n_rows * sum(about.variable_storage_width[name] for name in names))
        return from_one(read(usecols=names, extra_date_formats=dates)[0][names])

    table, labels = select(file.name, headers, n_rows, file.wanted, load), about.variable_value_labels
    table.value_labels = {name: labels.get(headers[i], {}) for name, i in table.positions.items()}
    return table, width


def read_transport(file: DataFile) -> RawTable:
    """Read one data set of a .xpt file. pyreadstat takes all that follows the first header for rows."""
    library, *parts = filter(None, _PART.split(file.path.read_bytes()))
    parts = [part for part in parts if part.startswith(b"HEADER RECORD*******MEMB")]
    # The third record gives the name, in 8 bytes or in 32, between the words SAS and SASDATA.
    members = {part[168:208].rpartition(b"SASDATA")[0].strip().decode("latin-1"): part for part in parts}
    if len(members) < len(parts):
        raise ValueError("two of its data sets have one name")
    chosen = pick(file.name, "data sets", dict.fromkeys(members, 2), file.keys.sheet)
    member = members[chosen]
    name = f"{file.name}, data set {quoted(chosen)}" if len(members) > 1 else file.name
    header = _ROWS.search(member)
    if header is None or len(member) % _RECORD:
        raise ValueError("it was cut short")
    with stored(file._replace(name=name), io.BytesIO(library + member)) as alone:
        table, width = read_with(alone, "read_xport")
    # The rows must be whole and as many as stated, with nothing after them but padding.
    rows, rest = divmod(len(member) - header.end(), width)
    stated = int(header["stated"].strip() or 0)
    if rows < stated or member[len(member) - rest :].strip(b" \0"):
        raise ValueError("it was cut short")
    if not stated and not rest and not member.endswith(b" " * width):
        table.notes.append("the file does not state its number of rows, so check that it was not cut short")
    return table
