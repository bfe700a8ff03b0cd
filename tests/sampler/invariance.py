"""Exact draws from the posterior, and statistics whose means no valid move changes. See also `trials`.

A draw from the prior, with data simulated from it, is an exact draw from the posterior given those data.
A valid move keeps it one, so no function of draw and data changes its mean (Geweke, 2004). Each trial starts
afresh, which makes the changes independent and their z-scores exact, however slowly the move mixes.
With no data this checks that the move keeps the prior. Draws and probabilities here come from NumPy and the
batch solver, not from the sampler's kernels.
"""

import dataclasses
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri, softmax

from parddc.data.histories import Histories
from parddc.jit.lanes import padded
from parddc.jit.structs import indices
from parddc.likelihood.solver import Solver
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.model.parameters.kinds import Kind
from parddc.model.transitions.prior import TransitionPrior
from parddc.sampler.chain import likelihood_at
from parddc.sampler.prior import Prior
from parddc.sampler.replica import Replica
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from tests.sampler import measured

LIMIT = 4.5  # for a single statistic: one valid in 150,000 goes past it
FALSE_ALARMS = 1e-5  # of a check, over all its statistics
_POOL = 40_000  # prior draws from which tempered replicas are resampled


def small_target(
    choices=3, *, horizon=None, unknown=False, visits=5, more=0, family="gumbel", discount=0.9, smoothness=0.0
):
    """Four states, 2 + `more` free parameters, two-mode priors, and `visits` choices seen in each state."""
    generator = np.random.default_rng(choices)
    transitions = generator.dirichlet(np.full(4, 0.7), size=(choices, 4))
    features = generator.normal(size=(4, choices, 3 + more))
    available = np.ones((4, choices), dtype=bool)
    if choices > 2:
        available[0, 0] = available[1, 2] = False
    rows = np.repeat([0, 1], 4), np.repeat([2, 3], 4), np.tile(range(4), 2), range(8)
    unknown = TransitionPrior(np.tile([0.5, 1, 0.7, 0.4], 2), [0, 4, 8], *rows) if unknown else None
    model = Model(
        transitions, features, discount, available=available, horizon=horizon, transition_prior=unknown
    )
    prior = Prior(
        location=[[0.6, -0.5, 0.8], [0.4, 1.0, 1.2]],
        log_scale=[[0.7, 0.0, 0.6], [0.3, -2.0, 0.7]],
        log_common_scale=[[1, 0.1, 0.3]],
        concentration=3.0,
        m_rate=0.3,
        m_power=1.0,
        max_components=4,
        family=family,
        smoothness=smoothness,
        parameters={"theta1": [[1, 0.3, 0.6]], "theta2": [[0.5, -0.5, 0.4], [0.5, 0.4, 0.3]]}
        | {f"theta{3 + i}": [[1, 0, 0.2]] for i in range(more)},
    )
    ccp = Solver(model).solve_many(Draws.of([0.7, 0.3, 0.0] + [0.0] * more, None, choices)).ccp[0]
    return Target(model, visits * ccp, prior, {"theta0": 0.7})


PATHS = np.array([[0, 1, 2], [3, 2, 0]])  # the states of every history in `typed_target`


def typed_target(family="gumbel", units=6, types=2, horizon=None):
    """`small_target` with hidden types, whose shares depend on the first state, and an order of them.

    Its histories are all that can be seen along `PATHS`, so any data set is a choice of their weights.
    """
    plain, generator = small_target(2, family=family), np.random.default_rng(0)
    transitions = [np.kron(np.eye(types), matrix.toarray()) for matrix in plain.model.transitions]
    features = np.tile(plain.model.features, (types, 1, 1))
    features[..., 2] = generator.normal(0, 3, features.shape[:2])
    states = {"type": np.repeat(range(types), 4), "x": np.tile(range(4), types)}
    model = Model(transitions, features, 0.9, horizon=horizon, states=states, hidden="type", shares_by=["x"])
    choices = np.tile(list(product(range(2), repeat=3)), (len(PATHS), 1))
    unit, period = np.indices(choices.shape).reshape(2, -1)
    rows = unit, period * bool(horizon), np.repeat(PATHS, 8, axis=0).ravel(), choices.ravel(), period < 2
    # Unequal weights show where the likelihood has put each history.
    histories = Histories("type", *rows, units / 8 + np.arange(len(choices)) / 1000, {}, True)
    priors = {name: [[0.5, -0.6, 0.5], [0.5, 0.5, 0.7]] for name in model.types.odds}
    prior = dataclasses.replace(
        plain.prior, parameters=plain.prior.parameters | priors, order=[{"theta2": 1, "theta1": 0.5}]
    )
    return Target(model, histories.counts(model), prior, plain.fixed, histories)


