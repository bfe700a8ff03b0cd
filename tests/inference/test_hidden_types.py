"""The logit fit with hidden types, and the defaults that follow from it."""

import numpy as np
import pandas as pd
import pytest

import parddc
from parddc.inference.defaults.hidden import type_order
from parddc.inference.defaults.restrictions import Restrictions
from parddc.inference.defaults.target import build_target
from parddc.inference.diagnostics.predictive import compare_frequencies, informative_states
from parddc.likelihood.histories import TypeHistories
from parddc.model.label_switching.relabellings import relabellings
from parddc.sampler.prior_draws import prior_draws
from tests.typed_models import TRUTH, machine_panel, machines, numpy_ccp, numpy_joint, random_model

MODEL = machines()


@pytest.fixture(scope="module")
def data():
    return parddc.read_data(MODEL, machine_panel(1500, 20))


def test_the_fit_recovers_a_simulated_truth_in_the_stated_order(data):
    table = parddc.logit_summary(MODEL, data).to_dict()
    assert table["converged"] and table["units"] == 1500
    for name, value in (TRUTH | {"share_sturdy": 1 / (1 + np.exp(0.5))}).items():
        found = table["quantities"][name]
        assert abs(found["estimate"] - value) < 4 * found["se"] < 0.7
        assert found["se_outer"] == pytest.approx(found["se"], rel=0.2)
        assert found["se_clustered"] == pytest.approx(found["se"], rel=0.2)
    share, odds = (table["quantities"][name]["ci"] for name in ("share_sturdy", "log_odds_sturdy"))
    np.testing.assert_allclose(share, 1 / (1 + np.exp(-np.array(odds))), rtol=1e-6)
    assert "ascending order of the mean payoff of 'run'" in " ".join(table["notes"])


def test_a_stated_sign_picks_the_labels_at_no_cost(data):
    usual = parddc.logit_summary(MODEL, data).to_dict()
    signed = parddc.logit_summary(MODEL, data, parameters={"sturdy": {"sign": -1}}).to_dict()
    assert signed["loglik"] == pytest.approx(usual["loglik"], abs=1e-6)
    for key in ("estimate", "se"):
        assert signed["quantities"]["share_frail"][key] == pytest.approx(
            usual["quantities"]["share_sturdy"][key], rel=1e-4
        )


def test_the_fit_and_its_errors_are_those_of_a_numpy_likelihood():
    model = random_model(horizon=4, own_moves=True, shares_by=["x"])
    truth = np.array([1, -0.7, 0.5, -0.5, 0.4])
    panel = parddc.simulate(model, truth, units=80, start=[{"x": x} for x in range(5)])
    fit = parddc.fit_logit(model, panel)

    def loglik(theta):
        return np.log(numpy_joint(model, panel, theta, numpy_ccp(model, theta), True).sum(axis=1)).sum()

    assert fit.converged and fit.loglik == pytest.approx(loglik(fit.theta))
    for step in 0.01 * np.linalg.cholesky(fit.covariance).T:  # each a hundredth of a standard error
        falls = fit.loglik - np.array([loglik(fit.theta + step), loglik(fit.theta - step)])
        np.testing.assert_allclose(falls, 0.5e-4, rtol=0.02)


def lopsided():
    """One type also pays for wear squared. With the roles of the types exchanged, the fit is worse."""
    seen = machines(hidden=None)
    extra = seen.features[..., 2] * seen.states["wear"][:, None] ** 2
    features = np.dstack([seen.features, extra])
    return seen.replace(features=features, parameters=[*seen.parameters, "square"], hidden="type")


def test_starts_that_disagree_are_reported_and_unlike_types_keep_their_names(caplog):
    model, truth = lopsided(), TRUTH | {"sturdy": -1.5, "square": 0.15, "constant": 3}
    data = parddc.read_data(model, parddc.simulate(model, truth, units=1000, periods=20))
    fit = parddc.fit_logit(model, data)
    assert "the starts of the logit fit disagree" in caplog.text and "swap labels" not in caplog.text
    assert (abs(fit.theta - model.theta_vector(truth)) < 4 * fit.se).all()
    assert build_target(model, data.observed)[0].prior.order == []


def p_values(truth, theta, seed):
    """Those of the predictive check at `theta`, for a panel from `truth`."""
    panel = parddc.simulate(MODEL, truth, units=150, periods=12, seed=seed)
    seen = TypeHistories(MODEL, parddc.read_data(MODEL, panel).histories)
    states = informative_states(MODEL, seen.frequencies)
    ccp = seen.predicted(parddc.solve(MODEL, theta).ccp, MODEL.theta_vector(theta), states)
    check = compare_frequencies(MODEL, seen.frequencies, np.broadcast_to(ccp, (100, *ccp.shape)), 0.95)
    assert list(check.by_variable) == ["wear"]
    return check.by_state.p_value


