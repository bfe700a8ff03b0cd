"""Counterfactuals as users state them. `scenario.py` applies them to a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from parddc.errors import InputError
from parddc.models.selection import at, plain

if TYPE_CHECKING:
    from parddc.models.model import Model

ARRAYS = ("features", "transitions", "available", "terminal")
KEYS = ("shift", "scale", "set", "discount", "payoffs", "unavailable", "keywords", "file")


class Counterfactual:
    """A change to the agents' environment; their shocks keep the estimated distribution.

    `shift`, `scale` and `set` map parameter names to numbers in the reported normalisation. One list of
    numbers among them makes a curve. `payoffs` and `unavailable` are lists of tables that name `choices`,
    `states` and `periods`; a payoff's table says what to `add`, to the payoff itself or to the feature of
    a `parameter`. `discount`, `features`, `transitions`, `available` and `terminal` replace the model's own.
    Other keywords, and those in `keywords`, go to the function that built the model.
    """

    def __init__(
        self,
        *,
        shift: Mapping[str, Any] | None = None,
        scale: Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        discount: float | None = None,
        payoffs: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        unavailable: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        features: Any = None,
        transitions: Any = None,
        available: Any = None,
        terminal: Any = None,
        keywords: Mapping[str, Any] | None = None,
        **more_keywords: Any,
    ) -> None:
        given = {"shift": shift, "scale": scale, "set": set, "keywords": keywords}
        for key, table in given.items():
            if table is not None and not isinstance(table, Mapping):
                raise InputError(
                    f"{key} must be a table of names and values, not {table!r}. If {key} is a keyword of "
                    f"your model's function, write keywords = {{ {key} = ... }}."
                )
        self.parameters: dict[str, dict[str, Any]] = {
            key: plain(given[key] or {}) for key in ("set", "scale", "shift")
        }
        self.discount = discount
        self.payoffs = payoffs
        self.unavailable = unavailable
        arrays = zip(ARRAYS, (features, transitions, available, terminal), strict=True)
        self.arrays = {key: array for key, array in arrays if array is not None}
        self.keywords = {**(keywords or {}), **more_keywords}

    def to_table(self) -> dict[str, Any]:
        """What was stated, as a specification has it; arrays appear by name only."""
        table: dict[str, Any] = {**self.parameters, "payoffs": self.payoffs, "unavailable": self.unavailable}
        table = {key: value for key, value in table.items() if value}
        if self.discount is not None:
            table["discount"] = self.discount
        if self.keywords:
            table["keywords"] = self.keywords
        return plain(table | dict.fromkeys(self.arrays, "replaced"))

    def __repr__(self) -> str:
        return f"Counterfactual({', '.join(f'{key}={value!r}' for key, value in self.to_table().items())})"


def counterfactual_from_table(
    table: Any, model: Model | None, place: str, read_arrays: Callable[[str], Mapping[str, Any]] | None = None
) -> Counterfactual:
    """The counterfactual of a specification's table, checked by applying it to `model` if there is one.

    `read_arrays` gives the arrays in the file that the key `file` names.
    """
    from parddc.models.scenario import scenarios  # it needs Model, which is above this module

    with at(place):
        if isinstance(table, Counterfactual):
            counterfactual = table
        elif isinstance(table, Mapping) and all(isinstance(key, str) for key in table):
            table = dict(table)
            if "file" in table:
                file = table.pop("file")
                if read_arrays is None or not isinstance(file, str):
                    raise InputError("file must be a path in a specification. In Python, pass the arrays.")
                arrays = read_arrays(file)
                if not arrays or not set(arrays) <= set(ARRAYS):
                    raise InputError(
                        f"{file} must hold some of {', '.join(ARRAYS)} and nothing else, "
                        f"but it holds {', '.join(arrays) or 'none'}."
                    )
                table |= arrays
            counterfactual = Counterfactual(**table)
        else:
            raise InputError(f"a counterfactual is a table of changes, not {table!r}.")
        if model is not None:
            scenarios(model, counterfactual)
    return counterfactual
