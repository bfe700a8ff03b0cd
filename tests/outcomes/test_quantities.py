import io
import logging
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import h5py
import numpy as np
import pytest

import parddc
from parddc import ChoiceProbability, ChoiceShare, Counterfactual, ExpectedCount, InputError
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.store.inputs.archive import read_estimands_group, write_estimands
from tests.small_models import STATES, answers, dense, random_draws, reported, small_model, with_unknown_rows

OUTCOMES = {
    "chance": ChoiceProbability(1, 0),
    "share": ChoiceShare([1, 2]),
    "spell": ExpectedCount(1, 0, until=[0, 5]),
    "early": ExpectedCount(1, 2, periods=4),
    "welfare": lambda solution: solution.emax[0],
}
FINITE = {
    "chance": ChoiceProbability(1, 0, 1),
    "share": ChoiceShare(2, start=3),
    "count": ExpectedCount(1, 0),
}


def built(price=1.0, drift=0.0, discount=0.9):
    model = small_model(outcomes=OUTCOMES)
    moves = dense(model)
    moves[2] = (1 - drift) * moves[2] + drift * np.eye(STATES)
    features = model.arguments()["features"] * np.array([1, 1, 1, price * discount])
    model = model.replace(features=features, transitions=moves, discount=discount)
    model.builder = (built, {"price": price, "drift": drift, "discount": discount})
    return model


def by_hand(model, theta, shocks):
    solution = parddc.solve(model, theta, shocks)
    return {name: outcome(solution) for name, outcome in model.outcomes.items()}


def cases():
    """Each kind of counterfactual, with the model and the map of parameters that it stands for."""
    model, other = built(), small_model(7)
    features, closed = np.array(model.arguments()["features"]), np.array(model.available)
    features[2:4, 1, 2] += 0.5
    closed[[0, 2, 4], 2] = False
    bonus = np.concatenate([model.features, np.zeros((STATES, 3, 1))], axis=-1)
    bonus[5, 1:, 4] = -0.7
    everything = np.ones((STATES, 3), dtype=bool)
    same = np.copy
    return {
        "shift": (Counterfactual(shift={"a1": 0.5}), model, lambda t: t + np.array([0.5, 0, 0, 0])),
        "scaled": (Counterfactual(scale={"a2": 2, "b": 0.5}), model, lambda t: t * [1, 2, 0.5, 1]),
        "set": (Counterfactual(set={"a1": 1}, shift={"a1": 2}), model, lambda t: np.r_[3, t[1:]]),
        "discount": (Counterfactual(discount=0.5), built(discount=0.5), same),
        "keywords": (Counterfactual(price=0, drift=0.3), built(0, 0.3), same),
        "features": (Counterfactual(features=other.features), model.replace(features=other.features), same),
        "moves": (Counterfactual(transitions=dense(other)), model.replace(transitions=dense(other)), same),
        "opened": (Counterfactual(available=everything), model.replace(available=everything), same),
        "closed": (
            {"unavailable": {"choices": "run", "states": {"mood": "low"}}},
            model.replace(available=closed),
            same,
        ),
        "feature": (
            {"payoffs": [{"choices": "walk", "states": {"place": 1}, "parameter": "b", "add": 0.5}]},
            model.replace(features=features),
            same,
        ),
        "bonus": (
            {"payoffs": [{"choices": [1, 2], "states": 5, "add": -0.7}]},
            model.replace(features=bonus, parameters=None),
            lambda t: np.r_[t, 1],
        ),
    }


CASES = cases()
ALL = {name: case[0] for name, case in CASES.items()}


@pytest.mark.parametrize("name", CASES)
def test_a_counterfactual_equals_its_model_solved_at_the_reported_parameters(name):
    counterfactual, changed, move = CASES[name]
    model = built()
    raw = random_draws(model, 3)
    values, draws = answers(model, raw, new=counterfactual), reported(model, raw)[0]
    for row in range(3):
        before = by_hand(model, draws.theta[row], draws.mixture(row))
        for outcome, after in by_hand(changed, move(draws.theta[row]), draws.mixture(row)).items():
            assert values[outcome][row] == pytest.approx(before[outcome])
            assert values[f"new.{outcome}"][row] == pytest.approx(after)
            assert values[f"new.{outcome}.change"][row] == pytest.approx(after - before[outcome], abs=1e-8)
    assert np.abs(values["new.welfare.change"]).max() > 1e-3


def equivalent(raw, matrix, shift, factor):
    """The same behaviour, had sampling held the intercepts and the scale coefficient elsewhere."""
    theta = factor * (raw.theta + np.array(matrix) @ shift)
    return raw._replace(theta=theta, locations=factor * (raw.locations - shift), scales=factor * raw.scales)