def _history_chances(target, theta, ccp):
    """(draw, history), given its states."""
    rows, types = target.histories, len(target.model.types.values)
    ccp = ccp.reshape(len(ccp), -1, types, 4, 2)[:, rows.period, :, rows.state, rows.choice]
    by_type = ccp.reshape(-1, 3, len(theta), types).prod(axis=1)
    odds = np.pad(theta[:, 3:].reshape(len(theta), types - 1, 2), [(0, 0), (1, 0), (0, 0)])
    shares = softmax(odds[..., 0] + rows.state[::3, None, None] * odds[..., 1], axis=-1)
    return (by_type * shares).sum(axis=-1).T


def _bounded_prior(target, parameter):
    if parameter.name not in target.prior.parameters:
        return stats.uniform(parameter.low, parameter.high - parameter.low)
    ((_, mean, sd),) = target.prior.parameters[parameter.name]
    return stats.truncnorm((parameter.low - mean) / sd, (parameter.high - mean) / sd, mean, sd)


def _by_quantiles(target):
    """Return the sampled parameters whose coordinates are standard normal."""
    leaves = target.model.nonlinear.parameters if target.model.nonlinear else ()
    return [leaf for leaf in leaves if leaf.name in target.sampled(Kind.SD, Kind.BOUNDED)]


def _sampled(target):
    """The parameters in the order of their coordinates."""
    return [name for name in target.model.parameters if name not in target.fixed]


def tuned(target, *, only=None, chain=0, rung=0, **settings):
    """A replica past its warm-up. With `only`, a sweep is then one try of that kind of move."""
    replica = Replica(target, Settings(warmup=100, **settings), chain, rung)
    replica.advance(100)
    if only:
        replica.sweep.order = indices([replica.moves.index(replica.context[only])])
    return replica


def m_probabilities(prior):
    """P(m) for m = 1, 2, ..."""
    sizes = np.arange(1, prior.max_components + 1)
    return softmax(-prior.m_rate * sizes * np.log(sizes) ** prior.m_power)


def _normals(generator, rows, *shape):
    weights, means, sds = np.array(rows).T
    which = generator.choice(len(weights), size=shape, p=weights)
    return generator.normal(means[which], sds[which])


