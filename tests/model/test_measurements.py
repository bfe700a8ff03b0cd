"""Measurements in a model: their parameters, their mistakes, and the labels of types that they set apart."""

import numpy as np
import pytest

import parddc
from parddc.model.label_switching.relabellings import relabellings
from parddc.model.parameters.kinds import Kind, kinds_of
from tests.measured_models import numpy_by_unit, truth_of, worker_panel, workers

WAGE = parddc.Measurement("wage", "work", lambda state: {"w": 1, "w_x": state.x})


def built(measurements=(WAGE,), pay=lambda state: {"money": WAGE.mean(state)}, **options):
    def payoff(state, choice):
        return pay(state) if choice == "work" else {"leisure": 1}

    space = parddc.StateSpace(x=range(3))
    return space.model(["home", "work"], payoff, lambda *_: {}, 0.5, measurements=measurements, **options)


def with_mean(mean, choices="work", name="other"):
    return built([WAGE, parddc.Measurement(name, choices, mean)])


def test_parameters_are_listed_by_kind():
    power = parddc.Parameter("a_power", 0, 2)
    kinds = kinds_of(workers(pay=lambda wage, state: np.exp(power * wage.mean(state))))
    assert kinds == {
        **dict.fromkeys(["leisure", "money"], Kind.COEFFICIENT),
        "log_odds_1": Kind.LOG_ODDS,
        **dict.fromkeys(["w", "w_able", "w_exper"], Kind.MEAN),
        "log_wage_sd": Kind.SD,
        "a_power": Kind.BOUNDED,
    }
    assert list(kinds.values()) == sorted(kinds.values(), key=list(Kind).index)


def test_a_measurement_that_no_payoff_uses_comes_and_goes_with_its_parameters():
    plain = built([], lambda state: {"money": state.x})
    measured = plain.replace(measurements=[WAGE])
    assert measured.parameters == ("leisure", "money", "w", "w_x", "wage_sd")
    assert measured.replace(measurements=None).parameters == plain.parameters == ("leisure", "money")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: built([]), "depends on w and w_x, from a Measurement that it was not given"),
        (lambda: built(["wage"]), "must be a list of Measurement"),
        (lambda: built([WAGE, WAGE]), "'wage' appears 2 times"),
        (lambda: built(known={"wage_sd": 0}), "wage_sd must be positive"),
        (lambda: built(pay=lambda state: {"w": state.x}), "cannot be a feature's coefficient too"),
        (lambda: built(pay=lambda _: {"money": parddc.Parameter("w", 0, 1)}), "parameter of a Measurement"),
        (lambda: with_mean(lambda _: {"c": 1}, "wrok"), "no choice 'wrok'. Did you mean 'work'"),
        (lambda: with_mean(lambda _: {"c": 1}, []), "list of choices is empty"),
        (lambda: with_mean(lambda _: {"c": 1}, name="x"), "a state variable or another column"),
        (lambda: with_mean({"c": 1}), r"function of \(state\) or of \(state, period\)"),
        (lambda: with_mean(lambda _: 1.0), "must be features by parameter"),
        (lambda: with_mean(lambda _: {}), "names no parameter"),
        (lambda: with_mean(lambda _: {"c": np.inf}), "must be a finite number"),
        (lambda: with_mean(lambda state: {"c": WAGE.mean(state)}), "must be linear in its own parameters"),
        (lambda: with_mean(lambda _, period: {"c": period}), "takes the period"),
    ],
)
def test_a_mistake_gets_its_cause(make, message):
    with pytest.raises(parddc.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 2),
        ({"horizon": 5, "tested": True}, 2),
        ({"known": {"w": 0.0}}, 1),
        ({"pay": lambda wage, state: np.exp(wage.mean(state)) * (1 + state.able * wage.mean(state))}, 1),
        ({"types": 3}, 2),  # ability is a number, so only the reverse order has the same means
    ],
)
def test_types_are_mere_labels_only_where_a_map_keeps_the_likelihood(options, count):
    model = workers(**options)
    panel, theta = worker_panel(model, 20), model.theta_vector(truth_of(model))
    found = relabellings(model, model.known)
    points = [dict(zip(model.parameters, each.matrix @ theta + each.shift, strict=True)) for each in found]
    assert len(found) == count
    assert np.ptp([numpy_by_unit(model, panel, point).sum() for point in points]) < 1e-8
