"""The logit's robust intervals, against refitting and against equivalent data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import parddc
from parddc.inference.logit.uncertainty import influence
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from tests.robust import panels
from tests.robust.panels import DEMAND, ends, entry, firms, refitted_errors


def quantities(*arguments, **keys):
    return parddc.logit_summary(*arguments, **keys).to_dict()["quantities"]


def estimated(panel, **keys):
    data = parddc.read_data(entry(), panel, **keys)
    return parddc.estimate_transitions(entry(), data, **DEMAND), data


def errors(found):
    return {name: own["robust"]["se"] for name, own in found.items()}


SLOW = [
    pytest.param(getattr(panels, name), marks=pytest.mark.slow)
    for name in ("autoregression", "by_period", "hidden_types", "nonlinear", "sampled_beside_a_logit")
]


@pytest.mark.parametrize(
    "make",
    [
        panels.frequencies,
        panels.sampled_increments,
        panels.two_stages,
        panels.logit_law,
        *SLOW,
    ],
)
def test_a_robust_error_is_that_of_doing_both_stages_again(make):
    case = make()
    found = quantities(*case.prepared(), case.counterfactuals)

    def estimates(model, data):
        fit = Draws.of(parddc.fit_logit(model, data).theta, None, model.n_choices)
        values = Quantities(model, Estimands.resolve(model, case.counterfactuals)).scalars(fit)
        return [values[name][0] for name in found]

    # The two differ in their corrections for a finite number of clusters, which are about 1%.
    assert list(errors(found).values()) == pytest.approx(refitted_errors(case, estimates), rel=0.025)


def test_frequency_weights_give_the_errors_of_so_many_copies():
    panel = firms(60)
    copies = 1 + panel["id"] % 5
    repeated = pd.concat(panel[copies > k].assign(id=panel["id"] + 1000 * k) for k in range(5))
    weighted, expanded = (
        quantities(*estimated(panel.assign(n=copies), weight="n")),
        quantities(*estimated(repeated)),
    )
    for name, own in expanded.items():
        assert ends(weighted[name]) == pytest.approx(ends(own), rel=1e-4)
        assert weighted[name]["se_clustered"] == pytest.approx(own["se_clustered"], rel=1e-5)


def test_the_scale_of_survey_weights_does_not_matter():
    panel = firms()
    panel["w"] = np.random.default_rng(0).lognormal(7, 1, 200)[panel["id"]]
    rescaled = quantities(*estimated(panel, weight="w", rescale_weights=True))
    as_given = quantities(*estimated(panel, weight="w"))
    assert errors(as_given) == pytest.approx(errors(rescaled), rel=1e-3)
    assert rescaled["entry_cost"]["robust"]["causes"][0] == "weights"


def test_copies_of_a_unit_within_one_cluster_add_no_precision():
    panel = firms()
    fourfold = pd.concat(panel.assign(market=panel["id"], id=panel["id"] + 1000 * k) for k in range(4))
    once, found = quantities(*estimated(panel)), quantities(*estimated(fourfold, cluster="market"))
    assert errors(found) == pytest.approx(errors(once), rel=1e-3)
    assert found["profit"]["robust"]["causes"] == ["clusters"]
    assert found["profit"]["robust"]["ratio"] == pytest.approx(2, rel=0.1)


def test_rows_without_ids_can_be_clustered():
    panel = firms()
    by_unit = quantities(entry(), panel)
    rows = panel.drop(columns="period").rename(columns={"id": "firm"})
    assert errors(quantities(entry(), rows, cluster="firm")) == pytest.approx(errors(by_unit))


def test_a_first_stage_from_other_units_adds_its_own_variance():
    model, data = estimated(firms(2000, seed=2))
    other = parddc.read_data(entry(), firms(2000, seed=3))
    alone = errors(quantities(parddc.Model(**model.arguments()), other))["active"]
    assert errors(quantities(model, other))["active"] > 3 * alone
    assert errors(quantities(model, other)) == pytest.approx(errors(quantities(model, data)), rel=0.1)
    assert errors(quantities(model, data.counts)) == pytest.approx(errors(quantities(model, data)), rel=0.1)


def test_transitions_that_were_replaced_since_are_known():
    model, data = estimated(firms())
    stated = model.replace(transitions=entry().transitions)
    assert errors(quantities(stated, data)) == errors(quantities(entry(), data))
    assert "The transitions are taken as known" in str(parddc.logit_summary(stated, data))


def test_a_ratio_has_fiellers_interval_with_the_clustered_covariance():
    model = entry(outcomes={"ratio": parddc.Ratio("entry_cost", "profit")})
    found = quantities(model, firms(400), errors="clustered")["ratio"]
    assert ends(found) == pytest.approx(found["ci"], rel=0.002)
    assert found["ci"][1] - found["estimate"] > 1.1 * (found["estimate"] - found["ci"][0])


def test_random_directions_give_about_the_exact_error_and_fewer_degrees_of_freedom(monkeypatch):
    model = parddc.estimate_transitions(entry(), panel := firms(2000))  # 56 free probabilities
    exact = quantities(model, panel)["active"]["robust"]
    monkeypatch.setattr(influence, "_ENTRIES_BUILT", 0)
    rough = quantities(model, panel)["active"]["robust"]
    assert rough["se"] != exact["se"] and rough["se"] == pytest.approx(exact["se"], rel=0.3)
    assert (rough["upper"] - rough["lower"]) / rough["se"] > (exact["upper"] - exact["lower"]) / exact["se"]


def test_few_clusters_get_students_quantile_and_a_note():
    panel = firms(400).assign(region=lambda rows: rows["id"] % 5)
    summary = parddc.logit_summary(entry(), panel, cluster="region")
    found = summary.to_dict()["quantities"]["profit"]
    assert np.ptp(ends(found)) / 2 / found["robust"]["se"] == pytest.approx(stats.t(4).ppf(0.975), rel=0.02)
    assert found["robust"]["se"] > 0.98 * found["se_hessian"]
    assert "Few clusters" in str(summary)


def test_one_unit_is_taken_as_independent_choices_and_says_so():
    summary = parddc.logit_summary(entry(), firms(1, periods=2000))
    found = summary.to_dict()["quantities"]["profit"]
    assert ends(found) == pytest.approx(found["ci"], rel=0.02)
    assert "cannot allow for repeated choices" in " ".join(summary.to_dict()["notes"])


def test_exact_pooled_counts_have_the_plain_interval_and_say_what_is_missing():
    summary = parddc.logit_summary(entry(), 500 * parddc.solve(entry(), panels.THETA).ccp).to_dict()
    for found in summary["quantities"].values():
        assert ends(found) == pytest.approx(found["ci"], rel=1e-3)
    assert any("pooled counts" in note for note in summary["notes"])


def test_a_much_wider_interval_is_explained():
    notes = parddc.logit_summary(*estimated(firms())).to_dict()["notes"]
    assert [
        note for note in notes if "For active" in note and "times as wide" in note and "first stage" in note
    ]


def test_a_unit_in_two_clusters_is_refused_by_its_row():
    with pytest.raises(parddc.InputError, match=r"row 1.*another cluster"):
        parddc.read_data(entry(), firms(3).assign(year=lambda rows: rows["period"]), cluster="year")


def test_a_missing_column_of_clusters_is_named():
    with pytest.raises(parddc.InputError, match="no column 'market' for the cluster"):
        parddc.read_data(entry(), firms(3), cluster="market")
