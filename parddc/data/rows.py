"""Where each choice stands in the user's table, and the keys with which that table was read.

Predictions go back into the order of the table, and new rows are read as the fitted ones were.
"""

import datetime
import json
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from parddc.data.keys import ColumnNumber, DataKeys


class NewRowKeys(DataKeys):
    """The keys of rows that are to be predicted, and not fitted. Those need no values of a measurement."""


class InheritedKeys(NewRowKeys):
    """The keys that new rows take from a fitted table.

    That table has shown where its numbers begin, so a few new rows need not hold a 0.
    """


@dataclass(frozen=True, eq=False)
class SourceRows:
    """Says where each choice with a weight stands in the table, in the order of `Panel` or `TableRows`."""

    number: np.ndarray  # of its row in the table, from 0
    time: np.ndarray | None  # in periods from any origin, if the units are followed through time
    keys: DataKeys
    source: Any  # the DataFrame, Arrow table or path
    index: Any  # the pandas labels of all rows of the table
    is_long: bool  # whether the table has a row for each alternative, of which `number` has the chosen one

    def within(self, table: Any, positions: np.ndarray) -> Self:
        """Return the same choices in a long `table`. `positions` has the row that each one came from."""
        import pandas as pd

        is_frame = isinstance(table, pd.DataFrame)
        return replace(
            self,
            number=np.asarray(positions)[self.number],
            source=table.copy(deep=False) if is_frame else table,
            index=table.index if is_frame else pd.RangeIndex(int(np.max(positions)) + 1),
            is_long=True,
        )


def _tagged(value: Any) -> Any:
    """Return a key's value in JSON's types, with a tag on what JSON would confuse with text."""
    if isinstance(value, ColumnNumber):
        return int(value)
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, dict):
        return {"pairs": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    return [_tagged(item) for item in value] if isinstance(value, list) else value


def _untagged(tagged: dict[str, Any]) -> Any:
    """Read back one JSON object that `_tagged` wrote."""
    ((tag, value),) = tagged.items()
    readers: dict[str, Any] = {
        "pairs": dict,
        "date": datetime.date.fromisoformat,
        "datetime": datetime.datetime.fromisoformat,
    }
    return readers[tag](value)


def keys_as_json(keys: DataKeys) -> str:
    """Return the keys that the user gave, as text that `keys_from_json` reads."""
    given = {name: getattr(keys, name) for name in DataKeys.model_fields if name in keys.model_fields_set}
    return json.dumps(_tagged(given))


def keys_from_json(text: str) -> dict[str, Any]:
    """Return keywords for `read_data`."""
    return dict(json.loads(text, object_hook=_untagged))
