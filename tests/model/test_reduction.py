import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parddc
from parddc.model.reduction import reduced


def doubled(seed, states=5):
    """A random model in which every state has a twin, and moves are split between the two at random."""
    generator = np.random.default_rng(seed)
    transitions = np.tile(generator.multinomial(16, np.full(states, 1 / states), (2, states)) / 16, (1, 2, 1))
    split = generator.integers(2, size=transitions.shape)
    features = np.tile(generator.integers(2, size=(states, 2, 2)), (2, 1, 1))
    return np.concatenate([transitions * split, transitions * (1 - split)], axis=2), features.astype(float)


@given(st.integers(0, 10_000))
def test_merging_keeps_the_likelihood(seed):
    model = parddc.Model(*doubled(seed), 0.95)
    counts = np.random.default_rng(seed).poisson(3, model.shape).astype(float)
    shocks = parddc.Mixture([0.4, 0.6], [[-0.5], [1.0]], [0.3, 1.2])
    merged, added = reduced(model, counts)
    expected = parddc.log_likelihood(model, counts, [0.7, -0.4], shocks)
    assert parddc.log_likelihood(merged, added, [0.7, -0.4], shocks) == pytest.approx(expected, abs=1e-9)


def test_states_that_differ_only_in_the_far_future_stay_apart():
    chain = np.eye(12, k=1)
    chain[-1, -1] = 1
    features = np.zeros((12, 2, 1))
    features[-1, 1] = 1
    model = parddc.Model([chain, np.eye(12)], features, 0.9)
    assert reduced(model, np.ones(model.shape))[0] is model


def test_the_illness_models_last_period_does_not_need_its_past_visits():
    model = parddc.gilleskie()
    counts = model.available * 1.0
    merged, added = reduced(model, counts)
    theta = [-1.25, -0.83, -2.08, 1, 0.0058]
    assert merged.n_states <= 205 - 7 * 8
    expected = parddc.log_likelihood(model, counts, theta)
    assert parddc.log_likelihood(merged, added, theta) == pytest.approx(expected, rel=1e-11)


"""Merging states that no parameter tells apart keeps the likelihood."""
