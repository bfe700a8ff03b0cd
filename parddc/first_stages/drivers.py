"""What a model's own law of a variable depends on, so that an estimate does not drop it unnoticed.

A cell is a period, a choice and a state. `cells` is the `Pooling` that says which variables are estimated,
and after which choices.
"""

import logging
from collections.abc import Sequence

import numpy as np

from parddc.first_stages.pooling import Pooling, covariate_names
from parddc.model.building.points import on_grid
from parddc.model.labels import combination_codes
from parddc.model.states.continuous import grids_of
from parddc.support.words import listed

_ROUNDING = 1e-8  # of a variable's range

log = logging.getLogger("parddc")


def replaced_cells(cells: Pooling) -> np.ndarray:
    """Return the cells (period, choice, state of the grid) whose law the estimate replaces."""
    model = cells.model
    return cells.real_in(len(model.given_transitions))[..., : on_grid(model).n_states] & cells.after[:, None]


def drivers(cells: Pooling, values: np.ndarray, own: Sequence[str], scale: float = 1.0) -> list[str]:
    """Return the variables, and perhaps "period", on which `values` (period, choice, state) depend.

    The choice, a hidden type and the variables `own` are not listed. Of variables that always go together,
    only the last is.

    Each variable is dropped in turn if the others still determine the values, up to rounding relative to
    `scale`.
    """
    model, is_replaced = on_grid(cells.model), replaced_cells(cells)
    period, choice, state = np.nonzero(is_replaced)
    columns = {"period": period, "choice": choice} | {name: x[state] for name, x in model.states.items()}
    values = values[is_replaced]

    def are_enough(names: Sequence[str]) -> bool:
        _, first, kinds = np.unique(combination_codes(columns, names), return_index=True, return_inverse=True)
        return np.allclose(values, values[first][kinds], 0, _ROUNDING * scale, equal_nan=True)

    given = [name for name in columns if name in ("choice", model.hidden, *own)]
    if are_enough(given):
        return []
    needed = [name for name in columns if name not in given]
    # A covariate with a value for each unit tells all the others, and must not be kept in their place.
    finest = sorted(covariate_names(model), key=lambda name: -len(np.unique(model.states[name])))
    for name in dict.fromkeys([name for name in finest if name in needed] + needed):
        if are_enough([*given, *(other for other in needed if other != name)]):
            needed.remove(name)
    return needed


def _probes(values: np.ndarray) -> np.ndarray:
    """Return a random number from 0 to 1 for each entry, the same wherever the values are.

    Two different laws of the values almost surely give those numbers different means.
    """
    codes = np.unique(values, return_inverse=True)[1]
    return np.random.default_rng(0).random(codes.max() + 1)[codes]


def _means(cells: Pooling, values: np.ndarray) -> np.ndarray:
    """Return next period's mean (period, choice, state) of `values`, which are by state of the grid."""
    periods = on_grid(cells.model).given_transitions
    return np.array([[matrix @ values for matrix in matrices] for matrices in periods])


def moving_with(cells: Pooling, name: str) -> list[str]:
    """Return the variables whose next values are correlated with that of the continuous variable `name`."""
    states, is_replaced = on_grid(cells.model).states, replaced_cells(cells)
    scaled = {
        other: (values - values.min()) / np.ptp(values) if other in grids_of(states) else _probes(values)
        for other, values in states.items()
    }
    own = scaled.pop(name)
    mean, found = _means(cells, own), []
    for other, values in scaled.items():
        covariance = _means(cells, own * values) - mean * _means(cells, values)
        if (np.abs(covariance[is_replaced]) > _ROUNDING).any():
            found.append(other)
    return found


def warn_of_dropped(variables: Sequence[str], dropped: Sequence[str], remedy: str) -> None:
    """Say that the estimated law of `variables` ignores what is `dropped`, if anything is."""
    if dropped:
        names = listed(["the period" if name == "period" else name for name in dropped])
        log.warning(
            "The model's own law of %s depends on %s, but the estimate that replaces it does not. %s",
            listed(variables),
            names,
            remedy,
        )


def _signature(cells: Pooling) -> np.ndarray:
    """Return a number by cell, which differs wherever the model's law of the estimated variables does."""
    return _means(cells, _probes(cells.own[: on_grid(cells.model).n_states]))


def stated_regressors(cells: Pooling) -> list[str]:
    """Return the estimated variables, and all else that the model's own law of them depends on."""
    signature = _signature(cells)
    compared = replaced_cells(cells) & ~cells.reset[:, None]
    highest, lowest = signature.max(1, where=compared, initial=0), signature.min(1, where=compared, initial=1)
    by_choice = bool((highest - lowest > _ROUNDING).any())
    return [*cells.variables, *drivers(cells, signature, cells.variables), *(["choice"] if by_choice else [])]


def check_default_pooling(cells: Pooling, estimate: str) -> None:
    """Warn if frequencies or increments, without `given`, pool moves that the model keeps apart."""
    model = on_grid(cells.model)
    if estimate == "frequencies" and len(model.given_transitions) == 1 and not covariate_names(model):
        return  # they are by state and choice
    own = cells.moving if estimate == "frequencies" else cells.variables
    dropped = drivers(cells, _signature(cells), own)
    warn_of_dropped(cells.variables, dropped, "List in `given` all that the law should depend on.")
