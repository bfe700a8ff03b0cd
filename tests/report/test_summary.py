import gc
import io
import json
import math
import shutil

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import parddc
from parddc.report.formats.tables import Interval, Table, render
from tests.lacking import program
from tests.real_runs import AWKWARD, command, output, sample


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_numbers_are_those_of_arviz_on_the_store(awkward, monkeypatch, capsys):
    status, out, _ = command(monkeypatch, capsys, "summary", awkward.path, "--format", "json", "--level", 0.9)
    summary = strict(out)
    store = xr.open_datatree(awkward.path / "draws.zarr", engine="zarr")
    draws = {name: store["posterior"]["theta"].values[..., i] for i, name in enumerate(AWKWARD)}
    draws |= {name: store["posterior"][name].values for name in ("scale", "Größe", "half-price.Größe")}
    draws["loglik"] = store["sample_stats"]["loglik"].values
    assert status == 0
    for name, values in draws.items():
        found = summary["quantities"][name]
        assert [found["mean"], found["sd"]] == pytest.approx([values.mean(), values.std(ddof=1)])
        assert found["hpd"] == pytest.approx(arviz.hdi(values.ravel(), 0.9))
        assert found["rhat"] == pytest.approx(arviz.rhat(values))
        assert found["ess_bulk"] == pytest.approx(arviz.ess(values))
        assert found["ess_tail"] == pytest.approx(arviz.ess(values, method="tail"))
        assert found["mcse"] == pytest.approx(arviz.mcse(values))
    m = store["posterior"]["m"].values
    assert summary["m"] == {str(count): (m == count).mean() for count in range(1, m.max() + 1)}


def test_every_quantity_stands_beside_its_logit_interval_sets_and_prior(awkward):
    quantities = awkward.summary().to_dict()["quantities"]
    prior = awkward.draws["prior"]
    for name in (*AWKWARD, "Größe", "half-price.Größe", "half-price.Größe.change"):
        found = quantities[name]
        assert found["logit"]["ci"][0] < found["logit"]["estimate"] < found["logit"]["ci"][1]
        low, high = found["identified_set"]["likelihood"]
        assert low < found["median"] < high
        drawn = prior["theta"].sel(parameter=name) if name in AWKWARD else prior[name]
        assert found["prior"]["median"] == pytest.approx(np.nanmedian(drawn))


def test_text_opens_by_saying_that_a_short_run_is_not_to_be_relied_on(awkward):
    text = str(awkward.summary())
    assert "do not rely on these numbers" in text.splitlines()[0]
    assert all(part in text for part in (*AWKWARD, "log marginal likelihood", "round trip", "--rungs"))


def test_csv_keeps_every_digit_and_no_formula(awkward):
    table = pd.read_csv(io.StringIO(awkward.summary().render("csv")), index_col=0)
    for name, found in awkward.summary().to_dict()["quantities"].items():
        row = table.loc["'" + name if name.startswith("=") else name]
        assert [row["mean"], row["hpd_low"], row["hpd_high"]] == pytest.approx(
            [found["mean"], *found["hpd"]], rel=1e-11
        )


@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_latex_compiles_whatever_the_names(awkward, tmp_path, packages):
    body = awkward.summary().render("latex")
    text = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}" + f"\n{body}\n"
    (tmp_path / "paper.tex").write_text(text + r"\end{document}", encoding="utf-8")
    log = output(program("pdflatex"), "-halt-on-error", "-no-shell-escape", "paper.tex", cwd=tmp_path)
    assert "Output written" in log
    assert "graphicx" not in packages or "Overfull" not in log


@given(st.floats(-1e9, 1e9), st.floats(-9, 9))
def test_printed_endpoints_are_within_a_fiftieth_of_the_width(low, power):
    width = max(10**power, 1e-4 * abs(low))
    (cell,) = Table(["x"], [[Interval(low, low + width)]]).cells()[0]
    assert json.loads(cell) == pytest.approx([low, low + width], abs=width / 50)


def test_only_the_far_end_of_a_wide_interval_loses_decimals():
    table = Table(["narrow", "wide"], [[Interval(0.1, 0.9), Interval(0.351, 12345.678, ("", "!"))]])
    assert table.cells() == [["[0.10, 0.90]", "[0.35, 12346!]"]]


def test_control_characters_do_not_reach_the_terminal():
    text = render(Table(["name", "x"], [["a\x1b[2Jb", math.nan]]))
    assert text.splitlines()[-1].split() == [r"a\x1b[2Jb", "-"]


def test_a_run_without_draws_says_so_in_every_format():
    run = sample(warmup=10**8, time_limit=0.01)
    assert strict(run.summary().render("json"))["quantities"]["cost"]["mean"] is None
    assert "no draws yet" in run.summary().render()
    assert "no draws yet" in run.summary().render("latex")
    assert pd.read_csv(io.StringIO(run.summary().render("csv")))["mean"].isna().all()
    for action in (run.report, run.export):
        with pytest.raises(parddc.InputError, match="no draws yet"):
            action()


def test_a_moved_folder_gives_the_same_summary(awkward, tmp_path):
    shutil.copytree(awkward.path, tmp_path / "moved", ignore=shutil.ignore_patterns("extras"))
    assert parddc.open_run(tmp_path / "moved").summary().to_dict() == awkward.summary().to_dict()


def test_draws_outlive_a_temporary_run():
    run = sample(draws=5)
    draws, path = run.draws, run.path
    del run
    gc.collect()
    assert not path.exists()
    assert (draws["posterior"]["scale"] > 0).all()


def test_new_counterfactuals_carry_the_warnings_of_their_run(awkward):
    summary = awkward.counterfactual({"dear": {"scale": {AWKWARD[0]: 2}}}).to_dict()
    assert any("effective draws" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--level", "95"], "between 0 and 1"),
        (["--format", "xml"], "text, json"),
        (["--effort", "-1"], "effort"),
    ],
)
def test_a_wrong_option_is_one_message(awkward, monkeypatch, capsys, flags, words):
    status, out, message = command(monkeypatch, capsys, "summary", awkward.path, *flags)
    assert (status, out, message.count("\n")) == (2, "", 1)
    assert words in message
