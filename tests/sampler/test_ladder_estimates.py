"""Tuning and stepping stones on a normal model, where every rung can be drawn exactly.

The prior is N(0, 1) in each of D dimensions and the log-likelihood -N |x|^2 / 2, so rung b is normal with
precision 1 + b N, and log Z = -D log(1 + N) / 2.
"""

import numpy as np
import pytest
from scipy import signal, special

from parddc.sampler.tempering.marginal_likelihood import BATCHES, Stone, batch_length, stepping_stones
from parddc.sampler.tempering.temperatures import distances, first_temperatures, tuned, tuning_sweeps

D = 3


def logliks(generator, temperatures, n, sweeps, memory=0.0):
    """(rung, sweep). With `memory`, each rung is autocorrelated, and correlated with the others."""
    noise = generator.normal(size=(len(temperatures), D, sweeps + 200))
    if memory:
        noise = (noise + generator.normal(size=noise.shape[1:])) / np.sqrt(2)
    x = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 200:]
    return -n / 2 * (x**2).sum(axis=1) / (1 + temperatures[:, None] * n)


def acceptance(generator, temperatures, n, sweeps):
    ratios = -np.diff(temperatures)[:, None] * np.diff(logliks(generator, temperatures, n, sweeps), axis=0)
    return np.exp(np.minimum(ratios, 0)).sum(axis=1), np.full(len(temperatures) - 1, sweeps)


@pytest.mark.parametrize(("n", "stated"), [(1e2, 1e2), (1e6, 10), (10, 1e7)])
def test_warm_up_equalises_swap_rates_from_a_poor_start(n, stated):
    generator, temperatures = np.random.default_rng(0), first_temperatures(12, stated)
    for sweeps in np.diff([0, *tuning_sweeps(1000, 12)]):
        temperatures = tuned(temperatures, *acceptance(generator, temperatures, n, 2 * sweeps))
        assert temperatures[0] == 1 and temperatures[-1] == 0 and (np.diff(temperatures) < 0).all()
    accepted, tried = acceptance(generator, temperatures, n, 20_000)
    assert np.ptp(accepted / tried) < 0.15
    # The barrier of this model in closed form (Syed and others).
    barrier = 2 ** (2 - D) / special.beta(D / 2, D / 2) * np.log(1 + n) / 2
    assert distances(accepted, tried).sum() == pytest.approx(barrier, rel=0.1)


def stone_of(log_weights):
    stone = Stone()
    for earlier, value in enumerate(log_weights.tolist()):
        stone.add(earlier, value)
    return stone


@pytest.mark.parametrize("sweeps", [1, 256, 257, 513, 3000])
def test_a_stone_keeps_exact_sums_in_bounded_memory(sweeps):
    values = np.random.default_rng(sweeps).normal(-1000, 300, sweeps)
    values[3::4] = -np.inf
    stone = stone_of(values)
    padded = np.append(values, np.full(BATCHES * batch_length(sweeps) - sweeps, -np.inf))
    assert stone.batches == pytest.approx(np.logaddexp.reduce(padded.reshape(BATCHES, -1), axis=1))
    assert stone.squares == pytest.approx(np.logaddexp.reduce(2 * values))


def estimate(generator, temperatures, n, chains, memory, sweeps=2048):
    weights = np.array(
        [
            -np.diff(temperatures)[:, None] * logliks(generator, temperatures, n, sweeps, memory)[1:]
            for _ in range(chains)
        ]
    )
    batches = special.logsumexp(weights.reshape(*weights.shape[:2], BATCHES, -1), axis=3)
    return stepping_stones(batches, special.logsumexp(2 * weights, axis=2), np.full(chains, sweeps))


@pytest.mark.parametrize("chains", [1, 3])
def test_the_stated_error_is_the_spread_of_the_estimate_though_rungs_are_correlated(chains):
    generator, temperatures = np.random.default_rng(0), first_temperatures(7, 100)
    found = [estimate(generator, temperatures, 100, chains, memory=0.9) for _ in range(150)]
    scores = np.array([(one.estimate + D * np.log(101) / 2) / one.error for one in found])
    assert abs(scores.mean()) < 0.3
    assert 0.75 < scores.std() < 1.25
    assert all(one.reliable for one in found)


def test_an_estimate_that_rests_on_a_few_draws_is_marked():
    assert not estimate(np.random.default_rng(0), np.array([1.0, 0.0]), 1e4, 1, memory=0).reliable
