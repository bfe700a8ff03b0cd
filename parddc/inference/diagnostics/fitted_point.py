"""Lays out one fitted point beside the rows of the data, as the checks of fit read them.

With hidden types a row counts toward each type by that type's chance given its unit's whole history. A sum of
residuals is then the expectation of the sum that known types would give. So it still has mean zero, it varies
less, and the order of a unit's rows does not matter.
"""

from functools import cached_property

import numpy as np
from scipy.special import softmax

from parddc.data.any_rows import counted_rows
from parddc.data.histories import ROW_FIELDS, Histories
from parddc.data.observed import Data
from parddc.data.panel import Panel
from parddc.inference.robust.clusters import clusters_of
from parddc.likelihood.observations import observations_of
from parddc.model.model import Model

LEVEL = 0.01  # each check rejects a true model at most about so often


def are_whole(values: np.ndarray) -> bool:
    """Return whether these are whole numbers, but for rounding error."""
    return bool((np.abs(values - values.round()) <= 1e-9 * values).all())


def _panel_of_histories(histories: Histories) -> Panel:
    """Return the panel of a run folder that kept only histories.

    If the units' weights are whole numbers they are taken to count copies, and otherwise as survey weights.
    """
    weights, ones = histories.weights, np.ones(len(histories.weights))
    copies, scale = (weights, ones) if are_whole(weights) else (ones, weights)
    return Panel(
        **{name: getattr(histories, name) for name in ROW_FIELDS},
        weight=weights[histories.unit],
        cluster=np.arange(len(weights)),
        copies=copies,
        scale=scale,
        timed=histories.timed,
        has_ids=True,
        clustered_by="",
    )


def rows_of(data: Data) -> Panel:
    """Return the rows of any data, which are made up from histories or counts if there is no panel."""
    if data.panel:
        return data.panel
    return _panel_of_histories(data.histories) if data.histories else counted_rows(data)


class FittedPoint:
    """Holds the choice probabilities `ccp`, in the model's shape, and the `theta` that gave them.

    Attributes:
        panel: the rows of the data, which are made up from counts or histories if there is no panel.
        visited: the states that have rows, or with a finite horizon the periods and states, flattened.
        place: each row's position in `visited`.
        chances: (visited state, type, choice). A model without hidden types has one type.
    """

    def __init__(self, model: Model, data: Data, ccp: np.ndarray, theta: np.ndarray) -> None:
        self.model, self.data, self.ccp, self.theta = model, data, ccp, theta
        self.panel = rows_of(data)

        flat = self.panel.period * model.n_states + self.panel.state
        is_visited = np.bincount(flat) > 0
        self.visited = np.flatnonzero(is_visited)
        self.place = (np.cumsum(is_visited) - 1)[flat]
        periods, states = np.divmod(self.visited, model.n_states)
        twins = model.types.twins[states] if model.types else states[:, None]
        by_period = ccp.reshape(-1, model.n_states, model.n_choices)
        self.chances = np.nan_to_num(by_period[periods[:, None], twins])

    @cached_property
    def starts(self) -> np.ndarray:
        """Each unit's first row."""
        return np.flatnonzero(np.diff(self.panel.unit, prepend=-1))

    @cached_property
    def beliefs(self) -> np.ndarray:
        """The chance (unit, type) of each type, given the unit's whole history."""
        if not (self.data.histories and (typed := observations_of(self.model, self.data.observed).typed)):
            return np.ones((len(self.starts), 1))
        return softmax(typed.joint(self.ccp, self.theta), axis=1)

    @cached_property
    def repeats(self) -> np.ndarray:
        """How many separate choices each row counts for one copy of its unit.

        That is the row's count in a table of counts by unit. A weight that has fractions, or that never
        changes within a unit, cannot be told from the weight of a single choice.
        """
        panel = self.panel
        multiples = panel.weight / (panel.copies * panel.scale)[panel.unit]
        vary = (multiples.round() != multiples[self.starts].round()[panel.unit]).any()
        return multiples.round() if vary and are_whole(multiples) else np.ones(len(multiples))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The weight of one choice in each row, which is 1 without survey weights."""
        return self.panel.weight / (self.repeats * self.panel.copies[self.panel.unit])

    @cached_property
    def cluster_copies(self) -> np.ndarray:
        """How many independent clusters each one stands for. A shared cluster holds its units' copies."""
        return clusters_of(self.panel.cluster, self.panel.copies, self.panel.scale).copies
