"""Finds which states can follow which, whatever the parameters. That decides if an outcome is defined."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import is_redrawn, solver_transitions
from parddc.support.arrays import first_true


def links(model: Model, into: np.ndarray | bool = True) -> sparse.csr_array:
    """Return the graph of the moves that available choices can make into the states of `into`.

    Where covariates are drawn afresh, a move passes through one of a few more nodes, which follow the states.
    """
    matrices = [g.left for g in model.given_transitions[0]] if is_redrawn(model) else model.transitions
    parts = (matrix.multiply(model.available[:, [d]]) for d, matrix in enumerate(matrices))
    graph = sparse.csr_array(sum(parts, sparse.csr_array(matrices[0].shape)))
    if is_redrawn(model):
        graph = sparse.csr_array(sparse.bmat([[None, graph], [model.given_transitions[0][0].right, None]]))
    can_enter = np.ones(graph.shape[0], bool)
    can_enter[: model.n_states] = into
    graph.data *= can_enter[graph.indices]
    graph.eliminate_zeros()
    # Older SciPy searches only graphs with 32-bit indices.
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return graph


def reached(graph: Any, sources: np.ndarray) -> np.ndarray:
    """Return a mask of the states that are among `sources` or can follow them."""
    if not sources.any():
        return sources
    steps = dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(steps[: len(sources)])


def leading_into(model: Model, states: np.ndarray) -> np.ndarray:
    """Return where an available choice can lead straight into these `states`."""
    chances = np.column_stack([matrix @ (1.0 * states) for matrix in solver_transitions(model)[0]])
    return ((chances > 0) & model.available).any(axis=1)


def closed_sets(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's communicating class, and the classes that cannot be left."""
    count, group = connected_components(graph, connection="strong")
    source, target = graph.nonzero()
    leaves_class = group[source] != group[target]
    return group, np.setdiff1d(np.arange(count), group[source[leaves_class]])


def counting_states(
    model: Model, counted: np.ndarray, start: np.ndarray, until: np.ndarray, discount: float
) -> np.ndarray:
    """Return a mask of the states on which a sum over time must be solved for.

    They can be reached from `start`, and can lead to a `counted` state, without entering `until`. All three
    are masks. Without a discount, a sum that could go on for ever is refused.
    """
    graph = links(model, ~until)
    live = reached(graph, start) & reached(graph.T, counted) & ~until
    if discount == 1 and (state := first_true(live & ~reached(links(model).T, ~live))):
        raise InputError(
            f"the count is infinite, since {model.state_label(*state)} can be reached from start but never "
            "leads to a state of until. Add states to until, or give periods."
        )
    return live


def _no_one_long_run(model: Model, group: np.ndarray, closed: np.ndarray) -> InputError:
    """Return the error for a model with several closed sets, which names a state of each of two."""
    first, second = (model.state_label(int(np.argmax(group == g))) for g in closed[:2])
    return InputError(
        f"the long run depends on where units begin, since {first} and {second} never lead to each "
        'other. Give start, with weights if there are several, or start = "first" for the sample\'s units.'
    )


def recurrent_states(model: Model, within: np.ndarray, kinds: np.ndarray) -> dict[int, int]:
    """Return, by hidden type, a state of the type's one closed set that has states of the mask `within`.

    `kinds` has each state's type. A type with no such set is left out, and one with several is refused.
    """
    group, closed = closed_sets(links(model))
    group, found = group[: model.n_states], {}
    for kind in np.unique(kinds).tolist():
        own = np.intersect1d(closed, group[within & (kinds == kind)])
        if len(own) > 1:
            raise _no_one_long_run(model, group, own)
        if len(own):
            found[kind] = int(np.argmax(group == own[0]))
    return found


def long_runs(model: Model, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the closed sets of states that units end in, if they begin with the masses `start`.

    Return three arrays: each state's own set, or -1 if it is in none of them; for each state with mass, the
    set in which it ends; and each set's mass. `start` may be None if there is only one closed set. A start
    that can end in either of two sets is refused.
    """
    graph, states = links(model), slice(model.n_states)
    group, closed = closed_sets(graph)
    if len(closed) == 1:
        return np.where(group[states] == closed[0], 0, -1), np.zeros_like(group[states]), np.ones(1)
    if start is None:
        raise _no_one_long_run(model, group, closed)
    ends = np.flatnonzero(np.isin(group, closed))
    _, _, nearest_end = dijkstra(
        graph.T, indices=ends, unweighted=True, min_only=True, return_predecessors=True
    )
    nearest = group[nearest_end]
    # A state that can reach two closed sets can reach a fork: a move between states nearest to unlike sets.
    source, target = graph.nonzero()
    forks = np.isin(np.arange(len(group)), source[nearest[source] != nearest[target]])
    if state := first_true(reached(graph.T, forks)[states] & (start > 0)):
        raise InputError(
            f"from {model.state_label(*state)} a unit can end in either of two closed sets of states, so "
            "it has no one long run. Use an expected count over a number of periods."
        )
    weights = np.bincount(nearest[states], start, minlength=group.max() + 1)
    numbers = np.where(weights > 0, np.cumsum(weights > 0) - 1, -1)
    return numbers[group[states]], numbers[nearest[states]], weights[weights > 0]
