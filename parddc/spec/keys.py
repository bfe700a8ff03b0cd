"""Declares the keys of a specification's tables about the model and about simulation."""

from typing import Any, Literal

from pydantic import Field, InstanceOf

from parddc.model.symbolic.expressions import Parameter
from parddc.shocks.families import DEFAULT_FAMILY
from parddc.support.keys import Keys, Positive


class ModelFileKeys(Keys):
    """`[model]` with `file`. Values given here replace those in the file."""

    file: str = Field(description="a path")
    discount: float | InstanceOf[Parameter] | None = Field(
        None, description="a number, or a table such as { estimate = [0.5, 0.99] }"
    )
    horizon: int | None = Field(None, description="a whole number")
    parameters: list[str] | None = Field(None, description="a list of names")
    choices: list[str] | None = Field(None, description="a list of names")
    known: dict[str, float] | None = Field(None, description="a table such as { price = -1 }")
    hidden: str | None = Field(None, description="the name of a state variable, in quotes")
    shares_by: list[str] | None = Field(None, description="a list of state variables")
    arrays: dict[str, str] = Field({}, description='a table such as { transitions = "P" }')
    axes: dict[str, list[str]] = Field(
        {}, description='a table such as { transitions = ["state", "next_state", "choice"] }'
    )


class ShockKeys(Keys):
    """A mixture of one family."""

    family: str = Field(DEFAULT_FAMILY, description="the name of a family, in quotes")
    weights: list[float] = Field(description="a list of numbers, one a component")
    locations: list[list[float]] = Field(description="a list of rows of numbers, one row a component")
    scales: list[float] = Field(description="a list of numbers, one a component")


class _TrueValues(Keys):
    """Holds the keys that state true parameters and shocks."""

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
    near: Any = None
    like: Literal["data"] | bool | None = Field(None, description='"data"')
