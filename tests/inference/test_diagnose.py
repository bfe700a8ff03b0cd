"""Every run here comes from the real sampler, and the broken ones are broken by their settings."""

import json
from dataclasses import replace

import numpy as np
import pytest

import parddc
from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.diagnostics.diagnose import diagnose
from parddc.inference.stopping import StoppingRule
from parddc.inference.summaries.posterior import Posterior
from parddc.store.folder import RunFolder
from tests.real_runs import command, counts, machine, sample


def diagnostics(values):
    return {name: convergence(draws) for name, draws in values.items()}


def findings(run):
    return {finding.check: finding for finding in run.diagnose().findings}


@pytest.fixture(scope="module")
def good():
    return sample(chains=4, warmup=400, draws=1500)


def test_a_good_run_is_trusted_without_warnings(good, monkeypatch, capsys):
    status, out, _ = command(monkeypatch, capsys, "diagnose", good.path)
    assert status == 0
    assert out.startswith("This run can be trusted: no check found a problem.")
    assert {"R-hat", "ESS", "m", "cap on m", "divergences", "solves", "fit"} <= findings(good).keys()


def test_a_good_ladder_is_trusted():
    run = sample(counts(10), rungs=5, draws=1200)
    assert run.diagnose().trusted
    assert findings(run)["swaps"].status == findings(run)["round trips"].status == "ok"


def test_a_short_run_fails_and_its_remedy_cures_it(tmp_path, monkeypatch, capsys):
    sample(out=tmp_path / "run", draws=60)
    status, out, _ = command(monkeypatch, capsys, "diagnose", tmp_path / "run", "--format", "json")
    verdict = json.loads(out)
    assert (status, verdict["trusted"]) == (1, False)
    assert all(f["remedy"] for f in verdict["findings"] if f["status"] in ("failure", "warning"))
    assert "--resume --until-converged" in next(
        f["remedy"] for f in verdict["findings"] if f["check"] == "ESS"
    )
    assert sample(out=tmp_path / "run", draws=60, resume=True, until_converged=True).diagnose().trusted


def test_a_handful_of_draws_is_not_judged():
    assert [(f.check, f.status) for f in sample(draws=5).diagnose().findings] == [("length", "failure")]


def test_a_run_stopped_in_warm_up_is_not_trusted():
    run = sample(warmup=10**8, time_limit=0.01)
    assert "no draws yet" in findings(run)["length"].message
    assert "--resume" in findings(run)["length"].remedy
    assert not run.diagnose().trusted


def test_untuned_chains_on_a_sharp_posterior_diverge_and_stay_apart():
    found = findings(sample(counts(10**8), warmup=0, chains=4))
    assert found["divergences"].status == "failure"
    apart = found.get("stuck") or found["R-hat"]
    assert apart.status == "failure"
    assert "--warmup" in apart.remedy


def test_mass_at_the_cap_on_m_fails_and_shows_in_the_summary():
    run = sample(prior={"max_components": 2, "m_rate": 0})
    assert findings(run)["cap on m"].status == "failure"
    assert "max_components" in findings(run)["cap on m"].remedy
    assert "at its cap of 2" in run.summary().render()


def test_m_held_on_purpose_is_only_noted():
    found = findings(sample(components=2))
    assert found["m"].status == "note"
    assert "cap on m" not in found


@pytest.mark.parametrize(("leaving", "remedy"), [(0, "--rungs"), (3, "--resume"), (4, None)])
def test_a_run_goes_on_until_each_chain_has_made_a_rare_change_of_m(good, monkeypatch, leaving, remedy):
    folder, m = RunFolder(good.path), np.full((4, 1500), 2.0)
    for chain in range(leaving):
        m[chain, 300 * chain + 200] = 3
    evidence = replace(Posterior(folder).evidence(fit=False), values=Posterior(folder).values | {"m": m})
    monkeypatch.setattr(Posterior, "evidence", lambda self, fit: evidence)
    found = next(finding for finding in diagnose(evidence) if finding.check == "m")
    assert remedy in found.remedy if remedy else found.status == "ok"
    shortfall = StoppingRule().shortfall(folder)
    assert (shortfall and shortfall.message) == (found.message if remedy else None)


def test_two_rungs_cannot_reach_a_sharp_posterior():
    found = findings(sample(counts(10**6), rungs=2))
    assert found["swaps"].status == "warning"
    assert found["round trips"].status == "failure"
    assert "finer ladder" in found["round trips"].remedy


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_scales_that_overflow_are_reported_as_failed_solves():
    run = sample(prior={"log_scale": [[1, 0, 1000]]})
    failed = int(run.draws["sample_stats"]["failed_solves"].sum())
    assert findings(run)["solves"].status in ("warning", "failure")
    assert f"in {failed:,} of" in findings(run)["solves"].message


