"""States that are possible in some periods only.

`possible` has a row for each period, and one more for the states that the last period leads to. Nothing
leads into an impossible cell and no data lie there, so what it holds changes no result. It gets one choice of
a possible state of its period, with that state's features. Solvers then see an ordinary model, and the
features span what they did, on which the normalisation depends.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.model.transitions.matrices import Matrices
from parddc.support.arrays import first_true, frozen, numbers, shape_error


def checked_possible(given: Any, horizon: int | None, states: int) -> np.ndarray | None:
    """Check `Model`'s argument `possible`, and return it as a read-only mask (period, state)."""
    if given is None:
        return None
    if horizon is None:
        raise InputError("possible says which states each period has, so it needs a horizon. Give one.")
    mask = numbers("possible", given)
    if mask.shape != (horizon + 1, states):
        raise shape_error("possible", mask.shape, {"periods + 1": horizon + 1, "states": states})
    if ((mask != 0) & (mask != 1)).any():
        raise InputError("possible must hold only True and False, or 1 and 0.")
    if period := first_true(~mask.any(axis=1)):
        last = (
            f" Period {horizon} holds the states that the last one leads to." if period[0] == horizon else ""
        )
        raise InputError(f"No state is possible in period {period[0]}.{last}")
    return frozen(mask.astype(bool, order="C"))


def real_cells(available: np.ndarray, possible: np.ndarray | None) -> np.ndarray:
    """Return the mask of the available choices of possible states. The code calls those cells real."""
    return available if possible is None else available & possible[:-1, :, None]


def real_by_period(real: np.ndarray, periods: int) -> np.ndarray:
    """Return the mask of `real` cells as (period, state, choice), for transitions with so many `periods`.

    If they have just one, a cell counts if it is real in any period.
    """
    return np.asarray(real.reshape(periods, -1, *real.shape[-2:]).any(axis=1))


def with_stand_ins(values: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Return `values`, with each impossible state's replaced by the first possible state's of its period.

    The leading axes of `values` are those of `possible`.
    """
    states = np.where(possible, np.arange(possible.shape[-1]), possible.argmax(axis=-1, keepdims=True))
    return values[states] if possible.ndim == 1 else values[np.arange(len(states))[:, None], states]


def one_choice_elsewhere(available: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Return `available`, in which an impossible state has just the first choice of its stand-in."""
    filled = with_stand_ins(available, possible[:-1])
    return filled & (possible[:-1, :, None] | (filled.cumsum(axis=-1) == 1))


def with_self_loops(periods: Sequence[Matrices], available: np.ndarray) -> tuple[Matrices, ...]:
    """Return the transitions, with each empty row of an available choice set to stay in its state."""
    needed = available if len(periods) > 1 else available.max(axis=0, keepdims=True)

    def filled(matrix: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
        empty = np.flatnonzero(rows & (np.diff(matrix.indptr) == 0))
        if len(empty):
            matrix = matrix + sparse.csr_array((np.ones(len(empty)), (empty, empty)), shape=matrix.shape)
            frozen(matrix.data)
        return matrix

    return tuple(tuple(map(filled, each, rows.T)) for each, rows in zip(periods, needed, strict=True))


def check_moves(
    periods: Sequence[Matrices],
    cells: np.ndarray,
    possible: np.ndarray,
    choices: Sequence[str],
    label: Callable[[int], str],
) -> None:
    """Refuse a move from one of the real `cells` to a state that is impossible a period later.

    `periods` has the transitions by period and choice, and `cells` masks the available choices of possible
    states. `label` describes a state for the message.
    """
    for period, (real, following) in enumerate(zip(cells, possible[1:], strict=True)):
        for choice, matrix in enumerate(periods[period % len(periods)]):
            if found := first_true(real[:, choice] & (matrix @ ~following > 0)):
                targets = matrix[[found[0]]].tocsr().indices
                raise InputError(
                    f"In period {period}, choice {choices[choice]!r} leads from {label(found[0])} to "
                    f"{label(targets[~following[targets]][0])}, which is impossible in period {period + 1}. "
                    "Allow that state then, close the choice, or correct the transition."
                )
