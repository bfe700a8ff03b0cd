"""Turns a file, a DataFrame or an array into `Data` that are checked against a model."""

import logging
import os
from functools import singledispatch
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from parddc.data.aligning import aligned
from parddc.data.keys import DataKeys
from parddc.data.measured import check_measured
from parddc.data.moves import ObservedMoves
from parddc.data.observed import Data, describe_choices
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.support.keys import parse

log = logging.getLogger("parddc")

# The models against which some moves have been checked, since that can take longer than a likelihood
_allowing: WeakKeyDictionary[ObservedMoves, WeakSet[Model]] = WeakKeyDictionary()


def _is_table(source: object) -> bool:
    is_arrow = hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema")
    return isinstance(source, str | os.PathLike) or hasattr(type(source), "columns") or is_arrow


def load_data(model: Model, source: Any, keys: DataKeys) -> Data:
    """Read a file or DataFrame, and say what was read."""
    # These load pandas, which is slow.
    from parddc.data.sources.formats import as_source
    from parddc.data.static.reading import has_cases, read_cases
    from parddc.data.tables.panel import read_panel

    source = as_source(source)
    data = (read_cases if has_cases(model, source, keys) else read_panel)(model, source, keys)
    log.info("%s", data.description)
    return data


def read_data(model: Model, data: Any, **keys: Any) -> Data:
    """Read a panel or a table of counts, and log what was found. A doubt is an error that names its key.

    Args:
        model: the `Model` whose states and choices the table holds. Its transitions may be placeholders:
            `sample` and `fit_logit` check the moves against the model that they are given.
        data: a pandas, polars or Arrow table, or the path of a delimited text, Stata, Excel, Parquet,
            Feather, R, SPSS or SAS file, which may be compressed, or of a folder of Parquet files.
        **keys: those of a specification's `[data]` table. A column is given by name, or by number from 0.
            id: the column of units, a list of columns, or False for none; by default "id", if it exists.
            period: the column of periods or dates, a list such as ["year", "month"], or False; by default
                "period", if it exists.
            state: the column of state numbers, or a column for each state variable by name. By default the
                columns named as the variables, or else "state".
            choice: the column of choices, as labels or numbers; by default "choice". In a game each player
                has a column of its name, unless this gives another, as in {"sams": "sams_open"}.
            alternative: with one row an alternative, their column, and `choice` marks the chosen rows; or
                False. By default as the table shows.
            count: the column of how many choices a row is, or False; by default "count", if it exists.
            weight: the column of weights; by default none.
            rescale_weights: True for survey weights, which are divided by their mean. False for frequencies,
                which count copies of a unit. By default the likelihood takes them as frequencies, and so do
                robust intervals if they are whole numbers.
            cluster: the column, or a list of columns, whose groups of units robust intervals take as
                independent of each other. By default each unit is a cluster or, without ids, each row.
            sheet: a sheet, R's data frame, SAS's data set or an archive's file; by default the one that fits.
            header: whether the first row is a header, where columns go by number; by default as it shows.
            encoding: that of text with no byte-order mark; by default UTF-8, or else Windows-1252.
            decimal: the decimal mark, "." or ","; by default as the column shows.
            first_state: the first state's number, 0 or 1, or one for each variable by name; by default 0.
            first_choice: the number of the first choice, 0 or 1; by default 0.
            labels: the model's names for a column's words or codes, as in {"choice": {"no": "keep"}}.
            read_as: "labels" or "codes", or either for each column by name, where both fit the model.
            first_period: with a horizon, the number or date that stands for period 0; by default 0.
            period_step: a period's length: a number, "year", "quarter", "month", "week" or "day". By default
                1, or as the dates show.
            date_format: as for `strptime`; by default any usual spelling.
            missing: "refuse" (the default) or "drop" rows that lack a value.
            missing_values: what marks one, besides an empty cell; by default ".", "NA" and the like.
            repeated: "refuse" (the default) or "keep" rows with the same id and period, or "drop" copies.
            impossible_moves: "refuse" (the default) or "keep" moves to which the model gives no chance.

    Returns:
        `Data`, with its `counts` and `description`, for `sample`, `fit_logit` and `estimate_transitions`.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"bin": [0, 1, 1], "action": ["keep", "keep", "replace"]})
        >>> parddc.read_data(parddc.rust(states=2), table, state="bin", choice="action").counts.tolist()
        [[1.0, 0.0], [1.0, 1.0]]
    """
    return load_data(model, data, parse(DataKeys, keys, "read_data"))


@singledispatch
def fitted_to(model: Model, counts: np.ndarray) -> Model:
    """Return the model with whatever its likelihood takes from the counts, as a game takes its anchor."""
    return model


def with_data(model: Model, data: Any, **keys: Any) -> tuple[Model, Data]:
    """Return the model and its checked `Data`, from counts, a table, a path or what `read_data` gave.

    A model that takes states from the data comes back with those of these data, and any other as it is.
    """
    if _is_table(data):
        data = read_data(model, data, **keys)
        model = data.model or model
    elif keys:
        raise InputError(f"{', '.join(keys)}: these keywords serve a DataFrame or a file, not counts.")
    if not isinstance(data, Data):
        check_measured(model, None)
        counts = model.check_counts(data)
        return fitted_to(model, counts), Data(counts, None, describe_choices(model, counts))
    model, data = aligned(model, data)
    if data.histories:
        data.histories.check(model, data.counts.shape)
    else:
        model.check_counts(data.counts)
    check_measured(model, data.measured)
    if data.moves is not None and model not in _allowing.setdefault(data.moves, WeakSet()):
        joint = model.joint
        data.moves.refuse(joint, data.moves.impossible(joint), "which the model's transitions rule out")
        _allowing[data.moves].add(model)
    return fitted_to(model, data.counts), data


def as_data(model: Model, data: Any, **keys: Any) -> Data:
    """Return the `Data` of `with_data`, and refuse any that would change the model."""
    extended, checked = with_data(model, data, **keys)
    if extended is not model:
        raise InputError(
            "With continuous states or covariates, give the model that has the data's states: after "
            "data = parddc.read_data(model, ...), pass data.model and data."
        )
    return checked
