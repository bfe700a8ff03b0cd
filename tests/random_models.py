"""Random models whose structure selects each linear solver, and their solutions in plain NumPy."""

import numpy as np

import parddc
from benchmarks.baselines.dense_numpy import DenseNumpy, bellman
from parddc.model.transitions.prior import TransitionPrior

# States, the next states of each state and choice, and how far away those may be.
STRUCTURES = {
    "acyclic": (37, 3, 4),
    "sparse LU": (37, 3, 4),
    "dense": (43, 43, 43),
    "dense, iterated": (131, 131, 131),
    "iterative": (203, 4, 203),
    "dense, by variable": (165, 165, 165),
    "iterative, by variable": (429, 429, 429),
}


def _by_variable(rng, structure, choices):
    """Three variables, of which the choice moves the first and the last."""
    sizes, kept = ((3, 5, 11), 1) if structure.startswith("dense") else ((3, 13, 11), 0.25)

    def chain(size):
        weights = rng.exponential(size=(size, size)) * (rng.random((size, size)) < kept)
        weights += np.roll(np.eye(size), 1, axis=1) + np.eye(size)
        return weights / weights.sum(axis=1, keepdims=True)

    shared = chain(sizes[1])
    return [np.kron(np.kron(chain(sizes[0]), shared), chain(sizes[2])) for _ in range(choices)]


def random_model(structure, seed=0, choices=3, discount=0.95, horizon=None, varying=False, terminal=None):
    """A fifth of the choices are unavailable, choice 0 among them. `varying` puts periods in every array."""
    rng = np.random.default_rng(seed)
    states, successors, reach = STRUCTURES[structure]
    periods = (horizon,) if varying else ()
    transitions = np.zeros((*periods, choices, states, states))
    for *index, state in np.ndindex(transitions.shape[:-1]):
        targets = (state + rng.permutation(reach)[:successors] - 1) % states
        if structure == "acyclic":  # stay, go on, or come back to one of two states
            targets = np.r_[state % 2, np.minimum(state + rng.integers(3, size=2), states - 1)]
        np.add.at(transitions, (*index, state, targets), rng.dirichlet(np.ones(successors)))
    if structure.endswith("by variable"):
        transitions[:] = _by_variable(rng, structure, choices)
    available = rng.random((*periods, states, choices)) < 0.8
    available[..., -1] |= ~available.any(axis=-1)
    available[..., 1, :], available[..., 2, :] = np.arange(choices) == 0, np.arange(choices) > 0
    if not varying:
        transitions[~available.T] = 0
    ends = {None: None, "values": rng.normal(size=states), "features": rng.normal(size=(states, 3))}
    features = rng.normal(size=(*periods, states, choices, 3))
    return parddc.Model(
        transitions, features, discount, available=available, horizon=horizon, terminal=ends[terminal]
    )


def repetitive_model(rng, horizon, discount):
    """Rows and features come from small pools, so states are often alike, and many cannot be reached."""
    n, choices = rng.integers(4, 40), rng.integers(2, 5)
    pool = np.zeros((rng.integers(1, n), n))
    for row in pool:
        first, length = rng.integers(n), rng.choice([1, 1, 2, 3, n])
        row[first : first + length] = rng.dirichlet(np.ones(len(row[first : first + length])))

    def shape(*axes):
        return (horizon, *axes) if horizon and rng.random() < 0.3 else axes

    def by_state(kinds, table):
        return table[..., rng.integers(kinds, size=n), :, :]

    features = by_state(3, rng.integers(-1, 2, shape(3, choices, 3)) * rng.normal(size=(choices, 3)))
    available = rng.random(shape(n, choices)) < rng.choice([0.6, 1])
    available[..., -1] |= ~available.any(axis=-1)
    terminals = [None, rng.integers(2, size=n), rng.integers(2, size=(n, 3)) * [0, 1, 1], np.ones((n, 3))]
    terminal = terminals[rng.integers(4)] if horizon else None
    transitions = pool[rng.integers(len(pool), size=shape(choices, n))]
    return parddc.Model(
        transitions, features, discount, available=available, horizon=horizon, terminal=terminal
    )


def with_unknown_increments(model):
    """After choice 1, every other state moves on by 0 to 3 states, up to the last, with unknown chances."""
    source, step = np.divmod(np.arange(4 * model.n_states), 4)
    source, step = source[source % 2 == 0], step[source % 2 == 0]
    target = np.minimum(source + step, model.n_states - 1)
    prior = TransitionPrior([1, 2, 3, 4], [0, 4], np.ones_like(source), source, target, step)
    return model.replace(transition_prior=prior)


def random_shocks(rng, model, m, narrowest=None):
    """m components, or the logit for 0. The first has the scale `narrowest`, if that is given."""
    if not m:
        return None
    scales = rng.lognormal(0, 0.4, m)
    scales[0] = narrowest or scales[0]
    return parddc.Mixture(rng.dirichlet(np.full(m, 4)), rng.normal(size=(m, model.n_choices - 1)), scales)


def random_counts(rng, model):
    """Real numbers, with many cells empty."""
    return rng.exponential(size=model.shape) * model.available * (rng.random(model.shape) < 0.6)


def parts(shocks):
    return shocks and (shocks.weights, shocks.locations, shocks.scales)


def numpy_solution(model, theta, shocks):
    """Emax and choice probabilities, by code that shares nothing with the kernels."""
    if model.horizon is None:
        oracle = DenseNumpy(model, np.zeros(model.shape))
        ccp = oracle.solve(theta, parts(shocks)).ccp
        return oracle.q, ccp
    emax, ccp = np.empty(model.shape[:-1]), np.empty(model.shape)
    later = model.terminal_values + model.terminal_features @ theta
    for t in reversed(range(model.horizon)):
        matrices = model.period_transitions[min(t, len(model.period_transitions) - 1)]
        values = model.features[t] @ theta + model.discount * np.column_stack([g @ later for g in matrices])
        emax[t], ccp[t] = bellman(values, model.available[t], parts(shocks))[:2]
        later = emax[t]
    return emax, ccp
