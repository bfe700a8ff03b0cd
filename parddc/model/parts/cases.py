"""The states of a static model that was made from a table, and how its features came from the columns.

Each case of the table is one state. Its variables are the columns that name the case, and all others that
have one value in each case.
"""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from parddc.model.parts.cell_arrays import CellArrays
from parddc.model.states.continuous import AnnotatedStates


class Term(NamedTuple):
    """Says how the feature of one parameter comes from the table.

    It is the value of `column`, or 1 if there is none. With a `level` it is whether the column has that text.
    With an `alternative` it is zero for all others.
    """

    parameter: str
    column: str | None = None
    level: str | None = None
    alternative: str | None = None


@dataclass(frozen=True)
class Recipe:
    """Holds, as plain data, all that is needed to turn other rows into a model with the same parameters."""

    keys: dict[str, Any]  # which column has which role, as `parddc.static` was told
    choices: tuple[str, ...]
    terms: tuple[Term, ...]
    levels: dict[str, list[str]]  # of each column of text. The first has no dummy.
    naming: tuple[str, ...] = ()  # the state variables that only tell cases apart
    checksum: int = 0  # of the features that the rows gave, by which a later change is noticed

    def to_table(self) -> dict[str, Any]:
        """Return the recipe as JSON can hold it."""
        return asdict(self)

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Recipe":
        """Read back the result of `to_table`."""
        sequences = {name: tuple(table[name]) for name in ("choices", "naming")}
        terms = tuple(Term(*term) for term in table["terms"])
        return cls(**{**table, **sequences, "terms": terms})


class CaseStates(AnnotatedStates):
    """Holds each variable's value in every case, with the `recipe` of the model."""

    def __init__(self, columns: Mapping[str, np.ndarray], recipe: Recipe) -> None:
        super().__init__(columns)
        self.recipe = recipe


def recipe_of(states: Mapping[str, np.ndarray]) -> Recipe | None:
    """Return how a model with these states was made from a table, if it was."""
    return states.recipe if isinstance(states, CaseStates) else None


def naming_variables(states: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """Return the variables that only tell cases apart, and so make no groups worth comparing."""
    return states.recipe.naming if isinstance(states, CaseStates) else ()


def checksum_of(features: np.ndarray, available: np.ndarray) -> int:
    """Return a number by which a model's features and available choices can be recognised."""
    return zlib.crc32(np.ascontiguousarray(features).data, zlib.crc32(np.ascontiguousarray(available).data))


def is_as_made(model: CellArrays) -> bool:
    """Return whether a model comes from a table, and still has its parameters, features and choices."""
    if (recipe := recipe_of(model.states)) is None:
        return False
    parameters = tuple(term.parameter for term in recipe.terms)
    if model.parameters != parameters or model.choices != recipe.choices:
        return False
    return checksum_of(model.features, model.available) == recipe.checksum
