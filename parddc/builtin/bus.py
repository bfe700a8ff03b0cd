"""Builds the bus engine replacement model of Rust (1987).

A bus in state s has mileage x = s + 1. Keeping the engine pays theta0 + theta1 * x and replacing it pays
nothing, so theta0 is the cost of a new engine. Mileage then rises by 0, 1, 2, ... states: from s if the
engine was kept, and from state 0 if it was replaced. It stops at the last state.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.model.limits import check_entries, check_size
from parddc.model.model import Model
from parddc.model.transitions.matrices import ROW_SUM_TOLERANCE
from parddc.outcomes.kinds.share import ChoiceShare
from parddc.support.arrays import numbers
from parddc.support.checks import is_whole


def rust(
    states: int = 90, discount: float = 0.999, increments: Sequence[float] = (0.3919, 0.5953, 0.0128)
) -> Model:
    """The bus engine replacement model of Rust (1987).

    At mileage x = state + 1, "keep" pays theta0 + theta1 * x and "replace" pays nothing. Mileage then rises,
    from state 0 after a replacement, and stops at the last state.

    Args:
        states: the number of bins of mileage.
        discount: the discount factor for a month.
        increments: the chances that mileage rises by 0, 1, 2, ... states in a month.

    Returns:
        A `Model` with the priors of Norets and Shimizu, the outcome "replacements" (the long-run number a bus
        a year) and its curve "demand" along theta0.

    Example:
        >>> model = parddc.rust(states=20, discount=0.95)
        >>> model.shape, model.choices
        ((20, 2), ('keep', 'replace'))
    """
    if not is_whole(states) or states < 2:
        raise InputError(f"states must be a whole number, 2 or more, but it is {states!r}.")
    states = int(states)
    check_size(states, 2, 2)
    chances = numbers("increments", increments).astype(float)
    if chances.ndim != 1 or not ((chances >= 0).all() and abs(chances.sum() - 1) <= ROW_SUM_TOLERANCE):
        raise InputError(f"increments must be probabilities that sum to one, but they are {increments!r}.")
    check_entries(2 * states * len(chances))

    source, step = np.divmod(np.arange(states * len(chances)), len(chances))
    # The step starts from the present state after "keep", and from state 0 after "replace".
    transitions = [
        sparse.csr_array((chances[step], (source, np.minimum(start + step, states - 1))), (states, states))
        for start in (source, 0)
    ]
    features = np.zeros((states, 2, 2))
    features[:, 0, 0] = 1
    features[:, 0, 1] = np.arange(1, states + 1)
    model = Model(
        transitions,
        features,
        discount,
        choices=("keep", "replace"),
        outcomes={"replacements": ChoiceShare([1], factor=12)},
        defaults={
            "prior": {"location": [[0.5, 2.5, 1], [0.5, -3, 7]], "log_scale": [[0.4, 0, 1], [0.6, -6, 1]]},
            "parameters": {"theta1": {"fixed": "logit"}},
            "curves": {"demand": {"scale": {"theta0": [0.5, 0.75, 1, 1.5, 2]}}},
        },
    )
    model.builder = (
        rust,
        {"states": states, "discount": model.arguments()["discount"], "increments": chances.tolist()},
    )
    return model
