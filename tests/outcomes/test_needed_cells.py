"""Outcomes of many draws solve only what they read."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parddc
from parddc import ChoiceProbability, ChoiceShare, ExpectedCount
from parddc.model.parameters.draws import Draws
from tests.random_models import repetitive_model
from tests.small_models import answers, random_draws, small_model


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.9]))
def test_declared_outcomes_are_those_of_the_whole_solution(seed, discount):
    rng = np.random.default_rng(seed)
    outcomes = {
        "chance": ChoiceProbability(1, 3, 2),
        "share": ChoiceShare(0, start=[0, 1], weights=[1, 2]),
        "count": ExpectedCount(1, 2, until=0),
    }
    model, theta = repetitive_model(rng, 5, discount).replace(outcomes=outcomes), rng.normal(size=3)
    found, solution = answers(model, Draws.of(theta, None, model.n_choices)), parddc.solve(model, theta)
    for name, outcome in outcomes.items():
        assert found[name][0] == pytest.approx(outcome(solution), abs=1e-12)


def test_nothing_is_solved_without_outcomes():
    model = small_model(horizon=3)
    with mock.patch("parddc.outcomes.of_draws.Solver", side_effect=AssertionError):
        assert np.isfinite(answers(model, random_draws(model, 2))["scale"]).all()
