"""Packed files, other programs' files and tables, and tables without a header."""

import gzip
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
import xlwt

from parddc.data import files
from parddc.data.reading import as_data, read_data
from parddc.data.sources import table
from tests.data.panels import BUS, COUNTS, MOVES, PANEL, counted, moves_by_loop, moves_of, refused
from tests.public_data import public_file

BY_R = Path(__file__).parent / "saved_by_r"
SMALL = pd.DataFrame(
    {
        "id": np.repeat([1, 2], 4),
        "period": [0, 1, 2, 3] * 2,
        "state": [0, 1, 2, 1, 0, 0, 1, 3],
        "choice": [0, 0, 1, 0, 0, 0, 0, 1],
    }
)
WORDS = PANEL.assign(choice=np.take(BUS.choices, PANEL.choice))
CSV = PANEL.to_csv(index=False)
NUMBERS = {"id": 0, "period": 1, "state": 2, "choice": 3}


def check(source, **keys):
    data = as_data(BUS, source, **keys)
    assert np.array_equal(data.counts, COUNTS) and moves_of(data) == MOVES


@pytest.mark.parametrize("ending", ["gz", "xz", "bz2", "zip", "tar.gz"])
@pytest.mark.parametrize("kind", ["csv", "dta"])
def test_a_packed_file_is_read_and_leaves_nothing_behind(kind, ending, tmp_path, monkeypatch):
    path = tmp_path / f"panel.{kind}.{ending}"
    PANEL.to_csv(path) if kind == "csv" else PANEL.to_stata(path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    check(path)
    refused(lambda: read_data(BUS, path, first_state=1), str(path), "column 'state'")
    path.write_bytes(path.read_bytes()[:-40])
    refused(lambda: read_data(BUS, path), f"{path} cannot be read")
    assert list(tmp_path.iterdir()) == [path]


def test_zstandard_is_read(tmp_path):
    with pa.output_stream(tmp_path / "panel.zst", "zstd") as stream:
        stream.write(CSV.encode("utf-16"))
    check(tmp_path / "panel.zst")


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def test_an_archive_gives_its_only_file_of_data_or_needs_a_choice(tmp_path):
    members = {"data/panel.csv": CSV, "README.txt": "Buses", "run.do": "use", "__MACOSX/._panel.csv": "x"}
    check(archive(tmp_path / "a.zip", members))
    path = archive(tmp_path / "a.zip", members | {"later.txt": CSV[:60]})
    refused(lambda: read_data(BUS, path), "'data/panel.csv'", "'later.txt'", "sheet = ")
    check(path, sheet="data/panel.csv")
    check(archive(path, {"panel.csv.gz": gzip.compress(CSV.encode()), "notes.txt": "Buses"}))
    path = archive(path, {"panel.raw": CSV, "old.txt": CSV[:60]})
    refused(lambda: read_data(BUS, path), "'panel.raw'", "'old.txt'", "sheet = ")
    check(path, sheet="panel.raw")
    refused(lambda: read_data(BUS, archive(path, {})), "holds no files")


def test_limits_apply_to_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10**5)
    many = pd.DataFrame({"state": np.zeros(10**5, dtype=int), "choice": 0})
    many.to_feather(tmp_path / "a.feather", compression="zstd")
    many.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.gz").write_bytes(gzip.compress(many.to_csv(index=False).encode()))
    archive(tmp_path / "a.zip", {"a.csv": many.to_csv(index=False)})
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 10**4
        refused(lambda path=path: read_data(BUS, path), path.name, "limit of 100 kB", "of memory")
    monkeypatch.setattr(table, "MAX_ROWS", 5)
    for path in (tmp_path / "a.feather", *(BY_R / n for n in ("factors.rds", "labelled.zsav", "panel.xpt"))):
        refused(lambda path=path: read_data(BUS, path), "rows, past the limit of 5")


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    frame = WORDS.assign(id=["0" * i + "7" for i in PANEL.id])
    frame.to_parquet(tmp_path / "by id", partition_cols=["id", "choice"])
    (tmp_path / "by id" / "_SUCCESS").touch()
    (tmp_path / "by id" / "README").write_text("Buses")
    check(tmp_path / "by id")
    (tmp_path / "parts").mkdir()
    PANEL[:40].astype("int8").to_parquet(tmp_path / "parts" / "part-0")
    PANEL[40:].astype(float).to_parquet(tmp_path / "parts" / "part-1")
    check(tmp_path / "parts")


