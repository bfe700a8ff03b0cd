"""Outcomes over the sample, with hidden types, exact values between a grid's points, and covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import parddc
from parddc import ChoiceShare, Elasticity, ExpectedCount, Mean, Sum, Welfare
from parddc.model.parameters.draws import Draws
from tests.outcomes.agents import assert_mean, lives
from tests.outcomes.test_against_agents import evaluated
from tests.typed_models import numpy_ccp, numpy_joint, random_model


def at(model, theta):
    return Draws.of(model.theta_vector(theta), None, model.n_choices)


@pytest.mark.parametrize("horizon", [None, 5])
def test_units_go_on_with_the_types_that_their_histories_show_under_the_baseline(horizon):
    model, theta = (
        random_model(horizon=horizon, own_moves=True, shares_by=["x"]),
        np.array([1, -1, 0.5, -0.5, 0.3]),
    )
    panel = parddc.simulate(model, theta, units=60, periods=4, start=[{"x": 0}, {"x": 3}], weights=[1, 1])
    panel = panel[panel.period <= 1 + panel.id % 3].drop(columns=["type", "state"], errors="ignore")
    outcomes = {
        "later": ExpectedCount(1, "last", periods=2),
        "of": ChoiceShare(1, start="last", elapsed=1, by="type"),
        "now": ChoiceShare(1, over="data"),
    }
    found = evaluated(
        model,
        at(model, theta),
        outcomes,
        {"turned": {"scale": {"theta0": -1}}},
        parddc.read_data(model, panel),
    )
    joint = numpy_joint(model, panel, theta, numpy_ccp(model, theta), moves=True)
    chances, last = joint / joint.sum(axis=1, keepdims=True), panel.groupby("id").last()
    starts = (
        np.repeat(last.period * bool(horizon), 2),
        (last.x.to_numpy()[:, None] + [0, 5]).ravel(),
        chances.ravel(),
    )
    for prefix, own in (("", theta), ("turned.", theta * [-1, 1, 1, 1, 1])):
        solution = parddc.solve(model, own)
        _, state, choice, _ = lives(lambda elapsed, solution=solution: solution, *starts, steps=2)
        assert_mean(found[f"{prefix}later"], (choice == 1).sum(axis=1))
        assert_mean(found[f"{prefix}of_1"], choice[:, 1] == 1, state[:, 1] >= 5)
        ccp = numpy_ccp(model, own)[
            panel.period.to_numpy()[:, None] * bool(horizon), panel.x.to_numpy()[:, None] + [0, 5], 1
        ]
        assert found[f"{prefix}now"] == pytest.approx((ccp * chances[panel.id]).sum(axis=1).mean())


def savers(fee=1.0, drift=0.4, bonus=0.0, horizon=None):
    """Wealth is continuous and enters payoffs through its log, so interpolation alone would show."""

    def payoff(state, choice):
        return (
            {"log": fee * np.log(1 + state.wealth), "spend": 1 + bonus * state.wealth}
            if choice == "spend"
            else {}
        )

    def transition(state, choice):
        mean = 0.5 * state.wealth if choice == "spend" else 0.8 * state.wealth + drift
        return {"wealth": parddc.Normal(mean + 0.5, 0.6), "keen": {0: 0.5, 1: 0.5}}

    space = parddc.StateSpace(keen=[0, 1], wealth=parddc.Grid(0, 6, 9))
    return space.model(["save", "spend"], payoff, transition, 0.8, horizon=horizon)


@pytest.mark.parametrize("horizon", [None, 4])
def test_the_sample_keeps_its_exact_values_under_a_counterfactual(horizon):
    theta, model = [1.2, -1.0], parddc.Model.from_function(savers, horizon=horizon)
    panel = parddc.simulate(model, theta, units=30, periods=3, start={"keen": 0, "wealth": 1.3})
    data, last = parddc.read_data(model, panel), panel[panel.period == 2]
    outcomes = {
        "spends": ChoiceShare("spend", over="data"),
        "keen": Mean(lambda s, choice: s.wealth**2 * (choice == "spend"), over="data", states={"keen": 1}),
        "worth": Welfare(over="data"),
        "next": Sum("wealth", "last", periods=2),
        "response": Elasticity("spend", "log"),
    }
    changes = {
        "scaled": {"payoffs": {"choices": "spend", "parameter": "log", "scale": 1.5}},
        "linear": {"bonus": 0.2},
        "faster": {"drift": 0.7},
        "brief": {"fee": 1.5, "lasts": 1},
    }
    found = evaluated(data.model, at(model, theta), outcomes, changes, data)

    keys = {"first_period": 0} if horizon else {}

    def exact(**keywords):
        own = parddc.read_data(savers(horizon=horizon, **keywords), panel)
        solution, weights, wealth = (
            parddc.solve(own.model, theta),
            own.counts.sum(axis=-1),
            own.model.states["wealth"],
        )
        ends = parddc.read_data(savers(horizon=horizon, **keywords), last, **keys)
        ccp, shares = parddc.solve(ends.model, theta).ccp, ends.counts.sum(axis=-1) / len(last)
        ccp, shares, held = *((ccp[2], shares[2]) if horizon else (ccp, shares)), ends.model.states["wealth"]
        return {
            "spends": np.average(solution.ccp[..., 1], weights=weights),
            "keen": np.average(solution.ccp[..., 1] * wealth**2, weights=weights * own.model.states["keen"]),
            "worth": np.average(solution.emax, weights=weights),
            "next": shares @ (held + sum(ccp[:, d] * (ends.model.transitions[d] @ held) for d in (0, 1))),
        }

    for prefix, keywords in (("", {}), ("scaled.", {"fee": 1.5}), ("linear.", {"bonus": 0.2})):
        for name, value in exact(**keywords).items():
            assert found[prefix + name] == pytest.approx(value, rel=1e-9), prefix + name
    # New moves are interpolated between the grid's states.
    change = exact(drift=0.7)["spends"] - found["spends"]
    assert found["faster.spends.change"] == pytest.approx(change, rel=0.1)
    up, down = (np.log(exact(fee=np.exp(step))["spends"]) for step in (1e-5, -1e-5))
    assert found["response"] == pytest.approx((up - down) / 2e-5, rel=1e-5)
    # For one period, only today's payoff changes.
    ccp, weights = parddc.solve(data.model, theta).ccp, data.counts.sum(axis=-1)
    odds = ccp[..., 1] * (1 + data.model.states["wealth"]) ** 0.6
    assert found["brief.spends"] == pytest.approx(np.average(odds / (odds + ccp[..., 0]), weights=weights))


def shoppers(price, rich):
    def payoff(state, choice):
        return (
            {"buy": 1, "price": -state.price, "rich": state.rich, "habit": state.had}
            if choice == "buy"
            else {}
        )

    def transition(state, choice):
        fresh = {} if isinstance(price, parddc.Covariate) else {"price": {1.0: 0.25, 2.0: 0.75}}
        return {"had": int(choice == "buy"), **fresh}

    return parddc.StateSpace(rich=rich, had=[0, 1], price=price).model(
        ["pass", "buy"], payoff, transition, 0.9
    )


def test_covariates_give_the_outcomes_of_the_same_model_with_listed_values():
    random, theta = np.random.default_rng(0), [0.5, 0.8, 0.4, 1.0]
    panel = pd.DataFrame({"id": np.repeat(range(8), 4), "period": np.tile(range(4), 8)})
    panel = panel.assign(rich=panel.id % 3 * 0.5, price=random.permutation([1.0] * 8 + [2.0] * 24))
    panel["choice"] = random.choice(["pass", "buy"], 32)
    panel["had"] = (panel.groupby("id").choice.shift() == "buy").astype(int)
    outcomes = {
        "path": ChoiceShare("buy", start="last", period=range(3), by="rich"),
        "at_last": Mean("had", by="rich"),
        "all": Mean("had", start="first"),
        "paid": Sum(lambda s, choice: s.price * (choice == "buy"), "first", discount=0.9),
        "response": Elasticity("buy", "price", start="first"),
    }
    sale = {
        "sale": {"payoffs": {"choices": "buy", "parameter": "price", "scale": 0.5}, "after": 1, "lasts": 2}
    }
    found = []
    for model, new, weights in (
        (shoppers(parddc.Covariate(iid=True), parddc.Covariate()), {"had": 0}, None),
        (shoppers([1.0, 2.0], [0.0, 0.5, 1.0]), {"had": 0}, [1, 3] * 3),
    ):
        data = parddc.read_data(model, panel)
        model, own = (
            data.model or model,
            {"new": ExpectedCount("buy", new, periods=3, weights=weights, by="rich")},
        )
        found.append(evaluated(model, at(model, theta), outcomes | own, sale, data))
    assert {"sale.path_0p5_2", "at_last_1", "new_0"} < found[0].keys()
    assert found[0] == pytest.approx(found[1], rel=1e-7, abs=1e-10)
    assert found[0]["all"] == pytest.approx(
        np.average([found[0][f"at_last_{x}"] for x in ("0", "0p5", "1")], weights=[3, 3, 2])
    )


def test_wages_tell_the_types_and_a_policy_moves_earnings_only_while_it_holds():
    wage = parddc.Measurement("pay", choices="work", mean=lambda s: {"base": 1, "premium": s.able})

    def earnings(state, choice):
        return np.exp(wage.mean(state)) * (choice == "work")

    model = parddc.StateSpace(able=[0, 1], day=[0, 1]).model(
        ["home", "work"],
        lambda s, choice: {"money": earnings(s, choice), "effort": -1} if choice == "work" else {},
        lambda s, choice: {"day": 1 - s.day},
        0.9,
        measurements=[wage],
        hidden="able",
    )
    theta = {"money": 0.5, "effort": 1, "log_odds_1": 0, "base": 0, "premium": 0.6, "pay_sd": 0.3}
    panel = pd.DataFrame(
        {"id": [0, 1], "period": 0, "day": 0, "choice": ["work", "home"], "pay": [0.5, np.nan]}
    )
    outcomes = {"earned": Sum(earnings, "first", periods=3)}
    boom = {"boom": {"shift": {"base": 0.2}, "after": 1, "lasts": 1}}
    found = evaluated(model, at(model, theta), outcomes, boom, parddc.read_data(model, panel))
    # No choice changes the future, so each period's is a static logit.
    pay = np.exp(np.add.outer([0, 0.2], [0, 0.6]))
    works = expit(0.5 * pay - 1)
    joint = np.array([works[0] * norm.pdf(0.5, [0, 0.6], 0.3), 1 - works[0]])
    types = (joint / joint.sum(axis=1, keepdims=True)).mean(axis=0)
    usual, booming = (works * pay) @ types
    assert [found["earned"], found["boom.earned"]] == pytest.approx([3 * usual, 2 * usual + booming])
