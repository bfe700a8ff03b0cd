"""The keys that say how to read data, and how to estimate transitions from them."""

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from parddc.errors import InputError
from parddc.support.keys import Keys, Positive, parse


class ColumnNumber(str):
    """A column given by its number from 0, which is also its name in a table without a header."""


def _name(value: Any, as_text: ValidatorFunctionWrapHandler) -> str:
    """Validate a column's name. A whole number from 0 becomes a `ColumnNumber`."""
    return ColumnNumber(value) if type(value) is int and value >= 0 else as_text(value)


Name = Annotated[str, WrapValidator(_name)]
Origin = Annotated[int, Field(ge=0, le=1)]
CalendarStep = Literal["year", "quarter", "month", "week", "day"]
Reading = Literal["labels", "codes"]
_COLUMN_OR_NONE = "a column's name or number, or false for no such column"
_COLUMNS_OR_NONE = "a column's name or number, a list of them, or false for no such column"


class DataKeys(Keys):
    """How to read a table of observations: `[data]`, and the keywords of `read_data`."""

    id: Name | list[Name] | Literal[False] | None = Field(None, description=_COLUMNS_OR_NONE)
    period: Name | list[Name] | Literal[False] | None = Field(None, description=_COLUMNS_OR_NONE)
    state: Name | dict[str, Name] | None = Field(
        None, description="a column's name or number, or a table that gives a column for each state variable"
    )
    choice: Name | dict[str, Name] = Field(
        "choice", description="a column's name or number, or in a game a table that gives one for each player"
    )
    alternative: Name | Literal[False] | None = Field(None, description=_COLUMN_OR_NONE)
    count: Name | Literal[False] | None = Field(None, description=_COLUMN_OR_NONE)
    weight: Name | Literal[False] | None = Field(None, description=_COLUMN_OR_NONE)
    rescale_weights: bool | None = Field(None, description="true or false")
    cluster: Name | list[Name] | None = Field(
        None, description="a column's name or number, or a list of them"
    )

    sheet: str | None = Field(None, description="the name of a sheet, data frame or packed file, in quotes")
    header: bool | None = Field(None, description="true or false")
    encoding: str | None = Field(None, description='the name of an encoding, such as "cp1251"')
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')

    first_state: Origin | dict[str, Origin] | None = Field(
        None, description="0 or 1, or a table that gives 0 or 1 for state variables"
    )
    first_choice: Origin | None = Field(None, description="0 or 1")
    labels: dict[Name, dict[str | bool | float, str | float]] = Field(
        {}, description='a table for each column, such as { choice = { no = "keep", yes = "replace" } }'
    )
    read_as: Reading | dict[Name, Reading] | None = Field(
        None, description='"labels" or "codes", or a table that gives either for columns'
    )
    first_period: float | datetime.date | datetime.datetime | None = Field(
        None, description="a number, or a date without quotes"
    )
    period_step: Positive | CalendarStep | None = Field(
        None, description='a positive number, "year", "quarter", "month", "week" or "day"'
    )
    date_format: str | None = Field(None, description='a format such as "%d/%m/%Y"')

    missing: Literal["refuse", "drop"] = Field("refuse", description='"refuse" or "drop"')
    missing_values: list[str | float] | None = Field(None, description='a list such as ["NA", -99]')
    repeated: Literal["refuse", "drop", "keep"] = Field("refuse", description='"refuse", "drop" or "keep"')
    impossible_moves: Literal["refuse", "keep"] = Field("refuse", description='"refuse" or "keep"')


class TransitionKeys(Keys):
    """One law: a table `[transitions]`, and the keywords of `estimate_transitions`."""

    estimate: Literal["frequencies", "increments", "logit", "ar1"] = Field(
        description='"frequencies", "increments", "logit" or "ar1"'
    )
    variables: list[str] | None = Field(None, min_length=1, description="a list of state variables")
    given: list[str] | None = Field(None, description='a list of state variables, "choice" and "period"')
    after: list[str | int] | None = Field(None, min_length=1, description="a list of choices")
    reset: list[str | int] = Field([], description="a list of choices")
    steps: list[Annotated[int, Field(gt=-(10**9), lt=10**9)]] | None = Field(
        None, min_length=1, description="a list of whole numbers"
    )
    unvisited: Literal["refuse", "model", "prior"] = Field(
        "refuse", description='"refuse", "model" or "prior"'
    )
    sample: bool = Field(False, description="true or false")
    concentration: Positive = Field(1.0, description="a positive number")
    support: Literal["model", "observed", "all"] = Field("model", description='"model", "observed" or "all"')


def parsed_laws(given: Any, place: str) -> list[TransitionKeys]:
    """Return the laws of one table, or of a list of them. In a list, frequencies are the default."""
    if not isinstance(given, list):
        return [parse(TransitionKeys, given, place)]
    if not given:
        raise InputError(f"{place}: the list of laws is empty. Give one for each variable to estimate.")
    tables = [{"estimate": "frequencies", **law} if isinstance(law, Mapping) else law for law in given]
    return [parse(TransitionKeys, law, f"{place}, law {number}") for number, law in enumerate(tables, 1)]