@pytest.mark.filterwarnings("ignore:.*Feather")
def test_polars_and_arrow_tables_and_their_files_are_read(tmp_path):
    frame = pl.DataFrame(WORDS.to_dict("list"))
    for words in (frame, frame.cast({"choice": pl.Categorical}), frame.cast({"id": pl.String})):
        words.write_ipc(tmp_path / "panel.arrow", compression="zstd")
        words.write_parquet(tmp_path / "panel.parquet")
        for source in (words, words.lazy(), words.to_arrow(), *tmp_path.iterdir()):
            check(source)
    check(pa.RecordBatch.from_pandas(WORDS))
    pyarrow.feather.write_feather(WORDS, tmp_path / "old.feather", version=1)
    check(tmp_path / "old.feather")


@pytest.mark.parametrize(
    "name", ["factors.rds", "labelled.rds", "long_ids.rds", "one.RData", "labelled.zsav", "panel.xpt"]
)
def test_files_that_r_wrote_give_their_panel(name):
    data = read_data(BUS, BY_R / name)
    assert np.array_equal(data.counts, counted(BUS, SMALL)) and moves_of(data) == moves_by_loop(SMALL)


def test_two_data_frames_need_a_choice():
    refused(lambda: read_data(BUS, BY_R / "two.RData"), "'factors', 'holes'", "sheet = ")
    refused(lambda: read_data(BUS, BY_R / "two.RData", sheet="holes"), "'holes', row 3,", "missing")


def test_a_file_that_sas_wrote_gives_the_counts_that_pandas_finds():
    iris = pd.read_sas(public_file("iris.sas7bdat"), encoding="latin-1")
    right = pd.crosstab(iris.Petal_Width, iris.Species)
    model = type(BUS)(
        [np.eye(len(right))] * 3,
        np.arange(right.size).reshape(-1, 3, 1),
        0.5,
        choices=list(right),
        states={"Petal_Width": right.index},
    )
    assert np.array_equal(read_data(model, public_file("iris.sas7bdat"), choice="Species").counts, right)


