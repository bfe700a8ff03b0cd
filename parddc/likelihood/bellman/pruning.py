"""Finds the cells that a likelihood needs, when the horizon is finite or the model is static.

A state is needed in a period if it is observed there or can follow a needed one. Needed states of a period
share a cell if no parameter can tell them apart: they have the same available choices and features, and each
choice leads from both to each cell of the next period with the same probability.
"""

import numpy as np

from parddc.linear.matrices.equal_rows import equal_rows, probes
from parddc.linear.matrices.product_rows import ProductRows
from parddc.linear.matrices.shared_rows import SharedRows
from parddc.model.model import Model


def periods_that_look_ahead(model: Model) -> int:
    """Return the number of periods, from the first on, in which choices depend on what follows."""
    if not (model.horizon and model.discount):
        return 0
    has_terminal_value = model.terminal_values.any() or model.terminal_features.any()
    return model.horizon if has_terminal_value else model.horizon - 1


def _needed_states(
    model: Model, rows: SharedRows | ProductRows | None, observed: np.ndarray
) -> list[np.ndarray]:
    """Return each period's states that are observed, or that can follow a needed state of the last."""
    needed = [np.flatnonzero(observed[0])]
    for period, seen in enumerate(observed[1:]):
        if rows:
            taken = np.zeros(rows.matrix.shape[0])
            taken[rows.of(period, needed[-1])[model.available[period, needed[-1]].T]] = 1
            seen = seen | (taken @ rows.matrix > 0)
        needed.append(np.flatnonzero(seen))
    return needed


def every_cell(model: Model) -> np.ndarray:
    """Return the result of `needed_cells` for which every state has a cell of its own."""
    return np.tile(np.arange(model.n_states), (model.horizon or 1, 1))


def needed_cells(model: Model, rows: SharedRows | ProductRows | None, chosen: np.ndarray) -> np.ndarray:
    """Return the number of each (period, state)'s cell within its period, or -1 if it has none.

    `chosen` (period, state, choice) is what was observed. `rows` are None if no period looks ahead.
    """
    periods, n, _ = chosen.shape
    available = model.available.reshape(periods, n, -1)
    features, last = model.features.reshape(periods, n, -1), model.terminal_features
    if model.nonlinear:  # unlike expressions may have equal values here, if they underflow
        nodes = model.feature_nodes()
        features, last = np.dstack([features, nodes[0].reshape(periods, n, -1)]), np.hstack([last, nodes[1]])
    cells = np.full((periods, n), -1)
    # States are compared by the expectation of two random functions of the next period's cell. `later` has
    # each state's cell in that period, so the periods are taken from the last.
    probe = probes(n)
    later = equal_rows(np.column_stack([model.terminal_values, equal_rows(last)[1]]))[1]
    looking = periods_that_look_ahead(model)
    needed = _needed_states(model, rows, chosen.max(axis=-1))
    for period, states in reversed(list(enumerate(needed))):
        # Kernels skip a choice in a vector of cells where it is nowhere available, or nowhere seen.
        seen = chosen[period, states]
        states = states[np.lexsort([*seen.T, *available[period, states].T, ~seen.any(axis=1)])]
        traits = [available[period, states], equal_rows(features[period], states)[1][:, None]]
        if rows and period < looking:
            own = rows.of(period, states)
            distinct, places = np.unique(own, return_inverse=True)
            futures = (rows.matrix[distinct] @ probe[later])[places.reshape(own.shape)]
            traits += list(futures * traits[0].T[..., None])
        cells[period, states] = equal_rows(np.hstack(traits))[1]
        later = cells[period]
    return cells if (cells.max(axis=1) < n - 1).any() else every_cell(model)
