"""Models with a hidden variable, and which of their types are mere labels."""

import numpy as np
import pytest

import parddc
from parddc.model.label_switching.relabellings import relabellings
from tests.typed_models import TRUTH, machines, random_model


def test_the_log_odds_join_the_parameters_and_leave_with_the_types():
    seen, hidden = machines(hidden=None), machines(known={"log_odds_sturdy": 0})
    assert hidden.parameters == (*seen.parameters, "log_odds_sturdy") and not hidden.features[..., -1].any()
    assert seen.replace(hidden="type").parameters == hidden.parameters
    assert np.array_equal(hidden.replace(hidden=None).features, seen.features)
    assert np.array_equal(hidden.replace(features=2 * seen.features).features, 2 * hidden.features)
    assert hidden.replace(shares_by=["wear"]).parameters[3:] == ("log_odds_sturdy", "log_odds_sturdy_wear")
    assert random_model(shares_by=["side"]).parameters[3:] == (
        *("log_odds_1", "log_odds_1_side_right", "log_odds_1_side_middle"),
    )


def build(transition=None, where=None, names=("a",), types=(0, 1), **options):
    space = parddc.StateSpace(type=types, x=range(2), where=where)
    moves = transition or (lambda state, choice: {})
    return space.model(
        ["no", "yes"], lambda state, choice: dict.fromkeys(names, state.x), moves, 0.5, **options
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hidden": "typ"}, "no state variable 'typ'. Did you mean 'type'"),
        ({"transition": lambda state, choice: {"type": {0: 0.5, 1: 0.5}}}, "type must never change"),
        ({"where": lambda state: state.x <= state.type}, "none like it with type=0"),
        (
            {"where": lambda state, period: state.x <= state.type + period, "horizon": 2},
            "in period 0 only some",
        ),
        ({"types": [0]}, "needs 2 to 6 values"),
        ({"types": range(7)}, "needs 2 to 6 values"),
        ({"types": parddc.Grid(0, 1, 3)}, "type is continuous"),
        ({"types": ["a b", "a-b"]}, "more than case and punctuation"),
        ({"shares_by": ["type"]}, "'type' is no observed variable"),
        ({"shares_by": ["x"], "hidden": None}, "Name their variable with hidden"),
        ({"names": ["log_odds_1"]}, "sets the types' shares"),
        ({"names": ["share_0"]}, "names a type's share"),
    ],
)
def test_a_model_that_cannot_have_these_types_is_refused(arguments, message):
    with pytest.raises(parddc.InputError, match=message):
        build(**{"hidden": "type"} | arguments)


def linear_in_type():
    model = machines(types=("a", "b", "c"), hidden=None)
    features = np.dstack([model.features[..., :2], model.features[..., 2:] @ [1, 2]])
    return model.replace(features=features, parameters=["constant", "upkeep", "grade"], hidden="type")


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (machines, 2),
        (lambda: machines(horizon=4, types=("a", "b", "c"), shares_by=["wear"]), 6),
        (lambda: machines(known={"upkeep": 0.6, "log_odds_sturdy": 0}), 2),
        (linear_in_type, 2),
        (lambda: machines(known={"constant": 1.5}), 1),
        (lambda: machines(known={"log_odds_sturdy": 1}), 1),
        (random_model, 1),
    ],
)
def test_each_relabelling_leaves_the_likelihood_as_it_is(make, count):
    model = make()
    theta = model.theta_vector(
        dict(zip(model.parameters, np.linspace(0.9, -0.4, 9), strict=False)) | model.known
    )
    panel = parddc.simulate(model, theta, units=30, periods=4)
    found = relabellings(model, model.known)
    points = [each.matrix @ theta + each.shift for each in found]
    assert len(np.unique(np.round(points, 6), axis=0)) == len(found) == count
    logliks = [parddc.log_likelihood(model, panel, point) for point in points]
    np.testing.assert_allclose(logliks, logliks[0], atol=1e-8)


def test_types_that_move_differently_are_not_labels_but_the_shocks_means_can_make_them_so():
    model = machines()
    renew, run = (matrix.toarray() for matrix in model.transitions)
    run[0, :2] = 0.5
    assert len(relabellings(model.replace(transitions=[renew, run]), {})) == 1
    assert len(relabellings(model, {"constant": 1.5}, constants=True)) == 2


def test_simulated_types_have_their_shares_unless_one_is_named():
    model, theta = machines(shares_by=["wear"]), TRUTH | {"log_odds_sturdy_wear": 0.5}
    panel = parddc.simulate(model, theta, units=20_000, periods=2, start={"wear": [0, 4]}, weights=[3, 1])
    assert (panel.groupby("id").type.nunique() == 1).all()
    assert (model.states["type"][panel.state] == panel.type).all()
    first = panel[panel.period == 0]
    assert (first.wear == 4).mean() == pytest.approx(0.25, abs=0.014)  # 4.5 standard errors
    shares = (first.type == "sturdy").groupby(first.wear).mean()
    np.testing.assert_allclose(shares, 1 / (1 + np.exp([0.5, -1.5])), atol=0.025)
    named = parddc.simulate(model, theta, units=50, periods=2, start={"wear": 0, "type": "sturdy"})
    assert set(named.type) == {"sturdy"}