@pytest.mark.parametrize(
    ("name", "module"),
    [("factors.rds", "rdata"), ("labelled.zsav", "pyreadstat"), ("panel.xpt", "pyreadstat")],
)
def test_a_missing_reader_names_its_extra(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    refused(lambda: read_data(BUS, BY_R / name), name, module, "[formats]")


@pytest.mark.parametrize("name", ["long_ids.rds", "labelled.zsav", "panel.xpt"])
def test_a_file_that_was_cut_short_is_refused(name, tmp_path):
    (tmp_path / name).write_bytes((BY_R / name).read_bytes()[:-60])
    refused(lambda: read_data(BUS, tmp_path / name), f"{name} cannot be read")


def test_a_header_that_would_crash_its_reader_is_refused(tmp_path):
    content = bytearray((BY_R / "labelled.zsav").read_bytes())
    content[180] = 255  # the first variable's type
    (tmp_path / "panel.sav").write_bytes(content)
    refused(lambda: read_data(BUS, tmp_path / "panel.sav"), "cannot be read as an SPSS file")


HEADERLESS = {
    "commas": PANEL.to_csv(index=False, header=False),
    "commas and spaces": PANEL.to_csv(index=False, header=False).replace(",", ", "),
    "tabs and words": WORDS.to_csv(index=False, header=False, sep="\t"),
    "aligned": PANEL.to_string(index=False, header=False),
    "decimal commas": PANEL.astype(float).to_csv(index=False, header=False, sep=";", decimal=","),
    "decimal commas and spaces": PANEL.astype(float).to_csv(index=False, header=False, sep=" ", decimal=","),
    "comments": "% 6 buses\n\n" + PANEL.to_csv(index=False, header=False) + "% end\n",
    "a header of other names": CSV.replace("id,period,state,choice", "bus,t,x,d"),
    "a header of the usual names": CSV,
}


@pytest.mark.parametrize("form", HEADERLESS)
def test_columns_go_by_number_and_every_row_of_data_counts(form, tmp_path):
    (tmp_path / "panel.dat").write_text(HEADERLESS[form])
    check(tmp_path / "panel.dat", **NUMBERS)


@pytest.mark.parametrize("first", ["NA,keep", "#N/A,0"])
def test_a_first_row_that_lacks_a_value_is_no_header(first, tmp_path):
    (tmp_path / "panel.csv").write_text(f"{first}\n0,keep\n1,replace\n")
    refused(lambda: read_data(BUS, tmp_path / "panel.csv", state=0, choice=1), "row 1,", "missing")


def test_numbers_serve_in_frames_and_workbooks(tmp_path):
    PANEL.to_excel(tmp_path / "panel.xlsx", header=False, index=False)
    for source in (PANEL, pd.DataFrame(PANEL.to_numpy()).iloc[:, ::-1], tmp_path / "panel.xlsx"):
        check(source, **NUMBERS)
    check(WORDS.replace("keep", "no"), **NUMBERS, labels={3: {"no": "keep"}})
    refused(lambda: read_data(BUS, PANEL, choice=4), "no column '4'")


def test_a_first_row_of_the_columns_own_numbers_is_not_guessed(tmp_path):
    pd.DataFrame(PANEL.to_numpy()).to_csv(path := tmp_path / "panel.csv", index=False)
    refused(lambda: read_data(BUS, path, **NUMBERS), "header = true", "header = false")
    check(path, **NUMBERS, header=True)
    refused(lambda: read_data(BUS, path, **NUMBERS, header=False), "row 1,", "'3' is out of range")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "header", ["id period state choice", "Buses\nid,period,state,choice", "id, period, state, choice"]
)
def test_the_header_of_savetxt_is_read(header, delimiter, tmp_path):
    np.savetxt(tmp_path / "panel.txt", PANEL, header=header, footer="The end", delimiter=delimiter)
    check(tmp_path / "panel.txt")
    check(tmp_path / "panel.txt", **NUMBERS)


def test_a_column_named_by_a_hash_is_a_column(tmp_path):
    PANEL.to_csv(tmp_path / "panel.csv", index_label="#", sep=" ")
    check(tmp_path / "panel.csv")


def test_a_merged_cell_holds_for_its_rows_but_an_empty_one_is_missing(tmp_path):
    PANEL.set_index(["id", "period"]).to_excel(tmp_path / "panel.xlsx", startrow=2, startcol=1)
    check(tmp_path / "panel.xlsx")
    book = openpyxl.load_workbook(tmp_path / "panel.xlsx")
    book.active.unmerge_cells("B4:B17")
    book.save(tmp_path / "panel.xlsx")
    refused(lambda: read_data(BUS, tmp_path / "panel.xlsx"), "row 5, column 'id'", "missing")

    sheet = (book := xlwt.Workbook()).add_sheet("buses")
    sheet.write(0, 0, "id")
    for unit in range(6):
        sheet.write_merge(1 + 14 * unit, 14 + 14 * unit, 0, 0, unit)
    for i, row in enumerate([list(PANEL), *PANEL.to_numpy().tolist()]):
        for j in (1, 2, 3):
            sheet.write(i, j, row[j])
    book.save(tmp_path / "panel.xls")
    check(tmp_path / "panel.xls")
