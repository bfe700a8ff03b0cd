"""A change in welfare is flagged just where two models that no choices can tell apart disagree about it."""

import logging

import numpy as np
import pytest

import parddc
from parddc.builtin.examples import NAMES, retirement, truth, write_example
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.outcomes.welfare_levels import welfare_cautions
from parddc.spec.specification import read_specification
from parddc.store.folder import RunFolder

STATES, DISCOUNT = 5, 0.9
THETA = [3.0, -0.5, 1.0]
SURPLUS = {"surplus": parddc.Welfare(start=1)}
LEVELS = np.array([4.0, 1.0, 3.0, -2.0, 7.0])
GRANT = {"payoffs": {"choices": "replace", "parameter": "theta0", "add": 0.25}}
FINITE = {"horizon": 4}


def bus(renormalised=False, horizon=None, increments=(0.4, 0.6), fuel=1.0):
    """The bus model. If `renormalised`, the engine's cost is booked to replace and Emax moves by `LEVELS`."""
    usual = parddc.rust(STATES, DISCOUNT, (0.4, 0.6))
    features = np.dstack([usual.features * [1, fuel], np.zeros((STATES, 2))])
    terminal = np.zeros((STATES, 3))
    if renormalised:
        features[..., 0] -= 1
        features[..., 2] = np.transpose([LEVELS - DISCOUNT * moves @ LEVELS for moves in usual.transitions])
        terminal[:, 2] = LEVELS
    return parddc.Model(
        parddc.rust(STATES, DISCOUNT, increments).transitions,
        features,
        DISCOUNT,
        ["theta0", "theta1", "level"],
        choices=usual.choices,
        known={"level": 1},
        horizon=horizon,
        terminal=terminal if horizon else None,
    )


def cautions(model, counterfactual, outcomes=SURPLUS):
    return welfare_cautions(model, Estimands.resolve(model, {"new": counterfactual}, outcomes))


def change(model, counterfactual, theta=THETA, outcomes=SURPLUS):
    draws = Draws.of(np.array(theta, float), None, model.n_choices)
    quantities = Quantities(model, Estimands.resolve(model, {"new": counterfactual}, outcomes), draws.family)
    return quantities.scalars(draws)["new.surplus.change"].item()


def equivalent_buses(keywords):
    first, second = (parddc.Model.from_function(bus, renormalised=it, **keywords) for it in (False, True))
    assert parddc.solve(first, THETA).ccp == pytest.approx(parddc.solve(second, THETA).ccp, abs=1e-8)
    return first, second


@pytest.mark.parametrize(
    ("keywords", "counterfactual", "cause"),
    [
        ({}, {"scale": {"theta0": 0.75}}, "changes theta0, which is only a gap"),
        ({}, {"shift": {"theta0": -1}}, "puts the whole change on 'keep'"),
        ({}, {"set": {"theta0": 2}}, "with the key payoffs"),
        ({}, {"scale": {"theta0": 0.75, "theta1": 0.75}}, "changes theta0"),
        ({}, {"discount": 0.8}, "changes the discount"),
        ({}, {"increments": (0.1, 0.9)}, "changes the transitions"),
        ({}, {"horizon": 4}, "changes the horizon"),
        (FINITE, {"scale": {"theta0": 0.75}}, "changes theta0"),
        (FINITE, {"discount": 1.0}, "changes the discount"),
        (FINITE, {"horizon": 6}, "changes the horizon"),
        (FINITE, {"increments": (0.1, 0.9)}, "changes the transitions"),
        (FINITE, {"terminal": np.arange(5.0)}, "replaces the terminal values"),
        (FINITE, {"terminal": np.outer(np.arange(5), [0, 1, 0])}, "replaces the terminal values"),
    ],
)
def test_a_change_on_which_equivalent_models_disagree_is_flagged(keywords, counterfactual, cause):
    first, second = equivalent_buses(keywords)
    assert abs(change(first, counterfactual) - change(second, counterfactual)) > 0.01
    found = cautions(first, counterfactual)
    assert found.keys() == {"new.surplus", "new.surplus.change"}
    assert cause in found["new.surplus.change"] and "welfare (surplus) under new" in found["new.surplus"]
    assert cautions(second, counterfactual)


