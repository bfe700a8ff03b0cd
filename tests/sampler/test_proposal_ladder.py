"""Ladders that end at the proposal, against importance sampling from the prior in NumPy.

The proposal is an arbitrary one, with no region for m = 4.
"""

import dataclasses
import math

import numpy as np
import pytest
from scipy import special, stats

from parddc.inference.diagnostics.convergence import convergence
from parddc.jit.structs import indices
from parddc.sampler.context import Context
from parddc.sampler.moves.components import JumpMove
from parddc.sampler.prior_draws import log_prior_mass
from parddc.sampler.settings import Settings
from parddc.sampler.tempering.ladder import Rung, ladder_statistics
from tests.sampler.invariance import LIMIT, Points, small_target
from tests.sampler.plans import plan_of
from tests.sampler.test_moves import planned
from tests.sampler.test_tempering import swap

SETTINGS, POOL = Settings(rungs=4, warmup=100), 100_000


def with_signs(target, **signs):
    return dataclasses.replace(target, prior=dataclasses.replace(target.prior, signs=signs))


def ladder_on_proposal(target, sweeps):
    """The cold rung's states and the statistics. Its only move is a jump, so that swaps do the rest."""
    replica = planned(target, "fitted")
    plan = dataclasses.replace(
        plan_of(target, "fitted"),
        tuning=replica.tuning,
        starts=replica.position[None],
        ladders_end_at_proposal=True,
        log_prior_mass=log_prior_mass(Context(target, SETTINGS, ())),
    )
    rungs = [Rung(target, SETTINGS, 0, index, plan) for index in range(SETTINGS.rungs)]
    cold, states = rungs[0].replica, []
    cold.sweep.order = indices([cold.moves.index(cold.context[JumpMove])] * 4)
    for sweep in range(1, SETTINGS.warmup + sweeps + 1):
        for rung in rungs:
            rung.sweep()
        swap(rungs, sweep)
        states.append((cold.m, cold.context.chain.point.copy(), cold.state.copy()))
    seen = ladder_statistics({(0, rung.index): rung.snapshot() for rung in rungs}, sweeps)
    return *map(np.array, zip(*states[SETTINGS.warmup :], strict=True)), seen


@pytest.mark.parametrize("sweeps", [20_000, pytest.param(200_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "signs"),
    [({"family": "logit"}, {"theta1": -1}), ({"unknown": True}, {})],
    ids=["a sign", "unknown transitions"],
)
def test_it_gives_the_posterior_and_the_marginal_likelihood(model, signs, sweeps):
    target = small_target(2, visits=3, **model)
    pool, counts = Points.from_prior(target, POOL, np.random.default_rng(0)), target.counts.ravel()
    allowed = pool.points[:, 1] * signs.get("theta1", 0) >= 0
    weights = np.exp(pool.log_ccp @ counts)[allowed]

    m, points, states, seen = ladder_on_proposal(with_signs(target, **signs), sweeps)
    variables = states[:, states.shape[1] - pool.log_gammas.shape[1] :]
    found = Points(target, m, points[:, : pool.points.shape[1]], variables).statistics(counts)
    assert seen.round_trips[0] > sweeps / 100 and found["m is the cap"].mean() > 0.02
    scores = {}
    for name, values in pool.statistics(counts).items():
        mean = np.average(values[allowed], weights=weights)
        error = np.linalg.norm(weights * (values[allowed] - mean)) / weights.sum()
        scores[name] = (found[name].mean() - mean) / math.hypot(error, convergence(found[name][None]).mcse)
    error = math.hypot(seen.log_marginal_likelihood_error, stats.sem(weights) / weights.mean())
    scores["evidence"] = (seen.log_marginal_likelihood - math.log(weights.mean())) / error
    assert error < 0.04 and max(map(abs, scores.values())) < LIMIT


def test_the_priors_mass_within_two_signs_is_that_of_its_normals():
    target = with_signs(small_target(2), theta1=-1, theta2=1)
    exact = special.ndtr(-0.3 / 0.6) * (special.ndtr(-0.5 / 0.4) + special.ndtr(0.4 / 0.3)) / 2
    assert log_prior_mass(Context(target, SETTINGS, ())) == pytest.approx(math.log(exact), abs=0.01)
    assert log_prior_mass(Context(small_target(2), SETTINGS, ())) == 0
