"""Continuous states through every command, and from a folder that has lost its model's file."""

import json
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

import parddc
from parddc.cli.main import app
from parddc.inference.summaries.reevaluation import evaluate
from parddc.store.folder import RunFolder
from tests.continuous_models import MARKET, SOURCE, market

COMMON = """
[data]
path = "panel.csv"
[counterfactuals.tax]
tax = 0.3
"""
SPECIFICATIONS = {
    "market": """
[model]
python = "model.py:market"
points = 11
[transitions]
estimate = "ar1"
[simulate]
theta = { profit = 1.0, entry = 1.5, stay = -0.3 }
units = 30
periods = 5
start = { demand = 0.37 }
[prior]
max_components = 2
[outcomes.it]
kind = "welfare"
""",
    "career": """
[model]
python = "model.py:career"
points = 13
[simulate]
theta = { leisure = 1.6, wage = 1.0 }
units = 100
start = [{ wage = 0.7 }, { wage = 2.1 }]
[prior]
family = "logit"
max_components = 2
[outcomes.it]
kind = "count"
choices = "work"
start = { wage = 1.31 }
""",
}
SHORT = "--chains 1 --rungs 2 --warmup 30 --no-summary --threads 1"


def command(line):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def quantities(line):
    return json.loads(command(f"{line} --format json"))["quantities"]


@pytest.fixture(params=SPECIFICATIONS)
def project(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(SOURCE)
    (tmp_path / "spec.toml").write_text(SPECIFICATIONS[request.param] + COMMON)
    command("simulate spec.toml --out panel.csv")
    return tmp_path


@pytest.mark.slow
def test_a_run_resumes_and_answers_counterfactuals_again(project):
    command(f"run spec.toml --out whole --draws 20 {SHORT}")
    for draws in (10, 20):
        command(f"run spec.toml --out run --draws {draws} --resume {SHORT}")
    drawn, whole = (
        parddc.open_run(name).draws["posterior"]["tax.it.change"].values for name in ("run", "whole")
    )
    assert np.array_equal(drawn, whole)
    assert (drawn < 0).all()

    (project / "panel.csv").unlink()
    assert evaluate(RunFolder("run"), None, "spec.toml")[1]["tax.it.change"] == pytest.approx(drawn)
    model = parddc.open_run("run").model
    with pytest.raises(parddc.InputError, match="a run folder does not hold"):
        parddc.simulate(model, np.ones(model.n_parameters), units=1, periods=1)


def test_the_finer_grid_is_the_one_with_more_points(project):
    compared, coarse = quantities("finer-grid spec.toml"), quantities("mle spec.toml")
    assert "The largest change" in command("finer-grid spec.toml")
    text = (project / "spec.toml").read_text()
    (project / "spec.toml").write_text(text.replace("points = 11", "points = 21").replace("= 13", "= 25"))
    for name, fine in quantities("mle spec.toml").items():
        assert compared[name]["estimate"] == pytest.approx(coarse[name]["estimate"])
        assert compared[name]["change"] == pytest.approx(
            fine["estimate"] - coarse[name]["estimate"], rel=1e-5
        )


@pytest.mark.slow
def test_the_bounds_and_a_lone_folders_report_hold_the_logits_estimate(project):
    logit = quantities("mle spec.toml")["tax.it.change"]
    bounds = quantities("sensitivity spec.toml --distance 0 --distance 0.05 --threads 1")["tax.it.change"]
    assert bounds["estimate"][0] == pytest.approx(logit["estimate"], rel=1e-2)
    assert (
        bounds["lower"][1] < bounds["lower"][0] < logit["estimate"] < bounds["upper"][0] < bounds["upper"][1]
    )
    command("run spec.toml --out run --chains 2 --warmup 200 --draws 200 --no-summary --threads 1")
    for name in ("model.py", "panel.csv", "spec.toml"):
        (project / name).unlink()
    shutil.move("run", "moved")
    drawn = parddc.open_run("moved").draws["posterior"]["tax.it.change"].values
    assert np.quantile(drawn, 0.01) < logit["estimate"] < np.quantile(drawn, 0.99)
    command("report moved")
    command("export moved --log-likelihood")
    (project / "new.toml").write_text("[counterfactuals.more]\npayoffs = { choices = 1, add = 0.5 }\n")
    assert "more.it.change" in quantities("counterfactual moved new.toml")


def test_python_outcomes_see_the_grid_alone():
    model = market(11).replace(outcomes={"mean": lambda solution: solution.ccp[:, 1].mean()})
    data = parddc.read_data(model, parddc.simulate(model, MARKET, units=30, periods=5, start={"demand": 0.3}))
    run = parddc.sample(model, data, chains=1, warmup=20, draws=5, prior={"max_components": 1}, threads=1)
    table = parddc.logit_summary(model, data).to_dict()["quantities"]
    theta = [table[name]["estimate"] for name in MARKET]
    assert table["mean"]["estimate"] == pytest.approx(parddc.solve(model, theta).ccp[:, 1].mean())
    assert run.model.n_states == 22 + len(np.flatnonzero(data.counts.sum(axis=1)))


def test_sensitivity_takes_the_model_and_the_panel_as_they_were_made():
    model = market(11)
    panel = parddc.simulate(model, MARKET, units=30, periods=5, start={"demand": 0.3})
    bounds = parddc.sensitivity(model, panel, quantities=["entry"], distances=[0], progress=False).to_dict()
    assert bounds["loglik"][0] == pytest.approx(parddc.fit_logit(model, panel).loglik, abs=1e-4)
