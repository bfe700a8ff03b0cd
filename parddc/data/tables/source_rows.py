"""From the rows of a table to their `SourceRows`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from parddc.data.columns.periods import Periods
from parddc.data.keys import DataKeys
from parddc.data.rows import SourceRows
from parddc.data.sources.formats import Source
from parddc.data.tables.design import weighted_by_unit


def source_rows(
    rows: Mapping[str, np.ndarray],
    periods: Periods | None,
    source: Source,
    index: pd.Index,
    keys: DataKeys,
    is_long: bool,
) -> SourceRows:
    """Return where each choice with a weight stands in the table `source`, whose row labels are `index`.

    `rows` holds the fields of `_Rows` in `parddc/data/tables/panel.py`. `periods` are given if they order
    each unit's rows.
    """
    kept = weighted_by_unit(rows)
    time = None
    if periods:
        time = (periods.ticks / (periods.step or 1))[periods.column.codes[rows["position"][kept]]]
    if isinstance(source, pd.DataFrame):
        source = source.copy(deep=False)  # the user may go on to sort the table in place
    else:
        index = pd.RangeIndex(len(index))
    return SourceRows(rows["number"][kept], time, keys, source, index, is_long)
