"""Builds models of the shapes that strain a linear solver."""

from functools import reduce

import numpy as np
from scipy import sparse, special

import parddc


def _walk(levels: int, step: float) -> sparse.csr_array:
    """Return the law of a variable that moves one level up or down, and is drawn towards the middle."""
    up = step * np.linspace(1.5, 0.5, levels)
    down = up[::-1].copy()
    up[-1] = down[0] = 0
    return sparse.diags_array([down[1:], 1 - up - down, up[:-1]], offsets=[-1, 0, 1], format="csr")


def dense(states: int, discount: float = 0.99) -> parddc.Model:
    """Productivity is autoregressive on a fine grid, and investing raises its mean."""
    grid = np.linspace(-3, 3, states)
    means = 0.9 * grid[:, None] + np.array([-0.1, 0.1])[:, None, None]
    transitions = special.softmax(-0.5 * ((grid - means) / 0.4) ** 2, axis=2)
    features = np.zeros((states, 2, 3))
    features[:, 1, 0], features[:, :, 1], features[:, 1, 2] = 1, 0.3 * grid[:, None], -0.1 * grid**2
    return parddc.Model(transitions, features, discount)


def renewal(states: int, choices: int = 2, discount: float = 0.99) -> parddc.Model:
    """A machine wears by 0 to 2 states a period. The last choice replaces it; others repair it in part."""
    source, step = np.divmod(np.arange(3 * states), 3)
    starts = [np.maximum(source - d, 0) for d in range(choices - 1)] + [0]
    chances = np.array([0.39, 0.59, 0.02])[step]
    transitions = [
        sparse.csr_array((chances, (source, np.minimum(start + step, states - 1))), (states, states))
        for start in starts
    ]
    wear, effort = np.linspace(0, 1, states)[:, None], np.linspace(0, 1, choices)
    features = np.stack(np.broadcast_arrays(4 * effort, -wear * (1 - effort), -effort * np.sin(9 * wear)), 2)
    return parddc.Model(transitions, features, discount)


def product(variables: int, levels: int, discount: float = 0.99, coupled: bool = False) -> parddc.Model:
    """A firm enters and exits, and its profit is the sum of several state variables.

    They move independently, unless `coupled`: then all move faster when the firm is in and profit is high.
    """
    profit = reduce(np.add.outer, [np.linspace(-1, 1, levels)] * variables).ravel()
    slow, fast = (reduce(sparse.kron, [_walk(levels, step)] * variables) for step in (0.2, 0.3))
    share = special.expit(profit)[:, None]
    market = sparse.vstack([slow, slow.multiply(1 - share) + fast.multiply(share) if coupled else slow])
    transitions = [sparse.kron([[1 - d, d]], market, format="csr") for d in range(2)]
    features = np.zeros((2, len(profit), 2, 3))
    features[:, :, 1, 0], features[:, :, 1, 1], features[0, :, 1, 2] = 1, profit, -1
    return parddc.Model(transitions, features.reshape(-1, 2, 3), discount)


def fleet(mileages: int, prices: int, discount: float = 0.999) -> parddc.Model:
    """A machine wears as in `renewal`, while two prices wander. Iterative solvers find the drift hard."""
    machine, market = renewal(mileages), sparse.kron(_walk(prices, 0.2), _walk(prices, 0.1))
    cost = np.add.outer(*[np.linspace(0.4, 0.6, prices)] * 2).ravel()
    features = (machine.features[:, None] * cost[:, None, None]).reshape(-1, 2, 3)
    return parddc.Model(
        [sparse.kron(g, market, format="csr") for g in machine.transitions], features, discount
    )
