"""The keys of a specification's tables, and the message for a key that is unknown or of the wrong kind.

A field's description completes the sentence "... must be".
"""

import datetime
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, SupportsInt, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from parddc.errors import InputError
from parddc.models.arrays import suggest
from parddc.models.selection import plain

Positive = Annotated[float, Field(gt=0)]
Origin = Annotated[int, Field(ge=0, le=1)]
CalendarStep = Literal["year", "quarter", "month", "week", "day"]
_COLUMN_OR_NONE = "a column's name, or false for no such column"


class Keys(BaseModel):
    """A table with a fixed set of keys. Text is never taken for a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)


class DataKeys(Keys):
    """How to read a table of observations: `[data]`, and the keywords of `read_data`."""

    id: str | list[str] | Literal[False] | None = Field(
        None, description="a column's name, a list of names, or false for no such column"
    )
    period: str | Literal[False] | None = Field(None, description=_COLUMN_OR_NONE)
    state: str | dict[str, str] | None = Field(
        None, description="a column's name, or a table that names a column for each state variable"
    )
    choice: str = Field("choice", description="a column's name")
    count: str | Literal[False] | None = Field(None, description=_COLUMN_OR_NONE)
    weight: str | Literal[False] | None = Field(None, description=_COLUMN_OR_NONE)
    rescale_weights: bool | None = Field(None, description="true or false")

    sheet: str | None = Field(None, description="a sheet's name, in quotes")
    encoding: str | None = Field(None, description='the name of an encoding, such as "cp1251"')
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')

    first_state: Origin | dict[str, Origin] | None = Field(
        None, description="0 or 1, or a table that gives 0 or 1 for state variables"
    )
    first_choice: Origin | None = Field(None, description="0 or 1")
    labels: dict[str, dict[str | float, str | float]] = Field(
        {}, description='a table for each column, such as { choice = { no = "keep", yes = "replace" } }'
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
    """`[transitions]`, and the keywords of `estimate_transitions`."""

    estimate: Literal["frequencies", "increments"] = Field(description='"frequencies" or "increments"')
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


class ModelFileKeys(Keys):
    """`[model]` with `file`. Values given here replace those in the file."""

    file: str = Field(description="a path")
    discount: float | None = Field(None, description="a number")
    horizon: int | None = Field(None, description="a whole number")
    parameters: list[str] | None = Field(None, description="a list of names")
    choices: list[str] | None = Field(None, description="a list of names")
    known: dict[str, float] | None = Field(None, description="a table such as { price = -1 }")
    arrays: dict[str, str] = Field({}, description='a table such as { transitions = "P" }')
    axes: dict[str, list[str]] = Field(
        {}, description='a table such as { transitions = ["state", "next_state", "choice"] }'
    )


class ShockKeys(Keys):
    """A mixture of Gumbel distributions."""

    weights: list[float] = Field(description="a list of numbers, one a component")
    locations: list[list[float]] = Field(description="a list of rows of numbers, one row a component")
    scales: list[float] = Field(description="a list of numbers, one a component")


class _TrueValues(Keys):
    theta: list[float] | dict[str, float] = Field(description="a list of numbers, or a table of them by name")
    shocks: dict[str, Any] | None = Field(None, description="a table of weights, locations and scales")


class PopulationKeys(_TrueValues):
    """`[data.population]`."""

    per_state: Positive = Field(description="a positive number")


class SimulateKeys(_TrueValues):
    """`[simulate]`."""

    units: int | None = Field(None, description="a whole number")
    periods: int | None = Field(None, description="a whole number")
    start: Any = None
    weights: list[float] | None = Field(None, description="a list of numbers, one for each state of start")
    seed: int | None = Field(None, description="a whole number")


K = TypeVar("K", bound=Keys)


def listing(names: Collection[object], most: int = 12) -> str:
    """The first few of `names`, quoted so that no control character reaches a terminal."""
    shown = [quoted(name) for name, _ in zip(names, range(most), strict=False)]
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def plural(n: SupportsInt, noun: str) -> str:
    """A number of things, in words."""
    return f"{int(n):,} {noun}{'s' * (int(n) != 1)}"


def quoted(value: object) -> str:
    """A user's value, shortened, for a message."""
    text = repr(plain(value))
    return text if len(text) <= 80 else text[:77] + "..."


def check_keys(table: object, known: Collection[str], place: str) -> None:
    """Refuse anything but a table whose keys are all `known`."""
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table of keys, but it is {quoted(table)}.")
    for key in table:
        if key not in known:
            raise InputError(f"{place}: unknown key {quoted(key)}. {suggest(key, known)}")


def parse(keys: type[K], table: Any, place: str) -> K:
    """Check `table` against `keys`."""
    check_keys(table, keys.model_fields, place)
    try:
        return keys.model_validate(plain(table))
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        wanted = keys.model_fields[key].description
        if key not in table:
            raise InputError(f"{place} needs the key {key}: {wanted}.") from None
        raise InputError(f"{place}: {key} must be {wanted}, but it is {quoted(table[key])}.") from None
