"""Each variable may have its own law, and any number of counted laws may be sampled."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import parddc
from parddc.inference.sets.stored import credible_sets
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.sampler.prior import Prior
from parddc.sampler.target import Target
from parddc.spec.specification import read_specification
from parddc.store.folder import RunFolder
from tests.data.panels import refused
from tests.first_stages.workers import (
    OF_HEALTH,
    OF_OFFER,
    OF_SKILL,
    SHORT,
    THETA,
    at_probabilities,
    dense,
    worker,
    workers,
)
from tests.sampler.invariance import failures, tuned
from tests.sampler.trials import scores

DRAW = np.array([0.9, 0.1, 0.3, 0.7, 0.5, 0.3, 0.2, 0.1, 0.25, 0.65])
COUNTERFACTUALS = {"tax": {"tax": 0.3}, "boom": {"offers": 0.75}, "cure": {"healthy": [0.95, 0.9]}}
either_horizon = pytest.mark.parametrize("horizon", [None, 4])


@cache
def sampled(horizon, units=300):
    """The laws of health and skill are sampled. That of offers is random, and varies with a horizon."""
    model = parddc.Model.from_function(worker, horizon=horizon)
    data = parddc.read_data(model, workers(horizon, units))
    return parddc.estimate_transitions(model, data, [OF_HEALTH, OF_SKILL], sample=True), data


def test_a_list_replaces_placeholders_that_rule_out_the_moves_of_both_variables():
    panel, still = workers(), worker(healthy=(1, 0), steps=[(1, 0, 0)] * 2)
    later = panel.groupby("id")[["health", "skill"]].shift(-1)
    healthy = pd.crosstab(panel.health, later.health, normalize="index")["good"]
    clear = panel[panel.skill <= 1]
    steps = pd.crosstab(clear.choice, later.skill - clear.skill, normalize="index").to_numpy()
    model = parddc.estimate_transitions(still, panel, [OF_HEALTH, OF_SKILL])
    expected = worker(healthy=healthy.tolist(), steps=steps)
    np.testing.assert_allclose(dense(model.period_transitions), dense(expected.period_transitions))
    refused(lambda: parddc.estimate_transitions(still, panel, **OF_HEALTH), "rule out")


@either_horizon
def test_the_likelihood_and_its_gradient_at_a_draw_are_those_of_the_model_built_from_it(horizon):
    (model, data), known = sampled(horizon), at_probabilities(horizon, DRAW)
    drawn = model.transition_prior.by_period(model.given_transitions, DRAW)
    np.testing.assert_allclose(dense(drawn), dense(known.period_transitions), rtol=1e-10)
    theta, shocks = model.theta_vector(THETA), parddc.Mixture([0.7, 0.3], [[-0.6], [1.4]], [0.8, 1.6])
    found = Solver(model, data.counts).gradient(theta, shocks, transition_probabilities=DRAW)

    def loglik(change):
        return parddc.log_likelihood(known, data.counts, theta + change, shocks)

    assert found.loglik == pytest.approx(loglik(0), rel=1e-10)
    assert found.theta == pytest.approx([(loglik(h) - loglik(-h)) / 2e-5 for h in 1e-5 * np.eye(4)], rel=1e-5)


@either_horizon
def test_a_counterfactual_keeps_sampled_every_law_that_it_does_not_state(horizon):
    model = sampled(horizon)[0]
    for name, scenario in Estimands.resolve(model, COUNTERFACTUALS).scenarios.items():
        drawn = scenario.model.transition_prior.by_period(scenario.model.given_transitions, DRAW)
        expected = at_probabilities(horizon, DRAW, **COUNTERFACTUALS[name])
        np.testing.assert_allclose(dense(drawn), dense(expected.period_transitions), rtol=1e-9)


@pytest.mark.parametrize("horizon", [pytest.param(None, marks=pytest.mark.slow), 4])
def test_a_stored_runs_draws_and_ends_are_those_of_models_built_from_their_probabilities(horizon, tmp_path):
    model, data = sampled(horizon)
    parddc.sample(model, data, counterfactuals=COUNTERFACTUALS, out=tmp_path / "run", components=1, **SHORT)
    run, folder = parddc.open_run(tmp_path / "run"), RunFolder(tmp_path / "run")
    assert folder.manifest["format_version"] == 5
    draws, stored = folder.draws(), dict(folder.scalars())
    assert (draws.transition_probabilities.std(axis=0) > 0.005).all()

    def check(draw, loglik, values):
        arguments = draw.theta[0], draw.mixture(0)
        for name, value in values.items():
            scenario, _, outcome = name.rpartition(".")
            built = at_probabilities(
                horizon, draw.transition_probabilities[0], **COUNTERFACTUALS.get(scenario, {})
            )
            assert built.outcomes[outcome](parddc.solve(built, *arguments)) == pytest.approx(value, rel=1e-7)
        own = at_probabilities(horizon, draw.transition_probabilities[0])
        assert loglik is None or parddc.log_likelihood(own, data.counts, *arguments) == pytest.approx(loglik)

    names = [f"{scenario}{outcome}" for scenario in ("", "boom.", "cure.") for outcome in model.outcomes]
    check(draws.take([59]), stored["loglik"][0, 59], {name: stored[name][0, 59] for name in names})
    sets = credible_sets(folder, 0.95)
    for end, record in zip(
        sets.by_quantity["cure.years"]["likelihood"], sets.points["cure.years"], strict=True
    ):
        check(
            Draws(draws.family, *(np.array([record[key]]) for key in Draws._fields[1:])),
            None,
            {"cure.years": end},
        )
    assert "laws of health and skill" in " ".join(run.summary().render().split())
    longer = parddc.sample(
        model, data, counterfactuals=COUNTERFACTUALS, out=run.path, resume=True, **SHORT | {"draws": 70}
    )
    assert longer.draws["posterior"].sizes["draw"] == 70


@pytest.mark.parametrize(
    ("horizon", "trials"), [(4, 1000), pytest.param(None, 10_000, marks=pytest.mark.slow)]
)
def test_sweeps_keep_the_posterior(horizon, trials):
    model = sampled(horizon, units=3)[0]
    prior = Prior(max_components=3, parameters={name: [[1, 0.5, 1]] for name in list(THETA)[1:]})
    target = Target(model, 4 * parddc.solve(model, THETA).ccp, prior, {"work": -0.5})
    assert not failures(scores(tuned(target), 1, trials))


def test_a_second_call_samples_only_its_own_laws_and_says_so(caplog):
    panel = workers()
    first = parddc.estimate_transitions(worker(), panel, sample=True, **OF_HEALTH)
    second = parddc.estimate_transitions(first, panel, sample=True, **OF_SKILL)
    assert [len(stage.sampled) > 0 for stage in second.first_stages] == [False, True]
    assert "no longer sampled" in caplog.text
    assert parddc.estimate_transitions(first, panel, **OF_SKILL).transition_prior is None


def test_a_law_by_period_may_be_sampled():
    panel = workers(4)
    model = parddc.estimate_transitions(worker(4), panel, variables=["offer"], given=["period"], sample=True)
    counts = pd.crosstab(panel.period, panel.offer).to_numpy()[1:]
    assert model.transition_prior.concentration.tolist() == (counts + 1).ravel().tolist()
    drawn = dense(model.transition_prior.by_period(model.given_transitions, DRAW[[0, 1, 2, 3, 1, 0]]))
    assert drawn[:, 1, 0] @ model.states["offer"] == pytest.approx([0.1, 0.7, 0.9, 0.9])


def test_a_specification_has_a_table_for_each_law(tmp_path):
    workers().to_csv(tmp_path / "panel.csv", index=False)
    (tmp_path / "model.py").write_text("from tests.first_stages.workers import worker")
    head = '[model]\npython = "model.py:worker"\n[data]\npath = "panel.csv"\n'
    laws = """
        [[transitions]]
        variables = ["offer"]
        given = ["offer"]
        sample = true
        [[transitions]]
        estimate = "logit"
        variables = ["health"]
    """
    (tmp_path / "spec.toml").write_text(head + laws)
    listed = [OF_OFFER | {"sample": True}, OF_HEALTH | {"estimate": "logit"}]
    models = (
        read_specification(tmp_path / "spec.toml").model,
        parddc.estimate_transitions(worker(), workers(), listed),
    )
    np.testing.assert_allclose(*(dense(model.period_transitions) for model in models))
    for extra, words in (
        ('variable = "x"', "Did you mean 'variables'"),
        ('given = "x"', "law 2: given must"),
    ):
        (tmp_path / "spec.toml").write_text(head + laws + extra)
        refused(lambda: read_specification(tmp_path / "spec.toml"), words)


@pytest.mark.parametrize(
    ("laws", "words"),
    [
        ([], "list of laws is empty"),
        (["health"], "law 1: expected a table"),
        (
            [OF_HEALTH, {"variables": ["offer", "health"], "given": []}],
            "Laws 1 and 2 both estimate how health",
        ),
        ([OF_HEALTH, {"variables": ["ofer"]}], "law 2: variables: unknown key 'ofer'"),
        ([OF_HEALTH | {"estimate": "logit", "sample": True}], "not a logit"),
    ],
)
def test_a_list_that_cannot_be_estimated_is_refused(laws, words):
    refused(lambda: parddc.estimate_transitions(worker(), workers(units=20), laws), words)
