"""Records where the sample's units were seen, for outcomes that average over them or carry them forward."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from parddc.data.histories import Histories, Observed
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.model.model import Model

# The parts of a sample: every observation, and each unit's first or last.
PARTS = ("data", "first", "last")


class Rows(NamedTuple):
    """Lists distinct pairs of a period and a state, with the share of the sample's weight on each."""

    period: np.ndarray
    state: np.ndarray
    weight: np.ndarray


def rows_of_part(unit: np.ndarray, part: str) -> np.ndarray:
    """Return the rows of a part, in a table that goes unit by unit and in order of time."""
    if part == "data":
        return np.arange(len(unit))
    changes = np.diff(unit) != 0
    return np.flatnonzero(np.r_[True, changes] if part == "first" else np.r_[changes, True])


def _pooled(model: Model, weights: np.ndarray) -> Rows:
    """Return the rows of weights that lie in a flat array over the model's periods and states."""
    if model.players:  # who share their market's state
        weights = np.bincount(np.arange(len(weights)) % model.n_states, weights)
    places = np.flatnonzero(weights)
    return Rows(*np.divmod(places, model.n_states), weights[places] / weights.sum())


def _check_order(data: Data, part: str) -> None:
    """Refuse data that do not say which observation is a unit's first or last."""
    if data.histories:
        is_ordered = data.histories.timed
    else:
        is_ordered = bool(data.panel and data.panel.has_ids and data.panel.timed)
    if not is_ordered:
        raise InputError(
            f'start = "{part}" needs a panel with columns of units and periods, which these data lack. Name '
            'them with id and period, or let every observation go on with start = "data".'
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """Holds the `rows` of some parts of the sample. With hidden types, whole `histories` replace them."""

    rows: dict[str, Rows]
    histories: Histories | None = None
    observed: Observed | None = None  # with hidden types, all that the likelihood is of

    @classmethod
    def with_types(cls, rows: dict[str, Rows], data: Data) -> Self:
        """Return these rows, with what the data say of any hidden types."""
        return cls(rows, data.histories, data.observed if data.histories else None)

    @classmethod
    def of(cls, model: Model, data: Data | None, parts: Collection[str]) -> Self:
        """Return these parts of data that have the model's shape."""
        if data is None or not data.counts.any():
            raise InputError(
                "it is over the sample, but there are no observations here. Ask for it with logit_summary or "
                "sample, which have the data, or name the states with start."
            )
        rows = {}
        for part in parts:
            if part != "data":
                _check_order(data, part)
            if data.histories:
                continue
            if part == "data":
                weights = data.counts.sum(axis=-1).ravel()
            else:
                assert data.panel
                own = rows_of_part(data.panel.unit, part)
                # Dividing by the number of choices turns an index of the counts into one of period and state.
                weights = np.bincount(data.panel.cells(model)[own] // model.n_choices, data.panel.weight[own])
            rows[part] = _pooled(model, weights)
        return cls.with_types(rows, data)
