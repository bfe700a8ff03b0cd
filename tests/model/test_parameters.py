"""Stating nonlinear parameters, and what a model makes of them."""

import math
import pickle

import h5py
import numpy as np
import pytest

import parddc
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.of_draws import Quantities
from parddc.shocks.families import FAMILIES
from parddc.store.inputs.archive import _read_model, _write_model
from parddc.store.inputs.fingerprint import model_part
from tests.nonlinear_models import COEFFICIENTS, VALUES, estimated, machine

P = parddc.Parameter("p", 0.2, 0.8)
STAY = [np.eye(2), np.eye(2)]
START = {"age": 0, "rate": 1.0}


def with_feature(value, **options):
    return parddc.Model(STAY, [[[0], [value]], [[0], [1]]], options.pop("discount", 0.9), **options)


def with_row(*row):
    return parddc.Model([[row, [0, 1]], np.eye(2)], np.ones((2, 2, 1)), 0.9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: parddc.Parameter("p", 1, 0), "the lower first"),
        (lambda: parddc.Parameter("p", 0, np.inf), "finite bounds"),
        (lambda: math.exp(P), "NumPy's exp"),
        (lambda: max(P, 0.5), "no one value to compare"),
        (lambda: with_feature(P + parddc.Parameter("p", 0, 1)), "Two Parameters are named 'p'"),
        (lambda: with_feature(np.log(P - 0.3)), r"log\(\(p - 0.3\)\) is nan at p = 0.2"),
        (lambda: with_feature(P, parameters=["p"]), "cannot be a feature's coefficient too"),
        (lambda: with_feature(1, discount=1.5 * P), r"discount is 1.\d+ at p = 0.[67]"),
        (lambda: with_feature(1, horizon=2, terminal=[P, 0]), "terminal value with a Parameter"),
        (lambda: with_row(1.5 * P, 1 - 1.5 * P), "probability of a move from state 0 is 1"),
        (lambda: with_row(P, 1 - P * P), "sums to"),
        (lambda: parddc.Normal(P, 1), "in a feature, a transition.s probability or the discount"),
        (lambda: with_feature(P).replace(features=2 * with_feature(P).features), "features.*Parameter"),
    ],
)
def test_a_misused_parameter_gets_an_error_that_names_the_cause(make, message):
    with pytest.raises(parddc.InputError, match=message):
        make()


def test_arrays_of_expressions_make_the_model_that_functions_do():
    power, bus = parddc.Parameter("power", 0.1, 2), parddc.rust(states=5, discount=0.9)
    features = bus.features.astype(object)
    features[:, 0, 1] = np.arange(1, 6) ** power
    model = bus.replace(features=features)
    assert model.parameters == ("theta0", "theta1", "power")
    np.testing.assert_allclose(parddc.solve(model, [2, -1, 1]).ccp, parddc.solve(bus, [2, -1]).ccp)


