import numpy as np
import pytest

import parddc
from parddc import InputError, StateSpace
from tests.small_models import dense

SPACE = StateSpace(wear=range(3), price=["low", "high"])


def payoff(state, choice):
    return {"upkeep": -state.wear} if choice == "keep" else {"cost": -1 - (state.price == "high")}


def transition(state, choice):
    wear = [(state.wear, 0.25), (min(state.wear + 1, 2), 0.75)] if choice == "keep" else 0
    return {"wear": wear, "price": {"low": 0.4, "high": 0.6}}


def build(space=SPACE, **changes):
    arguments = {"choices": ["keep", "replace"], "payoff": payoff, "transition": transition, "discount": 0.9}
    return space.model(**arguments | changes)


def test_states_are_numbered_with_the_last_variable_fastest():
    assert list(SPACE)[:3] == [(0, "low"), (0, "high"), (1, "low")]
    assert SPACE["wear"].tolist() == [0, 0, 1, 1, 2, 2]
    assert SPACE.index(price="high", wear=2) == 5
    assert SPACE.index(wear=np.minimum(SPACE["wear"] + 1, 2), price="low").tolist() == [2, 2, 4, 4, 4, 4]


def test_where_leaves_states_out_and_numbers_the_rest():
    space = StateSpace(age=range(3), tenure=range(3), where=lambda x: x.tenure <= x.age)
    assert [space.index(**state._asdict()) for state in space] == list(range(6))
    with pytest.raises(InputError, match="leaves out the state age=0, tenure=2"):
        space.index(age=0, tenure=2)
    with pytest.raises(InputError, match=r"age=0, tenure=0\), 'keep'.*leaves out the state age=0, tenure=1"):
        build(space, payoff=lambda x, d: {"a": 1}, transition=lambda x, d: {"tenure": {0: 0.5, 1: 0.5}})


def test_a_value_of_a_grid_is_found_despite_rounding_but_none_between():
    space = StateSpace(rate=np.arange(5) * 0.1)
    assert space.index(rate=0.3) == 3
    with pytest.raises(InputError, match=r"No state has rate = 0\.31"):
        space.index(rate=0.31)


def test_functions_give_the_arrays_that_kronecker_products_do():
    model = build()
    wear, price = [[0.25, 0.75, 0], [0, 0.25, 0.75], [0, 0, 1]], [[0.4, 0.6]] * 2
    assert dense(model) == pytest.approx(np.array([np.kron(wear, price), np.kron([[1, 0, 0]] * 3, price)]))
    assert model.parameters == ("upkeep", "cost")
    assert (model.features @ [1, 10]).T.tolist() == [[0, 0, -1, -1, -2, -2], [-10, -20] * 3]
    assert model.state_label(3) == "wear=1, price=high"
    assert model.state_index({"price": "high", "wear": 1}) == 3


def test_variables_can_move_together_and_those_not_named_stay():
    model = build(transition=lambda x, d: [({"wear": 0, "price": "low"}, 0.3), ({"wear": 2}, 0.7)])
    assert dense(model)[0, 3].tolist() == [0.3, 0, 0, 0, 0, 0.7]


def test_functions_that_take_the_period_vary_with_it_and_are_not_called_where_closed():
    def timed(state, choice, period):
        assert choice == "keep" or period > 0
        return {"cost": period}

    model = build(
        payoff=timed,
        transition=lambda x, d, period: {"wear": period},
        available=lambda x, d, period: d == "keep" or period > 0,
        horizon=3,
        terminal=lambda x: {"resale": 2 - x.wear},
    )
    assert model.available[:, 0].tolist() == [[True, False], [True, True], [True, True]]
    assert model.features[:, 0, 0].tolist() == [[0, 0], [1, 0], [2, 0]]
    assert [dense(model, period)[0, 1].argmax() for period in range(3)] == [1, 3, 5]
    assert model.terminal_features.T.tolist() == [[0] * 6, [2, 2, 1, 1, 0, 0]]
    assert build(horizon=2, terminal=lambda x: x.wear).terminal_values.tolist() == [0, 0, 1, 1, 2, 2]


def test_opening_a_choice_that_was_never_described_is_an_error_not_a_payoff_of_zero():
    model = build(available=lambda x, d: d == "keep" or x.wear > 0)
    with pytest.raises(InputError, match=r"choice replace in state 0 \(wear=0, price=low\)"):
        model.replace(available=None)


def test_a_panel_with_one_column_a_variable_gives_the_counts_of_its_states():
    model = build()
    panel = parddc.simulate(model, [0.5, 1], units=30, periods=10)
    expected = np.zeros(model.shape)
    np.add.at(expected, (panel["state"], panel["choice"]), 1)
    assert np.array_equal(parddc.read_data(model, panel.drop(columns="state")).counts, expected)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"transition": lambda x, d: {"wear": x.wear + 1}}, r"wear=2, .*'keep'\): No state has wear = 3"),
        ({"transition": lambda x, d: {"ware": 0}}, "Did you mean 'wear'"),
        ({"transition": lambda x, d: {"wear": {x.wear: 0.5, 2: 0.5}}}, "sum to 0.5.*equal keys"),
        ({"transition": lambda x, d: {"wear": [0, 1]}}, "pairs of a result and its probability"),
        ({"transition": lambda x, d: {"wear": np.array([0, 1])}}, "one value"),
        ({"transition": lambda x, d: {"wear": (0, 1)}}, "one value"),
        ({"transition": lambda x, d: None}, "next period's values by variable"),
        ({"payoff": lambda x, d: -x.wear}, "features by parameter"),
        ({"payoff": lambda x, d: {"cost": float("nan")}}, "cost must be a finite number"),
        ({"payoff": lambda x, d: {}}, "names no parameter"),
        ({"payoff": lambda x: {}}, r"function of \(state, choice\)"),
        ({"payoff": lambda x, d, t: {}, "horizon": 2}, "named period"),
        ({"payoff": lambda x, d, period: {}}, "no horizon"),
        ({"parameters": ["upkeep", "costs"]}, "Did you mean 'costs'"),
        ({"available": lambda x, d: None}, "True or False"),
        ({"available": lambda x, d: np.ones(2)}, "True or False"),
        ({"choices": []}, "two choices"),
        ({"outcome": {}}, "Did you mean 'outcomes'"),
    ],
)  # fmt: skip
def test_a_mistake_in_a_function_is_named_with_its_state(changes, expected):
    with pytest.raises(InputError, match=expected):
        build(**changes)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "needs a state variable"),
        ({"age": 70}, "list of its values"),
        ({"age": "young"}, "list of numbers, or a list of text"),
        ({"age": [1, "old"]}, "list of numbers, or a list of text"),
        ({"age": []}, "list of numbers, or a list of text"),
        ({"age": [1, 2, 1]}, "a value twice"),
        ({"my age": [1]}, "cannot name a variable"),
        ({"age": [1, 2], "where": lambda x: False}, "false for every state"),
        ({"age": [1, 2], "where": ["north", "south"]}, "must be a function"),
    ],
)
def test_a_mistake_in_the_variables_is_named(variables, expected):
    with pytest.raises(InputError, match=expected):
        StateSpace(**variables)


"""`StateSpace` numbers states, and builds a model from functions of them."""
