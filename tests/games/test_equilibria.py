"""Equilibria are mutual best replies, and are those that the literature reports."""

import numpy as np
import pytest

import parddc
from benchmarks.models import games
from parddc.games.scenarios.following import Path, reply_matrix
from parddc.games.solving.jacobian import Jacobian
from parddc.games.solving.solver import EquilibriumSolver, set_shocks
from parddc.model.parameters.draws import Draws
from parddc.shocks.logit import LOGIT
from parddc.studies import two_firms
from tests.games.small_games import (
    SHOCKS,
    THETA,
    assert_is_equilibrium,
    facing_rivals,
    market_chain,
    random_game,
)

# Each firm's chance of being active, from a dense implementation with exactly normal shocks
TWO_FIRMS = {
    "i": [[0.732634, 0.613483, 0.800214, 0.751526], [0.275728, 0.420449, 0.222790, 0.293796]],
    "ii": [[0.615285, 0.312290, 0.830913, 0.605955], [0.528064, 0.839828, 0.303089, 0.577600]],
    "iii": [[0.575571, 0.304508, 0.842312, 0.594810], [0.575571, 0.842312, 0.304508, 0.594810]],
}
NORMAL = two_firms.normal_shocks()


def solved_at(name):
    game, draw = two_firms.two_firms().replace(anchor=two_firms.near(name)), Draws.of(np.zeros(4), NORMAL, 2)
    solver = EquilibriumSolver(game, draw.family, draw.weights.size)
    set_shocks(solver.cells, draw)
    assert solver.solve(game.theta_vector(two_firms.THETA))
    return game, draw, solver


@pytest.fixture(scope="module")
def five_firms():
    return games.firms(5)


@pytest.mark.parametrize("family", SHOCKS)
@pytest.mark.parametrize(("players", "choices"), [(1, 3), (2, 3), (3, 2), (4, 3)])
def test_each_player_replies_best_to_the_others(players, choices, family):
    assert_is_equilibrium(parddc.solve(random_game(players, choices), THETA, SHOCKS[family](choices)))


@pytest.mark.parametrize("discount", [0.0, 0.9999])
def test_it_holds_at_extreme_discounts(discount):
    assert_is_equilibrium(parddc.solve(random_game(3, 3, discount=discount), THETA), 1e-7)


@pytest.mark.parametrize("family", SHOCKS)
@pytest.mark.parametrize("players", [["a"], ["a", "b"]])
def test_players_who_do_not_affect_each_other_are_single_agents(players, family):
    def payoff(wear, choice):
        return {"upkeep": -wear} if choice == "keep" else {"price": -1}

    def law(wear, choice):
        return [(wear, 0.4), (min(wear + 1, 4), 0.6)] if choice == "keep" else 0

    choices, theta, shocks = ["keep", "renew"], [0.4, 3.0], SHOCKS[family](2)
    model = parddc.StateSpace(wear=range(5)).model(
        choices, lambda x, d: payoff(x.wear, d), lambda x, d: {"wear": law(x.wear, d)}, 0.95
    )
    game = parddc.GameSpace(players=players, own={"wear": range(5)}).game(
        choices,
        lambda state, me, rivals: payoff(me.wear, me.choice),
        lambda state, everyone: {f"{each.name}_wear": law(each.wear, each.choice) for each in everyone},
        0.95,
    )
    alone, together = parddc.solve(model, theta, shocks), parddc.solve(game, theta, shocks)
    counts, pooled = np.random.default_rng(0).multinomial(30, together.ccp), np.zeros(model.shape)
    for player, name in enumerate(players):
        wear = game.states[f"{name}_wear"]
        np.testing.assert_allclose(together.ccp[player], alone.ccp[wear], atol=1e-10)
        np.testing.assert_allclose(together.emax[player], alone.emax[wear], atol=1e-8)
        np.add.at(pooled, wear, counts[player])
    loglik = parddc.log_likelihood(model, pooled, theta, shocks)
    assert parddc.log_likelihood(game, counts, theta, shocks) == pytest.approx(loglik, abs=1e-8)
    ours, theirs = parddc.fit_logit(game, counts), parddc.fit_logit(model, pooled)
    np.testing.assert_allclose([ours.theta, ours.se], [theirs.theta, theirs.se], rtol=1e-5)


