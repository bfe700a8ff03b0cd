"""`parddc counterfactual` and `parddc mle`, on the bundled examples and real runs of them."""

import csv
import io
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import parddc
from parddc.cli.main import app
from parddc.inference.summaries.reevaluation import evaluate
from parddc.store.folder import RunFolder

SAMPLED_INCREMENTS = '[transitions]\nestimate = "increments"\nreset = ["replace"]\nsample = true\n'


def command(*arguments, status=0):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Short runs of a finite-horizon model in Python, and of a built-in one with unknown transitions."""
    found = {name: tmp_path_factory.mktemp(name) for name in ("retirement", "bus")}
    for name, folder in found.items():
        spec = folder / "spec.toml"
        command("example", name, folder)
        if name == "bus":
            text = spec.read_text().replace('increments = "estimate"', "")
            spec.write_text(f"{text}{SAMPLED_INCREMENTS}[counterfactuals.myopic]\ndiscount = 0.9\n")
        command(
            "run", spec, "--out", folder / "run", "--chains=2", "--warmup=50", "--draws=25", "--no-summary"
        )
    return found


def written(path, text):
    path.write_text(text)
    return path


@pytest.mark.parametrize("name", ["retirement", "bus"])
def test_stored_draws_give_what_the_run_itself_found(folders, name):
    text = (folders[name] / "spec.toml").read_text().replace("[counterfactuals.", "[counterfactuals.new_")
    _, values = evaluate(RunFolder(folders[name] / "run"), None, written(folders[name] / "new.toml", text))
    stored = parddc.open_run(folders[name] / "run").draws["posterior"]
    assert sum(quantity.startswith("new_") for quantity in values) == 8
    for quantity, draws in values.items():
        assert draws == pytest.approx(stored[quantity.removeprefix("new_")].to_numpy(), abs=1e-9)


def test_a_new_outcome_is_its_function_of_each_draws_own_model(folders):
    def at_60(solution):
        again = parddc.solve(solution.model.replace(), solution.theta, solution.shocks)
        return again.ccp[60, 1]

    outcomes = {"own": at_60, "declared": parddc.ChoiceProbability("replace", 60)}
    _, values = evaluate(RunFolder(folders["bus"] / "run"), outcomes)
    for prefix in ("", "subsidy.", "myopic."):
        assert values[f"{prefix}own"] == pytest.approx(values[f"{prefix}declared"], abs=1e-9)
    assert values["myopic.own.change"] == pytest.approx(values["myopic.own"] - values["own"])


def test_the_command_prints_the_demand_curve_with_its_intervals_and_leaves_the_run_alone(folders):
    run = folders["bus"] / "run"
    before = {file: file.read_bytes() for file in run.rglob("*") if file.is_file()}
    curve = written(run.parent / "curve.toml", "[counterfactuals.cost]\nscale = { theta0 = [0.75, 1] }")
    found = json.loads(command("counterfactual", run, curve, "--format", "json"))["quantities"]
    stored = parddc.open_run(run).draws["posterior"]["subsidy.replacements"].mean().item()
    assert found["cost_0p75.replacements"]["mean"] == pytest.approx(stored)
    assert found["cost_1.replacements.change"]["mean"] == 0
    cheaper = found["cost_0p75.replacements.change"]
    assert min(cheaper["hpd"][0], cheaper["logit"]["ci"][0]) > 0 and cheaper["identified_set"]["likelihood"]
    assert before == {file: file.read_bytes() for file in run.rglob("*") if file.is_file()}
    _, values = evaluate(RunFolder(run))
    demand = [values[f"demand_{point}.replacements"] for point in ("0p5", "0p75", "1", "1p5", "2")]
    assert (np.diff(demand, axis=0) < 0).all()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("retirement", "[sampler]", "nothing to evaluate"),
        ("retirement", "[counterfactuals.a]\npension_age = 70", "need the function that built the model"),
        ("retirement", '[model]\npython = "model.py:build"\naccrual = 0.1', "differs from that of the run"),
        ("bus", "[counterfactuals.a]\nshift = { theta = 1 }", "no parameter 'theta'"),
        ("bus", "[counterfactuals.a]\nstates = 100", "changes the states"),
    ],
)
def test_a_question_that_the_run_cannot_answer_is_refused(folders, name, text, message):
    with pytest.raises(parddc.InputError, match=message):
        command("counterfactual", folders[name] / "run", written(folders[name] / "wrong.toml", text))


def test_mle_gives_the_same_numbers_in_each_format_and_from_python(tmp_path):
    command("example", "bus", tmp_path)
    spec = tmp_path / "spec.toml"
    spec.write_text(spec.read_text().replace('increments = "estimate"', ""))
    options = ("mle", spec, "--errors", "clustered", "--level", 0.9, "--format")
    found = json.loads(command(*options, "json"))
    cheaper = {"subsidy": {"payoffs": {"choices": "replace", "parameter": "theta0", "add": 0.25}}}
    own = parddc.logit_summary(parddc.rust(), tmp_path / "panel.csv", cheaper, level=0.9, errors="clustered")
    for name, entry in own.to_dict()["quantities"].items():
        assert found["quantities"][name] == entry
        half = 1.6448536 * entry["se_clustered"]
        assert entry["ci"] == pytest.approx([entry["estimate"] - half, entry["estimate"] + half])
    rows = {
        row["quantity"]: float(row["estimate"])
        for row in csv.DictReader(io.StringIO(command(*options, "csv")))
    }
    assert rows == pytest.approx({name: entry["estimate"] for name, entry in found["quantities"].items()})
    assert "90% interval" in str(own) and r"replace\_at\_200k" in command(*options, "latex")


def test_mle_says_that_a_fit_diverges_and_exits_with_status_1(tmp_path):
    (tmp_path / "panel.csv").write_text("id,period,state,choice\n1,0,0,0\n1,1,1,0\n1,2,2,0\n")
    spec = written(tmp_path / "spec.toml", '[model]\nbuiltin = "rust"\n[data]\npath = "panel.csv"')
    assert "diverges in theta0" in command("mle", spec, status=1)
    found = json.loads(command("mle", spec, "--format", "json", status=1))
    assert not found["converged"] and not any(entry["ci"] for entry in found["quantities"].values())
