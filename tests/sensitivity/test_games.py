"""Bounds in games."""

import numpy as np
import pytest
from scipy.stats import chi2

import parddc
from parddc.data.reading import with_data
from parddc.inference.sensitivity.game_environment import AnchoredEquilibrium
from parddc.inference.sensitivity.question import pose, reported_shocks
from parddc.inference.sensitivity.support import support
from parddc.inference.sensitivity.surface import TiltedSurface
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.running.sensitivity import task_of
from parddc.shocks.logit_mixture import FAMILY
from parddc.studies import two_firms
from tests.games.small_games import DUOPOLY, THETA, duopoly, random_game
from tests.sensitivity.differences import assert_matches_differences

DROP = chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize(("players", "choices", "discount"), [(1, 3, 0.9), (2, 3, 0.9999), (3, 2, 0.9)])
def test_slopes_match_differences_and_the_likelihood_is_the_game_s(players, choices, discount):
    game, random = random_game(players, choices, discount=discount), np.random.default_rng(1)
    game, data = with_data(game, random.poisson(300 * parddc.solve(game, THETA).ccp).astype(float))
    question = pose(game, data, Estimands.resolve(game), {}, points=128)
    here = assert_matches_differences(TiltedSurface(question, "x", False), random, curved=False)
    frames = question.frames(here.z[None])
    shocks = reported_shocks(question.support, here.weights, frames.scale[0], frames.offsets[0])
    assert here.loglik == pytest.approx(parddc.log_likelihood(game, data, frames.theta[0], shocks), abs=1e-6)


def test_pulling_back_is_the_transpose_of_propagating():
    game, points, random = random_game(3, 3), support(3, 0.5, 128), np.random.default_rng(0)
    equilibrium = AnchoredEquilibrium(game, points)
    assert equilibrium.solve(np.r_[THETA, 1], np.zeros(3), points.weights)
    equilibrium.differentiate()
    direct = equilibrium.direct(np.empty((128, 0)), np.array([3, 50]))
    slopes = random.normal(size=(equilibrium.size, 3, 1))
    changes = equilibrium.propagate(np.empty((4, 0)), np.empty((3, 0)), direct).ccp
    assert equilibrium.pull_back(slopes)[:, 0] @ direct == pytest.approx((slopes * changes).sum(axis=(0, 1)))


def test_a_parameter_s_bounds_begin_at_its_profile_interval_and_are_attained():
    game = duopoly()
    counts = 100 * parddc.solve(game, DUOPOLY).ccp
    bounds = parddc.sensitivity(game, counts, quantities="rival", distances=[0, 0.03], starts=1)
    numbers = bounds.to_dict()
    found = numbers["quantities"]["rival"]
    assert found["lower"][1] < found["lower"][0] < DUOPOLY[2] < found["upper"][0] < found["upper"][1]
    for end in ("lower", "upper"):
        held = parddc.fit_logit(game.replace(known={"rival": found[end][0]}), counts)
        assert held.loglik == pytest.approx(numbers["loglik"][0] - DROP, abs=1e-3)
        there = parddc.log_likelihood(game, counts, *bounds.attaining("rival", 0.03, end))
        assert there == pytest.approx(numbers["loglik"][1] - DROP, abs=0.01)


def test_a_game_has_no_exact_identified_set():
    game = duopoly()
    with pytest.raises(parddc.InputError, match="no exact identified set for a game"):
        parddc.exact_identified_set(game, parddc.solve(game, DUOPOLY).ccp)


POLICIES = {
    "subsidy": {"scale": {"entry": 0.5}},
    "grant": {"payoffs": {"choices": "in", "add": 0.3}},
    "ban": {"unavailable": {"choices": "in", "states": {"size": 1, "a_before": 0}}},
}
OUTCOMES = {
    "firms": parddc.ChoiceShare("in"),
    "profit": parddc.Welfare(players="a"),
    "response": parddc.Elasticity("in", "size"),
}


def test_counterfactual_equilibria_have_the_values_of_full_solves_and_their_slopes():
    game = duopoly().replace(outcomes=OUTCOMES)
    question = task_of(
        game, 100 * parddc.solve(game, DUOPOLY).ccp, POLICIES, None, None, (None, [0], None)
    ).question
    quantities = Quantities(question.model, question.estimands, FAMILY)
    for name in ("subsidy.firms.change", "grant.profit.change", "ban.firms", "response"):
        surface = TiltedSurface(question, name, False)
        here = assert_matches_differences(surface, np.random.default_rng(1), curved=False)
        frames = question.frames(here.z[None])
        shocks = reported_shocks(question.support, here.weights, frames.scale[0], frames.offsets[0])
        right = quantities.scalars(Draws.of(frames.theta[0], shocks, 2), [name])[name]
        assert [here.value] == pytest.approx(right, rel=1e-5), name


def test_a_counterfactual_that_cannot_be_followed_is_shown_and_has_no_bounds():
    """The second equilibrium of Pesendorfer and Schmidt-Dengler's firms stalls as competition weakens."""
    game = two_firms.two_firms().replace(known={"scrap": 0.0}, outcomes={"firms": parddc.ChoiceShare("in")})
    shocks, near = two_firms.normal_shocks(), two_firms.near("ii")
    counts = 200 * parddc.solve(two_firms.two_firms(), two_firms.THETA, shocks, near).ccp
    bounds = parddc.sensitivity(game, counts, {"calm": {"set": {"competition": 0}}}, distances=[0]).to_dict()
    found = bounds["quantities"]["calm.firms.change"]
    assert found["lower"] == found["upper"] == [None] and found["status"]["upper"] == ["unconverged"]
    assert any("could not be followed" in warning for warning in bounds["warnings"])