class Points:
    """Many states of a chain, in the sampler's coordinates."""

    def __init__(self, target, m, points, log_gammas):
        self.m, self.points, self.log_gammas = m, points, log_gammas
        head, model = 1 + len(_sampled(target)), target.model
        theta = target.theta(points[:, 1 : 1 + len(target.free)])
        theta[:, np.isin(model.parameters, _sampled(target))] = points[:, 1:head]
        for parameter in _by_quantiles(target):
            column = theta[:, model.parameters.index(parameter.name)]
            column[:] = _bounded_prior(target, parameter).ppf(ndtr(column))
        theta = target.standardisation.original(theta)
        parts = points[:, head:].reshape(len(m), -1, model.n_choices + 2 - target.family.unshocked)
        used = np.arange(parts.shape[1]) < m[:, None]
        self._parts = parts = np.where(used[..., None], parts, np.nan)
        log_weights = np.where(used, parts[..., 0], -np.inf)
        self._log_total = logsumexp(log_weights, axis=1)
        groups = [] if model.transition_prior is None else model.transition_prior.groups[1:-1]
        shares = [
            softmax(part, axis=1) if part.size else part for part in np.split(log_gammas, groups, axis=1)
        ]
        self.draws = Draws(
            target.family,
            theta,
            np.exp(parts[..., 0] - self._log_total[:, None]),
            parts[..., 2:],
            (1 - target.prior.smoothness) * np.exp(points[:, :1] + parts[..., 1]) + target.prior.least_scale,
            np.hstack(shares),
        )
        self.ccp = Solver(model).solve_many(self.draws).ccp.reshape(len(m), -1)
        if target.histories:
            self.ccp = _history_chances(target, theta, self.ccp)
        self.log_ccp = np.log(np.maximum(self.ccp, 1e-300))
        if target.measured:
            self.log_ccp = np.hstack([self.log_ccp, measured.coefficients_of_sums(theta)])

    @classmethod
    def from_prior(cls, target, n, generator, components=None):
        prior, model = target.prior, target.model
        most = components or prior.max_components
        m = np.full(n, components) if components else 1 + generator.choice(most, n, p=m_probabilities(prior))
        normals = prior.parameters | {parameter.name: [[1, 0, 1]] for parameter in _by_quantiles(target)}
        heads = [prior.log_common_scale, *(normals[name] for name in _sampled(target))]
        parts = [
            np.log(generator.gamma(prior.concentration / m[:, None, None], size=(n, most, 1))),
            _normals(generator, prior.log_scale, n, most, 1),
            _normals(generator, prior.location, n, most, model.n_choices - target.family.unshocked),
        ]
        columns = [
            *(_normals(generator, rows, n, 1) for rows in heads),
            np.concatenate(parts, 2).reshape(n, -1),
        ]
        for table in prior.order or ():  # on the head alone, which is independent of the rest
            weights = [0, *(table.get(name, 0) for name in _sampled(target))]
            many = np.hstack([_normals(generator, rows, 10 * n, 1) for rows in heads])
            columns[:-1] = [many[many @ weights >= 0][:n]]
        shapes = [] if model.transition_prior is None else model.transition_prior.concentration
        return cls(target, m, np.hstack(columns), np.log(generator.gamma(shapes, size=(n, len(shapes)))))

    def statistics(self, counts):
        """Functions of each state and its data that do not depend on the components' labels."""
        draws, parts = self.draws, self._parts
        loglik = (counts * self.log_ccp).sum(axis=1)
        log_scales, locations = parts[..., 1], parts[..., 2:]
        values = {
            "m": self.m,
            "m is 1": self.m == 1,
            "m is the cap": self.m == parts.shape[1],
            "loglik": loglik,
            "log total weight": self._log_total,
            "squared weights": np.nansum(draws.weights**2, axis=1),
            "log weights": np.nanmean(np.log(draws.weights), axis=1),
            "log scale": np.nanmean(log_scales, axis=1),
            "squared log scale": np.nanmean(log_scales**2, axis=1),
            "weighted log scale": np.nansum(draws.weights * log_scales, axis=1),
            "least log scale": np.nanmin(log_scales, axis=1),
            "location": np.nanmean(locations, axis=(1, 2)),
            "squared location": np.nanmean(locations**2, axis=(1, 2)),
            "weighted location": np.nansum(draws.weights * locations[..., 0], axis=1),
            "location times log scale": np.nanmean(locations[..., 0] * log_scales, axis=1),
        }
        for i in range(self.points.shape[1] - parts[0].size):
            values |= {f"head {i}": self.points[:, i], f"squared head {i}": self.points[:, i] ** 2}
        for i, p in enumerate(draws.transition_probabilities.T[::3]):
            values |= {f"transition {i}": p, f"squared transition {i}": p**2}
        return {name: np.asarray(value, dtype=float) for name, value in values.items()}


def _variables(replica, like):
    return replica.state[len(replica.state) - like.shape[1] :]


