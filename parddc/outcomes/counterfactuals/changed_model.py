"""Builds a counterfactual's model: other keywords and arrays, closed choices, and changed payoffs."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.parts.nonlinear import names_of
from parddc.model.parts.possible import real_cells
from parddc.model.rebuilding import refused_keywords
from parddc.model.selection import select_choices, select_period, select_players, select_states
from parddc.model.transitions.merging import prior_where_unchanged
from parddc.outcomes.counterfactuals.counterfactual import KEYS, Counterfactual
from parddc.outcomes.declared import parameter_index
from parddc.support.checks import as_list, at, check_keys, number
from parddc.support.words import suggest

_NO_BUILDER = (
    " Keywords need the function that built the model: name it in [model], or in Python give the model "
    "from Model.from_function."
)
_CELL_KEYS = ("choices", "states", "periods", "players")


def _rebuilt(model: Model, keywords: dict[str, Any], discount: float | None) -> Model:
    """Return the model at other keywords and another discount, which its function may use elsewhere too."""
    accepted = inspect.signature(model.builder[0]).parameters if model.builder else {}
    if unknown := refused_keywords(accepted, keywords):
        hint = "" if model.builder else _NO_BUILDER
        known = dict.fromkeys([*KEYS, *accepted])
        raise InputError(f"unknown key {unknown[0]!r}. {suggest(unknown[0], known)}{hint}")
    if discount is not None and "discount" in accepted:
        keywords = {**keywords, "discount": discount}
    if keywords:
        model = model.rebuild(**keywords)
    if discount is None or discount == model.arguments()["discount"]:
        return model
    return model.replace(discount=discount)


def _cells(model: Model, tables: Any, key: str, *more: str) -> Iterator[tuple[np.ndarray, dict]]:
    """Yield (mask, table) for each of `tables`. The mask has the model's shape, and marks what it names.

    `key` is "payoffs" or "unavailable", for messages. A table may have the keys `more`, beside those that
    select choices, states, periods and players.
    """
    for table in [] if tables is None else as_list(tables):
        with at(key):
            check_keys(table, (*_CELL_KEYS, *more), required=["choices"])
            axes = [np.arange(size) for size in model.shape]
            axes[-1] = select_choices(model, table["choices"])
            if "states" in table:
                axes[-2] = select_states(model, table["states"])
            if "players" in table:
                axes[0] = np.array(select_players(model, table["players"]))
            if "periods" in table and model.horizon is None:
                raise InputError(
                    "the horizon is infinite, so all periods are alike. Leave the periods out, and give the "
                    "counterfactual after and lasts."
                )
            if "periods" in table:
                axes[0] = np.array([select_period(model, t) for t in as_list(table["periods"])], dtype=int)
        mask = np.zeros(model.shape, dtype=bool)
        mask[np.ix_(*axes)] = True
        if not (mask & real_cells(model.available, model.possible)).any():
            raise InputError(f"{key}: {table} names no available choice, so it would change nothing.")
        yield mask, table


def _with_payoffs(model: Model, tables: Any) -> Model:
    """Return the model with each table's payoffs, or one feature of them, scaled and then added to."""
    features = np.array(np.broadcast_to(model.arguments()["features"], model.features.shape))
    amounts = np.zeros(model.shape)
    for mask, table in _cells(model, tables, "payoffs", "add", "scale", "parameter"):
        if not table.keys() & {"add", "scale"}:
            raise InputError("payoffs: the key 'add' is missing. Add it, or 'scale'.")
        amount = number(table.get("add", 0), "payoffs: add")
        factor = number(table.get("scale", 1), "payoffs: scale")
        if "parameter" not in table:
            features[..., mask, :] *= factor
            amounts[mask] = factor * amounts[mask] + amount
            continue
        index = parameter_index(model, table["parameter"], "payoffs")
        real = mask & real_cells(model.available, model.possible)
        if "add" not in table and not model.features[..., real, index].any():
            raise InputError(
                f"payoffs: the feature of {table['parameter']} is zero wherever {dict(table)} applies, so "
                "scaling it would change nothing. Name the choices that have it."
            )
        features[..., mask, index] = factor * features[..., mask, index] + amount
    if not amounts.any():
        return model.replace(features=features)
    # The amounts become the feature of one more coefficient, which is known to be one.
    terminal = model.arguments()["terminal"]
    name = "added_payoff"
    while name in (*model.parameters, *model.outcomes):
        name += "_"
    return model.replace(
        features=np.concatenate(
            [features, np.broadcast_to(amounts, features.shape[:-1])[..., None]], axis=-1
        ),
        parameters=(*model.parameters, name),
        known={**model.known, name: 1.0},
        terminal=np.pad(terminal, ((0, 0), (0, 1))) if np.ndim(terminal) == 2 else terminal,
    )


def _check_comparable(model: Model, changed: Model) -> None:
    """Refuse a changed model that the baseline's draws and outcomes no longer fit."""
    same_states = model.states.keys() == changed.states.keys() and all(
        np.array_equal(values, changed.states[name]) for name, values in model.states.items()
    )
    gone = set(names_of(model.nonlinear)) - set(changed.parameters)  # such as a discount that is now stated
    # The states that are possible in period 0 must be the same too.
    first = [True if each.possible is None else each.possible[0] for each in (model, changed)]
    for part, same in (
        ("states", same_states and np.all(first[0] == first[1])),
        ("choices", model.choices == changed.choices),
        ("players", model.players == changed.players),
        ("hidden types", (model.hidden, model.shares_by) == (changed.hidden, changed.shares_by)),
        ("parameters", tuple(name for name in model.parameters if name not in gone) == changed.parameters),
        ("known coefficients", {n: x for n, x in model.known.items() if n not in gone} == changed.known),
    ):
        if not same:
            raise InputError(
                f"this changes the model's {part}, to which the draws and the outcomes refer. Keep them as "
                "they are, and use unavailable, shift, scale or set instead."
            )
    old, new = model.transition_prior, changed.transition_prior
    if new is not None and not (
        old is not None
        and np.array_equal(old.groups, new.groups)
        and np.array_equal(old.concentration, new.concentration)
    ):
        raise InputError("this changes the prior of unknown transitions, which needs a new run.")


def changed_model(model: Model, counterfactual: Counterfactual, keywords: dict[str, Any]) -> Model:
    """Return the model under a counterfactual, apart from any parameters that it sets, scales or shifts.

    `keywords` are for the function that built the model.
    """
    changed = _rebuilt(model, keywords, counterfactual.discount)
    if counterfactual.arrays:
        changed = changed.replace(**counterfactual.arrays)
    _check_comparable(model, changed)
    closed = [mask for mask, _ in _cells(changed, counterfactual.unavailable, "unavailable")]
    if closed:
        changed = changed.replace(available=changed.available & ~np.any(closed, axis=0))
    if counterfactual.payoffs is not None:
        changed = _with_payoffs(changed, counterfactual.payoffs)
    # Rows of transitions that the counterfactual leaves alone stay unknown if they were.
    prior = None if changed.transition_prior else prior_where_unchanged(model.joint, changed.joint)
    return changed.replace(transition_prior=prior) if prior else changed
