"""Turns the ways in which outcomes and counterfactuals name choices, states and periods into indices.

A table is a dictionary of values by state variable. It may name a value between the points of a grid, or
leave out a hidden type or the iid covariates. It then stands for a distribution over states, which is called
a place.
"""

import math
from collections.abc import Mapping
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np

from parddc.errors import InputError
from parddc.model.labels import matching
from parddc.model.model import Model
from parddc.model.states.continuous import covariates_of, fresh_of, grid_states, grids_of, observed_points
from parddc.model.states.grid import Grid, located, nodes
from parddc.support.checks import as_list, is_number, is_whole, number, whole_number
from parddc.support.words import suggest

_ROUNDING = 1e-12  # of a mean of numbers near one


def select_period(model: Model, period: Any) -> int:
    """Return a checked period of a finite horizon."""
    if model.horizon is None:
        raise InputError("the horizon is infinite, so all periods are alike. Leave the period out.")
    return whole_number(period, "a period", 0, model.horizon - 1)


def select_choices(model: Model, choices: Any) -> np.ndarray:
    """Return the distinct indices of one choice or of a list of them, given by number or label."""
    indices = [model.choice_index(choice) for choice in as_list(choices)]
    if not indices:
        raise InputError("the list of choices is empty. Name at least one.")
    return np.unique(indices)


def select_players(model: Model, players: Any) -> list[int]:
    """Return the positions of one player of a game or of a list of them, by name. None stands for all."""
    if players is None:
        return list(range(len(model.players)))
    if not model.players:
        raise InputError("players is for a game, but this model has one agent. Leave it out.")
    if not (names := as_list(players)):
        raise InputError("the list of players is empty. Name at least one, or leave it out for all.")
    if unknown := [name for name in names if name not in model.players]:
        raise InputError(f"players: there is no player {unknown[0]!r}. {suggest(unknown[0], model.players)}")
    return sorted({model.players.index(name) for name in names})


def _matching(model: Model, wanted: Mapping) -> list[int]:
    """Return the grid's states that have the `wanted` value, or one of the values, of each variable."""
    states = grid_states(model.states)
    match = np.ones(model.n_states - observed_points(model.states), dtype=bool)
    for variable, values in wanted.items():
        found = [matching(states, {variable: value}) for value in as_list(values)]
        match &= np.any(found, axis=0)
    if not match.any():
        raise InputError(f"no state has all of {dict(wanted)}. Give values that occur together.")
    return np.flatnonzero(match).tolist()


def _items(model: Model, states: Any) -> list[Any]:
    """Return `states` as a list of tables and checked numbers. Observed points are never among them."""
    items, size = as_list(states), model.n_states - observed_points(model.states)
    masked = bool(items) and all(isinstance(item, bool) for item in items)
    # On a finer grid than the user's, only state 0 has kept its number.
    if getattr(model.states, "renumbered", False) and (masked or any(is_whole(x) and x for x in items)):
        raise InputError("a state's number, or a mask, holds for one grid only. Name states by their values.")
    if masked and len(items) == size:
        items = np.flatnonzero(items).tolist()
    elif masked and grids_of(model.states):
        raise InputError(f"a mask must cover the grid's {size:,} states, but it has {len(items):,} values.")
    if not items:
        raise InputError("the list of states is empty. Name at least one.")
    for item in items:
        if not (isinstance(item, Mapping) or is_whole(item)):
            raise InputError(
                f"{item!r} is not a state. Give its number, or a table with {', '.join(model.states)}."
            )
    return [x if isinstance(x, Mapping) else whole_number(x, "a state", 0, size - 1) for x in items]


def select_states(model: Model, states: Any) -> np.ndarray:
    """Return the indices of some states, in the order given.

    `states` is an index, a table of values of some state variables, a list of either, or a boolean mask.
    """
    indices: list[int] = []
    for item in _items(model, states):
        if not isinstance(item, Mapping):
            indices.append(item)
        elif names := [name for name in item if name in grids_of(model.states)]:
            raise InputError(
                f"{names[0]} is continuous, so single values of it make no set of states. Use a keyword of "
                "the model's function, a discrete variable, or a mask of the grid's states."
            )
        else:
            indices += _matching(model, item)
    return np.array(indices)


