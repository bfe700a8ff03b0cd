"""Outcomes average over hidden types, or are asked of one. The same model with types seen is the check."""

import numpy as np
import pytest
from scipy.special import expit

import parddc
from parddc import ChoiceProbability, ChoiceShare, ExpectedCount, Welfare
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from tests.typed_models import TRUTH, machines

THETA, KINDS = list(TRUTH.values())[:3], ("frail", "sturdy")
OUTCOMES = {
    "probability": (None, lambda state: ChoiceProbability("renew", state)),
    "later probability": (5, lambda state: ChoiceProbability("renew", state, period=3)),
    "count": (None, lambda state: ExpectedCount("run", state, until={"wear": 0})),
    "finite count": (5, lambda state: ExpectedCount("renew", state)),
    "share": (5, lambda state: ChoiceShare("renew", start=state)),
    "long-run share": (None, lambda state: ChoiceShare("renew", start=state)),
    "welfare": (5, lambda state: Welfare(state, per="upkeep")),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_an_outcome_has_the_shares_of_units_first_seen_in_its_state(name):
    horizon, outcome = OUTCOMES[name]
    hidden = parddc.solve(machines(horizon, shares_by=["wear"]), [*THETA, -0.5, 0.4])
    seen = parddc.solve(machines(horizon, hidden=None), THETA)
    each = [outcome({"wear": 2, "type": kind})(seen) for kind in KINDS]
    assert outcome({"wear": 2})(hidden) == pytest.approx(expit([-0.3, 0.3]) @ each)
    assert outcome({"wear": 2, "type": "sturdy"})(hidden) == pytest.approx(each[1])


def test_several_starts_have_one_weight_each_whether_or_not_they_name_a_type():
    solution = parddc.solve(machines(5, shares_by=["wear"]), [*THETA, -0.5, 0.4])
    starts = [{"wear": 0}, {"wear": 3}, {"wear": 1, "type": "frail"}]
    each = [ExpectedCount("renew", start)(solution) for start in starts]
    together = ExpectedCount("renew", [{"wear": [0, 3]}, starts[2]], weights=[1, 2, 5])
    assert together(solution) == pytest.approx(np.average(each, weights=[1, 2, 5]))
    assert ExpectedCount("renew", 0)(solution) == each[0]


def test_each_type_has_its_own_long_run_and_welfare_keeps_the_baselines():
    outcomes = {"rate": ChoiceShare("renew"), "value": Welfare(), "own": Welfare({"type": "sturdy"})}
    model, changes = machines(outcomes=outcomes), {"cheap": {"scale": {"upkeep": 0.5}}}
    changes |= {
        "more": {"shift": {"log_odds_sturdy": 1}},
        "paid": {"payoffs": {"choices": "renew", "add": 1}},
    }
    found = Quantities(model, Estimands.resolve(model, changes))(Draws.of(model.theta_vector(TRUTH), None, 2))

    each = []
    for states in (slice(6), slice(6, 12)):
        one = parddc.Model(
            [matrix[states, states] for matrix in model.transitions],
            model.features[states],
            0.8,
            model.parameters,
            choices=model.choices,
            outcomes={"rate": outcomes["rate"], "value": Welfare()},
        )
        each.append(
            Quantities(one, Estimands.resolve(one, changes))(Draws.of(one.theta_vector(TRUTH), None, 2))
        )
    for name in ("rate", "value", "cheap.rate", "cheap.value.change", "paid.rate", "paid.value"):
        assert found[name] == pytest.approx(expit([0.5, -0.5]) @ [own[name] for own in each])
    assert found["more.rate"] == pytest.approx(expit([-0.5, 0.5]) @ [own["rate"] for own in each])
    assert found["cheap.own"] == pytest.approx(each[1]["cheap.value"])
    assert found["share_sturdy"] == pytest.approx(expit(-0.5)) and found["more.value.change"] == 0


def test_the_scale_of_the_shocks_leaves_the_shares_alone():
    model, shocks = machines(), parddc.LogitMixture([1], [[0, 0]], [2])
    draws = Draws.of(model.theta_vector(TRUTH), shocks, 2)
    found = Quantities(model, Estimands(), draws.family)(draws)
    np.testing.assert_allclose(found["theta"][0], [*np.divide(THETA, 2), -0.5])


def test_an_outcome_that_leaves_the_average_unclear_is_refused():
    with pytest.raises(parddc.InputError, match="does not say whether type is to be averaged over"):
        machines(outcomes={"p": ChoiceProbability("renew", 3)})
    with pytest.raises(parddc.InputError, match="shares of type depend on where units begin"):
        ChoiceShare("renew")(parddc.solve(machines(shares_by=["wear"]), [*THETA, 0, 0]))
