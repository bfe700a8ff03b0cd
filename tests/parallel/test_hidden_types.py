"""Runs of a model with hidden types: their posterior, and all that is done with them afterwards."""

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.special import expit, softmax

import parddc
from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.summaries.postprocessing import merge
from parddc.store.folder import RunFolder
from tests.typed_models import TRUTH, machine_panel, machines

SHORT = {"chains": 2, "warmup": 60, "draws": 60, "progress": False, "prior": {"max_components": 3}}
MODEL = machines(outcomes={"renewals": parddc.ChoiceShare("renew")})


@pytest.fixture(scope="module")
def panel():
    return machine_panel(200, 12).assign(id=lambda x: "unit " + x.id.astype(str))


@pytest.fixture(scope="module")
def run(panel, tmp_path_factory):
    out, cheap = tmp_path_factory.mktemp("types") / "run", {"cheap": {"scale": {"upkeep": 0.5}}}
    return parddc.sample(MODEL, panel, out=out, counterfactuals=cheap, **SHORT | {"draws": 150})


def test_the_posterior_is_that_of_importance_sampling():
    """Static and binary, with one logit component: a type says yes with chance expit(its payoff / scale)."""
    space = parddc.StateSpace(type=["a", "b"])
    model = space.model(
        ["no", "yes"],
        lambda s, choice: {"constant": 1, "more": s.type == "b"} if choice == "yes" else {},
        lambda s, choice: {},
        0,
        hidden="type",
    )
    yeses = np.repeat(range(7), [5, 6, 3, 1, 2, 3, 2])
    unit, period = np.indices((len(yeses), 6)).reshape(2, -1)
    table = pd.DataFrame({"id": unit, "period": period, "choice": 1 * (period < yeses[unit])})
    parameters = {
        "constant": {"fixed": 0},
        "more": {"prior": [[1, 0, 3]]},
        "log_odds_b": {"prior": [[1, 0, 1.5]]},
    }
    prior = {"family": "logit", "location": [[1, 0, 1]], "log_scale": [[1, 0, 0.5]]}
    run = parddc.sample(
        model, table, parameters=parameters, prior=prior, components=1, draws=2500, warmup=300, progress=False
    )

    z = np.random.default_rng(0).normal(size=(4, 400_000))
    scale = np.exp(np.hypot(0.5, 0.01) * z[0])
    constant, more, odds = np.sqrt(2) * z[1] / scale, 3 * abs(z[2]) / scale, 1.5 * z[3]
    weights = np.ones(len(scale))
    for yes, units in enumerate(np.bincount(yeses)):
        a, b = (expit(x) ** yes * expit(-x) ** (6 - yes) for x in (constant, constant + more))
        weights *= (64 * (expit(-odds) * a + expit(odds) * b)) ** units
    weights /= weights.sum()
    posterior = run.draws["posterior"]
    found = {name: posterior["theta"].sel(parameter=name).to_numpy() for name in ("constant", "more")}
    found["share"] = posterior["share_b"].to_numpy()
    for (name, draws), exact in zip(found.items(), (constant, more, expit(odds)), strict=True):
        for power in (1, 2):
            mean = weights @ exact**power
            error = np.hypot(convergence(draws**power).mcse, np.linalg.norm(weights * (exact**power - mean)))
            assert abs(np.mean(draws**power) - mean) < 4.5 * error < 0.2 * np.std(draws**power), name


def test_a_stored_run_is_summarised_diagnosed_and_reported(run, tmp_path):
    again = parddc.open_run(run.path)
    summary = again.summary().to_dict()
    for name in ("sturdy", "share_sturdy", "renewals", "cheap.renewals.change"):
        found = summary["quantities"][name]
        assert abs(found["median"] - found["logit"]["estimate"]) < 3 * found["logit"]["se"]
        assert found["identified_set"] is None
    text = str(again.summary())
    assert "There are no credible sets" in text and "likelihood set" not in text
    with pytest.raises(parddc.InputError, match="no exact identified set"):
        again.figures.identified_set()
    assert "The model reproduces the choice frequencies" in str(again.diagnose())
    for group in ("posterior", "prior"):
        assert again.draws[group]["theta"].sel(parameter="sturdy").min() > 0
    answer = again.counterfactual(
        {"all": {"set": {"log_odds_sturdy": 50}}},
        {"own": parddc.ChoiceShare("renew", start={"type": "sturdy"})},
    )
    means = {name: found["mean"] for name, found in answer.to_dict()["quantities"].items()}
    assert means["all.renewals"] == pytest.approx(means["own"]) and means["own"] < means["renewals"]


