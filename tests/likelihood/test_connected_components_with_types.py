"""Hidden types mix within each group of connected components as they do in the whole model."""

import numpy as np
import pytest

import parddc
from parddc.likelihood.observations import observations_of
from parddc.shocks.families import FAMILIES
from tests.model.test_covariates import CHOICES, ODDS, THETA, panel, payoff, transition


def at_a_point(model, data, fixed):
    problem = observations_of(model, data.observed).quickest(FAMILIES["gumbel"], 2, fixed)
    problem.theta[:] = [(THETA | ODDS)[name] for name in model.parameters if name not in fixed]
    cells = problem.cells
    cells.m, cells.weights[:], cells.scales[:], cells.locations[:] = (
        2,
        [0.6, 0.4],
        [0.7, 1.3],
        [[-0.5], [0.9]],
    )
    loglik = problem.evaluate(True)
    return problem.by_groups, np.r_[loglik, problem.d_theta, cells.d_scales, cells.d_locations.ravel()]


@pytest.mark.parametrize(("discount", "horizon"), [(0.9, 5), (0.0, None)])
@pytest.mark.parametrize("fixed", [{}, {"educ": 0.3, "log_odds_1": -1.0}])
def test_groups_add_up_to_the_likelihood_and_its_gradient(discount, horizon, fixed, monkeypatch):
    traits = {name: parddc.Covariate() for name in ("educ", "region", "pay")}
    space = parddc.StateSpace(type=[0, 1], worked=[0, 1], **traits)
    types = {"hidden": "type", "shares_by": ["educ", "region"]}
    model = space.model(CHOICES, payoff, transition, discount, horizon=horizon, **types)
    data = parddc.read_data(model, panel().assign(pay=lambda rows: rows.id / 10))
    whole = at_a_point(data.model, data, fixed)
    monkeypatch.setattr("parddc.likelihood.connected_components.LEAST_SIZE", 0)
    monkeypatch.setattr("parddc.likelihood.connected_components.GROUP_SIZE", 20)
    divided = at_a_point(data.model, data, fixed)
    assert divided[0] and not whole[0]
    assert divided[1] == pytest.approx(whole[1], rel=1e-10)
