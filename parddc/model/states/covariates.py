"""State variables whose values come from the panel, so that only observed combinations exist."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from parddc.errors import InputError
from parddc.model.labels import combination_codes

Columns = Mapping[str, np.ndarray]  # some variables' values, in arrays of one length


@dataclass(frozen=True)
class Covariate:
    """A state variable that takes its values, numbers or text, from the panel's column of the same name.

    Only the combinations that the panel shows become states. So the model has its arrays only once it has
    met data: `sample` and `fit_logit` see to that, and `read_data(model, panel).model` is the result.

    Args:
        iid: False for a trait that is fixed for a unit, such as schooling. True for something that is drawn
            afresh each period, such as a price. All those are drawn together, as one of the sample's rows.

    Returns:
        A variable to give by name to `StateSpace`.

    Example:
        >>> import pandas as pd
        >>> space = parddc.StateSpace(educ=parddc.Covariate(), worked=[0, 1])
        >>> def payoff(state, choice):
        ...     return {"work": 1, "educ": state.educ, "habit": state.worked} if choice == "work" else {}
        >>> model = space.model(["home", "work"], payoff, lambda s, c: {"worked": int(c == "work")}, 0.9)
        >>> panel = pd.DataFrame({"educ": [9, 16, 9], "worked": [0, 1, 1], "choice": [0, 1, 1]})
        >>> parddc.read_data(model, panel).model.states["educ"].tolist()
        [9, 9, 16, 16]
    """

    iid: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.iid, bool):
            raise InputError(
                f"Covariate: iid must be True or False, not {self.iid!r}. The values come from the panel."
            )


def count_of(columns: Columns) -> int:
    """Return the length of the columns. Without columns there is one combination, the empty one."""
    return len(next(iter(columns.values()))) if columns else 1


def distinct_combinations(columns: Columns, size: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the distinct rows among the `size` rows of `columns`, ascending, and each row's number there."""
    codes = combination_codes(columns, columns) if columns else np.zeros(size, np.int64)
    first = np.unique(codes, return_index=True)[1]
    return {name: values[first] for name, values in columns.items()}, codes


def places_among(known: Columns, wanted: Columns) -> np.ndarray:
    """Return the place of each `wanted` combination among the distinct `known` ones, or -1."""
    size = count_of(known)
    if all(np.array_equal(values, wanted[name]) for name, values in known.items()):
        return np.arange(size)
    both = {name: np.concatenate([values, wanted[name]]) for name, values in known.items()}
    codes = combination_codes(both, both)
    places = np.full(codes.max() + 1, -1)
    places[codes[:size]] = np.arange(size)
    return places[codes[size:]]


def lacking_among(known: Columns, wanted: Columns) -> dict[str, np.ndarray]:
    """Return the `wanted` combinations that are not `known`."""
    is_new = places_among(known, wanted) < 0
    return {name: wanted[name][is_new] for name in known}


def _extended(known: Columns, wanted: Columns) -> dict[str, np.ndarray]:
    """Return the `known` combinations, followed by the `wanted` ones that they lack."""
    return {name: np.concatenate([known[name], new]) for name, new in lacking_among(known, wanted).items()}


@dataclass(frozen=True, eq=False)
class Covariates:
    """Holds the combinations of a model's covariates that exist. They are empty until it has met data."""

    fixed: dict[str, np.ndarray]  # those that a unit keeps
    fresh: dict[str, np.ndarray]  # those that are drawn each period
    chances: np.ndarray  # of each fresh combination: zero for one that only later rows brought

    @classmethod
    def without_values(cls, variables: Mapping[str, object]) -> Self | None:
        """Return the covariates among a state space's variables, if it has any."""
        kinds = {name: given.iid for name, given in variables.items() if isinstance(given, Covariate)}
        fixed = {name: np.empty(0) for name, iid in kinds.items() if not iid}
        fresh = {name: np.empty(0) for name, iid in kinds.items() if iid}
        return cls(fixed, fresh, np.empty(0)) if kinds else None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the fixed covariates, then those of the iid ones."""
        return (*self.fixed, *self.fresh)

    @property
    def has_values(self) -> bool:
        """Whether the model has met data."""
        return len(self.chances) > 0

    def of_rows(self, columns: Columns, weights: np.ndarray) -> Self:
        """Return the same covariates with the values of some rows, whose `weights` give the chances."""
        fixed, _ = distinct_combinations({name: columns[name] for name in self.fixed}, len(weights))
        fresh, which = distinct_combinations({name: columns[name] for name in self.fresh}, len(weights))
        return type(self)(fixed, fresh, np.bincount(which, weights) / weights.sum())

    def covering(self, other: "Covariates") -> Self:
        """Return these combinations, followed by those that only `other` has. Those get no chance."""
        fixed = _extended(self.fixed, other.fixed)
        fresh = _extended(self.fresh, other.fresh)
        if (count_of(fixed), count_of(fresh)) == (count_of(self.fixed), count_of(self.fresh)):
            return self
        return type(self)(fixed, fresh, np.pad(self.chances, (0, count_of(fresh) - len(self.chances))))
