"""The Markov chain that choice probabilities induce on the states, with an infinite horizon.

Both classes hold working memory, so give each thread its own.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from parddc.core.batch import solve_policies
from parddc.core.plan import Plan
from parddc.core.structs import zeros
from parddc.models.compiled import times_entered, unknown_entries
from parddc.models.model import Model
from parddc.models.solver import probabilities_for, writable

# Occupancy under this discount is the long-run distribution to about 1e-13 times the chain's mixing time.
# A discount of 1 would meet a zero pivot whenever some choice probabilities round to zero.
_PATIENT = 1 - 1e-13


def _moves(model: Model) -> sparse.csr_array:
    """Non-zero where some available choice can lead from one state to another."""
    graph = sparse.csr_array((model.n_states, model.n_states))
    for choice, matrix in enumerate(model.transitions):
        graph = graph + sparse.diags_array(model.available[:, choice].astype(float)) @ matrix
    graph.eliminate_zeros()
    return graph


def _reaches(graph: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """Whether each state is among `goals` or can lead there."""
    if not goals.any():
        return goals
    return np.isfinite(csgraph.dijkstra(graph.T, indices=np.flatnonzero(goals), min_only=True))


class _Chain:
    def __init__(self, model: Model, plan: Plan) -> None:
        self._model, self._system = model, plan.system()
        width = self._system.transitions.width
        self._room = zeros(model.n_choices * width), zeros(width)

    def _solve(self, ccp: np.ndarray, given: np.ndarray | None, sides: np.ndarray, transposed: bool) -> None:
        if ccp.shape != (len(sides), *self._model.shape) or sides.shape[-1] != self._model.n_states:
            raise ValueError(f"arrays of shapes {ccp.shape} and {sides.shape} do not fit {self._model}")
        probabilities = probabilities_for(self._model, given, len(ccp))
        solve_policies(self._system, writable(ccp), probabilities, sides, transposed, *self._room)


class Totals(_Chain):
    """Expected sums of rewards, undiscounted, until a state of `until` is next entered."""

    def __init__(self, model: Model, until: np.ndarray) -> None:
        graph = _moves(model)
        onward = graph @ sparse.diags_array((~until).astype(float))
        onward.eliminate_zeros()
        trapped = ~_reaches(onward, graph @ until.astype(float) > 0)
        self._endless = _reaches(onward, trapped)
        used = (model.available & ~self._endless[:, None])[None]
        plan = Plan([model.transitions], used, 1.0, dropped=until, unknown=unknown_entries(model))
        super().__init__(model, plan)

    def __call__(
        self, ccp: np.ndarray, rewards: np.ndarray, transition_probabilities: np.ndarray | None = None
    ) -> np.ndarray:
        """Sums (draw, reward, state) of `rewards` of that shape; NaN where the end may never come."""
        sums = np.array(rewards, dtype=float, order="C")
        self._solve(ccp, transition_probabilities, sums, transposed=False)
        sums[..., self._endless] = np.nan
        return sums


class LongRun(_Chain):
    """The stationary distribution of the states."""

    def __init__(self, model: Model) -> None:
        graph = _moves(model).tocoo()
        count, group = csgraph.connected_components(graph, connection="strong")
        closed = np.setdiff1d(np.arange(count), group[graph.row[group[graph.row] != group[graph.col]]])
        self._unique = len(closed) == 1
        self._reference = int(np.where(group == closed[0], times_entered(model), -1).argmax())
        used, unknown = model.available[None], unknown_entries(model)
        plan = Plan([model.transitions], used, _PATIENT, reference=self._reference, unknown=unknown)
        super().__init__(model, plan)

    def __call__(self, ccp: np.ndarray, transition_probabilities: np.ndarray | None = None) -> np.ndarray:
        """The distribution (draw, state); NaN if the model has more than one."""
        shares = np.zeros((len(ccp), 1, self._model.n_states))
        shares[:, 0, self._reference] = 1.0
        self._solve(ccp, transition_probabilities, shares, transposed=True)
        return np.maximum(shares[:, 0], 0.0) if self._unique else np.full_like(shares[:, 0], np.nan)
