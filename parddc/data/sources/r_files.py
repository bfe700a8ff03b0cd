"""Data frames from R's saveRDS and save. The file is parsed, and nothing in it is run.

`rdata.read_rds` would convert every object of a workspace, and fail on some. It also drops the attributes of
a vector without a class, such as the value labels that the package foreign leaves. So rdata parses the file,
and converts only the vectors that are needed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from parddc.data.files import reading
from parddc.data.sources.packed import DataFile
from parddc.data.sources.table import RawTable, from_one, header_score, pick, select
from parddc.support.words import quoted


@dataclass(frozen=True)
class _Object:
    """A node of rdata's parse tree."""

    node: Any
    converter: Any

    def pairs(self, node: Any) -> Iterator[tuple[str, Self]]:
        """Yield the names and objects of a pair list, such as a workspace or an object's attributes."""
        while node is not None and node.info.type.name == "LIST":
            yield self.converter.convert(node.tag), replace(self, node=node.value[0])
            node = node.value[1]

    @cached_property
    def attributes(self) -> dict[str, Self]:
        return dict(self.pairs(self.node.attributes))

    def values(self) -> np.ndarray:
        """Return a vector's entries, without the names or the shape that its attributes give it."""
        return self.converter.convert(replace(self.node, attributes=None))

    def get(self, attribute: str) -> list[Any]:
        """Return the entries of an attribute, or none if there is no such attribute."""
        return list(self.attributes[attribute].values()) if attribute in self.attributes else []

    def items(self) -> list[tuple[str, Self]]:
        """Return the names and members of a list, such as a data frame."""
        members = self.node.value if self.node.info.type.name == "VEC" else []
        return [
            (str(name), replace(self, node=node))
            for name, node in zip(self.get("names"), members, strict=False)
        ]


def _frames(name: str, found: _Object) -> Iterator[tuple[str, _Object]]:
    """Yield the data frames that an object is or, if it is a plain list, holds."""
    if "data.frame" in found.get("class"):
        yield name, found
    elif not found.get("class"):
        for inner, member in found.items():
            yield from _frames(f"{name}${inner}".lstrip("$"), member)


def _column(vector: _Object) -> pd.Series:
    """Return a vector with its class's meaning and its missing values."""
    if vector.node.info.type.name == "VEC" or math.prod(vector.get("dim")[1:]) > 1:
        return pd.Series([[]])  # which is refused, as holding lists, only if it is used
    values, classes = vector.values(), vector.get("class")
    if "integer64" in classes:  # integers in the bits of doubles
        whole = np.ma.getdata(values).astype(np.float64).view(np.int64)
        values = pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    column = pd.Series(values, dtype=object if values.dtype.kind in "SU" else None)
    if "factor" in classes:
        column = column.map(dict(enumerate(vector.get("levels"), 1)))
    column = column.mask(column.isin(vector.get("na_values")))  # as haven keeps SPSS's missing values
    if ends := vector.get("na_range"):
        column = column.mask(column.between(*ends))

    if "Date" in classes:
        return pd.to_datetime(np.floor(column), unit="D")
    if "yearmon" in classes or "yearqtr" in classes:
        months = np.round(12 * (column.to_numpy() - 1970)).astype("datetime64[M]")
        return pd.Series(months.astype("datetime64[s]"))
    if "POSIXct" in classes:
        return pd.to_datetime(column.round(6), unit="s", utc=True).dt.tz_convert(_zone(vector) or "UTC")
    return column


def _zone(vector: _Object) -> str | None:
    """Return the time zone of a vector of times, which may be blank, or None for any other vector."""
    return str(next(iter(vector.get("tzone")), "")) if "POSIXct" in vector.get("class") else None


def _value_labels(frame: _Object, position: int) -> dict[float | str, str]:
    """Return a column's labels by code, wherever haven, foreign or readstata13 left them."""
    name, column = frame.items()[position]
    is_factor = "factor" in column.get("class")
    labels = column.attributes.get("labels") or column.attributes.get("value.labels")
    if labels is None and "label.table" in frame.attributes and not is_factor:
        sets = frame.get("val.labels")  # by position, so they no longer fit once a column is dropped
        name = sets[position] if position < len(sets) <= len(frame.items()) else name
        labels = dict(frame.attributes["label.table"].items()).get(name)
    if labels is None or not labels.get("names"):
        return {}
    # foreign keeps numbers as text, and pads text with blanks.
    codes: Any = [str(code).strip().removesuffix(".0") for code in labels.values()]
    if not is_factor and column.node.info.type.name != "STR":
        codes = pd.to_numeric(codes, errors="coerce").tolist()
    return dict(zip(codes, map(str, labels.get("names")), strict=True))


def read_r(file: DataFile) -> RawTable:
    """Read the data frame that has the wanted columns."""
    import rdata

    with reading(file.name, "an R file", "Save the data frame alone, with saveRDS."):
        parsed = rdata.parser.parse_data(file.path.read_bytes())
    encoding = file.keys.encoding or parsed.extra.encoding or "utf-8"
    root = _Object(parsed.object, rdata.conversion.SimpleConverter({}, default_encoding=encoding))
    objects = dict(root.pairs(root.node)) or {"": root}  # of save, or else of saveRDS
    frames = dict(frame for name, found in objects.items() for frame in _frames(name, found))
    # Doubled, since `pick` refuses a tie only above 1.
    scores = {name: 2 * header_score(frame.get("names"), file.wanted) for name, frame in frames.items()}
    if not any(scores.values()):  # where columns go by number, names tell nothing
        scores = dict.fromkeys(scores, 2)
    chosen = pick(file.name, "data frames", scores, file.keys.sheet)
    source = f"{file.name}, data frame {quoted(chosen)}" if chosen else file.name
    headers = [name for name, _ in frames[chosen].items()]
    vectors = [vector for _, vector in frames[chosen].items()]

    def load(positions: list[int]) -> pd.DataFrame:
        return from_one(pd.DataFrame({i: _column(vectors[i]) for i in positions}))

    table = select(source, headers, len(vectors[0].node.value) if vectors else 0, file.wanted, load)
    table.value_labels = {name: _value_labels(frames[chosen], i) for name, i in table.positions.items()}
    table.zoneless = [name for name, i in table.positions.items() if _zone(vectors[i]) == ""]
    return table
