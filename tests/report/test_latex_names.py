"""Any name becomes ASCII that pdflatex sets without a package of its own."""

import sys

import pytest

from parddc.report.formats.escape import for_latex
from parddc.report.formats.tables import Table, render
from tests.lacking import program
from tests.real_runs import output


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("ϕ₁", r"\ensuremath{\phi}\textsubscript{1}"),
        ("β̂ ≥ x²", r"\ensuremath{\hat{\beta}} \ensuremath{\geq} x\textsuperscript{2}"),
        ("Coût", r"Co\^{u}t"),
        ("µ", r"\ensuremath{\mu}"),
        ("цена", "tsena"),
        ("a--b", "a-{}-b"),
    ],
)
def test_a_name_keeps_its_look_or_its_sound(name, latex):
    assert for_latex(name) == latex


def test_every_character_gives_ascii_that_compiles(tmp_path):
    # All of the alphabets, signs and emoji, and a sample of the rest.
    codes = [*range(0x3400), *range(0xFB00, 0x10000), *range(0x1D400, 0x1FB00), *range(0, sys.maxunicode, 97)]
    signs = [chr(code) for code in codes if chr(code).isprintable()]
    signs += [base + chr(mark) for base in "aβ≥\\{ ₁ж" for mark in range(0x300, 0x330)]
    names = ["".join(signs[i : i + 60]) for i in range(0, len(signs), 60)] + ["W" * 5000]
    tables = [Table([name, "x"], [[name, 1.0]], title=name[:200], notes=[name]) for name in names]
    body = "\n\\clearpage\n".join(render(table, "latex") for table in tables)
    head = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{head}\n{body}\n\\end{{document}}", encoding="ascii")
    output(
        program("pdflatex"),
        "-halt-on-error",
        "-no-shell-escape",
        "-interaction=batchmode",
        "paper.tex",
        cwd=tmp_path,
    )
    assert "Missing character" not in (tmp_path / "paper.log").read_text("latin-1")
