"""Robust posterior intervals and likelihood sets.

With one logit component and much data the posterior is the logit's sampling distribution, whose robust
intervals `test_logit.py` checks against refitting.
"""

import numpy as np
import pytest

import parddc
from parddc.inference.summaries import posterior_influence
from tests.released.records import command
from tests.robust import panels
from tests.robust.panels import DEMAND, ends, entry, firms

SHORT = {"chains": 2, "warmup": 150, "draws": 300, "threads": 1, "progress": False}
ONE_LOGIT = {"prior": {"family": "logit"}, "components": 1, **SHORT, "draws": 500}


def quantity(run, name, **keys):
    return run.summary(quantities=name, **keys).to_dict()["quantities"][name]


def in_python(solution):
    """The long-run share of active firms."""
    moves = sum(
        solution.ccp[:, [d]] * matrix.toarray() for d, matrix in enumerate(solution.model.transitions)
    )
    shares = np.linalg.solve(np.eye(len(moves)) - moves.T + 1, np.ones(len(moves)))
    return shares @ solution.ccp[:, 1]


@pytest.fixture(scope="module")
def estimated():
    model = entry(outcomes={"active": parddc.ChoiceShare("in"), "coded": in_python})
    data = parddc.read_data(model, firms())
    return parddc.estimate_transitions(model, data, **DEMAND), data


@pytest.fixture(scope="module")
def runs(estimated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return [
        parddc.sample(*estimated, out=folder / str(seed), seed=seed, **SHORT | {"draws": 150})
        for seed in (1, 2)
    ]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (panels.frequencies, "tax.active"),
        (panels.sampled_increments, "replacements"),
        (panels.by_period, "bought"),
        pytest.param(panels.sampled_beside_a_logit, "tax.years", marks=pytest.mark.slow),
        pytest.param(panels.autoregression, "bought", marks=pytest.mark.slow),
        pytest.param(panels.hidden_types, "bought", marks=pytest.mark.slow),
        pytest.param(panels.nonlinear, "bought", marks=pytest.mark.slow),
    ],
)
def test_with_one_logit_component_it_is_the_logits_robust_interval(make, name):
    case = make()
    run = parddc.sample(*case.tripled().prepared(), counterfactuals=case.counterfactuals, **ONE_LOGIT)
    found = quantity(run, name)
    assert found["robust"]["ratio"] > 1.4
    # A thousand draws give the length of an interval to about 6%.
    assert np.ptp(ends(found)) == pytest.approx(np.ptp(ends(found["logit"])), rel=0.18)


def test_sampled_transitions_are_not_counted_twice():
    data = parddc.read_data(entry(), firms())
    model = parddc.estimate_transitions(entry(), data, sample=True, **DEMAND)
    found = quantity(parddc.sample(model, data, **ONE_LOGIT), "active")
    assert found["logit"]["robust"]["ratio"] > 3
    assert 1 <= found["robust"]["ratio"] < 1.15


@pytest.mark.slow
def test_the_logit_leads_the_directions_of_an_estimated_law_beside_sampled_ones(monkeypatch):
    case = panels.sampled_beside_a_logit()
    model, data = case._replace(panel=case.panel[case.panel["id"] < 200]).prepared()
    runs = [parddc.sample(model, data, **ONE_LOGIT | {"chains": 1, "draws": 100}) for _ in range(2)]
    exact = quantity(runs[0], "years")
    monkeypatch.setattr(posterior_influence, "DIRECTIONS", 2)
    assert np.ptp(ends(quantity(runs[1], "years"))) == pytest.approx(np.ptp(ends(exact)), rel=0.05)


def test_few_directions_led_by_the_logit_give_nearly_the_exact_interval(estimated, monkeypatch):
    run = parddc.sample(estimated[0].replace(outcomes=entry().outcomes), estimated[1], **SHORT)
    exact = quantity(run, "active")
    (run.path / "extras/robust.json").unlink()
    monkeypatch.setattr(posterior_influence, "DIRECTIONS", 7)
    rough = quantity(parddc.open_run(run.path), "active")
    assert ends(rough) != ends(exact) and np.ptp(ends(rough)) == pytest.approx(np.ptp(ends(exact)), rel=0.05)


