"""Observed choices, as the counts that the likelihood needs."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.io.moves import Moves
from parddc.io.schema import DataKeys, parse
from parddc.models.model import Model

log = logging.getLogger("parddc")


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """`counts` has the model's shape. A panel also gives counts by unit, and the moves between states."""

    counts: np.ndarray
    unit_counts: sparse.csr_array | None = None  # (units, counts.size)
    description: str = ""
    moves: Moves | None = None

    def __repr__(self) -> str:
        return f"<Data: {self.description}>"


def amount(value: float) -> str:
    """A count, which need not be whole."""
    return f"{value:,.0f}" if abs(value - round(value)) < 1e-9 * value or value > 1e4 else f"{value:,.5g}"


def describe_choices(model: Model, counts: np.ndarray) -> str:
    """How often each choice was made, and in how many states."""
    by_state = counts.reshape(-1, model.n_states, model.n_choices).sum(axis=0)
    each = ", ".join(f"{name}: {amount(n)}" for name, n in zip(model.choices, by_state.sum(0), strict=True))
    visited = np.count_nonzero(by_state.sum(axis=1))
    return f"{amount(counts.sum())} choices ({each}) in {visited:,} of {model.n_states:,} states"


def _is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns")


def load_data(model: Model, source: Any, keys: DataKeys) -> Data:
    """Read a file or DataFrame, and say what was read."""
    import pandas as pd

    from parddc.io.tables.panel import read_panel

    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser()
    elif not isinstance(source, pd.DataFrame):
        raise InputError(f"Data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    data = read_panel(model, source, keys)
    log.info("%s", data.description)
    return data


def read_data(model: Model, data: Any, **keys: Any) -> Data:
    """Read a panel or a table of counts from a path or a DataFrame.

    The keywords are the keys of a specification's `[data]` table, such as `id="bus"` or `first_state=1`.
    The result goes to `sample`, `fit_logit` and `estimate_transitions`. The first two refuse moves that
    their model cannot make, so the model given here may still lack its estimated transitions.
    """
    return load_data(model, data, parse(DataKeys, keys, "read_data"))


def as_data(model: Model, data: Any, **keys: Any) -> Data:
    """`data`, checked against `model`: an array of counts, a DataFrame, a path, or what `read_data` gave."""
    if _is_table(data):
        data = read_data(model, data, **keys)
    elif keys:
        raise InputError(f"{', '.join(keys)}: these keywords serve a DataFrame or a file, not counts.")
    if not isinstance(data, Data):
        counts = model.check_counts(data)
        return Data(counts, None, describe_choices(model, counts))
    model.check_counts(data.counts)
    if data.moves is not None:
        data.moves.refuse(model, data.moves.impossible(model), "which the model's transitions rule out")
    return data