def test_two_firms_have_the_five_equilibria_of_pesendorfer_and_schmidt_dengler():
    found = [each.ccp[..., 1] for each in parddc.equilibria(two_firms.two_firms(), two_firms.THETA, NORMAL)]
    mirrors = [np.array(TWO_FIRMS[name])[::-1][:, [0, 2, 1, 3]] for name in ("i", "ii")]
    assert len(found) == 5
    for expected in [*TWO_FIRMS.values(), *mirrors]:
        assert min(np.abs(each - expected).max() for each in found) < 2e-6


@pytest.mark.parametrize(("name", "radius"), [("i", 0.823), ("ii", 1.467), ("iii", 1.493)])
def test_near_picks_an_equilibrium_whether_or_not_it_is_stable(name, radius):
    solution = parddc.solve(two_firms.two_firms(), two_firms.THETA, NORMAL, near=two_firms.near(name))
    np.testing.assert_allclose(solution.ccp[..., 1], TWO_FIRMS[name], atol=2e-6)
    replies = reply_matrix(solved_at(name)[2].equations)
    assert np.abs(np.linalg.eigvals(replies)).max() == pytest.approx(radius, abs=5e-4)


def test_near_gives_the_nearest_even_from_afar():
    game, random = two_firms.two_firms(), np.random.default_rng(0)
    every = [each.ccp for each in parddc.equilibria(game, two_firms.THETA, NORMAL)]
    for near in random.dirichlet([1, 1], (4, 2, 4)):
        nearest = min(every, key=lambda ccp: np.square(ccp - near).sum())
        np.testing.assert_allclose(parddc.solve(game, two_firms.THETA, NORMAL, near).ccp, nearest, atol=1e-8)


@pytest.mark.parametrize(("name", "end"), [("i", 0.0), ("ii", 2.144), ("iii", 2.389)])
def test_a_path_stalls_where_its_branch_ends(name, end):
    game, draw, solver = solved_at(name)
    path = Path(game, game, draw.family, draw.weights.size)
    set_shocks(path.cells, draw)
    thetas = (game.theta_vector(two_firms.THETA | change) for change in ({}, {"competition": 0}))
    assert 2.4 * (1 - path.follow(solver.values(), *thetas)) == pytest.approx(end, abs=1e-3)


@pytest.mark.parametrize(
    ("entry", "competition", "exact", "published"),
    [
        (1, 0, 3.6780, 3.676),
        (1, 1, 2.7669, 2.760),
        (1, 2, 1.9961, 1.979),
        (0, 1, 2.7302, 2.729),
        (2, 1, 2.7906, 2.790),
        (4, 1, 2.8025, 2.801),
    ],
)
def test_five_firms_have_the_long_run_of_aguirregabiria_and_mira(
    five_firms, entry, competition, exact, published
):
    ccp = parddc.solve(five_firms, games.firms_theta(5, entry, competition)).ccp
    active = np.linalg.matrix_power(market_chain(five_firms, ccp), 4096)[0] @ ccp[..., 1].sum(axis=0)
    assert active == pytest.approx(exact, abs=5e-5)
    assert active == pytest.approx(published, abs=0.02)  # theirs are means of simulated markets


def test_the_dense_derivatives_are_those_of_each_players_problem():
    game = random_game(3, 3, closed=False)
    solver = EquilibriumSolver(game, LOGIT, 0)
    assert solver.solve(np.array(THETA))
    ccp, emax = solver.ccp(), solver.emax()
    found, change = Jacobian(game)(np.array(THETA), ccp, emax), np.zeros(game.shape)
    change[2, :, 0], change[2, :, 1] = 0.01, -0.01

    def values(model):
        return model.features @ THETA + 0.9 * np.column_stack([g @ emax[1] for g in model.transitions])

    before, after = facing_rivals(game, ccp, 1), facing_rivals(game, ccp + change, 1)
    np.testing.assert_allclose(found.features[1] @ THETA + found.moves[1] @ emax[1], values(before))
    np.testing.assert_allclose(
        np.einsum("xajc,jxc->xa", found.effects[1], change), values(after) - values(before)
    )
