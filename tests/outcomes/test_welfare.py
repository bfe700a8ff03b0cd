"""Welfare and ratios, against a published value, simulation, and Fieller's definition."""

import numpy as np
import pytest
from scipy.stats import norm

import parddc
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.kinds import outcome_from_table, outcome_to_table
from parddc.outcomes.of_draws import Quantities


def evaluated(model, theta, shocks, counterfactuals, outcomes, names=None):
    draws = Draws.of(np.array(theta, float), shocks, model.n_choices)
    quantities = Quantities(model, Estimands.resolve(model, counterfactuals, outcomes), draws.family)
    return {name: values.item() for name, values in quantities.scalars(draws, names).items()}


def test_cheaper_maintenance_raises_welfare_by_christensen_and_connaults_amount():
    transitions, features = np.zeros((2, 90, 90)), np.zeros((90, 2, 2))
    for step, chance in enumerate((0.3919, 0.5953, 0.0128)):
        transitions[0, range(90), np.minimum(np.arange(90) + step, 89)] += chance
    transitions[1, :, 0], features[:, 1, 0], features[:, 0, 1] = 1, -1, -0.001 * np.arange(1, 91)
    model = parddc.Model(transitions, features, 0.9999, ["RC", "MC"])
    outcomes = {"all": parddc.Welfare(), "new": parddc.Welfare(0), "engines": parddc.Welfare(per="MC")}
    cheaper = {"cut": {"scale": {"MC": 0.9}}}
    found = evaluated(model, [10.208, 2.294], None, cheaper, outcomes)
    assert found["cut.all.change"] == pytest.approx(73.074, abs=5e-4)
    assert found["cut.new.change"] == pytest.approx(72.923, abs=5e-4)
    assert found["cut.engines.change"] == pytest.approx(73.074 / 2.294, abs=5e-4)
    alone = evaluated(model, [10.208, 2.294], None, cheaper, outcomes, ["cut.all"])
    assert alone == {"cut.all": found["cut.all"]}


@pytest.mark.parametrize(
    "shocks",
    [
        parddc.Mixture([0.3, 0.7], [[2.0], [-0.2]], [0.4, 1.5]),
        parddc.LogitMixture([0.3, 0.7], [[1.0, 3.0], [0.3, -0.2]], [0.4, 1.5]),
    ],
)
def test_a_change_in_welfare_is_that_of_simulated_lives(shocks):
    """In the units of a slope it needs no normalisation, so the raw shocks can be simulated."""
    model, theta, n = (
        parddc.rust(states=4, discount=0.8).replace(horizon=3, outcomes={}),
        np.array([1.0, -0.6]),
        400_000,
    )
    outcomes = {"w": parddc.Welfare([0, 2], weights=[1, 3], per="theta1")}
    found = evaluated(model, theta, shocks, {"c": {"scale": {"theta1": 2}}}, outcomes)["c.w.change"]
    moves, lives = np.array([g.toarray() for g in model.transitions]), []
    for parameters in (theta, theta * [1, 2]):
        random, emax = np.random.default_rng(0), parddc.solve(model, parameters, shocks).emax
        state, total = random.choice([0, 2], n, p=[0.25, 0.75]), np.zeros(n)
        for period, later in enumerate([*emax[1:], np.zeros(4)]):
            k = random.choice(2, n, p=shocks.weights)
            noise = random.gumbel(-np.euler_gamma, size=(n, shocks.locations.shape[1]))
            errors = shocks.locations[k] + shocks.scales[k, None] * noise
            payoffs = (model.features[period] @ parameters)[state]
            payoffs[:, -errors.shape[1] :] += errors
            choice = (payoffs + 0.8 * (moves @ later).T[state]).argmax(axis=1)
            total += 0.8**period * payoffs[np.arange(n), choice]
            state = (random.random((n, 1)) > moves[choice, state].cumsum(axis=1)[:, :-1]).sum(axis=1)
        lives.append(total / theta[1])
    change = lives[1] - lives[0]
    assert found == pytest.approx(change.mean(), abs=4 * change.std() / n**0.5)


def ratio_interval(visits, parameters=None):
    model = parddc.rust(states=10, discount=0.9).replace(outcomes={"r": parddc.Ratio("theta0", "theta1")})
    counts = visits * parddc.solve(model, [2.0, -0.05]).ccp
    return parddc.logit_summary(model, counts, parameters=parameters), parddc.fit_logit(model, counts)


def score(fit, ratio):
    contrast = np.array([1, -ratio])
    return abs(contrast @ fit.theta) / np.sqrt(contrast @ fit.covariance @ contrast)


def test_a_ratios_interval_ends_where_the_linear_hypothesis_is_just_rejected():
    table, fit = ratio_interval(200)
    entry = table.to_dict()["quantities"]["r"]
    assert entry["estimate"] == pytest.approx(-40)
    assert [score(fit, end) for end in entry["ci"]] == pytest.approx([norm.ppf(0.975)] * 2, rel=1e-5)


def test_a_ratio_whose_denominator_may_be_zero_is_unbounded():
    table, fit = ratio_interval(10)
    assert abs(fit.theta[1]) < 1.9 * fit.se[1]
    assert table.to_dict()["quantities"]["r"]["ci"] == [None, None]
    assert "[-inf, inf]" in table.render() and "denominator may be zero" in table.render()
    low, high = ratio_interval(10, {"theta1": {"sign": -1}})[0].to_dict()["quantities"]["r"]["ci"]
    assert low is None and -40 < high < 0 and score(fit, high) == pytest.approx(norm.ppf(0.975), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "ratio", "numerator": "theta0", "denominator": "theta"}, "no parameter 'theta'"),
        ({"kind": "ratio", "numerator": "theta0", "denominator": "theta0"}, "the same parameter"),
        ({"kind": "ratio", "numerator": "theta0"}, "'denominator' is missing"),
        ({"kind": "welfare", "per": 1}, "no parameter 1"),
        ({"kind": "welfare", "per": "theta1"}, "known to be zero"),
        ({"kind": "welfare", "weights": [1]}, "Give start too"),
    ],
)
def test_a_wrong_declaration_is_refused(table, message):
    with pytest.raises(parddc.InputError, match=message):
        outcome_from_table(table, parddc.rust(states=3).replace(known={"theta1": 0}), "here")


def test_welfare_per_a_negative_parameter_is_said_to_turn_its_sign():
    model = parddc.rust(states=5, discount=0.9)
    outcomes = {"down": parddc.Welfare(per="theta1"), "up": parddc.Welfare(per="theta0")}
    table = parddc.logit_summary(model.replace(outcomes=outcomes), 500 * parddc.solve(model, [3, -0.5]).ccp)
    assert [note for note in table.to_dict()["notes"] if "divided" in note] == [
        "down is divided by theta1, which is negative, so a gain shows as a fall: its sign is turned. "
        'With per = "-theta1" a gain is a rise.'
    ]


def test_both_kinds_are_stored_as_tables():
    for outcome in (parddc.Welfare([0, 1], weights=[1, 2], per="theta0"), parddc.Ratio("theta1", "theta0")):
        assert outcome_from_table(outcome_to_table(outcome), parddc.rust(states=3), "here") == outcome
