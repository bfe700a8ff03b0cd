"""Exported log-likelihoods cover the choices, carry ids or rows' numbers, and pair between runs."""

import csv
from types import SimpleNamespace

import arviz
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.special import softmax

import parddc
from parddc.data.design import design_of
from parddc.inference.predictions.entries import check_comparable, entries_of_run
from parddc.report import export
from parddc.report.formats.escape import for_csv
from parddc.store.folder import RunFolder
from tests.real_runs import THETA, command, machine, sample

SHORT = {"chains": 1, "warmup": 5, "draws": 4, "components": 1}
WEAR = {"clay": 0.3, "brick": 0.7}
TRUTH = {"fire": 1, "wear": 0.8, "brick": 2.5, "log_odds_brick": 0}


def kilns():
    def payoff(state, choice):
        return {"fire": 1, "wear": -state.wear, "brick": state.lining == "brick"} if choice == "fire" else {}

    def transition(state, choice):
        chance = WEAR[state.lining]
        return {
            "wear": [(min(state.wear + 1, 4), chance), (state.wear, 1 - chance)] if choice == "fire" else 0
        }

    space = parddc.StateSpace(lining=list(WEAR), wear=range(5))
    return space.model(["reline", "fire"], payoff, transition, 0.9, hidden="lining")


def filtered(model, unit, theta, shocks=None):
    """The log chance of a unit's choices, each given its past, by Bayes' rule one period at a time."""
    ccp = parddc.solve(model, theta, shocks).ccp.reshape(2, 5, 2)
    belief, total = softmax([0, theta[3]]), 0.0
    for wear, choice, later in zip(unit.wear, unit.choice, [*unit.wear[1:], None], strict=True):
        total += np.log(belief @ ccp[:, wear, choice])
        belief = belief * ccp[:, wear, choice]
        if later is not None:
            belief *= model.transitions[choice].toarray()[[wear, 5 + wear], [later, 5 + later]]
        belief /= belief.sum()
    return total


def exported(run):
    with xarray.open_dataset(run.export(log_likelihood=True), group="log_likelihood") as group:
        return group["choices"].load()


def unsampled(rows, model=None, **keys):
    """All of a run's folder that its entries depend on."""
    model = model or machine()
    data = parddc.read_data(model, rows, **keys)
    target = SimpleNamespace(model=model, counts=data.counts, histories=None)
    return SimpleNamespace(path="run", target=target, data=data, design=design_of(model, data))


def last_draw(run):
    draws = RunFolder(run.path).draws()
    return draws.theta[-1], draws.mixture(len(draws.theta) - 1)


def log_chances(run, rows):
    return np.log(parddc.solve(run.model, *last_draw(run)).ccp[rows.state, rows.choice])


@pytest.fixture(scope="module")
def panel():
    return parddc.simulate(machine(), THETA, units=12, periods=10, seed=1)


@pytest.fixture(scope="module")
def kiln_panel():
    rows = parddc.simulate(kilns(), TRUTH, units=120, periods=10, seed=1)
    return rows[["id", "period", "wear", "choice"]].assign(id=rows.id - 60)


@pytest.fixture(scope="module")
def by_unit(panel, tmp_path_factory):
    """A run of the panel, as a CSV file that has it backwards and its ids as 3.0."""
    path = tmp_path_factory.mktemp("by_unit") / "panel.csv"
    panel.assign(id=panel.id.astype(float))[::-1].to_csv(path, index=False)
    return sample(path, **SHORT)


def test_moves_that_tell_of_a_type_are_not_scored_and_each_copy_of_a_history_is(kiln_panel, tmp_path):
    model, weighted = kilns(), kiln_panel.assign(units=1 + 2 * (kiln_panel.id == -59))
    weighted.to_csv(tmp_path / "panel.csv", index=False)
    run = sample(parddc.read_data(model, tmp_path / "panel.csv", weight="units"), model, **SHORT)
    values = exported(run)
    assert values.unit.values[:5].tolist() == [-60, -59, -59, -59, -58]
    expected = [filtered(model, kiln_panel[kiln_panel.id == i], *last_draw(run)) for i in range(-60, -58)]
    assert values[0, -1, :4].values == pytest.approx(np.repeat(expected, [1, 3]))
    assert "moves that depend on lining" in values.attrs["covers"]
    with run.export(types=True).open() as file:
        assert [row["id"] for row in csv.DictReader(file)] == [str(i) for i in range(-60, 60)]


