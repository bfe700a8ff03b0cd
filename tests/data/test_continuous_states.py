"""Panels with exact values, against solutions by quadrature that use no grid of parddc's."""

import logging

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import chebyshev, hermite_e
from scipy.special import expit

import parddc
from parddc import InputError
from parddc.model import limits
from tests.continuous_models import CAREER, MARKET, career, market
from tests.public_data import public_file

Z, W = hermite_e.hermegauss(24)
W /= W.sum()
START = {"active": 0, "demand": 0.37}


def market_values(tax=0.0):
    """A function of (active, demand) for the values of the two choices, by Chebyshev collocation."""
    x, series = 0.5 + 10 * chebyshev.chebpts1(100), np.zeros((100, 2))
    fit = np.linalg.inv(chebyshev.chebvander((x - 0.5) / 10, 99))

    def ahead(demand):
        following = np.clip(0.2 + 0.6 * np.asarray(demand)[..., None] + 0.5 * Z, -9.5, 10.5)
        return 0.9 * np.einsum("...zk,z->...k", chebyshev.chebvander((following - 0.5) / 10, 99), W)

    def values(active, demand, basis=None):
        later = (ahead(demand) if basis is None else basis) @ series
        return later[..., 0], demand - tax + 1.5 * (active - 1) - 0.3 + later @ [0.2, 0.8]

    basis = ahead(x)
    for _ in range(300):
        series = fit @ np.column_stack([np.logaddexp(*values(active, x, basis)) for active in (0, 1)])
    return values


def career_values(period, years, wage):
    """The values of the two choices, by nested quadrature."""
    following = 0.5 * wage[..., None] + np.exp(-0.5 + 0.4 * Z)

    def later(years):
        if period == 2:
            return 0.9 * (following**2 * years / 10) @ W
        return 0.9 * np.logaddexp(*career_values(period + 1, years, following)) @ W

    return 1.6 + later(years), wage + 0.1 * years - 0.05 * period + later(years + 1)


def at_rows(model, theta, rows, shocks=None):
    """The probability of the second choice at each row, each of which is a unit."""
    data = parddc.read_data(model, rows.assign(choice=model.choices[1], id=range(len(rows))))
    return data.unit_counts @ parddc.solve(data.model, theta, shocks).ccp.ravel()


@pytest.fixture(scope="module")
def panel():
    return parddc.simulate(market(), MARKET, units=200, periods=10, start=START, seed=1)


def test_probabilities_at_exact_values_converge_to_the_true_ones_at_second_order():
    rows = pd.DataFrame({"active": [0, 1, 1, 0], "demand": [-0.913, 0.5, 1.777, 0.04]})
    out, staying = market_values()(rows.active.to_numpy(), rows.demand.to_numpy())
    errors = [abs(at_rows(market(n), MARKET, rows) - expit(staying - out)).max() for n in (21, 41, 81)]
    assert errors[2] < 1e-4
    assert np.divide(errors[:2], errors[1:]) == pytest.approx(4, rel=0.1)


def test_probabilities_at_exact_values_converge_with_a_horizon_and_terminal_values():
    rows = pd.DataFrame(
        {"period": [0, 1, 2, 2, 1], "years": [0, 1, 0, 2, 0], "wage": [1.31, 0.4, 2.2, 1, 1.31]}
    )
    values = np.array([career_values(t, years, np.array(wage)) for t, years, wage in rows.to_numpy()])
    errors = [abs(at_rows(career(n), CAREER, rows) - expit(values @ [-1, 1])).max() for n in (25, 49, 97)]
    assert errors[2] < 1e-4
    assert np.divide(errors[:2], errors[1:]) == pytest.approx(4, rel=0.2)


def test_outcomes_and_counterfactuals_converge_to_the_true_ones():
    outcomes = {"enters": parddc.ChoiceProbability("in", START), "value": parddc.Welfare(START)}
    model = parddc.Model.from_function(market, points=161).replace(outcomes=outcomes)
    counts = 50 * parddc.solve(model, MARKET).ccp
    found = parddc.logit_summary(model, counts, {"tax": {"tax": 0.4}}).to_dict()["quantities"]
    for prefix, tax in (("", 0), ("tax.", 0.4)):
        out, staying = market_values(tax)(0, 0.37)
        assert found[f"{prefix}enters"]["estimate"] == pytest.approx(expit(staying - out), abs=1e-4)
        assert found[f"{prefix}value"]["estimate"] == pytest.approx(np.logaddexp(out, staying), abs=2e-3)