def assert_same_answers(first, second):
    for name in first.keys() - {"scale"}:
        assert second[name] == pytest.approx(first[name], rel=1e-6, abs=1e-8), name


def test_no_result_depends_on_the_values_that_sampling_held_fixed():
    model = built()
    raw = random_draws(model, 6)
    moved = equivalent(raw, np.eye(4, 2), np.array([1.5, -4]), 3.7)
    assert_same_answers(answers(model, raw, **ALL), answers(model, moved, **ALL))


def test_the_bus_demand_curve_falls_and_ignores_the_values_held_fixed():
    model = parddc.rust()
    raw = random_draws(model, 6)._replace(theta=np.tile([8.0, -0.002293], (6, 1)))
    first = answers(model, raw, **model.defaults["curves"])
    moved = equivalent(raw, [[-1], [0]], np.array([2.0]), 0.4)
    assert_same_answers(first, answers(model, moved, **model.defaults["curves"]))
    curve = [first[f"demand_{point}.replacements"] for point in ("0p5", "0p75", "1", "1p5", "2")]
    assert (np.diff(curve, axis=0) < 0).all()
    assert curve[2].tolist() == first["replacements"].tolist()


@pytest.mark.parametrize("shape", [(STATES,), (STATES, 4)])
def test_with_a_finite_horizon_terminal_values_follow_the_scale(shape):
    terminal = np.random.default_rng(0).normal(size=shape) * (1 if len(shape) == 1 else [0, 0, 1, 1])
    resolved = {"again": lambda s: parddc.solve(s.model, s.theta, s.shocks).ccp[1, 0, 1]}
    model = small_model(horizon=4, terminal=terminal, outcomes=FINITE | resolved)
    raw = random_draws(model, 3)
    late = {"payoffs": {"choices": 1, "periods": [2, 3], "add": 1}}
    undone = {"payoffs": {"choices": 1, "add": 1}, "shift": {"a1": -1}}
    values = answers(model, raw, late=late, undone=undone)
    for row in range(3):
        for name, expected in by_hand(model, raw.theta[row], raw.mixture(row)).items():
            assert values[name][row] == pytest.approx(expected)
            assert values[f"undone.{name}"][row] == pytest.approx(expected)
    assert values["late.again"] == pytest.approx(values["late.chance"])
    assert (values["late.count.change"] > 0).all()


def test_sampled_transitions_reach_outcomes_and_the_rows_that_a_counterfactual_leaves(caplog):
    seen = {"seen": lambda solution: solution.model.transitions[1][2, 3]}
    model = with_unknown_rows(built())
    model = model.replace(outcomes=OUTCOMES | seen)
    raw, stated = random_draws(model, 3), dense(model)
    stated[1, 0] = np.eye(STATES)[3]
    with caplog.at_level(logging.INFO, "parddc"):
        values = answers(
            model, raw, cheap={"price": 0}, row={"transitions": stated}, drift={"shift": {"b": 1}}
        )
    assert "row states 1 of the 2 sampled rows" in caplog.text and "cheap" not in caplog.text
    draws = reported(model, raw)[0]
    for row in range(3):
        theta, shocks = draws.theta[row], draws.mixture(row)
        own = model.replace(
            transitions=model.transition_prior.fill(model.transitions, raw.transition_probabilities[row])
        )
        moves = dense(own)
        moves[1, 0] = stated[1, 0]
        expected = {
            "": by_hand(own, theta, shocks),
            "cheap.": by_hand(own, theta * [1, 1, 1, 0], shocks),
            "drift.": by_hand(own, theta + np.array([0, 0, 1, 0]), shocks),
            "row.": by_hand(own.replace(transitions=moves), theta, shocks),
        }
        for prefix, outcomes in expected.items():
            for name, value in outcomes.items():
                assert values[prefix + name][row] == pytest.approx(value), prefix + name


def test_a_draws_values_are_the_same_bits_in_any_batch_thread_or_copy():
    model = with_unknown_rows(built())
    quantities = Quantities(model, Estimands.resolve(model, {"cheap": {"price": 0}, "more": ALL["shift"]}))
    raw = random_draws(model, 60)
    whole = quantities(raw)
    assert tuple(whole) == quantities.names
    copy = cloudpickle.loads(cloudpickle.dumps(quantities))
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(copy, map(raw.take, np.split(np.arange(60), [1, 2, 9, 26, 43]))))
    for name, values in whole.items():
        assert np.concatenate([part[name] for part in parts]).tobytes() == values.tobytes(), name
    assert quantities.scalars(raw, ["b", "more.spell.change"]).keys() == {"b", "more.spell.change"}


