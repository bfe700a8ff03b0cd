"""Every move leaves the posterior as it is. The slow runs use twenty times the trials."""

from functools import partial

import pytest

from parddc.sampler.matching import MOST_MATCHED
from parddc.sampler.moves.components import WAYS
from parddc.sampler.sweep import MOVES
from tests.sampler.invariance import drift, failures, small_target, tuned

TRIALS = [1500, pytest.param(30_000, marks=pytest.mark.slow)]
# Each move with the settings that use it, and how often a trial tries it
CASES = {
    "hmc": ("hmc", {}, 3),
    "jump": ("jump", {}, 25),
    "redraw": ("redraw", {}, 15),
    "dilation": ("dilation", {}, 6),
    "paper's jump": ("jump", {"algorithm": "paper"}, 8),
}


def scores(target, case, trials, change=lambda machinery: None):
    move, settings, tries = CASES[case]
    replica = tuned(target, only=move, **settings)
    change(replica.machinery)
    return drift(target, [replica], partial(replica.advance, tries), trials=trials)


def test_the_cases_cover_every_move():
    assert {move for move, _, _ in CASES.values()} | {"transitions"} == set(MOVES)


@pytest.mark.parametrize("trials", TRIALS)
@pytest.mark.parametrize(("choices", "visits"), [(3, 0), (2, 5), (3, 5)], ids=["no data", "binary", "three"])
@pytest.mark.parametrize("case", CASES)
def test_a_move_keeps_the_posterior(case, choices, visits, trials):
    assert not failures(scores(small_target(choices, visits=visits), case, trials))


@pytest.mark.parametrize("trials", TRIALS)
@pytest.mark.parametrize("way", WAYS[1:])
@pytest.mark.parametrize("case", ["jump", "redraw"])
def test_each_way_of_matching_keeps_the_posterior(case, way, trials):
    def change(machinery):
        machinery.components.shares[:] = [each == way for each in WAYS]

    assert not failures(scores(small_target(), case, trials, change))


@pytest.mark.parametrize("trials", TRIALS)
@pytest.mark.parametrize("visits", [0, 40])
def test_renewing_unknown_transitions_keeps_the_posterior(visits, trials):
    target = small_target(unknown=True, visits=visits)
    replica = tuned(target, only="transitions")
    assert not failures(drift(target, [replica], partial(replica.advance, 10), trials=trials))


@pytest.mark.parametrize("trials", TRIALS)
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ({"unknown": True}, {}),
        ({"horizon": 3, "visits": 2}, {}),
        ({}, {"components": 2}),
        ({"more": MOST_MATCHED}, {}),
    ],
    ids=["unknown transitions", "finite horizon", "fixed m", "many parameters"],
)
def test_whole_sweeps_keep_the_posterior(model, settings, trials):
    target = small_target(**model)
    replica = tuned(target, **settings)
    assert not failures(drift(target, [replica], partial(replica.advance, 1), trials=trials, **settings))


@pytest.mark.parametrize("visits", [0, 5])
def test_the_harness_fails_a_jump_whose_ratio_is_off_by_a_half(visits):
    def change(machinery):
        machinery.components.log_betas[:] += 0.405

    assert "m, rung 0" in failures(scores(small_target(visits=visits), "jump", TRIALS[0], change))


def test_the_harness_fails_the_papers_jump_when_it_ignores_the_prior_on_m():
    def change(machinery):
        machinery.chain.prior.constants[1:] -= small_target().prior.log_m_probabilities()

    assert "m, rung 0" in failures(scores(small_target(), "paper's jump", TRIALS[0], change))


@pytest.mark.parametrize("case", ["hmc", "redraw"])
def test_the_harness_fails_a_move_that_weakens_the_likelihood(case):
    def change(machinery):
        machinery.sweep.inverse_temperature = 0.7

    assert "loglik, rung 0" in failures(scores(small_target(), case, TRIALS[0], change))
