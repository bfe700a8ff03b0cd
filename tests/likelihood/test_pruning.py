"""The likelihood on the cells that it needs, against NumPy on all of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import parddc
from parddc.jit.lanes import padded
from parddc.likelihood.compiled import new_likelihood
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.shocks.logit import LOGIT
from tests.random_models import (
    numpy_solution,
    random_model,
    random_shocks,
    repetitive_model,
    with_unknown_increments,
)

SEEDS = st.integers(0, 2**32 - 1)


def few_counts(rng, model):
    visited = rng.random((*model.shape[:-1], 1)) < rng.choice([0.02, 0.2, 0.9])
    return rng.poisson(1, model.shape) * model.available * visited


def logit_mixture_ccp(model, theta, shocks):
    later, ccp = model.terminal_values + model.terminal_features @ theta, []
    periods = model.features.reshape(-1, *model.features.shape[-3:])
    for t in reversed(range(len(periods))):
        matrices = model.period_transitions[min(t, len(model.period_transitions) - 1)]
        values = periods[t] @ theta + model.discount * np.column_stack([g @ later for g in matrices])
        values[~model.available.reshape(periods.shape[:-1])[t]] = -np.inf
        z = (values + shocks.locations[:, None]) / shocks.scales[:, None, None]
        logs = logsumexp(z, axis=2)
        later = shocks.weights * shocks.scales @ logs
        ccp.insert(0, np.tensordot(shocks.weights, np.exp(z - logs[..., None]), 1))
    return np.reshape(ccp, model.shape)


def assert_agrees_with_numpy(rng, model, counts, shocks, known=None, **more):
    """In the log-likelihood, and in its slope along a random direction. `known` is the model for NumPy."""
    theta = rng.normal(0, 0.5, 3)
    found = Solver(model, counts, prune=True).gradient(theta, shocks, **more)
    point = [theta, *([shocks.weights, shocks.locations, shocks.scales] if shocks else [])]
    direction = [rng.normal(size=part.shape) for part in point]
    if shocks:
        direction[1] = shocks.weights * (direction[1] - shocks.weights @ direction[1])

    def loglik(step):
        moved, *mixture = (x + step * way for x, way in zip(point, direction, strict=True))
        if isinstance(shocks, parddc.LogitMixture):
            ccp = logit_mixture_ccp(known or model, moved, parddc.LogitMixture(*mixture))
        else:
            ccp = numpy_solution(known or model, moved, parddc.Mixture(*mixture) if shocks else None)[1]
        return counts[counts > 0] @ np.log(ccp[counts > 0])

    assert found.loglik == pytest.approx(loglik(0), rel=1e-10, abs=1e-10)
    slope = np.dot([loglik(1e-4 * i) for i in (-2, -1, 1, 2)], [1, -8, 8, -1]) / 12e-4
    along = sum(np.sum(part * way) for part, way in zip(found[1:], direction, strict=False))
    assert along == pytest.approx(slope, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("family", [None, "gumbel", "logit"])
@pytest.mark.parametrize(("horizon", "discount"), [(None, 0), (3, 0), (1, 0.9), (5, 0.9)])
@given(seed=SEEDS)
def test_dropping_and_sharing_cells_keep_the_likelihood_and_its_gradient(horizon, discount, family, seed):
    rng = np.random.default_rng(seed)
    model = repetitive_model(rng, horizon, discount)
    shocks = random_shocks(rng, model, 2 * bool(family), 1.5)
    if family == "logit":
        shocks = parddc.LogitMixture(shocks.weights, rng.normal(size=(2, model.n_choices)), shocks.scales)
    assert_agrees_with_numpy(rng, model, few_counts(rng, model), shocks)


@given(SEEDS)
def test_sampled_transitions_reach_rows_that_are_shared_or_dropped(seed):
    rng = np.random.default_rng(seed)
    model = repetitive_model(rng, 4, 0.9)
    model = with_unknown_increments(model.replace(transitions=model.transitions))
    chances = rng.dirichlet(np.ones(4))
    known = model.replace(
        transitions=model.transition_prior.fill(model.transitions, chances), transition_prior=None
    )
    counts, shocks = few_counts(rng, model), random_shocks(rng, model, 2, 1.5)
    assert_agrees_with_numpy(rng, model, counts, shocks, known, transition_probabilities=chances)


@pytest.mark.parametrize("structure", ["acyclic", "dense", "dense, by variable", "iterative, by variable"])
def test_every_form_of_transitions_can_be_pruned(structure):
    rng, model = np.random.default_rng(0), random_model(structure, horizon=4, terminal="features")
    counts = np.zeros(model.shape)
    counts[1, 3:6] = counts[2, 3:6] = model.available[0, 3:6]
    assert_agrees_with_numpy(rng, model, counts, random_shocks(rng, model, 2))


@given(SEEDS)
def test_the_states_kept_are_those_observed_and_those_that_can_follow(seed):
    rng = np.random.default_rng(seed)
    model = repetitive_model(rng, 5, 0.9)
    counts, theta = few_counts(rng, model), rng.normal(size=3)
    needed = counts.any(axis=-1) if counts.any() else np.ones(model.shape[:-1], bool)
    for t in range(4):
        for d, g in enumerate(model.period_transitions[min(t, len(model.period_transitions) - 1)]):
            needed[t + 1] |= g.toarray()[needed[t] & model.available[t, :, d]].any(axis=0)
    ccp = Solver(model, counts, prune=True).solve_many(Draws.of(theta, None, model.n_choices)).ccp[0]
    assert np.isnan(ccp[~needed]).all()
    assert ccp[needed] == pytest.approx(numpy_solution(model, theta, None)[1][needed], abs=1e-12)


def test_alike_states_share_a_cell_and_their_counts():
    features = np.random.default_rng(0).normal(size=(3, 2, 1))[np.arange(30) % 3]
    model = parddc.Model([np.eye(30), np.roll(np.eye(30), 1, axis=1)], features, 0.9, horizon=2)
    counts = new_likelihood(model, np.ones(model.shape), LOGIT, 0).cells.counts
    assert counts.reshape(2, 2, -1).tolist() == [[[10, 10, 10, 0, 0, 0, 0, 0]] * 2] * 2


@pytest.mark.parametrize("size", [0, 1])
def test_cells_keep_the_order_of_states_if_all_or_none_are_observed(size):
    model = random_model("acyclic", horizon=3)
    counts = size * np.random.default_rng(0).random(model.shape) * model.available
    cells = new_likelihood(model, counts, LOGIT, 0).cells
    by_period = cells.counts.reshape(3, 3, padded(model.n_states))
    assert np.array_equal(by_period[..., : model.n_states], counts.transpose(2, 0, 1))
    assert len(cells.observed) == 3 * padded(model.n_states) // 8


@pytest.mark.parametrize(("horizon", "discount"), [(None, 0), (4, 0.9)])
def test_a_failure_is_reported_and_leaves_no_trace(horizon, discount):
    rng, model = np.random.default_rng(0), random_model("dense", 0, 3, discount, horizon)
    counts, shocks = (
        model.available * (rng.random((*model.shape[:-1], 1)) < 0.3),
        random_shocks(rng, model, 2),
    )
    solver = Solver(model, counts, prune=True)
    before = solver.gradient(np.ones(3), shocks)
    with pytest.raises(parddc.SolveError):
        solver.gradient(np.full(3, 1.7e308), shocks)
    assert all(map(np.array_equal, solver.gradient(np.ones(3), shocks), before))