def _place(replica, model, points, row, counts):
    """Give the replica these counts, and put it at one of the points."""
    chain, m = replica.context.chain, int(points.m[row])
    cells = chain.problem.cells.counts.reshape(model.n_choices, -1, padded(model.n_states))
    cells[..., : model.n_states] = counts.reshape(-1, model.n_states, model.n_choices).transpose(2, 0, 1)
    chain.point[: points.points.shape[1]] = points.points[row]
    _variables(replica, points.log_gammas)[:] = points.log_gammas[row]
    for restore in getattr(chain, "restores", ()):
        restore()
    loglik = likelihood_at(chain, chain.point, m, False)
    assert abs(loglik - counts @ points.log_ccp[row]) < 1e-4 or loglik < -600
    chain.start[:] = chain.problem.relative
    replica.state[:2] = m, loglik


def simulated(target, truths, generator):
    """A data set for each draw, with as many choices in each state as the target's."""
    if target.histories:
        units, chances = int(target.histories.weights[:8].sum()), truths.ccp.reshape(-1, len(PATHS), 8)
        seen = generator.multinomial(units, chances / chances.sum(axis=-1, keepdims=True))
        return seen.reshape(len(chances), -1).astype(float)
    visits = np.rint(target.counts.sum(axis=-1)).astype(int)
    ccp = truths.ccp.reshape(-1, *target.model.shape)
    counts = generator.multinomial(visits, ccp / ccp.sum(-1, keepdims=True)).reshape(len(ccp), -1)
    sums = [measured.simulated_sums(truths.draws.theta, generator)] if target.measured else []
    return np.hstack([counts, *sums], dtype=float)


def z_scores(changes):
    """Of the means of independent changes. Those that are mere rounding are left out."""
    return {
        name: float(change.mean() / max(change.std(ddof=1), 1e-300) * len(change) ** 0.5)
        for name, change in changes.items()
        if not abs(change).max() < 1e-6
    }


def drift(target, replicas, step, *, trials, seed=0):
    """The z-score of each statistic's mean change over `step()`, which moves the replicas.

    The first replica is untempered. Any others start from a large pool of prior draws, resampled by their
    tempered likelihood.
    """
    generator, model = np.random.default_rng(seed), target.model
    truths = Points.from_prior(target, trials, generator)
    counts = simulated(target, truths, generator)
    starts = [truths]
    pool = Points.from_prior(target, _POOL, generator) if replicas[1:] else None
    for replica in replicas[1:]:
        masses = (np.exp(replica.inverse_temperature * (pool.log_ccp @ y)).cumsum() for y in counts)
        rows = [mass.searchsorted(generator.random() * mass[-1]) for mass in masses]
        starts.append(Points(target, pool.m[rows], pool.points[rows], pool.log_gammas[rows]))
    ends = [(start.m.copy(), start.points.copy(), start.log_gammas.copy()) for start in starts]
    for trial in range(trials):
        for replica, start in zip(replicas, starts, strict=True):
            _place(replica, model, start, trial, counts[trial])
        step()
        for replica, (m, points, log_gammas) in zip(replicas, ends, strict=True):
            chain = replica.context.chain
            m[trial], log_gammas[trial] = replica.m, _variables(replica, log_gammas)
            points[trial] = chain.point[: points.shape[1]]
    scores = {}
    for rung, (start, end) in enumerate(zip(starts, ends, strict=True)):
        moved = (start.points != end[1]).any(axis=1) | (start.log_gammas != end[2]).any(axis=1)
        assert moved.mean() > 0.3, f"rung {rung} moved in only {moved.mean():.0%} of the trials"
        before, after = start.statistics(counts), Points(target, *end).statistics(counts)
        scores |= z_scores({f"{name}, rung {rung}": after[name] - before[name] for name in before})
    return scores


def failures(scores):
    """The statistics that a valid move would not have shifted so far, by Bonferroni's bound."""
    limit = -ndtri(FALSE_ALARMS / 2 / len(scores))
    return {name: round(z, 1) for name, z in scores.items() if not abs(z) < limit}
