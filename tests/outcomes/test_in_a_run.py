"""A run folder holds the newer outcomes without their code, and answers new questions about them."""

import json
import shutil

import numpy as np
import pytest

import parddc
from parddc import ChoiceShare, Derived, ExpectedCount, Mean, Ratio, Sum, Welfare
from parddc.spec.specification import read_specification
from tests.typed_models import machine_panel, machines

BRIEF = {
    "chains": 1,
    "warmup": 40,
    "draws": 60,
    "components": 1,
    "prior": {"family": "logit"},
    "progress": False,
}
GRANT = {"payoffs": {"choices": "renew", "add": 0.5}, "after": 1, "lasts": 2}
MODEL_FILE = """
from tests.typed_models import machines


def build():
    return machines(types=("frail",), hidden=None)


def upkeep(state, choice):
    return state.wear**2 * (choice == "run")
"""
SPECIFICATION = """
[model]
python = "model.py:build"

[data]
path = "panel.csv"

[outcomes]
rate = { kind = "share", choices = "renew", start = "last", period = [0, 1, 2] }
bill = { kind = "sum", value = "model.py:upkeep", start = "first", periods = 5, discount = 0.9 }
worth = { kind = "welfare", over = "data", per = "-upkeep" }
ratio = { kind = "ratio", numerator = "constant", denominator = "upkeep" }
price = { kind = "derived", formula = "grant.bill.change / (grant.rate_1.change + rate_0 - 0.3)" }

[counterfactuals.grant]
payoffs = [{ choices = "renew", add = 0.5 }]
after = 1
lasts = 2
"""


def upkeep(state, choice):
    return state.wear**2 * (choice == "run")


@pytest.fixture(scope="module")
def stated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stated")
    (folder / "model.py").write_text(MODEL_FILE)
    (folder / "spec.toml").write_text(SPECIFICATION)
    machine_panel(60, 6)[["id", "period", "wear", "choice"]].assign(type="frail").to_csv(
        folder / "panel.csv", index=False
    )
    return folder, read_specification(folder / "spec.toml")


@pytest.fixture(scope="module")
def run(stated):
    folder, given = stated
    parddc.sample(given.model, given.data, counterfactuals=given.counterfactuals, out=folder / "run", **BRIEF)
    return parddc.open_run(folder / "run")


def means(summary):
    return {name: quantity["median"] for name, quantity in summary.to_dict()["quantities"].items()}


def test_a_specification_says_what_python_does(stated):
    given = stated[1]
    outcomes = {
        "rate": ChoiceShare("renew", start="last", period=range(3)),
        "bill": Sum(upkeep, "first", periods=5, discount=0.9),
        "worth": Welfare(over="data", per="-upkeep"),
        "ratio": Ratio("constant", "upkeep"),
        "price": Derived("grant.bill.change / (grant.rate_1.change + rate_0 - 0.3)"),
    }
    own = parddc.logit_summary(given.model.replace(outcomes=outcomes), given.data, {"grant": GRANT})
    assert own.render() == parddc.logit_summary(given.model, given.data, given.counterfactuals).render()


def test_the_folder_gives_the_stored_draws_again_without_code_or_design(run, tmp_path):
    assert json.loads((run.path / "run.json").read_text())["format_version"] == 5
    copy = shutil.copytree(run.path, tmp_path / "copy", ignore=shutil.ignore_patterns("design.h5"))
    again = means(parddc.open_run(copy).counterfactual({"same": GRANT}, effort=0))
    stored = means(run.summary(effort=0))
    assert {"same.rate_2.change", "same.bill", "price", "grant.bill"} < again.keys()
    assert again == pytest.approx({name: stored[name.replace("same", "grant")] for name in again})


def test_a_new_outcome_replaces_a_stored_path_and_may_be_over_another_part_of_the_sample(run):
    outcomes = {
        "rate": ChoiceShare("renew", start="last", period=[1, 0]),
        "wear": Mean("wear", start="data", period=0),
    }
    found = run.counterfactual(outcomes=outcomes, effort=0).to_dict()
    assert "rate_2" not in found["quantities"] and "grant.wear.change" in found["unchanged"]
    assert found["quantities"]["wear"]["mean"] == pytest.approx(machine_panel(60, 6).wear.mean())


def test_the_summary_leads_with_changes_and_says_what_could_mislead(run):
    summary = run.summary(effort=0)
    numbers, text = summary.to_dict(), " ".join(summary.render().split())
    assert numbers["leading"] == ["grant.bill.change", "grant.worth.change", "price"]
    assert "grant.ratio.change" not in text and "takes their states as given" in text
    assert "Sign worth is divided by -upkeep, which is negative" in text
    draws = run.draws["posterior"]
    divisor = draws["grant.rate_1.change"].values + draws["rate_0"].values - 0.3
    assert (numbers["quantities"]["price"]["mean"] is None) == (divisor.min() < 0 < divisor.max())


def test_the_sets_of_a_path_are_searched_only_when_it_is_named(run, monkeypatch):
    class Asked(Exception):
        pass

    def search(*_, names, **__):
        raise Asked(names)

    monkeypatch.setattr("parddc.inference.summaries.summary.credible_sets", search)
    for quantities, expected in (
        (None, []),
        ("grant.rate.change", [f"grant.rate_{t}.change" for t in range(3)]),
    ):
        with pytest.raises(Asked) as asked:
            run.summary(quantities=quantities)
        assert [name for name in asked.value.args[0] if "rate_" in name] == expected


def test_a_path_is_drawn_with_the_summarys_band(run):
    numbers = run.summary(effort=0).to_dict()["quantities"]
    band = run.figures.paths().axes[1].collections[0].get_paths()[0].vertices
    for t in range(3):
        robust = numbers[f"grant.rate_{t}.change"]["robust"]
        assert np.unique(band[band[:, 0] == t, 1]) == pytest.approx([robust["lower"], robust["upper"]])


@pytest.mark.slow
def test_a_folder_with_hidden_types_finds_each_units_type_again(tmp_path):
    model = machines(outcomes={"renewals": ExpectedCount("renew", "last", periods=3, by="type")})
    run = parddc.sample(
        model, machine_panel(80, 8), counterfactuals={"grant": GRANT}, out=tmp_path / "run", **BRIEF
    )
    again, stored = means(parddc.open_run(run.path).counterfactual({"grant": GRANT})), means(run.summary())
    assert len(again) == 6 and again == pytest.approx({name: stored[name] for name in again})
