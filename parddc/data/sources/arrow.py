"""Arrow's tables: in memory, in Feather and Parquet files, and in folders of Parquet files."""

from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import dataset, feather, parquet

from parddc.data.files import first_bytes
from parddc.data.sources.packed import DataFile, check_bytes
from parddc.data.sources.table import RawTable, from_one, select
from parddc.errors import InputError


def _plain(kind: pa.DataType) -> pa.DataType:
    """Return a type that older pandas can convert, in place of polars' text views and unsigned codes."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _plain(kind.value_type))
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _without_views(table: pa.Table | pa.RecordBatch) -> Any:
    return table.cast(pa.schema([field.with_type(_plain(field.type)) for field in table.schema]))


def _frame(table: pa.Table) -> pd.DataFrame:
    """Convert to pandas, which by default would make floats of integers that have a null among them."""
    plain = _without_views(table)
    return from_one(plain.to_pandas(date_as_object=False, integer_object_nulls=True, ignore_metadata=True))


def read_table(table: pa.Table, wanted: Collection[str], name: str = "the table") -> RawTable:
    """Read a table in memory."""
    return select(name, table.column_names, len(table), wanted, lambda columns: _frame(table.select(columns)))


def read_old_feather(file: DataFile) -> RawTable:
    """Read a Feather file of the first version, which is never compressed."""
    return read_table(feather.read_table(file.path), file.wanted, file.name)


def read_file(file: DataFile, kind: str) -> RawTable:
    """Read a file whose `kind` is "parquet" or "feather"."""
    return _read_dataset(file, dataset.dataset(file.path.absolute(), format=kind))


def _read_dataset(file: DataFile, whole: dataset.Dataset) -> RawTable:
    """Read the wanted columns in batches, and stop once they pass the limit on size."""
    headers = whole.schema.names

    def load(columns: list[int]) -> pd.DataFrame:
        scanner, batches, size = whole.scanner([headers[i] for i in columns], use_threads=False), [], 0
        for batch in scanner.to_batches():  # these formats do not state what they unpack to
            size += _without_views(batch).nbytes
            check_bytes(file.name, size)
            batches.append(batch)
        return _frame(pa.Table.from_batches(batches, scanner.projected_schema))

    return select(file.name, headers, whole.count_rows(), file.wanted, load)


def read_folder(file: DataFile) -> RawTable:
    """Read the Parquet files under a folder, with a column for each level of folders named as year=2020.

    Arrow's own search either stops at a README or passes over damaged parts, so the files are listed here.
    """
    folder = file.path.absolute()
    # Names that start with . or _ are hidden files or metadata, unless they name a level.
    parts = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not any(name[0] in "._" and "=" not in name for name in path.relative_to(folder).parts)
        and (path.suffix == ".parquet" or (path.stat().st_size and first_bytes(path)[:4] == b"PAR1"))
    ]
    if not parts:
        raise InputError(f"{file.name} is a folder, and holds no Parquet files. Name a file in it.")
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{file.name} is a Delta table, whose files hold old rows too. Export it to Parquet."
        )
    # Any file may have a column that the first lacks, or a wider type.
    schema = pa.unify_schemas([parquet.read_schema(path) for path in parts], promote_options="permissive")
    levels = (name for path in parts for name in path.relative_to(folder).parent.parts if "=" in name)
    names = dict.fromkeys(level.partition("=")[0] for level in levels)
    # As text, since the ids 007 and 7 differ.
    keys = pa.schema([(name, pa.string()) for name in names if name not in schema.names])
    hive = dataset.partitioning(keys, flavor="hive") if keys else None
    schema = pa.unify_schemas([schema, keys])
    whole = dataset.dataset(parts, schema, "parquet", partitioning=hive, partition_base_dir=str(folder))
    return _read_dataset(file, whole)