class Places(NamedTuple):
    """Holds distributions over states. Entry e gives place `place[e]` the weight `share[e]` on `state[e]`.

    A place between the points of a grid has several. `columns` has the exact values of each place.
    """

    place: np.ndarray
    state: np.ndarray
    share: np.ndarray
    columns: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return int(self.place.max()) + 1

    def mixed(self, model: Model) -> np.ndarray:
        """Return which places leave the hidden type open. They have each type's states, equally weighted."""
        assert model.types
        kinds = model.types.kind[self.state]
        has_first_type = np.bincount(self.place, kinds == 0) > 0
        has_later_type = np.bincount(self.place, kinds > 0) > 0
        return has_first_type & has_later_type


def _possible(model: Model, states: list[int], period: int | None) -> np.ndarray:
    """Return those of `states` that are possible in a period, and refuse them if none is."""
    found = np.array(states)
    if model.possible is None or period is None:
        return found
    if not (kept := model.possible[period, found]).any():
        raise InputError(
            f"{model.state_label(states[0])} is impossible in period {period}. Name a state such as "
            f"{model.state_label(int(model.possible[period].argmax()))}."
        )
    return found[kept]


def _numbered(model: Model, numbers: list[int], period: int | None) -> Places:
    """Return one place for each of these states, and refuse any that is impossible in the period."""
    states = np.array(numbers)
    if model.possible is not None and period is not None:
        _possible(model, [numbers[model.possible[period, states].argmin()]], period)
    columns = {name: values[states] for name, values in model.states.items()}
    return Places(np.arange(len(states)), states, np.ones(len(states)), columns)


def _sides(table: Mapping, name: str, grid: Grid) -> list[tuple[float, float]]:
    """Return the one or two points of a grid around a table's value, with their interpolation weights."""
    value: Any = table.get(name)
    if not (is_number(value) and grid.low <= value <= grid.high):
        raise InputError(
            f"{dict(table)} needs one number from {grid.low:g} to {grid.high:g} for {name}, which is "
            "continuous. For several, list a table for each."
        )
    below, part = divmod(float(located(grid, np.array(value))), 1)
    return [(nodes(grid)[int(below) + i], share) for i, share in enumerate((1 - part, part)) if share]


def named_type(model: Model, start: Any, weights: Any) -> int | None:
    """Return the hidden type whose long run is meant, if `start` names a type and nothing else."""
    types = model.types
    if not (types and isinstance(start, Mapping) and list(start) == [types.name]):
        return None
    if model.horizon or weights is not None or len(as_list(start[types.name])) > 1:
        return None
    return int(types.kind[_matching(model, start)[0]])


def _by_values(model: Model, items: list[Any]) -> list[Any]:
    """Return the items as tables of values, which a model with hidden types needs.

    The only number allowed is state 0, the usual start. Its table leaves out the type.
    """
    assert model.types
    if any(item and not isinstance(item, Mapping) for item in items):
        raise InputError(
            f"a state's number, or a mask, does not say whether {model.hidden} is to be averaged over. Name "
            f"states by their values, with {model.hidden} only to ask about one type."
        )
    first = {name: model.states[name].item(0) for name in model.types.seen}
    return [item if isinstance(item, Mapping) else first for item in items]


def _before_fresh_draws(model: Model, table: Mapping, period: int | None) -> Places:
    """Return the places of a table that names no iid covariate. Each is spread over their law."""
    covariates = covariates_of(model.states)
    assert covariates
    drawn = np.flatnonzero(covariates.chances)
    first = _named(model, {**table, **{name: x.item(0) for name, x in covariates.fresh.items()}}, period)
    # The fresh covariates change fastest among the states, in the order of their chances.
    states, shares = first.state[:, None] + drawn, first.share[:, None] * covariates.chances[drawn]
    return Places(np.repeat(first.place, len(drawn)), states.ravel(), shares.ravel(), first.columns)


