"""Means, sums, paths and timed policies are those of many simulated agents."""

import numpy as np
import pandas as pd
import pytest

import parddc
from parddc import ChoiceProbability, ChoiceShare, ExpectedCount, Mean, Sum, Welfare
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from tests import nonlinear_models
from tests.outcomes.agents import assert_mean, lives, schedule
from tests.small_models import THETA, dense, random_mixture, reported, small_model, with_unknown_rows

SHOCKS = {
    "logit": None,
    "gumbel": random_mixture(np.random.default_rng(0)),
    "logit mixture": parddc.LogitMixture([0.6, 0.4], [[0, 1, -1], [0.5, -1, 0]], [0.5, 1.5]),
}
PLACE, HIGH = np.repeat([0, 1, 2], 2), np.tile([False, True], 3)


def pay(state, choice):
    return state.place - 0.5 + 2 * (choice == "run")


def staggered_panel(model):
    """Forty units, which are seen for unequal spans and have unequal weights."""
    panel = parddc.simulate(model, THETA, units=40, periods=model.horizon or 6, start=[0, 3], weights=[1, 1])
    kept = (panel.period >= panel.id % 3) & (panel.period <= 2 + panel.id % 4)
    return panel[kept].assign(w=1.0 + panel.id % 5)


def evaluated(model, draw, outcomes, counterfactuals=None, data=None):
    estimands = Estimands.resolve(model, counterfactuals, outcomes, data)
    return {name: x[0] for name, x in Quantities(model, estimands, draw.family).scalars(draw).items()}


def policy_and_solutions(model, draw, after, lasts):
    """Return a counterfactual that changes a bit of everything, and the solutions outside and inside it."""
    own = reported(model, draw)[0]
    known = model
    if model.transition_prior:
        known = model.replace(
            transitions=model.transition_prior.fill(model.transitions, draw.transition_probabilities[0])
        )

    def slowed(model):
        moves = np.array([dense(model, t) for t in range(len(model.period_transitions))])
        moves[:, 0] = (moves[:, 0] + np.eye(6)) / 2
        return moves if len(moves) > 1 else moves[0]

    policy = {
        "payoffs": [{"choices": "walk", "add": 0.7}, {"choices": "run", "parameter": "b", "scale": -1.5}],
        "shift": {"c": 1.0},
        "scale": {"a2": 2.0},
        "unavailable": {"choices": "rest", "states": 3},
        "transitions": slowed(model),
        "after": after,
        "lasts": lasts,
    }
    features, available = model.features.copy(), model.available.copy()
    features[..., 2, 2] *= -1.5
    available[..., 3, 0] = False
    changed = known.replace(features=features, available=available, transitions=slowed(known))
    theta = own.theta[0] * [1, 2, 1, 1] + [0.7, 0, 0, 1]
    return (
        policy,
        parddc.solve(known, own.theta[0], own.mixture(0)),
        parddc.solve(changed, theta, own.mixture(0)),
    )