@pytest.mark.slow
def test_the_report_has_every_figure_but_the_identified_set(run, tmp_path):
    page = run.report(tmp_path / "report.html", quantities="share_sturdy", sensitivity=True).read_text()
    assert "share_sturdy lies in" in page
    assert "share_sturdy" in page and "cannot be drawn" not in page and "The identified set" not in page


def test_outcomes_in_python_and_known_parameters_keep_their_meaning(panel):
    known = {"upkeep": 6, "log_odds_sturdy": -0.5}  # which makes the shocks ten times the logit's
    model = machines(known=known, outcomes={"gap": lambda solution: np.diff(solution.ccp[::6, 1])[0]})
    quantities = parddc.sample(model, panel, **SHORT).summary().to_dict()["quantities"]
    assert quantities["log_odds_sturdy"]["hpd"] == [-0.5, -0.5] and quantities["gap"]["logit"]["se"] > 0
    assert quantities["scale"]["median"] < 0.3 and quantities["share_sturdy"]["verdict"] == "constant"


def test_each_units_type_and_log_likelihood_are_exported(run, panel, tmp_path):
    types = pd.read_csv(run.export(types=True)).set_index("id")
    draws, expected = RunFolder(run.path).draws(), 0
    for row, theta in enumerate(draws.theta):
        ccp = parddc.solve(run.model, theta, draws.mixture(row)).ccp.reshape(2, -1, 2)
        logs = np.log(ccp[:, panel.wear, panel.choice]).reshape(2, 200, 12).sum(axis=2)
        expected += softmax(logs + np.c_[[0, theta[3]]], axis=0).T / len(draws.theta)
    assert list(types) == ["type_frail", "type_sturdy"]
    np.testing.assert_allclose(types.loc[panel.id.unique()], expected, atol=1e-8)
    with xarray.open_datatree(run.export(tmp_path / "draws.nc", log_likelihood=True)) as tree:
        total = tree["log_likelihood"]["choices"].sum("unit")
        np.testing.assert_allclose(total, tree["sample_stats"]["loglik"], atol=1e-4)


def test_tempered_draws_depend_on_neither_threads_nor_interruptions_and_merge(panel, tmp_path):
    settings = SHORT | {"rungs": 3, "prior": {"family": "logit", "max_components": 3}}
    whole = parddc.sample(MODEL, panel, out=tmp_path / "whole", threads=1, **settings)
    parddc.sample(MODEL, panel, out=tmp_path / "parts", threads=2, **settings | {"draws": 20})
    parts = parddc.sample(MODEL, panel, out=tmp_path / "parts", threads=2, resume=True, **settings)
    assert whole.draws["posterior"].equals(parts.draws["posterior"])

    shuffled = panel.assign(id=np.roll(panel.id, 6), period=np.roll(panel.period, 6))  # the same counts
    data = parddc.read_data(MODEL, shuffled, impossible_moves="keep")
    with pytest.raises(parddc.InputError, match=r"differs from this one in the data \(histories\)"):
        parddc.sample(MODEL, data, out=tmp_path / "parts", resume=True, **settings)

    other = parddc.sample(MODEL, panel, out=tmp_path / "other", seed=1, **settings)
    merged = merge([RunFolder(each.path) for each in (whole, other)], tmp_path / "merged")
    assert merged.n_chains == 4 and len(pd.read_csv(parddc.open_run(merged.path).export(types=True))) == 200


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gumbel", "logit"])
def test_a_run_with_the_defaults_converges_around_a_simulated_truth(family):
    run = parddc.sample(
        MODEL, machine_panel(1000, 20), prior={"family": family}, until_converged=True, progress=False
    )
    quantities = run.summary().to_dict()["quantities"]
    truth = TRUTH | {"renewals": MODEL.outcomes["renewals"](parddc.solve(MODEL, TRUTH))}
    for name, value in truth.items():
        assert quantities[name]["verdict"] == "ok"
        assert abs(quantities[name]["mean"] - value) < 4 * quantities[name]["sd"]