def _named(model: Model, table: Mapping, period: int | None) -> Places:
    """Return the places that a table matches in `period`.

    Each is spread evenly over the hidden types if the table names none, over the law of the iid covariates if
    it names none of those, and over the neighbouring points of the grids by linear interpolation.
    """
    if (types := model.types) and types.name not in table:
        one, count = _named(model, {**table, types.name: types.values.item(0)}, period), len(types.values)
        place, share = np.repeat(one.place, count), np.repeat(one.share / count, count)
        return Places(place, types.twins[one.state].ravel(), share, one.columns)
    if (fresh := fresh_of(model.states)) and not fresh.keys() & table.keys():
        return _before_fresh_draws(model, table, period)
    grids, corners, shares = grids_of(model.states), [], []
    for corner in product(*(_sides(table, name, grid) for name, grid in grids.items())):
        values = {name: value for name, (value, _) in zip(grids, corner, strict=True)}
        corners.append(_possible(model, _matching(model, {**table, **values}), period))
        shares.append(math.prod((share for _, share in corner), start=1.0))
    size = len(corners[0])
    columns = {name: values[corners[0]] for name, values in model.states.items()}
    for name in columns.keys() - grids.keys():
        if not all(np.array_equal(model.states[name][each], columns[name]) for each in corners):
            raise InputError(f"`where` leaves out a point of the grid next to {dict(table)}.")
    columns |= {name: np.full(size, float(table[name])) for name in grids}
    return Places(
        np.tile(np.arange(size), len(corners)), np.hstack(corners), np.repeat(shares, size), columns
    )


def select_places(model: Model, given: Any, period: int | None = 0) -> Places:
    """Return the places of states that are named as for `select_states`.

    Here a table matches only what is possible in `period`, and may give a continuous variable any value.
    """
    parts: list[Places] = []
    listed = _by_values(model, _items(model, given)) if model.types else _items(model, given)
    for named, group in groupby(listed, lambda item: isinstance(item, Mapping)):
        items = list(group)
        parts += [_named(model, x, period) for x in items] if named else [_numbered(model, items, period)]
    return _joined(parts)


def _joined(parts: list[Places]) -> Places:
    """Join several sets of places, and number them in order."""
    firsts = np.cumsum([0, *(part.size for part in parts[:-1])])
    return Places(
        np.hstack([first + part.place for first, part in zip(firsts, parts, strict=True)]),
        np.hstack([part.state for part in parts]),
        np.hstack([part.share for part in parts]),
        {name: np.hstack([part.columns[name] for part in parts]) for name in parts[0].columns},
    )


def select_starts(model: Model, start: Any) -> tuple[Places, np.ndarray]:
    """Return the places where units begin, and the period of each: that of its table, or else 0."""
    items = as_list(start)
    if not any(isinstance(item, Mapping) and "period" in item for item in items):
        places = select_places(model, start)
        return places, np.zeros(places.size, int)
    parts, periods = [], []
    for item in items:
        period = 0
        if isinstance(item, Mapping) and "period" in item:
            period = select_period(model, item["period"])
            item = {name: value for name, value in item.items() if name != "period"}
        parts.append(select_places(model, item, period))
        periods += [period] * parts[-1].size
    return _joined(parts), np.array(periods)


def never_changes(model: Model, name: str) -> bool:
    """Return whether every move keeps the value of a state variable."""
    codes = np.unique(model.states[name], return_inverse=True)[1]
    # Each value gets a random number. Almost surely, only a row that keeps the value keeps the mean of those.
    probes = np.random.default_rng(0).uniform(1, 2, codes.max() + 1)[codes]
    matrices = (matrix for period in model.given_transitions for matrix in period)
    return all(
        (abs(matrix @ probes - probes * (matrix @ np.ones(len(probes)))) < _ROUNDING).all()
        for matrix in matrices
    )


def place_weights(places: Places, weights: Any) -> np.ndarray:
    """Return the probability of starting in each place."""
    if weights is None and places.size > 1:
        raise InputError(
            f"start matches {places.size} states. Name one state, or give weights, one for each of them."
        )
    shares = np.array([number(w, "a weight") for w in as_list(1 if weights is None else weights)])
    if len(shares) != places.size or (shares < 0).any() or not shares.any():
        raise InputError(
            f"weights must be {places.size} numbers, one for each state of start, "
            "none negative and not all zero."
        )
    return shares / shares.sum()


def start_distribution(model: Model, start: Any, weights: Any) -> np.ndarray:
    """Return the probability of starting in each state."""
    places = select_places(model, start)
    chances = place_weights(places, weights)[places.place] * places.share
    return np.bincount(places.state, chances, minlength=model.n_states)