@pytest.mark.parametrize("keywords", [{}, FINITE])
@pytest.mark.parametrize(
    "counterfactual",
    [
        GRANT,
        {"payoffs": {"choices": "replace", "states": [0, 1], "add": 1.5}},
        {"unavailable": {"choices": "keep", "states": 4}},
        {"scale": {"theta1": 0.5}},
        {"set": {"theta1": -1}},
        {"fuel": 1.3},
        {"scale": {"theta0": 1}, "discount": DISCOUNT, "increments": (0.4, 0.6), "fuel": 0.5},
    ],
)
def test_a_change_on_which_equivalent_models_agree_is_not_flagged(keywords, counterfactual):
    first, second = equivalent_buses(keywords)
    assert change(first, counterfactual) == pytest.approx(change(second, counterfactual), abs=1e-7)
    assert cautions(first, counterfactual) == cautions(second, counterfactual) == {}


def test_a_grant_for_engines_gives_the_choices_of_a_scaled_intercept_and_the_welfare_of_a_lower_cost():
    on_keep, on_replace = equivalent_buses({})
    scaled = {"scale": {"theta0": 0.75}}
    assert change(on_keep, scaled) < 0 < change(on_keep, GRANT)
    assert change(on_keep, GRANT) == pytest.approx(change(on_replace, scaled))
    # The two differ by a quarter of theta0 in every period, whatever is chosen.
    assert change(on_keep, GRANT) - change(on_keep, scaled) == pytest.approx(0.25 * THETA[0] / (1 - DISCOUNT))


def test_an_entry_cost_is_flagged_because_a_cost_of_exit_gives_the_same_choices():
    entering, simulation = truth("entry")
    features = np.array(entering.features)
    features[:, 0, 2] = -entering.states["incumbent"]
    features[:, 1, 2] = -(1 - entering.discount)
    exiting, theta = entering.replace(features=features), list(simulation["theta"].values())
    assert parddc.solve(exiting, theta).ccp == pytest.approx(parddc.solve(entering, theta).ccp, abs=1e-8)
    cheaper = {"scale": {"entry_cost": 0.5}}
    first, second = (change(it, cheaper, theta, {"surplus": parddc.Welfare()}) for it in (entering, exiting))
    assert abs(first - second) > 0.1
    assert "changes entry_cost" in cautions(entering, cheaper)["new.surplus"]
    assert cautions(entering, {"scale": {"profit": 0.8}}) == {}


def test_the_payoff_of_a_state_without_a_choice_is_a_dummy_too():
    model = parddc.gilleskie(max_duration=2)
    assert "changes theta5" in cautions(model, {"scale": {"theta5": 2}})["new.surplus"]
    assert cautions(model, {"scale": {"theta6": 2}}) == cautions(model, {"visit_cost": 0}) == {}


def test_a_pension_that_the_terminal_features_measure_may_change():
    model = parddc.Model.from_function(retirement.build)
    assert cautions(model, {"accrual": 0.05}) == {}


def test_only_a_choice_that_the_data_never_offer_is_flagged_when_it_opens():
    usual = bus()
    features = np.concatenate([usual.features, 0.5 * usual.features[:, :1]], axis=1)
    three = usual.replace(
        transitions=[*usual.transitions, np.eye(STATES)],
        features=features,
        choices=["keep", "replace", "repair"],
        available=None,
    )
    everywhere = {"available": np.ones((STATES, 3), dtype=bool)}
    never = three.replace(available=np.tile([True, True, False], (STATES, 1)))
    sometimes = three.replace(available=np.arange(STATES)[:, None] >= [0, 0, 2])
    assert "opens 'repair'" in cautions(never, everywhere)["new.surplus"]
    assert cautions(sometimes, everywhere) == {}


def with_three_parameters():
    power, wearing = parddc.Parameter("power", 0.2, 2), parddc.Parameter("wearing", 0.1, 0.9)

    def payoff(state, choice):
        return {"keep": 1, "upkeep": -((1.0 + state.wear) ** power)} if choice == "keep" else {}

    def transition(state, choice):
        worn = [(min(state.wear + 1, 3), wearing), (state.wear, 1 - wearing)]
        return {"wear": worn if choice == "keep" else 0}

    patience = parddc.Parameter("patience", 0.5, 0.95)
    return parddc.StateSpace(wear=range(4)).model(["replace", "keep"], payoff, transition, patience)


