"""A model's transitions, with an estimated law of discrete variables in place of its own.

`cells` is the estimate's `Pooling`. It gives each state a code `own` for the values of the estimated
variables, and a code `rest` for those of the others.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from parddc.data.first_stage import FirstStage
from parddc.errors import InputError
from parddc.first_stages.pooling import Pooling
from parddc.first_stages.records import grid_twins
from parddc.model.limits import check_entries
from parddc.model.model import Model
from parddc.model.transitions.matrices import runs
from parddc.support.arrays import first_true
from parddc.support.memory import require

_ENTRY_BYTES = 40  # five arrays of eight bytes


class _NextStates:
    """Joins next values of the estimated variables with those of the rest."""

    def __init__(self, cells: Pooling, grid_size: int) -> None:
        self._cells, self._width = cells, cells.rest.max() + 1
        self._numbers = pd.Index((cells.own * self._width + cells.rest)[:grid_size])

    def rows(
        self, choice: int, sources: np.ndarray, own: sparse.coo_array, rest: sparse.csr_array
    ) -> sparse.csr_array:
        """Return the transitions after `choice` from the states `sources`. All other rows are empty.

        `own` and `rest` have a row for each source, with the chances of each next code. The two move
        independently.
        """
        model, sizes = self._cells.model, np.diff(rest.indptr)[own.row]
        check_entries(entries := int(sizes.sum()))
        remedy = "Use fewer states, or state the law in the model"
        require(_ENTRY_BYTES * entries, f"Estimating {entries:,} transitions", remedy)
        mine, theirs = runs(rest.indptr[own.row], sizes)
        source, value, other = sources[own.row[mine]], own.col[mine].astype(np.int64), rest.indices[theirs]
        target = self._numbers.get_indexer(value * self._width + other)
        if e := first_true(target < 0):
            raise InputError(
                f"The estimated transitions lead from {model.state_label(source[e])} with choice "
                f"{model.choices[choice]!r} to {self._label(value[e], other[e])}, which is no state of the "
                "model. Use frequencies `given` the variables that rule this out, or add the state."
            )
        chances = rest.data[theirs] * own.data[mine]
        return sparse.csr_array((chances, (source, target)), shape=(model.n_states, model.n_states))

    def _label(self, own: np.ndarray, rest: np.ndarray) -> str:
        """Describe the combination of two codes that is no state, for a message."""
        cells = self._cells
        own_state, rest_state = (cells.own == own).argmax(), (cells.rest == rest).argmax()
        return ", ".join(
            f"{name}={values[own_state if name in cells.variables else rest_state]}"
            for name, values in cells.model.states.items()
        )


def following(cells: Pooling, stage: FirstStage) -> Model:
    """Return the model of `cells` in which the stage's variables follow it, wherever it has a law."""
    model, unshifted = cells.model, np.zeros(len(stage.law_of))
    twins, next_states = grid_twins(model, len(stage.value)), _NextStates(cells, len(stage.value))
    periods = []
    for period, real in enumerate(cells.real_in(max(len(model.period_transitions), len(stage.law)))):
        marginal = cells.marginal(period, cells.rest) if cells.rest.any() else None
        matrices = list(model.period_transitions[period % len(model.period_transitions)])
        for choice, laws in enumerate(stage.law[period % len(stage.law)][:, twins]):
            estimated = real[choice] & (laws >= 0)
            sources = np.flatnonzero(estimated)
            own = stage.chances(
                model, laws[sources], np.full_like(sources, choice), sources, unshifted
            ).tocoo()
            if marginal is None:  # the model may have no row of its own here
                rest = sparse.csr_array(np.ones((len(sources), 1)))
            else:
                rest = marginal[choice * model.n_states + sources]
            kept = sparse.diags_array((~estimated).astype(float)) @ matrices[choice]
            matrices[choice] = kept + next_states.rows(choice, sources, own, rest)
        periods.append(matrices)
    return model.replace(transitions=periods if len(periods) > 1 else periods[0])
