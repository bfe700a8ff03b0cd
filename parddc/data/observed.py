"""Observed choices, as the counts that the likelihood needs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parddc.data.entries import TableRows, UnitIds
from parddc.data.histories import Histories, Observed, observed_of
from parddc.data.measured import Measured
from parddc.data.moves import ObservedMoves
from parddc.data.panel import Panel
from parddc.data.rows import SourceRows
from parddc.model.model import Model
from parddc.model.states.continuous import observed_points


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Observed choices, checked against a model. Those of a panel also keep its units and their moves.

    Attributes:
        counts: how often each choice was made in each state, in the model's shape. With hidden types each is
            divided evenly among them, and only the whole `Data` give a likelihood.
        description: what was read, in words.
        model: with continuous states, the model whose shape `counts` have: the one given, with a further
            state for each point that the data show. Likewise with covariates, and for a static model's table.
            Otherwise None.
    """

    counts: np.ndarray
    unit_counts: sparse.csr_array | None = None  # (units, counts.size)
    description: str = ""
    moves: ObservedMoves | None = None
    model: Model | None = None
    histories: Histories | None = None
    panel: Panel | None = None
    entries: UnitIds | TableRows | None = None  # `histories` have ids of their own
    rows: SourceRows | None = None
    measured: Measured | None = None

    @property
    def observed(self) -> Observed:
        """What the likelihood reads: the counts or the histories, with any measurements."""
        return observed_of(self.counts, self.histories, self.measured)

    def __repr__(self) -> str:
        return f"<Data: {self.description}>"


def amount(value: float) -> str:
    """Format a count, which need not be whole."""
    return f"{value:,.0f}" if abs(value - round(value)) < 1e-9 * value or value > 1e4 else f"{value:,.5g}"


def describe_choices(model: Model, counts: np.ndarray) -> str:
    """Say how often each choice was made, and in how many states."""
    by_state = counts.reshape(-1, model.n_states, model.n_choices).sum(axis=0)
    each = ", ".join(f"{name}: {amount(n)}" for name, n in zip(model.choices, by_state.sum(0), strict=True))
    visited = np.count_nonzero(by_state.sum(axis=1))
    where = f"in {visited:,} of {model.n_states:,} states"
    if observed := observed_points(model.states):
        where = f"at {visited:,} exact states, beside the grid's {model.n_states - observed:,}"
    return f"{amount(counts.sum())} choices ({each}) {where}"
