"""Draws from the prior, and simulates how much of it the stated signs and other limits leave."""

import numpy as np
from scipy.special import softmax

from parddc.jit.cache import kernel
from parddc.jit.structs import Vector
from parddc.jit.vectors import assign
from parddc.model.parameters.draws import Draws
from parddc.sampler.chain import Chain, allowed, draw_proposal, draw_size, record_values
from parddc.sampler.context import Context
from parddc.sampler.density import draw_point
from parddc.sampler.prior import Rows
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

_SIGN_DRAWS = 40_000  # give the chance of the signs at each m a standard error of at most 0.0025
_MASS_DRAWS = 1_000_000  # give the chance of each limit one of at most 0.0005


def prior_draws(target: Target, n: int, seed: int, components: int | None = None) -> Draws:
    """Return n raw draws, with m held at `components` if that is given. No replica shares their stream."""
    context = Context(target, Settings(seed=seed, components=components), (0, 0, 0))
    chain, rows = context.chain, np.full((n, context.layout.width), np.nan)
    for row in rows:
        record_values(chain, chain.proposal, draw_proposal(chain, components or 0), row)
    return context.layout.draws(rows)


@kernel
def _count_allowed(chain: Chain, given: int, draws: int, counts: Vector) -> None:
    """Add up how often draws from the unrestricted prior meet its limits.

    A block redraws a coordinate of the head that has the wrong sign. `counts` gets how often each coordinate
    was left as drawn, and last how often the point was then allowed. m is held at `given`, unless that is 0.
    """
    for _ in range(draws):
        m = given or draw_size(chain)
        draw_point(chain.prior, chain.stream, chain.proposal, m)
        assign(chain.point, 1.0, chain.proposal)
        for i in range(len(chain.draws)):
            chain.draws[i]()
        for i in range(chain.prior.head):
            counts[i] += chain.proposal[i] == chain.point[i]
        counts[chain.prior.head] += allowed(chain, m)


def log_prior_mass(context: Context) -> float:
    """Return the log chance that a draw is within the prior's limits, by simulation.

    This overwrites the chain's point.
    """
    chain, counts = context.chain, np.ones(context.chain.prior.head + 1)
    if not hasattr(chain, "limits"):
        return 0.0
    _count_allowed(chain, context.settings.components or 0, _MASS_DRAWS - 1, counts)
    return float(np.log(counts / _MASS_DRAWS).sum())


def _normals(random: np.random.Generator, rows: Rows, *shape: int) -> np.ndarray:
    """Draw an array of this shape from a mixture of normals."""
    weights, means, sds = np.array(rows).T
    which = random.choice(len(weights), shape, p=weights / weights.sum())
    return random.normal(means[which], sds[which])


def chances_of_signs(target: Target) -> np.ndarray:
    """Return for m = 1..max_components the prior chance of the signs that involve the shocks' means.

    It is simulated, with a fixed seed. With a stated order, the chance is that of all `target.limits`.
    """
    prior, free, n = target.prior, len(target.free), _SIGN_DRAWS
    limits = np.empty((0, 0))
    if prior.signs or prior.order:  # an order may tie any parameters together
        limits = target.limits[target.limits[:, 1 + free :].any(axis=1) | bool(prior.order)]
    chances, random = np.ones(prior.max_components), np.random.default_rng(0)
    if len(limits):
        head = np.column_stack([np.ones(n), *(_normals(random, prior.parameters[p], n) for p in target.free)])
        own = head @ limits[:, : 1 + free].T
        locations = _normals(random, prior.location, n, len(chances), limits.shape[1] - 1 - free)
        for m in range(1, len(chances) + 1):
            weights = random.dirichlet(np.full(m, prior.concentration / m), n)
            means = np.einsum("nk,nkj->nj", weights, locations[:, :m])
            chances[m - 1] = (own + means @ limits[:, 1 + free :].T >= 0).all(axis=1).mean()
    return chances


def m_probabilities(target: Target) -> np.ndarray:
    """Return P(m) for m = 1..max_components. The sign of an intercept tilts it by a simulated amount."""
    stated, chances = target.prior.log_m_probabilities(), chances_of_signs(target)
    return np.exp(stated) if (chances == 1).all() else softmax(stated + np.log(chances))