@pytest.mark.parametrize(
    "shocks",
    [
        parddc.Mixture([0.6, 0.4], [[-0.5], [1.0]], [0.5, 1.5]),
        parddc.LogitMixture([0.6, 0.4], [[0, -0.5], [0.3, 1.0]], [0.5, 1.5]),
    ],
)
def test_observed_points_change_no_outcome_and_those_on_the_grid_are_its_states(panel, shocks):
    model = market()
    plain, extended = (parddc.solve(m, MARKET, shocks) for m in (model, parddc.read_data(model, panel).model))
    for outcome in (
        parddc.ChoiceShare("in"),
        parddc.Welfare(),
        parddc.ExpectedCount("out", START, {"active": 1}),
        parddc.ExpectedCount("in", {"demand": 0.37}, weights=[1, 3], periods=4),
    ):
        assert outcome(extended) == pytest.approx(outcome(plain), rel=1e-9)
    assert at_rows(model, MARKET, pd.DataFrame(model.states), shocks) == pytest.approx(plain.ccp[:, 1])


@pytest.mark.parametrize(
    ("model", "theta", "start", "periods", "shocks"),
    [
        (market(81), MARKET, START, 4, parddc.Mixture([0.6, 0.4], [[-1.5], [2.0]], [0.5, 1.5])),
        (career(49), CAREER, {"wage": 1.31}, 3, parddc.LogitMixture([0.5, 0.5], [[0, 1], [1, -2]], [1, 0.3])),
    ],
)
def test_simulated_units_choose_as_the_solution_says(model, theta, start, periods, shocks):
    panel = parddc.simulate(model, theta, shocks, units=3000, periods=periods, start=start)
    solution, made = parddc.solve(model, theta, shocks), panel.groupby("id").choice.sum()
    assert abs(made.mean() - parddc.ExpectedCount(1, start, periods=periods)(solution)) < 4 * made.sem()
    residuals = panel.choice - at_rows(model, theta, panel, shocks)
    for instrument in (1, *(panel[name] for name in model.states), panel.period):
        assert abs((residuals * instrument).mean()) < 4 * (residuals * instrument).sem()


def test_the_fit_recovers_the_truth_whatever_the_order_of_the_rows(panel):
    fit = parddc.fit_logit(market(), panel)
    assert (abs(fit.theta - list(MARKET.values())) < 3 * fit.se).all()
    assert np.array_equal(parddc.fit_logit(market(), panel.sample(frac=1, random_state=0)).theta, fit.theta)


@pytest.mark.parametrize(
    ("build", "theta", "start"), [(market, MARKET, START), (career, CAREER, {"wage": 1})]
)
def test_data_that_were_read_on_one_grid_serve_another(build, theta, start):
    panel = parddc.simulate(build(), theta, units=100, periods=3, start=start)
    moved, fresh = (
        parddc.logit_summary(build(13), data, errors="clustered").to_dict()
        for data in (parddc.read_data(build(), panel), panel)
    )
    assert moved == fresh


def pairs(panel):
    later = panel.groupby("id")[["demand", "active"]].shift(-1)
    return panel.assign(next_demand=later.demand, next_active=later.active).dropna()


def test_an_ar1_is_least_squares_and_holds_at_the_points_and_in_simulations(panel):
    model, moves = parddc.estimate_transitions(market(rho=0), panel, "ar1"), pairs(panel)
    slope, intercept = np.polyfit(moves.demand, moves.next_demand, 1)
    demand = model.states["demand"]
    inner = abs(demand - 0.5) < 1.5
    assert inner.sum() > 1000
    assert (model.transitions[1] @ demand)[inner] == pytest.approx(
        intercept + slope * demand[inner], abs=1e-8
    )
    assert model.transitions[1] @ model.states["active"] == pytest.approx(0.8)
    after = parddc.simulate(model, MARKET, units=3000, periods=2, start={"active": 0, "demand": 2}).demand[
        1::2
    ]
    assert abs(after.mean() - intercept - 2 * slope) < 4 * after.sem()
    assert after.std() == pytest.approx((moves.next_demand - slope * moves.demand).std(), rel=0.05)