def test_the_robust_set_holds_the_plain_one_and_the_robust_interval(runs):
    found = quantity(runs[0], "active")
    (low, high), sets = ends(found), found["identified_set"]
    assert (
        ends(sets)[0] < min(low, sets["likelihood"][0]) and max(high, sets["likelihood"][1]) < ends(sets)[1]
    )
    assert found["robust"]["ratio"] > 3 and found["robust"]["causes"] == ["first_stage"]


def test_an_end_that_a_sign_holds_at_zero_stays_there(estimated):
    """A tax on a positive profit cannot raise the chance of entry, whatever the transitions."""
    model = estimated[0].replace(
        outcomes={"enters": parddc.ChoiceProbability("in", {"incumbent": 0, "demand": 4})}
    )
    asked = {"parameters": {"profit": {"sign": 1}}, "counterfactuals": {"tax": {"tax": 0.2}}}
    sets = quantity(
        parddc.sample(model, estimated[1], **asked, **SHORT | {"draws": 2000}), "tax.enters.change"
    )["identified_set"]
    assert ends(sets)[0] < sets["likelihood"][0] and -1e-3 < ends(sets)[1] <= 0


def test_a_python_outcome_keeps_its_robust_intervals_without_its_code(runs):
    for level in (0.95, 0.8):
        coded, declared = (
            quantity(parddc.open_run(runs[0].path), name, level=level) for name in ("coded", "active")
        )
        assert ends(coded) == pytest.approx(ends(declared), rel=1e-4)
        assert ends(coded["logit"]) == pytest.approx(ends(declared["logit"]), rel=1e-4)


def test_a_merged_run_has_them_too(runs, tmp_path):
    command("merge", *(run.path for run in runs), "--out", tmp_path / "merged")
    coded, declared = (quantity(parddc.open_run(tmp_path / "merged"), name) for name in ("coded", "active"))
    assert declared["robust"]["ratio"] > 3
    assert coded["robust"]["ratio"] == pytest.approx(declared["robust"]["ratio"], rel=0.2)


def test_a_new_counterfactual_allows_for_the_stored_first_stage(runs):
    found = runs[0].counterfactual({"same": {"scale": {"profit": 1}}}).to_dict()["quantities"]
    assert ends(found["same.active"]) == pytest.approx(ends(quantity(runs[0], "active")), rel=1e-4)


def test_they_lead_the_summary_and_diagnose_warns(runs):
    summary = runs[0].summary(quantities="active")
    text, (low, high) = " ".join(str(summary).split()), ends(summary.to_dict()["quantities"]["active"])
    assert f"(robust 95% interval: {low:.2f} to {high:.2f})" in text or f"{low:.3f} to {high:.3f})" in text
    assert text.index("times as wide, because the transitions were estimated") < text.index(
        "Robust 95% intervals"
    )
    assert text.index("Robust 95% intervals") < text.index("Plain 95% intervals")
    (finding,) = [finding for finding in runs[0].diagnose().findings if finding.check == "intervals"]
    assert finding.status == "warning" and "active" in finding.message


def test_a_folder_without_its_design_says_so_until_it_is_resumed(estimated, runs):
    path, before = runs[1].path, quantity(runs[1], "active")
    (path / "design.h5").unlink()
    summary = parddc.open_run(path).summary(quantities="active").to_dict()
    assert summary["quantities"]["active"]["robust"]["ratio"] < 1.3
    assert any("cannot allow for transitions that were estimated" in note for note in summary["design"])
    parddc.sample(*estimated, out=path, resume=True, threads=1, progress=False)
    assert ends(quantity(parddc.open_run(path), "active")) == pytest.approx(ends(before))


def test_resuming_with_pooled_counts_loses_no_design(estimated, runs):
    stored = (runs[0].path / "design.h5").read_bytes()
    model = parddc.Model(**estimated[0].arguments())
    parddc.sample(model, estimated[1].counts, out=runs[0].path, resume=True, threads=1, progress=False)
    assert (runs[0].path / "design.h5").read_bytes() == stored