@pytest.mark.parametrize(
    ("horizon", "shocks", "sampled", "start", "after", "lasts"),
    [
        (None, "gumbel", True, "first", 1, 2),
        (None, "logit mixture", False, "last", 2, None),
        (6, "logit", False, "last", 0, 2),
        (6, "logit mixture", True, "first", 1, 2),
        (6, "gumbel", True, 3, 2, 3),
        (6, "gumbel", False, {"place": 1, "mood": "high", "period": 2}, 1, None),
    ],
)
def test_outcomes_before_and_under_a_timed_policy(horizon, shocks, sampled, start, after, lasts):
    model = small_model(horizon=horizon)
    draw = Draws.of(THETA, SHOCKS[shocks], 3)
    if sampled:
        model = with_unknown_rows(model.replace(transitions=dense(model)))
        draw = draw._replace(
            transition_probabilities=np.random.default_rng(1).dirichlet(np.ones(6), 2).reshape(1, 12)
        )
    panel = staggered_panel(model)
    data = parddc.read_data(model, panel, weight="w")
    if isinstance(start, str):
        rows = getattr(panel.groupby("id"), start)()
        starts = rows.period * bool(horizon), rows.state, rows.w
    else:
        starts = [2 * isinstance(start, dict)], [3], [1]
    outcomes = {
        "path": Mean(pay, start=start, elapsed=range(4)),
        "dated": ChoiceShare("walk", 100, start=start, period=3),
        "given": Mean("place", start=start, elapsed=2, states={"mood": "high"}),
        "each": ChoiceShare(["rest", "run"], start=start, elapsed=1, by="place"),
        "count": ExpectedCount("walk", start, periods=[2, 4], states={"place": [0, 2]}),
        "split": ExpectedCount("walk", start, periods=4, by="mood"),
        "cost": Sum({"walk": 3.0, "rest": -1}, start, periods=4, until=5, discount=0.8),
        "worth": Welfare(start),
    }
    if horizon:
        outcomes |= {
            "life": Mean(pay, start=start),
            "all": Sum(lambda s, choice, period: period * s.place, start),
        }
    policy, outside, inside = policy_and_solutions(model, draw, after, lasts)
    found = evaluated(model, draw, outcomes, {"policy": policy}, data)

    def under_policy(elapsed):
        return inside if after <= elapsed < after + (lasts or np.inf) else outside

    for prefix, solution_at in (("", lambda elapsed: outside), ("policy.", under_policy)):
        period, state, choice, alive = lives(solution_at, *starts, steps=6)
        step, pays, walks = np.arange(6), PLACE[state] - 0.5 + 2 * (choice == 2), alive & (choice == 1)
        going = alive & (np.cumsum((state == 5) & (step > 0), axis=1) == 0) & (step < 4)
        expected = {
            **{f"path_{k}": (pays, alive & (step == k)) for k in range(4)},
            "dated": (100 * walks, alive & (period == 3)),
            "given": (PLACE[state], alive & (step == 2) & HIGH[state]),
            **{f"each_{x}": (choice != 1, alive & (step == 1) & (PLACE[state] == x)) for x in range(3)},
            **{f"count_{k}": [(walks & (PLACE[state] != 1))[:, :k].sum(axis=1)] for k in (2, 4)},
            "split_high": [(walks & HIGH[state])[:, :4].sum(axis=1)],
            "cost": [(going * np.array([-1, 3, 0])[choice]) @ 0.8**step],
        }
        if horizon:
            expected |= {"life": (pays, alive), "all": [(alive * period * PLACE[state]).sum(axis=1)]}
        for name, sample in expected.items():
            assert_mean(found[prefix + name], *sample, name=prefix + name)
        worth = [schedule(solution_at, t, 6)[0][2][x] for t, x in zip(*starts[:2], strict=True)]
        assert found[prefix + "worth"] == pytest.approx(np.average(worth, weights=starts[2]))


@pytest.mark.parametrize("horizon", [None, 6])
def test_the_sample_answers_an_announcement_where_it_is(horizon):
    model, draw = small_model(horizon=horizon), Draws.of(THETA, SHOCKS["gumbel"], 3)
    panel = staggered_panel(model)
    outcomes = {
        "walks": ChoiceShare("walk", over="data", by="mood"),
        "worth": Welfare(over="data", states={"place": 1}),
        "later": ChoiceProbability("walk", 2, period=range(5)),
    }
    policy, outside, inside = policy_and_solutions(model, draw, 1, 2)
    found = evaluated(model, draw, outcomes, {"policy": policy}, parddc.read_data(model, panel, weight="w"))
    plans = [schedule(lambda k: inside if k in (1, 2) else outside, t * bool(horizon), 5) for t in range(6)]
    rows = pd.DataFrame(
        [(plans[t][0][0][x, 1], plans[t][0][2][x]) for t, x in panel[["period", "state"]].to_numpy()]
    )
    for name, column, own in (("walks_high", 0, HIGH[panel.state]), ("worth", 1, PLACE[panel.state] == 1)):
        assert found[f"policy.{name}"] == pytest.approx(np.average(rows[column], weights=panel.w * own))
    assert [found[f"policy.later_{t}"] for t in range(5)] == pytest.approx(
        [each[0][2, 1] for each in plans[0][:5]]
    )


