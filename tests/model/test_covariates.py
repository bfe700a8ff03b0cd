"""Covariates give what the same model gives with their values, and their law, written out."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest

import parddc
from parddc.errors import InputError
from parddc.model.parts.cell_arrays import is_redrawn

CHOICES = ["home", "work"]
SHOCKS = parddc.Mixture([0.6, 0.4], [[-0.5], [0.9]], [0.7, 1.3])
THETA = {"work": -0.4, "educ": 0.3, "north": 0.5, "pay": 0.8, "habit": 1.0}


def payoff(s, choice):
    if choice == "home":
        return {}
    taste = {"keen": s.type} if hasattr(s, "type") else {}
    return {
        "work": 1,
        "educ": s.educ - 12,
        "north": s.region == "north",
        "pay": s.pay,
        "habit": s.worked,
        **taste,
    }


def transition(s, choice):
    keeps_job = 0.9 if s.educ > 12 else 0.7
    return {"worked": {1: keeps_job, 0: 1 - keeps_job} if choice == "work" else 0}


@cache
def panel(seed=0, units=30, periods=4):
    generator, unit = np.random.default_rng(seed), np.repeat(np.arange(units), periods)
    table = pd.DataFrame({"id": unit, "period": np.tile(np.arange(periods), units)})
    table["educ"] = generator.choice([8, 10, 11, 12, 13, 14, 16], units)[unit]
    table["region"] = generator.choice(["north", "south"], units)[unit]
    table["pay"] = generator.choice([0.5, 1.0, 2.0], len(unit), p=[0.5, 0.3, 0.2])
    table["choice"] = generator.choice(CHOICES, len(unit))
    worked = (table.groupby("id").choice.shift() == "work") & (generator.random(len(unit)) < 0.8)
    return table.assign(worked=worked.astype(int), wealth=generator.uniform(0, 2, len(unit)))


def with_covariates(payoff=payoff, transition=transition, more=None, discount=0.9, **options):
    traits = {"educ": parddc.Covariate(), "region": parddc.Covariate(), "pay": parddc.Covariate(iid=True)}
    space = parddc.StateSpace(worked=[0, 1], **traits, **more or {})
    return space.model(CHOICES, payoff, transition, discount, **options)


def written_out(payoff=payoff, transition=transition, more=None, discount=0.9, **options):
    law = panel().pay.value_counts(normalize=True).to_dict()
    traits = {"educ": range(8, 18), "region": ["north", "south"], "pay": [0.5, 1.0, 2.0, 3.0]}
    space = parddc.StateSpace(worked=[0, 1], **traits, **more or {})
    return space.model(CHOICES, payoff, lambda s, c: transition(s, c) | {"pay": law}, discount, **options)


def saving(s, choice):
    return transition(s, choice) | {"wealth": parddc.Normal(0.5 + 0.4 * s.wealth + 0.01 * s.educ, 0.6)}


def by_chance(s, choice):
    stays = parddc.Parameter("stays", 0.1, 0.9)
    return {"worked": {1: stays, 0: 1 - stays} if choice == "work" else 0}


TYPES = {"more": {"type": [0, 1]}, "hidden": "type", "shares_by": ["educ", "region"]}
ODDS = {"keen": 1.0, "log_odds_1": -1.0, "log_odds_1_educ": 0.1, "log_odds_1_region_south": 0.4}
GRID = {"more": {"wealth": parddc.Grid(0, 2, 5)}, "transition": saving}
GRID["payoff"] = lambda s, choice: payoff(s, choice) | {"pay": s.pay * s.wealth * (choice == "work")}
VARIANTS = {
    "infinite": ({}, {}),
    "finite": ({"horizon": 6, "terminal": lambda s: {"habit": s.worked * s.pay}}, {}),
    "types": (TYPES, ODDS),
    "finite types": (TYPES | {"horizon": 5}, ODDS),
    "grid": (GRID, {}),
    "finite grid": (GRID | {"horizon": 5}, {}),
    "discount": ({"discount": parddc.Parameter("discount", 0.5, 0.99)}, {"discount": 0.6}),
    "chance": ({"transition": by_chance}, {"stays": 0.7}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_likelihood_is_that_of_the_model_written_out(variant):
    options, theta = VARIANTS[variant]
    found, right = (
        parddc.log_likelihood(build(**options), panel(), THETA | theta, SHOCKS)
        for build in (with_covariates, written_out)
    )
    assert found == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize("variant", ["infinite", "finite"])
def test_the_fit_and_a_counterfactual_are_those_of_the_model_written_out(variant):
    def table(build):
        def taxed(tax=0.0):
            net = lambda s, c: payoff(s._replace(pay=s.pay * (1 - tax)), c)  # noqa: E731
            return build(net, **VARIANTS[variant][0])

        start = {"worked": 0, "educ": 12, "region": "north", "pay": 1.0}
        outcomes = {"years": parddc.ExpectedCount("work", start, periods=4)}
        if variant == "infinite":
            outcomes["share"] = parddc.ChoiceShare("work", start=start)
            outcomes["spell"] = parddc.ExpectedCount("work", start, until={"pay": 2.0, "worked": 0})
        model = parddc.Model.from_function(taxed).replace(outcomes=outcomes)
        grant = {"payoffs": {"choices": "work", "states": {"region": "north"}, "add": 0.5}}
        found = parddc.logit_summary(model, panel(), {"tax": {"tax": 0.3}, "grant": grant}).to_dict()
        return {name: (each["estimate"], each["se_hessian"]) for name, each in found["quantities"].items()}

    found, right = table(with_covariates), table(written_out)
    assert list(found) == list(right)
    assert np.allclose(list(found.values()), list(right.values()), rtol=1e-4)


def test_only_observed_combinations_exist():
    model = parddc.read_data(with_covariates(), panel()).model
    assert model.n_states == 2 * 3 * len(panel().groupby(["educ", "region"]))
    assert list(model.states) == ["worked", "educ", "region", "pay"] and is_redrawn(model)


def test_new_rows_bring_their_own_states_and_leave_the_law_as_it_was():
    fitted = parddc.read_data(with_covariates(), panel()).model
    new = panel(1).assign(educ=lambda rows: rows.educ + 1, pay=lambda rows: rows.pay.replace(0.5, 3.0))
    right = parddc.log_likelihood(written_out(), new.drop(columns="period"), THETA)
    assert parddc.log_likelihood(fitted, new, THETA) == pytest.approx(right)
    assert parddc.log_likelihood(fitted, parddc.read_data(with_covariates(), new), THETA) == pytest.approx(
        right
    )


def test_many_fresh_rows_are_solved_without_writing_out_the_transitions():
    prices = np.random.default_rng(0).uniform(0, 3, 20_000)
    space = parddc.StateSpace(price=parddc.Covariate(iid=True))
    model = space.model(["wait", "buy"], lambda s, c: {"cost": s.price * (c == "buy")}, lambda s, c: {}, 0.9)
    model = parddc.read_data(model, pd.DataFrame({"price": prices, "choice": "buy"})).model
    now = np.logaddexp(0, -model.states["price"])
    solution, buying = parddc.solve(model, [-1]), 1 / (1 + np.exp(prices))
    assert solution.emax == pytest.approx(now + 0.9 / 0.1 * now.mean())
    assert parddc.ChoiceShare("buy")(solution) == pytest.approx(buying.mean())
    bought = parddc.simulate(model, [-1], units=10, periods=1000).choice
    assert bought.mean() == pytest.approx(buying.mean(), abs=4 * bought.sem())


AWKWARD = {
    "truths add up": lambda s: (s.educ > 9) + (s.educ > 12) - (s.region == "north"),
    "a branch": lambda s: s.educ**2 if s.region == "north" and s.educ > 11 else -s.educ,
    "a look-up": lambda s: {"north": 1.5, "south": 2}[s.region] * [3, 4][s.educ % 2],
    "plain functions": lambda s: math.log(s.educ) + round(s.educ / 3) + min(s.educ, 12) + len(s.region[1:]),
    "reductions": lambda s: np.max([s.educ, 12]) + np.mean(s.educ) + np.where(s.educ > 12, 1, 2),
    "elementwise": lambda s: np.log(s.educ) * np.maximum(s.educ - 12, 0) + np.float64(2) * s.worked,
    "large integers": lambda s: s.educ**20 // 10**20,
    "types": lambda s: isinstance(s.educ, int) + (f"{s.educ > 12}" == "True") + s.region.startswith("n"),
    "negative powers": lambda s: s.educ**-1 + 2 ** (10 - s.educ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_shared_calls_give_what_separate_ones_would(name):
    model = with_covariates(lambda s, choice: {"x": AWKWARD[name](s)})
    model = parddc.read_data(model, panel()).model
    right = [AWKWARD[name](s) for s in pd.DataFrame(dict(model.states)).itertuples(index=False)]
    assert model.features[:, 0, 0] == pytest.approx(right, rel=1e-14)


def test_arithmetic_on_covariates_takes_one_call_for_all_units():
    calls = []
    model = with_covariates(lambda s, c: calls.append(c) or payoff(s, c))
    parddc.log_likelihood(model, parddc.read_data(model, panel()), THETA)
    assert len(calls) == 2 * len(CHOICES)


def changed(row, column, value):
    table = panel().astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (with_covariates(), changed(6, "educ", 20), "row 6, column 'educ': 20 differs from the same unit's"),
        (with_covariates(), changed(6, "educ", None), "row 6, column 'educ'.* is a missing value"),
        (
            with_covariates(lambda s, c: {"x": 1 / (s.educ - 12)}),
            panel(),
            r"payoff\(.*educ=12.* raised ZeroDiv",
        ),
        (with_covariates(), panel().drop(columns="pay"), "no column 'pay' for the state variable"),
        (with_covariates(transition=lambda s, c: {"educ": 12}), panel(), "fixed for a unit. Leave it out"),
        (with_covariates(transition=lambda s, c: {"pay": 1.0}), panel(), "whose law is the sample's"),
        (with_covariates(more={"where": lambda s: s.pay < 2}), panel(), "`where` depends on a Covariate"),
        (with_covariates(more={"where": lambda s: s.educ > 8}), panel(), "educ=8.* which `where` leaves out"),
    ],
)
def test_a_faulty_panel_or_model_is_refused_by_its_cause(model, table, message):
    with pytest.raises(InputError, match=message):
        parddc.read_data(model, table)


def test_an_iid_covariate_that_lasts_is_pointed_out(caplog):
    assert "iid" not in parddc.read_data(with_covariates(), panel()).description
    lasting = panel().assign(pay=lambda rows: rows.groupby("id").pay.transform("first"))
    assert "took pay as iid" in parddc.read_data(with_covariates(), lasting).description
    assert "pay has a correlation of 1.00 with its value a period before" in caplog.text


def test_a_model_without_values_says_where_they_come_from():
    with pytest.raises(
        InputError, match=r"The values of educ, region and pay come from a panel.*data\.model"
    ):
        parddc.solve(with_covariates(), THETA)


def test_a_value_that_needs_a_new_parameter_is_refused():
    model = with_covariates(lambda s, c: {f"in_{s.region}": c == "work"})
    with pytest.raises(InputError, match=r"has not met, such as .*region=west.*no parameter 'in_west'"):
        parddc.read_data(parddc.read_data(model, panel()).model, panel().assign(region="west"))


def test_a_run_resumes_and_its_folder_reads_known_values_without_code(tmp_path):
    brief = {"chains": 1, "warmup": 5, "components": 1, "progress": False, "out": tmp_path}
    parddc.sample(with_covariates(), panel(), draws=4, **brief)
    parddc.sample(with_covariates(), panel(), draws=8, resume=True, **brief)
    run, part = parddc.open_run(tmp_path), panel().query("id < 9")
    right = parddc.log_likelihood(written_out(), part, THETA)
    assert is_redrawn(run.model) and parddc.log_likelihood(run.model, part, THETA) == pytest.approx(right)
    with pytest.raises(InputError, match=r"such as educ=20.*run folder does not hold"):
        parddc.read_data(run.model, part.assign(educ=20))
