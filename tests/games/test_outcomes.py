"""Outcomes add over players, and counterfactuals are equilibria that are followed from the fitted one."""

import numpy as np
import pytest

import parddc
from benchmarks.models import games
from parddc.data.reading import with_data
from parddc.games.profiles import profile_chances
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.studies import two_firms
from tests.games.small_games import DUOPOLY, duopoly, facing_rivals, market_chain
from tests.public_data import skipping_without_data

GAME = parddc.Model.from_function(duopoly)
SOLUTION = parddc.solve(GAME, DUOPOLY)
ACTIVE, CHAIN = SOLUTION.ccp[..., 1], market_chain(GAME, SOLUTION.ccp)
LONG_RUN = np.linalg.matrix_power(CHAIN, 1024)[0]
ENTERS = ACTIVE * [1 - GAME.states["a_before"], 1 - GAME.states["b_before"]]
PATH = np.array([np.linalg.matrix_power(CHAIN, period)[0] for period in range(4)])
PANEL = parddc.simulate(GAME, DUOPOLY, units=300, periods=5, start=[0, 3, 5])


def evaluated(outcomes, counterfactual=None, game=GAME, theta=DUOPOLY, data=None):
    estimands = Estimands.resolve(game, counterfactual and {"policy": counterfactual}, outcomes, data)
    found = Quantities(game, estimands).scalars(Draws.of(np.array(theta), None, 2))
    return {name: values[0] for name, values in found.items()}


def long_run_firms(game, theta):
    ccp = parddc.solve(game, theta).ccp
    return np.linalg.matrix_power(market_chain(game, ccp), 1024)[0] @ ccp[..., 1].sum(axis=0)