def test_sums_without_an_end_and_the_long_run_follow_a_policy_that_ends():
    model, draw = small_model(), Draws.of(THETA, None, 3)
    outcomes = {
        "present": Sum(pay, 2, discount=0.6, states={"mood": "low"}),
        "spell": Sum(pay, 2, until={"place": [0, 2]}),
        "at_last": Mean(pay, states={"place": [0, 1]}),
    }
    policy, outside, inside = policy_and_solutions(model, draw, 1, 2)
    found = evaluated(model, draw, outcomes, {"policy": policy, "for_good": policy | {"lasts": None}})
    for name, last in (("policy", 2), ("for_good", np.inf)):
        _, state, choice, _ = lives(
            lambda k, last=last: inside if 1 <= k <= last else outside, [0], [2], [1], 30, 20_000
        )
        pays = PLACE[state] - 0.5 + 2 * (choice == 2)
        assert_mean(found[f"{name}.present"], (pays * ~HIGH[state]) @ 0.6 ** np.arange(30))
        assert_mean(found[f"{name}.spell"], (pays * (np.cumsum(PLACE[state] != 1, axis=1) == 0)).sum(axis=1))
        assert_mean(found[f"{name}.at_last"], pays[:, 15:], PLACE[state[:, 15:]] < 2)
    assert found["policy.at_last.change"] == pytest.approx(0, abs=1e-11)


@pytest.mark.parametrize(("horizon", "first"), [(None, 0), (5, 0), (5, 1)])
def test_a_parameter_in_values_and_in_moves_changes_only_while_the_policy_holds(horizon, first):
    model, truth = nonlinear_models.estimated(horizon=horizon)
    power, start = parddc.Parameter("power", *nonlinear_models.BOUNDS["power"]), {"age": 2, "rate": 1.0}
    start |= {"period": first} if horizon else {}
    outcomes = {"strain": Sum(lambda s, choice: (1 + s.age) ** power * (choice == "keep"), start, periods=4)}
    policy = {"set": {"wear": 0.8}, "scale": {"power": 0.5, "scrap": 3}, "after": 1, "lasts": 2 + 9 * first}
    found = evaluated(model, Draws.of(model.theta_vector(truth), None, 3), outcomes, {"policy": policy})
    outside, inside = (
        parddc.solve(model, truth | own) for own in ({}, {"wear": 0.8, "power": 0.7, "scrap": 1.5})
    )
    for name, during in (("strain", []), ("policy.strain", range(1, 3 + 9 * first))):
        _, state, choice, _ = lives(
            lambda k, own=during: inside if k in own else outside, [first], [4], [1], 4
        )
        powers = np.where(np.isin(range(4), during), 0.7, 1.4)
        assert_mean(found[name], ((1 + model.states["age"][state]) ** powers * (choice == 0)).sum(axis=1))


def test_a_row_of_a_path_depends_on_neither_the_other_draws_nor_the_other_periods():
    model, theta = small_model(), np.random.default_rng(0).normal(size=(5, 4))
    draws = Draws.of(theta, None, 3)
    path, point = (
        Quantities(model, Estimands.resolve(model, None, {"x": Mean(pay, start=2, period=periods)}))
        for periods in (range(9), [4])
    )
    assert path(draws)["x_4"][3] == point(draws.take(slice(3, 4)))["x_4"][0]


def test_called_on_a_solution_a_path_is_an_array_and_groups_are_a_dictionary():
    solution = parddc.solve(small_model(), THETA)
    moves = np.einsum("xd,dxy->xy", solution.ccp, dense(solution.model))
    assert Mean("place", start=2, period=range(3))(solution) == pytest.approx(
        [1, moves[2] @ PLACE, moves[2] @ moves @ PLACE]
    )
    assert ChoiceProbability("run", {"place": 1}, by="mood")(solution) == {
        "low": solution.ccp[2, 2],
        "high": solution.ccp[3, 2],
    }
    assert list(Mean("place", start=2, period=0, by="mood")(solution)) == ["low"]


def test_a_policy_may_be_timed_where_states_have_only_numbers():
    model, theta = parddc.rust(states=5, discount=0.9), np.array([3, -0.5])
    policy = {"scale": {"theta0": 0.2}, "after": 1, "lasts": 1}
    outcomes = {"renewals": ExpectedCount("replace", 2, periods=3)}
    found = evaluated(model, Draws.of(theta, None, 2), outcomes, {"policy": policy})
    outside, inside = parddc.solve(model, theta), parddc.solve(model, theta * [0.2, 1])
    choice = lives(lambda elapsed: inside if elapsed == 1 else outside, [0], [2], [1], 3).choice
    assert_mean(found["policy.renewals"], choice.sum(axis=1))
