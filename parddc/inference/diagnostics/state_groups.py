"""Forms the groups of states in which choice frequencies are compared, and words a group's miss.

`rows` are flat indices of states, as period * n_states + state. In a game the player takes the period's
place.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from parddc.model.labels import describe
from parddc.model.model import Model
from parddc.model.parts.cases import naming_variables
from parddc.support.words import percent

MOST_GROUPS = 20  # of a numeric state variable; neighbouring values are pooled beyond this
MOST_FEATURES = 12  # that numbered states are pooled by; each takes time and a part of the level


class Groups(NamedTuple):
    """Holds each state's group, each group's label and, for a numeric variable, each group's mean of it."""

    number: np.ndarray
    labels: list[str]
    positions: np.ndarray | None = None


def _seen_variables(model: Model) -> dict[str, np.ndarray]:
    seen = {name: values for name, values in model.states.items() if name != model.hidden}
    return seen or {"state": np.zeros(model.n_states, int)}


def are_cases(model: Model, rows: np.ndarray) -> bool:
    """Return whether these states are a static model's cases, whose numbers only tell them apart.

    They are if the model was made from a table, or if they are many, only numbered, and never left.
    """
    if naming_variables(model.states):
        return True
    if list(model.states) != ["state"] or len(model.shape) > 2 or len(np.unique(rows)) <= MOST_GROUPS:
        return False
    return all(
        (matrix.diagonal() == 1)[is_open].all()
        for matrix, is_open in zip(model.transitions, model.available.T, strict=True)
    )


def varied_features(model: Model, rows: np.ndarray, choices: np.ndarray) -> dict[str, np.ndarray]:
    """Return the first few features of these choices that vary over these states, by their names in words."""
    states = np.unravel_index(rows, model.shape[:-1])

    def varied() -> Iterator[tuple[str, np.ndarray]]:
        for choice in choices:
            is_open = model.available[..., choice][states]
            for index, parameter in enumerate(model.parameters):
                feature = model.features[..., choice, index]  # in a game, first by the rivals' profile
                values = feature.reshape(-1, *model.shape[:-1])[0][states]
                if is_open.any() and np.ptp(values[is_open]) > 0:
                    yield f"feature {parameter} of {model.choices[choice]!r}", values

    return dict(islice(varied(), MOST_FEATURES))


def state_labels(model: Model, rows: np.ndarray) -> list[str]:
    """Return these states in words. With a finite horizon, `rows` number periods and states together."""
    seen = {name: model.states[name] for name in naming_variables(model.states)} or _seen_variables(model)
    periods, states = np.divmod(rows, model.n_states)
    labels = [describe(seen, state) for state in states]
    if model.horizon:
        return [f"period={period}, {label}" for period, label in zip(periods, labels, strict=True)]
    if model.players:
        return [f"player={model.players[own]}, {label}" for own, label in zip(periods, labels, strict=True)]
    return labels


def state_variables(model: Model, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the period and the observed variables that vary over these states, or all if none does.

    What only numbers a static model's cases is left out.
    """
    periods, states = np.divmod(rows, model.n_states)
    variables = {name: values[states] for name, values in _seen_variables(model).items()}
    if model.horizon:
        variables = {"period": periods, **variables}
    if model.players:
        variables = {"player": np.array(model.players)[periods], **variables}
    varied = {name: values for name, values in variables.items() if (values != values[0]).any()}
    if are_cases(model, rows):
        return {
            name: x for name, x in varied.items() if name not in ("state", *naming_variables(model.states))
        }
    return varied or variables


def groups_by(
    values: np.ndarray, sizes: np.ndarray, most: int = MOST_GROUPS, equal_sizes: bool = False
) -> Groups:
    """Group states by the `values` of one variable. `sizes` are their numbers of choices.

    A number with more than `most` values is pooled into bands. These hold equally many values or, with
    `equal_sizes`, about equally many choices.
    """
    distinct, number = np.unique(values, return_inverse=True)
    if values.dtype.kind == "U":
        return Groups(number, distinct.tolist())
    band = np.arange(len(distinct)) * min(most, len(distinct)) // len(distinct)
    if equal_sizes and len(distinct) > most:
        shares = np.bincount(number, sizes) / sizes.sum()
        middles = np.cumsum(shares) - shares / 2
        band = np.unique(np.minimum(np.floor(most * middles), most - 1), return_inverse=True)[1]
    spans = np.split(distinct, np.flatnonzero(np.diff(band)) + 1)
    labels = [f"{span[0]:g}" if len(span) == 1 else f"{span[0]:g} to {span[-1]:g}" for span in spans]
    number = band[number]
    return Groups(number, labels, np.bincount(number, sizes * values) / np.bincount(number, sizes))


def miss_in_words(
    place: str, observed: np.ndarray, fitted: np.ndarray, observations: float, choices: tuple[str, ...]
) -> str:
    """Describe the choice that is missed most in one group, from its observed and fitted shares."""
    choice = kl_div(observed, fitted).argmax()
    return (
        f"({place}), where {choices[choice]!r} is {percent(observed[choice])} of {observations:,.0f} choices "
        f"but is fitted at {percent(fitted[choice])}"
    )