def test_the_predictive_check_allows_for_the_types_that_reach_each_state():
    """Frail machines seldom grow old, so the shares alone would predict too many renewals there."""
    found = [p_values(TRUTH, TRUTH, seed) for seed in range(40)]
    assert np.mean(found) > 0.5 - 4 * np.sqrt(1 / 12 / 40)
    assert p_values(TRUTH, TRUTH | {"upkeep": 0.3}, 0) == 0


def test_one_choice_a_unit_does_not_tell_types_apart():
    space = parddc.StateSpace(type=["a", "b"])
    model = space.model(
        ["no", "yes"], lambda s, choice: {s.type: choice == "yes"}, lambda s, choice: {}, 0, hidden="type"
    )
    fit = parddc.fit_logit(model, pd.DataFrame({"id": range(100), "choice": [0, 1, 1, 1] * 25}))
    assert "cannot tell the types apart" in fit.problem and np.isnan(fit.se).all()


def test_the_default_order_keeps_just_one_labelling_of_any_point():
    model = machines(types=("a", "b", "c"))
    panel = parddc.simulate(model, [0, 0.6, 2, 4, 0.2, 0], units=1000, periods=20)
    target, notes = build_target(model, parddc.read_data(model, panel).observed)
    rows = np.array([[table.get(name, 0) for name in model.parameters] for table in target.prior.order])
    points = np.random.default_rng(0).normal(size=(6, 200))
    inside = [(rows @ each.matrix @ points >= 0).all(axis=0) for each in relabellings(model, {})]
    assert (np.sum(inside, axis=0) == 1).all() and "keeps the labelling" in " ".join(notes)
    draws = prior_draws(target, 200, 0).theta
    assert (draws[:, 2] >= 0).all() and (draws[:, 2] <= draws[:, 3]).all()


@pytest.mark.parametrize(
    ("parameters", "order", "sign", "warned"),
    [
        ({}, [{"sturdy": 1}], 1, False),
        (
            {"sturdy": {"prior": [[1, 0, 2]]}, "log_odds_sturdy": {"prior": [[1, 0, 1]]}},
            [{"sturdy": 1}],
            1,
            False,
        ),
        ({"sturdy": {"sign": -1}}, [], -1, False),
        ({"sturdy": {"fixed": -1.5}}, [], -1, False),
        ({"log_odds_sturdy": {"fixed": 0.5}}, [], -1, False),
        ({"log_odds_sturdy": {"prior": [[1, 1, 0.5]]}}, [], -1, True),
    ],
)
def test_what_the_user_states_of_one_type_takes_the_place_of_the_order(parameters, order, sign, warned, data):
    target, notes = build_target(MODEL, data.observed, parameters=parameters)
    assert target.prior.order == order and ("labels are left free" in " ".join(notes)) == warned
    assert target.fixed["constant"] == pytest.approx(
        1.5 if sign > 0 else 3, abs=0.3
    ) and "opposite sign" not in " ".join(notes)


@pytest.mark.parametrize(
    ("prior", "parameters", "message"),
    [
        ({"order": [{"log_odds_sturdy": 1}]}, {}, "prior.order"),
        ({"order": {"sturdy": 1}}, {}, "must be a list of tables"),
        ({"order": [{"sturdy": 1}]}, {"sturdy": {"fixed": -1}}, "all but rule out the order"),
        ({}, {"log_odds_sturdy": {"sign": 1}}, "take no sign"),
        ({}, {"log_odds_sturdy": {"fixed": "logit"}}, "only a coefficient of the payoffs"),
    ],
)
def test_priors_that_cannot_hold_are_refused(prior, parameters, message, data):
    with pytest.raises(parddc.InputError, match=message):
        build_target(MODEL, data.observed, prior, parameters)


@pytest.mark.parametrize(
    ("bounds", "order", "warned"),
    [(None, [{"sturdy": 1}], False), ((0.5, 2), [], True), ((1.2, 2), [], False)],
)
def test_types_with_nonlinear_parameters_of_their_own_are_not_ordered(bounds, order, warned):
    powers = dict.fromkeys(["frail", "sturdy"], parddc.Parameter("power", 0.5, 2))
    if bounds:
        powers["sturdy"] = parddc.Parameter("own_power", *bounds)

    def payoff(state, choice):
        upkeep = -((1 + state.wear) ** powers[state.type])
        return {"constant": 1, "upkeep": upkeep, "sturdy": state.type == "sturdy"} if choice == "run" else {}

    def transition(state, choice):
        return {"wear": min(state.wear + 1, 5) if choice == "run" else 0}

    space = parddc.StateSpace(type=list(powers), wear=range(6))
    model = space.model(["renew", "run"], payoff, transition, 0.8, hidden="type")
    theta = TRUTH | {parameter.name: 1.3 for parameter in powers.values()}
    seen = TypeHistories(
        model, parddc.read_data(model, parddc.simulate(model, theta, units=20, periods=5)).histories
    )
    found, notes = type_order(Restrictions(model, {}), seen, None)
    assert found == order and ("no order keeps them apart" in " ".join(notes)) == warned
