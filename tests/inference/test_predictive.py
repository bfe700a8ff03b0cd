import numpy as np
import pytest
from scipy import stats

import parddc
from parddc.inference.diagnostics.predictive import compare_frequencies, informative_states
from parddc.inference.summaries.shock_bands import shock_bands
from parddc.model.parameters.draws import Draws
from tests.real_runs import THETA, machine
from tests.small_models import random_mixture, small_model


def check(model, counts, ccp, draws=200):
    rows = informative_states(model, counts)
    return compare_frequencies(
        model, counts, np.tile(ccp.reshape(-1, model.n_choices)[rows], (draws, 1, 1)), 0.9
    )


def test_p_values_are_uniform_at_the_true_probabilities():
    model, rng = machine(), np.random.default_rng(1)
    ccp = parddc.solve(model, THETA).ccp
    p_values = [check(model, rng.multinomial(50, ccp), ccp, 60).by_state.p_value for _ in range(50)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_the_predictive_interval_is_the_binomial_one():
    model = machine()
    ccp = parddc.solve(model, THETA).ccp
    states = check(model, np.full((6, 2), 200), ccp, 2000).by_state
    low, high = stats.binom.interval(0.9, 400, ccp)
    assert states.low == pytest.approx(low / 400, abs=0.006)
    assert states.high == pytest.approx(high / 400, abs=0.006)
    assert states.fitted == pytest.approx(ccp)


def test_one_wrong_state_has_the_least_p_value():
    model = machine()
    ccp = parddc.solve(model, THETA).ccp
    counts = (300 * ccp).round()
    counts[4] = counts[4, ::-1]
    found = check(model, counts, ccp)
    assert max(found.p_values) == 0
    assert np.flatnonzero(found.by_state.p_values < 0.05).tolist() == [4]


def test_states_are_pooled_by_each_variable_and_by_period():
    model = small_model(horizon=3)
    ccp = parddc.solve(model, [0.3, -0.4, 0.8, -0.5]).ccp
    counts = np.random.default_rng(0).multinomial(20, ccp)
    counts[:, 3] = 0
    found = check(model, counts, ccp, 20)
    assert len(found.by_state.labels) == 15
    assert list(found.by_variable) == ["period", "place", "mood"]
    mood = found.by_variable["mood"]
    assert mood.observed[mood.labels.index("low")] == pytest.approx(counts[:, ::2].sum(axis=(0, 1)) / 180)
    assert found.by_variable["period"].observed == pytest.approx(counts.sum(axis=1) / 100)


def test_the_drawn_shocks_are_the_simulated_ones_centred_and_rescaled():
    rng, n = np.random.default_rng(0), 400_000
    mixture = random_mixture(rng)
    k = rng.choice(3, n, p=mixture.weights)
    shocks = mixture.locations[k] + mixture.scales[k, None] * (rng.gumbel(size=(n, 2)) - np.euler_gamma)
    shocks -= shocks.mean(axis=0)
    shocks *= np.log(2) / np.mean(shocks[:, 0] * (shocks[:, 0] >= np.median(shocks[:, 0])))
    x, draws = np.linspace(-4, 4, 9), Draws.of(np.zeros((1, 4)), mixture, 3)
    for choice in (1, 2):
        simulated = (shocks[:, choice - 1, None] <= x).mean(axis=0)
        assert draws.marginals.distribution(choice, x)[0] == pytest.approx(simulated, abs=0.005)


def test_a_component_narrower_than_the_grid_keeps_its_mass():
    mixture = parddc.Mixture([0.5, 0.5], [[-1.0], [1.0]], [1e-5, 1.0])
    density, _ = shock_bands(Draws.of(np.zeros((1, 1)), mixture, 2), 1, 0.9, np.linspace(-30, 30, 601))
    assert density.mean.sum() * 0.1 == pytest.approx(1)
