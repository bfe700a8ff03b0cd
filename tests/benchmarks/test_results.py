"""The performance page is written from the stored results."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import results, sections
from benchmarks.tables import number, table


def result(figures, processor="Zuse Z3"):
    return {"commit": "0123abc", "machine": {"Processor": processor}, "cpu_seconds": 90, "figures": figures}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "tabulate", lambda _, figures: table(["Seconds"], [figures]))
    file, page = tmp_path / "results.json", tmp_path / "page.md"
    file.write_text("{}")
    blocks = [f"<!-- begin {name} -->\nstale\n<!-- end {name} -->" for name in ("machine", "first", "second")]
    page.write_text("\nProse.\n".join(blocks))
    return file, page


def test_the_page_holds_the_stored_figures():
    page = results.PAGE.read_text("utf-8")
    assert set(results.BLOCK.findall(page)) <= {"machine", *sections.SECTIONS}
    assert results.filled(page, json.loads(results.RESULTS.read_text("utf-8"))) == page


def test_storing_rewrites_the_blocks_and_leaves_the_prose(files):
    results.store({"first": result([1.23456789])}, *files)
    page = files[1].read_text()
    assert "| 1.23 |\n\n`python -m benchmarks first` measured this at commit 0123abc, in 1.5 CPU" in page
    assert "`python -m benchmarks second` has not been run." in page
    assert "| Processor | Zuse Z3 |" in page
    assert "stale" not in page
    assert page.count("Prose.") == 2


def test_tables_from_two_machines_say_which_is_theirs(files):
    results.store({"first": result([1]), "second": result([2], "ENIAC")}, *files)
    page = files[1].read_text()
    assert "| Processor | Zuse Z3 | ENIAC |" in page
    assert "second` measured this on machine 2" in page


def test_results_that_are_stored_at_once_are_all_kept(files):
    names = ["first", "second", *(f"other{place}" for place in range(30))]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: results.store({name: result([name])}, *files), names))
    assert set(json.loads(files[0].read_text())) == set(names)
    assert "| first |" in files[1].read_text() and "| second |" in files[1].read_text()


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.012345, "0.0123"), (2.0, "2.00"), (99.96, "100"), (12345.6, "12,300"), (-1.5, "-1.50")],
)
def test_numbers_have_three_significant_digits(value, text):
    assert number(value) == text


def test_a_figure_that_could_not_be_computed_is_a_dash():
    assert table(["a", "b"], [[float("nan"), None]]).endswith("| – | – |")
