"""The parameters of a static model, and their features from the columns of its table."""

from collections.abc import Iterator

import numpy as np

from parddc.data.static.long_table import LongTable
from parddc.errors import InputError
from parddc.model.limits import check_size
from parddc.model.parts.cases import Recipe, Term
from parddc.support.words import quoted


def _terms_of(table: LongTable, name: str, levels: list[str] | None) -> Iterator[Term]:
    """Yield the terms of one attribute. Text has a dummy for each level but the first."""
    is_by_case = table.is_by_case(table.attribute(name, levels))
    is_generic = name in table.keys.columns("generic")
    if is_generic and is_by_case:
        raise InputError(
            f"generic: {quoted(name)} is the same for all alternatives of a case, so one coefficient on it "
            "changes no choice. List it under by_alternative."
        )
    if levels is not None and len(levels) < 2:
        raise InputError(f"The column {quoted(name)} is {quoted(levels[0])} throughout. Leave it out.")
    for level in [None] if levels is None else levels[1:]:
        stem = name if level is None else f"{name}_{level}"
        if is_generic:
            yield Term(stem, name, level)
            continue
        # What all alternatives share moves only their differences from the first.
        for choice in table.choices[1:] if is_by_case else table.choices:
            yield Term(f"{stem}_{choice}", name, level, choice)


def recipe_for(table: LongTable) -> Recipe:
    """Return the terms that the keys ask for: constants, generic attributes, and those by alternative."""
    keys = table.keys
    names = [*keys.columns("generic"), *keys.columns("by_alternative")]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{quoted(name)} is listed twice among generic and by_alternative. Remove one.")
        if name in (keys.choice, keys.alternative):
            raise InputError(
                f"{quoted(name)} holds the choices or alternatives, so it cannot be an attribute."
            )
    terms = [Term(f"asc_{choice}", alternative=choice) for choice in table.choices[1:] if keys.constants]
    levels = {name: found for name in names if (found := table.levels(name)) is not None}
    for name in names:
        terms += _terms_of(table, name, levels.get(name))
    if not terms:
        raise InputError("Without constants the model needs a column under generic or by_alternative.")
    return Recipe(keys.for_other_tables(), table.choices, tuple(terms), levels)


def arrays_of(table: LongTable, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """Return the features (case, alternative, term) and the mask (case, alternative) of what is available.

    A feature is NaN where the table does not give it.
    """
    shape = (len(table.first), len(recipe.choices))
    check_size(*shape, len(recipe.terms))
    cells = table.case * shape[1] + table.alternative

    def by_cell(values: np.ndarray, elsewhere: float | bool) -> np.ndarray:
        array = np.full(shape, elsewhere)
        array.ravel()[cells] = values
        return array

    features = np.zeros((len(recipe.terms), *shape))
    attributes: dict[str | None, np.ndarray] = {None: np.ones(shape)}
    for feature, (_, name, level, alternative) in zip(features, recipe.terms, strict=True):
        if name not in attributes:
            assert name is not None
            attributes[name] = by_cell(table.attribute(name, recipe.levels.get(name)), np.nan)
        values = attributes[name]
        if name is not None and level is not None:
            values = np.where(np.isnan(values), np.nan, values == recipe.levels[name].index(level))
        own = slice(None) if alternative is None else recipe.choices.index(alternative)
        feature[:, own] = values[:, own]
    return np.moveaxis(features, 0, -1), by_cell(table.is_open, False)
