"""The checks of one fitted point warn of wrong models, seldom of true ones, and offer what is left to try."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit

import parddc
from parddc.data.reading import with_data
from parddc.inference.diagnostics.fit import check_fit, fit_findings
from parddc.inference.summaries.posterior import Posterior
from parddc.report.summaries.diagnosis import Diagnosis
from parddc.store.folder import RunFolder
from parddc.studies import fit_checks as study
from tests.real_runs import THETA, counts, machine, sample

ENTRY = study.entry_model(1)


def at_fit(model, data, **keys):
    model, data = with_data(model, data, **keys)
    theta = parddc.fit_logit(model, data).theta
    return model, data, parddc.solve(model, theta).ccp, theta


def warnings(model, data, **keys):
    return {finding.check: finding for finding in fit_findings(*at_fit(model, data, **keys), "The logit")}


def static(x):
    """Two choices in numbered states, where the second pays a constant and a multiple of `x`."""
    features = np.zeros((len(x), 2, 2))
    features[:, 1] = np.c_[np.ones(len(x)), x]
    return parddc.Model([sparse.eye_array(len(x), format="csr")] * 2, features, 0.0, ["constant", "slope"])


def at_truth(model, theta, data, **keys):
    return check_fit(*with_data(model, data, **keys), parddc.solve(model, theta).ccp, np.array(theta))


def are_few(alarms, level=0.01):
    """Whether so many alarms are plausible for a test of this level."""
    return stats.binomtest(sum(alarms), len(alarms), level, "greater").pvalue > 0.001


def test_with_many_choices_in_each_state_the_test_is_pearsons():
    model, ccp = machine(), parddc.solve(machine(), THETA).ccp
    data = counts(10**6)
    statistic = ((data - 10**6 * ccp) ** 2 / (10**6 * ccp)).sum()
    found = at_truth(model, THETA, data).frequencies
    assert found.p_value == pytest.approx(stats.chi2.sf(statistic, 6 + 1), rel=1e-3)  # one spare degree


def test_the_state_that_is_missed_is_named_with_its_shares():
    data = counts(1000)
    data[4] = 300, 0
    message = warnings(machine(), data)["fit"].message
    assert message.startswith("The logit misses the choice frequencies (p < 0.001), most of all at (state=4)")
    assert "of 300 choices" in message


@pytest.mark.parametrize("total", [0.3, 7.7, 1e9])
def test_exact_population_counts_fit(total):
    assert not warnings(machine(), total * parddc.solve(machine(), THETA).ccp)


def test_pooled_survey_weights_raise_no_alarm_but_a_gross_misfit_still_shows():
    def pooled(seed):
        panel = study.entry_panel(seed)
        weights = np.random.default_rng(seed).lognormal(0, 1, study.FIRMS)[panel["id"]]
        return parddc.read_data(ENTRY, panel.assign(w=weights), weight="w", rescale_weights=True).counts

    assert are_few(["fit" in warnings(ENTRY, pooled(seed)) for seed in range(15)])
    assert (
        "unless the counts overstate"
        in warnings(machine(), counts(1000)[[0, 5, 2, 3, 4, 1]] + 0.5)["fit"].message
    )


@pytest.mark.parametrize(("visits", "constant"), [(1, 0), (1, -5), (3, -3), (20, -6)])
def test_sparse_cells_raise_few_alarms(visits, constant):
    random = np.random.default_rng(visits)
    model, theta = static(random.normal(size=300)), [constant, 1.5]
    ccp = parddc.solve(model, theta).ccp
    checks = [check_fit(*with_data(model, random.multinomial(visits, ccp)), ccp, theta) for _ in range(200)]
    assert are_few([check.frequencies.rejects for check in checks])


def test_numbered_states_that_are_seen_once_show_a_missing_square():
    random = np.random.default_rng(0)
    x = random.normal(size=2000)
    bought = random.random(2000) < expit(x**2 - 1)
    assert "feature slope of '1'" in warnings(static(x), 1.0 * np.c_[~bought, bought])["fit"].message


def test_shocks_that_a_cluster_shares_are_neither_misfit_nor_persistence():
    model, random = static(np.linspace(-1, 1, 5)), np.random.default_rng(0)
    model = model.replace(transitions=np.full((2, 5, 5), 0.2))
    market, period = np.repeat(range(40), 15)[:, None], np.arange(6)

    def panel():
        state = random.integers(5, size=(40, 6))[market, period]
        chance = 0.5 + random.choice([-0.3, 0.3], (40, 6))[market, period]
        columns = {"market": market, "id": np.arange(600)[:, None], "period": period, "state": state}
        columns["choice"] = 1 * (random.random(chance.shape) < chance)
        return pd.DataFrame({name: np.broadcast_to(x, chance.shape).ravel() for name, x in columns.items()})

    panels = [panel() for _ in range(30)]
    assert not are_few([at_truth(model, [0, 0], each).frequencies.rejects for each in panels])
    checks = [at_truth(model, [0, 0], each, cluster="market") for each in panels]
    assert are_few([check.frequencies.rejects for check in checks])
    assert are_few([check.histories.rejects for check in checks])


def test_the_scores_of_histories_are_standard_normal_under_the_model():
    theta = list(study.ENTRY.values())
    checks = [at_truth(ENTRY, theta, study.entry_panel(seed)).histories for seed in range(60)]
    for scores in ([check.totals for check in checks], [check.lags for check in checks]):
        assert stats.kstest(scores, "norm").pvalue > 0.001


@pytest.mark.parametrize("keys", [{}, {"period": False}], ids=["timed", "untimed"])
def test_lasting_differences_point_to_hidden_types(keys):
    found = warnings(ENTRY, study.entry_panel(0, bonuses=(-0.75, 0.75)), **keys)["histories"]
    assert "persist more" in found.message and found.remedy.startswith("Let units differ by hidden types")


def test_wrong_chances_in_states_that_units_keep_are_not_taken_for_persistence():
    model, random = static(np.zeros(4)), np.random.default_rng(0)
    state = np.repeat(range(4), 2000)
    choice = 1 * (random.random(8000) < np.array([0.2, 0.4, 0.6, 0.8])[state])
    panel = pd.DataFrame({"id": np.arange(8000) // 8, "period": np.arange(8000) % 8, "state": state})
    found = at_truth(model, [0, 0], panel.assign(choice=choice))
    assert found.frequencies.rejects and not found.histories.rejects


def test_units_that_avoid_their_last_choice_are_not_sent_to_types():
    switches = np.random.default_rng(0).random((200, 8)) < 0.65
    unit, period = np.indices(switches.shape).reshape(2, -1)
    panel = pd.DataFrame({"id": unit, "period": period, "state": 0, "choice": switches.cumsum(1).ravel() % 2})
    found = at_truth(static(np.zeros(1)), [0, 0], panel).history_finding("It")
    assert "less often" in found.message and found.remedy == "Add earlier choices to the state."


def test_frequency_weights_give_the_checks_of_the_units_that_they_count():
    panel, theta = study.entry_panel(0, bonuses=(-0.5, 0.5), firms=60), [0.3, 1.6, 2]
    times = 1 + panel["id"] % 3
    copies = pd.concat(panel[times > copy].assign(id=panel["id"] + 60 * copy) for copy in range(3))
    weighted, copied = (
        at_truth(ENTRY, theta, panel.assign(n=times), weight="n"),
        at_truth(ENTRY, theta, copies),
    )
    assert weighted.histories == pytest.approx(copied.histories)
    assert np.log(weighted.frequencies.p_value) == pytest.approx(np.log(copied.frequencies.p_value))


@pytest.mark.parametrize("types", [1, 2])
def test_rows_without_periods_may_be_sorted_by_their_choices(types):
    bonuses = np.linspace(-0.75, 0.75, types) * (types - 1)
    panels = [
        study.entry_panel(seed, bonuses).sort_values("choice").drop(columns="period") for seed in range(8)
    ]
    assert are_few([bool(warnings(study.entry_model(types), panel)) for panel in panels], 0.02)


def test_a_table_of_counts_by_unit_has_histories_too():
    def table(bonuses):
        return study.entry_panel(0, bonuses).drop(columns="period").value_counts().reset_index()

    assert not warnings(ENTRY, table((0,)))
    assert "histories" in warnings(ENTRY, table((-0.75, 0.75)))


def test_few_units_and_pooled_counts_are_not_judged():
    panel = study.entry_panel(0, bonuses=(-2, 2), firms=10, years=100)
    for data in (panel, parddc.read_data(ENTRY, panel).counts):
        found = check_fit(*at_fit(ENTRY, data)).histories
        assert not found.judged and not found.rejects


def test_first_states_that_tell_of_types_point_to_shares_by_until_it_is_set():
    panel = study.entry_panel(0, bonuses=(-0.75, 0.75), sorting=2)
    assert warnings(study.entry_model(2), panel)["histories"].remedy == 'Set shares_by = ["incumbent"].'
    remedy = warnings(study.entry_model(2, ("demand",)), panel)["histories"].remedy
    assert remedy == 'Set shares_by = ["demand", "incumbent"].'
    assert not warnings(study.entry_model(2, ("incumbent",)), panel)


def test_a_model_with_too_few_types_is_offered_one_more():
    panel = study.entry_panel(0, bonuses=(-1.25, 0, 1.25), firms=1000)
    model, data, ccp, theta = at_fit(study.entry_model(2), panel)
    found = check_fit(model, data, ccp, theta)
    assert "add a value of type" in found.history_finding("It").remedy.lower()
    # Older run folders have histories and no panel.
    assert check_fit(model, replace(data, panel=None), ccp, theta).histories == found.histories


def test_a_run_warns_of_histories_in_its_summary_and_its_diagnosis():
    run = sample(study.entry_panel(0, bonuses=(-0.75, 0.75)), ENTRY)
    brief = Posterior(RunFolder(run.path)).fit_findings
    assert "histories" in [finding.check for finding in brief]
    assert set(brief) <= set(run.diagnose().findings)
    warned = [finding for finding in run.diagnose().findings if finding.status != "failure"]
    assert "the data reject its model" in Diagnosis(warned).verdict


def test_a_run_with_survey_weights_is_not_said_to_miss_the_frequencies():
    panel = study.entry_panel(0)
    weights = np.random.default_rng(0).lognormal(3, 1.5, study.FIRMS)[panel["id"]]
    run = sample(parddc.read_data(ENTRY, panel.assign(w=weights), weight="w"), ENTRY)
    posterior = Posterior(RunFolder(run.path))
    assert min(posterior.predictive.p_values) < 0.003 and not posterior.fit_findings
    found = {finding.check: finding.status for finding in run.diagnose().findings}
    assert found["fit"] == found["histories"] == "ok"


def test_the_script_counts_the_warnings(monkeypatch, capsys):
    design = "entry, profit held at half"
    monkeypatch.setattr(
        sys, "argv", ["fit_checks.py", "--samples", "2", "--design", design, "--format", "csv"]
    )
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(Path(__file__).parents[2] / "analysis" / "fit_checks.py"), run_name="__main__")
    assert not stop.value.code and f'"{design}",wrong,2,0,0' in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("design", study.TRUE_MODELS)
def test_true_models_raise_few_alarms(design):
    checks = [study.checked(design, seed) for seed in range(100)]
    assert are_few([check.frequencies.rejects for check in checks])
    assert are_few([check.histories.rejects for check in checks])