def test_frequencies_that_the_model_cannot_give_are_named():
    data = counts(1000)
    data[4] = 300, 0  # fewer than its neighbours, so that the best fit follows them and misses here
    found = findings(sample(data))["fit"]
    assert found.status == "warning"
    assert "most of all at (state=4), where" in found.message


def test_a_ladder_that_is_stuck_on_payoffs_that_fit_badly_is_not_told_to_go_on():
    data = counts(100_000)
    data[4] = 30_000, 0
    found = findings(sample(data, rungs=2))["round trips"]
    assert found.status == "failure" and "--rungs 1." in found.remedy


def test_a_prior_that_the_data_contradict_is_named():
    run = sample(counts(2000, (2, 0.4, 1)), parameters={"odd": {"prior": [[1, -2, 0.4]]}}, draws=500)
    assert any("of odd lies in the far tail" in finding.message for finding in run.diagnose().findings)


def test_constant_and_undefined_outcomes_get_verdicts_of_their_own():
    outcomes = {"one": lambda _: 1.0, "patchy": lambda solution: np.nan if solution.ccp[0, 1] > 0.15 else 0.0}
    found = findings(sample(model=machine(outcomes=outcomes)))
    assert "one" in found["constants"].message.split(":")[0]
    assert "patchy" in found["undefined"].message


def test_one_chain_is_warned_of():
    assert findings(sample(chains=1))["chains"].status == "warning"


@pytest.mark.parametrize(
    ("name", "change", "check", "advice"),
    [
        ("rate", lambda v: v + np.eye(4, 1), "R-hat", "--rungs"),
        ("rate", lambda v: v[:, :1] + 0 * v, "stuck", "--rungs"),
        ("m", lambda v: np.where(np.eye(4, 1), 2, v), "m", "--rungs"),
        ("rate", lambda v: np.where(v == v.max(), 1e3, v), "heavy tails", "median"),
    ],
)
def test_one_fault_planted_in_a_good_run_is_found(good, name, change, check, advice):
    evidence = Posterior(RunFolder(good.path)).evidence()
    values = {**evidence.values, name: change(evidence.values[name])}
    found = {f.check: f for f in diagnose(replace(evidence, values=values, diagnostics=diagnostics(values)))}
    assert found[check].status in ("failure", "warning")
    assert advice in found[check].remedy


def remedies(good, prior=None, settings=None, **changes):
    """All the remedies for a good run with other settings, whose chains are then set apart."""
    evidence = Posterior(RunFolder(good.path)).evidence(fit=False)
    values = {**evidence.values, "rate": evidence.values["rate"] + np.eye(4, 1)} | changes.pop("values", {})
    evidence = replace(
        evidence,
        target=replace(evidence.target, prior=replace(evidence.target.prior, **prior or {})),
        settings=replace(evidence.settings, **settings or {}),
        values=values,
        diagnostics=diagnostics(values),
        **changes,
    )
    return " ".join(finding.remedy for finding in diagnose(evidence))


@pytest.mark.parametrize("found", [1, 2])
def test_smoothness_is_not_offered_to_a_run_that_has_it(good, found):
    survey = {"rugged": True, "starts": 4, "starts_at_the_best_fit": found}
    assert "smoothness" in remedies(good, survey=survey)
    assert "smoothness" not in remedies(good, {"smoothness": 0.5}, survey=survey)


def test_tempering_is_not_offered_to_a_tempered_run_that_kept_no_ladder(good):
    assert "with tempering" in remedies(good)
    assert "more than 24 --rungs" in remedies(good, settings={"rungs": 24})


def test_the_cap_on_m_is_blamed_only_where_it_binds_and_can_be_raised(good):
    below = remedies(good, values={"m": np.full((4, 1500), 8.0)})
    assert "m_rate" in below and "max_components" not in below
    at_limit = {"values": {"m": np.full((4, 1500), 50.0)}, "prior_m": np.full(50, 0.02)}
    assert "max_components" not in remedies(good, {"max_components": 50}, **at_limit)


def test_what_is_not_a_run_gets_one_message(tmp_path, monkeypatch, capsys):
    for name in ("summary", "diagnose", "report", "export"):
        status, out, message = command(monkeypatch, capsys, name, tmp_path)
        assert (status, out) == (2, "")
        assert "is not a run folder" in message
    with pytest.raises(parddc.InputError, match="does not exist"):
        parddc.open_run(tmp_path / "absent")
    assert not list(tmp_path.iterdir())