@pytest.mark.parametrize(
    ("counterfactual", "causes"),
    [
        ({"shift": {"power": 0.1}}, ["changes power"]),
        ({"set": {"wearing": 0.5}}, ["changes the transitions"]),
        ({"scale": {"patience": 0.9}}, ["changes the discount"]),
        ({"discount": 0.7}, ["changes the discount"]),
        ({"discount": 0.7, "scale": {"keep": 2}}, ["changes keep", "changes the discount"]),
        ({"scale": {"upkeep": 2}}, []),
        ({"payoffs": {"choices": "replace", "add": 1}}, []),
    ],
)
def test_a_nonlinear_parameter_is_judged_by_what_it_stands_for(counterfactual, causes):
    sentence = cautions(with_three_parameters(), counterfactual).get("new.surplus", "")
    assert all(cause in sentence for cause in causes) and sentence.count("changes ") == len(causes)


def test_a_curve_is_flagged_where_it_moves_and_is_logged_once(caplog):
    model = bus()
    with caplog.at_level(logging.WARNING, "parddc"):
        estimands = Estimands.resolve(model, {"cost": {"scale": {"theta0": [0.5, 1, 2]}}}, SURPLUS)
    found = welfare_cautions(model, estimands)
    assert {name.partition(".")[0] for name in found} == {"cost_0p5", "cost_2"}
    assert caplog.messages == [found["cost_2.surplus.change"]] and "under cost depends" in caplog.text


def test_outcomes_other_than_welfare_are_not_flagged():
    assert cautions(bus(), {"scale": {"theta0": 0.75}}, {"rate": parddc.ChoiceShare("replace")}) == {}


def test_a_run_folder_with_a_grid_gives_the_cautions_without_the_models_code(tmp_path):
    def payoff(state, choice):
        return {"keep": 1, "wear": -state.miles} if choice == "keep" else {}

    def transition(state, choice):
        return {"miles": state.miles * (choice == "keep") + parddc.LogNormal(-0.2, 0.3)}

    space = parddc.StateSpace(miles=parddc.Grid(0, 12, 6))
    model = space.model(["replace", "keep"], payoff, transition, 0.9, outcomes={"surplus": parddc.Welfare()})
    asked = {
        "scaled": {"scale": {"keep": 0.5}},
        "myopia": {"discount": 0.5},
        "grant": {"payoffs": {"choices": "replace", "add": 1}},
    }
    panel = parddc.simulate(model, [2.0, 0.6], units=10, periods=10, seed=1)
    short = {"chains": 1, "warmup": 5, "draws": 5, "threads": 1, "progress": False}
    parddc.sample(model, panel, counterfactuals=asked, out=tmp_path / "run", **short)
    folder = RunFolder(tmp_path / "run")
    found = welfare_cautions(folder.target.model, folder.estimands)
    assert found == welfare_cautions(model, Estimands.resolve(model, asked))
    assert {name.partition(".")[0] for name in found} == {"scaled", "myopia"}


GAINS = {
    "bus": {"subsidy": True},
    "illness": {"free_visits": True},
    "entry": {"profit_tax": False, "cheap_entry": True},
    "retirement": {"later_pension": False, "no_part_time": False},
    "lifecycle": {"higher_benefit": True},
    "rivals": {"cheap_entry": True, "merger": False},
}


@pytest.mark.parametrize("name", NAMES)
def test_an_examples_counterfactuals_move_welfare_the_right_way_without_a_caution(name, tmp_path):
    write_example(name, tmp_path)
    given = read_specification(tmp_path / "spec.toml")
    outcomes = {"surplus": parddc.Welfare(getattr(given.model.outcomes.get("years_worked"), "start", 1))}
    estimands = Estimands.resolve(given.model, given.counterfactuals, outcomes)
    assert welfare_cautions(given.model, estimands) == {}

    theta = given.model.theta_vector(truth(name)[1]["theta"])
    draws = Draws.of(theta, None, given.model.n_choices)
    values = Quantities(given.model, estimands, draws.family).scalars(draws)
    assert {case: values[f"{case}.surplus.change"].item() > 0 for case in estimands.scenarios} == GAINS[name]