def test_memory_does_not_grow_with_draws_times_states():
    model = parddc.gilleskie()
    quantities = Quantities(model, Estimands.resolve(model))
    raw = random_draws(model, 3)
    quantities(raw)
    many = raw.take(np.arange(6000) % 3)
    tracemalloc.start()
    quantities(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000 * model.available.size * 8 / 3


def test_a_draw_that_cannot_be_solved_is_nan_and_spares_the_others():
    model = built()
    raw = random_draws(model, 4)
    expected = answers(model, raw)
    raw.theta[1], raw.scales[2, 0] = np.inf, np.nan
    with np.errstate(all="raise"):
        values = answers(model, raw)
    for name in OUTCOMES:
        assert np.isnan(values[name][1:3]).all()
        assert values[name][[0, 3]].tolist() == expected[name][[0, 3]].tolist()


def test_stored_estimands_give_the_same_values_without_their_code():
    model = with_unknown_rows(built())
    estimands = Estimands.resolve(model, ALL | {"curve": {"discount": 0.3, "shift": {"b": [-1.5, 2]}}})
    with h5py.File(io.BytesIO(), "w") as file:
        write_estimands(file, estimands)
        stored = read_estimands_group(file, model)
    assert stored.curves == {"curve": ("amount added to b", {"curve_m1p5": -1.5, "curve_2": 2})}
    raw, again = random_draws(model, 3), Quantities(model, stored)
    expected = Quantities(model, estimands)(raw)
    assert again.names == tuple(expected)
    assert again.computable == tuple(name for name in expected if "welfare" not in name)
    for name, values in again(raw).items():
        assert values.tolist() == expected[name].tolist(), name


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: s.ccp[0], "one number, but it returned an array of shape"),
        (lambda s: None, "one number, but it returned a NoneType"),
        (lambda s: s.cpp, "raised AttributeError"),
        (lambda s: s.ccp.fill(0), "read-only"),
    ],
)
def test_a_faulty_python_outcome_is_named(function, message):
    model = small_model(outcomes={"mine": function})
    with pytest.raises(InputError, match=f"outcome 'mine' .*{message}"):
        answers(model, random_draws(model, 1))


def test_a_python_outcome_is_nan_where_its_arithmetic_is_undefined():
    model = small_model(outcomes={"mine": lambda s: math.log(s.theta[2])})
    values = answers(model, Draws.of(np.array([[0, 0, 1.0, 0], [0, 0, -1, 0]]), None, 3))["mine"]
    assert values[0] == 0 and np.isnan(values[1])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "nothing is changed"),
        ({"prize": 0}, "Did you mean 'price'"),
        ({"shfit": {"b": 1}}, "Did you mean 'shift'"),
        ({"shift": {"a3": 1}}, "no parameter 'a3'"),
        ({"shift": {"b": "1"}}, "finite number"),
        ({"scale": 2}, "keywords = "),
        ({"scale": {"b": [1, 2], "c": [1, 2]}}, "several lists"),
        ({"scale": {"b": [1, 1.0]}}, "different numbers"),
        ({"discount": 1}, "below 1"),
        ({"payoffs": [{"choices": 1}]}, "'add' is missing"),
        ({"payoffs": [{"choices": 2, "states": 1, "add": 1}]}, "no available choice"),
        ({"unavailable": [{"choices": [0, 1, 2], "states": 3}]}, "no choice can be made in state 3"),
        ({"unavailable": [{"choices": 1, "periods": 0}]}, "horizon is infinite"),
        ({"features": np.zeros((3, STATES, 4))}, "axes seem to be"),
        ({"transitions": np.tile(np.eye(STATES), (3, 1, 1))}, "outcome 'share': the long run depends"),
    ],
)
def test_a_wrong_counterfactual_is_refused_with_its_name_and_cause(table, message):
    with pytest.raises(InputError, match=f"^counterfactual 'new': .*{message}"):
        Estimands.resolve(built(), {"new": table})


def test_a_counterfactual_needs_an_outcome_the_same_states_and_a_name_of_its_own():
    with pytest.raises(InputError, match="no outcome to compare"):
        Estimands.resolve(small_model(), {"new": {"discount": 0.5}})
    with pytest.raises(InputError, match="changes the model's states"):
        Estimands.resolve(parddc.rust(), {"new": {"states": 50}})
    with pytest.raises(InputError, match="'new_2'"):
        Estimands.resolve(built(), {"new": {"scale": {"b": [2]}}, "new_2": {"discount": 0.5}})
