"""Ladders against the invariance harness and against quadrature."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from threadpoolctl import threadpool_limits

import parddc
from parddc.inference.diagnostics.convergence import convergence
from parddc.sampler.chain import EVALUATIONS
from parddc.sampler.schedule import attempt
from parddc.sampler.settings import Settings
from parddc.sampler.tempering.ladder import Rung, ladder_statistics
from tests.sampler.invariance import drift, failures, small_target, tuned


def swap(rungs, sweep):
    for rung in rungs:
        if (partner := rung.partner(sweep)) == rung.index + 1:
            mine, theirs = rung.offer(partner), rungs[partner].offer(rung.index)
            rung.settle(partner, mine, theirs)
            rungs[partner].settle(rung.index, theirs, mine)


def ladder_drift(trials, sweeping, change=lambda rung: None):
    target, settings = small_target(), Settings(rungs=4, warmup=100)
    rungs = [Rung(target, settings, 0, index) for index in range(settings.rungs)]
    for rung in rungs:
        rung.set_temperatures(np.array([1, 0.4, 0.1, 0]))
        rung.replica.advance(settings.warmup)
        change(rung)

    def step():
        for sweep in (1, 2):
            for rung in rungs if sweeping and sweep == 2 else ():
                rung.sweep()
            swap(rungs, sweep)

    with threadpool_limits(1):
        return drift(target, [rung.replica for rung in rungs], step, trials=trials)


@pytest.mark.parametrize(
    ("sweeping", "trials"),
    [(True, 1000), *(pytest.param(sweeping, 10_000, marks=pytest.mark.slow) for sweeping in (False, True))],
)
def test_a_ladder_keeps_the_posterior_of_every_rung(sweeping, trials):
    assert not failures(ladder_drift(trials, sweeping))


@pytest.mark.slow
def test_the_harness_fails_swaps_with_half_their_log_ratio():
    def change(rung):
        rung._temperatures = [b / 2 for b in rung._temperatures]

    assert failures(ladder_drift(1000, False, change))


@pytest.mark.parametrize(("rungs", "low", "high"), [(1, 1.5, 3), (2, 0.75, 1.25)])
def test_only_a_rung_does_about_as_much_work_at_a_high_m_as_at_a_low_one(rungs, low, high):
    """At neither end of m's range, where half the jumps cost nothing."""
    target = small_target()
    target = replace(target, prior=replace(target.prior, max_components=5, m_rate=0.0))
    work = {m: [] for m in range(1, 6)}
    for seed in range(8):  # the step sizes of one short warm-up move the ratio by 5%
        replica = tuned(target, rungs=rungs, seed=seed)
        for move in 1000 * replica.sweep.order.tolist():
            m, statistics = replica.context.chain.m, replica.context.chain.statistics
            statistics[:] = 0
            attempt(replica.schedule, move)
            work[m].append((m + 1) * statistics[EVALUATIONS])
    assert low < np.mean(work[4]) / np.mean(work[2]) < high


def test_pairs_alternate_and_partners_name_each_other():
    rungs = [Rung(small_target(), Settings(rungs=5), 0, index) for index in range(5)]
    assert [rung.partner(1) for rung in rungs] == [1, 0, 3, 2, None]
    assert [rung.partner(2) for rung in rungs] == [None, 2, 1, 4, 3]


def test_no_two_replicas_share_a_random_stream():
    """Array tasks differ in their seeds, so adjacent seeds cover them."""
    target = small_target()
    replicas = [
        Rung(target, Settings(seed=seed, rungs=3), chain, index).replica
        for seed in (0, 1, 2, 2**32)
        for chain in range(3)
        for index in range(3)
    ]
    numbers = np.array([[replica.uniform() for _ in range(2000)] for replica in replicas])
    assert len(np.unique(numbers)) == numbers.size  # so none is a shifted copy of another, either
    assert np.abs(np.corrcoef(numbers) - np.eye(len(numbers))).max() < 5 / math.sqrt(2000)


class TwoModes:
    """A static choice whose one free coefficient has a prior with two spikes, 25 standard deviations apart.

    The shock is held at a standard Gumbel, so quadrature gives the posterior. The data favour the upper
    spike and the prior the lower, which is where most chains start.
    """

    rows = ((0.9, 1.0, 0.04), (0.1, 2.0, 0.04))
    counts = np.array([[9.0, 265.0], [11.0, 9.0]])

    def sample(self, **settings):
        features = np.zeros((2, 2, 2))
        features[:, 1, 0], features[0, 1, 1] = 1, 1.2
        model = parddc.Model([np.eye(2)] * 2, features, 0.0, parameters=["a", "b"])
        held = [[1, 0, 1e-4]]
        return parddc.sample(
            model,
            self.counts,
            prior={"location": held, "log_scale": held, "log_common_scale": held},
            parameters={"a": {"fixed": 0.0}, "b": {"prior": self.rows}},
            components=1,
            progress=False,
            **settings,
        )

    def exact(self):
        """The mass of the upper mode, and the log marginal likelihood."""
        b, step = np.linspace(0, 3, 30_001, retstep=True)
        t = np.exp(np.outer(b, [1.2, 0]) - np.euler_gamma)
        density = np.log(-np.expm1(-t)) @ self.counts[:, 1] - t @ self.counts[:, 0]
        density += special.logsumexp([np.log(w) + stats.norm.logpdf(b, *rest) for w, *rest in self.rows], 0)
        return special.softmax(density)[b > 1.5].sum(), special.logsumexp(density) + math.log(step)


def upper_mode(run):
    return run.draws["posterior"]["raw_theta"].sel(parameter="b").to_numpy() > 1.5


@pytest.mark.parametrize("draws", [4000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_ladder_finds_the_masses_of_separated_modes_and_the_marginal_likelihood(draws):
    mass, evidence = TwoModes().exact()
    assert 0.6 < mass < 0.9
    run = TwoModes().sample(chains=2, rungs=4, warmup=300, draws=draws)
    found, ladder = convergence(upper_mode(run)), run.draws["tempering"]
    assert found.mcse < 0.04
    assert upper_mode(run).mean() == pytest.approx(mass, abs=4 * found.mcse)
    error = float(ladder["log_marginal_likelihood_error"])
    assert error < 0.2
    assert float(ladder["log_marginal_likelihood"]) == pytest.approx(evidence, abs=4 * error)


def test_single_chains_stay_in_the_mode_where_they_start():
    upper = upper_mode(TwoModes().sample(chains=12, warmup=100, draws=300))
    assert np.isin(upper.mean(axis=1), [0, 1]).all()
    assert abs(upper.mean() - TwoModes().exact()[0]) > 0.25


def test_with_no_data_every_swap_succeeds_and_a_round_trip_ends_every_second_sweep():
    target, settings = small_target(visits=0), Settings(rungs=5, warmup=0)
    rungs = [Rung(target, settings, 0, index) for index in range(5)]
    for sweep in range(1, 101):
        for rung in rungs:
            rung.sweep()
        swap(rungs, sweep)
    seen = ladder_statistics({(0, rung.index): rung.snapshot() for rung in rungs}, 100)
    assert (seen.swap_rates == 1).all() and seen.suggested_rungs == 2
    assert seen.round_trips[0] == pytest.approx(50, abs=5)  # the first takes ten sweeps
    assert seen.log_marginal_likelihood == pytest.approx(0, abs=1e-12)
    assert seen.m_by_rung.sum(axis=1) == pytest.approx(1)