@pytest.mark.parametrize("options", [{}, {"horizon": 3, "timed": True}])
def test_copies_keep_the_expressions_and_a_stated_discount_drops_its_parameter(options):
    model, theta = estimated(**options)
    expected = parddc.solve(machine(**VALUES, **options), COEFFICIENTS).emax
    for copy in (model.replace(), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(parddc.solve(copy, theta).emax, expected)
    stated = model.replace(discount=theta.pop("beta"))
    assert "beta" not in stated.parameters
    np.testing.assert_allclose(parddc.solve(stated, theta).emax, expected)


def test_only_an_intercept_that_serves_at_all_values_takes_the_shocks_mean():
    constant = parddc.Model(STAY, [[[0], [np.exp(P)]]] * 2, 0.9)
    assert Normalisation(constant).added and not Normalisation(model_at(constant, [0.5])).added


def outcomes_of(horizon):
    return {
        "count": parddc.ExpectedCount("repair", START, until=None if horizon else {"age": 5}),
        "share": parddc.ChoiceShare("keep", start=START),
        "welfare": parddc.Welfare(START if horizon else None, per="price"),
        "code": lambda s: (
            s.model.discount * s.model.transitions[0][2, 2] + s.model.features[..., 4, 0, 0].sum()
        ),
    }


@pytest.mark.parametrize("options", [{}, {"horizon": 3, "timed": True}])
def test_outcomes_and_counterfactuals_are_those_of_models_built_from_numbers(options):
    outcomes, (model, theta) = outcomes_of(options.get("horizon")), estimated(**options)
    subsidy = {"payoffs": {"choices": "renew", "add": 0.3}}
    cases = {
        "myopic": ({"set": {"beta": 0}}, {"beta": 0}, {}),
        "stated": ({"discount": 0.6}, {"beta": 0.6}, {}),
        "worn": ({"scale": {"wear": 2}, "shift": {"power": -0.4}}, {"wear": 0.7, "power": 1.0}, {}),
        "subsidy": (subsidy | {"discount": 0.6}, {"beta": 0.6}, subsidy),
    }
    shocks, family = parddc.Mixture([0.5, 0.5], [[0.3, 0], [-1, 1]], [0.5, 2]), FAMILIES["gumbel"]

    def values(model, theta, table):
        quantities = Quantities(model, Estimands.resolve(model, {"it": table}, outcomes), family)
        return quantities.scalars(Draws.of(model.theta_vector(theta), shocks, 3))

    for table, changes, rest in cases.values():
        found = values(model, theta, table)
        assert found["scale"] != 1 and found["power"] == theta["power"]
        for prefix, given in (("", VALUES), ("it.", VALUES | changes)):
            expected = values(machine(**given, **options), COEFFICIENTS, rest or subsidy)
            # By default, welfare weighs states as the baseline does.
            for name in outcomes.keys() - ({"welfare"} if prefix and not options else set()):
                assert found[prefix + name] == pytest.approx(expected[prefix * bool(rest) + name], rel=1e-7)


def test_a_counterfactual_value_that_gives_no_model_is_refused():
    with pytest.raises(parddc.InputError, match=r"wear = 3.*Probabilities lie between 0 and 1"):
        Estimands.resolve(estimated()[0], {"it": {"set": {"wear": 3}}}, outcomes_of(None))


def test_parameters_combine_with_a_grid_and_hidden_types():
    def build(power, luck):
        def payoff(state, choice):
            return {
                "pay": state.wage**power * (choice == "work"),
                "rest": (choice == "rest") * (1 + state.kind),
            }

        def transition(state, choice):
            return {"wage": [(parddc.Normal(1 + 0.5 * state.wage, 0.2), luck), (0.8, 1 - luck)]}

        space = parddc.StateSpace(kind=[0, 1], wage=parddc.Grid(0.5, 3, 6))
        return space.model(["work", "rest"], payoff, transition, 0.9, horizon=3, hidden="kind")

    model, plain = build(P, parddc.Parameter("luck", 0, 1)), build(0.6, 0.3)
    panels = [
        parddc.simulate(each, theta, units=40, start={"wage": 1.3})
        for each, theta in ((model, [1, 0.7, 0.2, 0.3, 0.6]), (plain, [1, 0.7, 0.2]))
    ]
    assert panels[0].choice.equals(panels[1].choice)
    np.testing.assert_allclose(panels[0].wage, panels[1].wage)
    expected = parddc.log_likelihood(plain, panels[1], [1, 0.7, 0.2])
    assert parddc.log_likelihood(model, panels[1], [1, 0.7, 0.2, 0.3, 0.6]) == pytest.approx(expected)


def test_moves_that_reveal_the_type_are_refused_if_a_parameter_sets_their_chances():
    def transition(state, choice):
        return {"wear": {0: P / state.kind, 1: 1 - P / state.kind}}

    space = parddc.StateSpace(kind=[1, 2], wear=[0, 1])
    model = space.model(
        ["a", "b"], lambda s, choice: {"x": s.wear * (choice == "a")}, transition, 0.9, hidden="kind"
    )
    panel = parddc.simulate(model, [1, 0, 0.5], units=5, periods=4, start={"wear": 0})
    with pytest.raises(parddc.InputError, match="only choices can inform a Parameter"):
        parddc.fit_logit(model, panel)


@pytest.mark.parametrize("options", [{}, {"horizon": 3, "timed": True}])
def test_a_run_folder_keeps_the_expressions_as_numbers(options, tmp_path):
    model, theta = estimated(**options)
    with h5py.File(tmp_path / "model.h5", "w") as file:
        _write_model(file, model)
        stored = _read_model(file)
    assert model_part(stored) == model_part(model) != model_part(estimated(["beta", "power"], **options)[0])
    assert np.array_equal(parddc.solve(stored, theta).emax, parddc.solve(model, theta).emax)
