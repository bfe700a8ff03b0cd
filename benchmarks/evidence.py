"""Checks a run's P(m) by a route that never changes m: the evidence of each m, by bridge sampling.

Chains at a fixed m give draws. Half of them shape a mixture of Student t distributions, whose density is
computed here in SciPy, over all orders of the components. The other half, and draws from that mixture, give
the optimal bridge estimate of Meng and Wong (1996).
"""

from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from benchmarks import real_cases
from benchmarks.chains import sample, shared_plan, warmed_up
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
DRAWS = 2000
PROPOSALS = 20_000
DEGREES = 8  # of freedom of the Student t distributions
BRIDGE_ITERATIONS = 500
LEAST_LOG_PRIOR = -1e3  # a proposal below it is not worth a solve


def _draws_at(target: Target, m: int) -> tuple[Replica, np.ndarray]:
    """Return a replica, and the points (chain, draw, coordinate) of a run at this m."""
    settings = Settings(chains=CHAINS, components=m, seed=m)
    plan = shared_plan(target, settings)
    # With m held, a chain can stay for long where an emulator errs, so all moves are exact.
    exact = replace(plan, tries=plan.emulated_tries or plan.tries, emulated_tries={})
    replicas = warmed_up(target, settings, exact)
    prior = replicas[0].context.chain.prior
    size = prior.head + m * prior.size
    points = np.empty((CHAINS, DRAWS, size))
    for chain, draw in np.ndindex(CHAINS, DRAWS):
        replicas[chain].advance(1)
        points[chain, draw] = replicas[chain].context.chain.point[:size]
    return replicas[0], points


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


def _log_evidence(target: Target, m: int) -> tuple[float, float, float]:
    """Return the log evidence of one m, its error, and the R-hat of the log ratios that it rests on."""
    replica, points = _draws_at(target, m)
    chain = replica.context.chain
    shaping, held_out = (half.reshape(-1, points.shape[2]) for half in np.split(points, 2, axis=1))
    gradients = _log_posterior(chain, m, shaping)[1]
    moments = replica.context[SharedProposal].proposal.moments
    regions = fit_regions(Sample(shaping, gradients, np.ones(len(shaping)), moments), [], straight=False)[1]

    def log_ratios(at: np.ndarray) -> np.ndarray:
        return _log_posterior(chain, m, at)[0] - _log_proposal(regions, at, chain.prior.head, m)

    proposals = _propose(regions, np.random.default_rng(m))
    at_draws = log_ratios(held_out).reshape(CHAINS, -1)
    return *_bridge(at_draws, log_ratios(proposals)), convergence(at_draws).rhat


def measure() -> dict[str, Any]:
    """Return P(m) among `SIZES` from bridge sampling and from a default run, with their errors."""
    target = build_target(*real_cases.case("fishing"), {"family": "gumbel"})[0]
    log_evidences, errors, rhats = np.transpose([_log_evidence(target, m) for m in SIZES])
    shares = softmax(log_evidences + target.prior.log_m_probabilities()[np.array(SIZES) - 1])
    slopes = np.diag(shares) - np.outer(shares, shares)  # of the shares in the log evidences
    share_errors = np.sqrt(slopes**2 @ errors**2)
    drawn = sample(target, Settings(draws=DRAWS)).quantities["m"]
    covered = np.isin(drawn, SIZES).mean()
    return {
        str(m): {
            "run": (drawn == m).mean() / covered,
            "run_error": convergence((drawn == m).astype(float)).mcse / covered,
            "bridge": share,
            "bridge_error": error,
            "rhat": rhat,
        }
        for m, share, error, rhat in zip(SIZES, shares, share_errors, rhats, strict=True)
    }


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "run": "P(m) in a run",
        "run_error": "Monte Carlo error",
        "bridge": "P(m) by bridge sampling",
        "bridge_error": "Monte Carlo error",
        "rhat": "R-hat at that m",
    }
    return table_of_cases("m", columns, figures)