OUTCOMES = {
    "firms": (parddc.ChoiceShare("in"), LONG_RUN @ ACTIVE.sum(axis=0)),
    "one firm": (parddc.ChoiceShare("in", players="b"), LONG_RUN @ ACTIVE[1]),
    "path": (parddc.ChoiceShare("in", start=0, period=range(4)), PATH @ ACTIVE.sum(axis=0)),
    "count": (parddc.ExpectedCount("in", 0, periods=4, players=["a"]), (PATH @ ACTIVE[0]).sum()),
    "probability": (parddc.ChoiceProbability("in", 5, players="a"), ACTIVE[0, 5]),
    "size counts once": (parddc.Mean("size"), 1.5),
    "entrants": (
        parddc.Mean(lambda _, me: me.choice == "in" and not me.before),
        LONG_RUN @ ENTERS.sum(axis=0),
    ),
    "as for one agent": (parddc.Mean(lambda state, choice: choice == "in"), LONG_RUN @ ACTIVE.sum(axis=0)),
    "monopoly": (
        parddc.Mean(lambda state, me, rivals: me.choice == "in" and rivals[0].choice == "out", players="a"),
        LONG_RUN @ (ACTIVE[0] * (1 - ACTIVE[1])),
    ),
    "for ever": (
        parddc.Sum({"in": 3.0}, 0, discount=0.8),
        3 * np.linalg.solve(np.eye(8) - 0.8 * CHAIN, ACTIVE.sum(axis=0))[0],
    ),
    "welfare": (parddc.Welfare(), LONG_RUN @ SOLUTION.emax.sum(axis=0)),
    "one's welfare": (parddc.Welfare(2, per="size", players="b"), SOLUTION.emax[1, 2] / DUOPOLY[1]),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_an_outcome_is_its_sum_over_players(name):
    outcome, expected = OUTCOMES[name]
    np.testing.assert_allclose(outcome(SOLUTION), expected, rtol=1e-8)


def test_the_samples_markets_go_on_from_their_own_states():
    game, data = with_data(GAME, PANEL)
    outcomes = {part: parddc.ExpectedCount("in", part, periods=2) for part in ("first", "last", "data")}
    found, two_periods = evaluated(outcomes, game=game, data=data), (np.eye(8) + CHAIN) @ ACTIVE.sum(axis=0)
    for part, rows in {
        "first": PANEL.period == 0,
        "last": PANEL.period == 4,
        "data": PANEL.period >= 0,
    }.items():
        assert found[part] == pytest.approx(two_periods[PANEL.state[rows]].mean())


def with_bonus(player):
    features = GAME.features.copy()
    features[:, player, :, 1, 0] += 0.7 / DUOPOLY[0]
    return GAME.replace(features=features)


POLICIES = {
    "parameter": ({"scale": {"rival": 2}}, GAME, [1.2, 0.8, 2.0, 1.5]),
    "keyword": ({"rivalry": 0.0}, duopoly(rivalry=0.0), DUOPOLY),
    "transitions": ({"drift": 0.05}, duopoly(drift=0.05), DUOPOLY),
    "discount": ({"discount": 0.5}, GAME.replace(discount=0.5), DUOPOLY),
    "merger": ({"closed": "b"}, duopoly(closed="b"), DUOPOLY),
    "closed choice": ({"unavailable": {"choices": "in", "players": "b"}}, duopoly(closed="b"), DUOPOLY),
    "subsidy to one": ({"payoffs": {"choices": "in", "players": "a", "add": 0.7}}, with_bonus(0), DUOPOLY),
}


@pytest.mark.parametrize("name", POLICIES)
def test_a_counterfactual_is_the_changed_games_equilibrium(name):
    policy, game, theta = POLICIES[name]
    found = evaluated({"firms": parddc.ChoiceShare("in")}, policy)
    assert found["policy.firms"] == pytest.approx(long_run_firms(game, theta), rel=1e-8)


def test_a_keyword_may_let_a_player_in():
    game = parddc.Model.from_function(duopoly, closed="b")
    found = evaluated({"firms": parddc.ChoiceShare("in")}, {"closed": None}, game)
    assert found["policy.firms"] == pytest.approx(LONG_RUN @ ACTIVE.sum(axis=0), rel=1e-8)


def test_a_keyword_that_leaves_the_law_alone_keeps_its_estimate():
    game = parddc.estimate_transitions(GAME, PANEL)
    found = evaluated({"firms": parddc.ChoiceShare("in")}, {"rivalry": 0.5}, game)
    halved = np.array(DUOPOLY) * [1, 1, 0.5, 1]
    assert found["policy.firms"] == pytest.approx(long_run_firms(game, halved), abs=1e-7)


def test_a_policy_that_ends_is_solved_backwards_from_the_baseline():
    cheap, later, policies = np.array([1.2, 0.8, 1.0, 0.3]), SOLUTION.emax, []
    for theta in (cheap, cheap, np.array(DUOPOLY)):  # periods 2, 1 and 0
        ccp = SOLUTION.ccp
        for _ in range(60):
            models = [facing_rivals(GAME, ccp, player) for player in range(2)]
            ahead = [
                np.column_stack([g @ q for g in m.transitions]) for m, q in zip(models, later, strict=True)
            ]
            weights = np.exp([m.features @ theta + 0.9 * q for m, q in zip(models, ahead, strict=True)])
            ccp = weights / weights.sum(axis=-1, keepdims=True)
        later, policies = np.log(weights.sum(axis=-1)), [ccp, *policies]
    outcomes = {"firms": parddc.ChoiceShare("in", start=0, period=range(4)), "value": parddc.Welfare(0)}
    found, states = evaluated(outcomes, {"set": {"entry": 0.3}, "after": 1, "lasts": 2}), np.eye(8)[0]
    for period, ccp in enumerate([*policies, SOLUTION.ccp]):
        assert found[f"policy.firms_{period}"] == pytest.approx(states @ ccp[..., 1].sum(axis=0), rel=1e-8)
        states = states @ market_chain(GAME, ccp)
    assert found["policy.value"] == pytest.approx(later[:, 0].sum(), rel=1e-8)


def test_rivals_respond_in_an_elasticity():
    up, down = (long_run_firms(GAME, [1.2, 0.8 * np.exp(step), 1.0, 1.5]) for step in (1e-3, -1e-3))
    outcome = parddc.Elasticity("in", "size", over="long_run")
    for found in (evaluated({"e": outcome})["e"], outcome(SOLUTION)):
        assert found == pytest.approx(np.log(up / down) / 2e-3, rel=1e-6)


def test_a_counterfactual_stays_with_the_equilibrium_that_markets_play():
    game, theta = two_firms.two_firms(), np.array([2.1, 4.2, 0.35, 0.17])
    outcomes = {name: parddc.ChoiceShare("in", players=name) for name in game.players}
    for near, (larger, smaller) in [
        (two_firms.near("i"), game.players),
        (two_firms.near("i")[::-1][:, [0, 2, 1, 3]], game.players[::-1]),
    ]:
        found = evaluated(outcomes, {"scale": {"competition": 1.5}}, game.replace(anchor=near), theta)
        assert found[f"policy.{larger}.change"] > 0 > found[f"policy.{smaller}.change"]


def test_a_stalled_path_and_a_rival_equilibrium_are_shown():
    game = two_firms.two_firms().replace(known={"scrap": 0.0}, outcomes={"firms": parddc.ChoiceShare("in")})
    ccp = parddc.solve(
        two_firms.two_firms(), two_firms.THETA, two_firms.normal_shocks(), two_firms.near("ii")
    ).ccp
    counts = 200 * ccp * np.linalg.matrix_power(profile_chances(ccp), 256)[0][:, None]
    table = parddc.logit_summary(game, counts, {"calm": {"set": {"competition": 0}}}).to_dict()
    assert table["quantities"]["calm.firms.change"]["estimate"] is None
    assert "equilibria to calm stalled" in " ".join(table["notes"])
    assert "another equilibrium that fits the data" in " ".join(table["notes"])


def test_robust_intervals_cluster_by_market_and_allow_for_the_estimated_law():
    game = parddc.estimate_transitions(GAME, PANEL).replace(outcomes={"mean_size": parddc.Mean("size")})
    found = parddc.logit_summary(game, PANEL).to_dict()["quantities"]
    moves = np.array(
        [
            ((PANEL["size"] == a) & (PANEL.groupby("id")["size"].shift(-1) == b)).sum()
            for a in (1, 2)
            for b in (1, 2)
        ]
    ).reshape(2, 2)
    up, down = np.diag(moves[:, ::-1]) / moves.sum(axis=1)
    variances = np.array([up * (1 - up), down * (1 - down)]) / moves.sum(axis=1)
    error = np.sqrt(variances @ [down**2, up**2]) / (up + down) ** 2
    assert found["mean_size"]["robust"]["se"] == pytest.approx(error, rel=0.1)

    doubled = PANEL.assign(town=PANEL.id)
    doubled = doubled.iloc[np.tile(np.arange(len(PANEL)), 2)].assign(id=np.r_[PANEL.id, PANEL.id + 1000])
    once, twice = (
        parddc.logit_summary(GAME, *given, **keys).to_dict()["quantities"]["rival"]
        for given, keys in [((PANEL,), {}), ((doubled,), {"cluster": "town"})]
    )
    assert twice["robust"]["se"] == pytest.approx(once["robust"]["se"], rel=1e-4)
    assert twice["se"] == pytest.approx(once["se"] / np.sqrt(2), rel=1e-4)


def test_the_clubs_have_the_counterfactual_of_dearing_and_blevins():
    game, data = skipping_without_data(games.clubs)()
    game = game.replace(outcomes={"years": parddc.ExpectedCount("in", "first", periods=12)})
    found = parddc.logit_summary(game, data, {"calm": {"set": {"competition": 0}}}).to_dict()["quantities"]
    firms = [found[name]["estimate"] / 12 for name in ("years", "calm.years")]
    np.testing.assert_allclose(firms, [0.349, 0.398], atol=0.003)  # theirs are means of simulated paths
    np.testing.assert_allclose(firms, [0.351032, 0.400004], atol=1e-6)  # a dense implementation's
