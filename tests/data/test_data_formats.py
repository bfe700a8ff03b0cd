"""However a panel was saved, it gives the counts and moves of the clean one."""

import csv
import logging
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parddc.data.reading import as_data, read_data
from parddc.data.sources import table, workbooks
from parddc.errors import InputError
from tests.data.panels import BUS, COUNTS, MOVES, PANEL, counted, moves_by_loop, moves_of, refused, walk

CLEAN = PANEL.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
LABELLED = PANEL.assign(choice=np.array(BUS.choices)[PANEL.choice], town="Besançon")
WEIGHTED = PANEL.assign(w=np.resize([0.5, 1.25, 1200.5], len(PANEL)))


def is_clean(data):
    return np.array_equal(data.counts, COUNTS) and moves_of(data) == MOVES and data.unit_counts.shape[0] == 6


def saved(folder, content, name="panel.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def r_table(separator):
    """As R's write.table saves it: row names without a heading."""
    header = separator.join(f'"{name}"' for name in PANEL) + "\n"
    return header + "".join(
        separator.join([f'"{i}"', *line.split(",")]) + "\n" for i, line in enumerate(BODY.split(), 1)
    )


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark, from a Cyrillic letter": PANEL.to_csv(index_label="номер").encode("utf-16-le"),
    "the same, big-endian": PANEL.to_csv(index_label="номер").encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": LABELLED.to_csv(index=False).encode("cp1252"),
    "UTF-8 with one letter in Windows-1252": PANEL.assign(id="Zoë " + PANEL.id.astype(str))
    .to_csv(index=False)
    .encode()
    .replace("ë".encode(), b"\xeb", 1),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": PANEL.to_string(index=False),
    "space after commas": LABELLED.to_csv(index=False).replace(",", ", "),
    "semicolons and decimal commas": PANEL.astype(float).to_csv(index=False, sep=";", decimal=","),
    "3.0 for 3": PANEL.astype(float).to_csv(index=False),
    "3.0 for 3 in some rows": HEADER + "\n" + re.sub(r"(\d+),(\d),", r"\1.0,\2.0,", BODY, count=3),
    "everything quoted": LABELLED.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "header in capitals with spaces": " ID ,Period, STATE,Choice \n" + BODY,
    "labels in capitals": LABELLED.to_csv(index=False).upper(),
    "true and false": PANEL.astype({"choice": bool}).to_csv(index=False),
    "title rows": "State and choice of each id, by period\nsource,state\n\n" + CLEAN,
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "numpy's commented header": "# " + CLEAN,
    "empty rows": HEADER + "\n\n" + BODY.replace("\n", "\n  \n,,,\n,\n", 3) + "\n\n",
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "R's write.csv": PANEL.to_csv(index_label=""),
    "R's write.table": r_table(" "),
    "R's write.table with tabs": r_table("\t"),
    "shuffled rows": PANEL.sample(frac=1, random_state=0).to_csv(index=False),
    "a note over two lines": PANEL.assign(note="one\ntwo, three").to_csv(index=False),
    "ids as text": PANEL.assign(id="bus " + PANEL.id.astype(str)).to_csv(index=False),
    "ids too long for a float": PANEL.assign(id=PANEL.id + 2**60).to_csv(index=False),
    "ids that differ in leading zeros": PANEL.assign(id=["0" * i + "7" for i in PANEL.id]).to_csv(
        index=False
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_gives_the_clean_counts(form, tmp_path):
    assert is_clean(read_data(BUS, saved(tmp_path, FORMS[form])))


@pytest.mark.parametrize("frame", [PANEL, LABELLED, LABELLED.astype("category"), PANEL.astype("Int8")])
def test_frames_and_parquet_give_the_clean_counts(frame, tmp_path):
    before = frame.copy()
    frame.set_index(["id", "period"]).to_parquet(tmp_path / "panel.parquet")
    for source in (frame, frame.set_index(["id", "period"]), tmp_path / "panel.parquet"):
        assert is_clean(as_data(BUS, source))
    pd.testing.assert_frame_equal(frame, before)


STATA = {
    "labels as in the model": (PANEL, {"choice": {0: "Keep", 1: "Replace"}}),
    "codes from 1": (PANEL.assign(choice=PANEL.choice + 1), {"choice": {1: "keep", 2: "replace"}}),
    "codes in another order": (PANEL.assign(choice=1 - PANEL.choice), {"choice": {1: "keep", 0: "replace"}}),
    "labels in other words": (PANEL, {"choice": {0: "no", 1: "yes"}, "state": {0: "new"}}),
    "encoded numerals": (
        PANEL.assign(state=PANEL.state.astype(str).rank(method="dense").astype(int)),
        {"state": dict(enumerate(sorted(set(PANEL.state.astype(str))), 1))},
    ),
}


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize("form", STATA)
def test_a_stata_file_with_value_labels_gives_the_counts_of_the_csv(form, version, tmp_path):
    frame, labels = STATA[form]
    frame.to_stata(tmp_path / "panel.dta", value_labels=labels, version=version)
    assert is_clean(read_data(BUS, tmp_path / "panel.dta"))


def test_a_stata_label_that_contradicts_its_code_is_refused(tmp_path):
    PANEL.to_stata(tmp_path / "panel.dta", value_labels={"choice": {0: "replace", 1: "retain"}})
    refused(lambda: read_data(BUS, tmp_path / "panel.dta"), "row 1,", "by its label", "labels.choice")
    data = read_data(
        BUS, tmp_path / "panel.dta", labels={"choice": {"retain": "keep"}}, impossible_moves="keep"
    )
    assert np.array_equal(data.counts, COUNTS[:, ::-1])


def test_stata_months_are_periods_and_its_missing_values_are_named(tmp_path):
    frame = PANEL.assign(period=pd.date_range("1999-06-01", periods=14, freq="MS")[PANEL.period])
    frame.to_stata(tmp_path / "panel.dta", convert_dates={"period": "tm"})
    assert is_clean(read_data(BUS, tmp_path / "panel.dta"))
    frame.assign(state=frame.state.mask(frame.index == 4)).to_stata(tmp_path / "panel.dta")
    refused(lambda: read_data(BUS, tmp_path / "panel.dta"), "row 5, column 'state'", "missing")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_the_sheet_and_row_that_hold_the_header(tmp_path):
    frame = LABELLED.assign(period=pd.date_range("2001-01-31", periods=14, freq="ME")[PANEL.period])
    rows = [[], ["Buses"], [], [None, *frame], *([None, *row] for row in frame.to_numpy().tolist())]
    rows.insert(9, [])
    rows[5][3] = f" {rows[5][3]}"  # a number stored as text
    assert is_clean(read_data(BUS, workbook(tmp_path / "panel.xlsx", buses=rows)))
    rows[11][3] = 99
    path = workbook(tmp_path / "panel.xlsx", buses=rows)
    refused(lambda: read_data(BUS, path), "sheet 'buses', row 12, column 'state'", "out of range")


def test_a_workbook_may_hold_dates_before_1900(tmp_path):
    frame = PANEL.assign(period=pd.date_range("1850-01-01", periods=14, freq="YS")[PANEL.period])
    frame.to_excel(tmp_path / "panel.xlsx")
    assert is_clean(read_data(BUS, tmp_path / "panel.xlsx"))


def test_two_sheets_of_data_need_a_choice(tmp_path):
    rows = [list(PANEL), *PANEL.to_numpy().tolist()]
    path = workbook(tmp_path / "panel.xlsx", first=rows[:9], second=rows)
    refused(lambda: read_data(BUS, path), "'first', 'second'", "sheet = ")
    refused(lambda: read_data(BUS, path, sheet="secnd"), "Did you mean 'second'")
    assert is_clean(read_data(BUS, path, sheet="second"))


def test_an_old_excel_workbook_gives_the_clean_counts(tmp_path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("buses")
    for i, row in enumerate([list(LABELLED), *LABELLED.to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(tmp_path / "panel.xls")
    assert is_clean(read_data(BUS, tmp_path / "panel.xls"))


@pytest.mark.parametrize(
    ("separator", "spelling"),
    [
        (",", "1200.5"),
        (",", '"1,200.5"'),
        (";", "1200,5"),
        (";", "1.200,5"),
        (";", "1\xa0200,5"),
        ("\t", "1200,5"),
    ],
)
def test_weights_are_read_in_each_spelling_of_numbers(separator, spelling, tmp_path):
    decimal = "," if ",5" in spelling else "."
    text = WEIGHTED.to_csv(index=False, sep=separator, decimal=decimal).replace(f"1200{decimal}5", spelling)
    data = read_data(BUS, saved(tmp_path, text), weight="w")
    assert np.array_equal(data.counts, counted(BUS, WEIGHTED, "w"))
    assert np.array_equal(data.unit_counts.sum(axis=1), WEIGHTED.groupby("id").w.sum())


@pytest.mark.parametrize(("separator", "number"), [("\t", "1,250"), (";", "1.250")])
def test_a_mark_that_may_be_decimal_or_thousands_is_not_guessed(separator, number, tmp_path):
    path = saved(tmp_path, f"state|choice|count\n0|0|7\n1|1|{number}\n".replace("|", separator))
    refused(lambda: read_data(BUS, path), "row 3, column 'count'", "decimal = ")
    assert read_data(BUS, path, decimal=number[1]).counts[1, 1] == 1.25
    assert read_data(BUS, path, decimal=".,".replace(number[1], "")).counts[1, 1] == 1250


def test_another_code_page_is_read_by_its_name(tmp_path):
    model = BUS.replace(choices=["оставить", "заменить"], outcomes={})
    text = PANEL.assign(choice=np.array(model.choices)[PANEL.choice]).to_csv(index=False)
    path = saved(tmp_path, text.encode("cp1251"))
    refused(lambda: read_data(model, path), "row 2, column 'choice'", "Windows-1252", "encoding = ")
    refused(lambda: read_data(model, path, encoding="cyrilic"), "unknown encoding: cyrilic")
    assert is_clean(read_data(model, path, encoding="cp1251"))


def test_an_assumed_encoding_is_stated(tmp_path):
    assert "Windows-1252" in read_data(BUS, saved(tmp_path, FORMS["Windows-1252"])).description
    assert (
        "1252" not in read_data(BUS, tmp_path / "panel.csv", encoding="cp1252").description.split(".csv")[1]
    )
    assert "Windows" not in read_data(BUS, saved(tmp_path, LABELLED.to_csv())).description


def test_row_numbers_count_title_rows_and_empty_rows(tmp_path):
    path = saved(tmp_path, "Buses\n\nstate,choice\n0,0\n\n  \n,\n0,7\n")
    refused(lambda: read_data(BUS, path), "row 8, column 'choice'")


BROKEN = {
    "": ["is empty"],
    HEADER: ["no rows"],
    "id,period,stat,choice\n" + BODY: ["no column 'state'", "Did you mean 'stat'"],
    BODY: ["has no header"],
    "id,STATE,State,choice\n" + BODY: ["columns 2 and 3"],
    CLEAN + "Source: the depot\n": [f"Row #{len(PANEL) + 2}:", "Expected 4 columns, got 1", "notes"],
    CLEAN + "Total,,12,3\n": [f"row {len(PANEL) + 2},", "missing"],
    'state,choice,note\n0,0,\n1,0,"12 inch\n2,0,\n3,1,\n': ["row 3:", "quotation mark"],
    "state,choice,note\n0,0,\n,,lost\n": ["row 3,", "missing"],
    "state,choice\n0,0\n1.5,0\n": ["row 3, column 'state'", "not a whole number"],
    "state,choice\n0,0\n1,\x1b[31mkeep\n": ["row 3,", "'\\x1b[31mkeep'"],
    b"state,choice\n0,\x81\n": ["row 2,", "x81", "encoding = "],
    b"PAR1 cut short": ["Parquet"],
    b"<stata_dta><header>": ["Stata"],
    b"PK\x03\x04 cut short": ["Excel"],
    b"\x1f\x8b\x08\x00": ["a packed file"],
    b"\x89HDF\r\n\x1a\n\0": ["is no text, Stata"],
}


@pytest.mark.parametrize("content", BROKEN, ids=range(len(BROKEN)))
def test_a_broken_file_gets_its_place_and_cause(content, tmp_path):
    refused(lambda: read_data(BUS, saved(tmp_path, content)), "panel.csv", *BROKEN[content])


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    saved(tmp_path, CLEAN)
    refused(lambda: read_data(BUS, tmp_path / "panl.csv"), "does not exist", "Did you mean 'panel.csv'")
    refused(lambda: read_data(BUS, tmp_path), "folder")


def test_a_file_past_the_limit_is_refused_unread_with_the_memory_needed(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.write(CLEAN.encode())
        file.truncate(9 * 10**9)  # sparse, so it takes no room
    refused(lambda: read_data(BUS, tmp_path / "huge.csv"), "9 GB", "limit of 8 GB", "GB of memory")
    (tmp_path / "huge.csv").unlink()


def test_packed_formats_are_judged_by_what_they_unpack_to(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 50)
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", 10**6)
    PANEL.to_parquet(tmp_path / "panel.parquet")
    PANEL.to_stata(tmp_path / "panel.dta")
    for path in (tmp_path / "panel.parquet", tmp_path / "panel.dta", saved(tmp_path, CLEAN)):
        refused(lambda path=path: read_data(BUS, path), "84 rows", "of memory")
    with zipfile.ZipFile(workbook(tmp_path / "panel.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", " " * 2 * 10**6)
    refused(lambda: read_data(BUS, tmp_path / "panel.xlsx"), "limit of 1 MB", "of memory")


def test_a_file_of_many_blocks_keeps_its_counts_and_row_numbers(tmp_path):
    rows = ("3,0," + "x" * 200 + "\n") * 30_000
    text = "state,choice,note\n" + rows + " \n0,1,\n" + rows
    assert read_data(BUS, saved(tmp_path, text)).counts[[3, 0], [0, 1]].tolist() == [60_000, 1]
    refused(lambda: read_data(BUS, saved(tmp_path, text + "12,0,\n")), "row 60004,")


def test_what_was_read_is_always_said(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "parddc"):
        read_data(BUS, saved(tmp_path, CLEAN))
    keep, replace = COUNTS.sum(axis=0).astype(int)
    assert "Read 84 rows" in caplog.text
    assert f"6 units, 84 choices (keep: {keep}, replace: {replace})" in caplog.text


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, 90), st.binary(max_size=2) | st.sampled_from([b'"', b"\n", b",", b" "]))
    )
)
def test_damaged_text_is_read_or_refused_but_never_crashes(tmp_path_factory, edits):
    content = CLEAN.encode()[:91]
    for at, new in edits:
        content = content[:at] + new + content[at + 1 :]
    try:
        data = read_data(BUS, saved(tmp_path_factory.getbasetemp(), content))
    except InputError as error:
        assert "panel.csv" in str(error)
    else:
        assert 0 < data.counts.sum() <= content.count(b"\n") + content.count(b"\r")


@pytest.mark.parametrize("last_id", ["12000", "007", "0x7", "bus"])
def test_many_shuffled_ids_keep_their_spelling_and_their_moves(last_id, tmp_path):
    panel = walk(BUS, 12_001, 2).sample(frac=1, random_state=0)
    panel["id"] = panel.id.astype(str).replace("12000", last_id)
    data = read_data(BUS, saved(tmp_path, panel.to_csv(index=False)))
    assert data.unit_counts.shape[0] == 12_001 and moves_of(data) == moves_by_loop(panel)


def test_stata_labels_in_other_words_are_shown_with_the_choices_they_became(tmp_path):
    PANEL.to_stata(tmp_path / "panel.dta", value_labels={"choice": {0: "no", 1: "yes"}})
    description = read_data(BUS, tmp_path / "panel.dta").description
    assert "'no' as 'keep'" in description and "'yes' as 'replace'" in description
    PANEL.to_stata(tmp_path / "panel.dta", value_labels={"choice": {0: "Keep", 1: "Replace"}})
    assert "codes" not in read_data(BUS, tmp_path / "panel.dta").description


def test_a_table_without_a_header_is_told_so(tmp_path):
    refused(lambda: read_data(BUS, saved(tmp_path, BODY)), "has no header")
    refused(lambda: read_data(BUS, pd.DataFrame(PANEL.to_numpy())), "has no header")
