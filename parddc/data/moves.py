"""The moves between states that a panel shows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.model.labels import combination_codes
from parddc.model.model import Model
from parddc.model.states.continuous import fresh_of, grids_of
from parddc.model.transitions.matrices import indicator_matrix
from parddc.support.words import plural, quoted


@dataclass(frozen=True, eq=False)
class ObservedMoves:
    """Holds one entry for each distinct move from one period to the next, in the order first met."""

    period: np.ndarray  # of the source; 0 with an infinite horizon
    source: np.ndarray
    choice: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # the sum over the rows that make the move
    by_unit: sparse.coo_array  # (units, moves): each unit's part of that sum, numbered as in `Panel`
    rows: np.ndarray  # (moves, 2): the first pair of rows that makes it, as messages name them
    table: str
    keep_impossible: bool
    doubt: str = ""  # the error to raise if moves are needed, where the length of a period is unclear

    def refuse(self, model: Model, impossible: np.ndarray, reason: str) -> None:
        """Raise for the first move in the mask `impossible`, unless the user keeps such rows.

        `reason` is the clause that says why, as in "which the model's transitions rule out".
        """
        if self.keep_impossible or not impossible.any():
            return
        i, others = int(impossible.argmax()), int(impossible.sum()) - 1
        before, after = self.rows[i]
        raise InputError(
            f"{self.table}, row {quoted(after)}: the unit moves to {model.state_label(self.target[i])} from "
            f"{model.state_label(self.source[i])} with choice {model.choices[self.choice[i]]!r} "
            f"(row {quoted(before)}), {reason}"
            + (f" (like {plural(others, 'other kind')} of move)" if others else "")
            + '. Correct the data or the transitions, or set impossible_moves = "keep" to count the choices '
            "all the same."
        )

    def impossible(self, model: Model) -> np.ndarray:
        """Return which moves have probability zero in `model` for every hidden type.

        Continuous variables and iid covariates are not judged.
        """
        if not model.types:
            return self._impossible(model)
        ends = zip(model.types.twins[self.source].T, model.types.twins[self.target].T, strict=True)
        return np.all([replace(self, source=a, target=b)._impossible(model) for a, b in ends], axis=0)

    def _impossible(self, model: Model) -> np.ndarray:
        """Return which moves have probability zero from and to exactly these states."""
        if not len(self.target):
            return np.zeros(0, dtype=bool)
        target, pooled = self.target, None
        # Pool the next states that differ only in the variables that are not judged.
        if exact := [*grids_of(model.states), *fresh_of(model.states)]:
            codes = combination_codes(model.states, [name for name in model.states if name not in exact])
            pooled = indicator_matrix(codes)
            target = codes[target]
        period = self.period if len(model.period_transitions) > 1 else np.zeros_like(self.period)
        matrix = period * model.n_choices + self.choice
        order = np.argsort(matrix, kind="stable")
        impossible = np.zeros(len(matrix), dtype=bool)
        for these in np.split(order, np.flatnonzero(np.diff(matrix[order])) + 1):
            transitions = model.given_transitions[period[these[0]]][self.choice[these[0]]]
            transitions = transitions if pooled is None else transitions @ pooled
            impossible[these] = transitions[self.source[these], target[these]] == 0
        return impossible