def test_the_logit_says_that_it_includes_moves_and_scores_the_choices_alone(kiln_panel):
    model = kilns()
    summary = parddc.logit_summary(model, kiln_panel)
    result = summary.to_dict()
    theta = [result["quantities"][name]["estimate"] for name in model.parameters]
    expected = sum(filtered(model, unit, theta) for _, unit in kiln_panel.groupby("id"))
    assert result["loglik_of_choices"] == pytest.approx(expected)
    assert result["loglik_includes_moves"] and "with their moves" in str(summary)


def test_units_are_in_the_order_of_their_ids_whatever_the_table(panel, by_unit):
    values = exported(by_unit)
    assert values.unit.values.tolist() == list(range(12))
    assert values[0, -1].values == pytest.approx(np.bincount(panel.id, log_chances(by_unit, panel)))
    check_comparable(RunFolder(by_unit.path), unsampled(panel))


def test_several_columns_of_ids_make_distinct_labels(panel):
    rows = panel.assign(a=np.where(panel.id % 2, "x,y", "x"), b=panel.id // 2)
    assert entries_of_run(unsampled(rows, id=["a", "b"])).labels[[0, 6]].tolist() == ['"x,y",0', "x,0"]


def test_rows_keep_their_numbers_and_do_not_pair_with_units(panel, by_unit, monkeypatch, capsys):
    rows = panel[["state", "choice"]].assign(count=[2, 0, np.nan] + [1] * 117)
    run = sample(parddc.read_data(machine(), rows, missing="drop"), **SHORT)
    arguments = ("export", run.path, "--log-likelihood", "--comparable-to", by_unit.path)
    status, _, message = command(monkeypatch, capsys, *arguments)
    assert status == 2 and "an entry for each choice, and one for each unit" in message

    values, numbers = exported(run), [0, 0, *range(3, 120)]
    assert values.observation.values.tolist() == numbers
    assert values[0, -1].values == pytest.approx(log_chances(run, panel)[numbers])
    assert arviz.waic(arviz.from_netcdf(run.path / "draws.nc"), pointwise=True).n_data_points == 119


def test_a_survey_weight_scales_its_unit_and_clusters_are_passed_on(panel):
    rows = panel.assign(w=np.where(panel.id < 6, 0.5, 1.5), town=panel.id // 4)
    entries = entries_of_run(unsampled(rows, weight="w", cluster="town"))
    assert entries.counts.sum(axis=1)[entries.source].tolist() == [5] * 6 + [15] * 6
    assert entries.clusters.tolist() == [0] * 4 + [1] * 4 + [2] * 4 and "cluster" in entries.cautions[0]


@pytest.mark.parametrize(
    ("change", "keys", "words"),
    [
        (lambda rows: rows[rows.id > 0], {}, "has the unit '0'"),
        (lambda rows: rows.drop(index=59), {}, "the unit 5 has other choices"),
        (lambda rows: rows.assign(w=2), {"weight": "w"}, "different numbers of copies"),
    ],
)
def test_other_observations_are_refused_with_the_reason(panel, change, keys, words):
    with pytest.raises(parddc.InputError, match=words):
        check_comparable(unsampled(panel), unsampled(change(panel), **keys))


def test_a_folder_without_ids_says_so_until_it_is_resumed(panel, tmp_path):
    rows = panel.assign(id=100 - panel.id)
    path = sample(rows, out=tmp_path / "run", **SHORT).path
    with h5py.File(path / "design.h5", "a") as file:
        del file["entries"]
    assert "does not hold the units' ids" in entries_of_run(RunFolder(path)).cautions[0]
    sample(rows, out=path, resume=True, **SHORT)
    assert entries_of_run(RunFolder(path)).labels.tolist() == list(range(89, 101))
    without_ids = unsampled(rows[["state", "choice"]]).design
    assert without_ids.completed_by(RunFolder(path).design).entries.ids["id"][0] == 100


@pytest.mark.parametrize("text", ["-3", "+49", "-0.5", "-1e-3", "-.5", "007", "a-b"])
def test_a_plain_number_is_no_formula(text):
    assert for_csv(text) == text


@pytest.mark.parametrize("text", ["-3+A1", "=1", "@3", "-", "+e1", " -cost", "-inf"])
def test_anything_else_that_begins_like_one_is_made_text(text):
    assert for_csv(text) == f"'{text}"


def test_an_id_is_changed_only_if_it_would_run_and_then_with_a_warning(tmp_path, caplog):
    export._types([("id", ["=cmd", "mi\u200cravad", "-58"])], tmp_path / "types.csv")
    assert pd.read_csv(tmp_path / "types.csv").id.tolist() == ["'=cmd", "mi\u200cravad", "-58"]
    assert "1 value of 'id'" in caplog.text
