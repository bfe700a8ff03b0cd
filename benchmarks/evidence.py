"""Checks a run's P(m) against the evidence of each m, by bridge sampling.

Half of the run's draws at one m shape a mixture of Student t distributions, whose density is computed here in
SciPy, over all orders of the components. The other half, and draws from that mixture, give the optimal bridge
estimate of Meng and Wong (1996). It does not use how often the run was at that m. Chains that are held at one
m would be more independent of the run, but on this posterior they mix too slowly to be trusted.
"""

from itertools import permutations
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from benchmarks import real_cases
from benchmarks.chains import warmed_up
from benchmarks.tables import table_of_cases
from parddc.inference.defaults.target import build_target
from parddc.inference.diagnostics.convergence import convergence
from parddc.sampler.chain import Chain, likelihood_at, prior_at
from parddc.sampler.proposal.density import SharedProposal
from parddc.sampler.proposal.fit import Region, Sample, fit_regions
from parddc.sampler.replica import Replica
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

SIZES = (3, 4, 5)  # the values of m that matter on `fishing` with Gumbel components
CHAINS = 8
DRAWS = 4000
PROPOSALS = 20_000
DEGREES = 8  # of freedom of the Student t distributions
BRIDGE_ITERATIONS = 500
LEAST_LOG_PRIOR = -1e3  # a proposal below it is not worth a solve


def _run(target: Target) -> tuple[Replica, np.ndarray]:
    """Return a replica, and the positions (chain, draw, ...) of a run. Each begins with its m."""
    replicas = warmed_up(target, Settings(chains=CHAINS))
    positions = np.empty((CHAINS, DRAWS, len(replicas[0].position)))
    for chain, draw in np.ndindex(CHAINS, DRAWS):
        replicas[chain].advance(1)
        positions[chain, draw] = replicas[chain].position
    return replicas[0], positions


def _log_posterior(chain: Chain, m: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unnormalised log posterior at each point, and its gradient."""
    values, gradients = np.full(len(points), -np.inf), np.zeros_like(points)
    chain.power = 1.0
    for row, point in enumerate(points):
        log_prior = prior_at(chain, point, m)
        if log_prior > LEAST_LOG_PRIOR:
            values[row] = log_prior + likelihood_at(chain, point, m, True)
            gradients[row] = chain.gradient[: len(point)]
    return values, gradients


def _weights(regions: list[Region]) -> np.ndarray:
    weights = np.array([region.weight for region in regions])
    return weights / weights.sum()


def _propose(regions: list[Region], generator: np.random.Generator) -> np.ndarray:
    """Return `PROPOSALS` draws from the regions' Student t distributions."""
    parts = []
    for region, count in zip(regions, generator.multinomial(PROPOSALS, _weights(regions)), strict=True):
        normals = generator.normal(size=(count, len(region.centre))) @ np.linalg.cholesky(region.covariance).T
        parts.append(region.centre + normals / np.sqrt(generator.chisquare(DEGREES, (count, 1)) / DEGREES))
    return np.vstack(parts)


def _log_proposal(regions: list[Region], points: np.ndarray, head: int, m: int) -> np.ndarray:
    """Return the log density of the regions' mixture, averaged over all orders of the m components."""
    components = points[:, head:].reshape(len(points), m, -1)
    orders = list(permutations(range(m)))
    total = np.full(len(points), -np.inf)
    for weight, region in zip(_weights(regions), regions, strict=True):
        # SciPy takes a covariance with very unequal variances for a singular one.
        units = np.sqrt(region.covariance.diagonal())
        density = multivariate_t(region.centre / units, region.covariance / np.outer(units, units), DEGREES)
        log_factor = np.log(weight) - np.log(units).sum()
        for order in orders:
            reordered = np.c_[points[:, :head], components[:, order].reshape(len(points), -1)]
            total = np.logaddexp(total, density.logpdf(reordered / units) + log_factor)
    return total - np.log(len(orders))


def _bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float]:
    """Return the log evidence and its error, from log ratios of posterior to proposal.

    `at_draws` has them at the posterior's draws, as (chain, draw).
    """
    log_evidence = float(np.median(at_draws))
    log_odds = np.log(convergence(at_draws).ess_bulk / len(at_proposals))
    for _ in range(BRIDGE_ITERATIONS):
        top = -np.logaddexp(log_odds, log_evidence - at_proposals)
        bottom = -np.logaddexp(log_odds + at_draws - log_evidence, 0)
        log_evidence += logsumexp(top) - np.log(top.size) - logsumexp(bottom) + np.log(bottom.size)
    top, bottom = np.exp(top), np.exp(bottom)
    error = np.hypot(top.std() / top.mean() / np.sqrt(len(top)), convergence(bottom).mcse / bottom.mean())
    return log_evidence, float(error)


def _log_evidence(replica: Replica, positions: np.ndarray, m: int) -> tuple[float, float]:
    """Return the log of the evidence of one m times its prior probability, and its error."""
    chain, size = replica.context.chain, replica.context.dimension(m)
    shaping, held_out = (half[half[..., 0] == m][:, 1 : 1 + size].copy() for half in np.split(positions, 2))
    gradients = _log_posterior(chain, m, shaping)[1]
    moments = replica.context[SharedProposal].proposal.moments
    regions = fit_regions(Sample(shaping, gradients, np.ones(len(shaping)), moments), [], straight=False)[1]

    def log_ratios(at: np.ndarray) -> np.ndarray:
        return _log_posterior(chain, m, at)[0] - _log_proposal(regions, at, chain.prior.head, m)

    proposals = _propose(regions, np.random.default_rng(m))
    return _bridge(log_ratios(held_out)[None], log_ratios(proposals))


def measure() -> dict[str, Any]:
    """Return P(m) among `SIZES` from bridge sampling and from a default run, with their errors."""
    target = build_target(*real_cases.case("fishing"), {"family": "gumbel"})[0]
    replica, positions = _run(target)
    log_evidences, errors = np.transpose([_log_evidence(replica, positions, m) for m in SIZES])
    shares = softmax(log_evidences)
    slopes = np.diag(shares) - np.outer(shares, shares)  # of the shares in the log evidences
    share_errors = np.sqrt(slopes**2 @ errors**2)
    drawn = positions[..., 0]
    covered = np.isin(drawn, SIZES).mean()
    return {
        str(m): {
            "run": (drawn == m).mean() / covered,
            "run_error": convergence((drawn == m).astype(float)).mcse / covered,
            "bridge": share,
            "bridge_error": error,
        }
        for m, share, error in zip(SIZES, shares, share_errors, strict=True)
    }


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "run": "P(m) in a run",
        "run_error": "Monte Carlo error",
        "bridge": "P(m) by bridge sampling",
        "bridge_error": "Monte Carlo error",
    }
    return table_of_cases("m", columns, figures)
