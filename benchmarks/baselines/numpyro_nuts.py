"""Samples the JAX posterior at a fixed m with NumPyro's NUTS.

NUTS gets a head start: its compilation is not timed, its coordinates are in units of the prior's spread, its
chain begins at a posterior draw, and every solve begins from that draw's solution.
"""

from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from benchmarks.baselines.jax_posterior import JaxPosterior
from benchmarks.chains import Chains, reported
from benchmarks.timing import timed
from parddc.model.parameters.draws import Draws
from parddc.sampler.replica import Replica
from parddc.sampler.target import Target

MOST_DOUBLINGS = (7, 8)  # of a path, in warm-up and after it
FIRST_STEP_SIZE = 0.05


def _prior_spreads(replica: Replica, m: int) -> np.ndarray:
    """Return the prior's standard deviation of each coordinate of a point with m components."""
    head = replica.context.chain.prior.head
    variances = replica.context.prior_moments()[1]
    return np.sqrt(np.r_[variances[:head], np.tile(variances[head:], m)])


def sample(target: Target, replica: Replica, warmup: int, draws: int, dense_metric: bool) -> Chains:
    """Run one chain from the point of a replica that has been warmed up at a fixed m."""
    chain = replica.context.chain
    units = _prior_spreads(replica, chain.m)
    start = chain.point[: len(units)].copy()
    posterior = JaxPosterior(target, chain.problem.gradient_tolerance)
    emax = posterior.log_likelihood(start, np.zeros(target.model.n_states))[1]
    np.testing.assert_allclose(posterior.log_likelihood(start, emax)[0], replica.loglik, rtol=0, atol=1e-3)

    def potential(scaled: Any) -> Any:
        return -posterior.log_likelihood(scaled * units, emax)[0] - posterior.log_prior(scaled * units)

    begin, step = hmc(potential)
    first_state = begin(
        start / units,
        warmup,
        step_size=FIRST_STEP_SIZE,
        dense_mass=dense_metric,
        max_tree_depth=MOST_DOUBLINGS,
        trajectory_length=None,
        rng_key=jax.random.PRNGKey(0),
    )

    def draw(state: Any, _: None) -> Any:
        state = step(state)
        point = state.z * units
        return state, (point, -state.potential_energy - posterior.log_prior(point))

    def run(state: Any) -> Any:
        return jax.lax.scan(draw, state, length=warmup + draws)[1]

    compiled = jax.jit(run).lower(first_state).compile()
    (points, loglik), seconds = timed(lambda: [np.array(values) for values in compiled(first_state)])
    free, *shocks = map(np.array, jax.vmap(posterior.unpack)(points[warmup:]))
    kept = Draws(target.family, target.theta(free), *shocks, np.empty((draws, 0)))
    return Chains(reported(target, kept, 1, loglik=loglik[warmup:]), seconds)