def test_an_ar1_can_depend_on_discrete_variables_and_follow_some_choices_only(panel):
    model = parddc.estimate_transitions(market(rho=0), panel, "ar1", given=["active"], after=["in"])
    state = model.state_index({"active": 1, "demand": 1.3})
    moves = pairs(panel).query("active == 1 and choice == 1")
    expected = [0.2, np.polyval(np.polyfit(moves.demand, moves.next_demand, 1), 1.3)]
    assert [(g @ model.states["demand"])[state] for g in model.transitions] == pytest.approx(expected)


def test_estimates_reach_counterfactuals_and_finer_grids(panel):
    share = {"share": parddc.ChoiceShare("in")}
    model = parddc.Model.from_function(market, rho=0.0, churn=0.5).replace(outcomes=share)
    model = parddc.estimate_transitions(model, panel, "ar1")
    model = parddc.estimate_transitions(model, panel, variables=["active"], given=["choice"])
    moves = pairs(panel)
    slope, intercept = np.polyfit(moves.demand, moves.next_demand, 1)
    sd, stays = (moves.next_demand - slope * moves.demand).std(ddof=0), moves.query("choice == 1").next_active

    def stated(points, tax=0.0):
        def transition(s, choice):
            active = {0: 1 - stays.mean(), 1: stays.mean()} if choice == "in" else 0
            return {"active": active, "demand": parddc.Normal(intercept + slope * s.demand, sd)}

        def payoff(s, choice):
            return {"profit": s.demand - tax, "entry": s.active - 1, "stay": 1} if choice == "in" else {}

        space = parddc.StateSpace(active=[0, 1], demand=parddc.Grid(-3.5, 4.5, points))
        return space.model(["out", "in"], payoff, transition, 0.9, outcomes=share)

    table = parddc.finer_grid(model, panel, {"tax": {"tax": 0.4}}, factor=3).to_dict()
    assert table["points"] == {"demand": [21, 61]}
    for points, column in ((21, "estimate"), (61, "finer")):
        theta = parddc.fit_logit(stated(points), panel).theta
        expected = [theta[0], share["share"](parddc.solve(stated(points, 0.4), theta))]
        assert [table["quantities"][name][column] for name in ("profit", "tax.share")] == pytest.approx(
            expected
        )
    rebuilt = parddc.fit_logit(model.rebuild(tax=0.4), panel)
    assert rebuilt.theta == pytest.approx(parddc.fit_logit(stated(21, 0.4), panel).theta)


def test_a_keyword_that_moves_another_variable_keeps_the_ar1(panel):
    model = parddc.estimate_transitions(parddc.Model.from_function(market, rho=0.0), panel, "ar1")
    changed = parddc.read_data(model.rebuild(churn=0.7), panel).model
    demand, active = changed.states["demand"], changed.states["active"]
    assert changed.transitions[1] @ demand == pytest.approx(model.transitions[1] @ demand)
    assert changed.transitions[1] @ active == pytest.approx(0.3)


def test_moves_past_the_ends_and_pooled_choices_are_pointed_out(panel, caplog):
    def warnings(call):
        caplog.clear()
        call()
        return " ".join(r.getMessage() for r in caplog.records if r.levelno == logging.WARNING)

    assert not warnings(lambda: parddc.estimate_transitions(market(), panel, "ar1"))
    assert "demand past an end" in warnings(lambda: parddc.read_data(market(rho=4), panel))
    assert "simulated moves" in warnings(lambda: parddc.simulate(market(rho=4), MARKET, units=9, periods=9))
    space = parddc.StateSpace(demand=parddc.Grid(-4, 5, 5))
    model = space.model(["out", "in"], lambda s, c: {"a": c == "in"}, lambda s, c: {"demand": c == "in"}, 0.9)
    assert "differently after" in warnings(lambda: parddc.estimate_transitions(model, panel, "ar1"))
    assert not warnings(lambda: parddc.estimate_transitions(model, panel, "ar1", reset=["out"]))


def rows(**columns):
    table = {"id": 1, "period": [0, 1], "active": 0, "demand": [0.3, 0.4], "choice": "out"}
    return pd.DataFrame(table | columns)


def changing():
    """A model whose function reads something that changes afterwards."""
    tax = [0]
    space = parddc.StateSpace(demand=parddc.Grid(0, 1, 3))
    model = space.model(["out", "in"], lambda s, c: {"a": s.demand - tax[0]}, lambda s, c: {}, 0.9)
    tax[0] = 1
    return model


