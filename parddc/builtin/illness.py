"""Builds the model of doctor visits and absence from work of Gilleskie (1998), with one type of illness.

A state is (duration, visits, absences): the period of the illness, and the visits and absences before it.
State 0 is (0, 0, 0), being well, which pays theta5 and leaves no choice. A sick person's choice d pays
theta_d (nothing for d = 0) + theta6 * consumption, where

    consumption = income - visit_cost * [visit] - income * (1 - coverage * replaced) * [absent]

and `replaced`, the share of income that sick leave pays, falls with the absences so far. The chance of
recovery is logistic in the duration and in the visits and absences, this period's included.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.model.limits import check_size
from parddc.model.model import Model
from parddc.outcomes.kinds.count import ExpectedCount
from parddc.support.arrays import numbers
from parddc.support.checks import is_whole

# Whether each of the four choices includes a visit, and an absence
_VISIT = np.array([0, 1, 0, 1])
_ABSENT = np.array([0, 0, 1, 1])


def _constant(name: str, value: float | Sequence[float], *shape: int) -> np.ndarray:
    """Return an argument as finite floats of this shape, or refuse it by its name."""
    array = numbers(name, value).astype(float)
    if array.shape != shape or not np.isfinite(array).all():
        wanted = f"a list of {shape[0]} numbers" if shape else "a number"
        raise InputError(f"{name} must be {wanted}, but it is {value!r}.")
    return array


def _logistic(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -x))


def _states_before(duration: int | np.ndarray) -> int | np.ndarray:
    """Return the number of states before this period of an illness.

    One is being well, and each earlier period t has t * t: from 0 to t - 1 visits, and as many absences.
    """
    return 1 + (duration - 1) * duration * (2 * duration - 1) // 6


def gilleskie(
    *,
    visit_cost: float = 15,
    income: float = 100,
    coverage: float = 0.7,
    discount: float = 0.9997,
    max_duration: int = 8,
    sick_leave: Sequence[float] = (5.6, -1.75),
    health: Sequence[float] = (0, 1, 1),
    staying_well: Sequence[float] = (-6.6, 0.03, -0.17, -0.45),
    recovery: Sequence[float] = (-6.8, -0.2, 0.07, -2.6, 1.75, 0.06, 0.5, -0.049, 0.001),
    recovery_health: Sequence[float] = (-0.3, -0.02, -0.28),
) -> Model:
    """Doctor visits and absence from work in an illness: Gilleskie (1998), as Norets and Shimizu state it.

    A state is the duration t of the illness, with the visits and absences before it. State 0 is being well,
    which leaves no choice and pays theta5, known to be 1. A sick person's choices 1 to 3 have the intercepts
    theta1 to theta3, and theta6 multiplies consumption. Below, v and a count visits and absences with this
    period's, and the paper's symbols are in brackets.

    Args:
        visit_cost: the price of a visit (PC).
        income: a period's wage (Y).
        coverage: the rate of sick-leave coverage (L).
        discount: the discount factor (beta).
        max_duration: the longest illness, in periods (T).
        sick_leave: log odds of the share of income replaced, as coefficients on 1 and a (phi).
        health: the person's three traits (H).
        staying_well: log odds of staying well, as coefficients on 1 and the traits (delta).
        recovery: log odds of recovery, as coefficients on 1, v, v^2, a, a^2, v a, t, t^2 and t^3 (eta).
        recovery_health: the same, on the traits (xi).

    Returns:
        A `Model` with the paper's priors and the outcomes "visits" and "absences", both expected numbers an
        illness.

    Example:
        >>> model = parddc.gilleskie()
        >>> model.n_states, model.choices
        (205, ('work', 'work_and_visit', 'absent', 'absent_and_visit'))
    """
    keywords = dict(locals())
    if not is_whole(max_duration) or max_duration < 1:
        raise InputError(f"max_duration must be a whole number, 1 or more, but it is {max_duration!r}.")
    last = int(max_duration)
    n_states = int(_states_before(last + 1))
    check_size(n_states, 4, 5)
    wage, traits = _constant("income", income), _constant("health", health, 3)

    sick = [(t, v, a) for t in range(1, last + 1) for v in range(t) for a in range(t)]
    duration, past_visits, past_absences = np.array([(0, 0, 0), *sick]).T
    # By (state, choice): the duration, and the visits and absences with this period's
    t, v, a = np.broadcast_arrays(
        duration[:, None], past_visits[:, None] + _VISIT, past_absences[:, None] + _ABSENT
    )

    terms = np.stack([np.ones_like(t), v, v**2, a, a**2, v * a, t, t**2, t**3], axis=-1)
    well_next = _logistic(
        terms @ _constant("recovery", recovery, 9) + _constant("recovery_health", recovery_health, 3) @ traits
    )
    well_next[0] = _logistic(_constant("staying_well", staying_well, 4) @ np.r_[1, traits])
    well_next[duration == last] = 1
    # The next state of one who stays ill. One who falls ill enters state 1.
    sick_next = np.where(t < last, _states_before(t + 1) + v * (t + 1) + a, 0)
    sick_next[0] = 1
    source = np.tile(np.arange(n_states), 2)
    transitions = [
        sparse.csr_array((np.r_[well, 1 - well], (source, np.r_[0 * target, target])), (n_states, n_states))
        for well, target in zip(well_next.T, sick_next.T, strict=True)
    ]

    base, slope = _constant("sick_leave", sick_leave, 2)
    lost = wage * (1 - _constant("coverage", coverage) * _logistic(base + slope * a))
    consumption = wage - _constant("visit_cost", visit_cost) * _VISIT - lost * _ABSENT
    features = np.zeros((n_states, 4, 5))
    features[:, 1:, :3] = np.eye(3)
    features[0, 0, 3] = 1
    features[1:, :, 4] = consumption[1:]
    available = np.ones((n_states, 4), dtype=bool)
    available[0, 1:] = False

    model = Model(
        transitions,
        features,
        discount,
        ("theta1", "theta2", "theta3", "theta5", "theta6"),
        available=available,
        known={"theta5": 1},
        choices=("work", "work_and_visit", "absent", "absent_and_visit"),
        states={"duration": duration, "past_visits": past_visits, "past_absences": past_absences},
        outcomes={
            "visits": ExpectedCount([1, 3], start=1, until=[0]),
            "absences": ExpectedCount([2, 3], start=1, until=[0]),
        },
        defaults={
            "prior": {"location": [[1, 0, 2]], "log_scale": [[1, 0, 1]]},
            "parameters": {"theta6": {"prior": [[1, 0, 4]]}},
        },
    )
    model.builder = (gilleskie, keywords)
    return model