def on_points_only(where=None):
    space = parddc.StateSpace(demand=parddc.Grid(0, 1, 2), where=where)
    return space.model(["out", "in"], lambda s, c: {"a": {0: 1, 1: 2}[s.demand]}, lambda s, c: {}, 0.9)


def by_number():
    return market().replace(outcomes={"p": parddc.ChoiceProbability("in", 5)})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: parddc.read_data(market(), rows(demand=[-1, 7.25])), "from -1 to 7.25 in the data, but its"),
        (lambda: parddc.read_data(market(), rows(demand=["0.5", "high"])), "row 1.*not a finite number"),
        (lambda: parddc.read_data(market(), rows(demand=[0.5, None])), "missing value"),
        (lambda: parddc.read_data(market(), rows(state=0).drop(columns="demand")), "no column 'demand'"),
        (lambda: parddc.read_data(market(), rows(), state="demand"), "a column for each"),
        (lambda: parddc.fit_logit(market(), rows(active=[0, 1])), "transitions rule out"),
        (
            lambda: parddc.read_data(career(), rows(years=[1, 0], wage=1.1, choice="home")),
            "wage=1.1 in period 0",
        ),
        (lambda: parddc.read_data(market().replace(features=2 * market().features), rows()), "its features"),
        (lambda: parddc.read_data(market().replace(transitions=[np.eye(42)] * 2), rows()), "its transitions"),
        (lambda: parddc.read_data(changing(), rows()), "its features are no longer"),
        (lambda: parddc.simulate(changing(), [1], units=1, periods=1), "its features are no longer"),
        (lambda: parddc.read_data(on_points_only(), rows()), "raised KeyError"),
        (lambda: parddc.read_data(on_points_only(lambda s: s.demand != 0.4), rows()), "state demand=0.4"),
        (lambda: parddc.fit_logit(career(), parddc.read_data(market(), rows())), "Read them again"),
        (lambda: parddc.estimate_transitions(market(), rows(), "ar1"), "too few moves"),
        (lambda: parddc.estimate_transitions(market(), rows()), "demand is continuous"),
        (lambda: parddc.estimate_transitions(market(), rows(), variables=["active"]), "List in `given`"),
        (lambda: parddc.estimate_transitions(market(), rows(), "ar1", variables=["active"]), "Make active a"),
        (lambda: parddc.estimate_transitions(market(), rows(), "ar1", sample=True), "cannot be sampled"),
        (lambda: parddc.finer_grid(parddc.rust(), rows()), "no continuous variable"),
        (lambda: parddc.finer_grid(market(), np.ones((42, 2))), "Counts belong to one grid"),
        (lambda: parddc.finer_grid(market(), rows(), factor=1), "factor must be"),
        (lambda: parddc.finer_grid(by_number(), rows()), "holds for one grid only"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_too_many_points_are_refused_before_any_is_evaluated():
    table = pd.DataFrame({"demand": np.linspace(0, 1, limits.MAX_OBSERVED_POINTS + 1), "choice": "out"})
    with pytest.raises(InputError, match="200,001 distinct states"):
        parddc.read_data(on_points_only(), table)


def test_the_madison_buses_give_with_exact_mileage_what_they_give_in_bins():
    """The model with exact mileage is the example of a `Grid` in docs/models.md."""

    def running(state, choice):
        return {"theta0": 1, "theta1": state.mileage / 5000 + 0.5} if choice == "keep" else {}

    def driving(state, choice):
        return {"mileage": state.mileage * (choice == "keep") + parddc.LogNormal(8.017, 0.414)}

    panel = pd.read_csv(public_file("madison_buses.csv")).rename(columns={"bus": "id"})
    bins = parddc.estimate_transitions(parddc.rust(discount=0.9999), panel, "increments", reset=["replace"])
    space = parddc.StateSpace(mileage=parddc.Grid(0, 450_000, 91))
    model = space.model(["keep", "replace"], running, driving, 0.9999, outcomes=bins.outcomes)
    binned, exact = parddc.logit_summary(bins, panel).to_dict(), parddc.finer_grid(model, panel).to_dict()
    for name, entry in binned["quantities"].items():
        assert abs(exact["quantities"][name]["finer"] - entry["estimate"]) < 0.1 * entry["se"]
        assert abs(exact["quantities"][name]["change_in_se"]) < 0.1
    assert np.round([binned["loglik"], *exact["loglik"]], 2).tolist() == [-300.24, -300.52, -300.53]
